"""The command line's arguments."""

import argparse
from typing import NoReturn

from rarejax._version import __version__

BAD_INPUT = 2


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def _count(text: str) -> int:
    """A whole number, which may be written like 1e9."""
    try:
        value = int(text) if text.isdecimal() else float(text)
        if 0 <= value < 2**63 and value % 1 == 0:
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")


def _model_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", metavar="FILE", help="Open-PSA, GraphML, CSV, TSV or xlsx files")
    add("--time", type=float, metavar="T", help="the mission time (Open-PSA files default to 8760)")
    add("--top", metavar="GATE", help="the top gate, if there are several")
    add(
        "--components",
        metavar="TABLE",
        help="a table that replaces or completes the components' data",
    )
    add(
        "--terminals",
        nargs="+",
        metavar="NODE",
        help="the nodes of a network that must stay connected, or all",
    )
    add(
        "--fails",
        choices=("edges", "nodes", "both"),
        help="what can fail (default: whatever has data)",
    )
    add("--directed", action="store_true", help="the edges of an edge list go one way")
    add(
        "--encoding",
        metavar="NAME",
        help="the code page of tables that are not Unicode (default cp1252)",
    )
    add(
        "--max-nodes",
        type=_count,
        metavar="N",
        help="the budget of the decision diagram (default 4e6)",
    )


def _run_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add(
        "--measure",
        metavar="M",
        help=(
            "probability (default) or mttf; with repair, unavailability, unreliability,"
            " mtbf or mttf"
        ),
    )
    add(
        "--crews",
        type=_count,
        metavar="N",
        help="how many repairs can go on at once (default: all)",
    )
    add(
        "--method",
        default="auto",
        metavar="M",
        help="auto (default), sampling, or an estimator's name",
    )
    add(
        "--rtol",
        type=float,
        metavar="R",
        help="the relative standard error to reach (default 0.01)",
    )
    add("--seed", type=_count, default=0, metavar="S", help="the random seed (default 0)")
    add(
        "--max-seconds",
        type=float,
        default=60.0,
        metavar="S",
        help="when to stop sampling (default 60)",
    )
    add("--max-evals", type=_count, metavar="N", help="the most evaluations to spend")
    add(
        "--checkpoint",
        metavar="PATH",
        help="a file that keeps the run's state, and from which it resumes",
    )


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="rarejax",
        description="Failure probabilities, with error bars that hold.",
        epilog="Exit status: 0, 1 when the estimate is not ok, 2 for bad input.",
    )
    root.add_argument("--version", action="version", version=f"rarejax {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        made.add_argument("--json", action="store_true", help="print one JSON object")
        return made

    estimate = command("estimate", "estimate the probability of failure")
    _model_options(estimate)
    _run_options(estimate)
    estimate.add_argument(
        "--uncertainty",
        type=_count,
        nargs="?",
        const=1000,
        metavar="DRAWS",
        help="draw the file's deviates (1000 times by default), and give the mean and percentiles",
    )

    cutsets = command("cutsets", "count the minimal cut sets, and list the most likely")
    _model_options(cutsets)
    cutsets.add_argument(
        "--most", type=_count, metavar="K", help="list at most K (20 if no other limit is given)"
    )
    cutsets.add_argument(
        "--max-order", type=_count, metavar="K", help="list those with at most K members"
    )
    cutsets.add_argument(
        "--cutoff", type=float, metavar="P", help="list those of probability P or more"
    )
    cutsets.add_argument("--paths", action="store_true", help="path sets instead of cut sets")
    cutsets.add_argument("--csv", metavar="PATH", help="write the listed sets there too")

    importance = command("importance", "rank the components and the parameters by importance")
    _model_options(importance)
    _run_options(importance)
    importance.add_argument(
        "--most", type=_count, default=20, metavar="K", help="rows to print (default 20)"
    )
    importance.add_argument(
        "--csv", metavar="PATH", help="write the whole of the first table there too"
    )

    report = command(
        "report", "write one HTML page with the result, cut sets, importances and plots"
    )
    _model_options(report)
    _run_options(report)
    report.add_argument(
        "-o",
        "--output",
        default="report.html",
        metavar="PATH",
        help="the page (default report.html)",
    )
    report.add_argument(
        "--most", type=_count, default=15, metavar="K", help="rows in each table (default 15)"
    )
    report.add_argument("--csv", metavar="FOLDER", help="write each table there too, as CSV")

    command("demo", "analyse a bundled fault tree")
    return root
