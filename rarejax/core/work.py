"""One block of a run, and the ways to draw it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rarejax.core import profile
from rarejax.core.estimate import Estimate
from rarejax.core.graph.cost import EXPECTED_ASKS
from rarejax.core.keys import KeyWords, from_words
from rarejax.core.registry import Options, Uncompiled
from rarejax.core.staged import InStages, traced
from rarejax.core.types import AnyArray, UInt


class Work(NamedTuple):
    """All that the blocks of a run share. The model's functions must already have been traced."""

    estimator: Callable[..., Estimate]
    key: KeyWords
    model: Any
    n: Any
    options: Options


def run_block(work: Work, index: UInt[AnyArray, ""]) -> Estimate:
    """Block number `index`, as a JAX function."""
    key = jax.random.fold_in(from_words(work.key), index)
    return work.estimator(key, work.model, work.n, **work.options)


def in_numpy(work: Work) -> Uncompiled:
    """The blocks of `work`, from its estimator's graph. What is affordable is in units of `n`."""
    first = np.uint32(0)

    def block(key: KeyWords, n: int) -> Estimate:
        sized = work._replace(key=key, n=n)
        with profile.planning():
            return traced(run_block, sized, first).on_numpy(sized, first)

    with profile.planning():
        graph = traced(run_block, work, first).whole
    affordable_blocks = graph.compile_seconds / EXPECTED_ASKS / graph.numpy_seconds
    return Uncompiled(work.n, block=block, affordable_evals=affordable_blocks * work.n)


def try_block(work: Work, index: int) -> Estimate:
    """A block as the driver compiles it, so that a planner's pilot and the run share a program."""
    return InStages(run_block, work, np.uint32(index))(np.uint32(index))
