"""The leverage rule on products, powers and splines, which form no ellipsoid."""

import numpy as np
import pytest
from helpers import quietly
from scipy.special import expit
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, scale

from skrobustgee import (
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    ResistantGEERegressor,
)
from skrobustgee._inputs.covariates import Covariates
from skrobustgee.exceptions import DataWarning


def powers(X, degree, **options):
    return PolynomialFeatures(degree, include_bias=False, **options).fit_transform(X)


def splines(X, **options):
    return SplineTransformer(include_bias=False, **options).fit_transform(X)


DESIGNS = {
    "product": lambda X: powers(X, 2, interaction_only=True),
    "cubic": lambda X: powers(X, 3),
    "scaled cubic": lambda X: scale(powers(X + 3, 3)),
    "reversed cubic": lambda X: powers(X, 3)[:, ::-1],
    "rounded square": lambda X: powers(X, 2).round(2),
    "functions": lambda X: np.c_[X, np.exp(X[:, 0]), np.maximum(X[:, 1] - 1, 0)],
    "splines": splines,
    "scaled splines": lambda X: scale(splines(X, knots="quantile")),
}
BINARY = [IRLTSGEERegressor("binomial"), GMWMMultinomialClassifier()]


def clean(n_rows=1200, seed=0):
    rng, groups = np.random.default_rng(seed), np.arange(n_rows) // 4
    X = rng.normal(size=(n_rows, 2))
    mean = X @ [1, 0.5]
    y = mean + 0.7 * rng.normal(size=n_rows) + 0.7 * rng.normal(size=n_rows // 4)[groups]
    return X, mean, y, (rng.random(n_rows) < expit(mean)) * 1, groups


def means(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)


def distance(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


@pytest.mark.parametrize("design", DESIGNS)
def test_clean_rows_stay_and_the_fit_is_near_the_classical_one(design):
    X, _, y, events, groups = clean()
    Z = DESIGNS[design](X)
    cases = [(ResistantGEERegressor(), "gaussian", y, 0.15)]
    for model, family, target, limit in cases + [(m, "binomial", events, 0.06) for m in BINARY]:
        with quietly():  # Few clusters inform a spline's outer columns, in any fit.
            classical = GEERegressor(family).fit(Z, target, groups)
            model.fit(Z, target, groups)
        assert model.outliers_.mean() <= 0.05
        assert distance(means(model, Z), classical.predict(Z)) < limit


@pytest.mark.parametrize("estimator", [IRLTSGEERegressor, ResistantGEERegressor])
def test_the_outer_columns_of_a_spline_keep_their_rows(estimator):
    for seed in range(12):
        X, mean, y, _, groups = clean(240, seed)
        Z = splines(X)
        with quietly():
            fits = [e(random_state=0).fit(Z, y, groups) for e in (estimator, GEERegressor)]
        robust, classical = (distance(model.predict(Z), mean) for model in fits)
        assert robust < 2.5 * classical


@pytest.mark.parametrize("model", BINARY, ids=str)
def test_mislabelled_leverage_rows_are_still_found_among_powers(model):
    X, _, _, events, groups = clean()
    X[:60, 0] += 8
    events[:60] = 0
    model.fit(powers(X, 2), events, groups)
    assert model.outliers_[:60].all()
    assert model.outliers_[60:].mean() < 0.05
    assert np.ravel(model.coef_)[0] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("n_rows", [40, 200, 5000])
def test_columns_that_are_only_correlated_are_all_judged(n_rows):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n_rows, 5)) + 3 * rng.normal(size=(n_rows, 1))
        X[:, 3], X[:, 4] = np.exp(X[:, 3] / 3), X[:, 4].round()
        X[:3] *= 50
        assert Covariates(X, None, np.arange(5)).originals() == list(range(5))


def heavy_tailed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 8)) * np.where(np.arange(2000) % 3, 1, 2.2)[:, None]
    return X, rng.random(2000) < expit(X[:, 0]), np.arange(2000) // 4


def test_leaving_out_a_whole_tail_is_a_warning():
    with pytest.warns(DataWarning, match="do not form one ellipsoid"):
        GMWMMultinomialClassifier(leverage="mcd").fit(*heavy_tailed())


@pytest.mark.parametrize("model", [*BINARY, ResistantGEERegressor("binomial")], ids=str)
def test_a_tail_that_follows_the_model_is_kept(model):
    assert model.fit(*heavy_tailed()).outliers_.mean() < 0.01


def test_whole_numbers_that_nearly_agree_are_no_curve():
    rng = np.random.default_rng(0)
    X = (rng.normal(40, 12, (500, 1)) + rng.normal(size=(500, 2))).round()
    assert Covariates(X, None, np.arange(2)).originals() == [0, 1]
