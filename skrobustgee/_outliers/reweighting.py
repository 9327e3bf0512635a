"""The mean and the variance of the valid rows, by reweighting the raw fit to convergence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._core import Array, Control, Estimate, Note, Problem, solve
from .._core.families import TrimmableFamily
from .._core.problem import PsiFunction
from .._core.solver import ROUNDING
from .._inputs.covariates import Covariates
from .lts import RawFit, trim_rows
from .lts_sample import Ranking
from .lts_sparse import raise_penalty_to_noise
from .noise import Noise, compute_event_scores, compute_truncated_variance

# Every spread is estimated within this many of its own standard deviations. A wider window lets a
# nearby shifted batch of outliers widen it further, until they are all inside.
WINDOW = 2.25
_MAX_ITERATIONS = 50
# Rows that differ from a tied value are taken for the real spread when they are more than this.
_SPREAD_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class ReweightedFit:
    """The mean and the noise of the valid rows. ``is_exact`` says that most of them fit exactly."""

    beta: Array
    noise: Noise
    is_exact: bool
    notes: tuple[Note, ...]


def reweight_lts(
    problem: Problem, covariates: Covariates, raw: RawFit, control: Control
) -> ReweightedFit:
    """Return the fit to the rows in the window, with one spread for all."""
    noise = estimate_raw_noise(problem.unweighted(), raw)
    beta = _recentre_levels(problem, covariates, raw.estimate.beta, noise)
    estimate, keep, noise = _iterate_reweighting(problem.independent(), beta, noise, control)
    notes = check_ties(problem, estimate, keep)
    if notes and np.mean(~keep) > _SPREAD_SHARE:
        residual = noise.family.stabilized(problem.y, problem.mean(estimate.beta))
        noise = replace(noise, base=float(np.median(residual[~keep] ** 2)))
    return ReweightedFit(estimate.beta, noise, bool(notes) or estimate.scale == 0, notes)


def try_median_start(
    problem: Problem, covariates: Covariates, raw: RawFit, fit: ReweightedFit, control: Control
) -> ReweightedFit:
    """Return ``fit``, or the one that starts at the median count if it fits the rows better.

    Where the best h rows are nearly all zeros they do not constrain the raw fit, which can then
    pass through the outliers.
    """
    linked, h = problem.linked_response(), int(raw.support.sum())
    linked = linked if problem.offset is None else linked - problem.offset
    beta = problem.design.regression(np.full(len(linked), np.median(linked)))
    ranking = Ranking(problem.family, stabilized=True)
    support, objective = trim_rows(problem, beta, ranking, h)
    if not np.isfinite(objective):
        return fit
    start = RawFit(replace(raw.estimate, beta=beta), support, objective)
    fits = fit, reweight_lts(problem, covariates, start, control)
    return min(fits, key=lambda candidate: trim_rows(problem, candidate.beta, ranking, h)[1])


def compute_trimmed_variance(share: float) -> float:
    """Return the variance of the central ``share`` of a standard normal."""
    return compute_truncated_variance(float(special.ndtri((1 + share) / 2)))


def _compute_min_dispersion(problem: Problem, mu: Array) -> float:
    """Return the dispersion that rounding alone would give, so that exact fits keep their rows."""
    size = np.abs(mu / problem.family.deviation(mu)).max()
    return max(float(4 * ROUNDING * size) ** 2, 1e-290)


def estimate_raw_noise(problem: Problem, raw: RawFit) -> Noise:
    """Return the noise that the raw fit's rows imply."""
    family = problem.family
    assert isinstance(family, TrimmableFamily)
    subset = problem.take(np.flatnonzero(raw.support))
    mu = subset.mean(raw.estimate.beta)
    residual = family.stabilized(subset.y, mu)
    h, width, share = subset.n_rows, subset.spent(raw.estimate.beta), subset.size / problem.size
    weighted = residual if subset.weights is None else residual * subset.weights
    base = float(weighted @ residual) / subset.size / compute_trimmed_variance(share)
    # The search overfits a small sample: it chooses the rows as well as the coefficients.
    base *= (h / max(h - width, 1)) ** (1 + 4 * (1 - share))
    if problem.penalty is not None and h < problem.n_rows:
        # With as many columns as rows that has no bound. But the fit has not seen the trimmed rows.
        unseen = family.stabilized(problem.y, problem.mean(raw.estimate.beta))[~raw.support]
        base = min(base, np.quantile(np.abs(unseen), 0.25) ** 2 / special.ndtri(0.625) ** 2)
    return Noise(family, max(base, 1.0 if family.counts else _compute_min_dispersion(subset, mu)))


def select_within_cutoff(z: Array, cut: float) -> Array:
    """Return which residuals lie within the cut; if none does, the smaller half."""
    size = np.abs(z)
    keep = size <= cut
    return keep if keep.any() else size <= np.median(size)


