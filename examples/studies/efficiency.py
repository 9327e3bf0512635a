"""What robustness costs when the data are clean but not normal."""

from itertools import product

import numpy as np
from common import covered, errors, fit, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor
from scipy import special, stats

from skrobustgee import GMWMMultinomialClassifier
from skrobustgee.datasets import make_longitudinal, make_multinomial

SHAPE = 0.7
RIVALS = {"IRLTS": IRLTSGEERegressor, "resistant": ResistantGEERegressor, "rank": RankGEERegressor}


def skewed_response(rng, family, subjects):
    """Gamma of shape 0.7, or negative binomial of size 0.7, with a mean near 1."""
    data = make_longitudinal(subjects, coef=[0, 0], intercept=0, random_state=rng)
    data.coef, data.intercept = np.array([0.2, 0.1]), -0.9
    level, mu = special.ndtr(data.y), np.exp(data.intercept + data.X @ data.coef)
    if family == "gamma":
        data.y = stats.gamma.ppf(level, SHAPE) * mu / SHAPE
    else:
        data.y = stats.nbinom.ppf(level, SHAPE, SHAPE / (SHAPE + mu))
    for name in ("IRLTS", "resistant"):
        error = errors(fit(RIVALS[name](family, "log", random_state=rng), data), data)
        slopes = 100 * error[1:] / data.coef
        yield {
            "method": name,
            "intercept": error[0],
            "slope 0.2, %": slopes[0],
            "slope 0.1, %": slopes[1],
        }


def linear(rng, errors_are, rho):
    data = make_longitudinal(rho=rho, random_state=rng)
    if errors_are == "t(3)":
        mean = data.intercept + data.X @ data.coef
        data.y = mean + stats.t.ppf(special.ndtr(data.y - mean), 3)
    for name, estimator in {"classical": GEERegressor, **RIVALS}.items():
        model = fit(estimator(random_state=rng), data)
        squares, hits = errors(model, data) ** 2, covered(model, data)
        for at, term in enumerate(("intercept", "between", "within")):
            yield {"method": name, "term": term, "mse": squares[at], "coverage": hits[at]}


def skewed_covariate(rng, lognormal):
    data = make_multinomial(random_state=rng)
    if lognormal != "neither":
        column = int(lognormal[1])
        data.X[:, column] = np.exp(data.X[:, column])
    eta = data.intercept + data.X @ data.coef.T
    data.y = (eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    methods = {
        "MLE": {"distance_cutoff": np.inf, "leverage": None},
        "auto": {},
        "mcd": {"distance_cutoff": 5.02, "leverage": "mcd"},
        "hat": {"distance_cutoff": 5.02, "leverage": "hat"},
    }
    for name, options in methods.items():
        model = GMWMMultinomialClassifier(**options).fit(data.X, data.y)
        yield {"method": name, "mse": (errors(model, data) ** 2).sum()}


def main():
    options = parse_options(__doc__, 2000)
    subjects = 200 if options.quick else 10_000
    cells = [{"family": family, "subjects": subjects} for family in ("gamma", "poisson")]
    runs = simulate(skewed_response, cells, options, 100).drop(columns="subjects")
    table = runs.groupby(["family", "method"], sort=False).mean()
    show(f"Bias on {5 * subjects:,} clean, very skewed rows", table, "{:+.3f}")

    cases = [*product(["normal"], (0.2, 0.5, 0.7, 0.9)), ("t(3)", 0.5)]
    runs = simulate(linear, [{"errors_are": e, "rho": rho} for e, rho in cases], options)
    means = (
        runs.groupby(["errors_are", "rho", "term", "method"], sort=False).mean().unstack(sort=False)
    )
    efficiency = means["mse"][list(RIVALS)].rdiv(means["mse"]["classical"], axis=0)
    efficiency["rank's coverage"] = means["coverage"]["rank"]
    show("Efficiency: the classical fit's MSE over each method's", efficiency, "{:.3f}")

    runs = simulate(
        skewed_covariate, [{"lognormal": x} for x in ("neither", "x0", "x1")], options, 1000
    )
    table = runs.groupby(["lognormal", "method"], sort=False)["mse"].mean().unstack(sort=False)
    show("GMWM's summed MSE over the MLE's", table.drop(columns="MLE").div(table["MLE"], axis=0))


if __name__ == "__main__":
    main()
