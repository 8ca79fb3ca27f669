"""XML as a tree whose elements know their file and line.

A model may come from anyone, so entities are refused and nothing is fetched. XInclude and
Open-PSA's own <include file="..."/> work only for files in the model's own folder or below it.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

from rarejax.io import limits
from rarejax.io.limits import Budget
from rarejax.io.place import Place
from rarejax.io.text import decode

_DECLARATION = re.compile(r"\A\s*<\?xml\s[^>]*\?>")
_DECLARED_ENCODING = re.compile(rb"\A\s*<\?xml\s[^>]*encoding\s*=\s*[\"']([\w.-]+)")
_NAMESPACE_SEPARATOR = " "
_INCLUDE_TAG = f"http://www.w3.org/2001/XInclude{_NAMESPACE_SEPARATOR}include"
_PLAIN_XPOINTER = re.compile(r"xpointer\(((?:/[\w*-]+)+)\)")


@dataclass(eq=False, slots=True)
class Element:
    """An XML element. Its tag has no namespace, and text that is all white space is dropped."""

    tag: str
    attributes: dict[str, str]
    place: Place
    children: list["Element"] = field(default_factory=list)
    text: str = ""

    def __getitem__(self, attribute: str) -> str:
        """The value of an attribute that must be there and must not be blank."""
        value = self.attributes.get(attribute, "").strip()
        if not value:
            raise self.place.error(f"<{self.tag}> needs the attribute {attribute!r}.")
        return value

    def children_tagged(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]


def parse(path: str, data: bytes, budget: Budget, read: Callable[[str], bytes]) -> Element:
    """The root element of a file, with its includes put in their places. `read` fetches those."""
    loader = _Loader(Path(path).resolve().parent, budget, read)
    return loader.load(path, data, open_files=(), depth=0)


class _Include(NamedTuple):
    """An include that is still to be replaced."""

    element: Element
    parent: Element
    depth: int


class _TreeBuilder:
    """Builds the tree of one file from Expat's events.

    `depth` is the number of elements around the include that named the file.
    """

    def __init__(self, path: str, depth: int) -> None:
        self.includes: list[_Include] = []
        self._path = path
        self._depth = depth
        self._open_elements = [Element("", {}, Place(path))]
        self._parser = expat.ParserCreate("utf-8", _NAMESPACE_SEPARATOR)
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._characters
        self._parser.EntityDeclHandler = self._refuse_entity
        self._parser.SkippedEntityHandler = self._refuse_entity

    def build(self, text: str) -> Element:
        """A nameless element whose child is the file's root."""
        try:
            self._parser.Parse(text.encode(), True)
        except expat.ExpatError as error:
            place = Place(self._path, error.lineno)
            raise place.error(f"Malformed XML: {expat.ErrorString(error.code)}.") from None
        finally:
            # The parser's handlers refer back to this object, and the cycle would keep the tree.
            del self._parser
        return self._open_elements[0]

    def _here(self) -> Place:
        return Place(self._path, self._parser.CurrentLineNumber)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        place = self._here()
        depth = self._depth + len(self._open_elements)
        if depth > limits.NESTING:
            raise place.error(f"Elements are nested deeper than the limit of {limits.NESTING}.")
        element = Element(tag.rpartition(_NAMESPACE_SEPARATOR)[2], attributes, place)
        parent = self._open_elements[-1]
        if tag == _INCLUDE_TAG or (element.tag == "include" and "file" in attributes):
            self.includes.append(_Include(element, parent, depth))
        parent.children.append(element)
        self._open_elements.append(element)

    def _end(self, tag: str) -> None:
        self._open_elements.pop()

    def _characters(self, text: str) -> None:
        if not text.isspace():
            self._open_elements[-1].text += text

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise self._here().error(f"The entity {name!r} is not supported. Write its text in place.")


@dataclass
class _Loader:
    """Loads one file and all that it includes, within the limits."""

    folder: Path
    budget: Budget
    read: Callable[[str], bytes]
    includes_left: int = limits.INCLUDES

    def load(self, path: str, data: bytes, open_files: tuple[Path, ...], depth: int) -> Element:
        """The root of a file, which `open_files` include one within another."""
        text = _text_without_declaration(data, path)
        self.budget.spend_elements(text.count("<") - text.count("</"), Place(path))
        limits.check(text.count("="), limits.CELLS, "XML attributes", Place(path))
        builder = _TreeBuilder(path, depth)
        document = builder.build(text)

        open_files = (*open_files, Path(path).resolve())
        replacements = {
            include.element: self._included(include, open_files) for include in builder.includes
        }
        for parent in {include.parent for include in builder.includes}:
            parent.children = [
                new for child in parent.children for new in replacements.get(child, [child])
            ]
        if len(document.children) != 1:
            raise Place(path, 1).error("The file must have one root element.")
        return document.children[0]

    def _included(self, include: _Include, open_files: tuple[Path, ...]) -> list[Element]:
        """The elements that take the place of an include."""
        target = self._target(include.element, open_files)
        self.includes_left -= 1
        if self.includes_left < 0:
            raise include.element.place.error(
                f"The includes pass the limit of {limits.INCLUDES:,} files."
            )
        root = self.load(str(target), self.read(str(target)), open_files, include.depth)
        return _selected(include.element, root)

    def _target(self, include: Element, open_files: tuple[Path, ...]) -> Path:
        """The file that an include names, provided that it may be included."""
        href = include["file" if "file" in include.attributes else "href"]
        place = include.place
        target = Path(place.path).parent / unquote(href).replace("\\", "/")
        # A colon means a URL or a drive letter.
        is_plain_path = ":" not in href and "\0" not in str(target)
        if not is_plain_path or not target.resolve().is_relative_to(self.folder):
            raise place.error(
                f"Only files in the model's folder or below it can be included, not {href!r}."
            )
        if target.resolve() in open_files:
            raise place.error(f"{href!r} includes itself.")
        if not target.is_file():
            raise place.error(f"The included file {href!r} does not exist.")
        if include.attributes.get("parse", "xml") != "xml":
            raise place.error("Only includes with parse='xml' are supported.")
        return target


def _text_without_declaration(data: bytes, path: str) -> str:
    """The file's text, without the declaration whose encoding no longer applies to it."""
    declared = _DECLARED_ENCODING.match(data)
    text = decode(data, Place(path), declared[1].decode() if declared else None)
    # Its line breaks stay, so that line numbers are those of the file.
    return _DECLARATION.sub(lambda match: "\n" * match[0].count("\n"), text)


def _selected(include: Element, root: Element) -> list[Element]:
    """The elements of an included file that the include's xpointer picks, or else its root."""
    pointer = include.attributes.get("xpointer")
    if pointer is None:
        return [root]
    match = _PLAIN_XPOINTER.fullmatch(pointer.strip())
    if not match:
        raise include.place.error(
            f"The xpointer {pointer!r} is not supported. Use a plain path: xpointer(/opsa-mef/*)."
        )
    candidates = [root]
    chosen = []
    for step in match[1].split("/")[1:]:
        chosen = [element for element in candidates if step in ("*", element.tag)]
        candidates = [child for element in chosen for child in element.children]
    if not chosen:
        raise include.place.error(
            f"The xpointer {pointer!r} selects nothing in {root.place.path!r}."
        )
    return chosen
