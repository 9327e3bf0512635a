"""The association of a cluster's classes, by local odds ratios.

Two rows with the probabilities p and q have the joint table u_j exp(a_jk) v_k, where u and v make
its margins p and q. The symmetric matrix a holds its odds ratios, and is the same for all pairs.
"""

import numpy as np
from scipy import optimize, special

from .._core import Array, Clusters, Note
from .._core.classes import ClassProblem
from .working.patterned import MAX_VISITS

ASSOCIATIONS = ("independence", "uniform", "exchangeable")

# No uniform local odds ratio is let beyond exp of this, where rows all but repeat each other.
_STRONGEST = 5.0
_ROUNDS, _CHECKS, _FITTED = 4, 150, 1e-11
# Pairs of rows are counted in runs of about this many.
_PAIRS = 1_000_000


def scalings(association: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return u, the matrix and v of the tables that have these (classes, pairs) margins."""
    diagonal = association.diagonal()
    kernel = np.exp(np.clip(association - (diagonal + diagonal[:, None]) / 2, -200, 200))
    return _fitted_margins(kernel, first, second, second, _CHECKS)


def _fitted_margins(
    kernel: Array, first: Array, second: Array, v: Array, checks: int
) -> tuple[Array, Array, Array]:
    """Scale the two sides in turn. Once most tables fit, go on with the others alone."""
    for left in reversed(range(checks)):
        for _ in range(_ROUNDS):
            before, u = v, kernel @ v
            v = kernel @ np.divide(first, u, out=u)
            np.divide(second, v, out=v)
        slow = (np.abs(v - before) > _FITTED * v).any(axis=0)
        if slow.mean() < 0.5:
            if left and slow.any():
                a, b, start = (each.compress(slow, axis=1) for each in (first, second, v))
                u[:, slow], _, v[:, slow] = _fitted_margins(kernel, a, b, start, left)
            break
    return u, kernel, v


def estimate_association(
    name: str, ranks: Array, problem: ClassProblem
) -> tuple[Array, tuple[Note, ...]]:
    """Fit a log-linear model without covariates to the table of each pair of visits.

    Every table keeps its own margins. ``ranks`` gives each class code's place in the order.
    """
    tables = _pair_tables(problem)
    if not len(tables):
        return np.zeros((len(ranks),) * 2), ()
    if name == "exchangeable":
        scores = _free_scores(tables)
        return np.outer(scores, scores), ()
    products = np.outer(ranks, ranks)

    def excess(strength: float) -> float:
        return float(np.sum(_fit(strength * products, tables)[1] * products))

    slack = 1e-9 * tables.sum()
    if excess(1.0) > -slack and excess(-1.0) < slack:  # The margins leave the tables no freedom.
        return 0.0 * products, ()
    end = _STRONGEST * np.sign(excess(0.0))
    if excess(end) * end <= 0:
        return (optimize.brentq(excess, 0.0, end, xtol=1e-12) if end else 0.0) * products, ()
    message = (
        f"The rows of a cluster are so closely tied that the local odds ratio was capped at "
        f"{np.exp(end):.3g}. Check that y varies within clusters, or use "
        "association='independence'."
    )
    return end * products, (Note("association_bounded", "correlation", message),)


def _visits(clusters: Clusters) -> Array:
    """Return each row's visit: its time if the clusters share a schedule, or else its position."""
    times, visits = np.unique(clusters.time, return_inverse=True)
    if len(times) <= min(MAX_VISITS, 2 * clusters.largest) and not clusters.repeated_times().any():
        return visits
    return np.arange(clusters.n_rows) - clusters.repeat(clusters.starts)


def _pair_tables(problem: ClassProblem) -> Array:
    """Count the classes at each pair of visits, as (tables, classes, classes).

    A pair has the weight of its later row.
    """
    y, n_classes, clusters = problem.y, problem.n_classes, problem.clusters
    weights = problem.weighted(np.ones(len(y)), slice(None)) / problem.mean_weight
    visits = _visits(clusters)
    n_visits = int(visits.max()) + 1
    size = n_visits * n_classes
    counts = np.zeros((size, size))
    for rows, part in clusters.blocks(max(_PAIRS // size, 1) * clusters.largest):
        seen = np.zeros((len(part), size))
        seen[part.repeat(np.arange(len(part))), visits[rows] * n_classes + y[rows]] = weights[rows]
        counts += np.sign(seen).T @ seen
    first, second = np.triu_indices(n_visits, 1)
    tables = counts.reshape(n_visits, n_classes, n_visits, n_classes)[first, :, second]
    return tables[tables.sum(axis=(1, 2)) > 1]


def _fit(association: Array, tables: Array) -> tuple[float, Array]:
    """Return the tables' log-likelihood, and their summed counts less the fitted ones."""
    first, second = tables.sum(axis=2).T, tables.sum(axis=1).T
    u, kernel, v = scalings(association, first, second)
    total = tables.sum(axis=0)
    parts = ((total, kernel), (first, u), (second, v))
    value = sum(float(special.xlogy(counts, factor).sum()) for counts, factor in parts)
    return value, total - kernel * (u @ v.T)


def _free_scores(tables: Array) -> Array:
    """Return the scores m of the model a_jk = m_j m_k, which an empty cell can send to a bound."""
    n_classes, n_pairs = tables.shape[1], tables.sum()
    bound = max(2.0, 0.6 * n_classes)

    def loss(scores: Array) -> tuple[float, Array]:
        value, excess = _fit(np.outer(scores, scores), tables)
        return -value / n_pairs, -(excess + excess.T) @ scores / n_pairs

    # The likelihood can have several peaks, so start from each of the tables' main patterns.
    excess = _fit(np.zeros((n_classes,) * 2), tables)[1]
    root = np.sqrt((tables.sum(axis=(0, 1)) + tables.sum(axis=(0, 2))) / (2 * n_pairs)) + 1e-3
    values, patterns = np.linalg.eigh((excess + excess.T) / (2 * n_pairs * np.outer(root, root)))
    starts = [
        np.clip(pattern / root * np.sqrt(value), -bound / 2, bound / 2)
        for value, pattern in zip(values[-2:], patterns.T[-2:], strict=True)
        if value > 1e-9
    ]
    limits = {"bounds": [(-bound, bound)] * n_classes, "options": {"ftol": 1e-15, "gtol": 1e-9}}
    fits = [
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", **limits) for start in starts
    ]
    return min(fits, key=lambda fit: fit.fun).x if fits else np.zeros(n_classes)


def local_odds_ratios(association: Array) -> Array:
    """Return the odds ratio of each 2 x 2 table of neighbouring classes."""
    return np.exp(np.diff(np.diff(association, axis=0), axis=1))
