"""The mixture of valid values and kinds of errors, which every stage fits with z held fixed."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from .._core import DEFAULT_CUTOFF, Array, row_blocks
from .densities import (
    TAILS,
    compute_batch_density,
    compute_gross_density,
    compute_valid_densities,
    compute_valid_masses,
    truncate_batch_table,
)
from .error_kinds import SLIPS, Kind, compute_code_density, undo_slips
from .prediction import Prediction

# The prior that g is standard normal has the weight of this many values.
PRIOR_ROWS = 15.0
# Misfiled values overlap the valid ones, so the likelihood alone would count a real tail among
# them. Where a subject's rows are hardly correlated it could give them any share. So their odds
# against a valid value are at most MAX_MISFILED, and the log likelihood of each value is lowered by
# MISFILED_COST times their share. The prior's values include no misfiled one.
MAX_MISFILED, MISFILED_COST = 0.1, 0.01
# Extra zeros are data from this share on. Below half of it they are errors.
MIN_EXTRA_ZEROS = 0.02
# A slip in the units is recognised where a value is this many times its standard deviation.
UNIT_PRECISION = 15.0
# The mixture is fitted to at most _MAX_VALUES values. Above _MIN_BINNED, those within 2 standard
# deviations are merged into _BIN_COUNT bins.
_MAX_VALUES, _MIN_BINNED, _BIN_COUNT = 10_000, 500, 32
# The log odds against a row whose mean is impossible, which exceed those of any other.
_IMPOSSIBLE_LOG_ODDS = 1e6
_KIND_COUNT = Kind.SLIP + len(SLIPS)
_NORMAL_WIDTH = np.sqrt(np.pi / 2)


@dataclass(frozen=True, eq=False)
class ErrorMixture:
    """The parameters of the valid density g, and of the errors."""

    widths: Array
    # The posterior probability of each of the ``TAILS``, for the left side and for the right.
    tails: Array
    # The share of each ``Kind``.
    shares: Array
    batches: Array
    # The valid values' mean, and the centre and the scale of their deviance residuals from it. This
    # is the distribution of a misfiled value. With None there is no such kind.
    population: Array | None
    # Two values that may be codes, and each one's degree of being one, as rows.
    extremes: Array
    unit_precision: float = UNIT_PRECISION

    def add_shares(self, *, gross: float, misfiled: float = 0.0) -> ErrorMixture:
        """Return the mixture for values that are more likely to be wrong than the fitted ones."""
        shares = self.shares.copy()
        shares[[Kind.MISFILED, Kind.GROSS]] += misfiled, gross
        return replace(self, shares=shares)

    def discount_slips(self, slips: slice, share: float) -> ErrorMixture:
        """Lower these slips' shares by this much, so that no value supports its own slip."""
        shares = self.shares.copy()
        slip_shares = shares[Kind.SLIP :]
        slip_shares[slips] = np.maximum(slip_shares[slips] - share, slip_shares.min())
        return replace(self, shares=shares)

    def compute_valid_density(self, z: Array) -> Array:
        """Return g, averaged over its tails."""
        probabilities = self.tails[:, (z > 0).astype(np.intp)]
        return np.sum(compute_valid_densities(z, self.widths)[0] * probabilities, axis=0)

    def compute_posterior(self, prediction: Prediction) -> tuple[Array, Array]:
        """Return each kind's probability as (kinds, values), and the density of each value's z."""
        terms, is_likely = MixtureTerms(self, prediction), self.tails.any(axis=1)
        term_densities, _, totals = terms.compute_densities(
            self.widths, self.shares, TAILS[is_likely]
        )
        tail_probabilities = self.tails[is_likely].take(terms.sides, axis=1)
        weights = tail_probabilities / totals
        posterior = np.zeros((_KIND_COUNT, len(prediction.y)))
        posterior[: Kind.SLIP] = terms.fixed * weights.sum(axis=0)
        posterior[terms.kinds, terms.rows] = np.einsum(
            "gm,gm->m", term_densities, terms.expand_to_terms(weights)
        )
        posterior *= self.shares[:, None]
        return posterior, np.einsum("gn,gn->n", tail_probabilities, totals)

    def compute_log_odds(
        self, prediction: Prediction, cutoff: float, keep_zeros: bool = False
    ) -> Array:
        """Return the log odds that each value is wrong.

        ``cutoff`` lowers them by the log ratio of g at the default cutoff to g at this one.
        """
        zero_validity = 0.0
        if keep_zeros:
            zero_validity = np.clip(2 * self.shares[Kind.EXTRA_ZERO] / MIN_EXTRA_ZEROS - 1, 0, 1)
        log_odds = np.empty(len(prediction.y))
        for rows in row_blocks(len(log_odds), _KIND_COUNT // 2):
            block = prediction.take(rows)
            posterior = self.compute_posterior(block)[0]
            extra_zero = posterior[Kind.EXTRA_ZERO]
            wrong = posterior[Kind.BATCH :].sum(axis=0) + (1 - zero_validity) * extra_zero
            valid = posterior[Kind.VALID] + zero_validity * extra_zero
            log_odds[rows] = np.log(wrong + 1e-300) - _compute_log_density(valid, block.z)
        log_odds[~prediction.possible] = _IMPOSSIBLE_LOG_ODDS
        if cutoff == DEFAULT_CUTOFF:
            return log_odds
        limits = np.outer([DEFAULT_CUTOFF, min(cutoff, 1e50)], [-1, 1])
        at_default, at_cutoff = _compute_log_density(self.compute_valid_density(limits), limits)
        return log_odds - (at_default - at_cutoff)[(prediction.z > 0).astype(np.intp)]


def _compute_log_density(density: Array, z: Array) -> Array:
    """Where a density underflows, that of a larger z is still the smaller."""
    return np.log(np.maximum(density, 1e-200 / (1 + z * z)))


def combine_log_odds(first: Array, second: Array) -> Array:
    """Return the log odds of at least one of two independent errors."""
    combined = np.maximum(first, second)
    rows = np.flatnonzero(np.minimum(first, second) > -np.inf)
    combined[rows] = np.logaddexp(first[rows], second[rows] + np.logaddexp(0, first[rows]))
    return combined


def fit_error_mixture(
    prediction: Prediction,
    weights: Array,
    *,
    population: Array | None = None,
    extremes: Array | None = None,
    min_batch_distance: float = 0.0,
    unit_precision: float = UNIT_PRECISION,
    prior_tail: float = 0.0,
    min_width: float = 0.0,
) -> ErrorMixture:
    """Maximise the penalized likelihood of values with these weights.

    The tails of g are summed out. At their maximum, one far value could switch them from light to
    heavy, and the probabilities would jump. ``prior_tail`` is the inverse of the degrees of freedom
    at which their prior has its mode. The scale of g is at least ``min_width``: a peak of tied
    values would otherwise narrow it, and leave the real tails to the errors. A batch lies beyond
    ``min_batch_distance`` in z.
    """
    rows = np.flatnonzero(weights * prediction.possible)
    if not len(rows):
        raise FloatingPointError
    if len(rows) > _MAX_VALUES:  # Evenly spaced in the order of z, whatever the order of the rows.
        ranks = (np.arange(_MAX_VALUES) + 0.5) * (len(rows) / _MAX_VALUES)
        rows = rows[np.argsort(prediction.z[rows])[ranks.astype(np.intp)]]
    prediction, weights = prediction.take(rows), weights[rows]
    total_weight = weights.sum() + 1

    # Each kind has at least half a value, and the slips one between them, so that a first is found.
    min_odds = np.where(np.arange(_KIND_COUNT) < Kind.SLIP, 0.5, 1 / len(SLIPS)) / total_weight
    batches = np.zeros(0)
    if np.isfinite(min_batch_distance):
        batches = truncate_batch_table(prediction.estimate_batches(weights), min_batch_distance)
    odds = np.array([min_odds, min_odds, np.ones(_KIND_COUNT)])  # Lower bound, start, upper bound.
    odds[1, Kind.EXTRA_ZERO] += weights @ prediction.zeros / total_weight / 2
    odds[1, Kind.BATCH] += batches.sum()
    odds[2, Kind.EXTRA_ZERO] = np.inf
    odds[2, Kind.MISFILED] = max(MAX_MISFILED, min_odds.max())
    odds[:, Kind.VALID] = 1.0
    lower, start, upper = np.hstack([np.outer([-2, 0, 2], [1, 1]), np.sqrt(odds)])
    lower[:2] = np.log(np.clip(min_width, np.exp(-2), 1))

    extremes = np.zeros((2, 2)) if extremes is None else extremes
    mixture = ErrorMixture(
        np.ones(2),
        np.ones((len(TAILS), 2)),
        min_odds,
        batches,
        population,
        extremes,
        unit_precision,
    )
    terms = MixtureTerms(mixture, prediction)
    if len(weights) > _MIN_BINNED and not (prediction.family.counts or prediction.zeros.any()):
        weights = terms.merge_central_values(weights)
    likelihood = _PenalizedLikelihood(terms, weights, prior_tail)
    bounds = optimize.Bounds(lower, upper)
    solution = optimize.minimize(likelihood.compute_loss, start, jac=True, bounds=bounds, tol=1e-9)
    likelihood.compute_loss(solution.x)
    tails = likelihood.tails * (likelihood.tails > 1e-12)
    return replace(mixture, widths=likelihood.widths, shares=likelihood.shares, tails=tails)


class _PenalizedLikelihood:
    """``widths``, ``shares`` and ``tails`` are those of the last evaluation."""

    def __init__(self, terms: MixtureTerms, weights: Array, prior_tail: float) -> None:
        self._terms, self._total_weight = terms, weights.sum() + 1
        self._tail_costs = PRIOR_ROWS * np.abs(TAILS - prior_tail)[:, None]
        self._weights_by_side = weights[:, None] * np.eye(2)[terms.sides]
        self._node_sides = (terms.z > 0).ravel()
        self._costs = np.zeros(_KIND_COUNT)
        self._costs[Kind.MISFILED] = PRIOR_ROWS + MISFILED_COST * self._total_weight

    def compute_loss(self, parameters: Array) -> tuple[float, Array]:
        """``parameters`` are the log widths over the normal's, and the roots of the kinds' odds."""
        terms, log_widths, roots = self._terms, parameters[:2], parameters[2:]
        self.widths = widths = _NORMAL_WIDTH * np.exp(log_widths)
        self.shares = shares = roots**2 / (roots @ roots)
        term_densities, slopes, totals = terms.compute_densities(widths, shares, TAILS)
        log_joint = np.log(totals) @ self._weights_by_side - self._tail_costs
        log_likelihoods = np.logaddexp.reduce(log_joint)
        self.tails = np.exp(log_joint - log_likelihoods)
        penalty = self._costs @ shares + PRIOR_ROWS * (log_widths @ log_widths) / 2

        weights = self.tails @ self._weights_by_side.T / totals
        term_weights = terms.expand_to_terms(weights)
        by_term = np.einsum("gm,gm->m", term_densities, term_weights)
        by_valid_shares = np.bincount(terms.kinds, by_term, _KIND_COUNT)
        by_shares = by_valid_shares - self._costs
        by_shares[: Kind.SLIP] += terms.fixed @ weights.sum(axis=0)
        by_roots = 2 * roots * (by_shares - by_shares @ shares) / (roots @ roots)
        by_nodes = np.einsum("gkm,gm->km", slopes, term_weights) * shares[terms.kinds]
        by_widths = np.bincount(self._node_sides, by_nodes.ravel(), 2) - PRIOR_ROWS * log_widths
        by_widths -= by_valid_shares @ shares * widths / widths.sum()
        loss = (penalty - log_likelihoods.sum()) / self._total_weight
        return loss, np.concatenate([by_widths, by_roots]) / -self._total_weight


class MixtureTerms:
    """The densities of some values under each kind, per unit of z.

    ``fixed`` holds those that do not depend on g, as (kinds, values). The others are terms. Each is
    a sum of g(z) times factors, and belongs to one of the ``kinds`` in one of the ``rows``. The
    first terms are the valid ones, one for each value, and the others are slips.
    """

    def __init__(self, mixture: ErrorMixture, prediction: Prediction) -> None:
        z, weights = prediction.compute_nodes(prediction.y)
        self.jacobian = weights.sum(axis=0)
        self.sides = (prediction.z > 0).astype(np.intp)
        self.fixed = fixed = np.zeros((Kind.SLIP, len(prediction.y)))
        if batch_share := mixture.batches.sum():
            batch_density = compute_batch_density(z, mixture.batches) / batch_share
            fixed[Kind.BATCH] = np.sum(batch_density * weights, axis=0)
        fixed[Kind.GROSS] = np.sum(compute_gross_density(z) * weights, axis=0)
        marginal = prediction
        if mixture.population is not None:
            mean, centre, sd = mixture.population[:, None]
            # A prediction that is wider than the population's is no evidence of a misfiled value.
            sd = np.maximum(sd, prediction.sd)
            marginal = replace(prediction, mean=mean, centre=centre, sd=sd)
            nodes, node_weights = marginal.compute_nodes(prediction.y)
            fixed[Kind.MISFILED] = np.sum(np.exp(-(nodes**2) / 2) * node_weights, axis=0)
            fixed[Kind.MISFILED] /= np.sqrt(2 * np.pi)
        fixed[Kind.CODE] = compute_code_density(marginal, mixture.extremes) * self.jacobian
        fixed[:, prediction.zeros] = 0.0
        fixed[Kind.EXTRA_ZERO] = prediction.zeros
        fixed /= self.jacobian
        fixed[~np.isfinite(fixed)] = 0.0

        slips = undo_slips(prediction, mixture.unit_precision)
        nodes, node_weights = prediction.take(slips.row_index).compute_nodes(slips.corrected)
        self.rows = np.append(np.arange(len(self.sides)), slips.row_index)
        self.kinds = np.append(np.zeros_like(self.sides), Kind.SLIP + slips.slip_index)
        self.z = np.hstack([z, nodes])
        self.factors = np.hstack([weights, node_weights * slips.factor]) / self.jacobian[self.rows]

        # A count of 0 has all the mass below its upper limit. Two nodes hold the sides' parts.
        self._zeros = np.flatnonzero(prediction.zeros & prediction.family.counts)
        if self._zeros.size:
            self._zero_limits = prediction.take(self._zeros).compute_upper_limits(0.0)
            self.z[:2, self._zeros] = [[-1], [1]]
            self.factors[:, self._zeros] = 0.0

    def merge_central_values(self, weights: Array) -> Array:
        """Replace the values within 2 standard deviations by bins, and return the new weights.

        Those values have no slip terms. A bin has their mean square of z, and their mean densities.
        """
        count = len(weights)
        z = self.z[0, :count]
        is_central = np.abs(z) <= 2
        bins = np.ceil((np.clip(z, -2, 2) + 2) * (_BIN_COUNT / 4)).astype(np.intp)
        bins[~is_central] = _BIN_COUNT + 1 + np.arange(count - np.count_nonzero(is_central))
        is_used = np.bincount(bins) > 0
        bins = (np.cumsum(is_used) - 1)[bins]
        bin_weights = np.bincount(bins, weights)
        shares = weights / bin_weights[bins]
        bin_z = np.sign(np.bincount(bins, z)) * np.sqrt(np.bincount(bins, shares * z * z))
        self.fixed = np.array([np.bincount(bins, shares * density) for density in self.fixed])
        self.sides = (bin_z > 0).astype(np.intp)
        self.rows = np.append(np.arange(len(bin_z)), bins[self.rows[count:]])
        self.kinds = np.append(np.zeros_like(self.sides), self.kinds[count:])
        self.z = np.append(bin_z, self.z[0, count:])[None]
        self.factors = np.append(np.ones(len(bin_z)), self.factors[0, count:])[None]
        return bin_weights

    def compute_densities(
        self, widths: Array, shares: Array, tails: Array
    ) -> tuple[Array, Array, Array]:
        """For each of these tails: the terms, their nodes' slopes, and the values' densities."""
        count = len(self.sides)
        nodes, slopes = compute_valid_densities(self.z, widths, tails)
        nodes *= self.factors
        slopes *= nodes
        if (zeros := self._zeros).size:
            masses = compute_valid_masses(self._zero_limits, widths, tails) / self.jacobian[zeros]
            nodes[:, :2, zeros], slopes[:, :2, zeros] = masses
        terms = nodes.sum(axis=1) if nodes.shape[1] > 1 else nodes[:, 0]
        totals = terms[:, :count] * shares[Kind.VALID] + (shares[: Kind.SLIP] @ self.fixed + 1e-300)
        slip_terms = terms[:, count:] * shares[self.kinds[count:]]
        cells = np.arange(len(tails))[:, None] * count + self.rows[count:]
        np.add.at(totals.reshape(-1), cells.ravel(), slip_terms.ravel())
        return terms, slopes, totals

    def expand_to_terms(self, values: Array) -> Array:
        """Give each term the values of its row."""
        return values.take(self.rows, axis=1)
