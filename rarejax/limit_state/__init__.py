"""The probability that a function of uncertain inputs is at most zero."""

from rarejax.limit_state.blackbox import BlackBox
from rarejax.limit_state.copula import from_kendall, from_pearson, from_spearman
from rarejax.limit_state.cross_entropy import cross_entropy, nais
from rarejax.limit_state.crude import crude, qmc, stratified
from rarejax.limit_state.form import form, sorm
from rarejax.limit_state.importance import importance_sampling
from rarejax.limit_state.kriging import kriging
from rarejax.limit_state.lines import directional, line_sampling
from rarejax.limit_state.model import intersection, union
from rarejax.limit_state.subset import subset
from rarejax.limit_state.tail_fit import tail_fit, tail_fit_outputs
from rarejax.limit_state.threshold import threshold

__all__ = [
    "BlackBox",
    "cross_entropy",
    "crude",
    "directional",
    "form",
    "from_kendall",
    "from_pearson",
    "from_spearman",
    "importance_sampling",
    "intersection",
    "kriging",
    "line_sampling",
    "nais",
    "qmc",
    "sorm",
    "stratified",
    "subset",
    "tail_fit",
    "tail_fit_outputs",
    "threshold",
    "union",
]
