"""What each command does. Each takes the parsed arguments and returns the exit status."""

from argparse import Namespace
from collections.abc import Callable
from importlib import resources
from typing import Any

import rarejax as rj
from rarejax.cli import analysis, exit_status, output, request
from rarejax.cli.arguments import parser
from rarejax.core.estimate import Estimate
from rarejax.core.files import replace_text
from rarejax.driver.table import as_csv, as_text, printable

_PERCENTILES = (5, 25, 50, 75, 95)
_SETS_LISTED_BY_DEFAULT = 20
_DEMO_STEPS = (
    "estimate",
    "estimate --method sampling",
    "cutsets --most 5",
    "importance --most 6",
)


def estimate(arguments: Namespace) -> int:
    model = request.read_model(arguments)
    if arguments.uncertainty is not None:
        return _estimate_with_uncertainty(arguments, model)
    result = rj.estimate(request.random_key(arguments), model, **request.run_options(arguments))
    if arguments.json:
        output.print_json(output.estimate_data(result))
    else:
        output.print_estimate(result, _measure_name(arguments))
    return _status_of(result)


def _estimate_with_uncertainty(arguments: Namespace, model: request.FileModel) -> int:
    key = request.random_key(arguments)
    spread = rj.uncertainty(key, model, n=arguments.uncertainty, **request.run_options(arguments))
    mean = spread.estimate
    percentiles = {str(q): spread.percentile(q) for q in _PERCENTILES}
    if arguments.json:
        extra = {"mean": mean.value, "percentiles": percentiles, "clipped": spread.clipped}
        output.print_json(output.estimate_data(mean) | extra)
    else:
        more = [(f"{q}th percentile", f"{value:.4g}") for q, value in percentiles.items()]
        if spread.clipped:
            more.append(("clipped", f"{spread.clipped} drawn probabilities lay outside [0, 1]"))
        output.print_estimate(mean, "mean", more)
    return _status_of(mean)


def cutsets(arguments: Namespace) -> int:
    request.check_output_path(arguments.csv, arguments)
    most = arguments.most
    if most is None and arguments.max_order is None and arguments.cutoff is None:
        most = _SETS_LISTED_BY_DEFAULT
    sets = analysis.minimal_sets(
        request.read_model(arguments),
        paths=arguments.paths,
        max_nodes=arguments.max_nodes,
        most=most,
        max_order=arguments.max_order,
        cutoff=arguments.cutoff,
    )
    if arguments.csv:
        replace_text(arguments.csv, as_csv(sets.columns, sets.rows()))
    if arguments.json:
        data: dict[str, Any] = {
            "count": sets.total,
            "by_order": sets.counts,
            "coherent": sets.coherent,
            f"{sets.kind}_sets": [listed._asdict() for listed in sets.listed],
        }
        output.print_json(data)
    else:
        print(sets.summary())
        if sets.listed:
            print(as_text(sets.columns, sets.rows()))
    return exit_status.OK


def importance(arguments: Namespace) -> int:
    request.check_output_path(arguments.csv, arguments)
    model = request.read_model(arguments)
    ranked = analysis.rankings(request.random_key(arguments), model, request.run_options(arguments))
    tables = ranked.tables()
    if arguments.csv:
        tables[0].to_csv(arguments.csv)
    if arguments.json:
        data = output.estimate_data(tables[0].estimate)
        if ranked.components is not None:
            data["components"] = output.importance_data(ranked.components)
        data["parameters"] = []
        if ranked.parameters is not None:
            data["parameters"] = output.sensitivity_data(ranked.parameters)
        output.print_json(data)
    else:
        output.print_estimate(tables[0].estimate, _measure_name(arguments))
        for table in tables:
            print()
            print(as_text(table.columns, table.rows(), arguments.most))
    return _status_of(*(table.estimate for table in tables))


def report(arguments: Namespace) -> int:
    from rarejax.cli.report import write_report  # The other commands need not wait for it.

    result = write_report(arguments)
    if arguments.json:
        output.print_json(output.estimate_data(result) | {"report": arguments.output})
    else:
        more = [("report", printable(arguments.output))]
        output.print_estimate(result, _measure_name(arguments), more)
    return _status_of(result)


def demo(arguments: Namespace) -> int:
    with resources.as_file(resources.files("rarejax") / "models" / "cooling.xml") as path:
        if arguments.json:
            return _run(["estimate", str(path), "--json"])
        print(f"An emergency cooling system, from {path}")
        statuses = []
        for step in _DEMO_STEPS:
            command, *flags = step.split()
            print(f"\n$ rarejax {' '.join([command, path.name, *flags])}", flush=True)
            statuses.append(_run([command, str(path), *flags]))
    return max(statuses)


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "estimate": estimate,
    "cutsets": cutsets,
    "importance": importance,
    "report": report,
    "demo": demo,
}


def _run(argv: list[str]) -> int:
    arguments = parser().parse_args(argv)
    return COMMANDS[arguments.command](arguments)


def _measure_name(arguments: Namespace) -> str:
    return arguments.measure or "probability"


def _status_of(*results: Estimate) -> int:
    return exit_status.OK if all(result.ok for result in results) else exit_status.ESTIMATE_NOT_OK
