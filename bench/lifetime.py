"""Lifetimes of long lists of cut sets: accuracy, the kernel's speed, and the savings of MLMC."""

import json

import jax
import numpy as np

import rarejax as rj
from bench.common import best_time, in_fresh_process, publish, run_parts, table, timed
from rarejax.lifetime import crude, mlmc
from rarejax.structure.structure import analysis_of
from tests.problems.lifetime import ROWS, model_of

KEY = jax.random.key(0)
LARGE = "grown-65", "grown-70", "grown-75"
TIMED_SAMPLES = 32768


def accuracy():
    code = """import json, time, jax, rarejax as rj
from tests.problems.lifetime import ROWS, cut_sets
row = ROWS[{!r}]
sets, start = cut_sets(row["blocks"]), time.perf_counter()
model = rj.System(rj.Structure.from_cut_sets(sets), rj.dist.Weibull(row["shape"], row["scale"]))
built = time.perf_counter()
mean = rj.estimate(jax.random.key(0), model, measure="mttf", method="mlmc", rtol=0.002)
seconds = time.perf_counter() - built
budget = {{"rtol": None, "max_evals": 500_000}}
curve = rj.estimate(jax.random.key(0), model, method="mlmc", times=[1, 3], **budget)
bands = map(list, curve.interval())
print(json.dumps([built - start, seconds, str(mean.status), mean.value, mean.std_error, *bands]))"""
    lines = []
    for name, row in ROWS.items():
        _, peak, output = in_fresh_process(code.format(name))
        built, seconds, status, value, error, low, high = json.loads(output)
        bands = [
            f"{row['cdf'][t]:.4g} in [{a:.4g}, {b:.4g}]"
            for t, a, b in zip(("1.0", "3.0"), low, high, strict=True)
        ]
        off = f"{(value - row['mean']) / error:+.1f}"
        lines.append(
            (
                name,
                f"{row['cut_sets']:,}",
                built,
                seconds,
                f"{peak:.0f}",
                status,
                f"{error / value:.2%}",
                off,
                *bands,
            )
        )
    header = (
        "system",
        "cut sets",
        "building (s)",
        "first call (s)",
        "peak MB",
        "status",
        "error",
        "errors off",
    )
    publish("lifetime-accuracy", table((*header, "P(T ≤ 1)", "P(T ≤ 3)"), lines))


def numpy_lifetimes(groups, times):
    """Sets of one size together, with samples on the last axis, in pieces that fit the cache."""
    best = np.full(times.shape[1], np.inf)
    for members in groups:
        latest = times[members[:, 0]]
        for column in members.T[1:]:
            np.maximum(latest, times[column], out=latest)
        np.minimum(best, latest.min(0), out=best)
    return best


def kernel_nanoseconds(name):
    """Our time and NumPy's for each member and sample, on one batch of `crude`."""
    model = model_of(name)
    sets = analysis_of(model.structure).form
    hierarchy = jax.device_put(crude.prepare(model))
    run = jax.jit(lambda hierarchy, times: hierarchy.lifetime(times))
    samples = hierarchy.batch_size(sets.n)
    times = np.random.default_rng(0).random((sets.n, samples))
    rows = sets.padded(0)
    by_size = [rows[sets.sizes == size, :size] for size in np.unique(sets.sizes)]
    groups = [group[i : i + 128] for group in by_size for i in range(0, len(group), 128)]
    assert np.array_equal(run(hierarchy, times), numpy_lifetimes(groups, times))
    seconds = (
        best_time(lambda: run(hierarchy, times), 50),
        best_time(lambda: numpy_lifetimes(groups, times), 5),
    )
    return [t / samples / len(sets.members) * 1e9 for t in seconds]


def kernel():
    code = """import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
import jax, json
from bench.lifetime import LARGE, kernel_nanoseconds
jax.config.update("jax_enable_x64", True)
print(json.dumps([[name, *kernel_nanoseconds(name)] for name in LARGE]))"""
    lines = [
        (name, ours, theirs, theirs / ours)
        for name, ours, theirs in json.loads(in_fresh_process(code)[2])
    ]
    publish("lifetime-kernel", table(("system", "ns a member", "ns in NumPy", "ratio"), lines))


def savings():
    lines = []
    for name in LARGE:
        row = ROWS[name]
        model = model_of(name)
        fewer = []
        for selection in ("source", "likelihood"):
            sizes = mlmc.prepare(model, selection=selection).sizes
            levels = mlmc(KEY, model, [4096] * len(sizes), selection=selection).details
            # The source's costs of crude sampling and of MLMC, for a standard error of 1.
            crude_cost = row["std"] ** 2 * row["cut_sets"]
            mlmc_cost = float(np.sqrt(levels.variance * sizes).sum()) ** 2
            fewer.append(crude_cost / mlmc_cost)

        def run(model=model, **options):
            return rj.estimate(KEY, model, measure="mttf", max_seconds=None, **options)

        run(method="mlmc")
        seconds, result = timed(lambda: run(method="mlmc", rtol=5e-4))
        crude_time = best_time(lambda: run(method="crude", rtol=None, max_evals=TIMED_SAMPLES), 1)
        crude_samples = (row["std"] / row["mean"] / 5e-4) ** 2
        crude_seconds = crude_time * crude_samples / TIMED_SAMPLES
        fewer_as_run = crude_samples * row["cut_sets"] / float(result.details.cost.sum())
        lines.append((name, *fewer, fewer_as_run, seconds, crude_seconds, crude_seconds / seconds))
    header = (
        "system",
        'fewer, `"source"`',
        'fewer, `"likelihood"`',
        "fewer, as run",
        "MLMC (s)",
        "crude (s)",
        "ratio",
    )
    publish("lifetime-savings", table(header, lines))


def coverage():
    row = ROWS["grown-65"]
    model = model_of("grown-65")
    runs = [
        rj.estimate(key, model, measure="mttf", method="mlmc") for key in jax.random.split(KEY, 200)
    ]
    covered = np.mean(
        [low <= row["mean"] <= high for low, high in (run.interval() for run in runs)]
    )
    values = np.array([run.value for run in runs])
    bias = (values.mean() - row["mean"]) / values.std(ddof=1) * len(runs) ** 0.5
    line = (
        "grown-65",
        len(runs),
        f"{np.mean([run.ok for run in runs]):.0%}",
        f"{covered:.1%}",
        f"{bias:+.1f}",
    )
    publish(
        "lifetime-coverage", table(("system", "keys", "ok", "coverage", "bias (errors)"), [line])
    )


if __name__ == "__main__":
    run_parts(accuracy, kernel, savings, coverage)
