"""One correlation within a subgroup and another between a cluster's subgroups, in linear time."""

from functools import cached_property

import numpy as np

from ..._core import Array, Clusters, Note
from ..._core.clusters import run_bounds
from ..._core.correlation import CEILING, Correlation

# R's pivots must exceed this. Until they do, both correlations are multiplied by that.
_LEAST_PIVOT, _SHRINKAGE = 0.02, 0.95


class Nested(Correlation):
    """alpha is (within a subgroup, between subgroups).

    R is (1 - within) I, plus a constant block for each subgroup, plus one for the cluster. Each of
    the two is undone by the Sherman-Morrison formula.
    """

    name = "nested"
    uses_subgroups = True

    @property
    def neutral(self) -> Array:
        return np.zeros(2)

    @cached_property
    def _inner(self) -> tuple[Array, Array, Clusters]:
        """The order that puts each subgroup's rows together, each row's subgroup, and the runs."""
        clusters, codes = self.clusters, self.clusters.subgroups
        assert codes is not None
        keys = clusters.repeat(np.arange(len(clusters))) * (int(codes.max()) + 1) + codes
        order = np.argsort(keys, kind="stable")
        bounds = run_bounds(keys[order])
        runs = Clusters(bounds, np.arange(len(bounds) - 1), clusters.time)
        owners = np.empty_like(order)
        owners[order] = runs.repeat(runs.ids)
        return order, owners, runs

    def _subgroup_sums(self, values: Array) -> Array:
        """Give each row the sum over its subgroup."""
        order, owners, runs = self._inner
        return runs.sum(values.take(order, axis=-1)).take(owners, axis=-1)

    @cached_property
    def _sizes(self) -> Array:
        return self._inner[2].sizes[self._inner[1]]

    def pair_sums(self, alpha: Array, a: Array, b: Array) -> Array:
        total = self.clusters.sum
        together = total(a * self._subgroup_sums(b))
        return np.array([together - total(a * b), total(a) * total(b) - together])

    def estimate(self, e: Array, weights: Array | None, near: Array) -> tuple[Array, Note | None]:
        w = np.ones(len(e)) if weights is None else weights
        counts, sums = (self.pair_sums(near, each, each).sum(axis=1) for each in (w, e * w))
        seen = counts > 1e-9 * (w @ w)
        alpha = np.where(seen, sums / np.where(seen, counts, 1), 0.0)
        # With pairs of only one kind, the structure is exchangeable.
        alpha = alpha if seen.all() else np.full(2, alpha.sum())
        repaired = np.minimum(alpha, CEILING)
        while not self._is_definite(repaired):
            repaired = _SHRINKAGE * repaired
        if (repaired == alpha).all():
            return alpha, None
        return repaired, Note(
            "correlation_repaired",
            "correlation",
            f"The nested correlations were estimated as {alpha.round(4).tolist()} and shrunk to "
            f"{repaired.round(4).tolist()}, to stay positive definite. Check subgroups, or try "
            "'exchangeable'.",
        )

    def _is_definite(self, alpha: Array) -> bool:
        within, between = alpha
        pivots = 1 - within + (within - between) * self._sizes
        if pivots.min() < _LEAST_PIVOT * (1 - within):
            return False
        return bool((1 + between * self.clusters.sum(1 / pivots)).min() > _LEAST_PIVOT)

    def solve(self, alpha: Array, values: Array) -> Array:
        return self._solve(alpha, values, 1.0, self._sizes)

    def unexplained(self, alpha: Array) -> float:
        return 1 - alpha[0]

    def solve_downweighted(self, alpha: Array, values: Array, kept: Array) -> Array:
        return self._solve(alpha, values * kept, kept, self._subgroup_sums(kept))

    def _solve(self, alpha: Array, values: Array, kept: Array | float, sizes: Array) -> Array:
        (within, between), clusters = alpha, self.clusters
        q = kept / (1 - within + (within - between) * sizes)
        solved = (values - (within - between) * q * self._subgroup_sums(values)) / (1 - within)
        share = between * clusters.sum(solved) / (1 + between * clusters.sum(q))
        return solved - q * clusters.repeat(share)

    def between(self, alpha: Array, earlier: Array, later: Array) -> Array:
        raise ValueError(
            "A nested correlation does not follow time, so it cannot be drawn against it. See "
            "correlation_table()."
        )

    def reported(self, alpha: Array) -> Array:
        return alpha.copy()

    def parameters(self, alpha: Array) -> Array:
        return alpha.copy()

    def parameter_names(self) -> list[str]:
        return ["within a subgroup", "between subgroups"]
