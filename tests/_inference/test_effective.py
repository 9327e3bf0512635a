"""The number of clusters behind a coefficient."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, MLE, WITH_FAMILY, each, fit, quietly, read_inference, sample
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skrobustgee
from skrobustgee import GEERegressor, GMWMMultinomialClassifier, OrdinalGEEClassifier
from skrobustgee._core.families import FAMILIES
from skrobustgee._inference.covariances import COV_TYPES
from skrobustgee.exceptions import InferenceWarning


def trial(estimator, treated):
    data = sample(estimator, subjects=50, visits=10, coef=[0.0, 0.3])
    return data, {"X": pd.DataFrame({"dose": data.X[:, 1], "treated": data.groups < treated})}


@pytest.mark.parametrize("treated", [1, 2, 10, 25])
def test_two_arms_have_the_textbook_number(treated):
    data, changes = trial(GEERegressor, treated)
    with quietly():
        model = fit(GEERegressor, data, {"X": changes["X"][["treated"]]})
    sizes = np.array([treated, 50 - treated], dtype=float)
    expected = [50 - treated, np.sum(1 / sizes) ** 2 / np.sum(sizes**-3)]
    assert_allclose(model.effective_clusters(), expected)


def test_it_matches_a_dense_computation():
    data = sample(family="poisson", dropout=0.2)
    model = fit(GEERegressor, data, family="poisson", correlation="ar1")
    D = np.c_[np.ones(len(data.y)), data.X] * np.sqrt(model.predict(data.X))[:, None]
    owners = [data.groups == group for group in np.unique(data.groups)]
    gaps = [np.abs(np.subtract.outer(data.time[own], data.time[own])) for own in owners]
    R = linalg.block_diag(*(model.correlation_**gap for gap in gaps))
    influences = np.linalg.solve(D.T @ np.linalg.solve(R, D), np.linalg.solve(R, D).T)
    shares = np.array([np.diag((influences * own) @ R @ (influences * own).T) for own in owners])
    assert_allclose(model.effective_clusters(), shares.sum(0) ** 2 / (shares**2).sum(0))


def test_two_classes_have_the_number_of_a_binomial_fit():
    data = sample(family="binomial", subjects=80)
    regression = fit(GEERegressor, data, family="binomial", correlation="independence")
    classifier = fit(GMWMMultinomialClassifier, data, **MLE)
    assert_allclose(classifier.effective_clusters(), regression.effective_clusters(), rtol=0.02)


@each(ESTIMATORS)
@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.crossed
def test_two_treated_clusters_are_named(estimator, cov_type):
    data, changes = trial(estimator, 2)
    with pytest.warns(InferenceWarning) as caught:
        model = fit(estimator, data, changes, cov_type=cov_type, n_bootstrap=5)
        read_inference(model)
    assert "low for treated" in str(caught[-1].message)
    assert "dose" not in str(caught[-1].message)
    assert "treated" in model.summary().facts["Effective clusters"]


def test_two_huge_clusters_are_few_under_independence_only():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(50), [300, 300] + [5] * 48)
    X, y = groups[:, None] % 2, rng.normal(size=50)[groups] + rng.normal(size=len(groups))
    with pytest.warns(InferenceWarning, match=r"Of 50 clusters.*x0 \(2\.\d\)"):
        GEERegressor(cov_type="robust").fit(X, y, groups).coef_table()
    assert (
        GEERegressor(correlation="exchangeable").fit(X, y, groups).effective_clusters()["x0"] > 45
    )


def test_the_advice_follows_the_effective_number():
    few, many = (
        fit(
            GEERegressor, *trial(GEERegressor, k), correlation="exchangeable", cov_type="robust"
        ).summary()
        for k in (8, 25)
    )
    assert "cr2" in few.notes[0]
    assert "treated (11.3)" in few.facts["Effective clusters"]
    assert not many.notes
    assert "Effective clusters" not in many.facts


def test_notes_take_the_names_that_a_pipeline_gives():
    data, changes = trial(GEERegressor, 1)
    X = changes["X"].assign(twice=2 * data.X[:, 1])
    steps = make_pipeline(StandardScaler(), GEERegressor())
    with quietly():
        steps.fit(X, data.y, geeregressor__groups=data.groups)
    aliased, few = skrobustgee.summary(steps).notes
    assert "['twice']" in aliased
    assert "treated (1.0)" in few


def test_rows_of_weight_zero_are_not_counted():
    data = sample(subjects=60)
    weights = (data.groups >= 10) & (data.time > 1)
    facts = fit(GEERegressor, data, {"sample_weight": weights}).summary().facts
    assert facts["Rows"] == "150, and 90 of weight 0 that are left out"
    assert facts["Clusters"] == "50, each with 3 rows"


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("error")
@pytest.mark.slow(but="[012]")
def test_plain_clean_data_give_no_warning(seed):
    subjects = [30, 60, 200][seed % 3]
    for family in FAMILIES:
        data = sample(subjects=subjects, seed=seed, family=family, dropout=0.1)
        for estimator in WITH_FAMILY:
            assert read_inference(fit(estimator, data, family=family)).converged_
    for estimator in ESTIMATORS[3:]:
        assert read_inference(
            fit(estimator, sample(estimator, subjects=subjects, seed=seed))
        ).converged_


@pytest.mark.parametrize(
    "estimator", [GEERegressor, GMWMMultinomialClassifier, OrdinalGEEClassifier]
)
def test_a_large_study_still_warns_and_still_has_its_numbers(estimator):
    data = sample(estimator, subjects=6000)
    model = fit(estimator, data)
    assert model.fitted_model_.covariance.ample and model.effective_clusters().min() > 1000
    assert model.without_data().effective_clusters().equals(model.effective_clusters())
    rare = np.column_stack([data.X, data.groups >= 5997])
    with pytest.warns(UserWarning, match="Too few clusters inform|separation"):
        assert not read_inference(
            fit(estimator, data, {"X": rare}, cov_type="robust")
        ).fitted_model_.covariance.ample


@pytest.mark.parametrize(
    ("estimator", "options", "slack"),
    [
        (GEERegressor, {"correlation": "independence"}, 8),
        (GMWMMultinomialClassifier, {}, 8),
        (GMWMMultinomialClassifier, {"association": "exchangeable"}, 30),
        (OrdinalGEEClassifier, {"association": "independence"}, 8),
        (OrdinalGEEClassifier, {"association": "uniform"}, 30),
    ],
)
@pytest.mark.parametrize("visits", [1, 4])
def test_no_cluster_has_more_variance_than_the_bound(estimator, options, slack, visits):
    data = sample(estimator, subjects=200, visits=visits)
    weights = np.random.default_rng(0).uniform(0.2, 5, len(data.y))
    if getattr(estimator(**options), "association", "independence") != "independence":
        weights = np.repeat(weights[:200], visits)  # It refuses those that vary within a cluster.
    model = fit(estimator, data, {"sample_weight": weights}, **options)
    equation = model.fitted_model_.linearized()
    loadings = np.random.default_rng(1).normal(size=(500, len(equation.bread)))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    largest = np.hstack(list(equation.variance_shares(loadings))).max()
    assert largest <= equation.most_variance() < slack * largest
