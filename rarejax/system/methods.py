"""The estimators of a system's probability of failure, as the driver knows them."""

from rarejax.core.registry import Family
from rarejax.system import (
    _bound,
    _coverage,
    _crude,
    _dagger,
    _exact,
    _less_information,
    _sequential_destruction,
    _splitting,
)
from rarejax.system.choose import choose, most_reliable_member
from rarejax.system.folding import options_for_stack
from rarejax.system.model import System

FAMILY = Family(
    name="system",
    model=System,
    measures=("probability",),
    methods=(
        _exact.METHOD,
        _crude.METHOD,
        _dagger.METHOD,
        _bound.METHOD,
        _coverage.METHOD,
        _sequential_destruction.METHOD,
        _less_information.METHOD,
        _splitting.METHOD,
    ),
    choose=choose,
    hardest=most_reliable_member,
    solve_stack=_exact.solve_stack,
    for_stack=options_for_stack,
    choice_options=("max_nodes", "fold"),
    stream=3,
)
