"""Warnings that point at the caller's line, and the note on missing groups."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import joblib
import numpy as np
import sklearn
from sklearn.exceptions import ConvergenceWarning

from .. import exceptions
from .._core import Note
from .._core.notes import Category

_WARNING_CLASSES: dict[Category, type[Warning]] = {
    "convergence": ConvergenceWarning,
    "correlation": exceptions.CorrelationWarning,
    "data": exceptions.DataWarning,
    "groups": exceptions.MissingGroupsWarning,
    "inference": exceptions.InferenceWarning,
    "offset": exceptions.MissingOffsetWarning,
    "score": exceptions.OutlierScoreWarning,
    "separation": exceptions.SeparationWarning,
}
# A warning is attributed to the first frame outside these packages.
_LIBRARY_DIRECTORIES = tuple(
    os.path.dirname(str(module.__file__)) + os.sep for module in (exceptions, joblib, np, sklearn)
)
_CAPTURED: ContextVar[list[Note] | None] = ContextVar("captured_notes", default=None)

ROUTING_LINE = "sklearn.set_config(enable_metadata_routing=True)"

MISSING_GROUPS = Note(
    "missing_groups",
    "groups",
    "fit received no groups, so every row is its own cluster: the standard errors ignore any "
    "correlation, and no subject can be forecast. Pass them as fit(X, y, groups). In a Pipeline, a "
    f"search or cross-validation, first call {ROUTING_LINE}; then pass groups=... to fit, or "
    "params={'groups': ...} to cross_validate, cross_val_score and cross_val_predict. Without "
    "routing, a Pipeline takes them as stepname__groups=.... If a grid replaces a step that takes "
    "no groups, wrap that step in Ungrouped. For independent rows, pass groups=range(len(y)).",
)


def warn(code: str, category: Category, message: str) -> None:
    """Issue the warning for a note with these fields, unless notes are being captured."""
    if (captured := _CAPTURED.get()) is not None:
        captured.append(Note(code, category, message))
        return
    warnings.warn(message, _WARNING_CLASSES[category], skip_file_prefixes=_LIBRARY_DIRECTORIES)


@contextmanager
def capture_warnings() -> Iterator[list[Note]]:
    """Collect the warnings of a fit that may yet be discarded, in this thread alone."""
    with _CAPTURED.set(notes := list[Note]()):
        yield notes
