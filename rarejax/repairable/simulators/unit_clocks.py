"""The clocks of all the units in one activity, life or repair: their hazards and their scores."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import fusion_barrier, stop_gradient
from rarejax.core.elementary import log
from rarejax.core.types import Array, Bool, Float, Int, Shaped
from rarejax.dist import Constant, Distribution, Exponential
from rarejax.dist.base import typical_value
from rarejax.repairable.model import LawGroup
from rarejax.repairable.simulators.cumulative_hazard import CumulativeHazard, cumulative_hazard


class _Kind(NamedTuple):
    """The units whose laws are of one kind.

    Attributes:
        law: That law, with parameter arrays over its types.
        units: The numbers of the units.
        elements: The element of the parameter arrays that each unit uses.
        H: Their cumulative hazard.
    """

    law: Distribution
    units: Int[np.ndarray, " units"]
    elements: Int[np.ndarray, " units"]
    H: CumulativeHazard


class UnitClocks:
    """The laws of one activity, unit by unit.

    Attributes:
        has_law: Whether each unit has one. It has no life if it fails on demand, and no repair time
            if it is never repaired.
        is_deterministic: Whether each unit's time is constant.
        is_memoryless: Whether it is exponential.
    """

    def __init__(
        self, groups: list[LawGroup], type_of_unit: Int[np.ndarray, " units"], *, scored: bool
    ) -> None:
        self.kinds: list[_Kind] = []
        for types, law in groups:
            units = np.flatnonzero(np.isin(type_of_unit, types))
            elements = np.array([types.index(t) for t in type_of_unit[units]])
            self.kinds.append(_Kind(law, units, elements, cumulative_hazard(law, elements)))

        def has_law(law_class: type) -> Bool[np.ndarray, "units 1"]:
            types = [t for group in groups if isinstance(group.law, law_class) for t in group.types]
            return np.isin(type_of_unit, types)[:, None]

        self.has_law = has_law(Distribution)
        self.is_deterministic = has_law(Constant)
        self.is_memoryless = has_law(Exponential)
        # The tangents are made here so that they are computed once, outside the engine's loop.
        self.tangents = [_tangents(kind) for kind in self.kinds] if scored else []

    def map(
        self,
        function: Callable[[CumulativeHazard, Array], Float[Array, "_ lanes"]],
        x: Float[Array, "*stack units lanes"],
    ) -> Float[Array, "units lanes"]:
        """`function(H, x)` for the units of each kind, in the order of the units, and else 0."""
        if not self.kinds:
            return jnp.zeros_like(x)
        if len(self.kinds) == 1 and self.has_law.all():
            return function(self.kinds[0].H, x)
        parts = [function(kind.H, x[..., kind.units, :]) for kind in self.kinds]
        units = [kind.units for kind in self.kinds]
        if not self.has_law.all():
            units.append(np.flatnonzero(~self.has_law))
            parts.append(jnp.zeros((len(units[-1]), x.shape[-1])))
        order = np.argsort(np.concatenate(units))
        return jnp.concatenate(parts)[order]

    def hazard(self, age: Float[Array, "units lanes"]) -> Float[Array, "units lanes"]:
        """The cumulative hazard of each unit."""
        return fusion_barrier(self.map(lambda H, age: H.at(age), age))

    def residual_time(
        self, age: Float[Array, "units lanes"], more_hazard: Float[Array, "units lanes"]
    ) -> Float[Array, "units lanes"]:
        """How much older each unit must get for its cumulative hazard to grow by `more_hazard`."""
        final_age = self.map(lambda H, hazard: H.inverse(hazard), self.hazard(age) + more_hazard)
        return jnp.maximum(final_age - age, 0.0)

    def scores(
        self,
        log_likelihood: Callable[..., Float[Array, "_ lanes"]],
        *arrays: Shaped[Array, "units lanes"],
    ) -> list[Float[Array, "_ lanes"]]:
        """The derivatives of the units' `log_likelihood(H, *arrays)`, summed within each type.

        There is a block of rows for each parameter of each kind, in the order of the leaves.
        """
        blocks = []
        for kind, tangents in zip(self.kinds, self.tangents, strict=True):
            own = [array[kind.units] for array in arrays]
            for tangent in tangents:
                _, by_unit = jax.jvp(
                    lambda H, own=own: log_likelihood(H, *own), (kind.H,), (tangent,)
                )
                blocks.append(jax.ops.segment_sum(by_unit, kind.elements, kind.elements.max() + 1))
        return blocks


def _tangents(kind: _Kind) -> list[CumulativeHazard]:
    """The derivative of H in each parameter of the law.

    Each unit depends on its own element of a parameter array alone, so all can be moved at once.
    """
    parameters, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, kind.law))

    def build(*parameters: Float[Array, " types"]) -> CumulativeHazard:
        return cumulative_hazard(jax.tree.unflatten(structure, parameters), kind.elements)

    _, linearised = jax.linearize(build, *parameters)
    return [
        linearised(*(jnp.full_like(leaf, i == moved) for i, leaf in enumerate(parameters)))
        for moved in range(len(parameters))
    ]


def step_log_likelihood(
    H: CumulativeHazard,
    age: Float[Array, "units lanes"],
    later_age: Float[Array, "units lanes"],
    ends: Bool[Array, "units lanes"],
) -> Float[Array, "units lanes"]:
    """The log likelihood of lasting from `age` to `later_age`, and ending there if it `ends`."""
    # The density is taken at a safe point where it is not needed, to keep NaNs out of the gradient.
    log_density = H.law.logpdf(jnp.where(ends, later_age, stop_gradient(typical_value(H.law))))
    unconditional = jnp.where(ends, log_density, -H.at(later_age))
    return jnp.where(later_age > age, unconditional + H.at(age), 0.0)


def equilibrium_log_likelihood(
    H: CumulativeHazard, age: Float[Array, "units lanes"]
) -> Float[Array, "units lanes"]:
    """The log of the density `exp(-H(age)) / mean` of an equilibrium age, where one was drawn."""
    return jnp.where(age > 0, -H.at(age) - log(H.law.mean), 0.0)


def speed_score(
    H: CumulativeHazard, step: Float[Array, "3 units lanes"]
) -> Float[Array, "units lanes"]:
    """The score of a factor that makes the law run faster, at its value of 1.

    `step` stacks the age, the later age, and 1 where the activity ends.
    """

    def log_likelihood(speed: Float[Array, ""]) -> Float[Array, "units lanes"]:
        return step_log_likelihood(H, speed * step[0], speed * step[1], step[2] > 0)

    _, derivative = jax.jvp(log_likelihood, (1.0,), (1.0,))
    # The density of an ending has one more factor of the speed, from the change of variable.
    return derivative + step[2]
