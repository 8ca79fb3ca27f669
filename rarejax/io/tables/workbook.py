"""Excel workbooks, through openpyxl, which has no types and is an optional dependency."""

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

from rarejax.core.errors import ModelError
from rarejax.io import limits, units
from rarejax.io.limits import Budget
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, Sheet, tidy
from rarejax.io.tables.table import HEADER_SEARCH_ROWS

# In a number format, quoted or escaped characters are shown as they are and scale nothing.
_LITERAL_TEXT_IN_FORMAT = re.compile(r'"([^"]*)"|\\(.)')
_FORMULA_TAG = re.compile(rb"[<:]f[\s/>]")
_CELL_TAG = re.compile(rb"[<:]c[\s/>]")


def read(data: bytes, path: str, budget: Budget) -> list[Sheet]:
    """The cells of every sheet. A formula is read as the value that was saved with it."""
    file = Place(path)
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise file.error("Reading xlsx needs openpyxl. Install rarejax's xlsx extra.") from None

    def load(data_only: bool) -> Any:
        stream = io.BytesIO(data)
        return load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    try:
        has_formulas = _survey(data, file, budget)
        # Its warnings are about styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            # Only the second view tells an empty cell from a formula that was never calculated.
            formulas = load(data_only=False) if has_formulas else None
            return _sheets(load(data_only=True), formulas, path)
    except (ModelError, Warning):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise file.error(
            "The file is damaged, or is not an xlsx workbook. Save it as xlsx or CSV."
        ) from error


def _survey(data: bytes, file: Place, budget: Budget) -> bool:
    """Check the limits before the slow parsing, and say whether there are any formulas."""
    has_formulas = False
    cells = 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        budget.spend_bytes(sum(member.file_size for member in archive.infolist()), file)
        for name in archive.namelist():
            if re.search(r"comments?\d*\.xml$", name, re.IGNORECASE):
                file.warn("The comments on its cells are not read.")
            if not name.endswith(".xml"):
                continue
            content = archive.read(name)
            if b"sheetData" in content:
                cells += len(_CELL_TAG.findall(content))
                limits.check(cells, limits.WORKBOOK_CELLS, "cells", file, cure="Save it as CSV.")
                rows = sum(b"v>" in row or b"is>" in row for row in content.split(b"row>"))
                limits.check(rows - HEADER_SEARCH_ROWS, limits.COMPONENTS, "rows", file)
                has_formulas |= bool(_FORMULA_TAG.search(content))
            elif b"<sst" in content[:1000]:
                limits.check(content.count(b"<"), 2 * limits.CELLS, "tags of shared strings", file)
            else:
                budget.spend_elements(content.count(b"<") - content.count(b"</"), file)
    budget.spend_cells(cells, file)
    return has_formulas


def _sheets(values: Any, formulas: Any, path: str) -> list[Sheet]:
    sheets = []
    cells_seen = 0
    for index, value_sheet in enumerate(values.worksheets):
        name = f"{path}[{value_sheet.title}]"
        written_rows = (
            itertools.repeat(None) if formulas is None else _rows(formulas.worksheets[index])
        )
        rows = []
        for line, (saved, written) in enumerate(
            zip(_rows(value_sheet), written_rows, strict=False), 1
        ):
            # The blanks to the left of a cell take time too.
            cells_seen += len(saved) or 1
            limits.check(cells_seen, limits.CELLS, "cells", Place(name))
            row = {}
            for column, each in enumerate(saved):
                is_formula = written is not None and written[column].data_type == "f"
                if each.value is not None or is_formula:
                    cell = _cell(each, Place(name, line, column))
                    if cell.text:
                        row[column] = cell
            if row:
                rows.append(row)
        sheets.append(Sheet(Place(name), rows, title=value_sheet.title))
    return sheets


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # What a sheet says of its own size may be wrong.
    return sheet.iter_rows()


def _cell(saved: Any, place: Place) -> Cell:
    """A cell that has a value or a formula."""
    value = saved.value
    if value is None:
        # A formula that gave empty text is a blank. One with no value gets a text that is neither
        # a number nor a name, so it is an error only if the cell is needed.
        return Cell("" if saved.data_type == "str" else "(a formula with no saved value)", place)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell(tidy(str(value)), place)
    # The first section of a format is that of positive numbers.
    number_format = (saved.number_format or "").partition(";")[0]
    if "%" in _LITERAL_TEXT_IN_FORMAT.sub("", number_format):
        text = f"{100 * value:g}%"
    else:
        # A component that is called 1 must not become "1.0".
        text = repr(value).removesuffix(".0")
    # A format such as 0.0 "years" shows a unit that the cell does not hold.
    shown = "".join(map("".join, _LITERAL_TEXT_IN_FORMAT.findall(number_format))).strip()
    if shown == "%":
        return Cell(f"{text}%", place, value / 100)
    if shown and not shown[0].isdecimal() and shown != "-" and units.parse(shown):
        text = f"{text} {shown}"
    return Cell(text, place, float(value))
