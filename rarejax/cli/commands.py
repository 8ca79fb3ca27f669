"""What each command does. Each takes the parsed arguments and returns the exit status."""

from argparse import Namespace
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

import rarejax as rj
from rarejax.cli import analysis, exit_status, output, request, shell, streams
from rarejax.cli.outcome import Outcome
from rarejax.cli.output import Table
from rarejax.cli.request import Case
from rarejax.core.estimate import Estimate
from rarejax.driver.table import as_csv, as_text, printable

_SETS_LISTED_BY_DEFAULT = 20
_DEMO_STEPS = (
    "estimate",
    "estimate --method sampling",
    "cutsets --most 5",
    "importance --most 6",
)


def estimate(arguments: Namespace) -> int:
    return _for_each_case(arguments, _estimate)


def cutsets(arguments: Namespace) -> int:
    return _for_each_case(arguments, _cutsets, needs_data=bool(arguments.cutoff))


def importance(arguments: Namespace) -> int:
    return _for_each_case(arguments, _importance)


def _for_each_case(
    arguments: Namespace, analyse: Callable[[Namespace, Case], Outcome], needs_data: bool = True
) -> int:
    cases = request.read_cases(arguments, [arguments.csv], needs_data=needs_data)
    outcomes = []
    for case in cases:
        outcomes.append(analyse(arguments, case))
        # After Ctrl-C, what there is so far is the result.
        if any(np.any(each.status == rj.Status.INTERRUPTED) for each in outcomes[-1].estimates):
            break
    several = request.asks_for_several(arguments, cases)
    tops = [case.subject.top for case in cases[: len(outcomes)]]

    if arguments.csv:
        tables = [outcome.table() for outcome in outcomes]
        table = output.by_top(tops, tables) if several else tables[0]
        streams.write(arguments.csv, as_csv(*table))
    if arguments.json:
        data = [
            each.data() | output.case_data(case)
            for case, each in zip(cases, outcomes, strict=False)
        ]
        output.print_json({"tops": data} if several else data[0])
    else:
        with streams.beside(arguments.csv):
            for index, (top, outcome) in enumerate(zip(tops, outcomes, strict=True)):
                if several:
                    output.print_top(str(top), is_first=index == 0)
                outcome.show()
    return _status_of(*(each for outcome in outcomes for each in outcome.estimates))


def _estimate(arguments: Namespace, case: Case) -> Outcome:
    if case.is_event_tree and case.subject.top is None:
        from rarejax.cli import sequences  # Other models need not wait for it.

        return sequences.estimate(arguments, case)
    key = request.random_key(arguments)
    options = request.run_options(arguments, case)
    times = request.times_of(arguments, case)
    extra_data: dict[str, Any] = {}
    if times is not None:
        options["times"] = np.array(times)
        extra_data["times"] = times

    name = case.measure
    percentiles = {}
    more = []
    if arguments.uncertainty is None:
        result = rj.estimate(key, case.model, **options)
    else:
        spread = rj.uncertainty(key, case.model, n=arguments.uncertainty, **options)
        name = "mean"
        result = spread.estimate
        percentiles = {str(q): spread.percentile(q) for q in output.PERCENTILES}
        extra_data |= {"mean": result.value, "percentiles": percentiles, "clipped": spread.clipped}
        if spread.clipped:
            more.append(("clipped", f"{spread.clipped} drawn probabilities lay outside [0, 1]"))
    by_percentile = {f"{q}th percentile": value for q, value in percentiles.items()}

    def show() -> None:
        if times is not None:
            output.print_curve(result, name, case, times, by_percentile, more)
            return
        lines = [(label, f"{value:.4g}") for label, value in by_percentile.items()]
        output.print_estimate(result, name, case, [*lines, *more])

    return Outcome(
        data=lambda: output.estimate_data(result) | extra_data,
        table=lambda: output.estimate_table(result, case, times, by_percentile),
        show=show,
        estimates=(result,),
    )


