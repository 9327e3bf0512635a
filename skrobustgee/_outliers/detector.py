"""The detector's entry point: three stages, none of which feeds back into an earlier one."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core import DEFAULT_CUTOFF, Array, Control, Problem
from .._covariance.growth import GrowthDesign
from .._inputs.covariates import Covariates
from .._inputs.parameters import Switches
from .cells import CellOdds, screen_cells
from .combination import build_exact_result, combine_stages
from .error_kinds import count_decimals
from .growth_model import GrowthFit
from .leave_one_out import RowResiduals
from .lts import Search
from .lts_sparse import relax_penalty
from .outlier_model import OutlierModel
from .panel import Panel
from .point_masses import estimate_rounding, select_point_masses
from .remoteness import REMOTE_DISTANCE, Remoteness, find_ordinary_rows, measure_remoteness
from .result import OutlierResult
from .rows import (
    INITIAL_CUTOFF,
    Start,
    fit_row_mixture,
    fit_row_model,
    shrink_uncertain_predictions,
)
from .spread import Spread, SpreadSource, compute_spread_leverage
from .start import TrimmedStart, fit_trimmed_start, select_model_columns, select_trusted_rows
from .subjects import Extrapolation, SubjectModel, screen_subjects
from .visit_scales import estimate_visit_scales, get_visit_factors
from .weights import convert_odds_to_weights

# Rows are copies if at least this share of those that repeat a subject's time repeat its values,
# and chance would give less than half of that.
_COPY_SHARE = 0.9


@dataclass(frozen=True)
class DetectorOptions:
    """The ``search`` is that of the trimmed start, which always keeps half of the rows."""

    switches: Switches = Switches()
    cutoff: float = DEFAULT_CUTOFF
    search: Search = Search(0)
    control: Control = Control()


@np.errstate(all="ignore")
def detect_outliers(
    problem: Problem, covariates: Covariates, options: DetectorOptions
) -> OutlierResult:
    """Return each row's odds of being wrong. They do not depend on the working correlation."""
    problem, switches, cutoff = problem.independent(), options.switches, options.cutoff
    if (is_copy := _find_copies(problem, covariates)).any():
        rows = np.flatnonzero(~is_copy)
        result = detect_outliers(problem.take(rows), covariates.only(rows), options)
        return result.take(np.cumsum(~is_copy) - 1)

    # Stage 1: the cells of X.
    remoteness, cells = Remoteness.build_empty(problem.n_rows), CellOdds.build_empty(problem.n_rows)
    if switches.screen_covariates:
        remoteness, remote_columns = measure_remoteness(covariates, problem.clusters)
        # A power or a product of other columns has long tails, and no errors of its own.
        if remote_columns:
            remote_columns = sorted(set(remote_columns) & set(covariates.originals()))
        cells = screen_cells(covariates, remote_columns, problem.clusters, cutoff)
        # Only remote columns are examined, so a probability must rise from 0 at that distance.
        cells = cells.limit_probability(4 * (remoteness.distance - REMOTE_DISTANCE))
    cell_weights = convert_odds_to_weights(cells.log_odds)
    remote_degrees = remoteness.weigh_remote_subjects(problem.clusters, cell_weights)
    is_confirmed = problem.clusters.repeat(remote_degrees > 0.5) & (cell_weights > 0)
    isolation = remoteness.isolation * ~is_confirmed

    # The start of the other stages: least trimmed squares.
    point_mass = select_point_masses(problem, switches.keep_piles)
    trusted = select_trusted_rows(problem, remoteness.distance, cell_weights, point_mass)
    fit_start = partial(fit_trimmed_start, problem, covariates, options.search, options.control)
    start = fit_start(trusted)
    start_means = problem.mean(start.beta)
    start_z = start.noise.standardize(problem.y, start_means)
    rounding = estimate_rounding(problem, point_mass, trusted, start_z)
    # An exact fit has no variance to model, unless it is exact because of ties.
    if start.is_exact and not problem.family.counts and not (start.notes and rounding):
        return build_exact_result(problem, start, point_mass, cutoff)
    columns = select_model_columns(problem, start)
    model_problem = _build_model_problem(problem, columns)

    # Stage 2: the subjects' levels.
    subject_model, subject_log_odds = None, np.full(problem.n_rows, -np.inf)
    if switches.whole_subjects:
        is_inlier = trusted & (np.abs(start_z) < INITIAL_CUTOFF)
        weights = cell_weights * ~point_mass * (1 - isolation)
        subject_means = problem.clusters.sum(start_means) / problem.clusters.sizes
        extrapolation = Extrapolation(remote_degrees, np.nan_to_num(subject_means))
        subject_model, subject_log_odds = screen_subjects(
            model_problem, weights, is_inlier, cutoff, rounding, extrapolation
        )

    # Stage 3: the responses.
    time = _standardize_time(problem) if covariates.timed else None
    sources = _list_spread_sources(problem, covariates, columns, switches)
    is_ordinary = find_ordinary_rows(remoteness.distance)
    spread, terms = Spread.fit(sources, model_problem, time, covariates.column, is_ordinary)
    has_free_levels = subject_model is not None or not switches.whole_subjects
    is_confirmed &= has_free_levels & ~point_mass
    panel = Panel(
        model_problem,
        switches,
        time,
        terms,
        compute_spread_leverage(terms),
        cells.log_odds,
        subject_log_odds,
        remoteness.count_remote_rows() * ~is_confirmed,
        isolation,
        point_mass,
        rounding,
        spread,
        GrowthDesign.can_drift(problem.clusters, time),
    )

    def convert_start(start: TrimmedStart) -> Start:
        return Start(
            start.beta[columns], start.noise, start.searched, is_confirmed, has_free_levels
        )

    growth = fit_row_model(
        panel, convert_start(start), lambda rows: convert_start(fit_start(rows)), options.control
    )
    model, residuals = _fit_outlier_model(panel, growth, subject_model, cutoff)
    result = combine_stages(panel, model, residuals, remoteness)
    model = _expand_coefficients(model, columns, problem.design.width)
    if np.isnan(result.log_odds).any() or not np.isfinite(model.parameters.beta).all():
        raise FloatingPointError
    return replace(
        result,
        outlier_model=model,
        beta=model.parameters.beta,
        searched=start.searched,
        raw_support=start.raw_support,
        raw_beta=start.raw_beta,
        n_iter=growth.iteration_count,
        converged=growth.converged,
        notes=start.notes + result.notes,
    )


