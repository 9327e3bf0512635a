"""The simulation of Wang (2014): bias, mean squared error and coverage of GMWM and the MLE."""

from itertools import product

import numpy as np
from common import covered, errors, parse_options, show, simulate

from skrobustgee import GMWMMultinomialClassifier
from skrobustgee.datasets import make_multinomial

METHODS = {
    "MLE": {"distance_cutoff": np.inf, "leverage": None},
    "GMWM": {},
    "auto ridge": {"ridge": "auto"},
    "fixed": {"distance_cutoff": 5.02, "leverage": "mcd"},
    "hat rule": {"distance_cutoff": 5.02, "leverage": "hat"},
}
TERMS = [f"class {k} {name}" for k in (1, 2) for name in ("intercept", "x0", "x1")]
# The paper's GMWM mean squared errors, summed over the coefficients, at 0, 5 and 10% outliers.
PUBLISHED = {100: (2.116, 0.879, 0.782), 1000: (0.179, 0.166, 0.152)}
PERCENTS = (0, 5, 10)


def replicate(rng, n, percent):
    data = make_multinomial(n, contamination=percent / 100, random_state=rng)
    for method, options in METHODS.items():
        model = GMWMMultinomialClassifier(**options).fit(data.X, data.y)
        warned = method == "GMWM" and any("separation" in note for note in model.summary().notes)
        for term, error, hit in zip(TERMS, errors(model, data), covered(model, data), strict=True):
            yield {
                "method": method,
                "term": term,
                "bias": error,
                "MSE": error**2,
                "coverage": hit,
                "summed": (errors(model, data) ** 2).sum(),
                "warned": warned,
            }


def main():
    options = parse_options(__doc__, 1000)
    cells = [{"n": n, "percent": percent} for n, percent in product(PUBLISHED, PERCENTS)]
    runs = simulate(replicate, cells, options)
    means = runs.groupby(["n", "percent", "term", "method"], sort=False).mean()
    cell = means.groupby(["n", "percent", "method"], sort=False)
    total = cell["MSE"].sum().unstack(sort=False)
    total["published GMWM"] = [PUBLISHED[n][PERCENTS.index(percent)] for n, percent in total.index]
    robust = runs[runs["method"] == "GMWM"]
    total["GMWM, median"] = robust.groupby(["n", "percent"])["summed"].median()
    total["GMWM coverage"] = cell["coverage"].mean().xs("GMWM", level="method")
    total["auto ridge coverage"] = cell["coverage"].mean().xs("auto ridge", level="method")
    total["GMWM fits that warn"] = cell["warned"].mean().xs("GMWM", level="method")
    show("Mean squared error, summed over the six coefficients", total)
    triples = means.apply(
        lambda r: f"{r['bias']:+.3f} / {r['MSE']:.3f} / {r['coverage']:.2f}", axis=1
    )
    show("Bias / mean squared error / coverage", triples.unstack(sort=False)[["MLE", "GMWM"]])


if __name__ == "__main__":
    main()
