"""The bootstrap over clusters."""

from collections.abc import Callable

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed

from .._core import Array, Note
from .covariances import Covariance, described

# Refits the rows at these positions under these new group codes; None if that is impossible.
Refit = Callable[[Array, Array], Array | None]


def bootstrap_covariance(
    refit: Refit, groups: Array, n_resamples: int, seed: int, n_jobs: int | None, verbose: bool
) -> Covariance:
    """Return the covariance of refits to resampled clusters. It does not depend on ``n_jobs``."""
    sizes = np.bincount(groups)
    sizes = sizes[sizes > 0]
    rows = np.argsort(groups, kind="stable")
    n_batches = min(n_resamples, 4 * effective_n_jobs(n_jobs))
    batches = Parallel(n_jobs=n_jobs, verbose=10 * verbose)(
        delayed(_resample)(refit, rows, sizes, seed, numbers)
        for numbers in np.array_split(np.arange(n_resamples), n_batches)
    )
    fits = [fit for batch in batches for fit in batch if fit is not None]
    failed = n_resamples - len(fits)
    cause = (
        f"{failed} of {n_resamples} bootstrap resamples could not be fitted: they lack a level or "
        "a class, are separated, or did not converge."
    )
    if len(fits) < 2:
        raise ValueError(f"{cause} Choose another cov_type.")
    notes: tuple[Note, ...] = ()
    if failed > 0.02 * n_resamples:
        notes = (
            Note(
                "failed_resamples",
                "inference",
                f"{cause} The standard errors come from the others.",
            ),
        )
    return described(np.atleast_2d(np.cov(np.transpose(fits))), "bootstrap", len(sizes), notes)


def _resample(
    refit: Refit, rows: Array, sizes: Array, seed: int, numbers: Array
) -> list[Array | None]:
    starts = np.cumsum(sizes) - sizes
    fits = []
    for number in numbers:
        drawn = np.random.default_rng([seed, number]).integers(len(sizes), size=len(sizes))
        counts = sizes[drawn]
        # A cluster that is drawn twice counts as two clusters.
        groups = np.arange(len(drawn)).repeat(counts)
        positions = np.arange(len(groups)) + (starts[drawn] - np.cumsum(counts) + counts)[groups]
        fits.append(refit(rows[positions], groups))
    return fits
