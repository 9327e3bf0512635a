import numpy as np
import pytest
import sklearn
from helpers import fit, sample
from sklearn import metrics as peer
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
)
from skrobustgee.exceptions import DataWarning
from skrobustgee.metrics import (
    capped_deviance,
    capped_deviance_scorer,
    capped_log_loss,
    capped_log_loss_scorer,
    capped_squared_error,
    make_capped_scorer,
    make_trimmed_scorer,
    trimmed_deviance,
    trimmed_deviance_scorer,
    trimmed_log_loss,
    trimmed_squared_error,
    trimmed_squared_error_scorer,
)

RNG = np.random.default_rng(0)
Y, MU, WEIGHTS = RNG.gamma(2, size=40), RNG.gamma(2, size=40), RNG.integers(0, 4, 40)


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1), ("gamma", 2)])
def test_untrimmed_deviance_is_scikit_learns(family, power):
    expected = peer.mean_tweedie_deviance(Y, MU, power=power, sample_weight=WEIGHTS)
    assert trimmed_deviance(Y, MU, family=family, trim=0, sample_weight=WEIGHTS) == pytest.approx(
        expected
    )


def test_trimming_drops_the_largest_and_weights_repeat_rows():
    assert trimmed_squared_error(Y, MU, trim=0.25) == pytest.approx(
        np.sort((Y - MU) ** 2)[:30].mean()
    )
    repeated = trimmed_squared_error(Y.repeat(WEIGHTS), MU.repeat(WEIGHTS), trim=0.37)
    assert trimmed_squared_error(Y, MU, trim=0.37, sample_weight=WEIGHTS) == pytest.approx(repeated)
    assert trimmed_deviance([1, 2], [1, -1], family="gamma") == 0


def test_log_loss():
    proba, y = RNG.dirichlet(np.ones(3), 40), np.array(["a", "b", "c", "a"] * 10)
    assert trimmed_log_loss(y, proba, trim=0) == pytest.approx(peer.log_loss(y, proba))
    assert trimmed_log_loss(y, proba[:, ::-1], labels=["c", "b", "a"]) == trimmed_log_loss(y, proba)
    assert trimmed_log_loss(y, proba) < trimmed_log_loss(y, proba, trim=0)


def test_scorers_trim_the_same_for_every_h():
    data = sample(family="poisson")
    for model in (fit(IRLTSGEERegressor, data, family="poisson", h=h) for h in (0.5, 1.0)):
        mu = model.predict(data.X)
        assert trimmed_squared_error_scorer(model, data.X, data.y) == -trimmed_squared_error(
            data.y, mu
        )
        assert trimmed_deviance_scorer(model, data.X, data.y) == -trimmed_deviance(
            data.y, mu, family="poisson"
        )


def test_binary_deviance_is_trimmed_lightly():
    data = sample(family="binomial")
    model = fit(GEERegressor, data, family="binomial")
    expected = -2 * trimmed_log_loss(data.y, model.predict(data.X))
    assert trimmed_deviance_scorer(model, data.X, data.y) == pytest.approx(expected)


@pytest.mark.parametrize(("family", "power"), [("gaussian", 0), ("poisson", 1), ("gamma", 2)])
def test_a_cap_that_is_never_reached_gives_scikit_learns_deviance(family, power):
    expected = peer.mean_tweedie_deviance(Y, MU, power=power, sample_weight=WEIGHTS)
    options = {"family": family, "sample_weight": WEIGHTS}
    assert capped_deviance(Y, MU, cap=1e3, **options) == pytest.approx(expected)
    repeated = capped_deviance(Y.repeat(WEIGHTS), MU.repeat(WEIGHTS), family=family, cap=1)
    assert capped_deviance(Y, MU, cap=1, **options) == pytest.approx(repeated)
    assert repeated < expected


@pytest.mark.parametrize("share", [0.0, 0.2, 0.4])
def test_the_cap_lies_at_three_deviations_of_the_good_rows(share):
    errors = np.random.default_rng(0).normal(0, 2, 50_000)
    errors[: int(share * 50_000)] = 1e6
    expected = np.minimum(errors**2, 36).mean()
    assert capped_squared_error(errors, 0 * errors) == pytest.approx(expected, rel=0.02)


def test_exact_and_impossible_predictions():
    assert capped_squared_error([1, 2, 3], [1, 2, 3]) == 0
    assert capped_squared_error([1, 2, 3, 9], [1, 2, 3, 4]) > 0
    assert capped_deviance([1, 2, 3], [1, 2, -1], family="poisson") == 3
    assert capped_deviance([1, 2, 3], [-1, -1, 3], family="gamma") == np.inf


