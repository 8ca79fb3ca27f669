"""The PFD and the PFH of a safety function (IEC 61508-6; Dutuit, Innal, Rauzy and Signoret, 2008).

The decision diagram gives the unavailability Q(t) from the components' own. With the Birnbaum
importances B_i and the components' failure intensities w_i, over a mission of length T,

    PFD = (1 / T) ∫ Q(t) dt,        PFH = (1 / T) ∫ Σ B_i(t) w_i(t) dt.

The mean of Q is not Q of the components' means. For two channels that are tested together, that
would be a quarter too small. Nor is there a grid of times: `quadrature` integrates from one test to
the next, and `jumps` accounts for the tests themselves.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete, stop_gradient, to_host
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate, from_error_model
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.gradients import nan_gradient, with_gradient_of
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, ArrayLike, Float, Int, Key
from rarejax.core.validation import as_float, one_of, require, require_positive
from rarejax.safety import sil
from rarejax.safety.average import MOST_ERROR, average
from rarejax.safety.mission import MOST_PANELS
from rarejax.safety.schedule import count_instants
from rarejax.structure.bdd import MAX_NODES, DiagramTooLarge
from rarejax.structure.components import groups_of
from rarejax.structure.structure import analysis_of
from rarejax.system.folding import SMALL_DIAGRAM, FoldedDiagram, Switches, folded
from rarejax.system.model import System, failed_and_working, with_formulas
from rarejax.system.open_psa_formulas.formulas import Formulas
from rarejax.system.open_psa_formulas.time_dependence import Dependence, time_dependence
from rarejax.system.times import underflow_status

MEASURES = ("pfd", "pfh")


class SafetyDetails(eqx.Module):
    """What the mean of a safety function leaves unsaid.

    Attributes:
        peak: The greatest probability of failure during the mission.
        peak_time: When it is reached, which is usually just before a test.
        sil: The safety integrity level of IEC 61508 whose band the value is in: 4 for anything
            better than SIL 3, and 0 for anything worse than SIL 1. A claim to that level also needs
            the standard's fault tolerance and systematic capability.
    """

    peak: Float[AnyArray, ""]
    peak_time: Float[AnyArray, ""]
    sil: Int[AnyArray, ""]


def _plain_switches(model: System) -> Switches:
    """The components whose plain probability is 0 or 1, in a model or throughout a stack."""
    p = np.full((math.prod(model.stack_shape), len(model.structure.names)), np.nan)
    for positions, data in groups_of(model.components):
        if hasattr(data, "dtype") and is_concrete(data):
            p[:, list(positions)] = np.reshape(data, (len(p), -1))
    return Switches.of(p, 1 - p)


def prepare(
    model: System, *, max_nodes: int = MAX_NODES, fold: bool | Switches | None = None
) -> FoldedDiagram:
    """Build the structure's decision diagram, for `prepared=`.

    Args:
        model: The system.
        max_nodes: How many nodes one module may have.
        fold: Whether to fold the components whose plain probability is 0 or 1 into the logic first.
            By default that is done unless the diagram is small anyway.
    """
    switches = fold if isinstance(fold, Switches) else _plain_switches(model)
    analysis = analysis_of(model.structure)
    if fold is False or (switches and fold is not True and analysis.diagram_fits(SMALL_DIAGRAM)):
        switches = Switches()
    try:
        diagram = analysis_of(folded(model.structure, switches)).diagram(max_nodes)
    except DiagramTooLarge:
        raise ModelError(
            f"The PFD and the PFH need a decision diagram, which has more than {max_nodes:,} nodes"
            " here. Raise max_nodes, or sample a curve with times=."
        ) from None
    return FoldedDiagram(diagram.compiled, switches)


def _members_with(model: System, holds: Callable[[Formulas, int], bool]) -> list[object]:
    """The names of the components for which `holds(their formulas, their slot)`."""
    return [
        model.structure.names[position]
        for positions, data in groups_of(with_formulas(model.components))
        if isinstance(data, Formulas)
        for position, slot in zip(positions, data.code.outputs, strict=True)
        if holds(data, slot)
    ]


def _check(model: System, measure: str) -> None:
    one_of("measure", measure, MEASURES)
    if model.time is None:
        raise ModelError(f"The {measure.upper()} is a mean over a mission. Give System a time=.")

    def beyond(most: Dependence) -> list[object]:
        return _members_with(
            model, lambda formulas, slot: time_dependence(formulas.code).of_slots[slot] > most
        )

    if names := beyond(Dependence.FORESEEN):
        raise ModelError(
            f"The formula of {listing(names, 5)} jumps at times that cannot be listed, so its mean"
            " could miss some. Write it with periodic-test, or with inequalities of the time."
        )
    if measure == "pfh":
        analysis_of(model.structure).require_coherent("The PFH", "Its PFD does not.")
        if names := beyond(Dependence.OF_BUILT_INS):
            raise ModelError(
                f"The formula of {listing(names, 5)} does not say how often it fails, which the PFH"
                " needs. Write it with exponential, Weibull, GLM or periodic-test."
            )


def _tests_can_fail(model: System) -> bool:
    """Whether some component has the complete model of a test, which may itself cause failure."""
    groups = groups_of(model.components)
    codes = [group.data.code for group in groups if isinstance(group.data, Formulas)]
    return any(step.op == "periodic-test-complete" for code in codes for step in code.steps)


@estimator(System, prepare, consumed=("fold", "max_nodes"))
def exact(
    model: System,
    *,
    measure: str = "pfd",
    start: Float[ArrayLike, ""] = 0.0,
    hours: Float[ArrayLike, ""] = 1.0,
    max_nodes: int = MAX_NODES,
    fold: bool | Switches | None = None,
    prepared: FoldedDiagram | None = None,
) -> Estimate:
    """Compute a safety function's mean probability of failure on demand, or its failure frequency.

    The mean is over the mission, from `start` to the model's `time`. Components may be
    `ProofTested`, or have lifetimes, plain probabilities or the formulas of an Open-PSA file. The
    gradient in a test interval counts the moving of the tests.

    Args:
        model: The system.
        measure: `"pfd"` for the mean probability of failure, or `"pfh"` for the expected number of
            failures in unit time. The second needs a coherent structure.
        start: When the mean begins. A late one leaves out the time in which everything was new.
        hours: The model's unit of time in hours, which only the SIL of a PFH needs.
        max_nodes: How many nodes one module of the decision diagram may have.
        fold: Whether to fold the components whose plain probability is 0 or 1 into the logic first.
            Their derivatives are then NaN. By default it is done unless the diagram is small.
        prepared: The result of `exact.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate` whose standard error is the numerical error, and whose `details` give the
        `peak`, its `peak_time` and the `sil`. Its status is `NOT_CONVERGED` if the quadrature is
        not accurate. The gradient of a PFH is NaN if components can fail at a set instant.

    Examples:
        >>> import rarejax as rj
        >>> sensor = rj.ProofTested(rate=2.5e-6, interval=8760)
        >>> trip = rj.System(rj.k_of_n(2, "a", "b", "c"), sensor, time=87600)
        >>> result = rj.safety.exact(trip, measure="pfh")
        >>> print(f"{result.value:.2e} per hour, SIL {result.details.sil}")
        1.58e-07 per hour, SIL 2

    References:
        IEC 61508-6 (2010), Functional safety of electrical, electronic and programmable electronic
        safety-related systems, annex B.

        Y. Dutuit, F. Innal, A. Rauzy and J.-P. Signoret (2008), Probabilistic assessments in
        relationship with safety integrity levels by using fault trees, Reliability Engineering and
        System Safety 93(12), 1867-1876.
    """
    assert prepared is not None
    _check(model, measure)
    assert model.time is not None
    start = as_float("start", start)
    hours = as_float("hours", hours)
    if start.ndim or hours.ndim:
        raise ModelError("start and hours must each be one number.")
    require("start", start, lambda t: t >= 0, "a time that is not negative")
    require_positive("hours", hours)

    value, findings = average(prepared.diagram, model, start, of_frequency=measure == "pfh")
    p, q = failed_and_working(model)
    if prepared.switches:
        value = nan_gradient(value, p[np.array(list(prepared.switches.states))])
    if measure == "pfh":
        # Failures at a set instant have no derivative here. Nor have those that only could occur.
        is_unknown = findings.has_sudden_failures | _tests_can_fail(model)
        value = _nan_gradient_if(is_unknown, value)

    is_valid = prepared.switches.hold_for(p, q) & (start < model.time)
    is_accurate = findings.error <= MOST_ERROR[jnp.finfo(value.dtype).bits] * jnp.abs(value)
    # A system that cannot fail by any rate has a PFH of 0, which is no underflow.
    size = jnp.where((value == 0) & (measure == "pfh"), findings.peak.value, value)
    status = worst(
        when(~(is_accurate & findings.is_sound), Status.NOT_CONVERGED),
        underflow_status(size, p, q),
        when(~is_valid, Status.INVALID_PARAMETER),
    )
    per_hour = value if measure == "pfd" else value / hours
    details = SafetyDetails(
        peak=nan_gradient(findings.peak.value, model),
        peak_time=nan_gradient(findings.peak.time, model),
        sil=sil.band(measure, stop_gradient(per_hour)),
    )
    ceiling = 1.0 if measure == "pfd" else np.inf
    error_model = ErrorModel(0.0, value, findings.error, ceiling=ceiling)
    return from_error_model("exact", error_model, 0, status=status, details=details)


def _nan_gradient_if(condition: AnyArray, value: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    return with_gradient_of(value, value * jnp.where(condition, np.nan, 1.0))


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    _check(model, goal.measure)
    start = as_float("start", options.get("start", 0.0))
    if not np.all(start < to_host(model.time)):
        raise ModelError(f"The mission must have a length, but it is from {start} to {model.time}.")
    instants = count_instants(model)
    if instants > MOST_PANELS:
        raise ModelError(
            f"The mission has more than {MOST_PANELS:,} tests. Check the units of the intervals."
        )
    return Plan("exact", with_prepared(exact, model, options), loop_trips=instants)


def choose(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    if not goal.exact_allowed:
        raise ModelError(f"The {goal.measure.upper()} has no sampler. Leave out method=.")
    reason = "The decision diagram fits, and is integrated from one test to the next."
    return replace(plan(key, model, goal, options), reason=reason)


def options_for_stack(stack: System, options: Options) -> Options:
    """The options, with only those switches to fold that every member sets in the same way."""
    return options if options.get("fold") is False else {**options, "fold": _plain_switches(stack)}


METHOD = Method(exact, plan)
