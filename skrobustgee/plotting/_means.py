"""Marginal means and contrasts with their intervals, by visit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._postfit.means.means import Names, contrasts, marginal_means
from .._postfit.tables.wrappers import named_models, side_by_side
from ._coefficients import COLUMNS
from ._display import Display
from ._style import GREY, LEVELS, fit_style, plain, ratio_axis

_MOST_PANELS = 12


@dataclass(eq=False)
class MeansDisplay(Display):
    """Marginal means, or the contrasts between them, with their confidence intervals.

    Means have a panel for each model and a line for each level. Contrasts have a panel each, and a
    line for each model. Further variables in ``by``, and a classifier's classes, add panels.

    Parameters
    ----------
    table : DataFrame
        As from :func:`skrobustgee.compare_models` with a ``table``, with the estimates and limits.
    along : str
        The level of its index that runs along the horizontal axis.
    lines : tuple of str
        The levels that get a line each. Without any, each model has one.
    ylabel : str
        What the estimates are.
    neutral : float, default=None
        The contrast of no effect: 0, or 1 for ratios.
    classical : tuple of str, default=()
        The models that are not robust, which get the colour of classical fits.
    """

    table: pd.DataFrame
    along: str
    lines: tuple[str, ...]
    ylabel: str
    neutral: float | None = None
    classical: tuple[str, ...] = field(default=(), kw_only=True)

    @classmethod
    def from_estimators(
        cls,
        estimators: Any,
        factor: Names,
        *,
        by: Names | None = None,
        kind: str = "means",
        level: float = 0.95,
        ax: Any = None,
        **options: Any,
    ) -> MeansDisplay:
        """Draw the table of one fitted model, or of several side by side.

        Parameters
        ----------
        estimators : dict, list or estimator
            Fitted estimators, Pipelines or searches; in a dict, by name.
        factor : str or list of str
            The columns whose levels get a mean each, or are compared, such as the arm.
        by : str or list of str, default=None
            The first runs along the horizontal axis, such as the visit.
        kind : {"means", "contrasts"}, default="means"
            Whether to draw ``marginal_means`` or ``contrasts``.
        level : float, default=0.95
            The confidence level.
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw.
        **options
            Further arguments of that method, such as ``at``, ``scale`` or ``adjust``.

        Returns
        -------
        MeansDisplay
            The display.
        """
        if kind not in ("means", "contrasts"):
            raise ValueError(f"kind must be 'means' or 'contrasts'. Got {kind!r}.")
        models, make = named_models(estimators), marginal_means if kind == "means" else contrasts
        tables = {
            name: make(it, factor, by=by, level=level, **options) for name, it in models.items()
        }
        table, first = side_by_side(tables, COLUMNS), next(iter(models.values()))
        names, count = list(table.index.names), len(np.atleast_1d(factor)) if kind == "means" else 1
        shown = names[len(names) - count - (0 if by is None else len(np.atleast_1d(by))) :]
        lines = tuple(it for it in shown[-count:] if it != shown[0] and kind == "means")
        scale = options.get("scale", "response" if kind == "means" else "link")
        response, ratios = scale == "response", first.coefficient_link.ratios
        link = first.coefficient_link.name
        what = first.labels.response + f", {link} scale" * (not response and link != "identity")
        what = f"exp({what})" if scale == "exp" else what
        neutral = None if kind == "means" else float(scale == "exp" or (response and ratios))
        lead = {None: "Mean of", 0.0: "Difference in", 1.0: "Ratio for"}[neutral]
        classical = tuple(name for name, model in models.items() if not model.method.resists)
        ylabel = f"{lead} {what}, {100 * level:g}% interval"
        return cls(table, shown[0], lines, ylabel, neutral, classical=classical).plot(ax)

    def _parts(self) -> dict[str, dict[str, pd.DataFrame]]:
        """Return each panel's lines, by title and label."""
        models, parts = self.table.columns.unique(0), dict[str, dict[str, pd.DataFrame]]()
        others = [it for it in self.table.index.names if it not in (self.along, *self.lines)]
        for model in models:
            rows = self.table[model].reset_index()
            title = [model] * bool(self.lines and len(models) > 1)
            for cell, panel in rows.groupby(others, sort=False) if others else [((), rows)]:
                named = [
                    f"{it}" if name == "contrast" else f"{name} = {it}"
                    for name, it in zip(others, cell, strict=True)
                ]
                lines = (
                    panel.groupby(list(self.lines), sort=False)
                    if self.lines
                    else [((model,), panel)]
                )
                own = {", ".join(map(str, key)): line for key, line in lines}
                parts.setdefault(", ".join(title + named), {}).update(own)
        if len(parts) > _MOST_PANELS:
            raise ValueError(
                f"That would be {len(parts)} panels, and at most {_MOST_PANELS} are drawn. Choose "
                "levels with at, or fewer models."
            )
        return parts

    def _panels(self) -> int:
        return len(self._parts())

    def _draw(self, *axes: Any) -> dict[str, Any]:
        ticks = self.table.index.unique(self.along)
        numeric = ticks.dtype.kind in "fiu" and len(ticks) > 1
        places = ticks.to_numpy(float) if numeric else np.arange(len(ticks), dtype=float)
        room, entries = 0.3 * (np.diff(np.sort(places)).min() if numeric else 1.0), {}
        for ax, (title, lines) in zip(axes, self._parts().items(), strict=True):
            if ax is not axes[0]:
                ax.sharey(axes[0])
            robust = [label not in self.classical for label in lines]
            for at, (label, line) in enumerate(lines.items()):
                look = fit_style(robust[at], robust[:at].count(robust[at]))
                look = LEVELS[at % len(LEVELS)] if self.lines else look
                # Lines join visits, and not the levels that are compared.
                look = (
                    look
                    if self.lines or self.along != self.table.index.names[-1]
                    else look | {"ls": ""}
                )
                x = places[ticks.get_indexer(line[self.along])] + room * (
                    (at + 0.5) / len(lines) - 0.5
                )
                ax.vlines(x, line["ci_lower"], line["ci_upper"], color=look["color"], lw=1.2)
                (entries[label],) = ax.plot(x, line["estimate"], ms=5, **look)
            if self.neutral is not None:
                ax.axhline(self.neutral, color=GREY, lw=0.8, zorder=0)
            if not numeric or len(ticks) <= _MOST_PANELS:
                ax.set_xticks(places, [plain(f"{it:g}" if numeric else it) for it in ticks])
            ax.set(title=plain(title), xlabel=plain(self.along))
            ax.set_xlim(places.min() - 1.5 * room, places.max() + 1.5 * room)
        if self.neutral:
            ratio_axis(axes[0], "y", np.append(self.table.to_numpy(), 1.0))
        axes[0].set_ylabel(plain(self.ylabel))
        return entries
