"""The rough numbers of a concrete model, in NumPy. They decide shapes and methods."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import to_host
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Bool, Float
from rarejax.repairable.committor.structure import rates_and_probabilities
from rarejax.repairable.mean_rates import load, mean_rates
from rarejax.repairable.model import Repairable

# Tuned: the committors that know one time scale are trusted while the longest outage is within this
# factor of the shortest. Checked on the "large" kinds of tests/problems/stress/repairable.py.
_LIKE_TIME_SCALES = 12.0


class HostSummary(NamedTuple):
    """What the means of the laws say of a model.

    Attributes:
        load: See `mean_rates.load`.
        q: The q of `StructureCommittor`.
        failure_rate: The rate at which one unit of each type fails.
        type_rates: The rate at which each type fails, by the number of its units that are failed.
        repair_time: The mean repair time of each type, which is infinite if it has no repair.
        outage: The same, shortened by the end of a mission.
        propagation: The probability that a failure of each type spreads to each type.
        on_demand: Whether each type fails on demand. Its rate of failure is then 0.
    """

    load: Float[AnyArray, ""]
    q: Float[AnyArray, " types"]
    failure_rate: Float[AnyArray, " types"]
    type_rates: Float[AnyArray, "types failed"]
    repair_time: Float[AnyArray, " types"]
    outage: Float[AnyArray, " types"]
    propagation: Float[AnyArray, "types types"]
    on_demand: Bool[AnyArray, " types"]

    @property
    def has_usable_rates(self) -> bool:
        """Whether all are positive and finite. That takes valid laws, and some repair."""
        rates = self.failure_rate[~self.on_demand]
        numbers = np.concatenate([rates, [self.repair_time.min()], self.outage])
        return bool(np.all(np.isfinite(numbers) & (numbers > 0)))

    @property
    def is_stiff(self) -> bool:
        """Whether some repairs are so much slower than others that one spans many of those."""
        return self.has_usable_rates and bool(
            self.outage.max() > _LIKE_TIME_SCALES * self.outage.min()
        )


@staged
def _summarise(model: Repairable, measure: str) -> HostSummary:
    rates, q = rates_and_probabilities(model, measure)
    counts = np.array(model.counts, np.int32)[:, None]
    failed = np.minimum(np.arange(counts.max(), dtype=np.int32), counts)
    sources, targets = model._propagation_pairs.T
    no_propagation = jnp.zeros((len(counts), len(counts)))
    return HostSummary(
        load=load(model),
        q=q,
        failure_rate=rates.failure,
        type_rates=rates.failure[:, None] * model._units_at_risk(failed),
        repair_time=1 / mean_rates(model, measure).repair,
        outage=1 / rates.repair,
        propagation=no_propagation.at[sources, targets].set(model._propagation_probabilities),
        on_demand=jnp.asarray(model._fails_on_demand),
    )


def summarise_on_host(model: Repairable, measure: str) -> HostSummary:
    """The summary of a model with concrete numbers, even if the caller is being traced."""
    return outside_trace(lambda: _summarise(to_host(model), measure))
