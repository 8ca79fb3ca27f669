"""The family's registration with the driver."""

from rarejax.core.registry import Family
from rarejax.dynamic import _crude, _exact, _importance_sampling
from rarejax.dynamic.choose import EXACT_OPTIONS, choose, plan_stack
from rarejax.dynamic.model import MEASURES, DynamicTree

FAMILY = Family(
    name="dynamic",
    model=DynamicTree,
    measures=MEASURES,
    methods=(_exact.METHOD, _crude.METHOD, _importance_sampling.METHOD),
    choose=choose,
    choice_options=EXACT_OPTIONS,
    plan_stack=plan_stack,
)
