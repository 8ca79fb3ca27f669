"""The chapter of an event tree: its ranked sequences, its drawing, and the analyses of a total."""

from functools import partial

import numpy as np

import rarejax as rj
from rarejax.cli import advice, groups, output, request
from rarejax.cli.report import cut_sets, rankings, result
from rarejax.cli.report.chapter import Chapter
from rarejax.cli.sequences import Ranking, SequenceCutSets
from rarejax.core.estimate import Estimate
from rarejax.event_tree.model import EventTree, each_sequence

_MOST_DRAWINGS = 10
# A sequence that follows most occurrences of its initiator is a success, and no risk.
_LIKELY = 0.5


def add_overview(chapter: Chapter, estimate: Estimate) -> None:
    """The opening of a chapter on every sequence, which has no one figure."""
    tree = chapter.case.model
    assert isinstance(tree, EventTree)
    initiators = {initiator for initiator, _ in tree.sequences}
    chapter.page.paragraph("Event tree", "subject")
    text = f"Initiating events: {len(initiators):,}. Sequences: {len(tree.sequences):,}"
    if not estimate.ok:
        text += f". Status {output.status_text(estimate)}"
    chapter.page.paragraph(text, "ok" if estimate.ok else "not-ok")
    facts = [("method", estimate.method), ("why this method", advice.as_flags(estimate.reason))]
    chapter.page.facts([*facts, *output.time_rows(chapter.case)])


def add_analyses(chapter: Chapter, estimate: Estimate) -> None:
    case = chapter.case
    assert isinstance(case.model, EventTree)
    tree = each_sequence(case.model)
    is_total = np.ndim(estimate.value) == 0
    by_sequence = rj.estimate(chapter.key, tree, **chapter.options) if is_total else estimate
    ranking = Ranking.of(chapter.key, tree, by_sequence, case.measure, chapter.options)
    with chapter.section("Ranked sequences"):
        _add_ranking(chapter, ranking, is_total)
    if chapter.page.can_plot:
        with chapter.section("Event tree"):
            _add_drawings(chapter, ranking)

    if not is_total:
        if case.measure == "probability" and np.max(estimate.value) > _LIKELY:
            example = next(iter(tree.groups), f"Damage={groups.names_of(tree.sequences)[-1]}")
            chapter.page.paragraph(
                "For cut sets, importances and uncertainty, say which sequences are the damage, as"
                f" with --group {example}.",
                "note",
            )
            return
        chapter = chapter.with_case(request.as_total(chapter.arguments, case, groups.ALL))
        chapter.page.heading("All the sequences together")
        total = rj.estimate(chapter.key, chapter.case.model, **chapter.options)
        result.add_result(chapter, total)
    result.add_uncertainty(chapter)
    with chapter.section("Leading cut sets"):
        _add_cut_sets(chapter)
    with chapter.section("Importance"):
        rankings.add_rankings(chapter)


def _add_ranking(chapter: Chapter, ranking: Ranking, is_total: bool) -> None:
    model = chapter.case.model
    assert isinstance(model, EventTree)
    if "probability" in ranking.columns:
        chapter.page.paragraph("A probability is given that its initiator has occurred.", "note")
    table = ranking.table(model.sequences)
    chapter.tables["sequences"] = table
    chapter.table(chapter.with_descriptions(table, (row[1:2] for row in table.rows)))
    if not is_total and (of_groups := ranking.table_of_groups()).rows:
        chapter.tables["groups"] = of_groups
        chapter.table(of_groups)


def _add_drawings(chapter: Chapter, ranking: Ranking) -> None:
    model = chapter.case.model
    assert isinstance(model, EventTree)
    initiators = list(dict.fromkeys(row[0] for row in ranking.table(model.sequences).rows))
    labels = chapter.case.subject.labels
    for initiator in initiators[:_MOST_DRAWINGS]:
        chapter.figure(
            f"The event tree of {initiator}",
            partial(
                rj.plot.event_tree,
                ranking.tree,
                ranking.leading,
                initiator=initiator,
                labels=labels,
            ),
        )
    if len(initiators) > _MOST_DRAWINGS:
        note = f"These are the leading {_MOST_DRAWINGS} of {len(initiators):,} initiators."
        chapter.page.paragraph(note, "note")


def _add_cut_sets(chapter: Chapter) -> None:
    most = max(chapter.arguments.most, cut_sets.FEWEST_WRITTEN)
    sets = SequenceCutSets.of(chapter.case, chapter.arguments.max_nodes, most)
    chapter.page.paragraph(sets.summary())
    if sets.sum_of_values:
        shown = cut_sets.with_shares(chapter, sets.table(), sets.sum_of_values, sets.measure)
        members = (each.events for each in sets.listed)
        chapter.table(chapter.with_descriptions(shown, members), total=sum(sets.counts.values()))
