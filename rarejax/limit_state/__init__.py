"""The probability that a function of uncertain inputs is at most zero.

Each estimator has a file of its own name, such as `_subset.py`. All of them work in the space of
independent standard normal variables (`standard_normal.py`), and each is written once for two
kinds of model. Given a traced model (`tracing.py`) it is a pure JAX function. Given a model that
the host evaluates (`numpy_model.py`) the same lines run in NumPy, which is how `rarejax.estimate`
runs its pilots, its short runs and black boxes (`planning.py`).
"""

from rarejax.limit_state._cross_entropy import cross_entropy
from rarejax.limit_state._crude import crude
from rarejax.limit_state._directional import directional
from rarejax.limit_state._form import form
from rarejax.limit_state._importance_sampling import importance_sampling
from rarejax.limit_state._kriging import kriging
from rarejax.limit_state._line_sampling import line_sampling
from rarejax.limit_state._nais import nais
from rarejax.limit_state._qmc import qmc
from rarejax.limit_state._sorm import sorm
from rarejax.limit_state._stratified import stratified
from rarejax.limit_state._subset import subset
from rarejax.limit_state._tail_fit import tail_fit, tail_fit_outputs
from rarejax.limit_state._threshold import threshold
from rarejax.limit_state.black_box import BlackBox
from rarejax.limit_state.copula import from_kendall, from_pearson, from_spearman
from rarejax.limit_state.model import intersection, union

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
