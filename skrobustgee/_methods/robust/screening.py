"""Which rows to set aside for their covariates, without losing a level or a class."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..._core import Array, Design, Estimate, Note, Problem, inverse
from ..._inputs.covariates import Covariates

# The fit warns when more than this share of the rows lie beyond the cutoff, but within this
# multiple of it: wrong values would stand further apart.
_WHOLESALE, _CLOSE = 0.15, 3.0
# Mallows weights are rounded up if they would multiply the information in some direction by this.
_FALSE_INFORMATION = 1.1


@dataclass(frozen=True, eq=False)
class Screening:
    """Each row's leverage, the cutoff in use, and each row's weight or a mask of those kept."""

    leverages: Array
    cutoff: float
    weights: Array
    # The automatic rule has the log odds behind its weights.
    log_odds: Array | None = None

    @property
    def keep(self) -> Array:
        return self.weights > 0

    @property
    def fractions(self) -> Array | None:
        """The weights, unless they are all 0 or 1."""
        return None if (self.weights == self.keep).all() else self.weights

    @property
    def notes(self) -> tuple[Note, ...]:
        """A warning, if the rows left out are many and continue the others."""
        n_rows, out = len(self.keep), ~self.keep
        close = np.count_nonzero(self.leverages[out] <= _CLOSE * self.cutoff)
        if close <= _WHOLESALE * n_rows + 2 * np.sqrt(_WHOLESALE * n_rows):
            return ()
        message = (
            f"The leverage rule left out {out.mean():.0%} of the rows, and many of them only just, "
            "so they are probably not wrong values: the covariates do not form one ellipsoid. "
            "Transform long-tailed columns, add the factor that divides the rows, or fit without "
            "the rule (weighting='schweppe', or leverage=None)."
        )
        return (Note("covariate_outliers", "data", message),)


def screen(
    leverages: Array, cutoff: float, design: Design, covariates: Covariates, classes: Array | None
) -> Screening:
    """Keep the rows up to the cutoff, guarding each level of a dummy and each class code.

    Both guards leave the choice of rows a function of X alone, so that it causes no bias.
    """
    leverages = leverages.copy()
    typical = min(float(np.median(leverages)), cutoff / 2) or cutoff / 2
    for level in chain(covariates.levels(), covariates.supports()):
        centre, upper = np.quantile(leverages[level], [0.5, 0.75])
        if upper > cutoff and centre > typical:
            # The level as a whole is unusual, so its rows are judged against each other.
            leverages[level] *= typical / centre
    if classes is not None:
        lost = np.bincount(classes, leverages > cutoff) > np.bincount(classes) / 2
        for code in np.flatnonzero(lost):
            most = np.quantile(leverages[classes == code], 0.75, method="higher")
            cutoff = max(cutoff, float(most))
    return Screening(leverages, cutoff, design.with_full_rank(leverages <= cutoff, leverages))


def loses_precision(problem: Problem, screening: Screening, near: Estimate) -> bool:
    """Say whether partial weights would make the fit much less precise than weights of 0 and 1.

    A strong correlation cancels a subject's level between its rows, but only at equal weights.
    What is left over then passes for information, and is noise.
    """
    if screening.fractions is None or not problem.family.valid(problem.mean(near.beta)).all():
        return False
    tapered, whole = (
        part.information(part.solved_terms(near.beta), near.alpha)
        for part in map(problem.weighted, (screening.weights, screening.keep))
    )
    return bool(np.linalg.eigvals(inverse(whole) @ tapered).real.max() > _FALSE_INFORMATION)
