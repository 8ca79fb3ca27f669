"""The uncertainty that an Open-PSA file states, kept beside the point values that the model
computes with.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from rarejax.system.open_psa_formulas.formulas import Code, Expression, Formulas
from rarejax.system.open_psa_formulas.operations import OPERATIONS

Target = tuple[Any, ...]
"""`("parameter", name)`, or `("group", g, j)` for number `j` of the components' group `g`."""


def _lognormal(rng: np.random.Generator, a: Any, b: Any, level: Any = None) -> np.ndarray:
    if level is None:
        return rng.lognormal(a, b)
    sigma = np.log(b) / np.vectorize(NormalDist().inv_cdf)(level)
    return rng.lognormal(np.log(a) - sigma**2 / 2, sigma)


def _histogram(rng: np.random.Generator, first: Any, *bins: Any) -> np.ndarray:
    edges = np.stack([first, *bins[::2]])
    ends = np.cumsum(bins[1::2], axis=0)
    chosen = (rng.random(len(first)) * ends[-1] >= ends[:-1]).sum(0)
    columns = np.arange(len(first))
    return rng.uniform(edges[chosen, columns], edges[chosen + 1, columns])


_DRAWS: dict[str, Callable[..., np.ndarray]] = {
    "uniform-deviate": lambda rng, *args: rng.uniform(*args),
    "normal-deviate": lambda rng, *args: rng.normal(*args),
    "gamma-deviate": lambda rng, *args: rng.gamma(*args),
    "beta-deviate": lambda rng, *args: rng.beta(*args),
    "lognormal-deviate": _lognormal,
    "histogram": _histogram,
}


@dataclass(frozen=True)
class Deviates:
    """The expression, deviates included, behind each of a model's uncertain numbers. It is static."""

    targets: tuple[Target, ...]
    code: Code
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, sources: Mapping[Target, Expression]) -> Self | None:
        if not sources:
            return None
        formulas, _ = Formulas.of(list(sources.values()))
        return cls(tuple(sources), formulas.code, tuple(formulas.numbers.tolist()))

    def draw(
        self, rng: np.random.Generator, size: int, parameters: Mapping[str, Any], time: Any
    ) -> dict[Target, Any]:
        """`size` joint draws. A deviate whose arguments are named parameters reads them from
        `parameters`.
        """
        known = [time, *(parameters[name] for name in self.code.parameters), *self.numbers]
        values = [np.broadcast_to(value, size) for value in known]
        with np.errstate(all="ignore"):
            for op, slots in self.code.operations:
                args = [values[slot] for slot in slots]
                values.append(_DRAWS[op](rng, *args) if op in _DRAWS else OPERATIONS[op](np, *args))
        return {
            target: values[slot]
            for target, slot in zip(self.targets, self.code.outputs, strict=True)
        }
