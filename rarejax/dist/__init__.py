"""Probability laws that are accurate in both far tails and differentiable in their parameters."""

from rarejax.dist.base import Distribution
from rarejax.dist.beta import Beta
from rarejax.dist.derived import Negated, Shifted, Truncated
from rarejax.dist.extremes import Frechet, Gumbel
from rarejax.dist.gamma import Erlang, Gamma
from rarejax.dist.hazard import Exponential, Lomax, Pareto, Weibull
from rarejax.dist.scipy_laws import from_scipy
from rarejax.dist.simple import Constant, LogNormal, Normal, Uniform

__all__ = [
    "Beta",
    "Constant",
    "Distribution",
    "Erlang",
    "Exponential",
    "Frechet",
    "Gamma",
    "Gumbel",
    "LogNormal",
    "Lomax",
    "Negated",
    "Normal",
    "Pareto",
    "Shifted",
    "Truncated",
    "Uniform",
    "Weibull",
    "from_scipy",
]
