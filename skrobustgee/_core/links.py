"""Link functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .arrays import EPS, Array, logistic


@dataclass(frozen=True)
class Link:
    """A link eta = g(mu), its inverse, and d mu / d eta as a function of (eta, mu).

    ``unit_free`` says that a change in eta means the same whatever the units of y. ``ratios``
    says that exp(coefficient) is a ratio of means or of odds.
    """

    name: str
    apply: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    unit_free: bool = True
    ratios: bool = False


def _probability(mu: Array) -> Array:
    return np.clip(mu, EPS, 1 - EPS)


def _exp(eta: Array) -> Array:
    # The square of exp(300) is still a finite number.
    bounded = np.asarray(np.clip(eta, -300.0, 300.0))
    return np.exp(bounded, out=bounded)


def _reciprocal(values: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / values


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, lambda eta: eta, lambda eta, mu: np.ones_like(eta), False),
        Link("log", np.log, _exp, lambda eta, mu: mu, ratios=True),
        Link("inverse", _reciprocal, _reciprocal, lambda eta, mu: -mu * mu, False),
        Link(
            "logit",
            special.logit,
            lambda eta: _probability(logistic(eta)),
            lambda eta, mu: mu * (1 - mu),
            ratios=True,
        ),
        Link(
            "probit",
            special.ndtri,
            lambda eta: _probability(special.ndtr(eta)),
            lambda eta, mu: np.maximum(np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi), EPS),
        ),
        Link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: _probability(-np.expm1(-_exp(eta))),
            lambda eta, mu: np.maximum(_exp(eta - _exp(eta)), EPS),
        ),
    )
}
