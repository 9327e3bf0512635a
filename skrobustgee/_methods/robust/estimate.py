"""What the results of all robust regressions hold."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core import Array, Estimate, Family, Problem, placed, product
from ..._core.families.counts import Poisson
from ..._core.problem import PsiFunction, Terms
from ..._outliers.noise import Noise, compute_truncated_variance
from ..._outliers.result import OutlierResult


@dataclass(frozen=True, eq=False, kw_only=True)
class RobustEstimate(Estimate):
    """A root of a robust equation, and the rows that are flagged."""

    outliers: Array
    # The method's psi and its slope, for the rows of positive weight. None is the classical one.
    residual: Array | None = None
    psi_slope: Array | None = None
    # The good rows' dispersion is noise[0] + noise[1] * mu.
    noise: tuple[float, float] | None = None
    # Why each row is flagged, if a model of the good rows judged them.
    detection: OutlierResult | None = None
    # Each row's robustness weight where it is fractional, and under a t model its subject's weight.
    kept: Array | None = None
    subject_weight: Array | None = None
    # How each cluster moves the coefficients through the t model's weights, by cluster code.
    indirect: Array | None = None
    # The share of Kauermann and Carroll's correction that the plain sandwich takes.
    debiasing: float = 0.0

    @property
    def has_probabilities(self) -> bool:
        return self.detection is not None and self.detection.probability is not None

    @property
    def flagged(self) -> Array:
        return self.outliers

    @property
    def has_psi(self) -> bool:
        return self.residual is not None

    @property
    def weight_corrections(self) -> tuple[Array | None, float]:
        return self.indirect, self.debiasing

    @property
    def robustness(self) -> Array:
        """Each row's weight, apart from a psi function's. Format 3 also weighted its subject."""
        subject_weight = (
            None
            if self.residual is None or self.subject_weight is None
            else np.minimum(self.subject_weight, 1)
        )
        weights = product(self.weights, self.kept, subject_weight)
        return np.ones(len(self.outliers)) if weights is None else 1.0 * weights

    def equation(self, problem: Problem) -> Problem:
        if self.kept is not None:
            problem = problem.downweighted(self.kept, self.subject_weight)
        return super().equation(problem)

    @property
    def trusted(self) -> Array:
        rows = ~self.outliers
        if self.has_probabilities and self.residual is None:  # The classical equation, weighted.
            rows = self.robustness
        elif self.detection is not None and self.detection.probability is not None:
            # A row's weight falls smoothly around a probability of one half, so that nothing jumps
            # when it is flagged.
            rows = np.clip(1.5 - 2 * np.nan_to_num(self.detection.probability, nan=1.0), 0, 1)
        return rows if self.given is None else rows * self.given

    def terms(self, part: Problem) -> Terms:
        terms = part.solved_terms(self.beta)
        if self.residual is None:
            return terms
        return replace(terms, residual=self.residual, psi_slope=self.psi_slope)

    def held_psi(self, part: Problem) -> PsiFunction | None:
        if self.residual is None:
            return None
        fitted, slope, deviation = part.mean(self.beta), self.psi_slope, part.family.deviation
        psi, share = self.residual * deviation(fitted), 1.0 if slope is None else slope
        return lambda residual, mu: ((psi + share * (fitted - mu)) / deviation(mu), slope)

    def retained_variance(self, cutoff: float, mu: Array | None = None) -> Array | float:
        """Only a fit that cuts its rows at a distance loses the tails. Counts need their ``mu``."""
        if self.residual is None or self.has_probabilities:
            return 1.0
        if mu is None:
            return compute_truncated_variance(cutoff)
        return (
            1.0
            if self.noise is None
            else Noise(Poisson(), *self.noise).compute_window_moments(mu, cutoff)[1]
        )

    def in_family(self, part: Problem, family: Family) -> Self:
        if self.residual is None:
            return self
        mu = part.mean(self.beta)
        return replace(
            self, residual=self.residual * part.family.deviation(mu) / family.deviation(mu)
        )

    def moved(self, part: Problem, beta: Array) -> Self:
        if self.residual is None:
            return replace(self, beta=beta)
        residual = part.solved_terms(beta, self.held_psi(part)).residual
        return replace(self, beta=beta, residual=residual)

    def among(self, used: Array) -> Self:
        """Return the fit to the rows in a mask as one to all rows. The others are not flagged."""
        weights, kept, subject_weight = (
            None if each is None else placed(each, used, 1)
            for each in (self.weights, self.kept, self.subject_weight)
        )
        detection = None if self.detection is None else self.detection.among(used)
        outliers = placed(self.outliers, used)
        return replace(
            self,
            weights=weights,
            kept=kept,
            subject_weight=subject_weight,
            outliers=outliers,
            detection=detection,
        )


@dataclass(frozen=True, eq=False)
class ValidRows:
    """The mean and the variance of the valid rows, for the methods that start from the detector.

    The rows on a ``point_mass`` are data, but are not described by these.
    """

    beta: Array
    noise: Noise
    point_mass: Array
    detection: OutlierResult

    def compute_residuals(self, problem: Problem) -> Array:
        z = self.noise.compute_scores(problem.y, problem.mean(self.beta))
        return np.where(self.point_mass, 0.0, z)
