"""The model of the good rows, on data shaped like real studies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ROBUST, assert_same_fit, each, estimates, fit, quietly, rows_of, sample
from numpy.testing import assert_allclose, assert_array_equal

from skrobustgee import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor
from skrobustgee.exceptions import DataWarning

WITHIN = {"rho": 0.9, "contamination": 0.05, "contamination_type": "within", "outlier_size": 7}
COUNTS = {"family": "poisson", "intercept": 2.0}
WEAK = {"coef": [0.3, 0.3], "contamination": 0.05}
# The data, the most error over the oracle's, and the least share found.
CASES = {
    "spread over time": ({"spread": 8}, 1.1, None),
    "spread between subjects": ({"spread": 6, "spread_along": 0}, 1.1, None),
    "spread within subjects": ({"spread": 6, "spread_along": 1}, 1.1, None),
    "random slopes": ({"random_slopes": 0.8}, 1.1, None),
    "spread of amounts": ({"family": "gamma", "dispersion": 0.01, "spread": 6}, 1.15, None),
    "spread of counts": (COUNTS | {"spread": 4}, 1.15, None),
    "spread and outliers": (
        {"spread": 8, "contamination": 0.1, "outlier_size": 9},
        1.1,
        0.98,
    ),
    "within": (WITHIN, 1.15, 0.95),
    "within a series": (WITHIN | {"correlation": "ar1"}, 1.25, 0.9),
    "within random slopes": (WITHIN | {"random_slopes": 0.5, "outlier_size": 9}, 1.25, 0.75),
    "within amounts": (WITHIN | {"family": "gamma"}, 1.2, 0.9),
    "within counts": (WITHIN | COUNTS | {"dispersion": 12}, 1.2, 0.85),
    # A slipped covariate whose row happens to agree with the fit is kept, at a high leverage.
    "decimal slips in x": (WEAK | {"contamination_type": "slip"}, 1.25, 0.98),
    "x coded 999": (
        WEAK | {"contamination_type": "code", "contamination": 0.35},
        1.15,
        1,
    ),
    "40% bad leverage": (
        {"contamination_type": "leverage", "contamination": 0.4},
        1.15,
        1,
    ),
    "extra zeros": (COUNTS | {"extra_zeros": 0.3}, 1.1, None),
    "mostly extra zeros": (COUNTS | {"extra_zeros": 0.6}, 1.1, None),
    "zeros and outliers": (COUNTS | {"extra_zeros": 0.4, "contamination": 0.05}, 1.1, 1),
}


def measure(design, seeds, **options):
    """Return error and coverage over the oracle's, and the shares of good and bad flagged."""
    model = {name: design[name] for name in ("family", "correlation") if name in design}
    ours, oracle, hits, flags, bad = 0, 0, [], [], []
    for seed in range(seeds):
        data = sample(subjects=150, visits=5, seed=seed, **design)
        truth = np.r_[data.intercept, data.coef]
        with quietly():
            robust = fit(IRLTSGEERegressor, data, n_starts=50, **model, **options)
        best = fit(GEERegressor, data, rows_of(data, ~data.outliers), **model)
        table = robust.coef_table()
        ours += (table["estimate"].to_numpy() - truth) ** 2
        oracle += (estimates(best) - truth) ** 2
        tables = table, best.coef_table()
        hits.append([((it["ci_lower"] < truth) & (truth < it["ci_upper"])).sum() for it in tables])
        flags += list(robust.outliers_)
        bad += list(data.outliers)
    flags, bad = np.array(flags), np.array(bad)
    found = flags[bad].mean() if bad.any() else 1.0
    return np.mean(ours / oracle), np.divide(*np.sum(hits, axis=0)), flags[~bad].mean(), found


@pytest.mark.parametrize("case", CASES)
def test_close_to_the_oracle(case):
    design, most, least = CASES[case]
    ratio, coverage, false, found = measure(design, 20)
    assert ratio < most
    # In 20 samples even the oracle can cover only 85%, so the bound is relative to its coverage.
    assert coverage > 0.86 / 0.95
    assert false < 0.01
    assert least is None or found >= least


@pytest.mark.parametrize(
    ("case", "switch"),
    [
        ("spread and outliers", "varying_spread"),
        ("within", "within_subject"),
        ("x coded 999", "screen_covariates"),
        ("extra zeros", "keep_piles"),
    ],
)
def test_a_switch_turns_its_part_off(case, switch):
    (_, _, false, found), (_, _, false_off, found_off) = (
        measure(CASES[case][0], 3, **{switch: on}) for on in (True, False)
    )
    assert false_off > false + 0.01 or found_off < found - 0.05


