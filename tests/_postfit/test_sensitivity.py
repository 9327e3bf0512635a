"""The sensitivity to dropout, against the method written out subject by subject."""

import numpy as np
import pandas as pd
import pytest
from helpers import quietly
from joblib import parallel_config
from numpy.testing import assert_allclose
from sklearn.base import clone

from skrobustgee import MMRMRegressor
from skrobustgee._postfit.sensitivity.reference_based import ASSUMPTIONS
from skrobustgee.plotting import TippingPointDisplay

FORMULA = "base + arm * C(week)"


def trial(count=24, arms="abc"):
    """Some leave, some have a gap, and one has no response."""
    rng, (ids, visit) = np.random.default_rng(1), np.divmod(np.arange(3 * count), 3)
    arm, base = ids % len(arms), rng.normal(size=count)[ids]
    noise = (rng.normal(size=count)[ids] + rng.normal(size=len(ids))) * (1 + arm / 2)
    y = base + visit * arm + noise + rng.normal(size=count)[ids] * visit / 2
    missed = (visit > np.where(ids % 5 == 0, ids % 2, 2)) | ((ids % 7 == 3) & (visit == ids % 2))
    table = pd.DataFrame({"id": ids, "week": 2**visit, "arm": np.array([*arms])[arm], "base": base})
    return table.assign(y=np.where(missed | (ids == 1), np.nan, y))


def fit(table, model=None, **options):
    model = MMRMRegressor(**{"formula": FORMULA} | options) if model is None else clone(model)
    return model.fit(table, table["y"], table["id"], time=table["week"])


def written_out(table, model, left):
    """Return the effects under each assumption, with the first arm as the reference."""
    fitted = fit(table, model)
    table = table.assign(own=fitted.predict(table), ref=fitted.predict(table.assign(arm="a")))
    matrices, filled = fitted.visit_covariance_, {it: [] for it in ASSUMPTIONS}
    for subject, rows in table.groupby("id"):
        y, own, ref = rows[["y", "own", "ref"]].to_numpy().T
        arm, seen, k = rows["arm"].iloc[0], ~np.isnan(y), left[subject]
        A, R = (
            np.array(matrices.loc[it] if model.covariance_by else matrices) for it in (arm, "a")
        )
        # Carpenter, Roger and Kenward's joint covariance. The later visits' own part is not needed.
        joint = A.copy()
        joint[k:, :k] = R[k:, :k] @ np.linalg.solve(R[:k, :k], A[:k, :k])
        step = own[k - 1] - ref[k - 1] if k else 0.0
        laws = [
            (own, A),
            (np.r_[own[:k], ref[k:]], joint),
            (ref, R),
            (np.r_[own[:k], ref[k:] + step], joint),
        ]
        values = [
            mean + S[:, seen] @ np.linalg.solve(S[np.ix_(seen, seen)], (y - mean)[seen])
            for mean, S in laws
        ]
        for name, own_values in zip(ASSUMPTIONS, values, strict=True):
            filled[name] += [*values[0][:k], *(own_values[k:] + 1.5 * (arm != "a"))]

    # Least squares on the full table, at the mean of its baseline values.
    def design(arm, week, base):
        arms, weeks = (
            pd.get_dummies(pd.Categorical(it, sorted({*table[name]}))).to_numpy(float)
            for name, it in (("arm", arm), ("week", week))
        )
        slopes = base[:, None] * (arms if "base * arm" in model.formula else 1)
        return np.hstack([(arms[:, :, None] * weeks[:, None]).reshape(len(base), -1), slopes])

    beta = np.linalg.lstsq(
        design(*(table[it].to_numpy() for it in ("arm", "week", "base"))),
        np.transpose([*filled.values()]),
        rcond=None,
    )[0]
    cells = table[["arm", "week"]].drop_duplicates().sort_values(["arm", "week"]).to_numpy().T
    means = (design(*cells, np.full(cells.shape[1], table["base"].mean())) @ beta).reshape(-1, 3, 4)
    return (means[1:] - means[0]).reshape(-1, 4).T


def with_errors(table, model, left):
    with quietly():
        whole = np.array(written_out(table, model, left))
        others = [written_out(table[table["id"] != it], model, left) for it in left.index]
    errors = np.sqrt((len(others) - 1) * np.var(others, axis=0))
    return whole, errors


def last_seen(table):
    return (table["y"].notna() * (table.index % 3 + 1)).groupby(table["id"]).max()


@pytest.mark.parametrize(
    ("options", "arms"),
    [
        ({}, "abc"),
        ({"covariance_by": "arm", "covariance": "toeplitz"}, "ab"),
        (
            {"covariance": "ar1", "dispersion": "C(week)", "formula": "base * arm + arm * C(week)"},
            "ab",
        ),
        ({"covariance": "exponential", "reml": False}, "ab"),
    ],
    ids=str,
)
@pytest.mark.slow(but="abc|exponential")
def test_against_the_method_written_out(options, arms):
    table = trial(8 * len(arms) + 2, arms)
    model = fit(table, **options)
    expected = with_errors(table, model, last_seen(table))
    for assumption, estimates, errors in zip(ASSUMPTIONS, *expected, strict=True):
        found = model.sensitivity("arm", "a", assumption=assumption, delta=[0, 1.5])
        assert_allclose(found.xs(1.5, level="delta").iloc[:, :2].T, [estimates, errors], 1e-4, 1e-6)


