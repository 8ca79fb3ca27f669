"""The limit-state estimators, as the driver sees them."""

from rarejax.core.registry import Family
from rarejax.limit_state import (
    _cross_entropy,
    _crude,
    _directional,
    _form,
    _importance_sampling,
    _kriging,
    _line_sampling,
    _nais,
    _qmc,
    _sorm,
    _stratified,
    _tail_fit,
    subset_plan,
)
from rarejax.limit_state.auto.choose import choose
from rarejax.limit_state.auto.stack_plan import plan_stack
from rarejax.limit_state.model import LimitState
from rarejax.limit_state.planning import host_planner

FAMILY = Family(
    name="limit_state",
    model=LimitState,
    measures=("probability",),
    methods=(
        _crude.METHOD,
        _qmc.METHOD,
        _stratified.METHOD,
        _importance_sampling.METHOD,
        _cross_entropy.METHOD,
        _nais.METHOD,
        subset_plan.METHOD,
        _form.METHOD,
        _sorm.METHOD,
        _line_sampling.METHOD,
        _directional.METHOD,
        _kriging.METHOD,
        _tail_fit.METHOD,
    ),
    # The automatic choice begins with a subset simulation, which names a run that ends there.
    choose=host_planner("subset", choose),
    plan_stack=plan_stack,
    stream=3,
)
