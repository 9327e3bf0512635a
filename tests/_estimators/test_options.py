"""Every pair of options, on every estimator: a fit that a dense computation confirms, or a reason.

A classical fit must equal that computation. A robust one gets wrong rows, and must come close.
"""

import inspect
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import CLASSIFIERS, ESTIMATORS, MLE
from numpy.testing import assert_allclose
from scipy import optimize, special

from skrobustgee import (
    GEEClassifier,
    GEERegressor,
    GMWMMultinomialClassifier,
    MMRMRegressor,
    OrdinalGEEClassifier,
)

SUBJECTS, VISITS, ALPHA = 160, 4, 0.02
# The parameters of each option, and the argument of fit that it needs.
OPTIONS = {
    "precisions": ({}, "sample_weight"),
    "probabilities": ({"weight_kind": "probability"}, "sample_weight"),
    "offset": ({}, "offset"),
    "subgroups": ({"correlation": "nested"}, "subgroups"),
    "dropout": ({"dropout": "arm + previous"}, None),
    "dispersion": ({"dispersion": "arm"}, None),
    "counts": ({"family": "negative_binomial"}, None),
    "penalty": ({"alpha": ALPHA}, None),
    "missing": ({"missing": "drop"}, None),
    "raw": ({"reweight": False}, None),
    "resistant": ({"resistant": True}, None),
    "association": ({"association": "exchangeable"}, None),
    "naive": ({"cov_type": "naive"}, None),
    "cr2": ({"cov_type": "cr2"}, None),
}
ALTERNATIVES = [{"precisions", "probabilities"}, {"naive", "cr2"}]
NO_MODEL = "stand for other rows are no model of the variance"
REASONS = {
    ("probabilities", "naive"): NO_MODEL,
    ("dropout", "naive"): NO_MODEL,
    ("dispersion", "raw"): "trims all rows by one spread",
}


def pairs(estimator):
    takes = {*inspect.signature(estimator).parameters}
    takes |= {None, *inspect.signature(estimator.fit).parameters}
    takes -= {"subgroups"} if estimator is MMRMRegressor else set()
    names = [name for name, (own, needs) in OPTIONS.items() if takes >= {*own, needs}]
    return [pair for pair in combinations(names, 2) if set(pair) not in ALTERNATIVES]


