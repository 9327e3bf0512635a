"""Breakdown curves from 0 to 55% outliers, for y = 1 + x + e with 200 subjects of 5 visits."""

from itertools import product

import numpy as np
from common import draw_curves, errors, fit, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from skrobustgee.datasets import make_longitudinal

KINDS = {"Response outliers": "random", "Bad leverage": "leverage", "Whole subjects": "subjects"}
PERCENTS = (0, 2, *range(5, 60, 5))
# A fit has broken down when the median length of its error exceeds this. The truth is (1, 1).
BROKEN = 1.0


def replicate(rng, kind, percent):
    data = make_longitudinal(
        coef=[1.0], contamination=percent / 100, contamination_type=KINDS[kind], random_state=rng
    )
    seed = int(rng.integers(2**31))
    ours = {
        "GEE": GEERegressor(),
        **{f"IRLTS h={h}": IRLTSGEERegressor(h=h, random_state=seed) for h in (0.5, 0.75, 0.9)},
        "Resistant": ResistantGEERegressor(),
        "Rank": RankGEERegressor(),
    }
    fits = {name: fit(model, data) for name, model in ours.items()} | {
        "Huber": HuberRegressor().fit(data.X, data.y),
        "RANSAC": RANSACRegressor(random_state=seed).fit(data.X, data.y).estimator_,
        "Theil-Sen": TheilSenRegressor(max_subpopulation=2000, random_state=seed).fit(
            data.X, data.y
        ),
    }
    for method, model in fits.items():
        yield {"method": method, "error": np.linalg.norm(errors(model, data))}


def main():
    options = parse_options(__doc__, 50)
    cells = [{"kind": kind, "percent": percent} for kind, percent in product(KINDS, PERCENTS)]
    runs = simulate(replicate, cells, options)
    table = (
        runs.groupby(["kind", "percent", "method"], sort=False)["error"]
        .median()
        .unstack(sort=False)
    )
    panels = {kind: table.loc[kind] for kind in table.index.unique("kind")}
    draw_curves(panels, "Median length of the error", options.output / "breakdown.png")
    holding = (table <= BROKEN).groupby("kind", sort=False).cummin()
    percents = holding.mul(table.index.get_level_values("percent"), axis=0)
    show(
        "The highest percent of outliers withstood",
        percents.groupby("kind", sort=False).max().T,
        "{}",
    )


if __name__ == "__main__":
    main()
