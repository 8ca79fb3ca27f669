"""`rarejax report`."""

import dataclasses
import hashlib
import os
import platform
import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata, util
from pathlib import Path
from typing import Any

import jax
import numpy as np

import rarejax as rj
from rarejax.cli import analysis, output
from rarejax.cli.page import Page
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, display_rows
from rarejax.core.files import replace_text
from rarejax.driver.table import as_csv
from rarejax.io.text import read_bytes
from rarejax.structure.structure import analysis_of
from rarejax.system.model import needs_time

_CSV_NAMES = "result", "cut_sets", "importance", "sensitivity"
_LISTED_SETS = 1000
_DEFINITIONS = (
    "With Q the probability of failure, and Q1 and Q0 the same with the component failed and"
    " working: Birnbaum is "
    "Q1 − Q0; criticality is (Q − Q0) / Q; Fussell-Vesely is the probability that a minimal cut"
    " set holding it has "
    "failed, over Q; RAW is Q1 / Q; RRW is Q / Q0; diagnostic is the probability that it has"
    " failed given that the "
    "system has."
)


class _Report:
    def __init__(self, arguments: Namespace, model: Any) -> None:
        self.arguments = arguments
        self.model = model
        self.key = analysis.key(arguments)
        self.options = analysis.options(arguments) | {"checkpoint": None}
        self.page = Page(f"Reliability report: {', '.join(map(os.path.basename, arguments.files))}")
        self.tables: dict[str, Any] = {}
        self.can_plot = util.find_spec("matplotlib") is not None
        if self.can_plot:
            os.environ.setdefault("MPLBACKEND", "agg")
        else:
            warnings.warn(
                "The report has no plots, because Matplotlib is not installed.", stacklevel=1
            )

    def figure(self, description: str, name: str, *arguments: Any) -> None:
        if self.can_plot:
            self.page.figure(description, lambda: getattr(rj.plot, name)(*arguments))

    def table(self, name: str, header: Any, rows: Any) -> None:
        self.tables[name] = header, rows
        self.page.table(header, rows, self.arguments.most)

    def optional(self, title: str, fill: Callable[[], None]) -> None:
        """A section that some models cannot have."""
        self.page.heading(title)
        try:
            fill()
        except ModelError as error:
            self.page.paragraph(f"Not available. {error}")

    def result(self, result: Estimate, history: list[Estimate]) -> None:
        page = self.page
        rows = dict(display_rows(result))
        name = self.arguments.measure or "probability of failure"
        error = f" ± {rows['standard error']}" if result.std_error else ""
        verdict = "" if result.ok else f". Status {result.status}: {result.status.explanation}"
        name = name.upper() if name.startswith("mt") else name.capitalize()
        page.paragraph(f"{name}: {rows['value']}{error}{verdict}", "ok" if result.ok else "not-ok")
        rows = {
            k: v for k, v in rows.items() if result.n_evals or k in ("value", "method", "status")
        }
        time = [] if self.model.time is None else [("time", f"{float(self.model.time):g}")]
        page.facts([*rows.items(), ("why this method", result.reason), *time])
        data = output.as_data(result)
        data["low"], data["high"] = data.pop("interval")
        self.tables["result"] = list(data), [[np.asarray(x).item() for x in data.values()]]

        page.heading("Diagnostics")
        structure = self.model.structure
        facts = [
            ("components", f"{len(structure.names):,}"),
            ("coherent", "yes" if structure.coherent else "no"),
        ]
        error = f"{100 * float(result.rel_error):.2g}%"
        page.facts([*facts, ("relative error", error), *_details(result.details)])
        if len(history) > 3:
            self.figure("The estimate and its 95% band against evaluations", "convergence", history)
        if np.any(np.asarray(getattr(result.details, "level_probabilities", 0.0)) > 0):
            self.figure("The probability of reaching each level", "splitting_levels", result)
        if result.method == "mlmc":
            self.figure("The mean and variance of each level", "mlmc_levels", result)

    def cut_sets(self) -> None:
        counts, listed = analysis.likeliest_sets(
            self.model, False, self.arguments.max_nodes, most=_LISTED_SETS
        )
        self.page.paragraph(analysis.set_summary(counts, "cut", self.model.structure.coherent))
        self.table("cut_sets", *analysis.set_table(listed, "cut"))

    def rankings(self) -> None:
        measures, parameters = analysis.rankings(self.model, self.key, self.options)
        for name, ranked, plot in (
            ("importance", measures, "importance"),
            ("sensitivity", parameters, "elasticity"),
        ):
            if ranked is None:
                continue
            self.page.paragraph(
                _DEFINITIONS if ranked is measures else "The derivative in each parameter."
            )
            if not ranked.estimate.ok:
                self.page.paragraph(
                    f"Status {ranked.estimate.status}: {ranked.estimate.status.explanation}",
                    "not-ok",
                )
            self.figure(f"Ranked {plot}", plot, ranked)
            self.table(name, ranked.columns, ranked.rows())

    def curve(self) -> None:
        times = np.linspace(0, float(self.model.time), 301)[1:]
        options: dict[str, Any] = {
            k: v for k, v in self.options.items() if k in ("max_nodes", "max_seconds")
        }
        exact = analysis_of(self.model.structure).diagram_fits(
            **{k: v for k, v in options.items() if k == "max_nodes"}
        )
        times = times if exact else times[49::50]
        result = rj.estimate(self.key, self.model, times=times, rtol=0.05, **options)
        self.figure("The probability of failure against time", "reliability", times, result)

    def provenance(self, notes: list[str]) -> None:
        self.page.heading("To repeat this")
        files = [
            (f"SHA-256 of {path}", hashlib.sha256(read_bytes(path)).hexdigest())
            for path in analysis.inputs(self.arguments)
        ]
        packages = ", ".join(
            f"{name} {metadata.version(name)}" for name in ("jax", "equinox", "numpy")
        )
        versions = f"rarejax {rj.__version__}, {packages}, Python {platform.python_version()}"
        facts = [
            ("command", shlex.join(["rarejax", *self.arguments.argv])),
            ("seed", self.arguments.seed),
        ]
        facts += [("versions", versions), ("device", jax.devices()[0].device_kind)]
        self.page.facts(
            [
                *facts,
                *(("file", f"{name}: {digest}") for name, digest in files),
                *(("warning", n) for n in notes),
            ]
        )


