"""New rows, set beside those that the model knows of their subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core import Array, placed
from ..._inputs.features import Features
from ..._inputs.types import Column
from ..._inputs.vectors import first_rows
from ..models.model import FittedModel
from .history import Batch, Histories, Rows, whole_deletions, with_batch
from .known import KnownRows

# Without times, a batch is taken as known already if chance would repeat it less often than this.
_BY_CHANCE = 1e-3
# Dates that are turned into days differ by less than this through rounding.
_SAME_TIME = 1e-10


@dataclass(frozen=True, eq=False)
class NewRows[KnownT: KnownRows]:
    """``rows`` and the ``known`` ones are coded by their positions in ``ids``."""

    subjects: KnownT
    rows: Rows
    known: Rows
    ids: Array | None
    # The times as the caller gave them, and X's index.
    times: Array | None
    index: pd.Index | None
    # The rows that lack their subject or their time, and hold another row's.
    unplaced: Array | None
    # For each row, the column that holds a level which the fit never saw, or "".
    unseen: Array | None

    @classmethod
    def read(
        cls,
        kind: type[KnownT],
        model: FittedModel,
        X: Features,
        groups: Column | None,
        time: Column | None,
        offset: Array | float,
        means_only: bool = False,
    ) -> NewRows[KnownT]:
        """With ``means_only``, times are needed only if the subjects' covariance follows them."""
        subjects, n_rows, labels = kind.of(model), len(X), model.labels
        lost = X.unplaced is not None and X.unplaced.all()
        if groups is None:
            ids, codes, known = None, np.arange(n_rows), subjects.fitted.rows_at(np.arange(0))
        elif not subjects.grouped:
            raise ValueError("fit received no groups, so it knows no subject. Fit with groups.")
        else:
            codes, ids = (known_ids := subjects.ids_of(model)).read(groups, n_rows, X.index)
            known = subjects.known(model, ids)
            known_ids.warn_of_likeness(np.delete(ids, known.groups))

        if time is not None:
            if labels.axis is None:
                raise ValueError("fit received no time. Leave it out here too, or fit with it.")
            times, shown = labels.axis.read(time, n_rows, X.index)
        elif labels.axis is not None and subjects.needs_time(means_only) and not lost:
            raise ValueError("fit received time, and forecasts follow it. Pass time here too.")
        else:
            own = codes if X.unplaced is None else np.where(X.unplaced, codes.max() + 1, codes)
            times, shown = _following(known, own), None
        rows = build_rows(X, codes, times, np.zeros((n_rows, *subjects.offset_shape)) + offset)
        if rows.dispersion.shape[1] != known.dispersion.shape[1]:
            raise ValueError(
                "This model was stored by an earlier version, without the means to compute its "
                "dispersion for new rows. Fit it again."
            )
        return cls(subjects, rows, known, ids, shown, X.index, X.unplaced, X.unseen)

    def with_responses(self, y: Array) -> NewRows[KnownT]:
        return replace(self, rows=replace(self.rows, y=y))

    def histories(self, rows: Rows | None = None) -> Histories:
        return Histories.of(self.known, self.rows if rows is None else rows, self.subjects.nested)

    def added_to[ModelT: FittedModel](
        self, model: ModelT, judge: Callable[[Rows], Rows] = lambda rows: rows
    ) -> ModelT:
        """Return the model that knows these rows too, with any flags that ``judge`` gives them."""
        if np.isnan(self.rows.y).all():
            return model
        if self.ids is None:
            raise ValueError("with_history needs groups, to know whose rows these are.")
        rows = judge(self.rows.take(self.seen_and_new()))
        if self.subjects.nested:
            rows = rows.apart_from(self.known)
        return replace(model, added=with_batch(model.added, Batch.of(self.ids[rows.groups], rows)))

    def seen_and_new(self) -> Array:
        """Return the rows that were seen.

        Refuse one that is known already, as it would mask itself.
        """
        seen = ~np.isnan(self.rows.y)
        if self.ids is None or not seen.any():
            return seen
        known, new, timed = self.known, self.rows.take(seen), self.times is not None
        histories = self.histories(new)
        repeats = histories.clusters.repeated_times(_SAME_TIME)
        again = (np.append(False, repeats) | np.append(repeats, False))[histories.at]
        if timed and not again.any():
            return seen
        if timed and not self.subjects.times_repeat:
            first = new.groups[again][0]
            raise ValueError(
                f"A subject has two rows at one time in {first_rows(placed(again, seen))}, first "
                f"{pd.Index(self.ids)[[first]].tolist()[0]!r}: the row is already in the history, "
                "or twice in this batch. Pass only new rows. outlier_report() has those of the fit."
            )
        # Times do not tell the rows apart, and two rows may well be equal by chance. A whole batch
        # cannot be.
        both = Rows.of([known, new])
        times = both.time * timed
        table = pd.DataFrame(np.column_stack([both.groups, times, both.y, both.offset, both.X]))
        twins = table.duplicated().to_numpy()
        chance = (twins[: len(known)].sum() + 1) / (len(known) + 1 - len(np.unique(known.groups)))
        if twins[len(known) :].all() and chance ** len(new) < _BY_CHANCE:
            raise ValueError(
                "Each of these rows is already in the history, with the same subject, X and y. "
                "Pass only new rows. outlier_report() has those of the fit."
            )
        return seen


def build_rows(X: Features, codes: Array, times: Array, offsets: Array) -> Rows:
    """Return unflagged rows of weight 1, whose responses are not known yet."""
    row_count = len(X)
    return Rows(
        groups=codes,
        time=times,
        X=X.values,
        y=np.full(row_count, np.nan),
        offset=offsets,
        variables=X.values if X.variables is None else X.variables,
        dispersion=np.empty((row_count, 0)) if X.dispersion is None else X.dispersion,
        weights=np.ones(row_count),
        subgroups=np.zeros_like(codes),
        deletions=whole_deletions(np.zeros(row_count, dtype=bool)),
        probability=np.zeros(row_count),
        reasons=np.zeros(row_count, dtype=np.int8),
    )


def _following(known: Rows, codes: Array) -> Array:
    """Return the positions that follow each subject's known rows, which serve as times."""
    last = np.full(max(codes.max(), known.groups.max(initial=0)) + 1, -1.0)
    np.maximum.at(last, known.groups, known.time)
    order, earlier = np.argsort(codes, kind="stable"), np.empty(len(codes))
    earlier[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return last[codes] + 1 + earlier
