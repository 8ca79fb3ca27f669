"""Whether a sample of f(T) has a finite variance, which it cannot tell by itself.

If P(T > t) falls as t ** -index and f grows as t ** power, it has one when index > 2 power.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array
from rarejax.dist import Frechet, Lomax, Pareto
from rarejax.lifetime.laws import each, inner_laws
from rarejax.lifetime.target import Target
from rarejax.structure.components import Components
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System

_NODES = 200_000


def has_power_laws(laws: Components) -> bool:
    return any(isinstance(law, Frechet | Lomax | Pareto) for law in inner_laws(laws))


def survival_diagram(model: System) -> CompiledDiagram | None:
    """What `too_heavy` needs to be exact, if it is needed and fits."""
    structure = model.structure
    needed = has_power_laws(model.components)
    return (
        analysis_of(structure).diagram(_NODES).dual().compiled
        if needed and analysis_of(structure).diagram_fits(_NODES)
        else None
    )


def too_heavy(
    laws: Components,
    target: Target,
    lifetime: Callable[[Array], Array],
    survival: CompiledDiagram | None,
) -> Array:
    """The index is the least sum of indices over a path set. Without a diagram, a lower bound
    stands in.
    """
    if not has_power_laws(laws) or not (target.is_mean or target.f is not None):
        return False
    near, far = each(laws, lambda law, _: law.ilogsf(jnp.array([-20.0, -40.0]))).T
    inverse = jnp.nan_to_num(jnp.log(far / near) / 20, nan=np.inf)  # Of each component's index.
    inverse = jnp.clip(inverse, 0.0, 1e3)
    if survival is None:
        index = 1 / lifetime(inverse[:, None])[0]
    else:
        depths = jnp.array([1.0, 2.0]) * -np.log(jnp.finfo(inverse.dtype).tiny) / 16
        logs = -depths / inverse[:, None]
        first, second = jnp.log(survival(jnp.exp(logs), -jnp.expm1(logs)))
        index = jnp.nan_to_num((first - second) / depths[0], nan=np.inf)
    ends = jnp.minimum(jnp.max(near), 1e12) * jnp.array([1.0, 100.0])
    sizes = jnp.abs(target(ends))
    power = jnp.where(
        sizes[..., 1] > sizes[..., 0], jnp.log(sizes[..., 1] / sizes[..., 0]) / np.log(100), 0.0
    )
    return jnp.any((power > 0) & (index < 2.002 * power))
