"""Preparation for the samplers: the course of a replication, the guide and the levels.

Its shapes depend on the structure alone, so it also runs on a traced model. It uses a fixed key.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import (
    Array,
    float_type,
    is_concrete,
    next_power_of_two,
    stop_gradient,
    to_host,
)
from rarejax.core.errors import ModelError
from rarejax.core.host import memoized, outside_trace
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.user.function import take_option
from rarejax.core.validation import as_count, as_float, one_of, require
from rarejax.repairable import logic
from rarejax.repairable.course import Course, course, idle_pace, load
from rarejax.repairable.guide import (
    Guide,
    StructureGuide,
    chances,
    group_guide,
    mean_rates,
    stretches,
)
from rarejax.repairable.lanes import share
from rarejax.repairable.levels import (
    FUNCTIONS,
    USER_FUNCTIONS,
    Importance,
    Levels,
    survey,
    with_retrials,
)
from rarejax.repairable.model import Repairable, check_measure
from rarejax.structure.structure import analysis_of

BUSY = 5.0
"""The load above which the system is idle too seldom for cycles."""
_LONGEST = 2e6  # Events in one trajectory.


class Setup(eqx.Module):
    course: Course
    guide: Guide | None
    levels: Levels | None
    shares: Array
    """Roughly each type's part in the answer."""
    need: Array
    """Roughly how many failures it takes to fail the system."""
    rarity: Array
    """Roughly the share of the failures of units that do so."""
    path: Array
    """About how many events one trajectory takes."""
    cost: Array
    """The same with its retrials."""
    stall: Array
    """About how many events fit in the slowest repair."""

    @property
    def caution(self) -> Array:
        """See `Bias`. It is small enough that most probes follow the guide all the way."""
        return jnp.clip(0.8 / self.need, 0.01, 0.25)

    def check(
        self, model: Repairable, measure: str, guide: bool = False, levels: bool = False
    ) -> None:
        check_measure(model, measure)
        fits = self.course.measure == measure and np.shape(self.shares) == (len(model.counts),)
        fits &= model._memoryless_lives or not self.course.cycles
        if not fits or (guide and self.guide is None) or (levels and self.levels is None):
            raise ModelError(
                "prepared= was made for another measure, method or kind of model."
                " Use this estimator's "
                f"prepare(model, measure={measure!r})."
            )

    def status(self, *codes: Array) -> Array:
        """The worst of `codes`, and of whether float32 can hold the weights."""
        lost = (self.rarity < 1e-30) & (self.guide is not None) & (float_type() == np.float32)
        return worst(*codes, when(lost, Status.PRECISION))

    def step_cap(self, max_steps: int | None, rounds: float = 0.0) -> Array:
        """Far above what `rounds` replications to a lane should take, or 1 if a single one is out
        of reach.
        """
        if max_steps is not None:
            return jnp.int32(min(as_count("max_steps", max_steps), 2**31 - 1))
        cap = jnp.minimum(
            100 * (rounds * self.cost + self.path + jnp.minimum(self.stall, 5e4)) + 50_000, 2.0**30
        )
        return jnp.where(self.path < _LONGEST, cap, 1).astype(jnp.int32)


def width(model: Repairable, guide: Guide | None, by_unit: bool) -> int:
    """About how many numbers a step handles for each trajectory."""
    diagram = guide.diagram.program.size // 4 if isinstance(guide, StructureGuide) else 0
    circuit = 0 if model.structure is None else analysis_of(model.structure).kernel.size // 16
    return diagram + circuit + (4 * sum(model.counts) if by_unit else len(model.counts))


