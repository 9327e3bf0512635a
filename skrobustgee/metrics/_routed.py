"""A prediction that is given all the metadata which its estimator asks for."""

import inspect
from collections.abc import Mapping
from copy import copy
from typing import Any

from sklearn import get_config
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
lazy from sklearn.frozen import FrozenEstimator

from .._core import Array
from .._estimators.cleaned import CleanedRegressor
from .._inputs.routing import requests_within
from .._postfit.tables.wrappers import last_step
from ..model_selection import Ungrouped


def without_shells(model: Any) -> Any:
    """Drop the wrappers that return their estimator's means or probabilities, but route nothing."""
    if isinstance(model, FrozenEstimator):
        return without_shells(model.estimator)
    threshold = isinstance(model, FixedThresholdClassifier | TunedThresholdClassifierCV)
    if isinstance(model, Ungrouped | CleanedRegressor) or (
        threshold and hasattr(model, "predict_proba")
    ):
        return without_shells(getattr(model, "estimator_", model.estimator))
    if isinstance(model, Pipeline):
        (name, last), model = model.steps[-1], copy(model)
        model.steps = [*model.steps[:-1], (name, without_shells(last))]
    return without_shells(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def routed(
    model: Any, method: str, X: Any, given: Mapping[str, Any], aliases: Mapping[str, Any]
) -> Array:
    """Call the method. ``aliases`` holds the names under which the scorer asked for ``given``."""
    routing, params = get_routing_for_object(model), {}
    own_arguments = inspect.signature(getattr(model, method)).parameters
    requests = requests_within(last_step(model), method)
    if get_config()["enable_metadata_routing"]:
        requests += requests_within(model, "transform")
    for name, request in requests:
        if name not in given or request is False:
            continue
        alias = request if isinstance(request, str) else name
        if alias != name and alias != aliases[name]:
            raise ValueError(
                f"The estimator asks for {name} as {alias!r}, and the scorer does not. Call "
                f"set_score_request({name}={alias!r}) on the scorer."
            )
        if given[name] is None:
            continue
        if name in own_arguments:
            params[name] = given[name]
        elif request is None or routing.consumes(method, [alias]):
            params[alias] = given[name]
        else:
            raise ValueError(
                f"{type(model).__name__}.{method} does not hand {name} on to the estimator that "
                "needs it, so other predictions would be scored. Score that estimator by itself."
            )
    return getattr(model, method)(X, **params)
