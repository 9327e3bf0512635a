"""The search for the least trimmed squares fit: screen many starts, then concentrate the best.

A concentration step selects the h rows with the smallest residuals and refits them. ``concentrate``
takes such steps for any ``Trimmer``: a ``Sample`` refits hundreds of candidates at once, under
independence, and a ``_FullTrimmer`` refits one by the whole GEE.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from math import ceil, comb

import numpy as np

from .._core import Array, Control, Estimate, Problem, row_blocks, solve
from .._core.arrays import smallest
from .._core.correlation import Alpha
from .lts_sample import Ranking, Sample, Selection, compute_penalty
from .lts_sparse import SparseSample

# Every subset of h rows is tried when there are no more than this.
_MAX_SUBSETS = 15_000
# Starts are screened on samples of at least this many rows. There are several, each with its own
# finalists, so that one which happens to hold a majority of outliers cannot decide the fit.
_SAMPLE_ROWS, _SAMPLE_COUNT = 1000, 5
_FINALIST_COUNT = 10
_SCREENING_STEPS, _MAX_STEPS = 2, 200
# A brief search first ranks its starts on up to _MAX_PARTS interleaved parts of the rows. With p
# coefficients it keeps the share (p / _ALL_STARTS_WIDTH)**3, as a start says less the larger p is.
_MAX_PARTS, _MIN_PART_ROWS, _ALL_STARTS_WIDTH = 4, 100, 9
_MANY_CLEAN_STARTS = 50
# Minima in one basin differ by less than this factor, and the steps to them stop at this decrease.
_BASIN_RATIO, _BASIN_DECREASE = 1.5, 0.01


@dataclass(frozen=True)
class Search:
    """The settings of a search: ``h`` rows are kept. Without starts, it begins at the GEE fit.

    A ``brief`` search only starts another fit. It needs the best basin, and not its lowest point.
    """

    h: int
    stabilized: bool = True
    n_starts: int = 500
    seed: int = 0
    brief: bool = False


@dataclass(frozen=True, eq=False)
class RawFit:
    """The GEE fit to the rows ``support``, and the sum of its h smallest squared residuals."""

    estimate: Estimate
    support: Array
    objective: float


def fit_lts(problem: Problem, search: Search, control: Control) -> RawFit:
    """Return the best fit found to h rows, with the working correlation.

    Starts are screened without the rows' weights, which must have a mean of 1.
    """
    ranking = Ranking(problem.family, search.stabilized)
    trimmer = _FullTrimmer(problem, ranking, search.h, control)
    if not search.n_starts:
        return trimmer.fit(solve(problem, control).beta)
    if problem.penalty is not None:
        control.report("screening starts under the penalty")
        betas, objectives = _find_sparse_finalists(problem, search, ranking)
    elif _is_large(problem):
        betas, objectives = _find_finalists_on_samples(problem, search, ranking, control)
    else:
        betas, objectives = _find_finalists(problem, search, ranking)
    if search.brief:
        support, objective = trim_rows(problem, betas[0], ranking, search.h)
        estimate = solve(problem.weighted(support), control.rough(0), betas[0])
        return RawFit(estimate, support, objective)
    best = trimmer.fit(betas[0])
    # Each finalist is at a minimum under independence, which the working correlation moves it away
    # from. So one that already does worse than the best GEE fit is not worth refitting.
    for beta, objective, previous in zip(betas[1:], objectives[1:], objectives, strict=False):
        if problem.weights is None and objective >= best.objective * (1 - 1e-9):
            break
        if objective > previous * (1 + 1e-9):
            best = min(best, trimmer.fit(beta), key=lambda fit: fit.objective)
    return best


def concentrate(
    trimmer: Sample | _FullTrimmer,
    betas: Array,
    max_steps: int,
    count: int,
    min_decrease: float = 1e-10,
) -> tuple[Array, Array]:
    """Return the best ``count`` candidates and their objectives, after concentration steps.

    A candidate stops when a step lowers its objective by less than the share ``min_decrease``. Only
    least squares is certain to lower it, so each candidate's best iterate is returned.
    """
    best, lowest = betas.copy(), np.full(len(betas), np.inf)
    with np.errstate(all="ignore"):
        for first in range(0, len(betas), trimmer.batch_size):
            active = np.arange(len(betas))[first : first + trimmer.batch_size]
            current = betas[active]
            for step in range(max_steps + 1):
                selection, previous = trimmer.select_rows(current), lowest[active]
                is_better = selection.objective < previous * (1 - 1e-10)
                best[active[is_better]] = current[is_better]
                lowest[active[is_better]] = selection.objective[is_better]
                is_active = (selection.objective < previous * (1 - min_decrease)) | (step == 0)
                if step == max_steps or not is_active.any():
                    break
                active, current = active[is_active], trimmer.refit(current, selection)[is_active]
    return _select_best(best, lowest, count)


class _FullTrimmer:
    """Concentration steps of one candidate on all rows, with their weights and correlation."""

    batch_size = 1

    def __init__(self, problem: Problem, ranking: Ranking, h: int, control: Control) -> None:
        self._problem, self._ranking, self._h, self._control = problem, ranking, h, control
        self._alpha: Alpha | None = None

    def select_rows(self, betas: Array) -> Selection:
        support, objective = trim_rows(self._problem, betas[0], self._ranking, self._h)
        self._control.report(f"concentration step: objective {objective:.8g}")
        return Selection(support[None], np.array([objective]))

    def refit(self, betas: Array, selection: Selection) -> Array:
        return self._solve_subset(betas[0], selection.keep[0], self._control.rough()).beta[None]

    def _solve_subset(self, beta: Array, support: Array, control: Control) -> Estimate:
        subset = self._problem.take(np.flatnonzero(support))
        estimate = solve(subset, control, beta, alpha=self._alpha)
        self._alpha = estimate.alpha
        return estimate

    def fit(self, start: Array) -> RawFit:
        problem, self._alpha = self._problem, None
        # On many rows the steps stop once they move the fit by less than a standard error.
        min_decrease = problem.design.n_free / problem.n_rows if _is_large(problem) else 1e-12
        betas = self.refit(start[None], self.select_rows(start[None]))
        betas, _ = concentrate(self, betas, _MAX_STEPS, 1, min_decrease)
        support = self.select_rows(betas).keep[0]
        estimate = self._solve_subset(betas[0], support, self._control.rough(0))
        return RawFit(estimate, support, float(self.select_rows(estimate.beta[None]).objective[0]))


def prefer_deterministic_fit(problem: Problem, raw: RawFit, search: Search) -> RawFit:
    """Return the fit from the deterministic starts, unless the raw fit is clearly better.

    With many coefficients there are many minima of about one depth, and the seed selects one.
    """
    if _has_clean_starts(search, problem.design.width) or not search.n_starts or problem.penalty:
        return raw
    ranking = Ranking(problem.family, search.stabilized)
    rows = problem.order_by_residual[:: max(problem.n_rows // (2 * _get_sample_size(problem)), 1)]
    sample = Sample.from_problem(problem, rows, ranking, search.h / problem.n_rows)
    starts = sample.fit_deterministic_starts()
    beta = concentrate(sample, starts, _MAX_STEPS, 1, _BASIN_DECREASE)[0][0]
    support, objective = trim_rows(problem, beta, ranking, search.h)
    if objective < _BASIN_RATIO * raw.objective and problem.design.take(rows).has_full_rank:
        return RawFit(replace(raw.estimate, beta=beta), support, objective)
    return raw


def _has_clean_starts(search: Search, width: int) -> bool:
    """Say whether many random starts must be free of outliers, even if half the rows are."""
    return search.n_starts * 0.5**width > _MANY_CLEAN_STARTS


def _find_finalists(problem: Problem, search: Search, ranking: Ranking) -> tuple[Array, Array]:
    """Return fits that have converged under independence and their objectives, best first."""
    row_count = problem.n_rows
    sample = Sample.from_problem(problem, problem.order_by_residual, ranking, search.h / row_count)
    if comb(row_count, search.h) <= _MAX_SUBSETS:
        starts, steps = sample.fit_subsets(_list_subsets(row_count, search.h)), 0
    else:
        starts = sample.draw_starts(search.n_starts, np.random.default_rng(search.seed))
        if search.brief:
            starts = _prescreen_starts(sample, starts)
        starts, steps = _add_deterministic_starts(sample, starts, search), _SCREENING_STEPS
    finalists, _ = concentrate(sample, starts, steps, _FINALIST_COUNT)
    min_decrease = problem.design.width / row_count if search.brief else 1e-10
    return concentrate(sample, finalists, _MAX_STEPS, _FINALIST_COUNT, min_decrease)


def _find_finalists_on_samples(
    problem: Problem, search: Search, ranking: Ranking, control: Control
) -> tuple[Array, Array]:
    """Return the one finalist of a large study, as ``_find_finalists`` would."""
    share, rng = search.h / problem.n_rows, np.random.default_rng(search.seed)
    sampled_rows, winners = [], []
    for index in range(_SAMPLE_COUNT):
        control.report(f"screening starts on sample {index + 1} of {_SAMPLE_COUNT}")
        sampled_rows.append(_draw_rows(problem, rng))
        sample = Sample.from_problem(problem, sampled_rows[-1], ranking, share)
        starts = sample.draw_starts(-(-search.n_starts // _SAMPLE_COUNT), rng)
        starts = _add_deterministic_starts(sample, starts, search)
        winners.append(concentrate(sample, starts, _SCREENING_STEPS, 2)[0])
    merged = Sample.from_problem(problem, np.unique(np.concatenate(sampled_rows)), ranking, share)
    finalists = merged.select_distinct(
        *concentrate(merged, np.vstack(winners), 5, len(winners) * 2)
    )
    objectives = [trim_rows(problem, beta, ranking, search.h)[1] for beta in finalists]
    return _select_best(finalists, np.array(objectives), 1)


def _find_sparse_finalists(
    problem: Problem, search: Search, ranking: Ranking
) -> tuple[Array, Array]:
    """Return the finalists under a penalty. A step is then costly, so a brief search takes few."""
    rows = problem.order_by_residual[:: max(problem.n_rows // _get_sample_size(problem), 1)]
    sample = SparseSample.from_problem(problem, rows, ranking, search.h / problem.n_rows)
    starts = sample.draw_starts(search.n_starts, np.random.default_rng(search.seed))
    steps, count, min_decrease = _SCREENING_STEPS, _FINALIST_COUNT, 1e-10
    if search.brief:
        starts = concentrate(replace(sample, penalty=None), starts, 0, _FINALIST_COUNT)[0]
        steps, count, min_decrease = 1, 2, _BASIN_DECREASE
    starts = np.vstack([sample.refit_starts(starts), sample.fit_deterministic_starts()])
    finalists, _ = concentrate(sample, starts, steps, count)
    finalists, _ = concentrate(sample, finalists, _MAX_STEPS, count, min_decrease)
    objectives = [trim_rows(problem, beta, ranking, search.h)[1] for beta in finalists]
    return _select_best(finalists, np.array(objectives), count)


def _add_deterministic_starts(sample: Sample, starts: Array, search: Search) -> Array:
    """Add the starts that use all rows, unless many random ones must be free of outliers."""
    if search.brief and sample.linear and _has_clean_starts(search, starts.shape[1]):
        return starts
    return np.vstack([starts, sample.fit_deterministic_starts()])


def _prescreen_starts(sample: Sample, starts: Array) -> Array:
    """Return the starts that fit best before any step.

    Each part has its own, so that one which holds a majority of outliers cannot decide the fit.
    """
    count = max(ceil(len(starts) * (starts.shape[1] / _ALL_STARTS_WIDTH) ** 3), 2 * _FINALIST_COUNT)
    if count >= len(starts):
        return starts
    part_count = min(max(len(sample.y) // _MIN_PART_ROWS, 1), _MAX_PARTS)
    parts = (slice(first, None, part_count) for first in range(part_count))
    quota = -(-count // part_count)
    return np.vstack([concentrate(sample.take(rows), starts[rows], 0, quota)[0] for rows in parts])


def _get_sample_size(problem: Problem) -> int:
    return max(_SAMPLE_ROWS, 10 * problem.design.n_free)


def _is_large(problem: Problem) -> bool:
    return problem.n_rows > 2 * _get_sample_size(problem)


def _select_best(betas: Array, objectives: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(objectives, kind="stable")[:count]
    return betas[order], objectives[order]


def _list_subsets(row_count: int, h: int) -> Array:
    trimmed = np.array(list(combinations(range(row_count), row_count - h)), dtype=np.intp)
    keep = np.ones((len(trimmed), row_count), dtype=bool)
    np.put_along_axis(keep, trimmed, False, axis=1)
    return keep


def _draw_rows(problem: Problem, rng: np.random.Generator) -> Array:
    """Draw rows at random, and add a few more for any coefficient that they do not determine."""
    order = problem.order_by_residual
    rows = order[rng.choice(len(order), _get_sample_size(problem), replace=False)]
    if problem.design.take(rows).has_full_rank:
        return rows
    is_drawn = np.zeros(len(order), dtype=bool)
    is_drawn[rows] = True
    cost = np.empty(len(order))
    cost[order] = rng.random(len(order))
    added = np.flatnonzero(problem.design.with_full_rank(is_drawn, cost, 9) & ~is_drawn)
    return np.concatenate([rows, added[np.argsort(cost[added])]])


def trim_rows(problem: Problem, beta: Array, ranking: Ranking, h: int) -> tuple[Array, float]:
    """Return a mask of the h rows with the smallest residuals, and their penalized squares."""
    losses, penalty = problem.mean(beta), float(compute_penalty(problem.design.penalty, beta, h))
    for rows in row_blocks(problem.n_rows, 2):
        losses[rows] = ranking.compute_losses(problem.y[rows], losses[rows])
    if problem.shares is not None:
        keep, squares = _trim_by_shares(losses, problem.shares, h)
        return keep, squares + penalty
    if problem.precisions is not None:
        losses *= problem.precisions
    keep, total = smallest(losses, h)
    if surplus := np.count_nonzero(keep) - h:
        keep[np.flatnonzero(losses == losses[keep].max())[-surplus:]] = False
    return keep, float(total) + penalty


def _trim_by_shares(losses: Array, shares: Array, h: int) -> tuple[Array, float]:
    """Trim rows that have probability weights: keep the best, until they represent h rows."""
    order = np.argsort(losses, kind="stable")
    counts = np.diff(np.minimum(np.cumsum(shares[order]), h), prepend=0.0)
    kept_rows, keep = order[counts > 0], np.zeros(len(losses), dtype=bool)
    keep[kept_rows] = True
    return keep, float(counts[counts > 0] @ losses[kept_rows])
