"""How often the 95% intervals hold the truth."""

from itertools import product

from common import covered, fit, parse_options, show, simulate
from correlated import GEERegressor, IRLTSGEERegressor, RankGEERegressor, ResistantGEERegressor

from skrobustgee import GMWMMultinomialClassifier
from skrobustgee.datasets import make_longitudinal, make_multinomial

COV_TYPES = ("robust", "mancl-derouen", "cr2")
TERMS = ("intercept", "between", "within")
ESTIMATORS = {
    "classical": GEERegressor,
    "IRLTS": IRLTSGEERegressor,
    "resistant": ResistantGEERegressor,
    "rank": RankGEERegressor,
}


def few_clusters(rng, design, estimator, percent):
    """The unequal design has 3 to 30 rows in a cluster, and treats only 4 clusters."""
    unequal = design == "unequal"
    data = make_longitudinal(
        15, 30 if unequal else 4, contamination=percent / 100, random_state=rng
    )
    if unequal:
        rows = data.time - data.time.min() < rng.integers(3, 31, 15)[data.groups]
        data.y += data.coef[0] * ((data.groups < 4) - data.X[:, 0])
        data.X[:, 0] = data.groups < 4
        data.update({name: data[name][rows] for name in ("X", "y", "groups", "time")})
    seed = int(rng.integers(2**31))
    for cov_type in COV_TYPES:
        hits = covered(fit(ESTIMATORS[estimator](cov_type=cov_type, random_state=seed), data), data)
        yield {"cov_type": cov_type, **dict(zip(TERMS, hits, strict=True))}


def trimmed(rng, family, reweight):
    data = make_longitudinal(family=family, random_state=rng)
    model = fit(IRLTSGEERegressor(family, reweight=reweight, random_state=rng), data)
    yield dict(zip(TERMS, covered(model, data), strict=True))


def clustered_labels(rng, percent):
    data = make_multinomial(contamination=percent / 100, cluster_size=5, random_state=rng)
    for name, groups in (("with groups", data.groups), ("without", None)):
        model = GMWMMultinomialClassifier().fit(data.X, data.y, groups)
        yield {"errors": name, "coverage": covered(model, data).mean()}


def main():
    options = parse_options(__doc__, 2000)
    cases = product(("equal", "unequal"), [*((name, 0) for name in ESTIMATORS), ("IRLTS", 20)])
    cells = [{"design": d, "estimator": e, "percent": p} for d, (e, p) in cases]
    table = (
        simulate(few_clusters, cells, options).groupby([*cells[0], "cov_type"], sort=False).mean()
    )
    show("15 clusters", table, "{:.3f}")

    cases = product(("gaussian", "poisson", "gamma"), (False, True))
    runs = simulate(trimmed, [{"family": f, "reweight": r} for f, r in cases], options, 1000)
    table = runs.groupby(["family", "reweight"], sort=False).mean()
    show("IRLTS on 200 clean clusters of 5 rows", table, "{:.3f}")

    runs = simulate(clustered_labels, [{"percent": 0}, {"percent": 5}], options, 1000)
    table = runs.groupby(["percent", "errors"], sort=False)["coverage"].mean().unstack(sort=False)
    show("GMWM on 200 clusters of 5 correlated labels", table, "{:.3f}")


if __name__ == "__main__":
    main()
