"""The GEE of several classes against stored fits of R's multgee."""

import numpy as np
import pandas as pd
import pytest
from helpers import MLE, stored
from numpy.testing import assert_allclose

from skrobustgee import GMWMMultinomialClassifier, OrdinalGEEClassifier

R = stored("multgee")
DATA = pd.DataFrame(R["data"]).sample(frac=1, random_state=0)


def cases(nominal):
    chosen = [fit for fit in R["fits"] if (fit["link"] == "nominal") == nominal]
    names = [" ".join(fit[key] for key in ("link", "structure", "rows")) for fit in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names)


def assert_agrees(model, case, signs):
    rows = DATA[DATA[case["rows"]]]
    association = case["structure"].replace("time.exch", "exchangeable")
    for cov_type in ("robust", "naive"):
        model.set_params(formula="arm + x + time", association=association, cov_type=cov_type)
        table = model.fit(rows, rows["y"], rows["id"], time=rows["time"]).coef_table()
        assert_allclose(table["estimate"] * signs, case["estimate"], rtol=1e-6, atol=1e-8)
        assert_allclose(table["std_error"], case[cov_type], rtol=1e-6)
    assert_allclose(model.local_odds_ratios_, case["odds_ratios"] or np.ones((3, 3)), rtol=1e-5)


@cases(nominal=False)
def test_ordinal(case):
    assert_agrees(OrdinalGEEClassifier(case["link"]), case, [1, 1, 1, -1, -1, -1])


@cases(nominal=True)
def test_nominal(case):
    assert_agrees(GMWMMultinomialClassifier(**MLE, reference_class=4), case, 1)
