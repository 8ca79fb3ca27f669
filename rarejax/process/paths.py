"""Sample paths that lead to failure.

They come from a weighted ensemble whose bins follow the learned chance of failure. The walkers that
fail are drawn in proportion to their weights, and are traced back through their parents. The
ensemble is run twice with the same random numbers, first to find those lines of descent and then to
record their states, so the states of the other walkers are never stored.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.keys import key_words
from rarejax.core.types import Float, Int, Key
from rarejax.core.validation import as_count
from rarejax.process.model import Process
from rarejax.process.pilot.ensemble import Bins, Indices, Moved, even_bins, move
from rarejax.process.pilot.host import Values
from rarejax.process.pilot.survey import Survey

# Tuned: enough walkers to a bin that the weights within it are steady. Checked by the law of the
# paths' lengths in tests/process/test_paths.py.
_WALKERS = 2048
_BINS = 32
# Tuned: pushes make the weights noisier, so they are used only if failure needs a rare draw.
_PUSHED_SHARE = 0.2
# Derived: the ensemble ends when under 1% of the failures are still to come.
_LOG_STILL_TO_COME = -5.0
# Derived: walkers whose log chance is this far below the start's matter little, and share a bin.
_LOG_CHANCE_BELOW_START = 5.0
# Derived: the parents of this many strides take 256 MB.
_MOST_STRIDES = 2**16


@dataclass(frozen=True)
class FailurePaths:
    """Paths of a process that end in failure. `paths[i]` is the states of one, from the start.

    Attributes:
        states: The states, shaped like the model's `start` after an axis of paths and one of steps.
            A path that is shorter than the longest repeats its last state.
        margins: The value of `g` at each of them.
        lengths: The step at which each path fails.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, noise, lambda x: 30 - x, steps=25)
        >>> paths = rj.process.failure_paths(jax.random.key(0), walk, 3)
        >>> print(len(paths), paths[0][0], paths[0][-1] >= 30)
        3 0.0 True
    """

    states: Any
    margins: Float[np.ndarray, "paths steps"]
    lengths: Int[np.ndarray, " paths"]

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: int) -> Any:
        length = self.lengths[index]
        return jax.tree.map(lambda leaf: leaf[index, : length + 1], self.states)


class _Stride(NamedTuple):
    """The walkers after a stride, with their weights and the walkers that they were copied from."""

    moved: Moved
    log_weight: Values
    parents: Indices


def failure_paths(key: Key, model: Process, count: int = 10) -> FailurePaths:
    """Draw paths of a process that lead to failure, to see how it happens.

    Their law is close to that of the process given that it fails. They are not independent, since
    they may share their early steps. A process with neither `steps` nor `stop` is followed from its
    last visit to the start, or if it has none, for as long as it takes to forget the start. A path
    that meets NaN counts as failing there, which shows where a model is undefined.

    Args:
        key: A JAX random key.
        model: The process, with concrete numbers.
        count: The number of paths.

    Returns:
        The `FailurePaths`, which `rarejax.plot.failure_paths` draws.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> noise = rj.dist.Normal(0, 1)
        >>> walk = rj.Process(lambda x, z: x + z, 0.0, noise, lambda x: 30 - x, steps=25)
        >>> paths = rj.process.failure_paths(jax.random.key(0), walk, 20)
        >>> print(paths.lengths.min() > 15)  # Failing early would need still larger steps.
        True
    """
    count = as_count("count", count)
    with (
        host_scope("process.failure_paths", key, model) as (key, model),
        profile.planning(),
        np.errstate(all="ignore"),
    ):
        traced = to_host(check_model("failure_paths", model, Process).traced())
        if not traced.valid():
            raise ModelError("The process has a parameter that is out of range.")
        has_end = traced.steps is not None or "stop" in traced.functions
        survey = Survey(key_words(key), traced, "probability" if has_end else "mttf")
        start = survey.host.observe(survey.host.start)
        if start.is_failed[0] or start.has_ended[0] or survey.solution is None:
            raise ModelError(
                "No path to failure was found. Check that failure is possible, and that the start"
                " is neither failed nor stopped."
            )
        seed = int(survey.generator.integers(2**63))
        x, margins = _recorded(survey, seed, _lines_of_descent(survey, seed, count))
    lengths = (~(margins > 0)).argmax(1)
    steps = np.minimum(np.arange(lengths.max() + 1), lengths[:, None])
    each = np.arange(count)[:, None]
    return FailurePaths(traced.layout.unpacked(x[each, steps]), margins[each, steps], lengths)


def _strides(survey: Survey, seed: int) -> Iterator[_Stride]:
    host = survey.host
    assert survey.solution is not None and survey.chance is not None
    horizon = float(survey.course.warm_up or np.inf) if host.horizon is None else host.horizon
    pushed_share = _PUSHED_SHARE if survey.needs_rare_draw else 0.0
    # A push lasts for a whole stride, so a single rare draw needs strides of one step.
    stride = 1 if pushed_share else survey.solution.stride
    strata = survey.strata_towards_failure if pushed_share else survey.strata
    lowest = survey.solution.log_probability - _LOG_CHANCE_BELOW_START

    generator = np.random.default_rng(seed)
    x = host.starts(_WALKERS)
    log_weight = np.zeros(_WALKERS)
    parents = np.zeros(_WALKERS, int)
    log_failed = -np.inf
    steps_left = horizon
    for _ in range(_MOST_STRIDES):
        steps = int(min(stride, steps_left))
        steps_left -= steps
        moved = move(host, generator, strata, x, steps, pushed_share=pushed_share)
        arrival = moved.arrival
        log_weight = log_weight + moved.log_ratio
        yield _Stride(moved, log_weight, parents)

        log_failed = np.logaddexp.reduce(log_weight[arrival.is_failed], initial=log_failed)
        (alive,) = np.nonzero(~arrival.is_failed & ~arrival.has_ended)
        if not len(alive) or not steps_left:
            return
        left = np.full(len(alive), steps_left, float)
        log_chance = survey.chance(arrival.x[:, alive], arrival.margin[alive], left)
        if np.logaddexp.reduce(log_weight[alive] + log_chance) < log_failed + _LOG_STILL_TO_COME:
            return
        bins = Bins(even_bins(log_chance.clip(lowest)[None], _BINS), log_weight[alive])
        chosen, log_weight = bins.resampled(generator, _WALKERS)
        parents = alive[chosen]
        x = arrival.x[:, parents]


def _lines_of_descent(survey: Survey, seed: int, count: int) -> Int[np.ndarray, "strides paths"]:
    """The walker that each path is in each stride. After its failure, any will do."""
    parents = []
    failures = []
    for number, (moved, log_weight, own_parents) in enumerate(_strides(survey, seed)):
        parents.append(own_parents.astype(np.int16))
        (failed,) = np.nonzero(moved.arrival.is_failed)
        failures.append((np.full(len(failed), number), failed, log_weight[failed]))
    strides, walkers, log_weights = map(np.concatenate, zip(*failures, strict=True))
    if not len(walkers):
        raise ModelError("No path reached failure. Try another key, or check that it is possible.")
    weights = np.exp(log_weights - log_weights.max())
    chosen = survey.generator.choice(len(weights), count, p=weights / weights.sum())

    lines = np.zeros((strides[chosen].max() + 2, count), int)
    for number in reversed(range(len(lines) - 1)):
        of_later = parents[min(number + 1, len(parents) - 1)][lines[number + 1]]
        lines[number] = np.where(strides[chosen] == number, walkers[chosen], of_later)
    return lines[:-1]


def _recorded(
    survey: Survey, seed: int, lines: Int[np.ndarray, "strides paths"]
) -> tuple[Float[np.ndarray, "paths steps state"], Float[np.ndarray, "paths steps"]]:
    start = survey.host.observe(survey.host.starts(lines.shape[1]))
    x = [start.x]
    margins = [start.margin]
    for walkers, stride in zip(lines, _strides(survey, seed), strict=False):
        x += [arrival.x[:, walkers] for arrival in stride.moved.states]
        margins += [arrival.margin[walkers] for arrival in stride.moved.states]
    return np.transpose(x, (2, 0, 1)), np.transpose(margins)
