"""scikit-learn's callbacks, alone and inside a search."""

import pytest
from helpers import ESTIMATORS, each, rows_of, sample
from numpy.testing import assert_allclose
from sklearn.callback import FitCallback, ProgressBar, ScoringMonitor
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.utils.estimator_checks import check_callback_support

from skrobustgee import CleanedRegressor, GEERegressor, IRLTSGEERegressor, MMRMRegressor
from skrobustgee.metrics import make_forecast_scorer
from skrobustgee.model_selection import LaterVisitsSplit, Ungrouped
from skrobustgee.preprocessing import SubjectMeans


@pytest.mark.parametrize(
    "model",
    [
        *(estimator() for estimator in [*ESTIMATORS, MMRMRegressor]),
        CleanedRegressor(Ridge()),
        Ungrouped(Ridge()),
        SubjectMeans(0),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_callback_support(model):
    check_callback_support(type(model).__name__, model)


@each(ESTIMATORS)
def test_a_progress_bar_shows_the_fit(estimator, capsys):
    data = sample(estimator)
    estimator().set_callbacks(ProgressBar()).fit(data.X, data.y, data.groups)
    output = capsys.readouterr().out
    assert estimator.__name__ in output and "100%" in output


@pytest.mark.filterwarnings("error")
def test_a_progress_bar_changes_no_search(routing, capsys):
    data, scores = sample(contamination=0.05), []
    for callbacks in ([], [ProgressBar()]):
        search = GridSearchCV(
            IRLTSGEERegressor(random_state=0), {"h": [0.5, 1.0]}, cv=GroupKFold(2)
        )
        search.set_callbacks(*callbacks).fit(data.X, data.y, groups=data.groups, time=data.time)
        scores.append(search.cv_results_["mean_test_score"])
    assert_allclose(*scores)
    assert "100%" in capsys.readouterr().out


def test_the_forecast_scorer_keeps_the_history_under_callbacks(routing):
    data = sample(rho=0.8)
    train, test = next(LaterVisitsSplit(1).split(data.X, groups=data.groups, time=data.time))
    last = rows_of(data, test)
    forecast = GEERegressor().fit(**rows_of(data, train)).predict(last.X, groups=last.groups)
    actual = cross_val_score(
        GEERegressor().set_callbacks(FitCallback()),
        data.X,
        data.y,
        cv=LaterVisitsSplit(1),
        scoring=make_forecast_scorer(cap=1e6),
        params={"groups": data.groups, "time": data.time},
    )
    assert_allclose(actual, -((last.y - forecast) ** 2).mean())


def test_a_monitor_gets_the_fitted_model_and_its_validation_rows(routing):
    data, other, monitor = sample(), sample(seed=1), ScoringMonitor(scoring_val="r2")
    model = GEERegressor().set_callbacks(monitor)
    model.fit(data.X, data.y, data.groups, X_val=other.X, y_val=other.y)
    scores = monitor.get_logs().val_scores
    assert scores[-1]["r2"] == pytest.approx(r2_score(other.y, model.predict(other.X)))
