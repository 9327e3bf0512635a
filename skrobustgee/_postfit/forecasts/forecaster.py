"""The distribution of a new row, given the rows of its subject."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._core import Array, Family, Problem
from ..._core.correlation import Independence
from ..._core.design import Basis
from ..._core.links import Link
from ..._covariance.kernels import Kernel
from ..._methods.gee.dispersion import LEAST_SHARE
from ..._outliers.outlier_model import OutlierModel
from .history import EXTRA, Histories, Rows

# A forecast comes no nearer to a bound of the family than about this share of its subject's level.
_KNEE = 0.25
# The spread of an exact fit. Its square and its inverse's are still numbers.
_LEAST_LOG = -300.0
# A model of the dispersion is not followed beyond this logarithm of a factor, as in the fit.
_MOST_CHANGE = -np.log(LEAST_SHARE)


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The logarithm of a usual row's dispersion is ``constant`` plus that of the columns."""

    constant: float
    slopes: Array
    usual: float

    def scales(self, columns: Array, weights: Array) -> Array:
        logs = self.constant + columns @ self.slopes
        logs = np.clip(logs, self.usual - _MOST_CHANGE, self.usual + _MOST_CHANGE)
        return np.exp(np.maximum(logs, _LEAST_LOG) / 2) / np.sqrt(weights)


@dataclass(frozen=True, eq=False)
class Forecast:
    """For each new row. A dispersion is a variance over the family's variance function."""

    mean: Array
    # The dispersion given the subject's rows, and the variance that estimating the coefficients
    # adds.
    dispersion: Array
    prediction_variance: Array
    # The sum of those two at the population's mean, where the working covariance defines it.
    linear: Array
    # The mean and the dispersion in the population.
    population: Array
    marginal: Array
    # How many of the subject's rows count, and the share by which estimating their weights errs.
    known: Array
    overfit: Array
    df: Array


@dataclass(frozen=True, eq=False)
class Forecaster:
    """Pearson residuals have the kernel's covariance times their scales, and tails of ``df``."""

    family: Family
    link: Link
    basis: Basis
    beta: Array
    covariance: Array
    n_subjects: int
    kernel: Kernel
    spread: Dispersion | OutlierModel
    df: float
    # With strata, the kernels of those after the first.
    others: tuple[Kernel, ...] = ()
    # What forecasts a row without a history, if those coefficients differ from ``beta``.
    without_history: Forecaster | None = None

    def strata(self, rows: Rows) -> tuple[list[Forecaster], Array]:
        """Return the forecaster of each stratum, and the stratum of each of these rows."""
        count, width = len(self.others), rows.dispersion.shape[1]
        codes = rows.dispersion[:, width - count :] @ np.arange(1, count + 1)
        each = [replace(self, kernel=kernel, others=()) for kernel in (self.kernel, *self.others)]
        return each, codes.astype(np.intp)

    @cached_property
    def _apart(self) -> Array:
        """The difference between this fit's coefficients and those with which the kernel was
        fitted.

        Where the two differ, as under a formula that fits badly, the kernel alone would take that
        difference for an effect of the subject.
        """
        outlier_model = (
            self.spread.parameters.beta if isinstance(self.spread, OutlierModel) else self.beta
        )
        return np.append(outlier_model - self.beta, [0.0, 0.0])

    def forecast(self, histories: Histories) -> Forecast:
        conditional = self._condition_on_history(histories)
        if self.without_history is None:
            return conditional
        marginal = self.without_history.forecast(histories)
        # A history of flagged rows counts for less than one row, and so for hardly more than none.
        share = np.minimum(conditional.known, 1)
        blended = {}
        for name in ("mean", "dispersion", "prediction_variance", "linear"):
            start, end = getattr(marginal, name), getattr(conditional, name)
            blended[name] = np.where(share > 0, start + share * (end - start), start)
        return replace(
            conditional, population=marginal.population, marginal=marginal.marginal, **blended
        )

    def _condition_on_history(self, histories: Histories) -> Forecast:
        rows, clusters, at = histories.rows, histories.clusters, histories.at
        if self.others:
            each, codes = self.strata(rows)
            found = np.array([list(vars(it.forecast(histories)).values()) for it in each])
            return Forecast(*found[codes[at], :, np.arange(len(at))].T)
        fitted = ScaledRows(self, histories)
        given = self.kernel.given(clusters, fitted.extra, fitted.values)
        given = given.widened(clusters, fitted.values, self._apart)
        own, apart = fitted.floor + given.variance, self._apart @ fitted.values
        marginal = fitted.floor + self.kernel.variances(clusters.time) + apart**2
        # Half of a row is left where its extra variance equals its own.
        kept = 1 / (1 + (fitted.extra - fitted.floor) / own)
        known = clusters.repeat(clusters.sum(kept))
        distances = clusters.repeat(
            np.maximum(clusters.sum(given.solved[-1] * fitted.values[-1]), 0)
        )
        widening = (1 + distances / self.df) / (1 + known / self.df)
        # Where a subject's rows predict the new one, the sampling error of the coefficients
        # cancels.
        gap = (fitted.values[:-2] - given.expected[:-2])[:, at]
        prediction_variance = np.abs(np.einsum("pn,pn->n", gap, self.covariance @ gap))

        mu, unit = fitted.mu[at], fitted.scales[at]
        shift = np.where(fitted.valid[at], given.expected[-2, at] * unit, 0.0)
        mean = mu + shift * np.nan_to_num(self.family.deviation(mu))
        for bound in filter(np.isfinite, self.family.bounds):
            sums = clusters.sum(kept * np.nan_to_num([rows.y - bound, fitted.mu - bound]))
            total, expected = clusters.repeat(sums)[:, at] + (mu - bound) * _KNEE
            mean = bound + (mu - bound) * _kept_positive(
                (mean - bound) / (mu - bound), _KNEE * np.minimum(total / expected, 1)
            )
        mean = np.where(fitted.valid[at] & (known[at] > 0), mean, mu)
        dispersion, marginal = (own * widening)[at] * unit**2, marginal[at] * unit**2
        linear = dispersion + (prediction_variance := prediction_variance * unit**2)
        if isinstance(self.spread, Dispersion):
            dispersion = dispersion / self._mean_variance(mu, marginal - own[at] * unit**2)
        shaping = np.minimum(known[at], self.kernel.n_parameters)
        free = np.maximum(self.n_subjects - shaping - 1, 2)
        overfit, df = shaping / free, 1 / (1 / (self.df + known[at]) + 1 / free)
        return Forecast(
            mean, dispersion, prediction_variance, linear, mu, marginal, known[at], overfit, df
        )

    def _mean_variance(self, mu: Array, explained: Array) -> Array:
        """Return the mean of V over the subjects' forecasts, over V(mu), to second order."""
        slopes = [self.family.variance_slope(mu * factor) for factor in (1.0, 1 - 1e-6)]
        curvature = np.nan_to_num((slopes[0] - slopes[1]) / (mu * 1e-6))
        return np.maximum(1 + curvature / 2 * explained, 1e-3)


