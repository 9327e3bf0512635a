"""What every estimator shares: its parameters, its fitted state, its pickle and its tables."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import replace
from functools import cache, wraps
from typing import Any, ClassVar, Concatenate, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.callback import CallbackSupportMixin
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import MetadataRequest, MetadataRouter
from sklearn.utils.validation import check_is_fitted, validate_data

from .._core import Array
from .._inputs.arguments import Arguments
from .._inputs.columns import is_named
from .._inputs.features import Features, learn_features, read_features
from .._inputs.formulas.grammar import parse
from .._inputs.missing import any_of, complete_rows, patched
from .._inputs.notes import ROUTING_LINE
from .._inputs.parameters import checked_parameters, misses_visits, strata_formula
from .._inputs.routing import get_own_request
from .._inputs.schedule import with_planned_visits
from .._inputs.study import offset_or_zero
from .._inputs.types import Column, Seed, Table
from .._inputs.vectors import read_offset
from .._methods.analysis import Analysis
from .._methods.base import Method
from .._postfit.diagnostics import comparison, influence
from .._postfit.diagnostics.importance import feature_importances
from .._postfit.forecasts.known import has_groups
from .._postfit.means import effects, means
from .._postfit.means.estimable import check_predictable
from .._postfit.models.model import FittedModel
from .._postfit.storage.migrations import migrate_state
from .._postfit.storage.sharing import ROW_ATTRIBUTES, without_rows
from .._postfit.storage.stored import restore, store, stored_parameters
from .._postfit.tables import anova, coefficients, summary

Parameters = Mapping[str, Any]


def as_method[**ArgumentsT, TableT](
    table: Callable[Concatenate[Any, ArgumentsT], TableT],
) -> Callable[Concatenate[Any, ArgumentsT], TableT]:
    """Make a function of a fitted model a method of the estimator, with the same documentation."""

    @wraps(table)
    def method(self: Any, /, *args: ArgumentsT.args, **kwargs: ArgumentsT.kwargs) -> TableT:
        check_is_fitted(self)
        return table(self.fitted_model_, *args, **kwargs)

    signature = inspect.signature(table)
    first, *others = signature.parameters.values()
    first = first.replace(name="self", annotation=first.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[first, *others])
    return method


@cache
def _names(estimator: type) -> tuple[str, ...]:
    """Return the parameters' names. ``get_params`` would take a tenth of a small fit's time."""
    return tuple(inspect.signature(estimator).parameters)


class BaseModel(CallbackSupportMixin, BaseEstimator, ABC):
    """A subclass names its method, and the kind of fitted model that it gives."""

    _model_kind: ClassVar[type[FittedModel]]
    fitted_model_: Any
    missing = "raise"
    # The parameters as they were in the last fit, which ``set_params`` does not change.
    _fit_parameters: Parameters

    coef_table = as_method(coefficients.coef_table)
    wald_test = as_method(coefficients.wald_test)
    anova = as_method(anova.anova)
    effective_clusters = as_method(coefficients.effective_clusters)
    marginal_means = as_method(means.marginal_means)
    contrasts = as_method(means.contrasts)
    marginal_effects = as_method(effects.marginal_effects)
    leverage_values = as_method(influence.leverage_values)
    dfbeta = as_method(influence.dfbeta)
    cooks_distance = as_method(influence.cooks_distance)
    outlier_report = as_method(influence.outlier_report)
    summary = as_method(summary.summary)

    def __init__(
        self,
        cov_type: str,
        fit_intercept: bool,
        max_iter: int,
        tol: float,
        n_bootstrap: int,
        n_jobs: int | None,
        random_state: Seed,
        verbose: bool,
    ) -> None:
        self.cov_type = cov_type
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @property
    def covariance_(self) -> Array:
        """The covariance of the rows of ``coef_table()``. It is computed when first read."""
        check_is_fitted(self)
        return coefficients.compute_user_covariance(self.fitted_model_)

    @property
    def feature_importances_(self) -> Array:
        """How much of the linear predictor each column of X alone explains."""
        check_is_fitted(self)
        return feature_importances(self.fitted_model_)

    def without_data(self) -> Self:
        """Return a fitted copy that holds no training rows, ids or index, and so can be shared.

        It predicts, checks new rows and prints its tables. It knows no subject, so pass the rows of
        those to be forecast to ``with_history``. It has no attributes with a value for each row,
        and the methods that need the rows raise a ValueError.

        Returns
        -------
        estimator
            The copy. This estimator is unchanged.
        """
        check_is_fitted(self)
        if not self.fitted_model_.penalized:
            self.fitted_model_.warn_of_inference()
        kept = {name: it for name, it in self._learnt().items() if name not in ROW_ATTRIBUTES}
        model, twin = without_rows(kept.pop("fitted_model_")), clone(self)
        vars(twin).update(deepcopy(kept), fitted_model_=model)
        return twin

    @staticmethod
    @abstractmethod
    def _method(parameters: Parameters) -> Method:
        """Return the method that these checked parameters stand for."""

    def _analysis(self, parameters: Parameters) -> Analysis:
        return Analysis.of(type(self).__name__, self._method(parameters), parameters)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags

    def get_metadata_routing(self) -> MetadataRouter:
        """Return the requests of this estimator and of its callbacks.

        Returns
        -------
        MetadataRouter
            ``score`` gets ``groups`` and ``time`` under the names that ``fit`` gets them.
        """
        request = get_own_request(self)
        for name in ("groups", "time"):
            if request.score.requests.get(name) is True:
                request.score.add_request(param=name, alias=request.fit.requests[name])
        return super().get_metadata_routing().add_self_request(request)

    def __dir__(self) -> list[str]:
        """Omit ``covariance_``, or scikit-learn's HTML repr would compute it, and warn."""
        names = (name for name in object.__dir__(self) if name != "covariance_")
        return [name for name in names if hasattr(self, name)]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fitted_model_")

    @contextmanager
    def _fitting(self) -> Iterator[Analysis]:
        """Check the parameters and yield their analysis. A fit that fails leaves nothing fitted."""
        self._forget()
        try:
            given = {name: getattr(self, name) for name in _names(type(self))}
            parameters = checked_parameters(given)
            if parameters.get("formula") is not None and not parse(parameters["formula"]).intercept:
                parameters["fit_intercept"] = False
            self._fit_parameters = parameters
            yield self._analysis(self._fit_parameters)
        except BaseException as error:
            self._forget()
            if self.missing == "drop" and isinstance(error, ValueError):
                error.add_note("Any positions count the rows that were not dropped.")
            raise

    def _learnt(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if _is_learnt(name)}

    def _with_model(self, model: FittedModel) -> Self:
        twin = clone(self)
        vars(twin).update(self._learnt(), fitted_model_=model)
        return twin

    def _forget(self) -> None:
        for name in self._learnt():
            delattr(self, name)

    def _adopt(self, model: FittedModel, attributes: Mapping[str, Any]) -> Self:
        """Become fitted, and give the fit's warnings."""
        self.fitted_model_ = model
        for name, value in attributes.items():
            setattr(self, name, model.labels.aligned(value) if name in ROW_ATTRIBUTES else value)
        if self.missing == "drop":
            origin = model.labels.origin
            self.missing_counts_ = {} if origin is None else dict(origin.missing)
            self.missing_rows_ = ~model.labels.aligned(np.ones(len(model.data.y), dtype=bool))
        model.warn_of_fit()
        return self

    def _training_rows(self, X: Table, **vectors: Column | None) -> Arguments:
        """Learn the columns of X, and return the rows that the fit is to read."""
        given, parameters = Arguments.of(X, **vectors), self._fit_parameters
        if type(X) is np.ndarray:
            self.n_features_in_ = given.table.shape[1]
        else:
            self._check_columns(X, given.table, reset=True)
        formulas = [parameters.get(name) for name in ("formula", "dispersion", "dropout")]
        formulas.append(strata_formula(parameters))
        if self.missing == "drop":
            given = complete_rows(given, given.used_columns(*formulas), misses_visits(parameters))
        if parameters.get("dropout") is not None:
            given = with_planned_visits(given, given.used_columns(*formulas))
        return given

    def _learn_X(self, given: Arguments, equations: int = 1) -> Features:
        """Learn how to code the columns of the training rows."""
        parameters = self._fit_parameters
        formula, intercept = parameters.get("formula"), bool(parameters.get("fit_intercept", True))
        return learn_features(given, formula, intercept, equations)

    def _new_rows(
        self, X: Table, dispersion: bool = False, any_level: bool = False, **vectors: Column | None
    ) -> tuple[Features, Arguments]:
        """Read new rows, coded as in ``fit``; if asked, with the columns of their dispersion."""
        check_is_fitted(self)
        given, model = Arguments.of(X, **vectors), self.fitted_model_
        named = is_named(given.table) and hasattr(self, "feature_names_in_")
        if not (by_name := named and model.schema.formula is not None):
            self._check_columns(X, given.table, reset=False)
        drops = self.missing == "drop"
        features = read_features(given, model.schema, by_name, model.basis.centre, drops, any_level)
        sides = model.labels.dispersion_schema, model.labels.strata_schema
        for side in filter(None, sides * dispersion):
            side = side.with_absent({term.name: term.absent for term in model.schema.terms})
            own = read_features(
                given, side, by_name, np.zeros(len(side.coded_names)), drops, any_level
            )
            unseen = [it for it in (features.unseen, own.unseen) if it is not None]
            features = replace(
                features,
                dispersion=np.hstack(
                    [it for it in (features.dispersion, own.values) if it is not None]
                ),
                lacking=any_of(features.lacking, own.lacking),
                unseen=np.max(unseen, axis=0) if unseen else None,
            )
        if drops:
            given, holes = patched(given)
            unplaced = any_of(holes.get("groups"), holes.get("time"))
            features = replace(
                features, lacking=any_of(features.lacking, *holes.values()), unplaced=unplaced
            )
        if features.lacking is None or not features.lacking.all():
            check_predictable(model, features.values)
        return features, given

    def _offsets(self, X: Features, given: Arguments) -> Array | float:
        offsets = read_offset(given.offset, len(X), X.index)
        return offset_or_zero(offsets, self.fitted_model_.takes_offset)

    def _select_scored_metadata(
        self, offset: Column | None, groups: Column | None, time: Column | None
    ) -> dict[str, Column]:
        """Check a score's offset, and return those of its groups and time that ``fit`` had too.

        A search routes ``groups`` to every score, also where only its splitter uses them.
        """
        check_is_fitted(self)
        model, metadata = self.fitted_model_, {}
        if offset is None and model.takes_offset:
            raise ValueError(
                "The model was fitted with an offset, so score needs the test rows' offset too. "
                f"In a search or cross-validation it only arrives after {ROUTING_LINE}."
            )
        if groups is not None and has_groups(model):
            metadata["groups"] = groups
        if time is not None and model.labels.axis is not None:
            metadata["time"] = time
        return metadata

    def _check_columns(self, X: Table, table: Table, *, reset: bool) -> None:
        """Let scikit-learn keep or compare the number and the names of the features."""
        named = X if hasattr(X, "columns") and not is_named(table) else table
        validate_data(self, named, skip_check_array=True, reset=reset)

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()
        vars(twin).update(_ownerless_requests(vars(twin), type(self).__name__))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        state |= _ownerless_requests(state, type(self).__name__)
        if "fitted_model_" in state:
            state["_record"] = store(state.pop("fitted_model_"), state.pop("_fit_parameters"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrate_state(state, _names(type(self)))
        if (stored := state.pop("_record", None)) is not None:
            parameters = stored_parameters(stored)
            model = restore(stored, self._model_kind, self._analysis(parameters))
            state |= {"_fit_parameters": parameters, "fitted_model_": model}
        super().__setstate__(state)


class RobustReports:
    """What a robust fit shows of its weights, and of what they do."""

    fitted_model_: Any

    compare_classical = as_method(comparison.compare_classical)

    @property
    def robustness_weights_(self) -> Array:
        """Each row's weight in the fit, from 0 to 1."""
        check_is_fitted(self)
        model = self.fitted_model_
        if not model.method.resists or model.rows is None:
            raise AttributeError("Only a robust fit that holds its rows has robustness_weights_.")
        return model.labels.aligned(model.robustness_weights())


def _is_learnt(name: str) -> bool:
    return name == "_fit_parameters" or (name.endswith("_") and not name.startswith("_"))


def _ownerless_requests(state: Mapping[str, Any], name: str) -> dict[str, MetadataRequest]:
    """Copy the metadata requests in a state, with a name in place of their owner.

    scikit-learn has them refer to the estimator on which they were set, and so to its rows.
    """
    requests = {key: copy(each) for key, each in state.items() if isinstance(each, MetadataRequest)}
    for request in requests.values():
        request.owner = name
        for method, part in vars(request).items():
            if hasattr(part, "owner"):
                setattr(request, method, copy(part))
                getattr(request, method).owner = name
    return requests
