"""Importance sampling, from a given proposal or from a mixture over every design point found."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import keys, normal, random
from rarejax.core.arrays import Array, Key, stop_gradient
from rarejax.core.errors import ModelError, listing
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import estimator
from rarejax.core.keys import AnyKey
from rarejax.core.staged import staged
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_float
from rarejax.dist.base import Distribution
from rarejax.limit_state import mixture
from rarejax.limit_state.copula import factor
from rarejax.limit_state.design_points import DesignPoints, ridge_probes, scattered, search
from rarejax.limit_state.inputs import Inputs
from rarejax.limit_state.mixture import Mixture
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.space import AnyModel, evaluate, failed, namespace_of
from rarejax.limit_state.tally import Sampled, block_size, stream, weigh, weighted_estimate


class Proposed(Sampled):
    """The details of a method that samples from a mixture, which can be given again as `proposal`."""

    proposal: Mixture


@estimator(LimitState)
def importance_sampling(
    key: Key, model: LimitState, n: int, *, proposal: Any = None, starts: int = 64
) -> Estimate:
    """Importance sampling.

    Args:
        proposal: Independent laws in physical units, given like the model's inputs (a mapping may
            name only some); or centres in normal space, one in each row; or the `details.proposal`
            of an earlier run. By default, a mixture over the design points that `starts` searches
            find.
    """
    if proposal is None:
        search_key, key = keys.split(key)
        found = find_design_points(search_key, model, starts)
        return sample(
            "importance_sampling", key, model, n, Mixture.over(found), found.calls, doubt(found)
        )
    proposal = as_proposal(model, proposal)
    if isinstance(proposal, Mixture):
        return sample("importance_sampling", key, model, n, proposal)
    tallies = _tallies(key, model, n, lambda key, size: _draw_laws(key, model, proposal, size), 0)
    status = when(~_covers(proposal, model.inputs), Status.OUT_OF_RANGE)
    return weighted_estimate("importance_sampling", tallies, n, status=status)


def find_design_points(key: AnyKey, model: AnyModel, starts: int) -> DesignPoints:
    found = search(model, scattered(key, model.dimension, starts))
    probes, live = ridge_probes(keys.fold_in(key, 1), found, np.repeat([0.3, 0.9], 32))
    ridge, bent = (live & failed(evaluate(model, probes, live))).reshape(2, -1).any(1)
    spread = 1 + 0.6 * bent / model.dimension**0.5
    return found._replace(
        crowded=found.crowded | ridge, calls=found.calls + live.sum(), spread=spread
    )


def doubt(found: DesignPoints) -> Array:
    """The status of a method that relies on these being all the design points."""
    return worst(
        when(~found.live[0], Status.NOT_CONVERGED), when(found.crowded, Status.OUT_OF_RANGE)
    )


def sample(
    method: str,
    key: AnyKey,
    model: AnyModel,
    n: int,
    q: Mixture,
    spent: Array = 0,
    status: Array = Status.OK,
) -> Estimate:
    """The estimate from `n` points of `q`, after `spent` calls went into making it."""
    q = stop_gradient(q)
    tallies = _tallies(key, model, n, lambda key, size: mixture.draw(key, q, size), len(q.weight))
    return weighted_estimate(
        method, tallies, spent + n, lambda failures: Proposed(failures, q), status
    )


def _tallies(
    key: AnyKey, model: AnyModel, n: int, points: Callable[[AnyKey, int], Any], width: int
) -> Any:
    def draw(key: AnyKey, live: Array) -> Any:
        point_key, slope_key = keys.split(key)
        u, log_weights = stop_gradient(points(point_key, len(live)))
        return weigh(slope_key, model, u, log_weights, live)

    return stream(model, draw, key, n, block_size(max(model.dimension, width)))


def as_proposal(model: AnyModel, proposal: Any) -> Mixture | Inputs:
    d = model.dimension
    inputs = model.inputs
    if isinstance(proposal, Mapping):
        if extra := [name for name in proposal if name not in inputs.keys()]:  # noqa: SIM118
            raise ModelError(
                f"proposal names {listing(extra)}, but the inputs are {listing(inputs.keys())}."
            )
        proposal = [proposal.get(name, law) for name, law in inputs.items()]
    listed = isinstance(proposal, list | tuple) and any(hasattr(law, "logpdf") for law in proposal)
    if listed or isinstance(proposal, Distribution):
        proposal = Inputs(proposal)
    elif not isinstance(proposal, Mixture | Inputs):
        xp = namespace_of(model)
        centres = xp.atleast_2d(as_float("proposal", proposal))
        proposal = Mixture(
            xp.ones(len(centres)), centres, xp.ones(len(centres)), xp.ones(len(centres))
        )
    shape = (len(proposal),) if isinstance(proposal, Inputs) else proposal.mean.shape[1:]
    if shape != (d,):
        raise ModelError(
            f"proposal is for {' by '.join(map(str, shape))} inputs, but the model has {d}."
        )
    return proposal


def _supports(laws: Inputs) -> Array:
    return jnp.stack(
        [jnp.stack([jnp.asarray(end, float) for end in law.support]) for law in laws.values()], 1
    )


@staged
def _covers(proposal: Inputs, inputs: Inputs) -> Array:
    """Whether the proposal can reach every point that the inputs can."""
    (low, high), (least, most) = stop_gradient((_supports(proposal), _supports(inputs)))
    return jnp.all((least == most) | ((low <= least) & (high >= most)))


def _draw_laws(key: AnyKey, model: AnyModel, proposal: Inputs, n: int) -> tuple[Array, Array]:
    noise = random.normal(key, (model.dimension, n))
    return _from_laws(*stop_gradient((model.inputs, model.correlation, proposal)), noise)


@staged
def _from_laws(
    inputs: Inputs, correlation: Array | None, proposal: Inputs, noise: Array
) -> tuple[Array, Array]:
    """The proposal's points at this `noise`, in the model's normal space, and their log weights."""
    x = proposal._apply("from_normal", noise)
    constant = jnp.equal(*_supports(inputs))[:, None]
    z = jnp.where(constant, noise, inputs._apply("to_normal", x))
    possible = jnp.all(jnp.isfinite(z), 0)
    z = jnp.where(possible, z, 0.0)
    u = (
        z
        if correlation is None
        else jax.scipy.linalg.solve_triangular(factor(correlation), z, lower=True)
    )
    marginal = jnp.where(constant, 0.0, inputs._apply("logpdf", x) - proposal._apply("logpdf", x))
    log_weights = (marginal + normal.logpdf(u) - normal.logpdf(z)).sum(0)
    if correlation is not None:
        log_weights -= jnp.log(jnp.diag(factor(correlation))).sum()
    return u, jnp.where(possible, log_weights, -np.inf)
