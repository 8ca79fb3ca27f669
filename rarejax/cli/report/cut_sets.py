"""The leading cut sets, each with its share and the running total."""

import itertools

from rarejax.cli import analysis
from rarejax.cli.analysis import Probabilities
from rarejax.cli.output import Table
from rarejax.cli.report.chapter import Chapter

FEWEST_WRITTEN = 1000


def add_cut_sets(chapter: Chapter, probabilities: Probabilities | None, quantity: str) -> None:
    """Add the sets, ranked by the product of their members' `probabilities`, called `quantity`."""
    sets = analysis.minimal_sets(
        chapter.case.subject.structure,
        probabilities,
        max_nodes=chapter.arguments.max_nodes,
        most=max(chapter.arguments.most, FEWEST_WRITTEN),
    )
    page = chapter.page
    page.paragraph(sets.summary())
    rows = sets.rows()
    total = sets.sum_of_probabilities
    if total:
        shown = with_shares(chapter, Table(sets.columns, rows), total, quantity)
    else:
        page.paragraph(
            "There are no probabilities to rank them by, so the smallest come first.", "note"
        )
        chapter.tables["cut_sets"] = Table(sets.columns, rows)
        shown = Table(sets.columns[1:], [row[1:] for row in rows])
    if rows:
        members = (listed.members for listed in sets.listed)
        chapter.table(chapter.with_descriptions(shown, members), total=sets.total)


def with_shares(chapter: Chapter, sets: Table, total: float, quantity: str) -> Table:
    """The table to show of sets whose values are in its first column. It keeps one for `--csv`."""
    chapter.page.paragraph(
        f"A share is of the sum over all the minimal cut sets, {total:.4g}. That sum counts a"
        " state twice if two sets have failed in it, so it may exceed the result.",
        "note",
    )
    shares = [row[0] / total for row in sets.rows]
    running = list(itertools.accumulate(shares))
    written = [(*row, *pair) for row, *pair in zip(sets.rows, shares, running, strict=True)]
    chapter.tables["cut_sets"] = Table([*sets.header, "share", "running total"], written)
    return Table(
        [quantity, "share", "running total", *sets.header[1:]],
        [(p, _percent(share), _percent(so_far), *rest) for p, *rest, share, so_far in written],
    )


def _percent(fraction: float) -> str:
    return f"{100 * fraction:.1f}%" if fraction >= 0.001 or fraction == 0 else "<0.1%"
