"""What a fit keeps of stages 2 and 3, so that it can check new rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._core import Array, Control, Problem
from .._inputs.parameters import Switches
from .block import SolvedBlock
from .growth_model import StepSize
from .leave_one_out import FIXED_ERROR_SHARE, LeaveOneOut, RowResiduals
from .mixture import ErrorMixture
from .panel import MAX_LOG_ODDS, Deletion, Panel, Parameters
from .spread import Spread
from .subjects import SubjectModel
from .visit_scales import get_visit_factors

# New rows are expected to hold this much more of misfiled values than the fit's rows, which may
# have been cleaned. With it about one valid row in a hundred is flagged on real data.
ARRIVING_SHARE = 0.05
# Rows with an isolated covariate do not shape the mixture. They have this many more gross errors.
ISOLATED_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class OutlierModel:
    """The fitted parameters, and how the panel was made from the rows."""

    parameters: Parameters
    switches: Switches
    spread: Spread
    # The mean and the standard deviation of the times, if there are any.
    time_scale: tuple[float, float] | None
    has_drift: bool
    rounding: float
    point_masses: tuple[float, ...]
    # The covariance of the growth model's coefficients.
    cov_beta: Array
    cutoff: float
    mixture: ErrorMixture
    subject_model: SubjectModel | None = None
    visit_scales: Array = field(default_factory=lambda: np.zeros((2, 0)))
    # The number of decimals to which the response is recorded, if it is small.
    decimals: int | None = None

    def build_panel(self, problem: Problem, variables: Array) -> Panel:
        """Lay out other rows in the same way. Their weights are relative to the fit's median."""
        time = None
        if self.time_scale is not None:
            time = (problem.clusters.time - self.time_scale[0]) / self.time_scale[1]
        point_masses = (*self.point_masses, 0.0) if problem.family.has_atom else self.point_masses
        zeros, never = np.zeros(problem.n_rows), np.full(problem.n_rows, -np.inf)
        return Panel(
            problem,
            self.switches,
            time,
            self.spread.build_terms(problem, time, lambda index: variables[:, index]),
            spread_leverage=zeros,
            cell_log_odds=never,
            subject_log_odds=never,
            remote_count=zeros,
            isolation=zeros,
            point_mass=np.isin(problem.y, point_masses),
            rounding=self.rounding,
            spread=self.spread,
            has_drift=self.has_drift,
        )

    def compute_residuals(self, panel: Panel, deletions: Array, is_new: Array) -> RowResiduals:
        """Return the leave-one-out residuals of rows, some of which are new.

        The new rows start without weight, so they predict each other only as far as they agree with
        the known ones. Those keep the weights in ``deletions``.
        """
        log_odds = np.where(is_new, 2 * MAX_LOG_ODDS, deletions[:, 0])
        variance = np.where(is_new, 1.0, deletions[:, 1])
        steps, no_effects = StepSize(1.0), np.zeros(len(panel.growth.basis))
        for _ in range(Control().max_iter):
            block = SolvedBlock(panel, self.parameters, Deletion(log_odds, variance))
            block.subject_weights = np.zeros(len(block.clusters))  # No row here moves the mean.
            left_out = LeaveOneOut(block, self.cov_beta, no_effects)
            if np.abs(1 - left_out.probability - block.kept)[is_new].max(initial=0) < 1e-6:
                break
            log_odds = np.where(is_new, steps.move_log_odds(log_odds, left_out.log_odds), log_odds)
            variance = np.where(is_new, left_out.deletion_variance, variance)
        factors = get_visit_factors(self.visit_scales, panel.problem.clusters.time)
        return left_out.collect_residuals().rescale(factors)

    def check_rows(
        self, panel: Panel, deletions: Array, is_new: Array, is_arriving: Array | bool
    ) -> tuple[RowResiduals, Array, Array]:
        """Return the residuals, and the log odds that each response and each level is wrong.

        Rows that are not arriving are tested as those of the fit were.
        """
        residuals = self.compute_residuals(panel, deletions, is_new)
        mixture = self.mixture.add_shares(misfiled=ARRIVING_SHARE, gross=FIXED_ERROR_SHARE / 2)
        log_odds = self.compute_row_log_odds(panel, residuals)
        arriving_model = replace(self, mixture=mixture)
        # The larger share of errors counts from 2 standard deviations on.
        degrees = np.clip(np.abs(residuals.tested.z) - 2, 0, 1) * is_arriving
        log_odds = np.maximum(
            log_odds, arriving_model.compute_row_log_odds(panel, residuals) + np.log(degrees)
        )
        subject_log_odds = panel.subject_log_odds
        if self.subject_model is not None:
            subject_log_odds = self.subject_model.compute_log_odds(
                panel.problem, 1.0 * ~panel.point_mass, self.cutoff
            )
        return residuals, log_odds, subject_log_odds

    def compute_row_log_odds(self, panel: Panel, residuals: RowResiduals) -> Array:
        """Return the log odds that each response is wrong. One on a point mass never is."""
        tested = residuals.tested
        log_odds = self.mixture.compute_log_odds(tested, self.cutoff, self.switches.keep_piles)
        if (rows := np.flatnonzero(panel.isolation > 1e-3)).size:
            mixture = self.mixture.add_shares(gross=ISOLATED_SHARE)
            isolated = mixture.compute_log_odds(
                tested.take(rows), self.cutoff, self.switches.keep_piles
            )
            log_odds[rows] = np.maximum(log_odds[rows], isolated + np.log(panel.isolation[rows]))
        return np.where(panel.point_mass & tested.possible, -np.inf, log_odds)
