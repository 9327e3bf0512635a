"""The growth model's residuals: each row against all the other rows."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .._core import Array
from .._core.arrays import logistic
from .._covariance.growth import MeanVariances
from .block import SolvedBlock, compute_inflation
from .densities import compute_batch_density, compute_gross_density
from .panel import MAX_LOG_ODDS
from .prediction import Prediction, concatenate_predictions
from .residuals import get_residual_family
from .student import compute_t_log_density

# The variance of the fitted mean is at most this many times a row's own, so that a row which alone
# determines a coefficient keeps a finite weight.
MAX_VARIANCE_RATIO = 1e4
# The growth model takes this share of the rows to be misfiled, and half as many to be gross. It
# need not be right. A larger share keeps more outliers from distorting z, but harms forecasts.
FIXED_ERROR_SHARE = 0.03


def _compute_error_density(z: Array) -> Array:
    """A misfiled value's residual from the population has twice the variance, here with t tails."""
    base = 1 + (z / 2) ** 2
    return FIXED_ERROR_SHARE / 2 * (0.5 / (base * np.sqrt(base)) + compute_gross_density(z))


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """Residuals in which a row is left out of its subject and of the mean, to prevent masking.

    The coefficients were fitted to the residuals plus ``common_effects``, a level and a slope that
    all subjects share.
    """

    block: SolvedBlock
    cov_beta: Array
    common_effects: Array

    @cached_property
    def mean_variances(self) -> MeanVariances:
        block = self.block
        return block.covariance.mean_variances(
            block.design, block.conditional_design, self.cov_beta
        )

    @cached_property
    def _mean_variance_and_leverage(self) -> tuple[Array, Array]:
        block, covariance = self.block, self.block.covariance
        variance = self.mean_variances.conditional / covariance.unshared**2
        weights = covariance.weights * block.clusters.repeat(block.subject_weights)
        return variance, variance * covariance.unshared * weights

    @cached_property
    def mean_deletion(self) -> tuple[Array, Array]:
        """How far the row has moved its own prediction, and the variance of the fitted mean."""
        block, covariance = self.block, self.block.covariance
        variance, leverage = self._mean_variance_and_leverage
        variance = variance / np.maximum(1 - leverage, 1 / MAX_VARIANCE_RATIO)
        subject_weights = block.clusters.repeat(block.subject_weights)
        score = block.precision_times_residual + self.common_effects @ covariance.solved_basis
        return (
            variance * subject_weights * score,
            np.minimum(variance * block.residuals.secant**2, MAX_VARIANCE_RATIO * block.predictive),
        )

    @cached_property
    def population(self) -> tuple[Array, Array]:
        """The standardized residual from the population's mean, and its scale."""
        shift, mean_variance = self.mean_deletion
        sd = np.sqrt(self.block.marginal_variance + mean_variance)
        return (self.block.r + shift) / sd, sd

    @cached_property
    def _df(self) -> Array:
        block = self.block
        other_rows = block.clusters.repeat(block.sizes) - block.kept
        return block.parameters.df + other_rows * block.panel.switches.within_subject

    @cached_property
    def subject(self) -> tuple[Array, Array]:
        """The standardized residual from the subject's other rows, and its scale.

        Under the t model the scale grows with the Mahalanobis distance of those rows.
        """
        block, covariance = self.block, self.block.covariance
        shift, mean_variance = self.mean_deletion
        residual = block.conditional_residual / covariance.unshared
        distance = (
            block.clusters.repeat(block.distances) - block.precision_times_residual * residual
        )
        variance = block.predictive * (block.parameters.df + np.maximum(distance, 0)) / self._df
        # To first order the row is left out of that scale too, or z would jump as the row loses its
        # weight.
        share = block.panel.spread_leverage * covariance.weights * covariance.unshared
        share *= block.predictive
        residual += shift
        variance *= np.exp(np.maximum(share * (1 - residual**2 / (variance + mean_variance)), -1))
        sd = np.sqrt(np.maximum(variance, block.floor) + mean_variance)
        return residual / sd, sd

    @property
    def tested(self) -> tuple[Array, Array]:
        """The residual that decides a row's flag, and its scale."""
        return self.subject if self.block.panel.switches.within_subject else self.population

    def build_prediction(self, z: Array, sd: Array) -> Prediction:
        """Return the prediction of the responses under which they have these residuals."""
        block, problem = self.block, self.block.panel.problem
        family = get_residual_family(problem.family, block.parameters.overdispersion)
        return Prediction(
            family,
            problem.y,
            mean=block.residuals.mu,
            centre=(block.r - z * sd) * block.scales,
            sd=sd * block.scales,
            zeros=family.counts & (problem.y == 0),
            rounding=block.panel.rounding**0.5,
        )

    @property
    def deletion_variance(self) -> Array:
        """The variance that a row's odds multiply, which includes its leverage and its batch's.

        Without that, suspect rows would each move the fit a little, until they all agreed with it.
        """
        leverage = self.mean_deletion[1] / np.maximum(self.block.residuals.secant**2, 1e-100)
        batch_size = self.block.panel.remote_count * self.probability
        return self.block.predictive + leverage * (1 + batch_size)

    @cached_property
    def log_odds(self) -> Array:
        """The log odds that a row is wrong under the fixed shares, which set its weight here.

        Rows on a point mass and extra zeros are valid, but are left out: they say nothing of the
        other rows.
        """
        z, sd = self.tested
        population_z, population_sd = self.population
        panel, parameters = self.block.panel, self.block.parameters
        error_density = _compute_error_density(population_z)
        if panel.zeros is not None:  # Under the deviance a zero has the probability exp(-z**2 / 2).
            odds = parameters.extra_zeros / (1 - parameters.extra_zeros)
            error_density += panel.zeros * (odds / np.sqrt(2 * np.pi))
        error_density *= sd / population_sd
        error_density += compute_batch_density(z, parameters.batches) + 1e-300
        log_odds = np.log(error_density) - compute_t_log_density(z, self._df)
        log_odds = np.maximum(log_odds, 3 * panel.cell_log_odds)
        log_odds[panel.point_mass] = np.inf
        return np.clip(log_odds, -MAX_LOG_ODDS, 2 * MAX_LOG_ODDS)

    @cached_property
    def probability(self) -> Array:
        return logistic(self.log_odds)

    def collect_residuals(self) -> RowResiduals:
        block, residuals = self.block, self.block.residuals
        squared_scale = block.scales**2
        subject_z, subject_sd = self.subject
        mean_variance, leverage = self._mean_variance_and_leverage
        mean_variance = mean_variance / np.maximum(1 - leverage, 1e-12)
        return RowResiduals(
            tested=self.build_prediction(*self.tested),
            population=self.build_prediction(*self.population),
            population_z=self.population[0],
            subject_z=subject_z,
            subject_centre=(block.r - subject_z * subject_sd) * block.scales,
            variance=block.marginal_variance * squared_scale,
            conditional_variance=block.predictive * squared_scale,
            variance_ratio=mean_variance * residuals.secant**2 / block.predictive,
            weight=block.kept * block.clusters.repeat(block.counts),
            log_odds=self.log_odds,
            deletion_variance=self.deletion_variance,
            squared_scale=squared_scale,
            pearson_ratio=np.fmax((residuals.pearson**2 + 1) / (residuals.deviance**2 + 1), 1),
        )


