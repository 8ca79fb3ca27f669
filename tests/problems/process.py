"""Processes for the calibration matrix, each with an exact answer."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.stats

import rarejax as rj
from rarejax.dist import Exponential, Lomax, Normal, Uniform
from tests.problems.problem import Problem
from tests.reference import law, rows


def formula(text, arguments, xp):
    return eval(f"lambda {arguments}: {text}", {"xp": xp})


def model_of(row):
    step = formula(row["step"], "s, z", jnp)
    return rj.Process(
        lambda s, z: jnp.array(step(s, z)),
        np.array(row["start"]),
        [law(spec) for spec in row["noise"]],
        formula(row["g"], "s", jnp),
        steps=row.get("steps"),
        stop=formula(row["stop"], "s", jnp) if "stop" in row else None,
    )


# The problems of each named method. Splitting gets those that it can finish in a part of a second.
NAMED = {
    "importance_sampling": ("queue-100", "tandem-total", "tandem-second", "double-well"),
    "restart": ("buffer-mttf", "tandem-total", "tandem-second", "ar1-200"),
    "splitting": ("tandem-total",),
    "limit_state": ("heavy-claims",),
}


def reference(row):
    name = row["name"]
    methods = ["auto", *(method for method, names in NAMED.items() if name in names)]
    model = functools.partial(model_of, row)
    return Problem(name, model, row["exact"], tuple(methods), {"measure": row["measure"]})


def generated(name, model, exact, methods=("auto",), **options):
    return Problem(name, model, exact, methods, options, generated=True)


def by_quadrature(mean, std, start, low, high, steps, nodes=400):
    """The chance that `x' = mean(x) + std z` leaves (low, high) by the top within `steps`."""
    x, weights = np.polynomial.legendre.leggauss(nodes)
    x = np.append((low + high) / 2 + x * (high - low) / 2, start)
    weights = np.append(weights * (high - low) / 2, 0.0)
    kernel = scipy.stats.norm.pdf(x, mean(x)[:, None], std) * weights
    leaves = scipy.stats.norm.sf(high, mean(x), std)
    chance = np.zeros(len(x))
    for _ in range(steps):
        chance = leaves + kernel @ chance
    return chance[-1]


def by_value_iteration(moves, start, is_failed, is_stopped):
    """The chance of failing before stopping, for a finite chain with `moves(state)`."""
    states = [start]
    numbers = {start: 0}
    entries = []
    for state in states:
        if is_failed(state) or is_stopped(state):
            continue
        for probability, following in moves(state):
            if following not in numbers:
                numbers[following] = len(states)
                states.append(following)
            entries.append((probability, numbers[state], numbers[following]))
    values, sources, targets = zip(*entries, strict=True)
    matrix = scipy.sparse.csr_array((values, (sources, targets)), shape=(len(states),) * 2)
    failed = np.array([is_failed(state) for state in states], float)
    chance = failed
    for count in itertools.count():
        before = chance[0]
        chance = failed + matrix @ chance
        if count > 200 and chance[0] <= before * (1 + 1e-13):
            return chance[0]


def running_out_of_time():
    """A walk with no drift, which has to climb steadily from its first step to its last."""
    model = functools.partial(
        rj.Process, lambda x, z: x + z, 0.0, Normal(0, 1), lambda x: 60 - x, steps=100
    )
    exact = lambda _: by_quadrature(lambda x: x, 1.0, 0.0, -40, 60, 100)  # noqa: E731
    return generated("out-of-time", model, exact)


def bounded_steps():
    """Much of the failure is by paths that must go up at every one of their last steps."""
    model = functools.partial(
        rj.Process, lambda x, z: x + (z < 0.5), 0, Uniform(0, 1), lambda x: 65 - x, steps=80
    )
    return generated("bounded-steps", model, scipy.stats.binom.sf(64, 80, 0.5), ("auto", "restart"))


def deadline_on_a_clock():
    """The same walk with its time in the state, so that the grid is coarse where time runs out."""

    def model():
        return rj.Process(
            lambda s, z: (s[0] + z, s[1] + 0.01),
            (0.0, 0.0),
            Normal(0, 0.1),
            lambda s: 6 - s[0],
            stop=lambda s: s[1] > 0.995,
        )

    return generated(
        "deadline", model, lambda _: by_quadrature(lambda x: x, 1.0, 0.0, -40, 60, 100)
    )


def hidden_among_many(size=6):
    """An AR(1) process along one direction of a larger state, which is turned so as to hide it."""
    rotation = scipy.stats.ortho_group.rvs(size, random_state=0)
    decay = np.linspace(0.9, 0.3, size)
    matrix = rotation.T @ np.diag(decay) @ rotation

    def model():
        noise = Normal(np.zeros(size), 0.4)
        return rj.Process(
            lambda x, z: matrix @ x + z,
            np.zeros(size),
            noise,
            lambda x: 5 - rotation[0] @ x,
            steps=50,
        )

    exact = lambda _: by_quadrature(lambda x: 0.9 * x, 0.4, 0.0, -8, 5, 50)  # noqa: E731
    return generated("hidden-ar1", model, exact)


def three_queues(level=14):
    """The last of three queues in a row overflows, which the first two must prepare."""
    rates = np.array([0.08, 0.26, 0.3, 0.36])
    changes = np.array([[1, 0, 0], [-1, 1, 0], [0, -1, 1], [0, 0, -1]])

    def step(n, z):
        after = n + jnp.asarray(changes)[jnp.sum(z > rates.cumsum()[:-1])]
        return jnp.where(after.min() < 0, n, after)

    def moves(n):
        for rate, change in zip(rates, changes, strict=True):
            after = n + change
            # The chain is cut off where the first two queues have a chance below 1e-17.
            yield rate, n if after.min() < 0 or after[:2].sum() > 36 else tuple(after.tolist())

    def model():
        start = np.array([1, 0, 0])
        return rj.Process(
            step, start, Uniform(0, 1), lambda n: level - n[2], stop=lambda n: n.sum() == 0
        )

    def exact(_):
        return by_value_iteration(moves, (1, 0, 0), lambda n: n[2] >= level, lambda n: sum(n) == 0)

    return generated("three-queues", model, exact)


def rare_faults(p=1e-5):
    """Three kinds of unit fail very seldom. `g` only says whether two kinds are wholly down."""
    fails = p * np.array([1.0, 2.0, 5.0])

    def step(down, z):
        event = jnp.sum(z > np.append(0.5, 0.5 + fails.cumsum()))
        repaired = down - (jnp.arange(3) == jnp.argmax(down))
        return jnp.where(event == 0, repaired, jnp.minimum(down + (jnp.arange(1, 4) == event), 2))

    def moves(down):
        unit = np.eye(3, dtype=int)
        yield 0.5, tuple((down - unit[np.argmax(down)]).tolist())
        yield 0.5 - fails.sum(), down
        for chance, one in zip(fails, unit, strict=True):
            yield chance, tuple(np.minimum(down + one, 2).tolist())

    def model():
        return rj.Process(
            step,
            np.array([1, 0, 0]),
            Uniform(0, 1),
            lambda down: jnp.where(jnp.sum(down == 2) >= 2, 0, 1),
            stop=lambda down: down.sum() == 0,
        )

    def exact(_):
        return by_value_iteration(
            moves, (1, 0, 0), lambda n: n.count(2) >= 2, lambda n: sum(n) == 0
        )

    return generated("rare-faults", model, exact)


def ruin_with_a_clock(capital=60.0):
    """Exponential claims against a premium. Nothing reads the clock, and the state is a mapping."""

    def step(state, z):
        surplus = state["surplus"] + 1.5 * z["wait"] - z["claim"]
        return {"surplus": surplus, "time": state["time"] + z["wait"]}

    def model():
        return rj.Process(
            step,
            {"surplus": capital, "time": 0},
            {"wait": Exponential(1.0), "claim": Exponential(1.0)},
            lambda state: state["surplus"],
            stop=lambda state: state["surplus"] > capital + 60,
        )

    # Cramér and Lundberg's formula. The ruins that stop leaves out are 2e-9 of it.
    return generated("ruin", model, np.exp(-capital / 3) / 1.5)


def one_great_claim(steps=300):
    """A store that is emptied at once, so that only a single heavy-tailed draw can overflow it."""
    noise = Lomax(2.5, 1.0)
    model = functools.partial(
        rj.Process, lambda x, z: z, 0.0, noise, lambda x: 1e6 - x, steps=steps
    )
    return generated("one-claim", model, -np.expm1(steps * np.log1p(-((1 + 1e6) ** -2.5))))


def stationary_tail(level=4.5):
    """An AR(1) process never returns to its start, and its stationary law is standard normal."""
    model = functools.partial(
        rj.Process, lambda x, z: 0.8 * x + z, 0.0, Normal(0, 0.6), lambda x: level - x
    )
    exact = scipy.stats.norm.sf(level)
    methods = ("auto",) if level > 3 else ("crude",)
    return generated(f"ar1-tail-{level}", model, exact, methods, measure="unavailability")


def short_queue():
    model = functools.partial(
        rj.Process,
        lambda n, z: n + jnp.where(z < 0.3, 1, -1),
        1,
        Uniform(0, 1),
        lambda n: 7 - n,
        stop=lambda n: n <= 0,
    )
    return generated("queue-7", model, (4 / 3) / ((7 / 3) ** 7 - 1), ("crude", "splitting"))


PROBLEMS = [
    *map(reference, rows("processes")),
    running_out_of_time(),
    bounded_steps(),
    deadline_on_a_clock(),
    rare_faults(),
    ruin_with_a_clock(),
    one_great_claim(),
    stationary_tail(2.0),
    short_queue(),
    stationary_tail(),
    three_queues(),
    hidden_among_many(),
]
