"""A fitted cumulative model: its probabilities, and the test of its parallel slopes."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Note
from ..._core.arrays import EPS
from ..._core.links import LINKS, Link
from ..._inference.covariances import covariance, reference_for
from ..._inference.linearization import step_to_root
from ..._inference.wald import Hypothesis
from ..._methods.multiclass.linearization import class_linearization
from ..._methods.ordinal.cumulative import class_slopes, shared_slopes
from ..._methods.ordinal.method import Ordinal, OrdinalEstimate
from ..._methods.ordinal.ranking import reversed_pair
from ..tables.sources import table_of_tests
from .classes import FittedClasses


@dataclass(frozen=True, eq=False, repr=False)
class FittedOrdinal(FittedClasses[Ordinal, OrdinalEstimate]):
    @property
    def order(self) -> Array:
        return np.array(self.labels.ranking)

    @property
    def stacking(self) -> Array:
        return shared_slopes(len(self.classes) - 1, self.basis.matrix.shape[1])

    @property
    def coefficient_link(self) -> Link:
        return LINKS[self.method.distribution.link]

    def term_names(self) -> list[str]:
        cuts = [f"threshold[{low}|{high}]" for low, high in pairwise(self.classes[self.order])]
        return cuts + self.schema.coded_names

    def index(self, names: list[str]) -> pd.Index:
        return pd.Index(names, name="term")

    def score_coefficients(self) -> Array:
        return self.equations()[:1]

    def outcome_levels(self, scale: str) -> list[tuple[str, list[Any]]]:
        return [] if scale == "link" else [("class", self.classes[self.order].tolist())]

    def compared_at(self, eta: Array) -> tuple[Array, Array]:
        """Return the latent mean, measured from the mean threshold."""
        return -eta.mean(axis=0, keepdims=True), np.full((1, *eta.shape), -1 / len(eta))

    def outcomes_at(self, eta: Array) -> tuple[Array, Array]:
        pi, density = self.method.distribution.probabilities(eta)
        return np.minimum(pi, 1 - EPS), class_slopes(density)

    def linked_at(self, eta: Array) -> tuple[Array, Array]:
        pi, slopes = self.outcomes_at(eta)
        others = (1 - np.eye(len(pi))) @ pi
        return np.log(pi / others), slopes / (pi * others)[:, None]

    def shifts(self, offset: Array | float | None) -> Array | float:
        return -super().shifts(offset)

    def log_proba(self, X: Array, offset: Array | float | None) -> Array:
        eta = self.equations() @ self.basis.design(X).columns + self.shifts(offset)
        return np.log(self.method.distribution.probabilities(eta)[0][np.argsort(self.order)].T)

    def order_notes(self) -> tuple[Note, ...]:
        """Return a note if y is coded 0, 1, 2 in an order that the covariates contradict."""
        if self.classes.tolist() != list(range(len(self.classes))) or len(self.classes) == 2:
            return ()
        rows = self.averaged_rows() & self.data.seen
        slopes = self.coefficients()[0] @ self.estimate.beta
        predictor = self.data.X @ slopes[len(self.classes) - 1 :]
        predictor += 0.0 if self.data.offset is None else self.data.offset
        pair = reversed_pair(predictor[rows], self.data.y[rows], self.data.groups[rows])
        if pair is None:
            return ()
        low, high = self.classes[self.order[list(pair)]]
        message = (
            f"Class {high} ranks above class {low}, but its covariates clearly place it below. If "
            "y was recoded in alphabetical order, as cross_val_predict and LabelEncoder do, its "
            "order is lost: pass y.cat.codes. If the classes have no order, use "
            "GMWMMultinomialClassifier."
        )
        return (Note("class_order", "data", message),)

    def hints(self) -> list[str]:
        return []


def proportional_odds_test(model: FittedOrdinal) -> pd.DataFrame:
    """Test whether each term has the same effect at every threshold, as the model assumes.

    It is the score test against slopes that differ between thresholds, and allows for the clusters.
    For the probit and cloglog links it tests the same parallel lines. A small p-value says that one
    coefficient averages different effects; compare with a nominal model.

    Returns
    -------
    DataFrame
        ``df``, ``statistic`` and ``p_value`` for all terms together ("overall"), and for each.
        They follow ``cov_type``, but take the sandwich in place of the bootstrap and of "auto".
    """
    model.refuse_penalty("proportional_odds_test")
    cuts, estimate = len(model.classes) - 1, model.estimate
    if cuts == 1 or not model.schema.coded_names:
        raise ValueError("The test needs three classes or more, and a covariate.")
    equation = model.method.equation(model.posed()[1], estimate)
    beta = model.stacking @ estimate.beta
    free = replace(equation.problem, parallel=False)
    equation = replace(equation, problem=free, penalty=np.zeros((len(beta),) * 2))
    fit = class_linearization(equation, beta, estimate.staying)
    kind = "robust" if model.covariance.kind == "bootstrap" else model.score_test_cov_type
    to_user = model.basis.for_equations(len(beta))
    step, cov = step_to_root(fit), covariance(fit, kind, to_user)
    distribution = reference_for(cov, lambda: fit)
    slopes, posed = model.basis.to_user[1:], []
    for name, span in [
        ("overall", slice(None)),
        *((it.name, at) for it, at in model.schema.effects()),
    ]:
        rows = np.kron(np.diff(np.eye(cuts), axis=0), slopes[span])
        hypothesis = Hypothesis(rows, np.zeros(len(rows)), step, cov.matrix, distribution, to_user)
        posed.append((name, hypothesis if rows.any() else None))
    return table_of_tests(posed, cov.has_own_dofs)
