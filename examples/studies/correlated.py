"""The GEE estimators as most studies use them: with a working correlation and the plain sandwich.

The simulations are designed studies, in which a correlation that fits makes every fit more precise.
"""

from functools import partial

import skrobustgee

SETTINGS = {"correlation": "exchangeable", "cov_type": "robust"}

GEERegressor = partial(skrobustgee.GEERegressor, **SETTINGS)
IRLTSGEERegressor = partial(skrobustgee.IRLTSGEERegressor, **SETTINGS)
RankGEERegressor = partial(skrobustgee.RankGEERegressor, **SETTINGS)
ResistantGEERegressor = partial(skrobustgee.ResistantGEERegressor, **SETTINGS)
OrdinalGEEClassifier = partial(
    skrobustgee.OrdinalGEEClassifier, association="uniform", cov_type="robust"
)
