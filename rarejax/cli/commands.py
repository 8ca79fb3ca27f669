"""What each command does. Each returns its exit status."""

from argparse import Namespace
from dataclasses import fields
from importlib import resources

import rarejax as rj
from rarejax.cli import analysis, output
from rarejax.cli.arguments import parser
from rarejax.core.files import replace_text
from rarejax.driver.table import as_csv, as_text, printable

_PERCENTILES = (5, 25, 50, 75, 95)


def estimate(arguments: Namespace) -> int:
    model = analysis.model(arguments)
    percentiles = {}
    clipped = 0
    if arguments.uncertainty is None:
        result = rj.estimate(analysis.key(arguments), model, **analysis.options(arguments))
    else:
        spread = rj.uncertainty(
            analysis.key(arguments), model, n=arguments.uncertainty, **analysis.options(arguments)
        )
        result = spread.estimate
        clipped = spread.clipped
        percentiles = {str(q): spread.percentile(q) for q in _PERCENTILES}
    if arguments.json:
        extra = (
            {"mean": result.value, "percentiles": percentiles, "clipped": clipped}
            if percentiles
            else {}
        )
        output.print_json(output.as_data(result) | extra)
    else:
        more = [(f"{q}th percentile", f"{value:.4g}") for q, value in percentiles.items()]
        more += (
            [("clipped", f"{clipped} drawn probabilities lay outside [0, 1]")] if clipped else []
        )
        output.print_estimate(
            result, "mean" if percentiles else arguments.measure or "probability", more
        )
    return int(not result.ok)


def cutsets(arguments: Namespace) -> int:
    analysis.check_output(arguments.csv, arguments)
    limits = {name: getattr(arguments, name) for name in ("most", "max_order", "cutoff")}
    if all(limit is None for limit in limits.values()):
        limits["most"] = 20
    model = analysis.model(arguments)
    kind = "path" if arguments.paths else "cut"
    counts, listed = analysis.likeliest_sets(model, arguments.paths, arguments.max_nodes, **limits)
    header, rows = analysis.set_table(listed, kind)
    if arguments.csv:
        replace_text(arguments.csv, as_csv(header, rows))
    if arguments.json:
        sets = [{"members": members, "probability": p} for members, p in listed]
        data = {
            "count": sum(counts.values()),
            "by_order": counts,
            "coherent": model.structure.coherent,
        }
        output.print_json(data | {f"{kind}_sets": sets})
    else:
        print(analysis.set_summary(counts, kind, model.structure.coherent))
        if rows:
            print(as_text(header, rows))
    return 0


def importance(arguments: Namespace) -> int:
    analysis.check_output(arguments.csv, arguments)
    model = analysis.model(arguments)
    measures, parameters = analysis.rankings(
        model, analysis.key(arguments), analysis.options(arguments)
    )
    tables = [table for table in (measures, parameters) if table is not None]
    if arguments.csv:
        tables[0].to_csv(arguments.csv)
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


def report(arguments: Namespace) -> int:
    from rarejax.cli.report import write

    result = write(arguments)
    if arguments.json:
        output.print_json(output.as_data(result) | {"report": arguments.output})
    else:
        output.print_estimate(
            result, arguments.measure or "probability", [("report", printable(arguments.output))]
        )
    return int(not result.ok)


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
            status = max(
                status, globals()[command](parser().parse_args([command, str(path), *flags]))
            )
    return status
