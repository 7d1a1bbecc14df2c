"""Data files as tables. The format is told from the content, not from the name."""

import os
import re
import zoneinfo
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes import machine
from panelbayes.data import cells, delimited, sheets, stored, workbooks
from panelbayes.data.blanks import Blanks
from panelbayes.data.unpacking import WORKBOOKS, read_bytes, readable, unpack
from panelbayes.errors import DataWarning, InputError, choice, unknown, warn, whole

OPTIONS = (
    *("encoding", "separator", "decimal", "header", "sheet", "dayfirst", "text", "missing", "labels"),
    *("accounting", "timezone"),
)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header: int | Sequence[int] | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    text: Sequence[str] = (),
    missing: Sequence[str | float] | Mapping[str, Sequence[str | float]] = (),
    labels: bool = True,
    accounting: bool | None = None,
    timezone: str | None = None,
    **others: Any,
) -> pd.DataFrame:
    """Read text, workbooks, Parquet, Stata, SPSS, SAS or R data. What is ambiguous is named, with its option.

    Parameters
    ----------
    path : path
        The file, which may be compressed.
    encoding, separator, decimal : str, optional
        Of a text file, such as "cp1250", ";" and ",". The encoding also serves Stata, SPSS, SAS and R.
    header : int or list of int, optional
        The line that holds the column names, counted from 1; or several, whose cells are joined.
    sheet : str, optional
        A workbook's sheet, an R file's data frame or a SAS transport file's data set, if there are several.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    text : list of str, optional
        Columns to keep exactly as written.
    missing : list, or mapping of columns to lists, optional
        Further codes for a blank cell, such as [-9] or {"hours": [99]}.
    labels : bool, default True
        False keeps the codes of Stata's and SPSS's labelled columns.
    accounting : bool, optional
        Whether (1.5) and 1.5- are negative. False reads them as 1.5.
    timezone : str, optional
        Such as "Europe/Berlin", for the times in an R file that name no zone.

    Returns
    -------
    DataFrame
        With blanks as NaN, and rows numbered from 0.

    Examples
    --------
    >>> pb.datasets.empl_uk().to_csv("firms.csv", sep=";", decimal=",", index=False)
    >>> len(pb.read_table("firms.csv", missing=[-9]))
    1031
    """
    options = {name: value for name, value in locals().items() if name in OPTIONS}
    frame, notes = read_numbered(path, options | others)
    if notes:
        warn(" ".join(notes), DataWarning)
    return frame.reset_index(drop=True)


def read_numbered(
    path: Any, options: Mapping[str, Any], sections: str | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The table indexed by its rows' numbers in the file, and notes on what was left out or assumed.

    sections: the name of a new column, for the headings that stand between the rows.
    """
    for name in options:
        if name not in OPTIONS:
            raise unknown("reading option", name, OPTIONS)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a data file, not a {type(path).__name__}.")
    file, notes = Path(path).expanduser(), list[str]()
    try:
        checked = _checked(options) | {"sections": sections}
        frame = _read(*unpack(read_bytes(file), file.name), checked, notes)
        if frame.empty:
            raise InputError("The table has no rows.")
        for name, kind in frame.dtypes.items():
            if kind == "str" and name not in checked["text"]:
                frame[name] = cells.with_one_spelling(frame[name], notes)
    except MemoryError:
        raise InputError(
            f"{file.name}: The table does not fit in memory; the limit is {machine.memory() / 1e9:,.1f} GB."
        ) from None
    except InputError as error:
        raise InputError(str(error) if str(file) in str(error) else f"{file.name}: {error}") from None
    return frame, [f"{file.name}: {note}" for note in notes]


def _checked(options: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(OPTIONS) | {"labels": True} | dict(options)
    if found["decimal"] is not None:
        choice("decimal mark", found["decimal"], ".,")
    found["header"] = sorted({whole("header", line) for line in _listed(found["header"])})
    choice("value of labels", found["labels"], [True, False])
    for name in "dayfirst", "accounting":
        if found[name] is not None:
            choice(f"value of {name}", found[name], [True, False])
    if found["timezone"] is not None:
        choice("time zone", found["timezone"], sorted(zoneinfo.available_timezones()))
    if (encoding := found["encoding"]) is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"Unknown encoding {encoding!r}. Usual ones are 'utf-8' and 'cp1252'.") from None
    separator = found["separator"]
    if separator is not None and not (isinstance(separator, str) and re.fullmatch(r'[^"\r\n]', separator)):
        raise InputError(f"separator must be one character, and no quote or line end; not {separator!r}.")
    text = [str(name) for name in _listed(found["text"])]
    return found | {"text": text, "missing": Blanks(found["missing"], text)}


def _listed(value: Any) -> list[Any]:
    return [] if value is None else np.array(value, dtype=object, ndmin=1).tolist()


def _read(content: bytes, ending: str, options: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    header, sections = options["header"], options["sections"]
    if not content:
        raise InputError("The file is empty.")
    if ending in WORKBOOKS:
        with readable(kind := ending.removeprefix("."), "If it opens, save it anew as xlsx or CSV."):
            grid, numeric = workbooks.read(content, kind, options["sheet"], notes)
        table = sheets.table(grid.fillna(""), header, notes, sections)
        return cells.convert(table, options, notes, ".", numeric)
    if (frame := stored.read(content, ending, options, notes)) is not None:
        if sections is not None:
            raise InputError("sections is an option for text files and workbooks.")
        return frame
    text = delimited.decode(content, options["encoding"], notes)
    grid, separator = delimited.split(text, options["separator"], min(header, default=None))
    lines = text.split("\n") if separator == " " else None
    del text
    table = sheets.table(grid, header, notes, sections, row_names=separator in " \t", lines=lines)
    return cells.convert(table, options, notes, "." if separator == "," else None)
