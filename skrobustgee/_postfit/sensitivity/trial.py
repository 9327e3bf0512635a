"""A fitted trial with its missed visits filled in, and the arms' differences on that table."""

from typing import Any

import numpy as np

from ..._core import Array, inverse
from ..._covariance.structures import STRUCTURES
from ..._inputs.grids import shown
from ..._methods.mmrm.jackknife import Jackknife, Refit
from ..means.estimable import check_predictable, not_estimable
from ..means.grid import held_numbers, mean_rows, reference_grid
from ..means.nesting import nests_of
from ..models.mixed import FittedMixed, visit_labels
from .full_table import FullTable
from .reference_based import imputed

# More values than this of a number are no arms.
_MOST_ARMS = 20


class Trial:
    """Arrays are (subjects, visits, ...). A pair holds the own arm's, and the reference arm's."""

    def __init__(self, model: FittedMixed, name: str, reference: Any) -> None:
        self.model, data, schema = model, model.data, model.schema
        variables, seen = schema.values(data.originals), model.used_rows()
        counted = seen & (model.robustness_weights() >= 0.5) if model.method.resists else seen
        self.jackknife = _jackknife(model, counted)
        table, self._visits, arms = _full_table(model, counted, name, variables[name], reference)
        self._reference = table.reference
        self._others = np.delete(range(len(arms)), table.reference)
        labels, visits = shown(schema, name, arms), visit_labels(model)
        self.levels = [
            ("contrast", [f"{labels[at]} - {labels[table.reference]}" for at in self._others]),
            (model.labels.time_name, [visits[at] for at in self._visits]),
        ]
        attended = table.laid_out(seen) > 0
        self.gone = attended[:, ::-1].cumsum(axis=1)[:, ::-1] == 0
        self.shifted = self.gone & (table.arms != table.reference)[:, None]

        pairs = {key: table.completed(repr(key), it) for key, it in variables.items()}
        self._values = {key: pair[0] for key, pair in pairs.items()}
        cells = {key: table.by_cell(table.laid_out(it)) for key, it in variables.items()}
        self._cells = {
            key: it.astype(variables[key].dtype) for key, it in cells.items() if it is not None
        }
        self._designs = [
            self._design(
                {key: it[side].ravel().astype(variables[key].dtype) for key, it in pairs.items()}
            )
            for side in (0, 1)
        ]
        ones = np.ones(len(seen))
        self._offsets = table.completed("offset", 0 * ones if data.offset is None else data.offset)
        weights = np.where(seen, ones if data.weights is None else data.weights, np.nan)
        self._weights = table.completed("sample_weight", weights)[0]
        self.y = table.laid_out(np.where(counted, data.y, np.nan))

        strata = table.completed("covariance_by", 0 * ones if data.strata is None else data.strata)
        self._strata = [it[:, 0].astype(np.intp) for it in strata]
        columns = np.empty((len(seen), 0)) if data.dispersion is None else data.dispersion
        columns = columns[:, self.jackknife.scaled.used]
        terms = [
            table.completed("A column of dispersion", it / it[counted].std()) for it in columns.T
        ]
        self._terms: Array = np.moveaxis(np.reshape(terms, (-1, 2, *self.y.shape)), 0, -1)

        self._grid = reference_grid(model)
        self._nests = nests_of(model)
        self._held = held_numbers(model) - self._cells.keys()
        by_arm = {key for key, it in self._cells.items() if np.ptp(it, axis=0).any()}
        effects = [set(effect.variables) for effect, _ in schema.effects()]
        # Only then do the differences depend on the covariates' means, and so on the subjects.
        self._interacts = any(it & by_arm and it & self._held for it in effects)
        self._differences = self._contrasts(np.ones(len(self.y), dtype=bool))
        self.lost = not_estimable(model, self._differences)

    def _design(self, values: dict[str, Array]) -> Array:
        X = self.model.schema.design(values, self.gone.size)
        check_predictable(self.model, X)
        return self.model.basis.design(X).columns.T.reshape(*self.gone.shape, -1)

    def _contrasts(self, kept: Array) -> Array:
        """Return the rows of the differences, at the means of these subjects' covariates."""
        grid = self._grid | {
            key: self._values[key][kept].mean(keepdims=True)[0] for key in self._held
        }

        def mean(arm: int, visit: int) -> Array:
            cell = {key: it[arm, visit : visit + 1] for key, it in self._cells.items()}
            return mean_rows(self.model, grid | cell, [], self._nests, self._held)[0][0]

        visits = range(len(self._visits))
        references = [mean(self._reference, visit) for visit in visits]
        return np.array([mean(arm, at) - references[at] for arm in self._others for at in visits])

    def effects(self, assumption: str, fit: Refit, without: int = -1) -> Array:
        """Return the differences, and their changes for a unit of delta, as two columns."""
        kept, roots = np.arange(len(self.y)) != without, np.sqrt(self._weights)
        means = [X @ fit.beta + it for X, it in zip(self._designs, self._offsets, strict=True)]
        covariances = [
            self.jackknife.covariances(fit.theta, self._visits, strata, terms)
            / (roots[:, :, None] * roots[:, None])
            for strata, terms in zip(self._strata, self._terms, strict=True)
        ]
        filled = imputed(assumption, self.y, self.gone, means, covariances) - self._offsets[0]
        X = self._designs[0].reshape(self.y.size, -1)
        weighted = X.T * (self._weights * kept[:, None]).ravel()
        both = inverse(weighted @ X) @ (
            weighted @ np.column_stack([filled.ravel(), self.shifted.ravel()])
        )
        rows = self._contrasts(kept) if self._interacts else self._differences
        return rows @ self.model.basis.to_user @ both

    @np.errstate(all="ignore")
    def left_out(self, assumption: str, subjects: Array) -> list[tuple[Array, bool]]:
        """Repeat the whole analysis without each of these subjects, and say if it converged."""
        fits = map(self.jackknife.without, subjects)
        return [
            (self.effects(assumption, fit, at), fit.converged)
            for at, fit in zip(subjects, fits, strict=True)
        ]


