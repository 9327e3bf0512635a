"""Long subjects on irregular times, whose likelihood is computed with banded matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skrobustgee import MMRMRegressor
from skrobustgee._core.clusters import sort_rows
from skrobustgee._covariance.banded import BandedCovariance, Components
from skrobustgee._methods.mmrm import subjects


def series(sizes, seed=0):
    """A level and a slope for each subject, a drift, and noise."""
    rng, parts = np.random.default_rng(seed), []
    for subject, size in enumerate(sizes):
        time = np.sort(rng.uniform(0, 10, size))
        root = np.linalg.cholesky(np.exp(-np.abs(time - time[:, None])) + 0.5 * np.eye(size))
        y = rng.normal() + 0.3 * rng.normal() * time + root @ rng.normal(size=size)
        parts.append(pd.DataFrame({"id": subject, "arm": subject % 2, "time": time, "y": y}))
    table = pd.concat(parts, ignore_index=True)
    return table.assign(x=rng.normal(size=len(table)))


def fitted(table, covariance, **options):
    model = MMRMRegressor(covariance, formula="arm + time + x", **options)
    return model.fit(table, table["y"], table["id"], time=table["time"])


@pytest.mark.parametrize(
    "parts",
    [
        Components(np.array([[1.0, 0.3], [0.3, 0.5]]), 0.7, 2.0, 0.2),
        Components(drift=1.0, rate=1e-6),
        Components(np.diag([-0.1, 0.0]), noise=1.0),
    ],
    ids=["growth", "no noise", "negative"],
)
def test_the_banded_form_is_the_dense_matrix(parts):
    rng, groups = np.random.default_rng(0), np.repeat([0, 1, 2], [7, 1, 4])
    time = np.concatenate([np.sort(rng.normal(size=size)) for size in (7, 1, 4)])
    time[1] = time[0] if parts.noise else time[1]  # Without noise, tied rows would be equal.
    extra = np.where(np.arange(12) % 3 == 0, 2.0, 0.0)
    basis, values = np.array([np.ones(12), time]), rng.normal(size=(3, 12))
    dense = basis.T @ parts.effects @ basis + np.diag(parts.noise + extra)
    dense += parts.drift * np.exp(-parts.rate * np.abs(time - time[:, None]))
    dense *= groups == groups[:, None]
    banded = BandedCovariance(sort_rows(groups, time)[1], time, parts, extra)
    solved, determinants = banded.solve(values)
    assert_allclose(solved, linalg.solve(dense, values.T).T, rtol=1e-6)
    assert_allclose(determinants.sum(), np.linalg.slogdet(dense)[1], rtol=1e-8)
    assert_allclose(banded.multiply(values), values @ dense, atol=1e-12)


@pytest.mark.parametrize(
    ("covariance", "options"),
    [
        ("growth", {"cov_type": "kenward-roger"}),
        ("growth", {"resistant": True, "tail_df": 5}),
        ("random_slope", {"reml": False, "dispersion": "x"}),
        ("exponential", {"covariance_by": "arm", "cov_type": "kenward-roger"}),
        ("exchangeable", {"resistant": True}),
    ],
    ids=str,
)
def test_the_fit_is_that_of_the_full_matrices(covariance, options, monkeypatch):
    table = series([1, 40, *range(8, 22)])
    table.loc[[5, 70], "y"] += [40, 5.2] * np.array("resistant" in options)
    banded = fitted(table, covariance, **options)
    monkeypatch.setattr(subjects, "LONG", 100)
    dense = fitted(table, covariance, **options)
    assert_allclose(banded.coef_table(), dense.coef_table(), rtol=2e-4, atol=1e-7)
    assert_allclose(banded.log_likelihood_, dense.log_likelihood_, atol=1e-7)


def test_subjects_of_thousands_of_rows():
    rng, groups = np.random.default_rng(0), np.arange(4).repeat(4000)
    table = pd.DataFrame({"id": groups, "time": rng.uniform(size=16_000), "arm": groups % 2})
    table["x"] = rng.normal(size=16_000)
    table["y"] = 2 * table["x"] + np.array([1.0, 0.0, -1.0, 2.0])[groups] + rng.normal(size=16_000)
    model = fitted(table, "exchangeable")
    assert_allclose(model.coef_table().loc["x", ["estimate", "std_error"]], [2, 16e3**-0.5], 0.02)
    with pytest.raises(ValueError, match="normalized residuals allow 3000"):
        model.residuals("normalized")
