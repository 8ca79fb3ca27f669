"""The estimators of a degradation process, as the driver knows them."""

from rarejax.core.registry import Family
from rarejax.degradation import _combined, _conditional, _crude, _importance_sampling, _splitting
from rarejax.degradation.choose import choose
from rarejax.degradation.cycle import MEASURES
from rarejax.degradation.model import Degradation
from rarejax.degradation.stack_plan import plan_stack

FAMILY = Family(
    name="degradation",
    model=Degradation,
    measures=MEASURES,
    methods=(
        _crude.METHOD,
        _conditional.METHOD,
        _splitting.METHOD,
        _combined.METHOD,
        _importance_sampling.METHOD,
    ),
    choose=choose,
    plan_stack=plan_stack,
    stream=2,
)
