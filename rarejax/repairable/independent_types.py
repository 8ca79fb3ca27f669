"""The steady state of a system whose types fail and are repaired independently.

With ample repair and no propagation, each unit is an alternating renewal process. Its long-run
state depends on its laws only through `rho = mean repair time / mean life`: it is down with the
probability `rho / (1 + rho)`. Spares that age more slowly keep this product form if their lives are
exponential.
"""

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.elementary import log_sum_exp, safe_log
from rarejax.core.types import Array, Bool, Float
from rarejax.dist import Exponential
from rarejax.repairable.model import Repairable
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS


def depends_only_on_means(model: Repairable, measure: str) -> bool:
    """Whether the measure follows from the mean times, type by type."""
    if measure not in ("unavailability", "mtbf") or model._has_queue or model.propagation:
        return False
    if measure == "mtbf" and model.structure is not None and not model.structure.coherent:
        # Where a repair can fail the system, the frequency of failure is not a sum of Birnbaum
        # importances.
        return False
    has_standby = (model._standby_modes != "hot") & (model._failures_to_fail > 1)
    return not any(
        has_standby[list(types)].any()
        for types, law in model._law_groups(model.life)
        if not isinstance(law, Exponential)
    )


def log_measure_of_groups(
    model: Repairable,
    rho: Float[Array, " types"],
    repair_rate: Float[Array, " types"],
    measure: str,
) -> Float[Array, ""]:
    """The log of the unavailability or of the MTBF of groups of identical units."""
    counts = np.array(model.counts)[:, None]
    failures_to_fail = model._failures_to_fail[:, None]

    # The number k of failed units of a type is a birth and death process, in whose steady state
    #     pi(k + 1) / pi(k) = rho * (units at risk with k failed) / (k + 1).
    k = np.arange(counts.max() + 1, dtype=np.int32)
    at_risk = model._units_at_risk(np.minimum(k[:-1], counts).astype(np.int32))
    log_ratios = safe_log(at_risk / k[1:]) + jnp.log(rho)[:, None]
    log_pi = jnp.concatenate([jnp.zeros((len(counts), 1)), jnp.cumsum(log_ratios, axis=1)], axis=1)
    log_pi -= log_sum_exp(log_pi)[:, None]

    def log_probability(event: Bool[np.ndarray, "types k"]) -> Float[Array, " types"]:
        return log_sum_exp(jnp.where(event, log_pi, -np.inf))

    log_up = log_probability(k < failures_to_fail)
    if measure == "unavailability":
        # Summing over the first type that is down avoids the subtraction in 1 - prod(up).
        log_down = log_probability(k >= failures_to_fail)
        return log_sum_exp(log_down + jnp.cumsum(log_up) - log_up)

    # The system fails as often as it recovers. It does so when a repair ends in a type that is only
    # just down, while all the others are up.
    log_just_down = log_probability(k == failures_to_fail)
    log_recoveries = log_just_down + jnp.log(failures_to_fail[:, 0] * repair_rate)
    log_frequency = log_sum_exp(log_recoveries - log_up) + log_up.sum()
    return -log_frequency


def measure_of_structure(
    diagram: CompiledDiagram,
    rho: Float[Array, " types"],
    repair_rate: Float[Array, " types"],
    measure: str,
) -> Float[Array, ""]:
    """The unavailability or the MTBF of a structure, from its decision diagram."""
    down = rho / (1 + rho)
    up = 1 / (1 + rho)
    if measure == "unavailability":
        return diagram(down, up)

    def unavailability(
        down: Float[Array, " types"], up: Float[Array, " types"]
    ) -> Float[Array, ""]:
        return diagram.program(jnp.concatenate([down, up]), REALS)[0]

    # The system recovers when a repair ends in a component that is pivotal. So its frequency is the
    # sum of each component's frequency times its Birnbaum importance, a directional derivative.
    component_frequency = down * repair_rate
    _, frequency = jax.jvp(unavailability, (down, up), (component_frequency, -component_frequency))
    return 1 / frequency
