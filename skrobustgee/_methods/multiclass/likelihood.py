"""The start of a classifier's fit: maximum likelihood for independent rows, and its penalties."""

import numpy as np

from ..._core import Array, Control, Design, row_blocks
from ..._core.classes import ClassProblem
from ..._core.iteration import Step
from ..._core.penalty import scoring_step
from .equation import ClassRoot, ClassScoring

# Separation: some direction keeps less than this share of the information that it would have if
# the covariates predicted nothing.
_SEPARATED = 1e-7
# The penalty on the variance of the linear predictor that makes a separated fit finite.
FALLBACK_RIDGE = 0.1
# A label is an outlier when the fit makes it this much less likely than its class's share.
_UNLIKELY = 0.1


def unlikely(probability: Array, share: Array) -> Array:
    """Say which labels are outliers, given their fitted probability and their class's share."""
    return probability < _UNLIKELY * share


def shrunk_weights(design: Design) -> Array:
    """Return weights that shrink long rows: a wild row is rightly saturated, and no separation."""
    blocks = (design.block(rows) for rows in row_blocks(design.n_rows, design.width))
    return (
        1 / np.maximum(np.concatenate([np.abs(each).max(axis=0) for each in blocks]) / 10, 1) ** 2
    )


def spread_penalty(problem: ClassProblem, intercept: bool) -> Array:
    """Return the matrix of the variance of a linear predictor, at the weight of one row."""
    design = problem.design
    gram = design.gram if problem.weights is None else design.weighted_gram(problem.weights)
    moments = gram / problem.total
    if intercept:
        moments = moments - np.outer(moments[0], moments[0])
        moments[0] = moments[:, 0] = 0.0
    return moments * min(problem.mean_weight, 1.0)  # Weights count rows, unless they are small.


def is_separated(information: Array, uninformed: Array) -> bool:
    """``uninformed`` is the information if the covariates predicted nothing."""
    root = np.sqrt(uninformed.diagonal())
    margin = (information - _SEPARATED * uninformed) / np.outer(root, root)
    return not np.isfinite(margin).all() or bool(np.linalg.eigvalsh(margin)[0] < -1e-13)


def maximize(
    problem: ClassProblem, uninformed: Array, penalty: Array, control: Control
) -> ClassRoot:
    """Maximize the penalized likelihood. The iteration stops early if the classes are separated."""
    scoring = _LikelihoodScoring(problem, uninformed, penalty, control)
    return ClassRoot(**vars(scoring.run(problem.start())))


class _LikelihoodScoring(ClassScoring):
    """Each move is the whole step, halved until the penalized likelihood does not fall."""

    def __init__(
        self, problem: ClassProblem, uninformed: Array, penalty: Array, control: Control
    ) -> None:
        super().__init__(problem, control)
        self._uninformed, self._penalty = uninformed, penalty
        self._likelihood = problem.likelihood(problem.start())

    def _cost(self, beta: Array) -> float:
        net = self.problem.penalty
        return beta @ self._penalty @ beta / 2 + (0.0 if net is None else net.value(beta))

    def step(self, beta: Array) -> Step | None:
        (value, score, information), net = self._likelihood, self.problem.penalty
        score, information = score - self._penalty @ beta, information + self._penalty
        if net is None and is_separated(information, self._uninformed):
            return None
        self._least = value - self._cost(beta) - 1e-11 * (abs(value) + 1)
        direction, size = scoring_step(net, beta, score, information)
        return self.tested(direction, size / self.problem.total)

    def move(self, beta: Array, step: Step) -> Array:
        return step.direction

    def accepts(self, beta: Array) -> bool:
        likelihood = self.problem.likelihood(beta)
        if accepted := likelihood[0] - self._cost(beta) >= self._least:
            self._likelihood = likelihood
        return accepted
