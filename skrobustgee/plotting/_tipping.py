"""A treatment effect against the shift that is assumed for those who left."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._postfit.models.mixed import FittedMixed
from .._postfit.sensitivity.sensitivity import sensitivity
from ._display import Display, require
from ._style import BLUE, GREY, ORANGE, plain

# By default delta runs to this many standard deviations of the last visit, on both sides.
_REACH, _POINTS = 2.0, 81


@dataclass(eq=False)
class TippingPointDisplay(Display):
    """The effect at one visit and its interval against delta, with a panel for each arm.

    A line marks each tipping point: a delta at which the interval starts or ceases to hold 0.

    Parameters
    ----------
    table : DataFrame
        As from ``MMRMRegressor.sensitivity`` with several deltas. Its last visit is drawn.
    """

    table: pd.DataFrame

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        variable: str,
        reference: Any,
        *,
        assumption: str = "jump_to_reference",
        delta: Any = None,
        visit: Any = None,
        ax: Any = None,
    ) -> TippingPointDisplay:
        """Run ``sensitivity`` over a range of deltas, and draw it.

        Parameters
        ----------
        estimator : estimator
            A fitted ``MMRMRegressor``, or a Pipeline or search that ends in one.
        variable, reference, assumption
            As in ``sensitivity``.
        delta : list of float, default=None
            By default up to two standard deviations of y at the last visit, on both sides.
        visit : object, default=None
            The visit whose effect is drawn; by default the last.
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw.

        Returns
        -------
        TippingPointDisplay
            The display.
        """
        model = require(estimator, FittedMixed, cls.__name__, "an MMRMRegressor")
        if delta is None:
            matrix = model.visit_covariance()
            reach = _REACH * np.sqrt(1.0 if matrix is None else np.nanmax(matrix.iloc[:, -1]))
            delta = np.linspace(-reach, reach, _POINTS)
        table = sensitivity(model, variable, reference, assumption=assumption, delta=delta)
        if visit is not None:
            if visit not in (visits := table.index.unique(1)):
                raise ValueError(f"visit must be one of {visits.tolist()}. Got {visit!r}.")
            table = table.xs(visit, level=1, drop_level=False)
        return cls(table).plot(ax)

    def _curves(self) -> dict[str, pd.DataFrame]:
        last = self.table.xs(self.table.index[-1][1], level=1)
        if len(last.index.unique("delta")) < 2:
            raise ValueError("A tipping point needs two deltas or more.")
        return {name: last.loc[name].sort_index() for name in last.index.unique(0)}

    @property
    def tipping_points_(self) -> dict[str, list[float]]:
        """For each contrast, the deltas at which a limit crosses 0, by linear interpolation."""
        found: dict[str, list[float]] = {}
        for name, curve in self._curves().items():
            deltas, limits = curve.index.to_numpy(), curve[["ci_lower", "ci_upper"]].to_numpy()
            at, side = np.nonzero(np.diff(limits > 0, axis=0))
            share = limits[at, side] / (limits[at, side] - limits[at + 1, side])
            found[name] = sorted((deltas[at] + share * np.diff(deltas)[at]).tolist())
        return found

    def _panels(self) -> int:
        return len(self._curves())

    def _draw(self, *axes: Any) -> dict[str, Any]:
        entries, visit = {}, f"{self.table.index.names[1]} {self.table.index[-1][1]}"
        for ax, (name, curve) in zip(axes, self._curves().items(), strict=True):
            band = curve["ci_lower"], curve["ci_upper"]
            ax.fill_between(curve.index, *band, color=BLUE, alpha=0.15, lw=0)
            (entries["effect, 95% band"],) = ax.plot(curve["estimate"], color=BLUE)
            ax.axhline(0, color=GREY, lw=1)
            for point in self.tipping_points_[name]:
                entries["the conclusion changes"] = ax.axvline(point, color=ORANGE, ls="--")
                place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
                ax.annotate(f"{point:.3g}", (point, 0), (4, 4), **place)
            ax.set(
                xlabel="delta: added to the values after leaving",
                ylabel=plain(f"{name}, at {visit}"),
            )
        return entries
