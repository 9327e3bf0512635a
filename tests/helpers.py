"""Data and shorthands that several test files use."""

import json
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
    RankGEERegressor,
    ResistantGEERegressor,
)
from skrobustgee.datasets import make_longitudinal

ROOT = Path(__file__).parents[1]
ROBUST = [IRLTSGEERegressor, ResistantGEERegressor, RankGEERegressor]
REGRESSORS = [GEERegressor, *ROBUST]
WITH_FAMILY = REGRESSORS[:3]
CLASSIFIERS = [GMWMMultinomialClassifier, GEEClassifier, OrdinalGEEClassifier]
ESTIMATORS = [*REGRESSORS, *CLASSIFIERS]
# Those of release 0.1.0.
FIRST_ESTIMATORS = ESTIMATORS[:5]
NO_STEPS = dict.fromkeys(
    ["varying_spread", "within_subject", "whole_subjects", "screen_covariates", "keep_piles"], False
)
MLE = {"distance_cutoff": np.inf, "leverage": None}


def each(estimators):
    return pytest.mark.parametrize("estimator", estimators, ids=lambda e: e.__name__)


def sample(estimator=GEERegressor, subjects=40, visits=4, seed=0, **options):
    """Return a panel whose response suits the estimator."""
    data = make_longitudinal(subjects, visits, random_state=seed, **options)
    if estimator in CLASSIFIERS:
        noisy = data.y + np.random.default_rng(seed).normal(0, 2, len(data.y))
        data.y = np.digitize(
            noisy, np.quantile(noisy, [0.5] if estimator is GEEClassifier else [0.35, 0.7])
        )
    return data


def fit(estimator, data, changes=None, **options):
    """Fit at a fixed seed, with some arguments of fit replaced by ``changes``."""
    arguments = {"X": data.X, "y": data.y, "groups": data.groups, "time": data.time}
    return estimator(**{"random_state": 0} | options).fit(**arguments | (changes or {}))


def rows_of(data, rows):
    """Return some rows, which serve both as data and as ``changes``."""
    return Bunch(**{name: data[name][rows] for name in ("X", "y", "groups", "time")})


def estimates(model):
    return model.coef_table()["estimate"].to_numpy()


def assert_same_fit(first, second, rtol=1e-6):
    tables = [model.coef_table()[["estimate", "std_error"]] for model in (first, second)]
    np.testing.assert_allclose(*tables, rtol=rtol, atol=1e-9)


@contextmanager
def quietly():
    """Ignore the package's warnings, but not NumPy's about invalid arithmetic."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield


def read_inference(model):
    """Compute the covariance, and so give its warnings now and not at a later table."""
    assert model.covariance_.ndim == 2
    return model


def stored(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def trial():
    """Return the simulated trial to which R's designs and emmeans' tables belong."""
    return pd.DataFrame(stored("designs")["data"])


def response_for(estimator, table):
    if estimator is GMWMMultinomialClassifier:
        return pd.qcut(table["amount"], 3, ["low", "mid", "high"]).astype(str)
    if estimator in CLASSIFIERS:
        labels = ["low", "high"] if estimator is GEEClassifier else ["low", "mid", "high"]
        return pd.qcut(table["amount"], len(labels), labels)
    return table["amount"]


def without_rings(ax):
    """Return what a display drew, less the hollow rings that show probabilities."""
    return [it for it in ax.collections if hasattr(it, "get_segments") or it.get_facecolors().size]
