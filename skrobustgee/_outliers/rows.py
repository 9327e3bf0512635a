"""Stage 3: each response, against the same subject's other rows, under the growth model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._core import Array, Control, inverse, row_blocks
from .._covariance.growth import N_PARAMETERS
from .error_kinds import Kind, find_repeated_extremes
from .growth_model import GrowthFit, fit_growth_model, update_weights
from .leave_one_out import MAX_VARIANCE_RATIO, RowResiduals
from .mixture import ErrorMixture, fit_error_mixture
from .noise import Noise
from .panel import MAX_LOG_ODDS, Deletion, Panel, Parameters
from .prediction import Prediction, compute_shrinkage, concatenate_predictions
from .remoteness import compute_soft_step
from .residuals import OVERDISPERSION_SHARE, compute_common_shift, compute_residuals
from .variance_scoring import PRIOR_DF, Prior

# A large study is first fitted on a pilot sample of about _PILOT_ROWS rows, with at least
# _PILOT_UNITS subjects and as many rows for each coefficient. The sample also takes each row whose
# leverage is above _PILOT_LEVERAGE.
_PILOT_ROWS, _PILOT_UNITS, _PILOT_LEVERAGE = 3000, 100, 0.1
# In a study that is this many times as large as its pilot sample, the variances stay the sample's.
_PILOT_ONLY_RATIO = 10
# At first a row is as likely wrong as valid at this many standard deviations from the start.
INITIAL_CUTOFF = 3.0
# For counts, the start from the positive rows is tried if this share of the rows are events that
# the first start leaves out. It must gain START_MARGIN in log likelihood, and each wrong row costs
# a start ERROR_COST, since a batch's density can fit any group of rows.
_LOST_EVENT_SHARE, START_MARGIN, ERROR_COST = 0.02, 10.0, 0.3
# A prediction with this many times a row's variance is undetermined, and only rounding bounds it.
_INFINITE_RATIO = 1e8


@dataclass(frozen=True, eq=False)
class Start:
    """Coefficients, and the noise of the ``trusted`` rows around them."""

    beta: Array
    noise: Noise
    trusted: Array
    # Remote rows that their subject's other rows confirm.
    confirmed: Array
    # Whether a shift of all of a subject's rows is no concern of this stage.
    has_free_levels: bool


def fit_row_model(
    panel: Panel, start: Start, fit_start: Callable[[Array], Start], control: Control
) -> GrowthFit:
    """Fit the growth model. ``fit_start`` gives the trimmed start for another mask of rows."""
    prior, rows = Prior.from_panel(panel), _select_pilot_rows(panel, start.trusted)
    pilot = panel if len(rows) == panel.problem.n_rows else panel.take(rows)
    blocks = pilot.split_blocks()

    def initialize_fit(start: Start) -> tuple[Parameters, list[Deletion]]:
        parameters = _initialize_parameters(pilot, prior, start, start.trusted[rows])
        return parameters, _initialize_deletions(blocks, parameters, start, rows)

    def compute_likelihood(start: Start) -> float:
        return _compute_log_likelihood(pilot, GrowthFit(blocks, *initialize_fit(start)))

    fit = fit_growth_model(blocks, prior, *initialize_fit(start), control)
    positive = start.trusted if panel.zeros is None else start.trusted & ~panel.zeros
    if panel.problem.design.n_free < positive.sum() < start.trusted.sum():
        # Zeros fit any solution: as counts of a low mean, or as extra zeros. The first is no
        # solution if it leaves out all the events that determine a coefficient.
        events = positive[rows] & (pilot.row_weights > 0)
        is_kept = np.concatenate([deletion.log_odds for deletion in fit.deletions]) < 0
        if np.mean(events & ~is_kept) > _LOST_EVENT_SHARE or not fit.converged:
            other = fit_start(positive)
            is_determined = pilot.problem.design.take(
                np.flatnonzero(events & is_kept)
            ).has_full_rank
            if (
                not (is_determined and fit.converged)
                or compute_likelihood(other) > compute_likelihood(start) + START_MARGIN
            ):
                start = other
                fit = fit_growth_model(blocks, prior, *initialize_fit(start), control)
    if pilot is panel:
        return fit
    blocks = panel.split_blocks()
    deletions = _initialize_deletions(blocks, fit.parameters, start, slice(None))
    if panel.problem.n_rows < _PILOT_ONLY_RATIO * pilot.problem.n_rows:
        return fit_growth_model(blocks, prior, fit.parameters, deletions, control, is_warm=True)
    full_fit = update_weights(blocks, fit.parameters, deletions)
    full_fit.iteration_count, full_fit.converged = fit.iteration_count, fit.converged
    return full_fit


def fit_row_mixture(prediction: Prediction, weights: Array, validity: Array) -> ErrorMixture:
    """Fit the mixture to responses. ``validity`` weights those that describe the population."""
    return fit_error_mixture(
        prediction,
        weights,
        population=describe_population(prediction, validity),
        extremes=find_repeated_extremes(prediction.y),
        min_width=prediction.rounding and prediction.rounding / np.median(prediction.sd),
    )


def describe_population(prediction: Prediction, validity: Array) -> Array:
    """Return ``ErrorMixture.population`` for responses with these weights."""
    weights = validity * prediction.possible + 1e-300
    mean = np.average(prediction.y, weights=weights)
    residuals = prediction.family.deviance_residuals(prediction.y, np.full(len(weights), mean))
    centre = np.average(residuals, weights=weights)
    return np.array([mean, centre, np.average((residuals - centre) ** 2, weights=weights) ** 0.5])


def shrink_uncertain_predictions(residuals: RowResiduals) -> RowResiduals:
    """Move the prediction to the marginal mean where the other rows hardly determine it."""
    is_uncertain = (residuals.variance_ratio > 1) & residuals.tested.possible
    if not is_uncertain.any():
        return residuals
    tested, rows = residuals.tested, np.flatnonzero(is_uncertain)
    mean, _, sd = describe_population(tested, residuals.weight * ~is_uncertain)
    ratios = residuals.variance_ratio[rows]
    mean_variance = np.minimum(ratios, MAX_VARIANCE_RATIO) * residuals.conditional_variance[rows]
    marginal_centre = tested.family.deviance_residuals(np.full(len(rows), mean), tested.mean[rows])
    distance = tested.centre[rows] - marginal_centre
    unbounded = mean_variance / np.maximum(1 - ratios / _INFINITE_RATIO, 1e-100)
    shrinkage = compute_shrinkage(distance, unbounded, sd**2) * np.minimum(ratios - 1, 1)
    centre, variance = tested.centre.copy(), tested.sd**2
    centre[rows] -= shrinkage * distance
    variance[rows] += shrinkage * (shrinkage * sd**2 - (2 - shrinkage) * mean_variance)
    return replace(residuals, tested=replace(tested, centre=centre, sd=np.sqrt(variance)))


def _compute_log_likelihood(panel: Panel, fit: GrowthFit) -> float:
    """Return the mixture's log likelihood, less the cost of the wrong rows.

    One row's worth of each subject is predicted by the population, as a first row has to be.
    """
    residuals, clusters = RowResiduals.concatenate(fit.iterate_residuals()), panel.problem.clusters
    first_share = clusters.repeat(1 / clusters.sizes)
    weights = (np.array([1 - first_share, first_share]) * panel.row_weights).ravel()
    prediction = concatenate_predictions([residuals.tested, residuals.population])
    mixture = fit_row_mixture(prediction, weights, np.tile(residuals.weight, 2))
    density = mixture.compute_posterior(prediction)[1]
    density *= prediction.compute_nodes(prediction.y)[1].sum(axis=0)
    log_likelihood = weights @ np.log(np.where(prediction.possible, density, 1e-10))
    return float(log_likelihood - ERROR_COST * weights.sum() * mixture.shares[Kind.BATCH :].sum())


def _select_pilot_rows(panel: Panel, trusted: Array) -> Array:
    """Return subjects that are evenly spaced in their mean response, whatever their ids."""
    problem, clusters = panel.problem, panel.problem.clusters
    row_count = max(_PILOT_ROWS, _PILOT_UNITS * problem.design.n_free)
    count = max(len(clusters) * row_count // problem.n_rows, _PILOT_UNITS)
    if 2 * count > len(clusters):
        return np.arange(problem.n_rows)
    order = np.argsort(clusters.sum(problem.y) / clusters.sizes)
    is_selected = np.zeros(len(clusters), dtype=bool)
    is_selected[order[((np.arange(count) + 0.5) * (len(clusters) / count)).astype(np.intp)]] = True
    # The few rows that determine a coefficient, such as those of a rare level, are all included.
    sample = problem.design.take(np.flatnonzero(clusters.repeat(is_selected) & trusted))
    inverse_gram = inverse(sample.gram)
    blocks = map(problem.design.block, row_blocks(problem.n_rows, problem.design.width))
    leverage = np.concatenate([np.einsum("pn,pn->n", x, inverse_gram @ x) for x in blocks])
    is_selected |= clusters.sum(1.0 * (trusted & (leverage > _PILOT_LEVERAGE))) > 0
    return np.flatnonzero(clusters.repeat(is_selected))


def _initialize_parameters(pilot: Panel, prior: Prior, start: Start, trusted: Array) -> Parameters:
    variance, floor = start.noise.base, pilot.rounding
    overdispersion = extra_zeros = 0.0
    theta, spread = np.split(prior.centre, [N_PARAMETERS])
    if pilot.zeros is not None:
        extra_zeros = float(np.mean(pilot.zeros & ~trusted))
    if pilot.problem.family.counts:
        typical_mean = float(np.median(pilot.problem.mean(start.beta)[trusted]))
        excess = start.noise.growth + (variance - 1) / max(typical_mean, 1.0)
        overdispersion = OVERDISPERSION_SHARE * excess
        variance, floor = 1.0, 1 / (1 + overdispersion * abs(typical_mean))
    else:  # One spread for all rows would hide outliers where it is small.
        sizes = np.abs(compute_residuals(pilot.problem, start.beta, 0.0).deviance[trusted])
        sizes /= variance**0.5
        log_sizes = np.log(np.clip(sizes, INITIAL_CUTOFF**-2, INITIAL_CUTOFF))
        # Gross errors have no weight, or a batch of them would get a wide spread of its own.
        weights = 1 - compute_soft_step(sizes, 2 * INITIAL_CUTOFF) + 1e-12
        terms = pilot.spread_terms[:, trusted]
        terms -= (terms @ weights / weights.sum())[:, None]
        gram = (terms * weights) @ terms.T + np.diag(prior.precision[N_PARAMETERS:])
        spread = inverse(gram) @ terms @ (weights * log_sizes)
    unit = max(max(variance - floor, 0) ** 0.5, floor**0.5 / 2)
    return Parameters(start.beta, theta, spread, unit, PRIOR_DF, extra_zeros, overdispersion)


def _initialize_deletions(
    blocks: list[Panel], parameters: Parameters, start: Start, rows: Array | slice
) -> list[Deletion]:
    """Start without the rows that are not ``trusted``, and those with large residuals."""
    masks = np.array([start.trusted | start.confirmed, start.confirmed])[:, rows]
    deletions, ends = [], np.cumsum([block.problem.n_rows for block in blocks])
    for block, (is_trusted, is_confirmed) in zip(
        blocks, np.split(masks, ends[:-1], 1), strict=True
    ):
        residuals = compute_residuals(block.problem, parameters.beta, parameters.overdispersion)
        scales, clusters = block.compute_scales(parameters), block.problem.clusters
        variance = block.growth.variances(parameters.theta)
        variance += (block.rounding + residuals.counting) / scales**2
        z = residuals.deviance / (scales * np.sqrt(variance))
        if start.has_free_levels:
            # Rows that all lack weight cannot predict each other, so they are measured from the
            # shift that they share.
            shift = clusters.repeat(compute_common_shift(z, clusters))
            scale = np.abs(shift) / INITIAL_CUTOFF
            if is_confirmed.any():  # The start only extrapolates to these rows, and can be far off.
                medians = clusters.repeat(np.abs(clusters.find_middle_values(z)).min(axis=0))
                scale = np.where(is_confirmed, medians, scale)
            z = (z - shift) / np.maximum(scale, 1)
        log_odds = np.where(
            is_trusted, np.fmin(z**2 - INITIAL_CUTOFF**2, MAX_LOG_ODDS), MAX_LOG_ODDS
        )
        deletions.append(Deletion(log_odds, variance))
    return deletions
