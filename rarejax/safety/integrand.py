"""What is integrated over the mission: the system's unavailability, or its failure frequency."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from rarejax.core.arrays import stop_gradient
from rarejax.core.types import Array, Float
from rarejax.safety.histories import States
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS, Program

Inputs = Float[Array, "inputs times"]
AtTimes = Float[Array, " times"]


class Integrand(NamedTuple):
    value: AtTimes
    magnitude: AtTimes
    """The sum of the sizes of its terms, which sets its rounding error."""
    unavailability: AtTimes


def integrand(diagram: CompiledDiagram, states: States) -> Integrand:
    """The frequency if the states have intensities, and otherwise the unavailability Q.

    A coherent system fails when a critical component does, so with the Birnbaum importances B its
    frequency is Σ B_i w_i. That is the derivative of Q along p' = w, q' = -w.
    """
    if states.w is None:
        unavailability = diagram(states.p, states.q)
        return Integrand(unavailability, unavailability, unavailability)
    inputs = jnp.concatenate([states.p, states.q])
    direction = jnp.concatenate([states.w, -states.w])
    frequency, magnitude, unavailability = _derivative_along(diagram.program, inputs, direction)
    return Integrand(frequency, *stop_gradient((magnitude, unavailability)))


def _value_and_gradient(program: Program, inputs: Inputs) -> tuple[AtTimes, Inputs]:
    pool = program.pool(inputs, REALS)
    return pool[program.outputs[0]], program.gradient(pool)


def _summed(value: AtTimes, terms: Inputs) -> tuple[AtTimes, AtTimes, AtTimes]:
    return terms.sum(0), jnp.abs(terms).sum(0), value


@jax.custom_jvp
def _derivative_along(
    program: Program, inputs: Inputs, direction: Inputs
) -> tuple[AtTimes, AtTimes, AtTimes]:
    value, gradient = _value_and_gradient(program, inputs)
    return _summed(value, gradient * direction)


@_derivative_along.defjvp
def _derivative_along_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """Forward mode gives the Hessian's product, where reverse mode would store every wave."""
    program, inputs, direction = primals
    _, inputs_tangent, direction_tangent = tangents
    (value, gradient), (_, curvature) = jax.jvp(
        lambda inputs: _value_and_gradient(program, inputs), (inputs,), (direction,)
    )
    tangent = (gradient * direction_tangent + curvature * inputs_tangent).sum(0)
    unused = jnp.zeros_like(value)
    return _summed(value, gradient * direction), (tangent, unused, unused)
