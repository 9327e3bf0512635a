"""The predictive distribution of some values, and the standardized residual z of any value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._core import Array, Family
from .._core.families import Gaussian
from .densities import estimate_batch_table

# A density is integrated over an interval by the Gauss-Legendre rule on three nodes.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The deviance residual of a count is nearly normal if the count's interval starts this far below
# it, and not half a count: a gamma variable's median is a third below its mean.
_INTERVAL_OFFSET = 1 / 3
_ROW_FIELDS = "y", "mean", "centre", "sd", "zeros"


@dataclass(frozen=True)
class ArcsinhTransform:
    """Linear within ``knee`` of ``origin``, and logarithmic far from it."""

    origin: float
    knee: float

    def apply(self, values: Array) -> Array:
        return np.arcsinh((values - self.origin) / self.knee)

    def invert(self, transformed: Array) -> Array:
        return self.origin + self.knee * np.sinh(transformed)

    def compute_slope(self, values: Array) -> Array:
        return 1 / np.hypot(values - self.origin, self.knee)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A valid value's deviance residual from ``mean`` has location ``centre`` and scale ``sd``.

    ``zeros`` marks the counts of 0, and ``rounding`` is the standard deviation of rounding. With a
    ``transform``, the family is normal and describes the transformed values.
    """

    family: Family
    y: Array
    mean: Array
    centre: Array
    sd: Array
    zeros: Array
    rounding: float = 0.0
    transform: ArcsinhTransform | None = None

    @classmethod
    def from_transformed(
        cls, values: Array, location: Array | float, sd: Array | float, transform: ArcsinhTransform
    ) -> Prediction:
        zeros = np.zeros(len(values))
        return cls(
            Gaussian(), values, zeros, zeros + location, zeros + sd, zeros > 0, transform=transform
        )

    def take(self, rows: Array | slice) -> Prediction:
        return replace(self, **{name: getattr(self, name)[rows] for name in _ROW_FIELDS})

    def standardize(self, values: Array) -> Array:
        """Return the z that these values would have."""
        if self.transform is not None:
            return (self.transform.apply(values) - self.centre) / self.sd
        if self.family.normal:
            return (values - self.mean - self.centre) / self.sd
        return (self.family.deviance_residuals(values, self.mean) - self.centre) / self.sd

    @cached_property
    def z(self) -> Array:
        return self.standardize(self.y)

    @cached_property
    def possible(self) -> Array:
        """The rows whose mean the family allows, and whose z can be squared without overflow."""
        return self.family.valid(self.mean) & (np.abs(self.z) < 1e50)

    def compute_upper_limits(self, counts: Array | float) -> Array:
        """Return the z at which the interval of each count ends."""
        return self.standardize(np.add(counts, 1 - _INTERVAL_OFFSET))

    def compute_nodes(self, values: Array) -> tuple[Array, Array]:
        """Return nodes z and weights, along a first axis, that turn a density of z into one of y.

        For a count that gives its probability.
        """
        if self.transform is not None:
            slopes = self.transform.compute_slope(values) / self.sd
            return self.standardize(values)[None], slopes[None]
        if self.family.normal:
            return self.standardize(values)[None], np.broadcast_to(1 / self.sd, (1, *values.shape))
        if not self.family.counts:
            low, high = (self.standardize(values * (1 + step)) for step in (-1e-6, 1e-6))
            return self.standardize(values)[None], ((high - low) / (2e-6 * values))[None]
        high = self.compute_upper_limits(values)
        low = np.where(
            values > _INTERVAL_OFFSET,
            self.compute_upper_limits(values - 1),
            np.minimum(high, 0) - 1,
        )
        half_width = (high - low) / 2
        nodes = high + np.multiply.outer(_NODES - 1, half_width)
        return nodes, np.multiply.outer(_WEIGHTS, half_width)

    def estimate_batches(self, weights: Array) -> Array:
        """Return the table of batches among rows with these weights. Extra zeros are no batch.

        A count or a rounded value is spread over its interval, or each value would be a batch.
        """
        z = self.compute_nodes(self.y)[0] if self.family.counts else self.z[None]
        z = np.where(self.zeros, np.maximum(z, 0), z)
        if self.rounding:
            z = z + np.outer(_NODES, self.rounding / self.sd)
        node_weights = np.outer(_WEIGHTS / 2 if len(z) > 1 else 1, weights) * np.isfinite(z)
        return estimate_batch_table(np.where(node_weights, z, 0).ravel(), node_weights.ravel())


def concatenate_predictions(predictions: Sequence[Prediction]) -> Prediction:
    if len(predictions) == 1:
        return predictions[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(prediction, name) for prediction in predictions])
        for name in _ROW_FIELDS
    }
    return replace(predictions[0], **arrays)


def compute_shrinkage(distance: Array, variance: Array, prior_variance: Array | float) -> Array:
    """Return the share by which a prediction moves to the marginal mean, ``distance`` away.

    This is James and Stein's factor for a prediction of this sampling ``variance``. It is 1 where
    the other rows do not determine the prediction, and near 0 where they support the distance. So
    a formula cannot hide a gross error by giving it a coefficient of its own.
    """
    return variance / (variance + prior_variance + np.maximum(distance**2 - variance, 0))
