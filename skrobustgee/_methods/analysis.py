"""The steps of every fit: from checked data to coefficients, and on request their covariance."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core import Array, Control, Estimate, Note
from .._core.design import Basis
from .._covariance.working.patterned import MAX_VISITS
from .._inference.bootstrap import bootstrap_covariance
from .._inference.covariances import Covariance, covariance, no_covariance
from .._inference.effective import with_effective
from .._inference.linearization import Linearization
from .._inputs.dataset import Dataset, Layout
from .._inputs.parameters import NOT_MODEL_BASED, penalty_of
from .._inputs.study import Study
from .base import Method
from .mmrm.fit import MixedEstimate
from .multiclass.method import ClassMethod

_NO_FINITE_FIT = (
    "The fit broke down numerically. X, y or the offset may span too many orders of magnitude, or "
    "not suit the family and link."
)


@dataclass(frozen=True, eq=False)
class Solution:
    """A method's result, in the working coordinates ``basis``."""

    basis: Basis
    estimate: Any
    notes: tuple[Note, ...]
    cache: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Analysis[M: Method]:
    """A method, with what every estimator adds to it. ``name`` is the estimator's."""

    name: str
    method: M
    intercept: bool
    cov_type: str = "robust"
    n_bootstrap: int = 500
    seed: int = 0
    n_jobs: int | None = None
    # The penalty's alpha and l1_ratio, if there is one.
    shrinkage: tuple[Any, float] | None = None

    @classmethod
    def of(cls, name: str, method: M, parameters: Mapping[str, Any]) -> Analysis[M]:
        """Take the settings from an estimator's checked parameters."""
        control = Control(parameters["max_iter"], parameters["tol"], bool(parameters["verbose"]))
        return cls(
            name,
            replace(method, control=control),
            bool(parameters.get("fit_intercept", True)),
            parameters["cov_type"],
            parameters["n_bootstrap"],
            parameters["random_state"],
            parameters["n_jobs"],
            penalty_of(parameters),
        )

    def run(self, study: Study) -> tuple[Solution, dict[str, Any]]:
        """Fit the data. Also return the attributes that a fitted estimator shows."""
        with _translate_numerical_errors(study.data):
            return self._run(study)

    def _run(self, study: Study) -> tuple[Solution, dict[str, Any]]:
        shrinkage = self.shrinkage
        shrinkage = shrinkage and (study.schema.by_column(shrinkage[0]), shrinkage[1])
        layout = Layout.of(study.data, self.intercept, shrinkage)
        notes = self.method.check(layout, study.labels)
        if (
            self.cov_type == "naive"
            and study.data.weights is not None
            and isinstance(self.method, ClassMethod)
        ):
            raise ValueError(
                f"sample_weight is not supported with cov_type='naive': {NOT_MODEL_BASED}."
            )

        problem = self.method.pose(layout)
        try:
            estimate = self.method.fit(problem, layout)
        except ValueError as error:  # A fault of the data may well be the cause.
            if type(error) is ValueError:
                error.args = (
                    " ".join(
                        [*(note.message for note in notes if note.category == "data"), str(error)]
                    ),
                )
            raise
        problem = self.method.at_estimate(problem, estimate)
        if not np.isfinite(estimate.beta).all() or np.isinf(getattr(estimate, "scale", 1.0)):
            raise ArithmeticError
        fit = self.method.linearize(problem, estimate)
        notes += [*estimate.notes, *self.method.review(fit, estimate), *self._unconverged(estimate)]

        attributes = self.method.attributes(problem, layout, study.labels, estimate) | {
            "coef_names_": np.array(study.schema.coded_names, dtype=object),
            "n_groups_": len(fit.clusters),
            "n_iter_": estimate.n_iter,
            "converged_": estimate.converged,
        }
        cache = {"layout": (layout.order, layout.clusters.bounds, self.method.step(problem))}
        return Solution(layout.basis, estimate, tuple(notes), cache), attributes

    def compute_covariance(self, fit: Linearization, data: Dataset, basis: Basis) -> Covariance:
        """Return the covariance of the working coefficients, with their effective clusters."""
        size = len(fit.bread)
        if self.shrinkage is not None:
            return no_covariance(size, len(fit.clusters))
        to_user = self.method.to_user(basis, size)
        with _translate_numerical_errors(data):
            if self.cov_type == "bootstrap":
                cov = self._bootstrap(data, basis)
            else:
                cov = covariance(fit, "cr2" if self.cov_type == "auto" else self.cov_type, to_user)
            if not np.isfinite(to_user @ cov.matrix @ to_user.T).all():
                raise ArithmeticError
            return with_effective(cov, fit, to_user)

    def _unconverged(self, estimate: Any) -> list[Note]:
        explained = any(
            note.category == "separation" or note.code == "no_maximum" for note in estimate.notes
        )
        if estimate.converged or explained:
            return []
        message = (
            f"{self.name} did not converge in max_iter={self.method.control.max_iter} iterations. "
            "Raise max_iter, or simplify the model."
        )
        by_moments = isinstance(estimate, Estimate) and not isinstance(estimate, MixedEstimate)
        if by_moments and np.any(estimate.alpha):
            message += (
                " If that does not help, use correlation='independence': with another, the "
                "equation can lack a solution, as when a level has few clusters."
            )
        return [Note("not_converged", "convergence", message)]

    def _bootstrap(self, data: Dataset, basis: Basis) -> Covariance:
        refit = partial(_refit_resample, self.method.for_resamples(len(data.y)), data, basis)
        verbose = self.method.control.verbose
        return bootstrap_covariance(
            refit, data.groups, self.n_bootstrap, self.seed, self.n_jobs, verbose
        )


def _breakdown(data: Dataset) -> str:
    """Name the likeliest cause of arithmetic that failed."""
    sizes = np.bincount(data.groups[data.seen])
    count, width = np.count_nonzero(sizes), data.X.shape[1]
    if count > width + 1 and not 1 < count <= sizes.max() + 1 <= MAX_VISITS:
        return _NO_FINITE_FIT
    return (
        f"The fit broke down numerically, probably as there are too few subjects: {count}, for "
        f"{width} columns and up to {sizes.max()} rows each. Take a simpler mean, correlation or "
        "cov_type. Or else X, y or the offset do not suit the family and link."
    )


@contextmanager
def _translate_numerical_errors(data: Dataset) -> Iterator[None]:
    """Silence NumPy's warnings, and raise a ValueError for arithmetic that fails."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise ValueError(_breakdown(data)) from error


def _refit_resample(
    method: Method, data: Dataset, basis: Basis, rows: Array, groups: Array
) -> Array | None:
    layout = Layout.of(data.take(rows, groups), basis)
    if not method.can_refit(layout, data):
        return None
    try:
        with np.errstate(all="ignore"):
            estimate = method.fit(method.pose(layout), layout)
    except ValueError, ArithmeticError:
        return None
    return estimate.beta if estimate.converged else None
