"""An M/M/1 queue as a `Process`. It has failed while it holds `LIMIT` customers or more."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import from_summary
from rarejax.core.status import Status, when
from rarejax.simulation.fixed_effort import simulate_fixed_effort
from rarejax.simulation.process import Process, State, Step
from rarejax.simulation.ratio_estimator import run_replications
from rarejax.simulation.restart import simulate_crude, simulate_restart
from rarejax.simulation.scores import count_parameters, stack_scores
from rarejax.simulation.thresholds import Thresholds
from tests.checks import assert_covers, assert_unbiased, keys

LIMIT = 12
MAX_STEPS = 100_000


def rates(arrival):
    return {"arrival": np.float64(arrival), "service": np.float64(1.0)}


class Queue(Process):
    n_uniforms = 2

    def __init__(self, rates, *, scored=False, horizon=None):
        self.rates = rates
        self.n_scores = count_parameters(rates) if scored else 0
        self.horizon = horizon

    def init(self, lanes):
        score = jnp.zeros((self.n_scores, lanes)) if self.n_scores else None
        return State(jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes), score)

    def step(self, state, u, end):
        is_busy = state.inner > 0
        total_rate = self.rates["arrival"] + is_busy * self.rates["service"]
        holding_time = -jnp.log(u[0]) / total_rate
        happens = state.clock + holding_time < end
        duration = jnp.where(happens, holding_time, end - state.clock)
        arrives = happens & (u[1] * total_rate < self.rates["arrival"])
        leaves = happens & ~arrives & is_busy

        score = None
        if self.n_scores:
            of_step = {
                "service": [(leaves / self.rates["service"] - is_busy * duration)[None]],
                "arrival": [(arrives / self.rates["arrival"] - duration)[None]],
            }
            score = state.score + stack_scores(self.rates, of_step)
        clock = jnp.where(happens, state.clock + holding_time, end)
        after = State(state.inner + arrives - leaves, clock, score)
        return Step(after, duration, causes=arrives[None], duration_score=score)

    def is_failed(self, state):
        return state.inner >= LIMIT

    def is_regeneration(self, state):
        return state.inner == 0

    def importance(self, state):
        return state.inner.astype(float)


def exact(measure, rates):
    """The long-run measures, and the probability of failing within one busy period."""
    rho = rates["arrival"] / rates["service"]
    return {
        "unavailability": rho**LIMIT,
        "mtbf": 1 / ((1 - rho) * rho ** (LIMIT - 1) * rates["arrival"]),
        "unreliability": (1 / rho - 1) / (rho**-LIMIT - 1),
    }[measure]


def thresholds(retrials):
    """A threshold at each of 2, 3, ..., LIMIT - 1 customers."""
    return Thresholds(np.arange(2.0, LIMIT), float(retrials) ** np.arange(LIMIT - 1))


def crude(key, process, scheme, size):
    sums, diagnostics = simulate_crude(
        key, process, scheme, replications=size, lanes=256, max_steps=MAX_STEPS
    )
    return sums, diagnostics.unfinished


def restart(key, process, scheme, size):
    sums, diagnostics = simulate_restart(
        key,
        process,
        scheme,
        thresholds(4),
        replications=size,
        lanes=256,
        capacity=8192,
        max_steps=MAX_STEPS,
    )
    return sums, diagnostics.unfinished


def fixed_effort(key, process, scheme, size):
    return simulate_fixed_effort(
        key, process, scheme, thresholds(4), size=size, max_steps=MAX_STEPS
    )


def estimate(engine, key, rates, scheme, n, horizon=None):
    def simulate(rates, key, size, scheme, *, scored):
        return engine(key, Queue(rates, scored=scored, horizon=horizon), scheme, size)

    options = {"measure": scheme.measure, "unweighted": engine is crude}
    run = run_replications(simulate, key, rates, scheme, n=n, block_size=n, **options)
    status = when(run.diagnostics, Status.STEP_CAP)
    return from_summary(engine.__name__, run.summary, run.events, status=status)


def assert_calibrated(engine, rates, scheme, n, expected, runs=50, horizon=None):
    """Over many keys, the estimates are unbiased to a few percent and the intervals cover."""
    run = jax.jit(functools.partial(estimate, engine, n=n, horizon=horizon))
    results = [jax.device_get(run(key, rates, scheme)) for key in keys(runs)]
    values = np.array([result.value for result in results])
    low, high = np.array([result.interval() for result in results]).T
    assert all(result.ok for result in results)
    assert values.std() / np.sqrt(runs) < 0.03 * expected
    assert_unbiased(values, expected)
    assert_covers(low, high, expected)
