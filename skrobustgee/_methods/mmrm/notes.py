"""Warnings on the parts of a fitted covariance that the data do not determine."""

import numpy as np

from ..._core import Array, Clusters, Note
from ..._covariance.structures import Growth, Structure
from .optimiser import Maximum


def unseen_pairs(structure: Structure, clusters: Clusters) -> Array:
    """Mark the pairs of visits whose covariance is a parameter that no subject informs."""
    count = structure.n_visits
    if not structure.needs_visits:
        return np.zeros((count, count), dtype=bool)
    seen = np.zeros((len(clusters), count))
    seen[clusters.repeat(np.arange(len(clusters))), structure.place(clusters.time)] = 1
    size = len(structure.start(np.ones(count)))
    which = structure.matrices(np.arange(size), np.arange(count)[None])[0][0]
    return np.bincount(which.ravel(), (seen.T @ seen).ravel())[which] == 0


def notes_on(
    found: Maximum, thetas: list[Array], cov_root: Array, unseen: Array
) -> tuple[tuple[Note, ...], str | None]:
    """Return the warnings, and a remark for the summary."""
    structure, notes = found.likelihood.structure, list[Note]()
    visits, slopes = structure.visits, found.likelihood.slopes
    if found.singular:
        count = sum(len(stack.who) for stack in found.likelihood.stacks)
        shared = visits is not None and len(found.likelihood.stacks[0].places) == 1
        at = found.likelihood.least_variance[1]
        where = f" at time {visits[at]:g}" if shared and visits is not None else ""
        message = (
            f"The likelihood has no maximum: the variance{where}, given a subject's earlier "
            "rows, falls to its boundary of 0, and no standard error or test is valid. Leave out a "
            "visit at which y is constant, such as the change at baseline. If there are too few "
            f"subjects, here {count}, or too few reach the late visits, take a simpler covariance, "
            "such as 'ar1'."
        )
        return (Note("no_maximum", "convergence", message),), None
    if unseen.any() and visits is not None:
        first, second = visits[np.argwhere(unseen)[0]]
        message = (
            f"{unseen.sum() // 2} pair(s) of visits, such as times {first:g} and {second:g}, are "
            "never seen together in a subject, so their covariance is unknown and NaN. The fit "
            "does not need it. For the whole matrix, take a simpler covariance, such as 'ar1'."
        )
        notes.append(Note("unseen_visit_pairs", "correlation", message))
    if boundary := next(filter(None, map(structure.boundary, thetas)), None):
        message = f"The covariance is at its boundary: {boundary}"
        if isinstance(structure, Growth):  # This structure has more parts than most data need.
            return tuple(notes), f"{message}."
        remedy = "The data support no more than that: try covariance='exchangeable' or 'ar1'."
        notes.append(Note("covariance_boundary", "correlation", f"{message}. {remedy}"))
    elif cov_root.shape[1] < np.count_nonzero(slopes.complete) and not isinstance(
        structure, Growth
    ):
        message = (
            "The data do not determine every parameter of the covariance, as when the mean fits "
            "all the rows of a visit exactly, so standard errors that depend on those are not "
            "valid. Leave that visit out, or take a simpler covariance."
        )
        notes.append(Note("covariance_undetermined", "correlation", message))
    return tuple(notes), None
