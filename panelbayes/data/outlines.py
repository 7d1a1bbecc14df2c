"""What calamine does not tell of a workbook's sheets: their size before they are read, and failed formulas.

It fills the whole rectangle that a sheet's cells span, and ends the process if memory runs out. It also
gives an error, or a formula that was never calculated, as an empty cell.
"""

import functools
import io
import posixpath
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from panelbayes.data.unpacking import library
from panelbayes.errors import InputError

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
# The records of an xls file, and the codes of its errors.
_END, _PASSWORD, _SHEET, _FORMULA, _TRUTH_OR_ERROR, _NUMBERS = 0x0A, 0x2F, 0x85, 0x06, 0x205, 0xBD
_DIMENSIONS, _XLS_ROWS, _XLS_COLUMNS = 0x200, 65_536, 256
_CELLS = {_FORMULA, _TRUTH_OR_ERROR, _NUMBERS, 0xD6, 0xFD, 0x203, 0x204, 0x27E}
_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!"}
_LOCKED = "This workbook is protected by a password. Save it without one."


@dataclass
class Outline:
    rows: int = 0
    columns: int = 0
    characters: int = 0  # in cells that the file holds once for many
    failures: dict[tuple[int, int], str] = field(default_factory=dict)  # by row and column, from 1

    def reach(self, row: int, column: int) -> None:
        if row > self.rows:
            self.rows = row
        if column > self.columns:
            self.columns = column


def read(content: bytes, kind: str) -> list[Outline]:
    """One for each sheet, in the workbook's order."""
    return list({"xlsx": _xlsx, "xls": _xls, "ods": _ods}[kind](content))


def _xlsx(content: bytes) -> Iterator[Outline]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", ""))[1:] for link in links}
        members = {name.lower(): name for name in archive.namelist()}
        for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/*"):
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            if link not in paths:  # a module of macros
                yield Outline()
                continue
            with archive.open(members[paths[link].lower()]) as stream:
                yield _xlsx_sheet(element for _, element in ElementTree.iterparse(stream))


def _xlsx_sheet(elements: Iterator[ElementTree.Element]) -> Outline:
    outline, line = Outline(), 0
    for row in (element for element in elements if element.tag.endswith("}row")):
        line, column, space = int(row.get("r", line + 1)), 0, row.tag.removesuffix("row")
        for cell in row:
            address = cell.get("r", "")
            letters = address.rstrip("0123456789")
            column = _column_number(letters) or column + 1
            if not len(cell):
                continue
            place = int(address[len(letters) :] or line), column
            outline.reach(*place)
            if cell.get("t") == "e":
                outline.failures[place] = cell.findtext(f"{space}v", "")
            elif cell[0].tag == f"{space}f":
                result, formula = cell.findtext(f"{space}v"), cell[0].text or ""
                empty_text = formula == '""' or (result == "" and cell.get("t") == "str")
                if not result and not empty_text:
                    outline.failures[place] = f"={formula}"
        row.clear()
    return outline


@functools.lru_cache(2**14)
def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("@")) * 26**k for k, letter in enumerate(reversed(letters.upper())))


def _ods(content: bytes) -> Iterator[Outline]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise InputError(_LOCKED)
        outline, above = Outline(), 0
        for _, element in ElementTree.iterparse(archive.open("content.xml")):
            if element.tag == f"{_TABLE}table-row":
                above += _ods_row(element, above, outline)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                yield outline
                outline, above = Outline(), 0


def _ods_row(row: ElementTree.Element, above: int, outline: Outline) -> int:
    """Add a row to the outline, and return the number of rows that it stands for."""
    height, before = int(row.get(f"{_TABLE}number-rows-repeated", 1)), 0
    for cell in row:
        width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        text, formula = "".join(cell.itertext()), cell.get(f"{_TABLE}formula")
        kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
        if kinds or formula or text:
            outline.reach(above + height, before + width)
            outline.characters += height * width * len(text or cell.get(f"{_OFFICE}string-value", ""))
        if "error" in kinds:
            outline.failures[above + 1, before + 1] = text
        elif formula and not kinds and not len(cell):
            outline.failures[above + 1, before + 1] = formula.removeprefix("of:")
        before += width
    return height


def _xls(content: bytes) -> Iterator[Outline]:
    with library("olefile").OleFileIO(io.BytesIO(content)) as container:
        if container.exists("EncryptedPackage"):
            raise InputError(_LOCKED)
        stream = container.openstream("Workbook" if container.exists("Workbook") else "Book").read()
    for kind, record in _records(stream, 0):
        if kind == _PASSWORD:
            raise InputError(_LOCKED)
        if kind == _SHEET:
            yield _xls_sheet(_records(stream, int.from_bytes(record[:4], "little")))


def _xls_sheet(records: Iterator[tuple[int, bytes]]) -> Outline:
    outline = Outline()
    for kind, record in records:
        if kind == _DIMENSIONS:  # calamine sets this much memory aside
            top, bottom, left, right = struct.unpack_from("<IIHH" if len(record) > 10 else "<4H", record)
            if max(top, bottom) > _XLS_ROWS or max(left, right) > _XLS_COLUMNS + 1 or top > bottom > 0:
                raise ValueError("a sheet states an impossible size")
        if kind not in _CELLS:
            continue
        row, column = (index + 1 for index in struct.unpack_from("<HH", record))
        outline.reach(row, int.from_bytes(record[-2:], "little") + 1 if kind == _NUMBERS else column)
        if kind == _TRUTH_OR_ERROR and record[7]:
            outline.failures[row, column] = _ERRORS.get(record[6], "#N/A")
        elif kind == _FORMULA and record[6] == 2 and record[12:14] == b"\xff\xff":
            outline.failures[row, column] = _ERRORS.get(record[8], "#N/A")
    if outline.columns > _XLS_COLUMNS:
        raise ValueError("a cell lies outside its sheet")
    return outline


def _records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The kind and the bytes of each record, to the end of the part that begins at `start`."""
    while True:
        kind, size = struct.unpack_from("<HH", stream, start)
        if kind == _END:
            return
        yield kind, stream[start + 4 : start + 4 + size]
        start += 4 + size
