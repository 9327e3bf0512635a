"""Tests of a model's terms: in sequence or each given all others, by Wald's or the score test."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from ..._core import Array
from ..._inference.covariances import covariance
from ..._inference.linearization import step_to_root
from ..._inference.reference import Reference
from ..._inference.wald import Hypothesis
from ..._inputs.formulas.effects import Effect, Piece
from ..._inputs.formulas.trees import edges_of
from ..._inputs.grids import Grid, crossed
from ..._inputs.notes import warn
from ..._inputs.parameters import check
from ..._inputs.study import Study
from ..means.estimable import unestimable_parts
from ..means.grid import held_numbers, mean_rows, reference_grid, warn_if_tied
from ..means.nesting import Nest, nests_of
from ..models.model import FittedModel
from ..storage.digest import remembered
from .reference import reference
from .sources import table_of_tests

# A curve is compared at this many points, which is more than any has columns.
_CURVE_POINTS = 40
_ROUNDING = 1e-9


def anova(model: FittedModel, *, type: int = 1, test: str = "wald") -> pd.DataFrame:
    """Test each term of the model. A factor or an interaction is one term.

    Parameters
    ----------
    type : {1, 3}, default=1
        1 adds the terms in order, and tests each in a refit that ends with it, as geepack does. 3
        tests each in the whole model, on marginal means with equal weights, as emmeans'
        ``joint_tests`` does. There a variable that enters as a curve has two rows: its slope at
        its mean, under its name, and at the end the whole curve, under the name of its terms.
    test : {"wald", "score"}, default="wald"
        The score test refits without the term. It is conservative with few clusters, so under
        ``cov_type="auto"`` it takes the plain sandwich.

    Returns
    -------
    DataFrame
        ``df``, ``statistic`` and ``p_value`` by term. The statistic is as in ``wald_test``. A
        term that is wholly aliased has 0 degrees of freedom and NaN. Where each test has
        denominator degrees of freedom of its own, they are in ``df_denominator``.
    """
    check("type", type)
    check("test", test)
    model.refuse_penalty("anova")
    model.warn_of_inference()
    terms = _in_sequence(model) if type == 1 else _given_the_others(model)
    of_fit = lru_cache(1)(reference)  # Under CR2 it takes a pass over the rows.
    uncorrected = test == "score" and model.score_test_cov_type == "robust"
    posed = [
        (name, _posed(fit, rows, name, test, Reference(np.inf) if uncorrected else of_fit(fit)))
        for name, fit, rows in terms
    ]
    return table_of_tests(posed, model.covariance.has_own_dofs and not uncorrected)


def _posed(
    model: FittedModel, rows: Array, name: str, test: str, distribution: Reference
) -> Hypothesis | None:
    """Pose that these rows, over one equation's working coefficients, are 0 in every equation."""
    if not len(rows):
        return None
    beta, cov = model.estimate.beta, model.covariance
    if test == "score":
        problem, allowed = model.posed()[1], linalg.null_space(rows)
        with np.errstate(all="ignore"):
            estimate = model.method.quiet().restricted(problem, model.estimate, allowed)
            fit = model.method.linearize(problem, estimate)
            beta = step_to_root(fit)
            if cov.kind != "bootstrap":
                cov = covariance(fit, model.score_test_cov_type, model.coefficients()[0])
        if not estimate.converged:
            warn(
                "restricted_fit_not_converged",
                "convergence",
                f"The fit without {name} did not converge, so its score test is not valid. Raise "
                "max_iter, or use test='wald'.",
            )
    rows = np.kron(np.eye(len(model.equations())), rows) @ model.stacking
    return Hypothesis(
        rows, np.zeros(len(rows)), beta, cov.matrix, distribution, model.coefficients()[0]
    )


def _in_sequence(model: FittedModel) -> Iterator[tuple[str, FittedModel, Array]]:
    """Yield each term with a fit that ends with it, and its rows in that fit."""
    effects, first = model.schema.effects(), int(model.basis.intercept)
    for count, (effect, span) in enumerate(effects, 1):
        shorter = model
        if count < len(effects) and not model.basis.aliased[first:][span].all():
            (schema, kept), data = model.schema.first(count), model.data
            variables = None if data.variables is None else data.variables[:, kept]
            data = replace(data, X=data.X[:, : span.stop], variables=variables)
            shorter = model.refitted(Study(data, schema, model.labels))
        rows = shorter.basis.to_user[first:][span]
        rows = rows[rows.any(axis=1)]
        yield effect.name, shorter, rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _given_the_others(model: FittedModel) -> Iterator[tuple[str, FittedModel, Array]]:
    warn_if_tied(model, [term.name for term in model.schema.terms])
    return ((name, model, rows) for name, rows in joint_hypotheses(model))


