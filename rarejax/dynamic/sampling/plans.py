"""Which events to force in each path, and the weight that makes up for it.

Let f be the relaxation, and u_i the chance that its variable i is true. A *plan* draws a state x of
the variables, given that f(x) holds, and then forces each variable that is true with the
probability φ_i. Let r_i be the likelihood of event i's own history if it is forced, over that if it
is not. Summed over all the plans, the density of a path over its natural one is

    Σ_x f(x) Π_(x_i true) u_i (φ_i r_i + 1 - φ_i) Π_(x_i false) (1 - u_i) / P(f),

which is one pass over the decision diagram. A path thus has the same weight whichever plan drew it.

The relaxation may hold cut sets that no order can complete, and those could take nearly every plan.
So plans come from a mixture, in which some make all the rare events about equally likely, and one
forces nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import random
from rarejax.core.types import Array, Bool, Float, Key
from rarejax.dynamic.sampling.relaxation import Guide
from rarejax.simulation.lanes import categorical, safe_divide


class _Component(NamedTuple):
    """One kind of plan.

    Attributes:
        share: Its share of the paths.
        flattening: How far the log of each small u_i is moved towards that of a common value.
        forces_all: Whether φ_i is 1. Otherwise an event that is likely anyway is forced only in so
            far as it is critical, so that it fails as often as it does given that the top has.
    """

    share: float
    flattening: float
    forces_all: bool


# Tuned: where the relaxation is right, the first two do nearly all the good, and the rest cost half
# as much again. Checked on tests/problems/stress/dynamic.py.
_COMPONENTS = (
    _Component(0.50, flattening=0.0, forces_all=False),
    _Component(0.15, flattening=0.0, forces_all=True),
    _Component(0.15, flattening=0.5, forces_all=False),
    _Component(0.15, flattening=1.0, forces_all=False),
)
# Derived: with the common value 1 / (2 n), at least 60% of the plans force no needless event.
_NEEDLESS_EVENTS = 0.5
# Derived: these keep each variable possible and uncertain, in float32 too.
_LEAST_CHANCE = 1e-35
_GREATEST_CHANCE = 1 - 1e-6


class Mixture(NamedTuple):
    """The u_i, the φ_i, the P(f) and the share of each component. What is left forces nothing."""

    u: Float[Array, "variables components"]
    phi: Float[Array, "variables components"]
    total: Float[Array, " components"]
    share: Float[Array, " components"]


def criticalities(guide: Guide, u: Float[Array, "variables cases"]) -> tuple[Array, Array]:
    """P(f) in each case, and the share of it that would go if each variable were false."""
    total, pull_back = jax.vjp(lambda u: guide.walk.total(u, 1 - u), u)
    (birnbaum,) = pull_back(jnp.ones_like(total))
    return total, jnp.clip(safe_divide(u * birnbaum, total), 0.0, 1.0)


def by_variable(
    guide: Guide, events: Array, coins: Array, owners: Array | float
) -> Float[Array, "variables cases"]:
    for_owners = jnp.broadcast_to(owners, (len(guide.owners), events.shape[1]))
    return jnp.concatenate([events, coins, for_owners])[guide.variables]


def mixture_of(
    guide: Guide, events: Float[Array, "events 1"], coins: Float[Array, "dependencies 1"]
) -> Mixture:
    """From the chance that each event is down, and that each coin comes up."""
    share, flattening, forces_all = map(np.array, zip(*_COMPONENTS, strict=True))
    natural = jnp.clip(
        by_variable(guide, events, coins, guide.owners), _LEAST_CHANCE, _GREATEST_CHANCE
    )
    can_be_forced = by_variable(guide, jnp.ones_like(events), jnp.ones_like(coins), 0.0)
    common = _NEEDLESS_EVENTS / can_be_forced.sum()
    u = jnp.maximum(natural, natural ** (1 - flattening) * common**flattening)

    total, critical = criticalities(guide, u)
    given_failure = u + (1 - u) * critical
    phi = jnp.maximum(critical / given_failure, 1 - natural / u)
    is_usable = total > np.finfo(total.dtype).tiny
    return Mixture(u, jnp.where(forces_all, 1.0, phi) * can_be_forced, total, share * is_usable)


def draw(key: Key, guide: Guide, mixture: Mixture, lanes: int) -> Bool[Array, "variables lanes"]:
    """Which variables are forced in each lane."""
    component_key, state_key, forcing_key = jax.random.split(key, 3)
    shares = jnp.append(mixture.share, 1 - mixture.share.sum())
    component = categorical(shares[:, None], random.uniform(component_key, (lanes,)))
    is_steered = component < len(_COMPONENTS)
    component = jnp.minimum(component, len(_COMPONENTS) - 1)
    u = mixture.u[:, component]
    is_true = guide.walk(state_key, u, 1 - u, lanes)
    return is_steered & is_true & (random.uniform(forcing_key, u.shape) < mixture.phi[:, component])


def log_weight(
    guide: Guide, mixture: Mixture, log_r: Float[Array, "variables lanes"]
) -> Float[Array, " lanes"]:
    """The log of the natural density of each path over that of the mixture."""
    u = mixture.u[..., None]
    forced = u * mixture.phi[..., None]
    # The diagram skips a variable on the understanding that its two weights add up to 1.
    log_forced = jnp.log(forced) + log_r[:, None]
    log_sum = jnp.logaddexp(log_forced, jnp.log1p(-forced))
    unit = jnp.exp(-log_sum)
    true = jnp.exp(log_forced - log_sum) + (u - forced) * unit
    false = (1 - u) * unit
    passed = guide.walk.total(true.reshape(len(u), -1), false.reshape(len(u), -1))

    log_ratio = log_sum.sum(0) + jnp.log(passed.reshape(len(_COMPONENTS), -1))
    log_terms = log_ratio + jnp.log(safe_divide(mixture.share, mixture.total))[:, None]
    log_natural = jnp.full_like(log_terms[:1], jnp.log(1 - mixture.share.sum()))
    return -jax.nn.logsumexp(jnp.concatenate([log_terms, log_natural]), axis=0)
