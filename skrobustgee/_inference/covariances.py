"""Sandwich covariances and their small-sample corrections.

With B the bread, u_i a cluster's score and O_i its information, each is the sum of d_i d_i' for
some d_i = B^-1 C_i u_i:

==================  ===========================================
robust              C_i = I
mancl-derouen       C_i = (I - O_i B^-1)^-1
kauermann-carroll   C_i = (I - O_i B^-1)^(-1/2)
cr2                 the same, with other degrees of freedom
fay-graubard        C_i = diag(1 - min(0.75, O_i B^-1))^(-1/2)
==================  ===========================================
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._core import Array, Note, inverse
from .cr2 import Cr2
from .factors import correct_scores
from .likelihood import KenwardRoger, Satterthwaite
from .linearization import Linearization
from .reference import Reference

CORRECTED = ("mancl-derouen", "kauermann-carroll", "fay-graubard", "cr2")
COV_TYPES = ("robust", "naive", *CORRECTED, "bootstrap")
MODEL_BASED = ("naive", "kenward-roger")
RECOMMENDED = "cr2"
PENALIZED = "none"

# A variance that is expected to be this share of the true one gives 95% intervals that cover 92%.
_LEAST_SHARE = 0.8
_FAY_GRAUBARD_BOUND = 0.75


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance in working coordinates; ``dof`` is infinite for a normal reference."""

    matrix: Array
    kind: str
    dof: float
    n_clusters: int
    notes: tuple[Note, ...] = ()
    # The effective number of clusters behind each row of the coefficient table.
    effective: Array | None = None
    # For a model-based covariance by likelihood: the unadjusted matrix, followed by its derivatives
    # along uncorrelated directions of the covariance parameters, each of one standard error.
    cov_derivatives: Array | None = None
    # Whether all the effective numbers are known to be large, without having been computed.
    ample: bool = False
    # For CR2 with no more clusters than coefficients, the coefficients whose standard errors are
    # not valid.
    unsupported: Array | None = None

    @property
    def has_own_dofs(self) -> bool:
        """Whether each contrast has degrees of freedom of its own, in place of ``dof``."""
        return self.kind == "cr2" or self.cov_derivatives is not None


def reference_for(cov: Covariance, fit: Callable[[], Linearization]) -> Reference:
    """Return the distribution to which tests with this covariance are referred."""
    if cov.cov_derivatives is not None:
        kind = Satterthwaite if cov.kind == "naive" else KenwardRoger
        return kind(cov.dof, cov.cov_derivatives[0], cov.cov_derivatives[1:])
    return Cr2.of(fit(), cov.dof) if cov.kind == "cr2" else Reference(cov.dof)


def described(
    matrix: Array, kind: str, n_clusters: int, notes: tuple[Note, ...] = ()
) -> Covariance:
    """Attach the reference distribution, and a note if there are too few clusters for any."""
    size = len(matrix)
    if kind != "naive" and n_clusters <= size:
        message = (
            f"There are {n_clusters} clusters for {size} coefficients. The {kind} covariance needs "
            "more clusters than coefficients, so its standard errors are not valid."
        )
        notes = (Note("fewer_clusters_than_coefficients", "inference", message),)
    dof = np.inf if kind in ("robust", "naive") else float(max(n_clusters - size, 1))
    return Covariance((matrix + matrix.T) / 2, kind, dof, n_clusters, notes)


def no_covariance(size: int, n_clusters: int) -> Covariance:
    """Return a covariance of NaN for a penalized fit, since none would allow for its bias."""
    nothing = np.full((size, size), np.nan)
    return Covariance(nothing, PENALIZED, np.inf, n_clusters, effective=nothing[0].copy())


def covariance(fit: Linearization, kind: str, to_user: Array) -> Covariance:
    """Compute any covariance but the bootstrap. ``to_user`` maps to the caller's coefficients."""
    n_clusters = len(fit.clusters)
    if kind in MODEL_BASED:
        matrix = fit.naive_covariance()
        if fit.cov_derivatives is None:
            return described(matrix, "naive", n_clusters)
        adjusted = matrix if kind == "naive" else matrix + fit.kenward_roger_adjustment
        dof, cov_derivatives = (
            max(fit.clusters.n_rows - len(matrix), 1),
            np.vstack([[matrix], fit.cov_derivatives]),
        )
        return Covariance(
            (adjusted + adjusted.T) / 2, kind, dof, n_clusters, cov_derivatives=cov_derivatives
        )
    if n_clusters == 1:
        message = (
            "There is only one cluster, for which the sandwich covariance is zero and not valid. "
            "The standard errors are the naive ones. Check groups."
        )
        return described(
            fit.naive_covariance(), "naive", 1, (Note("one_cluster", "inference", message),)
        )
    bread = inverse(fit.bread)
    meat = np.zeros_like(bread)
    if kind == "robust":
        for scores in fit.sandwich_scores():
            meat += scores @ scores.T
    else:
        for scores in _corrected_scores(fit, bread, kind, to_user):
            meat += scores.T @ scores
    found = described(bread @ meat @ bread.T, kind, n_clusters)
    if kind != "cr2" or n_clusters > len(meat):
        return found
    # CR2 is unbiased for whatever the clusters' own coefficients leave in the residuals.
    shares = Cr2.of(fit, found.dof).expected_shares(to_user)
    return replace(found, notes=(), unsupported=to_user.any(axis=1) & (shares < _LEAST_SHARE))


def deletion_changes(fit: Linearization) -> Array:
    """Return (B - O_i)^-1 u_i by cluster: the estimate less the estimate without the cluster."""
    bread = inverse(fit.bread)
    blocks = _corrected_scores(fit, bread, "mancl-derouen", np.eye(len(bread)))
    return np.vstack(list(blocks)) @ bread.T


def _corrected_scores(
    fit: Linearization, bread: Array, kind: str, to_user: Array
) -> Iterator[Array]:
    """Yield blocks of C_i u_i."""
    if kind == "fay-graubard":
        # This correction depends on the coordinates, and is defined in the caller's.
        forward = to_user[to_user.any(axis=1)]
        if fit.centred:
            forward[0, 1:] = 0
        backward = np.linalg.inv(forward)
        for scores, factors in fit.information_factors():
            mapped = factors.transform(backward.T, forward @ bread.T)
            leverage = factors.clusters.sum((mapped.left * mapped.right).sum(axis=2)).T
            factor = (1 - np.minimum(leverage, _FAY_GRAUBARD_BOUND)) ** -0.5
            yield (scores @ backward * factor) @ forward
        return
    unit = np.sqrt(np.abs(fit.bread.diagonal())) + 1e-150
    power = 1.0 if kind == "mancl-derouen" else 0.5
    for scores, factors in fit.information_factors():
        corrected = scores / unit
        hat_factors = factors.transform(np.diag(1 / unit), (bread * unit).T)
        for indices, left, right in hat_factors.stack_by_size():
            corrected[indices] = correct_scores(left, right, corrected[indices], power)
        yield corrected * unit
