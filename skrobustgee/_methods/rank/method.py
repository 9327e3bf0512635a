"""GEE on the ranks of the residuals."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import Array, Estimate, Problem, product, solve
from ..._inference.linearization import GEELinearization, step_to_root
from ..._inputs.covariates import Covariates
from ..._inputs.dataset import Layout
from ..._inputs.parameters import Switches
from ..robust.detected import fit_robust_start
from ..robust.estimate import RobustEstimate, ValidRows
from ..robust.method import Robust
from .linearization import MedianDropoutLinearization, MedianLinearization
from .scores import RankEstimate, median_scale, median_weights, weighted_median, wilcoxon_scores

# Contrasts within a correlated cluster magnify the noise that ranking adds. Blurring the ranks over
# this many standard deviations, times the residuals' predictability, keeps the efficiency near 95%.
_BLUR = 1.6


@dataclass(frozen=True, eq=False)
class Rank(Robust[RankEstimate]):
    steps: Switches

    result = RankEstimate

    @property
    def keeps_outliers(self) -> bool:
        return True

    def estimand(self, estimate: RankEstimate) -> str:
        return "shifts of the whole distribution; the intercept is its median"

    def fit_robust(self, problem: Problem, covariates: Covariates, intercept: bool) -> RankEstimate:
        """Solve X' R^-1 a(ranks) = 0. The intercept is the median residual.

        Without an intercept the residuals are ranked together with their negatives. Where the
        spread varies, each residual is ranked in its own standard deviations.
        """
        start, valid_rows = fit_robust_start(problem, covariates, self.steps, self.control)
        if valid_rows is None or start.scale == 0:
            return RankEstimate.of(start)
        relative = _relative_spread(problem, start, valid_rows)
        unit = 1.0 if relative is None else relative
        n_rows, spread = problem.n_rows, np.sqrt(start.scale)
        least_blur = spread / np.sqrt(n_rows)
        blur = max(least_blur, _BLUR * spread * _predictability(problem, start, unit))
        window = max(blur, spread * min(1.0, 2.5 * n_rows**-0.25))
        # Fitted residuals lie closer together than the true ones.
        inflation = np.sqrt(n_rows / max(n_rows - problem.design.width, 1))
        shares, row_weights = problem.shares, median_weights(problem)
        counts = shares if intercept or shares is None else np.tile(shares, 2)

        def scored(residual: Array) -> Array:
            ranked = residual / unit
            ranked = ranked if intercept else np.concatenate([ranked, -ranked])
            scores, tau = wilcoxon_scores(ranked, blur, window, counts)
            return tau * inflation * unit * scores[:n_rows]

        def psi_function(residual: Array, mu: Array) -> tuple[Array, None]:
            # Ranks ignore a shift. Adding the median gives the intercept's equation a root.
            median = weighted_median(residual, row_weights) if intercept else 0.0
            return scored(residual - median) + median * unit, None

        estimate = solve(
            problem, self.control, start.beta, psi_function=psi_function, alpha=start.alpha
        )
        beta = estimate.beta.copy()
        residual = problem.y - problem.predictor(beta)
        median_residual = None
        if intercept:
            median = weighted_median(residual, row_weights)
            beta[0] += median
            residual -= median
            median_residual = np.clip(residual / unit / least_blur, -1, 1)
            median_residual *= (median_scale(residual / unit, shares) or spread) * inflation
        detection = valid_rows.detection
        return RankEstimate.of(
            estimate,
            beta=beta,
            converged=estimate.converged and start.converged,
            scale=start.scale,
            notes=estimate.notes + tuple(note for note in start.notes if note.category == "data"),
            residual=scored(residual),
            median_residual=median_residual,
            relative_spread=relative,
            outliers=detection.flagged,
            detection=detection,
            noise=start.noise,
        )

    def fit(self, problem: Problem, layout: Layout) -> RankEstimate:
        first = super().fit(problem, layout)
        if first.precision is None:
            return first
        # The median does not solve the weighted GEE, so the ranks are fitted under those weights.
        alone = problem if first.staying is None else replace(problem.independent(), sampled=True)
        again = self.solve_with(alone, layout, product(first.given, first.precision))
        notes = tuple(dict.fromkeys(first.notes + again.notes))
        kept = "scale", "precision", "dispersion", "given", "staying"
        again = replace(again, notes=notes, **{name: getattr(first, name) for name in kept})
        return again if first.staying is None else self.correlated(problem, again)

    def correlated(self, problem: Problem, estimate: RankEstimate) -> RankEstimate:
        near = super().correlated(problem, estimate)
        if near.median_residual is None:
            return near
        # This step restores the median.
        beta = near.beta + step_to_root(self.linearize(problem, near))
        return near.moved(problem.weighted(near.counted), beta)

    def robustness(self, problem: Problem, estimate: RankEstimate) -> Array:
        """Return the largest score over the size of each residual that lies beyond it."""
        if estimate.residual is None or estimate.scale == 0:
            return 1.0 * ~estimate.outliers
        weights, rows = np.ones(problem.n_rows), estimate.counted_rows
        unit = 1.0 if estimate.relative_spread is None else estimate.relative_spread
        sizes = np.abs(problem.y - problem.predictor(estimate.beta))[rows] / unit
        weights[rows] = 1 / np.fmax(sizes / np.abs(estimate.residual / unit).max(), 1)
        return weights

    def linearize(self, problem: Problem, estimate: RankEstimate) -> GEELinearization:
        if estimate.median_residual is None:
            return super().linearize(problem, estimate)
        kind = MedianLinearization if estimate.staying is None else MedianDropoutLinearization
        return kind(problem, estimate)


def _relative_spread(problem: Problem, start: Estimate, valid_rows: ValidRows) -> Array | None:
    """Return each row's standard deviation around the start, at a mean square of 1 if it varies."""
    if valid_rows.noise.spread is None:
        return None
    variance = valid_rows.noise.compute_dispersion(problem.y)
    variance += np.minimum(problem.design.dot(start.beta - valid_rows.beta) ** 2, start.scale)
    return np.sqrt(variance / np.average(variance, weights=problem.weights))


def _predictability(problem: Problem, start: RobustEstimate, unit: Array | float) -> float:
    """Return the multiple correlation of a residual with the rest of its cluster."""
    residual = np.where(start.outliers, 0.0, problem.y - problem.predictor(start.beta)) / unit
    solved = problem.correlation.solve(start.alpha, residual)
    return float(np.sqrt(max(1 - (solved @ residual) / (solved @ solved), 0.0)))
