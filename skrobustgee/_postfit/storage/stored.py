"""The form in which a pickle stores a fitted model."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from ..._core import Note
from ..._core.design import Basis
from ..._core.estimate import DropoutModel
from ..._inference.covariances import Covariance
from ..._inputs.dataset import Dataset, Labels, Origin
from ..._inputs.formulas.effects import Effect, Formula, Piece
from ..._inputs.parameters import Switches
from ..._inputs.schema import Schema, Term
from ..._inputs.times import TimeAxis
from ..._inputs.visits import Visits
from ..._methods.analysis import Analysis
from ..._outliers.mixture import ErrorMixture
from ..._outliers.outlier_model import OutlierModel
from ..._outliers.panel import Parameters
from ..._outliers.prediction import ArcsinhTransform
from ..._outliers.result import OutlierResult
from ..._outliers.spread import Spread
from ..._outliers.subjects import SubjectModel
from ..forecasts.history import Batch, Rows
from ..forecasts.scoring import ScoringRule
from ..models.model import FittedModel, InferenceState
from .migrations import migrate_model, migrate_record
from .plain import from_plain, to_plain

# Raise this if a stored field changes its name or meaning. Convert older forms in migrations.py.
FORMAT = 5

# A pickle holds these tags and never the classes, which are then free to move. A method's result
# needs no tag: the method names its class.
_TAGS: dict[type, str] = {
    Basis: "basis",
    Batch: "batch",
    Covariance: "covariance",
    Dataset: "data",
    Effect: "effect",
    Formula: "formula",
    Labels: "labels",
    OutlierModel: "learnt",
    ErrorMixture: "mixture",
    Origin: "origin",
    Parameters: "parameters",
    Piece: "piece",
    Rows: "rows",
    Schema: "schema",
    ScoringRule: "scoring rule",
    Spread: "spread",
    SubjectModel: "subject model",
    ArcsinhTransform: "transform",
    DropoutModel: "staying",
    Switches: "steps",
    Term: "term",
    TimeAxis: "axis",
    OutlierResult: "verdict",
    Visits: "visits",
}
_CLASSES = {tag: kind for kind, tag in _TAGS.items()}


def store(model: FittedModel, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model as built-in containers and NumPy arrays.

    Its analysis is stored as the estimator's parameters at the time of the fit.
    """
    parts = _flatten_fields(model)
    del parts["analysis"], parts["cache"], parts["inference"]
    parts["covariance"] = _flatten(model.inference.covariance)
    parts["data"] = parts.pop("rows")
    parts["estimate"] = {"tag": "estimate", "fields": _flatten_fields(model.estimate)}
    record = {"tag": "record", "fields": parts | {"parameters": dict(parameters)}}
    return {"format": FORMAT, "record": record}


def stored_parameters(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters of the stored fit, or refuse a format that is too new."""
    if stored["format"] > FORMAT:
        raise ValueError(
            f"This estimator was stored in format {stored['format']} by a newer skrobustgee; this "
            f"one reads up to format {FORMAT}. Upgrade skrobustgee."
        )
    return stored["record"]["fields"]["parameters"]


def restore[Model: FittedModel](
    stored: Mapping[str, Any], kind: type[Model], analysis: Analysis
) -> Model:
    """Rebuild a model from any format."""
    result_class, version = analysis.method.result, stored["format"]
    parts = dict(migrate_record(stored["record"], version, result_class)["fields"])
    del parts["parameters"]
    estimate = result_class(**_rebuild_fields(parts.pop("estimate")["fields"]))
    parts = _rebuild_fields(parts)
    parts["rows"] = parts.pop("data")
    parts["inference"] = InferenceState(parts.pop("covariance"))
    return migrate_model(kind(analysis, estimate=estimate, **parts), version)


def _flatten_fields(value: Any) -> dict[str, Any]:
    return {field.name: _flatten(getattr(value, field.name)) for field in fields(value)}


def _flatten(value: Any) -> Any:
    if is_dataclass(value) and type(value) in _TAGS:
        return {"tag": _TAGS[type(value)], "fields": _flatten_fields(value)}
    if type(value) is dict:
        return {name: _flatten(part) for name, part in value.items()}
    return tuple(map(_flatten, value)) if type(value) in (tuple, Note) else to_plain(value)


def _rebuild_fields(parts: Mapping[str, Any]) -> dict[str, Any]:
    rebuilt = {name: _rebuild(part) for name, part in parts.items()}
    if "notes" in rebuilt:
        rebuilt["notes"] = tuple(Note(*note) for note in rebuilt["notes"])
    return rebuilt


def _rebuild(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"tag", "fields"}:
        return _CLASSES[value["tag"]](**_rebuild_fields(value["fields"]))
    if isinstance(value, dict) and "pandas" not in value:
        return {name: _rebuild(part) for name, part in value.items()}
    return tuple(map(_rebuild, value)) if type(value) is tuple else from_plain(value)
