"""Excel workbooks. A sheet is read whole, and then treated as the CSV that it would save as."""

import datetime
import warnings
import zipfile
from argparse import Namespace
from typing import Any

from cdr_pg.cli.files import cells, grid
from cdr_pg.cli.files.source import File, Source, library, listed
from cdr_pg.errors import InvalidInputError


def _text(value: Any, decimal: str | None) -> str:
    if isinstance(value, float):
        return cells.Exact(cells.category(value).replace(".", decimal or "."))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def read(file: File, options: Namespace) -> Source:
    openpyxl = library("openpyxl", "Excel files", "xlsx")
    try:
        # The warnings are about styles and other things that hold no values.
        with file.path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            book: Any = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheet = _sheet(file, book, options.sheet)
            # Some writers record a wrong size, which would cut the rows short.
            sheet.reset_dimensions()
            rows = [[_text(value, options.decimal) for value in row] for row in sheet.values]
    except InvalidInputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
        raise InvalidInputError(f"{file.name} cannot be read as a workbook: {error}") from None
    filled = [(n, row) for n, row in enumerate(rows, start=1) if not all(map(cells.is_blank, row))]
    width = max((len(row) for _, row in filled), default=0)
    for _, row in filled:
        row.extend([""] * (width - len(row)))
    return grid.table(file, filled.__iter__, options)


def _sheet(file: File, book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        visible = (title for title, sheet in sheets.items() if sheet.sheet_state == "visible")
        name = next(visible, "")
        if len(sheets) > 1:
            file.note(f'Reading sheet "{name}" of {listed([*sheets])}; --sheet picks another.')
    if name not in sheets:
        raise InvalidInputError(f'{file.name} has no sheet "{name}"; it has {listed([*sheets])}')
    return sheets[name]
