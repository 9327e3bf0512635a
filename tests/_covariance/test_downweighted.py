"""Soft deletion under every working correlation, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skrobustgee._core.clusters import sort_rows
from skrobustgee._core.correlation import Downweighted
from skrobustgee._covariance.working import CORRELATIONS

MATRIX = 0.3 + 0.7 * 0.5 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6)))
ALPHAS = [
    ("independence", 0.0),
    ("exchangeable", 0.9),
    ("exchangeable", -0.1),
    ("ar1", 0.8),
    ("ar1", -0.5),
    ("nested", np.array([0.7, 0.2])),
    ("unstructured", MATRIX),
    ("toeplitz", MATRIX),
]


def setting(name):
    rng = np.random.default_rng(0)
    groups, time = np.nonzero(rng.random((12, 6)) < 0.7)
    clusters = replace(sort_rows(groups, 1.0 * time)[1], subgroups=rng.integers(2, size=len(time)))
    return CORRELATIONS[name].build(clusters, None, np.arange(6.0)), rng


@pytest.mark.parametrize(("name", "alpha"), ALPHAS)
def test_it_is_extra_noise_on_the_diagonal(name, alpha):
    plain, rng = setting(name)
    n_rows, subject_weight = (
        plain.clusters.n_rows,
        plain.clusters.repeat(rng.random(len(plain.clusters))),
    )
    kept, values = rng.random(n_rows) ** 3, rng.normal(size=(2, n_rows))
    matrix = np.linalg.inv(plain.solve(alpha, np.eye(n_rows)))
    matrix += np.diag(plain.unexplained(alpha) * (1 / kept - 1))
    soft, expected = (
        Downweighted(plain.clusters, plain, kept, subject_weight),
        values @ np.linalg.inv(matrix),
    )
    assert_allclose(soft.solve(alpha, values), expected * subject_weight, atol=1e-10)
    assert_allclose(soft.solve(alpha, values[0]), expected[0] * subject_weight, atol=1e-10)


@pytest.mark.parametrize(("name", "alpha"), ALPHAS)
def test_keeping_all_or_nothing_is_deleting(name, alpha):
    plain, rng = setting(name)
    keep, values = rng.random(plain.clusters.n_rows) < 0.7, rng.normal(size=plain.clusters.n_rows)
    solved = plain.solve_downweighted(alpha, values, 1.0 * keep)
    rest = plain.on(plain.clusters.take(np.flatnonzero(keep)))
    assert_allclose(solved[keep], rest.solve(alpha, values[keep]), atol=1e-10)
    assert not solved[~keep].any()
