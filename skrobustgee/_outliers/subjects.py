"""Stage 2: each subject's level, against the other subjects' levels, on the population's scale.

The responses are transformed so that the levels are about normal, and a change of units is about a
shift. A subject's own spread never widens its scale.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from .._core import DEFAULT_CUTOFF, Array, Clusters, Problem
from .._core.arrays import logistic, symmetric_product
from .error_kinds import SHRINKING_SLIPS, UNIT_SLIPS
from .mixture import ErrorMixture, fit_error_mixture
from .prediction import ArcsinhTransform, Prediction, compute_shrinkage
from .remoteness import REMOTE_DISTANCE, compute_soft_step
from .residuals import NORMAL_MAD
from .transformation import fit_transformed_start, invert_gram
from .weights import convert_odds_to_weights

# The stage needs this many subjects with more than one row.
MIN_SUBJECTS = 6
# A subject's level has a smaller scale than a row, so a change of units is recognised sooner.
SUBJECT_UNIT_PRECISION = 3.0
# By chance, this many subjects can resemble a change of units, or be so near 0 that they resemble a
# tenth. They are not counted in those slips' shares.
CHANCE_SUBJECTS = 2
# A second mode of levels that is nearer than this many standard deviations is a subpopulation.
MIN_BATCH_DISTANCE = 4.5
# A subject's log odds are raised by this much for its weight in the model, to prevent masking.
MASKING_LOG_ODDS = 2.0
# The log odds that a row shares its subject's wrong level, before its own residual is seen.
MEMBERSHIP_LOG_ODDS = 4.0
# The levels' scale is estimated, so their prior tails have 1 + dof / this many degrees of freedom.
SCALE_UNCERTAINTY = 4.0
# The first iterations weight the subjects by a cutoff, and the others by the mixture. They stop
# when the mean change of a weight is below _TOLERANCE.
_CUTOFF_ITERATIONS, _MAX_ITERATIONS, _TOLERANCE = 2, 5, 0.005
# A subject without events is examined if independent zeros would be less probable than this.
_CHANCE_OF_ZEROS = 1e-5


@dataclass(frozen=True, eq=False)
class SubjectModel:
    """The regression of the transformed responses, and the distribution of the subjects' levels."""

    transform: ArcsinhTransform
    # The coefficients of the design and of any offset, and the inverse of their Gram matrix.
    beta: Array
    inverse_gram: Array
    # A level has the variance between_variance + within_variance / rows.
    between_variance: float
    within_variance: float
    # The mean and the variance of the subjects' means, whatever their covariates.
    marginal: tuple[float, float]
    dof: float
    mixture: ErrorMixture | None = None

    def embed(self, embedding: Array) -> SubjectModel:
        """Return the model for more coefficients. ``embedding`` maps its own to them."""
        embedding = linalg.block_diag(embedding, np.eye(len(self.beta) - embedding.shape[1]))
        inverse_gram = embedding @ self.inverse_gram @ embedding.T
        return replace(self, beta=embedding @ self.beta, inverse_gram=inverse_gram)

    def compute_log_odds(self, problem: Problem, weights: Array, cutoff: float) -> Array:
        """Return, for each row of new subjects, the log odds that its subject's level is wrong."""
        design = _build_design(problem, len(self.beta) > problem.design.width)
        residuals = self.transform.apply(problem.y) - self.beta @ design
        levels = _Levels(problem, design, residuals, weights, self.within_variance**0.5)
        prediction = levels.predict(self, self.beta, np.zeros(len(problem.clusters)))
        return levels.compute_row_log_odds(self, prediction, cutoff)


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """Each subject's degree of lying beyond the formula's range, and its mean under the start."""

    degree: Array
    start_mean: Array


