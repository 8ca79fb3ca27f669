"""The estimators of a system's lifetime, as the driver knows them."""

from rarejax.core.registry import Family
from rarejax.lifetime import _crude, _exact, _mlmc, _survival_signature
from rarejax.lifetime.choose import choose
from rarejax.lifetime.target import MEASURES, default_measure
from rarejax.system.model import System

FAMILY = Family(
    name="lifetime",
    model=System,
    measures=MEASURES,
    methods=(_exact.METHOD, _crude.METHOD, _mlmc.METHOD, _survival_signature.METHOD),
    choose=choose,
    claims=("f", "quantiles"),
    # The members of a stack share their structure, so the plan of any one serves them all.
    hardest=lambda stack: 0,
    solve_stack=_exact.solve_stack,
    choice_options=("max_nodes",),
    default=default_measure,
)
