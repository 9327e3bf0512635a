"""Dropout that follows the last response: bias and coverage of the plain and the weighted fits.

There are 400 subjects with 4 visits, each with a level and a slope of its own. High responses make
them leave. An outlier is a wrong record, 10 units too high, and has no say in who leaves.
"""

import numpy as np
import pandas as pd
from common import parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor
from scipy import special

SUBJECTS, SLOPE = 400, 0.3
METHODS = {
    "plain": (GEERegressor, None),
    "weighted": (GEERegressor, "previous"),
    "IRLTS, weighted": (IRLTSGEERegressor, "previous"),
    "resistant, weighted": (ResistantGEERegressor, "previous"),
    "rank, weighted": (RankGEERegressor, "previous"),
}


def replicate(rng, correlation, percent):
    ids, time = np.divmod(np.arange(4 * SUBJECTS), 4)
    level, slope = rng.normal(size=(2, SUBJECTS))[:, ids]
    y = 0.7 * level + (SLOPE + 0.25 * slope) * time + 0.5 * rng.normal(size=len(ids))
    stays = rng.random((SUBJECTS, 3)) < special.expit(2.4 - 0.7 * y.reshape(-1, 4)[:, :3])
    seen = np.c_[np.ones(SUBJECTS), stays].cumprod(axis=1).ravel() > 0
    y += 10 * (rng.random(len(y)) < percent / 100)
    planned = pd.DataFrame({"id": ids, "time": time, "y": np.where(seen, y, np.nan)})
    for method, (estimator, dropout) in METHODS.items():
        table = planned if dropout else planned[seen]
        model = estimator(correlation=correlation, formula="time", dropout=dropout, random_state=0)
        model.fit(table, table["y"], table["id"], time=table["time"])
        row = model.coef_table().loc["time"]
        yield {
            "method": method,
            "bias": row["estimate"] - SLOPE,
            "std. error": row["std_error"],
            "coverage": row["ci_lower"] <= SLOPE <= row["ci_upper"],
        }


def main():
    options = parse_options(__doc__, 1000)
    cells = [
        {"correlation": name, "percent": percent}
        for name in ("independence", "exchangeable")
        for percent in (0, 5)
    ]
    runs = simulate(replicate, cells, options)
    table = runs.groupby(["correlation", "percent", "method"], sort=False).mean()
    show(f"The slope in time, whose truth is {SLOPE}", table, "{:.3f}")


if __name__ == "__main__":
    main()