def lanes_for(width: int) -> int:
    """As many trajectories as suit a CPU's cache, or fill an accelerator."""
    lanes = int(np.clip(2**16 // next_power_of_two(width), 128, 1024))
    return lanes if jax.default_backend() == "cpu" else 32 * lanes


@staged
def _on_host(model: Repairable, measure: str) -> tuple[Array, Array]:
    return load(model), chances(model, measure)[2]


def survey_on_host(model: Repairable, measure: str) -> tuple[Any, Any]:
    """The load and the guide's chances, or `None` for each if the model is traced."""
    return (
        outside_trace(lambda: _on_host(to_host(model), measure))
        if is_concrete(model)
        else (None, None)
    )


def _length(name: str, value: Any) -> Array:
    if value is not None:
        value = as_float(name, value)
        least = 0.0 if name == "warm_up" else np.finfo(np.float32).tiny
        require(
            name,
            value,
            lambda t: (t >= least) & (t < np.inf) & (t.ndim == 0),
            "one positive, finite time",
        )
    return value


def _prepare(
    model: Repairable, measure: str, warm_up: Any, window: Any, guided: bool, splits: Any
) -> Setup:
    check_measure(model, measure)
    busy, q = survey_on_host(model, measure)
    cycles = (
        model._memoryless_lives
        and measure != "unreliability"
        and warm_up is None
        and window is None
    )
    cycles = bool(cycles and (busy is None or model.repair is None or not busy > BUSY))
    guided |= measure == "mttf" and not cycles
    diagram = (
        logic.guiding_diagram(model.structure, q)
        if guided and model.structure is not None
        else None
    )
    lengths = _length("warm_up", warm_up), _length("window", window)
    arguments = stop_gradient(model), measure, cycles, guided, diagram, lengths, splits
    if not is_concrete(arguments):
        return _set_up(*arguments)
    return to_host(memoized(_solved, *arguments))


def _solved(*arguments: Any) -> Setup:
    return outside_trace(lambda: _set_up(*to_host(arguments)))


@staged
def _set_up(
    model: Repairable,
    measure: str,
    cycles: bool,
    guided: bool,
    diagram: Any,
    lengths: Any,
    splits: Any,
) -> Setup:
    guide = None
    rate = jnp.ones(())
    shares = jnp.ones(len(model.counts))
    need = jnp.ones(())
    if guided:
        guide = (
            group_guide(model, measure)
            if diagram is None
            else StructureGuide(*chances(model, measure), diagram)
        )
        rate, shares = guide.outlook(model)
        need = jnp.maximum(guide.gains(model, jnp.zeros((len(shares), 1), jnp.int32))[2][0], 1.0)
        guide = replace(guide, stretch=stretches(model, guide.fail, need))
    plan = course(model, measure, cycles, 1 / rate, shares, *lengths)
    pace = idle_pace(model, measure)

    horizon = plan.warm_up + jnp.where(jnp.isinf(plan.end(model)), 1 / rate, plan.end(model))
    path = 2 * jnp.exp(load(model)) if cycles else 1 + 2 * pace * horizon
    path = jnp.minimum(path, sum(model.counts)) if model.repair is None else path
    stall = share(2 * pace, mean_rates(model, measure)[1].min())
    setup = Setup(plan, guide, None, shares, need, rate / pace, path, path, stall)
    if splits is None:
        return setup

    assert guide is not None
    function, thresholds, retrials = splits
    levels = Levels.over(function, model, guide, thresholds)
    size = max(
        2 * lanes_for(width(model, guide, not model._markov or measure == "unreliability")), 1024
    )
    tails = survey(jax.random.key(0), model, guide, plan, levels, setup.caution, size)
    if retrials is None:
        levels = with_retrials(levels, tails, logic.depth(model))
    else:
        levels = replace(levels, copies=jnp.cumprod(jnp.append(1.0, retrials)))
    cost = path * jnp.maximum(share(levels.copies @ (tails[:-1] - tails[1:]), tails[0]), 1.0)
    return replace(setup, levels=levels, cost=cost)


def prepare_crude(
    model: Repairable, *, measure: str = "unavailability", warm_up: Any = None, window: Any = None
) -> Setup:
    """The course of a replication."""
    return _prepare(model, measure, warm_up, window, False, None)


def prepare_guide(
    model: Repairable, *, measure: str = "unavailability", warm_up: Any = None, window: Any = None
) -> Setup:
    """The course of a replication, and the approximation that steers it."""
    return _prepare(model, measure, warm_up, window, True, None)


def prepare_levels(
    model: Repairable,
    *,
    measure: str = "unavailability",
    importance: Importance = "auto",
    thresholds: Any = None,
    retrials: Any = None,
    warm_up: Any = None,
    window: Any = None,
) -> Setup:
    """The course of a replication, and thresholds and retrials from a pilot run."""
    if callable(importance):
        importance = take_option("importance", importance, USER_FUNCTIONS["importance"](model))
    else:
        one_of("importance", importance, FUNCTIONS)
    if thresholds is not None:
        thresholds = as_float("thresholds", thresholds)
        if (
            thresholds.ndim != 1
            or not len(thresholds)
            or (is_concrete(thresholds) and not np.all(np.diff(thresholds) > 0))
        ):
            raise ModelError(
                "thresholds must be a list of increasing values of the importance function."
            )
    if retrials is not None:
        retrials = as_float("retrials", retrials)
        if thresholds is None or retrials.shape not in ((), thresholds.shape):
            raise ModelError(
                "retrials needs thresholds=, and must be one number or one for each threshold."
            )
        require(
            "Each number of retrials",
            retrials,
            lambda r: (r >= 1) & (r % 1 == 0),
            "a whole number of at least 1",
        )
        retrials = retrials + np.zeros(thresholds.shape)
    return _prepare(model, measure, warm_up, window, True, (importance, thresholds, retrials))
