"""`rarejax.importance`: how much each component matters to a system's failure.

Q is linear in each component's probability p, so the Birnbaum importance B = dQ/dp gives
Q1 = Q + q B with the component failed, and Q0 = Q - p B with it working. All the measures but
Fussell and Vesely's follow from those.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.keys import folded_on_host
from rarejax.core.named import Named
from rarejax.core.types import Float, Key
from rarejax.driver.estimate import estimate
from rarejax.driver.families import is_of_kind
from rarejax.driver.sensitivity import sensitivity
from rarejax.driver.table import Row, Tabular
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.structure import analysis_of
from rarejax.system.folding import SMALL_DIAGRAM, Switches, folded, switches_to_fold
from rarejax.system.importance_measures import Probabilities, given_each_state, in_a_failed_cut_set
from rarejax.system.model import System, WithBasicEvents
from rarejax.system.on_host import probabilities_on_host

if TYPE_CHECKING:
    from rarejax.dynamic.model import DynamicTree
    from rarejax.event_tree.model import EventTree
    from rarejax.repairable.model import Repairable

# Derived: a difference below this fraction of Q has lost four of its sixteen digits.
CANCELLED = 1e-4
_PLAIN_OPTIONS = {"method", "measure", "rtol", "progress"}


@dataclass(frozen=True, repr=False)
class Measures:
    """Importance measures, each a mapping by component.

    Q is the probability of failure and p the component's. Q1 and Q0 are Q with the component failed
    and with it working.

    Attributes:
        birnbaum: Q1 - Q0.
        criticality: p (Q1 - Q0) / Q, the fraction of Q that goes if the component never fails.
        fussell_vesely: The probability that a minimal cut set holding the component has failed,
            over Q. With NOT gates, the set's success terms must hold too. It is NaN if the cut sets
            do not fit in a diagram, or if there are NOT gates and many thousands of sets.
        risk_achievement_worth: Q1 / Q.
        risk_reduction_worth: Q / Q0, which is infinite for a component in every cut set.
        diagnostic: p Q1 / Q, the probability that the component has failed given that the system
            has.
    """

    birnbaum: Named
    criticality: Named
    fussell_vesely: Named
    risk_achievement_worth: Named
    risk_reduction_worth: Named
    diagnostic: Named


@dataclass(frozen=True, repr=False)
class Importance(Tabular, Measures):
    """The `Measures` of a system's components. It prints as a ranked table.

    Attributes:
        std_error: The standard error of each measure, which is 0 where it is exact.
        probability: Each component's probability of failure.
        estimate: The system's probability of failure.
    """

    std_error: Measures
    probability: Named
    estimate: Estimate
    columns = (
        "component",
        "probability",
        "Birnbaum",
        "criticality",
        "Fussell-Vesely",
        "RAW",
        "RRW",
        "diagnostic",
    )

    def rows(self) -> list[Row]:
        """One row for each component, by decreasing size of criticality."""
        columns = [self.probability, *(getattr(self, field.name) for field in fields(Measures))]
        names = sorted(
            self.probability, key=lambda name: -np.nan_to_num(abs(self.criticality[name]))
        )
        return [(name, *(float(column[name]) for column in columns)) for name in names]


def importance(
    key: Key, model: "System | Repairable | EventTree | DynamicTree", **options: Any
) -> Importance:
    """Compute the importance measures of every component of a system.

    They rank the components by how much they matter to the probability of failure at the model's
    time. They are exact if the decision diagram fits, and otherwise sampled, with errors.

    For a `Repairable`, the probability is the unavailability, or by `measure=` the unreliability.
    If its components share crews or failures, each takes five estimates of its own. That is quick
    where they are exact, and some seconds each where they are sampled.

    For the `total` of an `EventTree`, it is that total's probability or frequency. The
    Fussell-Vesely measure is then the component's share of the sum over the minimal cut sets.

    For a `DynamicTree`, it is the unreliability, or by `measure=` the unavailability. Each event
    takes four estimates. It has no Fussell-Vesely measure, which is NaN.

    Args:
        key: A JAX random key.
        model: One `System`, `Repairable`, `EventTree` or `DynamicTree`. A group of units counts as
            one component.
        **options: Those of `estimate`, such as `method` and `rtol`.

    Returns:
        An `Importance`, with a mapping by component for each of `birnbaum`, `criticality`,
        `fussell_vesely`, `risk_achievement_worth`, `risk_reduction_worth` and `diagnostic`. Their
        errors are in `std_error`.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> plant = rj.System(rj.series("tank", rj.parallel("a", "b")), [1e-9, 1e-4, 9e-5])
        >>> result = rj.importance(jax.random.key(0), plant)
        >>> print(f"{result.fussell_vesely['tank']:.2f}")
        0.10
        >>> print(f"{result.risk_reduction_worth['a']:.1f}")
        10.0

    References:
        M. van der Borst and H. Schoonakker (2001), An overview of PSA importance measures,
        Reliability Engineering and System Safety 72(3), 241-245.
    """
    with host_scope("importance", key, model, options) as (key, model, options):
        # These build on this module, and those who have a fault tree need not wait for them.
        if isinstance(model, WithBasicEvents) and not isinstance(model, System):
            from rarejax.driver.sequence_importance import of_total

            return of_total(key, model, options)
        if is_of_kind(model, "DynamicTree"):
            from rarejax.driver.dynamic_importance import of_dynamic_tree

            return of_dynamic_tree(key, model, options)
        if not isinstance(model, System):
            from rarejax.driver.repairable_importance import of_repairable

            return of_repairable(key, model, options)
        structure = check_model("importance", model, System).structure
        if options.get("times") is not None or options.get("measure") not in (None, "probability"):
            raise ModelError(
                "importance is of the probability at the model's time."
                " For anything else, use sensitivity."
            )
        p, q = probabilities_on_host(model)
        max_nodes = options.get("max_nodes", MAX_NODES)
        whole, switches, conditionals = _conditionals(
            folded_on_host(key, 0), System(structure, p), q, options
        )
        # The sets with a member that cannot fail add nothing. But to fold a member that is sure to
        # have failed would change which sets are minimal.
        possible = folded(structure, Switches(working=switches.working))
        in_cut_set = in_a_failed_cut_set(folded_on_host(key, 1), possible, max_nodes, p, q)

    with np.errstate(all="ignore"):
        error = np.hypot(in_cut_set.std_error, in_cut_set.value * whole.rel_error)
        fussell_vesely = Probabilities(in_cut_set.value / whole.value, error / whole.value)
    return as_importance(structure.names, p, q, whole, conditionals, fussell_vesely)


def as_importance(
    names: Sequence[Hashable],
    p: Float[np.ndarray, " components"],
    q: Float[np.ndarray, " components"],
    whole: Estimate,
    conditionals: "Conditionals",
    fussell_vesely: Probabilities,
) -> Importance:
    def by_name(array: Float[np.ndarray, " components"]) -> Named:
        return Named(zip(names, array, strict=True))

    birnbaum, birnbaum_error, if_failed, if_working = conditionals
    value = whole.value
    rel_error = whole.rel_error
    with np.errstate(all="ignore"):
        # The error of B / Q, by the delta method. The two come from independent samples.
        ratio_error = np.hypot(birnbaum_error, birnbaum * rel_error) / value
        reduction = value / if_working
        reduction_error = np.where(ratio_error == 0, 0.0, p * ratio_error * reduction**2)
        return Importance(
            birnbaum=by_name(birnbaum),
            criticality=by_name(p * birnbaum / value),
            fussell_vesely=by_name(fussell_vesely.value),
            risk_achievement_worth=by_name(if_failed / value),
            risk_reduction_worth=by_name(reduction),
            diagnostic=by_name(p * if_failed / value),
            std_error=Measures(
                birnbaum=by_name(birnbaum_error),
                criticality=by_name(p * ratio_error),
                fussell_vesely=by_name(fussell_vesely.std_error),
                risk_achievement_worth=by_name(q * ratio_error),
                risk_reduction_worth=by_name(reduction_error),
                diagnostic=by_name(p * q * ratio_error),
            ),
            probability=by_name(p),
            estimate=whole,
        )


class Conditionals(NamedTuple):
    birnbaum: Float[np.ndarray, " components"]
    birnbaum_error: Float[np.ndarray, " components"]
    if_failed: Float[np.ndarray, " components"]
    if_working: Float[np.ndarray, " components"]


def _conditionals(
    key: Key, model: System, q: Float[np.ndarray, " components"], options: dict[str, Any]
) -> tuple[Estimate, Switches, Conditionals]:
    """Q, the switches that were folded for it, and B, Q1 and Q0. The model has no lifetimes."""
    structure = model.structure
    (p,) = jax.tree.leaves(model.components)
    max_nodes = options.get("max_nodes", MAX_NODES)
    is_plain = options.get("method", "auto") in ("auto", "exact") and set(options) <= _PLAIN_OPTIONS
    if is_plain and analysis_of(structure).diagram_fits(SMALL_DIAGRAM):
        # NumPy goes through a small diagram in less time than it takes to trace one.
        whole = estimate(key, model, **options)
        birnbaum = analysis_of(structure).diagram(SMALL_DIAGRAM).birnbaum(p, q)
        birnbaum_error = np.zeros(len(p))
    else:
        result = sensitivity(key, model, **options)
        whole = result.estimate
        (birnbaum,) = jax.tree.leaves(result.gradient)
        (birnbaum_error,) = jax.tree.leaves(result.std_error)
    value = whole.value
    if_failed = np.maximum(value + q * birnbaum, 0.0)
    if_working = np.maximum(value - p * birnbaum, 0.0)
    switches = Switches()
    if whole.method == "exact":
        switches = switches_to_fold(model, options)
        # Where the difference has cancelled, the diagram gives it afresh.
        for conditional, failed in ((if_failed, True), (if_working, False)):
            which = np.flatnonzero(conditional < CANCELLED * value)
            conditional[which] = given_each_state(
                structure, switches, max_nodes, p, q, which, failed
            )
    return whole, switches, Conditionals(birnbaum, birnbaum_error, if_failed, if_working)
