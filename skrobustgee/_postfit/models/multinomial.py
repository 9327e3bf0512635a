"""A fitted multinomial logit: its probabilities and its account of itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core import Array
from ..._core.arrays import EPS
from ..._inputs.classes import class_order
from ..._methods.gmwm.method import WeightedMoments
from ..._methods.gmwm.solver import MomentEstimate
from .classes import FittedClasses


@dataclass(frozen=True, eq=False, repr=False)
class FittedMultinomial(FittedClasses[WeightedMoments, MomentEstimate]):
    @property
    def order(self) -> Array:
        """The position among the classes of each class code."""
        return class_order(len(self.classes), self.labels.reference)

    def index(self, names: list[str]) -> pd.Index:
        return pd.MultiIndex.from_product(
            [self.classes[self.order[1:]], names], names=["class", "term"]
        )

    def coefficient_names(self) -> list[str]:
        others = self.classes[self.order[1:]]
        return [f"{name} for class {label}" for label in others for name in self.term_names()]

    def outcome_levels(self, scale: str) -> list[tuple[str, list[Any]]]:
        return [
            ("class", (self.classes[self.order[1:]] if scale == "link" else self.classes).tolist())
        ]

    def _scores(self, eta: Array) -> Array:
        scores = np.zeros((len(self.classes), eta.shape[1]))
        scores[self.order[1:]] = eta
        return scores

    def outcomes_at(self, eta: Array) -> tuple[Array, Array]:
        pi = np.clip(special.softmax(self._scores(eta), axis=0), 1e-300, 1 - EPS)
        return pi, pi[:, None] * (np.eye(len(pi))[:, :, None] - pi)[:, self.order[1:]]

    def linked_at(self, eta: Array) -> tuple[Array, Array]:
        scores, own = self._scores(eta), np.eye(len(self.classes), dtype=bool)[:, :, None]
        others = np.where(own, -np.inf, scores)
        slopes = (own - special.softmax(others, axis=1))[:, self.order[1:]]
        return scores - special.logsumexp(others, axis=1), slopes

    def score_coefficients(self) -> Array:
        equations = self.estimate.beta.reshape(len(self.classes) - 1, -1)
        equations = np.vstack([np.zeros(equations.shape[1]), equations])
        # At this scale two classes give what the binomial family gives.
        return 2 * (equations - equations.mean(axis=0))

    def log_proba(self, X: Array, offset: Array | float | None) -> Array:
        return special.log_softmax(self.scores(X, offset), axis=1)

    def scores(self, X: Array, offset: Array | float | None) -> Array:
        """Return each class's log odds against the reference."""
        scores = np.zeros((len(X), len(self.classes)))
        equations = self.estimate.beta.reshape(len(self.classes) - 1, -1)
        for position, beta in zip(self.order[1:], equations, strict=True):
            intercept, slopes = self.basis.split(beta)
            scores[:, position] = X @ slopes + intercept
        scores[:, self.order[1:]] += 0.0 if offset is None else offset
        return scores

    def describe(self) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
        facts, tables = super().describe()
        return facts | {"Reference class": str(self.classes[self.labels.reference])}, tables

    def hints(self) -> list[str]:
        if not self.labels.ordered or len(self.classes) == 2:
            return []
        return [
            "The classes are ordered, and this nominal model ignores their order. That is valid, "
            "but OrdinalGEEClassifier has fewer coefficients."
        ]
