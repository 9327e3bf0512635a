"""Losses that are trimmed or capped."""

from collections.abc import Sized
from typing import Any

import numpy as np
import pandas as pd

from .._core import Array
from .._core.arrays import EPS
from .._core.families import FAMILIES
from .._inputs.parameters import POSITIVE, SHARE, check
from .._inputs.vectors import as_floats, check_range, one_column, read_numbers, weights_or_ones
from ._capping import count_dispersion, label_caps, robust_dispersion


def _trimmed_mean(losses: Array, trim: float, sample_weight: Any) -> float:
    """Average the smallest losses that make up 1 - trim of the weight."""
    check("trim", trim, SHARE)
    order = np.argsort(losses)
    weights = weights_or_ones(sample_weight, len(losses))[order]
    kept = (1 - trim) * weights.sum()
    shares = np.clip(kept - (np.cumsum(weights) - weights), 0, weights) / kept
    counted = shares > 1e-14
    return float(losses[order][counted] @ shares[counted])


def trimmed_squared_error(
    y_true: Any, y_pred: Any, *, trim: float = 0.5, sample_weight: Any = None
) -> float:
    """Return the mean of the smallest squared errors.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The responses.
    y_pred : array-like of shape (n_samples,)
        The predictions.
    trim : float, default=0.5
        The share of the rows, those with the largest errors, to ignore. It should exceed the
        share of outliers. A row on the boundary counts in part.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import trimmed_squared_error
    >>> trimmed_squared_error([1, 2, 3, 400], [2, 3, 4, 5], trim=0.5)
    1.0
    """
    return trimmed_deviance(
        y_true, y_pred, family="gaussian", trim=trim, sample_weight=sample_weight
    )


def trimmed_deviance(
    y_true: Any, y_pred: Any, *, family: str, trim: float = 0.5, sample_weight: Any = None
) -> float:
    """Return the mean of the smallest unit deviances.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The responses.
    y_pred : array-like of shape (n_samples,)
        The predicted means. One that is impossible for the family has an infinite deviance.
    family : str
        Whose deviance to use. That of the negative binomial has theta 1, and Tweedie's has power
        1.5, so that fits with other settings are measured alike.
    trim : float, default=0.5
        The share of the rows to ignore. Where most responses are one value (binary data, or
        mostly zero counts), keep it well below the share of the other values.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import trimmed_deviance
    >>> trimmed_deviance([1, 2, 3, 400], [1, 2, 3, 4], family="poisson", trim=0.25)
    0.0
    """
    return _trimmed_mean(_deviances(y_true, y_pred, family)[1], trim, sample_weight)


def _deviances(y_true: Any, y_pred: Any, family: str) -> tuple[Array, Array]:
    """Return the responses and their unit deviances."""
    check("family", family)
    distribution = FAMILIES[family]
    y = as_floats("y_true", responses_of(y_true))
    check_range("y_true", y, distribution)
    mu = read_numbers("y_pred", y_pred, len(y))
    with np.errstate(all="ignore"):
        losses = np.where(distribution.valid(mu), distribution.deviance(y, mu), np.inf)
    return y, np.where(y == mu, 0.0, losses)


def trimmed_log_loss(
    y_true: Any, y_proba: Any, *, trim: float = 0.1, labels: Any = None, sample_weight: Any = None
) -> float:
    """Return the mean of the smallest log losses.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The labels.
    y_proba : array-like of shape (n_samples, n_classes) or (n_samples,)
        The probabilities of the classes, or of the second of two.
    trim : float, default=0.1
        The share of the rows to ignore. Trimming favours overconfident fits, so keep it near the
        share of wrong labels.
    labels : array-like of shape (n_classes,), default=None
        The class of each column; by default the sorted values of ``y_true``. A row of any other
        class has probability 0.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import trimmed_log_loss
    >>> round(trimmed_log_loss([0, 1, 1, 0], [0.5, 0.5, 0.5, 1.0], trim=0.25), 3)
    0.693
    """
    return _trimmed_mean(_log_losses(y_true, y_proba, labels)[1], trim, sample_weight)


