"""Losses that outliers cannot decide, and scorers for searches on data that hold them.

The capped losses count every row, up to a limit. Use them to choose between fits. The trimmed ones
ignore a fixed share of the rows, whatever a candidate's own ``h``, and are noisier.
"""

from ._losses import (
    capped_deviance,
    capped_log_loss,
    capped_squared_error,
    trimmed_deviance,
    trimmed_log_loss,
    trimmed_squared_error,
)

# Pickled searches look for the two classes here.
from ._scorers import _CappedScorer as _CappedScorer
from ._scorers import _TrimmedScorer as _TrimmedScorer
from ._scorers import make_capped_scorer, make_forecast_scorer, make_trimmed_scorer

__all__ = [
    "capped_deviance",
    "capped_deviance_scorer",
    "capped_log_loss",
    "capped_log_loss_scorer",
    "capped_squared_error",
    "capped_squared_error_scorer",
    "make_capped_scorer",
    "make_forecast_scorer",
    "make_trimmed_scorer",
    "trimmed_deviance",
    "trimmed_deviance_scorer",
    "trimmed_log_loss",
    "trimmed_log_loss_scorer",
    "trimmed_squared_error",
    "trimmed_squared_error_scorer",
]

#: Minus the squared error, capped at three robust standard deviations.
capped_squared_error_scorer = make_capped_scorer("squared_error")
#: Minus the capped deviance of the estimator's family.
capped_deviance_scorer = make_capped_scorer("deviance")
#: Minus the capped log loss.
capped_log_loss_scorer = make_capped_scorer("log_loss")
#: Minus the trimmed squared error, ignoring the worst half of the rows.
trimmed_squared_error_scorer = make_trimmed_scorer("squared_error")
#: Minus the trimmed deviance of the estimator's family.
trimmed_deviance_scorer = make_trimmed_scorer("deviance")
#: Minus the trimmed log loss, ignoring the worst tenth of the rows.
trimmed_log_loss_scorer = make_trimmed_scorer("log_loss")