@pytest.mark.parametrize("covariance", ["toeplitz", "exchangeable", "random_slope", "growth"])
def test_at_random_it_has_the_effects_of_the_fit_and_a_missed_visit_needs_no_row(covariance):
    table = trial(27).query("id not in (1, 10)")
    with quietly():
        fits = [
            fit(it, covariance=covariance, formula="base * C(week) + arm * C(week)")
            for it in (table, table.dropna())
        ]
    own = fits[0].contrasts("arm", by="week")["estimate"].unstack(0).stack()
    found = fits[0].sensitivity("arm", "a", assumption="missing_at_random")
    assert_allclose(found["estimate"], own, atol=1e-6)
    assert list(found) == list(fits[0].contrasts("arm"))
    assert found.index[0] == ("b - a", 1, 0.0) and found.index.names == [
        "contrast",
        "week",
        "delta",
    ]
    assert_allclose(*(it.sensitivity("arm", "b") for it in fits), 1e-4, 1e-6)


def test_the_coding_the_order_an_offset_and_the_workers_do_not_matter():
    table = trial(arms="ab")
    right, drug = fit(table).sensitivity("arm", "a"), 1 * (table["arm"] == "b")
    visits = pd.get_dummies(table["week"], drop_first=True, dtype=float).add_prefix("week")
    X = visits.join(visits.mul(drug, axis=0).add_prefix("drug ")).assign(
        drug=drug, base=table["base"]
    )
    by_hand = MMRMRegressor().fit(X, table["y"], table["id"], time=table["week"])
    assert_allclose(by_hand.sensitivity("drug", 0), right, 1e-4, 1e-6)
    table = table.sample(frac=1, random_state=0)
    shifted = MMRMRegressor(formula=FORMULA, n_jobs=2).fit(
        table, table["y"] + table["id"], table["id"], time=table["week"], offset=table["id"]
    )
    with parallel_config(backend="threading"):
        assert_allclose(shifted.sensitivity("arm", "a"), right, 1e-4, 1e-6)


def test_a_flagged_value_is_missing_at_random_even_if_it_is_the_last():
    table = trial(arms="ab")
    wrong = table.assign(y=table["y"].mask(table.index == 29, 900))
    model = fit(wrong, resistant=True, random_state=0)
    assert np.flatnonzero(model.robustness_weights_ < 0.5).tolist() == [29]
    without = table.assign(y=table["y"].mask(table.index == 29))
    with quietly():
        expected = written_out(without, MMRMRegressor(formula=FORMULA), last_seen(table))[1]
    assert_allclose(model.sensitivity("arm", "a", delta=1.5)["estimate"], expected, 1e-4)


def test_what_cannot_be_analysed_is_refused_by_name():
    table = trial().assign(dose=np.arange(72) % 5, noise=np.random.default_rng(0).random(72))
    model, varying = fit(table), {"formula": f"{FORMULA} + dose"}
    assert np.isfinite(fit(table, **varying).sensitivity("arm", "a")["std_error"]).all()
    irregular = MMRMRegressor("growth", formula=FORMULA).fit(
        table, table["y"], table["id"], time=table["noise"]
    )
    for fitted, arguments, cause in (
        (fit(table.dropna(), **varying), {}, "'dose' varies within subjects"),
        (fit(table, tail_df=5), {}, "tail_df"),
        (irregular, {}, "needs visits"),
        (model.without_data(), {}, "without_data"),
        (model, {"reference": "z"}, "reference must be one of"),
        (model, {"variable": "week"}, "must hold the arms"),
        (model, {"assumption": "jump"}, "assumption must be"),
        (model, {"delta": [1, np.nan]}, "delta"),
    ):
        with pytest.raises(ValueError, match=cause):
            fitted.sensitivity(**{"variable": "arm", "reference": "a"} | arguments)


def test_the_display_marks_where_the_conclusion_changes():
    model = fit(trial(60))
    display = TippingPointDisplay.from_estimator(model, "arm", "a", delta=np.linspace(-20, 5, 101))
    assert len(display.axes_) == 2
    for ax, (name, points) in zip(display.axes_, display.tipping_points_.items(), strict=True):
        found = model.sensitivity("arm", "a", delta=points).loc[name, 4]
        assert points and ax.lines[-1].get_xdata()[0] == points[-1]
        assert_allclose(found["p_value"], 0.05, atol=1e-3)
    first = TippingPointDisplay.from_estimator(model, "arm", "a", visit=2)
    assert first.ax_.get_ylabel() == "b - a, at week 2"
