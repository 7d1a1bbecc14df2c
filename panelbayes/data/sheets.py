"""Find the table in a grid of text cells, among titles, blank rows and footnotes."""

import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, listing

_CHUNK = 100_000  # rows held as Python strings at once
_TOP = 300  # rows in which the header is sought
_NUMBER = "[-+\u2212]?" r"[.,]?\d[\d.,/:-]*(?:[eE][-+]?\d+)?"
_BLANKS = ["", "NA", "N/A", "NaN", "nan", ".", "..", "-"]


def grid(rows: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
    """Trimmed cells by line number, NaN past the end of a short row."""
    source, parts = iter(rows), []
    while chunk := dict(itertools.islice(source, _CHUNK)):
        part = pd.DataFrame(dict(enumerate(itertools.zip_longest(*chunk.values()))), list(chunk), dtype="str")
        parts.append(part.apply(lambda cells: cells.str.strip(" \t\n\u00a0\u200b\u202f\u3000")))
    if not parts or not any(part.size for part in parts):
        raise InputError("The file is empty.")
    return pd.concat(parts).astype("str")


def table(cells: pd.DataFrame, header: int | None, notes: list[str], row_names: bool = False) -> pd.DataFrame:
    """The rows under the header, as text. Columns are labelled (position in the grid, name).

    row_names: whether a header one cell short may be R's, which has no name over the row names.
    """
    filled = cells.fillna("") != ""
    if filled.shape[1] == 1 and filled.any(axis=None):
        return _single_column(cells.fillna(""), header)
    cells, filled = cells[filled.any(axis=1)], filled[filled.any(axis=1)]
    if len(cells) < 2:
        raise InputError("The table has no rows.")
    line = _header(cells.iloc[:_TOP].fillna("")) if header is None else header
    if line not in cells.index:
        raise InputError(f"header is {line}, but that line is blank or past the end.")
    names, body = cells.loc[line], cells[cells.index > line]
    width = names.count()
    if row_names and len(body) and (body.count(axis=1) == width + 1).all() and body[0].is_unique:
        names, width = (
            (names.shift(1, fill_value=""), width + 1) if (body[width] != "").any() else (names, width)
        )
    body = _without_remarks(body, names, notes)
    filled = filled.loc[body.index]
    if (long := filled.iloc[:, width:].any(axis=1)).any():
        raise InputError(
            f"Line {long.idxmax()} has more cells than the {width} column names on line {line}. Put quotes "
            "round cells that contain the separator, or give the option separator or header."
        )
    last = names.fillna("").to_numpy().nonzero()[0][-1]
    if (short := body[last].isna()).any():
        notes.append(f"Lines that end early were filled with blanks: {listing(body.index[short])}.")
    names = names.fillna("").str.replace(r"\s+", " ", regex=True)
    kept = [j for j in body.columns if names[j] or filled[j].any()]
    labels = pd.Index([names[j] or f"column_{j + 1}" for j in kept])
    if labels.has_duplicates:
        raise InputError(
            f"Line {line} names a column twice: {listing(labels[labels.duplicated()].unique())}."
        )
    return body[kept].fillna("").set_axis(pd.MultiIndex.from_arrays([kept, labels]), axis=1)


def _is_number(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.apply(lambda column: column.str.fullmatch(_NUMBER)).astype(bool)


def _header(top: pd.DataFrame) -> int:
    """The first line that names all the columns in use."""
    filled, number = top != "", _is_number(top)
    lower = slice(len(top) // 2, None)
    rows = filled.iloc[lower][filled.iloc[lower].sum(axis=1) > 1]
    used = (rows if len(rows) else filled.iloc[lower]).mean() > 0.5
    numeric = number.iloc[lower].sum() > (~top.isin(_BLANKS) & ~number).iloc[lower].sum()
    covers = filled.loc[:, used]
    unnamed_index = covers.iloc[:, 1:].all(axis=1) & (covers.shape[1] > 1) & ~number.any(axis=1)
    remark = top.iloc[:, 0].str.match(r"#\s") & ~number.any(axis=1).shift(-1, fill_value=False)
    full = list(top.index[(covers.all(axis=1) | unnamed_index) & ~remark]) or [top.index[0]]

    def is_names(line: int) -> bool:
        words = ~number.loc[line] & ~top.loc[line].isin(_BLANKS)
        return bool((words & numeric).any() and not (number.loc[line] & numeric).any())

    line = full[0]
    before = top.index[(top.index < line) & ~remark]
    if not is_names(line) and numeric.any():
        named = [n for n in before if is_names(n) and filled.loc[n].sum() >= max(2, used.sum() / 2)]
        if named:
            return int(named[-1])
        figures = top.loc[line][number.loc[line]]
        years = figures.str.fullmatch(r"\d{4}").all() and len(figures) > 1 and figures.is_unique
        if number.loc[line, numeric].all() and not years:
            raise InputError(
                f"Line {line} holds data ({listing(top.loc[line][filled.loc[line]], 3)}), and no line "
                "above it names the columns. Add the names, or give their line with the option header."
            )
    following = top.index[top.index > line]
    if len(following) > 1 and is_names(following[0]) and filled.loc[following[0], numeric].all():
        if following[0] > line + 1:
            return _header(top.loc[following])  # a title that happens to span the table
        if numeric.sum() > 1 or following[0] in full:
            raise InputError(
                f"Lines {line} and {following[0]} could both be the column names. Give the right line with "
                "the option header, and delete any line of units under it."
            )
    return int(line)


def _without_remarks(body: pd.DataFrame, names: pd.Series, notes: list[str]) -> pd.DataFrame:
    """Drop repeats of the header, a line of units, comment lines, and notes under the table."""
    text, names = body.fillna(""), names.fillna("")
    count, width, first = (text != "").sum(axis=1), (names != "").sum(), text[names.ne("").idxmax()]
    prose = (count == 1) & (width > 1) & first.str.contains(r"[A-Za-z].*[\s:]|^#|rows?\)|^```")
    if (
        first[count > 1].str.contains(r"[A-Za-z].*\s").any()
    ):  # labels read like prose, so ask for a blank line
        prose &= body.index > body.index[count > 1][-1] + 1
    sourced = first.str.match(r"(?i)(sources?|notes?)\s*:|#\s") & (count < width)
    footer = np.logical_and.accumulate((prose | sourced).to_numpy()[::-1])[::-1]
    dropped = footer | (text == names).all(axis=1) | ((count == 1) & (width > 1) & first.str.startswith("#"))
    if len(text) > 1 and first.iloc[0] == "" and first.iloc[1] != "":  # a line of units under the names
        top = _is_number(text.iloc[:2]).any(axis=1)
        dropped.iloc[0] |= top.iloc[1] and not top.iloc[0]
    if dropped.any():
        lines = listing(
            (f"{line} ({' '.join(row).strip()[:30]!r})" for line, row in text[dropped].iterrows()), 3
        )
        notes.append(f"Lines that hold no data were left out: {lines}.")
    if len(first := first[~dropped]) and first.iloc[-1].lower() in ("total", "sum", "grand total"):
        notes.append(
            f"Line {first.index[-1]} looks like a row of totals, and was kept. Delete it if it is one."
        )
    return body[~dropped]


def _single_column(cells: pd.DataFrame, header: int | None) -> pd.DataFrame:
    """A lone series, in which a blank line is a missing value and keeps its place."""
    values = cells[0]
    lines = values.index[values != ""]
    number = values[lines].str.fullmatch(_NUMBER) | values[lines].isin(_BLANKS)
    if header is None:
        if number.iloc[0]:
            raise InputError(
                f"Line {lines[0]} holds data, and no line above it names the column. Add a name."
            )
        header = lines[max(0, number.argmax() - 1)]
    elif header not in lines:
        raise InputError(f"header is {header}, but that line is blank or past the end.")
    below = lines[lines > header]
    body = cells.loc[below[0] : below[-1]] if len(below) else cells.iloc[:0]
    return body.set_axis(pd.MultiIndex.from_tuples([(0, values[header])]), axis=1)
