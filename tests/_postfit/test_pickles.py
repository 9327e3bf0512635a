"""Stored estimators open whole, whichever release stored them."""

import datetime
import decimal
import io
import json
import pickle
from runpy import run_path

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
from helpers import ESTIMATORS, FIRST_ESTIMATORS, ROOT, each, sample
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pickles import make_defaults, make_timed
from pickles.make_pickles import (
    NEW_ROWS,
    fits,
    incomplete_results,
    informed_results,
    results,
    shared_results,
)
from sklearn.base import clone

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor
from skrobustgee._inputs.parameters import STEPS
from skrobustgee._postfit.storage.stored import FORMAT
from skrobustgee.plotting import OutlierMapDisplay

FOLDER = ROOT / "tests" / "pickles"
# One of the fixtures' 80 counts is an ambiguous outlier.
pytestmark = pytest.mark.filterwarnings("ignore:.*may be a real tail")


@pytest.mark.parametrize(
    ("estimator", "version"),
    [(e, 1) for e in FIRST_ESTIMATORS]
    + [(e, v) for e in ESTIMATORS for v in range(2, FORMAT + 1)]
    + [(MMRMRegressor, v) for v in range(3, FORMAT + 1)],
)
def test_stored_fixtures_open(estimator, version):
    path = FOLDER / f"format_{version}" / f"{estimator.__name__}.pickle"
    model = pickle.loads(path.read_bytes())
    (numbers, labels), expected = results(model), json.loads(path.with_suffix(".json").read_text())
    assert labels == expected[1]
    for name, values in expected[0].items():
        assert_allclose(numbers[name], values, rtol=1e-5, atol=1e-10, err_msg=name)
    assert model.get_params().keys() == estimator().get_params().keys()
    assert "arm[b]" in str(model.summary())


@pytest.mark.parametrize("version", range(2, FORMAT + 1))
def test_a_stored_formula_without_its_rows_opens(version):
    path = FOLDER / f"format_{version}" / "without_data.pickle"
    model, expected = pickle.loads(path.read_bytes()), path.with_suffix(".json").read_text()
    for name, values in shared_results(model).items():
        assert_allclose(values, json.loads(expected)[name], rtol=1e-6, err_msg=name)
    assert model.summary().facts["Rows"] == "320"


@pytest.mark.parametrize("version", range(3, FORMAT + 1))
@pytest.mark.parametrize(
    ("stem", "numbers"), [("with_history", informed_results), ("incomplete", incomplete_results)]
)
def test_stored_histories_penalties_and_dropout_give_the_same_results(version, stem, numbers):
    path = FOLDER / f"format_{version}" / f"{stem}.pickle"
    model, expected = pickle.loads(path.read_bytes()), path.with_suffix(".json").read_text()
    for name, values in numbers(model).items():
        stored = np.array(json.loads(expected)[name])
        if version < FORMAT and name == "checked":  # The current detector checks new rows.
            assert ((np.array(values) > 0.5) == (stored > 0.5)).all()
        else:
            assert_allclose(values, stored, rtol=1e-6, err_msg=name)


@each(FIRST_ESTIMATORS)
def test_a_migrated_fit_has_every_method_and_is_stored_anew(estimator):
    old = pickle.loads((FOLDER / "format_1" / f"{estimator.__name__}.pickle").read_bytes())
    assert old.__getstate__()["_record"]["format"] == FORMAT
    assert type(old.fitted_model_.estimate) is old.fitted_model_.method.result
    new, classifier = pickle.loads(pickle.dumps(old)), hasattr(old, "classes_")
    names = ["coef_table", "criteria", "dfbeta", "fitted_values", "leverage_values", "residuals"]
    for name in [*names, "odds_ratios" if classifier else "correlation_table"]:
        assert_allclose(getattr(new, name)(), getattr(old, name)(), err_msg=name)
    assert np.isfinite(old.wald_test("dose").p_value)
    assert (
        old.predict_interval(NEW_ROWS, **({} if classifier else {"offset": 0}))
        .notna()
        .all(axis=None)
    )
    assert set(old.outlier_report()["reason"]) <= {"response", "covariate"}
    assert OutlierMapDisplay.from_estimator(old).flagged.sum() == len(old.outlier_report())
    pyplot.close("all")


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_fit_keeps_its_flags_and_claims_no_probability(version):
    model = pickle.loads((FOLDER / f"format_{version}" / "IRLTSGEERegressor.pickle").read_bytes())
    assert np.isnan(model.outlier_probability_).all() and len(model.outlier_probability_) == 80
    assert len(model.outlier_report()) == model.outliers_.sum() > 0


def test_the_subjects_view_in_format_2_stays_on_its_rows():
    path = FOLDER / "format_2" / "within_subject.pickle"
    report = pickle.loads(path.read_bytes()).outlier_report()
    expected = pd.read_json(path.with_suffix(".json"), orient="split")
    assert expected["subject_expected"].notna().any() and expected["subject_expected"].isna().any()
    pd.testing.assert_frame_equal(report[list(expected)], expected, check_dtype=False)