def _find_copies(problem: Problem, covariates: Covariates) -> Array:
    """Return the rows that were entered twice. A copy is no evidence for its original.

    Where times repeat by design, as with replicates, equal values are coincidences and not copies.
    """
    is_copy = np.zeros(problem.n_rows, dtype=bool)
    if not covariates.timed:
        return is_copy
    rows = np.flatnonzero(problem.clusters.repeated_times())
    if rows.size:
        is_equal = problem.y[rows] == problem.y[rows + 1]
        is_equal &= (problem.design.block(rows) == problem.design.block(rows + 1)).all(axis=0)
        shares = np.unique(problem.y, return_counts=True)[1] / problem.n_rows
        is_copy[rows + 1] = is_equal & (is_equal.mean() >= _COPY_SHARE > 2 * shares @ shares)
    return is_copy


def _build_model_problem(problem: Problem, columns: Array) -> Problem:
    """Return the problem with these columns, and with precision weights around 1."""
    problem = relax_penalty(problem).only(columns)
    weights = problem.precisions
    weights = None if weights is None else weights / np.median(weights)
    return replace(problem, weights=weights, known=None)


def _standardize_time(problem: Problem) -> Array:
    time = problem.clusters.time
    return (time - time.mean()) / (time.std() or 1.0)


def _list_spread_sources(
    problem: Problem, covariates: Covariates, columns: Array, switches: Switches
) -> list[SpreadSource]:
    sources: list[SpreadSource] = [] if problem.precisions is None else ["weight"]
    if not switches.varying_spread:
        return sources
    if covariates.timed:
        sources += ["time", "square"]
    if problem.offset is not None:
        sources.append("offset")
    used, first = covariates.used, problem.design.width - len(covariates.used)
    if len(columns) < problem.design.width and covariates.design is None:
        used = columns[columns >= first] - first
    return sources + used.tolist()


def _fit_outlier_model(
    panel: Panel, growth: GrowthFit, subject_model: SubjectModel | None, cutoff: float
) -> tuple[OutlierModel, RowResiduals]:
    """Complete stage 3 with the visits' scales and the mixture."""
    problem, time = panel.problem, panel.problem.clusters.time
    residuals = shrink_uncertain_predictions(RowResiduals.concatenate(growth.iterate_residuals()))
    visit_scales = np.zeros((2, 0))
    if panel.time is not None and panel.switches.varying_spread and not problem.family.counts:
        visit_scales = estimate_visit_scales(time, residuals.tested.z, residuals.weight)
        residuals = residuals.rescale(get_visit_factors(visit_scales, time))
    model = OutlierModel(
        growth.parameters,
        panel.switches,
        panel.spread,
        None if panel.time is None else (float(time.mean()), float(time.std() or 1.0)),
        panel.has_drift,
        panel.rounding,
        tuple(np.unique(problem.y[panel.point_mass]).tolist()),
        growth.cov_beta,
        float(cutoff),
        fit_row_mixture(residuals.tested, panel.row_weights, residuals.weight),
        subject_model,
        visit_scales,
        count_decimals(problem.y[residuals.weight > 0.5]),
    )
    return model, residuals


def _expand_coefficients(model: OutlierModel, columns: Array, width: int) -> OutlierModel:
    """Write the model with all the fit's coefficients, of which it has these ``columns``."""
    if len(columns) == width:
        return model
    embedding = np.eye(width)[:, columns]
    subject_model = model.subject_model and model.subject_model.embed(embedding)
    return replace(
        model,
        parameters=replace(model.parameters, beta=embedding @ model.parameters.beta),
        cov_beta=embedding @ model.cov_beta @ embedding.T,
        subject_model=subject_model,
    )
