"""One block of a run, and the ways to draw it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Array
from rarejax.core.estimate import Estimate
from rarejax.core.graph.cost import EXPECTED_ASKS
from rarejax.core.keys import from_words
from rarejax.core.registry import Options, Uncompiled
from rarejax.core.staged import InStages, traced

Work = tuple[Callable[..., Estimate], Array, Any, Any, Options]
"""An estimator, the words of a key, a traced model, `n` and options."""


def run_block(work: Work, index: Array) -> Estimate:
    """Block number `index`, as a JAX function."""
    estimator, words, model, n, options = work
    return estimator(jax.random.fold_in(from_words(words), index), model, n, **options)


def in_numpy(work: Work) -> Uncompiled:
    """The blocks of `work` from the graph of its estimator. What is affordable is counted in units
    of `n`.
    """
    estimator, _, model, n, options = work
    first = np.uint32(0)

    def block(words: np.ndarray, n: int) -> Estimate:
        sized = estimator, words, model, n, options
        return traced(run_block, sized, first).on_numpy(sized, first)

    graph = traced(run_block, work, first).whole
    blocks = graph.compile_seconds / EXPECTED_ASKS / graph.numpy_seconds
    return Uncompiled(n, block=block, affordable_evals=blocks * n)


def try_block(work: Work, index: int) -> Any:
    """A block as the driver compiles it, so that a planner's pilot and the run share one program."""
    return InStages(run_block, work, np.uint32(index))(np.uint32(index))
