"""Which spares are dormant, and what wakes them.

Each input of a spare gate is the *head* of a module: all that is linked to it, upwards or
downwards, through gates other than spare gates. A module wakes as a whole when an active gate uses
its head. One that is linked to the top is active from the start. Where modules overlap, a node is
woken by the heads above it.
"""

from collections.abc import Sequence
from typing import NamedTuple

from rarejax.dynamic.logic import SPARE, GateNode, closure, connected_parts


class Activation(NamedTuple):
    """The `wakers` of a `Logic`, and the spares on which other tools would differ."""

    wakers: tuple[tuple[int, ...], ...]
    linked_to_top: list[int]
    overlapping: list[int]


def activation(events: int, gates: Sequence[GateNode], top: int) -> Activation:
    nodes = range(events + len(gates))
    spare_gates = {node: gate for node, gate in enumerate(gates, events) if gate.kind == SPARE}
    heads = {each for gate in spare_gates.values() for each in gate.inputs}
    spares = {each for gate in spare_gates.values() for each in gate.inputs[1:]}

    def linked_inputs(node: int) -> tuple[int, ...]:
        return () if node < events or node in spare_gates else gates[node - events].inputs

    links = [(node, each) for node in nodes for each in linked_inputs(node)]
    wakers: list[list[int]] = [[] for _ in nodes]
    linked_to_top = []
    overlapping = []
    for module in connected_parts(nodes, links):
        own_heads = sorted(module & heads)
        if top in module:
            linked_to_top = sorted(module & spares)
            continue
        if len(own_heads) > 1:
            overlapping += own_heads
        for head in own_heads:
            for node in closure([head], linked_inputs):
                wakers[node].append(head)
        for node in module:
            wakers[node] = wakers[node] or list(own_heads)

    # The primary of a gate that is always awake is in use from the start. Gates come after their
    # inputs, so going backwards reaches a nested gate after the one that wakes it.
    in_use_from_start: set[int] = set()
    for node, gate in reversed(spare_gates.items()):
        if not wakers[node] or in_use_from_start.intersection(wakers[node]):
            in_use_from_start.add(gate.inputs[0])
    lasting = [() if in_use_from_start.intersection(own) else tuple(own) for own in wakers]
    return Activation(tuple(lasting), linked_to_top, overlapping)
