"""The coefficients and their tests. All follow ``cov_type``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import Array
from ..._inference import wald
from ..._inference.wald import Hypothesis, WaldTest
from ..._inputs.hypotheses import read_hypothesis
from ..._inputs.parameters import FLAG, check
from ..models.model import FittedModel
from .reference import get_coefficient_dofs, reference
from .sources import Estimates, Tests, noted, tested


def coef_table(
    model: FittedModel, level: float = 0.95, *, exponentiate: bool = False
) -> pd.DataFrame:
    """Return the coefficients with their standard errors, tests and intervals.

    Parameters
    ----------
    level : float, default=0.95
        The confidence level.
    exponentiate : bool, default=False
        Give exp(coefficient): ratios of means for the log link, and odds ratios for the logit
        link. The standard error follows by the delta method; the test stays that of the
        coefficient.

    Returns
    -------
    DataFrame
        The columns ``estimate``, ``std_error``, ``statistic``, ``p_value``, ``ci_lower`` and
        ``ci_upper``, intercept first. A nominal classifier's index is (class, term). Where each
        coefficient has degrees of freedom of its own, they are in ``df``. A penalized fit has
        only the estimates.
    """
    model.warn_of_inference()
    return coefficients(model, level, exponentiate)


def coefficients(
    model: FittedModel,
    level: float,
    ratios: bool,
    finish: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table,
) -> pd.DataFrame:
    """Return the coefficient table, without the warnings on its standard errors."""
    check("exponentiate", ratios, FLAG)
    check("level", level)
    if ratios and not (link := model.coefficient_link).ratios:
        raise ValueError(
            f"exp(coefficient) has a meaning for the log and logit links, not {link.name!r}."
        )
    (rows, index), cov = model.coefficients(), model.covariance
    errors = np.where(rows.any(axis=1), wald.standard_errors(rows, cov.matrix), np.nan)

    def layout(values: Array, errors: Array, dof: Any, level: float) -> pd.DataFrame:
        table = wald.wald_table(values, errors, dof, level, index)
        return finish(wald.exponentiated(table) if ratios else table)

    dof = get_coefficient_dofs(model)
    return Estimates(rows @ model.estimate.beta, errors, dof, level, layout, True).table()


def compute_user_covariance(model: FittedModel) -> Array:
    """Return the covariance of the rows of the coefficient table; NaN for an aliased column."""
    if not model.penalized:
        model.warn_of_inference()
    to_user = model.coefficients()[0]
    matrix = to_user @ model.covariance.matrix @ to_user.T
    aliased = ~to_user.any(axis=1)
    matrix[aliased] = matrix[:, aliased] = np.nan
    return matrix


def odds_ratios(model: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """Return the odds ratios per unit of each covariate.

    The odds are those against the reference class, or in an ordinal model those of a higher class.

    Parameters
    ----------
    level : float, default=0.95
        The confidence level.

    Returns
    -------
    DataFrame
        ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``p_value``, indexed like ``coef_table``.
        An intercept's row holds the odds at zero.
    """
    columns = ["estimate", "ci_lower", "ci_upper", "p_value"]
    model.warn_of_inference()
    return coefficients(
        model, level, True, lambda table: table[columns].rename(columns={"estimate": "odds_ratio"})
    )


def wald_test(
    model: FittedModel, hypothesis: Any, value: ArrayLike = 0.0, *, level: float = 0.95
) -> WaldTest:
    """Test a linear hypothesis about the coefficients.

    Parameters
    ----------
    hypothesis : str, list, dict or array-like of shape (n_restrictions, n_coefficients)
        A name or a list of names tests those coefficients jointly. The name of a factor or
        of a formula's term stands for all its columns. In a classifier a name stands for every
        class, and a tuple (class, name) for one. A dict from names to weights is one contrast. A
        matrix has a column for each row of ``coef_table``.
    value : float or array-like of shape (n_restrictions,), default=0.0
        What the restrictions equal under the hypothesis.
    level : float, default=0.95
        The confidence level of a single contrast's interval.

    Returns
    -------
    WaldTest
        Chi-squared, or F where ``cov_type`` has a t reference distribution. A single contrast
        also has its estimate, standard error and interval, which do not depend on ``value``.
    """
    check("level", level)
    model.refuse_penalty("wald_test")
    model.warn_of_inference()
    (to_user, index), cov = model.coefficients(), model.covariance
    aliased = np.asarray(~to_user.any(axis=1))
    restrictions, values = read_hypothesis(hypothesis, value, index, model.schema, aliased)
    posed = Hypothesis(
        restrictions @ to_user, values, model.estimate.beta, cov.matrix, reference(model), to_user
    )
    test = tested(posed)
    if len(restrictions) == 1:
        test = wald.with_interval(test, *single_contrast(posed), level)
    return noted(test, Tests([posed], level))


def single_contrast(hypothesis: Hypothesis) -> tuple[float, float]:
    """Return the estimate and the standard error of a hypothesis of one row."""
    error = wald.standard_errors(hypothesis.rows, hypothesis.covariance)[0]
    return float(hypothesis.rows[0] @ hypothesis.beta), float(error)


def effective_clusters(model: FittedModel) -> pd.Series:
    """Return how many clusters each coefficient rests on.

    It is the number of equally informative clusters that would estimate the standard error as
    precisely: about 1 if a single cluster is treated, however many controls there are.

    Returns
    -------
    Series
        Indexed like ``coef_table``. NaN for an aliased column.
    """
    model.refuse_penalty("effective_clusters")
    counts = model.effective_clusters().copy()
    return pd.Series(counts, index=model.coefficients()[1], name="effective_clusters")
