"""The family's registration with the driver."""

from rarejax.core.registry import Family
from rarejax.repairable import _crude, _exact, _importance_sampling, _restart, _splitting
from rarejax.repairable.choose import EXACT_OPTIONS, choose
from rarejax.repairable.model import MEASURES, Repairable
from rarejax.repairable.planning import within_budget
from rarejax.repairable.stack_plan import neighbours, plan_stack

FAMILY = Family(
    name="repairable",
    model=Repairable,
    measures=MEASURES,
    methods=(
        _exact.METHOD,
        _crude.METHOD,
        _restart.METHOD,
        _splitting.METHOD,
        _importance_sampling.METHOD,
    ),
    choose=within_budget("importance_sampling", choose),
    choice_options=EXACT_OPTIONS,
    plan_stack=plan_stack,
    neighbours=neighbours,
    stream=2,
)
