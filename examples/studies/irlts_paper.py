"""The 32 cells of Nisa and Herawati's simulation: y = 1 + x + e, with outliers e ~ N(100, 1)."""

from itertools import product

from common import errors, fit, fit_oracle, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor

from skrobustgee.datasets import make_longitudinal

PERCENTS = (0, 10, 20, 30)
# The paper's IRLTS mean squared errors of the intercept and of the slope (its Tables 5 and 6).
PUBLISHED = {
    ("exchangeable", 0.3, "A"): ".01666 .02372 .07749 .20944 .00165 .00233 .00754 .02001",
    ("exchangeable", 0.3, "B"): ".01680 .01801 .13754 .28655 .00167 .00197 .06984 .09196",
    ("exchangeable", 0.7, "A"): ".03194 .03765 .09182 .22414 .00305 .00378 .00924 .02174",
    ("exchangeable", 0.7, "B"): ".03206 .02886 .03051 .36852 .00318 .00309 .00361 .11242",
    ("ar1", 0.3, "A"): ".01349 .02033 .06774 .19286 .00136 .00192 .00659 .01864",
    ("ar1", 0.3, "B"): ".01337 .05218 .16609 .34325 .00133 .01437 .07905 .11950",
    ("ar1", 0.7, "A"): ".02515 .03249 .08572 .22402 .00247 .00328 .00856 .02134",
    ("ar1", 0.7, "B"): ".02577 .02589 .02836 .41559 .00258 .00262 .00323 .13076",
}


def replicate(rng, correlation, rho, case, percent):
    data = make_longitudinal(
        coef=[1.0],
        correlation=correlation,
        rho=rho,
        contamination=percent / 100,
        contamination_type="random" if case == "A" else "upper",
        random_state=rng,
    )
    robust = fit(IRLTSGEERegressor(correlation=correlation, random_state=rng), data)
    published = [float(value) for value in PUBLISHED[correlation, rho, case].split()]
    squares = {
        "classical": errors(fit(GEERegressor(correlation=correlation), data), data) ** 2,
        "published": published[PERCENTS.index(percent) :: len(PERCENTS)],
        "raw": [(robust.raw_intercept_ - 1) ** 2, (robust.raw_coef_[0] - 1) ** 2],
        "default": errors(robust, data) ** 2,
        "oracle": errors(fit_oracle(data, correlation=correlation), data) ** 2,
    }
    for method, (intercept, slope) in squares.items():
        yield {"method": method, "intercept": intercept, "slope": slope}


def main():
    options = parse_options(__doc__, 1000)
    keys = ["correlation", "rho", "case", "percent"]
    cells = [dict(zip(keys, (*d, p), strict=True)) for d, p in product(PUBLISHED, PERCENTS)]
    means = simulate(replicate, cells, options).groupby([*keys, "method"], sort=False).mean()
    pairs = means.apply(lambda row: f"{row['intercept']:.3g} / {row['slope']:.3g}", axis=1)
    show("Mean squared error of the intercept / of the slope", pairs.unstack(sort=False))
    total = means.sum(axis=1).unstack()
    ratios = {
        "default over oracle": total["default"] / total["oracle"],
        "default over published": total["default"] / total["published"],
        "raw over published": total["raw"] / total["published"],
    }
    for name, ratio in ratios.items():
        print(f"Summed MSE, {name}: {ratio.min():.2f} to {ratio.max():.2f}")


if __name__ == "__main__":
    main()
