"""A block of subjects, with the growth model's covariance inverted under the rows' weights."""

import numpy as np

from .._core import Array
from .._core.arrays import symmetric_product
from .._covariance.growth import GrowthCovariance
from .panel import MAX_LOG_ODDS, Deletion, Panel, Parameters
from .residuals import compute_residuals


def compute_inflation(odds: Array) -> Array:
    """Return the variance that is added to a row with these odds, over its predictive variance.

    The odds alone would match the posterior mean. Adding their square makes a gross error's share
    in its subject's distance vanish too, whatever the tails.
    """
    return np.where(odds < np.exp(MAX_LOG_ODDS), odds * (1 + odds), np.inf)


class SolvedBlock:
    """A block of subjects under given parameters and weights. Rows are divided by their scale s."""

    def __init__(self, panel: Panel, parameters: Parameters, deletion: Deletion) -> None:
        self.panel, self.parameters, self.deletion = panel, parameters, deletion
        problem, self.clusters = panel.problem, panel.problem.clusters
        self.residuals = residuals = compute_residuals(
            problem, parameters.beta, parameters.overdispersion
        )
        self.scales = panel.compute_scales(parameters)
        unit = 1 / self.scales
        self.floor = (panel.rounding + residuals.counting) * unit * unit
        odds = np.exp(deletion.log_odds)
        # A row whose mean has just become impossible is out before its odds say so.
        self.extra = np.where(residuals.valid, deletion.variance * compute_inflation(odds), np.inf)
        self.covariance = GrowthCovariance(panel.growth, parameters.theta, self.floor + self.extra)
        self.predictive = self.covariance.predictive + self.floor
        self.kept = 1 / (1 + odds)
        self.sizes = self.clusters.sum(self.kept)
        self.counts = panel.subject_weights

        self.marginal_variance = panel.growth.variances(parameters.theta) + self.floor
        width = problem.design.width
        stack = np.empty((width + 1 + problem.family.counts, problem.n_rows))
        slope = unit if residuals.slope is None else unit * residuals.slope
        np.multiply(problem.design.block(slice(None)), slope, out=stack[:width])
        stack[width] = residuals.deviance * unit
        if problem.family.counts:
            # Where counting is all the noise, most rows are zeros, and only the Pearson residual
            # has a mean of 0. Elsewhere it is too skewed to be set against its neighbours.
            share = self.floor / self.marginal_variance
            stack[-1] = stack[width] + share * (residuals.pearson * unit - stack[width])
        self._stack, self._conditional = stack, self.covariance.smooth_out(stack)
        # The derivative of the means and the residual, each also without the subject's signal.
        self.design, self.conditional_design = stack[:width], self._conditional[:width]
        self.r, self.conditional_residual, self.mean_residual = (
            stack[width],
            self._conditional[width],
            self._conditional[-1],
        )
        self._update_distances()
        self.subject_weights = self.counts * (self.t_weights if problem.family.normal else 1.0)

    def _update_distances(self) -> None:
        self.precision_times_residual = self.covariance.weights * self.conditional_residual
        self.distances = np.maximum(self.clusters.sum(self.precision_times_residual * self.r), 0)
        df = self.parameters.df
        self.t_weights = (df + self.sizes) / (df + self.distances)

    def build_equation(self) -> tuple[Array, Array]:
        """Return the information and the score of the mean: a GEE with the model's covariance."""
        weights = self.covariance.weights * self.clusters.repeat(self.subject_weights)
        weighted = self.design * weights
        return symmetric_product(weighted, self.conditional_design), weighted @ self.mean_residual

    def compute_total_weight(self) -> float:
        """Return the rows' weight in that equation if they were independent, for a penalty."""
        weights = self.kept * self.clusters.repeat(self.subject_weights)
        return float(np.sum(weights / (self.marginal_variance * self.scales**2)))

    def apply_step(self, step: Array) -> None:
        """Follow a step of the coefficients, linearly."""
        self._stack[len(step) :] -= step @ self.design
        self._conditional[len(step) :] -= step @ self.conditional_design
        self._update_distances()