@cache
def study(pair, n_classes):
    """Return all the planned rows. Two subjects make a cluster if there are subgroups."""
    rng, (ids, time) = np.random.default_rng(0), np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    table = pd.DataFrame({"id": ids, "time": time, "arm": ids // 2 % 2, "subject": ids})
    table["x"], table["offset"] = rng.normal(size=SUBJECTS)[ids], 0.2 * time * ("offset" in pair)
    table["id"] //= 2 if "subgroups" in pair else 1
    weighted = "precisions" in pair or "probabilities" in pair
    table["w"] = rng.integers(1, 4, SUBJECTS)[table["id"]] if weighted else 1
    noise = 0.6 * rng.normal(size=SUBJECTS)[ids] + 0.8 * rng.normal(size=len(ids))
    noise *= (1 + table["arm"] * ("dispersion" in pair)) / table["w"] ** (
        0.5 * ("precisions" in pair)
    )
    eta = 0.2 * time + 0.5 * table["arm"] - 0.4 * table["x"] + table["offset"]
    y = eta + noise
    if "counts" in pair:
        y = pd.Series(rng.poisson(np.exp(2 + eta / 2 + noise / 5)))
    elif n_classes:
        y = pd.Series(np.digitize(eta + 1.7 * noise, [0, 1.5][: n_classes - 1]))
    leaves = pd.Series(rng.random(len(ids)) < special.expit(0.6 * (y - y.mean()) / y.std() - 2))
    table["y"] = y.mask(leaves.groupby(ids).cumsum() > leaves) if "dropout" in pair else y
    # Whole subjects, so that the rest keep their schedule.
    table["x"] = table["x"].mask((ids < 6) & ("missing" in pair))
    return table


def fitted(estimator, pair, table):
    options = {"formula": "time + arm + x", "random_state": 0}
    options |= {"association": "independence"} if estimator is OrdinalGEEClassifier else {}
    options |= MLE if estimator is GMWMMultinomialClassifier else {}
    given = {"sample_weight": table["w"], "offset": table["offset"], "subgroups": table["subject"]}
    if estimator is GMWMMultinomialClassifier:
        given["offset"] = np.outer(table["offset"], [0, 1, 2])
    for name in pair:
        options |= OPTIONS[name][0]
    given = {OPTIONS[it][1]: given[OPTIONS[it][1]] for it in pair if OPTIONS[it][1]}
    return estimator(**options).fit(table, table["y"], table["id"], time=table["time"], **given)


def row_weights(table, pair, sampled, nominal=False):
    """Return the caller's weights, times the inverse chances by statsmodels."""
    if "dropout" not in pair:
        return table["w"].to_numpy(float)
    risk = table.assign(previous=table.groupby("subject")["y"].shift()).dropna(subset="previous")
    previous = pd.get_dummies(risk["previous"], drop_first=True) if nominal else risk["previous"]
    Z = np.column_stack([np.ones(len(risk)), risk["arm"], previous])
    shares = risk["w"] if sampled else None
    staying = sm.GLM(risk["y"].notna(), Z, sm.families.Binomial(), freq_weights=shares).fit(
        tol=1e-12
    )
    chances = pd.Series(staying.predict(), risk.index).reindex(table.index, fill_value=1)
    return (
        table["w"] * table["y"].notna() / chances.groupby(table["subject"]).cumprod()
    ).to_numpy()


def dense_regression(table, pair, R, binary=False):
    """Solve the stacked equations of the mean, theta and the dispersion, at the correlation R."""
    X, y = (
        sm.add_constant(table[["time", "arm", "x"]]).to_numpy(float),
        table["y"].fillna(0).to_numpy(),
    )
    w, own = row_weights(table, pair, "probabilities" in pair), table["w"].to_numpy()
    own, seen = own if "precisions" in pair else 1.0, np.count_nonzero(w)
    inverse, arm = np.linalg.inv(R), table["arm"].to_numpy()
    beta, kappa, phi = np.array([2.0 * ("counts" in pair), 0, 0, 0]), 0.0, np.ones(len(y))

    def pieces(beta, kappa):
        eta = X @ beta + table["offset"].to_numpy()
        if binary:
            mu = special.expit(eta)
            return (y - mu) / np.sqrt(mu * (1 - mu)), X * np.sqrt(mu * (1 - mu))[:, None]
        if "counts" not in pair:
            return y - eta, X
        deviation = np.sqrt((mu := np.exp(eta)) * (1 + kappa * mu))
        return (y - mu) / deviation, X * (mu / deviation)[:, None]

    for stage in ["mean", "theta", "dispersion"]:
        for _ in range(25):
            if stage == "theta" and "counts" in pair:
                # Probability weights stand for other rows, and are scaled to those that were seen.
                say = w * seen / w.sum() if {"probabilities", "dropout"} & set(pair) else w
                kappa = optimize.brentq(
                    lambda k, b=beta, s=say: s @ pieces(b, k)[0] ** 2 - (seen - 4), 0, 9
                )
            e, D = pieces(beta, kappa)
            if stage == "dispersion" and "dispersion" in pair:
                phi = (np.bincount(arm, w * e**2) / np.bincount(arm, w / own))[arm]
            root = np.sqrt(np.average(e**2, weights=w / phi) / phi) if phi.std() else phi
            left = (inverse @ (D * root[:, None]).reshape(-1, len(R), 4)).reshape(-1, 4).T * root
            total = np.sum(root**2 * (w.sum() / np.sum(w / table["w"]) if "dropout" in pair else w))
            ridge = np.diag([0, 1, 1, 1]) * total * ALPHA * ("penalty" in pair)
            beta = beta + np.linalg.solve(left * w @ D + ridge, left * w @ e - ridge @ beta)
    return beta


def working_matrix(model, pair):
    if "subgroups" not in pair:
        return model.correlation_ + (1 - model.correlation_) * np.eye(VISITS)
    within, between = model.correlation_
    blocks = np.kron(np.eye(2), np.ones((VISITS, VISITS)))
    return between + (within - between) * blocks + (1 - within) * np.eye(2 * VISITS)


def dense_classes(table, pair, nominal):
    """Maximize the weighted likelihood of independent rows."""
    X, y = table[["time", "arm", "x"]].to_numpy(float), table["y"].fillna(0).to_numpy(int)
    w, offset = row_weights(table, pair, True, nominal), table["offset"].to_numpy()

    def loss(beta):
        if nominal:
            eta = np.vstack([np.zeros(4), beta.reshape(2, 4)]) @ sm.add_constant(X).T
            chances = special.softmax(eta + np.outer([0, 1, 2], offset), axis=0)
        else:
            cuts = np.r_[-np.inf, beta[:2], np.inf][:, None]
            chances = np.diff(special.expit(cuts - X @ beta[2:] - offset), axis=0)
        ridge = ALPHA * ("penalty" in pair) * beta[2:] @ beta[2:] / 2
        return ridge - np.average(np.log(chances[y, np.arange(len(y))]), weights=w)

    start = np.zeros(8) if nominal else np.array([0, 1.5, 0, 0, 0])
    return optimize.minimize(loss, start, method="BFGS", jac="3-point", tol=1e-9).x


def dense_mixed(table, pair, model):
    """Generalized least squares, with the variances and the correlations that the fit shows."""
    X, y = (
        sm.add_constant(table[["time", "arm", "x"]]).to_numpy(float),
        table["y"] - table["offset"],
    )
    root = np.sqrt(table["w"] / model.dispersion_[table.index]).to_numpy()[:, None]
    left = (np.linalg.inv(model.correlation_) @ (X * root).reshape(-1, VISITS, 4)).reshape(
        -1, 4
    ) * root
    return np.linalg.solve(left.T @ X, left.T @ y)


def coefficients(model):
    return model.summary().tables["Coefficients"]["estimate"].to_numpy()


@cache
def reference(kind, pair):
    """Return the dense result for a classical estimator, which must equal it, and its errors."""
    table = study(pair, {GEEClassifier: 2}.get(kind, 3 * (kind in CLASSIFIERS)))
    model, whole = fitted(kind, pair, table), table.dropna(subset="x")
    if kind is MMRMRegressor:
        expected = dense_mixed(whole, pair, model)
    elif kind in (GEERegressor, GEEClassifier):
        expected = dense_regression(whole, pair, working_matrix(model, pair), kind is GEEClassifier)
    else:
        expected = dense_classes(whole, pair, kind is GMWMMultinomialClassifier)
    plain = tuple(name for name in pair if name not in ("penalty", "naive"))
    errors = (model if plain == pair else fitted(kind, plain, table)).coef_table()["std_error"]
    return table, expected, errors.to_numpy(), coefficients(model)


@pytest.mark.filterwarnings("ignore:y is skewed", "ignore:sample_weight varies")
@pytest.mark.parametrize(
    "estimator, pair",
    [(estimator, pair) for estimator in [*ESTIMATORS, MMRMRegressor] for pair in pairs(estimator)],
    ids=lambda value: getattr(value, "__name__", None) or "+".join(value),
)
@pytest.mark.crossed
def test_every_pair(estimator, pair):
    kind = estimator if estimator in [*CLASSIFIERS, MMRMRegressor] else GEERegressor
    reason = REASONS.get(pair)
    if estimator in (OrdinalGEEClassifier, GMWMMultinomialClassifier):
        reason = NO_MODEL if pair == ("precisions", "naive") else reason
    if reason is not None:
        with pytest.raises(ValueError, match=reason):
            fitted(estimator, pair, study(pair, 2))
        return
    classical = tuple(name for name in pair if name not in ("raw", "resistant", "association"))
    table, expected, errors, found = reference(kind, classical)
    if estimator is kind and classical == pair:
        assert_allclose(found, expected, atol=2e-5)
        return
    if estimator not in CLASSIFIERS:
        table = table.assign(y=table["y"] + 500 * (table.index % 67 == 5))
    model = fitted(estimator, pair, table)
    assert model.converged_
    # The raw estimator has about a tenth of the efficiency.
    assert (np.abs(coefficients(model) - expected) < (9 if "raw" in pair else 1.7) * errors).all()
    if "penalty" not in pair and "naive" not in pair:
        ratios = model.coef_table()["std_error"] / errors / (3 if "raw" in pair else 1)
        assert ratios.between(0.55, 1.6).all()
