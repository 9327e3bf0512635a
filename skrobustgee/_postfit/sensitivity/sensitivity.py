"""The treatment effect if those who left a trial did not go on like those who stayed.

The method is conditional mean imputation with the jackknife (Wolbers, Noci, Delmar, Gower-Page, Yiu
and Bartlett, 2022).
"""

from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from ..._inference.wald import wald_table
from ..._inputs.grids import find_variable
from ..._inputs.notes import warn
from ..._inputs.parameters import check, one_of
from ..._inputs.vectors import as_floats
from ..means.grid import labelled
from ..models.mixed import FittedMixed
from .reference_based import ASSUMPTIONS
from .trial import Trial


def sensitivity(
    model: FittedMixed,
    variable: str,
    reference: Any,
    *,
    assumption: str = "jump_to_reference",
    delta: Any = 0.0,
) -> pd.DataFrame:
    """Compare the arms at each visit under an assumption about the subjects who left.

    Each missed visit is filled with its mean given the subject's observed values. The formula is
    then fitted to the full table by least squares. The standard errors come from the jackknife over
    subjects, including subjects who have rows but no response. A gap before a subject's last
    observed visit is missing at random, and so is a value that a resistant fit left out.

    Parameters
    ----------
    variable : str
        The column of X that holds the arms.
    reference : object
        The level that is the reference arm, such as placebo.
    assumption : str, default="jump_to_reference"
        A subject's mean after its last observed visit. "jump_to_reference" is the reference arm's.
        "copy_reference" is the same, and also treats the observed values as if they came from that
        arm. "copy_increments" is its own until then, plus the reference arm's changes.
        "missing_at_random" is its own arm's.
    delta : float or list of float, default=0.0
        Added to each filled value after leaving, outside the reference arm.

    Returns
    -------
    DataFrame
        The columns of ``contrasts``, with normal tests and 95% intervals. It is indexed by the
        ``contrast`` of each other arm with the reference, the visit and ``delta``.
    """
    check("assumption", assumption, one_of(ASSUMPTIONS))
    deltas = np.ravel(np.asarray(delta, dtype=object))
    if not deltas.size:
        raise ValueError("delta must be a number, or several.")
    deltas = as_floats("delta", pd.Series(deltas).infer_objects())
    trial = Trial(model, find_variable(model.schema, "variable", variable).name, reference)
    count, n_jobs = len(trial.y), model.analysis.n_jobs
    batches = np.array_split(np.arange(count), min(count, 4 * effective_n_jobs(n_jobs)))
    done = Parallel(n_jobs=n_jobs, verbose=10 * model.method.control.verbose)(
        delayed(trial.left_out)(assumption, batch) for batch in batches
    )
    effects, converged = zip(*(each for batch in done for each in batch), strict=True)
    if failed := converged.count(False):
        warn(
            "jackknife_not_converged",
            "convergence",
            f"{failed} of the {count} fits without one subject did not converge, so the standard "
            "errors are unreliable. Take a simpler covariance, or raise max_iter.",
        )
    # An effect is linear in delta.
    steps = np.array([np.ones(len(deltas)), deltas])
    estimates = trial.effects(assumption, trial.jackknife.whole) @ steps
    errors = np.sqrt((count - 1) * np.var(np.array(effects) @ steps, axis=0))
    estimates[trial.lost] = errors[trial.lost] = np.nan
    index = labelled([*trial.levels, ("delta", deltas.tolist())])
    return wald_table(estimates.ravel(), errors.ravel(), np.inf, 0.95, index).assign(df=np.inf)
