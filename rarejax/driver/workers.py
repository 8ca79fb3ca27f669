"""Running blocks on every core, and handing them back in order."""

import os
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import PyTree, to_host
from rarejax.core.estimate import Estimate
from rarejax.core.registry import run_block
from rarejax.driver.planning import Job

T = TypeVar("T")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def blocks(job: Job, model: Any, first: int, target: Callable[[], int]) -> Generator[Estimate]:
    """Blocks `first`, `first + 1`, ... with NumPy leaves, for as long as they are below `target()`."""
    plan = job.plan
    if plan.block is not None:
        host = plan.block
        return in_order(lambda i: to_host(host(jax.random.fold_in(job.key, i), plan.n)), first, target, 1)
    model, options = on_device((model, dict(plan.options)))

    def compiled(index: int) -> Estimate:
        return to_host(run_block(job.method.estimator, job.key, np.uint32(index), model, plan.n, options))

    return in_order(compiled, first, target, core_count())


def in_order(work: Callable[[int], T], first: int, target: Callable[[], int], threads: int) -> Generator[T]:
    """`work(i)` for each `i` from `first` that is below `target()`, which may change between items."""

    def in_float64(index: int) -> T:
        with jax.enable_x64(True):  # The setting belongs to a thread.
            return work(index)

    index = first
    # The first item compiles, which two threads would do twice.
    while index < target() and (index == first or threads == 1):
        yield work(index)
        index += 1
    pending: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads) as executor:
        try:
            while index < target():
                while len(pending) < 2 * threads and index + len(pending) < target():
                    pending.append(executor.submit(in_float64, index + len(pending)))
                yield pending.popleft().result()
                index += 1
        finally:
            executor.shutdown(cancel_futures=True)
