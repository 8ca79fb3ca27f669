"""Excel workbooks, through openpyxl, which has no types and is an optional dependency."""

import io
import re
import warnings
import zipfile
from typing import Any

from rarejax.core.errors import ModelError
from rarejax.io import limits
from rarejax.io.place import Place
from rarejax.io.tables.sheets import Cell, Sheet, tidy, too_many_cells

# In a number format, quoted or escaped characters are shown as they are and scale nothing.
_LITERAL_TEXT_IN_FORMAT = re.compile(r'"[^"]*"|\\.')


def read(data: bytes, path: str) -> list[Sheet]:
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
        # Its warnings are about styles and extensions, which hold no data.
        with warnings.catch_warnings(action="ignore"):
            _check_unpacked_size(data, file)
            # Only the second view tells an empty cell from a formula that was never calculated.
            return _sheets(values=load(data_only=True), formulas=load(data_only=False), path=path)
    except ModelError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise file.error(
            "The file is damaged, or is not an xlsx workbook. Save it as xlsx or CSV."
        ) from error


def _check_unpacked_size(data: bytes, file: Place) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limits.FILE_BYTES:
        raise file.error(f"The workbook unpacks past the limit of {limits.FILE_BYTES >> 20} MiB.")


def _sheets(values: Any, formulas: Any, path: str) -> list[Sheet]:
    sheets = []
    cells_seen = 0
    for value_sheet, formula_sheet in zip(values.worksheets, formulas.worksheets, strict=True):
        name = f"{path}[{value_sheet.title}]"
        # What a sheet says of its own size may be wrong.
        value_sheet.reset_dimensions()
        formula_sheet.reset_dimensions()
        rows = []
        lines = zip(value_sheet.iter_rows(), formula_sheet.iter_rows(), strict=True)
        for line, (value_row, formula_row) in enumerate(lines, 1):
            cells_seen += len(value_row) + 1  # An empty row takes time too.
            if cells_seen > limits.CELLS:
                raise too_many_cells(Place(name))
            row = {}
            for column, (saved, written) in enumerate(zip(value_row, formula_row, strict=True)):
                cell = _cell(saved, written, Place(name, line, column))
                if cell.text:
                    row[column] = cell
            if row:
                rows.append(row)
        sheets.append(Sheet(Place(name), rows))
    return sheets


def _cell(saved: Any, written: Any, place: Place) -> Cell:
    """One cell, from its two views: with its saved value, and with its formula."""
    value = saved.value
    if value is None:
        # A formula that gave empty text is a blank. One with no value gets a text that is neither
        # a number nor a name, so it is an error only if the cell is needed.
        never_calculated = written.data_type == "f" and saved.data_type != "str"
        return Cell("(a formula with no saved value)" if never_calculated else "", place)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell(tidy(str(value)), place)
    if "%" in _LITERAL_TEXT_IN_FORMAT.sub("", saved.number_format or ""):
        return Cell(f"{100 * value:g}%", place, float(value))
    # A component that is called 1 must not become "1.0".
    return Cell(repr(value).removesuffix(".0"), place, float(value))
