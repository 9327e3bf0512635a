"""A correlation for each lag between visits, and none beyond a largest lag."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..._core import Array, Clusters, Note
from .patterned import Unstructured, made_definite


@dataclass(frozen=True, eq=False)
class Toeplitz(Unstructured):
    """A lag counts visits, whatever the time between them. alpha is the whole matrix."""

    max_lag: int = 0

    name = "toeplitz"

    @classmethod
    def build(cls, clusters: Clusters, choice: Any, visits: Array | None) -> Toeplitz:
        """``choice`` is the largest lag, or None for all."""
        assert visits is not None
        return cls(clusters, visits, min(choice or len(visits), len(visits) - 1))

    def _by_lag(self, matrix: Array) -> Array:
        return np.array([np.trace(matrix, lag) for lag in range(1, self.max_lag + 1)])

    def estimate(self, e: Array, weights: Array | None, near: Array) -> tuple[Array, Note | None]:
        if self.clusters.largest == 1:
            return self.neutral, None
        counts = self._by_lag(self._pair_counts if weights is None else self._products(weights))
        sums = self._by_lag(self._products(e if weights is None else e * weights))
        band = np.zeros(len(self.visits))
        # A lag that no pair of rows has lies between its neighbours. Only forecasts use it.
        lags, seen = np.arange(self.max_lag + 1), np.append(True, counts > 0)
        known = np.append(1.0, sums[seen[1:]] / counts[seen[1:]])
        band[lags] = np.interp(lags, lags[seen], known, right=0.0)
        alpha, repaired = made_definite(linalg.toeplitz(band))
        if not repaired:
            return alpha, None
        return alpha, Note(
            "correlation_repaired",
            "correlation",
            "The Toeplitz correlation is not positive definite as estimated, and was shrunk "
            "towards independence. A strong correlation cannot end at a short lag: raise max_lag, "
            "or try 'ar1' or 'exchangeable'.",
        )

    def parameters(self, alpha: Array) -> Array:
        return alpha[0, 1 : self.max_lag + 1].copy()

    def parameter_names(self) -> list[str]:
        return [f"lag {lag}" for lag in range(1, self.max_lag + 1)]

    def pair_sums(self, alpha: Array, a: Array, b: Array) -> Array:
        a, b = self._table(a), self._table(b)
        lags = range(1, self.max_lag + 1)
        sums = [(a[lag:] * b[:-lag] + a[:-lag] * b[lag:]).sum(axis=0) for lag in lags]
        return np.reshape(sums, (self.max_lag, a.shape[1]))
