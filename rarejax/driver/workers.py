"""Running tasks on every core, device and host, and handing their results back in order.

A task's result depends on its own inputs alone, so the answer does not depend on where it ran. One
device is driven by a thread for each core. Several are driven as one mesh, with a task on each at a
time.
"""

import contextlib
import functools
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rarejax.core import profile
from rarejax.core.arrays import narrowed, to_host
from rarejax.core.compiled import executable
from rarejax.core.host import core_count
from rarejax.core.staged import InStages
from rarejax.core.trees import map_arrays, member, stacked
from rarejax.core.types import (
    PyTree,
)
from rarejax.driver.devices import devices_in_use


@dataclass(frozen=True)
class Tasks:
    """`function(shared, item(i))` for `i = first, first + 1, ...`, for as long as `i < end()`.

    `end` may change as results are taken. Items are pytrees of NumPy arrays, all of one shape.
    `function` is a JAX function to compile, unless `on_host` says that it is plain Python. If it
    is compiled `in_float32`, its arguments are rounded to that and its results widened again.
    """

    function: Callable[[PyTree, PyTree], PyTree]
    shared: PyTree
    item: Callable[[int], PyTree]
    first: int
    end: Callable[[], int]
    on_host: bool = False
    in_float32: bool = False


def worker_count() -> int:
    """How many tasks can be under way at once."""
    devices = len(devices_in_use())
    return core_count() if devices == 1 else devices


def results(tasks: Tasks, expired: Callable[[], bool] = lambda: False) -> Generator[PyTree]:
    """Each task's result, with NumPy leaves. Once `expired()`, it ends with those already made."""
    if tasks.on_host:
        return _one_by_one(tasks, expired)
    if len(devices_in_use()) == 1:
        return _by_threads(tasks, expired, core_count())
    return _by_mesh(tasks, expired)


def results_in_stages(
    tasks: Tasks, expired: Callable[[], bool] = lambda: False
) -> Generator[PyTree]:
    """`results`, with only the loops compiled."""
    # A GPU gets the whole program, to spare it waiting for the host.
    in_stages = profile.current().compiles_loops_alone and not tasks.in_float32
    if tasks.on_host or not in_stages or tasks.first >= tasks.end():
        yield from results(tasks, expired)
        return
    stages = InStages(tasks.function, tasks.shared, tasks.item(tasks.first))
    scopes = {}

    def item(index: int) -> PyTree:
        scopes[index], own = stages.before(tasks.item(index))
        return own

    kernel = Tasks(stages.kernel, stages.fixed, item, tasks.first, tasks.end)
    with contextlib.closing(results(kernel, expired)) as made:
        for index, outputs in enumerate(made, tasks.first):
            yield stages.after(scopes.pop(index), outputs)


def _one_by_one(tasks: Tasks, expired: Callable[[], bool]) -> Generator[PyTree]:
    index = tasks.first
    while index < tasks.end():
        yield to_host(tasks.function(tasks.shared, tasks.item(index)))
        index += 1
        if expired():
            return


def _by_threads(tasks: Tasks, expired: Callable[[], bool], threads: int) -> Generator[PyTree]:
    if tasks.first >= tasks.end():
        return
    (device,) = devices_in_use()
    with jax.enable_x64(not tasks.in_float32):
        shared, first_item = narrowed((tasks.shared, tasks.item(tasks.first)))
        program = executable(tasks.function, shared, first_item)
        arrays, static = eqx.partition(shared, eqx.is_array)
        shared = eqx.combine(jax.device_put(arrays, device), static)

    def work(item: PyTree) -> PyTree:
        with jax.enable_x64(not tasks.in_float32):  # The setting belongs to a thread.
            return to_host(program(shared, narrowed(item) if tasks.in_float32 else item))

    index = tasks.first
    pending: deque[Future[PyTree]] = deque()
    executor = ThreadPoolExecutor(threads)
    try:
        while index < tasks.end():
            # Two tasks for each thread keep it busy while the caller pools a result.
            while len(pending) < 2 * threads and index + len(pending) < tasks.end():
                pending.append(executor.submit(work, tasks.item(index + len(pending))))
            yield pending.popleft().result()
            index += 1
            if expired():
                return
    finally:  # Neither Ctrl-C nor the end of the budget waits for blocks that are no longer wanted.
        executor.shutdown(wait=False, cancel_futures=True)


def _on_each_device(
    function: Callable[..., PyTree], mesh: Mesh, shared: PyTree, items: PyTree, flags: Any
) -> Any:
    arrays, static = eqx.partition(shared, eqx.is_array)
    item_arrays, item_static = eqx.partition(items, eqx.is_array)

    @functools.partial(
        jax.shard_map,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("tasks")),
        out_specs=PartitionSpec(),
        check_vma=False,
    )
    def run(arrays: PyTree, own: PyTree) -> PyTree:
        item, flag = jax.tree.map(lambda leaf: leaf[0], own)
        result = function(eqx.combine(arrays, static), eqx.combine(item, item_static))
        return jax.lax.all_gather((result, flag), "tasks")

    return run(arrays, (item_arrays, flags))


def _by_mesh(tasks: Tasks, expired: Callable[[], bool]) -> Generator[PyTree]:
    mesh = Mesh(np.array(devices_in_use()), ("tasks",))
    count = mesh.size

    def placed(tree: PyTree, *axes: str) -> PyTree:
        def place(leaf: Any) -> Any:
            leaf = np.asarray(leaf)
            sharding = NamedSharding(mesh, PartitionSpec(*axes))
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        with jax.enable_x64(not tasks.in_float32):
            return map_arrays(place, narrowed(tree))

    shared = placed(tasks.shared)
    index = tasks.first
    while index < tasks.end():
        size = min(count, tasks.end() - index)
        # Devices that are left over repeat the last task.
        items = stacked([tasks.item(index + min(device, size - 1)) for device in range(count)])
        # Hosts' clocks differ, so each reports its own and all stop together.
        flags = np.full(count, expired())
        arguments = tasks.function, mesh, shared, *placed((items, flags), "tasks")
        with jax.enable_x64(not tasks.in_float32):
            made, flags = to_host(executable(_on_each_device, *arguments)(*arguments))
        for device in range(size):
            if index < tasks.end():
                yield member(made, device)
                index += 1
        if flags.any():
            return


def on_any_host(flag: bool) -> bool:
    """Whether `flag` holds anywhere, so that all hosts decide alike."""
    if all(device.process_index == jax.process_index() for device in devices_in_use()):
        return flag
    from jax.experimental import multihost_utils

    return bool(multihost_utils.process_allgather(np.bool_(flag)).any())
