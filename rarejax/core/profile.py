"""The device profile: every width, and every device that suits only one kind of hardware.

A CPU is fastest on arrays that stay in its cache, and needs help to keep XLA from repeating work. A
GPU needs hundreds of thousands of elements in each operation, and waits for the host at every
conditional. Code that is traced reads `current()` for such choices, and nothing else asks what
hardware there is.

A profile changes the random numbers that a key gives, and never their law. Every profile runs on
every device.
"""

import contextlib
import functools
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import jax

from rarejax.core.errors import ModelError, unknown


class Width(NamedTuple):
    """How many samples to take at once: so many that an array of them holds about `numbers`."""

    numbers: int
    least: int
    most: int = sys.maxsize

    def samples(self, numbers_each: int) -> int:
        return min(max(self.numbers // numbers_each, self.least), self.most)


class Widths(NamedTuple):
    """The width of each kind of sampler.

    Attributes:
        points: Points of a limit state.
        trees: Samples of a degradation process, each with all its leaves.
        words: Machine words of bit-sliced states.
        cut_set_states: States that make a pass over a diagram of cut sets.
        bounded_states: States that are drawn between two bounding functions.
        orders: Orders of failure.
        integrated_orders: Orders of failure, each with a quadrature of its own.
        lifetimes: Lifetimes that a circuit evaluates.
        lanes: Trajectories of the event engine.
        list_factor: Multiplies the lifetimes that a list of sets evaluates.
        words_per_walker: The words of bit-sliced states for each lane that places failures in them.
    """

    points: Width
    trees: Width
    words: Width
    cut_set_states: Width
    bounded_states: Width
    orders: Width
    integrated_orders: Width
    lifetimes: Width
    lanes: Width
    list_factor: int
    words_per_walker: int


@dataclass(frozen=True)
class Profile:
    """How programs are shaped for one kind of device.

    Attributes:
        name: `"cpu"` or `"gpu"`.
        memory: The bytes of device memory that it was sized for, or `None` for a CPU.
        widths: How many samples each sampler takes at once.
        block_growth: The driver's blocks are up to this many times those that a planner asks for.
        tile_bytes: The working memory of the members of a stack that run side by side.
        sampled_tile: The fewest and the most blocks that run side by side.
        solved_tile: The same, for members that are prepared or solved exactly.
        fusion_barriers: Whether to keep XLA from fusing work into each of its consumers.
        scalar_sums: Whether a running sum of single numbers is a loop.
        matrix_sums: Whether whole numbers are accumulated by products with triangular matrices.
        own_logarithm: Whether a float64 logarithm is a polynomial, and not a library's call.
        splitmix: Whether 64-bit random words are SplitMix64's, and not Threefry's.
        bin_copies: Over how many copies to spread the additions of many lanes to a few bins.
        compiles_loops_alone: Whether NumPy does the part of a block that is outside its loops.
    """

    name: str
    memory: int | None
    widths: Widths
    block_growth: int
    tile_bytes: int
    sampled_tile: tuple[int, int]
    solved_tile: tuple[int, int]
    fusion_barriers: bool
    scalar_sums: bool
    matrix_sums: bool
    own_logarithm: bool
    splitmix: bool
    bin_copies: int
    compiles_loops_alone: bool


# Tuned: each width keeps its sampler's arrays in a core's cache, between rows so short that the
# loops' overhead would tell and so long that nothing more is gained. They affect speed alone, and
# are checked on the speed tables of each family in `bench`.
CPU = Profile(
    name="cpu",
    memory=None,
    widths=Widths(
        points=Width(2**16, 128, 8192),
        trees=Width(2**15, 16),
        words=Width(2**18, 8, 2048),
        cut_set_states=Width(2**20, 64, 4096),
        bounded_states=Width(2**19, 512),
        orders=Width(2**15, 32),
        integrated_orders=Width(2**18, 32),
        lifetimes=Width(2**16, 64, 2048),
        lanes=Width(2**16, 128, 1024),
        list_factor=1,
        words_per_walker=sys.maxsize,
    ),
    block_growth=1,
    tile_bytes=2**23,
    sampled_tile=(1, 1),
    solved_tile=(1, 256),
    fusion_barriers=True,
    scalar_sums=True,
    matrix_sums=True,
    own_logarithm=True,
    splitmix=True,
    bin_copies=1,
    compiles_loops_alone=True,
)

# No GPU has checked the figures below. `bench.gpu` gives the widths and the memory that they lead
# to, and measures their speed where there is one.

# Derived: JAX takes three quarters of a card, and the largest A100 has 80 GB.
_DEFAULT_GPU_MEMORY = 60 * 10**9
# Derived: an array of samples takes at most this part of the memory. A gradient holds some dozens
# of them, and two blocks may be under way at once.
_ARRAYS_IN_MEMORY = 256
# Derived: an A100 holds 221,184 threads, so a row of these fills it and a longer one gains nothing.
_FULL_ROW = 2**18
# Derived: a trial's number must be exact in float32, with bits to spare for dagger's divisions.
_MOST_WORDS = 2**16
# Derived: a block of 20 ms on a core then still takes milliseconds on a card of a hundred times
# the speed, which is several times what pooling it costs the host.
_MOST_GROWTH = 64
_LEAST_MEMORY = 2**27


def for_gpu(memory: int) -> Profile:
    """The profile of a GPU that has this many bytes for JAX's arrays."""
    numbers = 1 << (memory // (8 * _ARRAYS_IN_MEMORY)).bit_length() - 1
    growth = min(max(numbers // CPU.widths.points.numbers, 1), _MOST_GROWTH)

    def wide(on_cpu: Width, most: int = _FULL_ROW, arrays: float = 1) -> Width:
        return Width(max(int(arrays * numbers), on_cpu.numbers), on_cpu.least, most)

    on_cpu = CPU.widths
    return Profile(
        name="gpu",
        memory=memory,
        widths=Widths(
            # These samplers have so few rows that they can afford longer ones.
            points=wide(on_cpu.points, most=4 * _FULL_ROW),
            trees=wide(on_cpu.trees, most=4 * _FULL_ROW),
            words=wide(on_cpu.words, most=_MOST_WORDS),
            # A pass over a diagram fills one long array, a few rows at a time.
            cut_set_states=wide(on_cpu.cut_set_states, arrays=4),
            bounded_states=wide(on_cpu.bounded_states),
            orders=wide(on_cpu.orders),
            integrated_orders=wide(on_cpu.integrated_orders),
            lifetimes=wide(on_cpu.lifetimes),
            # RESTART keeps room for dozens of saved states beside each lane.
            lanes=wide(on_cpu.lanes, arrays=1 / 4),
            list_factor=growth,
            words_per_walker=8,
        ),
        block_growth=growth,
        tile_bytes=16 * numbers,
        sampled_tile=(16, 2**16),
        solved_tile=(1, 2**16),
        fusion_barriers=False,
        scalar_sums=False,
        matrix_sums=False,
        own_logarithm=False,
        splitmix=False,
        bin_copies=128,
        compiles_loops_alone=False,
    )


# JAX's own caches know this setting, so a function that was traced under one profile is traced
# again under another. That holds for a user's `jit` as for ours.
_CHOSEN = jax.make_user_context(None)


def chosen() -> Profile | None:
    """The profile that has been set in place of the backend's, if there is one."""
    return _CHOSEN.value


def current() -> Profile:
    return chosen() or for_device(jax.local_devices()[0])


@functools.cache
def for_device(device: Any) -> Profile:
    """The profile that suits a JAX device of this process."""
    if device.platform == "cpu":
        return CPU
    return for_gpu((device.memory_stats() or {}).get("bytes_limit", _DEFAULT_GPU_MEMORY))


def using(profile: Profile) -> contextlib.AbstractContextManager[Any]:
    # Leaving the default unsaid lets work inside and outside share JAX's traces.
    is_default = profile == for_device(jax.local_devices()[0])
    return _CHOSEN(None if is_default else profile)


def planning() -> contextlib.AbstractContextManager[Any]:
    """The setting for pilots and preparations, so that a plan is the same on all hardware.

    Samples that were drawn on one device can then be pooled with those of another.
    """
    return using(replace(CPU, fusion_barriers=jax.default_backend() == "cpu"))


def same_draws_everywhere() -> contextlib.AbstractContextManager[Any]:
    """The setting for a draw with a fixed key, on which the blocks of a run must all agree."""
    return using(replace(current(), widths=CPU.widths, splitmix=CPU.splitmix))


def side_by_side() -> contextlib.AbstractContextManager[Any]:
    """The setting for the members of a stack, whose number gives a GPU the width that it needs."""
    return using(replace(current(), widths=CPU.widths, bin_copies=CPU.bin_copies))


@contextlib.contextmanager
def device_profile(kind: str, *, memory: float | None = None) -> Iterator[None]:
    """Shape all work within a `with` block for one kind of device, whatever JAX's backend is.

    The default follows the backend, so this is for testing on a CPU what a GPU would be given, or
    for leaving part of a GPU's memory to other work. It applies to `estimate` and to the pure
    estimators, in the thread that enters it. A key gives other samples under another profile.

    Args:
        kind: `"cpu"` or `"gpu"`.
        memory: The bytes of device memory that the GPU profile is sized for. By default it is what
            JAX may use of its GPU, or 60 GB if it has none.

    Returns:
        A context manager.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), [0.1, 0.2])
        >>> with rj.device_profile("gpu"):
        ...     result = rj.system.crude(jax.random.key(0), pumps, 10**7)
        >>> print(f"{result.value:.3f}")
        0.020
    """
    with _CHOSEN(_named(kind, memory)):
        yield


def _named(kind: str, memory: float | None) -> Profile:
    if kind not in ("cpu", "gpu"):
        raise unknown("device profile", kind, ("cpu", "gpu"))
    if kind == "cpu":
        if memory is not None:
            raise ModelError("The CPU profile is sized by the cache. Leave memory out.")
        return CPU
    if memory is None:
        return for_gpu(for_device(jax.local_devices()[0]).memory or _DEFAULT_GPU_MEMORY)
    if not (isinstance(memory, Real) and _LEAST_MEMORY <= float(memory) < math.inf):
        raise ModelError(
            f"memory must be a number of bytes, at least {_LEAST_MEMORY:,}, not {memory!r}."
            " For 8 GB, give 8e9."
        )
    return for_gpu(int(float(memory)))
