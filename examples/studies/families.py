"""The four families from 0 to 40% outliers, on the design of the IRLTS authors' research report.

200 subjects have 5 visits. The linear predictor is 1 + x + visit, with x uniform on (1, 5) by
subject, and the copula is exchangeable at 0.5.
"""

from itertools import product

import numpy as np
from common import draw_curves, errors, fit, fit_oracle, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, ResistantGEERegressor
from scipy import special, stats

from skrobustgee.datasets import make_longitudinal

# For each family: the response at a probability level and a linear predictor, and its outliers.
FAMILIES = {
    "gaussian": (lambda u, eta: eta + special.ndtri(u), lambda rng, n: rng.normal(100, 1, n)),
    "poisson": (
        lambda u, eta: stats.poisson.ppf(u, np.exp(eta)),
        lambda rng, n: rng.poisson(5000, n),
    ),
    "gamma": (lambda u, eta: stats.gamma.ppf(u, 5) / (5 * eta), lambda rng, n: rng.gamma(2, 2, n)),
    "binomial": (lambda u, eta: 1.0 * (u < special.expit(eta)), lambda rng, n: rng.random(n) < 0.3),
}


def replicate(rng, family, percent):
    data = make_longitudinal(
        coef=[0, 0], intercept=0, contamination=percent / 100, random_state=rng
    )
    data.X[:, 1], data.coef, data.intercept = data.time, np.ones(2), 1.0
    response, outliers = FAMILIES[family]
    levels = special.ndtr(np.where(data.outliers, 0, data.y))
    data.y = response(levels, 1 + data.X.sum(axis=1))
    data.y[data.outliers] = outliers(rng, data.outliers.sum())
    models = {
        "classical": fit(GEERegressor(family), data),
        "IRLTS": fit(IRLTSGEERegressor(family, random_state=rng), data),
        "resistant": fit(ResistantGEERegressor(family), data),
        "oracle": fit_oracle(data, family=family),
    }
    # With no zeros, or separated ones, a binary sample has no finite estimate to compare.
    finite = family != "binomial" or models["classical"].converged_
    for method, model in models.items():
        exists = finite and (method != "oracle" or model.converged_)
        yield {"method": method, "mse": (errors(model, data) ** 2).sum() if exists else np.nan}


def main():
    options = parse_options(__doc__, 300)
    cells = [{"family": f, "percent": p} for f, p in product(FAMILIES, (0, 1, 5, 10, 20, 30, 40))]
    runs = simulate(replicate, cells, options)
    table = (
        runs.groupby(["family", "percent", "method"], sort=False)["mse"].mean().unstack(sort=False)
    )
    panels = {family: table.loc[family] for family in table.index.unique("family")}
    draw_curves(panels, "Summed MSE", options.output / "families.png")
    table["IRLTS / classical"] = table["IRLTS"] / table["classical"]
    show("Mean squared error, summed over the three coefficients", table)
    lost = runs[runs["method"] == "classical"]["mse"].isna().sum()
    print(f"Binary samples left out because the classical fit has no finite solution: {lost}")


if __name__ == "__main__":
    main()
