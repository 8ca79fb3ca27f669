"""What the user says of the columns, with `column=` and `ignore=`."""

from collections.abc import Iterable, Mapping
from typing import Any

from rarejax.core.errors import ModelError, listing, suggestion
from rarejax.io import units
from rarejax.io.place import Place
from rarejax.io.tables.columns import CHOSEN, DATA_FIELDS, IGNORED, Column, column_of, split_unit
from rarejax.io.tables.sheets import Cell, tidy

_COMMON_ROLES = (
    *("name", "probability", "rate", "mtbf", "mttr", "availability", "error factor", "unit"),
    *("label", "source", "target", "cut set", "path set"),
)
_MOST_COLUMNS_SHOWN = 60


def _key(heading: str) -> str:
    return " ".join(tidy(heading).casefold().split())


class Choices:
    """The roles that the user gives to headings, and the headings that the user leaves out.

    A role is any heading that is understood, with or without a unit. So to give one is to rename
    the column. A choice applies to every table that has its heading.
    """

    def __init__(self, column: Any = None, ignore: Any = None) -> None:
        self._roles: dict[str, Column] = {}
        self._unused: dict[str, str] = {}
        self._seen: dict[str, None] = {}
        for role, heading in _pairs(column):
            self._add(heading, _role(role))
        for heading in _texts(ignore):
            self._add(heading, Column(Cell(heading, Place("ignore")), IGNORED, "", rank=CHOSEN))

    def _add(self, heading: str, role: Column) -> None:
        first = self._roles.setdefault(_key(heading), role)
        if first[1:] != role[1:]:
            raise ModelError(f"The column {heading!r} is given two roles. Give it one.")
        self._unused[_key(heading)] = heading

    def column_of(self, head: Cell) -> Column:
        """What the column under `head` holds, by the user's word or else by its own."""
        role = self._roles.get(_key(head.text)) if self._roles else None
        if role is None:
            return column_of(head)
        _, own_unit = split_unit(head.text)
        # A bracket that is no unit, as in "Q (2019)", belongs to the name that the user has given.
        is_unit = units.parse(own_unit) is not None or own_unit.startswith(("per", "/", "1/"))
        return role._replace(head=head, unit=role.unit or (own_unit if is_unit else ""))

    def meet(self, headings: Iterable[str]) -> None:
        """Record the headings of a table that is read."""
        for heading in headings:
            self._seen[heading] = None
            self._unused.pop(_key(heading), None)

    def ignores(self, text: str) -> bool:
        """Whether the user leaves out a title, a sheet or an attribute. It then counts as met."""
        role = self._roles.get(_key(text))
        if role is None or role.field != IGNORED:
            return False
        self._unused.pop(_key(text), None)
        return True

    def check_all_are_used(self) -> None:
        """Refuse a choice whose heading no table has."""
        for heading in self._unused.values():
            known = f"The columns are {shown(self._seen)}." if self._seen else ""
            hint = suggestion(heading, self._seen)
            cause = f"column= or ignore= names {heading!r}, but no table has such a column."
            raise ModelError(" ".join(filter(None, [cause, hint, known])))


def shown(headings: Iterable[str]) -> str:
    """A table's headings, for a message."""
    return listing((heading[:60] for heading in headings), _MOST_COLUMNS_SHOWN)


def _role(text: str) -> Column:
    role = column_of(Cell(text, Place("column")))
    if role.field is None:
        hint = suggestion(text, _COMMON_ROLES)
        raise ModelError(
            f"{text!r} is not a role for a column. {hint + ' ' if hint else ''}The roles include"
            f" {listing(_COMMON_ROLES, len(_COMMON_ROLES))}, and one may have a unit, as in"
            " 'rate per year'."
        )
    if role.unit and role.field not in DATA_FIELDS:
        raise ModelError(f"The role {text!r} has a unit, which only a column of data can have.")
    return role._replace(rank=CHOSEN)


def _pairs(column: Any) -> list[tuple[str, str]]:
    """Each role with its heading, from a mapping or from texts like `"name=Unit ID"`."""
    if isinstance(column, Mapping):
        return [(str(role), each) for role, given in column.items() for each in _texts(given)]
    pairs = []
    for text in _texts(column):
        role, _, heading = text.partition("=")
        if not role.strip() or not heading.strip():
            raise ModelError(
                f"{text!r} needs a role and a heading, as in column={{'name': 'Unit ID'}}."
            )
        pairs.append((role.strip(), heading))
    return pairs


def _texts(given: Any) -> list[str]:
    if given is None:
        return []
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    return [str(each) for each in ([given] if is_one else given)]
