"""The part of a report that is about one case, which each section adds to."""

import contextlib
import math
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from rarejax.cli import advice, request
from rarejax.cli.output import Table, status_text
from rarejax.cli.report.page import Page
from rarejax.cli.request import Case
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate

TABLE_NAMES = (
    *("result", "cut_sets", "importance", "sensitivity", "repair_importance", "over_time"),
    *("sequences", "groups", "test_sensitivity"),
)
"""The tables that `--csv` writes, where the model has them."""


def _known(cell: object) -> object:
    """A method that cannot give a figure gives NaN, which means nothing to a report's reader."""
    return "not available" if isinstance(cell, float) and math.isnan(cell) else cell


class Chapter:
    """A case, with the page that it goes on.

    Attributes:
        options: Those of `rarejax.estimate`, for the analyses beside the main estimate.
        tables: The whole of each table, for `--csv`.
    """

    def __init__(self, page: Page, arguments: Namespace, case: Case) -> None:
        self.page = page
        self.arguments = arguments
        self.case = case
        self.key = request.random_key(arguments)
        # The checkpoint belongs to the main estimate.
        self.options: dict[str, Any] = request.run_options(arguments, case) | {"checkpoint": None}
        self.tables: dict[str, Table] = {}

    def with_case(self, case: Case) -> "Chapter":
        """The same chapter, going on to another case."""
        following = Chapter(self.page, self.arguments, case)
        following.tables = self.tables
        return following

    def limits(self) -> dict[str, Any]:
        """The options that suit any estimate, whatever its measure and its method."""
        names = ("max_nodes", "max_seconds", "max_evals", "rtol")
        return {name: self.options[name] for name in names if name in self.options}

    @contextlib.contextmanager
    def section(self, title: str) -> Iterator[None]:
        """A section that some models cannot have. It then says why, and the report goes on."""
        self.page.heading(title)
        try:
            yield
        except ModelError as error:
            self.page.paragraph(f"Not available. {advice.as_flags(str(error))}")

    def figure(self, description: str, draw: Callable[[], object]) -> None:
        if self.page.can_plot:
            self.page.figure(description, draw)

    def table(self, table: Table, total: int | None = None) -> None:
        """Show the first rows of a table, which may itself be the first of `total` rows."""
        most = self.arguments.most
        self.page.table(table.header, [tuple(map(_known, row)) for row in table.rows[:most]])
        count = len(table.rows)
        total = count if total is None else total
        if total > min(count, most):
            written = "them all" if count == total else f"the first {count:,}"
            shown = f"The first {min(count, most):,} of {total:,} rows."
            self.page.paragraph(f"{shown} --csv writes {written}.", "note")

    def with_descriptions(self, table: Table, names: Iterable[Iterable[Hashable]]) -> Table:
        """A table with the labels of each row's `names` in a last column, if there are any."""
        labels = self.case.subject.labels
        named = [list(map(str, row)) for row in names]
        if not any(name in labels for row in named for name in row):
            return table
        texts = [
            "; ".join(labels.get(name, name) for name in row) if labels.keys() & row else ""
            for row in named
        ]
        rows = [(*row, text) for row, text in zip(table.rows, texts, strict=True)]
        return Table([*table.header, "description"], rows)

    def warn_unless_ok(self, estimate: Estimate) -> None:
        if not estimate.ok:
            self.page.paragraph(f"Status {status_text(estimate)}", "not-ok")
