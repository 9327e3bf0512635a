"""Conversions from the older stored formats."""

import dataclasses
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, Estimate, placed
from ..._inference.cr2_moments import pack_symmetric
from ..._inputs.parameters import NEUTRAL_VALUES, STEPS
from ..._inputs.times import TimeAxis
from ..._outliers.result import OutlierResult, Reason
from ..._outliers.rows import fit_row_mixture
from ..._outliers.subjects import screen_subjects
from ..forecasts.forecaster import problem_of
from ..forecasts.history import Histories
from ..forecasts.subjects import Subjects
from ..models.model import FittedModel
from ..models.regression import FittedRegression

# Fields that an older pickle holds under another name.
_RENAMED = {
    "doubt": "cov_beta",
    "doubts": "cov_derivatives",
    "far": "remote",
    "gain": "psi_slope",
    "piles": "point_masses",
    "recalls": "uses_previous",
    "trust": "subject_weight",
    "understatement": "kenward_roger_adjustment",
    "verdict": "detection",
    "learnt": "outlier_model",
}
# The same for the outlier model alone, whose former names other records use too.
_RENAMED_IN_OUTLIER_MODEL = {
    "clock": "time_scale",
    "drifts": "has_drift",
    "floors": "point_masses",
    "rows": "mixture",
    "steps": "switches",
}
# The value that gives the old behaviour, for a pickle from before a parameter existed.
_FORMER_VALUES = (
    NEUTRAL_VALUES
    | dict.fromkeys(STEPS, False)
    | {
        "alpha": 0.0,
        "association": "independence",
        "class_weight": None,
        "covariance_by": None,
        "dispersion": None,
        "dropout": None,
        "formula": None,
        "l1_ratio": 0.0,
        "max_weight": None,
        "missing": "raise",
        "tail_df": None,
        "weight_kind": "precision",
    }
)
# Notes had no codes before format 5. These phrases identify the ones that are looked up.
_NOTE_CODES = {
    "These columns of X are aliased": "aliased_columns",
    "that the moment estimate of the correlation was impossible": "correlation_by_likelihood",
    "The likelihood has no maximum": "no_maximum",
}


def migrate_record(record: dict[str, Any], version: int, result_class: type) -> dict[str, Any]:
    """Return the flattened fields of a model as the current format has them."""
    if version >= 5:
        return record
    record = _convert_nested(record)["fields"]
    record.pop("searched", None)
    estimate = record["estimate"]["fields"]
    if version == 1:  # This format gave every regression the fields of all methods.
        names = {field.name for field in dataclasses.fields(result_class)}
        record["estimate"]["fields"] = {name: estimate[name] for name in estimate.keys() & names}
    if version == 3 and "structure" in estimate and estimate.get("indirect") is not None:
        detection = estimate["detection"]
        estimate["tail_df"] = detection["fields"]["df"] if detection else np.inf
    # The notes on aliasing and on the covariance are now added when they are shown.
    covariance_notes = record["covariance"]["fields"].get("notes", ())
    record["notes"] = tuple(
        note
        for note in record["notes"]
        if note[0] != "aliased_columns" and note not in covariance_notes
    )
    if record.get("digest") and "condensed_clusters" in record["digest"]:
        record["digest"] = _convert_cr2_digest(record["digest"])
    return {"tag": "record", "fields": record}


def migrate_model[Model: FittedModel](model: Model, version: int) -> Model:
    """Apply the conversions that need the rebuilt objects."""
    if version == 2 and (detection := getattr(model.estimate, "detection", None)) is not None:
        estimate = replace(model.estimate, detection=_expand_subject_columns(detection))
        model = replace(model, estimate=estimate)
    if version < 4 and model.rows is not None and model.rows.time is not None:
        axis = _rebuild_time_axis(model.rows.time, model.labels.time)
        model = replace(model, labels=replace(model.labels, axis=axis))
    if version < 5 and isinstance(model, FittedRegression) and model.rows is not None:
        return replace(model, estimate=_complete_outlier_model(model), cache={})
    return model


def migrate_state(state: dict[str, Any], parameter_names: Collection[str]) -> dict[str, Any]:
    """Return an estimator's state with the parameters and attributes of the current format."""
    absent = {name: value for name, value in _FORMER_VALUES.items() if name in parameter_names}
    state = absent | state
    if (stored := state.get("_record")) is None or stored["format"] >= 5:
        return state
    state.pop("covariance_", None)  # It is now computed from the model.
    if "raw_support_" in state:  # Formats 1 and 2 have no probabilities.
        state.setdefault("outlier_probability_", np.full(len(state["raw_support_"]), np.nan))
    record = stored["record"]
    fields = record["fields"] | {"parameters": absent | record["fields"]["parameters"]}
    return state | {"_record": stored | {"record": record | {"fields": fields}}}


