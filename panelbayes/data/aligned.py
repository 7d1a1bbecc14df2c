"""Text whose cells are set apart by spaces, where a blank cell leaves nothing to count."""

import csv
import re

import numpy as np
import pandas as pd

from panelbayes.errors import InputError

_CELL = re.compile(r'"(?:[^"]|"")*"|[^ ]+')
_TWO_WORDS = re.compile(r"[^\W\d] [^\W\d]")


def has_row_names(lines: list[str], header: int, rows: pd.Index) -> bool:
    """Whether every row's first cell lies left of all the names, as when R or pandas prints a table."""
    heads = _spans(lines[header - 1])
    left = all(_spans(lines[line - 1])[0][1] < heads[0][0] for line in rows)
    return left and any(len(lines[line - 1].rstrip()) > heads[-1][0] for line in rows)


def place(body: pd.DataFrame, names: pd.Series, lines: list[str], header: int) -> pd.DataFrame:
    """The rows, with the cells of short ones moved to the columns that they stand in."""
    width, count = names.count(), body.count(axis=1)
    short = (count < width) | _may_hide_a_blank(lines, header, body.index)
    if not short.any() or (count > width).any():
        return body
    rows = list(csv.reader((lines[line - 1] for line in body.index), delimiter=" "))
    if len(rows) == len(body) and all(len(row) == width for row in rows):  # one space after each cell
        return pd.DataFrame(rows, body.index, dtype="str").reindex(columns=body.columns).astype("str")
    heads = _spans(lines[header - 1])
    full = [[(0, 1)] * (width - len(heads)) + heads]
    full += [spans for line in body.index[~short] if len(spans := _spans(lines[line - 1])) == width]
    starts, ends = np.array(full)[..., 0].min(axis=0), np.array(full)[..., 1].max(axis=0)
    lined_up = (starts[1:] >= ends[:-1]).all()
    padded = any("  " in lines[line - 1].strip() for line in [header, *body.index])
    cells = body.to_numpy(object, copy=True)
    for line, at in zip(body.index[short], np.flatnonzero(short), strict=True):
        begin, end = np.array(_spans(lines[line - 1])).T
        first, last = np.searchsorted(ends, begin, side="right"), np.searchsorted(starts, end) - 1
        if not (lined_up and padded and (first == last).all() and (np.diff(first) > 0).all()):
            raise InputError(
                f"The spaces on line {line} do not show which of the {width} columns of line {header} its "
                "cells are in. Write NA for a blank and put quotes round text with spaces; or, if those are "
                "not the columns, give the option header or separator."
            )
        written = cells[at, : len(first)].copy()
        cells[at, :width] = ""
        cells[at, first] = written
    return pd.DataFrame(cells, body.index, dtype="str")


def _may_hide_a_blank(lines: list[str], header: int, rows: pd.Index) -> np.ndarray:
    """The odd rows in which two words are closer than any names are, and so may be one cell."""
    if re.search(r"\S \S", lines[header - 1]):
        return np.zeros(len(rows), bool)
    close = np.array([bool(_TWO_WORDS.search(lines[line - 1])) for line in rows], bool)
    return close & (2 * close.sum() < len(rows))


def _spans(line: str) -> list[tuple[int, int]]:
    return [cell.span() for cell in _CELL.finditer(line)]
