"""Responses that come as words or as categories."""

import numpy as np
import pandas as pd
import pytest
from helpers import WITH_FAMILY, assert_same_fit, each, fit, sample

from skrobustgee import GEERegressor, GMWMMultinomialClassifier

WORDS = {
    "yes": lambda y: np.where(y, "yes", "no"),
    "Yes": lambda y: pd.Series(np.where(y, "Yes", "no"), dtype="string"),
    "ill": lambda y: pd.Categorical.from_codes(y, ["well", "ill"], ordered=True),
    "dead": lambda y: pd.Categorical.from_codes(2 * y, ["well", "unused", "dead"]),
}


@each(WITH_FAMILY)
@pytest.mark.parametrize("event", WORDS)
def test_two_words_are_a_binary_response(estimator, event):
    data = sample(family="binomial")
    y = WORDS[event](data.y.astype(int))
    model, plain = (fit(estimator, data, {"y": v}, family="binomial") for v in (y, data.y))
    assert_same_fit(model, plain)
    assert f"the event is {event!r}" in model.summary().facts["Response"]
    rows = np.flatnonzero(data.y)[:9]
    assert model.score(data.X[rows], y[rows]) == plain.score(data.X[rows], data.y[rows])
    assert model.score(data.X, y) == model.score(data.X, data.y) == plain.score(data.X, data.y)
    with pytest.raises(ValueError, match="y must be one of"):
        model.score(data.X, ["maybe"] * 160)


def test_categories_that_are_numbers_keep_their_values():
    data = sample(family="binomial")
    y = pd.Categorical(data.y, categories=[1, 0])
    assert_same_fit(*(fit(GEERegressor, data, {"y": v}, family="binomial") for v in (y, data.y)))


@pytest.mark.parametrize(
    ("words", "family", "message"),
    [
        (["yes", "no", "unsure", "no"], "binomial", "values number 3"),
        (["yes"] * 4, "binomial", "values number 1"),
        (["yes", "Yes"] * 2, "binomial", "differ only in case"),
        (["yes", "?"] * 2, "binomial", "mark for a missing value"),
        (["yes", "no", "no", ""], "binomial", "y is missing"),
        (["yes", "no", "no", None], "binomial", "y is missing"),
        (["0,5", "0,25"] * 2, "binomial", "must hold numbers"),
        (["yes", "no"] * 2, "gaussian", "need family='binomial'"),
        ([1.5, 0, 2, 3], "gamma", "Tweedie"),
    ],
)
def test_responses_that_are_refused(words, family, message):
    with pytest.raises(ValueError, match=message):
        fit(GEERegressor, sample(), {"y": words * 40}, family=family)


def test_the_first_declared_class_is_the_reference():
    data = sample(GMWMMultinomialClassifier)
    y = pd.Categorical.from_codes(data.y + 1, ["unused", "none", "mild", "bad"])
    model = fit(GMWMMultinomialClassifier, data, {"y": y})
    named = fit(GMWMMultinomialClassifier, data, {"y": list(y)}, reference_class="none")
    pd.testing.assert_frame_equal(model.coef_table(), named.coef_table())
    assert model.classes_.tolist() == ["bad", "mild", "none"]
    assert not any("order" in note for note in model.summary().notes)


def test_ordered_categories_get_a_hint():
    data = sample(GMWMMultinomialClassifier)
    words = pd.Categorical.from_codes(data.y, ["none", "mild", "bad"], ordered=True)
    assert (
        "ignores their order"
        in fit(GMWMMultinomialClassifier, data, {"y": words}).summary().notes[0]
    )
    scores = pd.Categorical(data.y, ordered=True)
    assert "fitted as numbers" in fit(GEERegressor, data, {"y": scores}).summary().notes[0]
    with pytest.raises(ValueError, match="ordered categories.*y.cat.codes"):
        fit(GEERegressor, data, {"y": words})
