"""The arguments of ``fit`` and of ``predict``, read together."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import Array, Clusters, Family
from .._core.correlation import Correlation
from .._core.links import Link
from .._covariance.structures import COUNTING_VISITS
from .._covariance.working import structure_of
from .arguments import Arguments
from .dataset import Dataset, Labels, name_of
from .features import Features
from .formulas.learning import side_design
from .groups import id_names, read_groups, read_subgroups
from .notes import ROUTING_LINE, warn
from .parameters import family_and_link, misses_visits, strata_formula
from .responses import is_ordered, learn_outcomes, read_response
from .schema import Schema
from .times import TimeAxis
from .types import Column, Table
from .vectors import first_rows, read_offset, read_target, read_weights
from .visits import matrix_visits


@dataclass(frozen=True, eq=False)
class Study:
    """Everything that ``fit`` was given: the numbers, and what the caller calls them."""

    data: Dataset
    schema: Schema
    labels: Labels


@dataclass(frozen=True, eq=False)
class Marginal:
    """The model of the mean, and the working correlation's name or fixed matrix."""

    family: Family
    link: Link
    correlation: str | Array
    max_lag: int | None = None
    # A formula for the logarithm of the dispersion.
    dispersion: str | None = None
    # A formula for the log odds of staying, and the cap on the weights that it gives.
    dropout: str | None = None
    max_weight: float | None = None
    # Whether the weights are inverse probabilities, and not precisions.
    sampled: bool = False
    # Whether a response of NaN is a missed visit.
    misses_visits: bool = False
    # Whether the model counts visits, and does not measure the real gaps between times.
    counts_visits: bool = False
    # The column of X for each of whose levels a mixed model's covariance is fitted, as a formula.
    strata: str | None = None

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> Marginal:
        """Read it from an estimator's parameters. Without a family it is the linear model."""
        family, link = family_and_link(parameters.get("family", "gaussian"), parameters.get("link"))
        return cls(
            family.configured(parameters),
            link,
            correlation := parameters.get("correlation", "independence"),
            parameters.get("max_lag"),
            parameters.get("dispersion"),
            parameters.get("dropout"),
            parameters.get("max_weight"),
            parameters.get("weight_kind") == "probability"
            or parameters.get("class_weight") is not None,
            misses_visits(parameters),
            structure_of(correlation).by_visit
            or parameters.get("dropout") is not None
            or parameters.get("covariance") in COUNTING_VISITS,
            strata_formula(parameters),
        )

    def structure(self, clusters: Clusters, visits: Array | None) -> Correlation:
        """Return the working correlation over a whole data set."""
        setting = self.max_lag if isinstance(self.correlation, str) else self.correlation
        return structure_of(self.correlation).build(clusters, setting, visits)


def read_panel(X: Features, given: Arguments, marginal: Marginal) -> Study:
    """Read the data of a regression."""
    n_rows, index, correlation, y = len(X), X.index, marginal.correlation, given.y
    target = read_target(y, n_rows, index)
    outcomes = learn_outcomes(target, marginal.family)
    response = read_response(target, marginal.family, outcomes)
    ordered = is_ordered(target) and not outcomes
    study = read_design(
        X, given, response, marginal.counts_visits, outcomes=outcomes, ordered=ordered
    )
    data, visits = study.data, study.data.visits
    if structure_of(correlation).by_visit:
        visits = matrix_visits(data.time, data.groups, data.positions, data.visits, correlation)
    inner = read_subgroups(given.subgroups, n_rows, index)
    if inner is None and structure_of(correlation).uses_subgroups:
        raise ValueError(
            "correlation='nested' needs subgroups in fit, such as each row's eye or class. In a "
            f"search or a Pipeline they only arrive after {ROUTING_LINE}."
        )
    offsets = read_offset(given.offset, n_rows, index)
    return replace(study, data=replace(data, offset=offsets, visits=visits, subgroups=inner))


def read_design(
    X: Features, given: Arguments, y: Array, counts_visits: bool = True, **labels: Any
) -> Study:
    """Join a response that was read with X, the clusters, the times and the weights."""
    n_rows, index, time = len(X), X.index, given.time
    codes, ids = read_groups(given.groups, n_rows, index)
    axis, times, shown = (
        (None,) * 3 if time is None else TimeAxis.learn(time, codes, index, counts_visits)
    )
    weights = read_weights(given.sample_weight, n_rows, index)
    data = Dataset(
        X.values,
        y,
        codes,
        times,
        weights=weights,
        visits=axis.visits.times if axis and axis.visits and axis.visits.declared else None,
        variables=X.variables,
        positions=given.positions,
    )
    labels |= {"ids": ids, "id_names": id_names(given.groups)}
    labels |= {"axis": axis, "time": shown, "time_name": name_of(time, "time")}
    name = response_name(X.schema, given.y)
    return Study(data, X.schema, Labels.of(given.own_index, name, origin=given.origin, **labels))


def with_dispersion(study: Study, table: Table, formula: str | None) -> Study:
    """Add the columns of a model of the dispersion, if there is one."""
    if formula is None:
        return study
    schema, columns = side_design("dispersion", formula, table)
    names = schema.intercept_name, *schema.coded_names
    labels = replace(study.labels, dispersion=names, dispersion_schema=schema)
    return replace(study, data=replace(study.data, dispersion=columns), labels=labels)


def with_strata(study: Study, table: Table, formula: str | None) -> Study:
    """Add each row's level of ``covariance_by``, if that is set."""
    if formula is None:
        return study
    (schema, dummies), groups = side_design("covariance_by", formula, table), study.data.groups
    strata = np.unique(dummies @ np.arange(1, dummies.shape[1] + 1), return_inverse=True)[1]
    if (changes := strata != strata[np.unique(groups, return_index=True)[1]][groups]).any():
        raise ValueError(
            f"covariance_by needs a column that is constant within each subject, but "
            f"{schema.terms[0].name!r} changes in {first_rows(changes)}. Use dispersion for it."
        )
    labels = replace(study.labels, strata_schema=schema)
    return replace(study, data=replace(study.data, strata=strata), labels=labels)


def response_name(schema: Schema, y: Column) -> str:
    """Return y's name, which a formula's left side must match if y has one."""
    left = None if schema.formula is None else schema.formula.response
    name = name_of(y, left or "y")
    if left not in (None, name):
        raise ValueError(f"The left side of formula is {left!r}, but y is named {name!r}.")
    return name


def offset_or_zero(offsets: Array | None, expected: bool) -> Array | float:
    """Return the offset of new rows. If one is expected and they have none, warn."""
    if offsets is None and expected:
        warn(
            "missing_offset",
            "offset",
            "The model was fitted with an offset but got none now, so 0 is used. Pass offset "
            "(offset=0 gives the rate per unit of exposure). In a search, use a scorer from "
            f"skrobustgee.metrics, after {ROUTING_LINE}.",
        )
    return 0.0 if offsets is None else offsets
