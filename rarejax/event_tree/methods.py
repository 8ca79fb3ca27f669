"""The estimators of an event tree's sequences, as the driver knows them."""

from rarejax.core.registry import Family
from rarejax.event_tree import _exact, _splitting
from rarejax.event_tree.choose import choose, plan_stack
from rarejax.event_tree.model import EventTree
from rarejax.event_tree.terms import MEASURES, default_measure

FAMILY = Family(
    name="event_tree",
    model=EventTree,
    measures=MEASURES,
    methods=(_exact.METHOD, _splitting.METHOD),
    choose=choose,
    solve_stack=_exact.solve_stack,
    plan_stack=plan_stack,
    choice_options=("max_nodes", "max_levels"),
    default=default_measure,
)
