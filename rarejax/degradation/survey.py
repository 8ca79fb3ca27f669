"""What is learnt of a model before sampling it: the twist, and where conditioning can be trusted.

A sample of n races cannot show what it never meets. Failures drawn under the twist do show it: if
an integrand is r times the probability on a share s of them, runs much shorter than r lose that
share without a trace in their error. See Chatterjee and Diaconis (2018) on the size of importance
samples.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, float_type, is_concrete, namespace, stop_gradient
from rarejax.core.estimator import check_model
from rarejax.core.host import memoized
from rarejax.core.staged import staged
from rarejax.core.validation import one_of
from rarejax.degradation import twist as twists
from rarejax.degradation.exposure import Horizons, horizons
from rarejax.degradation.integrand import given_stages, longest_terms
from rarejax.degradation.model import Degradation
from rarejax.degradation.stages import Race
from rarejax.degradation.tails import Tails, tabulate

PILOT = 4096
INTEGRANDS = ("stage", "shock")
TWISTS = ("adaptive", "exponential")


class Survey(eqx.Module):
    """The `prepared` option. A field is `None` if it was not asked for, or if no stage is random."""

    twist: twists.Twist | None = None
    exponential: twists.Twist | None = None
    horizons: Horizons | None = None
    log_p: Array = None
    weights: Array = None
    """Of the pilot's failures. They sum to 1."""
    ratios: Array = None
    """For each of `INTEGRANDS`, its size over the probability at those failures."""
    abrupt: Array = None
    """Whether the longest stage is often so narrow that its integrand is a step, whose gradient is
    a spike.
    """

    @property
    def variances(self) -> Array:
        """The relative variance of one observation of each integrand."""
        return namespace(self).maximum((self.weights * self.ratios).sum(-1) - 1, 0.0)

    @property
    def penalties(self) -> Array:
        """The variances, with a handicap on an integrand that would give a poor gradient."""
        return self.variances + 100.0 * self.abrupt * np.array([1, 0])

    def misled(self, n: int) -> Array:
        """For each integrand, whether what `n` samples would rarely meet is over half their
        standard error.
        """
        xp = namespace(self)
        size = float(max(n, 2000))
        seen = self.ratios <= size / 10
        variance = xp.where(seen, self.weights * self.ratios, 0.0).sum(-1) - 1
        return xp.where(seen, 0.0, self.weights).sum(-1) > 0.5 * xp.sqrt(
            xp.maximum(variance, 0.01) / size
        )


def race_of(model: Degradation) -> Race:
    return Race.of(model._groups(range(model.exposed, model.count)), model.shock)


def prepare(model: Degradation) -> Survey:
    """Tabulate the model's tails and draw a pilot of failures. It works on traced numbers too."""
    return once(_with_pilot, check_model("prepare", model, Degradation))


def prepare_twist(model: Degradation, *, twist: str = "adaptive") -> Survey:
    """Tabulate the model's tails and the twist. It works on traced numbers too."""
    one_of("twist", twist, TWISTS)
    return once(_with_twist, check_model("prepare", model, Degradation), twist)


def once(function: Callable[..., Any], model: Degradation, *static: Any) -> Any:
    """`function(model, *static)`. For concrete numbers it runs at once, even under jit, and is
    remembered.
    """
    if not is_concrete(model):
        return function(stop_gradient(model), *static)
    with jax.core.eval_context(), np.errstate(over="ignore"):
        return memoized(function, jax.tree.map(lambda x: np.array(x, float_type()), model), *static)


def _with_twist(model: Degradation, twist: str) -> Survey:
    found, tails = _tables(model)
    if twist == "adaptive" or tails is None:
        return found
    return replace(found, exponential=_exponential(model, tails))


def _with_pilot(model: Degradation) -> Survey:
    found = prepare_twist(model)
    return found if found.twist is None else replace(found, **_pilot(model, found.twist))


@staged
def _tables(model: Degradation) -> tuple[Survey, Tails | None]:
    race = race_of(model)
    if not race.groups:
        return Survey(), None
    tails = tabulate(race)
    exposure = None if model.repair is None else horizons(race, tails)
    return Survey(twists.adaptive(race, tails), horizons=exposure), tails


@staged
def _exponential(model: Degradation, tails: Tails) -> twists.Twist:
    return twists.exponential(race_of(model), tails)


@staged
def _pilot(model: Degradation, twist: twists.Twist) -> dict[str, Array]:
    race = race_of(model)
    pilot = twists.draw_failures(jax.random.key(0), race, twist, PILOT)
    failed = pilot.log_weight > -np.inf
    weights = jnp.where(failed, jax.nn.softmax(pilot.log_weight), 0.0)
    log_p = jax.nn.logsumexp(pilot.log_weight) - np.log(PILOT)

    terms, needed, first = longest_terms(race, pilot.times, pilot.shock)
    # The terms of the stages that matter rise and fall together, so the sum is so many times one of
    # them.
    log_terms = -jnp.log(jnp.sum(jnp.where(first, weights, 0.0).sum(1) ** 2))
    on_stage = jnp.where(first, terms, 0.0).sum(0) + log_terms + pilot.log_shock_ratio
    logs = jnp.stack([on_stage, given_stages(race, pilot.times)])
    ratios = jnp.where(failed, jnp.exp(jnp.minimum(logs - log_p, 69.0)), 0.0)
    slack = jnp.where(first, pilot.times - needed, 0.0).sum(0)
    steps = jnp.where(
        pilot.times.sum(0) + race.offset - pilot.shock > 1000 * slack, weights, 0.0
    ).sum()
    return {"log_p": log_p, "weights": weights, "ratios": ratios, "abrupt": steps > 0.01}
