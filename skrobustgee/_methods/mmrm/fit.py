"""The mixed model for repeated measures: a marginal mean, and a covariance by likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core import Array, Clusters, Control, Estimate, Problem, inverse
from ..._core.clusters import by_size
from ..._covariance.fitted import correlations, parameter
from ..._covariance.structures import Structure, Whitened
from .maximum import Standardized, maximum
from .notes import notes_on, unseen_pairs
from .optimiser import inverse_root
from .subjects import LikelihoodRows, scaled_matrices
from .t_model import TWeights

# A row is predicted about as well from this many rows of its subject as from all of them.
_FIRST_ROWS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedEstimate(Estimate):
    """Under ``precision`` and ``scale``, ``alpha`` gives the covariance that was fitted.

    With strata, ``alpha``, ``by_visit`` and ``parameters`` have a first axis for them.
    """

    structure: str
    # In the coordinates of ``beta``; NaN for a fit that weights its rows.
    log_likelihood: float = np.nan
    n_parameters: int = 0
    parts: tuple[tuple[str, float], ...] = ()
    # A remark on the parameters that is no cause for a warning.
    remark: str | None = None
    # Between the visits, if there are any: the covariances, and the standard errors of the
    # correlations.
    by_visit: Array | None = None
    # The derivatives of the coefficients' covariance along uncorrelated directions of the
    # covariance parameters, each of one standard error.
    cov_derivatives: Array | None = None
    # What Kenward and Roger add to that covariance.
    kenward_roger_adjustment: Array | None = None
    # The structure's fields and its own parameters. Its matrix is multiplied by the exponential of
    # ``log_unit`` and the terms of the dispersion.
    schedule: tuple[Array | None, float, float] = (None, 0.0, 1.0)
    parameters: Array | None = None
    log_unit: float = 0.0
    n_strata: int = 0

    def strata(self) -> list[MixedEstimate]:
        """Return the estimate as each stratum has it. Without strata there is one."""
        if not self.n_strata:
            return [self]
        none = [None] * self.n_strata
        pairs = zip(
            *(none if it is None else it for it in (self.by_visit, self.parameters)), strict=True
        )
        return [replace(self, by_visit=matrices, parameters=own) for matrices, own in pairs]


def fit_mixed(
    problem: Problem,
    structure: Structure,
    columns: Array | None,
    reml: bool,
    control: Control,
    adjust: bool = False,
    extra: Array | float = 0.0,
    tail_df: float | str | None = None,
) -> tuple[MixedEstimate, TWeights | None]:
    """Fit the normal model, or with ``tail_df`` the t.

    ``columns`` are those of the dispersion. ``adjust`` asks for Kenward and Roger's term. ``extra``
    is known variance that is added to each row.
    """
    clusters, robust, plain = problem.clusters, tail_df is not None, structure
    schedule = structure.visits, float(structure.centre), float(structure.unit)
    scaled, strata = Standardized.of(problem, structure, columns, extra), clusters.by_stratum()
    n_strata = len(strata) * (clusters.strata is not None)
    variance = scaled.variance
    variances = np.ones(problem.n_rows)

    def stacked(parts: list[Any]) -> Any:
        return np.array(parts) if n_strata and parts[0] is not None else parts[0]

    if (rows := scaled.rows) is None:
        alpha = parameter(structure, structure.start(np.ones(structure.n_visits)), 1.0)
        exact = scaled.start, stacked([alpha] * len(strata)), 0.0, 1, True
        named: dict[str, Any] = {"structure": structure.name, "n_strata": n_strata}
        return MixedEstimate(*exact, precision=variances, schedule=schedule, **named), None

    found, tails = maximum(rows, structure, reml, control, tail_df)
    best, theta, structure = found.likelihood, found.likelihood.theta, found.likelihood.structure
    cov_root = np.sqrt(2) * inverse_root(best.slopes, best.slopes.observed)
    owns, alphas, by_visit, unseen = [], [], [], []
    for code, (at, part) in enumerate(strata):
        places = rows.parameters_of(code, len(theta))
        own, shared = np.split(theta[places], [len(places) - rows.terms.shape[1]])
        diagonal, unexplained = _diagonals(structure, own, part)
        variances[at] = diagonal * np.exp(rows.terms[at] @ shared)
        owns.append(own)
        alphas.append(parameter(structure, own, unexplained))
        unseen.append(unseen_pairs(plain, part))
        errors, own_rows = cov_root[places], rows.take(at, part)
        by_visit.append(_by_visit(structure, theta[places], errors, own_rows, variance, unseen[-1]))
    free = problem.n_rows - reml * problem.design.width
    deviance = best.deviance + free * np.log(2 * np.pi * variance)
    deviance -= 0.0 if problem.weights is None else np.log(problem.weights).sum()
    notes, remark = notes_on(found, owns, cov_root, np.any(unseen, axis=0))
    turned = best.covariance @ np.tensordot(cov_root.T, best.slopes.moves, 1) @ best.covariance
    sure = cov_root * (not found.singular)  # Otherwise the adjustment is rounding error.
    dispersion, log_unit = None, np.log(variance)
    if columns is not None and scaled.used is not None:
        dispersion = _coefficients(columns, scaled.used, theta, cov_root)
        log_unit -= np.nansum(dispersion[0] * columns.mean(axis=0))
    if isinstance(structure, Whitened):
        owns = [structure.whole(own)[np.tril_indices(structure.n_visits)] for own in owns]
    estimate = MixedEstimate(
        scaled.start + best.beta * np.sqrt(variance),
        stacked(alphas),
        variance * variances.mean(),
        found.n_iter,
        found.converged,
        notes,
        precision=variances.mean() / variances,
        dispersion=dispersion,
        structure=structure.name,
        log_likelihood=np.nan if robust else -deviance / 2,
        n_parameters=len(theta) - int(np.sum(best.slopes.complete == 0)) * structure.linear,
        parts=tuple(
            (name, float(it)) for own in owns for name, it in plain.parts(own, variance).items()
        ),
        remark=remark,
        by_visit=stacked(by_visit),
        cov_derivatives=None if robust else variance * turned,
        kenward_roger_adjustment=variance * best.kenward_roger_adjustment(sure)
        if adjust or robust
        else None,
        schedule=schedule,
        parameters=stacked(owns),
        log_unit=float(log_unit),
        n_strata=n_strata,
    )
    return estimate, tails


def _coefficients(columns: Array, used: Array, theta: Array, cov_root: Array) -> Array:
    """Return the dispersion's coefficients and standard errors as two rows; NaN if aliased."""
    table, own = np.full((2, len(used)), np.nan), slice(len(theta) - used.sum(), None)
    table[:, used] = [theta[own], np.linalg.norm(cov_root[own], axis=1)] / columns[:, used].std(
        axis=0
    )
    return table


