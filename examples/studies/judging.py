"""IRLTS on data shaped like real studies, with its model of the good rows and with one spread."""

import numpy as np
import pandas as pd
from common import covered, errors, fit, fit_oracle, parse_options, show, simulate
from correlated import IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor

from skrobustgee.datasets import make_longitudinal

STEPS = ["varying_spread", "within_subject", "whole_subjects", "screen_covariates", "keep_piles"]
WITHIN = {"rho": 0.9, "contamination": 0.05, "contamination_type": "within", "outlier_size": 7}
COUNTS = {"family": "poisson", "intercept": 2.0}
WEAK = {"coef": [0.3, 0.3], "contamination": 0.05}
SPREADS = {
    "8-fold spread over time": {"spread": 8},
    "6-fold spread between subjects": {"spread": 6, "spread_along": 0},
    "random slopes": {"random_slopes": 0.8},
}
DESIGNS = SPREADS | {
    "8-fold spread, 10% at 9 sd": {"spread": 8, "contamination": 0.1, "outlier_size": 9},
    "5% off their subject": WITHIN,
    "5% off their subject, AR(1)": WITHIN | {"correlation": "ar1"},
    "5% off their subject, gamma": WITHIN | {"family": "gamma"},
    "5% off their subject, counts": WITHIN | COUNTS | {"dispersion": 12},
    "20% of subjects at 5 sd": {
        "contamination": 0.2,
        "contamination_type": "subjects",
        "outlier_size": 5,
    },
    "5% decimal slips in x": WEAK | {"contamination_type": "slip"},
    "35% of x coded 999": WEAK | {"contamination_type": "code", "contamination": 0.35},
    "30% extra zeros": COUNTS | {"extra_zeros": 0.3},
}


def replicate(rng, design):
    data = make_longitudinal(**DESIGNS[design], random_state=rng)
    options = {k: v for k, v in DESIGNS[design].items() if k in ("family", "correlation")}
    oracle = (errors(fit_oracle(data, **options), data) ** 2).sum()
    for steps, on in (("default", True), ("all off", False)):
        chosen = options | dict.fromkeys(STEPS, on)
        models = {"IRLTS": IRLTSGEERegressor(**chosen, random_state=0)}
        if design in SPREADS:
            models |= {
                "resistant": ResistantGEERegressor(**chosen),
                "rank": RankGEERegressor(**chosen),
            }
        for method, model in models.items():
            flagged = fit(model, data).outliers_
            yield {
                "method": method,
                "steps": steps,
                "error": (errors(model, data) ** 2).sum(),
                "oracle": oracle,
                "false": 100 * flagged[~data.outliers].mean(),
                "found": 100 * flagged[data.outliers].mean() if data.outliers.any() else np.nan,
            } | dict(enumerate(covered(model, data)))


def main():
    options = parse_options(__doc__, 300)
    runs = simulate(replicate, [{"design": design} for design in DESIGNS], options)
    means = runs.groupby(["method", "design", "steps"], sort=False).mean()
    means["MSE / oracle"] = means["error"] / means["oracle"]
    means["coverage"] = 100 * means[[0, 1, 2]].min(axis=1)
    forms = {"MSE / oracle": "{:.2f}", "coverage": "{:.0f}", "false": "{:.1f}", "found": "{:.0f}"}
    cells = means[list(forms)].apply(lambda column: column.map(forms[column.name].format))
    pairs = cells.xs("default", level="steps") + " (" + cells.xs("all off", level="steps") + ")"
    pairs = pairs.replace("nan (nan)", "")
    show("IRLTS at its defaults (and with every step off)", pairs.loc["IRLTS"])
    rivals = pd.concat(
        {method: pairs.loc[method, "coverage"] for method in ("resistant", "rank")}, axis=1
    )
    show("Coverage of the worst coefficient's interval", rivals)


if __name__ == "__main__":
    main()
