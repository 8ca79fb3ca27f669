"""From the arguments to the model, and the analyses that several commands share."""

import os
from argparse import Namespace
from typing import Any

import numpy as np

import rarejax as rj
from rarejax.core.errors import ModelError
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.cut_sets import counts_by_order
from rarejax.structure.structure import analysis_of
from rarejax.system.model import needs_time
from rarejax.system.times import representative_probabilities


def inputs(arguments: Namespace) -> list[str]:
    return [*arguments.files, *filter(None, [arguments.components])]


def model(arguments: Namespace) -> Any:
    names = (
        "time",
        "top",
        "components",
        "measure",
        "crews",
        "terminals",
        "fails",
        "directed",
        "encoding",
    )
    given: dict[str, Any] = {name: getattr(arguments, name, None) for name in names}
    return rj.read(*arguments.files, **given)


def check_output(path: str | None, arguments: Namespace) -> None:
    """Before any work is done, so that neither it nor an input is lost."""
    if path is None:
        return
    if os.path.exists(path) and any(
        os.path.exists(p) and os.path.samefile(p, path) for p in inputs(arguments)
    ):
        raise ModelError(f"{path}: This is one of the model's files. Write to another.")
    if os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or "."):
        raise ModelError(
            f"{path}: Cannot write the file: it is a folder, or its folder does not exist."
        )


def key(arguments: Namespace) -> Any:
    """The same key as `jax.random.key(seed)`."""
    return np.array(divmod(arguments.seed, 2**32), np.uint32)


def options(arguments: Namespace) -> dict[str, Any]:
    names = "measure", "method", "rtol", "max_seconds", "max_evals", "max_nodes", "checkpoint"
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def likeliest_sets(
    model: Any, paths: bool = False, max_nodes: int | None = None, **limits: Any
) -> tuple[dict[int, int], list[tuple[list[Any], float | None]]]:
    """The number of minimal sets of each order, and those within `limits` with their probabilities.

    Without a probability for each component, as under repair or with no time, the smallest sets
    come first.
    """
    structure = model.structure
    max_nodes = MAX_NODES if max_nodes is None else max_nodes
    priced = isinstance(model, rj.System) and not (model.time is None and needs_time(model))
    p, q = (
        representative_probabilities(model, None)
        if priced or limits.get("cutoff")
        else (None, None)
    )
    sets = (structure.path_sets if paths else structure.cut_sets)(
        probabilities=p, max_nodes=max_nodes, **limits
    )
    chances = q if paths else p
    positions = (sorted(map(analysis_of(structure).position, members)) for members in sets)
    listed = [
        ([structure.names[i] for i in at], None if chances is None else float(np.prod(chances[at])))
        for at in positions
    ]
    return counts_by_order(analysis_of(structure).minimal_sets(max_nodes, paths)), listed


def set_table(
    listed: list[tuple[list[Any], float | None]], kind: str
) -> tuple[tuple[str, ...], list[tuple[Any, ...]]]:
    rows = [
        ("" if p is None else p, len(members), ", ".join(map(str, members)))
        for members, p in listed
    ]
    return ("probability", "order", f"{kind} set"), rows


def set_summary(counts: dict[int, int], kind: str, coherent: bool) -> str:
    orders = ", ".join(f"{count:,} of order {order}" for order, count in counts.items())
    text = f"{sum(counts.values()):,} minimal {kind} sets" + (f": {orders}." if counts else ".")
    caveat = (
        " The tree is not coherent:"
        " negated events are left out of the sets and of their probabilities."
    )
    return text + caveat * (not coherent)


def rankings(model: Any, key: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """The components' importance measures and the parameters' sensitivities, where each applies."""
    if not isinstance(model, rj.System) or options.get("measure") not in (None, "probability"):
        return None, rj.sensitivity(key, model, **options)
    if not needs_time(model):  # Then the parameters are the components, and one run serves.
        return rj.importance(key, model, **options), None
    return rj.importance(key, model, **options | {"checkpoint": None}), rj.sensitivity(
        key, model, **options
    )
