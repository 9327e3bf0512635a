"""Conformance with scikit-learn, and the routes by which metadata reach fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CLASSIFIERS,
    ESTIMATORS,
    MLE,
    REGRESSORS,
    WITH_FAMILY,
    assert_same_fit,
    each,
    fit,
    quietly,
    sample,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.utils import estimator_checks

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    MMRMRegressor,
    OrdinalGEEClassifier,
    metrics,
)
from skrobustgee._methods.analysis import Analysis
from skrobustgee.datasets import make_multinomial
from skrobustgee.exceptions import (
    DataWarning,
    MissingGroupsWarning,
    MissingOffsetWarning,
)


@pytest.mark.parametrize(
    "model",
    [estimator() for estimator in ESTIMATORS]
    + [MMRMRegressor(), MMRMRegressor(resistant=True)]
    + [estimator(family) for estimator in WITH_FAMILY for family in ("poisson", "gamma")]
    + [e(f) for e in WITH_FAMILY[:2] for f in ("negative_binomial", "tweedie", "inverse_gaussian")],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow(but=r"\(\)|resistant|^GEE")
def test_estimator_checks(model):
    results = estimator_checks.check_estimator(model, on_fail=None)
    assert [
        (r["check_name"], r["exception"])
        for r in results
        if r["status"] not in ("passed", "skipped")
    ] == []
    estimator_checks.check_dataframe_column_names_consistency(type(model).__name__, model)


@each(ESTIMATORS)
def test_sparse_dummies_are_made_dense(estimator):
    data = sample(estimator, subjects=80)
    X = OneHotEncoder(drop="first").fit_transform(data.time[:, None])
    model = fit(estimator, data, {"X": X})
    assert_same_fit(model, fit(estimator, data, {"X": X.toarray()}))
    assert_array_equal(model.predict(X), model.predict(X.toarray()))
    with pytest.raises(ValueError, match="the limit is 100,000,000.*sparse_output=False"):
        model.fit(sparse.csr_array((10**6, 101)), np.zeros(10**6))


FOLDS = {
    "error_score": "raise",
    "cv": GroupKFold(2),
    "scoring": metrics.trimmed_squared_error_scorer,
}


def pipeline(estimator):
    return Pipeline([("first", FunctionTransformer()), ("model", estimator(random_state=0))])


def search(estimator):
    return GridSearchCV(pipeline(estimator), {"model__tol": [1e-6, 1e-7]}, **FOLDS)


ROUTES = {
    "pipeline": (1, lambda e, X, y, meta: pipeline(e).fit(X, y, **meta)),
    "search": (5, lambda e, X, y, meta: search(e).fit(X, y, **meta)),
    "cross_validate": (
        2,
        lambda e, X, y, meta: cross_validate(pipeline(e), X, y, params=meta, **FOLDS),
    ),
    "nested": (
        10,
        lambda e, X, y, meta: cross_validate(search(e), X, y, params=meta, **FOLDS),
    ),
}


@each(ESTIMATORS)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.crossed
def test_metadata_reach_fit_for_the_right_rows(estimator, route, routing, monkeypatch):
    data = sample(estimator, subjects=120)
    metadata = {"groups": data.groups}
    if estimator in REGRESSORS:
        metadata |= {"time": data.time, "offset": np.linspace(0, 1, 480)}
    received, original = [], Analysis.run

    def spy(self, study):
        given, labels = study.data, study.labels
        received.append(
            {
                "X": given.X,
                "groups": labels.ids[given.groups],
                "time": given.time,
                "offset": given.offset,
            }
        )
        return original(self, study)

    monkeypatch.setattr(Analysis, "run", spy)
    count, run = ROUTES[route]
    run(estimator, data.X, data.y, metadata)
    assert len(received) == count
    for arguments in received:
        rows = np.isin(data.X[:, 1], arguments["X"][:, 1])
        for name, values in metadata.items():
            assert_array_equal(arguments[name], values[rows])


@each(REGRESSORS)
def test_lost_groups_warn(estimator):
    data = sample()
    with pytest.warns(MissingGroupsWarning, match=r"set_config\(enable_metadata_routing=True\)"):
        best = search(estimator).fit(data.X, data.y, groups=data.groups).best_estimator_[-1]
    assert best.n_groups_ > 150
    assert estimator().fit(data.X, data.y, range(len(data.y))).converged_


def test_warnings_point_at_the_caller():
    data = sample()
    with pytest.warns(MissingGroupsWarning) as caught:
        GEERegressor().fit(data.X, data.y)
    assert caught[0].filename == __file__


# The candidates that trim too little break down, and say so.
@pytest.mark.filterwarnings("ignore::skrobustgee.exceptions.DataWarning")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow(but="gaussian")
def test_a_search_with_trimmed_scorers_picks_a_fit_that_resists(family, routing):
    data = sample(subjects=150, family=family, contamination=0.3, outlier_size=30)
    scorer = (
        metrics.trimmed_squared_error_scorer
        if family == "gaussian"
        else metrics.trimmed_deviance_scorer
    )
    steps = Pipeline(
        [("scale", StandardScaler()), ("model", IRLTSGEERegressor(family, random_state=0))]
    )
    grid = {"model__h": [1.0, 0.9, 0.6], "model__cutoff": [100.0, 3.0]}
    best = GridSearchCV(steps, grid, scoring=scorer, cv=GroupKFold(3))
    best.fit(data.X, data.y, groups=data.groups, time=data.time)
    assert best.best_params_["model__cutoff"] == 3 and best.best_params_["model__h"] < 1
    assert_allclose(best.best_estimator_[-1].coef_ / data.X.std(axis=0), data.coef, rtol=0.2)


@pytest.mark.parametrize(
    "scoring", [None, metrics.trimmed_deviance_scorer, {"a": metrics.trimmed_deviance_scorer}]
)
def test_offsets_reach_the_score(scoring, routing):
    data = sample(family="poisson")
    offset = np.random.default_rng(0).uniform(0, 3, 160)
    y = np.rint(data.y * np.exp(offset))
    steps = Pipeline([("scale", StandardScaler()), ("model", GEERegressor("poisson"))])
    options = {
        "cv": GroupKFold(2),
        "params": {"groups": data.groups, "offset": offset},
        "error_score": "raise",
    }
    runs = cross_validate(
        steps, data.X, y, scoring=scoring, return_estimator=True, return_indices=True, **options
    )
    rows, model = runs["indices"]["test"][0], runs["estimator"][0]
    expected = model.score(data.X[rows], y[rows], offset=offset[rows])
    if scoring is not None:
        mu = model.predict(data.X[rows], offset=offset[rows])
        expected = -metrics.trimmed_deviance(y[rows], mu, family="poisson")
    assert runs.get("test_score", runs.get("test_a"))[0] == pytest.approx(expected)
    with pytest.warns(MissingOffsetWarning):
        cross_validate(steps, data.X, y, scoring="r2", **options)


def test_the_classifier_in_a_search_and_under_calibration(routing):
    data = make_multinomial(contamination=0.1, cluster_size=5, random_state=0)
    steps = Pipeline([("scale", StandardScaler()), ("model", GMWMMultinomialClassifier())])
    grid = {"model__distance_cutoff": [np.inf, 5.02], "model__leverage_cutoff": [1e6, None]}
    best = GridSearchCV(steps, grid, scoring=metrics.trimmed_log_loss_scorer, cv=GroupKFold(4))
    best.fit(data.X, data.y, groups=data.groups)
    assert best.best_params_["model__leverage_cutoff"] is None
    assert best.best_estimator_[-1].n_groups_ == 200
    calibrated = CalibratedClassifierCV(GMWMMultinomialClassifier(), cv=GroupKFold(3))
    with quietly():
        calibrated.fit(data.X, data.y, groups=data.groups)
    assert calibrated.calibrated_classifiers_[0].estimator.n_groups_ < 140
    assert calibrated.score(data.X, data.y) > 0.5


@pytest.mark.parametrize(
    "scorer", [metrics.trimmed_log_loss_scorer, metrics.capped_log_loss_scorer]
)
def test_the_log_loss_of_a_binomial_regressor(scorer):
    data = sample(family="binomial")
    words = np.where(data.y, "yes", "no")
    model = fit(GEERegressor, data, {"y": words}, family="binomial", correlation="independence")
    classifier = fit(GMWMMultinomialClassifier, data, {"y": words}, **MLE)
    assert scorer(model, data.X, words) == pytest.approx(scorer(classifier, data.X, words))
    assert metrics.capped_deviance_scorer(model, data.X, words) == pytest.approx(
        2 * metrics.capped_log_loss_scorer(model, data.X, data.y)
    )
    with pytest.raises(ValueError, match="needs probabilities"):
        scorer(fit(GEERegressor, data), data.X, data.y)


def test_scorers_on_a_pipeline_that_ends_in_a_search(routing):
    data, scorer = sample(family="poisson"), metrics.capped_deviance_scorer
    model, metadata = GEERegressor("poisson"), {"groups": data.groups, "offset": data.time / 9}
    inner = GridSearchCV(model, {"tol": [1e-8]}, **FOLDS)
    steps = Pipeline([("scale", StandardScaler()), ("skip", "passthrough"), ("search", inner)])
    scores = [
        cross_validate(each, data.X, data.y, params=metadata, **FOLDS | {"scoring": scorer})
        for each in (steps, model)
    ]
    assert_allclose(scores[0]["test_score"], scores[1]["test_score"], rtol=1e-6)


def test_several_scorers_with_weights_and_no_routing():
    data = sample()
    scoring = {"ours": metrics.make_trimmed_scorer(trim=0), "theirs": "neg_mean_squared_error"}
    model = GEERegressor(correlation="independence")
    best = GridSearchCV(model, {"tol": [1e-8]}, scoring=scoring, refit=False, error_score="raise")
    with pytest.warns(MissingGroupsWarning):
        results = best.fit(data.X, data.y, sample_weight=data.time).cv_results_
    assert_allclose(results["mean_test_ours"], results["mean_test_theirs"])


def test_an_offset_that_only_the_scorer_takes(routing):
    data = sample(GEEClassifier)
    with pytest.warns(DataWarning, match="takes no offset"):
        cross_validate(
            LogisticRegression(),
            data.X,
            data.y,
            params={"groups": data.groups, "offset": data.time},
            **FOLDS,
        )


@each(CLASSIFIERS)
def test_a_classifier_s_offset_and_weights_reach_the_fit_and_the_scorer(estimator, routing):
    """An offset that X spans only moves a coefficient, and a weight stands for copies."""
    data, options = (
        sample(estimator, subjects=80),
        MLE if estimator is GMWMMultinomialClassifier else {},
    )
    offset = np.outer(data.X[:, 0], [0, 1, -1]) if options else data.X[:, 0]
    weights, folds = (
        1 + data.groups % 2,
        FOLDS | {"scoring": metrics.make_trimmed_scorer("log_loss", trim=0)},
    )
    given = {"groups": data.groups, "sample_weight": weights}
    runs = [
        cross_validate(
            estimator(**options),
            data.X,
            data.y,
            params=given | more,
            return_estimator=True,
            **folds,
        )
        for more in ({}, {"offset": offset})
    ]
    assert_allclose(*(run["test_score"] for run in runs), rtol=1e-6)
    plain, shifted = (run["estimator"][0] for run in runs)
    assert_allclose((plain.coef_ - shifted.coef_)[..., 0], [0, 1, -1] if options else 1, atol=1e-6)
    assert_allclose(
        shifted.predict_interval(data.X, offset=offset), plain.predict_interval(data.X), atol=1e-6
    )
    assert_allclose(shifted.fitted_values(), plain.fitted_values(), atol=1e-6)
    with pytest.warns(MissingOffsetWarning):
        shifted.predict(data.X)
    if estimator is not GEEClassifier:
        twice = np.flatnonzero(weights == 2)
        rows, groups = np.r_[:320, twice], np.r_[data.groups, data.groups[twice] + 80]
        copies = estimator(**options).fit(data.X[rows], data.y[rows], groups)
        assert_allclose(
            estimator(**options).fit(data.X, data.y, **given).coef_, copies.coef_, atol=1e-6
        )


def test_weights_and_offsets_that_a_model_of_classes_refuses():
    data = sample(OrdinalGEEClassifier)
    for estimator, changes, words in (
        (OrdinalGEEClassifier, {"sample_weight": data.time}, "vary within a cluster bias"),
        (GMWMMultinomialClassifier, {"sample_weight": data.y}, "0 in every row of a class"),
        (GMWMMultinomialClassifier, {"offset": data.time}, "changes no probability"),
    ):
        with pytest.raises(ValueError, match=words):
            fit(
                estimator,
                data,
                changes,
                association="uniform" if estimator is OrdinalGEEClassifier else "independence",
            )


def selection_data(estimator):
    data = sample(estimator, subjects=150, coef=[0.0, 3.0])
    site = pd.Categorical.from_codes(data.groups % 3, list("abc"))
    return data, pd.DataFrame({"site": site, "dose": data.X[:, 1], "noise": data.X[:, 0] / 1e3})


@each(ESTIMATORS)
def test_selectors_pick_the_column_that_matters(estimator):
    data, X = selection_data(estimator)
    getter = {"importance_getter": "feature_importances_"}
    for selector in (
        SelectFromModel(estimator(), max_features=1, **getter),
        RFE(estimator(), n_features_to_select=1, **getter),
    ):
        support = selector.fit(X, data.y, groups=data.groups)
        assert support.get_support().tolist() == [False, True, False]


def test_importance_is_what_the_other_columns_cannot_explain():
    data, X = selection_data(GEERegressor)
    model = fit(GEERegressor, data, {"X": X})
    for name, importance in zip(X, model.feature_importances_, strict=True):
        others = pd.get_dummies(X.drop(columns=name), dtype=float)
        rest = model.predict(X) - LinearRegression().fit(others, model.predict(X)).predict(others)
        assert importance == pytest.approx(rest.std())


def test_importance_ignores_the_references():
    data, X = selection_data(GMWMMultinomialClassifier)
    first = fit(GMWMMultinomialClassifier, data, {"X": X})
    X["site"] = pd.Categorical(X["site"], list("cab"))
    second = fit(GMWMMultinomialClassifier, data, {"X": X}, reference_class=2)
    assert_allclose(first.feature_importances_, second.feature_importances_, rtol=1e-5)
