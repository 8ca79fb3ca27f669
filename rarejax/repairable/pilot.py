"""The pilot run that measures how often each value of the importance function is reached.

Natural cycles measure the low values, and importance sampling the high ones, so one short run
covers them all, however rare the highest is.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import add_at, fusion_barrier
from rarejax.core.types import AnyArray, Array, Float, Key
from rarejax.repairable.committor.base import CommittorApproximation
from rarejax.repairable.cut_set_approximation import failure_depth
from rarejax.repairable.importance_function import SplittingLevels
from rarejax.repairable.measure_specific import Lanes, Observer, simulate_biased_cycles
from rarejax.repairable.model import Repairable
from rarejax.repairable.simulators.demand_draws import DemandGuide
from rarejax.repairable.simulators.select import simulator_for
from rarejax.simulation.lanes import safe_divide
from rarejax.simulation.replication import ReplicationScheme

# The pilot affects only the efficiency of splitting. These are checked on the tables of
# `python -m bench.repairable`, in whose f_R a poor pilot would show.
# Tuned: natural cycles are believed while they have this many events, for an error of about 7%.
_ENOUGH_NATURAL_EVENTS = 200
# Tuned: the pilot stops after this many steps for each failure needed, and this many more. A longer
# one would follow the long cycles of a busy system further, and delay the first answer.
_STEPS_PER_FAILURE = 20
_EXTRA_STEPS = 200


def pilot_tails(
    key: Key,
    model: Repairable,
    committor: CommittorApproximation,
    scheme: ReplicationScheme,
    levels: SplittingLevels,
    *,
    demand_guide: DemandGuide | None,
    defensive_weight: Float[AnyArray, ""],
    lanes: int,
) -> Float[Array, " cells+1"]:
    """The mean number of events of a cycle in each cell or above it, and lastly of its failures."""
    bins = len(levels.cumulative_retrials) + 1
    Phi = levels.importance_function(model, committor, scheme)

    def count_events(counts: Float[Array, " 2*bins"], now: Lanes) -> Float[Array, " 2*bins"]:
        # The natural cycles count in the first half, and the biased ones in the second.
        cell = fusion_barrier(levels.thresholds.cell_of(Phi(now.state)))
        weight = jnp.where(now.mask, now.likelihood_ratio, 0.0)
        return add_at(counts, cell + bins * now.in_biased_cycle, weight)

    cycles = _cycles_to_first_failure(model, scheme)
    run = simulate_biased_cycles(
        key,
        simulator_for(model, cycles, scored=False, demand_guide=demand_guide),
        cycles,
        committor,
        defensive_weight=defensive_weight,
        replications=lanes,
        lanes=lanes,
        max_steps=_STEPS_PER_FAILURE * failure_depth(model) + _EXTRA_STEPS,
        observer=Observer(count_events, jnp.zeros(2 * bins)),
    )
    counts = run.record.reshape(2, bins).at[1, -1].set(run.sums.reward.sum())
    natural, biased = jax.lax.cumsum(counts, 1, reverse=True)

    # Above the last cell that the natural cycles measure well, follow the biased tails.
    last_natural = jnp.maximum((natural >= _ENOUGH_NATURAL_EVENTS).sum() - 1, 0)
    spliced = biased * safe_divide(natural[last_natural], biased[last_natural])
    upper_tails = jnp.where(spliced > 0, spliced, natural)
    tails = jnp.where(np.arange(bins) <= last_natural, natural, upper_tails)
    return jax.lax.cummin(tails) / (lanes / 2)


def _cycles_to_first_failure(model: Repairable, scheme: ReplicationScheme) -> ReplicationScheme:
    """The pilot's scheme, whose reward is 1 if the system fails, whatever the measure."""
    return replace(
        scheme,
        measure="unreliability" if scheme.is_mission else "mttf",
        regenerative=scheme.regenerative or (model._is_markov and scheme.is_window),
        warm_up=0 * scheme.warm_up,
        window=np.inf + scheme.window,
        renewed=jnp.zeros((), bool),
    )
