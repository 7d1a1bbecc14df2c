"""Data files as tables. The format is told from the content, not from the name."""

import bz2
import contextlib
import datetime
import gzip
import importlib
import io
import lzma
import os
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import cells, delimited, sheets
from panelbayes.errors import DataWarning, InputError, choice, listing, unknown, warn, whole

OPTIONS = ("encoding", "separator", "decimal", "header", "sheet", "dayfirst", "text", "missing")
_COMPRESSION: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str | float] = (),
    **others: Any,
) -> pd.DataFrame:
    """Read delimited text, xlsx, Parquet, Stata or R data. What is ambiguous is named, with its option.

    encoding, separator, decimal: of a text file, such as "cp1250", ";" and ",".
    header: the line that holds the column names, counted from 1.
    sheet: a workbook's sheet, or an R file's data frame, if there are several.
    dayfirst: whether 01/02/2024 is in February.
    text: columns to keep exactly as written.
    missing: further codes for a blank cell, such as -99.
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    frame, notes = read_numbered(path, options | others)
    if notes:
        warn(" ".join(notes), DataWarning)
    return frame.reset_index(drop=True)


def read_numbered(path: Any, options: Mapping[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """The table indexed by its rows' numbers in the file, and notes on what was left out or assumed."""
    for name in options:
        if name not in OPTIONS:
            raise unknown("reading option", name, OPTIONS)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a data file, not a {type(path).__name__}.")
    file, notes = Path(path).expanduser(), list[str]()
    content = read_bytes(file)
    try:
        frame = _read(content, file.suffix.lower(), _checked(options), notes)
        if frame.empty:
            raise InputError("The table has no rows.")
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from None
    return frame, [f"{file.name}: {note}" for note in notes]


def read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no file {file}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    found = dict.fromkeys(OPTIONS) | dict(options)
    if found["decimal"] is not None:
        choice("decimal mark", found["decimal"], ".,")
    if found["header"] is not None:
        whole("header", found["header"])
    if found["dayfirst"] is not None:
        choice("value of dayfirst", found["dayfirst"], [True, False])
    if found["separator"] is not None and not (
        isinstance(found["separator"], str) and len(found["separator"]) == 1
    ):
        raise InputError(f"separator must be one character, not {found['separator']!r}.")
    for name in "text", "missing":
        value: Any = [] if found[name] is None else found[name]
        found[name] = [str(x) for x in np.atleast_1d(np.array(value, dtype=object))]
    return found


