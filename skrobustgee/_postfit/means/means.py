"""Marginal means over the reference grid, and the contrasts between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..._core import Array
from ..._inference import wald
from ..._inference.multiplicity import SIDES, Comparisons, compared, inferred
from ..._inputs.grids import Grid, find_variable, read_at, read_names, shown
from ..._inputs.notes import warn
from ..._inputs.parameters import POSITIVE, check, number, one_of
from ..._methods.gmwm.moments import expand
from ..models.model import FittedModel
from .estimable import delta_table, not_estimable
from .grid import held_numbers, labelled, mean_rows, reference_grid, reference_of, warn_if_tied
from .nesting import Nest, nests_of

Names = str | Sequence[str]
_SCALES = one_of(["link", "response", "exp"])


@dataclass(frozen=True, eq=False)
class _Cells:
    """The combinations of ``by`` and then ``factor``, with their rows of the design."""

    model: FittedModel
    factor: list[str]
    by: list[str]
    grid: Grid
    rows: Array
    exists: Array
    offset: float

    @classmethod
    def of(
        cls,
        model: FittedModel,
        factor: Names,
        by: Names | None,
        at: Any,
        proportional: bool = False,
    ) -> _Cells:
        names = read_names(model.schema, "factor", factor)
        if not names:
            raise ValueError("factor must name a variable, or several.")
        groups = read_names(model.schema, "by", by, names)
        chosen, offset = read_at(model.schema, at, model.takes_offset)
        warn_if_tied(model, [*names, *groups, *chosen])
        grid, asked = reference_grid(model) | chosen, {*names, *groups, *chosen}
        # Along a number the model can be asked about any cell, as for the step at an intervention.
        nests = [
            nest
            for nest in nests_of(model)
            if find_variable(model.schema, "at", nest.inner).levels or not asked >= set(nest.cells)
        ]
        _warn_if_unknown(model, nests, chosen)
        held = held_numbers(model) - chosen.keys()
        rows, exists = mean_rows(model, grid, groups + names, nests, held, proportional)
        return cls(model, names, groups, grid, rows, exists, offset or 0.0)

    def levels(self, names: Sequence[str]) -> list[tuple[str, list[Any]]]:
        return [(name, shown(self.model.schema, name, self.grid[name])) for name in names]

    def evaluated(self, scale: str) -> tuple[Array, Array]:
        """Return values as (outcomes, cells), and gradients as (outcomes, cells, coefficients).

        The scale is "link", "mean", or "own link": each mean on the scale of its interval.
        """
        model = self.model
        x = (self.rows @ model.basis.to_user).T
        on_scale = {
            "link": model.compared_at,
            "mean": model.outcomes_at,
            "own link": model.linked_at,
        }
        values, slopes = on_scale[scale](model.equations() @ x + model.shifts(self.offset))
        return values, np.array([expand(each, x).T for each in slopes]) @ model.stacking


def _warn_if_unknown(model: FittedModel, nests: list[Nest], at: Grid) -> None:
    for nest in (nest for nest in nests if nest.inner in at and nest.fixes):
        if (unseen := np.setdiff1d(at[nest.inner], nest.cells[nest.inner])).size:
            warn(
                "unseen_nested_level",
                "data",
                f"In the data {nest.inner} fixes {nest.outer[0]}, but no row has {nest.inner} = "
                f"{shown(model.schema, nest.inner, unseen)[0]}, so {nest.outer[0]} is averaged "
                "over. Set it in at.",
            )


def marginal_means(
    model: FittedModel,
    factor: Names,
    *,
    by: Names | None = None,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    level: float = 0.95,
    weights: str = "equal",
) -> pd.DataFrame:
    """Return the model's mean at each level of a factor, as R's emmeans does.

    The other factors, and numeric variables with just two values, are averaged over with equal
    weights on the link's scale. The other numeric variables are held at their means, without the
    rows that are flagged for their covariates. An offset is 0, which gives rates per unit of
    exposure.

    Where one variable is nested in another, as sites are in arms, or determines it, as the visit
    determines an indicator of "after baseline", only the combinations that occur are averaged and
    listed.

    Parameters
    ----------
    factor : str or list of str
        The columns of X whose levels get a mean each.
    by : str or list of str, default=None
        Give the means within each level of these.
    at : dict, default=None
        A value or a list of values for any variable, such as ``{"age": [40, 60]}``, in place of
        its mean or its levels. The key "offset" sets the offset.
    scale : {"response", "link", "exp"}, default="response"
        Means or class probabilities, or else linear predictors. "exp" is their exponential: for a
        fit to log(y), the geometric means. Intervals and tests are always made on the link's scale.
    level : float, default=0.95
        The confidence level.
    weights : {"equal", "proportional"}, default="equal"
        Whether the levels that are averaged over count equally, or by their shares of the rows.

    Returns
    -------
    DataFrame
        The columns of ``coef_table``, indexed by a classifier's class, ``by`` and ``factor``. A
        mean that the data cannot determine is NaN, with a warning.
    """
    check("scale", scale, _SCALES)
    check("level", level)
    check("weights", weights, one_of(["equal", "proportional"]))
    cells = _Cells.of(model, factor, by, at, weights == "proportional")
    outcomes = model.outcome_levels("response" if scale == "response" else "link")
    index = labelled(outcomes + cells.levels(cells.by + cells.factor))
    values, gradients = cells.evaluated("own link" if scale == "response" else "link")
    listed = cells.exists | ~cells.exists.any()
    lost = not_estimable(model, cells.rows) | ~cells.exists
    index = index[np.tile(listed, len(values))]

    def finish(table: pd.DataFrame, *_: Any) -> pd.DataFrame:
        if scale == "response":
            eta, margin = (table[name].to_numpy() for name in ("estimate", "ci_upper"))
            mean, lower, upper = model.mean_interval(eta, margin - eta)
            table["std_error"] *= np.abs(model.link.slope(eta, mean))
            table[["estimate", "ci_lower", "ci_upper"]] = np.column_stack([mean, lower, upper])
            model.warn_if_impossible(mean[~np.isnan(eta)])
        return wald.exponentiated(table) if scale == "exp" else table

    values, gradients = values[:, listed], gradients[:, listed]
    return delta_table(model, values, gradients, lost[listed], level, index, finish)


def contrasts(
    model: FittedModel,
    factor: Names,
    *,
    by: Names | None = None,
    at: Mapping[str, Any] | None = None,
    method: str = "reference",
    adjust: str | None = None,
    scale: str = "link",
    level: float = 0.95,
    alternative: str = "two-sided",
    value: float | None = None,
) -> pd.DataFrame:
    """Compare the marginal means of a factor's levels, such as the arms at each visit.

    Parameters
    ----------
    factor : str or list of str
        The columns of X whose levels are compared.
    by : str or list of str, default=None
        Compare them within each level of these.
    at : dict, default=None
        As in ``marginal_means``. It also gives the values at which a numeric variable is compared.
    method : {"reference", "pairwise", "consecutive"}, default="reference"
        Each level minus the reference, each minus every later one, or each minus the one before.
    adjust : {"tukey", "dunnett", "holm", "bonferroni"}, default=None
        Adjust p-values and intervals for the comparisons within each level of ``by``. Tukey's is
        for pairwise ones. Dunnett's is for those with the reference, by the multivariate t at their
        own correlations, as emmeans' "mvt". Holm's has Bonferroni's intervals.
    scale : {"link", "response", "exp"}, default="link"
        "link" gives differences of linear predictors. "response" gives ratios of means for the
        log link, odds ratios for the logit link, and otherwise differences of means. "exp" is the
        exponential of a difference: for a fit to log(y), the ratio of geometric means.
    level : float, default=0.95
        The confidence level.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Whether the contrast differs from ``value``, is greater or is less, under the alternative. A
        one-sided interval has one limit, at the same ``level``.
    value : float, default=None
        The contrast under the null hypothesis, on the scale of the estimate, such as a margin of
        non-inferiority. By default 0, or 1 for a ratio.

    Returns
    -------
    DataFrame
        The columns of ``coef_table``, indexed by a classifier's class, ``by``, and a ``contrast``
        such as "drug - placebo" or "drug / placebo".
    """
    for name, setting in {"method": method, "adjust": adjust, "level": level}.items():
        check(name, setting)
    check("scale", scale, _SCALES)
    check("alternative", alternative, one_of(SIDES))
    if method != (own := {"tukey": "pairwise", "dunnett": "reference"}.get(adjust or "", method)):
        raise ValueError(f"adjust={adjust!r} is for method={own!r}. Use 'holm' or 'bonferroni'.")
    if adjust == "tukey" and SIDES[alternative]:
        raise ValueError("adjust='tukey' is two-sided. Use 'holm' or 'bonferroni'.")
    ratios = scale == "exp" or (scale == "response" and model.coefficient_link.ratios)
    if value is not None:
        check("value", value, POSITIVE if ratios else number(np.isfinite, "that is finite"))
    null = 0.0 if value is None else float(np.log(value) if ratios else value)
    cells = _Cells.of(model, factor, by, at)
    names = _level_names(cells)
    first, second, n_means = _pairs(cells, method, len(names))
    linear = scale == "link" or ratios or model.link.name == "identity"
    group, size = first // len(names), len(names)
    sign = "/" if ratios else "-"
    texts = [
        f"{names[a]} {sign} {names[b]}" for a, b in zip(first % size, second % size, strict=True)
    ]
    codes, words = pd.factorize(np.array(texts, dtype=object))
    outcomes = model.outcome_levels("link" if linear else "response")
    index = labelled([*outcomes, *cells.levels(cells.by), ("contrast", list(words))])

    lost = not_estimable(model, cells.rows[first] - cells.rows[second])
    lost |= ~(cells.exists[first] & cells.exists[second])
    if not linear:
        lost |= not_estimable(model, cells.rows[first])
    values, gradients = (
        each[:, first] - each[:, second] for each in cells.evaluated("link" if linear else "mean")
    )
    families = (np.arange(len(values))[:, None] * (len(cells.rows) // size) + group).ravel()
    index = index[families * len(words) + np.tile(codes, len(values))]
    slopes, counts = gradients.reshape(len(families), -1), np.tile(n_means, len(values))
    family = Comparisons(adjust, families, counts, slopes, model.covariance.matrix)

    def finish(table: pd.DataFrame, dof: Any, level: float) -> pd.DataFrame:
        table = inferred(table, family, SIDES[alternative], null, level, dof)
        return wald.exponentiated(table) if ratios else table

    return delta_table(model, values, gradients, lost, level, index, finish)


def _pairs(cells: _Cells, method: str, size: int) -> Array:
    """Return the cells that are compared, as two rows, and the number of means in their group.

    A group that has no two cells lists all its pairs, which then show as not estimable.
    """
    pairs, reference = [], _reference(cells)
    for start in range(0, len(cells.rows), size):
        present = np.flatnonzero(cells.exists[start : start + size])
        if present.size or not cells.exists.any():
            present = present if present.size > 1 else np.arange(size)
            chosen = compared(method, len(present), int(np.argmax(present == reference)))
            pairs += [(start + present[a], start + present[b], len(present)) for a, b in chosen]
    return np.array(pairs).T


def _level_names(cells: _Cells) -> list[str]:
    labels = list(product(*(values for _, values in cells.levels(cells.factor))))
    if len(labels) < 2:
        raise ValueError(
            f"{cells.factor[0]!r} has one value, so there is nothing to compare. For a number, "
            "give values in at, or write it as C(...) in formula; marginal_effects gives its slope."
        )
    return [", ".join(map(str, parts)) for parts in labels]


def _reference(cells: _Cells) -> int:
    """Return the position of the reference levels, or of the first that ``at`` gives."""
    schema, grid = cells.model.schema, cells.grid
    places = [reference_of(schema, name, grid[name]) for name in cells.factor]
    return int(np.ravel_multi_index(places, [len(grid[name]) for name in cells.factor]))
