"""The lifetime's distribution from the decision diagram (Bryant, 1986; Rauzy, 1993).

A coherent system has failed by t just if the components that have failed by t make it fail. So with
h for the probability of failure that the diagram computes, and F_i for the components' laws,

    F(t) = P(T <= t) = h(F_1(t), ..., F_K(t)).

Expectations are then ∫ f dF, by `quadrature`, and the quantile at q solves F(t) = q, by bisection.
The dual diagram gives 1 - F(t) without a subtraction, so that the upper tail keeps its digits.
"""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import stop_gradient
from rarejax.core.bisection import bisect
from rarejax.core.estimate import Estimate, from_error_model, from_value, revise
from rarejax.core.estimator import estimator
from rarejax.core.gradients import first_order_only, nan_gradient, with_gradient_of
from rarejax.core.interval import ErrorModel
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import Array, Bool, Float, Key, Numbers, PyTree, Times
from rarejax.dist import Constant, Shifted
from rarejax.lifetime import on_host, quadrature
from rarejax.lifetime.curve import Answer, CdfAndSf, Curve, in_batches, log_time_edges
from rarejax.lifetime.laws import (
    check_mean_is_finite,
    check_structure,
    inner_laws,
    laws_of,
    map_laws,
    on_demand,
)
from rarejax.lifetime.planning import prepared_options
from rarejax.lifetime.target import FUNCTIONS, LifetimeFunction, Target, as_target
from rarejax.structure.bdd import MAX_NODES
from rarejax.structure.components import Components
from rarejax.structure.diagram import CompiledDiagram, Diagram
from rarejax.structure.structure import analysis_of
from rarejax.system import on_host as system_on_host
from rarejax.system.model import System

# Derived: log time spans about 710, which 64 halvings narrow to 4e-17. A log time of that size is
# rounded to several hundred units in the last place of the time itself.
_HALVINGS = 64
_QUANTILE_ERROR_IN_ULPS = 1e3

# Tuned: an allowance for rounding in the diagram, whose terms are all positive. A probability is
# refused if terms that matter to it, with a margin of 100, may have underflowed. Larger
# margins would refuse sound answers. Exercised in tests/lifetime/test_survival_signature.py.
_PROBABILITY_ERROR_IN_ULPS = 64
_UNDERFLOW_MARGIN = 100


class Diagrams(eqx.Module):
    """The `prepared` option of `exact`.

    Attributes:
        failed: Gives the probability that the system has failed.
        working: Its dual, which gives the probability that the system works.
    """

    failed: CompiledDiagram
    working: CompiledDiagram


def prepare(model: System, *, max_nodes: int = MAX_NODES) -> Diagrams:
    """Build the structure's decision diagram and its dual, for `exact`. Both are memoized.

    Args:
        model: The system, of which only the structure is read.
        max_nodes: The most nodes that building the diagram may take.

    Returns:
        The value for `prepared=`, which serves any model with this structure.

    Raises:
        DiagramTooLarge: If the diagram does not fit in `max_nodes`.

    Examples:
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), rj.dist.Exponential(1.0))
        >>> diagrams = rj.lifetime.exact.prepare(pumps)
        >>> print(f"{rj.lifetime.exact(pumps, times=[1.0], prepared=diagrams).value[0]:.3f}")
        0.400
    """
    check_structure(model.structure)
    analysis = analysis_of(model.structure)
    diagram = analysis.diagram(max_nodes)
    dual = analysis.memoized("dual", np.zeros(0), lambda: diagram.dual().compiled, max_nodes)
    return Diagrams(diagram.compiled, dual)


@jax.jit
def _curve(diagrams: Diagrams, laws: Components, t: Float[Array, " times"]) -> CdfAndSf:
    """F(t) and 1 - F(t)."""
    F_i, sf_i = map_laws(laws, lambda law, _: (law.cdf(t), law.sf(t)))
    return diagrams.failed(F_i, sf_i), diagrams.working(sf_i, F_i)


def solve(curve: Curve, fixed_curve: Curve, target: Target, laws: Components) -> Answer:
    """The target from F. `fixed_curve` has no gradient, and `laws` say where in time to look."""
    if target.quantiles is not None:
        return _quantiles(curve, fixed_curve, jnp.asarray(target.quantiles), stop_gradient(laws))
    if target.times is not None:
        return _probabilities(curve, jnp.asarray(target.times))
    return quadrature.expectation(curve, fixed_curve, target, stop_gradient(laws))


def _probabilities(curve: Curve, times: Float[Array, "*times"]) -> Answer:
    cdf, _ = curve(times.ravel())
    value = cdf.reshape(times.shape)
    floats = jnp.finfo(value.dtype)
    is_tiny = (value < _UNDERFLOW_MARGIN * floats.tiny / floats.eps) & (times > 0)
    # In float64 a 0 is taken to be exact. In float32 it may well be an underflow.
    is_imprecise = is_tiny & ((value > 0) | (floats.bits == 32))
    error = _PROBABILITY_ERROR_IN_ULPS * floats.eps * stop_gradient(value)
    return Answer(value, error, when(is_imprecise, Status.PRECISION))


