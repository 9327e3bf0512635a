"""Pictures of a fit, in the manner of scikit-learn's displays. They need the ``plot`` extra."""

from ._coefficients import CoefficientDisplay
from ._correlation import CorrelationDisplay
from ._means import MeansDisplay
from ._odds import OddsDisplay
from ._outlier_map import OutlierMapDisplay
from ._path import TrimmingPathDisplay
from ._tipping import TippingPointDisplay
from ._trajectories import TrajectoryDisplay

__all__ = [
    "CoefficientDisplay",
    "CorrelationDisplay",
    "MeansDisplay",
    "OddsDisplay",
    "OutlierMapDisplay",
    "TippingPointDisplay",
    "TrajectoryDisplay",
    "TrimmingPathDisplay",
]
