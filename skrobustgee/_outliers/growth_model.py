"""The robust fit of the growth model, with the shares of wrong rows held fixed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._core import Array, Control
from .._core.arrays import logistic
from .._core.penalty import inverse_bread, scoring_step
from .._covariance.growth import N_PARAMETERS
from .block import SolvedBlock
from .common_effects import CommonEffects
from .leave_one_out import LeaveOneOut
from .panel import MAX_LOG_ODDS, Deletion, Panel, Parameters
from .prediction import concatenate_predictions
from .variance_scoring import MIN_DF, CountMoments, Prior, VarianceScoring

# The model has converged when a whole step would move the mean by this many standard errors, no
# probability by more than this, and the variances by the root of this many standard errors.
TOLERANCE = 0.02
# Beyond this many rows the tolerance widens, since z does not need a large study's precision.
_SMALL_STUDY = 1000
# In this many first iterations batches are estimated while the degrees of freedom stay fixed, since
# heavier tails would absorb the batches. From then on the batches stay fixed.
BATCH_ITERATIONS = 5
# A step's factor grows by _GROWTH while its sign holds, and never falls below _MIN_FACTOR. Log odds
# are never left further than _MAX_LAG from their target, since the weight is 0 or 1 by then.
_GROWTH, _MIN_FACTOR, _MAX_LAG = 1.3, 0.05, 5.0
_WEIGHT_PASSES = 2
# With more blocks than this, each is solved anew when it is needed, which bounds the memory.
_MAX_CACHED_BLOCKS = 16


def fit_growth_model(
    blocks: list[Panel],
    prior: Prior,
    parameters: Parameters,
    deletions: list[Deletion],
    control: Control,
    is_warm: bool = False,
) -> GrowthFit:
    """Alternate between the mean, the variances and the rows' weights, until the step is small.

    With ``is_warm`` the parameters are nearly right, so the first iteration updates only weights.
    """
    parameter_steps = StepSize(2.0)
    odds_steps = [StepSize(1.0) for _ in blocks]
    information = None
    size_factor = min(_SMALL_STUDY / sum(block.problem.n_rows for block in blocks), 1.0)
    for iteration in range(1, control.max_iter + 1):
        updates_weights = is_warm or iteration > 1
        updates_variances = not is_warm or iteration > 1
        updates_df = is_warm or iteration > BATCH_ITERATIONS
        fit = GrowthFit(blocks, parameters, deletions)
        fit.iteration_count = iteration
        scoring, moments = VarianceScoring(parameters, information), CountMoments()
        deletions, weight_change = [], 0.0
        for left_out, steps in zip(fit.iterate_residuals(), odds_steps, strict=True):
            deletion = left_out.block.deletion
            if updates_variances:
                scoring.add(left_out)
            if blocks[0].problem.family.counts:
                moments.add(left_out)
            if updates_weights:
                log_odds = steps.move_log_odds(deletion.log_odds, left_out.log_odds)
                deletion = Deletion(log_odds, left_out.deletion_variance)
                changes = np.abs(1 - left_out.probability - left_out.block.kept)
                weight_change = max(weight_change, changes.max())
            deletions.append(deletion)
        parameters = fit.parameters
        if not updates_df:
            parameters = replace(parameters, batches=_estimate_batches(fit))
        parameters = moments.update_parameters(parameters)
        if updates_variances:
            step, variance_change = scoring.compute_step(prior, updates_df)
            parameters = _apply_step(parameters, parameter_steps.scale_step(step))
            # The information is the costly part, and near convergence it serves twice.
            is_reused = is_warm or (updates_df and iteration % 2 == 1)
            information = scoring.information if is_reused else None
            change = size_factor * max(fit.change, TOLERANCE * variance_change, weight_change**2)
            control.report(f"growth model, iteration {iteration}: change {change:.1e}")
            if updates_df and change < TOLERANCE**2 / max(size_factor, TOLERANCE):
                fit.converged = True
                break
    return fit


def update_weights(
    blocks: list[Panel], parameters: Parameters, deletions: list[Deletion]
) -> GrowthFit:
    """Update only the mean and the rows' weights, under variances that a sample has estimated."""
    fit = GrowthFit(blocks, parameters, deletions)
    for _ in range(_WEIGHT_PASSES):
        deletions = [
            Deletion(left_out.log_odds, left_out.deletion_variance)
            for left_out in fit.iterate_residuals()
        ]
        fit = GrowthFit(blocks, fit.parameters, deletions)
    return fit


