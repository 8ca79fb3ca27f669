"""Opening up a function whose result is the least or the greatest of many pieces.

The pieces of an array v are an array p with one more axis in front, such that v = min_k p_k or
v = max_k p_k element by element. They are found by working back from the result:

- A minimum, a maximum or an absolute value has its operands as pieces, or else their own pieces.
- So has a running extreme that a scan carries. Its pieces are those of every step.
- A monotone function of v has that function of v's pieces, since f(max p) = max f(p) if f rises.
- Any other value is a single piece.

Where the direction of a function turns on the sign of a number, as that of a product does, the new
graph tests the sign as it runs. If it is the wrong one, each piece equals the whole. A divisor, and
the argument of a root, a logarithm or a real power, are taken to be positive.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp

from rarejax.core.graph.building import JOINS, REARRANGEMENTS, Builder
from rarejax.core.graph.nodes import Graph, Node, Value
from rarejax.core.graph.on_jax import bind
from rarejax.core.types import Array

MOST_PIECES = 2**15
"""The most elements in all the pieces of a value. One that would have more is left whole."""

# A sum of two extremes has a piece for each pair of theirs, if that makes no more than this.
_MOST_PAIRS = 2**12
# The walk back is recursive, and must stay within Python's stack.
_DEEPEST = 60
# A piece of a positive maximum may be negative, and is then raised to this.
_LEAST_POSITIVE = 1e-15

_RISING = (
    *("asinh", "atan", "cbrt", "erf", "exp", "exp2", "expm1", "logistic", "sinh", "tanh"),
    *("ceil", "convert_element_type", "floor", "round"),
)
_RISING_IF_POSITIVE = ("log", "log1p", "sqrt")


class Extreme(enum.Enum):
    """Which of its pieces a value equals. Each is named by its primitive."""

    LEAST = "min"
    GREATEST = "max"

    @property
    def opposite(self) -> "Extreme":
        return Extreme.GREATEST if self is Extreme.LEAST else Extreme.LEAST


def pieces_of(graph: Graph, extreme: Extreme) -> Graph | None:
    """The graph of a vector whose `extreme` is the single result of `graph`, if it has pieces."""
    opener = _Opener(graph)
    pieces = opener.pieces(graph.outputs[0], extreme)
    if pieces is None:
        return None
    return opener.graph(graph.inputs, [opener.apply(jnp.ravel, pieces)])


class _Opener(Builder):
    """A graph, with nodes added for the pieces of its values."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.nodes)
        self._makers = {value: node for node in graph.nodes for value in node.outputs}
        self._known: dict[tuple[Value, Extreme], Value | None] = {}
        self._depth = 0

    def pieces(self, value: Value, extreme: Extreme) -> Value | None:
        """The pieces of `value`, or `None` if it is a single one."""
        node = self._makers.get(value)
        if node is None or self._depth >= _DEEPEST or not jnp.issubdtype(value.dtype, jnp.floating):
            return None
        if (value, extreme) not in self._known:
            self._depth += 1
            found = self._open(node, value, extreme)
            self._depth -= 1
            is_usable = found is not None and found.shape[0] > 1 and found.size <= MOST_PIECES
            self._known[value, extreme] = found if is_usable else None
        return self._known[value, extreme]

    def _open(self, node: Node, value: Value, extreme: Extreme) -> Value | None:
        op = node.op
        if self._choice_made_by(node) is extreme:
            return self._joined(self._contenders(value, extreme), value.shape, extreme)
        if op == f"reduce_{extreme.value}":
            return self._of_reduction(node, extreme)
        if op == "scan":
            return self._of_scan(node, node.outputs.index(value), extreme)
        if _even_power(node):
            return self._of_even_power(node) if extreme is Extreme.GREATEST else None
        if op in ("add", "sub"):
            return self._of_sum(node, extreme)
        if op in ("mul", "div", "pow"):
            return self._of_product_or_power(node, extreme)
        if op in JOINS or op == "select_n":
            return self._of_join(node, extreme)
        if op in _RISING or op in REARRANGEMENTS or (op == "integer_pow" and node.params["y"] > 0):
            return self._through(node, 0, self.pieces(node.inputs[0], extreme))
        if op in _RISING_IF_POSITIVE:
            return self._through(node, 0, self._positive_pieces(node.inputs[0], extreme))
        if op == "neg":
            return self._through(node, 0, self.pieces(node.inputs[0], extreme.opposite))
        return None

    def _pieces_or_whole(self, value: Value, extreme: Extreme) -> Value:
        return self.pieces(value, extreme) or self.apply(lambda whole: whole[None], value)

    def _positive_pieces(self, value: Value, extreme: Extreme) -> Value | None:
        """The pieces of a value that is taken to be positive, made positive themselves."""
        pieces = self.pieces(value, extreme)
        return pieces and self.apply(lambda p: jnp.maximum(p, _LEAST_POSITIVE), pieces)

    def _through(self, node: Node, place: int, pieces: Value | None) -> Value | None:
        """The result of `node` for each of `pieces`, which stand in for its operand at `place`."""
        if pieces is None:
            return None
        operands = [pieces if i == place else value for i, value in enumerate(node.inputs)]
        axes = tuple(0 if i == place else None for i in range(len(operands)))
        return self.apply(jax.vmap(_as_function(node), axes), *operands)

    def _choice_made_by(self, node: Node) -> Extreme | None:
        """Which of two operands a node gives, be it written `maximum` or `where(a > b, a, b)`."""
        if node.op in ("min", "max"):
            return Extreme(node.op)
        test = self._makers.get(node.inputs[0]) if node.op == "select_n" else None
        if test is None or test.op not in ("gt", "ge", "lt", "le"):
            return None
        compared = [self._unconverted(value) for value in test.inputs]
        greater, lesser = compared if test.op in ("gt", "ge") else compared[::-1]
        cases = [self._unconverted(value) for value in node.inputs[1:]]
        if cases == [lesser, greater]:
            return Extreme.GREATEST
        return Extreme.LEAST if cases == [greater, lesser] else None

    def _unconverted(self, value: Value) -> Value:
        """JAX converts a value that began as a Python float, though its type stays the same."""
        node = self._makers.get(value)
        if node is None or node.op != "convert_element_type" or node.inputs[0].dtype != value.dtype:
            return value
        return self._unconverted(node.inputs[0])

    def _contenders(self, value: Value, extreme: Extreme) -> list[Value]:
        """The operands of a nest of minima or of maxima, which a Python loop may make deep."""
        contenders = []
        seen = set()
        waiting = [value]
        while waiting:
            value = self._unconverted(waiting.pop())
            if value in seen:
                continue
            seen.add(value)
            node = self._makers.get(value)
            if node is not None and self._choice_made_by(node) is extreme:
                waiting += node.inputs[-2:]
            else:
                contenders.append(value)
        return contenders

    def _joined(self, values: Sequence[Value], shape: tuple[int, ...], extreme: Extreme) -> Value:
        """The pieces of all the values together, broadcast to one shape."""
        pieces = [self.pieces(value, extreme) for value in values]

        def join(*arrays: Array) -> Array:
            spread = functools.partial(jnp.broadcast_to, shape=shape)
            return jnp.concatenate(
                [
                    spread(array)[None] if opened is None else jax.vmap(spread)(array)
                    for array, opened in zip(arrays, pieces, strict=True)
                ]
            )

        return self.apply(join, *(p or value for p, value in zip(pieces, values, strict=True)))

    def _of_reduction(self, node: Node, extreme: Extreme) -> Value:
        reduced = [axis + 1 for axis in node.params["axes"]]

        def gathered(pieces: Array) -> Array:
            in_front = jnp.moveaxis(pieces, reduced, range(len(reduced)))
            return in_front.reshape(-1, *node.outputs[0].shape)

        return self.apply(gathered, self._pieces_or_whole(node.inputs[0], extreme))

    def _of_even_power(self, node: Node) -> Value:
        """|v| = max(v, -v), and a higher power keeps the sign of each of those."""
        power = _even_power(node)

        def signed_powers(highs: Array, lows: Array) -> Array:
            both = jnp.concatenate([highs, -lows])
            return both if power == 1 else both * jnp.abs(both) ** (power - 1)

        highs = self._pieces_or_whole(node.inputs[0], Extreme.GREATEST)
        lows = self._pieces_or_whole(node.inputs[0], Extreme.LEAST)
        return self.apply(signed_powers, highs, lows)

    def _of_sum(self, node: Node, extreme: Extreme) -> Value | None:
        left = self.pieces(node.inputs[0], extreme)
        right = self.pieces(node.inputs[1], extreme if node.op == "add" else extreme.opposite)
        if left and right and left.shape[0] * right.shape[0] <= _MOST_PAIRS:
            for_pairs = jax.vmap(jax.vmap(_as_function(node), (None, 0)), (0, None))
            return self.apply(lambda a, b: jax.lax.collapse(for_pairs(a, b), 0, 2), left, right)
        if right is None or (left and left.shape[0] >= right.shape[0]):
            return self._through(node, 0, left)
        return self._through(node, 1, right)

    def _of_product_or_power(self, node: Node, extreme: Extreme) -> Value | None:
        """Open the operand that has most pieces. The sign of the other sets the direction."""
        options = [
            (pieces.shape[0], place, inner)
            for place in ((0,) if node.op == "pow" else (0, 1))
            for inner in (extreme, extreme.opposite)
            if (pieces := self.pieces(node.inputs[place], inner))
        ]
        if not options:
            return None
        _, place, inner = max(options, key=lambda option: option[0])
        is_divisor = node.op == "div" and place == 1
        opened = self._positive_pieces if is_divisor or node.op == "pow" else self.pieces
        results = self._through(node, place, opened(node.inputs[place], inner))
        assert results is not None
        needed_sign = 1 if (inner is extreme) != is_divisor else -1

        def if_monotone(results: Array, whole: Array, other: Array) -> Array:
            return jnp.where(needed_sign * other >= 0, results, whole)

        return self.apply(if_monotone, results, node.outputs[0], node.inputs[1 - place])

    def _of_join(self, node: Node, extreme: Extreme) -> Value | None:
        """Each element comes from one operand. Those with fewer pieces repeat their last."""
        fixed = node.inputs[:1] if node.op == "select_n" else ()
        sources = node.inputs[len(fixed) :]
        if not any(self.pieces(source, extreme) for source in sources):
            return None
        pieces = [self._pieces_or_whole(source, extreme) for source in sources]
        count = max(each.shape[0] for each in pieces)

        def join(*arrays: Array) -> Array:
            padded = [
                jnp.concatenate([p, jnp.broadcast_to(p[-1], (count - len(p), *p.shape[1:]))])
                for p in arrays[len(fixed) :]
            ]
            return jax.vmap(functools.partial(_as_function(node), *arrays[: len(fixed)]))(*padded)

        return self.apply(join, *fixed, *pieces)

    def _of_scan(self, node: Node, place: int, extreme: Extreme) -> Value | None:
        """Make the scan give out the pieces of each step too."""
        body = node.bodies[0]
        step = _Opener(body)
        result = body.outputs[place]
        if place >= node.params["carried"]:
            of_step = step.pieces(result, extreme)
            stacked = of_step and self._stacked_by(node, step, of_step)
            return stacked and self.apply(lambda rows: rows.swapaxes(0, 1), stacked)

        contenders = step._contenders(result, extreme)
        newcomers = [value for value in contenders if value is not body.inputs[place]]
        if not 0 < len(newcomers) < len(contenders):
            return None
        stacked = self._stacked_by(node, step, step._joined(newcomers, result.shape, extreme))
        first = self._pieces_or_whole(node.inputs[place], extreme)
        return self.apply(
            lambda first, rows: jnp.concatenate([first, jax.lax.collapse(rows, 0, 2)]),
            first,
            stacked,
        )

    def _stacked_by(self, scan: Node, step: "_Opener", of_step: Value) -> Value:
        """Add a copy of `scan` that stacks only `of_step`, and return that stack."""
        body = scan.bodies[0]
        carried = scan.params["carried"]
        stacked = Value((scan.params["length"], *of_step.shape), of_step.dtype)
        carry = [Value(value.shape, value.dtype) for value in scan.outputs[:carried]]
        body = step.graph(body.inputs, [*body.outputs[:carried], of_step])
        self.nodes.append(replace(scan, outputs=(*carry, stacked), bodies=(body,)))
        return stacked


def _even_power(node: Node) -> int:
    """The power of |v| that a node gives, or 0 if it gives none."""
    if node.op == "abs" and not jnp.issubdtype(node.inputs[0].dtype, jnp.complexfloating):
        return 1
    if node.op == "square" or (node.op == "mul" and node.inputs[0] is node.inputs[1]):
        return 2
    is_even = node.op == "integer_pow" and node.params["y"] > 0 and node.params["y"] % 2 == 0
    return node.params["y"] if is_even else 0


def _as_function(node: Node) -> Callable[..., Array]:
    return lambda *operands: bind(node, list(operands))[0]
