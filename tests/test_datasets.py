import numpy as np
import pytest
from helpers import MLE, estimates, fit
from numpy.testing import assert_allclose, assert_array_equal

from skrobustgee import GEERegressor, GMWMMultinomialClassifier
from skrobustgee._core.families import FAMILIES
from skrobustgee.datasets import make_longitudinal, make_multinomial


@pytest.mark.parametrize(("family", "link"), [(n, k) for n, f in FAMILIES.items() for k in f.links])
def test_the_true_coefficients_are_recovered(family, link):
    dispersion = {"binomial": 1, "gamma": 0.3, "inverse_gaussian": 0.05}.get(family, 2)
    theta = 1.0 if family == "negative_binomial" else None  # Or it would absorb the dispersion.
    data = make_longitudinal(3000, family=family, link=link, dispersion=dispersion, random_state=0)
    model = fit(
        GEERegressor, data, theta=theta, family=family, link=link, correlation="exchangeable"
    )
    assert model.wald_test(np.eye(3), [data.intercept, *data.coef]).p_value > 0.001
    assert model.scale_ == pytest.approx(dispersion, rel=0.06)
    assert 0.2 < model.correlation_ < 0.55


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1", "unstructured"])
def test_the_correlation_is_the_one_returned(correlation):
    data = make_longitudinal(8000, correlation=correlation, random_state=0)
    errors = (data.y - data.X @ data.coef).reshape(-1, 5)
    assert_allclose(np.corrcoef(errors.T), data.correlation, atol=0.04)
    expected = {"independence": 0, "exchangeable": 0.5, "ar1": 0.25}
    assert data.correlation[0, 2] == expected.get(correlation, pytest.approx(0.5, abs=0.3))


def test_dropout_is_for_good():
    data = make_longitudinal(5000, dropout=0.2, random_state=0)
    assert_allclose(np.bincount(data.time)[1:] / 5000, 0.8 ** np.arange(5), atol=0.02)
    assert set(np.diff(data.time)[np.diff(data.groups) == 0]) == {1}


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_the_spread_grows_as_asked_and_the_mean_stays(family):
    design = {"family": family, "link": "log", "coef": [0, 0], "intercept": 3, "dispersion": 1.0}
    data = make_longitudinal(8000, spread=2, random_state=0, **design)
    y = data.y.reshape(-1, 5)
    assert_allclose(y.std(axis=0) / y[:, 0].std(), 2 ** np.linspace(0, 1, 5), rtol=0.07)
    assert_allclose(y.mean(axis=0), np.exp(3), rtol=0.05)
    data = make_longitudinal(8000, spread=2, spread_along=1, random_state=0, **design)
    low, high = (data.y[np.abs(data.X[:, 1] - end) < 0.4].std() for end in (1, 5))
    assert high / low == pytest.approx(2**0.9, rel=0.1)


def test_random_slopes_add_their_covariance():
    data = make_longitudinal(20_000, coef=[0], random_slopes=0.5, random_state=0)
    steps = np.arange(5)
    expected = 0.5 + 0.5 * np.eye(5) + 0.25 * np.outer(steps, steps)
    assert_allclose(np.cov(data.y.reshape(-1, 5).T), expected, rtol=0.05)
    assert_allclose(np.corrcoef(data.y.reshape(-1, 5).T), data.correlation, atol=0.02)


def test_extra_zeros_keep_the_mean():
    design = {"family": "poisson", "coef": [0], "intercept": 3}
    y = make_longitudinal(5000, extra_zeros=0.4, random_state=0, **design).y
    assert (np.mean(y == 0), y.mean()) == pytest.approx((0.4, np.exp(3)), rel=0.03)


def test_wrong_covariates_and_values_off_their_subject():
    clean = make_longitudinal(random_state=0)
    slip, code, within = (
        make_longitudinal(
            contamination=0.1, contamination_type=kind, outlier_size=7, random_state=0
        )
        for kind in ("slip", "code", "within")
    )
    assert_allclose(slip.X[:, 0] / clean.X[:, 0], np.where(slip.outliers, 10, 1))
    assert_array_equal(code.X[:, 0] == 999, code.outliers)
    assert_array_equal([slip.y, code.y], [clean.y, clean.y])
    assert_allclose(within.y - clean.y, within.outliers * 7 * 0.6**0.5, atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", ["random", "upper", "leverage", "subjects"])
def test_only_the_marked_rows_are_contaminated(family, kind):
    clean = make_longitudinal(family=family, random_state=0)
    data = make_longitudinal(
        family=family, contamination=0.2, contamination_type=kind, random_state=0
    )
    bad = data.outliers
    assert bad.sum() == 200
    assert_array_equal(data.y[~bad], clean.y[~bad])
    assert FAMILIES[family].accepts(data.y).all()
    if kind == "leverage":
        assert data.X[bad, 0].min() > 12
    elif family != "binomial":
        assert data.y[bad].min() > clean.y.max()
    if kind == "upper":
        assert data.X[bad, 0].min() >= np.median(data.X[:, 0])
    if kind == "subjects":
        assert set(np.bincount(data.groups, bad)) == {0, 5}


def test_clustered_labels_keep_the_marginal_model():
    data = make_multinomial(40_000, cluster_size=5, random_state=0)
    model = GMWMMultinomialClassifier(**MLE).fit(data.X, data.y)
    assert_allclose(estimates(model), [1, -0.8, -1, -0.3, 0.7, -0.5], atol=0.07)
    residuals = model.residuals()[1].to_numpy().reshape(-1, 5)
    assert np.corrcoef(residuals.T)[0, 1] > 0.2


def test_multinomial_outliers():
    data = make_multinomial(contamination=0.1, random_state=0)
    X = data.X[data.outliers]
    assert_allclose(X.mean(axis=0), [2, 3], atol=0.3)
    assert (data.y[data.outliers] != (data.intercept + X @ data.coef.T).argmax(axis=1)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"rho": -0.5},
        {"dropout": 1},
        {"contamination_type": "x"},
        {"n_visits": 0},
        {"spread": 0.5},
        {"spread": 2, "family": "binomial"},
        {"spread_along": 2},
        {"random_slopes": -1},
        {"extra_zeros": 0.2},
        {"correlation": np.eye(2)},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        make_longitudinal(**options)
