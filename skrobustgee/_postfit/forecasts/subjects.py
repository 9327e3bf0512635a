"""A fitted regression's rows by subject, and the covariance by which it forecasts them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Estimate
from ..._core.arrays import spaced_rows
from ..._core.clusters import sort_rows
from ..._covariance.growth import N_PARAMETERS
from ..._covariance.kernels import GrowthKernel, Kernel
from ..._covariance.working import structure_of
from ..._inputs.covariates import Covariates
from ..._inputs.notes import warn
from ..._inputs.vectors import read_weights
from ..._methods.mmrm.fit import MixedEstimate
from ..._outliers.outlier_model import OutlierModel
from ..._outliers.remoteness import summarize_columns
from ..._outliers.result import Reason
from ..models.regression import FittedRegression
from .correlated import fit_correlated
from .forecaster import Dispersion, Forecast, Forecaster
from .history import MEMORY, Histories, Rows, whole_deletions
from .intervals import Calibration, Predictive
from .known import KnownRows
from .structures import mixed_kernel, working_kernel

# A new row's covariates are set beside those of this many of the fit's rows.
_COMPARED = 1000
# Intervals are calibrated on about this many rows, which gives their coverage a standard error of
# 0.7%.
_CALIBRATED = 2000
# In that calibration a row's odds of being right are multiplied by this, since on real data many
# suspect rows belong to a heavy tail. A slip still counts for nothing.
_BENEFIT = 20.0
# The median weight does not stand for a new row's if this share of the fit's rows are off by more
# than this factor, which is twice or half the standard deviation.
_MANY, _UNUSUAL = 0.05, 4.0


class Subjects(KnownRows):
    """The rows of a fitted regression by subject, with the fit's flags and weights."""

    model: FittedRegression

    kept_without_rows = (
        *KnownRows.kept_without_rows,
        *("_spacing", "_weights", "_weights_vary", "_usual_dispersion", "_cov_beta"),
        *("_only_events", "bulks", "_scores"),
        *("_correlated_parameters", "_correlated_cov_beta"),
    )

    def __init__(self, model: FittedRegression) -> None:
        self.outlier_model = None if model.detection is None else model.detection.outlier_model
        self._layout = model.cache.get("layout")
        super().__init__(model)

    @cached_property
    def _spacing(self) -> tuple[float, Array | None]:
        """The working correlation's unit of time, and its visits."""
        data, marginal = self.model.data, self.model.method.marginal
        visits = data.visits if structure_of(marginal.correlation).by_visit else None
        if self._layout is not None:
            return self._layout[2], visits
        return marginal.structure(sort_rows(data.groups, data.clock)[1], visits).step, visits

    @cached_property
    def _usual_dispersion(self) -> Array:
        return self.spread_columns(spaced_rows(len(self.model.data.y), _COMPARED)).mean(axis=0)

    @cached_property
    @np.errstate(all="ignore")
    def bulks(self) -> tuple[Array, float]:
        """Where the right rows' covariates lie, as ``column_bulks`` gives it, and their usual y."""
        usual = self.fitted.read(spaced_rows(len(self.model.data.y), _COMPARED))
        usual = usual.take((usual.weights > 0) & (usual.probability < 0.5) & ~np.isnan(usual.y))
        varying, timed = np.flatnonzero(np.ptp(usual.variables, axis=0)), self.model.labels.axis
        columns = Covariates(usual.variables, None, varying, timed is not None)
        return summarize_columns(columns, usual.time), float(np.float32(np.median(usual.y)))

    def needs_time(self, means_only: bool) -> bool:
        return self._own_forecaster.kernel.timed or (
            self.outlier_model is not None and not means_only
        )

    @cached_property
    def _weights(self) -> tuple[float, float] | None:
        """The median and the mean of the precision weights, if there are any."""
        weights = self.model.data.weights
        if weights is None or self.model.method.marginal.sampled:
            return None
        return float(np.median(weights[weights > 0])), float(weights[weights > 0].mean())

    @cached_property
    def _weights_vary(self) -> bool:
        weights = self.model.data.weights
        if weights is None or self._weights is None:
            return False
        ratios = weights[weights > 0] / self._weights[0]
        return bool(np.mean(np.abs(np.log(ratios)) > np.log(_UNUSUAL)) > _MANY)

    def precisions(self, weights: Any, n_rows: int, index: pd.Index | None) -> Array:
        """Return new rows' weights over that of a usual row of the fit."""
        if weights is None and self._weights_vary:
            warn(
                "missing_weights",
                "data",
                "The model was fitted with precision weights that vary, but got none now, so each "
                "row has their median. Pass sample_weight, or rows of low weight seem wrong.",
            )
        if (given := read_weights(weights, n_rows, index)) is None:
            return np.ones(n_rows)
        sampled = self.model.method.marginal.sampled
        return np.sign(given) if sampled else given / (self._weights or (1.0,))[0]

    def get_relative_precisions(self, weights: Array) -> Array:
        """Return a score's weights as precisions around 1, if the fit's weights were precisions."""
        if self._weights is None:
            return np.sign(weights)
        return weights / np.median(weights[weights > 0])

    def _read(self, positions: Array) -> Rows:
        rows, estimate, detection = (
            super()._read(positions),
            self.model.robust,
            self.model.detection,
        )
        flagged = rows.probability > 0 if estimate is None else estimate.outliers[positions]
        deletions, probability = whole_deletions(flagged), 1.0 * flagged
        if (
            detection is not None
            and detection.deletions is not None
            and detection.probability is not None
        ):
            deletions, probability = (
                detection.deletions[positions],
                detection.probability[positions],
            )
        weights = rows.weights
        return replace(
            rows,
            weights=np.sign(weights) if self._weights is None else weights / self._weights[0],
            deletions=deletions,
            probability=np.nan_to_num(probability, nan=1.0),
            reasons=flagged * Reason.RESPONSE
            if detection is None
            else detection.reasons[positions],
        )

    @cached_property
    def forecaster(self) -> Forecaster:
        """The forecaster for means and variances, which needs the coefficients' covariance."""
        count = self.model.covariance.n_clusters
        own = replace(self._own_forecaster, covariance=self._cov_beta, n_subjects=count)
        if self.model.forecast_correlation is None:
            return own
        return replace(
            self.mean_forecaster,
            covariance=self._correlated_cov_beta,
            n_subjects=count,
            without_history=own,
        )

    @cached_property
    def mean_forecaster(self) -> Forecaster:
        """The forecaster for means alone. It takes the coefficients as known."""
        if self._correlated_parameters is None:
            return self._own_forecaster
        beta, alpha, scale = self._correlated_parameters
        estimate = replace(self.model.estimate, beta=beta, alpha=alpha, scale=scale)
        forecaster = self._build_forecaster(estimate, self.model.forecast_correlation)
        return replace(forecaster, without_history=self._own_forecaster)

    @cached_property
    def _own_forecaster(self) -> Forecaster:
        return self._build_forecaster(self.model.estimate, self.model.method.marginal.correlation)

    @cached_property
    def _correlated_model(self) -> FittedRegression:
        return fit_correlated(self.model)

    @cached_property
    def _correlated_parameters(self) -> tuple[Array, float, float] | None:
        """The coefficients, the correlation and the scale under ``forecast_correlation``."""
        if self.model.forecast_correlation is None:
            return None
        estimate = self._correlated_model.estimate
        return estimate.beta, float(estimate.alpha), float(estimate.scale)

    @cached_property
    def _correlated_cov_beta(self) -> Array | None:
        if self.model.forecast_correlation is None:
            return None
        return _compute_cov_beta(self._correlated_model)

    def _build_forecaster(self, estimate: Estimate, correlation: str | Array | None) -> Forecaster:
        model, outlier_model = self.model, self.outlier_model
        kernel: Kernel
        others: list[Kernel] = []
        spread: Dispersion | OutlierModel
        df = np.inf if model.detection is None else model.detection.df
        if isinstance(estimate, MixedEstimate):
            df = getattr(estimate, "tail_df", None) or np.inf
            (kernel, *others), rests = zip(*map(mixed_kernel, estimate.strata()), strict=True)
            slopes = self._slopes(0)
            slopes[len(slopes) - len(others) :] = np.nan_to_num(np.subtract(rests[1:], rests[0]))
            constant = estimate.log_unit + rests[0] - np.log((self._weights or (1.0,))[0])
            usual = constant + slopes @ self._usual_dispersion
            spread = Dispersion(constant, slopes, usual)
        elif outlier_model is not None:
            theta, spread = outlier_model.parameters.theta, outlier_model
            kernel = GrowthKernel(
                theta, outlier_model.time_scale, outlier_model.has_drift, N_PARAMETERS - 1
            )
        else:
            kernel = working_kernel(structure_of(correlation), estimate.alpha, *self._spacing)
            median, mean = self._weights or (1.0, 1.0)  # The scale is a weighted mean.
            usual = np.log(max(estimate.scale, 1e-300) * mean / median)
            constant = (
                usual if estimate.dispersion is None else estimate.dispersion[0, 0] - np.log(median)
            )
            spread = Dispersion(constant, self._slopes(1), usual)
        return Forecaster(
            model.residual_family,
            model.link,
            model.basis,
            estimate.beta,
            np.zeros((len(estimate.beta),) * 2),
            0,
            kernel,
            spread,
            df,
            tuple(others),
        )

    @cached_property
    def _cov_beta(self) -> Array:
        return _compute_cov_beta(self.model)

    def _slopes(self, first: int) -> Array:
        """Return the slopes of the log dispersion, which start at this place in its table."""
        table = self.model.estimate.dispersion
        slopes = np.zeros(0) if table is None else np.nan_to_num(table[0, first:])
        return np.pad(slopes, (0, len(self._usual_dispersion) - len(slopes)))

    @cached_property
    def calibrations(self) -> list[Calibration]:
        """The calibrations for a row of an unknown subject, and for one that has earlier rows."""
        return [Calibration(each) for each in self._scores]

    @np.errstate(all="ignore")
    def digest(self) -> dict[str, Any]:
        return super().digest() | {"_scores": [each.condensed() for each in self.calibrations]}

    @cached_property
    def _scores(self) -> list[Any]:
        histories, rows = Histories.by_turns(self.sample(_CALIBRATED), self.nested, MEMORY)
        alone = replace(rows, groups=np.arange(len(rows))).unseen()
        found = []
        for each in (Histories.of(rows.take(np.arange(0)), alone, self.nested), histories):
            forecast = self.forecaster.forecast(each)
            scores = self.predictive(forecast, new=False).scores(rows.y)
            counted = np.isfinite(scores) & ((forecast.known > 0) == (each is histories))
            right = (1 - rows.probability[counted]) * _BENEFIT
            weights = right / (right + rows.probability[counted])
            found.append(Calibration.of(scores[counted], weights).ends)
        return found

    @cached_property
    def _only_events(self) -> bool:
        y = self.model.data.y
        return self.model.family.binary and not np.any((y > 0) & (y < 1))

    def predictive(self, forecast: Forecast, new: bool = True) -> Predictive:
        found = Predictive.of(self.forecaster.family, forecast, new)
        return replace(found, dispersion=np.ones_like(found.mean)) if self._only_events else found


def _compute_cov_beta(model: FittedRegression) -> Array:
    """Return the coefficients' covariance; under a penalty, that of taking it for a prior."""
    if not model.penalized:
        return model.covariance.matrix
    fit = model.method.linearize(model.posed()[1], model.estimate)
    residual_dof = max(fit.problem.n_rows - fit.problem.spent(fit.beta), 1)
    return fit.scale * fit.problem.n_rows / residual_dof * fit.inverse_bread
