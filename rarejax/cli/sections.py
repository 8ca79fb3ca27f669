"""The sections of the report, in the order in which they appear."""

import contextlib
import dataclasses
import hashlib
import math
import os
import platform
import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata, util
from typing import Any, NamedTuple

import jax
import numpy as np

import rarejax as rj
from rarejax.cli import analysis, output, request
from rarejax.cli.page import Page
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, display_rows
from rarejax.driver.table import Row
from rarejax.io.text import read_bytes
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import analysis_of
from rarejax.system.model import needs_time

TABLE_NAMES = ("result", "cut_sets", "importance", "sensitivity")
"""The tables that `--csv` writes, where the model has them."""

_MOST_CUT_SETS = 1000
_FEWEST_POINTS_OF_CONVERGENCE = 4
# A diagnostic with more numbers than this is data, and too long for a table's cell.
_MOST_NUMBERS_IN_A_DIAGNOSTIC = 24
# An exact curve is cheap, and needs many points to show the teeth of periodic tests. A sampled one
# takes every fiftieth of them, to a precision that is enough for a log scale.
_CURVE_POINTS = 300
_SAMPLED_CURVE_STRIDE = 50
_CURVE_RTOL = 0.05
_IMPORTANCE_DEFINITIONS = (
    "With Q the probability of failure, and Q1 and Q0 the same with the component failed and"
    " working: Birnbaum is Q1 − Q0; criticality is (Q − Q0) / Q; Fussell-Vesely is the probability"
    " that a minimal cut set holding it has failed, over Q; RAW is Q1 / Q; RRW is Q / Q0;"
    " diagnostic is the probability that it has failed given that the system has."
)


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]


