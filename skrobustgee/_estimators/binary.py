"""GEE for two classes."""

from typing import Self

import pandas as pd
from sklearn.utils import Tags

from .._core import Array
from .._inputs.features import Features
from .._inputs.labelled import apply_class_weight, read_two_classes
from .._inputs.parameters import Switches
from .._inputs.study import Marginal
from .._inputs.types import Alphas, ClassWeight, Column, CorrelationChoice, Seed, Table
from .._methods.gee.method import Classical, Regression
from .._methods.resistant.huber import HUBER
from .._methods.resistant.method import Resistant
from .._postfit.forecasts.predictions import binary_intervals
from .._postfit.models import regression
from .._postfit.models.binary import FittedBinary
from .._postfit.tables import correlation
from .base import Parameters, as_method
from .callbacks import report_to_callbacks
from .classifier import BaseClassifier
from .docstrings import documented


@documented
class GEEClassifier(BaseClassifier):
    """GEE for a repeated outcome of two classes, with the numbers of the binomial regressors.

    The tables are about the event: the second category of a Categorical, or else ``classes_[1]``.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog", "log", "identity"}, default="logit"
        The link of the event's probability.
    {correlation}
    resistant : bool, default=False
        Resist wrong labels and wrong covariates, as ``ResistantGEERegressor`` does. Otherwise it
        is ``GEERegressor``.
    {penalty}
    {weight_kind}
    {class_weight}
    {dropout}
    {max_lag}
    {common}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The sorted labels.
    coef_ : ndarray of shape (1, n_coefs)
        The coefficients. Their signs are reversed if the event is ``classes_[0]``, so that a
        positive one favours ``classes_[1]``, as everywhere in scikit-learn.
    intercept_ : ndarray of shape (1,)
        The intercept, in the same way.
    scale_ : float
        The dispersion; 1 for a resistant fit.
    correlation_ : float or ndarray of shape (n_visits, n_visits)
        The working correlation.
    outliers_ : ndarray of bool, of shape (n_samples,)
        With ``resistant=True``, the rows of weight 0, and those whose deviance residual is beyond
        3.
    leverage_weights_ : ndarray of shape (n_samples,)
        With ``resistant=True``, the weights for the covariates.
    robustness_weights_ : ndarray of shape (n_samples,)
        With ``resistant=True``, how much of each row's residual counts in the fit, from 0 to 1.
    {common_attributes}

    References
    ----------
    Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
    models. Biometrika.

    Examples
    --------
    >>> import numpy as np
    >>> from skrobustgee import GEEClassifier
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(family="binomial", random_state=0)
    >>> answers = np.where(data.y, "yes", "no")
    >>> model = GEEClassifier().fit(data.X, answers, groups=data.groups)
    >>> model.predict([[1.0, 1.0], [5.0, 5.0]]).tolist()
    ['no', 'yes']
    """

    __metadata_request__fit = {"subgroups": True}

    _model_kind = FittedBinary
    intercept_: Array

    fitted_values = as_method(regression.fitted_values)
    residuals = as_method(regression.residuals)
    criteria = as_method(regression.criteria)
    correlation_table = as_method(correlation.correlation_table)

    def __init__(
        self,
        link: str = "logit",
        correlation: CorrelationChoice = "independence",
        *,
        resistant: bool = False,
        alpha: Alphas = 0.0,
        l1_ratio: float = 0.0,
        weight_kind: str = "precision",
        class_weight: ClassWeight = None,
        dropout: str | None = None,
        max_weight: float | None = None,
        max_lag: int | None = None,
        formula: str | None = None,
        missing: str = "raise",
        cov_type: str = "auto",
        fit_intercept: bool = True,
        max_iter: int = 200,
        tol: float = 1e-8,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.link = link
        self.correlation = correlation
        self.resistant = resistant
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.weight_kind = weight_kind
        self.class_weight = class_weight
        self.dropout = dropout
        self.max_weight = max_weight
        self.max_lag = max_lag
        self.formula = formula
        self.missing = missing
        super().__init__(
            cov_type, fit_intercept, max_iter, tol, n_bootstrap, n_jobs, random_state, verbose
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @staticmethod
    def _method(parameters: Parameters) -> Regression:
        marginal = Marginal.of({**parameters, "family": "binomial"})
        if parameters["resistant"]:
            return Resistant(marginal, mallows=True, bound=HUBER, steps=Switches())
        return Classical(marginal)

    @report_to_callbacks
    @documented
    def fit(
        self,
        X: Table,
        y: Column,
        groups: Column | None = None,
        *,
        time: Column | None = None,
        offset: Column | None = None,
        sample_weight: Column | None = None,
        subgroups: Column | None = None,
    ) -> Self:
        """Fit the model. The rows may come in any order.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates. Text and category columns of a DataFrame are coded as dummies.
        y : array-like of shape (n_samples,)
            Any two labels.
        {labelled_panel}
        offset : array-like of shape (n_samples,), default=None
            Added to the linear predictor of the event.
        sample_weight : array-like of shape (n_samples,), default=None
            Weights of the kind ``weight_kind``. Rows of weight 0 are left out.
        {subgroups}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting() as analysis:
            given = self._training_rows(
                X,
                y=y,
                groups=groups,
                time=time,
                offset=offset,
                sample_weight=sample_weight,
                subgroups=subgroups,
            )
            study = read_two_classes(self._learn_X(given), given, analysis.method.marginal)
            study = apply_class_weight(study, self.class_weight)
            model, attributes = FittedBinary.fit(analysis, study)
            return self._adopt(model, attributes | model.class_attributes())

    def _intervals(self, X: Features, offset: Array | float, level: float) -> pd.DataFrame:
        return binary_intervals(self.fitted_model_, X, offset, level)
