"""Classical generalized estimating equations."""

from .._inputs.study import Marginal
from .._inputs.types import Alphas, CorrelationChoice, Seed
from .._methods.gee.method import Classical
from .base import Parameters
from .docstrings import documented
from .regressor import BaseRegressor


@documented
class GEERegressor(BaseRegressor):
    """Generalized estimating equations, with the numbers of R's geepack.

    Parameters
    ----------
    {family}
    {correlation}
    {penalty}
    {family_settings}
    {weighting}
    {max_lag}
    {common}

    Attributes
    ----------
    {regression_attributes}
    {common_attributes}

    References
    ----------
    Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
    models. Biometrika.

    Examples
    --------
    >>> from skrobustgee import GEERegressor
    >>> from skrobustgee.datasets import make_longitudinal
    >>> data = make_longitudinal(coef=[1.0, 2.0], random_state=0)
    >>> model = GEERegressor().fit(data.X, data.y, groups=data.groups)
    >>> model.coef_.round().tolist()
    [1.0, 2.0]
    """

    def __init__(
        self,
        family: str = "gaussian",
        link: str | None = None,
        correlation: CorrelationChoice = "independence",
        *,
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
    def _method(parameters: Parameters) -> Classical:
        return Classical(Marginal.of(parameters))
