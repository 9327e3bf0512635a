"""The mixed model without each subject in turn, started from the fit to all of them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import Array, Control, Problem
from ..._covariance.structures import Structure
from .maximum import Standardized, maximum
from .optimiser import Maximum, maximise
from .subjects import LikelihoodRows, stacks_of

# Information below this share of the largest is rounding error: no subject is left to give it.
_FLAT = 1e-11
# The jackknife reads differences of about one part in the number of subjects, which this resolves.
_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Refit:
    """The coefficients, and the parameters of the covariance up to a factor."""

    beta: Array
    theta: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class Jackknife:
    scaled: Standardized
    rows: LikelihoodRows
    structure: Structure
    whole: Refit
    reml: bool
    control: Control

    @classmethod
    def of(
        cls,
        problem: Problem,
        structure: Structure,
        columns: Array | None,
        reml: bool,
        control: Control,
    ) -> Jackknife:
        scaled = Standardized.of(problem, structure, columns, 0.0)
        assert scaled.rows is not None
        found = maximum(scaled.rows, structure, reml, control)[0]
        whole = _refit(scaled, found, np.eye(len(scaled.start)))
        rough = replace(control, tol=max(control.tol, _TOLERANCE), verbose=False)
        return cls(scaled, scaled.rows, found.likelihood.structure, whole, reml, rough)

    def without(self, subject: int) -> Refit:
        """Refit without the subject of this code. A coefficient that it alone informs is held."""
        clusters, theta = self.rows.clusters, self.whole.theta
        kept = np.flatnonzero(clusters.repeat(clusters.ids != subject))
        if len(kept) == clusters.n_rows:
            return self.whole
        rows = self.rows.take(kept, clusters.take(kept))
        values, axes = np.linalg.eigh((design := rows.table[:, :-1]).T @ design)
        axes = axes[:, values > _FLAT * values[-1]]
        rows = replace(rows, table=np.column_stack([design @ axes, rows.table[:, -1]]))
        stacks = stacks_of(rows, self.structure, len(theta))
        return _refit(
            self.scaled, maximise(stacks, self.structure, theta, self.reml, self.control), axes
        )

    def covariances(self, theta: Array, visits: Array, strata: Array, terms: Array) -> Array:
        """Return each subject's matrix over these visits, at which it has these ``terms``."""
        count = self.rows.terms.shape[1]
        owns = (self.rows.parameters_of(code, len(theta)) for code in range(strata.max() + 1))
        matrices = [self.structure.whole(theta[at[: len(at) - count]]) for at in owns]
        roots = np.exp(terms @ theta[len(theta) - count :] / 2)
        return (
            np.array(matrices)[np.ix_(strata, visits, visits)] * roots[:, :, None] * roots[:, None]
        )


def _refit(scaled: Standardized, found: Maximum, axes: Array) -> Refit:
    beta = scaled.start + axes @ found.likelihood.beta * np.sqrt(scaled.variance)
    return Refit(beta, found.likelihood.theta, found.converged)
