"""From the bytes of an xlsx, xls or ods file to a grid of cells."""

import datetime
import io
import itertools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from panelbayes import machine
from panelbayes.data import outlines, sheets
from panelbayes.data.unpacking import library, only

_CELL_COST = 100  # bytes for each cell of a sheet's rectangle, empty or not
_TOP = 200  # rows in which a table's numbers are sought

type Row = tuple[int, list[Any]]  # its line and its cells


def read(content: bytes, kind: str, sheet: Any, notes: list[str]) -> tuple[pd.DataFrame, list[int]]:
    """A sheet as text, and the columns with fractions that were stored as numbers."""
    outlined = outlines.read(content, kind)
    _require_room(outlined)
    book = library("python_calamine").load_workbook(io.BytesIO(content))
    pages = dict(zip(book.sheet_names, outlined, strict=False))
    name = _sheet_with_table(book, pages, notes) if sheet is None else sheet
    fractions = set[int]()

    def as_text(value: Any, column: int) -> str:
        if isinstance(value, float):
            if value.is_integer() and abs(value) < 1e21:
                return f"{value:.0f}"
            fractions.add(column)
        elif isinstance(value, datetime.datetime):
            return value.isoformat().removesuffix("T00:00:00")
        return str(value)

    rows = _rows(book, name, only(pages, name, "sheet"))
    grid = sheets.grid((line, list(map(as_text, row, itertools.count()))) for line, row in rows)
    return grid, sorted(fractions)


def _require_room(outlined: list[outlines.Outline]) -> None:
    largest = max(outlined, key=lambda page: page.rows * page.columns)
    machine.require_memory(
        sum(_CELL_COST * page.rows * page.columns + page.characters for page in outlined),
        f"A workbook whose cells reach row {largest.rows:,} and column {largest.columns:,}",
        "Delete any cells far from the table, or save only the rows and columns you need.",
    )


def _sheet_with_table(book: Any, pages: dict[str, outlines.Outline], notes: list[str]) -> str:
    def holds_numbers(name: str) -> bool:
        top = itertools.islice(_rows(book, name, pages[name]), _TOP)
        return sum(any(isinstance(x, int | float) for x in row) for _, row in top) > 1

    worksheet = library("python_calamine").SheetTypeEnum.WorkSheet
    used = [page.name for page in book.sheets_metadata if page.typ == worksheet and pages[page.name].rows]
    likely = list(filter(holds_numbers, used)) if len(used) > 1 else []
    name = only({name: name for name in likely or used}, None, "sheet")
    if len(used) > 1:
        notes.append(f"Read sheet {name!r}, the only one with numbers; the option sheet chooses another.")
    return name


def _rows(book: Any, name: str, outline: outlines.Outline) -> Iterator[Row]:
    """Without the blank ones, except in a lone column, where they are values."""
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    for (line, column), text in outline.failures.items():
        rows.extend([] for _ in range(line - len(rows)))
        row = rows[line - 1]
        row.extend([""] * (column - len(row)))
        row[column - 1] = row[column - 1] or text
    width = max(map(len, rows), default=0)
    for line, row in enumerate(rows, start=1):
        if width == 1 or row.count("") < len(row):
            yield line, row + [""] * (width - len(row))
