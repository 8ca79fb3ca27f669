"""The degradation estimators on the reference rows, and `conditional` against NumPy."""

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
    """The seconds and the result of about `N` samples, prepared beforehand."""
    model = model_of(row)
    options = {}
    leaves = 1
    if estimator is not crude:
        options = {"prepared": estimator.prepare(model)}
        leaves = int(np.prod(getattr(options["prepared"], "factors", 1)))
    run = functools.partial(estimator, key, model, N // leaves, **options)
    return best_time(run), run()


def gains(row, key):
    """Crude sampling's variance times time, over that of each estimator."""
    p = row["exact"]
    crude_seconds, crude_result = measured(crude, row, key)
    crude_variance = (1 - p) / p / N  # It is known exactly, even where no sample fails.
    results = [crude_result]
    cells = []
    for estimator in ESTIMATORS:
        seconds, result = measured(estimator, row, key)
        gain = crude_variance * crude_seconds / (float(result.std_error / p) ** 2 * seconds)
        cells.append(f"{gain:.2g}" if result.ok else str(result.status))
        results.append(result)
    errors_off = [(result.value - p) / result.std_error for result in results if result.ok]
    return row["name"], *cells, f"{np.max(np.abs(errors_off)):.1f}"


def numpy_formula(row, rng, n=N, block=1 << 13):
    """The mean and the spread of Asmussen and Kroese's estimator, in blocks that fit the cache."""
    (stage,) = row["stages"]
    shock = row["shock"]["params"]
    count = row["count"]
    shape = stage["params"]["c"]
    is_lomax = stage["dist"] == "lomax"  # The others are Weibull laws.
    blocks = []
    for _ in range(n // block):
        hazards = rng.standard_exponential((count - 1, block))
        times = np.expm1(hazards / shape) if is_lomax else hazards ** (1 / shape)
        shocks = shock["loc"] + shock["scale"] * rng.random(block)
        needed = np.maximum(shocks - times.sum(0), times.max(0))
        tails = (1 + needed) ** -shape if is_lomax else np.exp(-(needed**shape))
        blocks.append(count * tails)
    values = np.concatenate(blocks)
    return values.mean(), values.std() / values.mean()


def against_numpy(row, key):
    """The speed-up at equal error is the ratio of variance times time."""
    n = 8 * N
    rng = np.random.default_rng(0)
    run = functools.partial(conditional, key, model_of(row), n)
    seconds = best_time(run)
    numpy_seconds = best_time(lambda: numpy_formula(row, rng, n))
    spread = float(run().rel_error) * n**0.5
    numpy_spread = float(numpy_formula(row, rng, n)[1])
    speed_up = (numpy_spread / spread) ** 2 * numpy_seconds / seconds
    return row["name"], spread, numpy_spread, seconds / n * 1e9, numpy_seconds / n * 1e9, speed_up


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
