"""What each column of a table holds, from the words at its head."""

import difflib
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rarejax.io.tables.numbers import is_blank, is_number
from rarejax.io.tables.sheets import Cell, Row, Sheet

_PARAMETERS = {
    "law": "law, distribution, dist, law type, distribution type",
    "rate": "rate, lambda, λ, rate lambda, rate λ, hazard rate",
    "mean": "mean, mean time, average",
    "std": "std, sd, stdev, std dev, standard deviation",
    "low": "low, min, minimum",
    "high": "high, max, maximum",
    "loc": "loc",
    "mu": "mu, μ",
    "sigma": "sigma, σ",
    "beta": "beta, β",
    "shape": "shape, shape parameter, shape beta, shape β",
    "scale": "scale, scale parameter, eta, η, scale eta, scale η, characteristic life",
    "stages": "stages",
    "value": "value",
}
_LIFE = {
    "probability": (
        "probability, prob, p, q, pfd, failure probability, probability of failure, unreliability"
    ),
    "mean": "mtbf, mttf, mean life, mean time to failure, mean time between failures",
    "fit": "fit, fits, fit rate",
}
_REPAIR = {
    "repair mean": "mttr, repair time, mean repair time, mean time to repair",
    "repair rate": "repair rate mu",
}
_STRUCTURE = {
    "source": (
        "source, from, u, tail, start, node1, node a, from node, source node, start node, src"
    ),
    "target": (
        "target, to, v, head, end, node2, node b, to node, target node, end node, dst, destination"
    ),
    "cut set": (
        "cut set, cut sets, minimal cut set, minimal cut sets, mcs, cut set id, cut set no, set"
    ),
    "path set": "path set, path sets, minimal path set, minimal path sets",
    "members": "members, events, components, basic events",
    "unit": "unit, units, time unit",
}
# In order of preference, where a table has several.
_NAMES = "name, component name, event name, component, basic event, event, member, component id, event id, tag, edge, link, item, id"  # noqa: E501
_NUMBERED = re.compile(r"(member|event|component|basicevent|be)\d+")
_UNIT = re.compile(
    r"\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:\b|_)((?:per|in)[ _].*)|(/.*|%)|[ _,](h|hrs?|hours|days|years))\s*$"
)
_SUSPECT = re.compile(
    "rate|time|interval|test|factor|quantity|qty|count|numberof|prob|repair|fail|mt[bt]|reliab|avail|duty|"
    "coverage|locat|shift|offset|gamma|alpha|median|required|spare|crew|direct"
)


def _squeezed(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).casefold())


def _meanings(table: dict[str, str], *prefixes: str, field: str = "{}") -> dict[str, str]:
    return {
        _squeezed(prefix + word): field.format(name)
        for name, words in table.items()
        for word in words.split(",")
        for prefix in prefixes or ("",)
    }


_FIELDS = (
    _meanings(_PARAMETERS, "", "life", "lifetime", "failure", "weibull")
    | _meanings(_PARAMETERS, "repair", field="repair {}")
    | _meanings(_LIFE | _REPAIR | _STRUCTURE | {"name": _NAMES})
)
_PREFERENCE = [_squeezed(word) for word in _NAMES.split(",")]
DATA = frozenset({*_PARAMETERS, *_LIFE, *(f"repair {name}" for name in _PARAMETERS)})


class Column(NamedTuple):
    head: Cell
    field: str | None
    word: str
    unit: str


def column(cell: Cell) -> Column:
    text = " ".join(cell.text.casefold().split())
    unit = ""
    if (
        _squeezed(text.replace("%", "percent")) not in _FIELDS
        and (match := _UNIT.search(text))
        and match.start()
    ):
        text = text[: match.start()]
        unit = next(part for part in match.groups() if part is not None)
        if (
            _squeezed(unit) in _FIELDS and _squeezed(unit) != "fit"
        ):  # A symbol, as in "Failure rate (λ)".
            unit = ""
    word = _squeezed(text)
    return Column(cell, "member" if _NUMBERED.fullmatch(word) else _FIELDS.get(word), word, unit)


