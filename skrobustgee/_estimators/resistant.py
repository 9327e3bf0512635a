"""Resistant GEE."""

from math import inf

from .._inputs.parameters import Switches
from .._inputs.study import Marginal
from .._inputs.types import CorrelationChoice, Seed
from .._methods.resistant.method import Resistant
from .base import Parameters
from .docstrings import documented
from .regressor import RobustRegressor


@documented
class ResistantGEERegressor(RobustRegressor):
    """GEE that gives less weight to extreme covariates and to large residuals.

    The weights are smooth, and the equation is corrected for Fisher consistency. An outlier keeps a
    bounded influence on the fit, so many outliers on one side still shift it.

    Parameters
    ----------
    {family}
    {correlation}
    weighting : {"both", "mallows", "schweppe"}, default="both"
        Mallows weights leave out the rows whose covariates are probably wrong, and Schweppe weights
        bound the residual.
    huber_bound : float, default=1.345
        Pearson residuals are clipped at this many robust standard deviations.
    {steps}
    {family_settings}
    {weighting}
    {max_lag}
    {common}

    Attributes
    ----------
    {regression_attributes}
    outliers_ : ndarray of bool, of shape (n_samples,)
        The rows that are flagged as in ``IRLTSGEERegressor``, or get no weight for covariates.
    leverage_weights_ : ndarray of shape (n_samples,)
        The Mallows weights.
    robustness_weights_ : ndarray of shape (n_samples,)
        How much of each row's residual counts in the fit, from 0 to 1.
    {common_attributes}

    References
    ----------
    Cantoni, E. and Ronchetti, E. (2001). Robust inference for generalized linear models. JASA. The
    source of the weights, which are here put into a GEE.

    Examples
    --------
    >>> from skrobustgee import ResistantGEERegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], contamination=0.1, random_state=0)
    >>> model = ResistantGEERegressor().fit(data.X, data.y, groups=data.groups)
    >>> model.coef_.round().tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        family: str = "gaussian",
        link: str | None = None,
        correlation: CorrelationChoice = "independence",
        *,
        weighting: str = "both",
        huber_bound: float = 1.345,
        varying_spread: bool = True,
        within_subject: bool = True,
        whole_subjects: bool = True,
        screen_covariates: bool = True,
        keep_piles: bool = True,
        theta: float | None = None,
        power: float = 1.5,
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
        self.family = family
        self.link = link
        self.correlation = correlation
        self.weighting = weighting
        self.huber_bound = huber_bound
        self.varying_spread = varying_spread
        self.within_subject = within_subject
        self.whole_subjects = whole_subjects
        self.screen_covariates = screen_covariates
        self.keep_piles = keep_piles
        self.theta = theta
        self.power = power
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
    def _method(parameters: Parameters) -> Resistant:
        return Resistant(
            Marginal.of(parameters),
            mallows=parameters["weighting"] != "schweppe",
            bound=inf if parameters["weighting"] == "mallows" else parameters["huber_bound"],
            steps=Switches.of(parameters),
        )
