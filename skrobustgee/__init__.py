"""Outlier-resistant regression for longitudinal and clustered data, as scikit-learn estimators."""

from . import datasets, exceptions, metrics, model_selection, plotting, preprocessing
from ._estimators.binary import GEEClassifier
from ._estimators.cleaned import CleanedRegressor
from ._estimators.gee import GEERegressor
from ._estimators.gmwm import GMWMMultinomialClassifier
from ._estimators.irlts import IRLTSGEERegressor
from ._estimators.mmrm import MMRMRegressor
from ._estimators.ordinal import OrdinalGEEClassifier
from ._estimators.rank import RankGEERegressor
from ._estimators.resistant import ResistantGEERegressor
from ._inference.wald import WaldTest
from ._postfit.tables.pooling import pool
from ._postfit.tables.rendering import Summary
from ._postfit.tables.wrappers import compare_models, summary

__version__ = "0.4.0"

__all__ = [
    "CleanedRegressor",
    "GEEClassifier",
    "GEERegressor",
    "GMWMMultinomialClassifier",
    "IRLTSGEERegressor",
    "MMRMRegressor",
    "OrdinalGEEClassifier",
    "RankGEERegressor",
    "ResistantGEERegressor",
    "Summary",
    "WaldTest",
    "compare_models",
    "datasets",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "pool",
    "preprocessing",
    "summary",
]
