"""A row's cells as a probability or a lifetime law, and a law of repair."""

import inspect
import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from rarejax import dist
from rarejax.core.errors import ModelError, listing, unknown
from rarejax.io.tables.headers import DATA, Column, Table
from rarejax.io.tables.numbers import Numbers, is_blank
from rarejax.io.tables.sheets import Cell, Row
from rarejax.io.text import Place

_LAWS: dict[str, Any] = {
    name.lower(): getattr(dist, name)
    for name in "Constant Erlang Exponential Frechet Gamma Gumbel LogNormal Lomax Normal Pareto Uniform Weibull".split()  # noqa: SIM905
}
_ALIASES = {
    "exp": "exponential",
    "expon": "exponential",
    "lognorm": "lognormal",
    "gaussian": "normal",
}
_RENAMED = {("weibull", "beta"): "shape", ("normal", "mu"): "mean", ("normal", "sigma"): "std"}
_CALL = re.compile(r"([^()]+)\((.*)\)")
_SPELLINGS = {
    1 / 3600: "s sec second",
    1 / 60: "min minute",
    1: "h hr hour",
    24: "d day",
    168: "week",
    730: "month",
    8760: "a y yr year",
    1e6: "millionhour 106h 106hour 1e6h 1e6hour fpmh",
    1e9: "fit",
}
_HOURS = {word: hours for hours, words in _SPELLINGS.items() for word in words.split()}
_TIMES = {"mean", "std", "low", "high", "loc", "scale", "value"}


class Entry(NamedTuple):
    """What one row says of one component."""

    life: Any
    """A probability, a law or `None`."""
    repair: Any
    place: Place


def _unit(column: Column, text: str, place: Place) -> float | None:
    """What takes the column's numbers to hours or fractions, or `None` if its unit of time is not
    stated.
    """
    field = str(column.field).removeprefix("repair ")
    word = re.sub(
        r"\^?-1$|⁻¹$|^(failures|repairs)?[ _]*(1? ?/|per\b|per_|in\b|in_)",
        "",
        text.casefold().strip(),
    )
    word = re.sub(r"[\W_]", "", word.replace("%", "percent").replace("⁶", "6"))
    if field == "probability" and word in ("", "demand", "percent", "fraction", "01"):
        return 0.01 if word == "percent" else 1.0
    if field == "fit":
        return 1e-9
    if not word:
        return None if field in _TIMES or field in ("rate", "mu") else 1.0
    hours = _HOURS.get(word, _HOURS.get(word.removesuffix("s")))
    if hours is not None and (
        field == "rate" or (field in _TIMES and hours < 1e6) or (field, hours) == ("mu", 1)
    ):
        return 1 / hours if field == "rate" else hours
    raise place.error(
        f"The unit {text!r} is not understood for {column.head.text!r}. Use hours, days or years."
    )


class Laws:
    """Reads the data columns of one table."""

    def __init__(self, table: Table) -> None:
        self._columns = {j: c for j, c in table.columns.items() if c.field in DATA}
        for column in self._columns.values():
            table.find(str(column.field))
        table.warn_of_unread_numbers()
        cells = (row[j] for row in table.rows for j in self._columns if j in row)
        self._table = table
        self._numbers = Numbers(cells, table.sheet.delimiter)
        self._units = {
            j: _unit(c, c.unit, c.head.place)
            for j, c in self._columns.items()
            if "law" not in str(c.field)
        }
        self._weibull = any(c.word.startswith("weibull") for c in self._columns.values())
        self._check_units()

    def _check_units(self) -> None:
        stated = [self._columns[j] for j, unit in self._units.items() if unit is not None]
        other = [
            c for c in stated if re.search("sec|min|day|week|month|y|^(per |1?/)?[sda]$", c.unit)
        ]
        for j in (j for j, unit in self._units.items() if unit is None and other):
            head = self._columns[j].head
            raise head.place.error(
                f"{other[0].head.text!r} states a unit, so give {head.text!r} its own too."
            )
        if other:
            cause = (
                f"{other[0].head.text!r} is converted to hours, so times given and printed are"
                " in hours."
            )
            warnings.warn(f"{other[0].head.place}: {cause}", stacklevel=1)
        units = (
            row[j]
            for j, c in self._table.columns.items()
            if c.field == "unit"
            for row in self._table.rows
            if j in row
        )
        for cell in (
            c
            for c in units
            if re.search(r"(?i)\b(year|yr|day|month|week|min|sec|fit|fpmh|million)|%", c.text)
        ):
            raise cell.place.error(
                f"The unit {cell.text!r} is not applied. State units in the headers:"
                " 'MTBF (years)'."
            )

    def entry(self, row: Row, place: Place) -> Entry:
        cells = {j: row[j] for j in self._columns if j in row and not is_blank(row[j])}
        sides: tuple[dict[str, int], dict[str, int]] = {}, {}
        for j in cells:
            field = str(self._columns[j].field)
            sides[field.startswith("repair ")][field.removeprefix("repair ")] = j
            self._check_split(row, j)
        life, repair = (
            self._value(side, row, side is sides[0]) if side else None for side in sides
        )
        return Entry(life, repair, place)

    def _check_split(self, row: Row, j: int) -> None:
        """An unquoted 0,001 in a comma-separated file is a 0 and then a 001."""
        after = row[j + 1].text if j + 1 in row and self._table.sheet.delimiter == "," else ""
        if row[j].text.isdecimal() and re.fullmatch(r"0\d+(?i:e-?\d+)?%?", after):
            raise row[j].place.error(
                f"Is {row[j].text},{after} one number? Put it in quotes, or use a decimal point."
            )

    def _value(self, fields: dict[str, int], row: Row, is_life: bool) -> Any:
        law = row[fields.pop("law")] if "law" in fields else None
        numbers = {
            field: self._numbers.read(
                row[j], small=field in ("probability", "shape"), unit=self._units[j] or 1.0
            )
            for field, j in fields.items()
        }
        first = law or row[next(iter(fields.values()))]
        if "fit" in numbers and "rate" not in numbers:
            numbers["rate"] = numbers.pop("fit")
        try:
            kind = (
                _kind(law, numbers, self._numbers)
                if law
                else "weibull"
                if self._weibull and is_life
                else None
            )
            return _made(
                kind if law or "shape" in numbers or "beta" in numbers else None, numbers, is_life
            )
        except ModelError as error:
            raise (
                error if str(error).startswith(first.place.path) else first.place.error(error)
            ) from None


