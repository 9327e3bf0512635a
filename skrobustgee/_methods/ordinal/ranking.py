"""Whether the order of an ordinal model's classes is the one that the data show."""

from itertools import combinations

import numpy as np
from scipy import stats

from ..._core import Array

# With ten pairs of classes that do not differ at all, one reaches this in about 1% of studies.
_CLEAR = 3.0
# More rows than this show nothing that these do not.
_ENOUGH = 50_000


def reversed_pair(predictor: Array, ranks: Array, groups: Array) -> tuple[int, int] | None:
    """Return the ranks of two classes of which the higher has clearly lower linear predictors.

    The test is Wilcoxon's, with the variance summed by cluster.
    """
    some = slice(None, None, -(-len(ranks) // _ENOUGH))
    scores, ranks, groups = stats.rankdata(predictor[some]), ranks[some], groups[some]
    found = {}
    for pair in combinations(np.unique(ranks).tolist(), 2):
        rows = np.flatnonzero((ranks == pair[0]) | (ranks == pair[1]))
        higher, own = ranks[rows] == pair[1], scores[rows]
        parts = np.bincount(groups[rows], (higher - higher.mean()) * (own - own.mean()))
        if parts.sum() < -_CLEAR * np.linalg.norm(parts):
            found[pair] = parts.sum() / np.linalg.norm(parts)
    return min(found, key=found.__getitem__, default=None)
