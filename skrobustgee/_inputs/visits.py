"""The visits that the times of a fit define."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.clusters import restore_order, sort_rows
from .._covariance.working.patterned import MAX_VISITS

# Times differ only by rounding if they lie within the share _ROUNDING of the smallest gap between
# the others, as differences of ages in float32 do. Within a subject they must lie within the share
# _NOISE of the whole span.
_ROUNDING, _NOISE = 1e-3, 1e-10
# A time belongs to a visit if the next visit, and its subject's next row, are this many times as
# far away. Between two visits that is the nearest quarter of their gap.
_FURTHER = 3 - 1e-6
# There is a schedule if the usual row's time is shared by this part of the subjects.
SCHEDULED_SHARE = 1 / 3
# "A few" is this share: of all rows, or of those at the visits on both sides of a time.
_FEW = 0.1


@dataclass(frozen=True, eq=False)
class Visits:
    """The distinct ``times``, declared ones included, and how far a row may be from its visit."""

    times: Array
    tolerance: float
    # The rows that were off schedule and were moved, and the times off schedule whose visit is
    # ambiguous.
    moved: Array
    ambiguous: Array
    # Whether the times came as categories, which also name the visits that nobody attended.
    declared: bool

    @classmethod
    def learn(
        cls, time: Array, groups: Array, declared: Array | None, exact: bool
    ) -> tuple[Visits, Array]:
        """Return the schedule and each row's visit. ``exact`` times are never off schedule."""
        times = given = np.sort(pd.unique(time))
        if (same := _without_rounding(given, time, groups)) is not None:
            time, times = same, np.unique(same)
        visits, ambiguous = (times, times[:0]) if exact else _scheduled(times, time, groups)
        tolerance, moved = float(np.abs(visits - times).max()), np.arange(0)
        if tolerance:
            placed = visits[np.searchsorted(times, time)]
            time, times, moved = placed, np.unique(visits), np.flatnonzero(placed != time)
        if declared is not None:
            unseen = np.setdiff1d(declared, given)
            times = np.union1d(times, unseen if exact else unseen[~_nearest(times, unseen)[1]])
        rounding = _ROUNDING * np.diff(times).min() if len(times) > 1 else 0.0
        return cls(times, tolerance + float(rounding), moved, ambiguous, declared is not None), time

    def place(self, time: Array) -> Array:
        """Move new times to a visit, if they are no further from it than the fit's were."""
        visit, clear = _nearest(self.times, time)
        return np.where(clear & (np.abs(visit - time) <= self.tolerance), visit, time)


def _nearest(visits: Array, time: Array) -> tuple[Array, Array]:
    """Return the nearest visit, and whether it is clearly so."""
    at = np.searchsorted(visits, time)[:, None] + np.arange(-2, 2)
    around = np.where((at >= 0) & (at < len(visits)), visits.take(at, mode="clip"), np.inf)
    distances = np.abs(around - time[:, None])
    first, second = np.sort(distances)[:, :2].T
    return around[np.arange(len(time)), distances.argmin(axis=1)], _FURTHER * first <= second


def _room(time: Array, groups: Array) -> Array:
    """Return each row's distance from the nearest other time of its subject."""
    order, clusters = sort_rows(groups, time)
    gaps = np.diff(clusters.time, prepend=-np.inf, append=np.inf)
    gaps[clusters.bounds] = np.inf
    gaps[gaps <= _NOISE * np.ptp(time)] = np.inf
    return restore_order(np.minimum(gaps[:-1], gaps[1:]), order)


def _without_rounding(times: Array, time: Array, groups: Array) -> Array | None:
    """Replace each time by the commonest that differs from it by rounding, if any do."""
    gaps = np.diff(times)
    sizes = np.sort(gaps)
    for at in np.flatnonzero(sizes[:-1] < _ROUNDING * sizes[1:])[::-1]:
        opens = np.append(True, gaps > sizes[at])
        starts, run = np.flatnonzero(opens), opens.cumsum() - 1
        widest = np.max(times - times[starts][run])
        if widest < min(_ROUNDING * sizes[at + 1], _room(time, groups).min()):
            codes = np.searchsorted(times, time)
            return times[np.lexsort((-np.bincount(codes), run))[starts]][run[codes]]
    return None


def _scheduled(times: Array, time: Array, groups: Array) -> tuple[Array, Array]:
    """Return the visit of each distinct time, and the times that look off schedule but stay.

    A visit is a time that has more rows than the others near it.
    """
    sizes, counts = np.bincount(groups), np.bincount(codes := np.searchsorted(times, time))
    if sizes.max() == 1 or 2 * counts[counts >= SCHEDULED_SHARE * len(sizes)].sum() < len(time):
        return times, times[:0]
    around = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    rare = (counts <= np.ceil(_FEW * around)) & (counts * _FURTHER < around - 1)
    if len(times) <= sizes.max() and not rare.any():
        return times, times[:0]
    room = np.full(len(times), np.inf)
    np.minimum.at(room, codes, _room(time, groups))
    reach = room / _FURTHER
    fullest = np.sort(np.argsort(-counts, kind="stable")[: round(sizes.max() / SCHEDULED_SHARE)])
    lows, highs = (np.searchsorted(times[fullest], (times + it)[fullest]) for it in (-reach, reach))
    peaks = [
        row
        for row, low, high in zip(fullest, lows, highs, strict=True)
        if row == fullest[low + counts[fullest[low:high]].argmax()]
    ]
    visit, clear = _nearest(times[peaks], times)
    near = clear & (visit != times) & (np.abs(visit - times) <= reach) & (len(peaks) > 1)
    moves = near & (counts[near].sum() <= _FEW * len(time))
    return np.where(moves, visit, times), times[(near | rare) & ~moves]


def matrix_visits(
    time: Array | None, groups: Array, positions: Array | None, planned: Array | None, choice: Any
) -> Array:
    """Return the times that the rows of a correlation between visits stand for."""
    if time is None:
        longest = np.bincount(groups).max() if positions is None else positions.max() + 1
        visits = np.arange(longest, dtype=float)
        counted = f"the largest cluster has {len(visits)} rows"
    else:
        visits = np.unique(time)
        if planned is not None and isinstance(choice, str) and choice == "toeplitz":
            visits = spanned(planned, visits)
        counted = f"time has {len(visits)} distinct values"
    if isinstance(choice, str):
        if len(visits) > MAX_VISITS:
            raise ValueError(
                f"correlation={choice!r} allows at most {MAX_VISITS} visits, but {counted}. "
                "Round time to the scheduled visits, or use 'ar1' or 'exchangeable'."
            )
        return visits
    size = len(choice)
    if time is None and len(visits) <= size:
        return np.arange(size, dtype=float)
    for candidate in (visits, planned):
        if candidate is not None and len(candidate) == size:
            return candidate
    raise ValueError(
        f"The fixed correlation is {size} x {size}, but {counted}. It needs a row for each visit. "
        "If a visit can be absent from the data, pass time as an ordered Categorical of all visits."
    )


def spanned(planned: Array, seen: Array) -> Array:
    """Return the planned visits from the first that was seen to the last, so that lags count."""
    return planned[(planned >= seen[0]) & (planned <= seen[-1])]
