"""Missed visits: rows whose y is NaN, and the history from which staying is predicted."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.attendance import Attendance
from .._core.clusters import in_order, restore_order, sort_rows
from .arguments import Arguments
from .columns import column_names
from .dataset import name_of
from .features import Features
from .formulas.learning import side_design
from .notes import ROUTING_LINE
from .repeats import check_distinct_times
from .study import Marginal, Study, read_panel, with_dispersion, with_strata
from .types import Column, Table
from .vectors import read_target


def filled(y: Column, n_rows: int, index: pd.Index | None) -> tuple[pd.Series, Array]:
    """Return y with a seen value in place of each missed one, and which rows were seen."""
    target = pd.Series(read_target(y, n_rows, index))
    seen = target.notna().to_numpy()
    if not seen.any():
        raise ValueError("y is missing (NaN) in every row.")
    values = target.take(np.where(seen, np.arange(n_rows), seen.argmax())).infer_objects()
    values = values.set_axis(pd.RangeIndex(n_rows) if index is None else index)
    return values.rename(name_of(y, "") or None), seen


def read_regression(X: Features, given: Arguments, marginal: Marginal) -> Study:
    """Read the data of a regression, with its side models and its missed visits."""
    if marginal.misses_visits:
        y, seen = filled(given.y, len(X), X.index)
        given = replace(given, y=y)
    study = with_dispersion(read_panel(X, given, marginal), given.table, marginal.dispersion)
    study = with_strata(study, given.table, marginal.strata)
    if marginal.dropout is not None:
        study = with_staying(study, given.table, seen, study.data.y, marginal.dropout)
        return replace(study, data=replace(study.data, y=np.where(seen, study.data.y, np.nan)))
    return with_missed(study, seen) if marginal.misses_visits else study


def with_missed(study: Study, seen: Array) -> Study:
    """Give the missed visits a weight of 0, as a likelihood may."""
    if seen.all():
        return study
    data = study.data
    weights = seen * (1.0 if data.weights is None else data.weights)
    if not weights.any():
        raise ValueError("sample_weight is 0 in every row whose y was seen.")
    return replace(study, data=replace(data, y=np.where(seen, data.y, np.nan), weights=weights))


def with_staying(study: Study, table: Table, seen: Array, responses: Any, formula: str) -> Study:
    """Code the model of staying for each row that follows a seen one."""
    data, labels = study.data, study.labels
    if labels.ids is None:
        raise ValueError(
            f"dropout needs groups. In a search they only arrive after {ROUTING_LINE}."
        )
    order, clusters = sort_rows(data.groups, data.clock)
    if data.subgroups is not None:
        clusters = replace(clusters, subgroups=in_order(data.subgroups, order))
    visits = Attendance(in_order(seen, order), clusters)
    check_distinct_times(visits.subjects, labels.ids, "A model of dropout")
    if not visits.at_risk.any():
        raise ValueError(
            "dropout needs subjects with several visits, but no row follows a seen one."
        )
    rows = restore_order(visits.at_risk, order)
    before = restore_order(in_order(np.arange(len(seen)), order)[visits.before], order)

    frame = pd.DataFrame(table).set_axis(column_names(table), axis=1)
    if "previous" in frame:
        raise ValueError("In dropout, 'previous' is the last response. Rename that column of X.")
    schema, columns = side_design(
        "dropout", formula, frame.assign(previous=responses[before])[rows]
    )
    names = schema.intercept_name, *schema.coded_names
    history = np.zeros((len(seen), columns.shape[1]))
    history[rows] = columns
    uses_previous = np.array(
        [bool(re.search(r"\bprevious\b", name)) for name in names[1:]], dtype=bool
    )
    return replace(
        study,
        data=replace(data, history=history, uses_previous=uses_previous),
        labels=replace(labels, history=names),
    )
