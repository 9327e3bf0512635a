"""The mixed model against R's mmrm and lme4, and against the likelihood written out."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, stored
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skrobustgee import MMRMRegressor
from skrobustgee._core.clusters import sort_rows
from skrobustgee._core.iteration import Control
from skrobustgee._covariance.structures import UnstructuredCovariance
from skrobustgee._methods.mmrm import subjects
from skrobustgee._methods.mmrm.t_model import maximise_t
from skrobustgee.exceptions import CorrelationWarning

R = stored("mmrm")
DATA = pd.DataFrame(R["data"])
RAGGED = DATA[DATA["seen"]]
NAMES = {"us": "unstructured", "toep": "toeplitz", "ar1": "ar1", "cs": "exchangeable"}


def fit(table=RAGGED, time="week", y="y", sample_weight=None, **options):
    model = MMRMRegressor(**{"formula": "x + arm * C(week)"} | options)
    return model.fit(table, table[y], table["id"], time=table[time], sample_weight=sample_weight)


def assert_table(model, expected):
    table = model.coef_table()[["estimate", "std_error", "df"]]
    assert_allclose(table, expected["table"], rtol=2e-5, atol=2e-6)


@pytest.mark.parametrize("structure", R["fits"])
@pytest.mark.parametrize("case", ["complete", "ragged", "ml", "kr"])
def test_against_mmrm(structure, case):
    model = fit(
        DATA if case == "complete" else RAGGED,
        covariance=NAMES[structure.removesuffix("h")],
        dispersion="C(week)" if structure.endswith("h") else None,
        reml=case != "ml",
        cov_type="kenward-roger" if case == "kr" else "auto",
    )
    expected, test = R["fits"][structure][case], model.wald_test("arm:week")
    assert_table(model, expected)
    assert_allclose([test.statistic, test.df_denominator], expected["interaction"], 2e-5)
    row = model.anova(type=3).loc["arm:week", ["statistic", "df_denominator"]]
    assert_allclose(row, expected["interaction"], 2e-5)
    assert_allclose(model.visit_covariance_, expected["covariance"], 1e-4)
    # mmrm never counts the coefficients.
    counted = 13 * (case == "ml") * np.array([0, 2, np.log(model.n_groups_)])
    assert_allclose(model.criteria() - counted, expected["criteria"], 1e-8)


def test_cr2_and_weights_against_mmrm():
    assert_table(fit(cov_type="cr2"), R["cr2"])
    weighted = fit(sample_weight=RAGGED["weight"])
    assert_table(weighted, R["weighted"])
    assert weighted.log_likelihood_ == pytest.approx(R["weighted"]["criteria"][0])


@pytest.mark.parametrize("time", ["week", "day"])
def test_random_slopes_against_lme4(time):
    model, expected = (
        fit(time=time, covariance="random_slope", formula="x + arm * week"),
        R["slopes"][time],
    )
    assert_table(model, expected)
    assert model.log_likelihood_ == pytest.approx(expected["likelihood"])
    parts = [value for _, value in model.fitted_model_.estimate.parts]
    assert_allclose(parts, expected["parts"], 1e-4)


def test_a_boundary_against_lme4():
    expected = R["slopes"]["boundary"]
    assert expected["singular"]
    with pytest.warns(CorrelationWarning, match="boundary: levels and slopes have a correlation"):
        model = fit(y="flat", covariance="random_slope", formula="x + arm * week")
    assert model.converged_
    assert_table(model, expected)
    assert model.log_likelihood_ == pytest.approx(expected["likelihood"])


def test_ar1_without_visits_is_mmrms_spatial_exponential():
    model = fit(time="day", covariance="ar1", formula="x + arm * week")
    assert_table(model, R["gaps"])
    assert model.visit_covariance_ is None


@pytest.mark.parametrize("time", ["week", "day"])
def test_growth_with_a_dispersion_by_arm_against_a_dense_likelihood(time):
    model = fit(time=time, covariance="growth", dispersion="arm", formula="x + week", reml=False)
    t, ids = (RAGGED[name].to_numpy() for name in (time, "id"))
    t, arm, rest = (
        t / t.std(),
        pd.factorize(RAGGED["arm"], sort=True)[0],
        RAGGED["y"] - model.predict(RAGGED),
    )

    def deviance(p):
        loadings = np.c_[p[0] + p[1] * t, p[2] * t]
        drift = p[3] ** 2 * np.exp(-np.exp(p[4]) * np.abs(t - t[:, None]))
        scales = np.exp(np.r_[0, p[6:]])[arm]
        matrix = (loadings @ loadings.T + drift + p[5] ** 2 * np.eye(len(t))) * (
            ids == ids[:, None]
        )
        root = np.linalg.cholesky(matrix * np.outer(scales, scales))
        return -stats.multivariate_normal.logpdf(rest, cov=stats.Covariance.from_cholesky(root))

    best = optimize.minimize(deviance, [1, 0, 0.5, 1, 0, 0.5, 0, 0])
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(model.summary().tables["Log dispersion"]["estimate"], 2 * best.x[6:], atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"dispersion": "arm"}, {"covariance": "random_slope"}])
def test_neither_the_stacks_nor_the_order_nor_the_units_matter(options, monkeypatch):
    options = options | {"cov_type": "kenward-roger"}
    whole = fit(**options)
    monkeypatch.setattr(subjects, "_CELLS", 300)
    assert_same_fit(fit(RAGGED.sample(frac=1, random_state=0), **options), whole)
    other = fit(
        RAGGED.assign(y=1e9 + 1e6 * RAGGED["y"], day=RAGGED["week"] / 1e3 + 2e3), "day", **options
    )
    assert_allclose(other.coef_ / 1e6, whole.coef_, 1e-6)
    assert_allclose(other.coef_table()["df"], whole.coef_table()["df"], 1e-5)


def test_heavy_tails_give_the_maximum_of_the_t_likelihood():
    rng, ids = np.random.default_rng(0), np.arange(1200) // 3
    scale = 0.5 + np.diag([0.5, 1.0, 2.0])
    y = stats.multivariate_t(np.zeros(3), scale, df=5).rvs(400, rng)
    table = np.c_[np.ones(1200), y.ravel()]
    rows = subjects.LikelihoodRows(
        sort_rows(ids, None)[1], table, np.empty((1200, 0)), 0 * table[:, 0]
    )
    structure = UnstructuredCovariance(np.arange(3.0), 0.0, 1.0)
    start = structure.start(np.ones(3))
    stacks = subjects.stacks_of(rows, structure, len(start))
    found, tails = maximise_t(stacks, structure, start, False, Control(), "auto")

    def deviance(p):
        matrix = np.zeros((3, 3))
        matrix[np.tril_indices(3)] = p[2:]
        return (
            -stats.multivariate_t(p[0] * np.ones(3), matrix @ matrix.T, np.exp(p[1]))
            .logpdf(y)
            .sum()
        )

    best, root = optimize.minimize(deviance, [0, 2, 1, 0, 1, 0, 0, 1]).x, np.zeros((3, 3))
    root[np.tril_indices(3)] = best[2:]
    assert_allclose([found.likelihood.beta[0], np.log(tails.df)], best[:2], atol=0.03)
    assert_allclose(found.likelihood.theta, (root @ root.T)[np.tril_indices(3)], rtol=0.01)
