"""The multinomial logit by the generalized method of weighted moments."""

from typing import Self

from sklearn.utils.validation import check_is_fitted

from .._core import Array
from .._inputs.arguments import Arguments
from .._inputs.classes import count_equations
from .._inputs.features import Features
from .._inputs.labelled import apply_class_weight, read_class_offsets, read_labelled
from .._inputs.study import offset_or_zero
from .._inputs.types import ClassWeight, Column, Seed, Table
from .._methods.gmwm.method import WeightedMoments
from .._postfit.models.multinomial import FittedMultinomial
from .base import Parameters
from .callbacks import report_to_callbacks
from .classifier import BaseClassifier
from .docstrings import documented


@documented
class GMWMMultinomialClassifier(BaseClassifier):
    """A multinomial logit that resists mislabelled rows and extreme covariates.

    With ``distance_cutoff=inf`` and ``leverage=None`` it is maximum likelihood.

    Parameters
    ----------
    distance_cutoff : float or "auto", default="auto"
        A row whose distance exceeds this gets the weight cutoff / distance. The mean distance
        equals the number of coefficients, and "auto" is 100 times that number. The paper has 5.02.
    leverage : {"auto", "mcd", "hat"} or None, default="auto"
        Which rows are left out for their covariates. "auto" leaves out those with a typing slip or
        a missing-value code, and remote rows if their classes do not follow the model. "mcd" leaves
        out all rows with a large robust distance, and "hat" all rows with a large trace of the hat
        matrix. None keeps every row.
    leverage_cutoff : float, default=None
        Rows whose ``leverages_`` exceed this are left out, and if it is set, ``leverage="auto"``
        acts as "mcd". By default it is the 97.5% point of chi-squared for "mcd", and twice the mean
        for "hat".
    reference_class : label, default=None
        The class that the others are compared with; by default the first category of a
        Categorical, or else the first of ``classes_``.
    ridge : float or "auto", default=0.0
        An L2 penalty on the slopes, on the scale of ``alpha`` in ``LogisticRegression``. "auto" is
        a weak one that does not depend on units and fades as the rows grow. Use it with few rows.
    association : {"independence", "exchangeable", "uniform"}, default="independence"
        How the classes of two rows of a cluster are associated: not at all, by a free score for
        each class, or for an ordered Categorical by one odds ratio. Modelling it makes the
        coefficients more precise.
    {class_weight}
    {dropout}
    {common}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels.
    coef_ : ndarray of shape (n_classes, n_coefs) or (1, n_coefs)
        A row for each class, with zeros for the reference. With two classes, one row: the log
        odds of ``classes_[1]``, whichever is the reference.
    intercept_ : ndarray of shape (n_classes,) or (1,)
        The intercepts, arranged in the same way.
    weights_ : ndarray of shape (n_samples,)
        Each row's weight; 0 where the leverage rule left it out. With ``dropout``, that times its
        inverse probability of being seen.
    robustness_weights_ : ndarray of shape (n_samples,)
        The same without the weights for dropout, and so from 0 to 1.
    distance_cutoff_ : float
        The distance cutoff that was applied.
    distances_ : ndarray of shape (n_samples,)
        Each row's moment distance, on the scale of ``distance_cutoff``.
    leverages_ : ndarray of shape (n_samples,)
        The hat traces for "hat", and otherwise the squared robust distances.
    leverage_cutoff_ : float
        The cutoff beyond which a row is remote.
    local_odds_ratios_ : ndarray of shape (n_classes - 1, n_classes - 1)
        The association of two rows, for each pair of neighbouring classes in each.
    outliers_ : ndarray of bool, of shape (n_samples,)
        The rows left out, and downweighted rows whose own class has a fitted probability below a
        tenth of that class's frequency.
    {common_attributes}

    References
    ----------
    Wang, X. (2014). Modified generalized method of moments for a robust estimation of polytomous
    logistic model. PeerJ.

    Examples
    --------
    >>> from skrobustgee import GMWMMultinomialClassifier
    >>> from skrobustgee.datasets import make_multinomial
    >>> data = make_multinomial(contamination=0.05, random_state=0)
    >>> model = GMWMMultinomialClassifier().fit(data.X, data.y)
    >>> model.predict([[-2.0, -2.0], [3.0, -1.0]]).tolist()
    [1, 2]
    """

    _model_kind = FittedMultinomial
    intercept_: Array

    def __init__(
        self,
        *,
        distance_cutoff: float | str = "auto",
        leverage: str | None = "auto",
        leverage_cutoff: float | None = None,
        reference_class: object = None,
        ridge: float | str = 0.0,
        association: str = "independence",
        class_weight: ClassWeight = None,
        dropout: str | None = None,
        max_weight: float | None = None,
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
        self.distance_cutoff = distance_cutoff
        self.leverage = leverage
        self.leverage_cutoff = leverage_cutoff
        self.reference_class = reference_class
        self.ridge = ridge
        self.association = association
        self.class_weight = class_weight
        self.dropout = dropout
        self.max_weight = max_weight
        self.formula = formula
        self.missing = missing
        super().__init__(
            cov_type, fit_intercept, max_iter, tol, n_bootstrap, n_jobs, random_state, verbose
        )

    @property
    def distance_cutoff_(self) -> float:
        """The distance cutoff that was applied."""
        check_is_fitted(self)
        model = self.fitted_model_
        return model.method.cutoff_for(len(model.estimate.beta))

    @staticmethod
    def _method(parameters: Parameters) -> WeightedMoments:
        return WeightedMoments(
            parameters["distance_cutoff"],
            parameters["leverage"],
            parameters["leverage_cutoff"],
            parameters["ridge"],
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
        """Fit the model.

        Parameters
        ----------
        X : array-like or DataFrame of shape (n_samples, n_features)
            The covariates. Text and category columns of a DataFrame are coded as dummies.
        y : array-like of shape (n_samples,)
            The labels.
        {labelled_panel}
        offset : array-like of shape (n_samples, n_classes), default=None
            Added to each class's score, in the order of ``classes_``. With two classes one column
            will do, for the log odds of the second.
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
            features = self._learn_X(given, count_equations(given.y))
            study = read_labelled(
                features, given, self.reference_class, analysis.intercept, self.dropout
            )
            study = apply_class_weight(study, self.class_weight)
            return self._adopt(*FittedMultinomial.fit(analysis, study))

    def _offsets(self, X: Features, given: Arguments) -> Array | float:
        model = self.fitted_model_
        return offset_or_zero(read_class_offsets(given.offset, X, model.order), model.takes_offset)

    def _scores(self, X: Features, offset: Array | float) -> Array:
        scores = self.fitted_model_.scores(X.values, offset)
        return scores[:, 1:] - scores[:, :1] if len(self.classes_) == 2 else scores
