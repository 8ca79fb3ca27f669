"""The exponential twin of a system whose steady state depends only on its mean times.

With ample repair and no propagation, the unavailability and the MTBF are insensitive to the shapes
of the laws (see `independent_types`). Exponential laws with the same means then give exactly the
same answer. They also give regenerative cycles, which need no warm-up and so have no bias, and
steps that need no ages.
"""

import equinox as eqx

from rarejax.core.staged import staged
from rarejax.dist import Exponential
from rarejax.repairable.independent_types import depends_only_on_means
from rarejax.repairable.model import Laws, Repairable


def has_twin(model: Repairable, measure: str) -> bool:
    """Whether a simpler model has the same value of this measure."""
    return depends_only_on_means(model, measure) and model._is_uniform and not model._is_markov


@staged
def exponential_twin(model: Repairable) -> Repairable:
    """The model with exponential laws of the same means, through which gradients pass."""

    def with_same_means(laws: Laws) -> Exponential:
        return Exponential(1 / model._by_type(laws, lambda law: law.mean))

    twins = with_same_means(model.life), with_same_means(model.repair)
    return eqx.tree_at(lambda model: (model.life, model.repair), model, twins)
