"""A classifier's odds along one covariate."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._inference.wald import critical_value, standard_errors
from .._postfit.models.multinomial import FittedMultinomial
from .._postfit.tables.reference import reference as reference_of_tests
from ._display import Display, classical_twin, require
from ._style import fit_style, plain, ratio_axis

# A covariate with at most this many values is shown at those values alone.
_FEW_VALUES = 2


@dataclass(eq=False)
class OddsDisplay(Display):
    """Each class's odds against the reference, from the robust fit and from maximum likelihood.

    Parameters
    ----------
    robust, mle : DataFrame
        The odds, indexed by the covariate's values, with a column for each class.
    reference : label
        The reference class.
    intervals : DataFrame, default=None
        The 95% limits, in columns ("robust" or "mle", "ci_lower" or "ci_upper", class).
    """

    robust: pd.DataFrame
    mle: pd.DataFrame
    reference: Any
    intervals: pd.DataFrame | None = field(default=None, kw_only=True)

    @classmethod
    def from_estimator(cls, estimator: Any, feature: str | int, *, ax: Any = None) -> OddsDisplay:
        """Draw the odds over the range of the rows that count, other covariates at their medians.

        Each class has a panel. A factor or a binary covariate is shown only at its own values.

        Parameters
        ----------
        estimator : estimator
            A fitted ``GMWMMultinomialClassifier``, or a Pipeline or search that ends in one.
        feature : str or int
            A column of X; without a formula, also a name or a position in ``coef_names_``.
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw.

        Returns
        -------
        OddsDisplay
            The display.
        """
        model = require(estimator, FittedMultinomial, cls.__name__, "a nominal classifier")
        grid, index = _grid(model, feature)
        robust, mle = (
            _odds(fit, grid, index) for fit in (model, classical_twin(model, inference=True))
        )
        intervals = pd.concat({"robust": robust, "mle": mle}, axis=1).drop(columns="odds", level=1)
        intervals = intervals.sort_index(axis=1)
        reference = model.classes[model.labels.reference]
        return cls(robust["odds"], mle["odds"], reference, intervals=intervals).plot(ax)

    def _panels(self) -> int:
        return self.robust.shape[1]

    def _draw(self, *axes: Any) -> dict[str, Any]:
        index, entries = self.robust.index, {}
        apart = len(index) <= _FEW_VALUES or index.dtype.kind not in "iuf"
        for ax, label in zip(axes, self.robust, strict=True):
            shown = []
            for name, words in (("robust", "robust fit"), ("mle", "classical fit")):
                look, odds = fit_style(name == "robust"), getattr(self, name)[label].to_numpy()
                x = np.arange(len(index)) + (0.08 if name == "mle" else -0.08) if apart else index
                look |= {"ls": ""} if apart else {"marker": ""}
                (entries[words],) = ax.plot(x, odds, lw=2, **look)
                shown.append(odds)
                if self.intervals is not None:
                    limits = [self.intervals[name, end, label] for end in ("ci_lower", "ci_upper")]
                    draw, alpha = (ax.vlines, 1) if apart else (ax.fill_between, 0.13)
                    draw(x, *limits, color=look["color"], alpha=alpha, lw=1.5 * apart)
                    shown += limits
            ratio_axis(ax, "y", np.concatenate(shown))
            ax.set(title=plain(f"{label} against {self.reference}"), xlabel=plain(index.name))
            if apart:
                names = [f"{it:g}" if isinstance(it, float) else plain(it) for it in index]
                ax.set_xticks(range(len(index)), names)
                ax.set_xlim(-0.5, len(index) - 0.5)
            ax.set_ylabel("Odds" if self.intervals is None else "Odds and 95% interval")
        return entries


def _grid(model: FittedMultinomial, feature: str | int) -> tuple[Array, pd.Index]:
    """Return rows of coded variables along the feature, and its value in each."""
    names, spans = model.schema.variable_names, model.schema.spans()
    X = model.data.originals[model.unsorted(model.estimate.weights) > 0]
    middle = np.quantile(X, 0.5, axis=0, method="lower")
    for term, span in spans:
        if term.name == feature and term.levels is not None:
            grid = np.tile(middle, (len(term.levels), 1))
            grid[:, span] = np.eye(len(grid))[:, term.omitted :]
            return grid, pd.Index(term.levels, dtype=object, name=term.name)
    if feature not in names and feature not in range(len(names)):
        valid = list(dict.fromkeys([term.name for term, _ in spans] + names))
        raise ValueError(f"feature must be one of {valid}, or a position. Got {feature!r}.")
    column = names.index(feature) if isinstance(feature, str) else int(feature)
    values = np.unique(X[:, column])
    if len(values) > _FEW_VALUES:
        values = np.linspace(values[0], values[-1], 100)
    grid = np.tile(middle, (len(values), 1))
    grid[:, next(span for _, span in spans if span.start <= column < span.stop)] = 0
    grid[:, column] = values
    return grid, pd.Index(values, name=names[column])


def _odds(model: FittedMultinomial, grid: Array, index: pd.Index) -> pd.DataFrame:
    """Return columns ("odds", "ci_lower" or "ci_upper", class)."""
    model.warn_of_inference()
    rows, cov = model.basis.design(model.schema.expanded(grid)).columns.T, model.covariance
    others, columns = model.classes[model.order[1:]], {}
    for label, selector in zip(others, np.eye(len(others)), strict=True):
        own = np.kron(selector, rows)
        margin = standard_errors(own, cov.matrix) * critical_value(
            0.95, reference_of_tests(model).dofs(own)
        )
        for name, side in (("odds", 0), ("ci_lower", -1), ("ci_upper", 1)):
            columns[name, label] = np.exp(
                (own @ model.estimate.beta + side * margin).clip(-200, 200)
            )
    return pd.DataFrame(columns, index)
