"""How far each row lies from the bulk of any one column. This screens the start of a trimmed fit.

The Mahalanobis distance of the classifiers' leverage rule finds unusual combinations of columns,
but it standardizes by quartiles and so breaks down when a quarter of the rows are wrong. This one
uses the shortest half of each column, which resists up to half of them.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from .._core import Array, Clusters
from .._inputs.covariates import Covariates

# A value is remote beyond this many robust standard deviations, as normal ones seldom are.
REMOTE_DISTANCE = 4.0
# A gap is a step that about doubles a column's range.
_GAP = 1.9
# Among many skewed columns most rows are remote in one. A start then takes this share of them.
_MAJORITY = 0.55
# Among this few distinct values, as doses or a few subjects give, wide gaps are ordinary.
FEW_VALUES = 10
# Fewer remote subjects than this, in one column, are no batch.
FEW_SUBJECTS = 8
# A long column is described by this many of its sorted values.
_QUANTILES = 4097
# The length of the shortest half of a standard normal.
_NORMAL_SHORTH = 1.349


@dataclass(frozen=True, eq=False)
class Remoteness:
    """Each row's largest distance in a column, and the position of that column.

    ``isolation`` goes from 0 to 1 as a remote value lies beyond a gap, as slips and codes do, and
    does not just continue a long tail.
    """

    distance: Array
    column: Array
    isolation: Array

    @classmethod
    def build_empty(cls, n_rows: int) -> Remoteness:
        return cls(np.zeros(n_rows), np.zeros(n_rows, dtype=np.int32), np.zeros(n_rows))

    @property
    def isolated(self) -> Array:
        return self.isolation > 0.5

    def find_covariate_outliers(self, y: Array, mu: Array, typical: float) -> Array:
        """Return the remote rows; in a long tail, only those whose mean is stranger than y."""
        is_mean_further = ~(np.abs(mu - typical) < np.abs(y - typical))
        return (self.distance > REMOTE_DISTANCE) & (self.isolated | is_mean_further)

    def weigh_remote_subjects(self, clusters: Clusters, cell_weights: Array) -> Array:
        """Return how far each subject is one of a few whose rows are all remote, from 0 to 1.

        Such a subject is real unless a cell is wrong, but the formula need not hold so far out.
        """
        if self.distance.max() < REMOTE_DISTANCE / 2:
            return np.zeros(len(clusters))
        low, high = clusters.extremes(self.distance)
        degrees = compute_soft_step(low, REMOTE_DISTANCE / 2) * (clusters.sizes > 1)
        degrees *= compute_soft_step(high, 0.75 * REMOTE_DISTANCE)
        shares = self._degrees * cell_weights / clusters.repeat(clusters.sizes)
        subject_counts = np.bincount(self.column, shares)[self.column]
        return degrees * (
            1 - compute_soft_step(clusters.sum(subject_counts) / clusters.sizes, FEW_SUBJECTS)
        )

    @cached_property
    def _degrees(self) -> Array:
        return compute_soft_step(self.distance, REMOTE_DISTANCE)

    def count_remote_rows(self) -> Array:
        """Return how many rows are remote together with each, in its column."""
        return self._degrees * np.bincount(self.column, self._degrees)[self.column]


def measure_remoteness(covariates: Covariates, clusters: Clusters) -> tuple[Remoteness, list[int]]:
    """Measure from the shortest half of each column, in the standard deviations that it implies.

    The columns of a spline, and those that follow the schedule of visits, have gaps by design.
    Also return the indices of the other columns that have a remote value.
    """
    columns = []
    result, splines = Remoteness.build_empty(clusters.n_rows), cache(covariates.splines)
    for index in covariates.graded():
        column = covariates.column(index)
        centre, scale = estimate_shorth(np.sort(column))
        scores = (column - centre) / scale
        distances = np.abs(scores)
        if (furthest := distances.max()) > REMOTE_DISTANCE and (
            index in splines() or (covariates.timed and _is_planned(column, clusters.time))
        ):
            continue
        if furthest > REMOTE_DISTANCE:
            columns.append(index)
        np.putmask(result.column, distances > result.distance, index)
        np.maximum(result.distance, distances, out=result.distance)
        if furthest > REMOTE_DISTANCE / 2:
            rows, inner = (
                np.flatnonzero(distances > REMOTE_DISTANCE / 2),
                scores * (distances <= REMOTE_DISTANCE / 2),
            )
            rows = rows[np.argsort(distances[rows])]
            steps = _compute_range_factors(
                scores[rows], inner.min(initial=-0.5), inner.max(initial=0.5)
            )
            isolation = np.maximum.accumulate(compute_soft_step(steps, _GAP)) * compute_soft_step(
                distances[rows], REMOTE_DISTANCE
            )
            result.isolation[rows] = np.maximum(result.isolation[rows], isolation)
    return result, columns


def summarize_columns(covariates: Covariates, time: Array) -> Array:
    """Return each column's centre and scale, and its range in those units, as four rows.

    They are rounded, so that none is a row's value. A column that is not measured has no scale.
    """
    result = np.repeat([[0.0], [np.inf], [-0.5], [0.5]], covariates.X.shape[1], axis=1)
    for index in set(covariates.graded()) - set(covariates.splines()):
        column = covariates.column(index)
        if not (covariates.timed and _is_planned(column, time)):
            centre, scale = estimate_shorth(np.sort(column))
            result[:2, index] = round(centre / scale, 2) * scale, scale
            result[2:, index] += np.round((np.array([column.min(), column.max()]) - centre) / scale)
    return result


def measure_new_remoteness(bulks: Array, rows: Array) -> Remoteness:
    """Measure new rows against ``column_bulks``."""
    centre, scale, low, high = bulks
    distances = np.abs(scores := (rows - centre) / scale)
    steps = (np.maximum(scores, high) - np.minimum(scores, low)) / (high - low)
    isolation = compute_soft_step(steps, _GAP) * compute_soft_step(distances, REMOTE_DISTANCE)
    return Remoteness(distances.max(axis=1), distances.argmax(axis=1), isolation.max(axis=1))


def _compute_range_factors(outwards: Array, low: float, high: float) -> Array:
    """Return by what factor each score widens the range, from that of the inner ones on."""
    outwards = np.concatenate([[low, high], outwards])
    ranges = (np.maximum.accumulate(outwards) - np.minimum.accumulate(outwards))[1:]
    return ranges[1:] / ranges[:-1]


def compute_soft_step(values: Array, limit: float) -> Array:
    """Rise from 0.1 to 0.9 within 15% of the limit. Four squares are faster than one power."""
    return 1 - 1 / (1 + (((np.minimum(values / limit, 10) ** 2) ** 2) ** 2) ** 2)


def find_ordinary_rows(distance: Array) -> Array:
    """Return the rows that are not remote, or if those are few the nearest majority."""
    near = distance <= REMOTE_DISTANCE
    return near if near.mean() > _MAJORITY else distance <= np.quantile(distance, _MAJORITY)


def estimate_shorth(ordered: Array) -> tuple[float, float]:
    """Return a centre and a scale. Ties shrink the shortest half, so the other values bound it."""
    if len(ordered) > _QUANTILES:
        ordered = ordered[np.linspace(0, len(ordered) - 1, _QUANTILES).round().astype(np.intp)]
    half = len(ordered) // 2
    lengths = ordered[half:] - ordered[: len(ordered) - half]
    # Several halves can be as short. Their average does not depend on the sign of the column.
    first = np.flatnonzero(lengths <= lengths.min() * (1 + 1e-6))
    centre = float(np.median([ordered[first + half // 2], ordered[first + (half + 1) // 2]]))
    apart = np.sort(np.abs(ordered[ordered != centre] - centre))
    typical = apart[len(apart) // 2] if len(apart) else np.inf
    rough = 1 + (FEW_VALUES / (1 + np.count_nonzero(np.diff(ordered)))) ** 2
    return centre, max(lengths.min() / _NORMAL_SHORTH, 0.75 * typical) * rough


def _is_planned(column: Array, time: Array) -> bool:
    """Say whether the column follows from a schedule of visits, as time and arm * time do."""
    if len(np.unique(column[:_QUANTILES])) > _QUANTILES // 2:
        return False
    values, counts = np.unique(column, return_counts=True)
    other = column != values[counts.argmax()]
    _, first, visit, sizes = np.unique(
        time[other], return_index=True, return_inverse=True, return_counts=True
    )
    return sizes.min() > 1 and np.array_equal(column[other][first][visit], column[other])
