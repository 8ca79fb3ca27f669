"""The set-up that the samplers share: the replication scheme, the committor and the levels.

Its shapes depend on the layout of the model alone, so it also runs on a traced model. It uses a
fixed key, so it is the same for every run.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock
from rarejax.core.arrays import is_concrete, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.host import memoized, outside_trace
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Array, ArrayLike, Float, Int
from rarejax.core.validation import as_count, as_float, require
from rarejax.repairable.committor.base import CommittorApproximation, repair_stretch
from rarejax.repairable.committor.select import (
    Recipe,
    recipe_for_one_time_scale,
    recipe_for_steering,
)
from rarejax.repairable.committor.structure import structure_committor
from rarejax.repairable.cut_set_approximation import failure_depth
from rarejax.repairable.host_summary import summarise_on_host
from rarejax.repairable.importance_function import Importance, SplittingLevels
from rarejax.repairable.independent_types import depends_only_on_means
from rarejax.repairable.insensitivity import exponential_twin
from rarejax.repairable.lane_counts import count_lanes
from rarejax.repairable.mean_rates import first_failure_rate, load, mean_rates
from rarejax.repairable.model import Repairable, with_time
from rarejax.repairable.pilot import pilot_tails
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.repairable.warm_up import replication_scheme
from rarejax.simulation import thresholds
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import OF_MISSIONS, POINT_UNAVAILABILITY, ReplicationScheme
from rarejax.structure.diagram import CompiledDiagram

# Tuned: above this load a cycle has over 2 exp(5), or 300, events and a very uneven length, so
# windows are used despite their bias. Checked on "worn-busy" and the "crowded" problems of
# tests/problems/repairable.py.
MOST_LOAD_FOR_CYCLES = 5.0
# Tuned: a biased cycle departs from the committor about 0.8 times on its way to failure, within
# these limits for one step. More would waste cycles, and less would leave the likelihood ratio
# unguarded where the committor is wrong. Checked on the "policy" and "logic" problems.
_DEPARTURES_PER_CYCLE = 0.8
_DEFENSIVE_WEIGHT_RANGE = (0.01, 0.25)
# Tuned: the fewest cycles of the pilot run, of which half are biased.
_FEWEST_PILOT_LANES = 1024
# The default cap on steps is there to end a run that would never end. A run that reaches it has the
# status STEP_CAP, so these cannot bias a result unseen.
_STEP_CAP_MARGIN = 100
_STEP_CAP_EXTRA = 50_000
_MOST_EVENTS_IN_REPAIR = 5e4
_LONGEST_REPLICATION = 2e6
# Derived: in failures of units, these double from one to beyond the longest replication.
_MISSIONS_TRIED = 2.0 ** np.arange(22)

Setups = TypeVar("Setups")
"""One `SamplerSetup`, or a pytree of them."""


class SamplerSetup(eqx.Module):
    """What the `prepare` function of a sampler returns. All its numbers are rough.

    Attributes:
        scheme: What a replication is.
        committor: The approximate committor, unless the sampler has no use for it.
        levels: The importance function, its thresholds and their retrials, for splitting.
        shares: Each type's share of the answer.
        failures_needed: How many failures of units it takes to fail the system.
        rarity: The fraction of the failures of units that fail the system.
        path_events: How many events one replication takes.
        total_events: The same, with its retrials.
        repair_events: How many events can come during the slowest repair.
        demand_guide: What steers the components that fail on demand, if there are any.
    """

    scheme: ReplicationScheme
    committor: CommittorApproximation | None
    levels: SplittingLevels | None
    shares: Float[AnyArray, " types"]
    failures_needed: Float[AnyArray, ""]
    rarity: Float[AnyArray, ""]
    path_events: Float[AnyArray, ""]
    total_events: Float[AnyArray, ""]
    repair_events: Float[AnyArray, ""]
    demand_guide: DemandGuide | None = None

    @property
    def defensive_weight(self) -> Float[Array, ""]:
        """The defensive part of each biased step. See `ChangeOfMeasure`."""
        return jnp.clip(_DEPARTURES_PER_CYCLE / self.failures_needed, *_DEFENSIVE_WEIGHT_RANGE)

    def step_cap(self, max_steps: int | None, replications_per_lane: float = 0.0) -> Int[Array, ""]:
        """The user's `max_steps`, or far more steps than a block should take.

        If a single replication is out of reach the cap is 1, so that the run says so at once.
        """
        if max_steps is not None:
            return jnp.int32(min(as_count("max_steps", max_steps), 2**31 - 1))
        expected = (
            replications_per_lane * self.total_events
            + self.path_events
            + jnp.minimum(self.repair_events, _MOST_EVENTS_IN_REPAIR)
        )
        cap = jnp.minimum(_STEP_CAP_MARGIN * expected + _STEP_CAP_EXTRA, 2.0**30)
        return jnp.where(self.path_events < _LONGEST_REPLICATION, cap, 1).astype(jnp.int32)

    def simulated(self, model: Repairable) -> Repairable:
        """The model whose events are drawn."""
        return model


class TwinSetup(SamplerSetup):
    """The set-up for sampling a model's exponential twin in its place. See `insensitivity`."""

    def simulated(self, model: Repairable) -> Repairable:
        return exponential_twin(model)


