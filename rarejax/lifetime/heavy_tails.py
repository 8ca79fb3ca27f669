"""Whether f(T) has a finite variance, which a sample cannot tell by itself.

If P(T > t) falls as t ** -α and f grows as t ** k, the variance is finite when α > 2 k. The system
outlives t only if every member of some path set does. So its tail index α is the least, over the
path sets, of the sum of their members' indices.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from rarejax.core.types import AnyArray, Array, Bool, Float
from rarejax.dist import Frechet, Lomax, Pareto
from rarejax.lifetime.laws import inner_laws, map_laws
from rarejax.lifetime.target import Target
from rarejax.structure.components import Components
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System

StructureLifetime: TypeAlias = Callable[
    [Float[Array, "components samples"]], Float[Array, " samples"]
]

# Tuned: a small budget, since the diagram only sharpens a check. Without it, some finite variances
# are refused. Checked on "mixed-tails" in tests/problems/lifetime.py.
_MOST_NODES = 200_000

# Tuned: a law's index is read between the cumulative hazards 20 and 40, and the growth of f over a
# hundredfold range of times. Farther out is nearer the limit, but overflows float32 sooner.
# Checked on the indices in tests/lifetime/test_heavy_tails.py.
_HAZARD_STEP = 20.0
_TIME_RATIO = 100.0
_LATEST_TIME = 1e12
_LARGEST_INVERSE_INDEX = 1e3

# Derived: the variance is infinite at α = 2 k, and 0.1% more keeps rounding from passing that case.
_LEAST_INDEX_OVER_POWER = 2.002


def has_power_laws(laws: Components) -> bool:
    return any(isinstance(law, Frechet | Lomax | Pareto) for law in inner_laws(laws))


def survival_diagram(model: System) -> CompiledDiagram | None:
    """The diagram from which the system's tail index is exact, if it is needed and fits."""
    analysis = analysis_of(model.structure)
    if has_power_laws(model.components) and analysis.diagram_fits(_MOST_NODES):
        return analysis.diagram(_MOST_NODES).dual().compiled
    return None


def has_infinite_variance(
    laws: Components, target: Target, lifetime: StructureLifetime, survival: CompiledDiagram | None
) -> Bool[AnyArray, ""]:
    """Whether α <= 2 k. Without the diagram `survival`, a lower bound stands in for α."""
    is_indicator = target.times is not None or target.quantiles is not None
    if is_indicator or not has_power_laws(laws):
        return False

    # A power law's quantile grows by exp(H / α) over a cumulative hazard of H.
    log_tails = [-_HAZARD_STEP, -2 * _HAZARD_STEP]
    near, far = map_laws(laws, lambda law, _: law.ilogsf(jnp.array(log_tails))).T
    inverse_indices = jnp.nan_to_num(jnp.log(far / near) / _HAZARD_STEP, nan=np.inf)
    inverse_indices = jnp.clip(inverse_indices, 0.0, _LARGEST_INVERSE_INDEX)

    if survival is None:
        # Taking each 1 / α for a lifetime gives the least, over path sets, of their largest index.
        alpha = 1 / lifetime(inverse_indices[:, None])[0]
    else:
        alpha = _index_from_diagram(survival, inverse_indices)
    k = _growth_exponent(target, jnp.minimum(jnp.max(near), _LATEST_TIME))
    return jnp.any((k > 0) & (alpha < _LEAST_INDEX_OVER_POWER * k))


def _index_from_diagram(
    survival: CompiledDiagram, inverse_indices: Float[Array, " components"]
) -> Float[Array, ""]:
    """The rate at which log P(T > t) falls with log t, if every tail is exactly a power."""
    # At these two times, an index of up to 8 leaves the probability within the range of floats.
    log_times = jnp.array([1.0, 2.0]) * -np.log(jnp.finfo(inverse_indices.dtype).tiny) / 16
    log_working = -log_times / inverse_indices[:, None]
    earlier, later = jnp.log(survival(jnp.exp(log_working), -jnp.expm1(log_working)))
    return jnp.nan_to_num((earlier - later) / log_times[0], nan=np.inf)


def _growth_exponent(target: Target, time: Float[Array, ""]) -> Float[Array, "*value"]:
    """The k for which |f(t)| grows as t ** k beyond `time`, or 0 if it does not grow."""
    sizes = jnp.abs(target(time * jnp.array([1.0, _TIME_RATIO])))
    earlier = sizes[..., 0]
    later = sizes[..., 1]
    return jnp.where(later > earlier, jnp.log(later / earlier) / np.log(_TIME_RATIO), 0.0)
