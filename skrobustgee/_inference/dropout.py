"""The equation that is weighted for dropout, with allowance for having estimated its weights."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._core import Array
from .factors import RowFactors
from .linearization import Linearization


class WithEstimatedWeights(Linearization):
    """Each cluster's score loses the part that its score for the model of staying explains."""

    # The clusters' scores for the model of dropout, as (coefficients, clusters).
    _staying: Array

    @cached_property
    def _whole(self) -> Array:
        """The scores before they lose that part, as (coefficients, clusters)."""
        return np.hstack(list(super().scores()))  # type: ignore[safe-super]

    @cached_property
    def _explained(self) -> Array:
        """The part of the scores that the model of dropout explains, in the same shape."""
        scores = self._whole
        # Under separation a row of the scores for staying is rounding error, and explains nothing.
        return (self._staying.T @ np.linalg.lstsq(self._staying.T, scores.T, rcond=1e-6)[0]).T

    def scores(self) -> Iterator[Array]:
        yield self._whole - self._explained

    def information_factors(self) -> Iterator[tuple[Array, RowFactors]]:
        done = 0
        for scores, factors in super().information_factors():  # type: ignore[safe-super]
            yield scores - self._explained[:, done : done + len(scores)].T, factors
            done += len(scores)