def _kind(cell: Cell, numbers: dict[str, float], reader: Numbers) -> str | None:
    """The law that `cell` names. Arguments written with it, as in Weibull(2, 1000), are added to
    `numbers`.
    """
    call = _CALL.fullmatch(cell.text)
    name = re.sub(r"[\W_]", "", (call[1] if call else cell.text).casefold().replace("é", "e"))
    name = _ALIASES.get(name, name)
    if name in ("probability", "fixed", "constant", "demand") and numbers.keys() == {"probability"}:
        return None
    if name not in _LAWS:
        raise unknown("law", cell.text, _LAWS)
    if call:
        order = list(inspect.signature(_LAWS[name]).parameters)
        parts = call[2].split(";" if ";" in call[2] else ",")
        for i, (key, _, text) in enumerate(part.rpartition("=") for part in parts):
            key = key.strip().casefold() or (order[i] if i < len(order) else "")
            if not key or key in numbers:
                raise ModelError(
                    f"{cell.text!r} has too many arguments, or one that is given twice."
                )
            numbers[key] = reader.read(Cell(text.strip(), cell.place), small=";" not in call[2])
    return name


def _made(kind: str | None, numbers: dict[str, float], is_life: bool) -> Any:
    if kind is None and numbers.keys() == {"probability"}:
        if not 0 <= (p := numbers["probability"]) <= 1:
            raise ModelError(
                f"The probability is {p:g}, outside [0, 1]. For a percentage, add a % sign."
            )
        return p
    if kind in (None, "exponential") and numbers and numbers.keys() <= {"rate", "mean"}:
        return _exponential(numbers, is_life)
    if kind is None:
        if "probability" in numbers:
            raise ModelError(
                "The row has both a probability and a lifetime. Leave one of them empty."
            )
        raise ModelError(
            f"The row has {listing(numbers)} but names no law."
            " Add a 'law' column, with Weibull, say."
        )
    law = _LAWS[kind]
    numbers = {_RENAMED.get((kind, key), key): x for key, x in numbers.items()}
    forms: dict[tuple[str, ...], Callable[..., Any]] = {
        tuple(inspect.signature(law).parameters): law
    }
    if kind == "erlang":
        forms["stages", "mean"] = lambda stages, mean: law(
            stages, stages / mean if mean else math.inf
        )
    else:
        forms[("mean",) if kind == "constant" else ("mean", "std")] = law.from_moments
    for names, make in forms.items():
        if numbers.keys() == set(names):
            return make(**numbers)
    wanted = ", or ".join(" and ".join(names) for names in forms)
    raise ModelError(
        f"The {kind} law takes {wanted}, but the row has {listing(numbers) or 'nothing'}."
    )


def _exponential(numbers: dict[str, float], is_life: bool) -> Any:
    if numbers.get("mean", 1.0) <= 0:
        raise ModelError(f"A mean time must be positive, not {numbers['mean']:g}.")
    rate = numbers["rate"] if "rate" in numbers else 1 / numbers["mean"]
    if "mean" in numbers and abs(rate * numbers["mean"] - 1) > 0.01:
        raise ModelError(
            f"The rate {rate:g} and the mean time {numbers['mean']:g} disagree."
            " Leave one of them empty."
        )
    return 0.0 if rate == 0 and is_life else dist.Exponential(rate)
