"""IRLTS and the resistant MMRM beside R's robust rivals: robustbase's lmrob and robustlmm's rlmer.

All fit the same samples of 120 subjects with 5 visits. lmrob has the setting that its authors
advise, KS2014, and ignores clusters. rlmer gets random slopes where the data have them, and its
faster method, DASvar, since its default takes minutes for such a fit. An absent rival is skipped.
"""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
from common import STYLES, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor

from skrobustgee import MMRMRegressor
from skrobustgee.datasets import make_longitudinal

SCRIPT, SECONDS = Path(__file__).with_suffix(".R"), 600
COLUMNS = ["x0", "x1", "visit"]
DESIGNS = {
    "clean": {},
    "10% gross outliers": {"contamination": 0.1, "outlier_size": 10},
    "5% off their subject": {
        "rho": 0.9,
        "contamination": 0.05,
        "contamination_type": "within",
        "outlier_size": 7,
    },
    "8-fold spread over time": {"spread": 8},
    "random slopes": {"random_slopes": 0.8},
    "5% decimal slips in x": {
        "coef": [0.3, 0.3],
        "contamination": 0.05,
        "contamination_type": "slip",
    },
    "10% outlying subjects": {
        "contamination": 0.1,
        "contamination_type": "subjects",
        "outlier_size": 5,
    },
}
OURS = {
    "classical": GEERegressor,
    "IRLTS": IRLTSGEERegressor,
    "IRLTS, dispersion": partial(IRLTSGEERegressor, dispersion="visit"),
    "MMRM, resistant": partial(MMRMRegressor, resistant=True),
    "MMRM, random slope": partial(MMRMRegressor, "random_slope", resistant=True),
}


def installed(rival):
    if shutil.which("Rscript") is None:
        print(f"{rival} is skipped: Rscript is not installed.")
        return False
    absent = subprocess.run(["Rscript", SCRIPT, rival], capture_output=True).returncode
    if absent:
        print(f"{rival} is skipped: its R package is not installed.")
    return not absent


def run_ours(estimator, table):
    """Return the seconds, the estimates and their standard errors."""
    start = perf_counter()
    model = estimator(random_state=0).fit(table[COLUMNS], table.y, table.id, time=table.visit)
    coefficients = model.coef_table()
    return perf_counter() - start, coefficients["estimate"], coefficients["std_error"]


def run_rival(rival, tables):
    """Return the same for each table, from one R process."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "samples.csv"
        pd.concat(dict(enumerate(tables)), names=["sample"]).to_csv(path)
        done = subprocess.run(
            ["Rscript", SCRIPT, rival, path], capture_output=True, check=True, timeout=SECONDS
        )
    rows = np.array(done.stdout.split(), dtype=float).reshape(len(tables), -1)
    return [(row[1], *np.split(row[2:], 2)) for row in rows]


def replicate(rivals, rng):
    tables, truths = [], []
    for design in DESIGNS.values():
        data = make_longitudinal(120, **design, random_state=rng)
        table = pd.DataFrame(np.c_[data.X, data.time - 1], columns=COLUMNS)
        slopes = int("random_slopes" in design)
        tables.append(table.assign(y=data.y, id=data.groups, good=~data.outliers, slopes=slopes))
        truths.append(np.r_[data.intercept, data.coef, 0.0])
    fits = {"oracle": [run_ours(GEERegressor, table[table.good]) for table in tables]}
    fits |= {name: [run_ours(ours, table) for table in tables] for name, ours in OURS.items()}
    fits |= {rival: run_rival(rival, tables) for rival in rivals}
    for method, results in fits.items():
        for design, truth, (seconds, estimate, error) in zip(DESIGNS, truths, results, strict=True):
            miss = np.asarray(estimate) - truth
            yield (
                {"design": design, "method": method, "ms": 1000 * seconds}
                | {"failed": np.isnan(miss).any()}
                | {("square", at): value**2 for at, value in enumerate(miss)}
                | {("covered", at): value for at, value in enumerate(abs(miss) <= 1.96 * error)}
            )


def draw(error, coverage, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 4.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for at, method in enumerate(error):
        heights = np.arange(len(error)) + 0.12 * (at - (error.shape[1] - 1) / 2)
        for ax, table in zip(axes, (error, coverage), strict=True):
            ax.plot(table[method], heights, ls="", label=method, **STYLES[at])
    for ax, ideal in zip(axes, (1, 95), strict=True):
        ax.axvline(ideal, color="grey", lw=0.8, zorder=0)
        for row in range(0, len(error), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=-1)
    axes[0].set(xscale="log", xlabel="MSE over the oracle's", ylim=(len(error) - 0.5, -0.5))
    axes[0].xaxis.set_major_formatter("{x:g}")
    axes[0].set_yticks(range(len(error)), error.index)
    axes[1].set(xlabel="Coverage of the worst 95% interval (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main():
    options = parse_options(__doc__, 100)
    rivals = [rival for rival in ("lmrob", "rlmer") if installed(rival)]
    runs = simulate(partial(replicate, rivals), [{}], options)
    if runs["failed"].any():
        print(f"Left out, as they failed: {runs.loc[runs['failed'], 'method'].value_counts()}\n")
    cells = runs[~runs["failed"]].groupby(["design", "method"], sort=False)
    means, terms = cells.mean(), range(len(COLUMNS) + 1)

    def by_method(values):
        return values.unstack().loc[list(DESIGNS), [*OURS, *rivals]]

    squares = means[[("square", at) for at in terms]]
    error = by_method(squares.div(squares.xs("oracle", level="method")).mean(axis=1))
    coverage = by_method(100 * means[[("covered", at) for at in terms]].min(axis=1))
    show("MSE over the oracle's, averaged over the coefficients", error, "{:.2f}")
    show("Coverage of the worst coefficient's 95% interval", coverage, "{:.0f}")
    show("Median milliseconds for a fit and its table", by_method(cells["ms"].median()), "{:.0f}")
    draw(error, coverage, options.output / "race.png")


if __name__ == "__main__":
    main()
