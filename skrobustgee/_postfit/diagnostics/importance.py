"""How much each column of X adds to the fit, for feature selection."""

from collections import defaultdict

import numpy as np

from ..._core import Array, inverse
from ..models.model import FittedModel
from ..storage.digest import remembered


@remembered
def feature_importances(model: FittedModel) -> Array:
    """Return, for each column, the root mean square of the predictor that only it can explain.

    That does not depend on units, on a factor's reference level or on the reference class. With
    a formula it covers all the terms that use the column. Under a penalty it is the spread of the
    column's whole part in the predictor.
    """
    data, flagged = model.data, model.flagged
    design = model.basis.design(data.X)
    weights = np.ones(design.n_rows) if data.weights is None else data.weights
    weights = weights if flagged is None else weights * ~flagged
    gram = design.weighted_gram(weights / weights.sum())
    if model.penalized:  # The others may well explain a column, and the penalty shares it out.
        mean = gram[0] * model.basis.intercept
        gram = np.diag(np.maximum(gram.diagonal() - mean**2, 1e-200))
    spread = inverse(gram)
    slopes = model.basis.to_user[int(model.basis.intercept) :]
    scores = model.score_coefficients()
    names, effects = model.schema.column_names, model.schema.effects()
    importances, terms_of = np.zeros(len(names)), defaultdict[str, list[Array]](list)
    for effect, span in effects:
        for name in effect.variables:
            terms_of[name].append(slopes[span])
    for at, name in enumerate(names):
        rows = np.vstack([slopes[:0], *terms_of[name]])
        rows = rows[rows.any(axis=1)]
        if len(rows):
            own = scores @ rows.T
            importances[at] = np.sum(own @ inverse(rows @ spread @ rows.T) * own) / len(own)
    return np.sqrt(np.abs(importances))
