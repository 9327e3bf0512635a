"""A fitted binomial regression that knows its two outcomes as classes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core import Array
from ..._core.arrays import EPS
from ..._inputs.classes import class_order
from .classes import class_shares, is_weighted
from .regression import FittedRegression


@dataclass(frozen=True, eq=False, repr=False)
class FittedBinary(FittedRegression):
    """The event is the class that is not the reference."""

    @property
    def classes(self) -> Array:
        assert self.labels.classes is not None
        return self.labels.classes

    @property
    def order(self) -> Array:
        """The positions among the classes of the reference and of the event."""
        return class_order(2, self.labels.reference)

    @property
    def observed(self) -> Array:
        return self.order[(self.data.y == 1) * 1]

    def log_proba(self, X: Array, offset: Array | float | None) -> Array:
        """Return the logarithms of the classes' probabilities, for coded rows."""
        risks = self.means_at(X, offset)
        self.warn_if_impossible(risks)
        risks = np.clip(risks, EPS, 1 - EPS)
        return np.column_stack([np.log1p(-risks), np.log(risks)])[:, self.order]

    def class_attributes(self) -> dict[str, Any]:
        """Return the attributes in scikit-learn's form, in which they favour the second class."""
        (intercept, slopes), sign = self.basis.split(self.estimate.beta), 2.0 * self.order[1] - 1
        return {
            "classes_": self.classes.copy(),
            "coef_": sign * slopes[None],
            "intercept_": np.array([sign * intercept]),
        }

    def row_report(self) -> tuple[dict[str, Array], Array]:
        columns, flagged = super().row_report()
        events, risks = columns.pop("observed"), columns.pop("expected")
        labelled = {
            "observed": self.classes[self.observed],
            "expected": self.classes[self.order[(risks > 0.5) * 1]],
            "probability": np.where(events, risks, 1 - risks),
        }
        return labelled | columns, flagged

    def to_remember(self) -> list[Callable[[Any], Any]]:
        return [*super().to_remember(), class_shares, is_weighted]
