"""Weights for dropout that a wrong response cannot distort.

A wrong response is also the next row's ``previous``, and so would reach all its subject's later
weights. Those rows stay out of the model of staying, and their odds come from what else is known.
"""

from dataclasses import replace

import numpy as np

from ..._core import Array, Control, Problem
from ..._core.attendance import Attendance
from ..._outliers.result import Reason
from ..gee.dropout import OddsOfStaying, model_of_staying
from .estimate import RobustEstimate


def wrong_responses(estimate: RobustEstimate, cutoff: float, binary: bool) -> Array:
    """Return the rows that are flagged for more than their covariates. A 0 or a 1 never is."""
    if (detection := estimate.detection) is None:
        return estimate.outliers & (not binary)
    for_covariates = (detection.reasons == Reason.COVARIATE) & (
        np.abs(detection.residual) <= cutoff
    )
    return detection.flagged & ~for_covariates


def robust_odds_of_staying(
    problem: Problem,
    visits: Attendance,
    first: RobustEstimate,
    history: Array,
    uses_previous: Array,
    wrong: Array,
    remote: Array,
    control: Control,
) -> OddsOfStaying:
    """Model staying without the rows that follow a ``wrong`` one or have ``remote`` covariates.

    ``first`` is the fit to the seen rows, and ``uses_previous`` marks the columns made of
    ``previous``.
    """
    stays, risk = visits.stays, visits.at_risk
    suspect = risk & (remote | (wrong[visits.before] & uses_previous.any()))
    known = risk & ~suspect
    if stays[known].all() or not stays[known].any():
        return model_of_staying(visits, history, risk, control)
    chances = model_of_staying(visits, history, known, control)
    known &= np.isfinite(chances.odds)
    if not (suspect & stays).any():
        return chances
    clues = np.vstack([problem.design.block(slice(None)), history[:, ~uses_previous].T])
    clues[:, remote] = clues[:, ~remote].mean(axis=1, keepdims=True)
    before = np.vstack([clues[: problem.design.width], _guesses(visits, first)])[:, visits.before]
    clues = np.vstack([np.ones(len(stays)), clues, before])
    odds = chances.odds.copy()
    odds[suspect & stays] = _calibrated(clues.T, odds, known & stays, suspect & stays)
    return replace(chances, odds=odds)


def _guesses(visits: Attendance, first: RobustEstimate) -> Array:
    """Return the mean residual of the other trusted rows of each row's subject, shrunk to 0."""
    if first.detection is None:
        return np.zeros(len(visits.seen))
    trusted = 1.0 * (first.trusted > 0)
    residuals = np.where(trusted, first.detection.residual, 0.0)
    total, count = (visits.in_all(own) - own for own in (residuals, trusted))
    return total / (count + 1)


def _calibrated(clues: Array, odds: Array, known: Array, wanted: Array) -> Array:
    """Return the log odds whose weight is the expected one of those who stayed, given the clues."""
    fitted = clues @ np.linalg.lstsq(clues[known], odds[known], rcond=1e-9)[0]
    unexplained = np.mean((odds[known] - fitted[known]) ** 2)
    return np.clip(fitted[wanted] - unexplained / 2, odds[known].min(), odds[known].max())
