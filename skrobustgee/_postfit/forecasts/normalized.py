"""Each row's residual given the earlier rows of its subject, in standard deviations."""

import numpy as np

from ..._core import Array
from ..._core.clusters import by_size
from ..._covariance.kernels import NOTHING
from .forecaster import Forecaster, ScaledRows
from .history import Histories

# With this many times its variance added, a row says nothing of the later ones, and its own
# variance still keeps half of its digits.
_LEFT_OUT = 1e8
# The work on a subject grows with the cube of its rows, and takes seconds at this many.
_MOST_ROWS = 3000


def normalized(forecaster: Forecaster, histories: Histories, flagged: Array) -> Array:
    """Solve by the lower Cholesky factor of each subject's covariance."""
    if (largest := histories.clusters.largest) > _MOST_ROWS:
        raise ValueError(
            f"A subject has {largest} rows, and normalized residuals allow {_MOST_ROWS}. Take "
            "kind='standardized'."
        )
    fitted, time = ScaledRows(forecaster, histories), histories.clusters.time
    residuals, found = fitted.residuals / fitted.scales, np.empty(len(time))
    each, codes = forecaster.strata(histories.rows)
    for _, rows in by_size(histories.clusters, 1):
        for code, kernel in enumerate(it.kernel for it in each):
            own = rows[codes[rows[:, 0]] == code]
            matrices = kernel.between(time[own][:, :, None], time[own][:, None])
            variances = kernel.variances(time[own]) * (1 + NOTHING)
            extra = _LEFT_OUT * variances * flagged[own]
            np.einsum("kii->ki", matrices)[:] = variances + extra
            factors = np.linalg.cholesky(matrices)
            pivots = factors.diagonal(axis1=1, axis2=2)
            solved = np.linalg.solve(factors, residuals[own][:, :, None])[:, :, 0]
            found[own] = solved * pivots / np.sqrt(pivots**2 - extra)
    return found
