"""The estimator of a safety function's measures, as the driver knows it."""

from rarejax.core.registry import Family
from rarejax.safety import _exact
from rarejax.system.model import System

FAMILY = Family(
    name="safety",
    model=System,
    measures=_exact.MEASURES,
    methods=(_exact.METHOD,),
    choose=_exact.choose,
    # The members of a stack share their structure, so the plan of any one serves them all.
    hardest=lambda stack: 0,
    for_stack=_exact.options_for_stack,
)
