"""Fisher scoring: the one loop by which every method solves for its coefficients."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array

# Past steps from which a slow iteration is extrapolated.
_MEMORY = 5
# A step that has been halved this often is below the rounding error of the coefficients.
_MAX_HALVINGS = 40


@dataclass(frozen=True)
class Control:
    """When to stop, and whether to show progress."""

    max_iter: int = 100
    tol: float = 1e-8
    verbose: bool = False

    def report(self, message: str) -> None:
        if self.verbose:
            print(f"[skrobustgee] {message}", flush=True)

    def rough(self, tol: float = 1e-3) -> Control:
        """Return a quiet, looser control for a fit that only prepares another."""
        return replace(self, tol=max(self.tol, tol), verbose=False)


class Stepper:
    """Takes scoring steps whole while they shrink fast; damps or extrapolates them otherwise.

    The extrapolation is Anderson's: it combines the last few points so that their steps cancel.
    """

    def __init__(self) -> None:
        self._points: list[Array] = []
        self._steps: list[Array] = []
        self._size = np.inf
        self._damping = 1.0
        self._extrapolated = False

    def advance(self, point: Array, step: Array, size: float) -> Array:
        """Return the move from ``point``, given its scoring step and that step's squared size."""
        if size >= self._size:
            last_point, last_step = self._points[-1], self._steps[-1]
            self._points, self._steps = [last_point], [last_step]
            if self._extrapolated:
                self._extrapolated = False
                return last_point + self._damping * last_step - point
            if step @ last_step < 0:
                self._damping = max(self._damping / 2, 1 / 64)
            self._points, self._steps = [], []
        slow = size > 1e-3 * self._size
        self._size = size
        self._points = [*self._points[-_MEMORY:], point]
        self._steps = [*self._steps[-_MEMORY:], step]
        move = self._damping * step
        self._extrapolated = False
        if slow and len(self._points) > 2:
            changes = np.diff(self._steps, axis=0).T
            mix = np.linalg.lstsq(changes, step, rcond=1e-8)[0]
            leap = move - (np.diff(self._points, axis=0).T + self._damping * changes) @ mix
            # A leap backwards heads for a root that repels; a very long one, for none at all.
            if leap @ step > 0 and leap @ leap < 400 * (step @ step):
                self._extrapolated = True
                return leap
        return move


@dataclass(frozen=True, eq=False)
class Step:
    """A scoring step, its squared length, and whether that is within the tolerance."""

    direction: Array
    size: float
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Root:
    """Where an iteration ended. It has ``stopped`` if the equation gave no further step."""

    beta: Array
    n_iter: int
    converged: bool
    stopped: bool = False


class Scoring(ABC):
    """The loop: compute a step, test for convergence, and halve the move until it is accepted.

    A subclass holds one estimating equation, and whatever it reuses from one step to the next.
    """

    def __init__(self, control: Control) -> None:
        self.control, self.stepper = control, Stepper()

    @abstractmethod
    def step(self, beta: Array) -> Step | None:
        """Return the step from these coefficients, or None to stop there."""

    def move(self, beta: Array, step: Step) -> Array:
        """Return the move to try first: the step, damped or extrapolated if progress is slow."""
        return self.stepper.advance(beta, step.direction, step.size)

    def allows(self, beta: Array) -> bool:
        """Say whether the model is defined at these coefficients."""
        return True

    def accepts(self, beta: Array) -> bool:
        """Say whether to move to these coefficients. If so, the next step starts from them."""
        return self.allows(beta)

    def run(self, beta: Array) -> Root:
        for n_iter in range(1, self.control.max_iter + 1):
            if (step := self.step(beta)) is None:
                return Root(beta, n_iter, False, stopped=True)
            self.control.report(f"iteration {n_iter}: step {step.size**0.5:.1e}")
            if step.converged:
                end = beta + step.direction
                return Root(end if self.allows(end) else beta, n_iter, True)
            move = self.move(beta, step)
            tried = (beta + move / 2**count for count in range(_MAX_HALVINGS))
            beta = next(filter(self.accepts, tried), beta)
        return Root(beta, self.control.max_iter, False)
