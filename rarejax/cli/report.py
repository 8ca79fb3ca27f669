"""`rarejax report`, which runs the estimate and then writes the page and its tables."""

import os
import warnings
from argparse import Namespace
from pathlib import Path

import rarejax as rj
from rarejax.cli import request
from rarejax.cli.sections import TABLE_NAMES, Report
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.files import replace_text
from rarejax.driver.table import as_csv

# An estimate is kept for the plot of convergence once the evaluations have grown by this factor,
# so that a long run holds few.
_HISTORY_SPACING = 1.03


def write_report(arguments: Namespace) -> Estimate:
    """Write the files that the arguments ask for, and return the estimate."""
    request.check_output_path(arguments.output, arguments)
    model, notes = _read_model_with_warnings(arguments)
    csv_paths = _prepare_csv_folder(arguments)
    report = Report(arguments, model)
    result, history = _estimate_with_history(arguments, model)

    report.add_result(result)
    report.add_diagnostics(result, history)
    # A user who has pressed Ctrl-C does not want to wait for further analyses.
    if result.status != rj.Status.INTERRUPTED:
        report.add_cut_sets()
        report.add_rankings()
        report.add_curve()
    report.add_structure()
    report.add_provenance(notes)

    replace_text(arguments.output, report.page.html())
    for name, table in report.tables.items():
        if name in csv_paths:
            replace_text(csv_paths[name], as_csv(table.header, table.rows))
    return result


def _read_model_with_warnings(arguments: Namespace) -> tuple[request.FileModel, list[str]]:
    """The model, and the warnings from reading it. They are also shown as usual."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        model = request.read_model(arguments)
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    return model, [str(warning.message) for warning in caught]


def _prepare_csv_folder(arguments: Namespace) -> dict[str, str]:
    """Make the folder of `--csv`, if it is given, and return the path of each table."""
    if not arguments.csv:
        return {}
    try:
        Path(arguments.csv).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ModelError(f"{arguments.csv}: Cannot make the folder: {error.strerror}.") from None
    paths = {name: os.path.join(arguments.csv, f"{name}.csv") for name in TABLE_NAMES}
    for path in paths.values():
        request.check_output_path(path, arguments)
    return paths


def _estimate_with_history(
    arguments: Namespace, model: request.FileModel
) -> tuple[Estimate, list[Estimate]]:
    history: list[Estimate] = []

    def record(so_far: Estimate) -> None:
        if not history or so_far.n_evals > _HISTORY_SPACING * history[-1].n_evals:
            history.append(so_far)

    key = request.random_key(arguments)
    result = rj.estimate(key, model, progress=record, **request.run_options(arguments))
    return result, history
