"""A robust regressor as a detector of wrong rows, on any table and under a mean of any shape."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
lazy from sklearn.tree import DecisionTreeRegressor

from .._core import Array
from .._inputs.arguments import Arguments
from .._inputs.columns import is_named
from .._inputs.features import read_features
from .._inputs.loose import ColumnCoding, code_loose_columns, learn_loose_columns
from .._inputs.notes import capture_warnings
from .._inputs.vectors import as_floats, read_offset, read_target, weights_or_ones
from .._postfit.forecasts.scoring import find_wrong_rows
from .._postfit.models.regression import FittedRegression
from .regressor import RobustRegressor

# Each row gets the median of this many trees, and a tree sees at most this many rows.
_TREES, _MOST_ROWS = 15, 20_000
# The rank of a flagged row moves outwards by this many times the number of rows.
_FLAG_DISTANCE = 3


def left_out(detector: Any) -> Array:
    return np.asarray(detector.robustness_weights_ < 0.5)


def detected(
    detector: Any, X: Any, y: Any, given: dict[str, Any]
) -> tuple[Any, list[Any], list[ColumnCoding] | None]:
    """Return the fitted detector, the warnings of that fit, and how it coded X if it did."""
    if not (isinstance(detector, RobustRegressor) and getattr(detector, "resistant", True)):
        raise ValueError(
            "detector must be a robust regressor of this package, such as IRLTSGEERegressor() or "
            f"MMRMRegressor(resistant=True). Got {detector!r}."
        )

    def fitted(**changes: Any) -> tuple[Any, list[Any]]:
        with capture_warnings() as notes:
            return clone(detector).fit(X, y, **given | changes), notes

    if detector.get_params()["formula"] is not None:
        return *_with_any_mean(fitted, *fitted()), None
    n_rows = X.shape[0] if hasattr(X, "shape") else len(np.asarray(X, object))
    target = pd.Series(read_target(y, n_rows, X.index if isinstance(X, pd.DataFrame) else None))
    y = np.where(target.isna(), np.nan, as_floats("y", target.fillna(0)))
    if np.isnan(y).any():  # Such rows cannot be wrong. The estimator drops or refuses them.
        detector = clone(detector).set_params(missing="drop")
    codings = learn_loose_columns(X, y)
    X, holes = code_loose_columns(X, codings)
    model, notes = fitted()
    if holes[left_out(model)].any() and not model.fitted_model_.method.weights_count_rows:
        # A row with imputed cells is less precise, by the variance that those cells could add to
        # its mean.
        unknown = holes @ (model.coef_ * np.asarray(X).std(axis=0)) ** 2
        precisions = 1 / (1 + unknown / (model.scale_ or 1.0))
        given = given | {"sample_weight": precisions * np.asarray(given.get("sample_weight", 1))}
        model, notes = fitted()
    return *_with_any_mean(fitted, model, notes), codings


def find_wrong_test_rows(
    model: FittedRegression,
    codings: list[ColumnCoding] | None,
    X: Any,
    y: Any,
    metadata: dict[str, Any],
) -> Array:
    """Return the rows that the ``score`` of the detector with this model would leave out."""
    table = Arguments.of(X if codings is None else code_loose_columns(X, codings)[0])
    by_name = codings is None and is_named(table.table)
    features = read_features(table, model.schema, by_name, model.basis.centre, True, True)
    row_count, index = len(features), features.index
    target = pd.Series(read_target(y, row_count, index))
    usable = target.notna().to_numpy() & ~np.asarray(
        False if features.lacking is None else features.lacking
    )
    weights = weights_or_ones(metadata.get("sample_weight"), row_count, index) * usable
    offset = read_offset(metadata.get("offset", 0.0), row_count, index)
    response = as_floats("y", target.fillna(0))
    return find_wrong_rows(
        model, features, response, offset, weights, metadata.get("groups"), metadata.get("time")
    )


def _with_any_mean(fitted: Any, model: Any, notes: list[Any]) -> tuple[Any, list[Any]]:
    """Refit with a flexible mean if that explains the flags, as a curve or an interaction would.

    A forest adds noise, and so hides some wrong values. It is therefore used only if it clears more
    flags than chance would.
    """
    flagged = left_out(model)
    count, result = flagged.sum(), model.fitted_model_
    data, same_rows = result.data, result.labels.origin is None
    if count < 2 or not (same_rows and data.seen.all()):
        return model, notes
    others = [each for each in (data.time, data.offset) if each is not None]
    # A mistyped covariate would explain its own row's residual.
    mistyped = result.remoteness().isolated
    with np.errstate(all="ignore"):
        mu, features = result.means(), np.column_stack([data.originals, *others])
        rest = forest_medians(features, data.y - mu, data.groups, ~mistyped, flagged)
        bend = np.nan_to_num(result.link.apply(mu + rest) - result.link.apply(mu), False, 0, 0, 0)
    flexible = fitted(offset=bend if data.offset is None else bend + data.offset)
    left = left_out(flexible[0]) | (flagged & mistyped)
    return flexible if left.sum() < count - count**0.5 else (model, notes)


def forest_medians(X: Array, y: Array, groups: Array, trusted: Array, flagged: Array) -> Array:
    """Grow trees on the trusted rows of half of the subjects, and predict the other half.

    The trees see the ranks of y and of X, so a wrong value has no more influence than any other. It
    is not predicted either, as long as wrong values are a minority among the rows that resemble it.
    The ranks of the ``flagged`` rows are moved far outwards, so that the trees seek where they lie.
    """
    rng, ranks, X = np.random.default_rng(0), stats.rankdata(y), stats.rankdata(X, axis=0)
    ranks += _FLAG_DISTANCE * len(y) * flagged * np.sign(y)
    units, found = groups if groups.any() else np.arange(len(y)), np.empty((_TREES, len(y)))
    for predicted in found:
        chosen = (rng.permutation(units.max() + 1) % 2 == 0)[units]
        for half in (chosen, ~chosen):
            rows = rng.permutation(np.flatnonzero(half & trusted))[:_MOST_ROWS]
            if not rows.size:
                return np.zeros(len(y))
            tree = DecisionTreeRegressor(min_samples_leaf=2, random_state=rng.integers(2**31))
            predicted[~half] = tree.fit(X[rows], ranks[rows]).predict(X[~half])
    return np.interp(np.median(found, axis=0), np.sort(ranks), np.sort(y))
