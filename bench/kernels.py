"""How far each hot kernel is from the cost of the random words it needs."""

import os

import jax

import rarejax as rj
from bench.common import best_time, block, publish, run_parts, table
from rarejax.core import random
from rarejax.dist import Exponential, LogNormal, Uniform, Weibull
from tests.problems import lifetime
from tests.reference import aralia


def word_nanoseconds(rows=512, size=2**14):
    def fold(total, key):
        return total ^ random.bits(key, (size,)), None

    run = jax.jit(lambda keys: jax.lax.scan(fold, jax.numpy.zeros(size, "uint64"), keys)[0])
    keys = jax.random.split(jax.random.key(0), rows)
    return best_time(lambda: run(keys), 5) / rows / size * 1e9


def distances():
    groups = rj.Repairable.from_groups(
        [8, 8, 8], [4, 4, 4], Exponential(1e-3), Exponential(1.0), crews=2
    )
    race = rj.Degradation(Weibull(0.5), Uniform(200, 400), count=5)
    sums = rj.LimitState(
        lambda x: x[:4].sum() - 1.5 * x[4:].sum(), [LogNormal.from_moments(100.0, 12.0)] * 6
    )
    listed, mttf = lifetime.model_of("grown-65"), {"measure": "mttf"}
    cases = [
        ("Bit-sliced tree: `baobab1`", aralia("baobab1"), "crude", {}, 0.61, "#fault-trees"),
        ("Cut-set lifetime: 59,137 sets", listed, "crude", mttf, 65, "lifetime.md#measurements"),
        (
            "The same, factored",
            listed,
            "crude",
            mttf | {"factored": True},
            65,
            "lifetime.md#measurements",
        ),
        ("RESTART event: three types", groups, "restart", {}, 2, "benchmarks/repairable.md#speed"),
        (
            "Conditional integrand: five stages",
            race,
            "conditional",
            {},
            5,
            "degradation.md#measurements",
        ),
        ("Limit state: six lognormal inputs", sums, "crude", {}, 6, "limit-state.md#measurements"),
    ]
    word, lines = word_nanoseconds(), []
    for name, model, method, options, words, page in cases:
        seconds, result = block(model, method, **options)
        each = seconds / result.n_evals * 1e9
        lines.append(
            (
                name,
                f"{each:,.0f}",
                words,
                words * word,
                f"{each / words / word:.0f}",
                f"[peer]({page})",
            )
        )
    publish(
        "kernels", table(("kernel", "ns each", "words", "ns for the words", "ratio", ""), lines)
    )


if __name__ == "__main__":
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    run_parts(distances)
