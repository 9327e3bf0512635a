"""The warnings that the estimators give."""

from sklearn.exceptions import ConvergenceWarning

__all__ = [
    "CorrelationWarning",
    "DataWarning",
    "InferenceWarning",
    "MissingGroupsWarning",
    "MissingOffsetWarning",
    "OutlierScoreWarning",
    "RobustGEEWarning",
    "SeparationWarning",
]


class RobustGEEWarning(UserWarning):
    """Base class of this package's warnings."""


class MissingGroupsWarning(RobustGEEWarning):
    """``fit`` received no ``groups``, so every row counts as its own cluster."""


class MissingOffsetWarning(RobustGEEWarning):
    """A model that was fitted with an offset predicts or scores without one."""


class DataWarning(RobustGEEWarning):
    """The input can be fitted, but perhaps not as it was meant."""


class CorrelationWarning(RobustGEEWarning):
    """The data do not support the working correlation as it was estimated."""


class InferenceWarning(RobustGEEWarning):
    """The standard errors cannot be trusted."""


class SeparationWarning(RobustGEEWarning, ConvergenceWarning):
    """The covariates predict some outcomes perfectly, so no finite estimate exists."""


class OutlierScoreWarning(RobustGEEWarning):
    """Outlying rows decide the value of ``score``."""