def screen_subjects(
    problem: Problem,
    weights: Array,
    is_inlier: Array,
    cutoff: float,
    rounding: float,
    extrapolation: Extrapolation | None = None,
) -> tuple[SubjectModel | None, Array]:
    """Return the model, and for each row the log odds that its subject's level is wrong.

    ``weights`` are 0 for the rows that say nothing of a level, and ``is_inlier`` marks those that
    the trimmed start fits. ``rounding`` is the variance that ties hide.
    """
    clusters = problem.clusters
    weights = _exclude_zero_counts(problem, weights)
    is_repeated = clusters.sum(1.0 * (weights > 0)) > 1
    if np.count_nonzero(is_repeated) < MIN_SUBJECTS or weights @ is_inlier <= problem.design.width:
        return None, np.full(problem.n_rows, -np.inf)
    design = _build_design(problem, problem.offset is not None)
    transform, start, start_sd = fit_transformed_start(problem, design, weights, is_inlier)
    residuals = transform.apply(problem.y) - start @ design
    levels = _Levels(problem, design, residuals, weights, None)
    if rounding:  # It is a variance of the deviance residual.
        median = np.median(problem.y[weights > 0], keepdims=True)
        rounding *= (transform.compute_slope(median) * problem.family.deviation(median)).item() ** 2

    z = levels.means / start_sd
    for iteration in range(_MAX_ITERATIONS):
        if iteration < _CUTOFF_ITERATIONS:
            validity = logistic(DEFAULT_CUTOFF**2 - z**2)
        model = levels.fit_model(transform, start, validity, rounding)
        prediction = levels.predict(model, start, validity, extrapolation)
        z = prediction.z
        if iteration + 1 < _CUTOFF_ITERATIONS:
            continue
        mixture = fit_error_mixture(
            prediction,
            levels.weights,
            unit_precision=SUBJECT_UNIT_PRECISION,
            prior_tail=SCALE_UNCERTAINTY / (model.dof + SCALE_UNCERTAINTY),
            min_batch_distance=MIN_BATCH_DISTANCE,
            min_width=rounding**0.5 / np.median(prediction.sd),
        )
        for slips in (UNIT_SLIPS, SHRINKING_SLIPS):
            mixture = mixture.discount_slips(slips, CHANCE_SUBJECTS / levels.weights.sum())
        model = replace(model, mixture=mixture)
        log_odds = levels.compute_log_odds(model, prediction, DEFAULT_CUTOFF)
        previous, validity = (
            validity,
            np.where(
                levels.weights, convert_odds_to_weights(log_odds + MASKING_LOG_ODDS), validity
            ),
        )
        if np.abs(validity - previous).sum() < _TOLERANCE * len(validity):
            break
    return model, levels.compute_row_log_odds(model, prediction, cutoff)


def _exclude_zero_counts(problem: Problem, weights: Array) -> Array:
    """A count of 0 is the same in any units. It gives a level only to a subject without events."""
    return weights * (problem.y > 0) if problem.family.counts else weights


def _build_design(problem: Problem, has_offset: bool) -> Array:
    """On the transformed scale the offset has a coefficient of its own."""
    design = problem.design.block(slice(None))
    return np.vstack([design, problem.offset]) if has_offset else design


