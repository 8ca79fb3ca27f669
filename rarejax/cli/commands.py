"""What each command does. Each returns its exit status."""

from argparse import Namespace
from dataclasses import fields
from importlib import resources
from typing import Any

import numpy as np

import rarejax as rj
from rarejax.cli import output
from rarejax.cli.arguments import parser
from rarejax.core.errors import ModelError
from rarejax.driver.table import as_text
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.cut_sets import counts_by_order
from rarejax.system.curve import representative

_PERCENTILES = (5, 25, 50, 75, 95)


def _model(arguments: Namespace) -> Any:
    return rj.read(*arguments.files, time=arguments.time, top=arguments.top, components=arguments.components)


def _key(arguments: Namespace) -> np.ndarray:
    """The same key as `jax.random.key(seed)`."""
    return np.array(divmod(arguments.seed, 2**32), np.uint32)


def _options(arguments: Namespace) -> dict[str, Any]:
    names = "measure", "method", "rtol", "max_seconds", "max_evals", "max_nodes", "checkpoint"
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}


def estimate(arguments: Namespace) -> int:
    model, percentiles, clipped = _model(arguments), {}, 0
    if arguments.uncertainty is None:
        result = rj.estimate(_key(arguments), model, **_options(arguments))
    else:
        spread = rj.uncertainty(_key(arguments), model, n=arguments.uncertainty, **_options(arguments))
        result, clipped = spread.estimate, spread.clipped
        percentiles = {str(q): spread.percentile(q) for q in _PERCENTILES}
    if arguments.json:
        extra = {"mean": result.value, "percentiles": percentiles, "clipped": clipped} if percentiles else {}
        output.print_json(output.as_data(result) | extra)
    else:
        more = [(f"{q}th percentile", f"{value:.4g}") for q, value in percentiles.items()]
        more += [("clipped", f"{clipped} drawn probabilities lay outside [0, 1]")] if clipped else []
        output.print_estimate(result, "mean" if percentiles else arguments.measure or "probability", more)
    return int(not result.ok)


def likeliest_sets(
    model: Any, paths: bool = False, max_nodes: int | None = None, **limits: Any
) -> tuple[dict[int, int], list[tuple[list[Any], float]]]:
    """The number of minimal sets of each order, and those within `limits` with their probabilities."""
    if not isinstance(model, rj.System):
        raise ModelError("Cut sets are of a model without repair. Leave out the repair columns.")
    structure, (p, q) = model.structure, representative(model, None)
    max_nodes = MAX_NODES if max_nodes is None else max_nodes
    sets = (structure.path_sets if paths else structure.cut_sets)(
        probabilities=p, max_nodes=max_nodes, **limits
    )
    positions = (sorted(map(structure._position, members)) for members in sets)
    listed = [([structure.names[i] for i in at], float(np.prod((q if paths else p)[at]))) for at in positions]
    return counts_by_order(structure._family(max_nodes, paths)), listed


def cutsets(arguments: Namespace) -> int:
    limits = {name: getattr(arguments, name) for name in ("most", "max_order", "cutoff")}
    if all(limit is None for limit in limits.values()):
        limits["most"] = 20
    model = _model(arguments)
    counts, listed = likeliest_sets(model, arguments.paths, arguments.max_nodes, **limits)
    total, kind = sum(counts.values()), "path" if arguments.paths else "cut"
    if arguments.json:
        sets = [{"members": members, "probability": p} for members, p in listed]
        output.print_json(
            {"count": total, "by_order": counts, "coherent": model.structure.coherent, f"{kind}_sets": sets}
        )
        return 0
    orders = ", ".join(f"{count:,} of order {order}" for order, count in counts.items())
    print(f"{total:,} minimal {kind} sets" + (f": {orders}" if counts else ""))
    if not model.structure.coherent:
        print("The tree is not coherent: negated events are left out of the sets and of their probabilities.")
    if listed:
        print(
            as_text(("probability", "members"), [(p, ", ".join(map(str, members))) for members, p in listed])
        )
    return 0


def importance(arguments: Namespace) -> int:
    model, key, options = _model(arguments), _key(arguments), _options(arguments)
    parameters = measures = None
    if isinstance(model, rj.System) and arguments.measure in (None, "probability"):
        plain = not model._needs_time  # Then the parameters are the components, and one run serves.
        measures = rj.importance(key, model, **(options if plain else options | {"checkpoint": None}))
    if measures is None or not plain:
        parameters = rj.sensitivity(key, model, **options)
    tables = [table for table in (measures, parameters) if table is not None]
    if arguments.json:
        data = output.as_data(tables[0].estimate)
        if measures is not None:
            names = [field.name for field in fields(measures.std_error)]
            data["components"] = [
                dict(zip(("name", "probability", *names), row, strict=True))
                | {"std_error": {name: getattr(measures.std_error, name)[row[0]] for name in names}}
                for row in measures.rows()
            ]
        names = ["name", "value", "gradient", "std_error", "elasticity"]
        data["parameters"] = (
            [dict(zip(names, row, strict=True)) for row in parameters.rows()] if parameters else []
        )
        output.print_json(data)
    else:
        output.print_estimate(tables[0].estimate, arguments.measure or "probability")
        for table in tables:
            print("\n" + as_text(table.columns, table.rows(), arguments.most))
    return int(not all(table.estimate.ok for table in tables))


def demo(arguments: Namespace) -> int:
    steps = [
        ["estimate"],
        ["estimate", "--method", "sampling"],
        ["cutsets", "--most", "5"],
        ["importance", "--most", "6"],
    ]
    with resources.as_file(resources.files("rarejax") / "models" / "cooling.xml") as path:
        if arguments.json:
            return estimate(parser().parse_args(["estimate", str(path), "--json"]))
        print(f"An emergency cooling system, from {path}")
        status = 0
        for command, *flags in steps:
            print(f"\n$ rarejax {' '.join([command, path.name, *flags])}", flush=True)
            status = max(status, globals()[command](parser().parse_args([command, str(path), *flags])))
    return status
