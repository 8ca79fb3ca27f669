"""Multilevel Monte Carlo over nested lists of cut sets (Nagapetyan, Aslett and Vollmer, 2016).

A few of the cut sets give a cheap lifetime that is a little too long. E[f(T)] is the mean at that
level plus the mean difference that each longer list makes, and those differences need few samples.
The last level in use is always the whole list, so the estimate has no bias however many there are.
"""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import Array, Key, is_concrete, namespace, stop_gradient, to_host
from rarejax.core.errors import ModelError
from rarejax.core.estimate import Estimate, from_summary
from rarejax.core.estimator import estimator
from rarejax.core.moments import Moments
from rarejax.core.status import Status, when
from rarejax.core.validation import as_count, one_of
from rarejax.lifetime import tails
from rarejax.lifetime.crude import listed_sets
from rarejax.lifetime.crude import prepare as single_level
from rarejax.lifetime.laws import check_structure
from rarejax.lifetime.sampling import Hierarchy, sample
from rarejax.lifetime.selection import by_likelihood, by_source
from rarejax.lifetime.target import FUNCTIONS, target
from rarejax.lifetime.telescope import Quantiles
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.structure import analysis_of
from rarejax.system.model import System


class Levels(eqx.Module):
    """The details of `mlmc`, with levels along the first axis. Those not in use have no samples."""

    size: Array
    """The number of sets."""
    _moments: Moments

    @property
    def mean(self) -> Array:
        """Of f(T) at level 0, and then of each correction. For quantiles, of the distribution
        function.
        """
        return self._moments.value

    @property
    def variance(self) -> Array:
        """Of one sample, as observed."""
        m = self._moments
        return m.count * (m.error * namespace(m).exp(m.log_scale)) ** 2

    @property
    def samples(self) -> Array:
        count = self._moments.count
        return count.reshape(*self.size.shape, -1)[..., 0]

    @property
    def cost(self) -> Array:
        """The number of sets evaluated, in all the samples."""
        return self.size * self.samples

    def merge(self, other: Self) -> Self:
        return replace(self, _moments=self._moments.merge(other._moments))


def prepare(model: System, *, selection: str = "likelihood") -> Hierarchy:
    """The levels. Gates and graphs cost less to evaluate than their lifetimes do to draw, so they
    have one.
    """
    one_of("selection", selection, ("likelihood", "source"))
    check_structure(structure := model.structure)
    if (sets := listed_sets(structure)) is None:
        return single_level(model)
    known = is_concrete(model.components) and is_concrete(model.parameters)
    if not known and selection == "source":
        raise ModelError(
            "selection='source' needs concrete numbers."
            " Pass prepared=rarejax.lifetime.mlmc.prepare(...)."
        )
    plain = System(structure, model.components, parameters=model.parameters)

    def make() -> tuple[SetKernel, np.ndarray]:
        parts = (
            by_source(plain, sets)
            if selection == "source"
            else by_likelihood(plain if known else None, sets)
        )
        return SetKernel.of(sets, parts), np.cumsum([len(part) for part in parts], dtype=np.int32)

    leaves, tree = jax.tree.flatten(to_host(plain) if known else None)
    numbers = np.concatenate([np.zeros(0), *map(np.ravel, leaves)])
    kernel, sizes = analysis_of(structure).memoized("levels", numbers, make, selection, tree)
    return Hierarchy(kernel, sizes, tails.survival_diagram(model))


def _counts(n: Any, sizes: Array) -> Array:
    if isinstance(n, jax.Array) and n.ndim == 1:
        counts = n.astype(float)
    elif isinstance(n, list | tuple):
        counts = jnp.array([float(as_count("Each count in n", count, 2)) for count in n])
    else:  # Each level gets the same number of evaluations of sets.
        n = as_count("n", n)
        return (
            jnp.maximum(jnp.round(float(n) * ((sizes[0] + 1e-9) / (sizes + 1e-9))), min(n, 256))
            .at[0]
            .set(float(n))
        )
    if not 0 < len(counts) <= len(sizes):
        raise ModelError(
            f"There are {len(sizes)} levels, so n must be one number or a list of up to"
            f" {len(sizes)}."
        )
    return jnp.pad(counts, (0, len(sizes) - len(counts)))


@estimator(System, prepare, whole_n=False, functions=FUNCTIONS)
def mlmc(
    key: Key,
    model: System,
    n: Any,
    *,
    measure: str = "mttf",
    f: Any = None,
    times: Any = None,
    quantiles: Any = None,
    selection: str = "likelihood",
    prepared: Any = None,
) -> Estimate:
    """The mean lifetime, from `n` samples at level 0, or from a list of counts for the first so
    many levels.

    Args:
        measure: With `f`, `times` and `quantiles`, what is wanted. See `crude`.
        selection: How sets are put in levels: `"likelihood"`, or the `"source"` paper's rule.
    """
    counts = _counts(n, prepared.sizes)
    summary, status = sample(
        key, model, prepared, target(model, measure, f, times, quantiles), counts
    )
    # A level that was given no samples would leave a gap in the sum.
    used = jnp.cumsum((counts > 0)[::-1])[::-1] > 0
    status = jnp.maximum(status, when(used & (counts < 1) | ~used[0], Status.TRUNCATED))
    sizes = jnp.where(jnp.append(used[1:], False), prepared.sizes, prepared.sizes[-1]) * used
    details = Levels(
        sizes, stop_gradient((summary.curve if isinstance(summary, Quantiles) else summary).levels)
    )
    return from_summary("mlmc", summary, counts.sum(), status=status, details=details)
