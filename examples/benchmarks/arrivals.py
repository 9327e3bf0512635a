"""The time to check 1,000 new rows and to add them to the history, beside that of the fit.

python examples/benchmarks/arrivals.py [--quick]
"""

import argparse
from time import perf_counter

import numpy as np

from skrobustgee import GEERegressor, IRLTSGEERegressor, MMRMRegressor
from skrobustgee.datasets import make_longitudinal


def seconds(function, **arguments):
    """Time the first call, which pays for anything that later ones find ready."""
    start = perf_counter()
    function(**arguments)
    return perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="the small study alone")
    print(
        "| Estimator | Rows | fit, ms | check_rows, ms | with_history, ms |\n|---|---|---|---|---|"
    )
    for subjects in (2000,) if parser.parse_args().quick else (2000, 200_000):
        data = make_longitudinal(subjects, 6, n_features=10, contamination=0.01, random_state=0)
        last = data.time == 6
        rows = ~last, np.flatnonzero(last)[:: subjects // 1000]
        old, new = ({name: data[name][at] for name in ("X", "y", "groups", "time")} for at in rows)
        for model in GEERegressor(), MMRMRegressor(), IRLTSGEERegressor():
            times = [seconds(model.fit, **old)]
            times += [seconds(method, **new) for method in (model.check_rows, model.with_history)]
            cells = " | ".join(f"{1e3 * each:.0f}" for each in times)
            print(f"| {type(model).__name__} | {len(old['y']):,} | {cells} |")


if __name__ == "__main__":
    main()
