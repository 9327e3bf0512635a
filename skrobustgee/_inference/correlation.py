"""The standard error of the working correlation, and the correlations that the residuals show."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core import Array
from .._core.correlation import Alpha, Correlation
from .linearization import GEELinearization

# Blocks hold about this many numbers, at one per cluster and parameter.
_CELLS = 2_000_000
_FEW_TIMES, _BINS = 12, 21


def correlation_errors(fit: GEELinearization, trusted: Array) -> Array:
    """Return the standard errors of the correlation's parameters, from the ``trusted`` rows.

    The equations for the coefficients, the scale and the correlation are stacked, so that the first
    two add their uncertainty to the third.
    """
    terms, alpha = fit.terms, fit.alpha
    problem = replace(fit.problem, correlation=fit.problem.correlation.structure)
    n_parameters = len(problem.correlation.parameters(alpha))
    w = trusted * (1.0 if problem.weights is None else problem.weights)
    e = terms.residual
    if not (n_parameters and fit.has_correlation_errors and (w * e).any()):
        return np.full(n_parameters, np.nan)
    scale = (w * e) @ e / w.sum()
    deviation = problem.family.deviation(terms.mu)
    # Minus the derivative of a Pearson residual is (1 + bend) D.
    bend = e * problem.family.variance_slope(terms.mu) / deviation / 2
    slope = np.ones_like(e) if terms.slope is None else terms.slope

    beta_influence = fit.influences()
    scale_by_beta = problem.design.transposed_dot(2 * w * e * (1 + bend) * slope)
    scale_influence = (
        fit.clusters.sum(w * (e * e - scale)) - scale_by_beta @ beta_influence
    ) / w.sum()

    w = trusted * (1.0 if problem.pair_weights is None else problem.pair_weights)
    blocks = problem.split(max(_CELLS // max(n_parameters, problem.design.width), 1))
    curvature, by_scale = np.zeros((2, n_parameters))
    by_beta = np.zeros((n_parameters, problem.design.width))
    for rows, part in blocks:
        we = w[rows] * e[rows]
        curvature += part.pair_fit(alpha, w[rows])[1].sum(axis=1)
        by_scale += part.pair_sums(alpha, we, we).sum(axis=1) / scale**2
        for index, column in enumerate(problem.design.block(rows) * slope[rows]):
            # As in geepack, a residual meets its own row of D and not its partner's. Both
            # products have mean zero.
            both = part.pair_sums(alpha, we * column, w[rows])
            both += part.pair_sums(alpha, w[rows] * bend[rows] * column, we)
            by_beta[:, index] += 2 * both.sum(axis=1) / scale
    variance, done = np.zeros(n_parameters), 0
    for rows, part in blocks:
        we, own = w[rows] * e[rows], slice(done, done + len(part.clusters))
        influence = part.pair_sums(alpha, we, we) / scale - part.pair_fit(alpha, w[rows])[0]
        influence -= by_beta @ beta_influence[:, own] + np.outer(by_scale, scale_influence[own])
        variance += (influence**2).sum(axis=1)
        done = own.stop
    return np.sqrt(variance) / np.where(curvature > 0, curvature, np.nan)


def empirical_correlations(structure: Correlation, alpha: Alpha, e: Array) -> pd.DataFrame:
    """Return the residuals' correlation and the working one, by the gap in time.

    With few distinct times there is a row for each two of them, ``earlier`` and ``later``.
    Otherwise many gaps are binned, and a bin goes by its median gap, which is one that occurs.
    """
    clusters = structure.clusters
    if clusters.largest == 1:
        raise ValueError("No cluster has two rows, so there is no correlation to show.")
    owner = clusters.repeat(np.arange(len(clusters)))
    distances = np.unique(np.geomspace(1, clusters.largest - 1, 60).round().astype(int))
    stride = 1 + len(e) * len(distances) // _CELLS
    firsts = [np.flatnonzero(owner[k:] == owner[:-k])[::stride] for k in distances]
    first = np.concatenate(firsts)
    second = first + distances.repeat([len(rows) for rows in firsts])
    earlier, later = clusters.time[first], clusters.time[second]
    pairs = pd.DataFrame(
        {
            "gap": later - earlier,
            "product": e[first] * e[second],
            "first": e[first] ** 2,
            "second": e[second] ** 2,
            "working": structure.between(alpha, earlier, later),
        }
    )
    keys, columns = [earlier, later], ["gap", "empirical", "working", "pairs"]
    if structure.by_visit or len(np.unique(clusters.time)) <= _FEW_TIMES:
        pairs = pairs.assign(earlier=earlier, later=later)
        columns += ["earlier", "later"]
    else:
        gaps = pairs["gap"].round(9)
        edges = np.unique(gaps)
        if len(edges) > _BINS:
            edges = np.unique(np.quantile(gaps, np.linspace(0, 1, _BINS), method="lower"))
        keys = [np.searchsorted(edges, gaps)]
    grouped = pairs.groupby(keys)
    table = grouped.mean().assign(pairs=grouped.size())
    exact = [name for name in ("gap", "earlier", "later") if name in pairs]
    table[exact] = grouped[exact].quantile(0.5, interpolation="lower")
    table["empirical"] = table["product"] / np.sqrt(table["first"] * table["second"])
    table = table.loc[table["pairs"] > 2, columns]
    return table.sort_values("gap", kind="stable", ignore_index=True)
