"""Fault trees: sampling against NumPy, exact analysis against SCRAM, memory, start-up and growth
with size.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import rarejax as rj
from bench.common import (
    best_time,
    geometric_mean,
    in_fresh_process,
    publish,
    run_parts,
    table,
    timed,
)
from rarejax.structure.structure import analysis_of
from rarejax.system.model import failed_and_working_on_host
from tests.reference import OPEN_PSA, aralia, rows

KEY = jax.random.key(0)
SAMPLED = {"baobab1": 2 * 10**8, "edf9204": 4 * 10**7, "nus9601": 10**7}


def path(name):
    return str(OPEN_PSA / "aralia" / f"{name}.xml")


def numpy_simulator(model, n, block):
    """A Boolean array for each event and gate, in blocks, with the quickest uniform numbers that
    NumPy has.
    """
    gates, p = (
        analysis_of(model.structure).gates,
        failed_and_working_on_host(model)[0].astype(np.float32)[:, None],
    )
    rng, hits = np.random.Generator(np.random.SFC64(0)), 0
    for _ in range(n // block):
        state = [np.zeros(block, bool), *(rng.random((len(p), block), np.float32) < p)]
        for k, args in gates.gates:
            first, second, *rest = (~state[a >> 1] if a & 1 else state[a >> 1] for a in args)
            join = np.logical_or if k == 1 else np.logical_and if k == len(args) else np.add
            value = first.view(np.uint8) + second if join is np.add else join(first, second)
            for part in rest:
                join(value, part, out=value)
            state.append(value >= k if join is np.add else value)
        hits += np.count_nonzero(state[gates.top >> 1] ^ bool(gates.top & 1))
    return hits / n


def numpy_nanoseconds(model):
    n = 2**26 // 2 ** int(np.log2(len(model.structure.names)))
    return (
        min(best_time(lambda b=b: numpy_simulator(model, n, b), 1) for b in (2**12, 2**14, 2**16))
        / n
        * 1e9
    )


def sampling():
    lines = []
    for name, n in SAMPLED.items():
        model, options = aralia(name), {"method": "crude", "rtol": None, "max_evals": n}
        first, result = timed(lambda m=model, o=options: rj.estimate(KEY, m, **o))
        ours = min(timed(lambda m=model, o=options: rj.estimate(KEY, m, **o))[0] for _ in range(2))
        theirs, each = numpy_nanoseconds(model), ours / result.n_evals * 1e9
        lines.append((name, each, theirs, theirs / each, max(first - ours, 0.0)))
    text = table(("tree", "ns a sample", "ns in NumPy", "ratio", "compiling (s)"), lines)
    publish(
        "trees-crude",
        f"{text}\n\nThe geometric mean of the ratios is {geometric_mean(r[3] for r in lines):.3g}.",
    )


def against_scram():
    if shutil.which("scram") is None:
        return print("SCRAM is not installed.")
    exact = {
        row["name"]: row["exact"]
        for row in rows("aralia")
        if row["name"] not in ("das9701", "nus9601")
    }
    start = time.perf_counter()
    for name in exact:
        subprocess.run(
            ["scram", "--bdd", "--probability", "true", "-l", "1", path(name)],
            check=True,
            capture_output=True,
        )
    theirs = time.perf_counter() - start
    code = f"""import jax, rarejax as rj
for path in {[path(name) for name in exact]}:
    print(float(rj.estimate(jax.random.key(0), rj.read(path), method="exact").value))"""
    ours, _, output = in_fresh_process(code)
    worst = max(
        abs(float(value) / truth - 1)
        for value, truth in zip(output.split(), exact.values(), strict=True)
    )
    header = (
        "trees",
        "rarejax, with start-up (s)",
        "SCRAM (s)",
        "ratio",
        "largest relative difference",
    )
    publish("trees-exact", table(header, [(len(exact), ours, theirs, ours / theirs, worst)]))


def memory():
    code = """import jax, rarejax as rj
rj.estimate(jax.random.key(0), rj.read({!r}), method="crude", rtol=None, max_evals={})"""
    lines = [
        (f"{n:.0e}", *in_fresh_process(code.format(path("baobab1"), n))[:2]) for n in (1e7, 1e9)
    ]
    publish("trees-memory", table(("samples of `baobab1`", "seconds", "peak MB"), lines))


def start_up():
    def seconds(*arguments):
        return best_time(
            lambda: (
                subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
                and None
            ),
            7,
        )

    ours, floor = seconds("-m", "rarejax", "estimate", path("baobab1")), seconds("-c", "import jax")
    header = "`rarejax estimate` on `baobab1` (s)", "`import jax` (s)", "ratio"
    publish("trees-start", table(header, [(ours, floor, ours / floor)]))


def generated(count):
    """A tree of `count` gates over as many events, with one argument in five shared."""
    rng, waiting = np.random.default_rng(0), list(range(count))
    for i in range(count):
        take = 2 if len(waiting) > 2 and i % 2 else 1
        parts = [waiting.pop(0) for _ in range(len(waiting) if i == count - 1 else take)]
        waiting.append(
            (rj.all_of if i % 3 == 0 else rj.any_of)(*parts, f"shared{rng.integers(count // 5)}")
        )
    return rj.System(waiting[0], 0.01)


def growth():
    code = """import time, jax, rarejax as rj
from rarejax.structure.structure import analysis_of
small = rj.System(rj.series("a", "b"), 0.1)
rj.estimate(jax.random.key(0), small, method="crude", rtol=None, max_evals=1000)
start = time.perf_counter()
before = open("/proc/self/status").read().partition("VmHWM:")[2].split()[0]
model = rj.read({!r})
rj.estimate(jax.random.key(0), model, method="crude", rtol=None, max_evals=200_000)
gates = analysis_of(model.structure).gates.gates
print(len(gates), time.perf_counter() - start, int(before) / 1024)"""
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (5_000, 50_000):
            rj.write(generated(count), file := str(Path(folder) / "tree.xml"))
            _, peak, output = in_fresh_process(code.format(file))
            gates, seconds, before = output.split()
            lines.append((f"{int(gates):,}", float(seconds), peak, peak - float(before)))
    lines.append(
        ("ratio", *(large / small for small, large in zip(lines[0][1:], lines[1][1:], strict=True)))
    )
    publish(
        "trees-growth", table(("gates", "seconds", "peak MB", "MB above a two-event model"), lines)
    )


if __name__ == "__main__":
    run_parts(sampling, against_scram, memory, start_up, growth)
