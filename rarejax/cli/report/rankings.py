"""The components' importance measures, and the response of the answer to each parameter."""

import numpy as np

import rarejax as rj
from rarejax.cli import analysis
from rarejax.cli.output import Table
from rarejax.cli.report.chapter import Chapter
from rarejax.cli.request import Case
from rarejax.driver import noise
from rarejax.driver.importance_measures import Importance
from rarejax.driver.sensitivity import Sensitivity
from rarejax.driver.table import Row

_DEFINITIONS = (
    "With Q the probability of failure, and Q1 and Q0 the same with the component failed and"
    " working: Birnbaum is Q1 − Q0; criticality is (Q − Q0) / Q; Fussell-Vesely is the probability"
    " that a minimal cut set holding it has failed, over Q; RAW is Q1 / Q; RRW is Q / Q0;"
    " diagnostic is the probability that it has failed given that the system has."
)
_OF_A_TOTAL = (
    "Here Q is the total of the sequences, and Fussell-Vesely is the share of the sum over their"
    " minimal cut sets."
)
WITHIN_NOISE = "within noise"


def add_rankings(chapter: Chapter) -> None:
    components, parameters, tests = analysis.rankings(
        chapter.key, chapter.case.model, chapter.options
    )
    if components is not None:
        _add_importance(chapter, components)
    if parameters is not None:
        add_sensitivity(chapter, parameters)
    if tests is not None:
        chapter.page.paragraph(analysis.about_tests(tests))
        chapter.tables["test_sensitivity"] = Table(tests.columns, tests.rows())
        chapter.table(chapter.tables["test_sensitivity"])


def _noisy_components(importance: Importance) -> set[object]:
    """The components whose sampled criticality cannot be told from zero."""
    names = list(importance.criticality)
    values = np.array([importance.criticality[name] for name in names], float)
    errors = np.array([importance.std_error.criticality[name] for name in names], float)
    # A component that no sample has shown to be critical has no error either.
    is_unseen = (values == 0) & bool(importance.estimate.n_evals)
    is_noise = noise.is_noise(values, errors) | is_unseen
    return {name for name, noisy in zip(names, is_noise, strict=True) if noisy}


def _add_importance(chapter: Chapter, importance: Importance) -> None:
    chapter.page.paragraph(_DEFINITIONS, "note")
    if chapter.case.is_event_tree:
        chapter.page.paragraph(_OF_A_TOTAL, "note")
    chapter.warn_unless_ok(importance.estimate)
    chapter.figure("Ranked importance", lambda: rj.plot.importance(importance))
    chapter.tables["importance"] = Table(importance.columns, importance.rows())

    noisy = _noisy_components(importance)
    # Only the Fussell-Vesely measure does not come from the derivative.
    rows = [row for row in importance.rows() if row[0] not in noisy]
    rows += [
        (name, p, WITHIN_NOISE, "", fussell_vesely, "", "", "")
        for name, p, _, _, fussell_vesely, *_ in importance.rows()
        if name in noisy
    ]
    table = Table(importance.columns, rows)
    chapter.table(chapter.with_descriptions(table, (row[:1] for row in rows)))


def add_sensitivity(chapter: Chapter, sensitivity: Sensitivity) -> None:
    chapter.page.paragraph(
        "The derivative in each parameter. An elasticity is the percentage by which the answer"
        " changes for 1% in the parameter."
    )
    chapter.warn_unless_ok(sensitivity.estimate)
    rows = _in_own_quantities(sensitivity.rows(), chapter.case)
    is_noise = noise.is_noisy_elasticity(rows).tolist()

    def draw() -> object:
        from rarejax.plot.bars import draw_elasticities

        return draw_elasticities(rows)

    chapter.figure("Ranked elasticity", draw)
    written = [
        (*row, given[0], given[1], given[-1], noisy)
        for row, given, noisy in zip(sensitivity.rows(), rows, is_noise, strict=True)
    ]
    extra = ("quantity as given", "its value", "its elasticity", WITHIN_NOISE)
    chapter.tables["sensitivity"] = Table([*sensitivity.columns, *extra], written)

    findings = [row for row, noisy in zip(rows, is_noise, strict=True) if not noisy]
    others = [
        (name, value, WITHIN_NOISE, error, "")
        for (name, value, _, error, _), noisy in zip(rows, is_noise, strict=True)
        if noisy
    ]
    chapter.table(Table(sensitivity.columns, findings + others))


def _in_own_quantities(rows: list[Row], case: Case) -> list[Row]:
    """The rows of a `Sensitivity`, with each exponential law's rate as its table gave it.

    The table's figure is u = c λ^k, so the elasticity to u is k times that to λ.
    """
    stated = {}
    for name in case.subject.structure.names:
        entry = case.subject.entries.get(name)
        if entry is not None and entry.failure_quantity is not None:
            for prefix in ("", "components.", "life."):
                stated[f"{prefix}{name}.rate"] = name, entry.failure_quantity
        if entry is not None and entry.repair_quantity is not None:
            stated[f"repair.{name}.rate"] = name, entry.repair_quantity

    restated = []
    for label, rate, gradient, error, elasticity in rows:
        if label not in stated:
            restated.append((_plain_label(label, case), rate, gradient, error, elasticity))
            continue
        name, (heading, power, factor) = stated[label]
        value = factor * rate**power
        slope = power * rate / value  # dλ/du
        row = (value, gradient * slope, error * abs(slope), power * elasticity)
        restated.append((f"{name}: {heading}", *row))
    return restated


def _plain_label(label: str, case: Case) -> str:
    """A label such as `life.Pump.scale` as "Pump: life scale"."""
    side, _, rest = label.partition(".")
    name, _, parameter = rest.rpartition(".")
    is_of_repairable = isinstance(case.model, rj.Repairable) and side in ("life", "repair")
    return f"{name}: {side} {parameter}" if is_of_repairable and name else label
