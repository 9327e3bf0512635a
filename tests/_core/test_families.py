"""The negative binomial, Tweedie and inverse Gaussian families."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import WITH_FAMILY, assert_same_fit, each, estimates, fit, sample
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skrobustgee import GEERegressor, IRLTSGEERegressor, metrics
from skrobustgee._core.families import FAMILIES

LOG = sm.families.links.Log()
CASES = {
    "negative_binomial": ({"theta": 2.5}, sm.families.NegativeBinomial(alpha=0.4)),
    "tweedie": ({"power": 1.3}, sm.families.Tweedie(LOG, var_power=1.3)),
    "inverse_gaussian": ({}, sm.families.InverseGaussian(LOG)),
}


@pytest.mark.parametrize("family", CASES)
def test_against_statsmodels(family):
    options, peer_family = CASES[family]
    data = sample(subjects=100, family=family, dropout=0.1, **options)
    model = fit(
        GEERegressor,
        data,
        family=family,
        tol=1e-12,
        correlation="exchangeable",
        cov_type="robust",
        **options,
    )

    class Held(sm.cov_struct.Exchangeable):
        def update(self, params):  # Its own estimate has another denominator.
            self.dep_params = model.correlation_

    peer = sm.GEE(data.y, sm.add_constant(data.X), data.groups, None, peer_family, Held())
    expected = peer.fit(ctol=1e-9)
    assert_allclose(
        model.coef_table()[["estimate", "std_error"]].T, [expected.params, expected.bse]
    )
    ours, mu = model.fitted_model_.family, model.predict(data.X)
    assert ours.deviance(data.y, mu).sum() == pytest.approx(peer_family.deviance(data.y, mu))
    quasi = [ours.quasi_likelihood(data.y, mu * factor) for factor in (1 + 1e-6, 1 - 1e-6)]
    slope = (data.y - mu) / peer_family.variance(mu)
    assert_allclose((quasi[0] - quasi[1]) / (2e-6 * mu), slope, rtol=1e-4, atol=1e-7)


def test_an_estimated_theta_solves_its_equation():
    data = sample(subjects=300, family="negative_binomial", theta=3.0)
    model = pickle.loads(pickle.dumps(fit(GEERegressor, data, family="negative_binomial")))
    assert (model.residuals("pearson") ** 2).sum() == pytest.approx(len(data.y) - 3)
    assert model.theta_ == pytest.approx(3, rel=0.2)
    assert_same_fit(model, fit(GEERegressor, data, family="negative_binomial", theta=model.theta_))
    assert model.n_iter_ > 1
    assert f"theta {model.theta_:.4g}, estimated" in model.without_data().summary().facts["Family"]


def test_counts_without_overdispersion_get_the_poisson_fit():
    data = sample(family="binomial")
    model = fit(GEERegressor, data, family="negative_binomial")
    assert model.theta_ == np.inf
    assert_same_fit(model, fit(GEERegressor, data, family="poisson"))
    assert np.isfinite([*model.criteria(), model.score(data.X, data.y)]).all()


@each(WITH_FAMILY[1:])
@pytest.mark.parametrize("family", CASES)
@pytest.mark.crossed
def test_robust_fits_resist_and_have_every_table(estimator, family):
    settings = {"theta": 2.0} if family == "negative_binomial" else CASES[family][0]
    options = {"family": family} | ({} if "theta" in settings else settings)
    data = sample(subjects=400, family=family, contamination=0.05, outlier_size=30, **settings)
    model, good = fit(estimator, data, **options), ~data.outliers
    oracle = GEERegressor(**options).fit(data.X[good], data.y[good], data.groups[good])
    assert model.outliers_[data.outliers].all()
    assert_allclose(model.coef_, oracle.coef_, atol=0.03)
    if estimator is IRLTSGEERegressor:
        assert_allclose(estimates(model), estimates(oracle), atol=0.03)
        assert_allclose(model.covariance_.diagonal(), oracle.covariance_.diagonal(), rtol=0.25)
    close = 0.1 if estimator is IRLTSGEERegressor else 0.25  # The resistant mean is drawn up.
    assert getattr(model, "theta_", 2) == pytest.approx(getattr(oracle, "theta_", 2), rel=close)
    assert model.anova(type=3, test="score")["p_value"].max() < 1e-4
    assert np.isfinite([*model.criteria(), *model.cooks_distance()]).all()
    assert family in str(model.summary())
    classical = fit(GEERegressor, data, **options, cov_type="naive", correlation="independence")
    scores = [metrics.capped_deviance_scorer(m, data.X, data.y) for m in (model, classical)]
    assert scores[0] > scores[1]


def test_the_inverse_gaussian_moments_are_its_integrals():
    mu, dispersion = np.array([3.0]), np.array([0.2])
    density = stats.invgauss(0.6, scale=5).pdf
    expected = [
        integrate.quad(lambda y, k=k: ((y - 3) / 5.4**0.5) ** k * density(y), 0, 4)[0]
        for k in range(3)
    ]
    assert_allclose(
        FAMILIES["inverse_gaussian"].partial_moments(4.0, mu, dispersion)[:, 0], expected
    )


def test_refusals():
    data = sample(family="tweedie")
    for options, words in (
        ({"theta": 2.0}, "theta has a meaning only with family='negative_binomial'"),
        ({"family": "gamma", "power": 1.2}, "power has a meaning only with family='tweedie'"),
        ({"family": "tweedie", "power": 2}, "between 1 and 2"),
        ({"family": "inverse_gaussian"}, "use family='tweedie'"),
        ({"family": "tweedie", "keep_piles": False}, "needs keep_piles=True"),
        ({"family": "tweedie", "reweight": False}, "needs reweight=True"),
    ):
        with pytest.raises(ValueError, match=words):
            fit(IRLTSGEERegressor, data, **options)
