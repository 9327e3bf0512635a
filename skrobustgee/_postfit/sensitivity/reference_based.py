"""Conditional mean imputation under assumptions that are based on a reference arm.

The means and covariances are those of Carpenter, Roger and Kenward (2013). Arrays are (subjects,
visits), and (subjects, visits, visits).
"""

import numpy as np

from ..._core import Array

ASSUMPTIONS = ("missing_at_random", "jump_to_reference", "copy_reference", "copy_increments")


def imputed(
    assumption: str, y: Array, gone: Array, means: list[Array], covariances: list[Array]
) -> Array:
    """Fill each NaN of y. ``gone`` marks the visits after leaving; a gap before is at random.

    ``means`` and ``covariances`` hold the subjects' own, and theirs had they been in the reference.
    """
    (own, reference), (matrices, shared) = means, covariances
    at_random = own + _expected(y - own, matrices)
    if assumption == "missing_at_random":
        return at_random
    if assumption == "copy_reference":
        return np.where(gone, reference + _expected(y - reference, shared), at_random)
    # The visits until leaving keep their own distribution, and the later ones follow them by the
    # reference arm's regression.
    later = reference + _expected(np.where(gone, np.nan, at_random - own), shared)
    if assumption == "copy_increments":
        last = np.count_nonzero(~gone, axis=1)[:, None]
        later += np.take_along_axis(np.pad(own - reference, ((0, 0), (1, 0))), last, axis=1)
    return np.where(gone, later, at_random)


def _expected(residuals: Array, matrices: Array) -> Array:
    """Return the residuals with their conditional means in place of NaN."""
    seen = ~np.isnan(residuals)
    known = np.where(seen[:, :, None] & seen[:, None], matrices, np.eye(seen.shape[1]))
    solved = np.linalg.solve(known, np.nan_to_num(residuals)[:, :, None])
    return np.where(seen, residuals, (matrices @ solved)[:, :, 0])
