"""The result of outlier detection: which rows are flagged, why, and by what model."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from .._core import Array, Note, placed
from .outlier_model import OutlierModel
from .spread import SpreadSource


class Reason(IntEnum):
    """Why a row is flagged. Pickles store these numbers."""

    NONE = 0
    RESPONSE = 1
    WITHIN = 2
    SUBJECT = 3
    COVARIATE = 4


REASONS = ("", "response", "within subject", "subject", "covariate")


def _build_empty_field() -> Any:
    return field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class OutlierResult:
    """The flags and what they rest on. Per-row arrays follow the sorted rows.

    An exact fit has no ``outlier_model``, and so no probabilities and no view of the subjects.
    """

    reasons: Array
    # Each row's standardized residual against the population.
    residual: Array
    # The response that the subject's other rows predict, and the standardized residual from it.
    subject_expected: Array = _build_empty_field()
    subject_residual: Array = _build_empty_field()
    probability: Array | None = None
    outlier_model: OutlierModel | None = None
    # The growth model's weights for each row, in the form of ``RowResiduals.build_deletions``.
    deletions: Array | None = None

    # What the spread follows, with how many times it widens, and where it is widest. None if that
    # was not examined.
    spread: tuple[tuple[SpreadSource, float, str], ...] | None = None
    # The largest factor on a row's dispersion.
    widest: float = 1.0
    # The responses that form a point mass, and are kept as data.
    point_masses: tuple[float, ...] = ()
    # How many remote rows are kept, and by what factor they narrow the fit.
    remote: tuple[int, float] = (0, 1.0)
    # The growth model's variance components with their shares, and its degrees of freedom.
    components: tuple[tuple[str, float], ...] = ()
    df: float = np.inf

    # The remaining fields are the inputs of the final fit, and are not stored after it.
    log_odds: Array = _build_empty_field()
    # The mean of the valid rows, and the rows that are data without being described by it.
    beta: Array = _build_empty_field()
    point_mass: Array = _build_empty_field()
    # Each row's weight in the growth model, and its variance alone and given its subject's rows.
    growth_weight: Array = _build_empty_field()
    variance: Array = _build_empty_field()
    conditional_variance: Array = _build_empty_field()
    # The rows whose covariates lie beyond a gap.
    isolated: Array = _build_empty_field()
    # The trimmed start: the rows that were searched, those that it fits, and its coefficients.
    searched: Array = _build_empty_field()
    raw_support: Array = _build_empty_field()
    raw_beta: Array = _build_empty_field()
    n_iter: int = 0
    converged: bool = True
    notes: tuple[Note, ...] = ()

    @property
    def flagged(self) -> Array:
        return self.reasons != Reason.NONE

    def drop_fit_inputs(self) -> OutlierResult:
        empty: dict[str, Any] = dict.fromkeys((*_FIT_ARRAYS, "beta", "raw_beta"), np.empty(0))
        return replace(self, notes=(), **empty)

    def take(self, rows: Array) -> OutlierResult:
        """Return the result for the rows at these indices, which may repeat."""
        arrays = self._get_row_arrays("reasons", "residual", *_MODEL_ARRAYS, *_FIT_ARRAYS)
        return replace(self, **{name: values[rows] for name, values in arrays.items()})

    def among(self, used: Array) -> OutlierResult:
        """Extend a result for the rows in a mask to all rows. The others are not examined."""
        arrays = self._get_row_arrays(*_MODEL_ARRAYS)
        return replace(
            self,
            reasons=placed(self.reasons, used),
            residual=placed(self.residual, used),
            **{name: placed(values, used, np.nan) for name, values in arrays.items()},
        )

    def _get_row_arrays(self, *names: str) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in names}
        return {name: array for name, array in arrays.items() if array is not None and array.size}

    def flag_covariates(self, rows: Array) -> OutlierResult:
        """Return the result with the rows in this mask flagged for their covariates.

        Those flags come from the leverage rule and not from the model, so they have no probability.
        """
        probability = self.probability
        if probability is not None:
            probability = np.where(rows & ~self.flagged, np.nan, probability)
        reasons = np.where(rows, Reason.COVARIATE, self.reasons).astype(np.int8)
        return replace(self, reasons=reasons, probability=probability)


_MODEL_ARRAYS = "subject_expected", "subject_residual", "probability", "deletions"
_FIT_ARRAYS = (
    *("log_odds", "point_mass", "growth_weight", "variance", "conditional_variance"),
    *("isolated", "searched", "raw_support"),
)
