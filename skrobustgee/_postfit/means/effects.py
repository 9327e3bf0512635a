"""Average marginal effects: what changing one variable does to the training rows' means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array, row_blocks
from ..._inference import wald
from ..._inference.multiplicity import compared
from ..._inputs.formulas.trees import edges_of
from ..._inputs.grids import Grid, crossed, find_variable, read_at, read_names, shown
from ..._inputs.notes import warn
from ..._inputs.parameters import check, one_of
from ..models.model import FittedModel
from .estimable import delta_table, not_estimable, with_intercept
from .grid import labelled, reference_grid, reference_of, warn_if_tied
from .nesting import Nest, nests_of, with_outer

_MOST_GROUPS = 200
# A step in the design is looked for on this many rows.
_SAMPLE = 1000
# The step, on the scale of the linear predictor, with which a link's curvature is measured.
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class _Average:
    """A value for each outcome, its gradient, and whether the data leave it open."""

    value: Array
    gradient: Array
    lost: bool

    def __add__(self, other: _Average) -> _Average:
        return _Average(
            self.value + other.value, self.gradient + other.gradient, self.lost | other.lost
        )

    def __sub__(self, other: _Average) -> _Average:
        return self + _Average(-other.value, -other.gradient, other.lost)

    def log(self) -> _Average:
        if not self.lost and self.value.min() <= 0:
            raise ValueError("A ratio needs positive means. Use kind='difference'.")
        with np.errstate(all="ignore"):
            return _Average(np.log(self.value), self.gradient / self.value[:, None], self.lost)


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some training rows, whose variables may have been set to other values."""

    model: FittedModel
    values: Grid
    offset: Array
    weights: Array
    nests: list[Nest]

    def take(self, rows: Array | slice) -> _Rows:
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, values=values, offset=self.offset[rows], weights=self.weights[rows])

    def setting(self, changes: dict[str, float]) -> _Rows:
        """Give every row these values, and those that they fix."""
        changes, size = with_outer(self.nests, changes), len(self.offset)
        columns = {name: np.broadcast_to(value, size) for name, value in changes.items()}
        return replace(self, values=self.values | columns)

    def jumps(self, variable: str) -> bool:
        """Say whether the design steps somewhere along a variable, as I(week > 0) does."""
        if any(nest.inner == variable for nest in self.nests):
            return True
        some = self.take(slice(None, None, -(-len(self.offset) // _SAMPLE)))
        for effect, _ in self.model.schema.effects():
            for edge in {it for piece in effect.pieces for it in edges_of(piece.tree, variable)}:
                if edge is None:
                    return True
                sides = np.nextafter(edge, [-np.inf, edge, np.inf])
                moved = (some.values | {variable: np.full(len(some.offset), it)} for it in sides)
                columns = np.array([effect.columns(values) for values in moved])
                if not np.allclose(columns, columns[0]):
                    return True
        return False

    def _blocks(self) -> Iterator[tuple[_Rows, Array, Array, Array]]:
        """Yield parts, each with its rows over the table's coefficients, predictors and shares."""
        model, total = self.model, self.weights.sum()
        for rows in row_blocks(len(self.offset), len(model.estimate.beta)):
            part = self.take(rows)
            x = with_intercept(model, model.schema.design(part.values, len(part.offset)))
            yield part, x, self._predictors(x) + model.shifts(part.offset), part.weights / total

    def _predictors(self, x: Array) -> Array:
        return self.model.equations() @ (x @ self.model.basis.to_user).T

    def _gradient(self, slopes: Array, x: Array) -> Array:
        return (slopes @ (x @ self.model.basis.to_user)).reshape(
            len(slopes), -1
        ) @ self.model.stacking

    def mean(self) -> _Average:
        parts = []
        for _, x, eta, shares in self._blocks():
            mu, slopes = self.model.outcomes_at(eta)
            self.model.warn_if_impossible(mu)
            lost = not_estimable(self.model, x).any()
            parts.append(_Average(mu @ shares, self._gradient(slopes * shares, x), bool(lost)))
        return sum(parts[1:], parts[0])

    def slope(self, variable: str) -> _Average:
        model, parts = self.model, []
        for part, x, eta, shares in self._blocks():
            columns = [effect.slopes(part.values, variable) for effect, _ in model.schema.effects()]
            dx = with_intercept(model, np.hstack(columns), 0.0)
            if not np.isfinite(dx).all():
                raise ValueError(f"The mean has no finite slope in {variable!r} in some rows.")
            change, slopes = self._predictors(dx), model.outcomes_at(eta)[1]
            step = _STEP * (1.0 if model.link.unit_free else np.abs(eta) + 1e-100)
            step = step / (np.abs(change).max(axis=0) + 1e-100)
            ahead, behind = (model.outcomes_at(eta + side * step * change)[1] for side in (1, -1))
            bend = (ahead - behind) / (2 * step)
            gradient = self._gradient(slopes * shares, dx) + self._gradient(bend * shares, x)
            lost = not_estimable(model, dx).any() or not_estimable(model, x).any()
            parts.append(_Average((slopes * change).sum(axis=1) @ shares, gradient, bool(lost)))
        return sum(parts[1:], parts[0])


def marginal_effects(
    model: FittedModel,
    variable: str,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    kind: str = "difference",
    level: float = 0.95,
) -> pd.DataFrame:
    """Return a variable's effect on the mean or the class probabilities, averaged over the rows.

    For a factor, or a numeric variable with just two values, every row is predicted at each level,
    and the averages are compared with that at the reference. For a binary response that gives risk
    differences and risk ratios. For any other numeric variable it is the average slope.

    The rows keep their offsets, and their other covariates unless the variable determines them.
    Rows that are flagged for their covariates are left out. Probability weights and binomial trials
    weight the average.

    Parameters
    ----------
    variable : str
        The column of X that changes.
    by : str or list of str, default=None
        Average separately over the rows at each value of these.
    at : dict, default=None
        Set variables to a value in every row; a list gives a result for each value. For a factor
        ``variable`` it chooses the levels. The key "offset" sets the offset.
    kind : {"difference", "ratio", "log_ratio"}, default="difference"
        How averages are compared. For a numeric variable, "ratio" compares them after and before
        adding 1 to it. A ratio's test and interval are computed on the log scale, and "log_ratio"
        reports them there.
    level : float, default=0.95
        The confidence level.

    Returns
    -------
    DataFrame
        The columns of ``coef_table``, indexed by a classifier's class, ``by``, the variables with
        several values in ``at``, and the ``contrast``.
    """
    check("kind", kind, one_of(["difference", "ratio", "log_ratio"]))
    check("level", level)
    schema, term = model.schema, find_variable(model.schema, "variable", variable)
    variable = term.name
    groups = read_names(schema, "by", by)
    chosen, offset = read_at(schema, at, model.takes_offset)
    rows, grid = _training_rows(model, offset), reference_grid(model)
    warn_if_tied(model, [variable, *chosen])
    levels = None
    if term.levels is not None or len(grid[variable]) == 2:
        levels = chosen.pop(variable, grid[variable])
    elif kind == "difference" and rows.jumps(variable):
        warn(
            "step_in_slope",
            "data",
            f"The mean steps at some value of {variable}, and a slope leaves that step out. "
            f"Compare two values with contrasts({variable!r}, at={{{variable!r}: [...]}}).",
        )

    # A variable that is set in every row does not divide the rows.
    names = list(dict.fromkeys([*groups, *chosen]))
    cells = {name: _groups(rows, name) for name in groups if name not in chosen} | chosen
    combinations, size = crossed(cells, names)
    results, present = [], []
    for cell in range(size):
        here = np.ones(len(rows.offset), dtype=bool)
        for name in cells.keys() - chosen.keys():
            here &= rows.values[name] == combinations[name][cell]
        if here.any():
            part = rows.take(here).setting({name: combinations[name][cell] for name in chosen})
            results.append(_comparisons(part, variable, levels, kind != "difference"))
        present.append(here.any())

    listed = [name for name in names if name in groups or len(cells[name]) > 1]
    words = "contrast", [f"log({it})" if kind == "log_ratio" else it for it in results[0]]
    outcomes = model.outcome_levels("response")
    index = labelled([*outcomes, *((it, shown(schema, it, cells[it])) for it in listed), words])
    averages = [average for result in results for average in result.values()]
    values = np.stack([average.value for average in averages], axis=1)
    gradients = np.stack([average.gradient for average in averages], axis=1)
    index = index[np.tile(np.repeat(present, len(results[0])), len(values))]
    lost = np.array([average.lost for average in averages])
    finish = wald.exponentiated if kind == "ratio" else pd.DataFrame
    return delta_table(model, values, gradients, lost, level, index, lambda it, *_: finish(it))


def _training_rows(model: FittedModel, offset: float | None) -> _Rows:
    data, ones = model.data, np.ones(len(model.data.y))
    offsets = data.offset if offset is None and data.offset is not None else ones * (offset or 0.0)
    weights = data.weights if data.weights is not None and model.method.weights_count_rows else ones
    rows = _Rows(model, model.schema.values(data.originals), offsets, weights, nests_of(model))
    return rows.take(model.averaged_rows())


def _groups(rows: _Rows, name: str) -> Array:
    values = np.unique(rows.values[name])
    if len(values) > min(_MOST_GROUPS, len(rows.offset) / 2):
        raise ValueError(f"by names {name!r}, which has {len(values)} values. Choose some in at.")
    return values


def _comparisons(
    rows: _Rows, variable: str, levels: Array | None, ratio: bool
) -> dict[str, _Average]:
    """Return the effects by their names; for ratios, their logarithms."""
    if levels is None and not ratio:
        return {f"slope of {variable}": rows.slope(variable)}
    if levels is None:
        after = replace(rows, values=rows.values | {variable: rows.values[variable] + 1})
        return {f"({variable} + 1) / {variable}": after.mean().log() - rows.mean().log()}
    if len(levels) < 2:
        raise ValueError(f"{variable!r} has one value, so there is nothing to compare.")
    schema = rows.model.schema
    means = [rows.setting({variable: value}).mean() for value in levels]
    means = [mean.log() for mean in means] if ratio else means
    names, sign = shown(schema, variable, levels), "/" if ratio else "-"
    pairs = compared("reference", len(levels), reference_of(schema, variable, levels))
    return {f"{names[a]} {sign} {names[b]}": means[a] - means[b] for a, b in pairs}
