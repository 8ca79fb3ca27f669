"""The exact probability, from a binary decision diagram of each independent module."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from rarejax.core.estimate import Estimate, from_value
from rarejax.core.estimator import estimator
from rarejax.core.status import Status
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.system.curve import at_times, underflow
from rarejax.system.model import System


class ExactDetails(eqx.Module):
    nodes: int = eqx.field(static=True)
    modules: int = eqx.field(static=True)


def prepare(model: System, *, max_nodes: int = MAX_NODES) -> CompiledDiagram:
    """The structure's diagram."""
    return model.structure._diagram(max_nodes).compiled


@estimator(System, prepare)
def exact(model: System, *, times: Any = None, max_nodes: int = MAX_NODES, prepared: Any = None) -> Estimate:
    """The probability of failure. Its gradient in a component's probability is the Birnbaum importance.

    Args:
        times: Times at which to give it, instead of the model's.
        max_nodes: How many nodes may be made for one module before giving up with a `ModelError`.
    """
    diagram = model.structure._diagram(max_nodes)

    def solve(p: jax.Array, q: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = prepared(p, q)
        return value, underflow(value, p, q)

    value, codes = at_times(model, times, solve)
    status = jnp.max(codes) if diagram.roots[-1] > 0 else Status.OK
    return from_value("exact", value, status=status, details=ExactDetails(len(diagram), len(diagram.roots)))
