"""The automatic leverage rule, which leaves a row out only if its covariates are probably wrong.

A real covariate is often skewed, and no model is exactly true, so dropping all remote rows would
move a fit far. A row is left out if one of its values looks like a slip or a code, or if it is
remote and the responses contradict it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special, stats
lazy from sklearn.linear_model import LogisticRegression

from ..._core import DEFAULT_CUTOFF, Array, Clusters, Design
from ..._core.arrays import spaced_rows
from ..._core.classes import ClassProblem
from ..._core.clusters import in_order
from ..._inputs.covariates import Covariates
from ..._outliers.cells import count_subjects, is_plausible, screen_cells
from ..._outliers.weights import RAMP_LOG_ODDS, convert_odds_to_weights
from .distances import robust_distances
from .screening import Screening, screen
from .weights import robustness_weights

# Takes each row's squared distance over its cutoff, its weight by the columns alone, and those
# columns. Returns the log odds that the responses give for a remote row being wrong.
Evidence = Callable[[Array, Array, list[int]], Array | float]

# A wrong covariate does more harm than a lost row. So the log odds are raised by this much, which
# makes a weight fall from 1 to 0 as the probability goes from 0.16 to one half.
_CAUTION = RAMP_LOG_ODDS
# The log odds of being remote are this times the log of the squared distance over its cutoff. A
# weight then starts to fall at 0.6 times the cutoff.
_STEEPNESS = 3.3
# The remote rows count this much in the fit that judges them. With none, the classes of a real tail
# are predicted too boldly. With all, wrong rows hide each other.
_REMOTE_WEIGHT = 0.3
# The remote rows' mean loss of log likelihood against the class shares was below 0.06 in 36 public
# tables, and is about 0.5 in Wang's design. They keep their whole weight up to a loss of _HARMLESS,
# and have none from _HARMFUL on. The mean is shrunk as if there were _PRIOR_SUBJECTS more subjects
# without a loss.
_HARMLESS, _HARMFUL, _PRIOR_SUBJECTS = 0.05, 0.25, 3.0
# A remote value that this many subjects share is data, if it is plausible.
_MANY_SUBJECTS = 10
# The logit model that judges the remote rows is fitted to at most this many rows.
_SAMPLE = 4000


def automatic_screening(
    design: Design,
    covariates: Covariates,
    clusters: Clusters,
    classes: Array | None,
    evidence: Evidence,
    cutoff: float = DEFAULT_CUTOFF,
    h: int = 0,
) -> Screening:
    """Return weights that sum to at least h. A higher ``cutoff`` asks for more before they fall."""
    graded = covariates.sorted_originals()
    screening = screen(*robust_distances(covariates, graded), design, covariates, classes)
    ratios = screening.leverages / screening.cutoff
    log_odds = _screen_columns(covariates, list(graded), clusters, classes)
    response_log_odds = evidence(ratios, convert_odds_to_weights(log_odds + _CAUTION), list(graded))
    remote = _STEEPNESS * (np.log(ratios) - 2 * np.log(cutoff / DEFAULT_CUTOFF))
    remote[_find_shared_values(covariates, graded, clusters, remote > -2 * _CAUTION)] = -np.inf
    log_odds -= (min(cutoff, 1e50) ** 2 - DEFAULT_CUTOFF**2) / 2
    log_odds = np.maximum(log_odds, np.minimum(remote, response_log_odds))
    if (is_excluded := log_odds >= 0).any():
        log_odds[is_excluded & design.with_full_rank(~is_excluded, log_odds)] = -np.inf
    weights = robustness_weights(log_odds + _CAUTION, h, design)
    return replace(screening, weights=weights, log_odds=log_odds + _CAUTION)


def _screen_columns(
    covariates: Covariates, columns: list[int], clusters: Clusters, classes: Array | None
) -> Array:
    """Return the log odds of a wrong cell. A value that most rows of a class hold is valid."""
    log_odds = screen_cells(covariates, columns, clusters).log_odds
    if classes is not None and (is_suspect := log_odds > -2 * _CAUTION).any():
        is_typical = np.bincount(classes, is_suspect) > np.bincount(classes) / 2
        log_odds[is_typical[classes]] = -np.inf
    return log_odds


def _find_shared_values(
    covariates: Covariates, graded: dict[int, Array], clusters: Clusters, is_remote: Array
) -> Array:
    """Return the rows that are remote for a value that many subjects share, which is data."""
    is_shared, rows = np.zeros(len(is_remote), dtype=bool), np.flatnonzero(is_remote)
    if len(rows) < _MANY_SUBJECTS:
        return is_shared
    for index, ordered in graded.items():
        column = covariates.column(index)
        values, inverse = np.unique(column[rows], return_inverse=True)
        subject_counts = count_subjects(inverse, rows, clusters)
        is_common = (subject_counts >= _MANY_SUBJECTS) & is_plausible(values, ordered)
        if is_common.any():
            is_shared[rows] |= (is_common & ~np.isin(values, column[~is_remote]))[inverse]
    return is_shared


def class_screening(
    design: Design,
    covariates: Covariates,
    clusters: Clusters,
    classes: Array,
    weights: Array | None,
    cutoff: float = DEFAULT_CUTOFF,
    h: int = 0,
) -> Screening:
    """Judge the remote rows together, so that no row's weight follows its own class.

    ``weights`` say how many rows a row stands for, and are 0 for a missed visit.
    """

    def evidence(ratios: Array, counts: Array, graded: list[int]) -> float:
        counts = counts if weights is None else counts * weights / weights[weights > 0].mean()
        rows = np.flatnonzero(counts)
        if len(rows) > _SAMPLE:
            rows = np.sort(rows[np.argsort(ratios[rows])[spaced_rows(len(rows), _SAMPLE)]])
        remote = np.clip(5 * ratios[rows] - 4.5, 0, 1)  # From 0.9 to 1.1 times the cutoff.
        if not remote.any() or not np.ptp(classes[rows]):
            return -np.inf
        # A power or a product of the covariates could bend the model towards the wrong rows.
        derived = set(covariates.graded()) - set(graded)
        columns = in_order(covariates.X, covariates.take(rows).order)
        columns = columns[:, [index for index in covariates.used if index not in derived]]
        fitted = counts[rows] * (1 - (1 - _REMOTE_WEIGHT) * remote)
        losses = _compute_losses(columns, classes[rows], fitted, counts[rows])
        # A subject counts once, since its rows tend to be remote together and to share a class.
        subjects, remote = np.searchsorted(clusters.bounds, rows, "right"), remote * counts[rows]
        remote /= np.maximum(np.bincount(subjects, remote / counts[rows]), 1)[subjects]
        loss = remote @ losses / (remote.sum() + _PRIOR_SUBJECTS)
        return 2 * _CAUTION * (loss - _HARMFUL) / (_HARMFUL - _HARMLESS)

    return automatic_screening(design, covariates, clusters, classes, evidence, cutoff, h)


def _compute_losses(columns: Array, classes: Array, weights: Array, counts: Array) -> Array:
    """Return each row's log of its class's share over its probability under a logit model.

    The model takes the columns' normal scores, so it does not extrapolate along a long tail.
    """
    scores = special.ndtri((stats.rankdata(columns, axis=0) - 0.5) / len(classes))
    codes = np.unique(classes, return_inverse=True)[1]
    model = LogisticRegression(tol=1e-5, max_iter=1000).fit(scores, codes, sample_weight=weights)
    probabilities = model.predict_proba(scores)[np.arange(len(codes)), codes]
    return np.log(
        (np.bincount(codes, counts) / counts.sum())[codes] / np.maximum(probabilities, 1e-3)
    )


def screened_classes(problem: ClassProblem, covariates: Covariates) -> Screening:
    """Apply the automatic leverage rule."""
    rows = problem.clusters, problem.outcomes, problem.weights
    return class_screening(problem.design, covariates, *rows)
