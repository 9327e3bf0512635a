"""A level and a slope that all subjects share, which belong in the mean and not in the effects.

Under the model they count once for each subject, and a misfit within subjects once for each row. So
the mean could leave the data: a large common level, times a spread that follows X, fits any curve
that the formula lacks. Here they count as they would if the rows were independent.
"""

from dataclasses import dataclass
from functools import cached_property

from .._core import Array, inverse
from .._core.arrays import absolute
from .block import SolvedBlock


@dataclass(frozen=True, eq=False)
class CommonEffects:
    """With B for 1 and the time: B' P times the design, the residual and B, over all subjects."""

    by_beta: Array
    misfit: Array
    precision: Array
    # What that precision would be under independence.
    independent: Array

    @classmethod
    def from_block(cls, block: SolvedBlock) -> CommonEffects:
        basis, subject_weights = (
            block.panel.growth.basis,
            block.clusters.repeat(block.subject_weights),
        )
        weighted = block.covariance.solved_basis * subject_weights
        independent = basis * (subject_weights / (block.marginal_variance + block.extra))
        misfit = basis @ (block.covariance.weights * subject_weights * block.mean_residual)
        return cls(weighted @ block.design.T, misfit, weighted @ basis.T, independent @ basis.T)

    def __add__(self, other: CommonEffects) -> CommonEffects:
        fields = "by_beta", "misfit", "precision", "independent"
        return CommonEffects(*(getattr(self, name) + getattr(other, name) for name in fields))

    @cached_property
    def _gain(self) -> Array:
        """The matrix that adds the precision which the common effects lack, and takes none away."""
        deficit, covariance = self.independent - self.precision, inverse(self.precision)
        return covariance @ (deficit + absolute(deficit)) @ covariance / 2

    @cached_property
    def centring(self) -> Array:
        """How much of the misfit each coefficient's equation gains."""
        return self.by_beta.T @ self._gain

    def compute_effects(self, step: Array) -> Array:
        """Return the level and slope that this gain adds to the residuals, after a step."""
        return self._gain @ (self.misfit - self.by_beta @ step)
