"""Whether a module's events are renewed, as truncation and the long run need."""

from rarejax.core.errors import ModelError
from rarejax.dynamic.logic import START, Logic
from rarejax.dynamic.markov.chain import Chain
from rarejax.dynamic.markov.mean_time import is_final
from rarejax.dynamic.markov.modules import Module


def is_soon_renewed(logic: Logic, event: int) -> bool:
    """Whether any wear of the event starts one repair or one inspection that ends it."""
    kind = logic.events[event]
    if logic.inspections_of[event]:
        return kind.threshold == 1 and kind.repair is None
    return kind.phases == 1 and kind.repair is not None


def can_be_bounded(logic: Logic) -> bool:
    """Whether `Part.excursion_time` holds."""
    events = range(len(logic.events))
    wearing = (event for event in events if logic.events[event].life is not None)
    has_coins = any(each.has_coin for each in logic.dependencies)
    return bool(logic.renewed) and not has_coins and all(is_soon_renewed(logic, i) for i in wearing)


def check_comes_back(logic: Logic, module: Module, chain: Chain) -> None:
    """The solvers of the long run need a chain that returns to its start for ever."""
    for event in module.events:
        causes = [logic.dependencies[j] for j in logic.dependencies_on[event]]
        if event in logic.renewed:
            comes_back = not causes
        else:
            # An event that is sure to stay as it starts leaves the rest to come back.
            is_certain = all(each.trigger == START and not each.has_coin for each in causes)
            comes_back = is_certain and logic.events[event].life is None
        if not comes_back:
            raise ModelError(
                f"The long run needs every event in a dynamic part of the tree to start as new and"
                f" to be repaired, and {logic.describe(event)} is not so. Pass times= for the"
                " unavailability at some times."
            )
    is_truncated = (chain.target > chain.states).any()
    if not is_truncated and not is_final(chain)[0]:
        raise ModelError(
            f"The part of the tree that holds {logic.describe(module.nodes[0])} is not always made"
            " as new again, so its long run depends on chance. Pass times= for the unavailability"
            " at some times."
        )
