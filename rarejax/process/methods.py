"""The estimators of a process, as the driver knows them."""

from rarejax.core.registry import Family
from rarejax.process import _crude, _importance_sampling, _limit_state, _restart, _splitting
from rarejax.process.choose import choose
from rarejax.process.model import Process
from rarejax.process.planning import planner
from rarejax.process.preparation import MEASURES

FAMILY = Family(
    name="process",
    model=Process,
    measures=MEASURES,
    methods=(
        _crude.METHOD,
        _splitting.METHOD,
        _restart.METHOD,
        _importance_sampling.METHOD,
        _limit_state.METHOD,
    ),
    choose=planner("crude", choose, unprepared=_crude.plan),
    # A limit state has a fixed number of steps, so it needs no cap.
    choice_options=("max_steps",),
)
