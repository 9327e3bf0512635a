"""What the report and the summary say: why a row is flagged, and what the growth model is like."""

import numpy as np
import pandas as pd

from .._core import Array
from .._covariance.growth import DRIFT, LEVEL, NOISE, SLOPE
from .leave_one_out import RowResiduals
from .mixture import combine_log_odds
from .panel import Panel, Parameters
from .residuals import compute_common_shift, compute_residuals
from .result import Reason
from .spread import SpreadSource

# The summary names this many of the spread's terms, if they widen it by this factor.
_MAX_NAMED_TERMS, _MIN_NAMED_RATIO = 4, 1.5
_POSITIONS = "low", "middle", "high"


def assign_reasons(
    panel: Panel,
    residuals: RowResiduals,
    row_log_odds: Array,
    subject_log_odds: Array,
    is_covariate: Array,
    cutoff: float,
) -> Array:
    """Return each row's ``Reason``. ``is_covariate`` marks the rows whose X explains a flag."""
    z, clusters = residuals.population_z, panel.problem.clusters
    flagged = combine_log_odds(row_log_odds, subject_log_odds) > 0
    is_subject = subject_log_odds > np.minimum(row_log_odds, 0)
    is_subject &= clusters.repeat(clusters.sum(1.0 * ~flagged) == 0)
    if panel.switches.whole_subjects:
        # A subject is also wrong as a whole if all its rows are flagged, with similar residuals.
        shift = clusters.repeat(compute_common_shift(z * flagged, clusters))
        is_apart = np.abs(z - shift) > np.maximum(np.abs(shift), 2 * cutoff)
        is_subject |= (np.abs(shift) > cutoff) & clusters.repeat(clusters.sum(1.0 * is_apart) == 0)
    is_within = (np.abs(z) <= cutoff) & (np.abs(residuals.subject_z) > np.abs(z))
    return np.select(
        [~flagged, is_covariate, is_subject, is_within & panel.switches.within_subject],
        [Reason.NONE, Reason.COVARIATE, Reason.SUBJECT, Reason.WITHIN],
        Reason.RESPONSE,
    ).astype(np.int8)


def describe_spread(
    panel: Panel, parameters: Parameters
) -> tuple[tuple[SpreadSource, float, str], ...]:
    """Say how many times wider the spread gets along a column, and where it is widest."""
    # The share of the variance that is due to counting or rounding, and does not follow the spread.
    residuals = compute_residuals(panel.problem, parameters.beta, parameters.overdispersion)
    floor = float(np.mean(panel.rounding + residuals.counting))
    floor /= floor + parameters.unit**2 * np.exp(parameters.theta[[LEVEL, DRIFT, NOISE]]).sum()
    keys, terms = list(panel.spread.keys), panel.spread_terms
    if "time" in keys:  # A column of X that is the time itself shares the time's effect.
        time = terms[keys.index("time")]
        keys = [
            "time" if np.abs(term - time).max() < 1e-9 else key
            for key, term in zip(keys, terms, strict=True)
        ]
    effects = []
    for key in dict.fromkeys(keys):
        indices = [index for index, other in enumerate(keys) if other == key]
        log_scales, values = parameters.spread[indices] @ terms[indices], terms[indices[0]]
        variances = (1 - floor) * np.exp(2 * np.array([log_scales.min(), log_scales.max()])) + floor
        if (ratio := float(np.sqrt(variances[1] / variances[0]))) >= _MIN_NAMED_RATIO:
            position = (values[log_scales.argmax()] - values.min()) / np.ptp(values)
            effects.append((key, ratio, _POSITIONS[min(int(len(_POSITIONS) * position), 2)]))
    return tuple(sorted(effects, key=lambda effect: -effect[1])[:_MAX_NAMED_TERMS])


def describe_variance(
    panel: Panel, parameters: Parameters, residuals: RowResiduals
) -> tuple[tuple[str, float], ...]:
    """Return each component's share of a typical row's variance. Counting is part of the noise."""
    clusters = panel.problem.clusters
    is_timed, is_nested = panel.time is not None, clusters.subgroups is not None
    # Two visits have three variances and covariances, which cannot identify four components.
    if clusters.largest == 1 or (is_timed and len(pd.unique(clusters.time)) < 3):
        return ()
    components = {"level": LEVEL}
    if is_timed:
        components["slope"] = SLOPE
    if is_timed or is_nested:
        components["subgroup" if is_nested else "drift"] = DRIFT
    variances = np.exp(parameters.theta[[*components.values(), NOISE]])
    typical_variance = float(np.median(residuals.variance / residuals.squared_scale))
    shares = variances[:-1] / max(typical_variance, variances.sum())
    return (*zip(components, shares.tolist(), strict=True), ("noise", float(1 - shares.sum())))
