"""The negative binomial, Tweedie and inverse Gaussian families, clean and with gross outliers."""

from itertools import product

from common import covered, errors, fit, fit_oracle, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, ResistantGEERegressor

from skrobustgee.datasets import make_longitudinal

FAMILIES = {"negative_binomial": {"theta": 2.0}, "tweedie": {}, "inverse_gaussian": {}}
METHODS = {
    "classical": GEERegressor,
    "IRLTS": IRLTSGEERegressor,
    "resistant": ResistantGEERegressor,
}


def replicate(rng, family, percent):
    options = {"contamination": percent / 100, "outlier_size": 20, "random_state": rng}
    data = make_longitudinal(family=family, **FAMILIES[family], **options)
    yield {"method": "oracle", "MSE": (errors(fit_oracle(data, family=family), data) ** 2).sum()}
    for method, estimator in METHODS.items():
        model = fit(estimator(family, random_state=0), data)
        coverage = 100 * covered(model, data).mean()
        yield {"method": method, "MSE": (errors(model, data) ** 2).sum(), "coverage": coverage}


def main():
    options = parse_options(__doc__, 200)
    cells = [
        {"family": family, "percent": percent} for family, percent in product(FAMILIES, (0, 10))
    ]
    means = (
        simulate(replicate, cells, options)
        .groupby(["family", "percent", "method"], sort=False)
        .mean()
    )
    means["MSE"] /= means["MSE"].xs("oracle", level="method")
    table = means.drop("oracle", level="method").rename(columns={"MSE": "MSE / oracle"})
    show("Error and coverage", table)


if __name__ == "__main__":
    main()
