"""Which planned visits each subject attended, and when it entered and left the study."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .clusters import Clusters, in_order, restore_order, sort_rows


@dataclass(frozen=True, eq=False)
class Attendance:
    """Which of the sorted rows were seen. A subject is a cluster, or a subgroup of one.

    A subject enters at its first seen visit and leaves after its last. When it enters, and which
    visits it misses in between, are taken to say nothing of its responses, given the covariates.
    """

    seen: Array
    clusters: Clusters
    # How many subjects each row's stands for, and its precision; None for 1.
    shares: Array | None = None
    precisions: Array | None = None

    @cached_property
    def _subjects(self) -> tuple[Array | None, Clusters]:
        clusters = self.clusters
        if clusters.subgroups is None:
            return None, clusters
        owners = clusters.repeat(np.arange(len(clusters))) * (clusters.subgroups.max() + 1)
        codes = np.unique(owners + clusters.subgroups, return_inverse=True)[1]
        order, subjects = sort_rows(codes, clusters.time)
        return order, replace(
            subjects, ids=clusters.repeat(clusters.ids)[np.unique(codes, return_index=True)[1]]
        )

    @property
    def subjects(self) -> Clusters:
        """Each has the code of its cluster."""
        return self._subjects[1]

    def so_far(self, values: Array) -> Array:
        """Sum over each row and the earlier ones of its subject."""
        order, subjects = self._subjects
        total = np.cumsum(values := in_order(values, order))
        return restore_order(total - subjects.repeat((total - values)[subjects.starts]), order)

    def in_all(self, values: Array) -> Array:
        """Sum over all the rows of each row's subject."""
        order, subjects = self._subjects
        return restore_order(subjects.repeat(subjects.sum(in_order(values, order))), order)

    @cached_property
    def before(self) -> Array:
        """The position of the row before, which has no meaning for a subject's first."""
        order = self._subjects[0]
        return restore_order(np.roll(in_order(np.arange(len(self.seen)), order), 1), order)

    @cached_property
    def at_risk(self) -> Array:
        """The rows that follow a seen one."""
        return self.seen[self.before] & (self.so_far(np.ones(len(self.seen), dtype=int)) > 1)

    @cached_property
    def stays(self) -> Array:
        """The rows that were seen, or whose subject was seen later."""
        return self.seen | (self.so_far(self.seen) < self.in_all(self.seen))

    @cached_property
    def overlooked(self) -> Array:
        """The probability that a subject who stays misses this row and all later ones.

        Such a subject looks as if it had left.
        """
        ones, earlier = np.ones(len(self.seen)), self.so_far(self.seen)
        between = (earlier > self.seen) & (earlier < self.in_all(self.seen))
        share = np.mean(~self.seen[between]) if between.any() else 0.0
        return share ** (self.in_all(ones) - self.so_far(ones) + 1)

    @cached_property
    def planned(self) -> Array:
        """The rows from a subject's entry on. If nobody left, only those seen are needed."""
        return self.seen if self.stays[self.at_risk].all() else self.so_far(self.seen) > 0