def _read(content: bytes, suffix: str, options: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    for magic, module in _COMPRESSION.items():
        if content.startswith(magic):
            with _format("compressed"):
                content = module.decompress(content)
    if content.startswith(b"PK\x03\x04"):
        with _format("xlsx or zip"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and not n.startswith("__MACOSX")]
            if len(names) == 1:
                return _read(archive.read(names[0]), Path(names[0]).suffix.lower(), options, notes)
            if "xl/workbook.xml" not in names:
                raise InputError(
                    "This archive is neither xlsx nor one data file. Save the table as xlsx or CSV."
                )
            grid, numeric = _workbook(content, options["sheet"], notes)
        table = sheets.table(grid.fillna(""), options["header"], notes)
        return cells.convert(table, options, notes, ".", numeric)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old or password-protected Excel file. Save it as plain xlsx or CSV.")
    if content.startswith(b"PAR1"):
        _require("pyarrow")
        with _format("Parquet"):
            return _tidy(pd.read_parquet(io.BytesIO(content)), options)
    if content.startswith(b"<stata_dta>") or suffix == ".dta":
        with _format("Stata"):
            return _tidy(_stata(content, notes), options)
    if content.startswith((b"RDX", b"RDA2\n", b"RDA3\n", b"X\n\0")) or suffix in (".rds", ".rda", ".rdata"):
        with _format("R data"):
            return _tidy(_r_data(content, options["sheet"]), options)
    decoded = delimited.decode(content, options["encoding"], notes)
    grid, separator = delimited.split(decoded, options["separator"], options["header"])
    table = sheets.table(grid, options["header"], notes, row_names=separator in " \t")
    return cells.convert(table, options, notes, "." if separator == "," else None)


@contextlib.contextmanager
def _format(kind: str) -> Iterator[None]:
    """The readers of binary formats fail in many ways on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"This is not a readable {kind} file ({error}).") from None


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(f"This format needs the package {package}: pip install {package}") from None


def _only[T](found: Mapping[str, T], sheet: Any, kind: str) -> T:
    if sheet is not None:
        return found[choice(kind, sheet, found)]
    if not found:
        raise InputError(f"There is no {kind} with data in it.")
    if len(found) > 1:
        raise InputError(
            f"Several {kind}s hold data: {listing(found, 20)}. Choose one with the option sheet."
        )
    return next(iter(found.values()))


def _workbook(content: bytes, sheet: Any, notes: list[str]) -> tuple[pd.DataFrame, list[int]]:
    """A sheet as text, and the columns with fractions that were stored as numbers."""

    def load(results: bool) -> dict[str, list[Any]]:
        book = _require("openpyxl").load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
        return {page.title: list(page.iter_rows(values_only=True)) for page in book.worksheets}

    def holds_table(rows: list[Any]) -> bool:
        return sum(any(isinstance(x, int | float) for x in row) for row in rows[:200]) > 1

    pages = load(True)
    used = [name for name, rows in pages.items() if any(x is not None for row in rows for x in row)]
    likely = [name for name in used if holds_table(pages[name])] or used
    name = _only({name: name for name in (likely if sheet is None else pages)}, sheet, "sheet")
    if sheet is None and len(used) > 1:
        notes.append(f"Read sheet {name!r}, the only one with numbers; the option sheet chooses another.")
    rows = pages[name]
    if any(
        x is None for row in rows for x in row
    ):  # a formula that was never calculated must not pass for a blank
        pairs = zip(rows, load(False)[name], strict=True)
        rows = [[f if x is None and f != '=""' else x for x, f in zip(*pair, strict=True)] for pair in pairs]
    numeric = {j for row in rows for j, x in enumerate(row) if isinstance(x, float)}
    return sheets.grid((n, [_cell(x) for x in row]) for n, row in enumerate(rows, start=1)), sorted(numeric)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)


def _stata(content: bytes, notes: list[str]) -> pd.DataFrame:
    """Value labels replace codes only where every code has a label of its own."""
    with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        labels = reader.value_labels()
        sets = dict(zip(frame.columns, reader._lbllist, strict=True))
    for name, series in frame.items():
        known, codes = labels.get(sets[name], {}), np.sort(series.dropna().unique())
        if known and all(code in known for code in codes) and len({known[c] for c in codes}) == len(codes):
            frame[name] = pd.Categorical(series.map(known), [known[code] for code in codes])
        elif known:
            notes.append(f"Column {name!r} keeps its codes, because they do not each have their own label.")
        elif series.dtype.kind == "O":
            frame[name] = series.mask(series == "")
    return frame


def _r_data(content: bytes, sheet: Any) -> pd.DataFrame:
    rdata = _require("rdata")

    def dates(unit: str) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dates("D"), "POSIXct": dates("s")}
    parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    objects = rdata.conversion.convert(parsed, constructor_dict=classes)
    objects = objects if isinstance(objects, dict) else {"data": objects}
    frame = _only({str(k): x for k, x in objects.items() if isinstance(x, pd.DataFrame)}, sheet, "data frame")
    return frame if frame.index.astype(str).str.isdigit().all() else frame.rename_axis("row")


def _tidy(frame: pd.DataFrame, options: Mapping[str, Any]) -> pd.DataFrame:
    """A typed table with the column types that a text file would give."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).rename(columns=str)
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    for name in options["text"]:
        choice("column", name, frame.columns)
    codes = pd.to_numeric(pd.Series(options["missing"], dtype=object), errors="coerce").dropna()
    for name, series in frame.items():
        if name in options["text"] or isinstance(series.dtype, pd.StringDtype):
            series = series.astype("str")
        if name not in options["text"] and options["missing"]:
            series = series.mask(series.isin(codes if series.dtype.kind in "iuf" else options["missing"]))
        if series.dtype.kind in "biuf":
            plain = (
                float
                if series.hasnans
                else {"b": bool, "i": np.int64, "u": np.uint64}.get(series.dtype.kind, float)
            )
            series = series.astype(plain)
        frame[name] = series
    return frame
