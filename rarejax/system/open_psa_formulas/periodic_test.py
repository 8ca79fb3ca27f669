"""The three built-in models of a component whose failures stay hidden until a test.

Tests begin at θ, θ + τ, θ + 2τ and so on. The unit fails at the rate λ while it works.

    periodic-test(λ, τ, θ, t)      a test restores a failed unit at once
    periodic-test(λ, μ, τ, θ, t)   a test sends it to a repair, which ends at the rate μ
    periodic-test(λ, λ*, μ, τ, θ, γ, π, x, σ, ω, t)   the complete model, of `_Complete`

As in `built_ins`, each has a probability of being down and a failure intensity.
"""

from types import ModuleType
from typing import NamedTuple

from rarejax.system.open_psa_formulas.built_ins import (
    Values,
    exponential,
    exponential_intensity,
    mean_decay,
)

TEST_TOLERANCE = 1e-12
"""Derived: as a fraction of the interval, it is above the rounding error of (t - θ) / τ in float64
for up to a thousand tests, so that a test which is due at exactly t does not count as done.
"""
# Derived: it keeps the logarithm in the gradient of a power finite, and float32 can hold it.
_SMALLEST_BASE = 1e-30
# Derived: enough for a test every hour for a hundred years.
_BITS_OF_TEST_COUNT = 20


def _since_test(
    xp: ModuleType, interval: Values, first_test: Values, time: Values
) -> tuple[Values, Values]:
    """The number of whole intervals after the first test, and the time since the last test.

    A test that is due at `time` itself is still to come. Before the first test, the unit has been
    running since time 0.
    """
    tests_done = xp.ceil((time - first_test) / interval - TEST_TOLERANCE)
    intervals = xp.maximum(tests_done - 1, 0.0)
    elapsed = xp.where(time > first_test, time - first_test - intervals * interval, time)
    return intervals, elapsed


def restored_at_once(
    xp: ModuleType, rate: Values, interval: Values, first_test: Values, time: Values
) -> Values:
    _, elapsed = _since_test(xp, interval, first_test, time)
    return exponential(xp, rate, elapsed)


def restored_at_once_intensity(
    xp: ModuleType, rate: Values, interval: Values, first_test: Values, time: Values
) -> Values:
    _, elapsed = _since_test(xp, interval, first_test, time)
    return exponential_intensity(xp, rate, elapsed)


def _working_after_repair(
    xp: ModuleType, rate: Values, repair_rate: Values, span: Values
) -> Values:
    """The probability that a unit which starts in repair works after `span`.

    Its repair must have ended, and it must not have failed since:

        ∫ μ exp(-μ u) exp(-λ (s - u)) du = μ s exp(-min(λ, μ) s) · mean_decay(|λ - μ| s).

    This form neither overflows nor divides by 0 when the two rates are equal.
    """
    slower = xp.where(rate < repair_rate, rate, repair_rate)
    gap = xp.where(rate < repair_rate, repair_rate - rate, rate - repair_rate)
    return repair_rate * span * xp.exp(-slower * span) * mean_decay(xp, gap * span)


def with_repair(
    xp: ModuleType,
    rate: Values,
    repair_rate: Values,
    interval: Values,
    first_test: Values,
    time: Values,
) -> Values:
    """The unavailability of a unit whose failures stay hidden until a test sends it to repair.

    The probability R_k of being in repair just after test k is that of being down just before it.
    With a and b the probabilities of being down after one interval, from working and from repair,

        R_0 = 1 - exp(-λ θ),    R_(k+1) = a + c R_k,    c = b - a,

    and so R_k = c^k R_0 + a (1 - c^k) / (1 - c).
    """
    k, elapsed = _since_test(xp, interval, first_test, time)
    a = exponential(xp, rate, interval)
    b = 1 - _working_after_repair(xp, rate, repair_rate, interval)
    c = b - a

    # k is a float, so the power of a negative c is taken from its size and its sign.
    size = xp.maximum(xp.abs(c), _SMALLEST_BASE) ** k
    c_to_k = xp.where((c < 0) & (k % 2 == 1), -size, size)
    # At c = 1 the geometric series has k terms of 1.
    series = xp.where(c < 1, (1 - c_to_k) / xp.where(c < 1, 1 - c, 1.0), k)
    after_last_test = c_to_k * exponential(xp, rate, first_test) + a * series
    in_repair = xp.where(time > first_test, after_last_test, 0.0)

    from_working = exponential(xp, rate, elapsed)
    from_repair = 1 - _working_after_repair(xp, rate, repair_rate, elapsed)
    return (1 - in_repair) * from_working + in_repair * from_repair


def with_repair_intensity(xp: ModuleType, rate: Values, *others: Values) -> Values:
    return rate * (1 - with_repair(xp, rate, *others))


