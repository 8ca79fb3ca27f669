"""XML as a tree whose elements know their file and line. Entities are refused and nothing is
fetched.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote
from xml.parsers import expat

from rarejax.io import limits
from rarejax.io.text import Place, decode, read_bytes

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_ENCODING = re.compile(rb"\A\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_INCLUDE = "http://www.w3.org/2001/XInclude include"
_POINTER = re.compile(r"xpointer\(((?:/[\w*-]+)+)\)")


@dataclass(eq=False, slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    place: Place
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def __getitem__(self, attribute: str) -> str:
        if not (value := self.attributes.get(attribute, "").strip()):
            raise self.place.error(f"<{self.tag}> needs the attribute {attribute!r}.")
        return value


@dataclass
class _Budget:
    includes: int = limits.INCLUDES
    size: int = limits.FILE_BYTES


def parse(path: str, data: bytes | None = None) -> Element:
    """The root element, with XIncludes of files in the same folder or below it put in their place."""
    data = read_bytes(path) if data is None else data
    return _parse(path, data, Path(path).resolve().parent, (), _Budget(), 0)


def _parse(
    path: str, data: bytes, folder: Path, open_files: tuple[Path, ...], budget: _Budget, depth: int
) -> Element:
    budget.size -= len(data)
    declared = _ENCODING.match(data)
    text = decode(data, Place(path), declared[1].decode() if declared else None)
    text = _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)
    parser = expat.ParserCreate("utf-8", " ")
    parser.buffer_text = True
    stack = [Element("", {}, Place(path))]
    includes: list[tuple[Element, Element, int]] = []

    def here() -> Place:
        return Place(path, parser.CurrentLineNumber)

    def start(tag: str, attributes: dict[str, str]) -> None:
        if depth + len(stack) > limits.NESTING:
            raise here().error(f"Elements are nested deeper than the limit of {limits.NESTING}.")
        element = Element(tag.rpartition(" ")[2], attributes, here())
        if tag == _INCLUDE:
            includes.append((stack[-1], element, depth + len(stack)))
        stack[-1].children.append(element)
        stack.append(element)

    def characters(content: str) -> None:
        if not content.isspace():
            stack[-1].text += content

    def entity(name: str, *_: object) -> None:
        raise here().error(f"The entity {name!r} is not supported. Write its text in place.")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = characters
    parser.EntityDeclHandler = entity
    parser.SkippedEntityHandler = entity
    try:
        parser.Parse(text.encode(), True)
    except expat.ExpatError as error:
        raise Place(path, error.lineno).error(
            f"Malformed XML: {expat.ErrorString(error.code)}."
        ) from None
    open_files = (*open_files, Path(path).resolve())
    found = {
        element: _included(element, folder, open_files, budget, level)
        for _, element, level in includes
    }
    for parent in {parent for parent, _, _ in includes}:
        parent.children = [new for child in parent.children for new in found.get(child, [child])]
    if len(stack[0].children) != 1:
        raise Place(path, 1).error("The file must have one root element.")
    return stack[0].children[0]


def _included(
    element: Element, folder: Path, open_files: tuple[Path, ...], budget: _Budget, depth: int
) -> Iterable[Element]:
    href = element["href"]
    place = element.place
    target = Path(place.path).parent / unquote(href).replace("\\", "/")
    if ":" in href or "\0" in str(target) or not target.resolve().is_relative_to(folder):
        raise place.error(
            f"Only files in the model's folder or below it can be included, not {href!r}."
        )
    if target.resolve() in open_files:
        raise place.error(f"{href!r} includes itself.")
    if not target.is_file():
        raise place.error(f"The included file {href!r} does not exist.")
    if element.attributes.get("parse", "xml") != "xml":
        raise place.error("Only includes with parse='xml' are supported.")
    budget.includes -= 1
    if budget.includes < 0 or budget.size < 0:
        raise place.error(
            f"The includes pass the limit of {limits.INCLUDES:,} files or"
            f" {limits.FILE_BYTES >> 20} MiB."
        )
    chosen = [_parse(str(target), read_bytes(target), folder, open_files, budget, depth)]
    if (pointer := element.attributes.get("xpointer")) is None:
        return chosen
    if not (match := _POINTER.fullmatch(pointer.strip())):
        raise place.error(
            f"The xpointer {pointer!r} is not supported. Use a plain path: xpointer(/opsa-mef/*)."
        )
    chosen = [Element("", {}, place, chosen)]
    for step in match[1].split("/")[1:]:
        chosen = [
            child for parent in chosen for child in parent.children if step in ("*", child.tag)
        ]
    if not chosen:
        raise place.error(f"The xpointer {pointer!r} selects nothing in {href!r}.")
    return chosen