def _cutsets(arguments: Namespace, case: Case) -> Outcome:
    most = arguments.most
    if most is None and arguments.max_order is None and arguments.cutoff is None:
        most = _SETS_LISTED_BY_DEFAULT
    if case.is_event_tree:
        from rarejax.cli import sequences

        return sequences.cutsets(arguments, case, most)
    sets = analysis.minimal_sets(
        case.subject.structure,
        analysis.probabilities_of(case.with_data, are_needed=bool(arguments.cutoff)),
        paths=arguments.paths,
        max_nodes=arguments.max_nodes,
        most=most,
        max_order=arguments.max_order,
        cutoff=arguments.cutoff,
    )

    def data() -> dict[str, Any]:
        return {
            "count": sets.total,
            "by_order": sets.counts,
            "coherent": sets.coherent,
            f"{sets.kind}_sets": [listed._asdict() for listed in sets.listed],
        }

    def show() -> None:
        print(sets.summary())
        if case.time is not None:
            print(f"The probabilities are at the time {case.with_unit(f'{case.time:g}')}.")
        if sets.listed and not streams.is_standard_output(arguments.csv):
            # With no probabilities, their column is left out.
            first = 1 if sets.sum_of_probabilities is None else 0
            print(as_text(sets.columns[first:], [row[first:] for row in sets.rows()]))

    return Outcome(data, lambda: Table(sets.columns, sets.rows()), show)


def _importance(arguments: Namespace, case: Case) -> Outcome:
    key = request.random_key(arguments)
    ranked = analysis.rankings(key, case.model, request.run_options(arguments, case))
    tables = ranked.tables()

    def data() -> dict[str, Any]:
        data = output.estimate_data(tables[0].estimate)
        if ranked.components is not None:
            data["components"] = output.importance_data(ranked.components)
        data["parameters"] = []
        if ranked.parameters is not None:
            data["parameters"] = output.sensitivity_data(ranked.parameters)
        if ranked.tests is not None:
            of_tests = output.sensitivity_data(ranked.tests)
            data["parameters"] += [each | {"measure": "pfd"} for each in of_tests]
        return data

    def show() -> None:
        output.print_estimate(tables[0].estimate, case.measure, case)
        for table in tables[streams.is_standard_output(arguments.csv) :]:
            print()
            print(as_text(table.columns, table.rows(), arguments.most))
        if ranked.tests is not None:
            print(f"\n{analysis.about_tests(ranked.tests)}")
            print(as_text(ranked.tests.columns, ranked.tests.rows(), arguments.most))

    estimates = tuple(table.estimate for table in tables)
    return Outcome(data, lambda: Table(tables[0].columns, tables[0].rows()), show, estimates)


def report(arguments: Namespace) -> int:
    from rarejax.cli.report.writing import write_report  # The other commands need not wait for it.

    results = write_report(arguments)
    several = request.asks_for_several(arguments, [case for case, _ in results])
    if arguments.json:
        data = [output.estimate_data(result) | output.case_data(case) for case, result in results]
        output.print_json(({"tops": data} if several else data[0]) | {"report": arguments.output})
    else:
        with streams.beside(arguments.output):
            for index, (case, result) in enumerate(results):
                if several:
                    output.print_top(str(case.subject.top), is_first=index == 0)
                is_last = index == len(results) - 1
                more = [("report", printable(arguments.output))] if is_last else []
                if np.ndim(result.value):  # It is of every sequence of an event tree.
                    output.print_method(result, more)
                else:
                    output.print_estimate(result, case.measure, case, more)
    return _status_of(*(result for _, result in results))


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
    arguments = shell.parse(argv)
    return COMMANDS[arguments.command](arguments)


def _status_of(*results: Estimate) -> int:
    is_ok = all(np.all(result.ok) for result in results)
    return exit_status.OK if is_ok else exit_status.ESTIMATE_NOT_OK
