"""Any regressor, fitted to the rows that a robust fit keeps."""

from copy import deepcopy
from typing import Any, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.callback import CallbackSupportMixin
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core import Array
from .._inputs.loose import some_rows
from .._inputs.notes import warn
from .._inputs.routing import params_for
from .._inputs.types import Column, Table
from .callbacks import report_to_callbacks
from .detection import detected, find_wrong_test_rows, left_out
from .irlts import IRLTSGEERegressor


class CleanedRegressor(CallbackSupportMixin, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Fit any regressor or Pipeline to the rows that a robust fit does not flag.

    The detector sees numbers made from X: dummies for labels, medians for missing values, and, if X
    is wide, only the columns that are most strongly related to y. It ignores a column that is y
    itself. A nonlinear mean could make it flag right rows. So its residuals are predicted by trees
    that are grown on other subjects. If those explain many flags, the detector is fitted again with
    their prediction as an offset.

    Parameters
    ----------
    estimator : regressor
        It is cloned, and fitted to the kept rows of X as they were given.
    detector : robust regressor of this package, default=None
        By default ``IRLTSGEERegressor``. One that has a ``formula`` reads X itself.

    Attributes
    ----------
    estimator_ : regressor
        The fitted clone, which makes the predictions.
    detector_ : estimator
        The fitted detector. Its ``outlier_report()`` says why each row was left out.
    outliers_ : ndarray of bool, of shape (n_samples,)
        The rows that were left out: those whose robustness weight is below one half.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had them.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skrobustgee import CleanedRegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], contamination=0.1, random_state=0)
    >>> model = CleanedRegressor(Ridge()).fit(data.X, data.y, data.groups, time=data.time)
    >>> model.estimator_.coef_.round().tolist()
    [1.0, 2.0]
    """

    # How X was coded for the detector; None if that reads X itself, and False if it is not known.
    _column_codings: Any = False

    def __init__(self, estimator: Any, *, detector: Any = None) -> None:
        self.estimator = estimator
        self.detector = detector

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), deepcopy(get_tags(self.estimator))
        tags.input_tags, tags.regressor_tags = inner.input_tags, inner.regressor_tags
        tags.target_tags.positive_only = inner.target_tags.positive_only
        return tags

    def _detector(self) -> Any:
        """No coefficient of the default is read, so nothing need be said of their sensitivity."""
        if self.detector is None:
            return IRLTSGEERegressor(check_tails=False, random_state=0)
        return clone(self.detector)

    def get_metadata_routing(self) -> MetadataRouter:
        """Route metadata to the estimator, and in ``fit`` and ``score`` to the detector too."""
        router, every = MetadataRouter(owner=type(self).__name__), MethodMapping()
        for method in ("fit", "predict", "score"):
            every.add(caller=method, callee=method)
        router.add(estimator=self.estimator, method_mapping=every)
        mapping = (
            MethodMapping().add(caller="fit", callee="fit").add(caller="score", callee="score")
        )
        return router.add(detector=self._detector(), method_mapping=mapping)

    def _routed(self, method: str, params: dict[str, Any]) -> dict[str, Any]:
        return params_for(self, "estimator", self.estimator, method, params)

    @report_to_callbacks
    def fit(
        self,
        X: Table,
        y: Column,
        groups: Column | None = None,
        *,
        time: Column | None = None,
        **params: Any,
    ) -> Self:
        """Find the wrong rows, and fit the estimator to the others.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            Any table that the estimator takes.
        y : array-like of shape (n_samples,)
            The response.
        groups, time : array-like of shape (n_samples,), default=None
            Each row's subject and time, so that it can be compared with the same subject's other
            rows.
        **params : dict
            Other metadata, such as ``sample_weight``. With routing each part gets what it requests.
            Without it the estimator gets all, and the detector what it takes.

        Returns
        -------
        self
            The fitted estimator.
        """
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        params |= {"groups": groups, "time": time}
        own, detector = self._routed("fit", params), self._detector()
        given = params_for(self, "detector", detector, "fit", params)
        detector, notes, self._column_codings = detected(detector, X, y, given)
        for note in notes:
            # The flags depend on neither the correlation nor the covariance, and need no groups.
            unclustered = note.code == "missing_groups" and time is None
            if note.category not in ("correlation", "inference") and not unclustered:
                warn(*note)
        kept = ~left_out(detector)
        own = {name: some_rows(values, kept) for name, values in own.items()}
        self.estimator_ = clone(self.estimator).fit(some_rows(X, kept), some_rows(y, kept), **own)
        self.detector_, self.outliers_ = detector, ~kept
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(self.estimator_, name):
                setattr(self, name, getattr(self.estimator_, name))
        return self

    def predict(self, X: Table, **params: Any) -> Array:
        """Return the estimator's predictions. ``params`` are handed on."""
        check_is_fitted(self)
        return self.estimator_.predict(X, **self._routed("predict", params))

    def score(
        self,
        X: Table,
        y: Column,
        sample_weight: Column | None = None,
        *,
        groups: Column | None = None,
        time: Column | None = None,
        **params: Any,
    ) -> float:
        """Return the estimator's own score, on the rows that the detector's ``score`` keeps."""
        check_is_fitted(self)
        params |= {"sample_weight": sample_weight, "groups": groups, "time": time}
        routed = self._routed("score", params)
        validate_data(self, X, skip_check_array=True, reset=False)
        if self._column_codings is False:
            return self.estimator_.score(X, y, **routed)
        metadata = params_for(self, "detector", self.detector_, "score", params)
        model = self.detector_.fitted_model_
        kept = ~find_wrong_test_rows(model, self._column_codings, X, y, metadata)
        routed = {name: some_rows(values, kept) for name, values in routed.items()}
        return self.estimator_.score(some_rows(X, kept), some_rows(y, kept), **routed)