def awkward(data, kind, rng):
    """Return the arguments of fit for one kind of awkward panel, and the rows that it keeps."""
    rows = np.arange(len(data.y))
    if kind == "ragged":  # With subjects of one and two rows.
        rows = rows[data.time <= np.array([1, 2, 6, 6, 6, 6, 5, 4])[data.groups % 8]]
    arguments = rows_of(data, rng.permutation(rows) if kind == "no time" else rows)
    if kind == "irregular":
        arguments.time = arguments.time + rng.uniform(-0.4, 0.4, len(rows))
    elif kind == "no time":
        arguments.time = None
    elif kind == "offset":
        arguments.offset = rng.normal(0, 5, len(rows))
        arguments.y = arguments.y + arguments.offset
    return arguments, pd.Index(data.X[:, 1]).get_indexer(arguments.X[:, 1])


@pytest.mark.parametrize(
    ("kind", "correlation"),
    [
        *[("ragged", name) for name in ("independence", "exchangeable", "ar1", "unstructured")],
        ("ragged", "fixed"),
        ("irregular", "ar1"),
        ("irregular", "exchangeable"),
        ("no time", "exchangeable"),
        ("no time", "independence"),
        ("offset", "exchangeable"),
    ],
)
def test_everything_at_once_on_awkward_panels(kind, correlation):
    data = sample(subjects=300, visits=6, spread=3, spread_along=0, **WITHIN)
    rng = np.random.default_rng(1)
    slips, coded = (rng.random((2, len(data.y))) < 0.03) & ~data.outliers
    data.y[slips] += 60
    data.X[coded, 0] = 999
    arguments, rows = awkward(data, kind, rng)
    choice = data.correlation if correlation == "fixed" else correlation
    with quietly():
        model = fit(IRLTSGEERegressor, data, arguments, correlation=choice)
    reasons = model.outlier_report(top=len(rows))["reason"].sort_index().to_numpy()
    judged = np.bincount(arguments.groups)[arguments.groups] > 3
    assert model.outliers_[data.outliers[rows] & judged].mean() > 0.9
    assert set(reasons[coded[rows]]) == {"covariate"}
    assert set(reasons[(slips & ~coded)[rows]]) <= {"response", "subject"}
    assert model.outliers_[~(data.outliers | slips | coded)[rows]].mean() < 0.01
    assert model.wald_test(np.eye(3), [data.intercept, *data.coef]).p_value > 0.001


def test_without_time_the_order_within_a_subject_does_not_matter():
    data = sample(subjects=100, visits=6, spread=4, spread_along=1, **WITHIN)
    shuffled = rows_of(data, np.random.default_rng(0).permutation(600))
    assert_same_fit(*(fit(IRLTSGEERegressor, d, {"time": None}) for d in (data, shuffled)), 1e-5)


def test_without_flags_the_fit_is_the_classical_one_whatever_the_spread():
    data = sample(subjects=100, spread=8)
    model = fit(IRLTSGEERegressor, data, cutoff=1e3)
    assert "times as wide where time is high" in model.summary().facts["Spread"]
    assert_same_fit(model, fit(GEERegressor, data))


@pytest.mark.parametrize("family", ["gaussian", "gamma", "poisson"])
def test_the_spread_is_the_true_one_and_ignores_a_cell_of_outliers(family):
    design = {"family": family, "dispersion": 0.01 if family == "gamma" else 2, "link": "log"}
    data = sample(subjects=1500, spread=4, intercept=3, **design)
    wrong = (data.time == 1) & (data.groups % 5 < 3)
    data.y[wrong] += 3000
    model = fit(IRLTSGEERegressor, data, family=family, link="log")
    assert float(model.summary().facts["Spread"].split()[0]) == pytest.approx(4, rel=0.15)
    assert model.outliers_[wrong].all()
    spreads = model.residuals("standardized")[~wrong].groupby(data.time[~wrong]).std()
    assert_allclose(spreads, 1, atol=0.1)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_the_report_gives_the_value_expected_from_the_subject(correlation):
    data = sample(subjects=1000, visits=5, rho=0.95, correlation=correlation)
    errors = (data.y - data.X @ data.coef - data.intercept).reshape(-1, 5)
    subject = np.abs(errors.mean(axis=1) + 1).argmin()
    row, precision = 5 * subject + 2, np.linalg.inv(data.correlation)
    expected = data.y[row] - precision[2] @ errors[subject] / precision[2, 2]
    data.y[row] = expected + 2
    line = fit(IRLTSGEERegressor, data, correlation="independence").outlier_report().loc[row]
    assert line["reason"] == "within subject"
    assert abs(line["residual"]) < 2
    assert line["subject_expected"] == pytest.approx(expected, abs=0.06)
    assert line["subject_residual"] == pytest.approx(2 * precision[2, 2] ** 0.5, rel=0.1)


