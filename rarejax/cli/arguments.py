"""The commands and their flags. This module must not import JAX."""

import argparse
import contextlib
from typing import NoReturn

from rarejax._version import __version__
from rarejax.cli.exit_status import BAD_INPUT


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    root = _Parser(
        prog="rarejax",
        description="Failure probabilities, with error bars that hold.",
        epilog="Exit status: 0, 1 when the estimate is not ok, 2 for bad input.",
    )
    root.add_argument("--version", action="version", version=f"rarejax {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        added.add_argument("--json", action="store_true", help="print one JSON object")
        return added

    _add_estimate_flags(command("estimate", "estimate the probability of failure"))
    _add_cutsets_flags(command("cutsets", "count the minimal cut sets, and list the most likely"))
    _add_importance_flags(
        command("importance", "rank the components and the parameters by importance")
    )
    _add_report_flags(
        command("report", "write one HTML page with the result, cut sets, importances and plots")
    )
    command("demo", "analyse a bundled fault tree")
    return root


def _count(text: str) -> int:
    """A whole number that fits 64 bits. It may be written like 1e9."""
    with contextlib.suppress(ValueError):
        # A float would lose the last digits of a large seed.
        value = int(text) if text.isdecimal() else float(text)
        if 0 <= value < 2**63 and value % 1 == 0:
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")


def _add_estimate_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add(
        "--uncertainty",
        type=_count,
        nargs="?",
        const=1000,
        metavar="DRAWS",
        help="draw the file's deviates (1000 times by default), and give the mean and percentiles",
    )


def _add_cutsets_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    add = command.add_argument
    add("--most", type=_count, metavar="K", help="list at most K (20 if no other limit is given)")
    add("--max-order", type=_count, metavar="K", help="list those with at most K members")
    add("--cutoff", type=float, metavar="P", help="list those of probability P or more")
    add("--paths", action="store_true", help="path sets instead of cut sets")
    add("--csv", metavar="PATH", help="write the listed sets there too")


def _add_importance_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add("--most", type=_count, default=20, metavar="K", help="rows to print (default 20)")
    add("--csv", metavar="PATH", help="write the whole of the first table there too")


def _add_report_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add(
        "-o",
        "--output",
        default="report.html",
        metavar="PATH",
        help="the page (default report.html)",
    )
    add("--most", type=_count, default=15, metavar="K", help="rows in each table (default 15)")
    add("--csv", metavar="FOLDER", help="write each table there too, as CSV")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    """The flags of every command that reads a model."""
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


def _add_run_flags(command: argparse.ArgumentParser) -> None:
    """The flags of every command that makes an estimate."""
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
