"""The growth structure and the t likelihood, against dense matrices and numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from dense import growth_matrix
from numpy.testing import assert_allclose
from scipy import optimize, stats

from skrobustgee._core.clusters import sort_rows
from skrobustgee._covariance.growth import RATE, GrowthCovariance, GrowthDesign
from skrobustgee._outliers.student import compute_df_scores, compute_t_log_density

THETA, DF = np.array([0.3, -1.0, -0.4, -1.2, 0.2, 0.6]), 7.0
KINDS = ["timed", "tied times", "untimed", "subgroups", "untimed subgroups"]


def panel(kind):
    """Return ragged subjects, extra variances of all sizes, and a dense matrix as a function."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(6), [1, 2, 5, 9, 3, 14])
    time = rng.normal(size=len(groups))
    _, clusters = sort_rows(groups, time.round() if kind == "tied times" else time)
    if "subgroups" in kind:
        clusters = replace(clusters, subgroups=rng.integers(3, size=len(groups)))
    time = None if "untimed" in kind else clusters.time
    extra = 10.0 ** rng.integers(-6, 7, len(groups))

    def dense(theta):
        return growth_matrix(theta, groups, time, clusters.subgroups)

    return GrowthDesign.of(clusters, time), groups, extra, dense, rng.normal(size=(3, len(groups)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_solve_and_the_predictive_variance(kind):
    growth, _, extra, dense, values = panel(kind)
    covariance, precision = (
        GrowthCovariance(growth, THETA, extra),
        np.linalg.inv(dense(THETA) + np.diag(extra)),
    )
    assert_allclose(growth.variances(THETA), dense(THETA).diagonal())
    assert_allclose(
        covariance.smooth_out(values) * covariance.weights, values @ precision, 1e-4, 1e-5
    )
    assert_allclose(covariance.predictive, 1 / precision.diagonal() - extra, 1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_an_infinite_extra_variance_deletes_the_row(kind):
    growth, _, extra, dense, values = panel(kind)
    gone = np.arange(len(extra)) % 3 == 0
    values[:, gone] = 1e50
    covariance = GrowthCovariance(growth, THETA, np.where(gone, np.inf, 0.0))
    expected = values[:, ~gone] @ np.linalg.inv(dense(THETA)[np.ix_(~gone, ~gone)])
    assert_allclose(
        (covariance.smooth_out(values) * covariance.weights)[:, ~gone], expected, 1e-4, 1e-5
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_scores_are_the_derivatives_of_the_t_likelihood(kind):
    growth, groups, extra, dense, (r, term, _) = panel(kind)
    counts = np.linspace(0.3, 1, 6)

    def likelihood(values):
        scale = np.exp(values[-1] * term)
        matrix = dense(values[:-1]) * np.outer(scale, scale) + np.diag(extra)
        subjects = (groups == group for group in range(6))
        return counts @ [
            stats.multivariate_t(shape=matrix[np.ix_(own, own)], df=DF, allow_singular=True).logpdf(
                r[own]
            )
            for own in subjects
        ]

    extra = np.minimum(extra, 100)
    covariance, clusters = GrowthCovariance(growth, THETA, extra), growth.clusters
    rest = covariance.smooth_out(r[None])[0]
    weights = (DF + clusters.sizes) / (DF + clusters.sum(r * rest * covariance.weights))
    known = covariance.mean_variances(r[None], rest[None], np.zeros((1, 1)))
    score, by_scale, variates = covariance.scores(r, rest, known, counts, weights)
    numerical = optimize.approx_fprime(np.append(THETA, 0), likelihood, 1e-6)
    assert_allclose([*score, term @ by_scale], numerical, atol=2e-4)
    by_theta = optimize.approx_fprime(
        THETA, lambda it: dense(it) @ (rest * covariance.weights), 1e-7
    )
    assert_allclose(variates, by_theta.T, atol=2e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_variance_of_the_mean_adds_the_terms_of_reml(kind):
    growth, _, extra, dense, values = panel(kind)
    r, X, ones = values[0], values[1:], np.ones(6)

    def information(theta):
        return X @ np.linalg.solve(dense(theta) + np.diag(extra), X.T)

    covariance = GrowthCovariance(growth, THETA, extra)
    rest = covariance.smooth_out(values)
    plain, restricted = (
        covariance.scores(r, rest[0], covariance.mean_variances(X, rest[1:], cov_beta), ones, ones)[
            0
        ]
        for cov_beta in (np.zeros((2, 2)), np.linalg.inv(information(THETA)))
    )
    numerical = optimize.approx_fprime(
        THETA, lambda it: -np.linalg.slogdet(information(it))[1] / 2, 1e-6
    )
    assert_allclose(np.delete(restricted - plain, RATE), np.delete(numerical, RATE), atol=1e-4)


@pytest.mark.parametrize("df", [2.5, 6.0, 40.0, 1000.0])
def test_the_density_and_the_score_of_the_degrees_of_freedom(df):
    x = np.array([0.0, 0.7, -3.0, 40.0])
    assert_allclose(
        compute_t_log_density(x / 2, np.array(df)), stats.t(df).logpdf(x / 2), atol=1e-3
    )
    high, low = (
        stats.multivariate_t(np.zeros(4), df=df * np.exp(s)).logpdf(x) for s in (1e-4, -1e-4)
    )
    score, _ = compute_df_scores(np.array([x @ x]), np.array([4.0]), df)
    assert_allclose(score, (high - low) / 2e-4, rtol=1e-5)
