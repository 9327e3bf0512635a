"""The GEE of a response with several classes, at its root."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ..._core import Array, inverse
from ..._core.estimate import DropoutModel
from ..._core.penalty import inverse_bread
from ..._inference.dropout import WithEstimatedWeights
from ..._inference.factors import RowFactors
from ..._inference.linearization import Linearization, common_correlation
from .equation import ClassBlock, ClassEquation
from .stacks import MatrixStack

_KEPT_CELLS = 3_000_000


class ClassLinearization(Linearization):
    """O_i = D' V^-1 G and u_i = D' V^-1 psi, where G is minus the expected derivative of psi."""

    def __init__(self, equation: ClassEquation, beta: Array) -> None:
        self.clusters = equation.problem.clusters
        self._equation, self._beta = equation, beta

    @cached_property
    def _kept(self) -> list[ClassBlock] | None:
        """The blocks with their matrices V, if those are few enough to keep between passes."""
        problem = self._equation.problem
        width = max(problem.size, problem.clusters.largest * problem.n_classes)
        if self.clusters.n_rows * problem.n_classes * width > _KEPT_CELLS:
            return None
        return list(self._equation.blocks(self._beta))

    def _blocks(self) -> Iterable[ClassBlock]:
        return self._kept or self._equation.blocks(self._beta)

    @cached_property
    def _sums(self) -> tuple[Array, list[Array], float]:
        """The bread, the clusters' scores and the bound on their variance, which share V."""
        bread, scores, most = self._equation.penalty.copy(), [], 0.0
        for block in self._blocks():
            bread += block.information()
            scores.append(block.clusters.sum(block.row_scores()))
            most = max(most, block.most_variance())
        return bread, scores, most

    @property
    def bread(self) -> Array:
        return self._sums[0]

    def scores(self) -> Iterator[Array]:
        return iter(self._sums[1])

    def information_factors(self) -> Iterator[tuple[Array, RowFactors]]:
        for block in self._blocks():
            left, right = block.left.transpose(1, 2, 0), block.psi_derivative.transpose(1, 2, 0)
            yield block.clusters.sum(block.row_scores()).T, RowFactors(block.clusters, left, right)

    @property
    def has_symmetric_informations(self) -> bool:
        return self._equation.association is None

    def leverages(self) -> Array:
        bread = inverse_bread(self._equation.problem.penalty, self._beta, self.bread)
        return np.concatenate(
            [np.einsum("jpn,jpn->n", it.psi_derivative, bread @ it.left) for it in self._blocks()]
        )

    @cached_property
    def _ignored(self) -> float:
        """The correlation that a fit under independence ignores."""
        if self._equation.association is not None:
            return 0.0
        return common_correlation(self.clusters, np.hstack([it.psi for it in self._blocks()]))

    def most_variance(self) -> float:
        return self._sums[2] * (1 + self._ignored * self.clusters.largest)

    def variance_shares(self, loadings: Array) -> Iterator[Array]:
        ignored = self._ignored
        for block in self._blocks():
            projected, total = loadings @ block.psi_derivative, block.clusters.sum
            white = block.through(MatrixStack.whiten, projected)
            own = total(np.einsum("jpn,jpn->pn", white, white))
            yield own + ignored * ((total(projected) ** 2).sum(axis=0) - own) if ignored else own

    def naive_covariance(self) -> Array:
        meat = np.zeros_like(self.bread)
        for block in self._blocks():
            # The score is these loadings times the plain residuals, whose covariance is V.
            left = block.left if block.weights is None else block.left * block.weights[:, None]
            left = left - block.root[:, None] * (block.root[:, None] * left).sum(axis=0)
            meat += (left @ block.through(MatrixStack.multiply, left).swapaxes(1, 2)).sum(axis=0)
        bread = inverse(self.bread)
        return bread @ meat @ bread.T


class ClassDropoutLinearization(WithEstimatedWeights, ClassLinearization):
    """A model of several classes. ``staying`` has a score for each cluster of the whole data."""

    def __init__(self, equation: ClassEquation, beta: Array, staying: DropoutModel) -> None:
        super().__init__(equation, beta)
        self._staying = staying.scores[:, self.clusters.ids]


def class_linearization(
    equation: ClassEquation, beta: Array, staying: DropoutModel | None
) -> ClassLinearization:
    if staying is None:
        return ClassLinearization(equation, beta)
    return ClassDropoutLinearization(equation, beta, staying)
