"""What the studies share: options, seeded parallel replication, and tables."""

import argparse
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
from correlated import GEERegressor
from joblib import Parallel, delayed, parallel_config

BATCH = 10
# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own marker.
STYLES = [
    {"color": color, "marker": marker}
    for color, marker in zip(
        [
            "#D55E00",
            "#0072B2",
            "#56B4E9",
            "#009E73",
            "#CC79A7",
            "#E69F00",
            "#000000",
            "#777777",
            "#882255",
        ],
        "osD^vP*Xh",
        strict=True,
    )
]


def memoize(function):
    """Cache by the arguments. Workers could not unpickle a script's ``functools.cache``."""
    results = {}

    def cached_function(*arguments):
        if arguments not in results:
            results[arguments] = function(*arguments)
        return results[arguments]

    return cached_function


def parse_options(description, replications):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=replications, help="replications of a cell")
    parser.add_argument("--quick", action="store_true", help="a few cells, twice each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--dask", action="store_true", help="run on a local Dask cluster")
    parser.add_argument("--output", type=Path, default=Path("."), help="the folder for pictures")
    options = parser.parse_args()
    if options.quick:
        options.reps = 2
    return options


def _batch(replicate, cell, seed, number, reps):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [
            cell | row
            for rep in reps
            for row in replicate(np.random.default_rng([seed, number, rep]), **cell)
        ]


def simulate(replicate, cells, options, reps=None):
    """Return the rows that ``replicate(rng, **cell)`` yields, for every cell and replication.

    Each replication has its own seed, so the result does not depend on the workers.
    """
    reps = min(reps or options.reps, options.reps)
    numbered = list(enumerate(cells))
    if options.quick:
        numbered = numbered[:: -(-len(numbered) // 4)]
    tasks = [
        delayed(_batch)(
            replicate, cell, options.seed, number, range(first, min(first + BATCH, reps))
        )
        for number, cell in numbered
        for first in range(0, reps, BATCH)
    ]
    rows = []
    with ExitStack() as stack:
        if options.dask:
            from distributed import Client

            stack.enter_context(Client(n_workers=2, host="127.0.0.1", dashboard_address=None))
            stack.enter_context(parallel_config(backend="dask"))
        for done, batch in enumerate(Parallel(options.jobs, return_as="generator")(tasks), 1):
            rows += batch
            bar = "#" * (40 * done // len(tasks))
            print(f"\r[{bar:40}] {done}/{len(tasks)}", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return pd.DataFrame(rows)


def fit(model, data, rows=slice(None)):
    return model.fit(data.X[rows], data.y[rows], data.groups[rows], time=data.time[rows])


def fit_oracle(data, **options):
    """Return the classical fit to the rows that are not outliers."""
    return fit(GEERegressor(**options), data, ~data.outliers)


def errors(model, data):
    """Return the estimates less the truth, in the order of the coefficient table."""
    estimates = np.column_stack([np.atleast_1d(model.intercept_), np.atleast_2d(model.coef_)])
    return (estimates - _truth(data))[-_equations(data) :].ravel()


def covered(model, data):
    """Return whether each 95% interval holds the truth."""
    table, truth = model.coef_table(), _truth(data)[-_equations(data) :].ravel()
    return ((table["ci_lower"] <= truth) & (truth <= table["ci_upper"])).to_numpy()


def _truth(data):
    return np.column_stack([np.atleast_1d(data.intercept), np.atleast_2d(data.coef)])


def _equations(data):
    return max(np.size(data.intercept) - 1, 1)


def show(title, table, number="{:.3g}"):
    """Print a DataFrame as a Markdown table."""
    text = table.map(lambda value: value if isinstance(value, str) else number.format(value))
    if text.columns.nlevels > 1:
        text.columns = [" ".join(map(str, names)) for names in text.columns]
    text = text.reset_index().astype(str)
    print(f"{title}\n")
    for row in [map(str, text.columns), ["---"] * text.shape[1], *text.to_numpy()]:
        print(f"| {' | '.join(row)} |")
    print()


def draw_curves(panels, ylabel, path):
    """Save a log-scale panel for each table of methods (columns) along the percent of outliers."""
    from matplotlib.figure import Figure

    columns = 2 if len(panels) == 4 else len(panels)
    rows = -(-len(panels) // columns)
    figure = Figure((4 * columns + 2, 3.4 * rows), layout="constrained")
    methods = list(dict.fromkeys(name for table in panels.values() for name in table))
    lines = {}
    for at, (title, table) in enumerate(panels.items(), 1):
        ax = figure.add_subplot(rows, columns, at)
        for name in table:
            style = STYLES[methods.index(name)]
            (lines[name],) = ax.plot(table[name], markersize=4, linewidth=1.2, **style)
        ax.set(title=title, xlabel="Outliers (%)", ylabel=ylabel, yscale="log")
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
