"""The steps of the growth model's variances, from sums over the blocks of subjects."""

from dataclasses import dataclass, replace

import numpy as np

from .._core import Array, inverse
from .._covariance.growth import N_PARAMETERS, RATE, curvature
from .leave_one_out import LeaveOneOut
from .panel import Panel, Parameters
from .residuals import OVERDISPERSION_SHARE
from .spread import compute_spread_ridge
from .student import compute_df_scores

# The prior only decides what the data cannot. It centres the level's variance on a half, the
# drift's and the noise's on a quarter, and the slope's on SLOPE_SHARE. The logarithm of each has
# the precision VAGUE, and the other parameters have a precision of one half.
SLOPE_SHARE, VAGUE = 0.05, 0.05
# The degrees of freedom start at PRIOR_DF, where the prior centres them. They stay above MIN_DF,
# so that the t distribution has a variance.
PRIOR_DF, MIN_DF = 50.0, 2.5


@dataclass(frozen=True, eq=False)
class Prior:
    """Normal, for theta and the spread's coefficients together."""

    centre: Array
    precision: Array

    @classmethod
    def from_panel(cls, panel: Panel) -> Prior:
        count, clusters = len(panel.spread_terms), panel.problem.clusters
        # The drift fades over the geometric mean of the study's span and the gap between visits.
        rate = np.log(clusters.n_rows / len(clusters) / 2) / 2 - 1
        centre = np.r_[np.log([0.5, SLOPE_SHARE, 0.25, 0.25]), rate, 0, np.zeros(count)]
        precision = np.where(np.arange(N_PARAMETERS) < RATE, VAGUE, 0.5)
        return cls(centre, np.append(precision, np.full(count, compute_spread_ridge(count))))


class VarianceScoring:
    """The restricted t likelihood's score, and its average information (Gilmour et al., 1995).

    The information is the costly part, so a known one can be passed in.
    """

    def __init__(self, parameters: Parameters, information: Array | None) -> None:
        size, self._parameters = N_PARAMETERS + len(parameters.spread), parameters
        self.score, self._renewing = np.zeros(size), information is None
        self.information = np.zeros((size, size)) if information is None else information
        self._df_score = self._df_information = 0.0

    def add(self, left_out: LeaveOneOut) -> None:
        block = left_out.block
        covariance, clusters, terms = block.covariance, block.clusters, block.panel.spread_terms
        weights, df = block.t_weights, self._parameters.df
        # Extra noise shrinks a row's square twice, where the mixture weights it once. That would
        # shrink the variances, so that more rows look wrong, and so on. The difference is put back.
        lost = block.precision_times_residual**2 * np.where(
            covariance.weights > 0, block.extra, 0.0
        )
        lost *= clusters.repeat(block.counts * weights) * (1 - block.floor / block.predictive)
        variance_scores, by_scale, variates = covariance.scores(
            block.r, block.conditional_residual, left_out.mean_variances, block.counts, weights
        )
        self.score[:N_PARAMETERS] += variance_scores + covariance.local_scores(lost)
        self.score[N_PARAMETERS:] += terms @ (by_scale + lost)
        scores, informations = compute_df_scores(block.distances, block.sizes, df)
        self._df_score += block.counts @ scores
        self._df_information += block.counts @ np.maximum(informations, scores**2 / 2)
        if not self._renewing:
            return
        variates = np.vstack([variates, terms * (2 * block.r * (covariance.weights > 0))])
        weighted = variates * (covariance.weights * clusters.repeat(block.counts * weights))
        along = clusters.sum(variates * block.precision_times_residual)
        shrunk = along * (block.counts * weights / (df + block.distances))
        self.information += (weighted @ covariance.smooth_out(variates).T - shrunk @ along.T) / 2

    def compute_step(self, prior: Prior, free_df: bool) -> tuple[Array, float]:
        """Return the step of theta, the spread and log df, and its square in standard errors."""
        theta, df = self._parameters.theta, self._parameters.df
        score = self.score + prior.precision * (
            prior.centre - np.append(theta, self._parameters.spread)
        )
        information = self.information + np.diag(prior.precision)
        information[:N_PARAMETERS, :N_PARAMETERS] += curvature(theta, self.score[:N_PARAMETERS])
        step, prior_score = inverse(information) @ score, np.log(PRIOR_DF / df) / 2
        df_information = self._df_information + 0.5 + abs(prior_score)
        df_step = free_df * max(
            (self._df_score + prior_score) / df_information, np.log(MIN_DF / df)
        )
        return np.append(step, df_step), float(abs(step @ score) + df_step**2 * df_information)


class CountMoments:
    """The share of extra zeros among counts, and the overdispersion of the valid ones."""

    def __init__(self) -> None:
        # Where hardly any event is expected, the 1 holds the overdispersion at 0.
        self._rows, self._zeros, self._excess, self._squares = 0, 0.0, 0.0, 1.0

    def add(self, left_out: LeaveOneOut) -> None:
        block, panel = left_out.block, left_out.block.panel
        self._rows += panel.problem.n_rows
        if panel.zeros is not None:
            self._zeros += left_out.probability @ panel.zeros
        counted = block.covariance.weights > 0
        weights = (block.kept * block.residuals.counting * counted) ** 2
        weights *= block.clusters.repeat(block.counts)
        mu = block.residuals.mu * counted
        self._excess += weights @ ((panel.problem.y - mu) ** 2 - mu)
        self._squares += weights @ mu**2

    def update_parameters(self, parameters: Parameters) -> Parameters:
        """Update the parameters.

        The overdispersion moves half way, as it changes its own residuals.
        """
        target = OVERDISPERSION_SHARE * max(self._excess / self._squares, 0.0)
        overdispersion = (parameters.overdispersion + target) / 2
        zeros = self._zeros / (self._rows + 1)
        return replace(parameters, extra_zeros=zeros, overdispersion=overdispersion)