class GrowthFit:
    """All subjects under given parameters and weights, after one scoring step of the mean."""

    def __init__(
        self, blocks: list[Panel], parameters: Parameters, deletions: list[Deletion]
    ) -> None:
        self.blocks, self.deletions, self._start = blocks, deletions, parameters
        self.iteration_count, self.converged = 0, False
        penalty, width = blocks[0].problem.design.penalty, len(parameters.beta)
        information, score, total_weight = np.zeros((width, width)), np.zeros(width), 0.0
        cached, common_effects = [], []
        for block in self._solve_blocks():
            block_information, block_score = block.build_equation()
            information += block_information
            score += block_score
            common_effects.append(CommonEffects.from_block(block))
            if penalty:
                total_weight += block.compute_total_weight()
            if len(blocks) <= _MAX_CACHED_BLOCKS:
                cached.append(block)
        penalty = penalty and penalty.times(total_weight)
        self._common = common = sum(common_effects[1:], common_effects[0])
        common_information = common.centring @ common.by_beta
        score += common.centring @ common.misfit
        step, size = scoring_step(penalty, parameters.beta, score, information + common_information)
        self.change = size - float(step @ common_information @ step)
        self.cov_beta = inverse_bread(penalty, parameters.beta + step, information)
        self._step = step / max(
            _compute_step_divisor(block, deletion, parameters.beta, step)
            for block, deletion in zip(blocks, deletions, strict=True)
        )
        self.parameters = replace(parameters, beta=parameters.beta + self._step)
        self._cached = [self._leave_one_out(block) for block in cached]

    def _solve_blocks(self) -> Iterator[SolvedBlock]:
        for block, deletion in zip(self.blocks, self.deletions, strict=True):
            yield SolvedBlock(block, self._start, deletion)

    def _leave_one_out(self, block: SolvedBlock) -> LeaveOneOut:
        block.apply_step(self._step)
        return LeaveOneOut(block, self.cov_beta, self._common.compute_effects(self._step))

    def iterate_residuals(self) -> Iterator[LeaveOneOut]:
        """Yield each block's residuals."""
        return iter(self._cached or map(self._leave_one_out, self._solve_blocks()))


def _compute_step_divisor(block: Panel, deletion: Deletion, beta: Array, step: Array) -> float:
    """Return what to divide a step by, so that it changes no weighted mean by over a half."""
    problem = block.problem
    if problem.linear:
        return 1.0
    eta = problem.predictor(beta)
    mu = problem.link.inverse(eta)
    change = np.abs(problem.design.dot(step) * problem.link.slope(eta, mu) / mu)
    return float(np.nanmax(2 * logistic(-deletion.log_odds) * change, initial=1.0))


class StepSize:
    """A factor on each coordinate's step. It grows while the sign holds, and halves at a change.

    Two rows that disagree would otherwise lose and regain their weights together, without end.
    """

    def __init__(self, max_factor: float) -> None:
        self._factor: Array | float = max_factor / 2
        self._previous: Array | float = 0.0
        self._max_factor = max_factor

    def scale_step(self, step: Array) -> Array:
        change = np.where(step * self._previous < 0, 0.5, _GROWTH)
        self._previous = step
        self._factor = np.clip(self._factor * change, _MIN_FACTOR, self._max_factor)
        return self._factor * step

    def move_log_odds(self, current: Array, target: Array) -> Array:
        step = np.fmax(np.fmin(target - current, _MAX_LAG), -_MAX_LAG)
        return target - step + self.scale_step(step)


def _estimate_batches(fit: GrowthFit) -> Array:
    predictions = [
        left_out.build_prediction(*left_out.tested) for left_out in fit.iterate_residuals()
    ]
    weights = np.concatenate([block.row_weights for block in fit.blocks])
    return concatenate_predictions(predictions).estimate_batches(weights)


def _apply_step(parameters: Parameters, step: Array) -> Parameters:
    """No logarithm moves by more than 1, and no variance overflows or underflows."""
    variance_step = step[:-1] / max(np.abs(step[:-1]).max(), 1.0)
    theta = parameters.theta + variance_step[:N_PARAMETERS]
    return replace(
        parameters,
        theta=np.clip(theta, -MAX_LOG_ODDS, MAX_LOG_ODDS),
        spread=parameters.spread + variance_step[N_PARAMETERS:],
        df=max(float(parameters.df * np.exp(np.clip(step[-1], -1, 1))), MIN_DF),
    )
