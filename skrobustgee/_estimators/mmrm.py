"""The mixed model for repeated measures."""

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._inputs.study import Marginal
from .._inputs.types import Seed
from .._methods.mmrm.method import Mixed
from .._methods.mmrm.resistant import ResistantMixed
from .._postfit.models import mixed
from .._postfit.models.mixed import FittedMixed
from .._postfit.sensitivity import sensitivity
from .base import Parameters, as_method
from .docstrings import documented
from .regressor import RobustRegressor


@documented
class MMRMRegressor(RobustRegressor):
    """The mixed model for repeated measures, with the numbers of R's mmrm, or resistant.

    The mean is linear, and a subject's covariance is fitted by the normal likelihood. So the fit
    stays valid when subjects leave for reasons that depend only on observed data. A y of NaN is a
    missed visit.

    Parameters
    ----------
    covariance : str, default="unstructured"
        One of "unstructured", "toeplitz", "ar1", "exponential" (a correlation that fades with the
        real gap in time), "exchangeable", "random_slope" (a level and a slope in time, and noise)
        and "growth" (that, and a drift that fades). Lags count visits.
        If the times follow no common schedule of visits, "ar1" uses the gaps in time, and the first
        two are replaced by "growth", with a warning. Without ``time`` they are replaced by
        "exchangeable".
    covariance_by : str, default=None
        A column of X that is constant within subjects, such as the arm. The covariance is fitted
        for each of its levels.
    dispersion : str, default=None
        A formula over the columns of X for the logarithm of a factor on the variance, such as
        ``"C(visit)"`` for a variance at each visit, or ``"arm"``.
    reml : bool, default=True
        Whether to maximise the restricted likelihood, or the plain one.
    resistant : bool, default=False
        Leave out the rows that are probably wrong, as ``IRLTSGEERegressor`` judges them. If there
        are none, the fit is the classical one.
    h : float or int, default=0.5
        The least number of rows that a resistant fit keeps: a share in [0.5, 1], or a count.
    cutoff : float, default=3.0
        For a resistant fit, a larger one lowers the prior odds of a wrong row, as in
        ``IRLTSGEERegressor``.
    tail_df : float or "auto", default=None
        Take the subjects as multivariate t on these degrees of freedom, which "auto" estimates.
        Erratic subjects then count less, so the fit describes the typical subject, and on skewed
        data not the mean. The structure is their scale matrix. None is the normal model.
    {formula}
    {missing}
    cov_type : str, default="auto"
        "auto" is the model-based covariance ("naive") with Satterthwaite's degrees of freedom,
        or with ``tail_df`` the sandwich ("robust"). "kenward-roger" is the linear form, as in
        SAS. All those of ``GEERegressor`` work too, such as "cr2" for few subjects.
    {intercept}
    {control}

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefs,)
        The coefficients; 0 for an aliased column.
    intercept_ : float
        The intercept, or 0.0 without one.
    log_likelihood_ : float
        Restricted if ``reml`` is; NaN for a resistant fit, and with ``tail_df``.
    visit_covariance_ : DataFrame of shape (n_visits, n_visits) or None
        The covariance of a subject's rows, or with ``tail_df`` their scale matrix. None where
        there are no visits. With ``covariance_by``, ``.loc[level]`` is that of a level.
    correlation_ : ndarray of shape (n_visits, n_visits) or None
        The same as correlations. With ``covariance_by`` its first axis is for the levels.
    dispersion_ : ndarray of shape (n_samples,)
        Each row's variance at a weight of 1; NaN for a row that is not in the fit.
    scale_ : float
        The mean of those.
    outliers_, outlier_probability_ : ndarray of shape (n_samples,)
        For a resistant fit, the flags, and each row's probability of being wrong.
    robustness_weights_ : ndarray of shape (n_samples,)
        For a resistant fit, each row's weight, from 0 to 1.
    {common_attributes}

    References
    ----------
    Laird, N. M. and Ware, J. H. (1982). Random-effects models for longitudinal data. Biometrics.

    Lange, K. L., Little, R. J. A. and Taylor, J. M. G. (1989). Robust statistical modeling using
    the t distribution. Journal of the American Statistical Association.

    Examples
    --------
    >>> from skrobustgee import MMRMRegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], random_state=0)
    >>> model = MMRMRegressor().fit(data.X, data.y, data.groups, time=data.time)
    >>> model.coef_.round().tolist(), model.visit_covariance_.shape
    ([1.0, 2.0], (5, 5))
    """

    _model_kind = FittedMixed
    fitted_model_: FittedMixed

    criteria = as_method(mixed.criteria)
    correlation_table = as_method(mixed.correlation_table)
    sensitivity = as_method(sensitivity.sensitivity)

    def __init__(
        self,
        covariance: str = "unstructured",
        *,
        covariance_by: str | int | None = None,
        dispersion: str | None = None,
        reml: bool = True,
        resistant: bool = False,
        h: float = 0.5,
        cutoff: float = 3.0,
        tail_df: float | str | None = None,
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
        self.covariance = covariance
        self.covariance_by = covariance_by
        self.dispersion = dispersion
        self.reml = reml
        self.resistant = resistant
        self.h = h
        self.cutoff = cutoff
        self.tail_df = tail_df
        self.formula = formula
        self.missing = missing
        super().__init__(
            cov_type, fit_intercept, max_iter, tol, n_bootstrap, n_jobs, random_state, verbose
        )

    @property
    def log_likelihood_(self) -> float:
        """The log likelihood at its maximum."""
        check_is_fitted(self)
        return self.fitted_model_.log_likelihood

    @property
    def visit_covariance_(self) -> pd.DataFrame | None:
        """The covariance between the visits."""
        check_is_fitted(self)
        return self.fitted_model_.visit_covariance()

    @staticmethod
    def _method(parameters: Parameters) -> Mixed:
        marginal, adjust = Marginal.of(parameters), parameters["cov_type"] == "kenward-roger"
        model = marginal, parameters["covariance"], bool(parameters["reml"]), adjust
        if not parameters["resistant"] and parameters["tail_df"] is None:
            return Mixed(*model)
        h = parameters["h"] if parameters["resistant"] else 1.0
        return ResistantMixed(*model, h, parameters["cutoff"], parameters["tail_df"])
