"""Exact answers, by methods that never subtract and so keep their relative accuracy at any size.

With ample repair, the steady state depends only on the mean times (see `independent_types`).
Otherwise the model must be a Markov chain, with the rates q_ij.

The steady state and the MTTF come from the state reduction of Grassmann, Taksar and Heyman (1985).
Removing the last state k leaves a chain on the others with the rates

    q_ij + q_ik q_kj / S_k,    where S_k is the sum of q_kj over the j < k.

S_k is a sum, where Gaussian elimination would take a difference. The paper then substitutes back to
find the whole distribution. Here the rates of absorption, of time and of a reward are carried along
as three more columns instead, so that every measure is a ratio of two entries of the last row left.

The unreliability is an entry of `exp(Q t) = (I + Q t / 2^m)^(2^m)`, found by m squarings.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops
from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_value
from rarejax.core.estimator import estimator
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key, StatusCode
from rarejax.core.validation import as_count
from rarejax.repairable import independent_types
from rarejax.repairable.markov_chain import MarkovChain, enumerate_chain
from rarejax.repairable.model import Repairable, check_measure
from rarejax.repairable.planning import prepared_options
from rarejax.repairable.sparse_reduction import SparseReduction, plan_reduction
from rarejax.simulation.lanes import safe_divide
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.structure import analysis_of

# Tuned: the solvers are dense, so their time grows as the cube of the states. Beyond this many,
# "auto" samples instead. Checked on the reference problems of `bench.repairable`.
MAX_STATES = 2000
# Derived: with m squarings the first step has the probabilities q t / 2^m, and the relative error
# is of their order. 72 keeps them below the limit for any q t up to 1e-9 * 2^72, which is 4.7e12.
_SQUARINGS = 72
_LARGEST_FIRST_STEP = 1e-9


class ExactSetup(eqx.Module):
    """What `exact.prepare` returns.

    Attributes:
        chain: The Markov chain, or `None` if the means suffice.
        diagram: If they do, the decision diagram of the structure. It is `None` for groups.
        measure: The measure for which this was made.
    """

    chain: MarkovChain | None
    diagram: CompiledDiagram | None
    measure: str = eqx.field(static=True)


class StackSetup(ExactSetup):
    """The set-up for a stack, whose members repay listing the products of the state reduction."""

    reduction: SparseReduction

    @classmethod
    def of(cls, setup: ExactSetup) -> ExactSetup:
        if setup.chain is None or setup.measure == "unreliability":
            return setup
        return cls(setup.chain, setup.diagram, setup.measure, plan_reduction(setup.chain))


def prepare(
    model: Repairable,
    *,
    measure: str = "unavailability",
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
) -> ExactSetup:
    """Enumerate the Markov chain, or build the decision diagram, for `exact`.

    Args:
        model: The system. Only its layout and the kinds of its laws matter, and not its numbers.
        measure: `"unavailability"`, `"mtbf"`, `"mttf"` or `"unreliability"`.
        max_states: The most states that the Markov chain may have.
        max_nodes: The most nodes that the decision diagram may have.

    Returns:
        The value for the option `prepared`.
    """
    check_measure(model, measure)
    if independent_types.depends_only_on_means(model, measure):
        diagram = (
            None
            if model.structure is None
            else analysis_of(model.structure).diagram(max_nodes).compiled
        )
        return ExactSetup(chain=None, diagram=diagram, measure=measure)
    if not model._is_markov:
        raise ModelError(
            "exact needs exponential laws, unless the measure is of the steady state and repair is"
            " ample, with hot standby and no propagation. Use method='sampling'."
        )
    absorbing = measure in ("mttf", "unreliability")
    chain = enumerate_chain(model, as_count("max_states", max_states), absorbing=absorbing)
    return ExactSetup(chain=chain, diagram=None, measure=measure)


def reduce_states(q: Float[Array, "states states+3"]) -> Float[Array, " 3"]:
    """The last three entries of row 0, once every other state has been removed.

    The square part of `q` holds the rates between states, and the next column those of absorption.
    The last two hold the rates at which time and a reward accrue.
    """
    states = len(q)
    columns = np.arange(states + 3)

    def remove_state(
        q: Float[Array, "states states+3"], k: Int[Array, ""]
    ) -> tuple[Float[Array, "states states+3"], None]:
        # Masks stand in for slices, so that every step has the same shape.
        q_kj = jnp.where((columns < k) | (columns >= states), q[k], 0.0)
        q_ik = jnp.where(columns[:states] < k, q[:, k], 0.0)
        S_k = q_kj[: states + 1].sum()
        return q + jnp.outer(safe_divide(q_ik, S_k), q_kj), None

    reduced, _ = loops.scan(remove_state, q, np.arange(states - 1, 0, -1))
    return reduced[0, states:]


def absorption_probability(
    q: Float[Array, "states states+1"], time: Float[AnyArray, ""]
) -> Float[Array, ""]:
    """The probability of absorption by `time` from state 0. The last column is absorption."""
    is_diagonal = np.eye(len(q) + 1, dtype=bool)

    def square(
        off_diagonal: Float[Array, "states+1 states+1"], _: None
    ) -> tuple[Float[Array, "states+1 states+1"], None]:
        # The diagonal is remade from its row each time. Otherwise its rounding error would double.
        stay = jnp.maximum(1 - off_diagonal.sum(1, keepdims=True), 0.0)
        P = jnp.where(is_diagonal, stay, off_diagonal)
        squared = jnp.matmul(P, P, precision=jax.lax.Precision.HIGHEST)
        return jnp.where(is_diagonal, 0.0, squared), None

    first_step = jnp.pad(q, ((0, 1), (0, 0))) * (time * 2.0**-_SQUARINGS)
    whole_time, _ = loops.scan(square, first_step, length=_SQUARINGS)
    return whole_time[0, -1]


def _solve_chain(
    model: Repairable, chain: MarkovChain, measure: str
) -> tuple[Float[Array, ""], Bool[AnyArray, ""]]:
    """The measure, and whether the floating-point type is too coarse for the method."""
    states = len(chain.down)
    rates = chain.rates(model)
    q = jnp.zeros((states, states + 1)).at[chain.source, chain.target].add(rates)

    if measure == "unreliability":
        first_step = stop_gradient(rates) * model.time * 2.0**-_SQUARINGS
        underflows = ((rates > 0) & (first_step < np.finfo(float_type()).tiny)).any()
        imprecise = (first_step.max() > _LARGEST_FIRST_STEP) | underflows
        return absorption_probability(q, model.time), imprecise

    reward_rate = chain.down.astype(float)
    if measure == "mtbf":
        # The reward is then the number of transitions from a state that is up to one that is down.
        reward_rate = jnp.where(chain.down, 0.0, q[:, :states] @ reward_rate)
    return _by_state_reduction(jnp.column_stack([q, jnp.ones(states), reward_rate]), measure), False


def _solve_sparse_chain(
    model: Repairable, chain: MarkovChain, reduction: SparseReduction, measure: str
) -> Float[Array, ""]:
    """`_solve_chain`, without the matrix of all the states."""
    rates = chain.rates(model)
    down = jnp.asarray(chain.down)
    reward_rate = down.astype(float)
    if measure == "mtbf":
        fails = down[chain.target] & ~down[chain.source]
        reward_rate = jnp.zeros(len(down)).at[chain.source].add(jnp.where(fails, rates, 0.0))
    return _by_state_reduction(reduction(rates, reward_rate), measure)


def _by_state_reduction(q: Float[Array, "states states+3"], measure: str) -> Float[Array, ""]:
    absorption, time, reward = reduce_states(q)
    if measure == "unavailability":
        return reward / time
    return time / (reward if measure == "mtbf" else absorption)


def _status(
    value: Float[Array, ""],
    *,
    can_fail: Bool[AnyArray, ""],
    imprecise: Bool[AnyArray, ""] = False,
    has_infinite_mean: Bool[AnyArray, "*types"] = False,
) -> StatusCode:
    """Tell a value that is truly 0 or infinite from one that the floating-point type has lost."""
    limits = np.finfo(float_type())
    # Within a factor eps of the smallest number, the terms of a sum begin to underflow.
    is_in_range = jnp.abs(jnp.log(stop_gradient(value))) < np.log(limits.eps / limits.tiny)
    return worst(
        when(imprecise | (can_fail & ~is_in_range), Status.PRECISION),
        when(has_infinite_mean | (jnp.isinf(value) & ~can_fail), Status.INFINITE),
    )


@estimator(Repairable, prepare, consumed=("max_states", "max_nodes"), twice_differentiable=True)
def exact(
    model: Repairable,
    *,
    measure: str = "unavailability",
    max_states: int = MAX_STATES,
    max_nodes: int = MAX_NODES,
    prepared: ExactSetup | None = None,
) -> Estimate:
    """Compute a measure of a repairable system exactly.

    With ample repair and no propagation, the unavailability and the MTBF follow from the mean times
    of any laws. (Warm or cold spares then need exponential lives.) In every other case all the laws
    must be exponential, and the Markov chain is solved. Nothing is subtracted, so an answer of
    1e-42 keeps its digits, and so does its gradient.

    Args:
        model: The system.
        measure: `"unavailability"`, `"mtbf"`, `"mttf"` or `"unreliability"`.
        max_states: The most states that the Markov chain may have. The time grows with their cube.
        max_nodes: The most nodes that the decision diagram of a structure may have.
        prepared: The result of `exact.prepare` for the same measure, which saves finding the chain
            or the diagram again.

    Returns:
        An `Estimate` with no error, whose `details.states` is the size of the Markov chain. The
        status is `INFINITE` if a mean time is, or if the measure is a mean time and the system
        cannot fail. It is `PRECISION` if the floating-point type cannot hold the answer.

    Raises:
        ModelError: If no exact method applies, or the chain or the diagram exceeds its budget.

    Examples:
        >>> import rarejax as rj
        >>> life = rj.dist.Exponential(0.01)
        >>> repair = rj.dist.Exponential(1.0)
        >>> model = rj.Repairable.from_groups(5, 1, life, repair, crews=1)
        >>> result = rj.repairable.exact(model)
        >>> print(f"{result.value:.2e} from {result.details.states} states")
        1.14e-08 from 6 states

    References:
        Grassmann, W. K., Taksar, M. I. and Heyman, D. P. (1985). Regenerative analysis and steady
        state distributions for Markov chains. Operations Research 33(5).
    """
    assert prepared is not None
    if prepared.measure != measure:
        raise ModelError(
            "prepared= was made for another measure."
            f" Use exact.prepare(model, measure={measure!r})."
        )
    ceiling = 1.0 if measure in ("unavailability", "unreliability") else np.inf

    chain = prepared.chain
    if chain is not None:
        states = len(chain.down)
        if isinstance(prepared, StackSetup):
            value, imprecise = _solve_sparse_chain(model, chain, prepared.reduction, measure), False
        else:
            value, imprecise = _solve_chain(model, chain, measure)
        can_fail = chain.down.any() | (chain.target == states).any()
        status = _status(value, can_fail=can_fail, imprecise=imprecise)
        details = ExactDetails(states)
        return from_value("exact", value, ceiling=ceiling, status=status, details=details)

    mean_life = model._by_type(model.life, lambda law: law.mean)
    mean_repair = model._by_type(model.repair, lambda law: law.mean)
    has_infinite_mean = jnp.isinf(mean_life + mean_repair)
    rho = mean_repair / mean_life
    details = ExactDetails(states=0)
    if prepared.diagram is None:
        log_value = independent_types.log_measure_of_groups(model, rho, 1 / mean_repair, measure)
        status = when(has_infinite_mean, Status.INFINITE)
        return from_value(
            "exact", log_value=log_value, ceiling=ceiling, status=status, details=details
        )
    value = independent_types.measure_of_structure(prepared.diagram, rho, 1 / mean_repair, measure)
    # Node 0 of a diagram is the constant false.
    can_fail = prepared.diagram.program.outputs[0] > 0
    status = _status(value, can_fail=can_fail, has_infinite_mean=has_infinite_mean)
    return from_value("exact", value, ceiling=ceiling, status=status, details=details)


class ExactDetails(eqx.Module):
    """What `repairable.exact` reports beside its value.

    Attributes:
        states: The number of states of the Markov chain, or 0 if the mean times sufficed.
    """

    states: int = eqx.field(static=True)


def plan(key: Key, model: Repairable, goal: Goal, options: Options) -> Plan:
    """Plan one call, with the chain or the diagram made beforehand."""
    return Plan("exact", prepared_options(exact, model, goal, options))


METHOD = Method(exact, plan)