def _details(details: Any) -> Iterator[tuple[str, str]]:
    for field in dataclasses.fields(details) if dataclasses.is_dataclass(details) else ():
        value = getattr(details, field.name)
        if not field.name.startswith("_") and isinstance(
            value, int | float | np.generic | np.ndarray
        ):
            numbers = [x for x in np.ravel(value).tolist() if x == x]
            if 0 < len(numbers) <= 24:
                text = (
                    f"{x:,}" if type(x) is int else f"{x:.4g}" if type(x) is float else str(x)
                    for x in numbers
                )
                yield field.name.replace("_", " "), "; ".join(text)


def _kept(history: list[Estimate]) -> Callable[[Estimate], None]:
    """Collects estimates ever more thinly, so that a long run holds few."""

    def keep(result: Estimate) -> None:
        if not history or result.n_evals > 1.03 * history[-1].n_evals:
            history.append(result)

    return keep


def write(arguments: Namespace) -> Estimate:
    analysis.check_output(arguments.output, arguments)
    tables = {
        name: os.path.join(arguments.csv, f"{name}.csv") for name in _CSV_NAMES if arguments.csv
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = analysis.model(arguments)
    for note in caught:
        warnings.warn(note.message, stacklevel=1)
    if tables:
        try:
            Path(arguments.csv).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ModelError(
                f"{arguments.csv}: Cannot make the folder: {error.strerror}."
            ) from None
    for path in tables.values():
        analysis.check_output(path, arguments)

    report = _Report(arguments, model)
    history = list[Estimate]()
    result = rj.estimate(report.key, model, progress=_kept(history), **analysis.options(arguments))
    report.result(result, history)
    if result.status != rj.Status.INTERRUPTED:
        report.optional("Leading cut sets", report.cut_sets)
        report.optional("Importance", report.rankings)
        if report.can_plot and isinstance(model, rj.System) and needs_time(model) and model.time:
            report.optional("Over time", report.curve)
    if report.can_plot:
        report.optional("Structure", lambda: report.figure("The structure", "structure", model))
    report.provenance([str(note.message) for note in caught])
    replace_text(arguments.output, report.page.html())
    for name in tables.keys() & report.tables.keys():
        replace_text(tables[name], as_csv(*report.tables[name]))
    return result
