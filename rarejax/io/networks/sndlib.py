"""The networks of SNDlib, in its native text format and in XML.

Only the nodes and the links bear on whether the network is connected. Coordinates, capacities,
costs, demands and admissible paths are for network design, and the format has no failure data. Its
links go both ways.
"""

import re

from rarejax.io import limits
from rarejax.io.networks.attributes import Described, Link, Node
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, tidy
from rarejax.io.xml import Element

_OPENING = re.compile(r"\s*\?SNDlib|(\s*#[^\n]*\n)*\s*(NODES|META)\s*\(")
_SECTION = re.compile(r"([A-Z_]+)\s*\(\s*(\))?")
_NODE = re.compile(r"([^\s()]+)\s*(\([^()]*\))?")
_LINK = re.compile(r"([^\s()]+)\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)[^()]*(\([^()]*\))?")
_SECTIONS_FOR_DESIGN = ("META", "DEMANDS", "ADMISSIBLE_PATHS")
_TAGS_FOR_DESIGN = (
    *("coordinates", "source", "target", "routingCost", "setupCost"),
    *("preInstalledModule", "additionalModules"),
)
_SAMPLED_CHARACTERS = 2**12


def is_native(text: str) -> bool:
    return bool(_OPENING.match(text[:_SAMPLED_CHARACTERS]))


def is_xml(root: Element) -> bool:
    return root.tag == "network" and bool(root.children_tagged("networkStructure"))


def read_native(text: str, path: str) -> Described:
    """The network in a file of sections such as `LINKS ( L1 ( A B ) ... )`."""
    limits.check(text.count("\n"), limits.CELLS, "lines", Place(path))
    described = Described(Place(path), nodes=[], links=[], attributes={})
    section = None
    depth = 0
    for number, line in enumerate(text.splitlines(), 1):
        content = line.partition("#")[0].strip()
        place = Place(path, number)
        if not content or content.startswith("?"):
            continue
        if depth == 0:
            section = _section(content, place)
        elif section in ("NODES", "LINKS") and content != ")":
            _add_record(described, section, content, place)
        depth += content.count("(") - content.count(")")
    if depth:
        raise Place(path).error(f"The section {section} is not closed.")
    return described


def _section(content: str, place: Place) -> str:
    opening = _SECTION.fullmatch(content)
    if not opening or opening[1] not in ("NODES", "LINKS", *_SECTIONS_FOR_DESIGN):
        raise place.error(f"{content[:60]!r} opens no section of an SNDlib network.")
    return opening[1]


def _add_record(described: Described, section: str, content: str, place: Place) -> None:
    record = (_NODE if section == "NODES" else _LINK).fullmatch(content)
    if not record:
        example = "Berlin ( 13.4 52.5 )" if section == "NODES" else "L1 ( Berlin Bonn ) 0 0 0 0 ( )"
        raise place.error(f"A line of {section} is like {example!r}, not {content[:60]!r}.")
    if section == "NODES":
        described.nodes.append(Node(record[1], place, {}))
    else:
        described.links.append(Link(record[2], record[3], record[1], place, {}))
    count = max(len(described.nodes), len(described.links))
    limits.check(count, limits.COMPONENTS, "nodes or edges", place)


def read_xml(root: Element) -> Described:
    """The network under a root <network>. Any other child of a node or a link is an attribute."""

    def listed(group: str, tag: str) -> list[Element]:
        structures = root.children_tagged("networkStructure")
        groups = [each for structure in structures for each in structure.children_tagged(group)]
        return [element for each in groups for element in each.children_tagged(tag)]

    def attributes(element: Element) -> dict[str, Cell]:
        others = [child for child in element.children if child.tag not in _TAGS_FOR_DESIGN]
        return {child.tag: Cell(tidy(child.text) or "…", child.place) for child in others}

    def end(link: Element, tag: str) -> str:
        found = link.children_tagged(tag)
        if len(found) != 1:
            raise link.place.error(f"A <link> needs one <{tag}>.")
        return tidy(found[0].text)

    nodes = [Node(node["id"], node.place, attributes(node)) for node in listed("nodes", "node")]
    links = [
        Link(end(link, "source"), end(link, "target"), link["id"], link.place, attributes(link))
        for link in listed("links", "link")
    ]
    return Described(Place(root.place.path), nodes, links, attributes={})
