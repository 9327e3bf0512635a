"""A transformer that separates effects within subjects from those between them."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.callback import CallbackSupportMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core import Array
from ._estimators.callbacks import report_to_callbacks
from ._inputs.columns import as_table, column_names, spelt_among
from ._inputs.known_ids import KnownIds
from ._inputs.types import Table
from ._inputs.vectors import is_missing

__all__ = ["SubjectMeans"]

# A column's subject means are a new term if they differ by more than this share of its spread.
_ROUNDING = 1e-9


class SubjectMeans(CallbackSupportMixin, TransformerMixin, BaseEstimator):
    """Replace the column of ids by each subject's mean of other columns, as in Mundlak's model.

    A column's coefficient is then its effect within subjects, and the coefficient of its mean is
    the effect between subjects minus that within them. A subject that ``fit`` saw keeps the means
    that it had there. A new subject's means come from the rows that are transformed together, so
    pass all of them at once.

    Parameters
    ----------
    subject : str or int
        The name or position of the column of ids. The model still needs them as ``groups``.
    columns : list of str or int, default=None
        The columns to average; by default the numbers that vary within and between subjects.
        Missing values are skipped.

    Attributes
    ----------
    columns_ : list of str
        The columns that are averaged. Their means are named ``{column}_mean``.
    ids_ : ndarray of shape (n_subjects,)
        The subjects that ``fit`` saw.
    means_ : ndarray of shape (n_subjects, n_columns)
        Their means.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had them.

    Examples
    --------
    >>> import pandas as pd
    >>> from skrobustgee.preprocessing import SubjectMeans
    >>> table = pd.DataFrame({"id": ["a", "a", "b"], "dose": [1, 3, 8]})
    >>> SubjectMeans("id").fit_transform(table)
       dose  dose_mean
    0     1        2.0
    1     3        2.0
    2     8        8.0
    """

    def __init__(self, subject: str | int, columns: list[str | int] | None = None) -> None:
        self.subject = subject
        self.columns = columns

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = tags.input_tags.sparse = True
        return tags

    def _frame(self, X: Table, reset: bool) -> pd.DataFrame:
        table = as_table(X)
        validate_data(self, table, skip_check_array=True, reset=reset)
        return pd.DataFrame(table).set_axis(column_names(table) if reset else self._names, axis=1)

    def _name(self, column: Any) -> str:
        if (name := spelt_among(column, self._names)) not in self._names:
            if isinstance(column, int | np.integer) and -len(self._names) <= column < len(
                self._names
            ):
                return str(self._names[column])
            raise ValueError(f"{column!r} is not a column of X. The columns are {self._names}.")
        return str(name)

    def _ids(self, frame: pd.DataFrame) -> pd.Series:
        ids = frame[self._name(self.subject)]
        return ids.mask(is_missing(ids))

    def _means(self, frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        return frame[columns].astype(float).groupby(self._ids(frame), observed=True).mean()

    @report_to_callbacks
    def fit(self, X: Table, y: Any = None) -> Self:
        """Choose the columns, and learn their means for each subject. y is not used."""
        frame = self._frame(X, reset=True)
        self._names = frame.columns.tolist()
        others = frame.drop(columns=self._name(self.subject))
        numbers = [name for name, dtype in others.dtypes.items() if dtype.kind in "fiub"]
        if self.columns is None:
            values, means = frame[numbers].astype(float), self._means(frame, numbers)
            within = values - values.groupby(self._ids(frame), observed=True).transform("mean")
            least = _ROUNDING * values.std()
            self.columns_ = values.columns[(within.std() > least) & (means.std() > least)].tolist()
        else:
            listed = [self.columns] if isinstance(self.columns, str | int) else self.columns
            self.columns_ = list(dict.fromkeys(map(self._name, listed)))
        for name in self.columns_:
            if name not in numbers:
                raise ValueError(f"Column {name!r} holds ids or text. Average its dummies instead.")
            if f"{name}_mean" in self._names:
                raise ValueError(f"X already has a column '{name}_mean'. Rename it.")
        means = self._means(frame, self.columns_)
        self.ids_, self.means_ = np.asarray(means.index), means.to_numpy()
        return self

    def transform(self, X: Table) -> pd.DataFrame | Array:
        """Return X without the ids and with the means: a DataFrame for a table, else an array."""
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        own, ids = self._means(frame, self.columns_), self._ids(frame)
        if len(own) and len(self.ids_):
            (fitted := KnownIds(self.ids_)).check_kind(np.asarray(own.index))
            fitted.warn_of_likeness(np.asarray(own.index[~own.index.isin(self.ids_)]))
        known = pd.DataFrame(self.means_, self.ids_, self.columns_).reindex(np.asarray(own.index))
        means = np.where(np.isnan(known), own, known)
        means = np.vstack([means, np.full(len(self.columns_), np.nan)])[own.index.get_indexer(ids)]
        added = pd.DataFrame(means, frame.index, [f"{name}_mean" for name in self.columns_])
        table = pd.concat([frame.drop(columns=self._name(self.subject)), added], axis=1)
        return table if hasattr(self, "feature_names_in_") else table.to_numpy()

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the columns that ``transform`` gives."""
        check_is_fitted(self)
        given = self._names if input_features is None else list(input_features)
        if len(given) != len(self._names):
            raise ValueError(f"input_features should have length equal to {len(self._names)}.")
        if given != list(getattr(self, "feature_names_in_", given)):
            raise ValueError("input_features is not equal to feature_names_in_.")
        names = dict(zip(self._names, given, strict=True))
        means = [f"{names[name]}_mean" for name in self.columns_]
        del names[self._name(self.subject)]
        return np.array([*names.values(), *means], dtype=object)
