"""The kernels of the working correlations and of the mixed model's structures."""

import numpy as np

from ..._core import Array
from ..._core.correlation import Alpha, Correlation
from ..._covariance import structures
from ..._covariance.banded import Components
from ..._covariance.kernels import ExchangeableKernel, GrowthKernel, Kernel, VisitKernel
from ..._covariance.working import AR1, Exchangeable, Nested, Unstructured
from ..._methods.mmrm.fit import MixedEstimate


def working_kernel(
    structure: type[Correlation], alpha: Alpha, step: float, visits: Array | None
) -> Kernel:
    """A nested correlation's parts are taken as at least 0."""
    if structure.by_visit:
        assert visits is not None
        return VisitKernel(visits, alpha, (len(visits) - 1) * issubclass(structure, Unstructured))
    if structure is AR1 and alpha != 0:
        rate = -np.log(abs(alpha))
        return GrowthKernel.of((0.0, step), 1, Components(drift=1.0, rate=rate), alpha < 0)
    if structure is Nested:
        within, between = np.maximum([alpha.max(), alpha[1]], 0)
        return GrowthKernel.of(
            None, 2, Components(np.diag([between, 0]), within - between, noise=1 - within)
        )
    return ExchangeableKernel(float(alpha) if structure is Exchangeable else 0.0)


def mixed_kernel(estimate: MixedEstimate) -> tuple[Kernel, float]:
    """Return the MMRM's kernel, and the logarithm of the factor by which it must be multiplied."""
    theta, (visits, centre, unit) = estimate.parameters, estimate.schedule
    kind = structures.STRUCTURES.get(estimate.structure)
    if theta is None:  # The fit is exact.
        return ExchangeableKernel(0.0), -np.inf
    if kind is None or kind is structures.ExchangeableCovariance:
        return ExchangeableKernel(theta[1] / theta[0] if kind else 0.0), float(np.log(theta[0]))
    structure = kind(visits, centre, unit)
    if visits is None or structure.by_gap:
        return GrowthKernel.of((centre, unit), len(theta) - 1, structure.components(theta)), 0.0
    matrix = structure.whole(theta)
    if kind is structures.UnstructuredCovariance and estimate.by_visit is not None:
        matrix = np.where(np.isnan(estimate.by_visit[0]), np.nan, matrix)
    return VisitKernel(visits, matrix, len(theta) - 1), 0.0
