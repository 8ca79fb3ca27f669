"""Conversion from `scipy.stats`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rarejax.core.errors import ModelError, listing
from rarejax.dist.base import Distribution
from rarejax.dist.beta import Beta
from rarejax.dist.derived import Negated, Shifted, Truncated
from rarejax.dist.extremes import Frechet, Gumbel
from rarejax.dist.gamma import Gamma
from rarejax.dist.hazard import Exponential, Lomax, Pareto, Weibull
from rarejax.dist.simple import LogNormal, Normal, Uniform

# These take `loc` themselves. The others start at 0, and are shifted if need be.
_LOCATED: dict[str, Callable[..., Distribution]] = {
    "norm": lambda loc, scale: Normal(loc, scale),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "gumbel_r": lambda loc, scale: Gumbel(loc, scale),
    "gumbel_l": lambda loc, scale: Negated(Gumbel(-loc, scale)),
    "beta": lambda a, b, loc, scale: Beta(a, b, loc, loc + scale),
    "truncnorm": lambda a, b, loc, scale: Truncated(
        Normal(loc, scale), loc + a * scale, loc + b * scale
    ),
}
_SHIFTABLE: dict[str, Callable[..., Distribution]] = {
    "expon": lambda scale: Exponential(1 / scale),
    "weibull_min": lambda c, scale: Weibull(c, scale),
    "weibull_max": lambda c, scale: Negated(Weibull(c, scale)),
    "rayleigh": lambda scale: Weibull(2.0, scale * np.sqrt(2)),
    "gamma": lambda a, scale: Gamma(a, scale),
    "erlang": lambda a, scale: Gamma(a, scale),
    "chi2": lambda df, scale: Gamma(df / 2, 2 * scale),
    "lognorm": lambda s, scale: LogNormal(np.log(scale), s),
    "halfnorm": lambda scale: Truncated(Normal(0.0, scale), 0.0),
    "invweibull": lambda c, scale: Frechet(c, scale),
    "pareto": lambda b, scale: Pareto(b, scale),
    "lomax": lambda c, scale: Lomax(c, scale),
    "truncexpon": lambda b, scale: Truncated(Exponential(1 / scale), high=b * scale),
    "truncweibull_min": lambda c, a, b, scale: Truncated(Weibull(c, scale), a * scale, b * scale),
}


def from_scipy(frozen: Any) -> Distribution:
    """Convert a frozen `scipy.stats` distribution to the same law in `rarejax.dist`.

    Models accept a frozen distribution directly, so this is seldom needed. One that has no
    counterpart is a `ModelError`, which lists those that have.

    Args:
        frozen: A distribution with its parameters, such as `scipy.stats.norm(0, 1)`.

    Returns:
        The law. It has its own parameters, in which it is differentiable.

    Examples:
        >>> import rarejax as rj
        >>> import scipy.stats
        >>> law = rj.dist.from_scipy(scipy.stats.expon(scale=4.0))
        >>> print(type(law).__name__, law.rate)
        Exponential 0.25
    """
    if not (hasattr(frozen, "dist") and hasattr(frozen, "kwds")):
        raise ModelError(
            "from_scipy needs a frozen distribution, such as scipy.stats.norm(0, 1), not"
            f" {frozen!r}."
        )
    name = frozen.dist.name
    if name not in _LOCATED | _SHIFTABLE:
        known = listing(sorted(_LOCATED | _SHIFTABLE), most=99)
        raise ModelError(
            f"scipy.stats.{name} has no counterpart in rarejax.dist. These have: {known}."
        )
    names = (frozen.dist.shapes or "").replace(",", " ").split() + ["loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    given = {key: np.asarray(value, np.float64) for key, value in given.items()}
    if not np.all(given["scale"] > 0):
        raise ModelError(f"The scale of scipy.stats.{name} must be positive, not {given['scale']}.")
    if name in _LOCATED:
        return _LOCATED[name](**given)
    loc = given.pop("loc")
    law = _SHIFTABLE[name](**given)
    return Shifted(law, loc) if np.any(loc != 0) else law
