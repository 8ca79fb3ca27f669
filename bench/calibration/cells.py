"""One cell of the matrix: a method on a problem, over many keys."""

import importlib
import os
import time
import zlib
from dataclasses import dataclass, replace

import jax
import numpy as np

import rarejax as rj
from rarejax.core.arrays import next_power_of_two, to_host
from rarejax.core.compiled import jitted
from rarejax.core.work import run_block
from rarejax.driver.families import AUTOMATIC
from rarejax.driver.planning import make_job, make_request

FAMILIES = (
    "system",
    "event_tree",
    "lifetime",
    "repairable",
    "degradation",
    "limit_state",
    "dynamic",
    "process",
)
IN_FULL = ("process",)  # These have so few problems that each method gets all that name it.
_block = jitted(run_block)
RTOL = 0.1
KEYS, SLOW_KEYS = 400, 100
SLOW = 0.02  # Seconds a run.
# A run grows towards RTOL and `ok` while it takes under QUICK seconds, and towards ROUGH under
# LONGEST.
ROUGH, QUICK, LONGEST = 0.2, 0.15, 3.0


@dataclass(frozen=True)
class Cell:
    family: str
    problem: str
    method: str
    float32: bool = False

    def __str__(self):
        return f"{self.family}/{self.problem}/{self.method}" + "/float32" * self.float32


def problems(family):
    return {
        problem.name: problem
        for problem in importlib.import_module(f"tests.problems.{family}").PROBLEMS
    }


def _spread(items, count):
    """So many of `items`, evenly spaced, with the first and the last."""
    return [
        items[i]
        for i in np.unique(
            np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
        )
    ]


def _chosen(offered, method, everything):
    """Reference problems from the likeliest to the rarest, and generated ones."""
    reference = [p for p in offered if not p.generated]
    if not any(callable(p.exact) for p in reference):
        reference.sort(key=lambda p: abs(np.log(p.exact)))  # A long mean time is rare too.
    generated = [p for p in offered if p.generated]
    if everything:
        return reference + generated
    return _spread(reference, 5) + _spread(
        generated, 12 if method in AUTOMATIC else max(2, 5 - len(reference))
    )


def cells(families, everything=False):
    """Each estimator's first problem is repeated in float32. With no exact method, "sampling" is
    "auto".
    """
    for family in families:
        offered = problems(family).values()
        methods = dict.fromkeys(method for problem in offered for method in problem.methods)
        if not hasattr(getattr(rj, family), "exact"):
            methods.pop("sampling", None)
        chosen = {
            m: _chosen([p for p in offered if m in p.methods], m, everything or family in IN_FULL)
            for m in methods
        }
        for problem, method in (
            (p, m) for p in offered for m in methods if any(p is c for c in chosen[m])
        ):
            yield Cell(family, problem.name, method)
            if problem is chosen[method][0] and method not in AUTOMATIC:
                yield Cell(family, problem.name, method, True)


def on_one_core(cores, cache):
    os.sched_setaffinity(0, [cores.get()])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _pure(job, model, cell):
    """The estimator by itself, prepared once as the driver would, with `n` for about 10% error."""

    options = dict(job.plan.options)
    if (
        cell.float32
    ):  # A surrogate that was learned in float64 is refused, so each run learns its own.
        options.pop("surrogate", None)

    def sized(n):
        work = to_host(replace(job, plan=replace(job.plan, n=n, options=options)).work(model))

        def run(index):
            with jax.enable_x64(not cell.float32):
                return to_host(_block(work, np.uint32(index)))

        return run

    if not isinstance(n := job.plan.n, int):
        return sized(n)
    n = min(n, max(n // 32, 1024))
    while True:
        run = sized(n)
        run(2**31)
        start = time.process_time()
        pilots = [run(2**31 + i) for i in range(1, 6)]
        seconds = (time.process_time() - start) / 5 + 1e-4
        error = np.median([np.max(r.rel_error) * (1 if r.ok else 1.25) for r in pilots])
        for_error = (error / RTOL) ** 2 if error > 1.5 * RTOL else 0
        for_status = 0 if all(r.ok for r in pilots) else 8
        quick = min(max(for_error, for_status), QUICK / seconds)
        rough = min((error / ROUGH) ** 2, LONGEST / seconds)
        growth = min(max(quick, rough), 256)
        if growth < 2 or n > 2**27 or all(r.status > rj.Status.NO_HITS for r in pilots):
            return run
        n *= next_power_of_two(growth / 1.5)


def measure(cell):
    """What the runs showed, as plain data, or `None` if the cell does not apply."""
    problem, start = problems(cell.family)[cell.problem], time.process_time()
    key, options = jax.random.key(zlib.crc32(str(cell).encode())), {"rtol": RTOL, **problem.options}
    with jax.enable_x64(True):
        model = to_host(problem.model())
        exact = np.ravel(problem.exact(model) if callable(problem.exact) else problem.exact)[-1]
        request = make_request(model, method=cell.method, **options)
        job = None if cell.method in AUTOMATIC else make_job(key, model, request)

    def driven(index):
        return rj.estimate(
            jax.random.fold_in(key, index), model, method=cell.method, progress=False, **options
        )

    is_pure = job is not None and job.in_blocks and job.plan.block is None
    if cell.float32 and not is_pure:
        return None
    run = _pure(job, model, cell) if is_pure else driven
    results, seconds = [], []
    while len(results) < KEYS and not (len(results) == SLOW_KEYS and np.median(seconds) > SLOW):
        before = time.process_time()
        results.append(run(len(results)))
        seconds.append(time.process_time() - before)
        if results[0].method == "exact":
            break
    jax.clear_caches()
    return _summary(results, float(exact)) | {
        "generated": problem.generated,
        "seconds": time.process_time() - start,
    }


def _summary(results, exact):
    good = [r for r in results if r.ok]
    statuses = sorted({str(r.status) for r in results} - {"ok"})
    data = {"exact": exact, "runs": len(results), "ok": len(good), "statuses": statuses}
    data |= {
        "approximate": any(r.approximate for r in results),
        "methods": sorted({r.method for r in results}),
    }
    if not good:
        return data
    rows = [[np.ravel(x)[-1] for x in (r.value, r.std_error, *r.interval())] for r in good]
    value, error, low, high = np.array(rows, float).T / exact
    # Rounding, and the reference's own accuracy, are not held against a run.
    slack = 1e-5 if good[0].value.dtype == np.float32 else 1e-7
    standard = np.hypot(max(np.std(value), np.sqrt(np.mean(error**2))) / np.sqrt(len(good)), slack)
    covered = float(np.mean((low <= 1 + slack) & (high >= 1 - slack)))
    bias = float(np.mean(value) - 1)
    return data | {
        "error": float(np.median(error)),
        "coverage": covered,
        "bias": bias,
        "z": bias / standard,
    }
