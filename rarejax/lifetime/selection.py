"""Which sets go in which level of `mlmc`. Any choice leaves the estimate unbiased."""

import math
from collections.abc import Callable

import jax
import numpy as np
from scipy.sparse import csr_array

from rarejax.core.arrays import Array, to_host
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.lifetime.laws import draw, each, laws_of
from rarejax.structure.set_list import SetList
from rarejax.system.model import System

_GROWTH = 4
_FEWEST = 128


@staged
def _pilot(model: System, size: int) -> Array:
    return draw(jax.random.key(0), laws_of(model), size)


@staged
def _log_chances(model: System, times: Array, working: bool) -> Array:
    return each(laws_of(model), lambda law, _: law.logsf(times) if working else law.logcdf(times))


def _set_times(model: System, sets: SetList, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the time `(sets, size)` of the chosen sets in a pilot, negated for path sets."""
    times = outside_trace(lambda: _pilot(to_host(model), size)) * (-1 if sets.paths else 1)
    order = np.argsort(times, axis=0)
    ranks = np.argsort(order, axis=0).astype(np.min_scalar_type(sets.n))
    ordered = np.sort(times, axis=0)
    latest = ranks[sets.members[sets.starts[:-1]]]
    sizes = sets.sizes
    for place in range(1, sizes.max()):
        longer = np.flatnonzero(sizes > place)
        latest[longer] = np.maximum(
            latest[longer], ranks[sets.members[sets.starts[longer] + place]]
        )
    return lambda chosen: ordered[latest[chosen], np.arange(size)]


def _in_pieces(function: Callable[[np.ndarray], np.ndarray], chosen: np.ndarray) -> np.ndarray:
    return np.concatenate([function(chosen[i : i + 2**14]) for i in range(0, len(chosen), 2**14)])


def by_source(model: System, sets: SetList) -> list[np.ndarray]:
    """Nagapetyan, Aslett and Vollmer's rule, on 100 samples: levels that double.

    Level 0 has the sets that fail soonest on average. Each later one adds those that would most
    shorten the lifetime of the level below.
    """
    count = len(sets)
    times = _set_times(model, sets, 100)
    top = max(math.floor(math.log2(count) - 2), 3)
    sizes = sorted({math.ceil(2.0 ** (level - top) * (count - 1) + 1) for level in range(top + 1)})
    rest = np.arange(count)
    parts = list[np.ndarray]()
    lifetime = np.full(100, np.inf)

    def gain(chosen: np.ndarray) -> np.ndarray:
        return (np.maximum(lifetime - times(chosen), 0.0) if parts else -times(chosen)).mean(1)

    for added in np.diff([0, *sizes]):
        rest = rest[np.argsort(-_in_pieces(gain, rest), kind="stable")]
        parts.append(rest[:added])
        rest = np.sort(rest[added:])
        lowest = _in_pieces(lambda chosen: times(chosen).min(0, keepdims=True), parts[-1])
        lifetime = np.minimum(lifetime, lowest.min(0))
    return parts


def by_likelihood(model: System | None, sets: SetList) -> list[np.ndarray]:
    """Levels that grow fourfold, with the sets likeliest to decide the lifetime first.

    A set's score is its exact probability of having failed by the time an independent copy of the
    system has, so it has none of the noise of a sampled one. Without a model, smaller sets come
    first.
    """
    count = len(sets)
    scores = -sets.sizes
    if model is not None:
        times = _set_times(model, sets, 32)
        host = to_host(model)
        lifetimes = np.abs(
            _in_pieces(lambda chosen: times(chosen).min(0, keepdims=True), np.arange(count)).min(0)
        )
        logs = np.maximum(
            outside_trace(lambda: _log_chances(host, np.sort(lifetimes)[1::2], sets.paths)), -1e4
        )
        members = csr_array(
            (np.ones(len(sets.members)), sets.members, sets.starts), (count, sets.n)
        )
        scores = np.logaddexp.reduce(members @ logs, axis=1)
    top = max(int(math.log(count / _FEWEST, _GROWTH)), int(count > 1))
    sizes = [math.ceil(count / _GROWTH**level) for level in range(top, 0, -1)]
    return np.split(np.argsort(-scores, kind="stable"), sizes)