def test_a_spike_is_flagged_but_a_lasting_shift_is_not():
    data = sample(subjects=30, visits=40, correlation="ar1", rho=0.99)
    level = (data.y - data.X @ data.coef - data.intercept).reshape(30, 40).mean(axis=1)
    shifted, spiked, twice = 40 * np.argsort(np.abs(level))[:3]
    data.y[shifted + 20 : shifted + 40] += 1.5
    wrong = [spiked + 20, twice + 10, twice + 11]
    data.y[wrong] += 1.5
    flagged = np.flatnonzero(fit(IRLTSGEERegressor, data, correlation="ar1").outliers_)
    assert set(wrong) <= set(flagged)
    assert set(flagged) & set(range(shifted, shifted + 40)) <= {shifted + 19, shifted + 20}
    assert len(flagged) < 8


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
def test_many_outliers_in_long_subjects(correlation):
    data = sample(subjects=120, visits=600, correlation=correlation, **WITHIN)
    model = fit(IRLTSGEERegressor, data, correlation=correlation)
    assert model.outliers_[data.outliers].mean() > 0.93
    assert model.outliers_[~data.outliers].mean() < 0.005


def test_of_two_rows_that_disagree_the_stranger_one_is_blamed():
    data = sample(subjects=200, rho=0.98)
    data = rows_of(data, (data.groups > 0) | (data.time < 3))
    data.y[:2] = data.X[:2].sum(axis=1) + [0, 3.5]
    assert fit(IRLTSGEERegressor, data).outliers_[:2].tolist() == [False, True]


@pytest.mark.parametrize(("level", "count"), [(3.0, 0), (5.5, 8)])
def test_an_unusual_subject_is_kept_or_left_out_whole(level, count):
    data = sample(subjects=200, visits=8, rho=0.9)
    mean = data.intercept + data.X[:8] @ data.coef
    data.y[:8] = mean + level + np.tile([-0.35, 0.35], 4)
    report = fit(IRLTSGEERegressor, data).outlier_report()
    assert report["reason"][report["group"] == 0].tolist() == ["subject"] * count
    # Its rows agree with each other, so with its level unjudged nothing speaks against them.
    assert not fit(IRLTSGEERegressor, data, whole_subjects=False).outliers_[:8].any()


def test_few_subjects_widen_the_limit_on_a_level():
    def flagged(subjects):
        data = sample(subjects=subjects, visits=6, rho=0.0, coef=[0, 0], intercept=0)
        levels = np.r_[4.9, np.tile([-1.2, -0.4, 0.4, 1.2], 50)][:subjects]
        with quietly():
            model = fit(IRLTSGEERegressor, data, {"y": 0.3 * data.y + levels[data.groups]})
        return model.outliers_[:6].sum()

    assert (flagged(13), flagged(201)) == (0, 6)


def test_repeated_ratings_may_change_by_a_step():
    rng = np.random.default_rng(0)
    data = sample(subjects=200, visits=6, coef=[0, 0])
    data.y = np.rint(rng.normal(5, 2, 200))[data.groups] + (rng.random(1200) < 0.08)
    assert fit(IRLTSGEERegressor, data).outliers_.mean() < 0.01


@pytest.mark.parametrize("column", ["lognormal", "doses", "schedule"])
def test_columns_that_are_spread_out_by_nature_lose_no_rows(column):
    data = sample(subjects=200, visits=5)
    rng, time = np.random.default_rng(1), np.array([0, 0, 1, 2, 3, 60.0])[data.time]
    x = {
        "lognormal": rng.lognormal(size=1000),
        "doses": rng.choice([0, 1, 2, 5, 10], 1000),
        "schedule": time * (data.groups % 2),
    }[column]
    effect = np.sqrt(x) if column == "schedule" else x
    arguments = {"X": np.column_stack([data.X, x]), "y": data.y + 0.5 * effect, "time": time}
    model = fit(IRLTSGEERegressor, data, arguments)
    assert model.outliers_.mean() < 0.01
    assert "Remote covariates" not in model.summary().facts


@pytest.mark.parametrize("values", [[0, 1], [1, 2, 3, 4, 5]])
def test_a_code_in_a_column_of_few_values(values):
    data = sample(subjects=200)
    x = np.random.default_rng(0).choice(values, 800)
    X = np.column_stack([data.X, np.where(data.groups < 10, 999, x)])
    model = fit(IRLTSGEERegressor, data, {"X": X, "y": data.y + 0.5 * x})
    assert model.coef_[2] == pytest.approx(0.5, abs=0.15)
    assert model.outliers_[:40].all()


