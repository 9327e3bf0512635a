"""Fisher scoring for the GEE equation, classical or with a robust method's residuals."""

from dataclasses import replace

import numpy as np

from .arrays import EPS, Array, absolute, inverse, spaced_rows
from .correlation import Alpha
from .design import Design
from .estimate import Estimate
from .iteration import Control, Scoring, Step
from .notes import Note
from .problem import Problem, PsiFunction, Terms

# Residuals within this share of the fitted values are rounding error.
ROUNDING = 64 * EPS
# A fitted probability or count this close to its bound carries no information.
_SATURATED = 1e-9
# A large GLM starts from a sample of at least this many rows, and this many for each coefficient.
_SAMPLE_ROWS, _SAMPLE_PER_COEFFICIENT = 4000, 200

_SEPARATION = Note(
    "separation",
    "separation",
    "Perfect separation: among the rows that count, some covariates predict an outcome exactly (a "
    "level with no events, for example). A coefficient then has no finite estimate and its "
    "standard error means nothing. The working correlation was not estimated. Drop or merge the "
    "covariate or level.",
)


def solve(
    problem: Problem,
    control: Control,
    start: Array | None = None,
    *,
    psi_function: PsiFunction | None = None,
    alpha: Alpha = None,
    hold_alpha: bool = False,
) -> Estimate:
    """Solve the equation, from ``start`` if that is valid and otherwise from a GLM.

    The iteration ends when a step moves the fit by less than ``tol`` times the residuals' size.
    """
    terms = None if start is None else problem.terms_at(problem.predictor(start), psi_function)
    if start is None or terms is None:
        start, terms, n_iter = _from_a_sample(problem, control) or _warm_up(problem, control)
        if separated(problem, terms.mu):
            return _separated_estimate(problem, start, terms, n_iter)
        if psi_function is not None:
            residual, psi_slope = psi_function(terms.residual, terms.mu)
            terms = replace(terms, residual=residual, psi_slope=psi_slope)
    alpha = problem.correlation.neutral if alpha is None else alpha
    scoring = _GEEScoring(problem, control, terms, psi_function, alpha, hold_alpha)
    root = scoring.run(start)
    if root.stopped and separated(problem, scoring.terms.mu):
        terms = problem.solved_terms(start, psi_function)
        return _separated_estimate(problem, start, terms, root.n_iter)
    if root.stopped and scoring.is_exact(root.beta):
        beta = np.where(np.abs(root.beta) > 1e-13 * np.abs(root.beta).max(), root.beta, 0.0)
        alpha = alpha if hold_alpha else problem.correlation.neutral
        return Estimate(beta, alpha, 0.0, root.n_iter, True)
    found = scoring.closest or Estimate(start, alpha, problem.dispersion(terms.residual), 0, False)
    beta = root.beta if root.converged else found.beta
    return replace(found, beta=beta, n_iter=root.n_iter, converged=root.converged)


class _GEEScoring(Scoring):
    """Each step first estimates the scale and the working correlation from the residuals."""

    def __init__(
        self,
        problem: Problem,
        control: Control,
        terms: Terms,
        psi_function: PsiFunction | None,
        alpha: Alpha,
        hold_alpha: bool,
    ) -> None:
        super().__init__(control)
        self.problem, self.terms, self._psi_function = problem, terms, psi_function
        self._alpha, self._hold_alpha, self._steps = alpha, hold_alpha, _Steps(problem)
        size = terms.mu if problem.linear else terms.mu / problem.family.deviation(terms.mu)
        self._rounding = ROUNDING**2 * problem.dispersion(size)
        self._scale = problem.dispersion(terms.residual)
        # The fit that came closest to a root, which is returned if the iteration fails.
        self.closest: Estimate | None = None
        self._smallest = np.inf

    def is_exact(self, beta: Array) -> bool:
        penalty = self.problem.penalty
        return self._scale <= self._rounding and (penalty is None or not penalty.value(beta))

    def step(self, beta: Array) -> Step | None:
        problem, terms, scale, repair = self.problem, self.terms, self._scale, None
        if separated(problem, terms.mu) or self.is_exact(beta):
            return None
        if not self._hold_alpha:
            e = terms.residual * (scale or 1.0) ** -0.5
            self._alpha, repair = problem.correlation.estimate(e, problem.pair_weights, self._alpha)
        rows, squares = problem.row_scores(terms, self._alpha)
        enough = squares * (self.control.tol**2 + self._rounding / scale / 16)
        score = problem.design.transposed_dot(rows)
        direction, size = self._steps.step(beta, score, terms, self._alpha, enough)
        if not (np.isfinite(size) and squares > 0):
            return None
        if size <= enough or size / squares < self._smallest:
            notes: tuple[Note, ...] = () if repair is None else (repair,)
            self.closest = Estimate(beta, self._alpha, scale, 0, False, notes)
            self._smallest = size / squares
        return Step(direction, size, size <= enough)

    def allows(self, beta: Array) -> bool:
        problem = self.problem
        return problem.linear or bool(problem.family.valid(problem.mean(beta)).all())

    def accepts(self, beta: Array) -> bool:
        """The means must be valid, and the residuals must not explode."""
        problem = self.problem
        if (terms := problem.terms_at(problem.predictor(beta), self._psi_function)) is None:
            return False
        scale = problem.dispersion(terms.residual)
        if accepted := problem.linear or scale <= 100 * self._scale:
            self.terms, self._scale = terms, scale
        return accepted


