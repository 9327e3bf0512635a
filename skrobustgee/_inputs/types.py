"""The types of what users pass."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

type Table = ArrayLike | pd.DataFrame
type Column = ArrayLike | pd.Series
# The name of a working correlation, or a fixed matrix.
type CorrelationChoice = str | ArrayLike
type Seed = int | np.random.RandomState | np.random.Generator | None
# The weight of a penalty: for all slopes, for each, or by name.
type Alphas = float | ArrayLike | Mapping[str, float]
# A weight for each class by its label, or "balanced".
type ClassWeight = Mapping[Any, float] | str | None