class Report:
    """A page that is being filled in, with the whole of each table that it shows."""

    def __init__(self, arguments: Namespace, model: request.FileModel) -> None:
        file_names = ", ".join(map(os.path.basename, arguments.files))
        self.page = Page(f"Reliability report: {file_names}")
        self.tables: dict[str, Table] = {}
        self._arguments = arguments
        self._model = model
        self._key = request.random_key(arguments)
        # The checkpoint belongs to the main estimate, and not to the analyses here.
        self._options = request.run_options(arguments) | {"checkpoint": None}
        self._can_plot = util.find_spec("matplotlib") is not None
        if self._can_plot:
            os.environ.setdefault("MPLBACKEND", "agg")  # This backend needs no display.
        else:
            message = "The report has no plots, because Matplotlib is not installed."
            warnings.warn(message, stacklevel=1)

    def add_result(self, result: Estimate) -> None:
        rows = dict(display_rows(result))
        headline = f"{_measure_title(self._arguments.measure)}: {rows['value']}"
        if result.std_error:
            headline += f" ± {rows['standard error']}"
        if not result.ok:
            headline += f". {_status_sentence(result)}"
        self.page.paragraph(headline, "ok" if result.ok else "not-ok")

        facts = [
            (label, text)
            for label, text in rows.items()
            if result.n_evals or label in output.ROWS_OF_EXACT_RESULT
        ]
        facts.append(("why this method", result.reason))
        if self._model.time is not None:
            facts.append(("time", f"{float(self._model.time):g}"))
        self.page.facts(facts)

        data = output.estimate_data(result)
        data["low"], data["high"] = data.pop("interval")
        row = tuple(np.asarray(value).item() for value in data.values())
        self.tables["result"] = Table(list(data), [row])

    def add_diagnostics(self, result: Estimate, history: list[Estimate]) -> None:
        structure = request.structure_of(self._model)
        self.page.heading("Diagnostics")
        self.page.facts(
            [
                ("components", f"{len(structure.names):,}"),
                ("coherent", "yes" if structure.coherent else "no"),
                ("relative error", f"{100 * float(result.rel_error):.2g}%"),
                *_numeric_details(result.details),
            ]
        )
        if len(history) >= _FEWEST_POINTS_OF_CONVERGENCE:
            description = "The estimate and its 95% band against evaluations"
            self._figure(description, lambda: rj.plot.convergence(history))
        if np.any(np.asarray(getattr(result.details, "level_probabilities", 0.0)) > 0):
            description = "The probability of reaching each level"
            self._figure(description, lambda: rj.plot.splitting_levels(result))
        if result.method == "mlmc":
            self._figure("The mean and variance of each level", lambda: rj.plot.mlmc_levels(result))

    def add_cut_sets(self) -> None:
        with self._optional_section("Leading cut sets"):
            max_nodes = self._arguments.max_nodes
            sets = analysis.minimal_sets(self._model, max_nodes=max_nodes, most=_MOST_CUT_SETS)
            self.page.paragraph(sets.summary())
            self._table("cut_sets", sets.columns, sets.rows())

    def add_rankings(self) -> None:
        with self._optional_section("Importance"):
            components, parameters = analysis.rankings(self._key, self._model, self._options)
            if components is not None:
                self._introduce_ranking(_IMPORTANCE_DEFINITIONS, components.estimate)
                self._figure("Ranked importance", lambda: rj.plot.importance(components))
                self._table("importance", components.columns, components.rows())
            if parameters is not None:
                self._introduce_ranking("The derivative in each parameter.", parameters.estimate)
                self._figure("Ranked elasticity", lambda: rj.plot.elasticity(parameters))
                self._table("sensitivity", parameters.columns, parameters.rows())

    def add_curve(self) -> None:
        """Add the probability of failure up to the mission time, if it changes with time."""
        model = self._model
        if not (self._can_plot and isinstance(model, rj.System)):
            return
        if not needs_time(model) or not model.time:
            return
        with self._optional_section("Over time"):
            limits: dict[str, Any] = {
                name: self._options[name]
                for name in ("max_nodes", "max_seconds")
                if name in self._options
            }
            times = np.linspace(0, float(model.time), _CURVE_POINTS + 1)[1:]
            if not analysis_of(model.structure).diagram_fits(limits.get("max_nodes", MAX_NODES)):
                times = times[_SAMPLED_CURVE_STRIDE - 1 :: _SAMPLED_CURVE_STRIDE]
            curve = rj.estimate(self._key, model, times=times, rtol=_CURVE_RTOL, **limits)
            description = "The probability of failure against time"
            self._figure(description, lambda: rj.plot.reliability(times, curve))

    def add_structure(self) -> None:
        if self._can_plot:
            with self._optional_section("Structure"):
                self._figure("The structure", lambda: rj.plot.structure(self._model))

    def add_provenance(self, notes: list[str]) -> None:
        """Add what it takes to repeat the report, and the warnings from reading the model."""
        packages = [f"{name} {metadata.version(name)}" for name in ("jax", "equinox", "numpy")]
        versions = [f"rarejax {rj.__version__}", *packages, f"Python {platform.python_version()}"]
        facts = [
            ("command", shlex.join(["rarejax", *self._arguments.argv])),
            ("seed", self._arguments.seed),
            ("versions", ", ".join(versions)),
            ("device", jax.devices()[0].device_kind),
        ]
        for path in request.input_paths(self._arguments):
            digest = hashlib.sha256(read_bytes(path)).hexdigest()
            facts.append(("file", f"SHA-256 of {path}: {digest}"))
        facts += [("warning", note) for note in notes]
        self.page.heading("To repeat this")
        self.page.facts(facts)

    @contextlib.contextmanager
    def _optional_section(self, title: str) -> Iterator[None]:
        """A section that some models cannot have. It then says why, and the report goes on."""
        self.page.heading(title)
        try:
            yield
        except ModelError as error:
            self.page.paragraph(f"Not available. {error}")

    def _figure(self, description: str, draw: Callable[[], object]) -> None:
        if self._can_plot:
            self.page.figure(description, draw)

    def _table(self, name: str, header: Sequence[str], rows: Sequence[Row]) -> None:
        self.tables[name] = Table(header, rows)
        self.page.table(header, rows, self._arguments.most)

    def _introduce_ranking(self, text: str, estimate: Estimate) -> None:
        self.page.paragraph(text)
        if not estimate.ok:
            self.page.paragraph(_status_sentence(estimate), "not-ok")


def _measure_title(measure: str | None) -> str:
    if not measure:
        return "Probability of failure"
    return measure.upper() if measure in ("mttf", "mtbf") else measure.capitalize()


def _status_sentence(result: Estimate) -> str:
    return f"Status {result.status}: {result.status.explanation}"


def _numeric_details(details: Any) -> Iterator[tuple[str, str]]:
    """The name and text of each public field of a result's details that holds a few numbers."""
    if not dataclasses.is_dataclass(details):
        return
    for field in dataclasses.fields(details):
        value = getattr(details, field.name)
        is_numeric = isinstance(value, int | float | np.generic | np.ndarray)
        if field.name.startswith("_") or not is_numeric:
            continue
        # NaN pads the arrays of levels and points that were not used.
        numbers = [x for x in np.ravel(value).tolist() if not _is_nan(x)]
        if 0 < len(numbers) <= _MOST_NUMBERS_IN_A_DIAGNOSTIC:
            yield field.name.replace("_", " "), "; ".join(map(_formatted, numbers))


def _is_nan(number: object) -> bool:
    return isinstance(number, float) and math.isnan(number)


def _formatted(number: object) -> str:
    if isinstance(number, float):
        return f"{number:.4g}"
    if isinstance(number, int) and not isinstance(number, bool):
        return f"{number:,}"
    return str(number)
