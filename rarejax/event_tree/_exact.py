"""Every sequence of an event tree from one decision diagram (Andrews and Dunnett, 2000).

A sequence's formula is the conjunction of the fault trees that have failed along its path, and of
the negations of those that have not. Its probability is that of `system.exact`, with no cut sets,
no truncation and no subtraction. `logic` says how paths, factors and phases are added up.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.estimate import Estimate, from_value, revise
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, Key, StatusCode
from rarejax.event_tree import diagrams, on_host
from rarejax.event_tree.diagrams import Built, Diagrams
from rarejax.event_tree.model import EventTree, logic_of
from rarejax.event_tree.terms import (
    Terms,
    as_measure,
    ceiling_of,
    numbers_of,
    terms_of,
    warn_of_lacking_frequency,
)
from rarejax.structure.bdd import MAX_NODES, DiagramTooLarge
from rarejax.system.folding import Switches
from rarejax.system.times import least_sound_value


class SequenceDetails(eqx.Module):
    """How an event tree's values were found.

    Attributes:
        diagrams: The number of decision diagrams, which is 1 if all the sequences share one.
        nodes: The number of their nodes.
        folded: The number of basic events of probability 0 or 1 that were folded into the logic.
        sampled: The number of formulas that were sampled, counting each phase.
    """

    diagrams: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    folded: int = eqx.field(static=True)
    sampled: int = eqx.field(static=True, default=0)


def needed_formulas(model: EventTree) -> list[int]:
    """Those that either measure may need."""
    return np.unique(terms_of(model, "probability").formula).tolist()


def _built(model: EventTree, switches: Switches, max_nodes: int) -> list[Built]:
    needed = needed_formulas(model)
    built = diagrams.as_many_as_fit(diagrams.folded_structure(model, switches), needed, max_nodes)
    if not diagrams.covered(built) >= set(needed):
        raise DiagramTooLarge(max_nodes)
    return built


def prepare(
    model: EventTree, *, max_nodes: int = MAX_NODES, fold: bool | Switches | None = None
) -> Diagrams:
    """Build the sequences' decision diagram, for `prepared=`.

    It serves any numbers, except that the basic events which were folded must keep theirs.

    Args:
        model: The event tree.
        max_nodes: How many nodes one module may have.
        fold: Whether to fold the basic events whose probability is 0 or 1 into the logic first. By
            default that is done unless there are very few events.

    Raises:
        DiagramTooLarge: If the diagram does not fit.
    """
    switches = on_host.switches_of(model, fold)
    built = _built(model, switches, max_nodes)
    return Diagrams.of(built, logic_of(model).formulas, switches, max_nodes)


def underflow_status(values: Float[AnyArray, "..."], may_be_zero: AnyArray) -> StatusCode:
    """`PRECISION` if a sum may have underflowed in part. An impossible sequence is exactly 0."""
    is_tiny = values < least_sound_value(values.dtype)
    return when(is_tiny & ~((values == 0) & may_be_zero), Status.PRECISION)


def status_of_sums(
    model: EventTree, prepared: Diagrams, terms: Terms, measure: str, sums: Float[AnyArray, " rows"]
) -> StatusCode:
    """Whether the switches have held, and whether each row has kept its digits."""
    numbers = stop_gradient(numbers_of(model, measure))
    # With even odds for whatever is possible, only a row that is impossible sums to 0.
    p, q, weights = (jnp.where(each > 0, 0.5, 0.0) for each in numbers)
    if (
        jnp.finfo(sums.dtype).bits < 64
    ):  # Any 0 may then be a number that underflowed on its way in.
        p, q, weights = (jnp.full_like(each, 0.5) for each in numbers)
    is_impossible = (
        diagrams.sums(model, prepared, terms, numbers._replace(p=p, q=q, weights=weights)) == 0
    )
    holds = prepared.switches.hold_for(numbers.p, numbers.q)
    return worst(underflow_status(sums, is_impossible), when(~holds, Status.INVALID_PARAMETER))


@estimator(EventTree, prepare, consumed=("fold", "max_nodes"))
def exact(
    model: EventTree,
    *,
    measure: str | None = None,
    max_nodes: int = MAX_NODES,
    fold: bool | Switches | None = None,
    prepared: Diagrams | None = None,
) -> Estimate:
    """Compute the value of every sequence exactly, from a decision diagram that they share.

    The diagram is built once for a tree, so new numbers cost only one pass over it. If the shared
    diagram does not fit, each sequence is tried with one of its own.

    Args:
        model: The event tree, or a `total` of it.
        measure: `"probability"` given the initiator, or `"frequency"`. By default it is the first,
            except for a total over several initiators.
        max_nodes: How many nodes one module may have. Beyond that it raises a `ModelError`.
        fold: Whether to fold the basic events whose probability is 0 or 1 into the logic first. By
            default that is done unless there are very few events. Under `jit` or `grad` the numbers
            cannot be read, so pass `prepared`.
        prepared: The result of `exact.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate` with no error, with a value for each of the model's `sequences`, or one for a
        total. Its `details` give the size of the diagram. Its status is `PRECISION` if a value is
        too small for the floating-point type.

    Examples:
        >>> import rarejax as rj
        >>> spray = rj.event_tree.fork("spray", success="out", failure="fire")
        >>> tree = rj.EventTree({"leak": spray}, {"spray": 0.01}, frequencies={"leak": 0.1})
        >>> print(rj.event_tree.exact(tree, measure="frequency").value)
        [0.099 0.001]

    References:
        J. D. Andrews and S. J. Dunnett (2000), Event-tree analysis using binary decision diagrams,
        IEEE Transactions on Reliability 49(2), 230-238.
    """
    assert prepared is not None
    measure = as_measure(model, measure)
    terms = terms_of(model, measure)
    numbers = numbers_of(model, measure)
    sums = diagrams.sums(model, prepared, terms, numbers)
    status = status_of_sums(model, prepared, terms, measure, sums)
    value = terms.results(sums) * jnp.where(status == Status.INVALID_PARAMETER, np.nan, 1.0)
    details = SequenceDetails(len(prepared.parts), prepared.nodes, len(prepared.switches.states))
    return from_value(
        "exact", value, ceiling=ceiling_of(model, measure), status=status, details=details
    )


def reason(built: list[Built], switches: Switches) -> str:
    nodes = sum(len(each.diagram) for each in built)
    text = f"The sequences share a decision diagram of {nodes:,} nodes"
    if len(built) > 1:
        text = f"The sequences have {len(built):,} decision diagrams, of {nodes:,} nodes in all"
    if switches:
        text += f", with its certain events ({len(switches.states):,}) folded into the logic"
    return f"{text}."


def solved_on_host(
    model: EventTree, built: list[Built], switches: Switches, measure: str
) -> Estimate | None:
    """The answer for a model or a stack, unless it needs a status."""
    value = on_host.values(model, built, switches, measure)
    if value is None:
        return None
    nodes = sum(len(each.diagram) for each in built)
    details = SequenceDetails(len(built), nodes, len(switches.states))
    result = from_value("exact", value, ceiling=ceiling_of(model, measure), details=details)
    return revise(result, reason=reason(built, switches))


def plan_with(
    model: EventTree, built: list[Built], switches: Switches, goal: Goal, options: Options
) -> Plan:
    max_nodes = options.get("max_nodes", MAX_NODES)
    prepared = Diagrams.of(built, logic_of(model).formulas, switches, max_nodes)
    result = solved_on_host(model, built, switches, goal.measure)
    return Plan("exact", {"prepared": prepared}, result=result, reason=reason(built, switches))


def plan(key: Key, model: EventTree, goal: Goal, options: Options) -> Plan:
    warn_of_lacking_frequency(model, as_measure(model, goal.measure))
    if options.get("prepared") is not None:
        return Plan("exact", options)
    switches = on_host.switches_of(model, options.get("fold"))
    built = _built(model, switches, options.get("max_nodes", MAX_NODES))
    return plan_with(model, built, switches, goal, options)


def solve_stack(stack: EventTree, goal: Goal, options: Options) -> Estimate | None:
    if not set(options) <= {"max_nodes", "fold"}:
        return None
    warn_of_lacking_frequency(stack, as_measure(stack, goal.measure))
    switches = on_host.switches_of(stack, options.get("fold"))
    structure = diagrams.folded_structure(stack, switches)
    together = diagrams.shared(structure, options.get("max_nodes", MAX_NODES), goal.deadline)
    return None if together is None else solved_on_host(stack, [together], switches, goal.measure)


METHOD = Method(exact, plan)
