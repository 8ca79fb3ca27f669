"""Exact answers, by methods that keep their relative accuracy at any size.

If the types fail and are repaired independently, the answer follows from those of the types,
through the decision diagram of a structure (see `independent_types`). Otherwise the model must be a
Markov chain (see `markov`). With its generator Q, the steady state π and the distribution p over
time solve

    π Q = 0,    p(t) = p(0) exp(Q t).

The unavailability is the probability of the states that are down. The frequency of failure is the
flow into them from those that are up. Its reciprocal is the MTBF, and its integral the expected
number of failures. For the MTTF and the unreliability, the chain ends at the first failure.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, namespace, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_error_model, from_value
from rarejax.core.estimator import estimator
from rarejax.core.gradients import first_order_only, nan_gradient
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Bool, Float, Key, StatusCode, Times
from rarejax.core.validation import as_count
from rarejax.dist import Exponential
from rarejax.repairable import independent_types
from rarejax.repairable.markov import measures, selection
from rarejax.repairable.markov.enumeration import ChainTooLarge
from rarejax.repairable.markov.listed_reduction import plan_reduction
from rarejax.repairable.markov.measures import Bounded, Part
from rarejax.repairable.markov.selection import SMALL_CHAIN, Question
from rarejax.repairable.model import (
    LONG_RUN_MEASURES,
    MISSION_MEASURES,
    PROBABILITIES,
    Repairable,
    check_measure,
)
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of
from rarejax.system.times import as_times

MAX_STATES = 1_200_000
"""Tuned: a chain of this size takes some seconds and about a gigabyte. See `bench.exact`."""

# Tuned: beyond this many states, iteration serves a stack better than a listed reduction does.
_MOST_STATES_LISTED = 1000
# Tuned: a truncated chain is deep enough for the driver at this fraction of the error that was
# asked for. The next depth would cost several times as much.
_WANTED_FRACTION_OF_RTOL = 1e-3


class ExactSetup(eqx.Module):
    """What `exact.prepare` returns.

    Attributes:
        parts: The Markov chains. There are none if the types are independent.
        diagram: If they are, the decision diagram of the structure. It is `None` for groups.
        measure: The measure for which this was made.
        is_over_time: Whether it was made for a mission or a curve.
    """

    parts: tuple[Part, ...]
    diagram: CompiledDiagram | None
    measure: str = eqx.field(static=True)
    is_over_time: bool = eqx.field(static=True)


class ExactDetails(eqx.Module):
    """What `repairable.exact` reports beside its value.

    Attributes:
        states: The number of states of the Markov chains, or 0 if none was needed.
    """

    states: int = eqx.field(static=True)


def _times_of(
    model: Repairable, measure: str, times: Times | None
) -> Float[AnyArray, " times"] | None:
    """The times at which the measure is wanted, or `None` if it is of the long run."""
    if times is not None:
        return as_times(times, finite=True)
    return namespace(model.time).reshape(model.time, 1) if measure in MISSION_MEASURES else None


def _by_independence(
    model: Repairable, measure: str, is_over_time: bool, max_nodes: int
) -> ExactSetup | None:
    """The set-up that needs no chain, if there is one."""
    holds = (
        independent_types.has_closed_course
        if is_over_time
        else independent_types.depends_only_on_means
    )
    if not holds(model, measure):
        return None
    diagram = None
    if model.structure is not None:
        diagram = analysis_of(model.structure).diagram(max_nodes).compiled
    return ExactSetup((), diagram, measure, is_over_time)


def _question(model: Repairable, measure: str, times: Times | None, max_states: int) -> Question:
    """The question for the chain, once the model is known to have one."""
    at = _times_of(model, measure, times)
    # In the long run, it no longer matters how those that are never repaired came to fail.
    is_forgotten = ~model._is_repaired & (at is None and measure in LONG_RUN_MEASURES)
    groups = model._law_groups(model.life) + model._law_groups(model.repair)
    if not all(
        isinstance(law, Exponential) or is_forgotten[list(types)].all() for types, law in groups
    ):
        raise ModelError(
            "exact needs exponential laws, unless the measure is of the steady state and repair is"
            " ample, with hot standby and no propagation. Use method='sampling'."
        )
    if model._fails_on_demand.any():
        assert model.structure is not None
        analysis_of(model.structure).require_coherent("Failure on demand", "Give each one a life.")
    return Question(measure, at, as_count("max_states", max_states))


def _is_solvable_on_host(model: Repairable, question: Question) -> bool:
    """Whether the numbers can be read, and are all valid."""
    if not is_concrete((model, question.times)):
        return False
    model = to_host(model)
    probabilities = np.array([*model.propagation.values(), *model._demand_probabilities])
    positive = [number for number in (model.time, model.dormancy) if number is not None]
    return (
        all(law.valid() for law in model._all_laws)
        and all(np.all(number > 0) for number in positive)
        and bool(np.all((probabilities >= 0) & (probabilities <= 1)))
    )


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
) -> ExactSetup:
    """Enumerate the Markov chain, or build the decision diagram, for `exact`.

    A diagram, or a chain of up to 2,000 states, serves any numbers. A larger chain is lumped,
    split and truncated to suit the model's own. With other numbers its status or its error says
    if it no longer holds.

    Args:
        model: The system, best with concrete numbers.
        measure: As for `exact`.
        times: As for `exact`.
        max_states: The most states that a Markov chain may have.
        max_nodes: The most nodes that the decision diagram may have.

    Returns:
        The value for the option `prepared`.
    """
    check_measure(model, measure, times)
    is_over_time = times is not None or measure in MISSION_MEASURES
    setup = _by_independence(model, measure, is_over_time, max_nodes)
    if setup is not None:
        return setup
    question = _question(model, measure, times, max_states)
    can_adapt = _is_solvable_on_host(model, question)
    try:
        most = min(max_states, SMALL_CHAIN) if can_adapt else max_states
        parts = selection.for_any_numbers(model, question._replace(max_states=most))
    except ChainTooLarge:
        if not can_adapt:
            raise
        parts = selection.for_these_numbers(*to_host((model, question))).parts
    return ExactSetup(parts, None, measure, is_over_time)


def _status(
    value: Float[AnyArray, "*times"],
    *,
    can_fail: Bool[AnyArray, "*times"],
    has_infinite_mean: Bool[AnyArray, "*types"] = False,
) -> StatusCode:
    """Tell a value that is truly 0 or infinite from one that the floating-point type has lost."""
    xp = namespace(value)
    limits = np.finfo(value.dtype)
    # Within a factor eps of the smallest number, the terms of a sum begin to underflow.
    size = stop_gradient(value)
    is_in_range = (size > limits.tiny / limits.eps) & (size < limits.eps / limits.tiny)
    return worst(
        when(can_fail & ~is_in_range, Status.PRECISION),
        when(has_infinite_mean, Status.INFINITE),
        when(~xp.isfinite(value) & ~can_fail, Status.INFINITE),
    )


@estimator(Repairable, prepare, consumed=("max_states", "max_nodes"), twice_differentiable=True)
def exact(
    model: Repairable,
    *,
    measure: str = "unavailability",
    times: Times | None = None,
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
    prepared: ExactSetup | None = None,
) -> Estimate:
    """Compute a measure of a repairable system exactly.

    With ample repair and no propagation, the long-run measures follow from the mean times of any
    laws. (Warm or cold spares then need exponential lives.) In every other case the laws must be
    exponential, and a Markov chain is solved. Interchangeable components are lumped, and parts that
    share nothing are solved apart. A chain that is still too large is truncated, and the error is
    then a bound on what was left out. An answer of 1e-42 keeps its digits.

    Args:
        model: The system.
        measure: `"unavailability"`, `"mtbf"`, `"mdt"`, `"mttf"`, `"unreliability"` or
            `"expected_failures"`.
        times: Times at which to give the unavailability, the unreliability or the expected number
            of failures, with every unit new at time 0.
        max_states: The most states that a Markov chain may have.
        max_nodes: The most nodes that the decision diagram of a structure may have.
        prepared: The result of `exact.prepare` for the same measure, which saves finding the chain
            or the diagram again. Pass it under `jit` or `grad` if the chain is large.

    Returns:
        An `Estimate` whose `details.states` is the size of the Markov chains. It has no error
        unless one was truncated. The status is `INFINITE` if a mean time is, or if the measure is a
        mean time and the system may never fail. It is `PRECISION` if the floating-point type cannot
        hold the answer, `NOT_CONVERGED` if an iteration did not converge, and `INVALID_PARAMETER`
        if `prepared` has lumped components whose rates now differ.

    Raises:
        ModelError: If no exact method applies, or the chain or the diagram exceeds its budget.

    Examples:
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.01)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(5, 1, life, repair, crews=1)
        >>> result = rj.repairable.exact(model)
        >>> print(f"{result.value:.2e} from {result.details.states} states")
        1.14e-08 from 6 states

    References:
        Grassmann, W. K., Taksar, M. I. and Heyman, D. P. (1985). Regenerative analysis and steady
        state distributions for Markov chains. Operations Research 33(5).

        Muntz, R. R., de Souza e Silva, E. and Goyal, A. (1989). Bounding availability of repairable
        computer systems. IEEE Transactions on Computers 38(12).
    """
    assert prepared is not None
    check_measure(model, measure, times)
    at = _times_of(model, measure, times)
    if prepared.measure != measure or prepared.is_over_time != (at is not None):
        raise ModelError(
            "prepared= was made for another measure."
            f" Use exact.prepare(model, measure={measure!r}), with times= if there are any."
        )
    if not prepared.parts:
        return _of_independent_types(model, prepared, at, is_curve=times is not None)

    model = model._with_full_leaves()
    if any(part.is_lumped for part in prepared.parts):
        # Symmetry gives each member's first derivatives, but not its second.
        model = first_order_only(model)
    if times is None:
        answer = measures.solve(model, prepared.parts, measure, _times_of(model, measure, None))
    else:
        answer = measures.solve(model, prepared.parts, measure, stop_gradient(at))
        answer = answer._replace(value=nan_gradient(answer.value, times))
    return _of_chains(model, prepared, answer, at, is_curve=times is not None)


def _ceiling(measure: str) -> float:
    return 1.0 if measure in PROBABILITIES else np.inf


def _of_chains(
    model: Repairable,
    setup: ExactSetup,
    answer: Bounded,
    times: Float[AnyArray, " times"] | None,
    *,
    is_curve: bool,
) -> Estimate:
    xp = namespace(answer.value)
    value, below, above, status = answer
    suits = xp.stack([part.chain.suits(model) for part in setup.parts]).all()
    value = value * xp.where(suits, 1.0, np.nan)

    # A probability of 0 or 1 may rule out failure, whatever the chain.
    can_fail = xp.stack(
        [
            xp.any(part.chain.rates(model).failure > 0) & ~np.bool_(part.can_last)
            for part in setup.parts
        ]
    ).any()
    can_fail &= suits & (setup.parts[0].chain.start(model)[1] > 0)
    if times is not None:
        can_fail &= times > 0
    status = worst(
        status,
        xp.where(suits, _status(value, can_fail=can_fail), np.int32(Status.INVALID_PARAMETER)),
    )
    if times is not None and not is_curve:
        value, below, above = value[0], below[0], above[0]

    ceiling = _ceiling(setup.measure)
    error_model = ErrorModel(
        0.0, value, xp.zeros_like(value), bias_down=below, bias_up=above, ceiling=ceiling
    )
    details = ExactDetails(sum(part.chain.states for part in setup.parts))
    return from_error_model("exact", error_model, 0, status=status, details=details)


def _of_independent_types(
    model: Repairable, setup: ExactSetup, times: Float[AnyArray, " times"] | None, *, is_curve: bool
) -> Estimate:
    measure = setup.measure
    shared: dict[str, Any] = {"ceiling": _ceiling(measure), "details": ExactDetails(states=0)}
    if times is not None:
        assert setup.diagram is not None
        value, rounding = independent_types.course_of_structure(
            model, setup.diagram, measure, times
        )
        status = _status(value, can_fail=(value != 0) | ((times > 0) & (value.dtype != np.float64)))
        if not is_curve:
            value, rounding = value[0], rounding[0]
        return from_value(
            "exact", value, rel_error=_worth_stating(rounding), status=status, **shared
        )

    mean_life = model._by_type(model.life, lambda law: law.mean)
    mean_repair = model._by_type(model.repair, lambda law: law.mean)
    has_infinite_mean = jnp.isinf(mean_life + mean_repair) & model._is_repaired
    if setup.diagram is None:
        rho = mean_repair / mean_life
        log_value = independent_types.log_measure_of_groups(model, rho, 1 / mean_repair, measure)
        status = when(has_infinite_mean, Status.INFINITE)
        return from_value("exact", log_value=log_value, status=status, **shared)

    value, rounding = independent_types.long_run_of_structure(model, setup.diagram, measure)
    # Node 0 of a diagram is the constant false. A component that is certain may rule out failure
    # too.
    can_fail = setup.diagram.program.outputs[0] > 0
    if not model._is_uniform:
        can_fail &= (value > 0) & (value < np.inf)
    status = _status(value, can_fail=can_fail, has_infinite_mean=has_infinite_mean)
    return from_value("exact", value, rel_error=_worth_stating(rounding), status=status, **shared)


def _worth_stating(rounding: Float[AnyArray, "*times"]) -> Float[AnyArray, "*times"]:
    """An exact answer has no error, unless cancellation has taken half of its digits."""
    return stop_gradient(jnp.where(rounding > np.finfo(rounding.dtype).eps ** 0.5, rounding, 0.0))


def _settings(goal: Goal, options: Options) -> dict[str, Any]:
    """The arguments of `prepare`."""
    budgets = {"max_states": MAX_STATES, "max_nodes": MAX_NODES, "times": None}
    given = {name: options[name] for name in budgets if options.get(name) is not None}
    return budgets | given | {"measure": goal.measure}


def _plan_of(setup: ExactSetup, options: Options) -> Plan:
    curve = (
        {} if options.get("times") is None else {"times": as_times(options["times"], finite=True)}
    )
    return Plan("exact", {**options, **curve, "prepared": setup})


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """A chain is solved in NumPy as it is found, since tracing would take longer."""
    if options.get("prepared") is not None:
        return _plan_of(options["prepared"], options)
    settings = _settings(goal, options)
    measure = goal.measure
    times = settings["times"]
    check_measure(model, measure, times)
    is_over_time = times is not None or measure in MISSION_MEASURES
    setup = _by_independence(model, measure, is_over_time, settings["max_nodes"])
    if setup is not None:
        return _plan_of(setup, options)
    question = _question(model, measure, times, settings["max_states"])
    if not _is_solvable_on_host(model, question):
        return _plan_of(prepare(model, **settings), options)

    rtol = goal.planning_rtol
    tolerated = min(rtol, question.tolerated)
    question = question._replace(wanted=_WANTED_FRACTION_OF_RTOL * tolerated, tolerated=tolerated)
    parts, answer = selection.for_these_numbers(model, question)
    setup = ExactSetup(parts, None, measure, is_over_time)
    with np.errstate(all="ignore"):
        result = _of_chains(model, setup, answer, question.times, is_curve=times is not None)
    return replace(_plan_of(setup, options), result=result)


def plan_for_stack(model: Repairable, goal: Goal, options: Options) -> Plan:
    """The plan that serves any numbers in this model's layout. It raises if there is none."""
    if options.get("prepared") is not None:
        return _plan_of(options["prepared"], options)
    settings = _settings(goal, options)
    measure = goal.measure
    times = settings["times"]
    is_over_time = times is not None or measure in MISSION_MEASURES
    setup = _by_independence(model, measure, is_over_time, settings["max_nodes"])
    if setup is not None:
        return _plan_of(setup, options)
    (part,) = selection.for_any_numbers(
        model, _question(model, measure, times, settings["max_states"])
    )
    if not is_over_time and part.chain.states <= _MOST_STATES_LISTED:
        needs = {
            "needs_down": measure in ("unavailability", "mdt"),
            "needs_failures": measure != "unavailability",
        }
        part = replace(part, averaging=plan_reduction(part.chain, **needs))
    return _plan_of(ExactSetup((part,), None, measure, is_over_time), options)


METHOD = Method(exact, plan)
