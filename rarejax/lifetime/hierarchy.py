"""The lifetimes T_0 >= ... >= T_L that nested lists of cut sets give, and what they cost.

A list of path sets gives lifetimes that rise instead. A circuit or a network has the one level T_L.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import next_power_of_two
from rarejax.core.types import AnyArray, Array, ArrayLike, Bool, Float, Int
from rarejax.lifetime.heavy_tails import survival_diagram
from rarejax.structure.circuit import Kernel
from rarejax.structure.diagram import CompiledDiagram
from rarejax.structure.set_kernel import SetKernel
from rarejax.structure.set_list import SetList
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System

# Tuned: rough nanoseconds on one core for the parts of one sample. Their ratios share the samples
# among the levels, so an error costs time and never accuracy. Checked on the tables of the kernel
# and of the savings in `bench.lifetime`.
_NANOSECONDS_PER_CIRCUIT_SAMPLE = 20
_NANOSECONDS_PER_GATE = 1.5
_NANOSECONDS_PER_LIST_SAMPLE = 50
_NANOSECONDS_PER_DRAW = 8
_NANOSECONDS_PER_COMPARISON = 0.08
_MOST_COMPARISONS_PER_COMPONENT = 600
_NANOSECONDS_PER_MEMBER = 0.012


class Hierarchy(eqx.Module):
    """Ever finer lifetimes of one structure, of which the last is its own.

    Attributes:
        kernel: Gives those lifetimes from the components'.
        sizes: The number of sets at each level, or one 0 where none are listed.
        survival: The diagram of the system's working, if `heavy_tails` needs it.
    """

    kernel: Kernel | SetKernel
    sizes: Int[AnyArray, " levels"]
    survival: CompiledDiagram | None

    def coarse_and_fine(
        self,
        times: Float[Array, "components samples"],
        level: Int[ArrayLike, ""],
        is_last: Bool[ArrayLike, ""],
    ) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
        """T_{l-1} and T_l. The last level in use takes in all the remaining sets."""
        if not isinstance(self.kernel, SetKernel):
            lifetime = self.kernel.lifetime(times)
            return lifetime, lifetime
        return self.kernel.lifetimes(times, level, jnp.where(is_last, len(self.sizes), level + 1))

    def lifetime(self, times: Float[Array, "components samples"]) -> Float[Array, " samples"]:
        """T_L, the system's own lifetime."""
        return self.coarse_and_fine(times, jnp.int32(0), is_last=True)[1]

    def coarsest(self, times: Float[Array, "components samples"]) -> Float[Array, " samples"]:
        """T_0."""
        return self.coarse_and_fine(times, jnp.int32(0), is_last=False)[1]

    def batch_size(self, components: int, wanted: float = np.inf) -> int:
        """How many samples to take at once, of the most that are `wanted` at any level."""
        for_cache = self._batch_size(components, profile.CPU.widths)
        for_device = self._batch_size(components, profile.current().widths)
        return max(next_power_of_two(min(for_device, wanted)), for_cache)

    def _batch_size(self, components: int, widths: profile.Widths) -> int:
        if not isinstance(self.kernel, SetKernel):
            numbers, least, most = widths.lifetimes
            return int(np.clip(next_power_of_two(numbers / self.kernel.size), least, most))
        return widths.list_factor * self._batch_size_of_list(components)

    def _batch_size_of_list(self, components: int) -> int:
        """That which keeps the work on a list of sets in a core's cache."""
        # Longer rows are quicker on a long list, but would force too many samples on the finest of
        # several levels.
        if self.kernel.size > 2**16 and components <= 128 and len(self.sizes) == 1:
            return 512
        if self.kernel.size > 4096 or components > 32:
            return 256
        return 1024

    def sample_nanoseconds(self, components: int) -> Float[np.ndarray, " levels"]:
        """The cost of a sample at each level: drawing the lifetimes, ranking them, and the sets."""
        drawing = _NANOSECONDS_PER_DRAW * components
        if not isinstance(self.kernel, SetKernel):
            gates = _NANOSECONDS_PER_GATE * self.kernel.size
            return np.array([_NANOSECONDS_PER_CIRCUIT_SAMPLE + drawing + gates])
        comparisons = min(components, _MOST_COMPARISONS_PER_COMPONENT)
        ranking = _NANOSECONDS_PER_COMPARISON * components * comparisons
        sets = _NANOSECONDS_PER_MEMBER * self.kernel.work
        return _NANOSECONDS_PER_LIST_SAMPLE + drawing + ranking + sets


def listed_sets(structure: Structure) -> SetList | None:
    """The structure's own list, if it was given as one, and neither it nor any set is empty."""
    form = analysis_of(structure).form
    if isinstance(form, SetList) and len(form) and form.sizes.min():
        return form
    return None


def unlisted_hierarchy(model: System) -> Hierarchy:
    """One level, which evaluates the structure as a circuit or a network."""
    kernel = analysis_of(model.structure).kernel
    return Hierarchy(kernel, np.zeros(1, np.int32), survival_diagram(model))
