"""`python -m bench.process [speed] [memory]`."""

import json
import sys

from bench.common import geometric_mean, in_fresh_process, publish, table
from bench.process.peer import Peer
from tests.reference import rows

RTOL = 0.05
PEER_SECONDS = 3.0

_TIMED = """
import json, statistics, time
import jax
import rarejax as rj
from tests.problems.process import model_of
from tests.reference import rows

row = rows("processes")[{index}]
model = model_of(row)
seconds = []
results = []
for seed in range(6):
    start = time.perf_counter()
    results.append(rj.estimate(jax.random.key(seed), model, measure=row["measure"], rtol={rtol}))
    seconds.append(time.perf_counter() - start)
assert all(result.ok for result in results)
first = results[0]
z = float((first.value - row["exact"]) / first.std_error)
print(json.dumps([first.method, z, seconds[0], statistics.median(seconds[1:])]))
"""

_LONG_PATHS = """
import jax
import rarejax as rj

noise = rj.dist.Normal(0.0, 0.6)
model = rj.Process(lambda x, z: 0.8 * x + z, 0.0, noise, lambda x: 4.8 - x, steps={steps})
estimator = rj.process.{method}
result = estimator(jax.random.key(0), model, 1024)
print(result.n_evals)
"""


def speed():
    lines = []
    for index, row in enumerate(rows("processes")):
        _, _, printed = in_fresh_process(_TIMED.format(index=index, rtol=RTOL))
        method, z, first, warm = json.loads(printed)
        peer = Peer(row).seconds_to(RTOL, PEER_SECONDS)
        lines.append([f"`{row['name']}`", method, f"{z:+.1f}", first, warm, peer])
        lines[-1] += [peer / first, peer / warm]
        print(*lines[-1], flush=True)
    means = [geometric_mean(line[column] for line in lines) for column in range(3, 8)]
    header = ["Problem", "Method", "z", "First call (s)", "Warm (s)", "NumPy (s)"]
    header += ["NumPy over first", "NumPy over warm"]
    publish("process-speed", table(header, [*lines, ["Geometric mean", "", "", *means]]))


def memory():
    lengths = (100, 10_000)
    lines = []
    for method in ("crude", "splitting", "restart", "importance_sampling"):
        codes = (_LONG_PATHS.format(method=method, steps=steps) for steps in lengths)
        lines.append([f"`{method}`", *(round(in_fresh_process(code)[1]) for code in codes)])
    header = ["Method", *(f"MB with {steps:,} steps" for steps in lengths)]
    publish("process-memory", table(header, lines))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["speed", "memory"]:
        {"speed": speed, "memory": memory}[name]()
