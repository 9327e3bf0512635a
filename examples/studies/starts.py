"""How often the search misses the best trimmed fit when 45% of the rows are outliers.

The default's brief search is compared with the thorough one of ``reweight=False``. A miss has a
trimmed sum of squares over 1.1 times the least known, which includes that of the true line.
"""

import numpy as np
from common import parse_options, show, simulate

from skrobustgee import IRLTSGEERegressor

SEARCHES = {"thorough": {"reweight": False}, "brief": {"screen_covariates": False}}


def replicate(rng, rows, covariates, outliers):
    X, wrong = rng.normal(size=(rows, covariates)), np.arange(rows) < 0.45 * rows
    y = X.sum(axis=1) + rng.normal(size=rows)
    if outliers == "shifted":
        y[wrong] += 15
    elif outliers == "another line":
        y[wrong] -= 12 * X[wrong, 0]
    else:
        X[wrong, 0] += 10
        y[wrong] -= 20

    def objective(fitted):
        return np.sort((y - fitted) ** 2)[: (rows + covariates + 2) // 2].sum()

    found = {}
    for name, options in SEARCHES.items():
        model = IRLTSGEERegressor(correlation="independence", random_state=rng, **options).fit(X, y)
        found[name] = objective(model.raw_intercept_ + X @ model.raw_coef_)
    least = min(objective(X.sum(axis=1)), *found.values())
    yield {name: 100 * (value > 1.1 * least) for name, value in found.items()}


def main():
    options = parse_options(__doc__, 100)
    cells = [
        {"rows": rows, "covariates": covariates, "outliers": outliers}
        for rows in (200, 1000)
        for covariates in (2, 5, 8)
        for outliers in ("shifted", "another line", "bad leverage")
    ]
    table = simulate(replicate, cells, options).groupby(list(cells[0]), sort=False).mean()
    show("Misses, in percent", table, "{:.0f}")


if __name__ == "__main__":
    main()
