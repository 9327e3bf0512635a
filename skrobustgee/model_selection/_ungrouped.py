"""A wrapper for estimators that know nothing of clusters."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

from sklearn import get_config
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.callback import CallbackSupportMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import (
    MetadataRequest,
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
)
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from .._core import Array
from .._estimators.callbacks import report_to_callbacks
from .._inputs.routing import CLUSTERS, check_fit_takes, get_own_request, params_for
from .._inputs.types import Column, Table

_METHODS = ("fit", "predict", "predict_proba", "predict_log_proba", "decision_function", "score")


def _inner_has(name: str) -> Callable[[Ungrouped], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), name)


def _request_weights(estimator: Any) -> MetadataRequest | MetadataRouter:
    """Return the estimator's routing, with ``sample_weight`` requested wherever that is unset."""
    routing, request = get_routing_for_object(estimator), get_own_request(estimator)
    unset = [
        method
        for method in _METHODS
        if getattr(request, method).requests.get("sample_weight", False) is None
    ]
    # A meta-estimator leaves the request to its own parts.
    if not unset or isinstance(estimator, MetaEstimatorMixin | Pipeline):
        return routing
    for method in unset:
        getattr(request, method).add_request(param="sample_weight", alias=True)
    return routing.add_self_request(request) if isinstance(routing, MetadataRouter) else request


class Ungrouped(CallbackSupportMixin, MetaEstimatorMixin, BaseEstimator):
    """Accept ``groups`` and ``time`` for another estimator, and drop them unless it asks for them.

    A Pipeline refuses metadata that none of its steps takes. In this wrapper any regressor or
    classifier can take turns with those of this package as the last step.

    Parameters
    ----------
    estimator : estimator
        It is cloned for the fit. It gets the metadata that it requests, and ``sample_weight`` if it
        takes that.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone. Its ``classes_``, ``n_features_in_`` and ``feature_names_in_`` are the
        wrapper's too.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> from skrobustgee.datasets import make_longitudinal
    >>> from skrobustgee.model_selection import Ungrouped
    >>> data = make_longitudinal(coef=[1.0, 2.0], random_state=0)
    >>> model = Ungrouped(Ridge()).fit(data.X, data.y, data.groups, time=data.time)
    >>> model.estimator_.coef_.round().tolist()
    [1.0, 2.0]
    """

    # What a search hands on is decided by the step that its grid replaces, so this asks for all.
    __metadata_request__fit = dict.fromkeys([*CLUSTERS, "offset", "sample_weight"], True)
    __metadata_request__predict = dict.fromkeys(["groups", "time"], True)
    __metadata_request__predict_proba = dict.fromkeys(["groups", "time"], True)
    __metadata_request__score = dict.fromkeys(["offset", "sample_weight", "groups", "time"], True)

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def get_metadata_routing(self) -> MetadataRouter:
        """Return its own requests, and those of the estimator."""
        mapping = MethodMapping()
        for method in _METHODS:
            mapping.add(caller=method, callee=method)
        router = MetadataRouter(owner=type(self).__name__)
        router.add_self_request(get_own_request(self))
        return router.add(estimator=_request_weights(self.estimator), method_mapping=mapping)

    def _call(self, estimator: Any, method: str, *rows: Any, **params: Any) -> Any:
        """Call the estimator's method with what it asks for."""
        params = params_for(self, "estimator", estimator, method, params)
        return getattr(estimator, method)(*rows, **params)

    def __sklearn_tags__(self) -> Tags:
        return deepcopy(get_tags(self.estimator))

    @report_to_callbacks
    def fit(
        self,
        X: Table,
        y: Column,
        groups: Column | None = None,
        *,
        time: Column | None = None,
        subgroups: Column | None = None,
        **params: Any,
    ) -> Self:
        """Fit a clone of the estimator to X and y, and to whatever else it takes."""
        for name in ("offset", "sample_weight") * get_config()["enable_metadata_routing"]:
            if params.get(name) is not None:
                check_fit_takes(self.estimator, name)
        clusters = {"groups": groups, "time": time, "subgroups": subgroups}
        self.estimator_ = self._call(clone(self.estimator), "fit", X, y, **clusters, **params)
        for name in ("classes_", "n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimator_, name):
                setattr(self, name, getattr(self.estimator_, name))
        return self

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.estimator_

    def predict(
        self, X: Table, *, groups: Column | None = None, time: Column | None = None, **params: Any
    ) -> Array:
        """Return the estimator's predictions."""
        return self._call(self._fitted, "predict", X, groups=groups, time=time, **params)

    @available_if(_inner_has("predict_proba"))
    def predict_proba(
        self, X: Table, *, groups: Column | None = None, time: Column | None = None, **params: Any
    ) -> Array:
        """Return the estimator's probabilities."""
        return self._call(self._fitted, "predict_proba", X, groups=groups, time=time, **params)

    @available_if(_inner_has("predict_log_proba"))
    def predict_log_proba(self, X: Table, **params: Any) -> Array:
        """Return their logarithms."""
        return self._call(self._fitted, "predict_log_proba", X, **params)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Table, **params: Any) -> Array:
        """Return the estimator's scores."""
        return self._call(self._fitted, "decision_function", X, **params)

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
        """Return the estimator's own score."""
        params |= {"sample_weight": sample_weight, "groups": groups, "time": time}
        return self._call(self._fitted, "score", X, y, **params)
