"""GEE for ordered classes."""

from dataclasses import replace
from typing import Self

from sklearn.utils import Tags

from .._core import Array
from .._inputs.labelled import apply_class_weight, read_ranked
from .._inputs.parameters import check, one_of
from .._inputs.types import Alphas, ClassWeight, Column, Seed, Table
from .._methods.ordinal.cumulative import DISTRIBUTIONS
from .._methods.ordinal.method import Ordinal
from .._methods.ordinal.resistant import ResistantOrdinal
from .._postfit.models import ordinal
from .._postfit.models.ordinal import FittedOrdinal
from .base import Parameters, as_method
from .callbacks import report_to_callbacks
from .classifier import BaseClassifier
from .docstrings import documented


@documented
class OrdinalGEEClassifier(BaseClassifier):
    """GEE for repeated ratings, with the numbers of R's multgee, and optional resistance.

    With P(Y <= k) = F(threshold_k - x'coef), a positive coefficient means higher classes.

    Parameters
    ----------
    link : {"logit", "probit", "cloglog"}, default="logit"
        The inverse of F. The logit gives proportional odds.
    association : {"independence", "uniform", "exchangeable"}, default="independence"
        How the classes of two rows of a cluster are associated: not at all, by one odds ratio
        between neighbouring classes, or by a free score for each class. The standard errors allow
        for the clusters under any.
    resistant : bool, default=False
        Bound the influence of each label, and leave out the rows whose covariates are probably
        wrong.
    {penalty}
    {class_weight}
    {dropout}
    {model}
    {control}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted as everywhere in scikit-learn. ``predict_proba`` follows them.
    ordered_classes_ : ndarray of shape (n_classes,)
        The labels from the lowest to the highest.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The increasing cuts between them.
    coef_ : ndarray of shape (n_coefs,)
        The coefficients; 0 for an aliased column.
    local_odds_ratios_ : ndarray of shape (n_classes - 1, n_classes - 1)
        The association of two rows, for each pair of neighbouring classes in each.
    weights_ : ndarray of shape (n_samples,)
        With ``resistant=True``, each row's weight; 0 where the leverage rule left it out. With
        ``dropout``, that times its inverse probability of being seen.
    robustness_weights_ : ndarray of shape (n_samples,)
        The same without the weights for dropout, and so from 0 to 1.
    outliers_ : ndarray of bool, of shape (n_samples,)
        With ``resistant=True``, the rows left out, and those whose own class has a fitted
        probability below a tenth of that class's frequency.
    {common_attributes}

    References
    ----------
    Touloumis, A., Agresti, A. and Kateri, M. (2013). GEE for multinomial responses using a local
    odds ratios parameterization. Biometrics.

    Examples
    --------
    >>> import numpy as np
    >>> from skrobustgee import OrdinalGEEClassifier
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, -1.0], intercept=0.0, random_state=0)
    >>> rating = np.digitize(data.y, [-1, 0, 1])
    >>> model = OrdinalGEEClassifier("probit").fit(data.X, rating, data.groups, time=data.time)
    >>> model.coef_.round().tolist()
    [1.0, -1.0]
    """

    _model_kind = FittedOrdinal
    thresholds_: Array

    proportional_odds_test = as_method(ordinal.proportional_odds_test)

    def __init__(
        self,
        link: str = "logit",
        association: str = "independence",
        *,
        resistant: bool = False,
        alpha: Alphas = 0.0,
        l1_ratio: float = 0.0,
        class_weight: ClassWeight = None,
        dropout: str | None = None,
        max_weight: float | None = None,
        formula: str | None = None,
        missing: str = "raise",
        cov_type: str = "auto",
        max_iter: int = 200,
        tol: float = 1e-8,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.link = link
        self.association = association
        self.resistant = resistant
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.class_weight = class_weight
        self.dropout = dropout
        self.max_weight = max_weight
        self.formula = formula
        self.missing = missing
        self.cov_type = cov_type
        self.max_iter = max_iter
        self.tol = tol
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # On classes that have no order.
        return tags

    @staticmethod
    def _method(parameters: Parameters) -> Ordinal:
        check("link", parameters["link"], one_of(DISTRIBUTIONS))
        if not parameters.get("fit_intercept", True):
            raise ValueError("An ordinal model needs its thresholds. Take the - 1 out of formula.")
        return (ResistantOrdinal if parameters["resistant"] else Ordinal)(
            DISTRIBUTIONS[parameters["link"]],
            association=parameters["association"],
            dropout=parameters["dropout"],
            max_weight=parameters["max_weight"],
        )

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
    ) -> Self:
        """Fit the model. The rows may come in any order.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates. Text and category columns of a DataFrame are coded as dummies.
        y : array-like of shape (n_samples,)
            An ordered Categorical, or whole numbers, which may be spelt out from "zero" to "ten".
            Other text has no order, and is refused.
        {labelled_panel}
        offset : array-like of shape (n_samples,), default=None
            Added to x'coef.
        {class_weights}

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._fitting() as analysis:
            given = self._training_rows(
                X, y=y, groups=groups, time=time, offset=offset, sample_weight=sample_weight
            )
            study = read_ranked(self._learn_X(given), given, self.dropout)
            study = apply_class_weight(study, self.class_weight)
            model, attributes = FittedOrdinal.fit(analysis, study)
            return self._adopt(replace(model, notes=model.notes + model.order_notes()), attributes)
