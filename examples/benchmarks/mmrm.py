"""MMRMRegressor beside R's mmrm, unstructured: their speed, and how often they converge.

python examples/benchmarks/mmrm.py [--quick] [--reps N]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from peers import timed

from skrobustgee import MMRMRegressor

SCRIPT, PEER_SECONDS = Path(__file__).with_suffix(".R"), 1800
# mmrm stops at a looser tolerance, and so falls short of the maximum by up to this much.
AGREEMENT = 0.01


def simulated(rng, subjects, visits, gone, covariates=1):
    """Two arms, and a spread that grows. A high first response makes dropout more likely."""
    time = np.arange(visits)
    spread, correlation = 1 + time / visits, 0.3 + 0.7 * 0.7 ** np.abs(time - time[:, None])
    y = rng.multivariate_normal(0 * time, correlation * np.outer(spread, spread), subjects)
    order = np.argsort(-(y[:, 0] + 2 * rng.normal(size=subjects)))[: round(gone * subjects)]
    y[order] = np.where(time < rng.integers(1, visits, (len(order), 1)), y[order], np.nan)
    ids, visit = np.divmod(np.arange(y.size), visits)
    table = pd.DataFrame(rng.normal(size=(subjects, covariates))[ids]).add_prefix("x")
    return table.assign(y=y.ravel(), id=ids, visit=visit, arm=np.where(ids % 2, "drug", "placebo"))


def run_r(*arguments):
    """Return what the script prints, or None without R or mmrm."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", SCRIPT, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PEER_SECONDS)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    return None if done.returncode else done.stdout


def peer(path, trials, repeats, terms):
    """Return mmrm's seconds and log likelihoods, as two rows; NaN where it is absent or fails."""
    pd.concat(dict(enumerate(trials)), names=["trial"]).dropna().to_csv(path)
    printed = run_r(path, repeats, terms)
    numbers = np.full(2 * len(trials), np.nan) if printed is None else printed.split()
    return np.array(numbers, dtype=float).reshape(-1, 2).T


def ours(table, terms, **options):
    model = MMRMRegressor(formula=terms.replace("visit", "C(visit)"), **options)
    return model.fit(table, table["y"], table["id"], time=table["visit"])


def speed(path, quick):
    rng, terms = np.random.default_rng(0), "x0 + x1 + x2 + x3 + x4 + arm * visit"
    cases = {}
    if run_r(path) is not None:
        cases["fev_data"] = pd.read_csv(path), "RACE + SEX + arm * visit", 21
    for subjects in [100] if quick else [1000, 10_000]:
        cases[f"{subjects} x 8"] = simulated(rng, subjects, 8, 0.3, 5), terms, 3
    print("| Data | mmrm | Ours | Times faster | Resistant | Times faster |\n" + "|---" * 6 + "|")
    for name, (table, terms, repeats) in cases.items():
        fits = (partial(ours, table, terms, resistant=it) for it in (False, True))
        (plain, model), (robust, _) = (timed(it, 1 if quick else 7) for it in fits)
        theirs, likelihood = peer(
            path, [table], 1 if quick or len(table) > 1e4 else repeats, terms
        )[:, 0]
        own = (f"{1000 * it:.3g} ms | {theirs / it:.3g}" for it in (plain, robust))
        print(f"| {name} | {1000 * theirs:.4g} ms | {' | '.join(own)} |", flush=True)
        if abs(likelihood - model.log_likelihood_) > AGREEMENT:
            sys.exit(f"The log likelihoods differ: {model.log_likelihood_} and {likelihood}.")


def long_subjects(quick):
    """Time the growth structure on irregular times, as the subjects get longer."""
    print("\n| Subjects x rows | Seconds | Iterations |\n|---|---|---|")
    for rows in [50] if quick else [500, 5000]:
        rng, ids = np.random.default_rng(0), np.arange(20).repeat(rows)
        time = np.sort(rng.uniform(0, 100, (20, rows)))
        drift = rng.normal(size=time.shape)
        for at, decay in enumerate(np.exp(-0.2 * np.diff(time)).T):
            drift[:, at + 1] = decay * drift[:, at] + np.sqrt(1 - decay**2) * drift[:, at + 1]
        y = drift + rng.normal(size=(20, 1)) + rng.normal(0, 0.02, (20, 1)) * time
        X = np.column_stack([time.ravel(), ids % 2, rng.normal(size=len(ids))])
        y, model = y.ravel() + rng.normal(0, 0.7, len(ids)), MMRMRegressor("growth")
        seconds, _ = timed(partial(model.fit, X, y, ids, time=X[:, 0]), 1 if quick else 3)
        print(f"| 20 x {rows} | {seconds:.2g} | {model.n_iter_} |", flush=True)


def convergence(path, reps, quick):
    rng, terms = np.random.default_rng(0), "x0 + arm * visit"
    print("\n| Subjects | Visits | Gone | Ours, % | mmrm, % | Ours is lower |\n" + "|---" * 6 + "|")
    for cell in list(product((40, 200), (4, 10), (0.3, 0.6)))[: 1 if quick else None]:
        trials = [simulated(rng, *cell) for _ in range(reps)]
        fits, theirs = [ours(it, terms) for it in trials], peer(path, trials, 1, terms)[1]
        lower = sum(
            it.log_likelihood_ < other - AGREEMENT for it, other in zip(fits, theirs, strict=True)
        )
        shares = 100 * np.mean([[it.converged_ for it in fits], np.isfinite(theirs)], axis=1)
        print(
            "| {} | {} | {:.0%} | {:.0f} | {:.0f} | {} |".format(*cell, *shares, lower), flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small data, one repeat")
    parser.add_argument("--reps", type=int, default=50, help="trials for each test of convergence")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        if run_r(path) is None:
            print("mmrm is skipped: it is not installed.")
        speed(path, options.quick)
        long_subjects(options.quick)
        if options.reps:
            convergence(path, 2 if options.quick else options.reps, options.quick)


if __name__ == "__main__":
    main()
