"""The opening of a chapter: what failed, the figure for it, and the uncertainty of the data."""

import rarejax as rj
from rarejax.cli import advice, output, request
from rarejax.cli.arguments import DRAWS
from rarejax.cli.report.chapter import Chapter
from rarejax.cli.request import Case
from rarejax.core.errors import listing
from rarejax.core.estimate import Estimate, display_rows
from rarejax.driver.uncertainty import Uncertainty
from rarejax.io.networks.graph import ALL
from rarejax.system.model import deviates_of

_WHAT_FAILS = {"edges": "links", "nodes": "nodes", "both": "links and nodes"}
_MOST_TERMINALS_SHOWN = 20


def what_failed(case: Case) -> str:
    """The failure that the figures are of, in the files' own words."""
    subject = case.subject

    def labelled(name: str) -> str:
        return f"{subject.labels[name]} ({name})" if name in subject.labels else name

    if subject.is_event_tree:
        return (
            "All the sequences" if subject.top == "all" else f"Group {labelled(str(subject.top))}"
        )
    if subject.top is not None:
        label = subject.labels.get(subject.top)
        return f"Top event {subject.top}" + (f": {label}" if label else "")
    if subject.terminals is None:
        return "Failure of the system"
    if subject.terminals == ALL:
        return "Loss of connection between any two nodes of the network"
    source, *targets = map(labelled, subject.terminals)
    if len(targets) == 1:
        return f"Loss of connection from {source} to {targets[0]}"
    return f"Loss of connection from {source} to any of {listing(targets, _MOST_TERMINALS_SHOWN)}"


def headline(case: Case, result: Estimate) -> str:
    rows = dict(display_rows(result))
    figure = rows["value"] + (f" ± {rows['standard error']}" if result.std_error else "")
    if case.measure in request.SAFETY_MEASURES:
        unit = (
            f" per {case.time_unit.removesuffix('s')}"
            if case.measure == "pfh" and case.time_unit
            else ""
        )
        mission = case.with_unit(f"{case.time:g}")
        return f"{case.measure.upper()}: {result.value:.4g}{unit}, over {mission}"
    if case.measure in request.MEAN_TIMES:
        return f"{case.measure.upper()}: {case.with_unit(figure)}"
    title = case.measure.capitalize()
    if case.measure == "probability":
        title += ", given the initiator" if case.is_event_tree else " of failure"
    if case.time is None:
        return f"{title}: {figure}"
    return f"{title}: {figure}, at {case.with_unit(f'{case.time:g}')}"


def add_result(chapter: Chapter, result: Estimate) -> None:
    case = chapter.case
    page = chapter.page
    page.paragraph(what_failed(case), "subject")
    text = headline(case, result)
    if not result.ok:
        text += f". Status {output.status_text(result)}"
    page.paragraph(text, "ok" if result.ok else "not-ok")

    facts = [
        (label, text)
        for label, text in display_rows(result)
        if result.n_evals or label in output.ROWS_OF_EXACT_RESULT
    ]
    facts += output.safety_rows(result, case)
    facts += [("why this method", advice.as_flags(result.reason)), *output.time_rows(case)]
    if case.subject.fails is not None:
        facts.append(("what can fail", _WHAT_FAILS[case.subject.fails]))
    page.facts(facts)
    chapter.tables["result"] = output.estimate_table(result, case)


def add_uncertainty(chapter: Chapter) -> Uncertainty | None:
    """Add the spread of the answer, if the files state how uncertain their data are."""
    model = chapter.case.model
    draws = chapter.arguments.uncertainty
    is_uncertain = deviates_of(model) is not None
    if draws == 0 or (draws is None and not is_uncertain):
        return None
    with chapter.section("Uncertainty of the data"):
        draws = draws or DRAWS
        # The spread is far wider than the sampling error, so each draw keeps its looser default.
        options = {name: value for name, value in chapter.options.items() if name != "rtol"}
        spread = rj.uncertainty(chapter.key, model, n=draws, **options)
        low, high = spread.percentile([5, 95])
        chapter.page.paragraph(
            f"The result above takes each uncertain number at its mean. Over {draws:,} draws of"
            f" those numbers, the 90% uncertainty band is {low:.3g} to {high:.3g}."
        )
        chapter.warn_unless_ok(spread.estimate)
        facts = [("mean", f"{spread.mean:.3g} ± {spread.estimate.std_error:.2g}")]
        facts += [(f"{q}th percentile", f"{spread.percentile(q):.3g}") for q in output.PERCENTILES]
        if spread.clipped:
            facts.append(("clipped", f"{spread.clipped:,} drawn probabilities lay outside [0, 1]"))
        chapter.page.facts(facts)
        return spread
    return None