def _diagonals(structure: Structure, theta: Array, clusters: Clusters) -> tuple[Array, float]:
    """Return each row's variance, and without visits the share of it that other rows leave."""
    if structure.visits is not None:
        visit = np.searchsorted(structure.visits, clusters.time)
        return structure.whole(theta).diagonal()[visit], 1.0
    parts, time = structure.components(theta), structure.place(clusters.time)
    early = np.flatnonzero(np.arange(len(time)) - clusters.repeat(clusters.starts) < _FIRST_ROWS)
    shares = []
    for _, rows in by_size(clusters.take(early), len(theta)):
        matrices = correlations(structure.matrices(theta, time[early[rows]])[0])
        shares.append(1 / inverse(matrices).diagonal(axis1=1, axis2=2).ravel())
    return parts.variances(time), float(np.median(np.concatenate(shares)))


def _by_visit(
    structure: Structure,
    theta: Array,
    cov_root: Array,
    rows: LikelihoodRows,
    variance: float,
    unseen: Array,
) -> Array | None:
    """A dispersion that varies within a visit is taken at the mean of its logarithm there."""
    if structure.visits is None:
        return None
    at = np.searchsorted(structure.visits, rows.clusters.time) == np.arange(len(unseen))[:, None]
    terms = at @ rows.terms / np.maximum(at.sum(axis=1), 1)[:, None]
    places = structure.place(structure.visits)
    matrix, derivatives = (
        it[0] for it in scaled_matrices(structure, theta, places[None], terms[None])
    )
    moves = np.tensordot(cov_root.T, derivatives, 1) / np.sqrt(np.outer(*[matrix.diagonal()] * 2))
    own = moves.diagonal(axis1=1, axis2=2)
    moves = moves - correlations(matrix) * (own[:, :, None] + own[:, None]) / 2
    return np.where(unseen, np.nan, [variance * matrix, np.linalg.norm(moves, axis=0)])