@remembered
def joint_hypotheses(model: FittedModel) -> list[tuple[str, Array]]:
    """Return the hypotheses of Type III by name, as rows over the working coefficients.

    Terms of the same variables are tested together. A term also answers for those of its margins
    that no smaller term has, as arm:site does for site if the formula lacks it.
    """
    terms: dict[frozenset[str], list[Effect]] = {}
    for effect, _ in model.schema.effects():
        terms.setdefault(frozenset(effect.variables), []).append(effect)
    (near, wide), nests, held = _grids(model), nests_of(model), held_numbers(model)
    hypotheses, curves = [], []
    for variables, effects in terms.items():
        names, smaller = effects[0].variables, [other for other in terms if other < variables]
        margins = [
            (margin, _followed(nests, margin, terms))
            for size in range(1, len(names) + 1)
            for margin in combinations(names, size)
            if not any(other.issuperset(margin) for other in smaller)
        ]
        local, whole = (_contrasts(model, grid, near, margins, held) for grid in (near, wide))
        label = " + ".join(effect.name for effect in effects)
        if len(local) in (0, len(whole)):
            hypotheses.append((label, local if len(local) else whole))
        else:
            hypotheses.append((":".join(names), local))
            curves.append((label if label != ":".join(names) else f"{label}, in all", whole))
    return hypotheses + curves


def _followed(
    nests: Sequence[Nest], margin: Sequence[str], terms: Collection[frozenset[str]]
) -> list[Nest]:
    """Return the nests that a margin's means follow, so that no two terms share a difference.

    Sites are compared within arms if arm is a term, and arm is then averaged over its own sites.
    """
    crossed_with = {
        name
        for nest in nests
        for name in nest.outer
        if (nest.inner if frozenset(nest.outer) in terms else name) in margin
    }
    return [nest for nest in nests if crossed_with.isdisjoint(nest.outer)]


def _grids(model: FittedModel) -> tuple[Grid, Grid]:
    """Return the grid with each number at its mean less 1 and plus 1, and one over its range."""
    near, rows = reference_grid(model), model.averaged_rows()
    wide, values = dict(near), model.schema.values(model.data.originals)
    pieces = [piece for effect, _ in model.schema.effects() for piece in effect.pieces]
    for term in model.schema.terms:
        name, own = term.name, [piece for piece in pieces if term.name in piece.variables]
        if term.levels is not None or len(near[name]) > 1:
            continue
        straight = all(piece.kind == "value" and piece.tree[0] == "column" for piece in own)
        distinct = np.unique(values[name][rows])
        wide[name] = np.quantile(distinct, np.linspace(0, 1, 2 if straight else _CURVE_POINTS))
        # A comparison can single out one value, which no quantile need hit.
        edges = [edge for piece in own for edge in edges_of(piece.tree, name) if edge is not None]
        wide[name] = np.union1d(wide[name], np.intersect1d(edges, distinct))
        # A straight line is the same between any two points, and 1 can be lost in large units.
        reach = np.ptp(distinct) if straight else 1.0
        # So close to the edge of a function's domain, as for log(x) at a mean below 1, go nearer.
        while reach and not _is_defined(own, near | {name: near[name] + [-reach, reach]}):
            reach = reach / 10 if reach > _ROUNDING else 0.0
        near[name] = near[name] + [-reach, reach]
    return near, wide


def _is_defined(pieces: Sequence[Piece], grid: Grid) -> bool:
    with np.errstate(all="ignore"):
        columns = (piece.columns(crossed(grid, piece.variables)[0]) for piece in pieces)
        return all(np.isfinite(each).all() for each in columns)


def _contrasts(
    model: FittedModel,
    grid: Grid,
    near: Grid,
    margins: Sequence[tuple[Sequence[str], list[Nest]]],
    held: set[str],
) -> Array:
    """Return an orthonormal basis of the estimable interaction contrasts of these margins."""
    to_user, parts, largest = model.basis.to_user, [], 0.0
    for margin, nests in margins:
        cells = near | {name: grid[name] for name in margin}
        means, exists = mean_rows(model, cells, margin, nests, held)
        if not exists.all():
            means = mean_rows(model, cells, margin, [], held)[0]
        largest = max(largest, float(np.abs(means @ to_user).max()))
        means = means.reshape(*(len(grid[name]) for name in margin), -1)
        for axis in range(len(margin)):
            means = np.diff(means, axis=axis)
        parts.append(means.reshape(-1, len(to_user)))
    rows = np.vstack(parts)
    if not len(rows):  # A factor of one level.
        return rows @ to_user
    leaning, working = unestimable_parts(model, rows), rows @ to_user
    if leaning.any():  # Keep the combinations of the rows in which that cancels.
        open_span = linalg.orth(leaning, _ROUNDING)
        working = working - open_span @ (open_span.T @ working)
    _, sizes, axes = np.linalg.svd(working, full_matrices=False)
    return axes[sizes > _ROUNDING * largest]
