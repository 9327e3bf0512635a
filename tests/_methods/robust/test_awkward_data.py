"""Data that trouble robust fits in particular."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, REGRESSORS, ROBUST, each, estimates, fit, quietly, sample
from numpy.testing import assert_allclose, assert_array_equal

from skrobustgee import IRLTSGEERegressor
from skrobustgee.exceptions import DataWarning


@each(ROBUST)
def test_an_exact_line_and_one_outlier(estimator):
    x = np.arange(16) / 7
    y = np.where(np.arange(16) == 11, 1000, 0.3 + 2.1 * x)
    model = estimator(random_state=0).fit(x[:, None], y, np.arange(16) // 2)
    assert_allclose(estimates(model), [0.3, 2.1])
    assert model.scale_ == 0
    assert_array_equal(np.flatnonzero(model.outliers_), [11])
    assert not model.coef_table().isna().any(axis=None)
    assert "nan" not in str(model.summary()).lower()


@each(REGRESSORS)
@pytest.mark.parametrize("value", [0.0, 3.3])
def test_constant_response(estimator, value):
    model = fit(estimator, sample(), {"y": np.full(160, value)})
    assert_allclose(estimates(model), [value, 0, 0])
    assert model.scale_ == 0
    assert not np.any(getattr(model, "outliers_", False))
    assert model.coef_table()["p_value"].iloc[1:].tolist() == [1, 1]
    assert not model.residuals("standardized").isna().any()


@each(ROBUST)
@pytest.mark.parametrize("tied", [0.4, 0.5, 0.6, 0.8])
@pytest.mark.crossed
def test_a_rating_scale_with_heavy_ties(estimator, tied):
    data = sample(subjects=100)
    cuts = [0.04, (1 - tied) / 2, (1 + tied) / 2, 0.96]
    data.y = 1.0 + np.digitize(data.y, np.quantile(data.y, cuts))
    if tied >= 0.6 and estimator is not IRLTSGEERegressor:  # Its errors are the classical ones.
        with pytest.warns(DataWarning, match=f"heavy ties: {tied:.0%} of it equals 3"):
            fit(estimator, data)
    with quietly():
        model = fit(estimator, data)
    assert model.outliers_.mean() < 0.1
    assert (model.coef_table()["std_error"] > 0.005).all()
    assert (model.coef_ > 0.05).all()


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_a_dominant_level_fails_for_no_seed():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"level": ["a"] * 27 + ["b"] * 3 + ["c"] * 2, "x": rng.normal(size=32)})
    y = X["x"] + 5 * (X["level"] == "b") + rng.normal(size=32)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    models = [
        IRLTSGEERegressor(correlation="independence", random_state=s).fit(X, y, range(32))
        for s in [*range(50), 7, None]
    ]
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert_array_equal(models[7].coef_, models[50].coef_)
    assert_allclose([model.coef_ for model in models], [[5, 0, 1]] * 52, atol=1.6)


@each(ROBUST)
@pytest.mark.parametrize("subjects", [25, 1500])
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:Too few clusters")
@pytest.mark.crossed
def test_a_dummy_on_three_rows_one_of_them_wrong(estimator, subjects, seed):
    data = sample(subjects=subjects, seed=seed)
    dummy = np.isin(np.arange(4 * subjects), [3, 40, 77])
    y = data.y + 20 * dummy
    y[40] += 100
    model = fit(
        estimator, data, {"X": np.column_stack([data.X, dummy]), "y": y}, correlation="independence"
    )
    assert model.coef_[2] == pytest.approx(20, abs=3.5)
    assert model.outliers_[40]


@each(ROBUST[:2])
def test_a_wild_row_in_several_columns(estimator):
    data = sample(subjects=100)
    data.X[5] = 9.9e11
    model = fit(estimator, data)
    assert np.isfinite(model.coef_table()).all(axis=None)
    assert_allclose(model.coef_, data.coef, atol=0.15)


@each(ROBUST)
def test_the_summary_shows_where_flags_concentrate(estimator):
    data = sample(subjects=200, coef=[0, 0], intercept=0)
    X = pd.DataFrame({"x": data.X[:, 1], "arm": np.where(data.groups % 2, "drug", "placebo")})
    y = data.y * np.where(X["arm"] == "drug", 3, 1)
    facts = fit(estimator, data, {"X": X, "y": y}).summary().facts
    assert "times as wide where arm is drug" in facts["Spread"]
    y += 60 * (X["arm"] == "drug") * (np.arange(len(y)) % 7 == 0)
    facts = fit(estimator, data, {"X": X, "y": y}).summary().facts
    assert facts["Concentrated in"].startswith("arm = drug: ")


@each(ROBUST)
def test_the_summary_says_when_outliers_keep_some_influence(estimator):
    notes = fit(estimator, sample(contamination=0.2)).summary().notes
    assert ("does not remove it" in " ".join(notes)) == (estimator is not IRLTSGEERegressor)


def test_a_wholly_trimmed_subject_leaves_the_count():
    data = sample()
    data.y[data.groups == 7] += 50
    model = fit(IRLTSGEERegressor, data)
    assert model.n_groups_ == 39
    assert "1 of them left out of the fit" in model.summary().facts["Clusters"]
    assert model.cooks_distance()[7] == 0


@each(ESTIMATORS)
def test_a_majority_of_bad_rows_gives_a_finite_fit(estimator):
    with quietly():
        model = fit(estimator, sample(estimator, contamination=0.6))
    assert np.isfinite(model.coef_table()).all(axis=None)
