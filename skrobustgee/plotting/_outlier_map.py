"""Residuals or moment distances against leverage."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import DEFAULT_CUTOFF, Array
from .._inputs.parameters import at_least, check
from .._methods.robust.distances import robust_distances
from .._outliers.remoteness import REMOTE_DISTANCE
from .._postfit.diagnostics.influence import leverages, worst_first
from .._postfit.models.model import FittedModel
from .._postfit.models.multinomial import FittedMultinomial
from .._postfit.models.regression import FittedRegression
from .._postfit.tables.wrappers import unwrap
from ._display import Display
from ._style import (
    GREY,
    ORANGE,
    compress,
    dots,
    flagged_entries,
    mark_flagged,
    mark_probabilities,
    plain,
)


@dataclass(eq=False)
class OutlierMapDisplay(Display):
    """How badly each row fits, against how unusual its covariates are.

    Rows beyond both cutoffs are bad leverage points. Rows beyond the leverage cutoff alone agree
    with the fit, and make it more precise. If a fit gives outlier probabilities, they are drawn in
    place of the residual's cutoff, since the residual alone does not decide a flag.

    Parameters
    ----------
    leverage, misfit : ndarray of shape (n_samples,)
        The two coordinates.
    flagged : ndarray of bool, of shape (n_samples,)
        The rows to mark.
    leverage_cutoff, misfit_cutoff : float
        Where to draw the lines; infinite for none.
    xlabel, ylabel : str
        What the coordinates are.
    downweighted : ndarray of bool, of shape (n_samples,), default=None
        The rows whose weight is below 1.
    reasons : ndarray of str, of shape (n_samples,), default=None
        Why each row is flagged, as in the outlier report.
    labels : dict of int to str, default=None
        Text to write beside the rows at these positions.
    probability : ndarray of shape (n_samples,), default=None
        Each row's probability of being wrong, which is drawn as a ring.
    """

    leverage: Array
    misfit: Array
    flagged: Array
    leverage_cutoff: float
    misfit_cutoff: float
    xlabel: str
    ylabel: str
    downweighted: Array | None = field(default=None, kw_only=True)
    reasons: Array | None = field(default=None, kw_only=True)
    labels: dict[int, str] | None = field(default=None, kw_only=True)
    probability: Array | None = field(default=None, kw_only=True)

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, n_labels: int = 5, ax: Any = None
    ) -> OutlierMapDisplay:
        """Draw a fit's training rows.

        Leverage is the robust distance of the covariates, or the hat value if they are all
        dummies. GMWM shows ``distances_`` against ``leverages_``.

        Parameters
        ----------
        estimator : estimator
            Any fitted estimator of this package, or a Pipeline or search that ends in one.
        n_labels : int, default=5
            How many of the worst subjects get their id, beside their worst flagged row. Without
            ``groups``, rows get their index.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        OutlierMapDisplay
            The display.
        """
        check("n_labels", n_labels, at_least(0))
        model = unwrap(estimator)
        if isinstance(model, FittedMultinomial):
            bare = cls._of_classifier(model)
        else:
            bare = cls._of_residuals(model)
        columns, labels = model.row_report()[0], _worst(model, n_labels)
        probability = columns.get("outlier_probability")
        return replace(
            bare, reasons=columns["reason"], labels=labels, probability=probability
        ).plot(ax)

    @classmethod
    def _of_classifier(cls, model: FittedMultinomial) -> OutlierMapDisplay:
        estimate, hat = model.estimate, model.method.leverage == "hat"
        return cls(
            model.unsorted(estimate.leverages),
            model.unsorted(estimate.distances),
            model.unsorted(estimate.outliers),
            estimate.leverage_cutoff,
            model.method.cutoff_for(len(estimate.beta)),
            "Trace of the hat matrix" if hat else "Squared robust distance",
            "Moment distance",
            downweighted=model.downweighted,
        )

    @classmethod
    def _of_residuals(cls, model: FittedModel) -> OutlierMapDisplay:
        columns, flagged = model.row_report()
        misfit, modelled = columns["residual"], "outlier_probability" in columns
        if modelled and not model.method.keeps_outliers:  # The distance that its flags rest on.
            leverage, limit = model.remoteness().distance, REMOTE_DISTANCE
        else:
            distances, limit = robust_distances(model.posed()[0].covariates)
            leverage, limit = model.unsorted(np.sqrt(distances)), limit**0.5
        xlabel = "Robust distance of the covariates"
        if not leverage.any():
            leverage = leverages(model)
            limit, xlabel = 2 * leverage.mean(), "Hat value"
        cut = isinstance(model, FittedRegression) and not modelled
        cutoff = model.method.flag_cutoff if cut else np.inf
        misfit = np.where(model.data.seen, misfit, 0.0)  # A missed visit has no residual.
        labels = xlabel, "Standardized residual"
        return cls(
            leverage, misfit, flagged, limit, cutoff, *labels, downweighted=model.downweighted
        )

    def _draw(self, *axes: Any) -> dict[str, Any]:
        (ax,) = axes
        # A row whose mean is impossible has an infinite residual; it is drawn beyond the others.
        furthest = 2 * np.abs(self.misfit[np.isfinite(self.misfit)]).max()
        misfit = np.nan_to_num(self.misfit, nan=furthest, posinf=furthest, neginf=-furthest)
        scales = []
        for axis, values, cutoff in (
            ("x", self.leverage, self.leverage_cutoff),
            ("y", misfit, self.misfit_cutoff),
        ):
            usual = (
                float(np.quantile(np.abs(values), 0.9))
                if self.probability is None
                else DEFAULT_CUTOFF
            )
            linear = cutoff if np.isfinite(cutoff) else usual
            scales.append(compress(ax, axis, values, linear or 1.0))
        entries = {}
        lighter = ~self.flagged & (False if self.downweighted is None else self.downweighted)
        for chosen, words, look in (
            (~self.flagged & ~lighter, "other rows", {"color": GREY, "linewidths": 0}),
            (lighter, "downweighted", {"color": ORANGE, "marker": "^", "linewidths": 0}),
        ):
            if count := int(chosen.sum()):
                points = ax.scatter(self.leverage[chosen], misfit[chosen], **dots(count), **look)
                entries[f"{count:,} {words}"] = points
        reasons = np.where(self.flagged, "response" if self.reasons is None else self.reasons, "")
        entries |= flagged_entries(mark_flagged(ax, self.leverage, misfit, reasons), reasons)
        if self.probability is not None:
            entries |= mark_probabilities(ax, self.leverage, misfit, self.probability)
        line = {"color": "black", "lw": 0.8, "ls": "--"}
        if np.isfinite(self.leverage_cutoff):
            entries["cutoff"] = ax.axvline(self.leverage_cutoff, **line)
        if np.isfinite(self.misfit_cutoff):
            for sign in (1, -1) if misfit.min() < 0 else (1,):
                entries["cutoff"] = ax.axhline(sign * self.misfit_cutoff, **line)
        ax.set(xlabel=self.xlabel + scales[0], ylabel=self.ylabel + scales[1])
        _write(
            ax, {text: (self.leverage[at], misfit[at]) for at, text in (self.labels or {}).items()}
        )
        return entries


def _worst(model: FittedModel, count: int) -> dict[int, str]:
    """Return the ids of the subjects that head the outlier report, by the row that does."""
    columns, flagged = model.row_report()
    rows = worst_first(columns)
    rows = rows[flagged[rows]]
    rows = rows[~pd.Index(model.data.groups[rows]).duplicated()][:count]
    if model.labels.ids is None:
        return {row: f"row {model.labels.row_index(len(flagged))[row]}" for row in rows}
    return {row: str(model.labels.ids[model.data.groups[row]]) for row in rows}


def _write(ax: Any, places: dict[str, tuple[float, float]]) -> None:
    """Write each text beside its point, moved towards the middle until it covers no other."""
    ax.autoscale_view()
    to_axes, taken = ax.transScale + ax.transLimits, np.empty((0, 2))
    for text, place in places.items():
        x, y = to_axes.transform(place)
        side, step = (1 if x < 0.8 else -1), (-0.05 if y > 0.5 else 0.05)
        spot = np.array([x + 0.03 * side, y])
        while (np.abs(taken - spot) < [0.04 + 0.015 * len(text), 0.045]).all(axis=1).any():
            spot[1] += step
        taken = np.vstack([taken, spot])
        ax.annotate(
            plain(text),
            place,
            tuple(spot),
            textcoords="axes fraction",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.8, "lw": 0, "pad": 1},
            arrowprops={"arrowstyle": "-", "lw": 0.5, "shrinkA": 0, "shrinkB": 3},
        )
