"""The summaries that a model stores in place of its rows, by name and as plain values."""

from collections.abc import Callable, Iterable
from copy import deepcopy
from functools import wraps
from typing import Any

import pandas as pd

NO_ROWS = (
    "This needs the training rows, which without_data() removed. Use the original estimator, or "
    "fit again."
)


def remembered[ModelT, ResultT](
    function: Callable[[ModelT], ResultT],
) -> Callable[[ModelT], ResultT]:
    """Make a function of the training rows answer from the digest. Pickles store its name."""

    @wraps(function)
    def reader(model: Any) -> ResultT:
        if model.digest is None:
            return function(model)
        if function.__name__ not in model.digest:
            raise ValueError(NO_ROWS)
        return _unpacked(deepcopy(model.digest[function.__name__]))

    return reader


def digest_of(model: Any, functions: Iterable[Callable[[Any], Any]]) -> dict[str, Any]:
    """Return what these remembered functions give now, or the reason that they refuse."""
    digest = {}
    for function in functions:
        try:
            digest[function.__name__] = _packed(function(model))
        except ValueError as error:
            digest[function.__name__] = ("refused", str(error))
    return digest


def _packed(value: Any) -> tuple[Any, ...]:
    if isinstance(value, pd.DataFrame):
        return "frame", value.to_numpy(), value.index.tolist(), value.columns.tolist()
    if isinstance(value, pd.Series):
        return "series", value.to_numpy(), value.index.tolist(), None, value.name
    if isinstance(value, dict):
        return "dict", {name: _packed(part) for name, part in value.items()}
    return "value", value


def _unpacked(packed: tuple[Any, ...]) -> Any:
    kind, *parts = packed
    if kind == "refused":
        raise ValueError(parts[0])
    if kind == "dict":
        return {name: _unpacked(part) for name, part in parts[0].items()}
    return parts[0] if kind == "value" else (pd.DataFrame if kind == "frame" else pd.Series)(*parts)
