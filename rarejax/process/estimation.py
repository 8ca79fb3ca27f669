"""From a `Setup` and an engine to an `Estimate`, which is the part that the estimators share."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import profile
from rarejax.core.arrays import float_type, stop_gradient
from rarejax.core.estimate import Estimate, from_summary, revise
from rarejax.core.status import Status, when, worst
from rarejax.core.types import AnyArray, Array, Bool, Float, Key, PyTree, StatusCode
from rarejax.process.preparation import RARITIES, Preparation
from rarejax.process.scores import Parameters, parameters_of
from rarejax.process.simulator import Faults, Setup, Simulator, has_fault
from rarejax.simulation.ratio_estimator import Simulate, run_replications
from rarejax.simulation.restart import RestartDiagnostics, simulate_restart
from rarejax.simulation.sums import Sums
from rarejax.simulation.unseen_failures import UnseenFailureSummary

# Tuned: with no importance function to read, a stride only spreads the engine's own cost, which is
# that of a few simple steps. A longer one would leave the lanes of short paths idle.
PLAIN_STRIDE = np.array(8, np.int32)

NO_LIMIT = np.int32(2**31 - 1)

# Derived: the counts of one block are then exact in float32.
_MOST_REPLICATIONS = 2**22
# Derived: every window has a starting state of its own in memory.
_MOST_WINDOWS = 2**12
# Tuned: a lane that finishes a replication starts another, so with this many to a lane, little of a
# block is spent waiting for its longest path.
_REPLICATIONS_PER_LANE = 4
_FEWEST_LANES = 128
# Tuned: a learned proposal gives nearly equal weights, but for a rare path through a state where
# its table is wrong. That may weigh this many times the mean. Checked on the `double-well` cells.
_UNSEEN_WEIGHT = 8.0


class Sample(NamedTuple):
    """The merged blocks of a run.

    Attributes:
        summary: The estimate and its error.
        steps: How often `step` was evaluated.
        status: What the faults of the paths imply.
        diagnostics: Those of the engine.
    """

    summary: UnseenFailureSummary
    steps: Float[Array, ""]
    status: StatusCode
    diagnostics: PyTree

    def without_upper_end(self, where: Bool[Array, ""]) -> "Sample":
        """The sample, of which any amount may be missing if `where` is true."""
        mean = replace(self.summary.sample, log_missing=jnp.where(where, 0.0, -np.inf))  # type: ignore[call-arg]
        return self._replace(summary=replace(self.summary, sample=mean))

    def estimate(self, method: str, status: StatusCode, details: Any = None) -> Estimate:
        status = worst(self.status, status)
        result = from_summary(method, self.summary, self.steps, status=status, details=details)
        # The weights of an answer this far from 1 are near the end of the float type's range.
        limits = np.finfo(float_type())
        size = jnp.abs(stop_gradient(result.log_value))
        is_beyond = jnp.isfinite(size) & (size > np.log(limits.eps / limits.tiny))
        return revise(result, status=when(is_beyond, Status.PRECISION))


def sample(
    simulate: Simulate,
    key: Key,
    setup: Setup,
    prepared: Preparation,
    n: int,
    *arguments: PyTree,
    unweighted: bool = False,
    block_size: int = _MOST_REPLICATIONS,
) -> Sample:
    """Run `n` replications by `simulate(parameters, key, size, setup, *arguments, scored=...)`."""
    roles = setup.roles
    leaves = jax.tree.leaves(setup.model)
    run = run_replications(
        simulate,
        key,
        parameters_of(setup.model, roles),
        setup,
        *arguments,
        measure=setup.scheme.measure,
        n=n,
        block_size=block_size if setup.warm_up is None else _MOST_WINDOWS,
        unweighted=unweighted,
        without_gradient=[leaves[place] for place in roles.refused],
    )
    steps = run.events * setup.stride
    faults = Faults(*(run.summary.seen > 0))
    status = worst(
        prepared.course.status,
        when(faults.is_endless, Status.STEP_CAP),
        when(faults.is_undefined, Status.MODEL_NAN),
        when(faults.misses_support, Status.OUT_OF_RANGE),
    )
    return Sample(_with_allowance(run.summary, prepared, steps, n), steps, status, run.diagnostics)


def _with_allowance(
    summary: UnseenFailureSummary, prepared: Preparation, steps: Float[AnyArray, ""], n: int
) -> UnseenFailureSummary:
    """The summary, with an allowance for what the run has been too short to meet."""
    if prepared.rare_shares is not None:
        # Splitting cannot make a single draw more frequent. So the draws of each rarity are a cause
        # of failure, which the run has seen about as often as their probability says. JAX remembers
        # an array in the precision that it first met it in, so it gets a copy.
        seen = steps * RARITIES.copy()
        return replace(summary, seen=seen, shares=jnp.asarray(prepared.rare_shares))
    # Otherwise it is for one more replication, which counts as several if its weight may be large.
    worth = 1.0 if prepared.proposal is None else _UNSEEN_WEIGHT
    return replace(summary, seen=jnp.full(1, n / worth), shares=jnp.zeros(1))


def count_lanes(setup: Setup) -> int:
    """How many paths the device should advance at once."""
    return profile.current().widths.lanes.samples(setup.model.layout.size + setup.model.components)


def simulate_independently(
    _: Parameters, key: Key, size: int, setup: Setup, *, scored: bool
) -> tuple[Sums, RestartDiagnostics]:
    """The engine of crude simulation and of importance sampling."""
    lanes = min(count_lanes(setup), max(size // _REPLICATIONS_PER_LANE, _FEWEST_LANES), size)
    return simulate_restart(
        key,
        Simulator(setup, scored=scored),
        setup.scheme,
        thresholds=None,
        replications=size,
        lanes=lanes,
        capacity=lanes,
        max_steps=NO_LIMIT,
        halts=has_fault,
    )
