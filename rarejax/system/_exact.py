"""The exact probability, from a binary decision diagram (Rauzy, 1993).

Each node of the diagram tests one component i, and by Shannon's decomposition

    Q(node) = p_i Q(child where i has failed) + q_i Q(child where i works).

Independent modules get a diagram each (Dutuit and Rauzy, 1996). We carry q_i beside p_i instead of
taking 1 - p_i, so every term is a product of positive numbers and the sum keeps its digits.

A network's diagram comes from `structure.frontier`. Components that are certain can be left out by
`folding`.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import Estimate, from_value, revise
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Float, Key, StatusCode, Times
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram, Diagram
from rarejax.structure.structure import analysis_of
from rarejax.system import on_host
from rarejax.system.folding import FoldedDiagram, Switches, folded, switches_of, switches_to_fold
from rarejax.system.model import System
from rarejax.system.times import at_times, underflow_status


class ExactDetails(eqx.Module):
    """The size of the decision diagram.

    Attributes:
        nodes: The number of nodes, over all the modules.
        modules: The number of independent modules, the whole system included.
    """

    nodes: int = eqx.field(static=True)
    modules: int = eqx.field(static=True)


def prepare(
    model: System,
    *,
    times: Times | None = None,
    max_nodes: int = MAX_NODES,
    fold: bool | Switches | None = None,
) -> CompiledDiagram | FoldedDiagram:
    """Build the structure's decision diagram, for `prepared=`.

    It serves any numbers, unless components have been folded. Those must then keep theirs.

    Args:
        model: The system.
        times: The times at which a component must be certain, if it is to be folded.
        max_nodes: How many nodes one module may have.
        fold: Whether to fold the components whose probability is 0 or 1 into the logic first. By
            default that is done only if the diagram does not fit otherwise.

    Raises:
        DiagramTooLarge: If the diagram does not fit.
    """
    if fold is None:
        fold = not analysis_of(model.structure).diagram_fits(max_nodes)
    switches = switches_of(model, times, fold)
    diagram = analysis_of(folded(model.structure, switches)).diagram(max_nodes).compiled
    return FoldedDiagram(diagram, switches) if switches else diagram


@estimator(System, prepare, consumed=("fold",), twice_differentiable=True)
def exact(
    model: System,
    *,
    times: Times | None = None,
    max_nodes: int = MAX_NODES,
    fold: bool | Switches | None = None,
    prepared: CompiledDiagram | FoldedDiagram | None = None,
) -> Estimate:
    """Compute the probability of failure exactly, from a binary decision diagram.

    It takes any structure whose diagram fits, which most fault trees' do. The diagram is built once
    for a structure, so new numbers cost only one pass over it. The gradient in a component's
    probability is its Birnbaum importance.

    Args:
        model: The system.
        times: Times at which to give the probability, instead of the model's `time`.
        max_nodes: How many nodes one module may have. Beyond that it raises a `ModelError`.
        fold: Whether to fold the components whose probability is 0 or 1 into the logic first, which
            can make the diagram far smaller. Second derivatives are then NaN. By default it is done
            where it is needed. Under `jit` or `grad` the numbers cannot be read, so pass
            `prepared`.
        prepared: The result of `exact.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate` with no error, whose `details` give the `nodes` and `modules` of the diagram.
        Its status is `PRECISION` if the value is too small for the floating-point type, and
        `INVALID_PARAMETER` if `prepared` has folded a component that is no longer as it was.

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
    switches = prepared.switches if isinstance(prepared, FoldedDiagram) else Switches()

    def at_probabilities(
        p: Float[Array, " components"], q: Float[Array, " components"]
    ) -> tuple[Float[Array, ""], StatusCode]:
        if not isinstance(prepared, FoldedDiagram):
            value = prepared(p, q)
            return value, underflow_status(value, p, q)
        value = prepared.probability(model.structure, max_nodes, p, q)
        holds = switches.hold_for(p, q)
        status = worst(underflow_status(value, p, q), when(~holds, Status.INVALID_PARAMETER))
        return value * jnp.where(holds, 1.0, np.nan), status

    value, statuses = at_times(model, times, at_probabilities)
    diagram = analysis_of(folded(model.structure, switches)).diagram(max_nodes)
    return _as_estimate(diagram, value, jnp.max(statuses))


def _as_estimate(
    diagram: Diagram, value: Float[AnyArray, "*times"], status: StatusCode
) -> Estimate:
    details = ExactDetails(nodes=len(diagram), modules=len(diagram.roots))
    # For a system that cannot fail, 0 is the answer and no underflow.
    if diagram.roots[-1] == 0:
        status = when(status == Status.INVALID_PARAMETER, Status.INVALID_PARAMETER)
    return from_value("exact", value, status=status, details=details)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    """Common laws are solved in NumPy, since even tracing would take longer."""
    if options.get("prepared") is not None:
        return Plan("exact", options)
    switches = switches_to_fold(model, options)
    options = {**options, "fold": switches}
    max_nodes = options.get("max_nodes", MAX_NODES)
    diagram = analysis_of(folded(model.structure, switches)).diagram(max_nodes)
    value = on_host.probabilities(model, diagram, options.get("times"))
    if value is None:
        return Plan("exact", with_prepared(exact, model, options))
    return Plan("exact", options, result=_as_estimate(diagram, value, np.int32(Status.OK)))


def solve_stack(stack: System, goal: Goal, options: Options) -> Estimate | None:
    diagram = on_host.small_diagram(stack)
    if diagram is None or not set(options) <= {"times"}:
        return None
    value = on_host.probabilities(stack, diagram, options.get("times"))
    if value is None:
        return None
    return revise(_as_estimate(diagram, value, np.int32(Status.OK)), reason=on_host.reason(diagram))


METHOD = Method(exact, plan)