def find_rows_in_window(problem: Problem, beta: Array, noise: Noise) -> Array:
    return select_within_cutoff(noise.standardize(problem.y, problem.mean(beta)), WINDOW)


def _recentre_levels(problem: Problem, covariates: Covariates, beta: Array, noise: Noise) -> Array:
    """Move a level that is mostly outside the window to its median, if more of it then fits.

    Trimming barely cares which of a small level's rows it fits, and may have chosen the outlier.
    """
    design = problem.design
    keep = None
    for level in covariates.levels():
        if keep is None:
            keep = find_rows_in_window(problem, beta, noise)
        if 2 * np.count_nonzero(keep & level) > np.count_nonzero(level):
            continue
        gap = np.median(problem.linked_response(level) - problem.predictor(beta)[level])
        moved = beta + gap * design.regression(level * 1.0)
        inside = find_rows_in_window(problem, moved, noise)
        if np.count_nonzero(inside) > np.count_nonzero(keep):
            beta, keep = moved, inside
    return beta


def _build_centring_psi(noise: Noise, mu: Array, mean: Array) -> PsiFunction | None:
    """Return the psi function that subtracts what a window leaves of a residual's expectation."""
    if np.abs(mean).max() < 1e-12:
        return None
    shift = mean * np.sqrt(noise.compute_dispersion(mu))
    return lambda residual, mu: (residual - shift, None)


def _compute_dispersions(subset: Problem, beta: Array, mu: Array, second_moment: Array) -> Array:
    """Return the dispersion that each row in the window suggests, allowing for the truncation."""
    squares = ((subset.y - mu) / subset.family.deviation(mu)) ** 2
    squares *= subset.n_rows / max(subset.n_rows - subset.spent(beta), 1) / second_moment
    return squares


def _iterate_reweighting(
    problem: Problem, beta: Array, noise: Noise, control: Control
) -> tuple[Estimate, Array, Noise]:
    """Alternate between the rows in the window, their fit and their noise, until none changes."""
    keep = find_rows_in_window(problem, beta, noise)
    subset = raise_penalty_to_noise(problem.take(np.flatnonzero(keep)), beta)
    # A raw fit to counts can have collapsed to zero, so their first refit starts afresh.
    estimate = solve(subset, control.rough(), None if noise.family.counts else beta)
    for count in range(_MAX_ITERATIONS):
        mu = subset.mean(estimate.beta)
        if not noise.family.valid(mu).all():  # An exact fit to zeros, under the identity link.
            break
        squares = _compute_dispersions(
            subset, estimate.beta, mu, noise.compute_window_moments(mu, WINDOW)[1]
        )
        if noise.family.counts:  # One impossible event would pass for a huge dispersion.
            squares[compute_event_scores(subset.y, mu) > WINDOW] = 1.0
        previous, noise = (
            noise,
            noise.fit_dispersion(squares, mu, _compute_min_dispersion(subset, mu), subset.shares),
        )
        means = problem.mean(estimate.beta)
        next_keep = select_within_cutoff(noise.compute_scores(problem.y, means), WINDOW)
        changed = np.count_nonzero(next_keep != keep)
        control.report(f"reweighting, iteration {count + 1}: {changed} rows changed")
        drift = np.mean(noise.compute_dispersion(mu) / previous.compute_dispersion(mu)) - 1
        if not next_keep.any() or (changed <= 5e-4 * len(keep) and abs(drift) < 5e-3):
            break
        keep, mu = next_keep, means[next_keep]
        subset = raise_penalty_to_noise(problem.take(np.flatnonzero(keep)), estimate.beta)
        psi_function = _build_centring_psi(noise, mu, noise.compute_window_moments(mu, WINDOW)[0])
        estimate = solve(subset, control.rough(), estimate.beta, psi_function=psi_function)
    return estimate, keep, noise


def check_ties(problem: Problem, estimate: Estimate, keep: Array) -> tuple[Note, ...]:
    """Return a note if the kept rows fit exactly only because their responses are tied."""
    if keep.all() or not (estimate.scale == 0 or estimate.separated):
        return ()
    values, counts = np.unique(problem.y[keep], return_counts=True)
    if len(values) > (spent := problem.spent(estimate.beta)) or counts.max() <= spent:
        return ()
    value = values[counts.argmax()]
    return (
        Note(
            "heavy_ties",
            "data",
            f"y has heavy ties: {np.mean(problem.y == value):.0%} of it equals {value:g}. Trimming "
            "fits tied rows exactly, so they say nothing of the spread or of which rows are "
            "outliers. For a rating scale, compare with GEERegressor or use OrdinalGEEClassifier.",
        ),
    )
