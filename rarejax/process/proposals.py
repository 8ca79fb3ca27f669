"""The changes of the noise that importance sampling draws from: a user's, or a learned one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from rarejax.core import random
from rarejax.core.arrays import fusion_barrier, look_up
from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.core.user.function import UserFunction
from rarejax.process import noise
from rarejax.process.chance import Chance
from rarejax.process.model import Noise
from rarejax.process.options import drawn_from
from rarejax.process.tracing import States, TracedProcess
from rarejax.simulation.lanes import row_numbers


class Proposed(NamedTuple):
    """A draw of the noise in each lane.

    Attributes:
        z: The draw.
        likelihood_ratio: Its natural density over the one that it was drawn from.
        misses_support: Whether the proposal cannot give some values that the noise can.
    """

    z: noise.Draws
    likelihood_ratio: Float[Array, " lanes"]
    misses_support: Bool[Array, " lanes"]


class GivenProposal(eqx.Module):
    """The user's laws, or the traced function of the state that gives them."""

    laws: Noise | UserFunction

    def draw(
        self, keys: noise.Keys, model: TracedProcess, x: States, steps_left: Float[Array, " lanes"]
    ) -> Proposed:
        count = model.components
        u = random.uniform(keys(0), (count, x.shape[-1]))
        laws = self.laws
        if isinstance(laws, UserFunction):
            drawn = model.on_lanes(laws, x, steps_left, u)
        else:
            drawn = jax.vmap(lambda u: drawn_from(laws, u), -1, -1)(u)
        z, (log_density,), low, high = jnp.split(drawn, [count, count + 1, 2 * count + 1])
        natural = noise.supports(model.noise)
        misses_support = ((low > natural[:, :1]) | (high < natural[:, 1:])).any(0)
        return Proposed(z, jnp.exp(noise.log_density(model.noise, z) - log_density), misses_support)


class LearnedProposal(eqx.Module):
    """Each component's range is cut into strata, whose probabilities depend on the state.

    Within a stratum the noise keeps its own law. So the likelihood ratio is that of the two
    probabilities of the stratum, whatever the law is and however `step` uses it.

    Attributes:
        chance: The table whose entries the rows of `cumulative` follow, by the steps that will be
            left after the draw.
        below: The natural probability below each stratum.
        above: That above it.
        mass: That within it. Strata of no mass pad the count to a power of two.
        cumulative: The proposal's probability below each stratum, and lastly 1.
    """

    chance: Chance
    below: Float[AnyArray, "components strata"]
    above: Float[AnyArray, "components strata"]
    mass: Float[AnyArray, "components strata"]
    cumulative: Float[AnyArray, "entries components strata+1"]

    def draw(
        self, keys: noise.Keys, model: TracedProcess, x: States, steps_left: Float[Array, " lanes"]
    ) -> Proposed:
        count, strata = self.mass.shape
        lanes = x.shape[-1]
        entry = self.chance.nearest_entry(x, model.margins(x), steps_left - 1)
        row = (entry * count + row_numbers(count)) * (strata + 1)
        u, within = (random.uniform(keys(stream), (count, lanes)) for stream in range(2))
        row, u = fusion_barrier((row, u))

        # A binary search for the stratum that holds u.
        cumulative = self.cumulative.ravel()
        place = row
        half = strata // 2
        while half:
            place = fusion_barrier(place + half * (look_up(cumulative, place + half) < u))
            half //= 2

        stratum = place - row + row_numbers(count) * strata
        proposed = look_up(cumulative, place + 1) - look_up(cumulative, place)
        natural = [look_up(each.ravel(), stratum) for each in (self.below, self.above, self.mass)]
        proposed, below, above, mass = fusion_barrier((proposed, *natural))
        z = noise.quantiles(model.noise, below + within * mass, above + (1 - within) * mass)
        return Proposed(z, (mass / proposed).prod(0), jnp.zeros(lanes, bool))


Proposal = GivenProposal | LearnedProposal
