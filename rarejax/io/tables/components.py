"""Component tables: a name in each row, with its data."""

from collections.abc import Iterable

import jax
import numpy as np

from rarejax.io.tables.headers import Table
from rarejax.io.tables.laws import Entry, Laws


def entries(table: Table) -> list[tuple[str, Entry]]:
    """Rows without data, such as headings and notes, come back with neither life nor repair."""
    laws = Laws(table)
    name = table.find("name")
    found = []
    for row in table.rows:
        first = next(iter(row.values()))
        if table.is_total(row):
            continue
        entry = laws.entry(row, row[name].place if name in row else first.place)
        if name in row:
            found.append((row[name].text, entry))
        elif entry.life is not None or entry.repair is not None:
            raise first.place.error("This row has data but no name.")
    return found


def joined(pairs: Iterable[tuple[str, Entry]]) -> dict[str, Entry]:
    """By name. A component may be listed twice if the two do not disagree."""
    known: dict[str, Entry] = {}
    for name, entry in pairs:
        if (first := known.setdefault(name, entry)) is entry:
            continue
        if not all(
            a is None or b is None or _equal(a, b)
            for a, b in zip(first[:2], entry[:2], strict=True)
        ):
            raise entry.place.error(
                f"{name!r} is listed twice with different data. It was first at {first.place}."
            )
        life, repair = (b if a is None else a for a, b in zip(first[:2], entry[:2], strict=True))
        known[name] = Entry(life, repair, first.place)
    return known


def _equal(a: object, b: object) -> bool:
    return type(a) is type(b) and np.array_equal(jax.tree.leaves(a), jax.tree.leaves(b))
