"""Running several members of a stack in one compiled call, in chunks that fit memory."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from rarejax.core.arrays import ceil_div, next_power_of_two
from rarejax.core.estimate import Estimate, revise
from rarejax.core.graph import cost
from rarejax.core.keys import from_words
from rarejax.core.registry import Options
from rarejax.core.staged import traced
from rarejax.core.types import AnyArray, Int, PyTree, UInt
from rarejax.core.work import Work, run_block
from rarejax.driver.planning import Job
from rarejax.driver.trees import map_arrays, member
from rarejax.driver.workers import Tasks, results

# These affect speed and memory alone. A CPU is fastest when a chunk fits its cache.
_CPU_BYTES = 2**23
_ACCELERATOR_BYTES = 2**30
_MOST_SOLVED_ON_CPU = 256
_MOST_ON_ACCELERATOR = 2**16

Members = Int[np.ndarray, " members"]


class Sampler(NamedTuple):
    """What the members of a chunk of blocks share."""

    estimator: Callable[..., Estimate]
    n: Any
    options: Options


class Blocks(NamedTuple):
    """What differs between the members of a chunk, along the first axis of every array."""

    key: UInt[AnyArray, "members 2"]
    stream: UInt[AnyArray, " members"]
    """Folded into the key. With common random numbers it is the same for all."""
    block: UInt[AnyArray, " members"]
    model: Any
    options: Options


def draw_chunk(sampler: Sampler, blocks: Blocks) -> Estimate:
    def draw(one: Blocks) -> Estimate:
        key = jax.random.key_data(jax.random.fold_in(from_words(one.key), one.stream))
        options = {**sampler.options, **one.options}
        return run_block(Work(sampler.estimator, key, one.model, sampler.n, options), one.block)

    # Mapping turns each conditional into both its branches, so a single member is not mapped.
    if len(blocks.key) == 1:
        return map_arrays(lambda leaf: leaf[None], draw(member(blocks, 0)))
    return eqx.filter_vmap(draw)(blocks)


def _solve_chunk(shared: tuple[Callable[..., Estimate], Options], models: Any) -> Estimate:
    estimator, options = shared
    return eqx.filter_vmap(lambda model: estimator(model, **options))(models)


def chunk_size(
    function: Callable[..., PyTree], shared: PyTree, one: PyTree, count: int, most_on_cpu: int
) -> int:
    """How many of `count` members like `one` to run together. It is a power of two."""
    on_cpu = jax.default_backend() == "cpu"
    most = most_on_cpu if on_cpu else _MOST_ON_ACCELERATOR
    if most == 1:
        return 1
    bytes_each = max(cost.working_bytes(traced(function, shared, one).whole.graph), 1)
    fitting = (_CPU_BYTES if on_cpu else _ACCELERATOR_BYTES) // bytes_each
    return int(np.clip(next_power_of_two(fitting) // 2, 1, min(most, next_power_of_two(count))))


def in_chunks(
    function: Callable[..., PyTree],
    shared: PyTree,
    take: Callable[[Members], PyTree],
    members: Members,
    size: int,
) -> Tasks:
    """Tasks of `size` members each, whose arguments come from `take`."""
    # The last chunk repeats its final member, so that there is one shape to compile.
    places = np.minimum(np.arange(ceil_div(len(members), size) * size), len(members) - 1)
    chunks = members[places].reshape(-1, size)
    return Tasks(function, shared, lambda index: take(chunks[index]), 0, lambda: len(chunks))


def solve_stack(stack: Any, job: Job, count: int, size: int | None) -> Estimate:
    """A deterministic method's answer for each of the `count` members."""
    shared = (job.method.estimator, dict(job.plan.options))
    members = np.arange(count)
    if size is None:
        one = member(stack, members[:1])
        size = chunk_size(_solve_chunk, shared, one, count, _MOST_SOLVED_ON_CPU)
    tasks = in_chunks(_solve_chunk, shared, lambda chosen: member(stack, chosen), members, size)
    program = traced(_solve_chunk, shared, tasks.item(0))
    if not program.whole.repays_compiling(tasks.end()):
        tasks = replace(tasks, function=program.on_numpy, on_host=True)
    joined = map_arrays(lambda *leaves: np.concatenate(leaves)[:count], *results(tasks))
    return revise(joined, reason=job.plan.reason)
