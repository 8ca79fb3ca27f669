"""Exact answers, by methods that never subtract and so keep their relative accuracy at any size.

With ample repair the types are independent in the long run, and only the mean times matter.
Otherwise the model must be a Markov chain. Its states are eliminated one by one as Grassmann,
Taksar and Heyman do, and a mission's transition matrix comes from repeated squaring.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import Array, float_type, stop_gradient
from rarejax.core.elementary import log_sum_exp, safe_log
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_value
from rarejax.core.estimator import estimator
from rarejax.core.status import Status, when, worst
from rarejax.core.validation import as_count
from rarejax.dist import Exponential
from rarejax.repairable.chain import Chain, enumerate_chain
from rarejax.repairable.lanes import share
from rarejax.repairable.model import Repairable, check_measure
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.program import REALS
from rarejax.structure.structure import analysis_of

MAX_STATES = 2000
_SQUARINGS = 72
_HIGHEST = jax.lax.Precision.HIGHEST


class Solution(eqx.Module):
    """A chain, or else for independent types the structure's diagram, if there is one."""

    chain: Chain | None
    diagram: CompiledDiagram | None
    measure: str = eqx.field(static=True)


class ExactDetails(eqx.Module):
    states: int = eqx.field(static=True)
    """Of the Markov chain, or 0 if none was needed."""


def independent(model: Repairable, measure: str) -> bool:
    """Whether the measure follows from the mean times, type by type."""
    general = [
        t
        for members, law in model._kinds(model.life)
        if not isinstance(law, Exponential)
        for t in members
    ]
    spares = (model._modes != "hot") & (model._fatal > 1)
    steady = measure in ("unavailability", "mtbf")
    # Where a repair can fail the system, the frequency of failure is not a sum of Birnbaum
    # importances.
    steady &= measure != "mtbf" or model.structure is None or model.structure.coherent
    return steady and not (model._queues or model.propagation or spares[general].any())


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
) -> Solution:
    """The chain or the diagram. It depends on none of the model's numbers."""
    check_measure(model, measure)
    if independent(model, measure):
        diagram = (
            None
            if model.structure is None
            else analysis_of(model.structure).diagram(max_nodes).compiled
        )
        return Solution(None, diagram, measure)
    if not model._markov:
        raise ModelError(
            "exact needs exponential laws, unless the measure is of the steady state and repair"
            " is ample, with hot "
            "standby and no propagation. Use method='sampling'."
        )
    absorbing = measure in ("mttf", "unreliability")
    return Solution(
        enumerate_chain(model, absorbing, as_count("max_states", max_states)), None, measure
    )


def _of_groups(model: Repairable, ratio: Array, mend: Array) -> tuple[Array, Array]:
    """The logs of the unavailability and of the frequency of failure, from a product form for each
    type.
    """
    counts = np.array(model.counts)[:, None]
    fatal = model._fatal[:, None]
    k = np.arange(counts.max() + 1, dtype=np.int32)
    rises = (
        safe_log(model._exposure(np.minimum(k[:-1], counts).astype(np.int32)) / k[1:])
        + jnp.log(ratio)[:, None]
    )
    logs = jnp.concatenate([jnp.zeros((len(counts), 1)), jnp.cumsum(rises, axis=1)], axis=1)
    logs -= log_sum_exp(logs)[:, None]
    down, up, edge = (
        log_sum_exp(jnp.where(mask, logs, -np.inf)) for mask in (k >= fatal, k < fatal, k == fatal)
    )
    frequency = log_sum_exp(edge + jnp.log(fatal[:, 0] * mend) - up) + up.sum()
    return log_sum_exp(down + jnp.cumsum(up) - up), frequency


def _of_structure(diagram: CompiledDiagram, ratio: Array, mend: Array, measure: str) -> Array:
    p = ratio / (1 + ratio)
    q = 1 / (1 + ratio)
    if measure == "unavailability":
        return diagram(p, q)
    # The system fails as often as it recovers, which is when a repair ends in a state where it is
    # pivotal.
    flow = p * mend

    def value(p: Array, q: Array) -> Array:
        return diagram.program(jnp.concatenate([p, q]), REALS)[0]

    return jax.jvp(value, (p, q), (flow, -flow))[1]


