"""Less-information Monte Carlo (Tanaka, Kumamoto and Inoue, 1989; section 7.4 of the review).

The lifetimes are exponential, of rates λ_i. Of each draw we keep only S_3: the component whose
failure fails the system, and the set F of those that failed before it. Then

    P(T <= t | S_3) = ∫_0^t Ψ(v) dv / ∫_0^∞ Ψ(v) dv,                               (equation 54)

    Ψ(v) = Π_{i in F} (1 - exp(-λ_i v)) Π_{i not in F} exp(-λ_i v),                (equation 55)

and the estimate is the mean of this over the draws.

Expanding the product cancels catastrophically, so we integrate numerically, in logarithms. As a
function of log v the integrand is log-concave, and the trapezoid rule gives its whole integral. The
part on the side of t where it is monotone takes a double-exponential rule.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile, random
from rarejax.core.arrays import stop_gradient
from rarejax.core.elementary import log, log1mexp, log_sum_exp
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator, with_prepared
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.status import Status, when
from rarejax.core.types import Array, Float, Int, Key, Times
from rarejax.dist import Distribution, Exponential
from rarejax.structure.components import map_groups
from rarejax.structure.structure import analysis_of
from rarejax.system.failure_orders import LikelyCutSets, likely_cut_sets, mean_over_orders
from rarejax.system.model import System, lifetime_laws
from rarejax.system.planning import block_plan
from rarejax.system.times import as_times

_NEEDS_EXPONENTIAL = (
    "less_information needs exponential lifetimes, and method='sequential_destruction' does not."
)

# Derived: the trapezoid rule runs from the time by which the first failure has this probability, to
# that at which some component survives with probability exp(-40), or 4e-18.
_NEGLIGIBLE_START = 1e-10
_NEGLIGIBLE_END_EXPOSURE = 40

# Tuned: the number of nodes is static, so it is set for this range of log v, which holds rates that
# differ by about 1e11. The peak's width falls as 1 / sqrt(components), and so does the step.
# Checked to 1e-6 by the test of a curve with hundreds of components.
_DESIGN_RANGE = 56.0
_WIDEST_STEP = 0.25
_STEP_IN_PEAK_WIDTHS = 0.8
_TOLERATED_STRETCH = 1.3

# Tuned: the double-exponential rule's nodes are k / 6 for these k, checked by the same test.
_NODES_PER_UNIT = 6.0
_NODE_RANGE = (-21, 24)


class _Rule(NamedTuple):
    """A quadrature rule in log v."""

    log_v: Float[Array, " nodes"]
    log_weights: Float[Array, "#nodes"]


def _log_integral(
    in_f: Float[Array, "components samples"], rates: Float[Array, " components"], rule: _Rule
) -> Float[Array, " samples"]:
    """The log of ∫ Ψ(v) dv for each sample, where `in_f` is 1 for the members of its F."""
    exposure = jnp.exp(rule.log_v)[:, None] * rates
    log_exposure = rule.log_v[:, None] + log(rates)
    # For a tiny exposure x, which may have underflowed, 1 - exp(-x) is x.
    log_failed = jnp.where(
        log_exposure < -30, log_exposure, log1mexp(-jnp.maximum(exposure, 1e-20))
    )
    exposure_of_rest = jnp.exp(rule.log_v)[:, None] * (rates @ (1 - in_f))
    log_psi = log_failed @ in_f - exposure_of_rest
    # dv = v d(log v).
    return log_sum_exp(log_psi + (rule.log_v + rule.log_weights)[:, None], axis=0)


class _Quadrature(NamedTuple):
    """The rules for the whole integral, and for the part on one side of a time."""

    log_first: Float[Array, ""]
    log_last: Float[Array, ""]
    whole: _Rule
    distances: Float[Array, " side_nodes"]
    """From log t. They crowd near 0."""
    log_side_weights: Float[Array, " side_nodes"]


def _quadrature(rates: Float[Array, " components"]) -> _Quadrature:
    components = len(rates)
    log_first = jnp.log(_NEGLIGIBLE_START / rates.sum())
    log_last = jnp.log((_NEGLIGIBLE_END_EXPOSURE + math.log(components)) / rates.min())
    log_first, log_last = stop_gradient((log_first, log_last))
    step = min(_WIDEST_STEP, _STEP_IN_PEAK_WIDTHS / math.sqrt(components))
    nodes = math.ceil(_DESIGN_RANGE / step)
    grid = jnp.linspace(log_first, log_last, nodes)
    spacing = (log_last - log_first) / (nodes - 1)

    # The substitution d = exp(x - exp(-x)) maps the line onto the distances (0, ∞).
    x = jnp.arange(*_NODE_RANGE) / _NODES_PER_UNIT
    distances = jnp.exp(x - jnp.exp(-x))
    log_weights = x - jnp.exp(-x) + jnp.log1p(jnp.exp(-x)) - math.log(_NODES_PER_UNIT)
    return _Quadrature(log_first, log_last, _Rule(grid, jnp.log(spacing)), distances, log_weights)


def _log_integral_up_to(
    time: Float[Array, ""],
    in_f: Float[Array, "components samples"],
    rates: Float[Array, " components"],
    quadrature: _Quadrature,
    log_whole: Float[Array, " samples"],
) -> Float[Array, " samples"]:
    """The log of the numerator of equation 54."""
    log_t = log(jnp.clip(time, 1e-30, stop_gradient(jnp.exp(quadrature.log_last))))
    before = _Rule(log_t - quadrature.distances, quadrature.log_side_weights)
    log_before = _log_integral(in_f, rates, before)
    # Ψ is negligible beyond the last node, and further out exp(log v) would overflow.
    log_v_after = jnp.minimum(log_t + quadrature.distances, quadrature.log_last + 3)
    log_after = _log_integral(in_f, rates, _Rule(log_v_after, quadrature.log_side_weights))

    # The sign of d log(v Ψ) / d log v at t says which side of t is without the peak.
    exposure = stop_gradient(jnp.exp(log_t) * rates)
    rising = 1 + (exposure / jnp.expm1(exposure)) @ in_f > exposure @ (1 - in_f)
    # Past the peak, the part after t is well under the whole. The cap guards the unused branch.
    log_complement = log_whole + log1mexp(jnp.minimum(log_after - log_whole, -0.01))
    return jnp.where(rising, log_before, log_complement)


def _rates(model: System) -> Float[Array, " components"]:
    def rates_of_group(law: Distribution, _: Int[np.ndarray, " members"]) -> Array:
        if not isinstance(law, Exponential):
            raise ModelError(f"{_NEEDS_EXPONENTIAL} Some components here are {type(law).__name__}.")
        return jnp.asarray(law.rate)

    return map_groups(lifetime_laws(model, _NEEDS_EXPONENTIAL), rates_of_group)


def prepare(model: System, *, times: Times | None = None) -> LikelyCutSets:
    """Find the likeliest cut sets, for `prepared=`. Only the interval uses them.

    Args:
        model: The system. If its numbers are traced, the smallest cut sets are taken.
        times: The times of the curve. The sets are those of the middle one.
    """
    return likely_cut_sets(model, "less_information", times)


@estimator(System, prepare)
def less_information(
    key: Key,
    model: System,
    n: int,
    *,
    times: Times | None = None,
    prepared: LikelyCutSets | None = None,
) -> Estimate:
    """Estimate the probability of failure by less-information Monte Carlo.

    It is for a coherent structure with exponential lifetimes. Of each draw of the lifetimes it
    keeps only which components failed before the system did, and integrates the time out. One set
    of draws therefore gives the whole curve. In a large, reliable system the draws that matter are
    rare, so its interval is wide and `splitting` does better.

    Args:
        key: A JAX random key.
        model: The system, with no negations and an `Exponential` law for every component.
        n: The number of draws.
        times: Times at which to give the probability, instead of the model's `time`.
        prepared: The result of `less_information.prepare(model)`. By default it is made here.

    Returns:
        An `Estimate`, whose interval allows for a draw that starts with a likely cut set and that
        the sample missed. Its status is `OUT_OF_RANGE` if the rates differ by so many orders of
        magnitude, about 18, that the quadrature is too coarse.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> voter = rj.System(rj.at_least(2, "a", "b", "c"), rj.dist.Exponential(1e-6))
        >>> result = rj.system.less_information(jax.random.key(0), voter, 100, times=[1, 100])
        >>> [f"{value:.1e}" for value in result.value]
        ['3.0e-12', '3.0e-08']

    References:
        T. Tanaka, H. Kumamoto and K. Inoue (1989), Evaluation of a dynamic reliability problem
        based on order of component failure, IEEE Transactions on Reliability R-38(5), 573-576.
    """
    rates = _rates(model)
    kernel = analysis_of(model.structure).kernel
    if times is None and model.time is None:
        raise ModelError("less_information needs a time. Give System a time=, or pass times=.")
    curve_times = jnp.asarray(as_times([model.time] if times is None else times))
    quadrature = _quadrature(rates)

    def draw_lifetimes(key: Key, size: int) -> Float[Array, "components samples"]:
        return random.exponential(key, (len(rates), size)) / stop_gradient(rates)[:, None]

    def log_conditional(
        lifetimes: Float[Array, "components samples"],
    ) -> Float[Array, "*times samples"]:
        system_life = kernel.lifetime(lifetimes)
        in_f = (lifetimes < system_life).astype(float)
        # P(S_3) has the last component's rate as a factor. It cancels in the value, and is kept
        # for its gradient. There is no such component if the structure is a constant.
        has_last = jnp.isfinite(system_life) & (system_life > 0)
        last_rate = jnp.where(has_last, rates[jnp.argmax(lifetimes == system_life, axis=0)], 1.0)
        log_whole = _log_integral(in_f, rates, quadrature.whole)

        def at_time(time: Float[Array, ""]) -> Float[Array, " samples"]:
            log_part = _log_integral_up_to(time, in_f, rates, quadrature, log_whole)
            log_ratio = log_part + log(last_rate) - stop_gradient(log_whole + log(last_rate))
            can_have_failed = jnp.isfinite(system_life) & (time > 0)
            return jnp.where(system_life == 0, 0.0, jnp.where(can_have_failed, log_ratio, -np.inf))

        log_ratios = jax.lax.map(at_time, curve_times)
        return log_ratios[0] if times is None else log_ratios

    block = profile.current().widths.integrated_orders.samples(len(quadrature.whole.log_v))
    mean = mean_over_orders(key, n, block, draw_lifetimes, log_conditional, prepared)
    too_coarse = quadrature.log_last - quadrature.log_first > _TOLERATED_STRETCH * _DESIGN_RANGE
    return from_summary("less_information", mean, n, status=when(too_coarse, Status.OUT_OF_RANGE))


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    nanoseconds = 2000 + 100 * len(model.structure.names)
    return block_plan(
        less_information, with_prepared(less_information, model, options), nanoseconds
    )


METHOD = Method(less_information, plan)
