"""The slip that the mixture's posterior names for a flagged value, and the corrected value."""

import numpy as np

from .._core import Array
from .error_kinds import (
    DECIMAL_SLIPS,
    SLIPS,
    Kind,
    has_decimals,
    remove_doubled_digit,
    swap_digits,
    undo_slips,
)
from .mixture import ErrorMixture
from .prediction import Prediction

# Among more flagged rows at one visit, no pair could stand out.
_MAX_PAIRED_ROWS = 300


@np.errstate(all="ignore")
def name_slips(
    mixture: ErrorMixture,
    prediction: Prediction,
    visits: Array | None,
    is_whole_subject: Array,
    decimals: int | None,
) -> tuple[Array, Array]:
    """Name the slip that is twice as likely as all other errors together; else "" and NaN.

    Swapped digits, a doubled digit and swapped subjects are ways in which a single value is
    misfiled or gross. They name a value, but do not raise its odds, which would then jump with its
    last digit. A corrected value has the column's ``decimals``.
    """
    y = prediction.y
    posterior, density = mixture.compute_posterior(prediction)
    joint = posterior * density * prediction.compute_nodes(y)[1].sum(axis=0)
    slips = undo_slips(prediction, mixture.unit_precision)
    corrected = np.full(joint.shape, np.nan)
    corrected[Kind.SLIP + slips.slip_index, slips.row_index] = slips.corrected

    doubled = remove_doubled_digit(y)
    share = mixture.shares[Kind.MISFILED : Kind.CODE].sum() / len(SLIPS) * ~is_whole_subject
    # A doubled digit makes a value about tenfold, so the fitted share of that slip includes it.
    doubled_share = mixture.shares[Kind.SLIP] * ~is_whole_subject
    by_doubled = doubled_share * _compute_density(mixture, prediction, doubled)
    if decimals is not None and not prediction.family.counts:
        # A moved decimal point cannot give a value more decimals than the column has.
        moved = joint[Kind.SLIP :][DECIMAL_SLIPS]
        is_exact = has_decimals(corrected[Kind.SLIP :][DECIMAL_SLIPS], decimals)
        moved *= is_exact | np.isnan(doubled)
        by_doubled *= ~is_exact[0]
    else:
        by_doubled *= 0.1  # The Jacobian of the tenfold slip, which then remains the likelier name.
    error_density = joint[Kind.EXTRA_ZERO :].sum(axis=0)
    swapped = np.array([*swap_digits(y)])
    swap_counts = np.maximum(np.isfinite(swapped).sum(axis=0), 1)
    by_swap = share * _compute_density(mixture, prediction, swapped) / swap_counts
    by_partner, partner_values = _find_partners(mixture, prediction, visits, error_density)
    by_partner *= share

    names = ["missing-value code", *(slip[0] for slip in SLIPS)]
    names += ["swapped digits"] * len(swapped) + ["doubled digit", "swapped subjects"]
    densities = np.vstack([joint[Kind.CODE :], by_swap, by_doubled, by_partner])
    best, rows = densities.argmax(axis=0), np.arange(len(y))
    total = error_density + by_swap.sum(axis=0) + by_doubled + by_partner
    is_named = densities[best, rows] > 2 * (total - densities[best, rows])
    values = np.vstack([corrected[Kind.CODE :], swapped, doubled, partner_values])[best, rows]
    if prediction.family.counts:
        values = np.rint(values)
    elif decimals is not None:
        values = values.round(decimals)
    return np.where(is_named, np.array(names, object)[best], ""), np.where(is_named, values, np.nan)


def _compute_density(mixture: ErrorMixture, prediction: Prediction, values: Array) -> Array:
    """Return the density of these values if they are valid; 0 for NaN."""
    z, weights = prediction.compute_nodes(values)
    return np.nan_to_num(np.sum(mixture.compute_valid_density(z) * weights, axis=0))


def _find_partners(
    mixture: ErrorMixture, prediction: Prediction, visits: Array | None, error_density: Array
) -> tuple[Array, Array]:
    """Return the density of each row's likeliest exchange at its visit, and the value it gives."""
    densities, values = np.zeros((2, len(error_density)))
    if visits is None:
        return densities, values
    order = np.argsort(visits, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(visits[order])) + 1):
        if 1 < len(rows) <= _MAX_PAIRED_ROWS:
            candidates = np.repeat(prediction.y[rows, None], len(rows), axis=1)
            fits = _compute_density(mixture, prediction.take(rows), candidates)
            pairs = (
                fits * fits.T * (1 - np.eye(len(rows))) / (error_density[rows, None] * len(rows))
            )
            densities[rows] = pairs.max(axis=0)
            values[rows] = prediction.y[rows[pairs.argmax(axis=0)]]
    return densities, values
