"""Store fits that a new fit would code otherwise. Run it with release 0.2.0 installed."""

import json
import pickle
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from skrobustgee import GEEClassifier, GEERegressor
from skrobustgee._postfit.storage.stored import FORMAT


def table():
    rows = np.arange(120)
    return pd.DataFrame(
        {
            "arm": np.where(rows // 2 % 2, "control", "Treated"),
            "dose": [Decimal(f"0.{1 + row % 3}") for row in rows],
            "flag": rows % 5 < 2,
            "x": np.sin(rows),
        }
    )


def answers(model):
    X = table()[:6]
    numbers = model.predict_proba(X) if hasattr(model, "classes_") else model.predict(X)
    parts = numbers, model.coef_table(), model.contrasts("arm"), model.anova(type=3)
    return [*model.coef_names_], np.concatenate([np.ravel(part) for part in parts]).tolist()


if __name__ == "__main__":
    assert FORMAT == 2
    y, groups = np.random.default_rng(0).normal(size=120), np.arange(120) // 2
    regressor = GEERegressor(formula="C(arm) + C(dose) + flag / x").fit(table(), y, groups)
    classifier = GEEClassifier(formula="C(arm)").fit(table(), np.where(y > 0, "Yes", "no"), groups)
    models = [regressor, regressor.without_data(), classifier]
    path = Path(__file__).with_name("format_2") / "levels.pickle"
    path.write_bytes(pickle.dumps(models, protocol=4))
    path.with_suffix(".json").write_text(json.dumps(list(map(answers, models))) + "\n")
