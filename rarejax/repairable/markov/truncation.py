"""Bounds on what a truncated chain leaves out, after Muntz, de Souza e Silva and Goyal (1989).

The chain keeps the states with up to d failed units. A path that goes beyond them is on an
*excursion*, until every unit works again. Its number of failed units is at most that of a birth and
death process, which rises at the rate Λ of all the failures together, and falls at the slowest rate
of repair for each busy crew. So the excursion lasts on average at most

    B = Σ_(k <= d + 1) Σ_(j >= k) (1 / μ_j) Π_(k <= i < j) Λ / μ_i.

The system may be down for none of that time or for all of it. It may fail on none of those events
or on all.
"""

from typing import NamedTuple

import numpy as np

from rarejax.core.arrays import namespace, stop_gradient
from rarejax.core.types import AnyArray, Float
from rarejax.repairable.markov.chain import MarkovChain, type_rates
from rarejax.repairable.markov.layout import Layout
from rarejax.repairable.model import Repairable


class Excursion(NamedTuple):
    """Upper bounds on the mean length of an excursion, and on the rate of failures in it."""

    time: Float[AnyArray, ""]
    failure_rate: Float[AnyArray, ""]


def can_be_bounded(layout: Layout) -> bool:
    """Whether units fail one at a time, all are repaired, and only a failure fails the system."""
    structure = layout.model.structure
    is_coherent = structure is None or structure.coherent
    return is_coherent and not layout.pairs and bool(layout.is_repaired.all())


def excursion(model: Repairable, chain: MarkovChain) -> Excursion:
    failure_rates, repair_rates = stop_gradient(type_rates(model))
    xp = namespace(failure_rates)
    is_in_chain = (chain.members > 0).any(0)
    rise = (failure_rates * np.array(model.counts) * is_in_chain).sum()
    slowest_repair = xp.where(is_in_chain, repair_rates, np.inf).min()

    k = np.arange(1, sum(model.counts) + 1)
    log_fall = xp.log(slowest_repair * np.minimum(k, model._n_crews))
    # This is the log of the product over i < k.
    log_products = xp.pad(xp.cumsum(xp.log(rise) - log_fall)[:-1], (1, 0))
    largest = log_products.max()
    from_k_on = xp.cumsum(xp.exp(log_products - largest - log_fall)[::-1])[::-1]
    log_descents = xp.log(from_k_on) + largest - log_products
    return Excursion(xp.where(k <= chain.level.max() + 1, xp.exp(log_descents), 0.0).sum(), rise)
