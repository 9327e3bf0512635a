"""Which rows and clusters stand out, and how much they move the fit."""

import numpy as np
import pandas as pd

from ..._core import Array
from ..._core.clusters import restore_order
from ..._inference.covariances import deletion_changes
from ..._inference.linearization import Linearization
from ..._inputs.parameters import at_least, check
from ..._outliers.result import REASONS, Reason
from ..models.model import FittedModel


def leverage_values(model: FittedModel) -> pd.Series:
    """Return the diagonal of the hat matrix; for a classifier, the trace of each row's block.

    It sums to the number of coefficients, and is 0 for a row that the fit left out.

    Returns
    -------
    Series of shape (n_samples,)
        With X's index.
    """
    return model.per_row(leverages(model), "leverage")


def leverages(model: FittedModel) -> Array:
    (layout, problem), estimate = model.posed(), model.estimate
    values = np.zeros(problem.n_rows)
    values[model.method.rows_in(estimate)] = model.method.linearize(problem, estimate).leverages()
    return restore_order(values, layout.order)


def dfbeta(model: FittedModel) -> pd.DataFrame:
    """Return how much each cluster moves the coefficients.

    This is the estimate minus the estimate without the cluster, approximated by one scoring step
    with the correlation and any robustness weights held fixed. It is 0 for a cluster that was
    wholly trimmed.

    Returns
    -------
    DataFrame of shape (n_clusters, n_coefficients)
        Indexed by the ids in ``groups``.
    """
    model.refuse_penalty("dfbeta")
    (to_user, index), fit = model.coefficients(), model.linearized()
    return _by_cluster(model, fit, deletion_changes(fit) @ to_user.T, index)


def cooks_distance(model: FittedModel) -> pd.Series:
    """Return each cluster's Cook's distance, d' B d / (p * scale).

    Here d is the cluster's ``dfbeta`` and B the information.

    Returns
    -------
    Series of shape (n_clusters,)
        Indexed by the ids in ``groups``.
    """
    model.refuse_penalty("cooks_distance")
    fit = model.linearized()
    changes = deletion_changes(fit)
    distances = np.einsum("kp,kp->k", changes @ fit.bread, changes)
    distances /= len(fit.bread) * (fit.scale or 1.0)
    return _by_cluster(model, fit, distances[:, None], pd.Index(["cooks_distance"])).iloc[:, 0]


def _by_cluster(
    model: FittedModel, fit: Linearization, values: Array, columns: pd.Index
) -> pd.DataFrame:
    labels = model.labels
    table = np.zeros((model.data.groups.max() + 1, values.shape[1]))
    table[fit.clusters.ids] = values
    if labels.ids is None:
        return pd.DataFrame(table, index=labels.row_index(len(table)), columns=columns)
    return pd.DataFrame(table, index=pd.Index(labels.ids, name="group"), columns=columns)


def outlier_report(model: FittedModel, top: int | None = None) -> pd.DataFrame:
    """List the flagged rows, worst first, and then any other that the fit partly leaves out.

    A classical fit flags nothing, so its report holds the standardized residuals beyond 3.

    Parameters
    ----------
    top : int, default=None
        List this many of the worst rows instead, flagged or not.

    Returns
    -------
    DataFrame
        With X's index: ``group`` and ``time`` where they were given, ``observed``,
        ``expected``, the standardized ``residual``, and the ``reason``: "response", "within
        subject", "subject", "covariate", or "" for a row that is not flagged. With a
        "covariate" flag, ``column`` names the one that is remote. A fit with a growth
        model adds ``subject_expected``, the value that the subject's other rows suggest,
        ``subject_residual``, the standardized difference from it, and ``outlier_probability``.
        Where undoing a common slip makes a value fit, ``slip`` names it and ``suggested`` has the
        value. Where a leverage rule left rows out, ``extreme_x`` marks them. A robust regression
        adds the row's ``weight``, and its ``shift``: the largest move of a coefficient, in standard
        errors, if the row counted fully. A classifier adds ``probability``, ``leverage`` and
        ``weight``.
    """
    if top is not None:
        check("top", top, at_least(0))
    data, labels = model.data, model.labels
    columns, flagged = model.row_report()
    given = {
        "group": None if labels.ids is None else labels.ids[data.groups],
        "time": data.time if labels.time is None else labels.time,
    }
    columns = {name: value for name, value in given.items() if value is not None} | columns
    if (blamed := columns["reason"] == REASONS[Reason.COVARIATE]).any():
        columns["column"] = np.where(blamed, furthest_columns(model), "")
    columns |= model.slips(columns, data.time) | model.weight_columns()
    flagged = flagged | model.find_partly_weighted()
    worst = worst_first(columns)
    rows = worst[flagged[worst]] if top is None else worst[data.seen[worst]][:top]
    index = labels.row_index(len(worst))[rows]
    return pd.DataFrame({name: value[rows] for name, value in columns.items()}, index=index)


def furthest_columns(model: FittedModel) -> Array:
    """Return the name of the column in which each row is most remote."""
    remote = model.remoteness()
    names = np.array(model.schema.variable_names, dtype=object)
    return np.where(remote.distance > 0, names[remote.column], "")


def worst_first(columns: dict[str, Array]) -> Array:
    """Return the order of the rows in the outlier report, given its columns."""
    misfit = np.fmax(np.abs(columns["residual"]), np.abs(columns.get("subject_residual", np.nan)))
    # A row can be flagged with its subject, and miss by less than some that are not.
    return (
        np.lexsort((-misfit, columns["reason"] == ""))
        if "outlier_probability" in columns
        else np.argsort(-misfit, kind="stable")
    )
