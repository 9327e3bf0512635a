"""The working correlation of a fitted regression."""

import numpy as np
import pandas as pd

from ..._core import Estimate, Problem
from ..._covariance.working.unequal import BY_LIKELIHOOD
from ..._inference.correlation import correlation_errors
from ..._methods.gee.method import Regression
from ..models.model import FittedModel
from ..storage.digest import remembered

# The summary lists the pairs of an unstructured correlation up to this many.
_LISTED_PAIRS = 28

_Model = FittedModel[Regression, Estimate]


@remembered
def correlation_table(model: _Model) -> pd.DataFrame:
    """Return the estimated working correlation with its standard error.

    The standard error is geepack's sandwich, without two mistakes that geepack makes for families
    other than the Gaussian and for clusters of one row. A robust fit's standard error comes from
    the rows that are not flagged, and is approximate.

    Returns
    -------
    DataFrame
        ``estimate`` and ``std_error``: a row for each parameter, such as a lag or a
        pair of visits. Empty for independence and for a fixed matrix.
    """
    return _table(model, model.posed()[1])


def _table(model: _Model, problem: Problem) -> pd.DataFrame:
    estimate = model.estimate
    fit = model.method.linearize(problem, estimate)
    structure = fit.problem.correlation.structure
    trusted = np.ones(fit.problem.n_rows)
    if estimate.flagged is not None:
        trusted = 1.0 - estimate.flagged[model.method.rows_in(estimate)]
    with np.errstate(all="ignore"):  # A degenerate fit has NaN, which is shown as such.
        errors = correlation_errors(fit, trusted)
    # The formula holds only for the moment estimate.
    if any(note.code == BY_LIKELIHOOD.code for note in model.notes):
        errors[:] = np.nan
    values = structure.parameters(structure.reported(estimate.alpha))
    if structure.step != 1 and estimate.alpha != 0:
        errors *= values / estimate.alpha / structure.step  # The delta method.
    names = structure.parameter_names() or ["alpha"] * len(values)
    if structure.parameter_names() is None and structure.by_visit and len(values):
        assert model.data.visits is not None
        visits = model.labels.visit_names(model.data.visits)
        names = [f"{a}, {b}" for at, a in enumerate(visits) for b in visits[at + 1 :]]
    return pd.DataFrame({"estimate": values, "std_error": errors}, index=names)


def describe_correlation(model: _Model) -> tuple[str, dict[str, pd.DataFrame]]:
    """Return the summary's line on the correlation, and its table if it has one."""
    problem = model.posed()[1]
    structure, table = problem.correlation, _table(model, problem)
    if not len(table):
        return structure.name, {}
    several = structure.by_visit or len(table) > 1
    if several and len(table) <= _LISTED_PAIRS:
        return structure.name, {
            "Correlation between visits" if structure.by_visit else "Correlations": table
        }
    if several:
        low, high = table["estimate"].min(), table["estimate"].max()
        return f"{structure.name}, {low:.3g} to {high:.3g}; see correlation_table()", {}
    value, error = table.iloc[0]
    line = f"{structure.name}, {value:.4g}"
    line += "" if np.isnan(error) else f" (std. error {error:.3g})"
    if structure.step != 1:
        line += f" per unit of time; {model.estimate.alpha:.4g} at a gap of {structure.step:.4g}"
    return line, {}
