"""Find the table in a grid of text cells, among titles, blank rows and footnotes."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from panelbayes.data import aligned, blocks
from panelbayes.data.cells import is_blank, is_number, is_value
from panelbayes.data.unpacking import require_cells
from panelbayes.errors import InputError, listing

_CHUNK = 100_000  # rows held as Python strings at once
_TOP = 300  # rows in which the header is sought
_REMARK = r"(?i)(sources?|notes?)\s*:|#\s"
_FOOTNOTE = r"(?i)[*†#]|(foot)?notes?$|sources?$|```|.*rows?\)"
_LETTER = r"[A-Za-z\xc0-\xff]|[^\x00-\xff]"


def grid(rows: Iterable[tuple[int, list[str]]]) -> pd.DataFrame:
    """Trimmed cells by line number, NaN past the end of a short row."""
    source, parts, widest = iter(rows), list[pd.DataFrame](), 0
    while chunk := dict(itertools.islice(source, _CHUNK)):
        widest = max(widest, *map(len, chunk.values()))
        require_cells(_CHUNK * len(parts) + len(chunk), widest)
        part = pd.DataFrame(dict(enumerate(itertools.zip_longest(*chunk.values()))), list(chunk), dtype="str")
        parts.append(part.apply(lambda cells: cells.str.strip(" \t\n\u00a0\u200b\u202f\u3000")))
    if not parts or not any(part.size for part in parts):
        raise InputError("The file is empty.")
    return pd.concat(parts).astype("str")


def table(
    cells: pd.DataFrame,
    header: list[int],
    notes: list[str],
    sections: str | None = None,
    row_names: bool = False,
    lines: list[str] | None = None,
) -> pd.DataFrame:
    """The rows under the header, as text. Columns are labelled (position in the grid, name).

    header: the lines of names, if they are known. sections: the name for a column of the rows' headings.
    row_names: whether a header one cell short may be R's, which has no name over the row names.
    lines: the text itself, if spaces separate the cells.
    """
    filled = cells.fillna("") != ""
    if filled.shape[1] == 1 and filled.any(axis=None):
        return _single_column(cells.fillna(""), max(header, default=None), notes)
    cells = cells[filled.any(axis=1)]
    if len(cells) < 2:
        raise InputError("The table has no rows.")
    for line in header:
        if line not in cells.index:
            raise InputError(f"header is {line}, but that line is blank or past the end.")
    if sections is None:
        cells = blocks.first_table(cells, max(header, default=0), notes)
    header = header or [_header(cells.iloc[:_TOP].fillna(""))]
    line, names, body = header[-1], _names(cells.loc[header]), cells[cells.index > header[-1]]
    if sections is not None:
        headings = blocks.sections(cells, header)
        body = body[body.index.isin(headings.index) | (body.index > headings.index[-1])]
    width = names.count()
    one_more = row_names and len(body) and (body.count(axis=1) == width + 1).all()
    unnamed = one_more and body[0].is_unique and (body[width] != "").any()
    if unnamed or (lines and aligned.has_row_names(lines, line, body.index)):
        width += 1
        body = body.reindex(columns=range(max(width, body.shape[1]))).astype("str")
        names = names.reindex(body.columns).shift(1, fill_value="")
    heads = cells.loc[header].reindex(columns=body.columns).astype("str").fillna("")
    body = _without_remarks(body, names, heads, notes)
    if lines:
        body = aligned.place(body, names, lines, line)
    text = body.fillna("")
    filled = text != ""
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
    found = text[kept].set_axis(pd.MultiIndex.from_arrays([kept, labels]), axis=1)
    if sections is not None:
        if sections in labels:
            raise InputError(f"sections would make a second column {sections!r}. Choose another name.")
        found = found[found.index.isin(headings.index)]
        found[-1, sections] = headings.fillna("")
    return found


def _names(lines: pd.DataFrame) -> pd.Series:
    """Each column's cells from top to bottom, joined. A cell spans the blank ones that follow it, if they
    all have cells under them."""
    if len(lines) == 1:
        return lines.iloc[0]
    text = lines.fillna("").to_numpy(object)
    for i in range(len(text) - 1):
        under = (text[i + 1 :] != "").any(axis=0)
        for j in range(1, text.shape[1]):
            if not text[i, j] and under[j - 1] and under[j] and (text[:i, j] == text[:i, j - 1]).all():
                text[i, j] = text[i, j - 1]
    joined = pd.Series([": ".join(dict.fromkeys(filter(None, column))) for column in text.T], dtype="str")
    return joined.where(lines.notna().any())


def _header(top: pd.DataFrame) -> int:
    """The first line that names all the columns in use."""
    top = top.loc[: _end_of_figures(top)]
    filled, number = top != "", is_number(top)
    lower = slice(len(top) // 2, None)
    rows = filled.iloc[lower][filled.iloc[lower].sum(axis=1) > 1]
    used = (rows if len(rows) else filled.iloc[lower]).mean() > 0.5
    numeric = number.iloc[lower].sum() >= (~top.apply(is_blank) & ~number).iloc[lower].sum().clip(lower=1)
    covers = filled.loc[:, used]
    unnamed_index = covers.iloc[:, 1:].all(axis=1) & (covers.shape[1] > 1) & blocks.like_names(top)
    remark = top.iloc[:, 0].str.match(r"#\s") & ~number.any(axis=1).shift(-1, fill_value=False)
    full = list(top.index[(covers.all(axis=1) | unnamed_index) & ~remark]) or [top.index[0]]

    def is_names(line: int) -> bool:
        words = ~number.loc[line] & ~is_blank(top.loc[line])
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
                f"the option header and delete any line of units under it, or join them with header=[{line}, "
                f"{following[0]}]."
            )
    return int(line)


def _end_of_figures(text: pd.DataFrame) -> int:
    """The last line with numbers, if only narrower lines follow it. Otherwise the last line."""
    count = (text != "").sum(axis=1)
    figures = text.index[is_number(text.iloc[:, 1:]).any(axis=1) & (count > 1)]
    ends_table = len(figures) and (count[count.index > figures[-1]] < count.loc[: figures[-1]].max()).all()
    return int(figures[-1] if ends_table and figures[-1] > text.index[0] else text.index[-1])


def _without_remarks(
    body: pd.DataFrame, names: pd.Series, header: pd.DataFrame, notes: list[str]
) -> pd.DataFrame:
    """Drop repeats of the header, a line of units, comment lines, and notes under the table."""
    text, names = body.fillna(""), names.fillna("")
    filled = text != ""
    count = filled.sum(axis=1)
    used = (names != "") | filled[count > 1].any()
    width, first = used.sum(), text[used.idxmax()]
    # A remark begins in the table's first column, or left of it.
    leading = (text[j] for j in range(used.idxmax() + 1))
    remark = functools.reduce(lambda left, right: left.mask(left == "", right), leading)
    remark, lone = remark.where(count < width, ""), (count == 1) & (width > 1)
    prose = remark.str.contains(rf"(?:{_LETTER}).*[\s:]")
    # Where labels read like prose, ask for a sentence.
    if (prose & lone).any() and first[count > 1].str.contains(rf"(?:{_LETTER}).*\s").any():
        prose = remark.str.contains(r"(?:\s\S+){3}\.$")
    apart = (body.index > body.index[count > 1].max() + 1) & remark.str.contains(_LETTER)
    noted = lone & (prose | apart | remark.str.match(_FOOTNOTE))
    noted |= remark.str.match(_REMARK) | _split_notes(text, body[used[::-1].idxmax()].isna())
    footer = np.logical_and.accumulate(noted.to_numpy()[::-1])[::-1]
    dropped = footer | (lone & remark.str.startswith("#"))
    for _, line in header.iterrows():
        dropped |= (text == line).all(axis=1)
    if len(text) > 1 and first.iloc[0] == "" and first.iloc[1] != "":  # a line of units under the names
        top = is_number(text.iloc[:2]).any(axis=1)
        dropped.iloc[0] |= top.iloc[1] and not top.iloc[0]
    _note_left_out(text[dropped], notes)
    blocks.note_headings(first[~dropped], count[~dropped], notes)
    if len(first := first[~dropped]) and first.iloc[-1].lower() in ("total", "sum", "grand total"):
        notes.append(
            f"Line {first.index[-1]} looks like a row of totals, and was kept. Delete it if it is one."
        )
    return body[~dropped]


def _split_notes(text: pd.DataFrame, short: pd.Series) -> pd.Series:
    """Notes that the separator has split, or whose marks have a column of their own.

    They come last, have words where the table has numbers, and end early or follow a blank line.
    """
    tail = text.iloc[-_TOP:, 1:]
    number = is_number(tail)
    end = tail.index[number.any(axis=1)].max()
    below = text.index > end
    numeric = number.loc[tail.index <= end].mean() > 0.5
    words = tail.loc[tail.index > end, numeric].apply(lambda x: x.str.contains(rf"(?:{_LETTER}).*\s"))
    apart = end + 1 not in text.index or short[below].all()
    return pd.Series(below & bool(apart and words.any(axis=None)), text.index)


def _note_left_out(text: pd.DataFrame, notes: list[str]) -> None:
    if len(text):
        shown = (f"{line} ({' '.join(row).strip()[:30]!r})" for line, row in text.iterrows())
        notes.append(f"Lines that hold no data were left out: {listing(shown, 3)}.")


def _single_column(cells: pd.DataFrame, header: int | None, notes: list[str]) -> pd.DataFrame:
    """A lone series, in which a blank line is a missing value and keeps its place."""
    written = cells[0][cells[0] != ""]
    if header is None:
        header = _single_header(written, notes)
    elif header not in written.index:
        raise InputError(f"header is {header}, but that line is blank or past the end.")
    below = written[written.index > header]
    footer = np.logical_and.accumulate(below.str.match(f"{_REMARK}|```").to_numpy()[::-1])[::-1]
    _note_left_out(below[footer].to_frame(), notes)
    lines = below.index[~footer]
    body = cells.loc[lines[0] : lines[-1]] if len(lines) else cells.iloc[:0]
    return body.set_axis(pd.MultiIndex.from_tuples([(0, written[header])]), axis=1)


def _single_header(written: pd.Series, notes: list[str]) -> int:
    """The line above a series of numbers, or the first line of a column of text."""
    lines, value = written.index, is_value(written.iloc[:_TOP])
    opens = ~(value.index - 1).isin(lines)
    value &= ~(opens & (written.iloc[:_TOP].str.lower() == "inf"))  # there it is short for inflation
    if value.iloc[0]:
        raise InputError(f"Line {lines[0]} holds data, and no line above it names the column. Add a name.")
    first = max(1, value.argmax())
    line = int(lines[first - 1] if value.iloc[first:].mean() > 0.5 else lines[0])
    if line - 1 in lines:
        notes.append(
            f"Line {line} ({written[line][:30]!r}) was read as the column's name, and the text above it as a "
            "title. If it is data, give the name's line with the option header."
        )
    return line
