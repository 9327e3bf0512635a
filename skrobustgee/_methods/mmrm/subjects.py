"""Subjects in stacks of one size, and the sums over them that involve derivatives."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..._core import Array, Clusters
from ..._core.arrays import block_rows
from ..._core.clusters import by_size
from ..._covariance.structures import Structure, Whitened

# A stack's largest temporary holds about this many numbers.
_CELLS = 1_000_000
# Without visits, subjects of more rows than this are solved as banded matrices. Up to here the
# full matrices are as fast, since their second derivatives need no further solves.
LONG = 35


@dataclass(frozen=True, eq=False)
class LikelihoodRows:
    """What the likelihood reads, for each sorted row."""

    clusters: Clusters
    # The design and then the response, as (rows, columns), times the root of the row's weight.
    table: Array
    # The terms of the log dispersion, as (rows, terms).
    terms: Array
    # Known variance that is added to each row.
    extra: Array

    def take(self, rows: Array | slice, clusters: Clusters) -> LikelihoodRows:
        return LikelihoodRows(clusters, self.table[rows], self.terms[rows], self.extra[rows])

    def parameters_of(self, stratum: int, count: int) -> Array:
        """Return the places of a stratum's parameters among all: its own, and the dispersion's."""
        strata, shared = self.clusters.strata, self.terms.shape[1]
        size = (count - shared) // (1 if strata is None else strata.max() + 1)
        return np.r_[stratum * size : (stratum + 1) * size, count - shared : count]


@dataclass(frozen=True, eq=False)
class SubjectStack:
    """Where all share one matrix, ``places`` and ``terms`` have one subject, and rows are visits.

    A visit that was not ``seen`` then holds zeros.
    """

    places: Array
    terms: Array
    seen: Array
    table: Array
    extra: Array
    # The subjects' positions among the clusters.
    who: Array
    # With strata, the places of the parameters that these subjects have.
    own: Array | None = None

    def weighted(self, weights: Array) -> SubjectStack:
        """Weight each subject's squared distance. ``weights`` has a value for every cluster."""
        return replace(self, table=self.table * np.sqrt(weights[self.who])[:, None, None])

    def matrices(self, structure: Structure, theta: Array) -> tuple[Array, Array]:
        if self.own is None:
            return scaled_matrices(structure, theta, self.places, self.terms)
        matrices, own = scaled_matrices(structure, theta[self.own], self.places, self.terms)
        derivatives = np.zeros((len(own), len(theta), *own.shape[2:]))
        derivatives[:, self.own] = own
        return matrices, derivatives


@dataclass(frozen=True, eq=False, kw_only=True)
class LongSubjects(SubjectStack):
    """Subjects of any sizes, whose rows follow each other along the first axis of each array."""

    clusters: Clusters

    def weighted(self, weights: Array) -> LongSubjects:
        roots = self.clusters.repeat(np.sqrt(weights[self.who]))
        return replace(self, table=self.table * roots[:, None])


def scaled_matrices(
    structure: Structure, theta: Array, places: Array, terms: Array
) -> tuple[Array, Array]:
    """Return the structure's matrices under the dispersion, whose parameters end ``theta``."""
    count = len(theta) - terms.shape[2]
    matrix, derivatives = structure.matrices(theta[:count], places)
    if not terms.size:
        return matrix, derivatives
    halves = (terms[:, :, None] + terms[:, None]).transpose(0, 3, 1, 2) / 2
    factor = np.exp(np.tensordot(theta[count:], halves, (0, 1)))
    both = np.concatenate([derivatives, halves * matrix[:, None]], axis=1)
    return matrix * factor, both * factor[:, None]


def stacks_of(rows: LikelihoodRows, structure: Structure, n_parameters: int) -> list[SubjectStack]:
    strata = rows.clusters.by_stratum()
    long = structure.visits is None and rows.clusters.largest > LONG
    stacks = []
    for code, (at, clusters) in enumerate(strata):
        who = np.searchsorted(rows.clusters.ids, clusters.ids)
        own = None if clusters.strata is None else rows.parameters_of(code, n_parameters)
        parts = _stacks(rows.take(at, clusters), structure, n_parameters, long)
        stacks += [replace(stack, who=who[stack.who], own=own) for stack in parts]
    return stacks


