"""Scorers, which predict the test rows and take one of the losses."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import MetadataRequest

from .._core import Array
from .._core.families import FAMILIES
from .._inputs.arguments import Arguments
from .._inputs.missing import patched
from .._inputs.notes import ROUTING_LINE
from .._inputs.parameters import CONSTRAINTS, POSITIVE, SHARE, check, one_of
from .._inputs.responses import coded_labels, coded_outcomes
from .._inputs.routing import check_fit_takes
from .._inputs.vectors import as_floats, scored_weights
from .._postfit.models.model import FittedModel
from .._postfit.tables.wrappers import last_step
from ._losses import (
    capped_deviance,
    capped_log_loss,
    responses_of,
    trimmed_deviance,
    trimmed_log_loss,
)
from ._routed import routed, without_shells

_DEFAULT_TRIM = {"squared_error": 0.5, "deviance": 0.5, "log_loss": 0.1}


class _Scorer(ABC):
    """Unlike scikit-learn's scorers, this asks for the test rows' offset and predicts with it."""

    loss: str
    family: str | None
    _requests: Mapping[str, Any] = {"offset": True, "sample_weight": True}

    @abstractmethod
    def _of_means(self, y: Any, mu: Array, family: str, sample_weight: Any) -> float: ...

    @abstractmethod
    def _of_labels(self, y: Any, proba: Array, labels: Array, sample_weight: Any) -> float: ...

    def __call__(self, estimator: Any, X: Any, y: Any, **given: Any) -> float:
        given = dict.fromkeys(self._requests) | self._known(given)
        model = without_shells(estimator)
        final, sample_weight = last_step(model), given.pop("sample_weight")
        if given["offset"] is not None:
            check_fit_takes(final, "offset")
        if sample_weight is not None and get_config()["enable_metadata_routing"]:
            check_fit_takes(final, "sample_weight")
        family = "gaussian" if self.loss == "squared_error" else self.family
        classifies = hasattr(final, "predict_proba")

        def predicted(method: str) -> tuple[Any, Array, Any]:
            found = routed(model, method, X, given, self._requests)
            return _whole_rows(final, y, found, sample_weight)

        if classifies and (family is None or FAMILIES[family].binary):
            y, proba, weights = predicted("predict_proba")
            loss = self._of_labels(y, proba, final.classes_, weights)
            return -loss if self.loss == "log_loss" else -2 * loss  # The deviance is twice that.
        if classifies and family is not None and len(final.classes_) == 2:
            y, proba, weights = predicted("predict_proba")
            events = coded_labels(responses_of(y), final.classes_.tolist())
            return -self._of_means(events, proba[:, 1], family, weights)
        if not classifies and is_classifier(final) and self.loss != "squared_error":
            raise ValueError(f"The {self.loss} needs probabilities, and {final} gives none.")
        family = family or _family_of(final)
        y, mu, sample_weight = predicted("predict")
        if isinstance(model := getattr(final, "fitted_model_", None), FittedModel):
            y = coded_outcomes(responses_of(y), model.labels.outcomes)
        if self.loss != "log_loss":
            return -self._of_means(y, mu, family, sample_weight)
        if not FAMILIES[family].binary:
            raise ValueError(f"The log loss needs probabilities, not family={family!r}.")
        y = as_floats("y", responses_of(y))
        if not np.isin(y, (0, 1)).all():
            raise ValueError("The log loss needs y to be 0 or 1. Score proportions by deviance.")
        return -self._of_labels(y, np.clip(mu, 0, 1), np.array([0.0, 1.0]), sample_weight)

    def _accept_sample_weight(self) -> bool:
        """A search with several scorers asks this of each, when routing is off."""
        return True

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=type(self).__name__)
        for name, alias in self._requests.items():
            request.score.add_request(param=name, alias=alias)
        return request

    def set_score_request(self, **requests: Any) -> _Scorer:
        """Ask for an argument under an alias, or not at all, as scikit-learn's scorers do."""
        vars(self)["_requests"] = {**self._requests, **self._known(requests)}
        return self

    def _known(self, given: dict[str, Any]) -> dict[str, Any]:
        if unknown := sorted(given.keys() - self._requests.keys()):
            raise TypeError(f"This scorer takes {list(self._requests)}, and got {unknown}.")
        return given


# Pickled searches name these two classes and their fields.
@dataclass(frozen=True)
class _TrimmedScorer(_Scorer):
    """Minus a trimmed loss."""

    loss: str
    trim: float | None
    family: str | None

    def _share(self, loss: str) -> float:
        return _DEFAULT_TRIM[loss] if self.trim is None else self.trim

    def _of_means(self, y: Any, mu: Array, family: str, sample_weight: Any) -> float:
        trim = self._share("log_loss" if FAMILIES[family].binary else self.loss)
        return trimmed_deviance(y, mu, family=family, trim=trim, sample_weight=sample_weight)

    def _of_labels(self, y: Any, proba: Array, labels: Array, sample_weight: Any) -> float:
        trim = self._share("log_loss")
        return trimmed_log_loss(y, proba, trim=trim, labels=labels, sample_weight=sample_weight)


