"""Least trimmed squares inside GEE."""

from .._inputs.parameters import Switches
from .._inputs.study import Marginal
from .._inputs.types import Alphas, CorrelationChoice, Seed
from .._methods.irlts.method import Trimmed
from .base import Parameters
from .docstrings import documented
from .regressor import RobustRegressor


@documented
class IRLTSGEERegressor(RobustRegressor):
    """GEE that resists outliers, by iteratively reweighted least trimmed squares.

    It is the classical fit without the rows that it reports as wrong. From the half of the rows
    that fit best, it learns each row's probability of being wrong, which sets the row's weight.
    A binary response cannot be trimmed by its residuals: there, rows are trimmed for
    their covariates, the other rows' residuals are bounded, and the options from ``varying_spread``
    to ``check_tails`` have no effect.

    Parameters
    ----------
    {family}
    {correlation}
    h : float or int, default=0.5
        The least number of rows that the fit keeps: a share in [0.5, 1], or a count. A smaller
        number than (n + p + 1) // 2 is raised to that. If more rows are flagged than ``h`` allows,
        those that are least likely to be wrong are kept, and ``fit`` warns. At 1.0 the fit is that
        of ``GEERegressor``. The raw fit keeps exactly this many, unless the response is binary.
    reweight : bool, default=True
        Whether to refit the rows that are probably right. False gives the raw estimator of least
        trimmed squares, whose variance is several times larger, and which uses none of the options
        from ``varying_spread`` to ``check_tails``. For a binary response, False leaves the
        residuals unbounded.
    cutoff : float, default=3.0
        A larger value flags fewer rows. It multiplies the prior odds of a wrong row by the density
        of a right value at this many standard deviations, divided by that at 3. A huge value gives
        the classical fit. With ``reweight=False``, rows are flagged beyond this distance. For a
        binary response it lowers the odds of a wrong covariate in the same way.
    residual : {"stabilized", "raw"}, default="stabilized"
        What the raw fit ranks: variance-stabilized residuals, or y - mu.
    init : {"random", "classical"}, default="random"
        Many starts, or only the classical fit, which bad leverage points can capture.
    n_starts : int, default=500
        The number of random starts.
    {steps}
    check_tails : bool, default=True
        Warn when rows that were left out may be a real tail, and would move a coefficient by more
        than its standard error.
    {penalty}
    {family_settings}
    {weighting}
    {max_lag}
    {common}

    Attributes
    ----------
    {regression_attributes}
    outliers_ : ndarray of bool, of shape (n_samples,)
        The flagged rows, in the order of X: those more likely wrong than right.
    outlier_probability_ : ndarray of shape (n_samples,)
        Each row's probability of being wrong. It is NaN where no model gives one: for a row of
        weight 0, an exact fit, a binary response, ``h=1.0`` or ``reweight=False``.
    robustness_weights_ : ndarray of shape (n_samples,)
        Each row's weight in the fit, from 0 to 1. A flagged row's is below one half, unless ``h``
        binds.
    raw_support_ : ndarray of bool, of shape (n_samples,)
        The rows of the raw fit: ``h`` of those that were searched. Remote rows and point masses are
        not searched.
    raw_coef_ : ndarray of shape (n_coefs,)
        The raw fit's coefficients.
    raw_intercept_ : float
        The raw fit's intercept.
    {common_attributes}

    References
    ----------
    Nisa, K. and Herawati, N. Robust Estimation of Generalized Estimating Equation when Data
    Contain Outliers. The source of the raw estimator.

    Examples
    --------
    >>> from skrobustgee import IRLTSGEERegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], contamination=0.3, random_state=0)
    >>> model = IRLTSGEERegressor(random_state=0).fit(data.X, data.y, groups=data.groups)
    >>> model.coef_.round().tolist()
    [1.0, 2.0]
    >>> bool(model.outliers_[data.outliers].all())
    True
    """

    def __init__(
        self,
        family: str = "gaussian",
        link: str | None = None,
        correlation: CorrelationChoice = "independence",
        *,
        h: float = 0.5,
        reweight: bool = True,
        cutoff: float = 3.0,
        residual: str = "stabilized",
        init: str = "random",
        n_starts: int = 500,
        varying_spread: bool = True,
        within_subject: bool = True,
        whole_subjects: bool = True,
        screen_covariates: bool = True,
        keep_piles: bool = True,
        check_tails: bool = True,
        alpha: Alphas = 0.0,
        l1_ratio: float = 0.0,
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
        self.h = h
        self.reweight = reweight
        self.cutoff = cutoff
        self.residual = residual
        self.init = init
        self.n_starts = n_starts
        self.varying_spread = varying_spread
        self.within_subject = within_subject
        self.whole_subjects = whole_subjects
        self.screen_covariates = screen_covariates
        self.keep_piles = keep_piles
        self.check_tails = check_tails
        self.alpha = alpha
        self.l1_ratio = l1_ratio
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
    def _method(parameters: Parameters) -> Trimmed:
        return Trimmed(
            Marginal.of(parameters),
            h=parameters["h"],
            reweight=parameters["reweight"],
            cutoff=parameters["cutoff"],
            stabilized=parameters["residual"] == "stabilized",
            n_starts=parameters["n_starts"] if parameters["init"] == "random" else 0,
            seed=parameters["random_state"],
            steps=Switches.of(parameters),
            check_tails=parameters["check_tails"],
        )
