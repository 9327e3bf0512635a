"""What the methods for several classes share: the association within clusters."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import Array, Note, product
from ..._core.classes import ClassEstimate, ClassProblem
from ..._core.clusters import restore_order
from ..._covariance.association import local_odds_ratios
from ..._inference.validity import varies_within
from ..._inputs.classes import class_order
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Dataset, Labels, Layout
from ..._inputs.notes import MISSING_GROUPS
from ..._inputs.repeats import repeat_notes
from ..base import Method, dropout_facts, inverse_probabilities
from ..gee.dropout import model_of_staying
from .equation import MAX_CLUSTER_CELLS


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassMethod[Posed: ClassProblem, Result: ClassEstimate](Method[Posed, Result]):
    """A subclass writes ``solve_rows``. Weights say how many rows a row stands for."""

    association: str = "independence"
    # A formula for the log odds of staying, and the cap on the weights that it gives.
    dropout: str | None = None
    max_weight: float | None = None

    @property
    def weights_count_rows(self) -> bool:
        return True

    @abstractmethod
    def solve_rows(self, problem: Posed, covariates: Covariates, layout: Layout) -> Result:
        """Return the estimate for these rows. Only a missed visit among them has a weight of 0."""

    def solve(self, problem: Posed, layout: Layout) -> Result:
        given, staying, notes = layout.sorted(layout.data.weights), None, tuple[Note, ...]()
        if (visits := layout.attendance(sampled=True)) is not None:
            history = layout.sorted(layout.data.history)
            chances = model_of_staying(visits, history, visits.at_risk, self.control)
            (given, staying), notes = chances.weighted(visits, self.max_weight), chances.notes
        if given is None:
            return self.solve_rows(problem, layout.covariates, layout)
        rows = given > 0 if staying is None else staying.planned
        part = replace(problem, weights=given).take(np.flatnonzero(rows))
        if not part.counts.all():
            raise ValueError("sample_weight is 0 in every row of a class. Leave those rows out.")
        found: Any = self.solve_rows(part, layout.covariates.only(np.flatnonzero(rows)), layout)
        return replace(
            found.among(rows, given > 0),
            given=given.copy(),
            staying=staying,
            notes=found.notes + notes,
        )

    def at_estimate(self, problem: Posed, estimate: Result) -> Posed:
        return replace(problem, weights=estimate.given)

    def rows_in(self, estimate: Result) -> Array | slice:
        return slice(None) if estimate.rows is None else estimate.rows

    def facts(self, estimate: Result) -> dict[str, str]:
        facts, given = dropout_facts(self.dropout, self.max_weight, estimate), estimate.given
        if given is None or estimate.staying is not None:
            return facts
        return facts | {
            "Weights": f"probability, from {given[given > 0].min():.3g} to {given.max():.3g}"
        }

    def weights(self, estimate: Result, layout: Layout) -> dict[str, Array]:
        """Return the attribute ``weights_``, if the method or dropout gives any."""
        inverse = (
            None
            if self.dropout is None
            else inverse_probabilities(estimate, layout.clusters.n_rows)
        )
        weights = product(estimate.weights, inverse)
        return {} if weights is None else {"weights_": restore_order(weights, layout.order)}

    def check(self, layout: Layout, labels: Labels) -> list[Note]:
        if self.association != "independence" and layout.data.weights is not None:
            weights = layout.sorted(layout.data.weights * layout.data.seen)
            rows = np.flatnonzero(weights)
            if varies_within(layout.clusters.take(rows), weights[rows]):
                raise ValueError(
                    "sample_weight says how many rows a row stands for, and weights that vary "
                    "within a cluster bias a fit that has an association. Set "
                    "association='independence'; the standard errors still allow for the clusters."
                )
        if labels.ids is None:
            return [MISSING_GROUPS] if self.expects_groups(layout) else []
        if self.association != "independence":
            largest, n_classes = layout.clusters.largest, int(layout.data.y.max()) + 1
            if largest * n_classes > MAX_CLUSTER_CELLS:
                raise ValueError(
                    f"With {n_classes} classes, association={self.association!r} allows clusters "
                    f"of {MAX_CLUSTER_CELLS // n_classes} rows, but one has {largest}. Use "
                    "association='independence'; the standard errors still allow for the clusters."
                )
        notes = labels.visit_notes() if self.dropout or self.association != "independence" else []
        return notes + repeat_notes(layout, layout.clusters)

    def expects_groups(self, layout: Layout) -> bool:
        """Say whether a fit without ``groups`` warns."""
        return True

    def can_refit(self, resample: Layout, data: Dataset) -> bool:
        present = np.bincount(resample.data.y[resample.data.seen], minlength=data.y.max() + 1)
        return bool(present.all()) and super().can_refit(resample, data)

    def downweighted(self, estimate: Any) -> Array | None:
        return None if estimate.weights is None else estimate.weights < 1


def odds_ratio_table(association: Array | None, data: Dataset, labels: Labels) -> Array:
    """Return the local odds ratios, with the classes in their order if they have one."""
    assert labels.classes is not None
    size = len(labels.classes)
    codes = np.argsort(class_order(size, labels.reference) if data.ranks is None else data.ranks)
    return local_odds_ratios(
        np.zeros((size, size)) if association is None else association[np.ix_(codes, codes)]
    )
