"""Repeated classes: what resistance costs and buys, and what the association gains.

There are 200 subjects with 5 visits and two standard normal covariates. Mislabelled rows have
theirs moved by (2, 3), and a class from the less likely end.
"""

import numpy as np
from common import parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, OrdinalGEEClassifier, ResistantGEERegressor
from scipy import special

GROUPS, TIME = np.divmod(np.arange(1000), 5)
SLOPES, THRESHOLDS = np.array([-0.8, -1.0]), np.array([-1.5, 0.0, 1.5])


def draw(rng, percent, thresholds):
    X = rng.normal(size=(1000, 2))
    wrong = rng.permutation(1000) < 10 * percent
    X[wrong] += [2, 3]
    noise = special.logit(
        special.ndtr((rng.normal(size=200)[GROUPS] + rng.normal(size=1000)) / 2**0.5)
    )
    y = np.digitize(X @ SLOPES + noise, thresholds)
    y[wrong] = np.where(X[wrong] @ SLOPES < thresholds.mean(), len(thresholds), 0)
    return X, y, wrong


def measured(model, truth, X, y, rows=slice(None)):
    table = model.fit(X[rows], y[rows], GROUPS[rows], time=TIME[rows]).coef_table()
    covered = (table["ci_lower"] <= truth) & (truth <= table["ci_upper"])
    return {"MSE": ((table["estimate"] - truth) ** 2).sum(), "coverage": 100 * covered.mean()}


def ordinal(rng, percent):
    X, y, wrong = draw(rng, percent, THRESHOLDS)
    truth, resistant = np.r_[THRESHOLDS, SLOPES], OrdinalGEEClassifier(resistant=True)
    yield {"method": "oracle"} | measured(OrdinalGEEClassifier(), truth, X, y, ~wrong)
    for name, model in {
        "independence": OrdinalGEEClassifier(association="independence"),
        "classical": OrdinalGEEClassifier(),
        "resistant": resistant,
    }.items():
        row = {"method": name} | measured(model, truth, X, y)
        yield row | {
            "odds test rejects": 100.0 * (model.proportional_odds_test()["p_value"].iloc[0] < 0.05)
        }


def binary(rng, percent):
    X, y, wrong = draw(rng, percent, np.array([-0.3]))
    truth = np.r_[0.3, SLOPES]
    yield {"method": "oracle"} | measured(GEERegressor("binomial"), truth, X, y, ~wrong)
    for name, model in {
        "classical": GEERegressor("binomial"),
        "IRLTS": IRLTSGEERegressor("binomial"),
        "IRLTS, cutoff=2.5": IRLTSGEERegressor("binomial", cutoff=2.5),
        "resistant": ResistantGEERegressor("binomial"),
    }.items():
        yield {"method": name} | measured(model, truth, X, y)


def main():
    options = parse_options(__doc__, 1000)
    for title, replicate in (("Four ordered classes", ordinal), ("Two classes", binary)):
        runs = simulate(replicate, [{"percent": 0}, {"percent": 5}], options)
        table = runs.groupby(["percent", "method"], sort=False).mean()
        table["MSE"] /= table["MSE"].xs("oracle", level="method")
        show(title, table.rename(columns={"MSE": "MSE / oracle"}).drop("oracle", level="method"))


if __name__ == "__main__":
    main()
