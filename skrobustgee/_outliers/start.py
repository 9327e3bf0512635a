"""The start of stages 2 and 3: least trimmed squares on the trusted rows, reweighted."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import Array, Control, Note, Problem, inverse, placed
from .._inputs.covariates import Covariates
from .lts import Search, fit_lts, prefer_deterministic_fit
from .lts_sample import Ranking, compute_min_h
from .lts_sparse import build_sample, raise_penalty_to_noise
from .noise import Noise
from .point_masses import MIN_ROWS_PER_COEFFICIENT
from .remoteness import find_ordinary_rows
from .reweighting import find_rows_in_window, reweight_lts, try_median_start

# Under a lasso, the columns are selected on about this many rows.
_SELECTION_ROWS = 3000
# A large study is reweighted on about this many rows, if none of them has more than this leverage.
_REWEIGHTED_ROWS, _MAX_SAMPLE_LEVERAGE = 10_000, 0.05


@dataclass(frozen=True, eq=False)
class TrimmedStart:
    """The mean and the noise of the valid rows. ``is_exact`` says that most of them fit exactly."""

    beta: Array
    noise: Noise
    is_exact: bool
    notes: tuple[Note, ...]
    # The rows that were searched, those of the raw fit, and its coefficients.
    searched: Array
    raw_support: Array
    raw_beta: Array


def select_trusted_rows(
    problem: Problem, distance: Array, cell_weights: Array, point_mass: Array
) -> Array:
    """Return the rows to search: if possible, none that is remote, wrong or on a point mass."""
    trusted = find_ordinary_rows(distance) & (cell_weights > 0.5) & ~point_mass
    if trusted.sum() <= MIN_ROWS_PER_COEFFICIENT * problem.design.n_free:
        trusted = ~point_mass
    if trusted.all():
        return trusted
    cost = np.where(point_mass, np.inf, distance)
    return problem.design.with_full_rank(trusted, cost, MIN_ROWS_PER_COEFFICIENT)


def restrict_search(problem: Problem, rows: Array, search: Search) -> tuple[Problem, Search]:
    """Return the rows in a mask, and the brief search that keeps the same share of them."""
    subset = problem.take(np.flatnonzero(rows))
    h = -(-search.h * subset.n_rows // problem.n_rows)
    h = max(h, compute_min_h(subset.n_rows, subset.design.n_free))
    return subset if subset.sampled else subset.unweighted(), replace(search, h=h, brief=True)


def fit_trimmed_start(
    problem: Problem, covariates: Covariates, search: Search, control: Control, rows: Array
) -> TrimmedStart:
    subset, search = restrict_search(problem, rows, replace(search, h=0))
    raw = fit_lts(subset.unweighted(), search, control)
    preferred = prefer_deterministic_fit(subset.unweighted(), raw, search)
    indices = np.flatnonzero(rows)
    if (sample := _select_sample(subset)) is not None:
        subset, indices = subset.take(sample), indices[sample]
        subset = replace(subset, design=subset.design.copied())
        preferred = replace(preferred, support=preferred.support[sample])
    covariates = covariates.take(indices)
    fit = reweight_lts(subset, covariates, preferred, control)
    if subset.family.counts:
        fit = try_median_start(subset, covariates, preferred, fit, control)
    support = placed(raw.support, rows)
    return TrimmedStart(
        fit.beta, fit.noise, fit.is_exact, fit.notes, rows, support, raw.estimate.beta
    )


def _select_sample(problem: Problem) -> Array | None:
    """Return the rows that a large study is reweighted on, unless they lack a rare level."""
    step = problem.n_rows // max(_REWEIGHTED_ROWS, 100 * problem.design.width)
    if step < 3 or problem.penalty is not None:
        return None
    rows = np.sort(problem.order_by_residual[step // 2 :: step])
    design = problem.design.take(rows).copied()
    leverages = np.einsum("pn,pn->n", design.columns, inverse(design.gram) @ design.columns)
    return rows if design.has_full_rank and leverages.max() < _MAX_SAMPLE_LEVERAGE else None


def select_model_columns(problem: Problem, start: TrimmedStart) -> Array:
    """Return the columns of the detector's mean.

    Under a lasso they are those that the start or least absolute deviations select.
    """
    if problem.penalty is None:
        return np.arange(problem.design.width)
    is_inlier = start.searched & find_rows_in_window(problem, start.beta, start.noise)
    inliers = problem.take(np.flatnonzero(is_inlier))
    penalty = raise_penalty_to_noise(inliers, start.beta).design.penalty
    assert penalty is not None
    problem = replace(problem, design=replace(problem.design, penalty=penalty))
    rows = np.flatnonzero(start.searched)
    rows = rows[np.argsort(problem.y[rows])][:: max(len(rows) // _SELECTION_ROWS, 1)]
    sample = build_sample(problem, rows, Ranking(problem.family, True), 0.5)
    columns = penalty.chosen(np.abs(start.beta) + np.abs(sample.fit_deterministic_starts()[-1]))
    return columns if columns.size else np.zeros(1, dtype=np.intp)
