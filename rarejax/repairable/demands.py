"""What the samplers derive from the logic of a system with components that fail on demand.

Such components may fail the system by themselves, and it is then down from the start and for ever.
That has a known probability, so the samplers simulate only a system that starts up.
"""

import functools

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.repairable.cut_set_approximation import NODE_BUDGET
from rarejax.repairable.model import Repairable, in_type_order
from rarejax.structure.gates import Builder, negation
from rarejax.structure.on_host import fails_on_host
from rarejax.structure.structure import Structure, analysis_of


def probabilities_by_type(model: Repairable) -> Float[Array, " types"]:
    """Each type's probability of failure on demand, or 0 if it has a life."""
    on_demand = np.flatnonzero(model._fails_on_demand).tolist()
    return in_type_order(jnp, [(on_demand, model._demand_probabilities)], len(model.counts))


def is_failed_by(model: Repairable, failed: Bool[np.ndarray, " types"]) -> bool:
    """Whether the system is down once these types have failed."""
    if model.structure is None:
        return bool(failed.any())
    return bool(fails_on_host(model.structure, failed[:, None])[0])


def can_start_down(model: Repairable) -> bool:
    return bool(model._fails_on_demand.any()) and is_failed_by(model, model._fails_on_demand)


def start_probabilities(model: Repairable) -> tuple[Float[AnyArray, ""], Float[AnyArray, ""]]:
    """The probabilities that a system which `can_start_down` does so, and that it starts up."""
    assert model.structure is not None
    at_start, _ = _split_at_start(model.structure, _with_lives(model))
    diagram = analysis_of(at_start).diagram(NODE_BUDGET)
    p = probabilities_by_type(model)
    return diagram.compiled(p, 1 - p), diagram.dual().compiled(1 - p, p)


def steered_structure(model: Repairable) -> Structure:
    """The failures towards which a sampler steers. They leave out those of the start."""
    assert model.structure is not None
    if not can_start_down(model):
        return model.structure
    _, later = _split_at_start(model.structure, _with_lives(model))
    return later


def _with_lives(model: Repairable) -> tuple[int, ...]:
    return tuple(np.flatnonzero(~model._fails_on_demand).tolist())


@functools.lru_cache(maxsize=16)
def _split_at_start(
    structure: Structure, with_lives: tuple[int, ...]
) -> tuple[Structure, Structure]:
    """The logic of being down at the start, and that of being down but not at the start."""
    gates = analysis_of(structure).gates
    builder = Builder(gates.n)
    at_start = builder.embed_given(gates, dict.fromkeys(with_lives, False))
    later = builder.all_of([builder.embed_given(gates, {}), negation(at_start)])
    return (
        Structure(structure.names, builder.finish([at_start])),
        Structure(structure.names, builder.finish([later])),
    )