def _log_losses(y_true: Any, y_proba: Any, labels: Any) -> tuple[Array, Array]:
    """Return a code for each label, and its log loss."""
    y = np.asarray(responses_of(y_true), dtype=object)
    proba = np.asarray(y_proba, dtype=float)
    if proba.ndim == 1:
        proba = np.column_stack([1 - proba, proba])
    classes = pd.Index(np.unique(y) if labels is None else np.asarray(labels), dtype=object)
    if proba.shape != (len(y), len(classes)):
        raise ValueError(
            f"y_proba has shape {proba.shape}, but there are {len(y)} rows and {len(classes)} "
            "classes. If y_true lacks a class, pass labels."
        )
    if not (proba.min() >= 0 and np.allclose(proba.sum(axis=1), 1, atol=1e-5)):
        raise ValueError("y_proba must hold probabilities that sum to 1 in each row.")
    columns = classes.get_indexer(y)
    if (columns < 0).all():
        raise ValueError(f"y_true holds none of the labels {list(classes)}.")
    own = np.where(columns < 0, 0.0, proba[np.arange(len(y)), columns])
    return columns + 1, -np.log(np.maximum(own, EPS))


def capped_squared_error(
    y_true: Any, y_pred: Any, *, cap: float = 3.0, sample_weight: Any = None
) -> float:
    """Return the mean squared error, with no error counting for more than the cap.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The responses.
    y_pred : array-like of shape (n_samples,)
        The predictions.
    cap : float, default=3.0
        The largest error, in robust standard deviations of these errors.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import capped_squared_error
    >>> losses = [capped_squared_error([1, 2, 3, wild], [2, 3, 4, 5]) for wild in (400, 4000)]
    >>> losses[0] == losses[1]
    True
    """
    return capped_deviance(y_true, y_pred, family="gaussian", cap=cap, sample_weight=sample_weight)


def capped_deviance(
    y_true: Any, y_pred: Any, *, family: str, cap: float = 3.0, sample_weight: Any = None
) -> float:
    """Return the mean unit deviance, with no row counting for more than the cap.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The responses.
    y_pred : array-like of shape (n_samples,)
        The predicted means. One that is impossible for the family costs the cap.
    family : str
        Whose deviance to use. That of the negative binomial has theta 1, and Tweedie's has power
        1.5, so that fits with other settings are measured alike.
    cap : float, default=3.0
        The largest deviance residual, in robust standard deviations of these residuals. For counts
        that deviation is at least 1. A binary response is capped as in ``capped_log_loss``.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import capped_deviance
    >>> capped_deviance([1, 2, 3, 400], [1, 2, 3, 4], family="poisson")
    2.25
    """
    check("cap", cap, POSITIVE)
    y, losses = _deviances(y_true, y_pred, family)
    weights = weights_or_ones(sample_weight, len(y))
    limit: Array | float
    if FAMILIES[family].binary:
        limit = 2 * label_caps((y > 0.5).astype(np.intp), weights, cap)
    elif FAMILIES[family].counts:
        limit = cap**2 * count_dispersion(y, losses, weights)
    else:
        limit = cap**2 * robust_dispersion(losses, weights)
    return _capped_mean(losses, limit, weights)


def capped_log_loss(
    y_true: Any, y_proba: Any, *, cap: float = 3.0, labels: Any = None, sample_weight: Any = None
) -> float:
    """Return the mean log loss, with no label counting for more than the cap.

    Parameters
    ----------
    y_true : array-like of shape (n_samples,)
        The labels.
    y_proba : array-like of shape (n_samples, n_classes) or (n_samples,)
        The probabilities of the classes, or of the second of two.
    cap : float, default=3.0
        The largest deviance residual: at 3, no probability counts as less than 0.011. For a rare
        class the limit is a tenth of its share, if that is lower.
    labels : array-like of shape (n_classes,), default=None
        The class of each column; by default the sorted values of ``y_true``.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights.

    Returns
    -------
    float
        The loss.

    Examples
    --------
    >>> from skrobustgee.metrics import capped_log_loss
    >>> round(capped_log_loss([0, 1, 1, 0], [0.0, 1.0, 1.0, 1.0]), 3)
    1.125
    """
    check("cap", cap, POSITIVE)
    codes, losses = _log_losses(y_true, y_proba, labels)
    weights = weights_or_ones(sample_weight, len(codes))
    return _capped_mean(losses, label_caps(codes, weights, cap), weights)


def _capped_mean(losses: Array, limit: Array | float, weights: Array) -> float:
    counted = weights > 0
    return float(np.average(np.minimum(losses, limit)[counted], weights=weights[counted]))


def responses_of(y_true: Any) -> Any:
    if not isinstance(y_true, Sized) or getattr(y_true, "ndim", 1) == 0 or not len(y_true):
        raise ValueError("y_true must hold at least one value.")
    return one_column("y_true", y_true, len(y_true))
