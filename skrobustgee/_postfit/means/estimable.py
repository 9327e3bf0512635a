"""Estimability: a mean that depends on an aliased column is not determined by the data."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, inverse
from ..._inference import wald
from ..._inputs.notes import warn
from ..._inputs.vectors import first_rows
from ..models.model import FittedModel
from ..storage.digest import remembered
from ..tables.reference import reference
from ..tables.sources import Estimates

# A combination is estimable when it misses the design's rows by less than this share of its size.
_ESTIMABLE = 1e-6


def with_intercept(model: FittedModel, X: Array, constant: float = 1.0) -> Array:
    """Return rows over one equation's coefficients, as the table lists them."""
    return np.column_stack([np.full(len(X), constant), X]) if model.basis.intercept else X


@remembered
def aliases(model: FittedModel) -> dict[str, Array]:
    """Return, as rows, the combinations of coefficients that change no training row's mean.

    ``size`` holds the root mean square of each one's aliased column.
    """
    basis, data = model.basis, model.data
    aliased = np.flatnonzero(basis.aliased)
    if not aliased.size:
        return {"null": np.empty((0, len(basis.aliased))), "size": np.empty(0)}
    X = data.X if data.weights is None else data.X[data.weights > 0]
    design, columns = basis.design(X), X[:, aliased - basis.intercept]
    null = -(basis.to_user @ inverse(design.gram) @ design.columns @ columns).T
    null[np.arange(len(aliased)), aliased] = 1.0
    return {"null": null, "size": np.sqrt(np.mean(columns**2, axis=0))}


def unestimable_parts(model: FittedModel, rows: Array) -> Array:
    """Return each row's component along each combination that is not estimable, or 0."""
    known = model.cache.get("aliases") or model.cache.setdefault("aliases", aliases(model))
    misses = rows @ known["null"].T
    scale = np.abs(rows) @ np.abs(known["null"]).T + known["size"]
    return np.where(
        np.abs(misses) > _ESTIMABLE * scale, misses / scale.max(axis=0, initial=1e-300), 0
    )


def not_estimable(model: FittedModel, rows: Array) -> Array:
    return np.count_nonzero(unestimable_parts(model, rows), axis=1) > 0


def check_predictable(model: FittedModel, X: Array) -> None:
    """Warn if the data do not determine the prediction for some of these coded rows."""
    if not model.basis.aliased.any() or not model.can_give(aliases):
        return
    if (leaning := unestimable_parts(model, with_intercept(model, X)) != 0).any():
        names = np.array(model.term_names()[-len(model.basis.aliased) :])[model.basis.aliased]
        warn(
            "undetermined_prediction",
            "data",
            f"The data do not determine the prediction for {first_rows(leaning.any(axis=1))}. No "
            "training row was like them, as when an arm had no rows at a visit, so it rests on "
            f"the 0 given to the aliased {names[leaning.any(axis=0)][:5].tolist()}. Disregard "
            "those rows, merge levels, or drop the term.",
        )


def delta_table(
    model: FittedModel,
    values: Array,
    gradients: Array,
    lost: Array,
    level: float,
    index: pd.Index,
    finish: Callable[[pd.DataFrame, Any, float], pd.DataFrame],
) -> pd.DataFrame:
    """Tabulate values by the delta method, with NaN for those in the mask ``lost``.

    ``finish`` gets that table, its degrees of freedom and its level, and makes what is shown.
    """
    model.warn_of_inference()
    cov, values = model.covariance, np.where(lost, np.nan, values).ravel()
    rows = gradients.reshape(len(values), -1)
    errors = wald.standard_errors(rows, cov.matrix)

    def layout(values: Array, errors: Array, dof: Any, level: float) -> pd.DataFrame:
        return finish(wald.wald_table(values, errors, dof, level, index), dof, level)

    errors = np.where(np.isnan(values), np.nan, errors)
    table = Estimates(values, errors, reference(model).dofs(rows), level, layout).table()
    _warn_if_not_estimable(table)
    return table


def _warn_if_not_estimable(table: pd.DataFrame) -> None:
    if len(lost := table.index[table["estimate"].isna()]):
        warn(
            "not_estimable",
            "inference",
            f"{len(lost)} of the {len(table)} results are not estimable, and are NaN; the first is "
            f"{lost.tolist()[0]!r}. They involve a combination of levels that has no rows, or an "
            "aliased column. Leave it out with at=, merge levels, or drop the interaction.",
        )
