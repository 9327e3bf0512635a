"""The reference distribution of a fitted model's tests."""

from typing import Any

import numpy as np

from ..._core import Array
from ..._inference.covariances import reference_for
from ..._inference.cr2 import ConservativeCr2, Cr2
from ..._inference.cr2_moments import CondensedClusters, factor_clusters
from ..._inference.reference import Reference
from ..models.model import FittedModel
from ..storage.digest import remembered

# With cov_type="auto", the condensed clusters of CR2 may hold this many numbers.
_MAX_CONDENSED_CELLS = 1_000_000
# From this many degrees of freedom on, a 95% interval is within 2.5% of the normal one.
_AMPLE_DOF = 50


def reference(model: FittedModel) -> Reference:
    if model.digest is None or model.covariance.kind != "cr2":
        return reference_for(model.covariance, model.linearized)
    if _is_too_wide(model):
        return _get_conservative_reference(model)
    root, *arrays = condense_cr2(model)
    return Cr2(model.covariance.dof, root, lambda: [CondensedClusters(*arrays)])


def compute_prediction_dofs(model: FittedModel, rows: Array) -> Any:
    """Return the degrees of freedom of intervals on new rows, of which there can be very many."""
    if not _is_too_wide(model):
        return reference(model).dofs(rows)
    dofs = _get_conservative_reference(model).dofs(rows)
    if (few := dofs < _AMPLE_DOF).any():
        dofs[few] = reference(model).dofs(rows[few])
    return dofs


def get_coefficient_dofs(model: FittedModel) -> Any:
    """Return the degrees of freedom of each row of the coefficient table. They are always exact."""
    if model.inference.coefficient_dofs is None:
        model.inference.coefficient_dofs = (
            compute_wide_coefficient_dofs(model)
            if _is_too_wide(model)
            else reference(model).dofs(model.coefficients()[0])
        )
    return model.inference.coefficient_dofs


def _is_too_wide(model: FittedModel) -> bool:
    """Say whether exact degrees of freedom for every possible contrast would cost too much."""
    if model.analysis.cov_type != "auto" or model.covariance.kind != "cr2":
        return False
    size = len(model.estimate.beta)
    packed_size = size * (size + 1) // 2
    return 3 * packed_size * min(packed_size, model.covariance.n_clusters) > _MAX_CONDENSED_CELLS


def _get_conservative_reference(model: FittedModel) -> ConservativeCr2:
    root, information, squared = sum_wide_cr2(model)
    covariance = model.covariance
    return ConservativeCr2(covariance.dof, root, information, squared, covariance.n_clusters)


@remembered
def compute_wide_coefficient_dofs(model: FittedModel) -> Any:
    return reference(model).dofs(model.coefficients()[0]) if _is_too_wide(model) else None


@remembered
def sum_wide_cr2(model: FittedModel) -> list[Array]:
    """Return the whitening matrix and the sums of T and B, if the model is too wide to condense."""
    if not _is_too_wide(model):
        return []
    fit = model.linearized()
    root = Cr2.of(fit, model.covariance.dof).root
    sums = [(block.sum_informations(), block.sum_squared()) for block in factor_clusters(fit, root)]
    return [root, *np.sum(sums, axis=0)]


@remembered
def condense_cr2(model: FittedModel) -> list[Array]:
    """Return what CR2's exact degrees of freedom need of the clusters."""
    distribution = reference(model)
    if not isinstance(distribution, Cr2) or _is_too_wide(model):
        return []
    return [distribution.root, *vars(distribution.condense()).values()]
