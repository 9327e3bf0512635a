"""X, y, offsets and options, as users have them."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    REGRESSORS,
    WITH_FAMILY,
    assert_same_fit,
    each,
    estimates,
    fit,
    quietly,
    read_inference,
    sample,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from skrobustgee import GEERegressor, GMWMMultinomialClassifier, IRLTSGEERegressor
from skrobustgee._methods.gee.method import Classical
from skrobustgee.exceptions import DataWarning, MissingOffsetWarning


def mixed_frame(data):
    site = np.array(["north", "south"])[data.groups // 2 % 2]
    arm = pd.Categorical.from_codes(1 + data.groups % 3, ["unused", "placebo", "low", "high"])
    return pd.DataFrame({"dose": data.X[:, 0], "arm": arm, "site": site, "smoker": data.time > 2})


@each(ESTIMATORS)
@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
@pytest.mark.crossed
def test_factors_get_treatment_coding(estimator, backend):
    data = sample(estimator, subjects=60)
    X = mixed_frame(data)
    by_hand = np.column_stack(
        [X.dose, X.arm == "low", X.arm == "high", X.site == "south", X.smoker]
    )
    if backend:
        X = X.convert_dtypes(dtype_backend=backend)
    model, expected = fit(estimator, data, {"X": X}), fit(estimator, data, {"X": by_hand})
    assert_same_fit(model, expected)
    assert model.coef_names_.tolist() == ["dose", "arm[low]", "arm[high]", "site[south]", "smoker"]
    equations = 2 if estimator is GMWMMultinomialClassifier else 1
    assert (model.anova()["df"] / equations).to_dict() == {
        "dose": 1,
        "arm": 2,
        "site": 1,
        "smoker": 1,
    }
    assert_allclose(model.predict(X.iloc[[9]].astype({"arm": str})), expected.predict(by_hand[[9]]))
    with pytest.raises(ValueError, match="Column 'site' of X has the level 'east'"):
        model.predict(X.assign(site="east"))
    with pytest.raises(ValueError, match="Column 'arm' of X has the level 'unused'"):
        model.predict(X.assign(arm="unused"))


def test_another_librarys_table_keeps_its_names():
    class Table:
        columns = ["dose", "load"]

        def __array__(self, dtype=None, copy=None):
            return data.X

    data = sample()
    assert fit(GEERegressor, data, {"X": Table()}).coef_names_.tolist() == Table.columns


def test_without_an_intercept_the_first_factor_keeps_every_level():
    data = sample()
    X = mixed_frame(data)
    model = fit(GEERegressor, data, {"X": X}, fit_intercept=False)
    assert_allclose(model.predict(X), fit(GEERegressor, data, {"X": X}).predict(X))


def one_bad(values, bad):
    return [bad, *values[1:]]


NUMBERS = np.linspace(1, 9, 160).round(1)
BAD_COLUMNS = {
    "must hold numbers but holds text, such as '1,0'": [str(v).replace(".", ",") for v in NUMBERS],
    "must hold numbers but holds text, such as '1 kg'": [f"{v:.0f} kg" for v in NUMBERS],
    "must hold numbers but holds text, such as 'n/a'": [*map(str, NUMBERS[1:].round()), "n/a"],
    "must hold numbers but holds text, such as 'lost'": one_bad(NUMBERS.tolist(), "lost"),
    "must hold numbers but holds text, such as '<0.5'": one_bad([*map(str, NUMBERS)], "<0.5"),
    r"must hold numbers but holds text, such as '\$1,200'": ["$1,200", "$950"] * 80,
    "must hold numbers but holds text, such as '12%'": ["12%", "15 %"] * 80,
    "holds dates as text": ["03/04/2024", "10/04/2024"] * 80,
    "holds dates as text, such as '3 Apr": ["3 Apr 2024", "May 5, 2024"] * 80,
    "holds dates or durations": pd.date_range("2024-01-01", periods=160),
    "holds dates or times": pd.date_range("2024-01-01", periods=160).date,
    "has 160 levels in 160 rows, so it looks like an id": [f"p{row}" for row in range(160)],
    "has levels that differ only in case or spaces: 'drug' and 'Drug '": ["drug", "Drug "] * 80,
    r"has levels .* Unicode form: .*\(NFC\) and .*\(NFD\)": ["caf\xe9", "cafe\u0301"] * 80,
    "must hold numbers but holds text, such as '1,5'": ["1,5", "2,5"] * 80,
    r"is missing \(NaN or blank\) in 2 of 160": np.r_[np.nan, NUMBERS[2:], np.nan],
    "is missing .* 1 of 160": pd.array(one_bad(range(160), pd.NA), dtype="Int64"),
    "is missing .* 1 of 160 rows": pd.array(one_bad([True] * 160, pd.NA), dtype="boolean"),
    "is missing .* in 1 of": one_bad(["a", "b"] * 80, None),
    "is missing .* in 1 of 160": one_bad(["a", "b"] * 80, "  "),
    r"is infinite \(inf\) in 1 of": one_bad(NUMBERS, -np.inf),
    "is too large": one_bad(NUMBERS, 1e300),
}


@each(ESTIMATORS)
@pytest.mark.parametrize("message", BAD_COLUMNS)
def test_bad_column_is_named(estimator, message):
    data = sample(estimator)
    X = pd.DataFrame({"dose": data.X[:, 0], "extra": BAD_COLUMNS[message]})
    with pytest.raises(ValueError, match=f"Column 'extra' of X {message}"):
        fit(estimator, data, {"X": X})


@pytest.mark.parametrize(
    "levels",
    [
        ["1st", "2nd", "3rd"],
        ["18-24", "25-34", "65+"],
        ["A1", "A2", "B1"],
        ["<6m", ">6m", "6m"],
        ["10mg", "20mg", "0"],
        ["0 mg", "placebo", "2.5 mg"],
        pd.Categorical(["5 mg", "10 mg", "0"]),
    ],
    ids=str,
)
def test_labels_with_digits_are_labels(levels):
    data = sample()
    X = pd.DataFrame({"band": pd.Series(levels).iloc[data.groups % 3]})
    assert len(fit(GEERegressor, data, {"X": X}).coef_) == 2


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"arm": ["a", "b", "-", "a"] * 40}, "level '-', which may stand for a missing value"),
        ({"gene": pd.Categorical(["AA", "Aa", "aa", "Aa"] * 40)}, "differ only in case"),
        ({"arm": one_bad(["drug", "placebo"] * 80, "drug.")}, "'drug.' in one row only"),
        ({"Unnamed: 0": np.arange(160)}, "saved row index"),
    ],
)
@pytest.mark.filterwarnings("ignore:Too few clusters")
def test_suspicious_columns_warn(column, message):
    with pytest.warns(DataWarning, match=message):
        fit(GEERegressor, sample(), {"X": pd.DataFrame(column)})


def read_back(table, edit=lambda text: text, **options):
    return pd.read_csv(io.StringIO(edit(table.to_csv(index=False, **options))))


@each(ESTIMATORS)
def test_spreadsheet_exports_give_the_clean_fit_or_an_error(estimator):
    data = sample(estimator)
    table = mixed_frame(data).astype({"arm": str}).assign(dose=lambda t: (1000 * t.dose).round(1))
    table = table.assign(y=data.y, id=data.groups)

    def fit_table(table):
        return estimator(random_state=0).fit(
            table.drop(columns=["y", "id"]), table["y"], table["id"]
        )

    clean = fit_table(read_back(table))
    assert_same_fit(fit_table(read_back(table, lambda text: text.replace("\n", "\n\n"))), clean)
    assert_same_fit(fit_table(read_back(table, lambda text: text.replace("low", " low "))), clean)
    header = ",".join(table.columns) + "\n"
    for message, broken in {
        "'dose' of X must hold numbers": read_back(table, decimal=","),
        r"'dose' of X must hold numbers.*'\d,\d{3}": read_back(
            table.assign(dose=table.dose.map("{:,}".format))
        ),
        "is missing": read_back(table, lambda text: text + ",,,,,\n"),
        "such as 'dose'": read_back(table, lambda text: text + header),
        "'site' of X has levels that differ": read_back(
            table, lambda text: text.replace("north", "North", 1)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            fit_table(broken)


@each(REGRESSORS)
@pytest.mark.parametrize("name", ["y", "offset"])
@pytest.mark.parametrize(
    ("bad", "message"), [(np.nan, "is missing"), (np.inf, "is infinite"), ("1,5", "'1,5'")]
)
def test_bad_numbers_in_a_vector(estimator, name, bad, message):
    data = sample()
    with pytest.raises(ValueError, match=f"^{name} .*{message}"):
        fit(estimator, data, {name: one_bad(data.y.tolist(), bad)})


@each(WITH_FAMILY)
@pytest.mark.parametrize(
    ("family", "value", "allowed"),
    [
        ("binomial", 18, "between 0 and 1"),
        ("poisson", -1, "0 or more"),
        ("gamma", 0, "greater than 0"),
    ],
)
def test_response_out_of_range(estimator, family, value, allowed):
    data = sample(family=family)
    with pytest.raises(ValueError, match=f"y must be {allowed}.*first being {value}"):
        fit(estimator, data, {"y": one_bad(data.y, value)}, family=family)


@each(WITH_FAMILY)
def test_binary_response_as_bool(estimator):
    data = sample(family="binomial")
    assert_same_fit(
        *(fit(estimator, data, {"y": y}, family="binomial") for y in (data.y, data.y > 0))
    )


@each(WITH_FAMILY[1:])
def test_rates_in_a_robust_poisson_fit_warn(estimator):
    data = sample(family="poisson")
    with pytest.warns(DataWarning, match="not whole numbers"):
        fit(estimator, data, {"y": data.y / 7}, family="poisson")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"groups": "id"}, "not their name"), ({"X": pd.DataFrame(index=range(160))}, "one column")],
)
def test_a_name_for_values_and_no_columns(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(GEERegressor, sample(), changes)


def test_proportions_with_weights_equal_their_trials():
    data = sample(family="binomial", n_features=1, dropout=0.2)
    trials = np.bincount(data.groups)
    options = {"family": "binomial", "cov_type": "robust"}
    X, shares = data.X[data.time == 1], np.bincount(data.groups, data.y) / trials
    assert_same_fit(
        GEERegressor(**options).fit(X, shares, range(len(X)), sample_weight=trials),
        fit(GEERegressor, data, **options),
    )
    for estimator in WITH_FAMILY[1:]:
        with pytest.raises(ValueError, match="needs y to be 0 or 1"):
            estimator(**options).fit(X, shares)


@pytest.mark.parametrize(("weights", "message"), [(-1.0, "negative"), (0.0, "all are zero")])
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=f"sample_weight.*{message}"):
        fit(GEERegressor, sample(), {"sample_weight": np.full(160, weights)})


@each(ESTIMATORS)
@pytest.mark.parametrize("cov_type", ["robust", "fay-graubard"])
@pytest.mark.crossed
def test_aliased_columns(estimator, cov_type):
    data = sample(estimator, subjects=60)
    X = pd.DataFrame(np.eye(3)[data.groups % 3], columns=["a", "b", "c"])
    X = X.assign(
        constant=0.1, x=data.X[:, 0], twice=2 * data.X[:, 0] + 1, z=data.X[:, 1], word="same"
    )
    aliased = ["c", "constant", "twice", "word"]
    with pytest.warns(DataWarning, match=r"aliased .*\['c', 'constant', 'twice', 'word\[same\]'\]"):
        model = read_inference(fit(estimator, data, {"X": X}, cov_type=cov_type))
    reduced = fit(estimator, data, {"X": X.drop(columns=aliased)}, cov_type=cov_type)
    table = model.coef_table()
    gone = table.index.get_level_values(-1).isin([*aliased, "word[same]"])
    assert (table["estimate"][gone] == 0).all()
    assert_array_equal(table["std_error"].isna(), gone)
    assert_array_equal(np.isnan(model.covariance_.diagonal()), gone)
    assert_allclose(table[~gone], reduced.coef_table(), rtol=1e-5, atol=1e-8)
    assert_allclose(model.predict(X), reduced.predict(X.drop(columns=aliased)), rtol=1e-6)
    with quietly():
        assert model.anova()["df"][aliased].tolist() == [0] * 4


@each(ESTIMATORS)
@pytest.mark.parametrize(
    ("x_unit", "x_shift", "y_unit"), [(1e-8, 0, 1e8), (1e8, 0, 1e-8), (1, 1e9, 1)]
)
@pytest.mark.crossed
def test_units(estimator, x_unit, x_shift, y_unit):
    data = sample(estimator, contamination=0.1, outlier_size=12)
    y_unit = y_unit if estimator in REGRESSORS else 1
    plain = fit(estimator, data)
    X = data.X * [x_unit, 1] + [x_shift, 0]
    model = fit(estimator, data, {"X": X, "y": data.y * y_unit})
    assert_allclose(model.coef_ * [x_unit, 1] / y_unit, plain.coef_, rtol=1e-4)
    assert_array_equal(getattr(model, "outliers_", 0), getattr(plain, "outliers_", 0))
    assert_allclose(model.predict_interval(X) / y_unit, plain.predict_interval(data.X), rtol=1e-4)
    assert model.wald_test(["x0", "x1"]).statistic == pytest.approx(
        plain.wald_test(["x0", "x1"]).statistic, rel=1e-4
    )


@each(WITH_FAMILY)
@pytest.mark.parametrize("link", ["inverse", "log"])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.crossed
def test_units_of_a_gamma_response(estimator, link, unit):
    data = sample(family="gamma", link=link)
    plain, model = (
        fit(estimator, data, {"y": data.y * u}, family="gamma", link=link) for u in (1, unit)
    )
    assert_allclose(model.predict(data.X), unit * plain.predict(data.X), rtol=1e-6)


@each(WITH_FAMILY)
def test_exposures(estimator):
    data, rng = sample(subjects=100), np.random.default_rng(0)
    offset = np.log(rng.uniform(1, 100, 400))
    y = rng.poisson(np.exp(offset - 1 + 0.2 * data.X[:, 0]))
    model = fit(estimator, data, {"y": y, "offset": offset}, family="poisson")
    assert_allclose(estimates(model), [-1, 0.2, 0], atol=0.06)
    mu = model.predict(data.X, offset=offset)
    assert_allclose(mu, model.predict(data.X, offset=0) * np.exp(offset))
    assert_allclose(model.fitted_values(), mu)
    assert_allclose(model.residuals(), y - mu)
    assert_allclose(model.predict_interval(data.X, offset=offset)["mean"], mu)
    assert model.score(data.X, y, offset=offset) > 0.9
    with pytest.warns(MissingOffsetWarning, match="fitted with an offset"):
        model.predict(data.X)


@each(WITH_FAMILY)
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.crossed
def test_gamma_steps_that_would_leave_the_domain(estimator, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 10, 120)
    y = rng.gamma(0.6, np.exp(0.6 * x))
    with quietly():
        model = estimator("gamma", random_state=0).fit(x[:, None], y, np.arange(120) // 4)
    assert np.isfinite(model.coef_table()).all(axis=None)
    assert (model.fitted_values()[model.leverage_values() != 0] > 0).all()


def test_means_near_the_smallest_number_give_no_error_of_scipys():
    x = 1e5 * np.array([-1.1, -7.6, -5, 0, -1.6, -2.8, 8.8, -1e-89, 8.3, -10, 1e-43, -3, 0])
    x[[3, 12]] = -2.2e-311, -2.2e-309
    y = 1e4 * np.array([78, 15, 0, 6, 33, 67, 70, 0, 1.3, 0, 1.3, 1.3, 0]).round(1)
    model = IRLTSGEERegressor("negative_binomial", "identity", fit_intercept=False, random_state=0)
    with pytest.raises(ValueError, match="broke down numerically"):
        model.fit(x[:, None], y)


def test_an_infinite_scale_is_no_result(monkeypatch):
    solve = Classical.solve
    monkeypatch.setattr(Classical, "solve", lambda *given: replace(solve(*given), scale=np.inf))
    with pytest.raises(ValueError, match="broke down numerically"):
        fit(GEERegressor, sample())


@each(ESTIMATORS)
def test_every_parameter_is_checked(estimator):
    data = sample(estimator)
    for name, default in estimator().get_params().items():
        for bad in ["exchangable", np.nan] + [True] * (not isinstance(default, bool)):
            if name != "reference_class" or bad is not True:
                with pytest.raises(ValueError, match=f"{name} must be|formula names"):
                    fit(estimator, data, **{name: bad})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "AR1"}, "'independence', 'exchangeable', 'ar1', 'unstructured'"),
        (
            {"family": "poisson", "link": "logit"},
            "family='poisson', link must be one of None, 'log'",
        ),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"correlation": 2 * np.eye(4)}, "ones on its diagonal"),
        ({"correlation": np.ones((4, 4))}, "positive definite"),
        ({"correlation": [0.5, 0.2]}, "square matrix"),
        ({"h": 0}, r"a float in \[0.5, 1\]"),
        ({"h": 0.3}, r"a float in \[0.5, 1\]"),
    ],
)
def test_messages_list_what_is_valid(options, message):
    with pytest.raises(ValueError, match=message):
        fit(REGRESSORS[1], sample(), **options)


@each(ESTIMATORS)
@pytest.mark.parametrize("convert", [np.float32, np.int16, np.asfortranarray, np.array])
@pytest.mark.crossed
def test_array_types_and_untouched_input(estimator, convert):
    data = sample(estimator)
    data.X, data.y = (10 * data.X).round(), (10 * data.y).round()
    given = {"X": convert(data.X), "y": convert(data.y), "groups": convert(data.groups)}
    for array in given.values():
        array.flags.writeable = False
    model = fit(estimator, data, given)
    assert_same_fit(model, fit(estimator, data))
    assert model.summary().facts["Rows"] == "160"
    assert_array_equal(given["X"], data.X)


@each(ESTIMATORS)
def test_limits_refuse_at_once(estimator):
    data = sample(estimator, subjects=500)
    labels = pd.Series(np.arange(2000) % 201).astype("category")
    with pytest.raises(ValueError, match="201 levels .* at most 200"):
        fit(estimator, data, {"X": labels.to_frame("site")})
    wide = pd.DataFrame({f"c{i}": (np.arange(2000) % 200) for i in range(11)}).astype("category")
    with pytest.raises(ValueError, match="2190 coefficients; the limit is 2000"):
        fit(estimator, data, {"X": wide})


@each(ESTIMATORS)
def test_a_failed_fit_leaves_nothing_behind(estimator):
    data = sample(estimator)
    model = fit(estimator, data)
    with pytest.raises(ValueError, match="groups"):
        model.fit(data.X[:, :1], data.y, data.groups[1:])
    assert vars(model).keys() == vars(estimator()).keys()
    with pytest.raises(NotFittedError):
        model.predict(data.X)


def test_classes_that_differ_in_case_warn():
    data = sample(GMWMMultinomialClassifier)
    with pytest.warns(DataWarning, match="'Yes' and 'yes'"):
        fit(GMWMMultinomialClassifier, data, {"y": np.array(["no", "yes", "Yes"])[data.y]})
