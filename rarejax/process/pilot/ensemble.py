"""A weighted ensemble (Huber and Kim, 1996), which finds states all the way to failure.

Weighted walkers are advanced together. After each stride they are sorted into bins and resampled,
so that every bin has as many as any other and keeps its weight. The rarest states are then explored
as much as the commonest, in every direction, and with no need to know which leads to failure.

Some walkers are also *pushed*: one component of their noise is held in a stratum for the whole
stride. That speeds the search, and finds the draws that are rare by themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rarejax.core.keys import HostKey
from rarejax.core.resampling import systematic_resample
from rarejax.core.types import Float, Int
from rarejax.process.pilot.host import Arrival, Flags, HostProcess, States, Values
from rarejax.process.pilot.strata import Strata

Indices = Int[np.ndarray, " points"]

# All of these are tuned on the time that the pilots of tests/problems/process.py take. None of them
# can bias an estimate.

# Tuned: the walkers and the bins along each coordinate, for one coordinate and for more.
_WALKERS = (512, 2048)
_BINS = (128, 24)
_PUSHED_SHARE = 0.5
# Tuned: a search that is still going after this many strides doubles their length, until it has
# done so this often.
_STRIDES_PER_DOUBLING = 64
_MOST_DOUBLINGS = 7
# Tuned: the search is over when its range has grown by less than this share in the last quarter of
# its strides, or in the fewest of them.
_LEAST_GROWTH = 0.05
_FEWEST_QUIET_STRIDES = 8
# Derived: a state that is this much less likely than failure itself can carry under a thousandth
# of it.
_LOG_NEGLIGIBLE = -7.0
# Derived: this many numbers from each stride keep the states that are found within 64 MB.
_NUMBERS_KEPT = 2**14
_FEWEST_KEPT = 32


class Moved(NamedTuple):
    """Walkers after a stride.

    Attributes:
        arrival: Where each is, or where it failed or ended.
        log_ratio: The log of the likelihood ratio of its noise.
        states: Its state after each step.
    """

    arrival: Arrival
    log_ratio: Values
    states: list[Arrival]


class Anchors(NamedTuple):
    """The states that a search has found, of which the start is the first.

    Attributes:
        x: The states.
        margin: Their `g`.
        log_weight: The log of each one's weight in the ensemble.
    """

    x: States
    margin: Values
    log_weight: Values


def move(
    host: HostProcess,
    generator: np.random.Generator,
    strata: Strata,
    x: States,
    stride: int,
    *,
    pushed_share: float,
    ends_at_failure: bool = True,
) -> Moved:
    """Advance every walker by `stride` steps."""
    shape = (host.components, x.shape[1])
    pushed = np.flatnonzero(generator.random(shape[1:]) < pushed_share)
    components = generator.integers(host.components, size=len(pushed))
    held = strata.pushed(components, generator.random(len(pushed)))

    states: list[Arrival] = []
    every_choice = []
    for _ in range(stride):
        choices = strata.natural(generator.random(shape))
        choices[components, pushed] = held
        every_choice.append(choices)
        z = strata.draws(host, choices, generator.random(shape).clip(2.0**-53))
        arrival = host.step(states[-1].x if states else x, z)
        if states:
            is_over = states[-1].has_ended | (states[-1].is_failed & ends_at_failure)
            arrival = where(is_over, states[-1], arrival)
        states.append(arrival)

    # A component that stayed in one stratum may have been pushed or not, so the weight is that of
    # the mixture of the two.
    first = every_choice[0]
    is_held = (np.array(every_choice) == first).all(0)
    log_gain = np.log(strata.of(strata.push, first)) - stride * np.log(
        strata.of(strata.mass, first)
    )
    log_gain = np.logaddexp.reduce(np.where(is_held, log_gain, -np.inf), axis=0)
    log_pushed = np.log(pushed_share / host.components) + log_gain
    return Moved(states[-1], -np.logaddexp(np.log1p(-pushed_share), log_pushed), states)


def where(mask: Flags, if_true: Arrival, if_false: Arrival) -> Arrival:
    return Arrival(*(np.where(mask, a, b) for a, b in zip(if_true, if_false, strict=True)))


class Bins:
    """Weighted points, grouped by the number of their bin.

    Attributes:
        numbers: The bins that hold any point, in increasing order.
    """

    def __init__(self, bins: Indices, log_weight: Values) -> None:
        self._order = np.argsort(bins, kind="stable")
        ordered = bins[self._order]
        is_first = np.append(True, ordered[1:] != ordered[:-1])
        self.numbers = ordered[is_first]
        self._rank = is_first.cumsum() - 1

        logs = log_weight[self._order]
        largest = np.maximum.reduceat(logs, np.flatnonzero(is_first))
        weights = np.exp(logs - largest[self._rank])
        totals = np.bincount(self._rank, weights)
        self._log_totals = largest + np.log(totals)
        self._shares = weights / totals[self._rank]

    def resampled(self, generator: np.random.Generator, count: int) -> tuple[Indices, Values]:
        """`count` points, bin by bin and evenly among them, with weights that keep each bin's."""
        key = HostKey(int(generator.integers(2**63)))
        chosen = systematic_resample(key, self._shares, count)
        rank = self._rank[chosen]
        return self._order[chosen], self._log_totals[rank] - np.log(np.bincount(rank)[rank])

    def draw(self, generator: np.random.Generator, each: int) -> Int[np.ndarray, "bins each"]:
        """So many points from every bin, in proportion to their weights and in random order."""
        chosen, _ = self.resampled(generator, len(self.numbers) * each)
        return generator.permuted(chosen.reshape(-1, each), axis=1)


