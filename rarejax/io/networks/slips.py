"""Nodes that look like slips of the keyboard.

An edge list defines a node just by naming it, so a misspelt name makes a new node and quietly cuts
a link. Two signs give it away: a name that differs from another only in case, spaces or
punctuation, and a dead end whose name is one letter away from another node's.
"""

import re
from collections import Counter
from collections.abc import Iterator

from rarejax.core.errors import listing
from rarejax.io.networks.graph import Graph

# Shorter words, like the A and B of "Hub A" and "Hub B", differ by one letter on purpose.
_WORD = re.compile(r"[^\W\d_]{4,}")
_LETTERS_OR_DIGITS = re.compile(r"[^\W\d_]|\d+")
_LONGEST_NAME = 60


def warn_of_similar_nodes(graph: Graph) -> None:
    """Give one warning, for all the pairs of nodes that may be meant as one."""
    pairs = dict(_near_dead_ends(graph)) | dict(_spelt_alike(graph))
    if not pairs:
        return
    (node, other), *rest = pairs.items()
    likewise = f" Check {listing((name for name, _ in rest), 5)} too." if rest else ""
    graph.nodes[node].warn(f"{node!r} and {other!r} are taken to be different nodes.{likewise}")


def _spelt_alike(graph: Graph) -> Iterator[tuple[str, str]]:
    spellings: dict[tuple[str, ...], str] = {}
    for node in graph.nodes:
        # Whole numbers are kept apart, so that 1.12 is not 11.2. A spreadsheet may add a ".0".
        parts = _LETTERS_OR_DIGITS.findall(node.casefold().removesuffix(".0"))
        first = spellings.setdefault(tuple(part.lstrip("0") for part in parts) or (node,), node)
        if first != node:
            yield node, first


def _near_dead_ends(graph: Graph) -> Iterator[tuple[str, str]]:
    degrees = Counter(node for edge in graph.edges for node in edge.ends)
    # Two names are one slip apart if dropping at most a letter from each makes them equal.
    dead_ends = {
        variant: node for node in graph.nodes if degrees[node] == 1 for variant in _variants(node)
    }
    found = set()
    for node in graph.nodes if dead_ends else ():
        for variant in _variants(node):
            dead_end = dead_ends.get(variant, node)
            if dead_end != node and node not in found:
                found.add(dead_end)
                yield dead_end, node


def _variants(node: str) -> Iterator[str]:
    """A name, and what is left of it when one letter of a word is dropped."""
    name = node.casefold()
    yield name
    for word in _WORD.finditer(name[:_LONGEST_NAME]):
        for index in range(*word.span()):
            yield name[:index] + name[index + 1 :]
