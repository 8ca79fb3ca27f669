"""Exact answers, by modules (Gulati and Dugan, 1997).

The parts of a tree that hold dynamic gates or rules, and that share nothing, are Markov chains.
With the generator Q of a part, its distribution p over time and its steady state π solve

    p(t) = p(0) exp(Q t),    π Q = 0.

The static logic above the parts is a decision diagram. Its variables are the other events, which
may have any law, and the outcomes of the parts.

The departures from the source are these:

- A part need not lie under one gate. It may have several outputs (see `markov.modules`).
- A dependency among static gates is written into the diagram, and needs no chain.
- A chain leaves out the events that no longer matter (see `markov.relevance`).
- A large chain with repair is truncated, with bounds on what it leaves out.
"""

from dataclasses import replace

import equinox as eqx
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import estimator
from rarejax.core.gradients import nan_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Float, Key, Times
from rarejax.core.validation import as_count
from rarejax.dynamic.markov import selection
from rarejax.dynamic.markov.selection import Request
from rarejax.dynamic.markov.solution import ExactSetup
from rarejax.dynamic.model import DynamicTree, times_of
from rarejax.dynamic.numbers import numbers_of
from rarejax.repairable.markov.measures import Bounded
from rarejax.structure.bdd import MAX_NODES

MAX_STATES = 1_000_000
"""Tuned: a chain of this size takes some tens of seconds and about a gigabyte."""


class ExactDetails(eqx.Module):
    """What `dynamic.exact` reports beside its value.

    Attributes:
        modules: The number of dynamic modules.
        states: The number of states of all their chains.
        nodes: The number of nodes of the decision diagram.
    """

    modules: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)


def request_of(model: DynamicTree, measure: str, options: Options) -> Request:
    max_states = as_count("max_states", options.get("max_states") or MAX_STATES)
    max_nodes = as_count("max_nodes", options.get("max_nodes") or MAX_NODES)
    times = times_of(model, measure, options.get("times"))
    return Request(measure, times, max_states, max_states, max_nodes)


def _is_solvable_on_host(model: DynamicTree, request: Request) -> bool:
    return is_concrete((model, request.times)) and bool(to_host(model).valid())


def prepare(
    model: DynamicTree,
    *,
    measure: str = "unreliability",
    times: Times | None = None,
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
) -> ExactSetup:
    """Enumerate the modules' Markov chains and build the decision diagram, for `exact`.

    The solver of a large chain, and the times over which an MTTF is integrated, are chosen to suit
    the model's numbers. With other numbers, the status or the error says if they no longer hold.

    Args:
        model: The tree, best with concrete numbers.
        measure: As for `exact`.
        times: As for `exact`.
        max_states: The most states that a Markov chain may have.
        max_nodes: The most nodes that the decision diagram may have.

    Returns:
        The value for the option `prepared`.
    """
    options = {"times": times, "max_states": max_states, "max_nodes": max_nodes}
    request = request_of(model, measure, options)
    if not _is_solvable_on_host(model, request):
        return selection.for_any_numbers(model.logic, request)
    numbers, request = to_host((numbers_of(to_host(model)), request))
    return selection.for_these_numbers(model.logic, numbers, request).setup


