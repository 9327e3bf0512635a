"""The two kinds of trajectory panels: the subjects' lines, and proportions."""

from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib import colormaps
lazy from matplotlib.collections import LineCollection

from .._core import Array
from ._style import (
    GREY,
    MANY,
    REASONS,
    compress,
    dots,
    fit_style,
    flagged_entries,
    mark_flagged,
    mark_probabilities,
)

Panels = list[tuple[Any, pd.DataFrame]]

# With more distinct times than this, rows are averaged in a third as many bins.
_TIMES = 30
# Amounts that reach this many times their highest mean get a logarithmic axis.
_SKEWED = 10


def _over_time(rows: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Return the weighted means of the rows' values that are not NaN, indexed by time."""
    time, weights = rows["time"], rows.get("weight", pd.Series(1.0, rows.index))
    bins = time if time.nunique() <= _TIMES else pd.qcut(time, _TIMES // 3, duplicates="drop")
    values = values.loc[rows.index]
    sums, totals = (
        each.mul(weights, axis=0).groupby(bins, observed=True).sum()
        for each in (values, values.notna())
    )
    means = sums / totals.where(totals > 0)
    return means.set_axis(time.groupby(bins, observed=True).mean())


def _curves(rows: pd.DataFrame, fits: pd.DataFrame) -> pd.DataFrame:
    """Average the fits over the rows. A robust one leaves out those with wrong covariates."""
    own = fits.loc[rows.index].copy()
    own.loc[_reasons(rows) == "covariate", ["classical" not in name for name in fits]] = np.nan
    return _over_time(rows, own)


def _reasons(rows: pd.DataFrame) -> Array:
    return np.where(rows["flagged"], rows.get("reason", "response"), "")


def draw_subjects(panels: Panels, fits: pd.DataFrame, room: Any = ()) -> dict[str, Any]:
    """Draw the panels on one scale, with ``room`` for these values. Return the legend's entries."""
    everyone = pd.concat([rows for _, rows in panels])
    curves = [_curves(rows, fits) for _, rows in panels]
    y, good = everyone["observed"], everyone.loc[~everyone["flagged"], "observed"]
    means = np.concatenate([each.to_numpy().ravel() for each in curves])
    usual = np.concatenate([good, room, means := means[np.isfinite(means)]])
    reach = np.ptp(usual) or 1.0
    near = np.r_[usual, y[y.between(usual.min() - 0.3 * reach, usual.max() + 0.3 * reach)]]
    low, high, strip = near.min(), near.max(), 0.06 * reach
    typical = means.max(initial=0)
    if skewed := y.min() >= 0 and 0 < _SKEWED * typical < usual.max():
        high, strip = 1.5 * y.max(), 0.1 * typical
    entries = {}
    points: dict[str, Any] = {}
    rings: dict[str, Any] = {}
    for (ax, rows), curve in zip(panels, curves, strict=True):
        shown = np.select(
            [rows["observed"] < low, rows["observed"] > high],
            [low - strip, high + strip],
            rows["observed"],
        )
        entries[f"{everyone['group'].nunique():,} subjects"] = _draw_lines(ax, rows, shown)
        for name in curve:
            look = fit_style("classical" not in name) | {"marker": "o" * (len(curve) == 1)}
            (entries[f"{name}, mean"],) = ax.plot(curve[name].dropna(), lw=2.2, zorder=4, **look)
        points |= mark_flagged(ax, rows["time"].to_numpy(), shown, _reasons(rows))
        if "outlier_probability" in rows:
            chances = rows["outlier_probability"].to_numpy()
            rings |= mark_probabilities(ax, rows["time"].to_numpy(), shown, chances)
        ends = [low - strip / 2, high + strip / 2]
        for side, sign, far in ((0, -1, y.min()), (1, 1, y.max())):
            if not low <= far <= high:
                if (sign * shown > sign * ends[side]).any():
                    band = ax.axhspan(ends[side], ends[side] + sign * strip, color="0.88", lw=0)
                    entries[f"off the scale, {('down', 'up')[side]} to {far:,.6g}"] = band
                ends[side] += sign * strip
        ax.autoscale_view()
        if skewed:
            ax.set_ylabel(compress(ax, "y", y, float(f"{typical:.1g}")))
        ax.set_ylim(ends)
        if not skewed:  # A number beside the band would pass for the value of its rows.
            ticks = ax.get_yticks()
            ax.set_yticks(ticks[(low - strip / 2 <= ticks) & (ticks <= high + strip / 2)])
    return entries | flagged_entries(points, _reasons(everyone)) | dict(sorted(rings.items()))


def _draw_lines(ax: Any, rows: pd.DataFrame, shown: Array) -> Any:
    """Join each subject's rows. A step to or from a flagged row has the colour of its reason."""
    order = np.lexsort((rows["time"], rows["group"]))
    xy, reasons = np.c_[rows["time"], shown][order], _reasons(rows)[order]
    joined = np.diff(pd.factorize(rows["group"])[0][order]) == 0
    blamed = np.where(reasons[1:] == "", reasons[:-1], reasons[1:])
    lines = np.split(xy, np.flatnonzero(~joined | (blamed != "")) + 1)
    alpha = min(0.6, max(4 / np.sqrt(len(lines)), 0.02)) * (0.5 if len(lines) > 500 else 1)
    paths = LineCollection(lines, color=GREY, lw=0.6, alpha=alpha, rasterized=len(xy) > MANY)
    ax.add_collection(paths)
    steps = np.flatnonzero(joined & (blamed != ""))
    links = LineCollection(
        list(np.stack([xy[steps], xy[steps + 1]], axis=1)),
        colors=[REASONS[reason]["color"] for reason in blamed[steps]] or GREY,
        lw=0.6,
        alpha=min(0.7, 2.5 / np.sqrt(len(steps) + 1)),
        rasterized=len(steps) > MANY,
    )
    ax.add_collection(links)
    alone = ~np.r_[joined, False] & ~np.r_[False, joined] & (reasons == "")
    ax.scatter(*xy[alone].T, color=GREY, linewidths=0, **dots(len(xy)))
    return paths


def draw_proportions(panels: Panels, fits: pd.DataFrame, classes: list[str]) -> dict[str, Any]:
    """Draw the observed shares as bars, and the fitted ones as lines along their upper edges."""
    entries, binary = {}, len(classes) == 2
    shades = ["0.8"] if binary else colormaps["YlOrBr"](np.linspace(0.08, 0.68, len(classes)))
    for ax, rows in panels:
        observed = rows[["observed"]]
        if not binary:
            observed = pd.DataFrame(np.eye(len(classes))[rows["observed"]], rows.index)
        shares = _over_time(rows, observed)
        tops = shares.cumsum(axis=1)
        width = 0.6 * np.diff(shares.index).min() if len(shares) > 1 else 0.6
        for label, shade, key in zip(
            ["observed"] if binary else classes, shades, shares, strict=True
        ):
            bars = ax.bar(
                shares.index, shares[key], width, bottom=tops[key] - shares[key], color=shade
            )
            entries[str(label)] = bars[0]
        for name in fits.columns.unique(0):
            fitted = fits[[name]] if binary else fits[name].cumsum(axis=1).iloc[:, :-1]
            look = fit_style("classical" not in name)
            entries[name] = ax.plot(_over_time(rows, fitted), ms=4, lw=1.6, **look)[0]
    top = min(max(ax.get_ylim()[1] for ax, _ in panels), 1)
    for ax, _ in panels:
        ax.set_ylim(0, top)
    return entries
