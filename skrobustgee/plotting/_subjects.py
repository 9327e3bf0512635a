"""Chosen subjects with their forecasts: of each row from the earlier ones, and of rows to come."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from .._outliers.result import REASONS
from .._postfit.forecasts.forecasts import observation_limits
from .._postfit.forecasts.history import MEMORY, Histories, as_index
from .._postfit.forecasts.predictions import LIMITS
from .._postfit.forecasts.subjects import Subjects
from .._postfit.models.regression import FittedRegression
from .._postfit.tables.wrappers import last_step
from ._style import GREY, ORANGE

_PALE = "#F9E7BF"


def chosen_rows(
    model: FittedRegression, chosen: Any, level: float, most: int
) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame]:
    """Return the subjects' rows, their means in the population, and their forecasts."""
    if model.labels.ids is None:
        raise ValueError("subjects needs a fit with groups.")
    listed = list(dict.fromkeys(chosen if pd.api.types.is_list_like(chosen) else [chosen]))
    if not 0 < len(listed) <= most:
        raise ValueError(
            f"subjects must hold 1 to {most} ids, for a panel each. Got {len(listed)}."
        )
    ids, subjects = pd.Index(listed, tupleize_cols=False).to_numpy(), Subjects.of(model)
    subjects.ids.check_kind(ids)
    known = subjects.known(model, ids)
    if (absent := np.setdiff1d(range(len(ids)), known.groups)).size:
        raise ValueError(f"The model has no rows of the subject {listed[absent[0]]!r}.")
    course, rows = Histories.by_turns(known, subjects.nested, MEMORY)
    with np.errstate(all="ignore"):
        forecast = subjects.forecaster.forecast(course)
    place = {
        "panel": pd.Categorical.from_codes(rows.groups, as_index(ids)),
        "time": rows.time + (model.data.time is None),
    }
    reasons = np.array(REASONS, dtype=object)[rows.reasons]
    table = pd.DataFrame(place | {"group": rows.groups, "observed": rows.y, "reason": reasons})
    table["flagged"] = reasons != ""
    if subjects.outlier_model is not None:
        table["outlier_probability"] = rows.probability
    limits = pd.DataFrame(observation_limits(subjects, forecast, level), columns=LIMITS)
    return table, pd.Series(forecast.population), limits.assign(**place)


def with_coming(
    forecasts: pd.DataFrame, estimator: Any, X: Any, level: float, **where: Any
) -> pd.DataFrame:
    """Add the forecasts of those rows of X that belong to the chosen subjects."""
    final, X = last_step(estimator), _transformed(estimator, X, where)
    model = final.fitted_model_
    if where["groups"] is None or where["time"] is None:
        raise ValueError("The rows of X need groups and time, to be drawn.")
    coming = final.predict_interval(X, kind="observation", level=level, **where)
    codes, ids = Subjects.of(model).ids.read(where["groups"], len(coming), None)
    time, _ = model.labels.axis.read(where["time"], len(coming), None)
    panels = forecasts["panel"].cat.categories
    panel = pd.Categorical.from_codes(panels.get_indexer(as_index(ids))[codes], panels)
    both = [forecasts, coming.assign(panel=panel, time=time)[panel.notna()]]
    return pd.concat(both, ignore_index=True).sort_values("time", kind="stable")


def _transformed(model: Any, X: Any, given: dict[str, Any]) -> Any:
    """Return X as it reaches the last step, since a Pipeline has no ``predict_interval``."""
    if not isinstance(model := getattr(model, "best_estimator_", model), Pipeline):
        return X
    for _, step in model.steps[:-1]:
        if hasattr(step, "transform"):
            taken = get_routing_for_object(step).consumes("transform", list(given))
            X = step.transform(X, **{name: given[name] for name in taken})
    return _transformed(model[-1], X, given)


def draw_band(ax: Any, rows: pd.DataFrame, forecasts: pd.DataFrame, name: str) -> dict[str, Any]:
    """Draw one subject's forecasts, and its rows that are not flagged."""
    time, good = forecasts["time"], rows[~rows["flagged"]]
    band = ax.fill_between(time, *forecasts[LIMITS[1:]].T.to_numpy(), color=_PALE, lw=0)
    (line,) = ax.plot(time, forecasts["mean"], color=ORANGE, lw=1.6, zorder=4)
    points = ax.scatter(good["time"], good["observed"], s=12, color=GREY, zorder=5)
    return {"observed": points, "forecast from earlier rows": line, name: band}
