"""Run and time the other packages. Each runner returns (seconds, coefficients)."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

PEER_SECONDS = 120
PEER_BYTES = 8 * 2**30


class Unavailable(Exception):
    """The peer is not installed, or went past its limit of time or memory."""


def timed(function, repeats):
    """Return the median time of a call, and its last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def _limit_memory():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (PEER_BYTES, PEER_BYTES))


def run_r(package, data, family, correlation, repeats):
    if shutil.which("Rscript") is None:
        raise Unavailable("Rscript is not installed")
    table = np.column_stack([data.y, data.groups, data.X])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        table.tofile(path)
        arguments = [package, path, table.shape[1], family, correlation, repeats]
        try:
            done = subprocess.run(
                ["Rscript", Path(__file__).with_name("peers.R"), *map(str, arguments)],
                capture_output=True,
                text=True,
                timeout=PEER_SECONDS,
                preexec_fn=_limit_memory if sys.platform == "linux" else None,
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"it took over {PEER_SECONDS} s") from None
    if done.returncode:
        missing = done.returncode == 3
        raise Unavailable("it is not installed" if missing else done.stderr.strip()[-200:])
    seconds, *coefficients = map(float, done.stdout.split())
    return seconds, np.array(coefficients)


def run_pyfixest(data, family, correlation, repeats):
    """Least squares with clustered standard errors, which is the GEE under independence."""
    try:
        import pyfixest
    except ImportError:
        raise Unavailable("it is not installed") from None
    table = pd.DataFrame(data.X).add_prefix("x")
    formula, table = "y ~ " + " + ".join(table), table.assign(y=data.y, id=data.groups)

    def fit():
        return pyfixest.feols(formula, table, vcov={"CRV1": "id"})

    fit()  # The first call compiles.
    seconds, result = timed(fit, repeats)
    return seconds, result.coef().to_numpy()


def run_statsmodels(data, family, correlation, repeats):
    try:
        import statsmodels.api as sm
    except ImportError:
        raise Unavailable("it is not installed") from None
    X = sm.add_constant(data.X)

    def fit():
        if family == "multinomial":
            return sm.MNLogit(data.y, X).fit(disp=False)
        structure = sm.cov_struct.Exchangeable()
        if correlation == "ar1":
            structure = sm.cov_struct.Autoregressive(grid=True)
        distribution = getattr(sm.families, family.capitalize())()
        return sm.GEE(data.y, X, data.groups, family=distribution, cov_struct=structure).fit()

    seconds, result = timed(fit, repeats)
    return seconds, result.params.T.ravel()