def prepare_by_means(prepare: Callable[[Repairable], Setups], model: Repairable) -> Setups:
    """What `prepare` gives for the exponential twin of a model that has one."""
    model = stop_gradient(model)
    if is_concrete(model):
        setup = prepare(outside_trace(lambda: exponential_twin(to_host(model))))
    else:
        setup = prepare(exponential_twin(model))

    def for_twin(each: SamplerSetup) -> TwinSetup:
        return TwinSetup(**{field.name: getattr(each, field.name) for field in fields(each)})

    return jax.tree.map(for_twin, setup, is_leaf=lambda node: isinstance(node, SamplerSetup))


def checked_setup(
    setup: SamplerSetup,
    model: Repairable,
    measure: str,
    *,
    needs_committor: bool = False,
    needs_levels: bool = False,
) -> SamplerSetup:
    """The `prepared` option of a sampler, if it suits the model, the measure and the method."""
    if isinstance(setup, TwinSetup):
        suits_laws = depends_only_on_means(model, measure)
    else:
        suits_laws = model._has_exponential_lives or not setup.scheme.regenerative
    suits = (
        setup.scheme.measure == measure
        and np.shape(setup.shares) == (len(model.counts),)
        and suits_laws
        and (setup.committor is not None or not needs_committor)
        and (setup.levels is not None or not needs_levels)
        and (setup.demand_guide is not None) == model._fails_on_demand.any()
    )
    if not suits:
        raise other_preparation(measure)
    return setup


def other_preparation(measure: str) -> ModelError:
    public = "unavailability" if measure == POINT_UNAVAILABILITY else measure
    return ModelError(
        "prepared= was made for another measure, method or kind of model."
        f" Use this estimator's prepare(model, measure={public!r}), with times= if there are any."
    )


class LevelOptions(NamedTuple):
    """The checked options of splitting. A pilot run settles those that are `None`."""

    importance: Importance
    thresholds: Float[AnyArray, " thresholds"] | None
    retrials: Float[AnyArray, " thresholds"] | None


class _Request(NamedTuple):
    """All that the numerical part of the set-up depends on, beside the model."""

    measure: str
    regenerative: bool
    recipe: Recipe | None
    recipe_for_shares: Recipe | None
    diagram_for_demands: CompiledDiagram | None
    warm_up: Float[AnyArray, ""] | None
    window: Float[AnyArray, ""] | None
    level_options: LevelOptions | None


def prepare_sampler(
    model: Repairable,
    measure: str,
    warm_up: ArrayLike | None,
    window: ArrayLike | None,
    *,
    steers: bool = False,
    level_options: LevelOptions | None = None,
) -> SamplerSetup:
    """Make the choices that fix shapes, and then do the numerical set-up or recall it.

    `steers` asks for a committor that is fit for importance sampling, and `level_options` for the
    levels of splitting.
    """
    summary = summarise_on_host(model, measure) if is_concrete(model) else None

    # The load of a traced model cannot be read, and is taken to be low.
    is_busy = (
        summary is not None and model.repair is not None and summary.load > MOST_LOAD_FOR_CYCLES
    )
    has_lengths = warm_up is not None or window is not None
    # Without repair, a cycle that ends only with the system's failure is a run to failure.
    is_renewed = model.repair is None or not model._has_lasting_failures
    has_cycles = model._has_exponential_lives and is_renewed and measure not in OF_MISSIONS
    regenerative = has_cycles and not has_lengths and not is_busy

    # The scheme of an MTTF depends on its rough value, which comes from the committor.
    needs_committor = level_options is not None or (measure == "mttf" and not regenerative)
    # A stiff system may fail in ways that only the better committors know of. The samplers that
    # are not steered need their shares, to allow for the failures that they have not seen.
    for_shares = None
    if not steers and summary is not None and summary.is_stiff:
        for_shares = recipe_for_steering(model, measure, summary)
    recipe = for_shares
    if steers:
        recipe = recipe_for_steering(model, measure, summary)
    elif needs_committor:
        recipe = recipe_for_one_time_scale(model, summary)

    for_demands = None
    if model._fails_on_demand.any():
        for_demands = recipe_for_one_time_scale(model, summary).diagram

    request = _Request(
        measure=measure,
        regenerative=regenerative,
        recipe=recipe,
        recipe_for_shares=for_shares,
        diagram_for_demands=for_demands,
        warm_up=_as_length("warm_up", warm_up, least=0.0),
        window=_as_length("window", window, least=float(np.finfo(np.float32).tiny)),
        level_options=level_options,
    )
    model = stop_gradient(model)
    if not is_concrete((model, request)):
        return _set_up_in_stages(model, request)
    return to_host(memoized(_set_up_on_host, model, request))


def _as_length(name: str, value: ArrayLike | None, least: float) -> Float[AnyArray, ""] | None:
    if value is None:
        return None
    length = as_float(name, value)
    rule = "one positive, finite time"
    require(name, length, lambda t: (t >= least) & (t < np.inf) & (t.ndim == 0), rule)
    return length


