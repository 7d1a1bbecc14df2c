"""Sheets that hold more than one block of rows: a second table, or sections under headings."""

import re

import numpy as np
import pandas as pd

from panelbayes.data.cells import is_blank, is_number
from panelbayes.errors import InputError, listing

_YEAR = r"(?:1[89]|2[01])\d\d"
_NAMES_REACH = 3  # lines from a table's names to its first numbers


def first_table(cells: pd.DataFrame, header: int, notes: list[str]) -> pd.DataFrame:
    """The lines above any second table. `cells` has no blank lines; `header` is 0 if it is not known."""
    count, lines = (cells.fillna("") != "").sum(axis=1), cells.index
    titled = (count == 1).shift(fill_value=False)
    opens = (titled | (np.diff(lines, prepend=lines[0]) > 1)) & (count > 1) & (lines > header)
    openings = cells[opens].fillna("")
    for line in openings.index[like_names(openings)][:100]:
        at = lines.get_loc(line)
        names, below = cells.loc[line].fillna(""), cells.iloc[at + 1 : at + 1 + _NAMES_REACH].fillna("")
        figures = is_number(below) & ~_is_year(below)
        above = cells[(lines > header) & (lines < line) & (count > 1)].fillna("")
        data = above.tail(50)[is_number(above.tail(50)).any(axis=1)]
        if not (figures.any() & ~is_blank(names)).any() or not _is_table(data, header):
            continue
        repeated = (cells.iloc[:at].head(300).fillna("") == names).all(axis=1).any()
        if repeated and not titled[line] and _shape(data.iloc[-1, 0]) == _shape(below.iloc[0, 0]):
            notes.append(
                f"Line {line} repeats the names, and the rows under it were joined. If they are "
                "a second table, remove it."
            )
            continue
        notes.append(
            f"A second table begins on line {line}, and was left out; the option header={line} reads it."
            + (" In a study file, the option sections joins them all." if repeated else "")
        )
        return cells.loc[: above.index[-1]]
    return cells


def sections(cells: pd.DataFrame, header: list[int]) -> pd.Series:
    """The heading of each line of data. Headings above repeated names come before those under them."""
    text = cells.fillna("")
    count, first = (text != "").sum(axis=1), text.max(axis=1)
    named = pd.concat([(text == text.loc[line]).all(axis=1) for line in header], axis=1)
    starts = named.iloc[:, 0]
    lone = (count == 1) & ~is_number(first.to_frame())[0] & ~named.any(axis=1)
    outer = first.where(lone).shift().where(starts & (starts.sum() > 1)).ffill()
    inner = first.where(lone).groupby(starts.cumsum()).ffill()
    found = (outer + ": " + inner).fillna(outer).fillna(inner)
    data = ~lone & ~named.any(axis=1) & (text.index > header[-1])
    if found[data].isna().all():
        raise InputError("sections needs headings: lines that hold one cell of text, above their rows.")
    return found[data].fillna(first.where(lone).ffill())


def note_headings(first: pd.Series, count: pd.Series, notes: list[str]) -> None:
    """Lines with a word alone, in a first column that otherwise holds figures."""
    lone = (count == 1) & first.str.match(r"[^\W\d]") & ~is_blank(first)
    if lone.any() and (count > 1).any() and first[count > 1].str.match(r"\d").all():
        notes.append(
            f"Lines {listing(first.index[lone])} look like headings ({first[lone].iloc[0]!r}), and were kept "
            "as rows. In a study file, the option sections makes a column of them."
        )


def _is_year(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.apply(lambda x: x.str.fullmatch(_YEAR)).astype(bool)


def like_names(rows: pd.DataFrame) -> pd.Series:
    """Which lines hold no numbers, or none but a run of years."""
    if rows.empty:
        return pd.Series(False, rows.index)
    number, years = is_number(rows), _is_year(rows)
    return ~number.any(axis=1) | ((number == years).all(axis=1) & (years.sum(axis=1) > 1))


def _is_table(data: pd.DataFrame, header: int) -> bool:
    """As against a few facts above a table, such as the date of its last update."""
    short = len(data) < 5 and (data != "").sum(axis=1).max() <= 2
    facts = short and not is_number(data.iloc[:, :1]).any(axis=None)
    return len(data) > 0 if header else len(data) > 1 and not facts


def _shape(cell: str) -> str:
    return re.sub(r"\d", "0", cell) if re.match(r"\d{4}", cell) else ""
