"""What each constructor parameter may be. A name means the same in every estimator."""

import secrets
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._core import Family
from .._core.families import FAMILIES
from .._core.links import LINKS, Link
from .._covariance.association import ASSOCIATIONS
from .._covariance.structures import STRUCTURES
from .._covariance.working import CORRELATIONS
from .._inference.covariances import COV_TYPES
from .._inference.multiplicity import ADJUSTMENTS, METHODS

# A test, and the words for what passes it.
Constraint = tuple[Callable[[Any], bool], str]


@dataclass(frozen=True)
class Switches:
    """Which parts of the outlier detector are used."""

    varying_spread: bool = True
    within_subject: bool = True
    whole_subjects: bool = True
    screen_covariates: bool = True
    keep_piles: bool = True

    @classmethod
    def of(cls, parameters: Mapping[str, object]) -> Switches:
        """Pick the steps out of an estimator's parameters."""
        return cls(**{step.name: bool(parameters[step.name]) for step in fields(cls)})


def _is_number(value: Any) -> bool:
    return isinstance(value, (float, int, Real)) and not isinstance(value, bool)


def _is_integer(value: Any) -> bool:
    return isinstance(value, (int, Integral)) and not isinstance(value, bool)


def one_of(options: Iterable[str | None]) -> Constraint:
    valid = tuple(options)
    return (
        lambda value: (value is None or isinstance(value, str)) and value in valid,
        f"one of {', '.join(map(repr, valid))}",
    )


def at_least(least: int) -> Constraint:
    return lambda value: _is_integer(value) and value >= least, f"an integer of {least} or more"


def number(test: Callable[[Any], bool], words: str) -> Constraint:
    return lambda value: _is_number(value) and test(value), f"a number {words}"


def _formula(example: str) -> Constraint:
    return (
        lambda value: value is None or (isinstance(value, str) and bool(value.strip())),
        f"None or a text such as {example!r}",
    )


def _alphas(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.values())
    return list(value) if np.ndim(value) == 1 else [value]


def _is_seed(value: Any) -> bool:
    generators = (np.random.RandomState, np.random.Generator)
    return value is None or isinstance(value, generators) or (_is_integer(value) and value >= 0)


FLAG: Constraint = (lambda value: isinstance(value, bool | np.bool_), "True or False")
POSITIVE = number(lambda value: 0 < value < np.inf, "greater than 0 and finite")
SHARE = number(lambda value: 0 <= value < 1, "in [0, 1)")
_POSITIVE_OR_INF = number(lambda value: value > 0, "greater than 0, or inf")
_NAMED_CORRELATION = one_of(CORRELATIONS)

# The keywords that turn the steps of judging a row on and off.
STEPS = (*(step.name for step in fields(Switches)), "check_tails")

# The defaults of the parameters that have a meaning only beside another.
NEUTRAL_VALUES = {"cutoff": 3.0, "h": 0.5, "max_lag": None, "power": 1.5, "theta": None}

# The parameters that belong to one choice of another.
_BELONGS_TO = {
    "max_lag": ("correlation", "toeplitz"),
    "power": ("family", "tweedie"),
    "theta": ("family", "negative_binomial"),
}
# Two settings that have no meaning together, and why. ANY stands for any value but None.
_ANY = object()
NOT_MODEL_BASED = (
    "weights that stand for other rows are no model of the variance, so its "
    "standard errors are not valid. Use 'auto'"
)
_CONFLICTS: tuple[tuple[dict[str, Any], str], ...] = (
    ({"cov_type": "naive", "weight_kind": "probability"}, NOT_MODEL_BASED),
    ({"dropout": _ANY, "cov_type": "naive"}, NOT_MODEL_BASED),
    ({"class_weight": _ANY, "cov_type": "naive"}, NOT_MODEL_BASED),
    (
        {"class_weight": _ANY, "dropout": _ANY},
        "a missed visit has no class, so weights by class would bias the model of staying",
    ),
    ({"max_weight": _ANY, "dropout": None}, "there are no weights to cap. Leave it out"),
    (
        {"dispersion": _ANY, "reweight": False},
        "the raw estimator trims all rows by one spread, and so discards the wide ones that a "
        "model of the dispersion would describe. Use reweight=True",
    ),
    *(
        (
            {"cov_type": "kenward-roger", name: value},
            "it is derived for the normal model by REML, so it needs reml=True and "
            "tail_df=None. For few subjects, use cov_type='cr2'",
        )
        for name, value in (("tail_df", _ANY), ("reml", False))
    ),
)

