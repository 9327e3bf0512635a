"""Robust distances of the covariates, by a deterministic minimum covariance determinant."""

import numpy as np
from scipy import special

from ..._core import Array, row_blocks
from ..._core.arrays import smallest
from ..._core.clusters import run_bounds
from ..._inputs.covariates import Covariates

# The ellipsoid is fitted to at most this many rows.
_SAMPLE = 5000
_MAX_STEPS = 30
_REWEIGHTINGS = 3
# Where a column is lumpy the tightest half is one lump. So a column's variance is never taken as
# less than this share of what its quartiles imply.
_LEAST_VARIANCE = 0.7
# The interquartile range of a standard normal.
_NORMAL_IQR = 1.349
# Half the rows of a column with ties can lie nearly on a plane, which would flatten the ellipsoid.
# So a column is judged by itself when one value holds _TIED_SHARE of it, or a few values (a rating
# scale, a list of doses) hold _FEW_SHARE.
_TIED_SHARE = 0.25
_FEW_VALUES, _FEW_SHARE = 12, 0.8
_LEVEL = 0.975


def _chi2_quantile(level: float, dof: int) -> float:
    return float(special.chdtri(dof, 1 - level))


def robust_distances(
    covariates: Covariates, graded: dict[int, Array] | None = None
) -> tuple[Array, float]:
    """Return squared distances over the original graded columns, and their usual cutoff.

    The ellipsoid is the tightest that holds half of the rows, then reweighted. ``graded`` is the
    result of ``sorted_originals``, if the caller has it.
    """
    graded = covariates.sorted_originals() if graded is None else graded
    n_rows = len(covariates.X)
    scores, beyond, width = np.empty((len(graded), n_rows)), np.zeros(n_rows), 0
    for index, ordered in graded.items():
        values, fenced = column_scores(covariates.column(index), ordered)
        if fenced:
            np.maximum(beyond, values, out=beyond)
        else:
            scores[width] = values
            width += 1
    cutoff = _chi2_quantile(_LEVEL, max(width, 1))
    distances = cutoff * beyond**2
    if width:
        np.maximum(distances, _ellipsoid_distances(scores[:width]), out=distances)
    return distances, cutoff


def column_scores(column: Array, ordered: Array) -> tuple[Array, bool]:
    """Say how far out each value is among the sorted values ``ordered``, and in which units.

    If those are heavily tied, 1 is a fence and the second result is True. Otherwise the scores are
    roughly standard normal.
    """
    n_rows, bounds = len(ordered), run_bounds(ordered)
    counts = np.diff(bounds)
    if counts.max() >= _TIED_SHARE * n_rows:
        mode = ordered[bounds[counts.argmax()]]
        return _fence_ratios(column, ordered[ordered != mode], mode), True
    if np.sort(counts[counts > 1])[-_FEW_VALUES:].sum() >= _FEW_SHARE * n_rows:
        return _fence_ratios(column, ordered, ordered[n_rows // 2]), True
    return _symmetric_scores(column, ordered), False


def _fence_ratios(column: Array, ordered: Array, usual: float) -> Array:
    """Return how far each value lies towards a fence; beyond it, more than 1.

    The fences stand outside the central 80% of ``ordered`` and the usual value, by the width of
    that range or by four steps between values, whichever is more.
    """
    tenth = len(ordered) // 10
    central = np.unique(np.append(ordered[tenth : len(ordered) - tenth], usual))
    span = central[-1] - central[0]
    reach = span / 2 + max(span, 4 * np.diff(central).min(initial=span))
    return np.minimum(np.abs(column - (central[0] + span / 2)) / reach, 1e6)


def _symmetric_scores(column: Array, ordered: Array) -> Array:
    """Standardize by quartiles, and draw in a long tail."""
    n_rows = len(ordered)
    positions = np.array([0.25, 0.5, 0.75]) * (n_rows - 1)
    below, above = ordered[np.floor(positions).astype(int)], ordered[np.ceil(positions).astype(int)]
    low, median, high = below + positions % 1 * (above - below)
    z = np.clip((column - median) * (_NORMAL_IQR / (high - low)), -1e6, 1e6)
    # Bowley's skewness, unless chance or a tenth of outliers could explain it.
    skew = (high + low - 2 * median) / (high - low)
    if abs(skew) > 0.1 + 1.5 / np.sqrt(n_rows):
        # A shifted lognormal with this sigma has these quartiles; its logarithm is normal.
        sigma = np.arctanh(min(abs(skew), 0.9)) * 4 / _NORMAL_IQR
        stretch = np.sinh(sigma * _NORMAL_IQR / 2) * 2 / _NORMAL_IQR
        z *= np.sign(skew)
        logs = np.log1p(np.maximum(z * stretch, -0.99)) / sigma
        # The short side is stretched too, but never so far as to make a row an outlier.
        z = np.where(z > 0, logs, np.minimum(z, np.maximum(logs, -1.5)))
    return z


def _ellipsoid_distances(scores: Array) -> Array:
    width, n_rows = scores.shape
    norms = np.einsum("ij,ij->j", scores, scores)
    if n_rows < 5 * (width + 1):  # Too few rows to estimate correlations from half of them.
        return norms
    sample = scores
    if n_rows > _SAMPLE:
        sample = scores[:, np.argsort(norms)[np.linspace(0, n_rows - 1, _SAMPLE).astype(np.intp)]]
    size = sample.shape[1]
    h = (size + width + 1) // 2

    def fit(rows: Array, least: float = 0.0) -> tuple[Array, Array]:
        centre = rows.mean(axis=1, keepdims=True)
        scatter = (rows - centre) @ (rows - centre).T / rows.shape[1]
        np.fill_diagonal(scatter, np.maximum(scatter.diagonal() * (1 + 1e-9) + 1e-9, least))
        return centre, np.linalg.cholesky(scatter)

    def concentrate(start: Array) -> tuple[float, Array]:
        distances, volume = _squared_distances(start, *fit(start)), np.inf
        for _ in range(_MAX_STEPS):
            centre, root = fit(sample[:, smallest(distances, h)[0]])
            distances = _squared_distances(sample, centre, root)
            before, volume = volume, float(np.log(root.diagonal()).sum())
            if volume > before - 1e-4:
                break
        return volume, distances

    lengths = np.maximum(np.linalg.norm(sample, axis=0), 1e-9)
    central = sample * np.minimum(1, np.median(lengths) / lengths)
    starts = (np.tanh(sample), central, sample)
    distances = min(map(concentrate, starts), key=lambda result: result[0])[1]
    distances *= _chi2_quantile(h / (size + 1), width) / max(np.sort(distances)[h - 1], 1e-12)
    cut = _chi2_quantile(_LEVEL, width)
    inflation = np.sqrt(_LEVEL / special.chdtr(width + 2, cut))
    for _ in range(_REWEIGHTINGS):
        inside = distances <= max(cut, np.median(distances))
        centre, root = fit(sample[:, inside], _LEAST_VARIANCE)
        # Rows outside a small sample's ellipsoid look further away than they are.
        root *= inflation * np.sqrt(1 + (width + 1) / np.count_nonzero(inside))
        distances = _squared_distances(sample, centre, root)
    return _squared_distances(scores, centre, root)


def _squared_distances(scores: Array, centre: Array, root: Array) -> Array:
    whitener = np.linalg.inv(root)
    distances = np.empty(scores.shape[1])
    for rows in row_blocks(len(distances), len(scores)):
        white = whitener @ (scores[:, rows] - centre)
        distances[rows] = np.einsum("ij,ij->j", white, white)
    return distances
