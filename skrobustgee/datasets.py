"""Simulated data with known coefficients and known outliers."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.utils import Bunch

from ._core import Array, Family
from ._core.arrays import EPS
from ._core.families import FAMILIES, TrimmableFamily
from ._inputs.parameters import (
    POSITIVE,
    SHARE,
    at_least,
    check,
    check_belonging,
    correlation_matrix,
    family_and_link,
    number,
    one_of,
    seed_of,
)

__all__ = ["make_longitudinal", "make_multinomial"]

_FINITE = number(np.isfinite, "that is finite")
_WRONG_VALUES = {"slip": lambda x: 10 * x, "code": lambda x: 999.0}


def make_longitudinal(
    n_subjects: int = 200,
    n_visits: int = 5,
    n_features: int | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    correlation: Any = "exchangeable",
    rho: float = 0.5,
    coef: Any = None,
    intercept: float | None = None,
    dispersion: float | None = None,
    dropout: float = 0.0,
    contamination: float = 0.0,
    contamination_type: str = "random",
    outlier_size: float = 100.0,
    random_state: Any = None,
    spread: float = 1.0,
    spread_along: str | int = "time",
    random_slopes: float = 0.0,
    extra_zeros: float = 0.0,
    theta: float | None = None,
    power: float = 1.5,
) -> Bunch:
    """Simulate repeated measurements, correlated through a Gaussian copula.

    Covariates are uniform on (1, 5). The first, third and so on are constant within a subject;
    the others change at each visit.

    Parameters
    ----------
    n_subjects : int, default=200
        The number of clusters.
    n_visits : int, default=5
        The visits of a subject who does not drop out, at times 1, 2, ...
    n_features : int, default=None
        The number of covariates: the length of ``coef``, or else 2.
    family : str, default="gaussian"
        The distribution of the response: any family of the regressors.
    link : str, default=None
        The link; by default that of the regressors.
    correlation : str or array-like of shape (n_visits, n_visits), default="exchangeable"
        The copula's correlation. "unstructured" draws a matrix whose entries lie around ``rho``.
    rho : float, default=0.5
        Its parameter. Responses other than Gaussian come out somewhat less correlated.
    coef : array-like of shape (n_features,), default=None
        The slopes; by default equal ones that suit the link.
    intercept : float, default=None
        The intercept; by default one that suits the link.
    dispersion : float, default=None
        The variance over V(mu): by default 1, but 0.2 for gamma, 2 for Tweedie and 0.05 for the
        inverse Gaussian. Counts above 1 are negative binomial. A binary response has none.
    dropout : float, default=0.0
        The probability of leaving for good after each visit.
    contamination : float, default=0.0
        The share of outlying rows, or of outlying subjects.
    contamination_type : str, default="random"
        Wrong responses lie anywhere ("random"), in the upper half of the first covariate
        ("upper"), in whole "subjects", or off their own subject's trajectory ("within"). Wrong
        values of the first covariate lie near 15, with the response that the lowest one would have
        ("leverage"), are ten times too large ("slip"), or are 999 ("code").
    outlier_size : float, default=100.0
        How many standard deviations, on the variance-stabilized scale, a response outlier lies
        above its mean. For "within" it is raised from its true value, in deviations of a row given
        the subject's others; 7 is then hard to see. A binary outlier gets the less likely label.
    random_state : int, RandomState or Generator, default=None
        The seed.
    spread : float, default=1.0
        How many times the standard deviation grows from one end of ``spread_along`` to the other.
        ``dispersion`` holds at the low end.
    spread_along : "time" or int, default="time"
        What the spread follows: time, or the covariate at this position.
    random_slopes : float, default=0.0
        The standard deviation of a subject's own trend per visit, in those of the first visit.
        It makes later visits both more variable and more correlated.
    extra_zeros : float, default=0.0
        The probability that a count is replaced by zero. The others grow, so that the mean stays.
    theta : float, default=None
        The negative binomial's parameter; by default 1.
    power : float, default=1.5
        The power of the Tweedie variance.

    Returns
    -------
    Bunch
        ``X``, ``y``, ``groups`` and ``time``; the true ``coef`` and ``intercept``; the mask
        ``outliers``; and the copula's ``correlation`` matrix.

    Examples
    --------
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(family="poisson", contamination=0.1, random_state=0)
    >>> data.X.shape, int(data.outliers.sum())
    ((1000, 2), 100)
    """
    distribution, link_function = family_and_link(family, link)
    settings = {"theta": theta, "power": power}
    for name, value in settings.items():
        check(name, value)
    check_belonging(settings | {"family": family})
    distribution = distribution.configured(settings)
    if n_features is None:
        n_features = 2 if coef is None else np.size(coef)
    usual = distribution.usual_predictor(link_function.name)
    intercept = usual[0] if intercept is None else intercept
    dispersion = distribution.usual_dispersion if dispersion is None else dispersion
    kinds = one_of(["random", "upper", "subjects", "within", "leverage", *_WRONG_VALUES])
    check("n_subjects", n_subjects, at_least(1))
    check("n_visits", n_visits, at_least(1))
    check("n_features", n_features, at_least(1))
    check("intercept", intercept, _FINITE)
    check("dispersion", dispersion, POSITIVE)
    check("dropout", dropout, SHARE)
    check("contamination", contamination, SHARE)
    check("contamination_type", contamination_type, kinds)
    check("outlier_size", outlier_size, _FINITE)
    if not distribution.dispersions[0] <= dispersion <= distribution.dispersions[1]:
        raise ValueError(f"dispersion={dispersion} is impossible for family={family!r}.")
    _check_shape(family, n_features, spread, spread_along, random_slopes, extra_zeros)
    slopes = np.full(n_features, usual[1] / n_features) if coef is None else np.array(coef, float)
    if slopes.shape != (n_features,):
        raise ValueError(f"coef must hold n_features={n_features} numbers.")

    rng = _generator(random_state)
    matrix = _copula_correlation(correlation, rho, n_visits, rng)
    trend = random_slopes * np.arange(n_visits)
    widths = np.sqrt(1 + trend**2)
    matrix = (matrix + np.outer(trend, trend)) / np.outer(widths, widths)
    latent = rng.normal(size=(n_subjects, n_visits)) @ np.linalg.cholesky(matrix).T
    stays = rng.geometric(dropout, n_subjects) if dropout else np.full(n_subjects, n_visits)
    seen = np.arange(n_visits) < stays[:, None]
    groups, visit = np.nonzero(seen)
    X = rng.uniform(1, 5, (len(groups), n_features))
    X[:, ::2] = X[np.searchsorted(groups, groups), ::2]

    def mean(X: Array) -> Array:
        mu = link_function.inverse(intercept + X @ slopes)
        if not distribution.valid(mu).all():
            raise ValueError(f"coef and intercept give means that are impossible for {family!r}.")
        return mu

    def draw(latent: Array, mu: Array, dispersion: Array) -> Array:
        return distribution.quantile(np.clip(special.ndtr(latent), EPS, 1 - EPS), mu, dispersion)

    along = (
        visit / max(n_visits - 1, 1)
        if isinstance(spread_along, str)
        else (X[:, spread_along] - 1) / 4
    )
    dispersions = dispersion * (widths[visit] * spread**along) ** 2
    mu = mean(X) / (1 - extra_zeros)
    y = draw(latent[seen], mu, dispersions)
    if extra_zeros:
        y[rng.random(len(y)) < extra_zeros] = 0
    outliers = _choose_outliers(contamination_type, contamination, X[:, 0], groups, rng)
    noise, mu, dispersions = rng.normal(size=outliers.sum()), mu[outliers], dispersions[outliers]
    if contamination_type in _WRONG_VALUES:
        X[outliers, 0] = _WRONG_VALUES[contamination_type](X[outliers, 0])
    elif contamination_type == "leverage" and outliers.any():
        X[outliers, 0] = 1.0
        y[outliers] = draw(noise, mean(X[outliers]), dispersions)
        X[outliers, 0] = rng.normal(15, 0.5, outliers.sum())
    elif contamination_type == "within":
        given_others = np.linalg.inv(matrix).diagonal()[visit[outliers]] ** -0.5
        own = distribution.stabilized(y[outliers], mu) / np.sqrt(dispersions)
        y[outliers] = _outlying(distribution, mu, dispersions, own + outlier_size * given_others)
    else:
        y[outliers] = _outlying(distribution, mu, dispersions, outlier_size + noise)
    return Bunch(
        X=X,
        y=y,
        groups=groups,
        time=visit + 1,
        coef=slopes,
        intercept=float(intercept),
        outliers=outliers,
        correlation=matrix,
    )


def _check_shape(
    family: str,
    n_features: int,
    spread: float,
    spread_along: str | int,
    random_slopes: float,
    extra_zeros: float,
) -> None:
    check("spread", spread, number(lambda value: 1 <= value < np.inf, "of 1 or more"))
    position = at_least(0)[0]
    along = (
        lambda value: value < n_features if position(value) else one_of(["time"])[0](value),
        f"'time' or a position below n_features={n_features}",
    )
    check("spread_along", spread_along, along)
    check("random_slopes", random_slopes, number(lambda value: 0 <= value < np.inf, "of 0 or more"))
    check("extra_zeros", extra_zeros, SHARE)
    if spread != 1 and FAMILIES[family].binary:
        raise ValueError("spread must be 1 for a binary response, whose mean fixes its variance.")
    if extra_zeros and not FAMILIES[family].counts:
        raise ValueError(f"extra_zeros must be 0 for family={family!r}: it is for counts.")


def _generator(random_state: Any) -> np.random.Generator:
    check("random_state", random_state)
    return np.random.default_rng(seed_of(random_state))


def _copula_correlation(choice: Any, rho: float, size: int, rng: np.random.Generator) -> Array:
    check("correlation", choice)
    if not isinstance(choice, str):
        matrix = correlation_matrix(choice)
        if len(matrix) != size:
            raise ValueError(f"correlation must have n_visits={size} rows.")
        return matrix
    check("correlation", choice, one_of(["independence", "exchangeable", "ar1", "unstructured"]))
    lowest = {"exchangeable": -1 / max(size - 1, 1), "unstructured": -EPS}.get(choice, -1.0)
    check("rho", rho, number(lambda value: lowest < value < 1, f"between {lowest:.3f} and 1"))
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    if choice == "ar1":
        return float(rho) ** lags
    shared = 0.0 if choice == "independence" else rho
    if choice == "unstructured":
        loadings = np.sqrt(rho) ** rng.uniform(0.4, 1.6, size)
        return np.where(lags == 0, 1.0, np.outer(loadings, loadings))
    return np.where(lags == 0, 1.0, shared)


def _choose_outliers(
    kind: str, share: float, x: Array, groups: Array, rng: np.random.Generator
) -> Array:
    if kind == "subjects":
        n_subjects = groups.max() + 1
        return np.isin(groups, rng.choice(n_subjects, round(share * n_subjects), replace=False))
    pool = np.argsort(x)[len(x) // 2 :] if kind == "upper" else np.arange(len(x))
    count = round(share * len(x))
    if count > len(pool):
        raise ValueError("contamination cannot exceed 0.5 in the upper half.")
    outliers = np.zeros(len(x), dtype=bool)
    outliers[rng.choice(pool, count, replace=False)] = True
    return outliers


def _outlying(family: Family, mu: Array, dispersion: Array, size: Array) -> Array:
    if not isinstance(family, TrimmableFamily):
        return (mu < 0.5).astype(float)
    y = family.unstabilized(size * np.sqrt(dispersion), mu)
    if family.counts:
        return np.maximum(np.rint(y), 0)
    return np.where(family.valid(y), y, 1e-9 * mu)


def make_multinomial(
    n_samples: int = 1000,
    *,
    contamination: float = 0.0,
    cluster_size: int = 1,
    rho: float = 0.5,
    random_state: Any = None,
) -> Bunch:
    """Simulate the three-class design of Wang (2014), with optional clusters.

    Two standard normal covariates give the log odds 1 - 0.8 x0 - x1 and -0.3 + 0.7 x0 - 0.5 x1
    against class 0. Outliers have covariates around (2, 3), and a class other than the most
    probable one.

    Parameters
    ----------
    n_samples : int, default=1000
        The number of rows.
    contamination : float, default=0.0
        The share of outliers.
    cluster_size : int, default=1
        The rows in a cluster. They share the first covariate, and their labels are correlated.
    rho : float, default=0.5
        The correlation within a cluster of the normal scores from which labels are drawn. The
        marginal model stays exactly the multinomial logit.
    random_state : int, RandomState or Generator, default=None
        The seed.

    Returns
    -------
    Bunch
        ``X``, ``y`` and ``groups``; the true ``coef`` and ``intercept``, with a row for each
        class; and the mask ``outliers``.

    Examples
    --------
    >>> from skrobustgee.datasets import make_multinomial
    >>> make_multinomial(100, cluster_size=4, random_state=0).groups.max().item()
    24
    """
    check("n_samples", n_samples, at_least(1))
    check("contamination", contamination, SHARE)
    check("cluster_size", cluster_size, at_least(1))
    check("rho", rho, SHARE)
    rng = _generator(random_state)
    intercept, coef = np.array([0, 1.0, -0.3]), np.array([[0, 0], [-0.8, -1.0], [0.7, -0.5]])
    groups = np.arange(n_samples) // cluster_size
    X = rng.normal(size=(n_samples, 2))
    X[:, 0] = X[groups * cluster_size, 0]
    outliers = _choose_outliers("random", contamination, X[:, 0], groups, rng)
    X[outliers] += [2, 3]
    eta = intercept + X @ coef.T
    latent = np.sqrt(rho) * rng.normal(size=(groups.max() + 1, 3))[groups]
    latent += np.sqrt(1 - rho) * rng.normal(size=(n_samples, 3))
    # The largest of the log odds plus independent Gumbel noise follows the multinomial logit.
    y = (eta - np.log(-special.log_ndtr(latent))).argmax(axis=1)
    y[outliers] = (eta[outliers].argmax(axis=1) + rng.integers(1, 3, outliers.sum())) % 3
    return Bunch(X=X, y=y, groups=groups, coef=coef, intercept=intercept, outliers=outliers)