def even_bins(points: Float[np.ndarray, "coordinates points"], count: int) -> Indices:
    """The bin of each point, when the present range of each coordinate is cut into `count`."""
    points = np.nan_to_num(points, posinf=0.0, neginf=0.0)
    low = points.min(1, keepdims=True)
    spread = points.max(1, keepdims=True) - low
    indices = ((points - low) / np.where(spread > 0, spread, 1.0) * (count - 1) + 0.5).astype(int)
    # With many coordinates the number wraps around, which still tells nearly all bins apart.
    return (indices * (count + 1) ** np.arange(len(points))[:, None]).sum(0)


def explore(
    host: HostProcess,
    generator: np.random.Generator,
    strata: Strata,
    coordinates: Callable[[States, Values], np.ndarray],
    *,
    ends_at_failure: bool,
    until_weights_settle: bool,
    log_known: float = -np.inf,
) -> Anchors:
    """Spread walkers along the `coordinates` until they have covered the ways to failure.

    Args:
        ends_at_failure: Whether a walker that fails is dropped.
        until_weights_settle: Whether to go on until the flow into failure is steady. The first
            walkers to arrive have come by unlikely ways, so that is needed if a state has more to
            it than its coordinates.
        log_known: The log probability of the failures that are known already. The search leaves
            out the states that are far rarer, and need not reach failure itself.
    """
    start = host.observe(host.start)
    has_several = len(coordinates(start.x, start.margin)) > 1
    walkers = _WALKERS[has_several]
    every = walkers // min(max(_NUMBERS_KEPT // len(host.start), _FEWEST_KEPT), walkers)

    found = [(start.x, start.margin, np.zeros(1))]
    progress = _Progress(coordinates(start.x, start.margin), log_known)
    x = host.starts(walkers)
    log_weight = np.full(walkers, -np.log(walkers))
    age = 0
    for number in range(_STRIDES_PER_DOUBLING * _MOST_DOUBLINGS):
        stride = 2 ** (number // _STRIDES_PER_DOUBLING)
        age += stride
        arrival, log_ratio, on_the_way = move(
            host,
            generator,
            strata,
            x,
            stride,
            pushed_share=_PUSHED_SHARE,
            ends_at_failure=ends_at_failure,
        )
        log_weight = log_weight + log_ratio
        progress.add_failures(log_weight[arrival.is_failed])
        if arrival.is_failed.any():
            # The states just short of failure are needed too, and a long stride passes over them.
            likeliest = [np.where(arrival.is_failed, log_weight, -np.inf).argmax()]
            for before in on_the_way:
                if not before.is_failed[likeliest].any():
                    found.append(
                        (before.x[:, likeliest], before.margin[likeliest], log_weight[likeliest])
                    )

        goes_on = ~arrival.has_ended & ~(arrival.is_failed & ends_at_failure)
        goes_on &= np.isfinite(arrival.margin) & (log_weight > progress.log_least_weight)
        if not goes_on.any():
            if progress.has_failed:
                break
            x = host.starts(walkers)
            log_weight = np.full(walkers, -np.log(walkers))
            continue
        (alive,) = np.nonzero(goes_on)
        points = coordinates(arrival.x[:, alive], arrival.margin[alive])
        bins = Bins(even_bins(points, _BINS[has_several]), log_weight[alive])
        parents, log_weight = bins.resampled(generator, walkers)
        chosen = alive[parents]
        x = arrival.x[:, chosen]
        found.append((x[:, ::every], arrival.margin[chosen][::every], log_weight[::every]))

        progress.add_range(points)
        is_out_of_time = host.horizon is not None and age >= host.horizon
        # A slow way to fail can seem to stall, so a search for one uses all the time that there is.
        may_end_early = host.horizon is None or log_known == -np.inf
        is_done = is_out_of_time or (may_end_early and progress.is_over(until_weights_settle))
        if progress.has_failed and is_done:
            break

    x, margin, log_weight = (np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))
    matters = log_weight > progress.log_least_weight
    return Anchors(x[:, matters], margin[matters], log_weight[matters])


class _Progress:
    """The range that a search has covered and the weight that has failed, after each stride."""

    def __init__(self, start: Float[np.ndarray, "coordinates 1"], log_known: float) -> None:
        self._low = start[:, 0]
        self._high = start[:, 0]
        self._spreads: list[Values] = []
        self._log_failed = [log_known]

    @property
    def has_failed(self) -> bool:
        return bool(self._log_failed[-1] > -np.inf)

    @property
    def log_least_weight(self) -> float:
        """That of a walker which is still worth following. Each has a part of its bin's weight."""
        return min(self._log_failed[-1], 0.0) + _LOG_NEGLIGIBLE - np.log(_WALKERS[0])

    def add_failures(self, log_weights: Values) -> None:
        self._log_failed.append(np.logaddexp.reduce(log_weights, initial=self._log_failed[-1]))

    def add_range(self, points: Float[np.ndarray, "coordinates points"]) -> None:
        self._low = np.fmin(self._low, points.min(1))
        self._high = np.fmax(self._high, points.max(1))
        self._spreads.append(self._high - self._low)

    def is_over(self, until_weights_settle: bool) -> bool:
        quiet = max(len(self._spreads) // 4, _FEWEST_QUIET_STRIDES)
        if len(self._spreads) <= quiet:
            return False
        has_grown = np.any(self._spreads[-1] > (1 + _LEAST_GROWTH) * self._spreads[-1 - quiet])
        # A steady flow adds a third in a quarter of the time, so more than doubling is unsteady.
        is_steady = self._log_failed[-1] < self._log_failed[-1 - quiet] + np.log(2)
        return not has_grown and (is_steady or not until_weights_settle)
