"""Which sets each level of `mlmc` adds. Any choice leaves the estimate unbiased.

The symbols are those of Nagapetyan, Aslett and Vollmer. C_i(τ) is the time at which cut set i
fails, which is the greatest of its members' lifetimes τ, and the system's lifetime is the least of
those. Negating the times turns path sets into cut sets, so the same code serves both.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from scipy.sparse import csr_array

from rarejax.core.arrays import to_host
from rarejax.core.host import outside_trace
from rarejax.core.staged import staged
from rarejax.core.types import Array, Float, Int
from rarejax.lifetime.laws import draw_lifetimes, laws_of, map_laws
from rarejax.structure.set_list import SetList
from rarejax.system.model import System

SetIndices: TypeAlias = Int[np.ndarray, " sets"]

# Cited: the pilot of Nagapetyan, Aslett and Vollmer ("Selecting the levels").
_SOURCE_SAMPLES = 100

# Tuned: a sample draws and ranks every component however few sets it tries, so small levels and
# close ones save nothing. Checked on the table of savings in `bench.lifetime`.
_GROWTH = 4
_FEWEST_SETS = 128

# Tuned: these lifetimes only say at which times to score the sets, and every second one is used.
# More would cost a pass over the whole list each. Checked on the same table.
_LIKELIHOOD_SAMPLES = 32

_LEAST_LOG_PROBABILITY = -1e4  # It stands for log 0, so that impossible sets are still ordered.
_SETS_AT_ONCE = 2**14  # It bounds the memory of the sets' times.


@staged
def _draw_pilot(model: System, size: int) -> Float[Array, "components size"]:
    return draw_lifetimes(jax.random.key(0), laws_of(model), size)


@staged
def _log_probabilities(
    model: System, times: Float[Array, " times"], working: bool
) -> Float[Array, "components times"]:
    return map_laws(
        laws_of(model), lambda law, _: law.logsf(times) if working else law.logcdf(times)
    )


class _PilotTimes:
    """C_i(τ) for every set i and each sample τ of a pilot. It is negated for path sets."""

    def __init__(self, model: System, sets: SetList, samples: int) -> None:
        sign = -1 if sets.paths else 1
        times = outside_trace(lambda: _draw_pilot(to_host(model), samples)) * sign
        self._sorted_times = np.sort(times, axis=0)

        # A set's time is held as the rank of its last member, which as a rule takes one byte.
        order = np.argsort(times, axis=0)
        ranks = np.argsort(order, axis=0).astype(np.min_scalar_type(sets.n))
        last_ranks = ranks[sets.members[sets.starts[:-1]]]
        sizes = sets.sizes
        for place in range(1, sizes.max()):
            longer = np.flatnonzero(sizes > place)
            members = sets.members[sets.starts[longer] + place]
            last_ranks[longer] = np.maximum(last_ranks[longer], ranks[members])
        self._last_ranks = last_ranks

    def __call__(self, chosen: SetIndices) -> Float[np.ndarray, "sets samples"]:
        samples = np.arange(self._sorted_times.shape[1])
        return self._sorted_times[self._last_ranks[chosen], samples]

    def lifetime(self, chosen: SetIndices) -> Float[np.ndarray, " samples"]:
        """The lifetime of a system that has only the chosen sets."""
        return _in_pieces(lambda piece: self(piece).min(0, keepdims=True), chosen).min(0)


def _in_pieces(
    function: Callable[[SetIndices], Float[np.ndarray, "rows ..."]], chosen: SetIndices
) -> Float[np.ndarray, "..."]:
    starts = range(0, len(chosen), _SETS_AT_ONCE)
    return np.concatenate([function(chosen[start : start + _SETS_AT_ONCE]) for start in starts])


def by_source(model: System, sets: SetList) -> list[SetIndices]:
    """The sets that each level adds, by the paper's rule ("Selecting the levels").

    Of M sets, level l has ceil(2 ** (l - L) (M - 1) + 1), where L = max(floor(log2(M) - 2), 3).
    Level 0 takes those of least mean C_i(τ). Each later level adds those with the greatest

        δ_i = mean(T_{l-1} - min(C_i(τ), T_{l-1})).
    """
    M = len(sets)
    L = max(math.floor(math.log2(M) - 2), 3)
    # On a very short list some levels would be equal, and those are dropped.
    sizes = sorted({math.ceil(2.0 ** (level - L) * (M - 1) + 1) for level in range(L + 1)})
    C = _PilotTimes(model, sets, _SOURCE_SAMPLES)
    T = np.full(_SOURCE_SAMPLES, np.inf)

    def earliness(chosen: SetIndices) -> Float[np.ndarray, " sets"]:
        return (-C(chosen)).mean(1)

    def delta(chosen: SetIndices) -> Float[np.ndarray, " sets"]:
        return np.maximum(T - C(chosen), 0.0).mean(1)

    additions = []
    remaining = np.arange(M)
    for level, count in enumerate(np.diff([0, *sizes])):
        scores = _in_pieces(delta if level else earliness, remaining)
        ranked = remaining[np.argsort(-scores, kind="stable")]
        additions.append(ranked[:count])
        remaining = np.sort(ranked[count:])
        T = np.minimum(T, C.lifetime(ranked[:count]))
    return additions


def by_likelihood(model: System | None, sets: SetList) -> list[SetIndices]:
    """The sets that each level adds, with those likeliest to decide the lifetime first.

    In 100 samples most sets have δ_i = 0, so the paper's rule leaves them in no useful order. Our
    score is a set's probability of having failed by the time that an independent copy of the system
    has. It is exact given that time, and so tells all the sets apart. With no model, because its
    numbers are traced, the smaller sets come first.
    """
    M = len(sets)
    scores = -sets.sizes if model is None else _log_likelihoods(model, sets)
    L = max(int(math.log(M / _FEWEST_SETS, _GROWTH)), int(M > 1))
    sizes = [math.ceil(M / _GROWTH ** (L - level)) for level in range(L)]
    return np.split(np.argsort(-scores, kind="stable"), sizes)


def _log_likelihoods(model: System, sets: SetList) -> Float[np.ndarray, " sets"]:
    """log Σ_t Π P(member has failed by t), over sampled lifetimes t of the system."""
    C = _PilotTimes(model, sets, _LIKELIHOOD_SAMPLES)
    lifetimes = np.sort(np.abs(C.lifetime(np.arange(len(sets)))))[1::2]
    on_host = to_host(model)
    log_probabilities = outside_trace(lambda: _log_probabilities(on_host, lifetimes, sets.paths))
    log_probabilities = np.maximum(log_probabilities, _LEAST_LOG_PROBABILITY)
    ones = np.ones(len(sets.members))
    incidence = csr_array((ones, sets.members, sets.starts), (len(sets), sets.n))
    return np.logaddexp.reduce(incidence @ log_probabilities, axis=1)
