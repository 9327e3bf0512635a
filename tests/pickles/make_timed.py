"""Store models fitted to each kind of time, with their forecasts. Run it with release 0.3."""

import pickle
from pathlib import Path

import pandas as pd

import skrobustgee
from skrobustgee.datasets import make_longitudinal

DATA = make_longitudinal(12, 5, correlation="ar1", random_state=0)
OLD = DATA.time < 5


def times():
    spring = {"start": "2024-03-27", "periods": 6, "tz": "Europe/Berlin"}
    indexes = [
        pd.date_range(**spring, freq="D"),
        pd.date_range(**spring, freq="25h"),
        pd.date_range("2024-03-27", periods=6, freq="5h"),
        pd.timedelta_range(0, periods=6, freq="2D"),
        pd.period_range("2024-01", periods=6, freq="Q"),
        pd.CategoricalIndex([*"abcefg"], categories=[*"abcdefg"], ordered=True),
    ]
    return [pd.Series(index[DATA.time]) for index in indexes]


def forecasts(model, time):
    rows = {"groups": DATA.groups[~OLD], "time": time[~OLD]}
    return model.predict_interval(DATA.X[~OLD], kind="observation", **rows).to_numpy()


if __name__ == "__main__":
    stored = []
    for time in times():
        models = skrobustgee.GEERegressor(correlation="ar1"), skrobustgee.MMRMRegressor("ar1")
        for model in models:
            model.fit(DATA.X[OLD], DATA.y[OLD], DATA.groups[OLD], time=time[OLD])
        stored.append([(model, forecasts(model, time)) for model in models])
    (Path(__file__).parent / "format_3" / "timed.pickle").write_bytes(pickle.dumps(stored))
