"""Reports on estimators that may sit inside a Pipeline or a search."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from ..models.mixed import LIKELIHOOD_COLUMNS, compare_likelihoods
from ..models.model import FittedModel
from ..models.multinomial import FittedMultinomial
from .coefficients import coefficients
from .rendering import Summary
from .summary import summary as summarize


def unwrap(model: Any) -> FittedModel:
    """Return the fitted model inside, knowing its features by the names that a Pipeline gives."""
    names = None
    while not isinstance(getattr(model, "fitted_model_", None), FittedModel):
        if isinstance(model, Pipeline):
            if len(model) > 1:
                names = _names_out(model[:-1], names)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            if hasattr(model, "fit"):
                check_is_fitted(model)
            raise ValueError(
                "Expected a skrobustgee estimator, or a Pipeline or refitted search that ends in "
                f"one. Got {type(model).__name__}."
            )
    if names is None or hasattr(model, "feature_names_in_"):
        return model.fitted_model_
    return model.fitted_model_.renamed(names)


def last_step(model: Any) -> Any:
    """Return the estimator inside any Pipelines and searches."""
    while isinstance(model, Pipeline) or hasattr(model, "best_estimator_"):
        model = model[-1] if isinstance(model, Pipeline) else model.best_estimator_
    return model


def _names_out(transformers: Pipeline, names: Any) -> Any:
    try:
        return transformers.get_feature_names_out(names)
    except AttributeError:  # A step does not name its output.
        return None


def _listed(models: Any) -> Sequence[Any]:
    return models if isinstance(models, Sequence) and not isinstance(models, str) else [models]


def named_models(models: Any) -> dict[str, FittedModel]:
    """Return the unwrapped models by name; unnamed ones take their estimator's."""
    if isinstance(models, Mapping):
        return {str(name): unwrap(model) for name, model in models.items()}
    inner = list(map(unwrap, _listed(models)))
    names = [model.analysis.name for model in inner]
    return {
        name if names.count(name) == 1 else f"{name} {at + 1}": model
        for at, (name, model) in enumerate(zip(names, inner, strict=True))
    }


def summary(model: Any, level: float = 0.95, *, exponentiate: bool = False) -> Summary:
    """Summarize a fit inside a Pipeline or a search, under the real names of its features.

    Parameters
    ----------
    model : estimator
        A fitted estimator of this package, or a Pipeline or search that ends in one.
    level : float, default=0.95
        The confidence level.
    exponentiate : bool, default=False
        Show ratios in place of the coefficients, as in ``coef_table``.

    Returns
    -------
    Summary
        Prints as text, and shows as HTML in a notebook.
    """
    return summarize(unwrap(model), level, exponentiate=exponentiate)


def compare_models(
    models: Any,
    columns: Sequence[str] = ("estimate", "std_error"),
    *,
    level: float = 0.95,
    exponentiate: bool = False,
    table: Callable[[Any], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Set the coefficients of several fits side by side, or their contrasts or another table.

    Parameters
    ----------
    models : dict or list
        Fitted estimators, Pipelines or searches; in a dict, by name.
    columns : list of str, default=("estimate", "std_error")
        Which columns of ``coef_table`` to show for each. For ``MMRMRegressor`` they can instead
        be "log_likelihood", "AIC" and "BIC", which by REML need the same mean in all.
    level : float, default=0.95
        The confidence level.
    exponentiate : bool, default=False
        Give ratios, as in ``coef_table``.
    table : callable, default=None
        What to compare in place of the coefficients: a function from one of ``models`` to a table,
        such as ``lambda model: model.contrasts("arm", by="visit")``. It sets its own level.

    Returns
    -------
    DataFrame
        A row for each term, and columns (model, statistic). NaN where a model lacks a term. For
        likelihoods, a row for each model.

    Examples
    --------
    >>> from skrobustgee import GEERegressor, RankGEERegressor, compare_models
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(random_state=0)
    >>> fits = [m().fit(data.X, data.y, data.groups) for m in (GEERegressor, RankGEERegressor)]
    >>> compare_models(fits).shape
    (3, 4)
    """
    fits = named_models(models)
    if not fits:
        raise ValueError("models is empty.")
    chosen = [columns] if isinstance(columns, str) else list(columns)
    if table is None and chosen and set(chosen) <= set(LIKELIHOOD_COLUMNS):
        return compare_likelihoods(fits)[chosen]
    if table is not None:
        if not callable(table) or exponentiate or level != 0.95:
            raise ValueError(
                "table must be a function, such as lambda m: m.contrasts('arm', level=0.9), which "
                "sets the level and the scale itself."
            )
        given = models.values() if isinstance(models, Mapping) else _listed(models)
        return side_by_side(dict(zip(fits, map(table, given), strict=True)), chosen)
    references = {
        fit.classes[fit.labels.reference] if isinstance(fit, FittedMultinomial) else None
        for fit in fits.values()
    }
    if len(references) > 1:
        raise ValueError(
            "Nominal classifiers compare only with each other, at one reference class."
        )
    for fit in fits.values() if chosen != ["estimate"] else ():
        fit.warn_of_inference()
    return side_by_side(
        {name: coefficients(fit, level, exponentiate) for name, fit in fits.items()}, chosen
    )


def side_by_side(tables: Mapping[str, Any], columns: Sequence[str]) -> pd.DataFrame:
    """Join these columns of the models' tables by their rows."""
    if not tables:
        raise ValueError("models is empty.")
    if not all(isinstance(table, pd.DataFrame) for table in tables.values()):
        raise ValueError("table must give a DataFrame for each model.")
    if len(kinds := {tuple(table.index.names) for table in tables.values()}) > 1:
        raise ValueError(f"The models' tables have unlike rows, by {sorted(kinds, key=str)}.")
    valid = list(dict.fromkeys(name for table in tables.values() for name in table))
    if not columns or not set(columns) <= set(valid):
        raise ValueError(
            f"columns must be among {valid}, or else among {list(LIKELIHOOD_COLUMNS)}. "
            f"Got {columns!r}."
        )
    chosen = {name: table.reindex(columns=columns) for name, table in tables.items()}
    return pd.concat(chosen, axis=1, sort=False)
