"""GraphML. It is not read through NetworkX, which keeps no line numbers for the messages."""

from rarejax.io.networks.attributes import Attributes, Described, Link, Node, is_true
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, tidy
from rarejax.io.xml import Element

# These are the format's own. Ports only say where an edge is drawn.
_OWN_ATTRIBUTES = ("id", "source", "target", "directed", "edgedefault", "sourceport", "targetport")
_HARMLESS_TAGS = ("desc", "port")
_CHILDREN = {
    "graphml": ("key", "graph", "data"),
    "graph": ("node", "edge", "data"),
    "node": ("data",),
    "edge": ("data",),
}
_YED_LABELS = ("NodeLabel", "EdgeLabel")


def read(root: Element) -> Described:
    """The network in a GraphML file."""
    graphs = root.children_tagged("graph")
    if len(graphs) != 1:
        raise root.place.error(f"The file must hold one <graph>, not {len(graphs)}.")
    graph = graphs[0]
    for element in (root, graph, *graph.children):
        _check_children(element)
    keys = _Keys(root)

    by_default = graph.attributes.get("edgedefault", "undirected").strip().casefold()
    if by_default not in ("directed", "undirected"):
        raise graph.place.error(f"edgedefault is 'directed' or 'undirected', not {by_default!r}.")
    links = []
    for edge in graph.children_tagged("edge"):
        stated = edge.attributes.get("directed", str(by_default == "directed"))
        directed = is_true(Cell(stated, edge.place))
        ends = edge["source"], edge["target"]
        links.append(Link(*ends, edge.attributes.get("id"), edge.place, keys.of(edge), directed))
    nodes = [Node(node["id"], node.place, keys.of(node)) for node in graph.children_tagged("node")]
    return Described(Place(root.place.path), nodes, links, keys.data_of(root) | keys.of(graph))


def _check_children(element: Element) -> None:
    if element.tag not in _CHILDREN:
        return
    for child in element.children:
        is_nested_graph = child.tag == "graph" and element.tag != "graphml"
        if child.tag in ("hyperedge", "locator") or is_nested_graph:
            raise child.place.error("Hyperedges and nested graphs are not supported.")
        if child.tag not in (*_CHILDREN[element.tag], *_HARMLESS_TAGS):
            raise child.place.error(f"<{child.tag}> has no meaning in a GraphML <{element.tag}>.")


class _Keys:
    """The attributes that a file declares."""

    def __init__(self, root: Element) -> None:
        keys = root.children_tagged("key")
        self._names = {
            key["id"]: key.attributes.get("attr.name", key["id"]).strip() for key in keys
        }
        self._defaults: dict[str, Attributes] = {"graph": {}, "node": {}, "edge": {}}
        for key in keys:
            for tag, defaults in self._defaults.items():
                if key.attributes.get("for", "all") in ("all", tag):
                    for default in key.children_tagged("default"):
                        defaults |= self._value(key["id"], default)

    def of(self, element: Element) -> Attributes:
        """The data of a node, an edge or the graph, with the keys' defaults where it has none."""
        # Some programs write the data as XML attributes of the element itself.
        inline = {
            name: Cell(tidy(text), element.place)
            for name, text in element.attributes.items()
            if name not in _OWN_ATTRIBUTES and not name.startswith("parse.") and text.strip()
        }
        return self._defaults[element.tag] | inline | self.data_of(element)

    def data_of(self, element: Element) -> Attributes:
        attributes: Attributes = {}
        for data in element.children_tagged("data"):
            if data["key"] not in self._names:
                raise data.place.error(f"The key {data['key']!r} is undefined.")
            for name, cell in self._value(data["key"], data).items():
                first = attributes.setdefault(name, cell)
                if first.text != cell.text and not data.children:
                    raise data.place.error(f"The attribute {name!r} is given twice.")
        return attributes

    def _value(self, key: str, element: Element) -> Attributes:
        text = tidy(element.text)
        if text:
            return {self._names[key]: Cell(text, element.place)}
        # yEd keeps a label among its drawing data.
        labels = [
            tidy(label.text)
            for shape in element.children
            for label in shape.children
            if label.tag in _YED_LABELS and label.text
        ]
        return {"label": Cell(labels[0], element.place)} if labels else {}
