"""Which test rows a robust regressor's ``score`` leaves out.

The rule reads the data and the default detector, and never the candidate's coefficients. So
candidates that differ in ``h``, ``cutoff`` or the correlation are scored on the same rows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from ..._core import DEFAULT_CUTOFF, Array, Problem
from ..._core.correlation import Independence
from ..._inputs.features import Features
from ..._inputs.notes import capture_warnings
from ..._inputs.parameters import Switches
from ..._inputs.types import Column
from ..._methods.irlts.method import Trimmed
from ..._outliers.error_kinds import Kind
from ..._outliers.mixture import combine_log_odds
from ..._outliers.outlier_model import OutlierModel
from ..._outliers.residuals import NORMAL_MAD
from ..models.regression import FittedRegression
from ..storage.digest import remembered
from .history import Histories, Rows
from .new_rows import build_rows
from .subjects import Subjects

# The rule is estimated from about this many training rows.
_SAMPLE_ROWS = 2000
# The range of the valid responses leaves out this share at each end, so it shows no row's value.
_RANGE_TAIL = 1e-3
# The number of unexplained rows is capped at this quantile of what the training rows predict.
_CAP_QUANTILE = 0.95


@dataclass(frozen=True, eq=False)
class ScoringRule:
    """The default detector, and what it found among the training rows."""

    outlier_model: OutlierModel
    valid_range: tuple[float, float]
    # The share of rows that are flagged though y is in that range, and is no slip or code.
    unexplained_share: float


@dataclass(frozen=True, eq=False)
class _Flags:
    """For each row. ``residuals`` has those against the subject, then against the population."""

    flagged: Array
    is_slip: Array
    residuals: Array


@np.errstate(all="ignore")
def find_wrong_rows(
    model: FittedRegression,
    X: Features,
    y: Array,
    offset: Array | float,
    weights: Array,
    groups: Column | None,
    time: Column | None,
) -> Array:
    """Return the mask of test rows to leave out. Rows of weight 0 are not examined."""
    wrong, counted = np.zeros(len(y), dtype=bool), weights > 0
    if (rule := _get_rule(model)) is None or not counted.any():
        return wrong
    rows, history = _read_rows(model, rule, X, offset, groups, time)
    precisions = Subjects.of(model).get_relative_precisions(weights)
    rows = replace(rows, y=y, weights=precisions).take(counted)
    flags = _flag_rows(model, rule.outlier_model, rows, history)

    # Where the model as a whole misses the test rows, its flags say nothing of any single one.
    deviations = np.abs(flags.residuals - np.median(flags.residuals, axis=1, keepdims=True))
    spreads = np.maximum(np.median(deviations, axis=1, keepdims=True) / NORMAL_MAD, 1.0)
    distances = np.max(deviations / spreads, axis=0)
    outlying = flags.flagged & (distances > DEFAULT_CUTOFF)

    # An ordinary y can be far out because X was permuted, or because the model lacks a term. So no
    # more such rows are left out than the training rows make plausible.
    unexplained = np.flatnonzero(outlying & _is_unexplained(flags, rows.y, rule.valid_range))
    cap = int(stats.binom.ppf(_CAP_QUANTILE, len(rows), rule.unexplained_share))
    outlying[unexplained[np.argsort(-distances[unexplained], kind="stable")[cap:]]] = False
    wrong[counted] = outlying
    return wrong


def _get_rule(model: FittedRegression) -> ScoringRule | None:
    if not model.can_give(estimate_scoring_rule):
        return None
    if "scoring_rule" not in model.cache:
        model.cache["scoring_rule"] = estimate_scoring_rule(model)
    return model.cache["scoring_rule"]


@remembered
@np.errstate(all="ignore")
def estimate_scoring_rule(model: FittedRegression) -> ScoringRule | None:
    """Return None for a classical fit, and where no model of the valid rows exists."""
    if not model.method.resists or model.family.binary:
        return None
    if (outlier_model := _get_default_outlier_model(model)) is None:
        return None
    rows = Subjects.of(model).sample(_SAMPLE_ROWS)
    flags = _flag_rows(model, outlier_model, rows, rows.take(np.arange(0)))
    if flags.flagged.all():
        return None
    limits = np.quantile(rows.y[~flags.flagged], [_RANGE_TAIL, 1 - _RANGE_TAIL])
    low, high = (limits + np.ptp(limits) * _RANGE_TAIL * np.array([-1, 1])).tolist()
    share = float(np.mean(flags.flagged & _is_unexplained(flags, rows.y, (low, high))))
    return ScoringRule(outlier_model, (low, high), share)


def _get_default_outlier_model(model: FittedRegression) -> OutlierModel | None:
    """Take the fit's own model if it is the default one, and otherwise fit that."""
    own = None if model.detection is None else model.detection.outlier_model
    if own is not None and own.switches == Switches():
        return replace(own, cutoff=DEFAULT_CUTOFF)
    marginal = replace(model.method.marginal, correlation="independence", max_lag=None)
    method = Trimmed(marginal, seed=model.analysis.seed, check_tails=False)
    try:
        with capture_warnings():
            detection = model.refitted(
                method=replace(method, control=model.method.control)
            ).detection
    except ValueError:  # The default fit refuses these rows, so it cannot call any of them wrong.
        return None
    return None if detection is None else detection.outlier_model


