"""How many clusters a coefficient rests on.

If cluster i adds v_i to the coefficient's variance, the number is (sum v_i)**2 / sum v_i**2: the
count of equal clusters whose sandwich would be as variable. The v_i follow from the model and not
from the residuals, since a cluster that decides a coefficient has no residual to show for it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._core import Array, Note, inverse
from .covariances import RECOMMENDED, Covariance
from .linearization import Linearization
from .wald import critical_value

# Below this many the plain sandwich is noticeably too small.
FEW_CLUSTERS = 25
# The fit warns when a test at 5% would reject a true hypothesis more often than this. The second
# limit holds where at least a third of the clusters count: the study is then plainly small, and the
# advice in the summary is enough.
_WORST_SIZE, _WORST_IF_EVIDENT = 0.15, 0.2
# With K effective clusters, a covariance expects to be (1 - 1 / K) to this power times the truth.
_BIAS_POWERS = {"mancl-derouen": -1, "kauermann-carroll": 0, "fay-graubard": 0}
_ALONE = 1.25
# Below this, a variance rests on the one difference between two clusters.
_LEAST_FOR_CR2 = 2.25
_MOST_NAMED = 5
# With fewer clusters the bound is seldom of use.
_MANY = 1000


def effective_clusters(fit: Linearization, rows: Array) -> Array:
    """Return the number for each linear combination ``rows @ beta``; NaN for a row of zeros."""
    counts = _counts(fit, rows, np.inf)
    assert counts is not None
    return counts


def with_effective(cov: Covariance, fit: Linearization, rows: Array) -> Covariance:
    """Add the effective numbers of clusters.

    If a bound shows early that all are large, they are left to be computed on request.
    """
    counts = _counts(fit, rows, fit.most_variance() if len(fit.clusters) > _MANY else np.inf)
    return replace(cov, effective=counts, ample=counts is None)


def _counts(fit: Linearization, rows: Array, most: float) -> Array | None:
    """No number is below the sum of the v_i over the largest, and ``most`` bounds that."""
    loadings = rows @ inverse(fit.bread)
    # Each variance is then near 1, so that no square overflows.
    loadings /= np.sqrt(np.abs(np.einsum("ij,ij->i", loadings, rows)) + 1e-300)[:, None]
    (total, squares), lengths = np.zeros((2, len(rows))), np.einsum("ij,ij->i", loadings, loadings)
    for shares in fit.variance_shares(loadings):
        total += shares.sum(axis=1)
        squares += np.einsum("pk,pk->p", shares, shares)
        if np.isfinite(most) and (total >= FEW_CLUSTERS * most * lengths).all():
            return None
    return total**2 / np.where(squares > 0, squares, np.nan)


def likely_size(counts: Array, kind: str, dof: float) -> Array:
    """Return how often a test at 5% rejects the truth, taking its statistic as a scaled t."""
    if kind == "cr2":  # CR2 is valid for few clusters, but not for one or two.
        return np.where(counts < _LEAST_FOR_CR2, 1.0, 0.05)
    counts = np.maximum(counts, 1.01)
    bias = (1 - 1 / counts) ** _BIAS_POWERS.get(kind, 1)
    return 2 * special.stdtr(counts - 1, -critical_value(0.95, dof) * np.sqrt(bias))


def listed(counts: Array, names: Sequence[str], chosen: Array) -> str:
    """List the coefficients in a mask, those of the fewest clusters first."""
    low = [at for at in np.argsort(counts.round(6), kind="stable") if chosen[at]]
    shown = ", ".join(f"{names[at]} ({counts[at]:.1f})" for at in low[:_MOST_NAMED])
    return shown + (f" and {len(low) - _MOST_NAMED} more" if len(low) > _MOST_NAMED else "")


def too_few_notes(cov: Covariance, counts: Array, names: Sequence[str]) -> list[Note]:
    """Return a warning for the coefficients that rest on too few clusters for their test."""
    if cov.cov_derivatives is not None:  # A likelihood pools all subjects' residuals.
        return []
    notes = list[Note]()
    if (lost := cov.unsupported) is not None and lost.any():
        shown = ", ".join(np.array(names)[lost][:_MOST_NAMED])
        shown += " and others" * int(lost.sum() > _MOST_NAMED)
        message = (
            f"There are {cov.n_clusters} clusters for {len(lost)} coefficients. Single clusters "
            f"determine {lost.sum()} of those, as with a dummy for each, so their standard errors "
            f"are not valid: {shown}. Report them without a test."
        )
        notes, counts = (
            [Note("unsupported_coefficients", "inference", message)],
            np.where(lost, np.nan, counts),
        )
    elif cov.kind != "naive" and lost is None and cov.n_clusters <= len(cov.matrix):
        return []  # That case has a warning of its own.
    worst = np.where(3 * counts < cov.n_clusters, _WORST_SIZE, _WORST_IF_EVIDENT)
    low = likely_size(counts, cov.kind, cov.dof) > worst
    if not low.any() or cov.n_clusters == 1:
        return notes
    corrected = likely_size(counts[low], RECOMMENDED, max(cov.n_clusters - len(cov.matrix), 1))
    remedy = (
        f"Use cov_type={RECOMMENDED!r}."
        if corrected.max() <= _WORST_SIZE
        else "No cov_type corrects that. Look for a mistyped level or value, merge rare levels, or "
        "report these coefficients without a test."
    )
    alone = " One cluster alone determines the first." if np.nanmin(counts) < _ALONE else ""
    message = (
        "Too few clusters inform some coefficients, so their standard errors and tests cannot be "
        f"trusted. Of {cov.n_clusters} clusters, the effective number is low for "
        f"{listed(counts, names, low)}.{alone} {remedy}"
    )
    return [*notes, Note("few_effective_clusters", "inference", message)]