def test_a_stored_model_keeps_the_levels_and_columns_that_it_learnt():
    path, answers = (
        FOLDER / "format_2" / "levels.pickle",
        run_path(FOLDER / "make_levels.py")["answers"],
    )
    expected = json.loads(path.with_suffix(".json").read_text())
    for model, (names, numbers) in zip(pickle.loads(path.read_bytes()), expected, strict=True):
        assert names[0] == "arm[control]"
        assert answers(model) == (names, pytest.approx(numbers))


def test_an_unfitted_old_pickle_has_its_steps_off():
    state = {name: value for name, value in vars(IRLTSGEERegressor()).items() if name not in STEPS}
    model = IRLTSGEERegressor.__new__(IRLTSGEERegressor)
    model.__setstate__(state | {"_sklearn_version": sklearn.__version__})
    assert [model.get_params()[name] for name in STEPS] == [False] * 6


def test_round_trips(tmp_path):
    for number, model in enumerate(fits()):
        joblib.dump(model, tmp_path / str(number))
        for copy in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / str(number), "r")):
            assert str(copy.summary()) == str(model.summary())
            assert_allclose(copy.dfbeta(), model.dfbeta(), atol=1e-12)


def test_a_pickle_names_only_its_estimator_and_numpy():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name if module.split(".")[0] != "numpy" else "numpy")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(list(fits())))).load()
    assert named == {"numpy", *(estimator.__name__ for estimator in [*ESTIMATORS, MMRMRegressor])}


def test_a_newer_format_is_refused():
    model = next(fits())
    state = model.__getstate__()
    state["_record"]["format"] = FORMAT + 1
    with pytest.raises(ValueError, match="Upgrade skrobustgee"):
        type(model)().__setstate__(state)


def test_a_clone_holds_no_rows():
    data = sample()
    with sklearn.config_context(enable_metadata_routing=True):
        model = GEERegressor().set_fit_request(sample_weight="trials")
        earlier = clone(model)
        model.fit(data.X, data.y, [f"patient{group}" for group in data.groups])
        for twin in (earlier, clone(model), pickle.loads(pickle.dumps(clone(model)))):
            assert b"patient" not in pickle.dumps(twin)
            assert twin.get_metadata_routing().consumes("fit", ["trials"])
            twin.set_fit_request(sample_weight=False)
        assert reloaded(model).get_metadata_routing().consumes("fit", ["trials"])


def reloaded(model):
    stored = skops.io.dumps(model)
    return skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))


DAYS = pd.date_range("2024-03-01", periods=60)
LABELS = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "fixed offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "datetime objects": pd.Index(DAYS.to_pydatetime(), dtype=object),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("D"),
    "intervals": pd.interval_range(DAYS[0], periods=60),
    "pairs": pd.MultiIndex.from_arrays([range(60), DAYS]),
    "decimals": pd.Index(map(decimal.Decimal, range(60))),
    "gaps": pd.Index([*map(str, range(59)), pd.NA], dtype="string"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_any_label_reloads_through_skops(kind):
    data, labels = sample(subjects=15), LABELS[kind]
    X = pd.DataFrame({"dose": data.X[:, 1]}, index=labels)
    X["level"] = pd.Categorical(labels.to_flat_index()[np.arange(60) % 3])
    time = pd.Categorical(labels.to_flat_index()[data.time], ordered=True)
    model = GEERegressor().fit(X, data.y, labels[data.groups], time=time)
    copy = reloaded(model)
    assert str(copy.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(copy.outlier_report(60), model.outlier_report(60))
    pd.testing.assert_frame_equal(copy.dfbeta(), model.dfbeta())
    assert_allclose(copy.predict(X), model.predict(X))


def test_models_stored_without_a_time_axis_forecast_as_they_did():
    stored = pickle.loads((FOLDER / "format_3" / "timed.pickle").read_bytes())
    for time, models in zip(make_timed.times(), stored, strict=True):
        for model, then in models:
            # The last fixture extrapolates beyond the visits. Its stored numbers came from a fit by
            # finite differences, in which one rounding error moved a forecast by up to 4e-9.
            rtol = 1e-8 if model is stored[-1][-1][0] else 1e-9
            assert_allclose(make_timed.forecasts(model, time), then, rtol=rtol)


def test_format_4_keeps_its_cr2_tests_notes_and_forecasts_under_independence():
    path = FOLDER / "format_4" / "defaults.pickle"
    expected = json.loads(path.with_suffix(".json").read_text())
    models = pickle.loads(path.read_bytes())
    for name, values in make_defaults.compute_results(*models).items():
        assert values == pytest.approx(expected[name], rel=1e-8, nan_ok=True), name
    assert (models[2].correlation, models[2].cov_type) == ("exchangeable", "robust")
