"""Mixed models at their edges: empty levels, nearly singular matrices, copies and few subjects."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, quietly
from numpy.testing import assert_allclose
from scipy import stats

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor, metrics
from skrobustgee.exceptions import DataWarning


def trial(subjects=60, weeks=(0, 1, 2, 3), seed=0):
    rng, ids = np.random.default_rng(seed), np.arange(subjects).repeat(len(weeks))
    table = pd.DataFrame({"id": ids, "week": np.tile(weeks, subjects)})
    table["arm"], table["site"] = np.where(ids % 2, "drug", "control"), np.array([*"abc"])[ids % 3]
    return table.assign(y=rng.normal(size=subjects)[ids] + rng.normal(size=len(ids)))


def fitted(model, table):
    return model.fit(table, table["y"], table["id"], time=table["week"])


@pytest.mark.parametrize("empty", ["week == 0", "week == 2", "id == 7"])
@pytest.mark.parametrize(
    "options",
    [{}, {"missing": "drop"}, {"resistant": True}, {"covariance": "ar1", "dispersion": "C(week)"}],
    ids=str,
)
@pytest.mark.crossed
def test_a_level_without_responses_is_as_if_absent(empty, options):
    table = trial()
    table.loc[table["id"] == 7, "site"] = "z"
    table["y"] = table["y"].mask(rows := table.eval(empty))
    model, without = (
        fitted(MMRMRegressor(formula="site + arm * C(week)", random_state=0, **options), it)
        for it in (table, table.dropna())
    )
    model = pickle.loads(pickle.dumps(model))
    assert_same_fit(model, without)
    assert_allclose(model.contrasts("arm"), without.contrasts("arm"))
    assert_allclose(model.anova(type=3), without.anova(type=3))
    forecasts = model.predict(table, groups=table["id"], time=table["week"] + 4)
    assert (np.isnan(forecasts) == rows).all()
    for score in (lambda it, X, y: it.score(X, y), metrics.capped_squared_error_scorer):
        assert_allclose(
            score(model, table, table["y"]), score(without, table[~rows], table["y"][~rows])
        )


def test_so_is_a_level_without_weight():
    table, model = trial(), MMRMRegressor(formula="arm * C(week)")
    right = fitted(model, table.query("week > 0")).marginal_means("arm")
    model.fit(table, table["y"], table["id"], time=table["week"], sample_weight=table["week"] > 0)
    assert_allclose(model.marginal_means("arm"), right)


@pytest.mark.parametrize("noise", [10, 0.5])
def test_slopes_that_dwarf_the_noise_give_the_closed_form(noise):
    weeks, rng = np.array([0, 3, 6, 12, 24, 52, 104]), np.random.default_rng(0)
    wide = rng.normal(2000, 300, (100, 1)) + rng.normal(0, 65, (100, 1)) * weeks
    wide += rng.normal(0, noise, wide.shape)
    table = trial(100, weeks).assign(y=wide.ravel())
    model = fitted(MMRMRegressor(formula="arm * C(week)", cov_type="kenward-roger"), table)
    found = model.contrasts("arm", by="week")
    assert_allclose(found["df"], 98, rtol=1e-3)
    assert_allclose(found["p_value"], stats.ttest_ind(wide[::2], wide[1::2]).pvalue, rtol=1e-3)
    pooled = (np.cov(wide[::2].T) + np.cov(wide[1::2].T)) / 2
    assert_allclose(*map(np.linalg.eigvalsh, (model.visit_covariance_, pooled)), rtol=1e-3)
    assert fitted(MMRMRegressor(formula="arm * C(week)", resistant=True), table).converged_
    table.loc[(table["week"] > 20) & (table["id"] % 5 == 0), "y"] = np.nan
    assert fitted(model, table).converged_
    gone = table[table["y"].isna()]
    errors = model.predict(gone, groups=gone["id"], time=gone["week"]) - wide.ravel()[gone.index]
    assert np.abs(errors).max() < 50 * noise


def test_rows_entered_twice_are_named_as_copies():
    table = trial()
    twice = pd.concat([table, table.iloc[::15]], ignore_index=True)
    named = "16 row.s. are copies of others.* position 240"
    with pytest.warns(DataWarning, match=named):
        fitted(IRLTSGEERegressor(formula="week"), twice)
    for model in (MMRMRegressor(), GEERegressor(correlation="ar1")):
        with pytest.raises(ValueError, match=named):
            fitted(model.set_params(formula="week"), twice)
    with pytest.raises(ValueError, match=f"{named}.*no maximum"):
        fitted(MMRMRegressor("growth", formula="week", resistant=True), twice)
    # A second reading is no copy, even where two happen to agree.
    again = table.iloc[:8].assign(y=[*table["y"][:2], *range(6)])
    assert fitted(GEERegressor(formula="week"), pd.concat([table, again])).summary().notes == ()


@pytest.mark.parametrize("options", [{"cov_type": "kenward-roger"}, {"tail_df": "auto"}], ids=str)
@pytest.mark.parametrize("covariance", ["unstructured", "toeplitz", "growth"])
@pytest.mark.parametrize("subjects", [1, 2, 4])
@pytest.mark.crossed
def test_too_few_subjects_give_a_fit_or_their_own_error(subjects, covariance, options):
    model, said = MMRMRegressor(covariance, formula="week", **options), "few"
    try:
        with quietly():
            assert np.isfinite(fitted(model, trial(subjects, range(6))).anova()["df"]).all()
    except ValueError as error:
        said = str(error)
    assert "few" in said


def test_two_visits_do_not_split_the_variance():
    for weeks in ((0, 1), (0, 1, 2)):
        facts = fitted(IRLTSGEERegressor(formula="week"), trial(weeks=weeks)).summary().facts
        assert ("Variance" in facts) == (len(weeks) > 2)
