"""Student's t: its log density, and the score of its degrees of freedom."""

import numpy as np
from scipy import special

from .._core import Array


def compute_t_log_density(z: Array, df: Array | float) -> Array:
    """Return the log density of Student's t."""
    # Stirling's series for the ratio of gamma functions; its error is below 1e-3 from df = 2 on.
    constant = -np.log(2 * np.pi) / 2 - (1 / 4 - 1 / (24 * df * df)) / df
    return constant - (df + 1) / 2 * np.log1p(z * z / df)


def compute_df_scores(distances: Array, sizes: Array, df: float) -> tuple[Array, Array]:
    """Return each subject's score for log df, and its expected information."""
    half, total = df / 2, df + sizes
    score = special.digamma(total / 2) - special.digamma(half) - np.log1p(distances / df)
    score += (distances - sizes) / (df + distances)
    # The leading term for large df, with the denominators of the exact form.
    return half * score, sizes * (sizes + 2) / (2 * (total + 2) ** 2)
