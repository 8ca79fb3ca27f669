"""Decision diagrams as arrays: evaluating them, and drawing states from them, in JAX.

Checkpoints know `CompiledDiagram` and `Walk` by their names and the order of their fields.
"""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random, trees
from rarejax.core.types import AnyArray, Array, Bool, Float, Int, Key
from rarejax.structure.program import FIRST_INPUT, ONE, REALS, ZERO, Program, schedule, sum_product

TERMINALS = 2
"""Nodes 0 and 1 are false and true, or the empty family and the family of the empty set."""

_WIDEST_WAVE = 512

# Tuned: NumPy is quickest with about this many values, which is 64 megabytes, and needs some cases
# in each row to repay its overhead. Checked on the uncertainty of `bench.event_trees`.
_VALUES_AT_ONCE = 2**23
_FEWEST_CASES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Diagram:
    """A binary decision diagram of a function, or a zero-suppressed one of a family of sets.

    There is one diagram for each independent module, and the whole system's is the last. Variables
    `0 .. n - 1` are the components, and variable `n + m` stands for module `m`.

    Attributes:
        n: The number of components.
        var: The variable that each node tests. Every node comes after its children.
        hi: Each node's child where its variable has failed, or is in the set.
        lo: Its other child.
        roots: The root of each module.
        orders: Each module's variables, from its root down.
        suppressed: Whether it is zero-suppressed.
        tops: If it was built for a circuit's outputs, the node of each, in the last module. The
            first is that module's root.
    """

    n: int
    var: Int[np.ndarray, " nodes"]
    hi: Int[np.ndarray, " nodes"]
    lo: Int[np.ndarray, " nodes"]
    roots: Int[np.ndarray, " modules"]
    orders: tuple[Int[np.ndarray, " _own_variables"], ...]
    suppressed: bool = False
    tops: tuple[int, ...] = ()

    @classmethod
    def constant(
        cls, n: int, terminal: int, order: np.ndarray, suppressed: bool = False
    ) -> "Diagram":
        none = np.zeros(TERMINALS, int)
        return cls(n, none, none, none, np.array([terminal]), (order,), suppressed)

    def __len__(self) -> int:
        return len(self.var)

    def inner_nodes(self) -> "zip[tuple[int, int, int]]":
        """`(var, hi, lo)` of every node but the terminals, each after its children."""
        columns = (column[TERMINALS:].tolist() for column in (self.var, self.hi, self.lo))
        return zip(*columns, strict=True)

    @cached_property
    def levels(self) -> Int[np.ndarray, " variables"]:
        """A height for each variable, above all that its nodes depend on. It is -1 if unused."""
        levels = np.full(self.n + len(self.roots), -1)
        ready_at = np.zeros(self.n + len(self.roots), int)  # The height of a variable's own value.
        for module, order in enumerate(self.orders):
            base = ready_at[order].max(initial=0)
            levels[order] = base + np.arange(len(order))[::-1]
            ready_at[self.n + module] = base + len(order)
        return levels

    @cached_property
    def owners(self) -> Int[np.ndarray, " variables"]:
        """The module that each variable belongs to."""
        owners = np.zeros(self.n + len(self.roots), int)
        for module, order in enumerate(self.orders):
            owners[order] = module
        return owners

    @cached_property
    def rows(self) -> list[tuple[int, slice]]:
        """Runs of nodes that test one variable, from the bottom up. NumPy takes each at once."""
        var = self.var
        starts = TERMINALS + np.flatnonzero(np.diff(var[TERMINALS:], prepend=-1))
        runs = map(slice, starts.tolist(), [*starts[1:].tolist(), len(var)])
        rows = list(zip(var[starts].tolist(), runs, strict=True))
        return [rows[index] for index in np.argsort(self.levels[var[starts]], kind="stable")]

    def probabilities(
        self, p: Float[np.ndarray, " components *batch"], q: Float[np.ndarray, " components *batch"]
    ) -> Float[np.ndarray, " nodes *batch"]:
        """The probability of each node's function, in NumPy and with no program to make first."""
        return self._true_and_false(p, q)[0]

    def probabilities_in_turns(
        self,
        p: Float[np.ndarray, "components cases"],
        q: Float[np.ndarray, "components cases"],
        nodes: Int[np.ndarray, " wanted"],
    ) -> Float[np.ndarray, "wanted cases"]:
        """Those of some nodes in very many cases, which take turns in the same memory."""
        cases = p.shape[1]
        at_once = min(max(_VALUES_AT_ONCE // len(self), _FEWEST_CASES_AT_ONCE), cases)
        room = np.zeros((2, len(self), at_once))
        values = np.empty((len(nodes), cases))
        for start in range(0, cases, at_once):
            # The last turn overlaps the one before, so that it has the same shape.
            first = min(start, cases - at_once)
            some = slice(first, first + at_once)
            true, _ = self._true_and_false(p[:, some], q[:, some], room)
            values[:, some] = true[nodes]
        return values

    def _true_and_false(
        self, p: np.ndarray, q: np.ndarray, room: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of each node's two values. The last module has only the first."""
        true, false = np.zeros((2, len(self), *p.shape[1:])) if room is None else room
        true[1] = false[0] = 1.0
        top_module = len(self.roots) - 1
        for var, nodes in self.rows:
            if var < self.n:
                p_var, q_var = p[var], q[var]
            else:
                root = self.roots[var - self.n]
                p_var, q_var = true[root], false[root]
            # A module's q is summed over its own nodes too, since 1 - p would cancel.
            for values in (true,) if self.owners[var] == top_module else (true, false):
                if_failed = values.take(self.hi[nodes], axis=0)
                if_working = values.take(self.lo[nodes], axis=0)
                if_failed *= p_var
                if_working *= q_var
                np.add(if_failed, if_working, out=values[nodes])
        return true, false

    def birnbaum(
        self, p: Float[np.ndarray, " components"], q: Float[np.ndarray, " components"]
    ) -> Float[np.ndarray, " components"]:
        """The derivative of the whole system's probability in each p, by a pass from the top down.

        A node adds the probability that it is reached, times the difference between its children.
        """
        true, false = self._true_and_false(p, q)
        p = np.concatenate([p, true[self.roots]])
        q = np.concatenate([q, false[self.roots]])
        within_module = np.zeros(len(p))
        reached = np.zeros(len(self))
        reached[self.roots] = 1.0
        for var, nodes in reversed(self.rows):
            hi = self.hi[nodes]
            lo = self.lo[nodes]
            within_module[var] += reached[nodes] @ (true[hi] - true[lo])
            np.add.at(reached, hi, p[var] * reached[nodes])
            np.add.at(reached, lo, q[var] * reached[nodes])

        # By the chain rule, from the whole system inwards.
        slopes = np.zeros(len(p))
        slopes[-1] = 1.0
        for module, order in reversed(list(enumerate(self.orders))):
            slopes[order] = slopes[self.n + module] * within_module[order]
        return slopes[: self.n]

    def probability(
        self, p: Float[np.ndarray, " components *batch"], q: Float[np.ndarray, " components *batch"]
    ) -> Float[np.ndarray, "*batch"]:
        """That of the whole system."""
        return self.probabilities(p, q)[self.roots[-1]]

    def dual(self) -> "Diagram":
        """The diagram of working, in terms of working components."""
        swap = np.concatenate([[1, 0], np.arange(TERMINALS, len(self))])
        tops = tuple(swap[list(self.tops)].tolist())
        return replace(self, hi=swap[self.lo], lo=swap[self.hi], roots=swap[self.roots], tops=tops)

    @cached_property
    def compiled(self) -> "CompiledDiagram":
        """The program of `value(node) = p value(hi) + q value(lo)`, where q is 1 if suppressed.

        Its inputs are the components' p and then, unless it is suppressed, their q. The arrays
        here hold the program's numbers for values.
        """
        n = self.n
        inner = np.arange(TERMINALS, len(self))
        inputs = n if self.suppressed else 2 * n
        first_operation = FIRST_INPUT + inputs
        p_true = np.concatenate([[ZERO, ONE], first_operation + np.arange(len(inner))])
        p_of_variable = np.concatenate([FIRST_INPUT + np.arange(n), p_true[self.roots]])

        # A module's q is summed over its own nodes too, since 1 - p would cancel.
        p_false = np.zeros(len(self), int)
        if self.suppressed:
            with_q = inner[:0]
            q_of_variable = np.full_like(p_of_variable, ONE)
        else:
            with_q = inner[self.owners[self.var[inner]] != len(self.roots) - 1]
            p_false[0] = ONE
            p_false[with_q] = first_operation + len(inner) + np.arange(len(with_q))
            q_of_variable = np.concatenate([FIRST_INPUT + n + np.arange(n), p_false[self.roots]])

        def operands(nodes: np.ndarray, value: np.ndarray) -> Int[np.ndarray, "nodes 4"]:
            var = self.var[nodes]
            hi_term = (p_of_variable[var], value[self.hi[nodes]])
            lo_term = (q_of_variable[var], value[self.lo[nodes]])
            return np.stack([*hi_term, *lo_term], axis=1)

        program, slots = schedule(
            inputs,
            operands=np.concatenate([operands(inner, p_true), operands(with_q, p_false)]),
            levels=self.levels[self.var[np.concatenate([inner, with_q])]],
            outputs=[p_true[self.roots[-1]]],
            terms=(2, 2),
            widest=_WIDEST_WAVE,
        )
        return CompiledDiagram(
            program, slots[p_true], slots[p_of_variable], slots[q_of_variable], self.suppressed
        )

    @cached_property
    def walk(self) -> "Walk":
        top_down = np.argsort(-self.levels, kind="stable")
        arrays = (self.var, self.hi, self.lo, self.roots, top_down, self.owners)
        return Walk(self.compiled, *(array.astype(np.int32) for array in arrays))


Weights = Float[AnyArray, "components *batch"]


class CompiledDiagram(eqx.Module):
    """A diagram as a program, with the slots that hold its nodes' and variables' weights."""

    program: Program
    node_slots: Int[AnyArray, " nodes"]
    set_slots: Int[AnyArray, " variables"]
    clear_slots: Int[AnyArray, " variables"]
    suppressed: bool = eqx.field(static=True)

    def inputs(self, p: Weights, q: Weights | None) -> Float[AnyArray, " inputs *batch"]:
        return p if self.suppressed else jnp.concatenate([p, jnp.asarray(q)])

    def __call__(self, p: Weights, q: Weights | None = None) -> Float[Array, "*batch"]:
        """The function's probability, or the sum over the sets of the product of their `p`."""
        return sum_product(self.program, self.inputs(p, q))

    def on_host(self, p: Weights, q: Weights) -> Float[np.ndarray, "*batch"]:
        return self.program.on_host(np.concatenate([p, q]))


class Walk(eqx.Module):
    """Draws paths through a diagram, with probability proportional to their weight.

    The fields are those of `Diagram`, with the `variables` in order from the top down.
    """

    total: CompiledDiagram
    var: Int[AnyArray, " nodes"]
    hi: Int[AnyArray, " nodes"]
    lo: Int[AnyArray, " nodes"]
    roots: Int[AnyArray, " modules"]
    variables: Int[AnyArray, " variables"]
    owners: Int[AnyArray, " variables"]

    @staticmethod
    def stacked(walks: "Sequence[Walk]") -> "Walk":
        """Walks over the same variables, filled out to one shape and joined along a first axis."""
        nodes = max(len(walk.var) for walk in walks)
        waves = max(len(walk.total.program.table) for walk in walks)
        width = max(walk.total.program.width for walk in walks)

        def filled_out(walk: Walk) -> Walk:
            def longer(array: AnyArray) -> np.ndarray:
                return np.pad(array, (0, nodes - len(array)))

            old = walk.total
            inputs = (len(walk.variables) - len(walk.roots)) * (1 if old.suppressed else 2)
            program, slots = old.program.padded(inputs, waves, width)
            total = replace(
                old,
                program=program,
                node_slots=slots[longer(old.node_slots)],
                set_slots=slots[old.set_slots],
                clear_slots=slots[old.clear_slots],
            )
            return replace(
                walk, total=total, var=longer(walk.var), hi=longer(walk.hi), lo=longer(walk.lo)
            )

        return trees.stacked([filled_out(walk) for walk in walks])

    def __call__(
        self, key: Key, p: Weights, q: Weights | None, size: int
    ) -> Bool[Array, "components size"]:
        """Sets of the family, or states in which a function that has no modules is true.

        The weights may have a second axis of length `size`, to differ between the draws.
        """
        walk = jax.tree.map(jnp.asarray, self)
        total = walk.total
        components = len(p)
        pool = total.program.pool(total.inputs(p, q), REALS)

        def weight(slots: Array) -> Array:
            return pool[slots] if pool.ndim == 1 else pool[slots, jnp.arange(size)]

        def decide(
            position: Int[Array, "modules size"], variable_and_draw: tuple[Array, Array]
        ) -> tuple[Array, Bool[Array, " size"]]:
            """Take every path past one variable. A path is at one node in each module."""
            variable, uniform = variable_and_draw
            module = walk.owners[variable]
            node = position[module]
            is_tested = (node >= TERMINALS) & (walk.var[node] == variable)

            # A path that skips a variable leaves it out of a set, but free in a state.
            if_skipped = 0.0 if total.suppressed else 1.0
            below_hi = jnp.where(is_tested, weight(total.node_slots[walk.hi[node]]), if_skipped)
            below_lo = jnp.where(is_tested, weight(total.node_slots[walk.lo[node]]), 1.0)
            hi_weight = weight(total.set_slots[variable]) * below_hi
            lo_weight = weight(total.clear_slots[variable]) * below_lo
            # This is uniform < hi / (hi + lo), with no division to give NaN.
            takes_hi = uniform * lo_weight < (1 - uniform) * hi_weight

            child = jnp.where(takes_hi, walk.hi[node], walk.lo[node])
            position = position.at[module].set(jnp.where(is_tested, child, node))
            if len(walk.roots) > 1:
                # A path that takes a module's variable goes on from the root of that module.
                inner = jnp.maximum(variable - components, 0)
                enters = (variable >= components) & takes_hi
                position = position.at[inner].set(
                    jnp.where(enters, walk.roots[inner], position[inner])
                )
            return position, takes_hi

        start = jnp.ones((len(walk.roots), size), jnp.int32).at[-1].set(walk.roots[-1])
        draws = random.uniform(key, (len(walk.variables), size))
        _, taken = loops.scan(decide, start, (walk.variables, draws))
        return jnp.zeros_like(taken).at[walk.variables].set(taken)[:components]


class NodeTable(NamedTuple):
    """Nodes numbered as in `Diagram`, but with variables of their own."""

    var: Int[np.ndarray, " nodes"]
    hi: Int[np.ndarray, " nodes"]
    lo: Int[np.ndarray, " nodes"]
    roots: Int[np.ndarray, " functions"]


class Assembly:
    """Makes a `Diagram` over `n` components from its modules, the last being the system."""

    def __init__(self, n: int) -> None:
        self._n = n
        terminals = np.zeros(TERMINALS, int)
        self._tables = [NodeTable(terminals, terminals, terminals, roots=terminals[:0])]
        self._orders: list[Int[np.ndarray, " _own_variables"]] = []
        self._size = TERMINALS

    def add(self, table: NodeTable, order: Sequence[int]) -> int:
        """Add a module whose nodes test the diagram's own variables, and return its variable."""
        renumbered = np.arange(len(table.var))
        renumbered[TERMINALS:] += self._size - TERMINALS
        hi = renumbered[table.hi[TERMINALS:]]
        lo = renumbered[table.lo[TERMINALS:]]
        self._tables.append(NodeTable(table.var[TERMINALS:], hi, lo, renumbered[table.roots]))
        self._orders.append(np.array(order, int))
        self._size += len(hi)
        return self._n + len(self._orders) - 1

    def diagram(self) -> Diagram:
        var, hi, lo, roots = map(np.concatenate, zip(*self._tables, strict=True))
        return Diagram(self._n, var, hi, lo, roots, tuple(self._orders))


def exported(manager: Any, functions: Sequence[Any]) -> NodeTable:
    """The nodes of OxiDD functions, by way of a DDDMP file.

    Visiting millions of nodes from Python would take far longer than building them.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "diagram")
        manager.export_dddmp(path, functions, ascii=True)
        with open(path, "rb") as file:
            head, body = file.read().split(b".nodes\n")
    header = {name: values for name, *values in map(bytes.split, head.splitlines())}

    # A line is `id var hi lo`, with ids from 1. A terminal has a letter in place of its variable:
    # False or Empty, and True or Base.
    for letter, terminal in ((b"F", 0), (b"E", 0), (b"T", 1), (b"B", 1)):
        body = body.replace(letter, b"%d" % (terminal - TERMINALS), 1)
    numbers = np.fromstring(body[: body.rindex(b".end")], np.int64, sep=" ")
    _, var, hi, lo = numbers.reshape(-1, 4).T
    is_inner = var >= 0
    node_of_id = np.concatenate([[0], np.where(is_inner, 1 + np.cumsum(is_inner), var + TERMINALS)])

    def after_terminals(column: np.ndarray) -> np.ndarray:
        return np.concatenate([[0] * TERMINALS, column])

    variables_used = np.array(header.get(b".ids", ()), int)
    return NodeTable(
        var=after_terminals(variables_used[var[is_inner]]),
        hi=after_terminals(node_of_id[hi[is_inner]]),
        lo=after_terminals(node_of_id[lo[is_inner]]),
        roots=node_of_id[np.array(header[b".rootids"], int)],
    )
