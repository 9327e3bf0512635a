"""Store a fit of format 2 whose subjects flag some rows. Run it with release 0.2.0 installed."""

import pickle
from pathlib import Path

from skrobustgee import IRLTSGEERegressor
from skrobustgee._postfit.storage.stored import FORMAT
from skrobustgee.datasets import make_longitudinal

if __name__ == "__main__":
    assert FORMAT == 2
    faults = {"contamination": 0.05, "contamination_type": "within", "outlier_size": 9}
    data = make_longitudinal(40, 5, rho=0.95, random_state=0, **faults)
    data.y[7] += 50
    model = IRLTSGEERegressor(random_state=0).fit(data.X, data.y, data.groups, time=data.time)
    path = Path(__file__).with_name("format_2") / "within_subject.pickle"
    path.write_bytes(pickle.dumps(model, protocol=4))
    report = model.outlier_report().to_json(orient="split", double_precision=12)
    path.with_suffix(".json").write_text(report + "\n")
