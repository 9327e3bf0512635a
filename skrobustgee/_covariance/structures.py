"""The structures of a subject's covariance: from parameters to its matrix and the derivatives.

Matrices come in stacks. ``places`` is (subjects, rows), and holds the numbers of the visits or the
times, as ``place`` gives them. The response has a variance near 1.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._core import Array
from .banded import Components

# A standard deviation below this share of the response's is at its boundary, as in lme4.
_VANISHED = 1e-4


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """``visits`` are the distinct times, or None where the subjects have no schedule in common."""

    visits: Array | None
    # The mean and the standard deviation of the times.
    centre: float
    unit: float

    name: ClassVar[str]
    # Whether the matrix is linear in the parameters.
    linear: ClassVar[bool] = False
    # Whether it has a meaning only for visits.
    needs_visits: ClassVar[bool] = False
    # Whether it counts the visits between two rows, and so those that nobody attended.
    counts_lags: ClassVar[bool] = False

    @property
    def n_visits(self) -> int:
        return 1 if self.visits is None else len(self.visits)

    @property
    def by_gap(self) -> bool:
        """Whether it reads the real times, and not the numbers of the visits."""
        return self.visits is None

    def place(self, time: Array) -> Array:
        if self.visits is None or self.by_gap:
            return (time - self.centre) / self.unit
        return np.searchsorted(self.visits[:-1], time)

    def whole(self, theta: Array) -> Array:
        """Return the matrix over all the visits."""
        assert self.visits is not None
        return self.matrices(theta, self.place(self.visits)[None])[0][0]

    @abstractmethod
    def start(self, variances: Array) -> Array:
        """Return parameters to start from, given the variance at each visit."""

    @abstractmethod
    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        """Return (subjects, rows, rows), and the derivatives as (subjects, theta, rows, rows)."""

    def components(self, theta: Array) -> Components:
        """Return the same covariance by its components, for a structure that goes by real times."""
        raise AssertionError(f"The {self.name} covariance has a meaning only for visits.")

    def parts(self, theta: Array, variance: float) -> dict[str, float]:
        """Return what a reader wants of the parameters, for a response of this variance."""
        return {}

    def boundary(self, theta: Array) -> str | None:
        """Say which parameter is at its boundary, if one is."""
        return None


class _Linear(Structure):
    """Each element of the matrix is one of the parameters."""

    linear = True

    @abstractmethod
    def _which(self, first: Array, second: Array) -> Array:
        """Return the parameter of each pair of places."""

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        which = self._which(places[:, :, None], places[:, None, :])
        return theta[which], 1.0 * (which[:, None] == np.arange(len(theta))[:, None, None])


class UnstructuredCovariance(_Linear):
    name, needs_visits = "unstructured", True

    def start(self, variances: Array) -> Array:
        matrix = (np.sqrt(np.outer(variances, variances)) + np.diag(variances)) / 2
        return matrix[np.tril_indices(len(variances))]

    def _which(self, first: Array, second: Array) -> Array:
        later = np.maximum(first, second)
        return later * (later + 1) // 2 + np.minimum(first, second)


@dataclass(frozen=True, eq=False)
class Whitened(UnstructuredCovariance):
    """An unstructured matrix written as ``factor @ M @ factor.T``, with M as the parameters.

    The elements of M stay well determined where the matrix itself is nearly singular.
    """

    factor: Array

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        elements = super().matrices(theta, np.arange(self.n_visits)[None])[1][0]
        elements = self.factor @ elements @ self.factor.T
        derivatives = elements[:, places[:, :, None], places[:, None, :]]
        return np.tensordot(theta, derivatives, 1), derivatives.swapaxes(0, 1)


class ToeplitzCovariance(_Linear):
    name, needs_visits, counts_lags = "toeplitz", True, True

    def start(self, variances: Array) -> Array:
        return np.append(1.0, np.full(len(variances) - 1, 0.5))

    def _which(self, first: Array, second: Array) -> Array:
        return np.abs(first - second)


class ExchangeableCovariance(_Linear):
    name = "exchangeable"

    def start(self, variances: Array) -> Array:
        return np.array([1.0, 0.5])

    def _which(self, first: Array, second: Array) -> Array:
        return np.tile(1 - np.eye(first.shape[1], dtype=np.intp), (len(first), 1, 1))

    def components(self, theta: Array) -> Components:
        return Components(np.diag([theta[1], 0]), noise=theta[0] - theta[1])

    def parts(self, theta: Array, variance: float) -> dict[str, float]:
        return {"variance": theta[0] * variance, "correlation": theta[1] / theta[0]}


class IndependenceCovariance(Structure):
    """What is left of any structure when no subject has two rows."""

    name, linear = "independence", True

    def start(self, variances: Array) -> Array:
        return np.ones(1)

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        identity = np.tile(np.eye(places.shape[1]), (len(places), 1, 1))
        return theta[0] * identity, identity[:, None]

    def components(self, theta: Array) -> Components:
        return Components(noise=theta[0])


class AR1Covariance(Structure):
    """The correlation falls by a factor with each visit; without visits, with each unit of time."""

    name, counts_lags = "ar1", True

    def start(self, variances: Array) -> Array:
        return np.array([0.0, 0.0 if self.by_gap else 0.6])

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        gaps = np.abs(places[:, :, None] - places[:, None, :])
        if self.by_gap:
            fading = np.exp(theta[1]) * gaps
            correlation = np.exp(-fading)
            slope = -fading * correlation
        else:
            rho = np.tanh(theta[1])
            correlation, slope = rho**gaps, gaps * rho ** np.maximum(gaps - 1, 0) * (1 - rho**2)
        derivatives = np.exp(theta[0]) * np.stack([correlation, slope], axis=1)
        return derivatives[:, 0], derivatives

    def components(self, theta: Array) -> Components:
        return Components(drift=np.exp(theta[0]), rate=np.exp(theta[1]))

    def parts(self, theta: Array, variance: float) -> dict[str, float]:
        found = {"variance": np.exp(theta[0]) * variance}
        if self.by_gap:
            return found | {"correlation at a gap of 1": np.exp(-np.exp(theta[1]) / self.unit)}
        return found | {"correlation of neighbouring visits": np.tanh(theta[1])}


class Exponential(AR1Covariance):
    """The correlation falls by a factor with each unit of time, whatever the visits."""

    name, counts_lags, by_gap = "exponential", False, True


class RandomSlope(Structure):
    """A level and a slope in time for each subject, and noise.

    The parameters are a Cholesky factor and a standard deviation, so that a variance of 0 is an
    ordinary point for the optimiser.
    """

    name, by_gap = "random_slope", True

    def start(self, variances: Array) -> Array:
        return np.array([0.6, 0.0, 0.3, 0.6])

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        level, along, apart, noise = theta[:4]
        time, identity = places[:, :, None], np.eye(places.shape[1])
        shared, squares = level + along * time, time * places[:, None]
        other, cross = shared.swapaxes(1, 2), shared * places[:, None]
        derivatives = shared + other, cross + cross.swapaxes(1, 2), 2 * apart * squares
        own = np.broadcast_to(2 * noise * identity, squares.shape)
        matrix = shared * other + apart**2 * squares + noise**2 * identity
        return matrix, np.stack([*derivatives, own], axis=1)

    def components(self, theta: Array) -> Components:
        factor = np.array([[theta[0], 0], theta[1:3]])
        return Components(factor @ factor.T, noise=theta[3] ** 2)

    def parts(self, theta: Array, variance: float) -> dict[str, float]:
        slope = np.array([theta[1], theta[2]]) / self.unit
        level = np.array([theta[0], 0.0]) - self.centre * slope
        return {
            "variance of the level at time 0": level @ level * variance,
            "variance of the slope": slope @ slope * variance,
            "their covariance": level @ slope * variance,
            "variance of the noise": theta[3] ** 2 * variance,
        }

    def boundary(self, theta: Array) -> str | None:
        level, along, apart, noise = np.abs(theta[:4])
        if noise < _VANISHED:
            return "the variance of the noise is 0"
        if np.hypot(along, apart) < _VANISHED:
            return "the variance of the slopes is 0"
        singular = level * apart < _VANISHED * np.linalg.norm(theta[:3])
        return "levels and slopes have a correlation of 1 or -1" if singular else None


class Growth(RandomSlope):
    """That, and a drift whose correlation fades with the gap in time."""

    name = "growth"

    def start(self, variances: Array) -> Array:
        return np.array([0.5, 0.0, 0.2, 0.5, 0.5, 0.0])

    def matrices(self, theta: Array, places: Array) -> tuple[Array, Array]:
        matrix, derivatives = super().matrices(theta, places)
        drift, fading = theta[4], np.exp(theta[5]) * np.abs(places[:, :, None] - places[:, None])
        correlation = np.exp(-fading)
        own = np.stack([2 * drift * correlation, -(drift**2) * fading * correlation], axis=1)
        return matrix + drift**2 * correlation, np.concatenate([derivatives, own], axis=1)

    def components(self, theta: Array) -> Components:
        return replace(super().components(theta), drift=theta[4] ** 2, rate=np.exp(theta[5]))

    def parts(self, theta: Array, variance: float) -> dict[str, float]:
        return super().parts(theta, variance) | {
            "variance of the drift": theta[4] ** 2 * variance,
            "time in which it halves": np.log(2) * self.unit * np.exp(-theta[5]),
        }

    def boundary(self, theta: Array) -> str | None:
        drifts = abs(theta[4]) >= _VANISHED
        return super().boundary(theta) or (None if drifts else "the variance of the drift is 0")


STRUCTURES: dict[str, type[Structure]] = {
    kind.name: kind
    for kind in (
        UnstructuredCovariance,
        ToeplitzCovariance,
        AR1Covariance,
        Exponential,
        ExchangeableCovariance,
        RandomSlope,
        Growth,
    )
}
COUNTING_VISITS = [name for name, it in STRUCTURES.items() if it.needs_visits or it.counts_lags]