@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_far_rows_that_agree_are_kept_and_named_if_they_decide():
    data = sample(subjects=100)
    for x, expectation in (
        (40, warnings.catch_warnings()),
        (999, pytest.warns(DataWarning, match=r"would be \d\d times")),
        (3000, pytest.warns(DataWarning, match="would be a hundred or more times")),
    ):
        X = data.X.copy()
        X[:3, 1] = x
        y = data.y + (X - data.X) @ data.coef
        with expectation:
            model = fit(IRLTSGEERegressor, data, {"X": X, "y": y})
        assert not model.outliers_[:3].any()
        assert model.summary().facts["Remote covariates"].startswith("3 rows agree")
    assert "3 rows with remote covariates decide a coefficient" in model.summary().notes[0]


@each(ROBUST[:2])
def test_zeros_in_one_arm_leave_the_rate_ratio_alone(estimator):
    data = sample(subjects=200, visits=5, **COUNTS)
    arm = data.groups % 2
    data.X[:, 0] = arm
    data.y[np.random.default_rng(0).random(1000) < 0.2 + 0.35 * arm] = 0
    robust, classical = (fit(e, data, family="poisson") for e in (estimator, GEERegressor))
    assert_allclose(estimates(robust), estimates(classical), atol=0.03)
    assert not robust.outliers_[data.y == 0].any()
    assert robust.summary().facts["Piled up"].startswith(f"{(data.y == 0).sum()} rows at 0")


def test_a_few_zeros_among_large_counts_are_outliers():
    data = sample(subjects=200, family="poisson", intercept=4)
    data.y[::100] = 0
    assert fit(IRLTSGEERegressor, data, family="poisson").outliers_[::100].all()


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.slow(but="[012]")
def test_rare_counts_with_many_large_outliers_are_not_taken_for_extra_zeros(seed):
    design = {"family": "poisson", "intercept": -2.5, "contamination": 0.3, "outlier_size": 10}
    data = sample(subjects=200, seed=seed, **design)
    model = fit(IRLTSGEERegressor, data, family="poisson")
    assert model.outliers_[data.outliers].all()
    assert "Piled up" not in model.summary().facts


@each(ROBUST[:2])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_floor_or_a_ceiling_is_data_even_with_slips_beyond_it(estimator, sign):
    data = sample(subjects=200, coef=[0.2, 0.2], intercept=-1.4)
    data.y = sign * np.maximum(data.y, 0)
    wrong = np.arange(800) % 100 == 0
    classical = fit(GEERegressor, data, rows_of(data, ~wrong))
    data.y[wrong] = np.tile([-50, 50], 4)
    model = fit(estimator, data)
    assert model.outliers_[wrong].all()
    assert model.outliers_[~wrong].mean() < 0.025
    assert_allclose(model.coef_, classical.coef_, atol=0.02)


@pytest.mark.parametrize("code", [-99, 0, 999])
def test_a_code_for_missing_responses_is_no_floor(code):
    data = sample(subjects=100, intercept=30)
    wrong = np.arange(400) % 5 == 0
    data.y[wrong] = code
    model = fit(IRLTSGEERegressor, data)
    assert model.outliers_[wrong].all()
    assert_allclose(model.coef_, data.coef, atol=0.2)


@each([ResistantGEERegressor, RankGEERegressor])
@pytest.mark.slow
def test_the_rivals_cover_with_three_times_the_spread_in_a_small_arm(estimator):
    statistics = []
    for seed in range(150):
        data = sample(subjects=200, visits=3, seed=seed, coef=[0, 0], intercept=0)
        data.X[:, 0] = data.groups % 5 == 0
        data.y *= 1 + 2 * data.X[:, 0]
        with quietly():
            fits = fit(estimator, data), fit(GEERegressor, data)
        statistics.append([model.coef_table()["statistic"] for model in fits])
    assert_allclose(*np.std(statistics, axis=0), rtol=0.1)


@each(ROBUST)
def test_the_summary_counts_the_reasons(estimator):
    data = sample(subjects=200, visits=5, **WITHIN)
    data.y[[7, 14]] += 50
    model = fit(estimator, data)
    report = model.outlier_report()
    assert_array_equal(np.sort(report.index), np.flatnonzero(model.outliers_))
    counts = report["reason"].value_counts()
    assert counts["within subject"] > 20
    assert f"{counts['within subject']} against the subject" in model.summary().facts["Reasons"]
    assert model.summary().facts["Spread"] == "no sign that it varies"


@each(ROBUST)
def test_steps_must_be_flags(estimator):
    with pytest.raises(ValueError, match="keep_piles must be True or False"):
        fit(estimator, sample(), keep_piles="no")
