"""Response families."""

from .amounts import Gamma, InverseGaussian, Tweedie
from .base import Family, TrimmableFamily
from .binomial import Binomial
from .counts import NegativeBinomial, Poisson
from .gaussian import Gaussian

FAMILIES: dict[str, Family] = {
    f.name: f
    for f in (
        Gaussian(),
        Poisson(),
        Gamma(),
        Binomial(),
        NegativeBinomial(),
        Tweedie(),
        InverseGaussian(),
    )
}