def _rebuild_time_axis(time: Array, shown: Array | None) -> TimeAxis:
    if shown is None:
        return TimeAxis()
    if shown.dtype.kind != "M":
        return TimeAxis("durations" if shown.dtype.kind == "m" else "labels").named(time, shown)
    origin = pd.Timestamp(shown[time.argmin()]) - time.min() * pd.Timedelta(days=1)
    return TimeAxis("dates", origin, bool(np.all(shown == shown.astype("datetime64[D]"))))


@np.errstate(all="ignore")
def _complete_outlier_model(model: FittedRegression) -> Estimate:
    """Fit what checks of new rows need: the model of the levels, and in format 3 the mixture.

    The stored flags, weights and growth model stay as they are.
    """
    estimate, detection = model.robust, model.detection
    if estimate is None or detection is None or detection.outlier_model is None:
        return model.estimate
    outlier_model, subjects = detection.outlier_model, Subjects.of(model)
    rows = subjects.fitted.rows_at(np.arange(len(subjects.fitted.bounds) - 1))
    histories = Histories.of(rows, rows.take(np.arange(0)), subjects.nested)
    rows = histories.rows
    problem = problem_of(subjects.mean_forecaster, histories)
    panel = outlier_model.build_panel(problem, rows.variables)
    weights = 1.0 * (rows.reasons != Reason.COVARIATE) * ~panel.point_mass
    if outlier_model.switches.whole_subjects:
        is_inlier = rows.reasons == Reason.NONE
        subject_model = screen_subjects(
            problem, weights, is_inlier, outlier_model.cutoff, outlier_model.rounding
        )[0]
        outlier_model = replace(outlier_model, subject_model=subject_model)
    if outlier_model.mixture is None:
        residuals = outlier_model.compute_residuals(
            panel, rows.deletions, np.zeros(len(rows), bool)
        )
        weights *= rows.reasons != Reason.SUBJECT
        mixture = fit_row_mixture(residuals.tested, weights, residuals.weight)
        outlier_model = replace(outlier_model, mixture=mixture)
    return replace(estimate, detection=replace(detection, outlier_model=outlier_model))


def _convert_nested(value: Any) -> Any:
    """Rename the fields of every tagged record, and give its notes their codes."""
    if type(value) is tuple:
        return tuple(map(_convert_nested, value))
    if not (isinstance(value, dict) and value.keys() == {"tag", "fields"}):
        return value
    converted = {
        _RENAMED.get(name, name): _convert_nested(field) for name, field in value["fields"].items()
    }
    if "notes" in converted:
        converted["notes"] = tuple(_add_note_code(*note) for note in converted["notes"])
    if value["tag"] == "parameters":  # Format 3 kept a density of wrong values, which is unused.
        converted.pop("wrong", None)
        converted.pop("share", None)
        if "batches" in converted:  # The second table was that of the subjects' levels.
            converted["batches"] = converted["batches"][0]
    if value["tag"] == "learnt":
        converted = {"mixture": None} | {
            _RENAMED_IN_OUTLIER_MODEL.get(name, name): field
            for name, field in converted.items()
            if name not in ("levels", "n_subjects")
        }
    return {"tag": value["tag"], "fields": converted}


def _add_note_code(category: str, message: str) -> tuple[str, str, str]:
    codes = (code for phrase, code in _NOTE_CODES.items() if phrase in message)
    return next(codes, "stored"), category, message


def _convert_cr2_digest(digest: dict[str, Any]) -> dict[str, Any]:
    """Formats 3 and 4 held each cluster's T + B, B and G as full matrices."""
    digest = dict(digest)
    _, arrays = digest.pop("condensed_clusters")
    if arrays:
        root, stack, mean = arrays
        total, squared, adjusted = (pack_symmetric(stack[:, index]) for index in range(3))
        digest["condense_cr2"] = "value", [root, mean, total - squared, squared, adjusted]
    return digest


def _expand_subject_columns(detection: OutlierResult) -> OutlierResult:
    """Format 2 held a subject's view only of the rows that it flagged."""
    if not detection.subject_expected.size:
        return detection
    rows = detection.reasons == Reason.WITHIN
    return replace(
        detection,
        subject_expected=placed(detection.subject_expected, rows, np.nan),
        subject_residual=placed(detection.subject_residual, rows, np.nan),
    )
