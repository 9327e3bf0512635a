"""Time whole ``fit`` calls beside the peers, on the same data in one run.

python examples/benchmarks/speed.py [--quick] [--only GEE|IRLTS|Ordinal|GMWM|Lasso]
"""

import argparse
import sys
from dataclasses import dataclass

import numpy as np
from peers import Unavailable, run_pyfixest, run_r, run_statsmodels, timed
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, HuberRegressor
from sklearn.preprocessing import scale
from sklearn.utils import Bunch

from skrobustgee import (
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
)
from skrobustgee.datasets import make_longitudinal

# Peers differ in their denominators and stopping rules, by far less than this many standard errors.
AGREEMENT = 0.05


@dataclass
class Case:
    method: str
    shape: tuple[int, int, int]
    peer: str
    family: str = "gaussian"
    correlation: str = "exchangeable"
    standardized: bool = False


LARGE, SMALL, LONG, WIDE = (20_000, 5, 10), (200, 5, 2), (20, 200, 5), (2000, 5, 200)
CASES = [
    Case("GEE", LARGE, "geepack"),
    Case("GEE", LARGE, "geepack", correlation="ar1"),
    Case("GEE", LARGE, "geepack", "poisson"),
    Case("GEE", LARGE, "geepack", "binomial"),
    Case("GEE", LARGE, "pyfixest", correlation="independence"),
    Case("GEE", LARGE, "Gram matrix"),
    Case("GEE", SMALL, "gee"),
    Case("GEE", LONG, "statsmodels"),
    Case("GEE", LONG, "statsmodels", correlation="ar1"),
    Case("IRLTS", LARGE, "robustbase"),
    Case("IRLTS", SMALL, "robustbase"),
    Case("IRLTS", (120, 5, 2), "robustlmm"),
    Case("IRLTS", SMALL, "robustlmm"),
    Case("Ordinal", (5000, 5, 10), "multgee", "ordinal", "uniform"),
    Case("GMWM", (100_000, 1, 10), "statsmodels", "multinomial", "independence"),
    Case("Lasso", WIDE, "ElasticNet"),
    Case("Lasso", WIDE, "ElasticNet", correlation="independence"),
    Case("Lasso", WIDE, "HuberRegressor"),
    Case("Lasso", WIDE, "HuberRegressor", standardized=True),
]
# It chooses the ten columns that matter, and few others.
LASSO = {"alpha": 0.05, "l1_ratio": 1.0}
# The peers that do other work, and so have no coefficients to compare.
OTHERS = {
    "Gram matrix": lambda data: data.X.T @ data.X,
    "ElasticNet": lambda data: ElasticNet(**LASSO).fit(data.X, data.y),
    "HuberRegressor": lambda data: HuberRegressor().fit(data.X, data.y),
}
RUNNERS = {"statsmodels": run_statsmodels, "pyfixest": run_pyfixest}


def four_classes(n_rows, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features))
    eta = X @ rng.normal(0, 0.4, (n_features, 4))
    return Bunch(X=X, y=(eta + rng.gumbel(size=eta.shape)).argmax(axis=1), groups=None)


def prepare(case, shape):
    """Return the data, our model, and the model that should agree with the peer, if any."""
    if case.method == "GMWM":
        plain = GMWMMultinomialClassifier(distance_cutoff=np.inf, leverage=None)
        return four_classes(shape[0], shape[2]), GMWMMultinomialClassifier(), plain
    if case.method == "Ordinal":
        data = make_longitudinal(*shape, random_state=0)
        data.y = np.digitize(data.y, np.quantile(data.y, [0.25, 0.5, 0.75])) + 1.0
        model = OrdinalGEEClassifier(association="uniform")
        return data, model, clone(model)
    options = {"family": case.family, "correlation": case.correlation}
    if case.method == "Lasso":
        data = make_longitudinal(*shape, coef=np.arange(shape[2]) < 10, random_state=0)
        data.X = scale(data.X) if case.standardized else data.X
        estimator = IRLTSGEERegressor if case.peer == "HuberRegressor" else GEERegressor
        return data, estimator(**options, **LASSO, random_state=0), None
    data = make_longitudinal(*shape, **options, random_state=0)
    if case.method == "IRLTS":
        return data, IRLTSGEERegressor(**options, random_state=0), None
    return data, GEERegressor(**options), None if case.peer in OTHERS else GEERegressor(**options)


def measure(case, quick):
    """Print a row of the table; return whether the answers agree."""
    shape = (min(case.shape[0], 500), *case.shape[1:]) if quick else case.shape
    data, model, twin = prepare(case, shape)
    large = len(data.y) >= 10_000
    repeats = 1 if quick else (5 if case.method == "GMWM" else 15) if large else 101
    model.set_params(cov_type="robust")
    # The covariance is computed when it is first read, and the peers' fits include theirs.
    ours, _ = timed(lambda: model.fit(data.X, data.y, data.groups).covariance_, repeats)
    work = f"{case.method}, {case.family}, {case.correlation}, {' x '.join(map(str, shape))}"
    work += ", standardized" * case.standardized
    row = f"| {work} | {1000 * ours:.3g} ms | {case.peer}"
    try:
        slow = large or case.peer == "robustlmm"
        arguments = data, case.family, case.correlation, 1 if quick else 3 if slow else 21
        if case.peer in OTHERS:
            theirs, _ = timed(lambda: OTHERS[case.peer](data), repeats)
        elif case.peer in RUNNERS:
            theirs, coefficients = RUNNERS[case.peer](*arguments)
        else:
            theirs, coefficients = run_r(case.peer, *arguments)
    except Unavailable as reason:
        print(f"{row} skipped: {reason} | | |", flush=True)
        return True
    gap = 0.0
    if twin is not None:
        table = twin.fit(data.X, data.y, data.groups).coef_table()
        gap = (np.abs(table["estimate"] - coefficients) / table["std_error"]).max()
    agreement = "other method" if twin is None else f"{gap:.0e}"
    print(
        f"{row} {1000 * theirs:.4g} ms | {theirs / ours:.3g} | {agreement} |",
        flush=True,
    )
    return gap < AGREEMENT


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small data, one repeat")
    parser.add_argument("--only", choices=sorted({case.method for case in CASES}))
    options = parser.parse_args()
    cases = [case for case in CASES if options.only in (None, case.method)]
    print("| Work | Ours | Peer | Times faster | Gap in std. errors |")
    print("|---|---|---|---|---|")
    if not all([measure(case, options.quick) for case in cases]):  # noqa: C419 (run every case)
        sys.exit("Some coefficients disagree with the peer's.")


if __name__ == "__main__":
    main()
