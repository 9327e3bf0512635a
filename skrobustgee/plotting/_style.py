"""The look that the displays share: colours, legends, and scales that survive outliers."""

from typing import Any

import numpy as np
lazy from matplotlib import ticker

from .._core import Array

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#808080"
_FITS = {
    True: ((BLUE, "o"), ("#56B4E9", "D"), ("#009E73", "v"), ("#332288", "P")),
    False: (("#000000", "s"), (GREY, "X"), ("#6B4C2A", "h")),
}
LEVELS = [
    {"color": color, "marker": marker, "ls": "-"}
    for color, marker in zip(
        ("#009E73", "#D55E00", "#CC79A7", ORANGE, "#56B4E9", GREY), "osD^vP", strict=True
    )
]
REASONS = {
    "response": {"color": "#D55E00", "marker": "x"},
    "within subject": {"color": "#CC79A7", "marker": "D"},
    "subject": {"color": "#882255", "marker": "+"},
    "covariate": {"color": "#009E73", "marker": "s"},
}
# The bands of the probability of being wrong, with the size and the line of their rings.
_BANDS = ((0.1, 0.5, 2.5, ":"), (0.5, 0.9, 3.5, "-"), (0.9, 1.0, 5.0, "-"))
# Above this many points, markers are drawn as an image so that vector files stay small.
MANY = 5000


def fit_style(robust: bool, index: int = 0) -> dict[str, Any]:
    """Return the look of a robust or a classical fit; ``index`` tells several of a kind apart."""
    color, marker = _FITS[robust][index % len(_FITS[robust])]
    return {"color": color, "marker": marker, "ls": "-" if robust else "--"}


def plain(text: Any) -> str:
    """Return a label that matplotlib does not read as a formula."""
    return str(text).replace("$", r"\$")


def dots(count: int) -> dict[str, Any]:
    """Return scatter options that keep this many points legible."""
    crowding = max(count / 300, 1) ** -0.4
    return {
        "s": max(22 * crowding, 4),
        "alpha": max(0.8 * crowding, 0.2),
        "rasterized": count > MANY,
    }


def mark_flagged(ax: Any, x: Array, y: Array, reasons: Array) -> dict[str, Any]:
    """Draw flagged rows, and return the points of each reason that occurs."""
    points = {}
    for reason, look in REASONS.items():
        if count := int((chosen := reasons == reason).sum()):
            points[reason] = ax.scatter(
                x[chosen], y[chosen], zorder=3, linewidths=1.1, clip_on=False, **dots(count), **look
            )
    return points


def mark_probabilities(ax: Any, x: Array, y: Array, probability: Array) -> dict[str, Any]:
    """Ring the rows that may be wrong, and return a legend's entry for each band of probability.

    The first band ends at one half, so a row has a solid ring just when it is flagged.
    """
    rings = {}
    for low, high, size, style in _BANDS:
        if count := int((chosen := (low < probability) & (probability <= high)).sum()):
            look = dots(count) | {"s": size * dots(count)["s"], "linestyles": style}
            rings[f"{low:.0%} to {high:.0%} likely wrong"] = ax.scatter(
                x[chosen],
                y[chosen],
                facecolors="none",
                edgecolors="black",
                linewidths=0.5 + low,
                zorder=3,
                clip_on=False,
                **look,
            )
    return rings


def flagged_entries(points: dict[str, Any], reasons: Array) -> dict[str, Any]:
    return {
        f"{np.sum(reasons == reason):,} flagged: {reason}": points[reason]
        for reason in REASONS
        if reason in points
    }


def ratio_axis(ax: Any, axis: str, values: Array) -> None:
    """Make the axis logarithmic, with ticks that read as plain numbers."""
    getattr(ax, f"set_{axis}scale")("log")
    decades = np.ptp(np.log10(np.nan_to_num(values, nan=1.0).clip(1e-300, 1e300)))
    steps, scale = (1, 2, 5) if decades < 2.5 else (1,), getattr(ax, f"{axis}axis")
    even = ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
    scale.set_major_locator(ticker.LogLocator(subs=steps) if decades > 1 else even)
    scale.set_major_formatter(ticker.FormatStrFormatter("%g"))
    scale.set_minor_locator(ticker.NullLocator())


def compress(ax: Any, axis: str, values: Array, linear: float) -> str:
    """Make the axis logarithmic beyond +-linear if values lie far out; return words that say so."""
    if np.abs(values).max() <= 4 * linear:
        return ""
    getattr(ax, f"set_{axis}scale")("symlog", linthresh=linear, linscale=1.2)
    decades = np.log10(np.abs(values).max() / linear)
    powers = 10.0 ** (np.floor(np.log10(linear)) + np.arange(0, decades + 2, 1 + decades // 5))
    ticks = np.outer(powers, [1, 3] if decades < 2 else [1]).ravel()
    ticks = np.concatenate([[float(f"{linear:.3g}")], ticks[ticks > 1.7 * linear]])
    scale = getattr(ax, f"{axis}axis")
    scale.set_major_locator(ticker.FixedLocator([*-ticks[::-1], 0, *ticks]))
    scale.set_major_formatter(ticker.FormatStrFormatter("%.6g"))
    scale.set_minor_locator(ticker.NullLocator())
    return f" (log scale beyond {ticks[0]:g})"
