"""Coefficients with their intervals, across models."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._postfit.tables.wrappers import compare_models, named_models
from ._display import Display
from ._style import GREY, compress, fit_style, plain, ratio_axis

COLUMNS = ("estimate", "ci_lower", "ci_upper")


def choose(table: pd.DataFrame, terms: Any) -> pd.DataFrame:
    """Keep these terms; by default all but the intercept, which is on another scale."""
    names = table.index.get_level_values(-1)
    if terms is None:
        slopes = ~(names.isin(["intercept", "(intercept)"]) | names.str.startswith("threshold["))
        return table[slopes] if slopes.any() else table
    terms = [terms] if isinstance(terms, str) else list(terms)
    if not terms or not set(terms) <= set(names):
        raise ValueError(f"terms must be among {list(names.unique())}. Got {terms}.")
    return table[names.isin(terms)]


def usual_size(table: pd.DataFrame) -> float:
    """Return a round number that covers the tamest model's intervals."""
    size = table.abs().T.groupby(level=0).max().max(axis=1).min()
    return float(f"{1.2 * size:.1g}") or 1.0


@dataclass(eq=False)
class CoefficientDisplay(Display):
    """The coefficients of several models, with their confidence intervals.

    Parameters
    ----------
    table : DataFrame
        As from :func:`skrobustgee.compare_models`, with the estimates and their intervals.
    level : float, default=0.95
        The intervals' confidence level.
    exponentiate : bool, default=False
        Whether the table holds ratios.
    classical : tuple of str, default=()
        The models that are not robust, which get the colour of classical fits.
    """

    table: pd.DataFrame
    level: float = 0.95
    exponentiate: bool = False
    classical: tuple[str, ...] = field(default=(), kw_only=True)

    @classmethod
    def from_estimators(
        cls,
        estimators: Any,
        *,
        terms: Any = None,
        level: float = 0.95,
        exponentiate: bool = False,
        ax: Any = None,
    ) -> CoefficientDisplay:
        """Draw fitted models side by side.

        Parameters
        ----------
        estimators : dict, list or estimator
            Fitted estimators, Pipelines or searches; in a dict, by name.
        terms : list of str, default=None
            The coefficients to show; by default all but the intercept.
        level : float, default=0.95
            The confidence level.
        exponentiate : bool, default=False
            Show ratios, on a logarithmic axis.
        ax : matplotlib Axes, default=None
            Where to draw.

        Returns
        -------
        CoefficientDisplay
            The display.
        """
        table = compare_models(estimators, COLUMNS, level=level, exponentiate=exponentiate)
        models = named_models(estimators)
        classical = tuple(name for name, model in models.items() if not model.method.resists)
        return cls(choose(table, terms), level, exponentiate, classical=classical).plot(ax)

    def _size(self, rows: int, columns: int) -> tuple[float, float]:
        return 7, max(1.3 + len(self.table) * (0.16 + 0.04 * self.table.shape[1]), 2.8)

    def _draw(self, *axes: Any) -> dict[str, Any]:
        (ax,), scale = axes, ""
        models, places = self.table.columns.unique(0), np.arange(len(self.table))
        if self.exponentiate:
            ratio_axis(ax, "x", np.append(self.table.to_numpy(), 1.0))
        else:
            scale = compress(ax, "x", self.table.fillna(0).to_numpy(), usual_size(self.table))
        entries, robust = {}, [name not in self.classical for name in models]
        for index, name in enumerate(models):
            part = self.table[name]
            look = fit_style(robust[index], robust[:index].count(robust[index])) | {"ls": ""}
            heights = places + 0.7 * ((index + 0.5) / len(models) - 0.5)
            ax.hlines(heights, part["ci_lower"], part["ci_upper"], color=look["color"])
            (entries[name],) = ax.plot(part["estimate"], heights, ms=5, **look)
        ax.axvline(float(self.exponentiate), color=GREY, lw=0.8, zorder=0)
        names = [": ".join(map(str, t)) if isinstance(t, tuple) else t for t in self.table.index]
        ax.set_yticks(places, [plain(name) for name in names])
        what = "Ratio" if self.exponentiate else "Coefficient"
        ax.set(xlabel=f"{what} and {100 * self.level:g}% interval{scale}", ylabel="Term")
        ax.set_ylim(len(places) - 0.5, -0.5)
        return entries