@dataclass(frozen=True, eq=False)
class RowResiduals:
    """The leave-one-out results for all rows. Variances are those of the deviance residual."""

    # The predictions by which the rows are tested, and those of the population.
    tested: Prediction
    population: Prediction
    # The standardized residuals, and the deviance residual that the subject's other rows predict.
    population_z: Array
    subject_z: Array
    subject_centre: Array
    # The variance in the population and given the subject's other rows, and the variance of the
    # fitted mean over the latter.
    variance: Array
    conditional_variance: Array
    variance_ratio: Array
    # The row's weight in the growth model, and the log odds and the variance behind that.
    weight: Array
    log_odds: Array
    deletion_variance: Array
    # The squares of the row's scale s, and of its Pearson residual over its deviance residual.
    squared_scale: Array
    pearson_ratio: Array

    @classmethod
    def concatenate(cls, blocks: Iterable[LeaveOneOut]) -> RowResiduals:
        results = [block.collect_residuals() for block in blocks]
        if len(results) == 1:
            return results[0]
        tested, population, *arrays = (
            [getattr(result, field.name) for result in results] for field in fields(cls)
        )
        return cls(
            concatenate_predictions(tested),
            concatenate_predictions(population),
            *map(np.concatenate, arrays),
        )

    def rescale(self, factors: Array) -> RowResiduals:
        """Multiply the scale of the tested residuals by these factors."""
        tested = replace(self.tested, sd=self.tested.sd * factors)
        return replace(self, tested=tested, subject_z=self.subject_z / factors)

    def build_deletions(self, log_odds: Array) -> Array:
        """Return each row's log odds and variance in the growth model, and what these odds add.

        Forecasts read that extra variance. Their Pearson residuals can be huge in a wrong row.
        """
        extra = compute_inflation(np.exp(np.minimum(log_odds, MAX_LOG_ODDS)))
        extra *= self.deletion_variance * self.squared_scale
        extra *= 1 + (self.pearson_ratio - 1) * logistic(log_odds)
        return np.column_stack([self.log_odds, self.deletion_variance, extra])