def _stacks(
    rows: LikelihoodRows, structure: Structure, n_parameters: int, long: bool
) -> list[SubjectStack]:
    clusters, width = rows.clusters, rows.table.shape[1]
    # Sums over subjects that share a matrix square its condition number.
    if structure.visits is not None and not isinstance(structure, Whitened):
        visit = np.searchsorted(structure.visits, clusters.time)
        terms = np.zeros((structure.n_visits, rows.terms.shape[1]))
        terms[visit] = rows.terms
        if np.allclose(terms[visit], rows.terms, rtol=0, atol=1e-12):
            return list(_by_visit(rows, structure.place(structure.visits), visit, terms))
    places = structure.place(clusters.time)
    if long:
        stacks = list[SubjectStack]()
        for at, part in clusters.blocks(block_rows(4 * width)):
            own, who = rows.take(at, part), np.searchsorted(clusters.ids, part.ids)
            arrays = places[at], own.terms, np.ones(part.n_rows, dtype=bool), own.table, own.extra
            stacks.append(LongSubjects(*arrays, who, clusters=part))
        return stacks
    return [
        SubjectStack(places[at], rows.terms[at], at >= 0, rows.table[at], rows.extra[at], who)
        for who, at in by_size(clusters, max(n_parameters, width))
    ]


def _by_visit(
    rows: LikelihoodRows, places: Array, visit: Array, terms: Array
) -> Iterator[SubjectStack]:
    count, size = len(rows.clusters), len(places)
    at = np.full((count, size), -1)
    at[rows.clusters.repeat(np.arange(count)), visit] = np.arange(len(visit))
    parts = 1 + at.size * max(size, rows.table.shape[1]) // _CELLS
    for who in np.array_split(np.arange(count), min(parts, count)):
        seen, own = at[who] >= 0, at[who]
        table, extra = rows.table[own] * seen[:, :, None], rows.extra[own]
        yield SubjectStack(places[None], terms[None], seen, table, extra, who)


# Below, D_i is a subject's derivative by parameter i, and the sums run over the subjects.


def traces(derivatives: Array, matrices: Array) -> Array:
    """Return the sum of trace(D_i A), for symmetric matrices A."""
    if len(derivatives) == 1:
        return np.tensordot(derivatives[0], matrices.sum(axis=0))
    return np.einsum("kiab,kab->i", derivatives, matrices)


def pair_traces(derivatives: Array, first: Array, seconds: list[Array]) -> list[Array]:
    """Return the sum of trace(D_i A D_j B) for each B, all being symmetric."""
    count, size = derivatives.shape[1:3]
    if len(derivatives) == 1 and len(first) > 1:
        flat, own = derivatives.reshape(count, -1), first.reshape(len(first), -1).T
        sums = ((own @ it.reshape(len(it), -1)).reshape([size] * 4) for it in seconds)
        return [flat @ it.swapaxes(1, 2).reshape(size**2, -1) @ flat.T for it in sums]
    left = (derivatives @ first[:, None]).swapaxes(0, 1).reshape(count, -1)
    rights = ((it[:, None] @ derivatives).swapaxes(0, 1).reshape(count, -1) for it in seconds)
    return [left @ right.T for right in rights]


def forms(derivatives: Array, columns: Array) -> Array:
    """Return the sum of U' D_i U, for columns U as (subjects, rows, columns)."""
    count, size, width = columns.shape
    if len(derivatives) == 1 and size * width < count * derivatives.shape[1]:
        flat = columns.reshape(count, -1)
        products = (flat.T @ flat).reshape(size, width, size, width)
        return np.tensordot(derivatives[0], products, ((1, 2), (0, 2)))
    flat = columns.reshape(-1, width)
    each = (it @ columns for it in derivatives.swapaxes(0, 1))
    return np.array([flat.T @ it.reshape(flat.shape) for it in each])
