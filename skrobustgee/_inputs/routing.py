"""What an estimator, or any estimator inside it, asks of scikit-learn's metadata routing."""

import inspect
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object, process_routing

from .notes import warn

CLUSTERS = ("groups", "time", "subgroups")


def get_own_request(estimator: Any) -> MetadataRequest:
    """Return what the estimator itself requests, also if it routes to callbacks or other parts."""
    if isinstance(estimator, BaseEstimator):
        return get_routing_for_object(BaseEstimator.get_metadata_routing(estimator))
    return get_routing_for_object(None)


def requests_within(estimator: Any, method: str) -> list[tuple[str, Any]]:
    """Return each argument that this method takes, with its request: an alias, a bool or None."""
    nested = estimator.get_params().values() if hasattr(estimator, "get_params") else ()
    requests: list[tuple[str, Any]] = []
    for component in (estimator, *nested):
        if (
            hasattr(component, "fit")
            and hasattr(component, method)
            and not isinstance(component, type)
        ):
            arguments = dict.fromkeys(inspect.signature(getattr(component, method)).parameters)
            requests += (arguments | getattr(get_own_request(component), method).requests).items()
    return requests


def params_for(
    wrapper: Any, part: str, inner: Any, method: str, params: dict[str, Any]
) -> dict[str, Any]:
    """Return what a wrapper hands on to the method of ``inner``, which its router calls ``part``.

    Without routing, a part gets what its signature names. The estimator also gets all that does not
    describe the clusters, and so can refuse it.
    """
    params = {name: value for name, value in params.items() if value is not None}
    if params and get_config()["enable_metadata_routing"]:
        return dict(process_routing(wrapper, method, **params)[part][method])
    taken = inspect.signature(getattr(inner, method)).parameters
    return {
        name: value
        for name, value in params.items()
        if name in taken or (part == "estimator" and name not in CLUSTERS)
    }


def check_fit_takes(estimator: Any, name: str) -> None:
    """Routing hands over whatever is asked for, and says nothing if ``fit`` cannot take it."""
    if name not in dict(requests_within(estimator, "fit")):
        lack = f"{type(estimator).__name__} takes no {name}"
        if name == "offset" and not is_classifier(estimator):
            raise TypeError(f"{lack}. Leave it out, or take an estimator that does.")
        effect = "ignores it" if name == "offset" else "is unweighted"
        warn("metadata_not_taken", "data", f"{lack}, so the fit {effect}. Leave it out.")
