"""Formulas as functions of time: their failure intensities, and the instants at which they jump."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Float
from rarejax.system.open_psa_formulas.code import TIME_SLOT, Step
from rarejax.system.open_psa_formulas.formulas import Formulas, Parameters
from rarejax.system.open_psa_formulas.operations import BUILT_INS, OPERATIONS
from rarejax.system.open_psa_formulas.time_dependence import ARITHMETIC, time_dependence

Time = Float[AnyArray, ""]

# The logical operations, as functions of how true their arguments are and of their values.
_OF_PARTIAL_TRUTHS: dict[str, Callable[[Array, Array], Array]] = {
    "not": lambda truths, _: 1 - truths[0],
    "and": lambda truths, _: truths[0] * truths[1],
    "or": lambda truths, _: 1 - (1 - truths[0]) * (1 - truths[1]),
    "ite": lambda truths, values: truths[0] * values[1] + (1 - truths[0]) * values[2],
}


class Schedules(NamedTuple):
    """The instants `first + k interval`, for k = 0, 1 and so on. A lone one has no finite interval.

    Each part has two schedules, such as the starts and the ends of its tests. They may be the same.
    """

    first: Float[Array, "parts 2"]
    interval: Float[Array, "parts 2"]

    def next_after(self, time: Time) -> Float[Array, "parts 2"]:
        """The first instant of each that is later than `time`, or infinity."""
        repeats = jnp.isfinite(self.interval)
        interval = jnp.where(repeats, self.interval, 1.0)
        is_past = self.first <= time
        passed = jnp.where(is_past & repeats, jnp.floor((time - self.first) / interval) + 1, 0.0)
        return jnp.where(is_past & ~repeats, np.inf, self.first + passed * interval)


class Slots(NamedTuple):
    """The values in some slots, and their failure intensities if those are wanted."""

    values: Float[Array, " slots"]
    intensities: Float[Array, " slots"] | None

    def taken(self, slots: np.ndarray) -> "Slots":
        return jax.tree.map(lambda array: array[slots], self)


class FormulasOverTime:
    """A group of formulas, with the parameters that they read.

    A failure intensity passes through arithmetic as a derivative would. So a fraction of a built-in
    model, as in a common-cause group, fails that fraction as often.
    """

    def __init__(self, formulas: Formulas, parameters: Parameters, with_intensities: bool) -> None:
        self._formulas = formulas
        self._parameters = parameters
        self._with_intensities = with_intensities
        self._outputs = np.array(formulas.code.outputs, np.int32)
        self._parts = np.array(time_dependence(formulas.code).jumping, np.int32)

    def at(self, time: Time) -> Slots:
        """Each member's probability of being down, and its failure intensity."""
        return self._run(time).taken(self._outputs)

    def across(self, before: Time, after: Time, share: Float[Array, " parts"]) -> Slots:
        """The same between two close times, when each part has made some share of its jump."""
        ends = (self._run(time).taken(self._parts) for time in (before, after))
        of_parts = jax.tree.map(lambda old, new: old + share * (new - old), *ends)
        return self._run(before, of_parts).taken(self._outputs)

    def schedules(self) -> Schedules:
        """When each part jumps. Its time is affine in the model's, so two values fix it."""
        code = self._formulas.code
        at_zero = self._formulas.slots(self._parameters, 0.0)
        slope = self._formulas.slots(self._parameters, 1.0) - at_zero
        rows: dict[str, dict[int, tuple[int, ...]]] = {}
        for part, slot in enumerate(self._parts.tolist()):
            op, args = code.operations[slot - code.first_operation]
            rows.setdefault(op, {})[part] = args

        first = jnp.zeros((len(self._parts), 2))
        interval = jnp.zeros_like(first)
        for op, of_kind in rows.items():
            args_of_kind = np.array(list(of_kind.values()), np.int32).T
            own = _schedules_of(op, at_zero[args_of_kind], slope[args_of_kind])
            parts = np.array(list(of_kind), np.int32)
            first = first.at[parts].set(own.first)
            interval = interval.at[parts].set(own.interval)
        return Schedules(first, interval)

    def _run(self, time: Time, of_parts: Slots | None = None) -> Slots:
        """Every slot. If `of_parts` are given, they replace what the parts would compute."""
        values = self._formulas.inputs(self._parameters, time)
        slots = Slots(values, None)
        if self._with_intensities:
            slots = Slots(values, jnp.zeros_like(values).at[TIME_SLOT].set(1.0))
        for step in self._formulas.code.steps:
            results = _results(step, slots)
            if of_parts is not None:
                results = self._with_partial_truths(step, slots, results)
                results = self._with_parts(results, len(slots.values), of_parts)
            slots = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), slots, results)
        return slots

    def _with_partial_truths(self, step: Step, slots: Slots, results: Slots) -> Slots:
        """An inequality that has made part of its jump is partly true, and so is logic on it."""
        is_partial = np.isin(step.args, time_dependence(self._formulas.code).truths)
        if step.op not in _OF_PARTIAL_TRUTHS or not is_partial.any():
            return results
        args = slots.values[step.args]
        truths = jnp.where(is_partial, args, args != 0)
        blended = _OF_PARTIAL_TRUTHS[step.op](truths, args)
        return results._replace(values=jnp.where(is_partial.any(0), blended, results.values))

    def _with_parts(self, results: Slots, first_slot: int, of_parts: Slots) -> Slots:
        places = self._parts - first_slot
        own = np.flatnonzero((places >= 0) & (places < len(results.values)))
        if not len(own):
            return results
        return jax.tree.map(lambda old, new: old.at[places[own]].set(new[own]), results, of_parts)


def _results(step: Step, slots: Slots) -> Slots:
    operation = partial(OPERATIONS[step.op], jnp)
    args = [slots.values[arg] for arg in step.args]
    if slots.intensities is None:
        return Slots(operation(*args), None)
    of_args = [slots.intensities[arg] for arg in step.args]
    if step.op in ARITHMETIC:
        return Slots(*jax.jvp(operation, args, of_args))
    values = operation(*args)
    if step.op in BUILT_INS:
        # Its own time may run at another pace than the model's.
        return Slots(values, BUILT_INS[step.op].intensity(jnp, *args) * of_args[-1])
    return Slots(values, jnp.zeros_like(values))


def _schedules_of(
    op: str, at_zero: Float[Array, "arguments parts"], slope: Float[Array, "arguments parts"]
) -> Schedules:
    """Those of parts of one kind, whose arguments are `at_zero + slope t`."""
    once = jnp.full(at_zero.shape[1], np.inf)
    if op in BUILT_INS:
        named = dict(zip(BUILT_INS[op].arguments, at_zero, strict=False))
        start = named["start"] if op == "Weibull" else named["first_test"]
        ends = jnp.stack([start, start + named.get("test_duration", 0.0)], axis=1)
        gap = ends - at_zero[-1][:, None]
        pace = slope[-1]
    else:  # An inequality changes where its two sides meet.
        named = {}
        gap = jnp.stack([at_zero[1] - at_zero[0]] * 2, axis=1)
        pace = slope[0] - slope[1]
    moves = pace != 0
    pace = jnp.where(moves, pace, 1.0)
    first = jnp.where(moves[:, None], gap / pace[:, None], np.inf)
    interval = named["interval"] / pace if "interval" in named else once
    # Tests in a time that runs backwards have no first one.
    interval = jnp.where(interval > 0, interval, np.nan)
    return Schedules(first, jnp.stack([interval, interval], axis=1))