def _kept_positive(ratio: Array, knee: Array) -> Array:
    """Below the knee, turn into the hyperbola that has the same slope there."""
    return np.where(ratio >= knee, ratio, knee**2 / (2 * knee - np.minimum(ratio, knee)))


class ScaledRows:
    """The subjects' known and new rows under the fit, each divided by its scale."""

    def __init__(self, forecaster: Forecaster, histories: Histories) -> None:
        self.forecaster, self.histories = forecaster, histories
        rows, family, spread = histories.rows, forecaster.family, forecaster.spread
        self.problem = problem_of(forecaster, histories)
        eta = self.problem.predictor(forecaster.beta)
        self.mu = forecaster.link.inverse(eta)
        self.valid, deviation = family.valid(self.mu), family.deviation(self.mu)
        self.slope = forecaster.link.slope(eta, self.mu) / deviation
        if isinstance(spread, Dispersion):
            self.scales = spread.scales(rows.dispersion, rows.weights)
            self.floor = np.zeros(len(rows))
        else:
            self.scales = spread.build_panel(self.problem, rows.variables).compute_scales(
                spread.parameters
            )
            counting = np.nan_to_num(self.mu / deviation**2) if family.counts else 0.0
            self.floor = (spread.rounding + counting) / self.scales**2
        self.residuals = (rows.y - self.mu) / deviation
        self.seen = self.valid & np.isfinite(self.residuals) & np.isfinite(rows.deletions[:, EXTRA])
        self.extra = np.where(
            self.seen, self.floor + rows.deletions[:, EXTRA] / self.scales**2, np.inf
        )

    @cached_property
    def values(self) -> Array:
        """The derivatives of the means, then the Pearson and the deviance residuals, as rows."""
        design = self.problem.design.columns * np.where(self.valid, self.slope, 0.0)
        deviance = self.forecaster.family.deviance_residuals(self.histories.rows.y, self.mu)
        residuals = np.where(self.seen, [self.residuals, deviance], 0.0)
        return np.vstack([design, residuals]) / self.scales


def problem_of(forecaster: Forecaster, histories: Histories) -> Problem:
    rows, design = histories.rows, forecaster.basis.design(histories.rows.X)
    model = forecaster.family, forecaster.link, Independence(histories.clusters)
    return Problem(design, rows.y, rows.offset, rows.weights, *model)
