"""`python -m bench.event_trees` times the public reactor models, beside SCRAM if it is there."""

import json
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from bench.common import in_fresh_process, publish, run_parts, table
from tests.reference import EVENT_TREES

REPEATS = 3
SCRAM_SECONDS = 60
DRAWS = 10_000


def reactors():
    models = json.loads((EVENT_TREES / "event_trees.json").read_text())["models"]
    return {each["name"]: each for each in models if each["name"].startswith(("pwr", "mhtgr"))}


def quickest(code):
    return min(in_fresh_process(code) for _ in range(REPEATS))


def scram(path):
    if shutil.which("scram") is None:
        return "not installed"
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.xml")
        copy.write_text(re.sub(r"(?s)<frequency>.*?</frequency>", "", path.read_text()))
        command = ["scram", "--bdd", "--probability", "true", "--ccf", "true", "-l", "1", copy]
        start = time.perf_counter()
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=SCRAM_SECONDS)
        except subprocess.TimeoutExpired:
            return f"over {SCRAM_SECONDS}"
        return time.perf_counter() - start


def sequences():
    import_seconds, _, _ = quickest("import jax")
    rows = []
    for name, model in reactors().items():
        path = EVENT_TREES / model["files"][0]
        seconds, megabytes, output = quickest(f"""import json, jax, rarejax as rj
tree = rj.read({str(path)!r})
result = rj.estimate(jax.random.key(0), tree)
assert result.ok and result.method == "exact"
values = {{name: value for (_, name), value in zip(tree.sequences, result.value.tolist())}}
print(json.dumps([result.details.nodes, values]))""")
        nodes, values = json.loads(output)
        (initiator,) = model["initiating_events"]
        exact = {sequence: each["value"] for sequence, each in initiator["sequences"].items()}
        error = max(abs(values[each] - value) / (value or 1) for each, value in exact.items())
        size = f"{model['size']['gates']:,}", len(values), f"{nodes:,}"
        cost = seconds, seconds / import_seconds, f"{megabytes:.0f}"
        rows.append((f"`{name}`", *size, f"{error:.0e}", *cost, scram(path)))
        print(*rows[-1], flush=True)
    header = "Model", "Gates", "Sequences", "Nodes", "Largest relative error"
    header += "rarejax (s)", "Over `import jax`", "Peak MB", "SCRAM (s)"
    publish("event-trees", table(header, rows))


def uncertainty():
    path = EVENT_TREES / reactors()["pwr_loopgr_rebuilt"]["files"][0]

    def timed(analysis):
        runs = [
            in_fresh_process(f"""import time, jax, numpy as np, rarejax as rj
rj.read, rj.estimate, rj.uncertainty, rj.event_tree
key, sigma = jax.random.key(0), np.log(3) / 1.645
start = time.perf_counter()
total = rj.read({str(path)!r}).total()
{analysis}
assert result.ok
print(time.perf_counter() - start)""")
            for _ in range(REPEATS)
        ]
        return min((float(output), megabytes) for _, megabytes, output in runs)

    once, once_megabytes = timed("result = rj.estimate(key, total)")
    drawn, drawn_megabytes = timed(f"""laws = {{
    name: rj.dist.LogNormal(np.log(p) - sigma**2 / 2, sigma)
    for name, p in total.components.items() if 0 < p < 0.1
}}
result = rj.uncertainty(key, total, laws, n={DRAWS}).estimate""")
    rows = [
        ("One analysis", once, 1.0, f"{once_megabytes:.0f}"),
        (f"{DRAWS:,} draws", drawn, drawn / once, f"{drawn_megabytes:.0f}"),
    ]
    publish("event-trees-uncertainty", table(("", "Seconds", "Ratio", "Peak MB"), rows))


if __name__ == "__main__":
    run_parts(sequences, uncertainty)
