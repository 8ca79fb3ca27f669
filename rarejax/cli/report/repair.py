"""What a report adds for a repairable system: its standing figures, and its components.

In the long run, a component that never waits for a crew is down for the share of the time

    q = MTTR / (MTTF + MTTR),

whatever its laws. The cut sets are ranked by these. The components are ranked by derivatives of the
answer itself, since a wait for a crew can change their order.
"""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import rarejax as rj
from rarejax.cli.analysis import Probabilities
from rarejax.cli.output import Table, status_text
from rarejax.cli.report.chapter import Chapter
from rarejax.cli.report.rankings import WITHIN_NOISE
from rarejax.cli.request import Case
from rarejax.core.estimate import Estimate
from rarejax.core.host import outside_trace
from rarejax.core.staged import run_staged
from rarejax.core.types import Float
from rarejax.driver import noise
from rarejax.driver.sensitivity import Sensitivity
from rarejax.io import units
from rarejax.repairable.mean_rates import mean_rates

if TYPE_CHECKING:
    from rarejax.repairable.model import Repairable

# The parameters of a law that stay as they are when time is stretched.
_SHAPES = ("shape", "sigma", "stages")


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


def introduce_cut_sets(chapter: Chapter, model: "Repairable") -> None:
    text = "A set's unavailability is the product of its members', each MTTR / (MTTF + MTTR)."
    if may_wait(model):
        text += (
            " That leaves out the wait for a crew, so these shares are approximate. A set matters"
            " more than is shown if a quick repair in it can wait behind a slow one."
        )
    chapter.page.paragraph(text, "note")


def add_components(chapter: Chapter, means: MeanTimes, sensitivity: Sensitivity) -> None:
    """Add the components, ranked by the response of the answer to how often each fails."""
    case = chapter.case
    names = case.subject.structure.names
    failed = means.unavailabilities.failed.tolist()
    to_life, life_errors = _elasticities_to_time(sensitivity, "life", names)
    to_repair, repair_errors = _elasticities_to_time(sensitivity, "repair", names)
    life_heading, lives = _as_given(case, "failure_quantity", "MTTF", means.to_failure)
    repair_heading, repairs = _as_given(case, "repair_quantity", "MTTR", means.to_repair)
    chapter.page.paragraph(
        "The last two figures are the percentages by which the answer changes if the component"
        " fails 1% more often, and if its repairs take 1% longer. They count any wait for a crew.",
        "note",
    )

    header = ["component", life_heading, repair_heading, "unavailability"]
    header += ["1% more failures", "1% longer repairs"]
    to_failures = -to_life + 0.0
    rows = list(
        zip(names, lives, repairs, failed, to_failures.tolist(), to_repair.tolist(), strict=True)
    )
    noisy_life = noise.is_noise(to_life, life_errors)
    noisy_repair = noise.is_noise(to_repair, repair_errors)
    # Where there is no derivative to go by, the component that is down the most comes first.
    sizes = np.where(noisy_life, 0.0, np.nan_to_num(np.abs(to_life)))
    order = sorted(range(len(names)), key=lambda i: (-sizes[i], -failed[i]))
    chapter.tables["repair_importance"] = Table(header, [rows[i] for i in order])
    shown = [
        (
            *rows[i][:-2],
            WITHIN_NOISE if noisy_life[i] else rows[i][-2],
            WITHIN_NOISE if noisy_repair[i] else rows[i][-1],
        )
        for i in order
    ]
    chapter.table(chapter.with_descriptions(Table(header, shown), (row[:1] for row in shown)))


def _elasticities_to_time(
    sensitivity: Sensitivity, side: str, names: Sequence[Hashable]
) -> tuple[Float[np.ndarray, " components"], Float[np.ndarray, " components"]]:
    """The elasticity to stretching each component's life or repair in time, and its error."""
    positions = {f"{side}.{name}": position for position, name in enumerate(names)}
    values = np.zeros(len(names))
    errors = np.zeros(len(names))
    answer = float(sensitivity.estimate.value) or math.nan
    for label, value, gradient, error, _ in sensitivity.rows():
        owner, _, parameter = label.rpartition(".")
        if owner in positions and parameter not in _SHAPES:
            # How fast the parameter moves as time is stretched. A lognormal μ is a logarithm.
            speed = {"rate": -value, "mu": 1.0}.get(parameter, value)
            values[positions[owner]] += speed * gradient / answer
            errors[positions[owner]] += abs(speed * error / answer)
    return values, errors


def _as_given(
    case: Case, attribute: str, name: str, means: Float[np.ndarray, " components"]
) -> tuple[str, list[float]]:
    """The mean times as the table gave them, if it gave them all in one way, with their heading."""
    entries = case.subject.entries
    quantities = {
        getattr(entries.get(each), attribute, None) for each in case.subject.structure.names
    }
    quantity = quantities.pop() if len(quantities) == 1 else None
    if quantity is None:
        return f"{name} ({case.time_unit})" if case.time_unit else name, means.tolist()
    return quantity.heading, (quantity.factor * means**-quantity.power).tolist()
