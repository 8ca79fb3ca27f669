"""The commands and their flags. This module must not import JAX."""

import argparse
import contextlib
from typing import Any, NoReturn

from rarejax._version import __version__
from rarejax.cli.exit_status import BAD_INPUT

DRAWS = 1000
"""How many times the uncertain numbers are drawn, unless `--uncertainty` says."""
GIVEN = "given"
"""The attribute of the parsed arguments that holds every value given to each one-valued flag."""


class _Store(argparse.Action):
    """Keeps a flag's last value, and records the others so that they can be pointed out."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        setattr(namespace, self.dest, values)
        if self.option_strings:
            given = vars(namespace).setdefault(GIVEN, {})
            given.setdefault(self.option_strings[-1], []).append(values)


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, without the whole usage."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.register("action", None, _Store)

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
        added.set_defaults(parser=added)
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


def count(text: str) -> int:
    """A whole number that fits 64 bits. It may be written like 1e9."""
    with contextlib.suppress(ValueError):
        # A float would lose the last digits of a large seed.
        value = int(text) if text.isdecimal() else float(text)
        if 0 <= value < 2**63 and value % 1 == 0:
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")


def _probability(text: str) -> float:
    """A number, or a percentage such as 0.1%."""
    with contextlib.suppress(ValueError):
        return float(f"{text[:-1]}e-2" if text.endswith("%") else text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number like 0.001, 1e-3 or 0.1%")


def _parameter(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE, as in x=1e-3") from None


def _frequency(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name.strip():
            return name.strip(), float(number)
    raise argparse.ArgumentTypeError(f"{text!r} is not an initiator and a number, like Leak=0.01")


def _name(text: str) -> str:
    """The name of a measure or a method, in any letter case."""
    return text.strip().lower().replace("-", "_")


def _add_estimate_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add(
        "--uncertainty",
        nargs="?",
        const=DRAWS,
        metavar="DRAWS",
        help="draw the uncertain data (1000 times by default), and give the mean and percentiles",
    )
    _add_times_flag(command, "give a curve, at these times")
    add("--csv", metavar="PATH", help="write the result there too (- is standard output)")


def _add_times_flag(command: argparse.ArgumentParser, summary: str) -> None:
    summary += ", as in 24h 30d 1y or 100,200"
    command.add_argument("--times", nargs="+", action="extend", metavar="T", help=summary)


def _add_cutsets_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    add = command.add_argument
    add("--most", type=count, metavar="K", help="list at most K (20 if no other limit is given)")
    add("--max-order", type=count, metavar="K", help="list those with at most K members")
    add("--cutoff", type=_probability, metavar="P", help="list those of probability P or more")
    add("--paths", action="store_true", help="path sets instead of cut sets")
    add("--csv", metavar="PATH", help="write the listed sets there too (- is standard output)")


def _add_importance_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add("--most", type=count, default=20, metavar="K", help="rows to print (default 20)")
    add("--csv", metavar="PATH", help="write all of the first table there (- is standard output)")


def _add_report_flags(command: argparse.ArgumentParser) -> None:
    _add_model_flags(command)
    _add_run_flags(command)
    add = command.add_argument
    add(
        "-o",
        "--output",
        default="report.html",
        metavar="PATH",
        help="the page (default report.html; - is standard output)",
    )
    add("--most", type=count, default=15, metavar="K", help="rows in each table (default 15)")
    add(
        "--uncertainty",
        nargs="?",
        const=DRAWS,
        metavar="DRAWS",
        help="how often to draw the uncertain data (default 1000 if there are any; 0 for never)",
    )
    _add_times_flag(command, "draw and list the curve at these times")
    add("--csv", metavar="FOLDER", help="write each table there too, as CSV")


def _add_model_flags(command: argparse.ArgumentParser) -> None:
    """The flags of every command that reads a model."""
    add = command.add_argument
    # A flag with several values may take in the files, so `shell` checks that there are some.
    add(
        "files",
        nargs="*",
        metavar="FILE",
        help="Open-PSA, GraphML, GML, SNDlib, CSV, TSV or xlsx files (- is standard input)",
    )
    add("--time", metavar="T", help="the mission time, as in 8760, 24h or 1y (Open-PSA: one year)")
    add("--time-unit", metavar="UNIT", help="the unit of the results, and of data that state none")
    add("--top", action="append", metavar="GATE", help="a top gate, or all; may be repeated")
    add(
        "--group",
        action="append",
        metavar="GROUP",
        help="a sum of sequences: all, a file's group, or NAME=S1,S2; may be repeated",
    )
    add(
        "--frequency",
        action="append",
        type=_frequency,
        metavar="INITIATOR=F",
        help="the frequency of an initiating event; may be repeated",
    )
    add(
        "--parameter",
        action="append",
        type=_parameter,
        metavar="NAME=VALUE",
        help="the value of a param of a Galileo file; may be repeated",
    )
    add("--phase", metavar="NAME", help="one phase of an Open-PSA alignment")
    add(
        "--components",
        action="append",
        metavar="TABLE",
        help="a table that replaces or completes the components' data; may be repeated",
    )
    add(
        "--probability",
        type=_probability,
        metavar="P",
        help="the probability of failure of every component that has no data",
    )
    add(
        "--column",
        action="append",
        metavar="ROLE=HEADER",
        help="say which column is which, as in 'name=Unit ID' or 'rate per year=Outages'",
    )
    add(
        "--ignore",
        action="append",
        metavar="HEADER",
        help="leave out a column, an attribute, a sheet or a title; may be repeated",
    )
    add(
        "--terminals",
        nargs="+",
        action="extend",
        metavar="NODE",
        help="the nodes of a network that must stay connected, by id or label, or all",
    )
    add(
        "--fails",
        type=_name,
        choices=("edges", "nodes", "both"),
        help="what can fail (default: whatever has data)",
    )
    add(
        "--histogram",
        type=_name,
        choices=("weights", "values"),
        help="what the bins of an Open-PSA histogram hold (default: weights, as in SCRAM)",
    )
    add("--directed", action="store_true", help="the edges of an edge list go one way")
    add(
        "--encoding",
        metavar="NAME",
        help="the code page of tables that are not Unicode (default cp1252)",
    )
    add(
        "--max-nodes",
        type=count,
        metavar="N",
        help="the budget of the decision diagram (default 4e6)",
    )


def _add_run_flags(command: argparse.ArgumentParser) -> None:
    """The flags of every command that makes an estimate."""
    add = command.add_argument
    add(
        "--measure",
        type=_name,
        metavar="M",
        help=(
            "probability (default), pfd, pfh or mttf; with repair, unavailability, unreliability,"
            " mtbf or mttf; for an event tree, probability or frequency; for a dynamic tree,"
            " unreliability (default), mttf or unavailability"
        ),
    )
    add(
        "--crews",
        type=count,
        metavar="N",
        help="how many repairs can go on at once (default: all)",
    )
    add(
        "--method",
        type=_name,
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
    add("--seed", type=count, default=0, metavar="S", help="the random seed (default 0)")
    add(
        "--max-seconds",
        type=float,
        default=60.0,
        metavar="S",
        help="when to stop sampling (default 60)",
    )
    add("--max-evals", type=count, metavar="N", help="the most evaluations to spend")
    add(
        "--checkpoint",
        metavar="PATH",
        help="a file that keeps the run's state, and from which it resumes",
    )
