"""Each subject's level and slope, by best linear unbiased prediction."""

import numpy as np

from ..._core import Array, Clusters
from ..._covariance.banded import Components
from ..._covariance.growth import LEVEL, SLOPE
from ..._covariance.kernels import NOTHING, GrowthKernel, Kernel, VisitKernel
from .forecaster import Forecaster, ScaledRows
from .history import Histories


def _nearest_growth(kernel: Kernel, clusters: Clusters) -> GrowthKernel:
    """Return the kernel, or the level, slope and noise that come nearest to it by least squares."""
    if isinstance(kernel, GrowthKernel) and kernel.theta[[LEVEL, SLOPE]].max() > np.log(
        2 * NOTHING
    ):
        return kernel
    if isinstance(kernel, VisitKernel):
        times = kernel.visits
    else:  # These are the times of a usual subject.
        size = int(np.clip(clusters.n_rows / len(clusters), 3, 100))
        times = np.quantile(clusters.time, np.linspace(0, 1, size))
    matrix = kernel.between(times[:, None], times[None])
    np.fill_diagonal(matrix, kernel.variances(times))
    sloped = kernel.timed and len(np.unique(times)) > 2
    clock = (float(times.mean()), float(times.std())) if sloped else None
    basis = np.array([0 * times + 1, 0 * times if clock is None else (times - clock[0]) / clock[1]])
    both = basis @ matrix @ basis.T / len(times)
    noise = (np.trace(matrix) - np.trace(both)) / max(len(times) - 1 - sloped, 1)
    values, axes = np.linalg.eigh((both - noise * np.diag([1, sloped])) / len(times))
    return GrowthKernel.of(
        clock, 0, Components((axes * np.maximum(values, 0)) @ axes.T, noise=noise)
    )


def effects_of(forecaster: Forecaster, histories: Histories) -> tuple[Array, Array]:
    """Return the effects and standard errors as (effects, subjects), on the link's scale.

    The level is that at time 0. The standard errors take the coefficients as known, as lme4's do.
    """
    if forecaster.others:
        each, codes = forecaster.strata(histories.rows)
        found = np.array([effects_of(it, histories) for it in each])
        own = found[codes[histories.clusters.starts], :, :, np.arange(len(histories.clusters))]
        return own[:, 0].T, own[:, 1].T
    fitted, clusters = ScaledRows(forecaster, histories), histories.clusters
    kernel = _nearest_growth(forecaster.kernel, clusters)
    covariance, residuals = kernel.covariance(clusters, fitted.extra), fitted.values[-1]
    basis = covariance.growth.basis
    factor = kernel.factor[: len(basis), : len(basis)]
    prior = factor.T @ factor
    solved = covariance.smooth_out(residuals[None])[0] * covariance.weights
    effects = (prior @ clusters.sum(basis * solved)).T
    information = np.array([clusters.sum(basis * each) for each in covariance.solved_basis]).T
    known = clusters.sum(covariance.weights * (covariance.noise + fitted.floor))
    widening = (1 + clusters.sum(solved * residuals) / forecaster.df) / (1 + known / forecaster.df)
    covariances = (prior - prior @ information @ prior) * widening[:, None, None]
    change = _to_link(fitted, basis)
    if kernel.clock is not None:
        change = np.array([[kernel.clock[1], -kernel.clock[0]], [0, 1]]) / kernel.clock[1] @ change
    variances = np.einsum("kab,kbc,kac->ak", change, covariances, change)
    return np.einsum("kab,kb->ak", change, effects), np.sqrt(np.maximum(variances, 0))


def _to_link(fitted: ScaledRows, basis: Array) -> Array:
    """Return each subject's map from its effects in units of its scales.

    Where those grow with time a level is a slope too. The line is then the one that agrees one
    standard deviation before and after the mean time.
    """
    clusters, counted = fitted.histories.clusters, 1.0 * fitted.valid
    units = np.where(fitted.valid, fitted.scales * np.sqrt(fitted.histories.rows.weights), 1.0)
    slopes = np.where(fitted.valid, fitted.slope, 1.0)
    logs, time = np.log(np.abs(units / slopes)) * counted, basis[-1] * counted * (len(basis) - 1)
    means = clusters.sum(np.array([logs, time])) / clusters.sum(counted)
    apart = (time - clusters.repeat(means[1])) * counted
    growth = logs @ apart / (apart @ apart or 1.0)
    turn = np.array([[np.cosh(growth), np.sinh(growth)], [np.sinh(growth), np.cosh(growth)]])
    size = np.sign(slopes @ counted) * np.exp(means[0] - growth * means[1])
    return size[:, None, None] * turn[: len(basis), : len(basis)]
