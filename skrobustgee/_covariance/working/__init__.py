"""Working correlations. Each module holds one structure."""

from ..._core.arrays import Array
from ..._core.correlation import Correlation, Independence
from .ar1 import AR1
from .exchangeable import Exchangeable
from .nested import Nested
from .patterned import Fixed, Unstructured
from .toeplitz import Toeplitz

CORRELATIONS: dict[str, type[Correlation]] = {
    structure.name: structure
    for structure in (Independence, Exchangeable, AR1, Unstructured, Toeplitz, Nested)
}


def structure_of(choice: str | Array) -> type[Correlation]:
    """Return the structure that a name or a fixed matrix stands for."""
    return CORRELATIONS[choice] if isinstance(choice, str) else Fixed
