"""Estimators of the probability that a `System` has failed."""

from rarejax.system.bound import bound
from rarejax.system.coverage import coverage
from rarejax.system.crude import crude
from rarejax.system.dagger import dagger
from rarejax.system.exact import exact
from rarejax.system.less_information import less_information
from rarejax.system.sequential_destruction import sequential_destruction
from rarejax.system.splitting import splitting

__all__ = [
    "bound",
    "coverage",
    "crude",
    "dagger",
    "exact",
    "less_information",
    "sequential_destruction",
    "splitting",
]
