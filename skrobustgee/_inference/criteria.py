"""Pan's quasi-likelihood information criteria."""

import numpy as np
import pandas as pd

from .._core import Array


def information_criteria(quasi: float, information: Array, covariance: Array) -> pd.Series:
    """Return QIC = 2 (CIC - Q), QICu = 2 (p - Q) and CIC = trace(information @ covariance).

    Q is the log quasi-likelihood; the information is that of the fit under independence.
    """
    cic = float(np.sum(information * covariance.T))
    return pd.Series({"QIC": 2 * (cic - quasi), "QICu": 2 * (len(covariance) - quasi), "CIC": cic})
