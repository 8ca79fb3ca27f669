"""Components whose probabilities are formulas in the time and in named parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.dist import Distribution, Exponential, Shifted, Weibull
from rarejax.system.open_psa_formulas.code import TIME_SLOT, Code, Operation
from rarejax.system.open_psa_formulas.operations import BUILT_INS, OPERATIONS

Parameters = Mapping[str, Float[AnyArray, ""]]


class Formula(NamedTuple):
    """One component's formula, as `model.components[name]` gives it."""

    text: str
    """The formula, with `#` for each literal number."""
    numbers: Float[AnyArray, "*stack numbers"]
    """The literal numbers from left to right, without those that are `Fixed`."""
    roles: tuple[str, ...]
    """What each number is, such as `"rate"`. It is `"number"` if nothing more is known."""


class Formulas(eqx.Module):
    """A group of `Components`, whose member `j` fails with the probability of output `j`.

    The literal numbers of all the members are a single leaf, so they can be differentiated.
    Checkpoints know this class by its name and by the order of its fields.
    """

    numbers: Float[AnyArray, "*stack numbers"]
    code: Code = eqx.field(static=True)

    def member(self, j: int) -> Formula:
        """The formula of member `j`."""
        code = self.code
        output = code.outputs[j]
        number_slots = []
        roles: dict[int, str] = {}
        for slot in code.dependencies(output):
            operation = code.operation_at(slot)
            if operation is not None:
                names = BUILT_INS[operation.op].arguments if operation.op in BUILT_INS else ()
                roles.update(zip(operation.args, names, strict=False))
            elif slot >= code.first_number and slot not in code.fixed:
                number_slots.append(slot)
        return Formula(
            text=code.text(output),
            numbers=self.numbers[..., np.array(number_slots, np.int32) - code.first_number],
            roles=tuple(roles.get(slot, "number") for slot in number_slots),
        )

    def inputs(self, parameters: Parameters, time: Float[AnyArray, ""]) -> Float[Array, " inputs"]:
        """The values in the slots that come before those of the operations."""
        named = jnp.stack([time, *(parameters[name] for name in self.code.parameters)])
        return jnp.concatenate([named.astype(float), self.numbers])

    def slots(self, parameters: Parameters, time: Float[AnyArray, ""]) -> Float[Array, " slots"]:
        """Run the code, and return the value in every slot."""
        values = self.inputs(parameters, time)
        for step in self.code.steps:
            results = OPERATIONS[step.op](jnp, *(values[slots] for slots in step.args))
            values = jnp.concatenate([values, results])
        return values

    def probabilities(
        self, parameters: Parameters, time: Float[AnyArray, ""]
    ) -> Float[Array, " members"]:
        """Each member's probability of having failed at `time`."""
        return self.slots(parameters, time)[np.array(self.code.outputs, np.int32)]

    def without_time(self) -> list[int]:
        """The members whose formula is the same at any time."""
        outputs = enumerate(self.code.outputs)
        return [j for j, slot in outputs if TIME_SLOT not in self.code.dependencies(slot)]

    def lifetimes(self, parameters: Parameters) -> list[tuple[list[int], Distribution]]:
        """The members with each kind of lifetime, and their laws."""
        # A lifetime's parameters do not depend on the time, so any time will do.
        values = self.slots(parameters, 1.0)
        kinds: dict[str, dict[int, Operation]] = {}
        for j, slot in enumerate(self.code.outputs):
            operation = self.code.operation_at(slot)
            if operation is not None and _is_lifetime(self.code, slot):
                kinds.setdefault(operation.op, {})[j] = operation

        laws: list[tuple[list[int], Distribution]] = []
        for kind, members in kinds.items():
            args = values[np.array([each.args for each in members.values()], np.int32).T]
            if kind == "exponential":
                laws.append((list(members), Exponential(rate=args[0])))
            else:
                weibull = Weibull(shape=args[1], scale=args[0])
                laws.append((list(members), Shifted(weibull, by=args[2])))
        return laws


def _is_lifetime(code: Code, slot: int) -> bool:
    """Whether `slot` is an exponential or Weibull law at the time, with constant parameters."""
    operation = code.operation_at(slot)
    if operation is None or operation.op not in ("exponential", "Weibull"):
        return False
    *parameters, time = operation.args
    return time == TIME_SLOT and not any(TIME_SLOT in code.dependencies(p) for p in parameters)
