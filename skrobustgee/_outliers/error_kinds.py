"""Typing slips and missing-value codes: which values could be one, and their corrected values."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from .._core import DEFAULT_CUTOFF, Array
from .prediction import Prediction


class Kind(IntEnum):
    """The components of the mixture. From ``BATCH`` on they are errors, and each slip is one."""

    VALID = 0
    EXTRA_ZERO = auto()
    BATCH = auto()
    MISFILED = auto()
    GROSS = auto()
    CODE = auto()
    SLIP = auto()


# A decimal point moves by up to this many digits, and values have up to as many decimals.
MAX_DECIMALS = 3
_EXPONENTS = [sign * digits for digits in range(1, MAX_DECIMALS + 1) for sign in (1, -1)]
# Pairs of units, with the factor and the constant from the first to the second.
_UNITS = [
    ("kilograms", "pounds", 2.20462262, 0.0),
    ("inches", "centimetres", 2.54, 0.0),
    ("Celsius", "Fahrenheit", 1.8, 32.0),
]
# Each slip's name, and the factor and the constant that turn the correct value into the recorded.
SLIPS = [("decimal point", 10.0**exponent, 0.0) for exponent in _EXPONENTS] + [("sign", -1.0, 0.0)]
for _first, _second, _factor, _constant in _UNITS:
    SLIPS.append((f"{_second} for {_first}", _factor, _constant))
    SLIPS.append((f"{_first} for {_second}", 1 / _factor, -_constant / _factor))
_FACTORS, _CONSTANTS = np.array([slip[1:] for slip in SLIPS]).T[:, :, None]
SHRINKING_SLIPS = slice(1, len(_EXPONENTS), 2)
SIGN_SLIPS = slice(len(_EXPONENTS), len(_EXPONENTS) + 1)
DECIMAL_SLIPS, UNIT_SLIPS = slice(len(_EXPONENTS)), slice(-2 * len(_UNITS), None)
# A temperature lies within this many degrees Celsius of 0. Otherwise 75 kg, written in pounds,
# could also be 75 degrees, written in Fahrenheit.
MAX_CELSIUS = 50.0
# Codes for a missing value read like 99, 999.9 or -9999, and have this density per unit of z.
CODE_DENSITY = 100.0
_CODES = [
    10.0**digits - 10.0**-decimals
    for digits in range(2, 2 * MAX_DECIMALS + 1)
    for decimals in range(MAX_DECIMALS)
]


@dataclass(frozen=True, eq=False)
class SlipCandidates:
    """Pairs of a slip and a row that it could explain, with the corrected value and a factor."""

    slip_index: Array
    row_index: Array
    corrected: Array
    factor: Array


def undo_slips(prediction: Prediction, unit_precision: float) -> SlipCandidates:
    """Return the slips that could explain each value.

    The factor is the Jacobian. It falls to 0 unless the correction brings the value over 2 standard
    deviations closer, since a slip that changes little cannot be told from a valid value. The
    factors between units are 2 to 3, so for them it also falls unless the corrected value is over
    ``unit_precision`` times its standard deviation.
    """
    tail_rows = np.flatnonzero(np.abs(prediction.z) > 2)
    tail = prediction.take(tail_rows)
    corrected = (tail.y - _CONSTANTS) / _FACTORS
    improvement = np.abs(tail.z) - np.abs(tail.standardize(corrected))
    factors = np.clip(improvement - 2, 0, 1) / np.abs(_FACTORS)
    if tail.family.counts:  # A count with a further digit has no Jacobian, but must end in 0.
        factors *= np.where(_FACTORS > 1, _FACTORS * (corrected == np.rint(corrected)), 1)
        factors[DECIMAL_SLIPS.stop :] = 0
    else:
        converted = corrected[UNIT_SLIPS]
        precision = converted * tail.compute_nodes(converted)[1][0]
        factors[UNIT_SLIPS] /= 1 + (unit_precision / precision) ** 2
        factors[-2:] *= np.abs([corrected[-2], tail.y]) < MAX_CELSIUS
    pairs = np.nonzero((factors > 0) & tail.family.accepts(corrected))
    return SlipCandidates(pairs[0], tail_rows[pairs[1]], corrected[pairs], factors[pairs])


def find_repeated_extremes(y: Array) -> Array:
    """Return the smallest and the largest value, and each one's degree of being a code, as rows.

    It must occur over twice, and be nearer to no other value than to the median, as a ceiling is.
    """
    extremes = np.array([y.min(), y.max()])
    inner = y[(y > extremes[0]) & (y < extremes[1])]
    if not inner.size:
        return np.array([extremes, [0, 0]])
    gaps = (extremes - [inner.min(), inner.max()]) / (extremes - np.median(inner))
    is_repeated = np.sum(y == extremes[:, None], axis=1) > 2
    return np.array([extremes, np.clip(2 * gaps - 1, 0, 1) * is_repeated])


def is_missing_code(values: Array) -> Array:
    return np.abs(np.abs(values[:, None]) / _CODES - 1).min(axis=1) < 1e-7


def compute_code_density(marginal: Prediction, extremes: Array) -> Array:
    """Return the density of a missing-value code, which lies outside the population's range."""
    degrees = np.clip(np.abs(marginal.z) - DEFAULT_CUTOFF, 0, 1)
    rows = np.flatnonzero(degrees)
    values = marginal.y[rows]
    degrees[rows] *= np.maximum(
        is_missing_code(values), extremes[1] @ (values == extremes[0][:, None])
    )
    return CODE_DENSITY * degrees


def count_decimals(values: Array) -> int | None:
    """Return the number of decimals to which 95% of the values are recorded, if it is small."""
    for decimals in range(MAX_DECIMALS + 1):
        if np.count_nonzero(has_decimals(values, decimals)) > 0.95 * len(values):
            return decimals
    return None


def has_decimals(values: Array, decimals: int) -> Array:
    """Return which values have at most this many decimals, up to the rounding of a float32."""
    scaled = np.abs(values) * 10.0**decimals
    return np.abs(scaled - np.rint(scaled)) <= np.minimum(2e-7 * scaled, 0.01)


def swap_digits(y: Array) -> Iterator[Array]:
    """Yield the values with each pair of adjacent digits swapped; NaN where there is none."""
    scaled = np.abs(y) * 10.0**MAX_DECIMALS
    whole = np.where(np.abs(scaled - np.rint(scaled)) < 1e-6 * scaled, np.rint(scaled), np.nan)
    for power in range(9):
        unit = 10.0**power
        low_digit, high_digit = whole // unit % 10, whole // (10 * unit) % 10
        swapped = np.sign(y) * (whole + 9 * unit * (low_digit - high_digit)) / 10.0**MAX_DECIMALS
        is_written = (whole >= 10 * unit) & ((power >= MAX_DECIMALS) | (whole % (10 * unit) > 0))
        yield np.where(is_written, swapped, np.nan)


def remove_doubled_digit(y: Array) -> Array:
    """Return the values without a repeated leading digit, 3.4 for 33.4; otherwise NaN."""
    size = np.abs(y)
    unit = 10.0 ** np.floor(np.log10(size))
    leading_digit = size // unit
    is_doubled = (size >= 10) & (size // (unit / 10) % 10 == leading_digit)
    return np.where(is_doubled, np.sign(y) * (size - leading_digit * unit), np.nan)
