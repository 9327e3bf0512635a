"""Columns that are made from others: products, powers, and the bases of splines.

They lie on a curved surface and not in an ellipsoid, so a distance would take their tails for wrong
values. A matrix does not say how it was made, but exact relations show in a few hundred rows.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import stats

from .._core import Array

# Some columns, and one that is made from them.
Relation = tuple[list[int], int]

_SAMPLE, _CURVE_SAMPLE, _POOL = 300, 100, 20_000
# A relation is exact, up to rounding, when it misses by less than this share.
_EXACT = 0.02
# Fewer points than this can follow a curve by chance.
_LEAST_POINTS = 10
# Sorted by another column, noise changes direction at two steps in three, and a function seldom.
_TURNS = 0.15
# On a curve most points lie in line with their two nearest, to within this sine. In a cloud a
# fifth do.
_STRAIGHT, _MOSTLY = 0.3, 0.7


def spline_columns(X: Array, order: Array | None, used: Array, graded: list[int]) -> set[int]:
    """Return the graded columns that together follow a variable which X does not hold.

    The rows are the ones in ``order``, or all.
    """
    if len(graded) < 2:
        return set()
    (rows, sample), is_graded = _sampled(X, order, used), np.isin(used, graded)
    functions = list(_functions(sample, is_graded))
    bases = set(_partitions_of_one(sample, is_graded))
    for run in _runs(np.flatnonzero(is_graded).tolist(), lambda at: X[rows, used[at]]):
        # The columns of a run share one variable, which one of them may stand for.
        if not any(all(([at], other) in functions for other in set(run) - {at}) for at in run):
            bases.update(run)
    return set(used[list(bases)].tolist())


def _sampled(X: Array, order: Array | None, used: Array) -> tuple[Array, Array]:
    rng, n_rows = np.random.default_rng(0), len(X) if order is None else len(order)
    rows = rng.choice(n_rows, min(n_rows, _POOL), replace=False)
    rows = rows if order is None else order[rows]
    return rows, X[np.ix_(rows[: max(_SAMPLE, 3 * len(used))], used)]


def derived_columns(X: Array, order: Array | None, used: Array, graded: list[int]) -> set[int]:
    """Return the columns of splines, and the graded columns that follow from others.

    Of columns that follow from each other, the one with the shortest tails is the original,
    whatever their order.
    """
    if len(graded) < 2:
        return set()
    splines, sample = spline_columns(X, order, used, graded), _sampled(X, order, used)[1]
    low, first, middle, third, high = np.quantile(sample, [0.1, 0.25, 0.5, 0.75, 0.9], axis=0)
    tails = np.maximum(high - middle, middle - low) / np.maximum(third - first, 1e-300)
    ranking = np.argsort(tails.round(9), kind="stable")
    used, sample, rng = used[ranking], sample[:, ranking], np.random.default_rng(0)
    is_graded, bases = np.isin(used, graded), set(np.flatnonzero(np.isin(used, list(splines))))

    # With very few distinct rows, the columns span any product.
    varied = len(np.unique(sample[:, is_graded], axis=0)) >= len(graded) + 3
    made = [*(_products(sample, is_graded, rng) if varied else ()), *_monomials(sample, is_graded)]
    functions = list(_functions(sample, is_graded))
    ancestors: dict[int, set[int]] = {}
    for sources, result in made + [each for each in functions if each[0][0] not in bases]:
        lineage = set(sources).union(*(ancestors.get(source, ()) for source in sources))
        if result not in lineage and result not in ancestors:
            ancestors[result] = lineage
            for others in ancestors.values():
                others.update(lineage if result in others else ())
    return {int(used[at]) for at in bases | ancestors.keys()}


def tied_columns(X: Array, used: Array) -> Iterator[Array]:
    """Yield sets of columns of which one cannot change alone. Here dummies count too."""
    if len(used) < 2:
        return
    rng, every = np.random.default_rng(0), np.ones(len(used), dtype=bool)
    sample = X[np.ix_(rng.choice(len(X), min(len(X), _POOL), replace=False), used)]
    for sources, result in [*_products(sample, every, rng), *_functions(sample, every)]:
        yield used[[*sources, result]]
    if spline := list(_partitions_of_one(sample, every)):
        yield used[spline]
    # Dummies of one factor are never 1 together, though by chance they often would be.
    dummies = np.flatnonzero(np.isin(sample, (0, 1)).all(axis=0))
    together, counts = sample[:, dummies].T @ sample[:, dummies], sample[:, dummies].sum(axis=0)
    apart = (together == 0) & (np.outer(counts, counts) > _LEAST_POINTS * len(sample))
    yield from used[dummies[np.argwhere(np.triu(apart))]]


def _partitions_of_one(sample: Array, graded: Array) -> Iterator[int]:
    """Yield the neighbouring columns that share out 1 among them, as B-splines do.

    One of the basis may have been dropped, so the sum can fall short of 1 in many rows.
    """
    usable, start = graded & (sample.min(axis=0) >= -1e-9), 0
    while start < len(usable):
        sums = np.cumsum(sample[:, start : start + np.cumprod(usable[start:]).sum() + 1], axis=1)
        fits = usable[start : start + sums.shape[1]] & (sums.max(axis=0) <= 1 + 1e-6)
        size = int(np.cumprod(fits).sum())
        whole = np.abs(sums[:, size - 1] - 1) < 1e-6
        if size > 2 and np.count_nonzero(whole) >= _LEAST_POINTS:
            yield from range(start, start + size)
            start += size
        else:
            start += 1


def _runs(positions: list[int], column: Callable[[int], Array]) -> Iterator[list[int]]:
    """Yield the runs of neighbouring columns that lie on one curve."""
    run = positions[:1]
    for at in positions[1:]:
        if _on_a_curve(column(run[-1]), column(at)):
            run.append(at)
        else:
            yield run
            run = [at]
    yield run


def _products(sample: Array, graded: Array, rng: np.random.Generator) -> Iterator[Relation]:
    """Yield pairs of columns whose product the columns span, with the last graded one in it."""
    centred = sample - np.median(sample, axis=0)
    size = np.abs(centred)
    usual = np.median(size, axis=0)
    centred /= np.where(usual > 0, usual, np.maximum(size.max(axis=0), 1e-300))
    # Shrinking a long row keeps every relation, and stops that row from feigning one.
    shrink = 1 / np.maximum(np.abs(centred).max(axis=1, keepdims=True), 1.0)
    factors = centred * shrink
    design = np.hstack([shrink, factors]) * shrink
    lengths = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    span, values, axes = np.linalg.svd(design / lengths, full_matrices=False)
    rank = np.count_nonzero(values > 1e-9 * values[0])
    span, values, axes = span[:, :rank], values[:rank], axes[:rank]
    # A product in the span is orthogonal to any direction outside it.
    probes = rng.normal(size=(len(sample), 4))
    probes -= span @ (span.T @ probes)
    misses = sum((factors.T @ (factors * probe[:, None])) ** 2 for probe in probes.T) / 4
    exact = np.triu(misses < _EXACT**2 * ((factors**2).T @ factors**2)) & (graded | graded[:, None])
    for first, second in np.argwhere(exact.T)[:, ::-1].tolist():
        product = factors[:, first] * factors[:, second]
        parts = np.abs(axes.T @ (span.T @ product / values))[1:]
        involved = graded & (parts > 10 * _EXACT * np.linalg.norm(product))
        involved[[first, second]] = False
        if involved.any():
            yield [first, second], int(np.flatnonzero(involved)[-1])


def _monomials(sample: Array, graded: Array) -> Iterator[Relation]:
    """Yield the columns that are products of any powers of earlier ones, such as a ratio."""
    positions = np.flatnonzero(graded & sample.all(axis=0))
    if len(positions) < 3:
        return
    logs = np.unique(np.log(np.abs(sample[:, positions])), axis=0)
    logs -= logs.mean(axis=0)
    if len(logs) >= len(positions) + _LEAST_POINTS:
        triangle = np.abs(np.linalg.qr(logs, mode="r"))
        for at in np.flatnonzero(triangle.diagonal() < _EXACT * np.linalg.norm(logs, axis=0)):
            yield positions[:at].tolist(), int(positions[at])


def _functions(sample: Array, graded: Array) -> Iterator[Relation]:
    """Yield each column with another that is a smooth function of it."""
    positions = np.flatnonzero(graded)
    ranks = stats.rankdata(sample[:_SAMPLE, positions], "min", axis=0).astype(np.int16, order="C")
    for at, source in enumerate(positions.tolist()):
        held = np.sign(np.diff(ranks[np.argsort(ranks[:, at], kind="stable")], axis=0))
        moves = (held != 0).sum(axis=0, dtype=np.int16)
        # Ties take the direction of the last step before them.
        tied = held[:, (some := moves < len(held))]
        steps = np.maximum.accumulate(np.arange(len(held))[:, None] * (tied != 0), axis=0)
        held[:, some] = np.take_along_axis(tied, steps, axis=0)
        turns = (held[1:] * held[:-1] < 0).sum(axis=0, dtype=np.int16)
        for result in positions[(moves >= _LEAST_POINTS) & (turns <= _TURNS * moves)].tolist():
            if result != source:
                yield [source], result


def _on_a_curve(first: Array, second: Array) -> bool:
    """Say whether two columns trace a curve, where neither is at its commonest value."""
    moving = (first != _commonest(first)) & (second != _commonest(second))
    points = (first + 1j * second)[moving][: 10 * _CURVE_SAMPLE]
    points = points[np.sort(np.unique(points, return_index=True)[1])[:_CURVE_SAMPLE]]
    coordinates = np.array([points.real, points.imag])
    fewer, more = sorted(len(np.unique(values)) for values in coordinates)
    if fewer < max(_LEAST_POINTS, len(points) / 3) or more < 0.9 * len(points):
        return False  # Ratings and rounding put the points on parallel lines.
    # Taking out the correlation leaves a curve a curve, and makes a thin cloud round. Its ends
    # are left out of that, or a few wild points would flatten any cloud.
    coordinates -= np.median(coordinates, axis=1, keepdims=True)
    coordinates /= np.median(np.abs(coordinates), axis=1, keepdims=True)
    central = coordinates / np.maximum(np.abs(coordinates).max(axis=0) / 3, 1)
    values, axes = np.linalg.eigh(np.cov(central))
    white = axes.T @ coordinates / np.sqrt(np.maximum(values, 1e-12 * values[1]))[:, None]
    gaps = (white[0] + 1j * white[1]) - (white[0] + 1j * white[1])[:, None]
    nearest = np.take_along_axis(gaps, np.argpartition(np.abs(gaps), (1, 2))[:, 1:3], axis=1)
    sines = np.abs(np.sin(np.angle(nearest[:, 0]) - np.angle(nearest[:, 1])))
    return bool(np.mean(sines < _STRAIGHT) >= _MOSTLY)


def _commonest(column: Array) -> float:
    values, counts = np.unique(column[: 10 * _CURVE_SAMPLE], return_counts=True)
    return float(values[counts.argmax()])
