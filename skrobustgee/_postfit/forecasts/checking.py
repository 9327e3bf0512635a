"""Checks of rows that arrive after the fit, and a model that knows those rows too."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core import Array, placed
from ..._core.arrays import logistic
from ..._outliers.description import assign_reasons
from ..._outliers.mixture import combine_log_odds
from ..._outliers.remoteness import measure_new_remoteness
from ..._outliers.residuals import invert_deviance
from ..._outliers.result import REASONS, Reason
from ..models.regression import FittedRegression
from .forecaster import problem_of
from .history import Rows, whole_deletions
from .new_rows import NewRows
from .subjects import Subjects

UNSEEN_LEVEL = "unseen level"


@dataclass(frozen=True, eq=False)
class Checked:
    """The rows that were seen, with their flags, and the report's columns for them."""

    rows: Rows
    columns: dict[str, Array]


@np.errstate(all="ignore")
def _checked(
    model: FittedRegression, new_rows: NewRows[Subjects], rows: Rows, as_history: bool = False
) -> Checked:
    """``as_history``, the rows of a subject that has no others are judged as a fit's would be."""
    subjects, cutoff = new_rows.subjects, model.method.flag_cutoff
    forecaster, outlier_model = subjects.forecaster, subjects.outlier_model
    mu = model.means_at(rows.X, rows.offset)
    forecast = forecaster.forecast(new_rows.histories(rows.unseen()))
    if outlier_model is None:
        expected, dispersion = forecast.mean, subjects.predictive(forecast).dispersion
        z, own = (
            np.where(
                model.family.valid(mean), model.family.deviance_residuals(rows.y, mean), np.inf
            )
            / np.sqrt(each)
            for mean, each in ((mu, forecast.marginal), (expected, dispersion))
        )
        if not model.family.binary:
            # The working covariance gives all subjects the variance at the population's mean,
            # and the family gives each its own. Either may hold, so the smaller residual counts.
            linear = (rows.y - expected) / (model.family.deviation(mu) * np.sqrt(forecast.linear))
            own = np.where(np.abs(linear) < np.abs(own), linear, own)
        flagged, within = np.abs(own) > cutoff, np.abs(z) <= cutoff
        reasons = np.where(within, Reason.WITHIN, Reason.RESPONSE) * flagged
        if as_history:
            flagged = _flag_history(model, new_rows, rows, mu, flagged)
            reasons = np.where(within, Reason.WITHIN, Reason.RESPONSE) * flagged
        probability = 1.0 * (flagged & model.method.resists)
        deletions = whole_deletions(probability > 0)
    else:
        histories = new_rows.histories(rows)
        panel, at = (
            outlier_model.build_panel(problem_of(forecaster, histories), histories.rows.variables),
            histories.at,
        )
        new = np.isin(np.arange(len(panel.point_mass)), at)
        arriving = np.isin(histories.rows.groups, new_rows.known.groups) | (not as_history)
        left_out, row_odds, level_odds = outlier_model.check_rows(
            panel, histories.rows.deletions, new, arriving
        )
        reasons = assign_reasons(
            panel, left_out, row_odds, level_odds, np.zeros_like(new), outlier_model.cutoff
        )[at]
        assert model.detection is not None
        judged = (reasons != Reason.NONE) | ~np.isin(rows.y, model.detection.point_masses)
        z, own = (
            np.where(judged, it[at], 0.0) for it in (left_out.population_z, left_out.subject_z)
        )
        # A subject's only new row is expected where it was forecast.
        alone = np.bincount(rows.groups)[rows.groups] == 1
        suggested = invert_deviance(
            forecaster.family, left_out.tested.mean[at], left_out.subject_centre[at]
        )
        expected = np.where(alone, forecast.mean, suggested)
        probability = logistic(combine_log_odds(row_odds, level_odds)[at])
        deletions = left_out.build_deletions(row_odds)[at]
    columns = {"observed": rows.y, "expected": mu, "residual": z}
    columns |= {"subject_expected": expected, "subject_residual": own}
    columns |= {} if outlier_model is None else {"outlier_probability": probability}
    rows = replace(rows, deletions=deletions, probability=probability, reasons=reasons)
    return Checked(rows, columns)