def _quantiles(
    curve: Curve, fixed_curve: Curve, q: Float[Array, "*quantiles"], laws: Components
) -> Answer:
    def excess(curve: Curve, log_time: Float[Array, "*quantiles"]) -> Float[Array, "*quantiles"]:
        """F(t) - q, from the nearer tail."""
        cdf, sf = (values.reshape(q.shape) for values in curve(jnp.exp(log_time).ravel()))
        return jnp.where(q < 0.5, cdf - q, (1 - q) - sf)

    def is_too_early(log_time: Float[Array, "*quantiles"]) -> Bool[Array, "*quantiles"]:
        return ~(excess(fixed_curve, log_time) >= 0)

    edges = log_time_edges(laws)
    earliest = edges[0]
    latest = edges[-1]
    bracket = bisect(
        is_too_early, jnp.full(q.shape, earliest), jnp.full(q.shape, latest), _HALVINGS
    )
    log_time = stop_gradient(bracket.high)
    # If F is at least q all the way down, that much has failed at time 0.
    time = jnp.where(bracket.low == earliest, 0.0, jnp.exp(log_time))

    # Differentiating F(t) = q gives d log t = -dF / (the density of log T).
    _, density = jax.jvp(partial(excess, fixed_curve), (log_time,), (jnp.ones_like(log_time),))
    value = with_gradient_of(time, -time * excess(curve, log_time) / stop_gradient(density))
    error = _QUANTILE_ERROR_IN_ULPS * jnp.finfo(time.dtype).eps * time
    return Answer(value, error, when(log_time == latest, Status.PRECISION))


@estimator(System, prepare, functions=FUNCTIONS, twice_differentiable=True)
def exact(
    model: System,
    *,
    measure: str = "mttf",
    f: LifetimeFunction | None = None,
    times: Times | None = None,
    quantiles: Numbers | None = None,
    max_nodes: int = MAX_NODES,
    prepared: Diagrams | None = None,
) -> Estimate:
    """Compute the mean lifetime, or another expectation, from the decision diagram.

    The diagram gives the lifetime's distribution function at any time. Expectations follow by
    adaptive quadrature, and quantiles by bisection. Use it wherever the diagram fits. It closes in
    on jumps in `f`, but can miss a narrow spike.

    Args:
        model: A coherent system whose components all have lifetime laws.
        measure: `"mttf"` for the mean lifetime, or `"probability"` of failure by the model's time.
        f: A JAX function of one lifetime, with a number or an array as its value, whose mean is
            wanted instead.
        times: Times by which the probability of failure is wanted instead.
        quantiles: Probabilities, such as 0.1 for the B10 life, whose times are wanted instead.
        max_nodes: The most nodes that building the diagram may take.
        prepared: The result of `exact.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`, whose standard error is the numerical error. It has no `details`. Its status
        is `INFINITE` if the mean is, `NOT_CONVERGED` if the quadrature is not accurate, and
        `PRECISION` if the answer is beyond the range of the floats.

    Raises:
        DiagramTooLarge: If the diagram does not fit in `max_nodes`.

    Examples:
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), rj.dist.Exponential(1.0))
        >>> print(f"{rj.lifetime.exact(pumps).value:.3f}")  # 1/2 + 1
        1.500

    References:
        R. E. Bryant (1986), Graph-based algorithms for Boolean function manipulation, IEEE
        Transactions on Computers C-35, 677-691.

        A. Rauzy (1993), New algorithms for fault trees analysis, Reliability Engineering and System
        Safety 40, 203-211.
    """
    assert prepared is not None
    laws = laws_of(model)
    target = as_target(model, measure, f=f, times=times, quantiles=quantiles)
    if target.times is None:
        # A quantile's derivative holds only at its root, and fixed nodes cannot follow a kink.
        laws, target = first_order_only((laws, target))
    numbers_per_time = prepared.failed.program.size + 4 * len(laws)
    curve = in_batches(partial(_curve, prepared, laws), numbers_per_time)
    fixed_curve = in_batches(partial(_curve, prepared, stop_gradient(laws)), numbers_per_time)
    value, error, status = solve(curve, fixed_curve, target, laws)
    if target.times is None:
        value = nan_gradient(value, (target.f, _parameters_that_move_a_jump(laws)))
    error_model = ErrorModel(0.0, value, error, floor=target.floor, ceiling=target.ceiling)
    return from_error_model("exact", error_model, 0, status=status)


def _parameters_that_move_a_jump(laws: Components) -> PyTree:
    """These move a jump in F or a pole of its density, which fixed nodes cannot follow."""
    return [
        law.by if isinstance(law, Shifted) else law
        for law in inner_laws(laws)
        if isinstance(law, Constant | Shifted)
    ]


def _mean_on_host(model: System, diagram: Diagram, goal: Goal, options: Options) -> Estimate | None:
    """The mean life of a model or a stack, if that is what is wanted and NumPy can give it."""
    asks_more = any(options.get(name) is not None for name in ("f", "times", "quantiles"))
    laws = None if asks_more or goal.measure != "mttf" else system_on_host.Laws.of(model)
    if laws is None or on_demand(model).all():
        return None
    check_structure(model.structure)
    check_mean_is_finite(model)
    value = on_host.mean_lives(diagram.dual(), laws)
    if value is None:
        return None
    return from_value(
        "exact", value.reshape(model.stack_shape), rel_error=on_host.REL_ERROR, ceiling=np.inf
    )


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    prepared = prepared_options(exact, model, options)
    if options.get("prepared") is not None:
        return Plan("exact", prepared)
    diagram = analysis_of(model.structure).diagram(options.get("max_nodes", MAX_NODES))
    return Plan("exact", prepared, result=_mean_on_host(model, diagram, goal, options))


def solve_stack(stack: System, goal: Goal, options: Options) -> Estimate | None:
    diagram = None if options else system_on_host.small_diagram(stack)
    if diagram is None or (result := _mean_on_host(stack, diagram, goal, options)) is None:
        return None
    return revise(result, reason=system_on_host.reason(diagram))


METHOD = Method(exact, plan)
