"""The uncertainty that an Open-PSA file states for its numbers.

A model computes with each deviate at its mean. The expressions as they were written are kept beside
it, for `rarejax.uncertainty` to draw from and for `rarejax.write` to write out.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self, TypeAlias

import numpy as np

from rarejax.core.types import Float
from rarejax.system.open_psa_formulas.code import Code, flatten
from rarejax.system.open_psa_formulas.expression import Expression
from rarejax.system.open_psa_formulas.operations import OPERATIONS

Target = tuple[Any, ...]
"""Where a model keeps an uncertain number.

It is `("parameter", name)`, or `("group", g, j)` for number `j` of the components' group `g`. An
event tree's other numbers are in groups too, with `"factors"` or `"frequencies"` for `"group"`.
"""

Draws: TypeAlias = Float[np.ndarray, " draws"]


def _lognormal(rng: np.random.Generator, *args: Draws) -> Draws:
    """Draw from a lognormal law given as (μ, σ), or as (mean, error factor, level).

    The error factor is the quantile at that level divided by the median, so

        σ = ln(error factor) / Φ⁻¹(level),    μ = ln(mean) - σ² / 2.
    """
    if len(args) == 2:
        mu, sigma = args
        return rng.lognormal(mu, sigma)
    mean, error_factor, level = args
    sigma = np.log(error_factor) / np.vectorize(NormalDist().inv_cdf)(level)
    return rng.lognormal(np.log(mean) - sigma**2 / 2, sigma)


def _histogram(rng: np.random.Generator, lowest: Draws, *bins: Draws) -> Draws:
    """Choose a bin by its weight, and draw uniformly within it.

    `bins` holds each bin's upper edge and then its weight.
    """
    edges = np.stack([lowest, *bins[::2]])
    cumulative_weights = np.cumsum(bins[1::2], axis=0)
    position = rng.random(len(lowest)) * cumulative_weights[-1]
    chosen = (position >= cumulative_weights[:-1]).sum(0)
    draws = np.arange(len(lowest))
    return rng.uniform(edges[chosen, draws], edges[chosen + 1, draws])


_SAMPLERS: dict[str, Callable[..., Draws]] = {
    "uniform-deviate": lambda rng, low, high: rng.uniform(low, high),
    "normal-deviate": lambda rng, mean, std: rng.normal(mean, std),
    "gamma-deviate": lambda rng, shape, scale: rng.gamma(shape, scale),
    "beta-deviate": lambda rng, alpha, beta: rng.beta(alpha, beta),
    "lognormal-deviate": _lognormal,
    "histogram": _histogram,
}


@dataclass(frozen=True)
class Deviates:
    """The expression, deviates included, behind each of a model's uncertain numbers.

    It is static under `jit`. Checkpoints know this class by its name and the order of its fields.
    """

    targets: tuple[Target, ...]
    code: Code
    """It has one output for each target."""
    numbers: tuple[float, ...]
    """The code's literal numbers."""

    @classmethod
    def of(cls, sources: Mapping[Target, Expression]) -> Self | None:
        """The deviates of a model with these uncertain numbers, or `None` if there are none."""
        if not sources:
            return None
        code, numbers = flatten(list(sources.values()))
        return cls(tuple(sources), code, tuple(float(number.value) for number in numbers))

    def draw(
        self,
        rng: np.random.Generator,
        size: int,
        parameters: Mapping[str, Draws | float],
        time: Draws | float,
    ) -> dict[Target, Draws]:
        """Make `size` joint draws of the targets.

        A deviate that several targets use is drawn once for all of them. One whose arguments are
        named parameters reads them from `parameters`.
        """
        inputs = [time, *(parameters[name] for name in self.code.parameters), *self.numbers]
        values = [np.broadcast_to(value, size) for value in inputs]
        # A draw may leave an operation's domain. The caller sees that in the values.
        with np.errstate(all="ignore"):
            for op, slots in self.code.operations:
                args = [values[slot] for slot in slots]
                if op in _SAMPLERS:
                    values.append(_SAMPLERS[op](rng, *args))
                else:
                    values.append(OPERATIONS[op](np, *args))
        outputs = [values[slot] for slot in self.code.outputs]
        return dict(zip(self.targets, outputs, strict=True))
