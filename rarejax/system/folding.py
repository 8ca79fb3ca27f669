"""Folding the components whose probability is 0 or 1 into the logic, before a diagram is built.

Plant models use such events as switches, to choose among configurations. A diagram that keeps them
all must hold every configuration at once, and can be thousands of times as large.

Q is linear in each probability. So the derivative in a folded component needs only Q with that one
switch reversed, and all of those come from one shared diagram. It is built only if a derivative is
asked for.
"""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core.arrays import is_concrete
from rarejax.core.gradients import with_custom_jacobian
from rarejax.core.registry import Options
from rarejax.core.staged import staged
from rarejax.core.types import AnyArray, Array, Bool, Float, Times
from rarejax.structure import bdd
from rarejax.structure.analysis import StructureAnalysis
from rarejax.structure.diagram import CompiledDiagram, Diagram
from rarejax.structure.gates import Builder, Gates
from rarejax.structure.network import Network
from rarejax.structure.program import REALS
from rarejax.structure.structure import Structure, analysis_of
from rarejax.system.model import System, failed_and_working, failed_and_working_on_host, needs_time
from rarejax.system.times import as_times

Probabilities = Float[AnyArray, " components"]

# Tuned: the whole diagram is tried up to this size first, which takes about a tenth of a second.
SMALL_DIAGRAM = 8_000
# Derived: any function of this many variables has a smaller diagram than that.
FEW_COMPONENTS = 15


@dataclass(frozen=True)
class Switches:
    """The positions of the components that are certain to have failed, and certain to work."""

    failed: tuple[int, ...] = ()
    working: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, p: Float[np.ndarray, "cases components"], q: Float[np.ndarray, "cases components"]
    ) -> "Switches":
        """Those that are set the same way in every case."""
        failed = np.flatnonzero(((p == 1) & (q == 0)).all(0))
        working = np.flatnonzero(((p == 0) & (q == 1)).all(0))
        return cls(tuple(failed.tolist()), tuple(working.tolist()))

    def __bool__(self) -> bool:
        return bool(self.states)

    @property
    def states(self) -> dict[int, bool]:
        return dict.fromkeys(self.failed, True) | dict.fromkeys(self.working, False)

    def hold_for(self, p: Probabilities, q: Probabilities) -> Bool[AnyArray, ""]:
        failed = np.array(self.failed, np.int32)
        working = np.array(self.working, np.int32)
        return (q[failed] == 0).all() & (p[working] == 0).all()


def switches_of(model: System, times: Times | None, fold: bool | Switches = True) -> Switches:
    """The model's at all these times, if it is to `fold` them and its numbers can be read."""
    # The frontier method needs a network's graph, and gains little from a few certain links.
    if not fold or isinstance(analysis_of(model.structure).form, Network):
        return Switches()
    if isinstance(fold, Switches):
        return fold
    if not is_concrete((model, times)):
        return Switches()
    cases = []
    # From the last time back, since a life at time 0 looks like a switch.
    for time in [None] if times is None else np.unique(as_times(times))[::-1]:
        cases.append(failed_and_working_on_host(model, time))
        if not (switches := Switches.of(*np.array(cases).swapaxes(0, 1))):
            break
    return switches


def switches_to_fold(model: System, options: Options) -> Switches:
    """Those that the driver folds. Unless told to, it leaves a diagram that is small anyway."""
    fold = options.get("fold")
    if isinstance(fold, bool):
        return switches_of(model, options.get("times"), fold)
    analysis = analysis_of(model.structure)
    if isinstance(analysis.form, Network) or len(analysis.names) <= FEW_COMPONENTS:
        return Switches()
    max_nodes = min(options.get("max_nodes", bdd.MAX_NODES), SMALL_DIAGRAM)
    # Plain probabilities are read at once, but laws must be traced, which takes longer than a try.
    if needs_time(model) and analysis.diagram_fits(max_nodes):
        return Switches()
    switches = switches_of(model, options.get("times"), True if fold is None else fold)
    return Switches() if switches and analysis.diagram_fits(max_nodes) else switches


@staged
def _of_members(stack: System, time: Float[AnyArray, ""] | None) -> tuple[Array, Array]:
    return jax.vmap(lambda model: failed_and_working(model, time))(stack)


def options_for_stack(stack: System, options: Options) -> Options:
    """The options, with only those switches to fold that every member sets in the same way."""
    if options.get("fold") is False or len(stack.structure.names) <= FEW_COMPONENTS:
        return {**options, "fold": False}
    times = options.get("times")
    cases = [None] if times is None else np.unique(as_times(times))
    p, q = np.concatenate([_of_members(stack, time) for time in cases], axis=1)
    return {**options, "fold": Switches.of(p, q)}


def folded(structure: Structure, switches: Switches) -> Structure:
    """The structure with the same components, which no longer depends on the switches."""
    analysis = analysis_of(structure)
    if not switches:
        return structure

    def fold() -> Structure:
        return Structure(structure.names, _settings(analysis, [switches.states]))

    return analysis.memoized("folded", np.zeros(0), fold, switches)


def _settings(analysis: StructureAnalysis, settings: list[dict[int, bool]]) -> Gates:
    """The circuit with its outputs once for each setting of the switches."""
    builder = Builder(len(analysis.names))
    by_setting = [builder.embed_outputs_given(analysis.gates, states) for states in settings]
    return builder.finish(output for outputs in by_setting for output in outputs)


def with_each_reversed(structure: Structure, switches: Switches, max_nodes: int) -> Diagram | None:
    """The diagram whose `tops` have each switch in turn reversed, or `None` if it does not fit."""
    analysis = analysis_of(structure)
    states = switches.states

    def build() -> Diagram | None:
        settings = [states | {position: not state} for position, state in states.items()]
        try:
            return bdd.build(_settings(analysis, settings), max_nodes)
        except bdd.DiagramTooLarge:
            return None

    return analysis.memoized("reversed switches", np.zeros(0), build, switches, max_nodes)


class FoldedDiagram(eqx.Module):
    """A diagram that holds only while the switches stay as they were set."""

    diagram: CompiledDiagram
    switches: Switches = eqx.field(static=True)

    def probability(
        self, structure: Structure, max_nodes: int, p: Probabilities, q: Probabilities
    ) -> Float[Array, ""]:
        """Q, with its derivatives in the switches too. Its second derivatives are NaN."""
        positions = np.array(list(self.switches.states), np.int32)
        is_failed = np.array(list(self.switches.states.values()))
        value = self.diagram(p, q)

        def zero(p_and_q: Float[Array, "2 components"], value: Array) -> tuple[Array, None]:
            return jnp.zeros_like(value), None

        def zero_and_gradient(
            p_and_q: Float[Array, "2 components"], value: Array
        ) -> tuple[tuple[Array, None], Float[Array, "2 components"]]:
            shared = with_each_reversed(structure, self.switches, max_nodes)
            if_reversed = jnp.full(len(positions), np.nan)
            if shared is not None:
                pool = shared.compiled.program.pool(p_and_q.ravel(), REALS)
                if_reversed = pool[shared.compiled.node_slots[list(shared.tops)]]
            # Q is p Q(failed) + q Q(working).
            if_failed = jnp.where(is_failed, value, if_reversed)
            if_working = jnp.where(is_failed, if_reversed, value)
            conditionals = jnp.stack([if_failed, if_working])
            return zero(p_and_q, value), jnp.zeros_like(p_and_q).at[:, positions].set(conditionals)

        carrier, _ = with_custom_jacobian(zero, zero_and_gradient, jnp.stack([p, q]), value)
        return value + carrier