@dataclass(frozen=True)
class _CappedScorer(_Scorer):
    """Minus a capped loss."""

    loss: str
    cap: float
    family: str | None

    def _of_means(self, y: Any, mu: Array, family: str, sample_weight: Any) -> float:
        return capped_deviance(y, mu, family=family, cap=self.cap, sample_weight=sample_weight)

    def _of_labels(self, y: Any, proba: Array, labels: Array, sample_weight: Any) -> float:
        return capped_log_loss(y, proba, cap=self.cap, labels=labels, sample_weight=sample_weight)


@dataclass(frozen=True)
class _ForecastScorer(_CappedScorer):
    """Minus a capped loss of forecasts."""

    _requests = dict.fromkeys(["offset", "sample_weight", "groups", "time"], True)

    def __call__(self, estimator: Any, X: Any, y: Any, **given: Any) -> float:
        if given.get("groups") is None:
            raise ValueError(
                "A forecast scorer needs the test rows' groups. In a search or cross-validation "
                f"they only arrive after {ROUTING_LINE}, and under an alias after "
                "set_score_request(groups=alias) on the scorer."
            )
        return super().__call__(estimator, X, y, **given)


def _whole_rows(final: Any, y: Any, predicted: Array, weights: Any) -> tuple[Any, Array, Any]:
    """Leave out the missed visits, and the rows that ``missing="drop"`` would not fit."""
    model = getattr(final, "fitted_model_", None)
    if not (isinstance(model, FittedModel) and (model.misses_visits or final.missing == "drop")):
        return y, predicted, weights
    table = predicted.reshape(len(predicted), -1)
    given, lacking = patched(Arguments(table, None, y=y, sample_weight=weights))
    rows = ~np.any([pd.isna(table[:, 0]), *lacking.values()], axis=0)
    weights = (
        None if weights is None and rows.any() else scored_weights(given.sample_weight, rows)[rows]
    )
    return responses_of(given.y)[rows], predicted[rows], weights


def _check_loss(loss: str, family: str | None) -> None:
    check("loss", loss, one_of(_DEFAULT_TRIM))
    check("family", family, one_of([None, *FAMILIES] if loss == "deviance" else [None]))


def _family_of(estimator: Any) -> str:
    family = getattr(estimator, "family", None)
    if not CONSTRAINTS["family"][0](family):
        raise ValueError(
            f"{type(estimator).__name__} names no family. Use "
            "make_capped_scorer('deviance', family=...), or make_trimmed_scorer."
        )
    return str(family)


def make_trimmed_scorer(
    loss: str = "squared_error", *, trim: float | None = None, family: str | None = None
) -> Any:
    """Make a scorer that gives minus a trimmed loss, so that greater is better.

    With metadata routing on it receives ``offset`` and ``sample_weight`` for the test rows.

    Parameters
    ----------
    loss : {"squared_error", "deviance", "log_loss"}, default="squared_error"
        The loss to trim.
    trim : float, default=None
        The share of the rows to ignore: by default 0.5, or 0.1 for the log loss and the binomial
        deviance. At 0 it is the plain loss.
    family : str, default=None
        The family of the deviance; by default the estimator's. Deviances of different families
        do not compare, so name one in a search over families.

    Returns
    -------
    callable
        For the ``scoring`` argument of scikit-learn.
    """
    _check_loss(loss, family)
    if trim is not None:
        check("trim", trim, SHARE)
    return _TrimmedScorer(loss, trim, family)


def make_capped_scorer(
    loss: str = "squared_error", *, cap: float = 3.0, family: str | None = None
) -> Any:
    """Make a scorer that gives minus a capped loss, so that greater is better.

    With metadata routing on it receives ``offset`` and ``sample_weight`` for the test rows.

    Parameters
    ----------
    loss : {"squared_error", "deviance", "log_loss"}, default="squared_error"
        The loss to cap.
    cap : float, default=3.0
        The largest residual, in robust standard deviations of the test rows' residuals.
    family : str, default=None
        The family of the deviance; by default the estimator's. Deviances of different families
        do not compare, so name one in a search over families.

    Returns
    -------
    callable
        For the ``scoring`` argument of scikit-learn.
    """
    _check_loss(loss, family)
    check("cap", cap, POSITIVE)
    return _CappedScorer(loss, cap, family)


def make_forecast_scorer(
    loss: str = "squared_error", *, cap: float = 3.0, family: str | None = None
) -> Any:
    """Make a scorer like ``make_capped_scorer``, for forecasts of the subjects that were fitted.

    It needs metadata routing, and hands ``groups`` and ``time`` to a ``predict`` or
    ``predict_proba`` that takes them. Any other estimator predicts as usual. Use it with
    ``LaterVisitsSplit``, and for a classifier with ``loss="log_loss"``.

    Parameters
    ----------
    loss : {"squared_error", "deviance", "log_loss"}, default="squared_error"
        The loss to cap.
    cap : float, default=3.0
        The largest residual, in robust standard deviations of the test rows' residuals.
    family : str, default=None
        The family of the deviance; by default the estimator's.

    Returns
    -------
    callable
        For the ``scoring`` argument of scikit-learn.
    """
    return _ForecastScorer(**vars(make_capped_scorer(loss, cap=cap, family=family)))
