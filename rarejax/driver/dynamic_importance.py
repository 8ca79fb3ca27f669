"""`rarejax.importance` for a dynamic fault tree.

Q is not linear in an event's probability, since the time of its failure matters too. So, as for a
repairable system, each probability that the measures need is that of a tree of its own. For Q1 the
event has failed from the start, which may rule out a priority gate, so Q1 - Q0 can be negative.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rarejax.core.errors import ModelError
from rarejax.core.estimator import check_model
from rarejax.core.keys import folded_on_host
from rarejax.core.types import Key
from rarejax.driver.estimate import estimate
from rarejax.driver.importance_measures import Importance
from rarejax.driver.repairable_importance import from_variants
from rarejax.dynamic import variants
from rarejax.dynamic.model import DynamicTree


def of_dynamic_tree(key: Key, model: DynamicTree, options: dict[str, Any]) -> Importance:
    check_model("importance", model, DynamicTree)
    if options.get("measure") == "mttf" or options.get("times") is not None:
        raise ModelError(
            "importance is of the unreliability at the model's time, or of the long-run"
            " unavailability. For anything else, use sensitivity."
        )
    whole = estimate(folded_on_host(key, 0), model, **options)
    # A checkpoint holds one run, and the variants have other logics than what was prepared.
    own = {name: value for name, value in options.items() if name not in ("checkpoint", "prepared")}
    in_long_run = options.get("measure") == "unavailability"
    found = _variants(model, in_long_run)
    return from_variants(folded_on_host(key, 1), model.names, whole, found, own)


def _variants(model: DynamicTree, in_long_run: bool) -> Iterator[list[DynamicTree | float]]:
    """Minimal cut sets do not describe such a tree, so it has no Fussell-Vesely measure."""
    for event in range(len(model.names)):
        trees = [
            variants.with_event_as_top(model, event),
            variants.with_event_held(model, event, failed=True),
            variants.with_event_held(model, event, failed=False),
            variants.with_event_beside_top(model, event),
        ]
        # With its only repaired event held, a tree has no long run to estimate.
        yield [*(np.nan if in_long_run and not t.logic.renewed else t for t in trees), np.nan]
