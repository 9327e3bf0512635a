"""The weight that a row has at given odds of being wrong."""

import numpy as np

from .._core import Array
from .._core.arrays import logistic

# A weight is exactly 1 or 0 when the probability is this far from one half. On a huge value even a
# small weight would dominate the fit.
RAMP = 0.2
# The log odds at which the weight reaches 0.
RAMP_LOG_ODDS = float(np.log((0.5 + RAMP) / (0.5 - RAMP)))


def convert_odds_to_weights(log_odds: Array) -> Array:
    """Return a cubic step in the probability, with zero slope at its ends."""
    weights = 1.0 * (log_odds < 0)
    rows = ~(np.abs(log_odds) >= RAMP_LOG_ODDS)
    position = (0.5 - logistic(log_odds[rows])) / RAMP
    weights[rows] = np.round(0.5 + position * (3 - position**2) / 4, 12)
    return weights