def _columns(row: Row) -> dict[int, Column]:
    columns = {j: column(cell) for j, cell in row.items()}
    fields = {c.field for c in columns.values()}
    # "Components, Probability" lists no sets.
    if fields & DATA and not fields & {"name", "cut set", "path set"}:
        plurals = {j: c for j, c in columns.items() if c.field == "members" and c.word != "members"}
        columns |= {j: c._replace(field="name", word=c.word[:-1]) for j, c in plurals.items()}
    return columns


def kind_of(row: Row) -> str | None:
    """`"edges"`, `"components"` or `"sets"`, if `row` is the header of such a table."""
    columns = _columns(row).values() if len(row) < 1000 else ()
    fields = {c.field for c in columns}
    words = {c.word for c in columns}
    if {"source", "target"} <= fields:
        return "edges"
    # "Event 1, Event 2" is a header, but "BE1, BE2" is more likely to be a set itself.
    numbered = {"member1", "event1", "component1", "basicevent1"} & words
    if numbered or "members" in words or (fields & {"cut set", "path set"} and "set" not in words):
        return "sets"
    if "name" in fields and fields & DATA:
        return "components"
    return "sets" if fields & {"members", "cut set"} else None


@dataclass
class Table:
    kind: str
    sheet: Sheet
    columns: dict[int, Column]
    rows: list[Row]

    def find(self, field: str) -> int | None:
        """The position of the one column that holds `field`."""
        found = [j for j, c in self.columns.items() if c.field == field]
        if field == "name":
            best = min((_PREFERENCE.index(self.columns[j].word) for j in found), default=0)
            found = [j for j in found if self.columns[j].word == _PREFERENCE[best]]
        if len(found) > 1:
            first, second = (self.columns[j].head for j in found[:2])
            raise second.place.error(
                f"{first.text!r} and {second.text!r} give the same thing. Keep one."
            )
        return found[0] if found else None

    def is_total(self, row: Row) -> bool:
        return row is self.rows[-1] and next(iter(row.values())).text.casefold().rstrip(":") in (
            "total",
            "totals",
        )

    def warn_of_unread_numbers(self) -> None:
        """Descriptions and costs are passed over quietly, but not a column that may be meant to
        count.
        """
        for j, c in self.columns.items():
            suspect = c.field is None and (
                _SUSPECT.search(c.word) or difflib.get_close_matches(c.word, _FIELDS, 1, 0.8)
            )
            if suspect and any(j in row and is_number(row[j]) for row in self.rows):
                warnings.warn(
                    f"{c.head.place}: The column {c.head.text!r} is not one that is read.",
                    stacklevel=1,
                )


def headed(sheet: Sheet) -> Table | None:
    """The table under the sheet's header. Titles above it, comments and repeats of the header are
    left out.
    """
    found = [(i, kind) for i, row in enumerate(sheet.rows[:100]) if (kind := kind_of(row))]
    if not found:
        return None
    # A title such as "Components" or "Cut sets" looks like a header of one column.
    start, kind = next((pair for pair in found if len(sheet.rows[pair[0]]) > 1), found[0])
    header = sheet.rows[start]
    return Table(
        kind, sheet, _columns(header), list(_body(sheet.rows[start + 1 :], header, kind != "sets"))
    )


def _body(rows: list[Row], header: Row, bounded: bool) -> Iterator[Row]:
    heads = {j: cell.text.casefold() for j, cell in header.items()}
    last = max(header)
    for row in rows:
        if is_comment(row) or {j: cell.text.casefold() for j, cell in row.items()} == heads:
            continue
        for j in (
            j for j in row if bounded and j > last and not is_blank(row[j]) and is_number(row[j])
        ):
            raise row[j].place.error(
                f"{row[j].text!r} has no header above it."
                " If a number has a decimal comma, put it in quotes."
            )
        yield row


def is_comment(row: Row) -> bool:
    first = next(iter(row.values())).text
    return first.startswith(("# ", "//")) or (
        len(row) == 1 and first.startswith("#") and not first[1:2].isdigit()
    )
