"""The names in the cells of a list of sets.

Names may hold spaces, and spaces may separate names, so the text alone can be ambiguous. The
`known` names, which are those of the component tables, then settle how it is read.
"""

import difflib
import re
from collections.abc import Collection

from rarejax.io.tables.sheets import Cell, tidy

_MEMBER_SEPARATOR = re.compile(r"\s*(?:[,;*&]|\sAND\s)\s*")
_WORD_SEPARATOR = re.compile(r"[\s,;*&]+")
_PLAIN_NAME = re.compile(r"[\w.-]+")
_IN_BRACKETS = re.compile(r"^[{(](.*)[})]$")
# The similarity, as `difflib` measures it, from which a phrase is a misspelt name and not a title.
_MISSPELLING_SIMILARITY = 0.7


def is_list(cell: Cell, known: Collection[str]) -> bool:
    """Whether a cell holds several names with signs between them, as `A * B` does."""
    return cell.text not in known and bool(_MEMBER_SEPARATOR.search(cell.text))


def most_names_in(cell: Cell) -> int:
    """A bound on the number of names in a cell, which is found without splitting it."""
    if cell.text.isalnum():
        return 1
    separators = sum(map(cell.text.count, ",;*&"))
    return 1 + (separators or cell.text.count(" "))


def resembles_no_name(cells: Collection[Cell], known: Collection[str]) -> bool:
    """Whether nothing in some cells is a known name, or a misspelling of one."""
    texts = [cell.text for cell in cells]
    if any(word in known for word in (*texts, *_WORD_SEPARATOR.split(" ".join(texts)))):
        return False
    if any(name in known for text in texts for name in _MEMBER_SEPARATOR.split(text)):
        return False
    return not any(
        difflib.get_close_matches(text, known, 1, _MISSPELLING_SIMILARITY) for text in texts
    )


def names_in(cell: Cell, known: Collection[str], *, spaces_join: bool) -> list[str]:
    """The members in one cell, such as `A`, `{A * B}` or `A B`.

    `spaces_join` says that the list has other separators, and so that a space lies within a name.
    """
    if cell.text in known or _PLAIN_NAME.fullmatch(cell.text):
        return [cell.text]
    listed = _IN_BRACKETS.sub(r"\1", cell.text).strip()
    names = [tidy(name).strip("'\"") for name in _MEMBER_SEPARATOR.split(listed) if name]
    if len(names) != 1 or names[0] in known:
        return names

    # With no other separator, spaces may lie between names or within one.
    words = names[0].split()
    if len(words) <= 1:
        return names
    if not known and not spaces_join:
        raise cell.place.error(
            f"{cell.text!r} may be a title, one name or several. Give a component table,"
            " or a header 'cut set' and commas between the names."
        )
    return words if any(word in known for word in words) else names
