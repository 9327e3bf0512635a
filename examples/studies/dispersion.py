"""What a model of the dispersion gains when the spread grows 8-fold over time."""

import pandas as pd
from common import covered, errors, fit_oracle, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor

from skrobustgee.datasets import make_longitudinal

METHODS = {
    "classical": GEERegressor,
    "IRLTS": IRLTSGEERegressor,
    "resistant": ResistantGEERegressor,
    "rank": RankGEERegressor,
}


def replicate(rng, percent):
    data = make_longitudinal(
        spread=8, contamination=percent / 100, outlier_size=20, random_state=rng
    )
    yield {"method": "oracle", "MSE": (errors(fit_oracle(data), data) ** 2).sum()}
    X = pd.DataFrame({"x0": data.X[:, 0], "x1": data.X[:, 1], "visit": data.time})
    for method, estimator in METHODS.items():
        model = estimator(formula="x0 + x1", dispersion="visit", random_state=0)
        model.fit(X, data.y, data.groups, time=data.time)
        coverage = 100 * covered(model, data).mean()
        yield {"method": method, "MSE": (errors(model, data) ** 2).sum(), "coverage": coverage}


def main():
    options = parse_options(__doc__, 1000)
    runs = simulate(replicate, [{"percent": 0}, {"percent": 10}], options)
    means = runs.groupby(["percent", "method"], sort=False).mean()
    means["MSE"] /= means["MSE"].xs("oracle", level="method")
    table = means.drop("oracle", level="method").rename(columns={"MSE": "MSE / unweighted oracle"})
    show("With dispersion='visit'", table)


if __name__ == "__main__":
    main()
