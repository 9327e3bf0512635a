import numpy as np
import pytest
import statsmodels.api as sm
from dense import Dense
from helpers import ESTIMATORS, each, estimates, fit, read_inference, sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats

from skrobustgee import GEERegressor, IRLTSGEERegressor
from skrobustgee._inference.covariances import COV_TYPES
from skrobustgee.exceptions import InferenceWarning


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
@pytest.mark.parametrize("subjects", [12, 80])
def test_corrections_match_their_definitions(family, correlation, subjects):
    data = sample(subjects=subjects, family=family, dropout=0.1)
    options = {"family": family, "correlation": correlation}
    dense = Dense(fit(GEERegressor, data, **options), data)
    bread = np.linalg.inv(dense.bread())
    scores = {"mancl-derouen": [], "kauermann-carroll": [], "fay-graubard": []}
    for D, inverse, e in dense.pieces():
        rest, left = np.eye(len(e)) - D @ bread @ D.T @ inverse, D.T @ inverse
        scores["mancl-derouen"].append(left @ np.linalg.solve(rest, e))
        scores["kauermann-carroll"].append(left @ np.linalg.solve(linalg.sqrtm(rest).real, e))
        scores["fay-graubard"].append(
            left @ e / np.sqrt(1 - np.minimum(0.75, np.diag(left @ D @ bread)))
        )
    for kind, corrected in scores.items():
        model = fit(GEERegressor, data, cov_type=kind, **options)
        assert_allclose(model.covariance_, dense.sandwich(np.array(corrected)), rtol=1e-5)


@pytest.mark.parametrize("family", ["Gaussian", "Poisson", "Binomial"])
def test_mancl_derouen_matches_statsmodels(family):
    data = sample(subjects=20, family=family.lower(), dropout=0.1)
    peer = sm.GEE(
        data.y, sm.add_constant(data.X), data.groups, family=getattr(sm.families, family)()
    )
    options = {"correlation": "independence", "cov_type": "mancl-derouen"}
    model = fit(GEERegressor, data, family=family.lower(), **options)
    assert_allclose(
        model.covariance_, peer.fit(cov_type="bias_reduced", ctol=1e-12).cov_params(), rtol=1e-6
    )


@each(ESTIMATORS)
@pytest.mark.parametrize("cov_type", COV_TYPES)
@pytest.mark.crossed
def test_every_table_follows_the_choice(estimator, cov_type):
    data = sample(estimator, subjects=80)
    # The naive covariance needs the right correlation.
    options = {
        "correlation" if hasattr(estimator(), "correlation") else "association": "exchangeable"
    }
    model = fit(estimator, data, cov_type=cov_type, n_bootstrap=40, **options)
    plain, table = fit(estimator, data, **options), model.coef_table(0.9)
    assert_array_equal(estimates(model), estimates(plain))
    assert_allclose(table["std_error"], plain.coef_table()["std_error"], rtol=0.4)
    assert_allclose(table["std_error"] ** 2, model.covariance_.diagonal())
    degrees = table["df"] if cov_type == "cr2" else 80 - len(table)
    reference = stats.norm() if cov_type in ("robust", "naive") else stats.t(degrees)
    assert_allclose(table["p_value"], 2 * reference.sf(table["statistic"].abs()))
    assert_allclose(table["ci_upper"] - table["estimate"], reference.ppf(0.95) * table["std_error"])
    assert model.wald_test(np.eye(len(table))[1]).p_value == pytest.approx(table["p_value"].iloc[1])
    band = model.predict_interval(np.zeros((1, 2)), level=0.9)
    if band.shape[1] == 3:
        assert band["ci_upper"].item() == pytest.approx(table["ci_upper"].iloc[0])
    assert cov_type in model.summary().facts["Covariance"]


@pytest.mark.parametrize(("estimator", "share"), [(GEERegressor, 0.0), (IRLTSGEERegressor, 0.2)])
@pytest.mark.filterwarnings("ignore:.*remote covariates")  # 15 values can leave a gap.
@pytest.mark.filterwarnings("ignore:.*may be a real tail")  # With few rows, one can be ambiguous.
@pytest.mark.slow(but="^GEE")
def test_recommended_correction_covers_with_fifteen_clusters(estimator, share):
    hits = []
    for seed in range(300):
        data = sample(subjects=15, seed=seed, contamination=share)
        table = fit(estimator, data, cov_type="cr2").coef_table()
        hits.append((table["ci_lower"] < 1) & (table["ci_upper"] > 1))
    assert np.mean(hits) >= 0.93


def test_bootstrap_is_that_of_real_refits():
    data = sample(dropout=0.2)
    fits = []
    for number in range(20):
        drawn = np.random.default_rng([0, number]).integers(40, size=40)
        parts = [np.flatnonzero(data.groups == group) for group in drawn]
        rows, groups = np.concatenate(parts), np.repeat(range(40), [len(part) for part in parts])
        fits.append(estimates(GEERegressor().fit(data.X[rows], data.y[rows], groups)))
    for n_jobs in (None, 2):
        model = fit(GEERegressor, data, cov_type="bootstrap", n_bootstrap=20, n_jobs=n_jobs)
        assert_allclose(model.covariance_, np.cov(np.transpose(fits)), rtol=1e-6)


@pytest.mark.parametrize(
    ("cov_type", "message"),
    [
        ("mancl-derouen", "One cluster alone"),
        ("kauermann-carroll", "One cluster alone"),
        ("bootstrap", "resamples could not be fitted"),
    ],
)
def test_a_level_with_one_cluster_warns(cov_type, message):
    data = sample()
    X = np.column_stack([data.X, data.groups == 3])
    with pytest.warns(InferenceWarning) as caught:
        model = fit(GEERegressor, data, {"X": X}, cov_type=cov_type, n_bootstrap=30)
        read_inference(model)
    assert message in str(caught[0].message)
    assert (model.coef_table()["std_error"] < 2).all()