class _State(NamedTuple):
    """The probabilities of a unit's three states."""

    working: Values
    failed: Values
    in_repair: Values


class _Complete(NamedTuple):
    """The arguments of the complete model, before the time.

    The specification leaves two things open, in which we follow the SCRAM solver. The repair of a
    failure that a test finds begins when the test ends. A bad restart follows only a repair.
    """

    rate: Values
    rate_in_test: Values
    repair_rate: Values
    interval: Values
    first_test: Values
    failure_at_test: Values
    test_duration: Values
    available_in_test: Values
    detection: Values
    """The probability that one test finds a failure."""
    bad_restart: Values

    def _repair_goes_on(self, xp: ModuleType, in_repair: Values, span: Values) -> _State:
        """What has become of the units that were in repair. No test is made of them."""
        restarted = _working_after_repair(xp, self.rate, self.repair_rate, span)
        working = (1 - self.bad_restart) * restarted
        ended = exponential(xp, self.repair_rate, span)
        not_ended = xp.exp(-self.repair_rate * span)
        return _State(in_repair * working, in_repair * (ended - working), in_repair * not_ended)

    def between_tests(self, xp: ModuleType, state: _State, span: Values) -> _State:
        repaired = self._repair_goes_on(xp, state.in_repair, span)
        working = state.working * xp.exp(-self.rate * span)
        failed = state.failed + state.working * exponential(xp, self.rate, span)
        return _State(working + repaired.working, failed + repaired.failed, repaired.in_repair)

    def in_test(self, xp: ModuleType, state: _State, span: Values) -> tuple[Values, _State]:
        """The probability of working under test after `span`, and the state if it ended then."""
        repaired = self._repair_goes_on(xp, state.in_repair, span)
        started = state.working * (1 - self.failure_at_test)
        tested = started * xp.exp(-self.rate_in_test * span)
        failed = state.failed + state.working * self.failure_at_test
        failed = failed + started * exponential(xp, self.rate_in_test, span)
        return tested, _State(
            working=tested + repaired.working,
            failed=(1 - self.detection) * failed + repaired.failed,
            in_repair=self.detection * failed + repaired.in_repair,
        )

    def before_test(self, xp: ModuleType, k: Values) -> _State:
        """The state as test k begins, from the k-th power of one interval's transition matrix."""
        identity = xp.eye(len(_State._fields)).reshape(3, 3, *[1] * xp.ndim(k))
        _, after_test = self.in_test(xp, _State(*identity), self.test_duration)
        at_next_test = self.between_tests(xp, after_test, self.interval - self.test_duration)
        matrix = xp.stack(at_next_test)  # Its axes are (to, from, *units).

        failed = exponential(xp, self.rate, self.first_test)
        state = xp.stack([xp.exp(-self.rate * self.first_test), failed, xp.zeros_like(failed)])
        # Squaring adds only positive terms, so that small probabilities keep their digits.
        remaining = xp.minimum(k, 2**_BITS_OF_TEST_COUNT - 1)
        for _ in range(_BITS_OF_TEST_COUNT):
            halved = xp.floor(remaining / 2)
            state = xp.where(remaining > 2 * halved, (matrix * state[None]).sum(1), state)
            matrix = (matrix[:, :, None] * matrix[None]).sum(1)
            remaining = halved
        return _State(*state)

    def down_and_intensity(self, xp: ModuleType, time: Values) -> tuple[Values, Values]:
        k, elapsed = _since_test(xp, self.interval, self.first_test, time)
        time_in_test = xp.where(elapsed < self.test_duration, elapsed, self.test_duration)
        tested, after_test = self.in_test(xp, self.before_test(xp, k), time_in_test)
        state = self.between_tests(xp, after_test, elapsed - time_in_test)

        under_test = xp.where(elapsed <= self.test_duration, tested, 0.0)
        out_of_service = xp.where(self.available_in_test != 0, 0.0, under_test)
        down = state.failed + state.in_repair + out_of_service
        intensity = self.rate * (state.working - under_test)
        intensity = intensity + self.rate_in_test * (under_test - out_of_service)

        has_begun = time > self.first_test
        return (
            xp.where(has_begun, down, exponential(xp, self.rate, time)),
            xp.where(has_begun, intensity, exponential_intensity(xp, self.rate, time)),
        )


COMPLETE_ARGUMENTS = _Complete._fields


def complete(xp: ModuleType, *arguments: Values) -> Values:
    *parameters, time = xp.broadcast_arrays(*arguments)
    down, _ = _Complete(*parameters).down_and_intensity(xp, time)
    return down


def complete_intensity(xp: ModuleType, *arguments: Values) -> Values:
    """Without the failures at the instant when a test begins, which are jumps in Q."""
    *parameters, time = xp.broadcast_arrays(*arguments)
    _, intensity = _Complete(*parameters).down_and_intensity(xp, time)
    return intensity