def _eliminated(matrix: Array) -> Array:
    """The last three columns of row 0, once every other state is eliminated.

    The square part holds the rates between states, the next column those of absorption, and the
    last two those at which rewards are earned.
    """
    size = len(matrix)
    columns = np.arange(size + 3)

    def eliminate(matrix: Array, k: Array) -> tuple[Array, None]:
        row = jnp.where((columns < k) | (columns >= size), matrix[k], 0.0)
        inflow = jnp.where(columns[:size] < k, matrix[:, k], 0.0)
        return matrix + jnp.outer(share(inflow, row[: size + 1].sum()), row), None

    return loops.scan(eliminate, matrix, np.arange(size - 1, 0, -1))[0][0, size:]


def _absorbed(rates: Array, time: Array) -> Array:
    """The chance of absorption by `time`. Each diagonal is remade from its row, which stops errors
    doubling.
    """
    eye = np.eye(len(rates) + 1, dtype=bool)

    def square(moves: Array, _: None) -> tuple[Array, None]:
        whole = jnp.where(eye, jnp.maximum(1 - moves.sum(1, keepdims=True), 0.0), moves)
        return jnp.where(eye, 0.0, jnp.matmul(whole, whole, precision=_HIGHEST)), None

    first = jnp.pad(rates, ((0, 1), (0, 0))) * (time * 2.0**-_SQUARINGS)
    return loops.scan(square, first, length=_SQUARINGS)[0][0, -1]


def _of_chain(model: Repairable, chain: Chain, measure: str) -> tuple[Array, Array]:
    """The value, and whether it is out of the method's range."""
    size = len(chain.down)
    rates = chain.rates(model)
    matrix = jnp.zeros((size, size + 1)).at[chain.source, chain.target].add(rates)
    if measure == "unreliability":
        moves = stop_gradient(rates) * model.time * 2.0**-_SQUARINGS
        lost = (moves.max() > 1e-9) | ((rates > 0) & (moves < np.finfo(float_type()).tiny)).any()
        return _absorbed(matrix, model.time), lost
    harm = chain.down.astype(float)
    if measure == "mtbf":
        harm = jnp.where(chain.down, 0.0, matrix[:, :size] @ harm)
    absorbed, time, harm = _eliminated(jnp.column_stack([matrix, jnp.ones(size), harm]))
    if measure == "unavailability":
        return harm / time, False
    return time / (harm if measure == "mtbf" else absorbed), False


@estimator(Repairable, prepare, consumed=("max_states", "max_nodes"))
def exact(
    model: Repairable,
    *,
    measure: str = "unavailability",
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
    prepared: Any = None,
) -> Estimate:
    """The exact value, for a small Markov chain, or for the steady state of any laws with ample
    repair.

    Args:
        max_states: The largest chain to solve. Time grows with the cube of its size.
        max_nodes: The budget of the structure's decision diagram.
    """
    if prepared.measure != measure:
        raise ModelError(
            "prepared= was made for another measure."
            f" Use exact.prepare(model, measure={measure!r})."
        )
    ceiling = 1.0 if measure in ("unavailability", "unreliability") else np.inf
    details = ExactDetails(0 if prepared.chain is None else len(prepared.chain.down))
    endless: Array = False
    lost: Array = False
    if prepared.chain is not None:
        value, lost = _of_chain(model, prepared.chain, measure)
        reachable = prepared.chain.down.any() | (prepared.chain.target == details.states).any()
    else:
        life, repair = (
            model._by_type(laws, lambda law: law.mean) for laws in (model.life, model.repair)
        )
        endless = jnp.isinf(life + repair)
        if prepared.diagram is None:
            down, frequency = _of_groups(model, repair / life, 1 / repair)
            log_value = down if measure == "unavailability" else -frequency
            status = when(endless, Status.INFINITE)
            return from_value(
                "exact", log_value=log_value, ceiling=ceiling, status=status, details=details
            )
        value = _of_structure(prepared.diagram, repair / life, 1 / repair, measure)
        value = value if measure == "unavailability" else 1 / value
        reachable = prepared.diagram.program.outputs[0] > 0
    info = np.finfo(float_type())
    lost |= reachable & ~(jnp.abs(jnp.log(stop_gradient(value))) < np.log(info.eps / info.tiny))
    status = worst(
        when(lost, Status.PRECISION),
        when(endless | (jnp.isinf(value) & ~reachable), Status.INFINITE),
    )
    return from_value("exact", value, ceiling=ceiling, status=status, details=details)
