"""Splits for judging forecasts of known subjects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import BaseCrossValidator

from .._core import Array
from .._core.clusters import restore_order, sort_rows
from .._inputs.groups import read_groups
from .._inputs.notes import ROUTING_LINE, warn
from .._inputs.parameters import at_least, check
from .._inputs.times import TimeAxis


class LaterVisitsSplit(BaseCrossValidator):
    """Test on one of each subject's last visits, and train on the visits before it.

    The last split tests every subject's last visit, the one before that its last but one, and so
    on. A subject's first visit is always trained on, and never tested. Visits are counted within
    each subject: where subjects entered at different dates, one's training rows can be later in
    the calendar than another's test rows.

    Parameters
    ----------
    n_splits : int, default=3
        How many of the last visits are tested in turn.

    Examples
    --------
    >>> from skrobustgee.model_selection import LaterVisitsSplit
    >>> rows, groups, time = [[0]] * 5, ["a", "a", "a", "b", "b"], [1, 2, 3, 7, 5]
    >>> for train, test in LaterVisitsSplit(2).split(rows, groups=groups, time=time):
    ...     print(train, test)
    [0 4] [1]
    [0 1 4] [2 3]
    """

    __metadata_request__split = {"groups": True, "time": True}

    def __init__(self, n_splits: int = 3) -> None:
        check("n_splits", n_splits, at_least(1))
        self.n_splits = n_splits

    def get_n_splits(
        self, X: Any = None, y: Any = None, groups: Any = None, *, time: Any = None
    ) -> int:
        """Return the number of splits, whatever the data."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None, *, time: Any = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training rows and of the test rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Only its number of rows is read.
        y : array-like, default=None
            Not used.
        groups : array-like of shape (n_samples,)
            Each row's subject.
        time : array-like of shape (n_samples,), default=None
            Rows of one subject and one time are one visit. Without it, each row is a visit, in the
            order given.
        """
        if groups is None:
            raise ValueError("LaterVisitsSplit needs groups, to know whose visits these are.")
        if time is None and not get_config()["enable_metadata_routing"]:
            warn(
                "missing_time",
                "groups",
                "LaterVisitsSplit received no time, so it takes the rows to be in order. "
                f"In a search or cross-validation time only arrives after {ROUTING_LINE}.",
            )
        n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
        codes = read_groups(groups, n_rows, None)[0]
        times = None if time is None else TimeAxis.learn(time, codes, None, False)[1]
        order, clusters = sort_rows(codes, times)
        visit = np.cumsum(np.append(True, ~clusters.repeated_times()))
        visit -= clusters.repeat(visit[clusters.starts])
        if visit.max() < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} needs a subject with {self.n_splits + 1} visits, but "
                f"none has more than {visit.max() + 1}."
            )
        last = restore_order(clusters.repeat(visit[clusters.bounds[1:] - 1]), order)
        visit = restore_order(visit, order)
        for back in range(self.n_splits - 1, -1, -1):
            trained = visit < np.maximum(last - back, 1)
            yield np.flatnonzero(trained), np.flatnonzero(~trained & (visit == last - back))
