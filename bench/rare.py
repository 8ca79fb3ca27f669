"""Very rare failures of trees and networks: what `method="sampling"` reaches, and each estimator
against crude.
"""

import json

import jax

import rarejax as rj
from bench.common import block, in_fresh_process, publish, run_parts, table, timed
from tests.problems.system import NETWORKS, TREES
from tests.problems.system import timed as with_lifetimes
from tests.reference import aralia, network

KEY = jax.random.key(0)
METHODS = "dagger", "bound", "coverage", "sequential_destruction", "less_information", "splitting"


def crude_work(model, p):
    """Crude sampling's relative variance times its time."""
    seconds, result = block(model, "crude")
    return seconds / result.n_evals * (1 - p) / p


def reached():
    problems = [
        (f"{name}, rare", aralia(name, True), row["exact_rare"])
        for name, row in TREES.items()
        if row["exact_rare"]
    ]
    for name, row in NETWORKS.items():
        structure = network(row)
        problems += [
            (f"{name}, {p}", rj.System(structure, float(p)), exact)
            for p, exact in row["exact"].items()
        ]
    lines = []
    for index, (name, model, exact) in enumerate(problems):
        seconds, result = timed(
            lambda m=model, i=index: rj.estimate(jax.random.key(i), m, method="sampling", rtol=0.02)
        )
        gain = ""
        if "rare" in name and exact < 1e-8:
            again, one = block(model, result.method)
            gain = crude_work(model, exact) / (again * float(one.rel_error) ** 2)
        off = f"{(result.value - exact) / result.std_error:+.1f}"
        lines.append(
            (
                name,
                exact,
                result.method,
                str(result.status),
                f"{result.rel_error:.1e}",
                off,
                seconds,
                gain,
            )
        )
    header = (
        "problem",
        "exact",
        "method",
        "status",
        "relative error",
        "errors off",
        "first call (s)",
        "gain on crude",
    )
    publish("rare-reached", table(header, lines))


def large():
    code = """import json, jax, networkx as nx, rarejax as rj
from tests.reference import aralia
result = rj.estimate(jax.random.key(0), {}, rtol={})
figures = [result.method, str(result.status), float(result.value), float(result.rel_error)]
print(json.dumps(figures))"""
    grid = "rj.System(rj.Structure.from_graph(nx.grid_2d_graph(30, 30), [(0, 0), (29, 29)]), 1e-6)"
    problems = (
        ("nus9601", "aralia('nus9601')", 0.01, TREES["nus9601"]["reported"]),
        ("30 × 30 grid", grid, 0.02, 2.000004e-12),
    )
    lines = []
    for name, model, rtol, known in problems:
        seconds, peak, output = in_fresh_process(code.format(model, rtol))
        method, status, value, error = json.loads(output)
        lines.append(
            (name, f"{known:.6e}", f"{value:.6e}", error, method, status, seconds, f"{peak:.0f}")
        )
    header = (
        "problem",
        "known",
        "estimate",
        "relative error",
        "method",
        "status",
        "seconds",
        "peak MB",
    )
    publish("rare-large", table(header, lines))


def gains():
    trees = (
        ("das9206", False),
        ("baobab1", False),
        ("chinese", True),
        ("isp9605", True),
        ("das9209", True),
    )
    problems = [
        (n + ", rare" * r, aralia(n, r), TREES[n]["exact_rare" if r else "exact"]) for n, r in trees
    ]
    structure, exact = network(NETWORKS["dodecahedron"]), NETWORKS["dodecahedron"]["exact"]
    problems += [
        (f"dodecahedron, {p}", rj.System(structure, float(p)), exact[p]) for p in ("1e-1", "1e-6")
    ]
    lines = []
    for name, model, p in problems:
        model, cells = with_lifetimes(model), []
        work = crude_work(model, p)
        for method in METHODS:
            seconds, result = block(model, method)
            fair = result.ok and result.rel_error < 0.5
            cells.append(
                f"{work / (seconds * float(result.rel_error) ** 2):.2g}" if fair else "too few hits"
            )
        lines.append((name, p, *cells))
        print(*lines[-1], flush=True)
    publish(
        "rare-gains", table(("problem", "exact", *(f"`{method}`" for method in METHODS)), lines)
    )


if __name__ == "__main__":
    run_parts(reached, large, gains)