def _set_up_on_host(model: Repairable, request: _Request) -> SamplerSetup:
    return outside_trace(lambda: _set_up_in_stages(to_host(model), to_host(request)))


def _set_up_in_stages(model: Repairable, request: _Request) -> SamplerSetup:
    """A stage cannot be interrupted, and may take seconds for thousands of units."""
    clock.check()
    setup = _set_up(model, request._replace(level_options=None))
    if request.level_options is None:
        return setup
    clock.check()
    return _with_levels(model, setup, request.level_options)


@staged
def _set_up(model: Repairable, request: _Request) -> SamplerSetup:
    measure = request.measure
    committor: CommittorApproximation | None = None
    system_rate = jnp.ones(())
    shares = jnp.ones(len(model.counts))
    failures_needed = jnp.ones(())
    if request.recipe is not None:
        committor = request.recipe.committor(model, measure)
        system_rate, shares = committor.system_failure_rate(model)
        when_new = committor.ratios(model, model._none_failed)
        failures_needed = jnp.maximum(when_new.failures_needed[0], 1.0)
        stretch = repair_stretch(model, committor.failure_rate, failures_needed)
        committor = replace(committor, repair_stretch=stretch)
    if request.recipe_for_shares is not None:
        better = request.recipe_for_shares.committor(model, measure)
        system_rate, shares = better.system_failure_rate(model)

    demand_guide = None
    if request.diagram_for_demands is not None:
        with_demands = structure_committor(model, measure, request.diagram_for_demands)
        demand_guide = DemandGuide(with_demands.diagram, with_demands.q)
        _, own_shares = with_demands.system_failure_rate(model)
        shares = jnp.where(model._fails_on_demand, own_shares, shares)

    rough_mttf = 1 / system_rate
    if measure == "mttf" and model.repair is not None and model._has_lasting_failures:
        assert request.recipe is not None
        rough_mttf = _time_to_likely_failure(model, request.recipe)
    scheme = replication_scheme(
        model,
        measure,
        regenerative=request.regenerative,
        rough_mttf=rough_mttf,
        shares=shares,
        warm_up=request.warm_up,
        window=request.window,
    )
    unit_rate = first_failure_rate(model, measure)
    path_events = _path_events(model, scheme, unit_rate, rough_mttf)
    return SamplerSetup(
        scheme=scheme,
        committor=committor,
        levels=None,
        shares=shares,
        failures_needed=failures_needed,
        rarity=system_rate / unit_rate,
        path_events=path_events,
        total_events=path_events,
        repair_events=safe_divide(2 * unit_rate, mean_rates(model, measure).repair.min()),
        demand_guide=demand_guide,
    )


def _time_to_likely_failure(model: Repairable, recipe: Recipe) -> Float[Array, ""]:
    """The shortest mission in which the system is about as likely to fail as not.

    That stands for the MTTF of a system that grows weaker with each unit that is never repaired.
    """

    def failures_within(time: Float[Array, ""]) -> Float[Array, ""]:
        mission = with_time(model, time)
        rate, _ = recipe.committor(mission, "unreliability").system_failure_rate(mission)
        return rate * time

    times = _MISSIONS_TRIED / first_failure_rate(model, "mttf")
    return jnp.min(jnp.where(jax.lax.map(failures_within, times) > 0.5, times, times[-1]))


def _path_events(
    model: Repairable,
    scheme: ReplicationScheme,
    unit_rate: Float[Array, ""],
    rough_mttf: Float[Array, ""],
) -> Float[Array, ""]:
    """About how many events a replication takes. Each failure of a unit brings a repair."""
    if scheme.regenerative:
        events = 2 * jnp.exp(load(model))
    else:
        end_time = scheme.end_time(model.time)
        length = scheme.warm_up + jnp.where(jnp.isinf(end_time), rough_mttf, end_time)
        events = 1 + 2 * unit_rate * length
    return jnp.minimum(events, sum(model.counts)) if model.repair is None else events


@staged
def _with_levels(model: Repairable, setup: SamplerSetup, options: LevelOptions) -> SamplerSetup:
    """Run the pilot, and set the retrials from the probabilities that it finds."""
    committor = setup.committor
    assert committor is not None
    levels = SplittingLevels.without_retrials(
        options.importance, model, committor, options.thresholds
    )
    tails = pilot_tails(
        jax.random.key(0),
        model,
        committor,
        setup.scheme,
        levels,
        demand_guide=setup.demand_guide,
        defensive_weight=setup.defensive_weight,
        lanes=max(2 * count_lanes(model, committor), _FEWEST_PILOT_LANES),
    )
    if options.retrials is not None:
        r = thresholds.accumulate_retrials(options.retrials)
    elif levels.function == "auto" and levels.is_grid:
        r = thresholds.retrials_for_log_importance(levels.edges, tails, failure_depth(model))
    else:
        r = thresholds.optimal_retrials(tails)
    return replace(
        setup,
        levels=replace(levels, cumulative_retrials=r),
        total_events=setup.path_events * thresholds.cost_of_retrials(r, tails),
    )