@pytest.mark.parametrize(
    "design",
    [
        {"intercept": 2, "extra_zeros": 0.6},
        {"intercept": -2.5},
        {"intercept": -2.5, "contamination": 0.2, "outlier_size": 10},
    ],
    ids=str,
)
def test_among_many_zeros_the_true_mean_scores_best(design):
    data = sample(subjects=2000, family="poisson", **design)
    mu = np.exp(data.intercept + data.X @ data.coef)
    losses = [capped_deviance(data.y, f * mu, family="poisson") for f in (1, 1e-3, 0.3, 3, 20)]
    assert np.argmin(losses) == 0


def test_capped_labels():
    proba, y = RNG.dirichlet(np.full(3, 9), 40), np.array(["a", "b", "c", "a"] * 10)
    assert capped_log_loss(y, proba) == pytest.approx(peer.log_loss(y, proba))
    rare = np.arange(1000) < 2
    assert capped_log_loss(rare, np.full(1000, 0.002)) == pytest.approx(
        peer.log_loss(rare, np.full(1000, 0.002))
    )
    data = sample(family="binomial", contamination=0.05)
    model = GMWMMultinomialClassifier().fit(data.X, data.y)
    deviance = capped_deviance(data.y, model.predict_proba(data.X)[:, 1], family="binomial")
    assert capped_log_loss_scorer(model, data.X, data.y) == pytest.approx(-deviance / 2)


def test_the_capped_scorer_takes_the_family_the_offset_and_the_weights():
    data = sample(family="poisson", contamination=0.1)
    extra = {"offset": data.time / 10, "sample_weight": data.time}
    model = fit(GEERegressor, data, extra, family="poisson")
    mu = model.predict(data.X, offset=extra["offset"])
    expected = capped_deviance(data.y, mu, family="poisson", sample_weight=data.time)
    assert capped_deviance_scorer(model, data.X, data.y, **extra) == -expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trimmed_squared_error(Y, MU, trim=1), "trim must be"),
        (lambda: trimmed_squared_error(Y, MU[1:]), "y_pred has 39 values"),
        (lambda: trimmed_squared_error([], []), "at least one value"),
        (lambda: trimmed_squared_error([np.nan], [1]), "y_true is missing"),
        (lambda: trimmed_deviance(-Y, MU, family="gamma"), "greater than 0"),
        (lambda: trimmed_log_loss([0, 1], [[0.2, 0.2], [0.5, 0.5]]), "sum to 1"),
        (lambda: trimmed_log_loss([0, 0], [[0.5, 0.5], [0.5, 0.5]]), "pass labels"),
        (lambda: capped_squared_error(Y, MU, cap=0), "cap must be"),
        (lambda: make_capped_scorer(family="gamma"), "family must be"),
        (lambda: make_trimmed_scorer("mse"), "loss must be one of"),
        (lambda: trimmed_deviance_scorer(PoissonRegressor(), [[1]], [1]), "names no family"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "scorer",
    [
        capped_deviance_scorer,
        trimmed_deviance_scorer,
        make_capped_scorer("deviance", family="binomial"),
        make_trimmed_scorer("squared_error", trim=0),
    ],
    ids=str,
)
def test_a_classifier_is_scored_on_its_probabilities(scorer):
    data = sample(GEEClassifier)
    data.y = np.array(["no", "Yes"])[data.y]
    models = fit(GEEClassifier, data), fit(GEERegressor, data, family="binomial")
    ours, regressor = (scorer(model, data.X, data.y) for model in models)
    assert ours == pytest.approx(regressor)


def test_the_deviance_of_several_classes_is_twice_the_log_loss():
    data = sample(OrdinalGEEClassifier)
    model, scorer = fit(OrdinalGEEClassifier, data), make_trimmed_scorer("deviance", trim=0)
    expected = -2 * peer.log_loss(data.y, model.predict_proba(data.X))
    assert scorer(model, data.X, data.y) == pytest.approx(expected)
    with pytest.raises(ValueError, match="needs probabilities"):
        scorer(LinearSVC().fit(data.X, data.y), data.X, data.y)


class Squash(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.tanh(X)


def test_steps_without_a_state():
    data = sample(subjects=200)
    pipeline = make_pipeline(Squash(), "passthrough", Squash(), GEERegressor())
    pipeline.fit(data.X, data.y, geeregressor__groups=data.groups)
    expected = -trimmed_squared_error(data.y, pipeline.predict(data.X))
    assert trimmed_squared_error_scorer(pipeline, data.X, data.y) == expected


def test_weights_that_a_meta_estimator_passes_on_give_no_warning():
    data = sample(GEEClassifier)
    params = {"groups": data.groups, "sample_weight": RNG.uniform(1, 2, len(data.y))}
    options = {"cv": GroupKFold(2), "scoring": trimmed_squared_error_scorer, "params": params}
    wrapped = TransformedTargetRegressor(GEERegressor(), func=np.arcsinh, inverse_func=np.sinh)
    with sklearn.config_context(enable_metadata_routing=True):
        cross_validate(wrapped, data.X, data.y, **options, error_score="raise")
        with pytest.warns(DataWarning, match="the fit is unweighted"):
            cross_validate(KNeighborsRegressor(), data.X, data.y, **options)