class _Levels:
    """Each subject's mean residual from a start and its mean design, without its outlying rows."""

    def __init__(
        self,
        problem: Problem,
        design: Array,
        residuals: Array,
        weights: Array,
        within_sd: float | None,
    ) -> None:
        self._clusters = clusters = problem.clusters
        self._residuals, self._is_count = residuals, problem.family.counts
        self._is_eventless = self._is_count & (clusters.sum(problem.y) == 0)
        if self._is_eventless.any():  # Where zeros are common, a run of them is no evidence.
            zero_share = (
                np.sum((problem.y == 0) & ~clusters.repeat(self._is_eventless)) / problem.n_rows
            )
            self._is_eventless &= zero_share**clusters.sizes < _CHANCE_OF_ZEROS
        weights = np.where(
            clusters.repeat(self._is_eventless), 1, _exclude_zero_counts(problem, weights)
        )
        is_used = weights > 0
        lower, upper = _find_middle_residuals(clusters, residuals, is_used)
        row_counts = clusters.sum(1.0 * is_used)
        if within_sd is None:
            deviations = residuals - clusters.repeat((lower + upper) / 2)
            sizes = np.abs(deviations[is_used & clusters.repeat(row_counts > 1)])
            within_sd = (
                1.2 * float(np.median(sizes[sizes > 0])) / NORMAL_MAD if sizes.any() else 0.0
            )
        self._within_sd = within_sd = max(within_sd, 1e-12)
        # If half of a subject's rows are wrong, its level is that of the half that is nearer to 0.
        nearest = np.clip(0, lower, upper)
        medians = np.clip((lower + upper) / 2, nearest - 2 * within_sd, nearest + 2 * within_sd)
        deviations = residuals - clusters.repeat(medians)
        squares = np.minimum((deviations / (DEFAULT_CUTOFF * within_sd)) ** 2, 1e6)
        row_weights = weights / (1 + squares * squares * squares)

        self._sizes = np.maximum(clusters.sum(row_weights), 1e-100)
        self.means = medians + clusters.sum(row_weights * deviations) / self._sizes
        weighted = design * row_weights
        self._design = clusters.sum(weighted) / self._sizes
        between = self._design * self._sizes
        self._within_gram = symmetric_product(weighted, design) - between @ self._design.T
        self._within_score = weighted @ (residuals - clusters.repeat(self.means))
        # A subject with a single row is left to stage 3.
        self.weights = 1.0 * (row_counts > 1)

    def fit_model(
        self, transform: ArcsinhTransform, start: Array, validity: Array, rounding: float
    ) -> SubjectModel:
        """Fit least squares to the rows, with each subject's level weighted by its ``validity``."""
        validity = validity * ~self._is_eventless
        between = self._design * (self._sizes * validity)
        inverse_gram = invert_gram(self._within_gram + between @ self._design.T)
        step = inverse_gram @ (self._within_score + between @ self.means)
        weights = validity * self.weights + 1e-12
        means = start @ self._design + self.means
        marginal_mean, marginal_variance = _estimate_marginal_moments(means, weights)

        # Where the formula leaves few degrees of freedom, the marginal variance is the prior.
        leverages = self._compute_leverages(inverse_gram)
        dof = weights @ np.maximum(1 - validity * leverages, 0)
        prior_dof = 1 / (1 + dof) ** 2
        squares = weights @ (self.means - step @ self._design) ** 2
        variance = (squares + prior_dof * marginal_variance) / (dof + prior_dof)
        within_variance = self._within_sd**2
        sampling = np.average(1 / np.maximum(self._sizes, 1), weights=weights)
        within_variance = min(within_variance, variance / sampling)
        return SubjectModel(
            transform,
            start + step,
            inverse_gram,
            float(variance - within_variance * sampling + rounding),
            float(within_variance),
            (marginal_mean, marginal_variance),
            float(dof),
        )

    def _compute_leverages(self, inverse_gram: Array) -> Array:
        """Return how much of a shift of its level a subject's own fitted mean follows."""
        return np.einsum("pk,pk->k", self._design, inverse_gram @ self._design) * self._sizes

    def predict(
        self,
        model: SubjectModel,
        start: Array,
        validity: Array,
        extrapolation: Extrapolation | None = None,
    ) -> Prediction:
        """Predict each subject's mean from the others, of which it is one by its ``validity``."""
        means = start @ self._design + self.means
        leverages = np.abs(self._compute_leverages(model.inverse_gram))
        remainder = np.maximum(1 - validity * ~self._is_eventless * leverages, 1e-9)
        location = means - (means - model.beta @ self._design) / remainder
        sizes = np.maximum(self._sizes, 1)
        variance = model.between_variance + model.within_variance / sizes + 1e-24
        if self._is_count:  # A level varies at least as one Poisson count does.
            variance = np.maximum(variance, 1 / (1 + np.sinh(np.clip(location, 0, 30))))
        location_variance = variance * leverages / remainder

        marginal_mean, marginal_variance = model.marginal
        prior_variance = np.maximum(marginal_variance - variance, variance / 4)
        shrinkage = compute_shrinkage(location - marginal_mean, location_variance, prior_variance)
        location += shrinkage * (marginal_mean - location)
        location_variance *= 1 - shrinkage
        if extrapolation is not None:
            # The effect may be any part of the predicted one. It is limited by the start's, since a
            # line on a logarithmic scale grows exponentially.
            start_effect = model.transform.apply(extrapolation.start_mean) - marginal_mean
            limit = np.abs(start_effect) + marginal_variance**0.5
            effect = np.clip(location - marginal_mean, -limit, limit)
            nearest = np.clip(means - marginal_mean, np.minimum(effect, 0), np.maximum(effect, 0))
            location += extrapolation.degree * (marginal_mean + nearest - location)
            variance += (extrapolation.degree * effect / 4) ** 2
        variance += location_variance
        values = model.transform.invert(means)
        prediction = Prediction.from_transformed(values, location, variance**0.5, model.transform)
        return replace(prediction, zeros=self._is_eventless)

    def compute_log_odds(self, model: SubjectModel, prediction: Prediction, cutoff: float) -> Array:
        assert model.mixture is not None
        log_odds = np.full(len(self.weights), -np.inf)
        tail = np.flatnonzero((np.abs(prediction.z) > 2) & (self.weights > 0))
        log_odds[tail] = model.mixture.compute_log_odds(
            prediction.take(tail), cutoff, keep_zeros=True
        )
        return log_odds

    def compute_row_log_odds(
        self, model: SubjectModel, prediction: Prediction, cutoff: float
    ) -> Array:
        """A row that is nearer to the predicted level than to its subject's does not share it."""
        clusters = self._clusters
        log_odds = clusters.repeat(self.compute_log_odds(model, prediction, cutoff))
        rows = np.flatnonzero(log_odds > -np.inf)
        subjects = np.searchsorted(clusters.bounds, rows, "right") - 1
        shift = (prediction.z * prediction.sd)[subjects]
        deviations = self._residuals[rows] - self.means[subjects]
        variance = model.between_variance + model.within_variance + 1e-24
        membership = shift * (shift / 2 + deviations) / variance + MEMBERSHIP_LOG_ODDS
        # If nearly all of many rows share the level, so do the others.
        shares = np.bincount(subjects, logistic(membership))[subjects] / (
            clusters.sizes[subjects] + 2
        )
        membership = np.maximum(membership, special.logit(shares) * 10 - 8)
        log_odds[rows] = np.minimum(log_odds[rows], membership)
        return log_odds


def _find_middle_residuals(clusters: Clusters, residuals: Array, is_used: Array) -> Array:
    """Return each subject's two middle values among the used rows; 0 if it has none."""
    if is_used.all():
        return clusters.find_middle_values(residuals)
    middles, rows = np.zeros((2, len(clusters))), np.flatnonzero(is_used)
    if rows.size:
        has_rows = clusters.sum(1.0 * is_used) > 0
        middles[:, has_rows] = clusters.take(rows).find_middle_values(residuals[rows])
    return middles


def _estimate_marginal_moments(means: Array, weights: Array) -> tuple[float, float]:
    """Return the mean and the variance of the subjects' means, without those that are far out.

    A wrong subject that has a coefficient of its own has no residual, and so still has its weight.
    """
    deviations = np.abs(means - np.median(means))
    if scale := np.median(deviations) / NORMAL_MAD:
        weights = weights * (1 - compute_soft_step(deviations / scale, REMOTE_DISTANCE)) + 1e-12
    mean = np.average(means, weights=weights)
    return float(mean), float(np.average((means - mean) ** 2, weights=weights))
