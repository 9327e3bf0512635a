"""What every method builds on: arrays, clusters, the design, families, links and scoring."""

from .arrays import Array, inverse, placed, product, row_blocks
from .clusters import Clusters
from .design import Design
from .estimate import DEFAULT_CUTOFF, Estimate
from .families import Family
from .iteration import Control
from .notes import Note
from .problem import Problem
from .solver import solve
