"""How a measure is made of runs of a sampler.

Most measures take one run. The others are made as follows:

- A curve has a mission for each of its times. They share their random numbers.
- The mean down time is the unavailability times the MTBF. Long outages may hold the one and short
  outages the other, so each has a run that is steered for itself.
- In the long run, what is never repaired has failed, and is left out of the model.
- A system that starts down for want of components that fail on demand stays down. The runs are of
  one that starts up, and the known probability of that scales their result.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import clock, trees
from rarejax.core.arrays import is_concrete, namespace, stop_gradient
from rarejax.core.composed import Affine, Product
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary, revise, status_codes, summary_of
from rarejax.core.gradients import nan_gradient
from rarejax.core.host import outside_trace
from rarejax.core.status import worst
from rarejax.core.summary import Summary
from rarejax.core.types import AnyArray, Array, Float, Int, Key, Times
from rarejax.repairable import demands, variants
from rarejax.repairable.model import (
    LONG_RUN_MEASURES,
    MEAN_TIMES,
    Repairable,
    check_measure,
    with_time,
)
from rarejax.repairable.preparation import SamplerSetup, other_preparation
from rarejax.simulation.replication import POINT_UNAVAILABILITY
from rarejax.structure.structure import analysis_of
from rarejax.system.times import as_times

# Tuned: times within this factor share a preparation. That changes only the variance. Checked on
# tests/problems/stress/repairable_over_time.py.
_BAND_OF_TIMES = 2.0


class DownTimeSetup(eqx.Module):
    """What `prepare` returns for the mean down time."""

    unavailability: SamplerSetup
    mtbf: SamplerSetup


class Missions(eqx.Module):
    """The times of a curve whose set-ups have the same shapes, and so share compiled code.

    Attributes:
        setups: The set-up of each band of times, along the first axis of every array.
        places: The places of these times among all of them.
        bands: The band of each.
    """

    setups: SamplerSetup
    places: Int[AnyArray, " missions"]
    bands: Int[AnyArray, " missions"]


class CurveSetup(eqx.Module):
    """What `prepare` returns for a curve. The set-up of the latest time comes first."""

    missions: tuple[Missions, ...]


Prepared = SamplerSetup | DownTimeSetup | CurveSetup
Prepare = Callable[[Repairable, str], SamplerSetup]
"""`prepare(model, measure)` for one run, whose measure is one of `simulation.replication`."""
Sample = Callable[[Key, Repairable, SamplerSetup, str], Estimate]
"""`sample(key, model, setup, measure)` makes that run."""


def prepare_runs(
    prepare: Prepare, model: Repairable, measure: str, times: Times | None
) -> Prepared:
    """The set-ups of all the runs that a measure takes."""
    check_measure(model, measure, times)
    _check_can_be_sampled(model, measure)
    model = _on_host_if_concrete(_in_runs, stop_gradient(model), measure, times)
    if times is not None:
        return _prepare_curve(prepare, model, _over_time(measure), as_times(times, finite=True))
    if measure == "mdt":
        return DownTimeSetup(prepare(model, "unavailability"), prepare(model, "mtbf"))
    return prepare(model, measure)


def estimate_by_runs(
    sample: Sample,
    key: Key,
    model: Repairable,
    measure: str,
    times: Times | None,
    prepared: Prepared | None,
) -> Estimate:
    """The estimate of a measure, from the runs that it takes."""
    check_measure(model, measure, times)
    model = _in_runs(model, measure, times)

    def run(key: Key, model: Repairable, setup: SamplerSetup, measure: str) -> Estimate:
        return _with_start(sample(key, model, setup, measure), model, measure)

    if times is not None and isinstance(prepared, CurveSetup):
        at = jnp.asarray(as_times(times, finite=True))
        if sum(len(each.places) for each in prepared.missions) == len(at):
            return _curve(sample, key, model, _over_time(measure), at, prepared)
    elif times is None and measure == "mdt" and isinstance(prepared, DownTimeSetup):
        down = run(jax.random.fold_in(key, 0), model, prepared.unavailability, "unavailability")
        between = run(jax.random.fold_in(key, 1), model, prepared.mtbf, "mtbf")
        return _joined(Product(_summary(down), _summary(between)), down, between)
    elif times is None and isinstance(prepared, SamplerSetup):
        return run(key, model, prepared, measure)
    raise other_preparation(measure)


def leading_run(model: Repairable, measure: str, times: Times | None) -> tuple[Repairable, str]:
    """The model and the measure of the run that a plan is made for: the latest, or the first."""
    model = _in_runs(model, measure, times)
    if times is not None:
        return with_time(model, _latest(as_times(times, finite=True))), _over_time(measure)
    return model, "unavailability" if measure == "mdt" else measure


def leading_setup(prepared: Prepared) -> SamplerSetup:
    """The set-up of that run."""
    if isinstance(prepared, CurveSetup):
        return trees.member(prepared.missions[0].setups, 0)
    return prepared.unavailability if isinstance(prepared, DownTimeSetup) else prepared


def count_runs(measure: str, times: Times | None) -> int:
    if times is not None:
        return len(as_times(times))
    return 2 if measure == "mdt" else 1


def _check_can_be_sampled(model: Repairable, measure: str) -> None:
    on_demand = model._fails_on_demand
    if not on_demand.any():
        return
    assert model.structure is not None
    analysis_of(model.structure).require_coherent("Failure on demand", "Give each one a life.")
    if measure == "mttf" and model.repair is None and not demands.is_failed_by(model, ~on_demand):
        raise ModelError(
            "The system lasts for ever if its components that fail on demand work, so its MTTF is"
            " infinite. Ask for measure='unreliability'."
        )


def _on_host_if_concrete(function: Callable[..., Any], *arguments: Any) -> Any:
    """Concrete numbers stay so even under `jit`, so that the preparation can read them."""
    if is_concrete(arguments):
        return outside_trace(lambda: function(*arguments))
    return function(*arguments)


def _in_runs(model: Repairable, measure: str, times: Times | None) -> Repairable:
    """The model that is simulated."""
    if times is None and measure in LONG_RUN_MEASURES:
        return variants.in_long_run(model)
    return model


def _over_time(measure: str) -> str:
    return POINT_UNAVAILABILITY if measure == "unavailability" else measure


def _latest(times: Float[AnyArray, " times"]) -> Float[AnyArray, ""]:
    xp = namespace(times)
    return xp.where(times.max() > 0, times.max(), 1.0)


def _lengths(times: Float[AnyArray, " times"]) -> Float[AnyArray, " times"]:
    """The length of each mission. The answer at time 0 is known, so any length will do for it."""
    return namespace(times).where(times > 0, times, stop_gradient(_latest(times)))


def _prepare_curve(
    prepare: Prepare, model: Repairable, measure: str, times: Float[AnyArray, " times"]
) -> CurveSetup:
    lengths = _lengths(stop_gradient(times))
    band_of = np.zeros(len(times), int)
    if is_concrete(lengths):
        lengths = np.asarray(lengths)
        band_of = (np.log(lengths.max() / lengths) // np.log(_BAND_OF_TIMES)).astype(int)

    # For each layout, the set-ups that have it and the places of their times.
    by_layout: dict[Any, list[tuple[SamplerSetup, Int[np.ndarray, " _missions"]]]] = {}
    for band in np.unique(band_of):
        clock.check()
        places = np.flatnonzero(band_of == band)
        setup = prepare(with_time(model, lengths[places].max()), measure)
        by_layout.setdefault(trees.layout(setup), []).append((setup, places))

    def missions(setups: tuple[SamplerSetup, ...], places: tuple[np.ndarray, ...]) -> Missions:
        bands = np.repeat(np.arange(len(setups), dtype=np.int32), list(map(len, places)))
        return Missions(trees.stacked(setups), np.concatenate(places).astype(np.int32), bands)

    return CurveSetup(tuple(missions(*zip(*each, strict=True)) for each in by_layout.values()))


def _curve(
    sample: Sample,
    key: Key,
    model: Repairable,
    measure: str,
    times: Float[Array, " times"],
    prepared: CurveSetup,
) -> Estimate:
    lengths = _lengths(times)

    def run_missions(missions: Missions) -> Estimate:
        setups = trees.map_arrays(jnp.asarray, missions.setups)

        def run(length_and_band: tuple[Float[Array, ""], Int[Array, ""]]) -> Estimate:
            length, band = length_and_band
            setup = trees.member(setups, band)
            return revise(sample(key, with_time(model, length), setup, measure), details=None)

        return jax.lax.map(run, (lengths[missions.places], jnp.asarray(missions.bands)))

    order = jnp.argsort(jnp.concatenate([each.places for each in prepared.missions]))
    results = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves)[order], *map(run_missions, prepared.missions)
    )
    factor, offset = _effect_of_start(model, measure)
    # No mission can give the slope at time 0.
    offset = nan_gradient(offset + jnp.zeros(len(times)), jnp.where(times > 0, 0.0, times))
    return _joined(Affine(_summary(results), factor * (times > 0), offset), results)


def _effect_of_start(
    model: Repairable, measure: str
) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The factor and the offset that turn the measure of a system that starts up into the whole."""
    if not demands.can_start_down(model):
        return jnp.ones(()), jnp.zeros(())
    starts_down, starts_up = demands.start_probabilities(model)
    if measure == "mtbf":
        return 1 / starts_up, jnp.zeros(())
    counts_being_down = measure not in (*MEAN_TIMES, "expected_failures")
    return starts_up, starts_down * counts_being_down


def _with_start(result: Estimate, model: Repairable, measure: str) -> Estimate:
    if not demands.can_start_down(model):
        return result
    summary = Affine(_summary(result), *_effect_of_start(model, measure))
    return revise(_joined(summary, result), details=result.details)


def _summary(result: Estimate) -> Summary:
    summary = summary_of(result)
    assert summary is not None
    return summary


def _joined(summary: Summary, *runs: Estimate) -> Estimate:
    """The estimate of `summary`, with the worst status and all the evaluations of these runs."""
    status = worst(*(jnp.max(status_codes(each)) for each in runs))
    evaluations = sum(jnp.sum(each.n_evals, dtype=float) for each in runs)
    return from_summary(runs[0].method, summary, evaluations, status=status)