CONSTRAINTS: dict[str, Constraint] = {
    **dict.fromkeys(STEPS, FLAG),
    "adjust": one_of(ADJUSTMENTS),
    "alpha": (
        lambda value: all(_is_number(it) and 0 <= it < np.inf for it in _alphas(value)),
        "a number of 0 or more, and finite, or a dict by term or a 1-D array of such",
    ),
    "association": one_of(ASSOCIATIONS),
    "class_weight": (
        lambda value: (
            all(map(POSITIVE[0], value.values()))
            if isinstance(value, Mapping)
            else one_of([None, "balanced"])[0](value)
        ),
        "None, 'balanced' or a dict from labels to numbers greater than 0",
    ),
    "correlation": (
        lambda value: _NAMED_CORRELATION[0](value) or not (value is None or np.isscalar(value)),
        f"{_NAMED_CORRELATION[1]}, or a correlation matrix",
    ),
    "cov_type": one_of(["auto", *COV_TYPES]),
    "covariance": one_of(STRUCTURES),
    "covariance_by": (
        lambda value: value is None or isinstance(value, str) or _is_integer(value),
        "None, or the name of a column of X",
    ),
    "cutoff": POSITIVE,
    "distance_cutoff": (
        lambda value: _POSITIVE_OR_INF[0](value) or one_of(["auto"])[0](value),
        "a number greater than 0, or inf, or 'auto'",
    ),
    "dispersion": _formula("visit + arm"),
    "dropout": _formula("arm + previous"),
    "family": one_of(FAMILIES),
    "fit_intercept": FLAG,
    "formula": _formula("baseline + arm * visit"),
    "h": (
        lambda value: value >= 1 if _is_integer(value) else _is_number(value) and 0.5 <= value <= 1,
        "a float in [0.5, 1] (a share of the rows) or an integer of 2 or more (a count)",
    ),
    "huber_bound": _POSITIVE_OR_INF,
    "init": one_of(["random", "classical"]),
    "kind": one_of(["response", "pearson", "standardized", "standardised", "normalized"]),
    "l1_ratio": number(lambda value: 0 <= value <= 1, "in [0, 1]"),
    "level": number(lambda value: 0 < value < 1, "between 0 and 1, such as 0.95"),
    "leverage": one_of(["auto", "mcd", "hat", None]),
    "leverage_cutoff": (
        lambda value: value is None or _POSITIVE_OR_INF[0](value),
        "None or a number greater than 0",
    ),
    "link": one_of([None, *LINKS]),
    "max_iter": at_least(1),
    "max_lag": (
        lambda value: value is None or at_least(1)[0](value),
        "None or an integer of 1 or more",
    ),
    "max_weight": (
        lambda value: value is None or (_is_number(value) and value > 1),
        "None or a number greater than 1",
    ),
    "method": one_of(METHODS),
    "missing": one_of(["raise", "drop"]),
    "n_bootstrap": at_least(2),
    "n_jobs": (
        lambda value: value is None or (_is_integer(value) and value != 0),
        "None or an integer other than 0",
    ),
    "n_starts": at_least(1),
    "power": number(
        lambda value: 1 < value < 2, "between 1 and 2; for those, use family='poisson' or 'gamma'"
    ),
    "random_state": (_is_seed, "None, an integer of 0 or more, a RandomState or a Generator"),
    "reml": FLAG,
    "residual": one_of(["stabilized", "raw"]),
    "resistant": FLAG,
    "reweight": FLAG,
    "ridge": (
        lambda value: 0 <= value < np.inf if _is_number(value) else one_of(["auto"])[0](value),
        "a number of 0 or more, and finite, or 'auto'",
    ),
    "scale": one_of(["link", "response"]),
    "tail_df": (
        lambda value: POSITIVE[0](value) or one_of([None, "auto"])[0](value),
        f"None, 'auto' or {POSITIVE[1]}",
    ),
    "test": one_of(["wald", "score"]),
    "theta": (lambda value: value is None or POSITIVE[0](value), f"None or {POSITIVE[1]}"),
    "tol": POSITIVE,
    "type": (lambda value: _is_integer(value) and value in (1, 3), "1 or 3"),
    "verbose": (lambda value: isinstance(value, Integral | np.bool_), "True or False"),
    "weight_kind": one_of(["precision", "probability"]),
    "weighting": one_of(["both", "mallows", "schweppe"]),
}

_BY_LIKELIHOOD = {"cov_type": one_of(["auto", "kenward-roger", *COV_TYPES])}


def penalty_of(parameters: Mapping[str, Any]) -> tuple[Any, float] | None:
    """Return ``alpha`` and ``l1_ratio``, or None if nothing is penalized."""
    alpha = parameters.get("alpha", 0.0)
    return (alpha, float(parameters["l1_ratio"])) if any(_alphas(alpha)) else None


def check(name: str, value: Any, constraint: Constraint | None = None) -> None:
    """Raise a ValueError that lists what is valid, unless the value is."""
    test, words = constraint or CONSTRAINTS[name]
    if not test(value):
        raise ValueError(f"{name} must be {words}. Got {value!r}.")