def _jackknife(model: FittedMixed, counted: Array) -> Jackknife:
    estimate, method = model.estimate, model.mixed
    if getattr(estimate, "tail_df", None) is not None:
        raise ValueError(
            "sensitivity is not supported with tail_df: it fills in means, and the t model "
            "describes the typical subject. Fit without tail_df."
        )
    if estimate.schedule[0] is None:
        raise ValueError(
            "sensitivity needs visits, at which to fill in values, and this fit has none. Pass "
            "groups, and a time that holds each row's scheduled visit."
        )
    if not estimate.scale or any(note.code == "no_maximum" for note in estimate.notes):
        raise ValueError(
            "sensitivity needs a fitted covariance. The likelihood has no maximum; see summary()."
        )
    layout, problem = model.posed()
    rows, columns = layout.sorted(counted), layout.sorted(model.data.dispersion)
    weights = rows if model.data.weights is None else rows * layout.sorted(model.data.weights)
    structure = STRUCTURES[estimate.structure](*estimate.schedule)
    columns = None if columns is None else columns[rows]
    return Jackknife.of(problem.weighted(weights), structure, columns, method.reml, method.control)


def _full_table(
    model: FittedMixed, counted: Array, name: str, column: Array, reference: Any
) -> tuple[FullTable, Array, Array]:
    """Return the table, the positions of its visits among the fit's, and the arms' values."""
    data, times = model.data, np.asarray(model.estimate.schedule[0])
    time = model.unsorted(model.posed()[0].clusters.time)
    visits = np.flatnonzero(np.isin(times, time[counted]))
    rows = np.full((data.groups.max() + 1, len(visits)), -1)
    at = np.flatnonzero(np.isin(time, times[visits]))
    at = at[np.argsort(counted[at], kind="stable")]  # A seen row replaces a missed one.
    rows[data.groups[at], np.searchsorted(times[visits], time[at])] = at
    arms, codes = np.unique(column, return_inverse=True)
    own = codes[np.unique(data.groups, return_index=True)[1]]
    if np.any(own[data.groups] != codes) or not 1 < len(arms) <= _MOST_ARMS:
        raise ValueError(
            f"variable must hold the arms: two to {_MOST_ARMS} values, and one for each subject. "
            f"{name!r} does not."
        )
    if reference not in (labels := shown(model.schema, name, arms)):
        raise ValueError(f"reference must be one of {labels}. Got {reference!r}.")
    return FullTable(rows, own, labels.index(reference)), visits, arms
