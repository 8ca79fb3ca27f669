"""Estimators of the probability that a `System` has failed."""

from rarejax.system._bound import bound
from rarejax.system._coverage import coverage
from rarejax.system._crude import crude
from rarejax.system._dagger import dagger
from rarejax.system._exact import exact
from rarejax.system._less_information import less_information
from rarejax.system._sequential_destruction import sequential_destruction
from rarejax.system._splitting import splitting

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
