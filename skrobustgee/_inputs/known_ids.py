"""The ids that a fit knows, against which those of later rows are read."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .groups import id_names, read_ids
from .notes import warn
from .text import plain_spelling
from .vectors import NUMBER_KINDS

_WORDS = {"string": "text", "datetime64": "dates", "datetime": "dates", "date": "calendar dates"}
# The kind of the fit's ids is read from this many of them.
_SAMPLE = 200


@dataclass(frozen=True, eq=False)
class KnownIds:
    """``names`` are those of the columns of ``groups``, if there were several."""

    ids: Array
    names: tuple[Any, ...] = ()

    def read(self, groups: Any, n_rows: int, index: pd.Index | None) -> tuple[Array, Array]:
        """Return each row's code, and the ids. Named columns may come in any order."""
        names, order = id_names(groups), None
        if len(names) == len(self.names) and set(names) & set(self.names):
            others = [at for at, name in enumerate(names) if name not in self.names]
            order = [names.index(it) if it in names else others.pop(0) for it in self.names]
        codes, ids = read_ids(groups, n_rows, index, order)
        self.check_kind(ids)
        return codes, ids

    def check_kind(self, new: Array) -> None:
        """Refuse ids that could never equal one of the fit's, such as "7" for 7."""
        if not len(self.ids):
            return
        known, given = _kinds(self.ids[:: -(-len(self.ids) // _SAMPLE)]), _kinds(new)
        differ = len(known) != len(given) or any(
            ours != theirs and not ours.startswith("mixed")
            for ours, theirs in zip(known, given, strict=True)
        )
        if differ:
            raise ValueError(
                f"groups holds ids of another type than in fit: {_described(given, new)}, where "
                f"fit had {_described(known, self.ids)}. No subject would be recognised; convert "
                "the ids."
            )

    @cached_property
    def _by_likeness(self) -> dict[Any, Any]:
        return {_likeness(it): it for it in pd.Index(self.ids, tupleize_cols=False)}

    def warn_of_likeness(self, unknown: Array) -> None:
        """Warn of new subjects whose ids read like one of the fit's."""
        if unknown.dtype.kind in "iu" and self.ids.dtype.kind in "iu":
            return
        for new in pd.Index(unknown, tupleize_cols=False):
            if (old := self._by_likeness.get(_likeness(new), new)) != new:
                return warn(
                    "id_resembles_known",
                    "data",
                    f"groups holds {new!r}, where fit had {old!r}. They are taken as different "
                    "subjects, so its history is not used. Write the ids as they were in fit.",
                )


def _likeness(value: Any) -> Any:
    """Return what is left of an id without its spaces, case, padding, precision or time zone."""
    if isinstance(value, tuple):
        return tuple(map(_likeness, value))
    if isinstance(value, str):
        return plain_spelling(value).removesuffix(".0").lstrip("0")
    if isinstance(value, datetime):
        return value.replace(tzinfo=None)
    inexact = isinstance(value, float | np.floating | Decimal) and value % 1
    return float(np.float32(value)) if inexact else value


def _kinds(ids: Array) -> list[str]:
    columns = zip(*ids, strict=True) if isinstance(ids[0], tuple) else [ids]
    kinds = (pd.api.types.infer_dtype(column) for column in columns)
    return ["numbers" if kind in NUMBER_KINDS else _WORDS.get(kind, kind) for kind in kinds]


def _described(kinds: list[str], ids: Array) -> str:
    return f"{' and '.join(kinds)}, such as {pd.Index(ids[:1]).tolist()[0]!r}"
