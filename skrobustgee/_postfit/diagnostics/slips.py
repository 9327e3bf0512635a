"""The columns of a report that name slips, and suggest the values that were meant."""

import numpy as np

from ..._core import Array, Family, placed
from ..._outliers.error_kinds import count_decimals
from ..._outliers.naming import name_slips
from ..._outliers.outlier_model import OutlierModel
from ..._outliers.prediction import Prediction
from ..._outliers.result import REASONS, Reason
from ..._outliers.rows import fit_row_mixture


def implied_prediction(
    family: Family, y: Array, mean: Array, expected: Array, z: Array
) -> Prediction:
    """Return the prediction under which y was expected there, and has this residual."""
    seen, centre = (family.deviance_residuals(each, mean) for each in (y, expected))
    return Prediction(
        family, y, mean, centre, np.abs((seen - centre) / z), family.counts & (y == 0)
    )


@np.errstate(all="ignore")
def slip_columns(
    columns: dict[str, Array],
    family: Family,
    outlier_model: OutlierModel | None,
    time: Array | None,
) -> dict[str, Array]:
    """Without an ``outlier_model``, a mixture is fitted to these rows. A 0 or a 1 has no slip."""
    if family.binary:
        return {}
    reasons, mean = columns["reason"], columns["expected"]
    expected, z = (
        columns.get(f"subject_{name}", columns[name]) for name in ("expected", "residual")
    )
    # Where the whole subject is wrong, its other rows are no guide.
    own = np.isfinite(z) & (reasons != REASONS[Reason.SUBJECT])
    view = np.where(own, expected, mean), np.where(own, z, columns["residual"])
    every = implied_prediction(family, columns["observed"], mean, *view)
    rows = (
        (reasons != REASONS[Reason.NONE]) & (reasons != REASONS[Reason.COVARIATE]) & every.possible
    )
    names, meant = np.empty(0, dtype=object), np.empty(0)
    if rows.any():
        if outlier_model is None:
            usable = every.possible & (every.sd > 0)
            validity = 1.0 * (reasons[usable] == REASONS[Reason.NONE])
            mixture = fit_row_mixture(every.take(usable), np.ones(len(validity)), validity)
            decimals = count_decimals(every.y[usable][validity > 0])
        else:
            mixture, decimals = outlier_model.mixture, outlier_model.decimals
        is_whole_subject = reasons[rows] == REASONS[Reason.SUBJECT]
        visits = None if time is None else time[rows]
        names, meant = name_slips(mixture, every.take(rows), visits, is_whole_subject, decimals)
    return {"slip": placed(names, rows, ""), "suggested": placed(meant, rows, np.nan)}
