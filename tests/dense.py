"""GEE as the textbook writes it: a loop over clusters, with every matrix in full."""

from functools import cache, partial

import numpy as np
from scipy import optimize, special

FAMILIES = {
    "gaussian": (lambda eta: eta, np.ones_like, np.ones_like),
    "poisson": (np.exp, lambda mu: mu, lambda mu: mu),
    "gamma": (lambda eta: 1 / eta, lambda mu: -(mu**2), lambda mu: mu**2),
    "binomial": (special.expit, lambda mu: mu * (1 - mu), lambda mu: mu * (1 - mu)),
    "negative_binomial": (np.exp, lambda mu: mu, lambda mu, theta: mu + mu**2 / theta),
    "tweedie": (np.exp, lambda mu: mu, lambda mu: mu**1.5),
    "inverse_gaussian": (np.exp, lambda mu: mu, lambda mu: mu**3),
}


@cache
def _pairs(size):
    return np.array(np.triu_indices(size, 1))


class Dense:
    """The equations of a fitted model, on the given rows, under its default link."""

    def __init__(self, model, data, rows=slice(None)):
        self.model = model
        self.X = np.column_stack([np.ones(len(data.y)), data.X])[rows]
        self.y, self.time, groups = data.y[rows], data.time[rows], data.groups[rows]
        self.visits = np.unique(data.time)
        self.clusters = [np.flatnonzero(groups == group) for group in np.unique(groups)]
        self.beta = np.r_[model.intercept_, model.coef_]

    def pearson(self, beta):
        """Return the Pearson residuals and D / sqrt(V)."""
        mean, slope, variance = FAMILIES[getattr(self.model, "family", "gaussian")]
        if hasattr(self.model, "theta_"):
            variance = partial(variance, theta=self.model.theta_)
        mu = mean(self.X @ beta)
        return (self.y - mu) / variance(mu) ** 0.5, self.X * (slope(mu) / variance(mu) ** 0.5)[
            :, None
        ]

    def matrix(self, rows, alpha=None):
        alpha = self.model.correlation_ if alpha is None else alpha
        if np.ndim(alpha):
            index = np.searchsorted(self.visits, self.time[rows])
            return alpha[np.ix_(index, index)]
        if self.model.correlation == "ar1":
            return alpha ** np.abs(np.subtract.outer(self.time[rows], self.time[rows]))
        return alpha + (1 - alpha) * np.eye(len(rows))

    def pieces(self):
        """Return each cluster's D, R^-1 and residuals."""
        e, D = self.pearson(self.beta)
        return [(D[rows], np.linalg.inv(self.matrix(rows)), e[rows]) for rows in self.clusters]

    def scores(self):
        return np.array([D.T @ inverse @ e for D, inverse, e in self.pieces()])

    def bread(self):
        return sum(D.T @ inverse @ D for D, inverse, _ in self.pieces())

    def sandwich(self, scores):
        bread = np.linalg.inv(self.bread())
        return bread @ scores.T @ scores @ bread

    def pairs(self):
        """Return both rows of every pair, and their products over the scale."""
        first, second = np.hstack([rows[_pairs(len(rows))] for rows in self.clusters])
        e = self.pearson(self.beta)[0]
        return first, second, e[first] * e[second] / np.mean(e**2)

    def ar1(self, low):
        first, second, products = self.pairs()
        lags = np.abs(self.time[first] - self.time[second])
        return optimize.minimize_scalar(
            lambda alpha: ((products - alpha**lags) ** 2).sum(),
            bounds=(low, 1),
            method="bounded",
            options={"xatol": 1e-10},
        ).x


def growth_matrix(theta, groups, time=None, subgroups=None):
    """Return the scale matrix of all rows: level and slope, drift, and noise."""
    level, slope, drift, noise, rate = np.exp(theta[:5])
    t, same = np.zeros(len(groups)) if time is None else time, np.equal.outer(groups, groups)
    cross = np.tanh(theta[5]) * np.sqrt(level * slope)
    matrix = level + cross * np.add.outer(t, t) + slope * np.outer(t, t)
    if time is not None or subgroups is not None:
        joined = True if subgroups is None else np.equal.outer(subgroups, subgroups)
        matrix += drift * np.exp(-rate * np.abs(np.subtract.outer(t, t))) * joined
    return matrix * same + noise * np.eye(len(groups))
