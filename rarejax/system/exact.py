"""The exact probability, from a binary decision diagram of each independent module."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp

from rarejax.core.arrays import Array
from rarejax.core.estimate import Estimate, from_value, revise
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.system.curve import at_times, representative, underflow
from rarejax.system.model import System


class ExactDetails(eqx.Module):
    nodes: int = eqx.field(static=True)
    modules: int = eqx.field(static=True)


def prepare(model: System, *, max_nodes: int = MAX_NODES) -> CompiledDiagram:
    """The structure's diagram."""
    return model.structure._diagram(max_nodes).compiled


@estimator(System, prepare)
def exact(
    model: System, *, times: Any = None, max_nodes: int = MAX_NODES, prepared: Any = None
) -> Estimate:
    """The probability of failure. Its gradient in a component's probability is the Birnbaum
    importance.

    Args:
        times: Times at which to give it, instead of the model's.
        max_nodes: How many nodes may be made for one module before giving up with a `ModelError`.
    """

    def solve(p: Array, q: Array) -> tuple[Array, Array]:
        value = prepared(p, q)
        return value, underflow(value, p, q)

    value, codes = at_times(model, times, solve)
    return _result(model, max_nodes, value, jnp.max(codes))


def without_compiling(
    model: System, *, times: Any = None, max_nodes: int = MAX_NODES, prepared: Any
) -> Estimate | None:
    """The same estimate from NumPy, in the plain case where compiling would take most of the time."""
    if times is not None or model._needs_time:
        return None
    p, q = representative(model, None)
    value = prepared.on_host(p, q)
    invalid = when(~((p >= 0) & (p <= 1)), Status.INVALID_PARAMETER)
    return revise(_result(model, max_nodes, value, underflow(value, p, q)), status=invalid)


def _result(model: System, max_nodes: int, value: Array, status: Array) -> Estimate:
    diagram = model.structure._diagram(max_nodes)
    details = ExactDetails(len(diagram), len(diagram.roots))
    return from_value(
        "exact", value, status=status if diagram.roots[-1] > 0 else Status.OK, details=details
    )
