"""Rank-based GEE."""

from .._inputs.parameters import Switches
from .._inputs.study import Marginal
from .._inputs.types import CorrelationChoice, Seed
from .._methods.rank.method import Rank
from .base import Parameters
from .docstrings import documented
from .regressor import RobustRegressor


@documented
class RankGEERegressor(RobustRegressor):
    """GEE for the linear model on the Wilcoxon scores of the residuals.

    It suits heavy-tailed or skewed residuals and drops no row. It does not resist bad leverage
    points. The intercept is the median residual, and ``correlation_`` is a rank correlation.

    Parameters
    ----------
    {correlation}
    {steps}
    {weighting}
    {max_lag}
    {common}

    Attributes
    ----------
    {regression_attributes}
    outliers_ : ndarray of bool, of shape (n_samples,)
        The rows that are flagged as in ``IRLTSGEERegressor``. They stay in the fit.
    robustness_weights_ : ndarray of shape (n_samples,)
        How much of each row's residual counts in the fit, from 0 to 1.
    {common_attributes}

    References
    ----------
    Jaeckel, L. A. (1972). Estimating regression coefficients by minimizing the dispersion of
    residuals. Annals of Mathematical Statistics. The source of the fit for independent rows.

    Examples
    --------
    >>> from skrobustgee import RankGEERegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], contamination=0.1, random_state=0)
    >>> model = RankGEERegressor().fit(data.X, data.y, groups=data.groups)
    >>> model.coef_.round().tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        correlation: CorrelationChoice = "independence",
        *,
        varying_spread: bool = True,
        within_subject: bool = True,
        whole_subjects: bool = True,
        screen_covariates: bool = True,
        keep_piles: bool = True,
        weight_kind: str = "precision",
        dropout: str | None = None,
        max_weight: float | None = None,
        dispersion: str | None = None,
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
        self.correlation = correlation
        self.varying_spread = varying_spread
        self.within_subject = within_subject
        self.whole_subjects = whole_subjects
        self.screen_covariates = screen_covariates
        self.keep_piles = keep_piles
        self.weight_kind = weight_kind
        self.dropout = dropout
        self.max_weight = max_weight
        self.dispersion = dispersion
        self.max_lag = max_lag
        self.formula = formula
        self.missing = missing
        super().__init__(
            cov_type, fit_intercept, max_iter, tol, n_bootstrap, n_jobs, random_state, verbose
        )

    @staticmethod
    def _method(parameters: Parameters) -> Rank:
        return Rank(Marginal.of(parameters), Switches.of(parameters))
