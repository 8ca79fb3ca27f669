"""What a report adds for a repairable system: its standing figures, and its components.

In the long run, a component that never waits for a crew is down for the share of the time

    q = MTTR / (MTTF + MTTR),

whatever its laws. The cut sets and the components are ranked by these.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli.analysis import Probabilities
from rarejax.cli.output import Table, status_text
from rarejax.cli.report.chapter import Chapter
from rarejax.cli.report.rankings import WITHIN_NOISE, noisy_components
from rarejax.core.estimate import Estimate
from rarejax.core.host import outside_trace
from rarejax.core.staged import run_staged
from rarejax.core.types import Float
from rarejax.io import units
from rarejax.repairable.mean_rates import mean_rates

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable


class MeanTimes(NamedTuple):
    """Those of each component, in the structure's order."""

    to_failure: Float[np.ndarray, " components"]
    to_repair: Float[np.ndarray, " components"]

    @property
    def unavailabilities(self) -> Probabilities:
        cycle = self.to_failure + self.to_repair
        return Probabilities(self.to_repair / cycle, self.to_failure / cycle)


def mean_times(model: "Repairable") -> MeanTimes | None:
    """The components' mean times, or `None` if there is no crew to repair them."""
    if model.repair is None:
        return None
    rates = outside_trace(lambda: run_staged(mean_rates, model))
    return MeanTimes(1 / np.asarray(rates.failure, float), 1 / np.asarray(rates.repair, float))


def may_wait(model: "Repairable") -> bool:
    return model.crews is not None and model.crews < sum(model.counts)


def add_standing_figures(chapter: Chapter, model: "Repairable", result: Estimate) -> None:
    """Add the crews, the unavailability, the MTBF, and the down time that those two imply."""
    case = chapter.case
    crews = "as many as are needed, so no repair waits" if model.crews is None else f"{model.crews}"
    if may_wait(model) and model.crews:
        crews += ", taking repairs in order of failure"
    chapter.page.facts([("repair crews", crews)])
    if model.repair is None:
        return

    # Not every method takes a budget of nodes.
    limits = {name: value for name, value in chapter.limits().items() if name != "max_nodes"}
    unavailability, mtbf = (
        result
        if measure == case.measure
        else rj.estimate(chapter.key, model, measure=measure, **limits)
        for measure in ("unavailability", "mtbf")
    )
    facts = [("unavailability", _figure(unavailability)), ("MTBF", case.with_unit(_figure(mtbf)))]
    if unavailability.ok and mtbf.ok:
        outage = unavailability.value * mtbf.value
        facts.append(("mean length of an outage", case.with_unit(f"{outage:.3g}")))
        hours = unavailability.value * float(units.YEAR)
        facts.append(("down time in a year", f"{hours:.3g} hours"))
    chapter.page.facts(facts)
    for name, estimate in (("unavailability", unavailability), ("MTBF", mtbf)):
        if not estimate.ok:
            chapter.page.paragraph(f"The {name} has the status {status_text(estimate)}", "not-ok")


def _figure(estimate: Estimate) -> str:
    error = f" ± {estimate.std_error:.2g}" if estimate.std_error else ""
    return f"{estimate.value:.4g}{error}"


def introduce_ranking(chapter: Chapter, model: "Repairable") -> None:
    text = "Each component's unavailability is MTTR / (MTTF + MTTR)."
    if may_wait(model):
        text += " That leaves out the wait for a crew, so this ranking is approximate."
    chapter.page.paragraph(text, "note")


def add_components(chapter: Chapter, means: MeanTimes) -> None:
    """Add the components, ranked by the share of the unavailability that each is critical to."""
    case = chapter.case
    structure = case.subject.structure
    failed, _ = means.unavailabilities
    importance = rj.importance(chapter.key, rj.System(structure, failed), **chapter.limits())
    chapter.page.paragraph(
        "Criticality is the share of the system's unavailability that would go if the component"
        " never failed. RAW is the factor by which it would grow with the component down.",
        "note",
    )
    chapter.warn_unless_ok(importance.estimate)
    chapter.figure("Ranked importance", lambda: rj.plot.importance(importance))

    positions = {name: position for position, name in enumerate(structure.names)}
    unit = f" ({case.time_unit})" if case.time_unit else ""
    header = ["component", f"MTTF{unit}", f"MTTR{unit}", "unavailability", "criticality", "RAW"]
    rows = []
    for name, q, _, criticality, _, achievement, *_ in importance.rows():
        times = (float(each[positions[name]]) for each in means)
        rows.append((name, *times, q, criticality, achievement))
    chapter.tables["repair_importance"] = Table(header, rows)
    noisy = noisy_components(importance)
    shown = [row for row in rows if row[0] not in noisy]
    shown += [(*row[:-2], WITHIN_NOISE, "") for row in rows if row[0] in noisy]
    chapter.table(chapter.with_descriptions(Table(header, shown), (row[:1] for row in shown)))
