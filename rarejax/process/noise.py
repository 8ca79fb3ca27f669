"""Drawing the noise of a step, for many lanes at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import normal
from rarejax.core.elementary import log, log1p
from rarejax.core.types import AnyArray, Array, Float, Key
from rarejax.dist.base import Distribution
from rarejax.dist.simple import LogNormal, Normal, Uniform
from rarejax.limit_state.inputs import Inputs, apply_marginals, as_point, laws_by_kind
from rarejax.process.model import Noise

Draws = Float[Array, "components lanes"]
Keys = Callable[[int], Key]
"""Gives an independent key for each whole number."""


def as_inputs(noise: Noise) -> Inputs:
    """The noise as a list of its components' laws."""
    return noise if isinstance(noise, Inputs) else Inputs([noise])


def as_argument(noise: Noise, z: Float[AnyArray, " components"]) -> Any:
    """One draw as `step` takes it: a number, a vector or a dictionary."""
    return as_point(noise, z) if isinstance(noise, Inputs) else z[0]


def sample(keys: Keys, noise: Noise, lanes: int) -> Draws:
    """Independent draws, each law's by its own sampler."""

    def draw(kind: int, law: Distribution, rows: np.ndarray) -> Draws:
        return law.sample(keys(kind), (len(rows), lanes))

    return _by_kind(noise, draw)


def quantiles(noise: Noise, below: Draws, above: Draws) -> Draws:
    """The points with these probabilities below and above them. The smaller one is used."""
    return _by_kind(noise, lambda _, law, rows: _quantile(law, below[rows], above[rows]))


def log_density(noise: Noise, z: Draws) -> Float[Array, " lanes"]:
    return apply_marginals(as_inputs(noise), "logpdf", z).sum(0)


def supports(noise: Noise) -> Float[Array, "components 2"]:
    """The least and the greatest value of each component."""

    def ends(_: int, law: Distribution, rows: np.ndarray) -> Draws:
        return jnp.hstack([jnp.broadcast_to(end, (len(rows), 1)) for end in law.support])

    return _by_kind(noise, ends)


def _by_kind(noise: Noise, rows_of: Callable[[int, Distribution, np.ndarray], Draws]) -> Draws:
    """One call serves all the components of a kind, so the program grows with the kinds alone."""
    kinds = laws_by_kind(as_inputs(noise))
    parts = []
    for kind, (law, rows) in enumerate(kinds):
        as_column = jax.tree.map(lambda parameter: parameter[:, None], law)
        parts.append(rows_of(kind, as_column, rows))
    if len(parts) == 1:
        return parts[0]
    grouped_order = np.concatenate([rows for _, rows in kinds])
    return jnp.concatenate(parts)[np.argsort(grouped_order)]


def _quantile(law: Distribution, below: Draws, above: Draws) -> Draws:
    is_lower = below < above
    tail = jnp.minimum(below, above)
    # The commonest noises have forms that are several times as quick as the general one.
    if isinstance(law, Uniform):
        from_end = tail * (law.high - law.low)
        return jnp.where(is_lower, law.low + from_end, law.high - from_end)
    if isinstance(law, Normal | LogNormal):
        distance = normal.upper_quantile(tail)
        return law.from_normal(jnp.where(is_lower, -distance, distance))
    return law.ilogsf(jnp.where(is_lower, log1p(-tail), log(tail)))
