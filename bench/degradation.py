"""Each degradation estimator on the reference rows, and `conditional` against the formula in NumPy."""

import functools

import jax
import numpy as np

import rarejax as rj
from bench.common import best_time, geometric_mean, publish, run_parts, table, timed
from rarejax.degradation import combined, conditional, crude, importance_sampling, splitting
from tests.problems.degradation import model_of
from tests.reference import rows

N = 1 << 18
ESTIMATORS = (splitting, conditional, combined, importance_sampling)


def automatic(row, key):
    run = functools.partial(rj.estimate, key, model_of(row), max_seconds=None)
    first, result = timed(run)
    errors = f"{(result.value - row['exact']) / result.std_error:+.1f}"
    cells = (
        result.method,
        str(result.status),
        f"{result.rel_error:.2g}",
        errors,
        first,
        best_time(run, 1),
    )
    return row["name"], row["exact"], *cells


def measured(estimator, row, key):
    """`(seconds, result)` of about `N` races, prepared beforehand."""
    model, options, n = model_of(row), {}, N
    if estimator is not crude:
        options = {"prepared": estimator.prepare(model)}
        n //= int(np.prod(getattr(options["prepared"], "factors", 1)))
    run = functools.partial(estimator, key, model, n, **options)
    return best_time(run), run()


def gains(row, key):
    """Crude sampling's variance times time over each estimator's. Crude's variance is known
    exactly.
    """
    p = row["exact"]
    seconds, counted = measured(crude, row, key)
    cells, gaps = [], [(counted.value - p) / counted.std_error] if counted.ok else []
    for estimator in ESTIMATORS:
        own, result = measured(estimator, row, key)
        gain = (1 - p) / p / N * seconds / (float(result.std_error / p) ** 2 * own)
        cells.append(f"{gain:.2g}" if result.ok else str(result.status))
        gaps += [(result.value - p) / result.std_error] if result.ok else []
    return row["name"], *cells, f"{np.max(np.abs(gaps)):.1f}"


def numpy_formula(row, rng, n=N, block=1 << 13):
    """Asmussen and Kroese's estimator for equal stages, in blocks that fit the cache."""
    (stage,), shock, k = row["stages"], row["shock"]["params"], row["count"]
    c, values = stage["params"]["c"], []
    for _ in range(n // block):
        hazards = rng.standard_exponential((k - 1, block))
        times = np.expm1(hazards / c) if stage["dist"] == "lomax" else hazards ** (1 / c)
        shocks = shock["loc"] + shock["scale"] * rng.random(block)
        needed = np.maximum(shocks - times.sum(0), times.max(0))
        values.append(
            k * ((1 + needed) ** -c if stage["dist"] == "lomax" else np.exp(-(needed**c)))
        )
    values = np.concatenate(values)
    return values.mean(), values.std() / values.mean()


def against_numpy(row, key):
    """The speed-up at equal error is the ratio of variance times time."""
    n, rng = 8 * N, np.random.default_rng(0)
    run = functools.partial(conditional, key, model_of(row), n)
    ours, theirs = best_time(run), best_time(lambda: numpy_formula(row, rng, n))
    spread = float(run().rel_error) * n**0.5
    plain = float(numpy_formula(row, rng, n)[1])
    return (
        row["name"],
        spread,
        plain,
        ours / n * 1e9,
        theirs / n * 1e9,
        (plain / spread) ** 2 * theirs / ours,
    )


def problems():
    return list(zip(rows("degradation"), jax.random.split(jax.random.key(0), 100), strict=False))


def reference():
    header = (
        "problem",
        "exact",
        "method",
        "status",
        "relative error",
        "errors off",
        "first call (s)",
        "again (s)",
    )
    publish("degradation-auto", table(header, [automatic(*problem) for problem in problems()]))


def efficiency():
    header = "problem", *(f"`{e.__name__}`" for e in ESTIMATORS), "most errors off"
    publish("degradation-gains", table(header, [gains(*problem) for problem in problems()]))


def peer():
    lines = [against_numpy(row, key) for row, key in problems() if "-uniform-" in row["name"]]
    header = "problem", "spread", "spread in NumPy", "ns a sample", "ns in NumPy", "speed-up"
    mean = (
        "\n\nThe geometric mean of the speed-ups is"
        f" {geometric_mean(line[-1] for line in lines):.2g}."
    )
    publish("degradation-numpy", table(header, lines) + mean)


if __name__ == "__main__":
    run_parts(reference, efficiency, peer)