class _Steps:
    """Scoring steps. The information is the costly part, and is reused while they shrink fast."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._last = problem, np.inf
        self._columns, self._matrix = np.empty(0, dtype=np.intp), np.empty((0, 0))

    def step(
        self, beta: Array, score: Array, terms: Terms, alpha: Alpha, enough: float = 0.0
    ) -> tuple[Array, float]:
        """Return the step and its squared length. Below ``enough`` any information will do."""
        known = self._matrix
        found = self._solved(beta, score, terms, alpha)
        if known is self._matrix and not found[1] <= max(1e-3 * self._last, enough):
            self._columns, self._matrix = self._columns[:0], np.empty((0, 0))
            found = self._solved(beta, score, terms, alpha)
        self._last = found[1]
        return found

    def _solved(self, beta: Array, score: Array, terms: Terms, alpha: Alpha) -> tuple[Array, float]:
        problem = self._problem
        if problem.penalty is None:
            if not self._matrix.size:
                self._matrix = inverse(problem.information(terms, alpha))
            step = self._matrix @ score
            return step, abs(float(step @ score))

        def information(columns: Array) -> Array:
            if not np.isin(columns, self._columns).all():
                width = problem.design.width  # The whole design keeps its Gram matrix.
                self._columns = columns if 3 * len(columns) < width else np.arange(width)
                matrix = problem.only(self._columns).information(terms, alpha)
                self._matrix = (
                    matrix if terms.psi_slope is None else absolute(matrix + matrix.T) / 2
                )
            return self._matrix[np.ix_(*[np.searchsorted(self._columns, columns)] * 2)]

        return problem.penalty.step(beta, score, information)


def _separated_estimate(problem: Problem, beta: Array, terms: Terms, n_iter: int) -> Estimate:
    scale = problem.dispersion(terms.residual)
    return Estimate(beta, problem.correlation.neutral, scale, n_iter, False, (_SEPARATION,))


def separated(problem: Problem, mu: Array) -> bool:
    """Say whether some coefficient rests only on rows whose mean has reached a bound."""
    if not problem.family.can_separate or not problem.link.unit_free:
        return False
    low = _SATURATED * min(1.0, float(problem.y.max()) or 1.0)
    high = problem.family.bounds[1] - _SATURATED
    if low < mu.min() and mu.max() < high:
        return False
    informative = np.flatnonzero((low < mu) & (mu < high))
    return not problem.design.take(informative).has_full_rank


def _first_guess(problem: Problem) -> tuple[Array, Terms]:
    """Regress the linked response on X; fall back on a constant mean if that is not valid."""
    design, offset = problem.design, 0.0 if problem.offset is None else problem.offset
    if design.penalty is not None and design.n_free:  # Only the intercept, which keeps it sparse.
        beta = np.zeros(design.width)
        beta[:1], constant = _first_guess(
            replace(problem, design=Design(design.columns[:1], design.rows))
        )
        return beta, constant
    eta = problem.linked_response()
    weights = problem.weights
    if not problem.linear:
        near = problem.terms_at(eta)
        weights = None if near is None else problem.row_factor(near)
        weights = None if weights is None else (weights / np.abs(weights).max()) ** 2
    beta = np.zeros(design.width)
    if design.penalty is None:
        gram = design.gram if weights is None else design.weighted_gram(weights)
        target = eta - offset if weights is None else (eta - offset) * weights
        beta = inverse(gram) @ design.transposed_dot(target)
    terms = problem.terms_at(problem.predictor(beta))
    if problem.linear and terms is not None:
        return beta, terms
    level = problem.link.apply(problem.link.inverse(eta).mean(keepdims=True))
    flat = design.regression(np.zeros_like(eta) + level - np.mean(offset))
    flat_terms = problem.terms_at(problem.predictor(flat))
    if flat_terms is not None and (
        terms is None
        or problem.dispersion(terms.residual) > problem.dispersion(flat_terms.residual)
    ):
        return flat, flat_terms
    if terms is None:
        raise ValueError(
            f"No starting values give valid {problem.family.name} means with "
            f"link={problem.link.name!r}. Try the log link, or fit an intercept."
        )
    return beta, terms


def _from_a_sample(problem: Problem, control: Control) -> tuple[Array, Terms, int] | None:
    """Return the rough fit to a sample of the rows, if it suits the others as well."""
    size = max(_SAMPLE_ROWS, _SAMPLE_PER_COEFFICIENT * problem.design.width)
    if problem.linear or problem.n_rows < 4 * size:
        return None
    sample = problem.independent().take(spaced_rows(problem.n_rows, size))
    sample = replace(sample, design=sample.design.copied())
    if not sample.design.has_full_rank:
        return None
    try:
        beta, own, n_iter = _warm_up(sample, control.rough())
    except ValueError:
        return None
    terms = problem.terms_at(problem.predictor(beta))
    if terms is None or n_iter > 8 or separated(sample, own.mu):
        return None
    suits = problem.dispersion(terms.residual) < 1.25 * sample.dispersion(own.residual)
    return (beta, terms, n_iter) if suits else None


def independent_step(problem: Problem, beta: Array, terms: Terms) -> Array:
    """Return one scoring step for a problem without a working correlation."""
    score = problem.design.transposed_dot(problem.row_scores(terms, 0.0)[0])
    return _Steps(problem).step(beta, score, terms, 0.0)[0]


def _warm_up(problem: Problem, control: Control) -> tuple[Array, Terms, int]:
    """Fit a GLM roughly, by steps that lower its deviance."""
    beta, terms = _first_guess(problem)
    if problem.linear:
        return beta, terms, 1
    scoring = _GLMScoring(problem.independent(), control, terms)
    root = scoring.run(beta)
    return root.beta, scoring.terms, root.n_iter - root.stopped


class _GLMScoring(Scoring):
    """The GLM only starts the GEE, so it stops once the linear predictor changes little."""

    def __init__(self, problem: Problem, control: Control, terms: Terms) -> None:
        super().__init__(control)
        self._problem, self.terms, self._finished = problem, terms, False

    def _deviance(self, beta: Array, terms: Terms) -> float:
        problem = self._problem
        each = problem.family.deviance(problem.y, terms.mu)
        total = each.sum() if problem.weights is None else each @ problem.weights
        return float(total if problem.penalty is None else total + 2 * problem.penalty.value(beta))

    def step(self, beta: Array) -> Step | None:
        if self._finished:
            return None
        problem, terms, self._finished = self._problem, self.terms, True
        direction = independent_step(problem, beta, terms)
        # On the way to separation the linear predictor keeps changing by more than the tolerance.
        unit = 1.0 if problem.link.unit_free else np.abs(terms.eta).max()
        self._change = np.abs(problem.design.dot(direction)).max() / unit
        self._before = self._deviance(beta, terms) if self._change > 0.5 else None
        return Step(direction, self._change**2)

    def move(self, beta: Array, step: Step) -> Array:
        return step.direction

    def accepts(self, beta: Array) -> bool:
        terms = self._problem.terms_at(self._problem.predictor(beta))
        if terms is None or not (
            self._before is None or self._deviance(beta, terms) <= self._before
        ):
            return False
        self.terms = terms
        self._finished = self._change < 0.02 or separated(self._problem, terms.mu)
        return True
