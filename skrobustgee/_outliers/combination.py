"""The result that the three stages' odds give together, and that of an exact fit."""

from dataclasses import replace

import numpy as np

from .._core import DEFAULT_CUTOFF, Array, Note, Problem
from .._core.arrays import logistic
from .description import assign_reasons, describe_spread, describe_variance
from .error_kinds import Kind
from .leave_one_out import RowResiduals
from .mixture import MIN_EXTRA_ZEROS, combine_log_odds
from .outlier_model import OutlierModel
from .panel import Panel
from .remoteness import Remoteness
from .residuals import invert_deviance
from .result import OutlierResult, Reason
from .reweighting import select_within_cutoff
from .start import TrimmedStart

# Beside an exact fit, a row with a residual is wrong at these log odds or more.
_CERTAIN_LOG_ODDS = 25.0
# With this share of the rows flagged, those could as well be the valid ones.
_NEARLY_HALF = 0.475

_TWO_SOLUTIONS = Note(
    "two_solutions",
    "data",
    "Nearly half the rows are flagged, so the data have two solutions that take different rows for "
    "the wrong ones. The one shown can depend on random_state, and its standard errors do not "
    "allow for the other. Look in outlier_report() for a group of rows that a covariate or an "
    "interaction would explain.",
)


def combine_stages(
    panel: Panel, model: OutlierModel, residuals: RowResiduals, remoteness: Remoteness
) -> OutlierResult:
    """A row is wrong if its cells, its subject's level or its response is."""
    parameters, y = model.parameters, panel.problem.y
    cell_log_odds = _weigh_cells_by_response(panel, model, residuals)
    row_log_odds = combine_log_odds(model.compute_row_log_odds(panel, residuals), cell_log_odds)
    log_odds = combine_log_odds(row_log_odds, panel.subject_log_odds)
    is_covariate = remoteness.find_covariate_outliers(y, residuals.tested.mean, np.median(y))
    is_covariate |= cell_log_odds > 0
    reasons = assign_reasons(
        panel, residuals, row_log_odds, panel.subject_log_odds, is_covariate, model.cutoff
    )
    # Zeros are a point mass if the growth model and the mixture both take most of them for extra
    # zeros, since the mean is then fitted without them.
    point_mass = panel.point_mass
    extra_zeros = min(model.mixture.shares[Kind.EXTRA_ZERO], parameters.extra_zeros)
    if panel.zeros is not None and extra_zeros > max(MIN_EXTRA_ZEROS, panel.zeros.mean() / 2):
        point_mass = panel.zeros
    is_untested = point_mass & (reasons == Reason.NONE)
    tested = residuals.tested
    return OutlierResult(
        reasons,
        residual=np.where(is_untested, 0.0, residuals.population_z),
        subject_expected=invert_deviance(tested.family, tested.mean, residuals.subject_centre),
        subject_residual=np.where(is_untested, 0.0, residuals.subject_z),
        probability=logistic(log_odds),
        deletions=residuals.build_deletions(row_log_odds),
        spread=describe_spread(panel, parameters) if panel.switches.varying_spread else None,
        point_masses=tuple(np.unique(y[point_mass]).tolist()),
        components=describe_variance(panel, parameters, residuals),
        df=parameters.df,
        log_odds=log_odds,
        point_mass=point_mass,
        growth_weight=residuals.weight,
        variance=residuals.variance,
        conditional_variance=residuals.conditional_variance,
        isolated=remoteness.isolated,
        notes=(_TWO_SOLUTIONS,) if np.mean(log_odds > 0) > _NEARLY_HALF else (),
    )


def _weigh_cells_by_response(panel: Panel, model: OutlierModel, residuals: RowResiduals) -> Array:
    """Return stage 1's log odds, lowered where the response confirms an extreme covariate.

    If the cell is wrong, the response is an ordinary one of the population. If it is valid, the
    response is what the fit extrapolates.
    """
    log_odds = panel.cell_log_odds.copy()
    rows = np.flatnonzero((log_odds > -np.inf) & residuals.population.possible)
    if rows.size and model.mixture.population is not None:
        mean, centre, sd = model.mixture.population[:, None]
        extrapolated = residuals.population.take(rows)
        marginal = replace(extrapolated, mean=mean, centre=centre, sd=sd)
        log_ratios = (extrapolated.z**2 - marginal.z**2) / 2 + np.log(extrapolated.sd / sd)
        log_odds[rows] += np.fmin(log_ratios + DEFAULT_CUTOFF**2 / 2, 0)
    return log_odds


def build_exact_result(
    problem: Problem, start: TrimmedStart, point_mass: Array, cutoff: float
) -> OutlierResult:
    """Every row with a residual is wrong, and the larger the residual, the higher the odds."""
    mu, ones = problem.mean(start.beta), np.ones(problem.n_rows)
    z = np.where(point_mass, 0.0, start.noise.compute_scores(problem.y, mu))
    is_kept = select_within_cutoff(z, cutoff) & problem.family.valid(mu)
    log_odds = _CERTAIN_LOG_ODDS + np.log1p(np.fmin(np.abs(z), 1e300))
    return OutlierResult(
        np.where(is_kept, Reason.NONE, Reason.RESPONSE).astype(np.int8),
        residual=z,
        log_odds=np.where(is_kept, -np.inf, log_odds),
        beta=start.beta,
        point_mass=point_mass,
        growth_weight=1.0 * is_kept,
        variance=ones,
        conditional_variance=start.noise.base * ones,
        isolated=ones == 0,
        searched=start.searched,
        raw_support=start.raw_support,
        raw_beta=start.raw_beta,
        notes=start.notes,
    )
