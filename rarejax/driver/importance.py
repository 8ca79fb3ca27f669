"""`rarejax.importance`: how much each component matters to a system's failure."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import numpy as np

from rarejax.core.arrays import Key
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate
from rarejax.core.estimator import check_model
from rarejax.core.host import host_scope
from rarejax.core.keys import folded_on_host
from rarejax.core.named import Named
from rarejax.driver.sensitivity import sensitivity
from rarejax.driver.table import Tabular
from rarejax.structure.bdd import MAX_NODES
from rarejax.system.curve import representative
from rarejax.system.importance import pinned, through_cut_sets
from rarejax.system.model import System


@dataclass(frozen=True, repr=False)
class Measures:
    """Mappings by component.

    Q is the probability of failure, and Q1 and Q0 are Q with the component failed and working.

    Attributes:
        birnbaum: Q1 - Q0.
        criticality: p (Q1 - Q0) / Q, the share of Q that goes if the component never fails.
        fussell_vesely: The probability that a minimal cut set holding the component has failed,
            over Q.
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
    """The `Measures`, their `std_error` (0 where exact), each component's `probability` and the
    `estimate` of Q.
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

    def rows(self) -> list[tuple[Any, ...]]:
        """One for each component, by decreasing size of criticality."""
        measures = [self.probability, *(getattr(self, field.name) for field in fields(Measures))]
        rows = [
            (name, *(float(measure[name]) for measure in measures)) for name in self.probability
        ]
        return sorted(rows, key=lambda row: -np.nan_to_num(abs(row[3])))


def importance(key: Key, model: System, **options: Any) -> Importance:
    """The importance measures of every component, exact if the diagram fits. It takes the options
    of `estimate`.
    """
    with host_scope("importance", key, model, options) as (key, model, options):
        structure = check_model("importance", model, System).structure
        if options.get("times") is not None or options.get("measure") not in (None, "probability"):
            raise ModelError(
                "importance is of the probability at the model's time."
                " For anything else, use sensitivity."
            )
        p, q = representative(model, None)
        max_nodes = options.get("max_nodes", MAX_NODES)
        slope_key = folded_on_host(key, 0)
        cut_key = folded_on_host(key, 1)
        result = sensitivity(slope_key, System(structure, p), **options)
        slope, error = (jax.tree.leaves(tree)[0] for tree in (result.gradient, result.std_error))
        total = result.estimate.value
        doubt = result.estimate.rel_error
        up = np.maximum(total + q * slope, 0.0)
        down = np.maximum(total - p * slope, 0.0)
        if result.estimate.method == "exact":  # Where that difference cancels, work it out afresh.
            for values, failed in ((up, True), (down, False)):
                which = np.flatnonzero(values < 1e-4 * total)
                values[which] = pinned(structure, max_nodes, p, q, which, failed)
        cuts, cuts_error = through_cut_sets(cut_key, structure, max_nodes, p, q)
    with np.errstate(all="ignore"):
        ratio_error = np.hypot(error, slope * doubt) / total
        values = slope, p * slope / total, cuts / total, up / total, total / down, p * up / total
        errors = (
            error,
            p * ratio_error,
            np.hypot(cuts_error, cuts * doubt) / total,
            q * ratio_error,
            np.where(ratio_error == 0, 0.0, p * ratio_error * (total / down) ** 2),
            p * q * ratio_error,
        )

    def named(*arrays: np.ndarray) -> list[Any]:
        return [Named(zip(structure.names, array, strict=True)) for array in arrays]

    return Importance(*named(*values), Measures(*named(*errors)), *named(p), result.estimate)  # type: ignore[call-arg]
