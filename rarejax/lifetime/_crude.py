"""Direct sampling of the lifetime ("Monte Carlo simulation" in Nagapetyan, Aslett and Vollmer).

With the minimal cut sets C and N independent draws τ of the components' lifetimes,

    T = min over C of (max over i in C of τ_i),    E[f(T)] ≈ (1 / N) Σ_j f(T^(j)).

That is the telescoping sum of `_mlmc` with the one level L = 0, and it is computed as such. Gates
and graphs give T directly, without a list of cut sets.
"""

import jax.numpy as jnp
import numpy as np

from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.random import LEAST_FLOAT32_ERROR
from rarejax.core.registry import Goal, Method, Options, Plan
from rarejax.core.types import Key, Numbers, Times
from rarejax.lifetime._mlmc import telescoping_sum
from rarejax.lifetime.heavy_tails import survival_diagram
from rarejax.lifetime.hierarchy import Hierarchy, listed_sets, unlisted_hierarchy
from rarejax.lifetime.laws import check_structure
from rarejax.lifetime.planning import FEWEST_SAMPLES, block_size, prepared_options
from rarejax.lifetime.target import FUNCTIONS, LifetimeFunction, as_target
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System

# Derived: each block of quantiles repeats a pilot of 1,024 samples, which is a sixteenth of this.
_FEWEST_SAMPLES_FOR_QUANTILES = 16384


def prepare(model: System, *, factored: bool = False) -> Hierarchy:
    """Lay out the structure so that `crude` can give its lifetime from the components'.

    The result depends on the structure and the kinds of law, and not on their numbers.

    Args:
        model: The system.
        factored: Whether to turn a list of sets into a circuit.

    Returns:
        The value for `prepared=`. Its `sizes` holds the number of listed sets, or 0 for a circuit.

    Examples:
        >>> import rarejax as rj
        >>> sets = rj.Structure.from_cut_sets([["a", "b"], ["a", "c"]])
        >>> rj.lifetime.crude.prepare(rj.System(sets, rj.dist.Exponential(1.0))).sizes.tolist()
        [2]
    """
    check_structure(model.structure)
    sets = listed_sets(model.structure)
    if factored or sets is None:
        return unlisted_hierarchy(model)

    def whole_list() -> SetKernel:
        return SetKernel.of(sets, [np.arange(len(sets))])

    kernel = analysis_of(model.structure).memoized("list", np.zeros(0), whole_list)
    return Hierarchy(kernel, np.array([len(sets)], np.int32), survival_diagram(model))


@estimator(System, prepare, functions=FUNCTIONS)
def crude(
    key: Key,
    model: System,
    n: int,
    *,
    measure: str = "mttf",
    f: LifetimeFunction | None = None,
    times: Times | None = None,
    quantiles: Numbers | None = None,
    factored: bool = False,
    prepared: Hierarchy | None = None,
) -> Estimate:
    """Estimate the mean lifetime, or another expectation, from independent lifetimes.

    It draws every component's lifetime `n` times, and finds the system's through its list of sets,
    its gates or its graph. For a long list with no pattern, `mlmc` is quicker. For a probability
    below about 1e-4, use the estimators of `rarejax.system`.

    Args:
        key: A JAX random key.
        model: A coherent system whose components all have lifetime laws.
        n: The number of lifetimes.
        measure: `"mttf"` for the mean lifetime, or `"probability"` of failure by the model's time.
        f: A JAX function of one lifetime, with a number or an array as its value, whose mean is
            wanted instead.
        times: Times by which the probability of failure is wanted instead.
        quantiles: Probabilities, such as 0.1 for the B10 life, whose times are wanted instead.
        factored: Whether to turn a list of sets into a circuit first. That is far quicker where the
            list comes from a block diagram, and slower where it has no pattern.
        prepared: The result of `crude.prepare(model)`, which is called if this is left out.

    Returns:
        An `Estimate`, in the shape of `f`'s value, of `times` or of `quantiles`. It has no
        `details`. Its status is `INFINITE` if the laws' tails make the variance so, `NO_HITS` if
        nothing fails by a time, and `COLLAPSED` if a quantile lies beyond the samples.

    Examples:
        >>> import jax
        >>> import rarejax as rj
        >>> pumps = rj.System(rj.parallel("pump 1", "pump 2"), rj.dist.Exponential(1.0))
        >>> result = rj.lifetime.crude(jax.random.key(0), pumps, 100_000)
        >>> print(f"{result.value:.1f}")  # 1/2 + 1
        1.5

    References:
        T. Nagapetyan, L. J. M. Aslett and S. J. Vollmer (2016), Multi-level Monte Carlo for system
        reliability simulation, a talk at Mathematical Methods in Reliability, Durham.
    """
    assert prepared is not None
    target = as_target(model, measure, f=f, times=times, quantiles=quantiles)
    summary, status = telescoping_sum(key, model, prepared, target, jnp.array([float(n)]), n)
    return from_summary("crude", summary, n, status=status)


def plan(key: Key, model: System, goal: Goal, options: Options) -> Plan:
    options = prepared_options(crude, model, options)
    nanoseconds = options["prepared"].sample_nanoseconds(len(model.structure.names))[0]
    fewest = FEWEST_SAMPLES if options.get("quantiles") is None else _FEWEST_SAMPLES_FOR_QUANTILES
    return Plan("crude", options, block_size(nanoseconds, fewest), evals_per_n=1)


METHOD = Method(crude, plan, least_float32_error=LEAST_FLOAT32_ERROR)
