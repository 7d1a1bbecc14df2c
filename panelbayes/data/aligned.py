"""Text whose cells are set apart by spaces, where a blank cell leaves nothing to count."""

import csv
import re

import numpy as np
import pandas as pd

from panelbayes.errors import InputError

_CELL = re.compile(r'"(?:[^"]|"")*"|[^ ]+')


def has_row_names(lines: list[str], header: int, rows: pd.Index) -> bool:
    """Whether every row's first cell lies left of all the names, as when R or pandas prints a table."""
    indent = _spans(lines[header - 1])[0][0]
    return len(rows) > 0 and all(_spans(lines[line - 1])[0][1] < indent for line in rows)


def place(body: pd.DataFrame, names: pd.Series, lines: list[str], header: int) -> pd.DataFrame:
    """The rows, with the cells of short ones moved to the columns that they stand in."""
    width, count = names.count(), body.count(axis=1)
    short = body.index[count < width]
    if short.empty or (count > width).any():
        return body
    rows = list(csv.reader((lines[line - 1] for line in body.index), delimiter=" "))
    if len(rows) == len(body) and all(len(row) == width for row in rows):  # one space after each cell
        return pd.DataFrame(rows, body.index, dtype="str").reindex(columns=body.columns).astype("str")
    heads = _spans(lines[header - 1])
    full = [[(0, 1)] * (width - len(heads)) + heads]
    full += [spans for line in body.index[count == width] if len(spans := _spans(lines[line - 1])) == width]
    starts, ends = np.array(full)[..., 0].min(axis=0), np.array(full)[..., 1].max(axis=0)
    lined_up = (starts[1:] >= ends[:-1]).all()
    padded = any("  " in lines[line - 1].strip() for line in [header, *body.index])
    cells = body.to_numpy(object, copy=True)
    for line, at in zip(short, np.flatnonzero(count < width), strict=True):
        begin, end = np.array(_spans(lines[line - 1])).T
        first, last = np.searchsorted(ends, begin, side="right"), np.searchsorted(starts, end) - 1
        if not (lined_up and padded and (first == last).all() and (np.diff(first) > 0).all()):
            raise InputError(
                f"Line {line} has {len(first)} cells for the {width} columns of line {header}, and its "
                "spaces do not show which are blank. Write NA for a blank or line the cells up; or, if those "
                "are not the columns, give the option header or separator."
            )
        written = cells[at, : len(first)].copy()
        cells[at, :width] = ""
        cells[at, first] = written
    return pd.DataFrame(cells, body.index, dtype="str")


def _spans(line: str) -> list[tuple[int, int]]:
    return [cell.span() for cell in _CELL.finditer(line)]
