"""The responses along time, with the fits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.ticker import MaxNLocator

from .._core import Array
from .._core.clusters import restore_order, sort_rows
from .._inputs.levels import as_factor
from .._inputs.parameters import check
from .._inputs.vectors import one_column
from .._postfit.models.binary import FittedBinary
from .._postfit.models.classes import FittedClasses
from .._postfit.models.model import FittedModel
from .._postfit.models.regression import FittedRegression
from .._postfit.tables.wrappers import unwrap
from ._courses import draw_proportions, draw_subjects
from ._display import Display, classical_twin
from ._style import plain
from ._subjects import chosen_rows, draw_band, with_coming

_MOST_PANELS = 12
_SHOWN = "reason", "outlier_probability"


@dataclass(eq=False)
class TrajectoryDisplay(Display):
    """Each subject's responses along time, the flagged rows, and the mean of each fit.

    A flagged row is marked by its reason, and drawn in a grey strip at the edge if it lies far
    beyond the others. A ring shows its probability of being wrong, where the fit gives one. Binary
    responses and classes are shown as proportions.

    Parameters
    ----------
    rows : DataFrame
        The columns ``group``, ``time``, ``observed`` and ``flagged``; optionally ``reason``,
        ``outlier_probability``, ``weight``, and a Categorical ``panel``.
    fits : DataFrame
        The fitted means: a row for each of ``rows`` and a column for each fit. With more than two
        classes, their probabilities in columns (fit, class).
    xlabel, ylabel : str
        The names of time and of the response.
    ticks : dict, default=None
        A name for each time, if times are not numbers.
    classes : tuple, default=None
        The classes in order, if ``observed`` holds positions among them.
    forecasts : DataFrame, default=None
        Where each panel is one subject: the columns ``panel``, ``time``, ``mean``, ``ci_lower`` and
        ``ci_upper``, in the order of time.
    level : float, default=0.95
        The level of those intervals.
    """

    rows: pd.DataFrame
    fits: pd.DataFrame
    xlabel: str = "time"
    ylabel: str = "y"
    ticks: dict[float, str] | None = None
    classes: tuple[Any, ...] | None = field(default=None, kw_only=True)
    forecasts: pd.DataFrame | None = field(default=None, kw_only=True)
    level: float = field(default=0.95, kw_only=True)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        by: Any = None,
        subjects: Any = None,
        X: Any = None,
        groups: Any = None,
        time: Any = None,
        offset: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> TrajectoryDisplay:
        """Draw a fit's training data; beside a robust fit, also the classical one.

        Parameters
        ----------
        estimator : estimator
            Any fitted estimator of this package, or a Pipeline or search that ends in one.
        by : str or array-like of shape (n_samples,), default=None
            Gives each arm a panel: a column that the model uses, or a value for each training row.
        subjects : list of ids, default=None
            Gives each of these subjects a panel instead, in which every row has its forecast from
            the earlier ones, with a band. The rows of ``with_history`` are drawn too.
        X, groups, time, offset : default=None
            Rows to come, as for ``predict``. The subjects' bands go on to them.
        level : float, default=0.95
            The share of values that the band is to hold.
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw.

        Returns
        -------
        TrajectoryDisplay
            The display.
        """
        model = unwrap(estimator)
        data, labels = model.data, model.labels
        order, clusters = sort_rows(data.groups, data.clock)
        times = restore_order(clusters.time, order) + (data.time is None)
        xlabel = "position in the cluster" if data.time is None else labels.time_name
        names = xlabel, labels.response, _ticks(model, times)
        if subjects is not None:
            if by is not None or not isinstance(model, FittedRegression) or model.family.binary:
                raise ValueError(
                    "subjects is for regressors of a y that is not binary, without by."
                )
            check("level", level)
            rows, mean, bands = chosen_rows(model, subjects, level, _MOST_PANELS)
            if X is not None:
                where = {"groups": groups, "time": time, "offset": offset}
                bands = with_coming(bands, estimator, X, level, **where)
            display = cls(rows, mean.to_frame("population"), *names, forecasts=bands, level=level)
            return display.plot(ax)
        if X is not None:
            raise ValueError("Rows to come are drawn for chosen subjects. Pass subjects.")
        rows = pd.DataFrame({"group": data.groups, "time": times, "observed": data.y})
        if by is not None:
            rows["panel"] = _panels_of(model, by)
        if data.weights is not None:
            rows["weight"] = data.weights
        rows["flagged"], fits = False, {"classical fit": model}
        if model.method.resists:
            columns, rows["flagged"] = model.row_report()
            rows = rows.assign(**{name: columns[name] for name in _SHOWN if name in columns})
            fits = {"robust fit": model, "classical fit": classical_twin(model, inference=False)}
        classes, used = _classes_of(model), model.used_rows()
        means = pd.concat({name: _fitted(fit, classes) for name, fit in fits.items()}, axis=1)
        return cls(rows[used], means[used], *names, classes=classes).plot(ax)

    def _parts(self) -> dict[str, pd.DataFrame]:
        if "panel" not in self.rows:
            return {"": self.rows}
        return dict(iter(self.rows.groupby("panel", observed=True)))

    def _panels(self) -> int:
        return len(self._parts())

    def _draw(self, *axes: Any) -> dict[str, Any]:
        parts, ylabel = self._parts(), self.ylabel
        panels = list(zip(axes, parts.values(), strict=True))
        times, entries = np.unique(self.rows["time"]), dict[str, Any]()
        if (bands := self.forecasts) is not None:
            times = np.unique(bands["time"])
            for ax, rows in panels:
                own = bands[bands["panel"].cat.codes == rows["panel"].cat.codes.iloc[0]]
                entries |= draw_band(ax, rows, own, f"{self.level:.0%} interval")
            room = bands[["ci_lower", "ci_upper"]].dropna().to_numpy().ravel()
            entries |= dict(list(draw_subjects(panels, self.fits, room).items())[1:])
        elif self.classes is None:
            entries = draw_subjects(panels, self.fits)
        else:
            entries = draw_proportions(
                panels, self.fits, [f"{ylabel} = {it}" for it in self.classes]
            )
            event = f" = {self.classes[1]}" if len(self.classes) == 2 else ""
            ylabel = f"Proportion of {ylabel}{event}"
        limits = [ax.get_xlim() for ax in axes]
        for ax, title in zip(axes, parts, strict=True):
            scale = ax.get_ylabel() if ax.get_yscale() == "symlog" else ""
            ax.set(title=plain(title), xlabel=plain(self.xlabel), ylabel=plain(ylabel) + scale)
            ax.set_xlim(np.min(limits), np.max(limits))
            if self.ticks is not None:
                ax.set_xticks(list(self.ticks), [plain(name) for name in self.ticks.values()])
            elif len(times) <= 6:
                ax.set_xticks(times, [f"{time:.6g}" for time in times])
            elif (times % 1 == 0).all():
                ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        return entries


def _panels_of(model: FittedModel, by: Any) -> pd.Categorical:
    if isinstance(by, str):
        terms = {term.name: term for term in model.schema.terms}
        if by not in terms:
            raise ValueError(
                f"by must be one of the model's columns {list(terms)}, or hold a value for each "
                f"training row. Got {by!r}."
            )
        values, levels = model.schema.values(model.data.originals)[by], terms[by].levels
        by = pd.Series(
            values if levels is None else pd.Categorical.from_codes(values, levels), name=by
        )
        column = by
    elif (origin := model.labels.origin) is None:
        column = one_column("by", by, len(model.data.y))
    else:  # An added visit is not drawn, so any row's value will do for it.
        column = one_column("by", by, origin.n_given).take(
            np.where(origin.places < 0, origin.places[0], origin.places)
        )
    panels, name = as_factor(column), getattr(by, "name", None)
    if panels.isna().any():
        raise ValueError("by has missing values, whose rows would be in no panel.")
    if len(panels.categories) > _MOST_PANELS:
        raise ValueError(
            f"by has {len(panels.categories)} values, too many for a panel each. Group them into "
            f"at most {_MOST_PANELS}."
        )
    lead = f"{name} = " if name else ""
    return panels.rename_categories(
        lambda it: f"{lead}{it:.12g}" if isinstance(it, float) else f"{lead}{it}"
    )


def _classes_of(model: FittedModel) -> tuple[Any, ...] | None:
    if isinstance(model, FittedClasses | FittedBinary):
        return tuple(model.classes[model.order])
    return (model.labels.outcomes or (0, 1)) if model.family.binary else None


def _fitted(model: FittedModel, classes: tuple[Any, ...] | None) -> pd.Series | pd.DataFrame:
    if isinstance(model, FittedRegression):
        return pd.Series(model.means())
    assert isinstance(model, FittedClasses)
    table = pd.DataFrame(model.probabilities()[:, model.order], columns=classes)
    return table.iloc[:, 1] if table.shape[1] == 2 else table


def _ticks(model: FittedModel, time: Array) -> dict[float, str] | None:
    if model.labels.axis is None or model.labels.axis.kind == "numbers":
        return None
    shown = np.unique(time)
    if len(shown) > 5:
        shown = shown[np.searchsorted(shown, np.linspace(shown[0], shown[-1], 4))]
    return dict(zip(shown, model.labels.visit_names(shown), strict=True))