def checked_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Check an estimator's parameters; return them with a plain matrix and an integer seed."""
    constraints = CONSTRAINTS | (_BY_LIKELIHOOD if "covariance" in parameters else {})
    for name in parameters.keys() & constraints.keys():
        check(name, parameters[name], constraints[name])
    parameters = dict(parameters)
    if parameters.get("h") == 1:  # The integer means the share: no fit can keep one row.
        parameters["h"] = 1.0
    if parameters["cov_type"] == "auto" and "covariance" in parameters:
        parameters["cov_type"] = "naive" if parameters["tail_df"] is None else "robust"
    if "family" in parameters:
        family_and_link(parameters["family"], parameters["link"])
    check_belonging(parameters)
    _check_combinations(parameters)
    if not isinstance(parameters.get("correlation", ""), str):
        parameters["correlation"] = correlation_matrix(parameters["correlation"])
    if not _is_number(alpha := parameters.get("alpha", 0.0)):
        values = [float(it) for it in _alphas(alpha)]
        named = isinstance(alpha, Mapping | pd.Series) and not isinstance(
            alpha.keys(), pd.RangeIndex
        )
        parameters["alpha"] = dict(zip(alpha.keys(), values, strict=True)) if named else values
    parameters["random_state"] = seed_of(parameters["random_state"])
    return parameters


def strata_formula(parameters: Mapping[str, Any]) -> str | None:
    """Return ``covariance_by`` as a factor in a formula."""
    if (column := parameters.get("covariance_by")) is None:
        return None
    return f"C(`{column}`)" if isinstance(column, str) else f"C(x{column})"


def misses_visits(parameters: Mapping[str, Any]) -> bool:
    """Say whether a response of NaN is a missed visit."""
    return parameters.get("dropout") is not None or "covariance" in parameters


def check_belonging(parameters: dict[str, Any]) -> None:
    """Refuse a setting that the chosen family or correlation would ignore."""
    for name, (owner, choice) in _BELONGS_TO.items():
        given = parameters.get(name, NEUTRAL_VALUES[name]) != NEUTRAL_VALUES[name]
        if given and not (isinstance(parameters[owner], str) and parameters[owner] == choice):
            raise ValueError(f"{name} has a meaning only with {owner}={choice!r}. Leave it out.")


def _check_combinations(parameters: dict[str, Any]) -> None:
    for name in ("h", "cutoff") * ("covariance" in parameters and not parameters["resistant"]):
        if parameters[name] != NEUTRAL_VALUES[name]:
            raise ValueError(f"{name} has a meaning only with resistant=True. Leave it out.")
    if parameters.get("class_weight") is not None:
        name = "correlation" if "correlation" in parameters else "association"
        if not one_of(["independence"])[0](parameters[name]):
            raise ValueError(
                f"class_weight needs {name}='independence': under any other, weights that vary "
                "within a cluster bias the fit. The standard errors still allow for the clusters."
            )
    for settings, reason in _CONFLICTS:
        given = {name: parameters.get(name) for name in settings}
        if all(
            given[name] is not None if value is _ANY else given[name] == value
            for name, value in settings.items()
        ):
            first, second = (
                name if value is _ANY else f"{name}={value!r}" for name, value in settings.items()
            )
            raise ValueError(f"{first} is not supported with {second}: {reason}.")


def family_and_link(family: str, link: str | None) -> tuple[Family, Link]:
    """Look both up; no link means the family's default."""
    check("family", family)
    links = FAMILIES[family].links
    if link is not None:
        check(f"For family={family!r}, link", link, one_of([None, *links]))
    return FAMILIES[family], LINKS[link or links[0]]


def correlation_matrix(value: Any) -> np.ndarray:
    """Return a copy of a fixed correlation, or say why it is none."""
    try:
        matrix = np.array(value, dtype=float)
    except TypeError, ValueError:
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        fault = "a square matrix of numbers"
    elif not np.isfinite(matrix).all():
        fault = "free of NaN and inf"
    elif not np.allclose(matrix, matrix.T, rtol=0, atol=1e-8):
        fault = "symmetric"
    elif not np.allclose(matrix.diagonal(), 1, rtol=0, atol=1e-8):
        fault = "a matrix with ones on its diagonal"
    elif np.linalg.eigvalsh(matrix)[0] < 1e-10:
        fault = "positive definite"
    else:
        return matrix
    raise ValueError(f"correlation must be {_NAMED_CORRELATION[1]}, or else {fault}.")


def seed_of(random_state: Any) -> int:
    """Return an integer seed. None draws fresh entropy, not from NumPy's global generator."""
    if _is_integer(random_state):
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31 - 1))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    return secrets.randbits(63)