def _read_rows(
    model: FittedRegression,
    rule: ScoringRule,
    X: Features,
    offset: Array | float,
    groups: Column | None,
    time: Column | None,
) -> tuple[Rows, Rows]:
    """Return the test rows and their subjects' known rows. Without its time, a row stands alone."""
    subjects, axis, row_count = Subjects.of(model), model.labels.axis, len(X)
    codes, history = np.arange(row_count), subjects.fitted.rows_at(np.arange(0))
    if axis is None or time is None:
        times = np.full(row_count, (rule.outlier_model.time_scale or (0.0,))[0])
    else:
        times = axis.read(time, row_count, X.index)[0]
    if groups is not None and subjects.grouped and (axis is None or time is not None):
        codes, ids = subjects.ids_of(model).read(groups, row_count, X.index)
        history = subjects.known(model, ids)
    rows = build_rows(X, codes, times, np.zeros(row_count) + offset)
    # The detector does not read the columns of the dispersion.
    return replace(rows, dispersion=np.zeros((row_count, history.dispersion.shape[1]))), history


def _flag_rows(
    model: FittedRegression, outlier_model: OutlierModel, rows: Rows, history: Rows
) -> _Flags:
    """The history is examined anew with the rows, since its stored weights are the candidate's."""
    histories = Histories.of(history, rows, Subjects.of(model).nested)
    all_rows, indices = histories.rows, histories.at
    problem = Problem(
        model.basis.design(all_rows.X),
        all_rows.y,
        all_rows.offset,
        all_rows.weights,
        model.family,
        model.link,
        Independence(histories.clusters),
    )
    panel = outlier_model.build_panel(problem, all_rows.variables)
    left_out, row_odds, level_odds = outlier_model.check_rows(
        panel, all_rows.deletions, np.ones(len(all_rows), dtype=bool), is_arriving=False
    )
    probabilities = outlier_model.mixture.compute_posterior(left_out.tested.take(indices))[0]
    return _Flags(
        flagged=combine_log_odds(row_odds, level_odds)[indices] > 0,
        is_slip=probabilities[Kind.CODE :].sum(axis=0) > 0.5,
        residuals=np.array([left_out.subject_z[indices], left_out.population_z[indices]]),
    )


def _is_unexplained(flags: _Flags, y: Array, valid_range: tuple[float, float]) -> Array:
    return ~flags.is_slip & (valid_range[0] <= y) & (y <= valid_range[1])
