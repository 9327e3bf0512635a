"""Measure how time and peak memory grow with the rows.

python examples/benchmarks/growth.py [--quick] [--only growth|largest|wide]

Memory is the peak that NumPy and Python allocate during ``fit``, in a separate run from the timing.
"""

import argparse
import tracemalloc
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from peers import timed
from scipy.signal import lfilter
from speed import four_classes

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    GMWMMultinomialClassifier,
    IRLTSGEERegressor,
    OrdinalGEEClassifier,
    RankGEERegressor,
    ResistantGEERegressor,
)
from skrobustgee.datasets import make_longitudinal
from skrobustgee.exceptions import InferenceWarning


@dataclass
class Case:
    """An estimator, the rows in a cluster, and the share of visits that are skipped."""

    estimator: type
    options: dict = field(default_factory=dict)
    size: int = 5
    skipped: float = 0.0

    def __str__(self):
        options = ", ".join(f"{name}={value}" for name, value in self.options.items())
        clusters = f"{self.size:,} {'ragged visits' if self.skipped else 'rows'}"
        return f"{self.estimator.__name__}({options}) | {clusters}"


CORE = [GEERegressor, IRLTSGEERegressor]
PLAIN = [
    Case(estimator)
    for estimator in (*CORE, ResistantGEERegressor, RankGEERegressor, GMWMMultinomialClassifier)
]
VARIANTS = [
    ({}, 5000),
    ({"correlation": "ar1"}, 5000),
    ({"correlation": "unstructured"}, 10, 0.3),
    ({"correlation": "toeplitz"}, 10, 0.3),
    ({"correlation": "nested"}, 1000),
    ({"family": "negative_binomial"},),
    ({"family": "tweedie"},),
    ({"family": "inverse_gaussian"},),
]
CASES = [
    *PLAIN,
    *(Case(estimator, *variant) for variant in VARIANTS for estimator in CORE),
    Case(GMWMMultinomialClassifier, {"association": "exchangeable"}),
    *(
        Case(estimator, options)
        for estimator in (GEEClassifier, OrdinalGEEClassifier)
        for options in ({}, {"resistant": True})
    ),
]


def arguments_of(case, n_rows, n_features):
    """Return the arguments of fit. Normal errors are made directly, as clusters may be long."""
    rng, correlation = np.random.default_rng(0), case.options.get("correlation")
    cells = round(n_rows / (1 - case.skipped))
    groups, time = np.divmod(np.sort(rng.permutation(cells)[:n_rows]), case.size)
    panel = {"groups": groups, "time": time}
    if case.estimator is GMWMMultinomialClassifier:
        return four_classes(n_rows, n_features) | panel
    if family := case.options.get("family"):
        shape = n_rows // case.size, case.size, n_features
        data = make_longitudinal(*shape, family=family, random_state=0)
        return {"X": data.X, "y": data.y} | panel
    X, errors = rng.normal(size=(n_rows, n_features)), rng.normal(size=n_rows)
    if correlation == "ar1":
        errors = lfilter([1], [1, -0.5], errors)
    else:
        errors += rng.normal(size=groups[-1] + 1)[groups]
    if correlation == "nested":
        panel["subgroups"] = time // 10
        errors += rng.normal(size=n_rows)[np.arange(n_rows) // 10]
    cuts = {GEEClassifier: [0], OrdinalGEEClassifier: [-1, 0, 1]}.get(case.estimator)
    y = X.sum(axis=1) + errors if cuts is None else np.digitize(0.3 * X.sum(axis=1) + errors, cuts)
    return {"X": X, "y": y} | panel


def cost(case, n_rows, n_features, repeats):
    """Return the least seconds of a fit, and the peak of memory over the size of X."""
    arguments = arguments_of(case, n_rows, n_features)

    def fit():
        case.estimator(**case.options, random_state=0).fit(**arguments)

    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(timed(fit, 1)[0] for _ in range(repeats)), peak / arguments["X"].nbytes


def growth(n_rows):
    print("| Estimator | Clusters | Rows | Time | With ten times the rows | Time | Memory |")
    print("|---|---|---|---|---|---|---|")
    for case in CASES:
        # A classical fit is a few passes over X, and looks too fast while X fits into the cache.
        rows = n_rows * (3 if case.estimator is GEERegressor else 1)
        (before, low), (after, high) = cost(case, rows, 10, 2), cost(case, 10 * rows, 10, 2)
        print(
            f"| {case} | {rows:,} | {before:.3f} s | {after:.2f} s | x{after / before:.1f} "
            f"| x{10 * high / low:.1f} |",
            flush=True,
        )


def single(n_rows, n_features, cases):
    print(f"| {n_rows:,} x {n_features} | Time | Peak memory over X, X included |\n|---|---|---|")
    for case in cases:
        seconds, memory = cost(case, n_rows, n_features, 2)
        print(f"| {case.estimator.__name__} | {seconds:.2f} s | {1 + memory:.1f} |", flush=True)


def associations(n_rows):
    print(f"| {n_rows:,} x 10 | Independence | With an association | Ratio |\n|---|---|---|---|")
    kinds = {OrdinalGEEClassifier: "uniform", GMWMMultinomialClassifier: "exchangeable"}
    for estimator, kind in kinds.items():
        cases = (Case(estimator, {"association": it}) for it in ("independence", kind))
        alone, joint = (cost(case, n_rows, 10, 1)[0] for case in cases)
        print(f"| {estimator.__name__} | {alone:.2f} s | {joint:.2f} s | {joint / alone:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a hundredth of the rows")
    parser.add_argument("--only", choices=["growth", "largest", "wide", "associations"])
    options = parser.parse_args()
    # With 5,000-row clusters there can be fewer clusters than coefficients.
    warnings.simplefilter("ignore", InferenceWarning)
    shrink = 100 if options.quick else 1
    parts = {
        "growth": partial(growth, 150_000 // shrink),
        "largest": partial(single, 10_000_000 // shrink, 10, PLAIN[:2]),
        "wide": partial(single, 100_000 // shrink, 100, PLAIN),
        "associations": partial(associations, 1_500_000 // shrink),
    }
    for name, part in parts.items():
        if options.only in (None, name):
            part()
            print()


if __name__ == "__main__":
    main()
