"""scikit-learn's callbacks around ``fit``."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from sklearn import get_config
from sklearn.callback import CallbackSupportMixin, with_callbacks


def report_to_callbacks[Fit: Callable[..., Any]](fit: Fit) -> Fit:
    """Decorate the ``fit`` of a ``CallbackSupportMixin``, so that callbacks see it as one task.

    With routing, it then also accepts the metadata that only a callback requests.
    """
    signature = inspect.signature(fit)
    names = list(signature.parameters)[1:]

    @wraps(fit)
    def fit_with_callbacks(self: Any, *args: Any, **kwargs: Any) -> Any:
        metadata = dict(zip(names, args, strict=False)) | kwargs
        data = {name: metadata.pop(name, None) for name in ("X", "y")}
        metadata = {name: value for name, value in metadata.items() if value is not None}
        on_begin = on_end = metadata
        if metadata and get_config()["enable_metadata_routing"]:
            router = CallbackSupportMixin.get_metadata_routing(self)
            routed = router.route_params(caller="fit", params=metadata).callback
            on_begin, on_end = routed.on_fit_task_begin, routed.on_fit_task_end
            callback_only = (on_begin | on_end).keys() - {*names, "sample_weight"}
            kwargs = {name: value for name, value in kwargs.items() if name not in callback_only}
        context = self._init_callback_context()
        context.call_on_fit_task_begin(estimator=self, metadata=on_begin, **data)
        fit(self, *args, **kwargs)
        context.call_on_fit_task_end(
            estimator=self, metadata=on_end, reconstruction_attributes={}, **data
        )
        return self

    return with_callbacks(fit_with_callbacks)
