"""How often the score test and Wald's reject at 5%, with and without an effect.

Three arms differ by nothing (size) or by a small step (power), beside two real covariates.
"""

from itertools import product

import numpy as np
import pandas as pd
from common import parse_options, show, simulate
from correlated import IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor

from skrobustgee import GMWMMultinomialClassifier
from skrobustgee.datasets import make_longitudinal, make_multinomial

SUBJECTS, VISITS = 100, 4
MODELS = {
    "IRLTS": lambda: IRLTSGEERegressor(random_state=0),
    "IRLTS, counts": lambda: IRLTSGEERegressor("poisson", random_state=0),
    "IRLTS, binary": lambda: IRLTSGEERegressor("binomial"),
    "resistant": ResistantGEERegressor,
    "rank": RankGEERegressor,
    "GMWM": GMWMMultinomialClassifier,
}


def draw(rng, model, share):
    if isinstance(model, GMWMMultinomialClassifier):
        size = SUBJECTS * VISITS
        return make_multinomial(size, cluster_size=VISITS, contamination=share, random_state=rng)
    family = getattr(model, "family", "gaussian")
    options = {"contamination": share, "outlier_size": 10, "random_state": rng}
    return make_longitudinal(SUBJECTS, VISITS, family=family, **options)


def rejections(rng, estimator, percent, step):
    model = MODELS[estimator]()
    data = draw(rng, model, percent / 100)
    arm = rng.permutation(np.arange(SUBJECTS) % 3)[pd.factorize(data.groups)[0]]
    X = pd.DataFrame({"x0": data.X[:, 0], "x1": data.X[:, 1], "arm": pd.Categorical(arm)})
    model.fit(X, data.y + step * arm if step else data.y, data.groups)
    tests = {test: model.anova(type=3, test=test) for test in ("score", "wald")}
    yield {test: 100.0 * (table.loc["arm", "p_value"] < 0.05) for test, table in tests.items()}


def main():
    options = parse_options(__doc__, 2000)
    for title, estimators, step, reps in (
        ("Size", MODELS, 0.0, None),
        ("Power", ["IRLTS", "resistant", "rank"], 0.25, 500),
    ):
        cells = [
            {"estimator": e, "percent": p, "step": step} for e, p in product(estimators, (0, 10))
        ]
        runs = simulate(rejections, cells, options, reps)
        table = runs.groupby(["estimator", "percent"], sort=False)[["score", "wald"]].mean()
        show(f"{title}, in percent", table, "{:.1f}")


if __name__ == "__main__":
    main()