def _flag_history(
    model: FittedRegression, new_rows: NewRows[Subjects], rows: Rows, mu: Array, flagged: Array
) -> Array:
    """Return the flags of added rows, for a fit without an outlier model.

    The rows of a subject that has no others are flagged as the fit's own were.
    """
    if not model.method.resists:
        return flagged
    if (residuals := model.robust_residuals(rows.y, mu)) is None:  # A t model flags no row.
        return np.zeros(len(rows), dtype=bool)
    is_outlying = ~(np.abs(residuals) * np.sqrt(rows.weights) <= model.method.flag_cutoff)
    return np.where(np.isin(rows.groups, new_rows.known.groups), flagged, is_outlying)


@np.errstate(all="ignore")
def _blamed_columns(
    model: FittedRegression, new_rows: NewRows[Subjects], checked: Checked
) -> Array:
    """Name the covariate of each flagged row that is too far out to be believed, if one is."""
    rows, outlier_model = checked.rows, new_rows.subjects.outlier_model
    flagged = rows.reasons != Reason.NONE
    if (
        outlier_model is None
        or not outlier_model.switches.screen_covariates
        or not flagged.any()
        or not rows.variables.size
    ):
        return np.full(len(rows), "", dtype=object)
    bulks, usual = new_rows.subjects.bulks
    remote = measure_new_remoteness(bulks, rows.variables)
    blamed = flagged & remote.find_covariate_outliers(rows.y, checked.columns["expected"], usual)
    return np.where(blamed, np.array(model.schema.variable_names, dtype=object)[remote.column], "")


def check_rows(model: FittedRegression, new_rows: NewRows[Subjects], y: Array) -> pd.DataFrame:
    """``y`` also holds the responses of rows that cannot be judged."""
    seen = new_rows.seen_and_new()
    rows = new_rows.rows.take(seen)
    if not (count := len(rows)):  # A dummy row, which is dropped again, gives the columns.
        rows = replace(new_rows.rows.take(np.arange(1)), y=np.ones(1))
    checked = _checked(model, new_rows, rows)
    blamed = _blamed_columns(model, new_rows, checked)[:count]
    reasons = placed(np.where(blamed == "", checked.rows.reasons[:count], Reason.COVARIATE), seen)
    ids = None if new_rows.ids is None else new_rows.ids[new_rows.rows.groups]
    given = {"group": ids, "time": new_rows.times}
    columns = {name: values for name, values in given.items() if values is not None}
    if new_rows.unplaced is not None:
        columns = {
            name: pd.Series(it).mask(new_rows.unplaced).to_numpy() for name, it in columns.items()
        }
    columns |= {name: placed(it[:count], seen, np.nan) for name, it in checked.columns.items()}
    columns["reason"] = np.array(REASONS, dtype=object)[reasons]
    if new_rows.subjects.outlier_model is not None:
        columns["column"] = placed(blamed, seen, "")
    columns |= model.slips(columns, None if new_rows.times is None else new_rows.rows.time)
    if new_rows.unseen is not None:
        unseen = new_rows.unseen != ""
        columns["observed"] = np.where(unseen, y, columns["observed"])
        columns["reason"] = np.where(unseen, UNSEEN_LEVEL, columns["reason"])
        columns["column"] = np.where(unseen, new_rows.unseen, columns.get("column", ""))
    return pd.DataFrame(columns | {"flagged": columns["reason"] != ""}, new_rows.index)


def with_history(model: FittedRegression, new_rows: NewRows[Subjects]) -> FittedRegression:
    return new_rows.added_to(model, lambda rows: _checked(model, new_rows, rows, True).rows)
