"""The exact probability, from a binary decision diagram (Rauzy, 1993).

Each node of the diagram tests one component i, and by Shannon's decomposition

    Q(node) = p_i Q(child where i has failed) + q_i Q(child where i works).

Independent modules get a diagram each (Dutuit and Rauzy, 1996). We carry q_i beside p_i instead of
taking 1 - p_i, so every term is a product of positive numbers and the sum keeps its digits.
"""

import equinox as eqx
import jax.numpy as jnp

from rarejax.core.estimate import Estimate, from_value, revise
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import AnyArray, Array, Float, Key, StatusCode, Times
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System, needs_time
from rarejax.system.times import at_times, representative_probabilities, underflow_status


class ExactDetails(eqx.Module):
    """The size of the decision diagram.

    Attributes:
        nodes: The number of nodes, over all the modules.
        modules: The number of independent modules, the whole system included.
    """

    nodes: int = eqx.field(static=True)
    modules: int = eqx.field(static=True)


def prepare(model: System, *, max_nodes: int = MAX_NODES) -> CompiledDiagram:
    """Build the structure's decision diagram, for `prepared=`. It does not depend on the numbers.

    Args:
        model: The system.
        max_nodes: How many nodes may be made for one module before giving up with a `ModelError`.
    """
    return analysis_of(model.structure).diagram(max_nodes).compiled


@estimator(System, prepare, twice_differentiable=True)
def exact(
    model: System,
    *,
    times: Times | None = None,
    max_nodes: int = MAX_NODES,
    prepared: CompiledDiagram | None = None,
) -> Estimate:
    """Compute the probability of failure exactly, from a binary decision diagram.

    It takes any structure whose diagram fits, which most fault trees' do. The diagram is built once
    for a structure, so new numbers cost only one pass over it. The gradient in a component's
    probability is its Birnbaum importance.

    Args:
        model: The system.
        times: Times at which to give the probability, instead of the model's `time`.
        max_nodes: How many nodes may be made for one module before giving up with a `ModelError`.
        prepared: The result of `exact.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate` with no error, whose `details` give the `nodes` and `modules` of the diagram.
        Its status is `PRECISION` if the value is too small for the floating-point type.

    Examples:
        >>> import rarejax as rj
        >>> plant = rj.System(rj.series("tank", rj.parallel("a", "b")), [1e-9, 1e-4, 2e-4])
        >>> print(f"{rj.system.exact(plant).value:.3e}")
        2.100e-08

    References:
        A. Rauzy (1993), New algorithms for fault trees analysis, Reliability Engineering and System
        Safety 40(3), 203-211.

        Y. Dutuit and A. Rauzy (1996), A linear-time algorithm to find modules of fault trees, IEEE
        Transactions on Reliability 45(3), 422-425.
    """
    assert prepared is not None

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> tuple[Float[Array, ""], StatusCode]:
        value = prepared(p, q)
        return value, underflow_status(value, p, q)

    value, statuses = at_times(model, times, at_probabilities)
    return _as_estimate(model, max_nodes, value, jnp.max(statuses))


def _as_estimate(
    model: System, max_nodes: int, value: Float[AnyArray, "*times"], status: StatusCode
) -> Estimate:
    diagram = analysis_of(model.structure).diagram(max_nodes)
    details = ExactDetails(nodes=len(diagram), modules=len(diagram.roots))
    # For a system that cannot fail, 0 is the answer and no underflow.
    can_fail = diagram.roots[-1] > 0
    return from_value("exact", value, status=status if can_fail else Status.OK, details=details)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    """Plain probabilities at one time are solved in NumPy, since even tracing would take longer."""
    options = with_prepared(exact, model, options)
    if options.get("times") is not None or needs_time(model):
        return Plan("exact", options)
    p, q = representative_probabilities(model, None)
    value = options["prepared"].on_host(p, q)
    max_nodes = options.get("max_nodes", MAX_NODES)
    result = _as_estimate(model, max_nodes, value, underflow_status(value, p, q))
    invalid = when(~((p >= 0) & (p <= 1)), Status.INVALID_PARAMETER)
    return Plan("exact", options, result=revise(result, status=invalid))


METHOD = Method(exact, plan)
