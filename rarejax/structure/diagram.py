"""Decision diagrams as arrays: evaluating them, and drawing states from them, in JAX."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rarejax.core import loops, random
from rarejax.core.arrays import Array, Key
from rarejax.structure.program import FIRST_INPUT, ONE, REALS, Program, schedule, sum_product


@dataclass(frozen=True, eq=False)
class Diagram:
    """A binary decision diagram of a function, or a zero-suppressed one of a family of sets.

    Nodes 0 and 1 are the terminals, and every other comes after its children. There is one diagram
    for each independent module, the whole system's last. Variables `0 .. n - 1` are the components,
    and variable `n + m` stands for module `m`. `orders[m]` lists a module's variables from its root
    down.
    """

    n: int
    var: np.ndarray
    hi: np.ndarray
    lo: np.ndarray
    roots: np.ndarray
    orders: tuple[np.ndarray, ...]
    suppressed: bool = False

    def __len__(self) -> int:
        return len(self.var)

    @cached_property
    def levels(self) -> np.ndarray:
        """A height for each variable, above those of all that its nodes depend on. It is -1 if
        unused.
        """
        levels = np.full(self.n + len(self.roots), -1)
        tops = np.zeros(self.n + len(self.roots), int)
        for m, order in enumerate(self.orders):
            base = tops[order].max(initial=0)
            levels[order], tops[self.n + m] = base + np.arange(len(order))[::-1], base + len(order)
        return levels

    @cached_property
    def owners(self) -> np.ndarray:
        """The module that each variable belongs to."""
        owners = np.zeros(self.n + len(self.roots), int)
        for m, order in enumerate(self.orders):
            owners[order] = m
        return owners

    def dual(self) -> "Diagram":
        """The diagram of working, in terms of working components."""
        swap = np.concatenate([[1, 0], np.arange(2, len(self))])
        return replace(self, hi=swap[self.lo], lo=swap[self.hi], roots=swap[self.roots])

    @cached_property
    def compiled(self) -> "CompiledDiagram":
        n = self.n
        size = len(self)
        var = self.var[2:]
        first = FIRST_INPUT + (n if self.suppressed else 2 * n)
        true = np.concatenate([[0, 1], first + np.arange(size - 2)])
        if_set = np.concatenate([FIRST_INPUT + np.arange(n), true[self.roots]])
        if self.suppressed:
            if_clear = np.full_like(if_set, ONE)
            inner = np.zeros(0, int)
            false = true
        else:
            # The chance that a module works is summed too. One minus the chance that it fails would
            # cancel.
            inner = 2 + np.flatnonzero(self.owners[var] != len(self.roots) - 1)
            false = np.zeros(size, int)
            false[0] = ONE
            false[inner] = first + size - 2 + np.arange(len(inner))
            if_clear = np.concatenate([FIRST_INPUT + n + np.arange(n), false[self.roots]])
        operands = [
            np.stack(
                [if_set[self.var[i]], value[self.hi[i]], if_clear[self.var[i]], value[self.lo[i]]],
                axis=1,
            )
            for i, value in ((slice(2, None), true), (inner, false))
        ]
        levels = self.levels[np.concatenate([var, self.var[inner]])]
        top = [true[self.roots[-1]]]
        code, slots = schedule(
            first - FIRST_INPUT, np.concatenate(operands), levels, top, (2, 2), widest=512
        )
        return CompiledDiagram(code, slots[true], slots[if_set], slots[if_clear], self.suppressed)

    @cached_property
    def walk(self) -> "Walk":
        variables = np.argsort(-self.levels, kind="stable").astype(np.int32)
        arrays = self.var, self.hi, self.lo, self.roots, variables, self.owners
        return Walk(self.compiled, *(array.astype(np.int32) for array in arrays))


class CompiledDiagram(eqx.Module):
    """Weights have components along the first axis, and any batch axes after it."""

    program: Program
    node_slots: Array
    set_slots: Array
    clear_slots: Array
    suppressed: bool = eqx.field(static=True)

    def _inputs(self, p: Array, q: Array | None) -> Array:
        return p if self.suppressed else jnp.concatenate([p, jnp.asarray(q)])

    def __call__(self, p: Array, q: Array | None = None) -> Array:
        """The probability of the function, or the sum over the family's sets of the product of
        their `p`.
        """
        return sum_product(self.program, self._inputs(p, q))

    def on_host(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self.program.on_host(np.concatenate([p, q]))


class Walk(eqx.Module):
    """Draws paths through a diagram with probability proportional to their weight."""

    total: CompiledDiagram
    var: Array
    hi: Array
    lo: Array
    roots: Array
    variables: Array
    owners: Array

    def __call__(self, key: Key, p: Array, q: Array | None, size: int) -> Array:
        """Booleans `(n, size)`: sets of the family, or states in which a function without modules
        is true.

        The weights have the shape `(n,)`, or `(n, size)` to differ between the draws.
        """
        walk = jax.tree.map(jnp.asarray, self)
        n = len(p)
        total = walk.total
        pool = total.program.pool(total._inputs(p, q), REALS)

        def weight(slots: Array) -> Array:
            return pool[slots] if pool.ndim == 1 else pool[slots, jnp.arange(size)]

        def step(at: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            v, u = item
            node = at[walk.owners[v]]
            here = (node > 1) & (walk.var[node] == v)
            free = (
                0.0 if total.suppressed else 1.0
            )  # A path that skips a variable leaves it out, or free.
            up = weight(total.set_slots[v]) * jnp.where(
                here, weight(total.node_slots[walk.hi[node]]), free
            )
            down = weight(total.clear_slots[v]) * jnp.where(
                here, weight(total.node_slots[walk.lo[node]]), 1.0
            )
            chosen = u * down < (1 - u) * up
            at = at.at[walk.owners[v]].set(
                jnp.where(here, jnp.where(chosen, walk.hi[node], walk.lo[node]), node)
            )
            if len(walk.roots) > 1:
                m = jnp.maximum(v - n, 0)
                at = at.at[m].set(jnp.where((v >= n) & chosen, walk.roots[m], at[m]))
            return at, chosen

        at = jnp.ones((len(walk.roots), size), jnp.int32).at[-1].set(walk.roots[-1])
        draws = random.uniform(key, (len(walk.variables), size))
        chosen = loops.scan(step, at, (walk.variables, draws))[1]
        return jnp.zeros_like(chosen).at[walk.variables].set(chosen)[:n]


def exported(
    manager: Any, functions: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """OxiDD functions as `(var, hi, lo, roots)`, in the numbering of `Diagram` but the manager's
    variables.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "diagram")
        manager.export_dddmp(path, functions, ascii=True)
        with open(path, "rb") as file:
            head, body = file.read().split(b".nodes\n")
    fields = {line.split()[0]: line.split()[1:] for line in head.splitlines()}
    for letter, code in ((b"F", b"-2"), (b"E", b"-2"), (b"T", b"-1"), (b"B", b"-1")):
        body = body.replace(letter, code, 1)
    _, var, hi, lo = np.fromstring(body[: body.rindex(b".end")], np.int64, sep=" ").reshape(-1, 4).T
    inner = var >= 0
    number = np.concatenate([[0], np.where(inner, 1 + np.cumsum(inner), var + 2)])
    support = np.array(fields[b".ids"], int)
    columns = (support[var[inner]], number[hi[inner]], number[lo[inner]])
    var, hi, lo = (np.concatenate([[0, 0], column]) for column in columns)
    return var, hi, lo, number[np.array(fields[b".rootids"], int)]
