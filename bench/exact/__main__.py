"""`python -m bench.exact` times the exact methods. Each case has a new process of its own."""

import importlib.metadata
import json
import subprocess
import sys

import numpy as np

from bench.common import ROOT, in_fresh_process, publish, run_parts, table
from tests.reference import EVENT_TREES, OPEN_PSA

CASES = {
    **{f"Grid of {side} × {side}": ("grid", str(side)) for side in range(6, 11)},
    "Six units with one crew": ("crew",),
    "30 Weibull blocks: a curve and the MTTF": ("curve",),
    "30 Weibull blocks: importances": ("importances",),
    "1,000 sets: the grid of 6 × 6": ("grid_sweep", "6"),
    "1,000 sets: six units with one crew": ("crew_sweep",),
    "1,000 sets: the MTTF of 30 blocks": ("mttf_sweep",),
}


def run_case(library, case):
    command = [sys.executable, "-m", "bench.exact.cases", library, *case]
    return json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def peer():
    rows = []
    for title, case in CASES.items():
        ours, theirs = run_case("rarejax", case), run_case("repyability", case)
        shared = len(theirs["answers"])
        gap = np.abs(np.divide(ours["answers"][:shared], theirs["answers"]) - 1).max()
        seconds = ours["seconds"], theirs["seconds"]
        rows.append((title, *seconds, seconds[1] / seconds[0], f"{gap:.0e}"))
        print(*rows[-1], flush=True)
    version = importlib.metadata.version("repyability")
    header = "Case", "rarejax (s)", f"RePyability {version} (s)", "Ratio", "Largest relative gap"
    publish("exact-peer", table(header, rows))


def alone(model, options=""):
    """The CPU seconds, the peak memory and the size of one exact answer, the model's making
    included.
    """
    code = f"""import time, jax, numpy as np, rarejax as rj
from rarejax.dist import Exponential
rj.estimate, rj.read, rj.repairable
start = time.process_time()
result = rj.estimate(jax.random.key(0), {model}, progress=False, {options})
assert result.method == "exact" and result.ok
size = getattr(result.details, "nodes", None) or result.details.states
print(time.process_time() - start, size, float(result.value), float(result.rel_error))"""
    _, megabytes, output = in_fresh_process(code)
    seconds, size, value, error = map(float, output.split())
    return (
        f"{value:.3g}",
        f"{int(size):,}",
        f"{error:.0e}" if error else "0",
        seconds,
        f"{megabytes:.0f}",
    )


def reach():
    def queue(count, needed, odds):
        life = f"Exponential({odds} * np.linspace(1, 2, {count}))"
        repair = f"Exponential(np.linspace(1, 0.5, {count}))"
        return f"rj.Repairable(rj.at_least({needed}, range({count})), {life}, {repair}, crews=1)"

    groups = (
        "rj.Repairable.from_groups([20] * 6, 2, Exponential(np.linspace(1, 2, 6) / 100),"
        " Exponential(1.0))"
    )
    rows = [
        ("`das9701`", *alone(f"rj.read({str(OPEN_PSA / 'aralia' / 'das9701.xml')!r})")),
        ("Eight unlike units, one crew", *alone(queue(8, 8, 1e-6))),
        ("Nine unlike units, one crew", *alone(queue(9, 9, 1e-5))),
        ("Any three of 20 unlike units, one crew, truncated", *alone(queue(20, 3, 1e-6))),
        ("The MTTF of six groups of 20, in parts", *alone(groups, 'measure="mttf"')),
    ]
    folder = EVENT_TREES
    listing = folder / "event_trees.json"
    for model in json.loads(listing.read_text())["models"] if listing.exists() else ():
        if model["name"].startswith(("pwr", "mhtgr")) and model.get("gates"):
            path = str(folder / model["files"][0])
            gates = {gate: alone(f"rj.read({path!r}, top={gate!r})") for gate in model["gates"]}
            slowest = max(gates, key=lambda gate: gates[gate][3])
            rows.append((f"`{slowest}` of `{model['name']}`", *gates[slowest]))
    header = "Model", "Answer", "Nodes or states", "Relative error", "CPU (s)", "Peak MB"
    publish("exact-reach", table(header, rows))


if __name__ == "__main__":
    run_parts(peer, reach)
