"""The Graph Modelling Language, through NetworkX."""

import re
from collections.abc import Mapping
from typing import Any

from rarejax.io.limits import Budget
from rarejax.io.networks.attributes import Attributes, Described, Link, Node
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, tidy

_GRAPH = re.compile(r"^[^\S\n]*graph\s*\[", re.MULTILINE)
_TOKEN = re.compile(r'"[^"\n]*"|[\[\]]|[^\s"\[\]]+')
# NetworkX would read the 1e-05 that other programs write as the number 1 and a key called "e".
_EXPONENT_WITHOUT_POINT = re.compile(r'("[^"]*")|(?<![\w.])(\d+)(?=[eE][+-]?\d)')
_DRAWING = ("graphics", "labelgraphics")
_SAMPLED_CHARACTERS = 2**14


def is_gml(text: str) -> bool:
    return bool(_GRAPH.search(text[:_SAMPLED_CHARACTERS]))


def read(text: str, path: str, budget: Budget) -> Described:
    """The network in a GML file."""
    import networkx  # It is slow to import, and only networks need it.

    file = Place(path)
    for count, _ in enumerate(_TOKEN.finditer(text), 1):
        if count % 1000 == 0:
            budget.spend_cells(1000, file)
    # Files have parallel edges without saying so, and NetworkX refuses those unless it is told.
    text = re.sub(r"(?m)^\s*multigraph\s+\d", "", text)
    text = _GRAPH.sub(r"\g<0> multigraph 1 ", text, count=1)
    text = _EXPONENT_WITHOUT_POINT.sub(lambda match: match[1] or f"{match[2]}.0", text)
    try:
        graph = networkx.parse_gml(text, label=None)
    except networkx.NetworkXError as error:
        raise file.error(f"Malformed GML: {str(error).splitlines()[0][:200]}.") from None
    except (RecursionError, TypeError, AttributeError, ValueError, IndexError):
        raise file.error("Malformed GML: its lists are not nested as a graph's are.") from None

    nodes = [Node(str(node), file, _attributes(data, file)) for node, data in graph.nodes.items()]
    links = []
    for source, target, data in graph.edges(data=True):
        link_id = str(data.pop("id")) if "id" in data else None
        attributes = _attributes(data, file)
        links.append(Link(str(source), str(target), link_id, file, attributes, graph.is_directed()))
    return Described(file, nodes, links, _attributes(graph.graph, file))


def _attributes(data: Mapping[str, Any], file: Place) -> Attributes:
    attributes = {}
    for name, value in data.items():
        # A key that is repeated has a list of values.
        text = tidy(", ".join(map(str, value)) if isinstance(value, list) else str(value))
        if text and name.casefold() not in _DRAWING:
            is_number = isinstance(value, int | float) and abs(value) < 1e300
            attributes[name] = Cell(text, file, float(value) if is_number else None)
    return attributes
