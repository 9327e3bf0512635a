"""Methods are values: refits and the bootstrap call them, and each has a result of its own."""

import dataclasses
import functools

import pytest
from helpers import ESTIMATORS, each, fit, quietly, sample
from numpy.testing import assert_array_equal


@each(ESTIMATORS)
def test_a_method_is_frozen_and_repeats_its_fit(estimator):
    model = fit(estimator, sample(estimator, contamination=0.1)).fitted_model_
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.method.control = None
    layout, problem = model.posed()
    result = model.method.solve(problem, layout)
    assert type(result) is type(model.estimate) is model.method.result
    assert_array_equal(result.beta, model.estimate.beta)


@each(ESTIMATORS)
def test_fits_refits_and_the_bootstrap_build_no_estimator(estimator, monkeypatch):
    data, model = sample(estimator), estimator(cov_type="bootstrap", n_bootstrap=3, random_state=0)
    built, original = [], estimator.__init__

    @functools.wraps(original)
    def spy(self, *args, **kwargs):
        built.append(self)
        original(self, *args, **kwargs)

    monkeypatch.setattr(estimator, "__init__", spy)
    with quietly():
        model.fit(data.X, data.y, data.groups).anova()
    assert "dose" in str(model.summary(feature_names=["dose", "age"]))
    assert not built
