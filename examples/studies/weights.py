"""Precision and probability weights: MSE and coverage, against the same fit to the clean rows.

For precisions a row's variance is 1 / weight, and the weights span a factor of 25. For
probabilities, subjects with a high level are sampled 4 times as often, which biases a plain fit.
"""

import numpy as np
from common import parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor

SUBJECTS, TRUTH = 200, np.array([1.0, 2.0])
METHODS = {
    "classical": GEERegressor,
    "IRLTS": IRLTSGEERegressor,
    "resistant": ResistantGEERegressor,
    "rank": RankGEERegressor,
}


def replicate(rng, kind, percent):
    ids, levels = np.arange(5 * SUBJECTS) // 5, rng.normal(size=10 * SUBJECTS)
    weights, deviation = np.ones(len(ids)), np.ones(len(ids))
    if kind == "precision":
        weights = 25 ** rng.random(len(ids))
        deviation = weights**-0.5
    else:
        levels = levels[rng.random(len(levels)) < np.where(levels > 0, 1, 0.25)]
        weights = np.where(levels[ids] > 0, 1.0, 4.0)
    X = rng.normal(size=(len(ids), 1))
    errors = (levels[ids] + rng.normal(size=len(ids))) / np.sqrt(2)
    wrong = rng.random(len(ids)) < percent / 100
    y = TRUTH[0] + TRUTH[1] * X[:, 0] + deviation * (errors + 10 * wrong)
    fits = {name: (estimator, weights) for name, estimator in METHODS.items()}
    fits |= {
        "IRLTS, no weights": (IRLTSGEERegressor, None),
        "oracle": (GEERegressor, weights * ~wrong),
    }
    for method, (estimator, given) in fits.items():
        model = estimator(weight_kind=kind, random_state=0).fit(X, y, ids, sample_weight=given)
        table = model.coef_table()
        yield {
            "method": method,
            "MSE": ((table["estimate"] - TRUTH) ** 2).sum(),
            "coverage": 100 * ((table["ci_lower"] <= TRUTH) & (table["ci_upper"] >= TRUTH)).mean(),
        }


def main():
    options = parse_options(__doc__, 500)
    cells = [
        {"kind": kind, "percent": at} for kind in ("precision", "probability") for at in (0, 10)
    ]
    runs = simulate(replicate, cells, options)
    means = runs.groupby(["kind", "percent", "method"], sort=False).mean()
    means["MSE"] /= means["MSE"].xs("oracle", level="method")
    show(
        "With weights", means.drop("oracle", level="method").rename(columns={"MSE": "MSE / oracle"})
    )


if __name__ == "__main__":
    main()
