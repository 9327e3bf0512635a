"""The cumulative model's likelihood against differences of its probabilities."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from skrobustgee import OrdinalGEEClassifier

LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


@pytest.mark.parametrize("parallel", [True, False])
@pytest.mark.parametrize("n_classes", [2, 5])
@pytest.mark.parametrize("link", LAWS)
def test_value_score_and_weighted_information(link, n_classes, parallel):
    rng = np.random.default_rng(0)
    X, y, weights = rng.normal(size=(200, 2)), rng.integers(n_classes, size=200), rng.random(200)
    model = (
        OrdinalGEEClassifier(link=link, association="independence")
        .fit(X, y, range(200))
        .fitted_model_
    )
    problem, beta = model.posed()[1], model.estimate.beta + 0.2
    if not parallel:
        problem, beta = replace(problem, parallel=False), problem.stacking @ beta
    x, own = problem.design.block(slice(None)), (problem.y, np.arange(200))

    def probabilities(beta):
        below = LAWS[link].cdf((problem.stacking @ beta).reshape(-1, 3) @ x)
        return np.diff(below, axis=0, prepend=0, append=1)

    pi, steps = probabilities(beta), 1e-6 * np.eye(len(beta))
    slopes = np.array([probabilities(beta + h) - probabilities(beta - h) for h in steps]) / 2e-6
    value, score, information = problem.likelihood(beta, weights)
    assert value == pytest.approx(np.log(pi[own]).sum())
    np.testing.assert_allclose(score, [(each / pi)[own].sum() for each in slopes], atol=1e-6)
    expected = np.einsum("ajn,bjn->ab", slopes * weights / pi, slopes)
    np.testing.assert_allclose(information, expected, atol=1e-6)
