"""The residuals' correlations against the working correlation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._inference.correlation import empirical_correlations
from .._methods.robust.estimate import RobustEstimate
from .._postfit.models.regression import FittedRegression
from ._display import Display, require
from ._style import GREY, dots, fit_style, plain

# More pairs of visits than this go onto an axis of gaps, without their names.
_MOST_PAIRS = 66


@dataclass(eq=False)
class CorrelationDisplay(Display):
    """Correlations between visits, in the order of their gaps: observed, and as the model assumes.

    Parameters
    ----------
    table : DataFrame
        The columns ``gap``, ``empirical`` and ``working``; optionally ``visits``, which names each
        pair.
    structure : str, default="model"
        The name of the working correlation.
    xlabel : str, default="Gap in time"
        What the gap measures.
    robust : bool, default=False
        Whether the fit is robust, which sets its colour.
    """

    table: pd.DataFrame
    structure: str = "model"
    xlabel: str = "Gap in time"
    robust: bool = field(default=False, kw_only=True)

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> CorrelationDisplay:
        """Draw the correlations of the Pearson residuals that are not flagged.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor, or a Pipeline or search that ends in one.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        CorrelationDisplay
            The display.
        """
        model = require(estimator, FittedRegression, cls.__name__, "a working correlation")
        layout, problem = model.posed()
        trusted = model.estimate.trusted
        if isinstance(model.estimate, RobustEstimate):
            trusted = model.estimate.trusted * ~model.estimate.outliers
        part = problem.weighted(trusted)
        mu = part.mean(model.estimate.beta)
        residuals = (part.y - mu) / part.family.deviation(mu)
        if (precision := model.estimate.precision) is not None:
            residuals *= np.sqrt(precision if trusted is None else precision[trusted > 0])
        table = empirical_correlations(part.correlation, model.estimate.alpha, residuals)
        unit = "position" if layout.data.time is None else model.labels.time_name
        dated = model.labels.axis is not None and model.labels.axis.kind in ("dates", "durations")
        xlabel = f"Gap in {unit} (days)" if dated else f"Gap in {unit}"
        if "earlier" in table:
            first, second = (
                model.labels.visit_names(table.pop(end).to_numpy()) for end in ("earlier", "later")
            )
            table["visits"] = [f"{a} & {b}" for a, b in zip(first, second, strict=True)]
        name = getattr(model.estimate, "structure", part.correlation.name)
        return cls(table, name, xlabel, robust=model.method.resists).plot(ax)

    @property
    def _by_pair(self) -> bool:
        return "visits" in self.table and len(self.table) <= _MOST_PAIRS

    def _size(self, rows: int, columns: int) -> tuple[float, float]:
        return max(7, 0.15 * len(self.table) * self._by_pair), 4.6

    def _draw(self, *axes: Any) -> dict[str, Any]:
        (ax,), table = axes, self.table
        x = np.arange(len(table)) if self._by_pair else table["gap"]
        ax.vlines(x, table["empirical"], table["working"], color=GREY, lw=0.5)
        look = fit_style(self.robust) | {"ls": "", "mfc": "none"}
        (model,) = ax.plot(x, table["working"], **look)
        points = ax.scatter(x, table["empirical"], color=GREY, lw=0, zorder=3, **dots(len(x)))
        ax.axhline(0, color=GREY, lw=0.8, zorder=0)
        ax.set(xlabel=plain(self.xlabel), ylabel="Correlation of residuals")
        ax.set_ylim(top=1.03)
        if self._by_pair:
            self._name_pairs(ax)
        elif table["gap"].nunique() <= 12:
            ax.set_xticks(np.unique(x), [f"{gap:.3g}" for gap in np.unique(x)])
        return {"observed": points, f"working ({self.structure})": model}

    def _name_pairs(self, ax: Any) -> None:
        """Label the pairs, and shade every other gap's."""
        names, gaps = [plain(name) for name in self.table["visits"]], self.table["gap"].round(9)
        crowded = sum(map(len, names)) > 45
        size = "x-small" if len(names) > 28 else "medium"
        ax.set_xticks(range(len(names)), names, rotation=90 * crowded, fontsize=size)
        for gap in np.unique(gaps)[1::2]:
            places = np.flatnonzero(gaps == gap)
            ax.axvspan(places[0] - 0.5, places[-1] + 0.5, color="0.94", lw=0, zorder=-1)
        order = self.xlabel.replace("Gap", "gap", 1)
        ax.set(xlabel=plain(f"Pair of visits, by growing {order}"), xlim=(-0.5, len(names) - 0.5))