@estimator(DynamicTree, prepare, consumed=("max_states", "max_nodes"))
def exact(
    model: DynamicTree,
    *,
    measure: str = "unreliability",
    times: Times | None = None,
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
    prepared: ExactSetup | None = None,
) -> Estimate:
    """Compute a measure of a dynamic fault tree exactly.

    The dynamic parts that share nothing are solved as Markov chains, and need exponential laws.
    The static logic above them is solved on a decision diagram, and its events may have any law.
    An answer of 1e-40 keeps its digits.

    Args:
        model: The tree.
        measure: `"unreliability"`, `"mttf"` or `"unavailability"`.
        times: Times at which to give the unreliability or the unavailability, with every event as
            new at time 0. Without them the unavailability is that of the long run.
        max_states: The most states that a Markov chain may have.
        max_nodes: The most nodes that the decision diagram may have.
        prepared: The result of `exact.prepare` for the same measure, which saves finding the chains
            again. Pass it under `jit` or `grad` if a chain is large.

    Returns:
        An `Estimate` whose `details` give the numbers of `modules`, `states` and `nodes`. It has no
        error unless a chain was truncated. The status is `INFINITE` for the MTTF of a top that may
        never fail, `PRECISION` if the floating-point type cannot hold the answer, and
        `NOT_CONVERGED` if an iteration or an integral did not converge.

    Raises:
        ModelError: If a dynamic part is not a Markov chain, or a budget is exceeded.

    Examples:
        >>> import rarejax as rj
        >>> unit = rj.BasicEvent(rj.dist.Exponential(1e-6), dormancy=0)
        >>> tree = rj.DynamicTree(rj.spare("a", "b", "c", "d"), unit, time=100)
        >>> print(f"{rj.dynamic.exact(tree).value:.3e}")
        4.166e-18

    References:
        Gulati, R. and Dugan, J. B. (1997). A modular approach for analyzing static and dynamic
        fault trees. Annual Reliability and Maintainability Symposium.

        Volk, M., Junges, S. and Katoen, J.-P. (2018). Fast dynamic fault tree analysis by model
        checking techniques. IEEE Transactions on Industrial Informatics 14(1).
    """
    assert prepared is not None
    at = times_of(model, measure, times)
    made_for = prepared.logic, prepared.measure, prepared.question
    if made_for != (model.logic, measure, selection.question_of(measure, at)):
        raise ModelError(
            "prepared= was made for another tree or measure."
            f" Use exact.prepare(model, measure={measure!r}), with times= if there are any."
        )
    # The solvers differentiate in a single time, but not in those of a curve.
    at = at if times is None else stop_gradient(at)
    answer = selection.solve(model.logic, numbers_of(model), prepared, at)
    without_gradient = model if prepared.may_last else times
    answer = answer._replace(value=nan_gradient(answer.value, without_gradient))
    return _as_estimate(prepared, answer, at, is_curve=times is not None)


def _as_estimate(
    setup: ExactSetup, answer: Bounded, times: Float[AnyArray, " times"] | None, *, is_curve: bool
) -> Estimate:
    xp = namespace(answer.value)
    value, below, above, status = answer
    limits = np.finfo(value.dtype)
    # Within a factor eps of the smallest number, the terms of a sum begin to underflow. In float64
    # a zero is taken to be a true one.
    size = stop_gradient(value)
    is_true_zero = (size == 0) & (limits.bits == 64 or (times is not None and times == 0))
    is_lost = (size < limits.tiny / limits.eps) | (size > limits.eps / limits.tiny)
    if not setup.may_last:
        status = worst(status, when(is_lost & ~is_true_zero, Status.PRECISION))
    if not is_curve:
        value, below, above = (xp.reshape(each, ()) for each in (value, below, above))

    ceiling = np.inf if setup.measure == "mttf" else 1.0
    error_model = ErrorModel(
        0.0, value, xp.zeros_like(value), bias_down=below, bias_up=above, ceiling=ceiling
    )
    states = sum(part.chain.states - part.chain.has_entry for part in setup.parts)
    details = ExactDetails(modules=len(setup.parts), states=states, nodes=setup.nodes)
    return from_error_model("exact", error_model, 0, status=status, details=details)


def plan_of(setup: ExactSetup, request: Request, options: Options) -> Plan:
    curve = {} if options.get("times") is None else {"times": request.times}
    return Plan("exact", {**options, **curve, "prepared": setup})


def plan_request(model: DynamicTree, request: Request, options: Options) -> Plan:
    """The chains are solved in NumPy as they are found, since tracing would take longer."""
    if options.get("prepared") is not None:
        return plan_of(options["prepared"], request, options)
    if not _is_solvable_on_host(model, request):
        return plan_of(selection.for_any_numbers(model.logic, request), request, options)
    setup, answer = selection.for_these_numbers(model.logic, numbers_of(model), request)
    with np.errstate(all="ignore"):
        is_curve = options.get("times") is not None
        result = _as_estimate(setup, answer, request.times, is_curve=is_curve)
    return replace(plan_of(setup, request, options), result=result)


def plan(key: Key, model: DynamicTree, goal: Goal, options: Options) -> Plan:
    return plan_request(model, request_of(model, goal.measure, options), options)


METHOD = Method(exact, plan)
