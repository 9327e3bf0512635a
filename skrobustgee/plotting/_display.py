"""The base of the displays: where they draw, and which fits they show."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
lazy from matplotlib import pyplot

from .._postfit.models.model import FittedModel
from .._postfit.tables.wrappers import unwrap
from ._style import plain


class Display(ABC):
    """Holds what is to be drawn. ``plot`` adds ``figure_``, ``axes_`` and its first, ``ax_``."""

    def plot(self, ax: Any = None) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib Axes or list of Axes, default=None
            Where to draw; by default in a new figure. A display of several panels takes one Axes
            for each, or divides the room of a single one.

        Returns
        -------
        self
            The display, with ``figure_``, the list of panels ``axes_``, and the first as ``ax_``.
        """
        count = self._panels()
        columns = count if count <= 3 else 2 if count == 4 else 3
        shape = -(-count // columns), columns
        given = [_new_axes(self._size(*shape))] if ax is None else list(np.ravel(ax))
        if len(given) not in (1, count):
            raise ValueError(f"ax must be one Axes, or one for each of the {count} panels.")
        self.axes_ = given if len(given) == count else _divided(given[0], count, *shape)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        entries = self._draw(*self.axes_)
        for panel in self.axes_:
            panel.spines[["top", "right"]].set_visible(False)
            panel.title.set_fontsize("medium")
        self._add_legend(entries, whole_figure=ax is None and count > 1)
        return self

    def _panels(self) -> int:
        return 1

    def _size(self, rows: int, columns: int) -> tuple[float, float]:
        return (7, 4.6) if columns == 1 else (2.2 + 2.7 * columns, 1.4 + 2.8 * rows)

    @abstractmethod
    def _draw(self, *axes: Any) -> dict[str, Any]:
        """Draw the panels, and return the legend's entries."""

    def _add_legend(self, entries: dict[str, Any], whole_figure: bool) -> None:
        """Put the legend above the axes, where it covers no data."""
        labels = [plain(label) for label in entries]
        look = {"handles": list(entries.values()), "frameon": False, "fontsize": "small"}
        if whole_figure:
            box = self.figure_.legend(labels=labels, loc="outside upper left", ncols=3, **look)
        else:
            box = self.ax_.legend(
                labels=labels,
                loc="lower left",
                bbox_to_anchor=(0, 1.01),
                ncols=2 if len(self.axes_) == 1 else 1,
                borderaxespad=2.2 if self.ax_.get_title() else 0,
                **look,
            )
        for handle in box.legend_handles:
            handle.set_alpha(1)
            if hasattr(handle, "set_sizes"):
                handle.set_sizes([25])


def _new_axes(size: tuple[float, float]) -> Any:
    try:
        return pyplot.subplots(figsize=size, layout="constrained")[1]
    except ImportError as error:
        raise ImportError(
            "skrobustgee.plotting needs matplotlib. Install it, or install skrobustgee with its "
            "'plot' extra."
        ) from error


def _divided(ax: Any, count: int, rows: int, columns: int) -> list[Any]:
    """Shrink the axes to the first panel of a grid in their own room, and add the others."""
    room, box = ax.get_subplotspec(), ax.get_position()
    if room is None:
        edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        grid = ax.figure.add_gridspec(rows, columns, **edges)
    else:
        grid = room.subgridspec(rows, columns)
    ax.set_subplotspec(grid[0])
    return [ax, *(ax.figure.add_subplot(grid[at]) for at in range(1, count))]


def require[ModelT: FittedModel](
    estimator: Any, kind: type[ModelT], display: str, words: str, method: Any = object
) -> ModelT:
    """Return the fitted model inside, if the display has a meaning for its kind and its method."""
    model = unwrap(estimator)
    if not (isinstance(model, kind) and isinstance(model.method, method)):
        raise ValueError(f"{display} has no meaning for {model.analysis.name}: it needs {words}.")
    return model


def classical_twin[ModelT: FittedModel](model: ModelT, *, inference: bool) -> ModelT:
    """Fit the same model without resistance. Warn of standard errors only if they are shown."""
    cov_type = "auto" if model.analysis.cov_type == "bootstrap" else model.analysis.cov_type
    prefix = "In the classical fit that is drawn for comparison: "
    classical = model.refitted(prefix=prefix, method=model.method.classical(), cov_type=cov_type)
    if inference:
        classical.warn_of_inference(prefix)
    return classical
