"""Pickle one fit of each estimator in the current format, with the results that it must keep.

Run this once for each new format. Files that exist stay as they are.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import skrobustgee
from skrobustgee._postfit.storage.stored import FORMAT
from skrobustgee.datasets import make_longitudinal

NEW_ROWS = pd.DataFrame({"dose": [1.5, 4.0], "arm": ["a", "b"]})


def results(model):
    """Return numbers from the stored coefficients, the stored rows, and a refit to those rows."""
    if hasattr(model, "classes_"):
        predicted = model.predict_proba(NEW_ROWS)
    else:
        predicted = model.predict(NEW_ROWS, offset=0)
    report = model.outlier_report(top=3)
    tables = {
        "predicted": predicted,
        "coefficients": model.coef_table(),
        "worst": report["residual"],
        "influence": model.cooks_distance().iloc[:5],
        "anova": model.anova()["df"],
    }
    numbers = {name: np.ravel(table).tolist() for name, table in tables.items()}
    return numbers, [*report.index, *report["group"], *model.coef_names_]


def fits():
    data = make_longitudinal(
        20, 4, family="poisson", contamination=0.05, outlier_size=8, random_state=0
    )
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": np.where(data.groups % 2, "a", "b")})
    X.index = [f"row {row}" for row in X.index]
    groups = [f"p{group}" for group in data.groups]
    panel = {"time": pd.to_datetime(7 * data.time, unit="D"), "offset": data.time / 10}
    for model, extra in (
        (skrobustgee.GEERegressor("poisson", None, data.correlation), {"sample_weight": data.time}),
        (skrobustgee.IRLTSGEERegressor("poisson", None, "ar1", random_state=0), {}),
        (skrobustgee.ResistantGEERegressor("poisson", cov_type="mancl-derouen"), {}),
        (skrobustgee.RankGEERegressor("unstructured"), {}),
    ):
        yield model.fit(X, data.y, groups, **panel, **extra)
    labels = np.array(["low", "mid", "high"])[np.digitize(data.y, [4, 7])]
    yield skrobustgee.GMWMMultinomialClassifier(reference_class="low", ridge=0.5).fit(
        X, labels, groups
    )
    data = make_longitudinal(80, 4, random_state=0)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": np.where(data.groups % 2, "a", "b")})
    y = np.where(np.arange(len(X)) % 9 == 8, np.nan, data.y)
    yield skrobustgee.MMRMRegressor(resistant=True).fit(X, y, data.groups, time=data.time)
    labels = pd.qcut(data.y, 3, labels=["low", "mid", "high"])
    options = {"resistant": True, "formula": "arm * log(dose)"}
    yield skrobustgee.GEEClassifier(**options).fit(X, labels == "low", data.groups)
    yield skrobustgee.OrdinalGEEClassifier(**options).fit(X, labels, data.groups, time=data.time)


def shared_fit():
    data = make_longitudinal(80, 4, contamination=0.05, random_state=0)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": np.where(data.groups % 2, "a", "b")})
    formula = "C(arm, ref='b') * center(dose) + ns(log(dose), 2) + poly(sqrt(dose), 1):arm"
    model = skrobustgee.IRLTSGEERegressor(formula=formula, random_state=0)
    return model.fit(X, data.y, data.groups).without_data()


def shared_results(model):
    tables = {
        "predicted": model.predict_interval(NEW_ROWS),
        "contrasts": model.contrasts("arm"),
        "anova": model.anova(type=3),
        "criteria": model.criteria(),
        "correlation": model.correlation_table(),
        "importances": model.feature_importances_,
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


def informed_fit():
    data = make_longitudinal(40, 5, contamination=0.05, random_state=0)
    rows = {"X": data.X, "y": data.y, "groups": data.groups.astype(str), "time": data.time}
    old, new = (
        {name: it[at] for name, it in rows.items()} for at in (data.time < 5, data.time == 5)
    )
    return skrobustgee.IRLTSGEERegressor(random_state=0).fit(**old).with_history(**new)


def informed_results(model):
    X, where = [[0, 2.0], [1, 3.0]], {"groups": ["3", "4"], "time": [6, 6]}
    tables = {
        "forecast": model.predict_interval(X, **where, kind="observation"),
        "checked": model.check_rows(X, [5.0, 12.0], **where)["outlier_probability"],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


def incomplete_fits():
    """A penalty with dropped rows, and classes with weights for dropout."""
    data = make_longitudinal(60, 4, contamination=0.05, random_state=0)
    X = pd.DataFrame({"dose": data.X[:, 1], "arm": np.where(data.groups % 2, "a", "b")})
    stayed = data.time <= np.random.default_rng(0).integers(2, 7, 60)[data.groups]
    y = np.where(stayed, data.y, np.nan)
    options = {"alpha": 0.05, "l1_ratio": 1.0, "missing": "drop", "random_state": 0}
    lasso = skrobustgee.IRLTSGEERegressor(**options).fit(X, y, data.groups)
    labels = pd.qcut(y, 3, labels=["low", "mid", "high"])
    ordinal = skrobustgee.OrdinalGEEClassifier(dropout="previous")
    return lasso, ordinal.fit(X, labels, data.groups, time=data.time)


def incomplete_results(models):
    lasso, ordinal = models
    tables = {
        "predicted": lasso.predict(NEW_ROWS),
        "dropped": lasso.missing_rows_,
        "probabilities": lasso.outlier_report(top=3)["outlier_probability"],
        "coefficients": ordinal.coef_table(),
        "influence": ordinal.cooks_distance().iloc[:5],
    }
    return {name: np.ravel(table).tolist() for name, table in tables.items()}


def store(name, model, numbers):
    path = Path(__file__).with_name(f"format_{FORMAT}") / f"{name}.pickle"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(model, protocol=4))
        path.with_suffix(".json").write_text(json.dumps(numbers(model)) + "\n")


if __name__ == "__main__":
    for model in fits():
        store(type(model).__name__, model, results)
    store("without_data", shared_fit(), shared_results)
    store("with_history", informed_fit(), informed_results)
    store("incomplete", incomplete_fits(), incomplete_results)
