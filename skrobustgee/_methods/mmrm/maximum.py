"""From a regression to the rows that the likelihood reads, and from those to its maximum."""

from dataclasses import dataclass

import numpy as np

from ..._core import Array, Clusters, Control, Problem, inverse
from ..._core.design import standardize
from ..._core.solver import ROUNDING
from ..._covariance.structures import Structure, UnstructuredCovariance, Whitened
from .notes import unseen_pairs
from .optimiser import SINGULAR, Maximum, maximise
from .subjects import LikelihoodRows, stacks_of
from .t_model import TWeights, maximise_t

# With this much variance added, a row says nothing of the others.
_LEFT_OUT = 1e14
# Where earlier rows leave a row less of its variance than this, the information about the matrix's
# elements loses half of its digits.
_STEEP = 1e-3


@dataclass(frozen=True, eq=False)
class Standardized:
    """The likelihood sees the residuals of least squares, ``start``, in units of their size."""

    start: Array
    variance: float
    # None if least squares fits exactly.
    rows: LikelihoodRows | None = None
    # Which columns of the dispersion are among the rows' terms.
    used: Array | None = None

    @classmethod
    def of(
        cls, problem: Problem, structure: Structure, columns: Array | None, extra: Array | float
    ) -> Standardized:
        given = np.ones(problem.n_rows) if problem.weights is None else problem.weights
        X, clusters = problem.design.block(slice(None)), problem.clusters
        y = problem.y if problem.offset is None else problem.y - problem.offset
        start = inverse((X * given) @ X.T) @ (X @ (given * y))
        residual = y - start @ X
        variance = float(np.mean(given * residual**2))
        if variance <= ROUNDING**2 * np.mean(given * y * y) or problem.n_rows <= len(X):
            return cls(start, 0.0)
        terms, used = _dispersion_terms(columns, structure, clusters)
        table = np.column_stack([X.T, residual / np.sqrt(variance)]) * np.sqrt(given)[:, None]
        extra = np.minimum(extra * given / variance, _LEFT_OUT)
        return cls(start, variance, LikelihoodRows(clusters, table, terms, extra), used)


def maximum(
    rows: LikelihoodRows,
    structure: Structure,
    reml: bool,
    control: Control,
    tail_df: float | str | None = None,
) -> tuple[Maximum, TWeights | None]:
    """If an unstructured matrix nears a singular one, go on in its own coordinates."""
    strata, plain = rows.clusters.by_stratum(), structure
    if not all(len(clusters) for _, clusters in strata):
        raise ValueError("A level of covariance_by has no response in the fit. Leave it out.")
    starts = [structure.start(_variances(structure, it, rows.table[at, -1])) for at, it in strata]
    theta, least = np.concatenate([*starts, np.zeros(rows.terms.shape[1])]), np.inf
    while True:
        model = stacks_of(rows, structure, len(theta)), structure, theta, reml, control
        found, tails = (maximise(*model), None) if tail_df is None else maximise_t(*model, tail_df)
        before, least, theta = least, found.likelihood.least_variance[0], found.likelihood.theta
        steep = SINGULAR <= least < min(_STEEP, before * _STEEP**0.5)
        steep = steep and isinstance(plain, UnstructuredCovariance)
        if not steep or any(unseen_pairs(plain, it).any() for _, it in strata):
            return found, tails
        own, shared = np.split(theta, [np.size(starts)])
        matrices = np.array([structure.whole(it) for it in own.reshape(len(strata), -1)])
        white = np.linalg.inv(factor := np.linalg.cholesky(matrices.mean(axis=0)))
        structure = Whitened(structure.visits, structure.centre, structure.unit, factor)
        first, second = np.tril_indices(len(factor))
        theta = np.append((white @ matrices @ white.T)[:, first, second], shared)


def _variances(structure: Structure, clusters: Clusters, residuals: Array) -> Array:
    """Return the mean square at each visit, kept off 0 where the mean fits a visit exactly."""
    if structure.visits is None:
        return np.ones(1)
    visit, count = np.searchsorted(structure.visits, clusters.time), structure.n_visits
    return (np.bincount(visit, residuals**2, count) + 1e-3) / (
        np.bincount(visit, None, count) + 1e-3
    )


def _dispersion_terms(
    columns: Array | None, structure: Structure, clusters: Clusters
) -> tuple[Array, Array]:
    """Return the columns that say more than the structure does, standardized, and their mask."""
    if columns is None:
        return np.empty((clusters.n_rows, 0)), np.empty(0, dtype=bool)
    # The structure has a variance for each of these cells.
    cells = np.zeros(clusters.n_rows) if clusters.strata is None else clusters.strata
    if isinstance(structure, UnstructuredCovariance):
        cells = cells * structure.n_visits + structure.place(clusters.time)
    own = 1.0 * (cells[:, None] == np.unique(cells)[1:])
    used = ~standardize(np.hstack([own, columns]), None, True)[0].aliased[1 + own.shape[1] :]
    kept = columns[:, used]
    return (kept - kept.mean(axis=0)) / kept.std(axis=0), used
