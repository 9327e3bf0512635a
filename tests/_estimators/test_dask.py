"""Searches and the bootstrap on Dask worker processes give the serial results."""

import os

import joblib
import pytest
import sklearn
from distributed import Client, LocalCluster
from helpers import fit, read_inference, sample
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold

from skrobustgee import IRLTSGEERegressor
from skrobustgee.metrics import trimmed_squared_error_scorer


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "dashboard_address": None,
    }
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def test_routing_survives_on_the_workers(client):
    data = sample(contamination=0.2, correlation="ar1", visits=6)
    scoring = {
        "loss": trimmed_squared_error_scorer,
        "clusters": lambda model, X, y: model.n_groups_,
        "process": lambda model, X, y: os.getpid(),
    }

    def run(n_jobs):
        model = IRLTSGEERegressor(correlation="ar1", random_state=0)
        search = GridSearchCV(
            model,
            {"h": [0.5, 0.75, 1.0]},
            scoring=scoring,
            refit="loss",
            cv=GroupKFold(4),
            n_jobs=n_jobs,
        )
        with sklearn.config_context(enable_metadata_routing=True):
            return search.fit(
                data.X, data.y, groups=data.groups, time=data.time**2, offset=data.time / 9
            ).cv_results_

    serial = run(None)
    with joblib.parallel_config(backend="dask"):
        remote = run(-1)
    assert set(remote["split0_test_process"]) <= set(client.run(os.getpid).values())
    assert (remote["mean_test_clusters"] == 30).all()
    assert_allclose(remote["mean_test_loss"], serial["mean_test_loss"], rtol=1e-10)


def test_bootstrap(client):
    data, options = sample(contamination=0.1), {"cov_type": "bootstrap", "n_bootstrap": 16}
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with joblib.parallel_config(backend="dask"):
        remote = fit(IRLTSGEERegressor, data, n_jobs=-1, **options)
        read_inference(remote)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    assert_allclose(
        remote.covariance_, fit(IRLTSGEERegressor, data, **options).covariance_, rtol=1e-10
    )
