"""Store models whose settings a later release treats differently. Run it with release 0.4."""

import json
import pickle
from pathlib import Path

import numpy as np

from skrobustgee import GEERegressor
from skrobustgee.datasets import make_longitudinal

DATA = make_longitudinal(12, 4, random_state=0)


def compute_results(independent, served, default):
    where = {"groups": DATA.groups[:8], "time": DATA.time[:8] + 4}
    return {
        "forecast": independent.predict(DATA.X[:8], **where).tolist(),
        "table": np.ravel(served.coef_table()).tolist(),
        "joint": served.wald_test(["x0", "x1"]).df_denominator,
        "correlation": np.ravel(default.correlation_table()).tolist(),
        "notes": len(default.summary().notes),
    }


if __name__ == "__main__":
    model = GEERegressor(correlation="independence", cov_type="cr2")
    model.fit(DATA.X, DATA.y, DATA.groups, time=DATA.time)
    groups = np.repeat(np.arange(21), [200] + [2] * 20)
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(240, 1)), rng.normal(size=240) + 9 * (groups == 0) - 9 * (groups > 10)
    models = model, model.without_data(), GEERegressor().fit(X, y, groups)
    path = Path(__file__).parent / "format_4" / "defaults.pickle"
    path.write_bytes(pickle.dumps(models, protocol=4))
    path.with_suffix(".json").write_text(json.dumps(compute_results(*models)) + "\n")
