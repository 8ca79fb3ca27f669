"""Running the report's analyses in turn, and writing the page and its tables."""

import os
import platform
import shlex
import warnings
from argparse import Namespace
from importlib import metadata
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import rarejax as rj
from rarejax.cli import advice, analysis, output, request, streams
from rarejax.cli.report import (
    cut_sets,
    diagnostics,
    dynamic,
    pictures,
    rankings,
    repair,
    result,
    sequences,
)
from rarejax.cli.report.chapter import TABLE_NAMES, Chapter
from rarejax.cli.report.page import Page
from rarejax.cli.request import Case
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.driver.table import as_csv

# An estimate is kept for the plot of convergence once the evaluations have grown by this factor,
# so that a long run holds few.
_HISTORY_SPACING = 1.03


def write_report(arguments: Namespace) -> list[tuple[Case, Estimate]]:
    """Write the files that the arguments ask for, and return each case with its estimate."""
    cases, notes = _read_with_warnings(arguments)
    csv_paths = _prepare_csv_folder(arguments, cases[0])
    runs = []
    for case in cases:
        runs.append((case, *_estimate_with_history(arguments, case)))
        if runs[-1][1].status == rj.Status.INTERRUPTED:
            break
    # A user who has pressed Ctrl-C does not want to wait for further analyses.
    is_interrupted = runs[-1][1].status == rj.Status.INTERRUPTED

    names = [
        "standard input" if path == "-" else os.path.basename(path) for path in arguments.files
    ]
    page = Page(f"Reliability report: {', '.join(names)}")
    several = request.asks_for_several(arguments, cases)
    if several:
        rows = [
            (result.what_failed(case), result.headline(case, estimate), str(estimate.status))
            for case, estimate, _ in runs
        ]
        page.table(("what failed", "result", "status"), rows)
        _add_notes(page, notes)
    chapters = []
    for case, estimate, history in runs:
        chapter = Chapter(page, arguments, case)
        chapters.append(chapter)
        if several:
            page.chapter(str(case.subject.top))
        if case.is_event_tree and case.subject.top is None:
            sequences.add_overview(chapter, estimate)
        else:
            result.add_result(chapter, estimate)
        if not several:
            _add_notes(page, notes)
        if not is_interrupted:
            _add_analyses(chapter, estimate)
        pictures.add_structure(chapter)
        diagnostics.add_diagnostics(chapter, estimate, history)
    _add_provenance(page, arguments, cases[0])

    streams.write(arguments.output, page.html())
    for name, path in csv_paths.items():
        having = [chapter for chapter in chapters if name in chapter.tables]
        tables = [chapter.tables[name] for chapter in having]
        if tables:
            tops = [chapter.case.subject.top for chapter in having]
            streams.write(path, as_csv(*(output.by_top(tops, tables) if several else tables[0])))
    return [(case, estimate) for case, estimate, _ in runs]


def _add_analyses(chapter: Chapter, estimate: Estimate) -> None:
    model = chapter.case.model
    if isinstance(model, rj.EventTree):
        sequences.add_analyses(chapter, estimate)
        return
    spread = result.add_uncertainty(chapter)
    if chapter.case.subject.is_dynamic:
        dynamic.add_analyses(chapter, estimate, spread)
        return
    if isinstance(model, rj.System):
        with chapter.section("Leading cut sets"):
            if peak := output.safety_data(estimate):
                chapter.page.paragraph("These probabilities are at the time of the peak.", "note")
                model = eqx.tree_at(lambda each: each.time, model, np.array(peak["peak_time"]))
            cut_sets.add_cut_sets(chapter, analysis.probabilities_of(model), "probability")
        with chapter.section("Importance"):
            rankings.add_rankings(chapter)
    else:
        assert isinstance(model, rj.Repairable)
        with chapter.section("Repair"):
            repair.add_standing_figures(chapter, model, estimate)
        means = repair.mean_times(model)
        with chapter.section("Leading cut sets"):
            if means is not None:
                repair.introduce_cut_sets(chapter, model)
            cut_sets.add_cut_sets(chapter, means and means.unavailabilities, "unavailability")
        with chapter.section("Importance"):
            sensitivity = rj.sensitivity(chapter.key, model, **chapter.options)
            if means is not None:
                repair.add_components(chapter, means, sensitivity)
            rankings.add_sensitivity(chapter, sensitivity)
    pictures.add_curve(chapter, spread)


def _read_with_warnings(arguments: Namespace) -> tuple[list[Case], list[str]]:
    """The cases, and the warnings from reading them. They are also shown as usual."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            cases = request.read_cases(arguments, [arguments.output])
            request.times_of(arguments, cases[0])  # A bad time must show before the work is done.
    finally:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
    return cases, list(dict.fromkeys(advice.as_flags(str(each.message)) for each in caught))


def _add_notes(page: Page, notes: list[str]) -> None:
    """The warnings go beside the result, since they qualify it."""
    for note in notes:
        page.paragraph(f"Warning: {note}", "warning")


def _prepare_csv_folder(arguments: Namespace, case: Case) -> dict[str, str]:
    """Make the folder of `--csv`, if it is given, and return the path of each table."""
    if not arguments.csv:
        return {}
    if streams.is_standard_output(arguments.csv):
        raise ModelError(
            "The report has several tables, so its --csv takes a folder. For one table on standard"
            " output, give --csv - to estimate, cutsets or importance."
        )
    try:
        Path(arguments.csv).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"{arguments.csv}: Cannot make the folder: {error.strerror}.") from None
    paths = {name: os.path.join(arguments.csv, f"{name}.csv") for name in TABLE_NAMES}
    for path in paths.values():
        streams.check_output(path, arguments, also_read=case.study.digests)
    return paths


def _estimate_with_history(arguments: Namespace, case: Case) -> tuple[Estimate, list[Estimate]]:
    history: list[Estimate] = []

    def record(so_far: Estimate) -> None:
        if not history or so_far.n_evals > _HISTORY_SPACING * history[-1].n_evals:
            history.append(so_far)

    key = request.random_key(arguments)
    estimate = rj.estimate(key, case.model, progress=record, **request.run_options(arguments, case))
    return estimate, history


def _add_provenance(page: Page, arguments: Namespace, case: Case) -> None:
    """Add what it takes to repeat the report."""
    packages = [f"{name} {metadata.version(name)}" for name in ("jax", "equinox", "numpy")]
    versions = [f"rarejax {rj.__version__}", *packages, f"Python {platform.python_version()}"]
    facts = [
        ("command", shlex.join(["rarejax", *arguments.argv])),
        ("seed", arguments.seed),
        ("versions", ", ".join(versions)),
        ("device", jax.devices()[0].device_kind),
    ]
    facts += [
        ("file", f"SHA-256 of {path}: {digest}") for path, digest in case.study.digests.items()
    ]
    page.closing("To repeat this")
    page.facts(facts)
