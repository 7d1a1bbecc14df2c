"""Tables as LaTeX, Markdown and CSV. Labels stay text in all three."""

import csv
import io
import math
import os
import re
import textwrap
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.display import latex
from panelbayes.errors import InputError, choice
from panelbayes.files import atomic
from panelbayes.sizes import size

_NOTE_WIDTH = 50, 100  # the least and most characters in a line of a note in LaTeX
_FIGURE = re.compile(r"-?[\d,]*\.?\d+(e[-+]\d+)?( \(.*\))?|\([\d.]+(e[-+]\d+)?\)")


def export_table(
    table: pd.DataFrame | pd.Series, path: str | os.PathLike[str], *, digits: int = 3, note: str = ""
) -> Path:
    """Write a table for a paper or a spreadsheet. Labels stay text.

    Parameters
    ----------
    table : DataFrame or Series
        Such as `fit.summary()` or `pb.compare(fits)`.
    path : path
        Ending in .tex (for booktabs), .md or .csv.
    digits : int, default 3
        Decimals in LaTeX and Markdown; small numbers get as many significant digits. CSV keeps them all.
    note : str, optional
        Text to set under the table in LaTeX and Markdown, such as the level of its intervals.

    Returns
    -------
    Path
        The file.

    Examples
    --------
    >>> pb.export_table(pb.datasets.empl_uk().describe(), "firms.tex").name
    'firms.tex'
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(
            f"Give a table, such as pb.compare(fits) or fit.summary(), not a {type(table).__name__}."
        )
    file, frame = Path(path).expanduser(), pd.DataFrame(table)
    ending = choice("table format", file.suffix.lower(), WRITERS)
    size("digits", digits, 0)
    write(file, WRITERS[ending](frame if ending == ".csv" else formatted(frame, digits), str(note)))
    return file


def write(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def number(value: Any, digits: int = 3) -> str:
    """One cell for reading: `digits` decimals, or more if it takes more to show a small number."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return _plain(value)
    amount = abs(float(value))
    if amount == 0 or not math.isfinite(amount):
        return "" if math.isnan(amount) else f"{float(value) + 0.0:.{digits}f}"
    if not 1e-5 <= amount < 1e10:
        return f"{float(value):.{max(digits - 1, 0)}e}"
    place = math.floor(math.log10(amount))
    return f"{float(value):.{max(digits, digits - 1 - place) if amount < 1000 else min(digits, 1)}f}"


def places(spread: float) -> int:
    """The decimals that show two digits of a positive number, such as a standard deviation."""
    return max(0, 1 - math.floor(math.log10(spread)))


def formatted(frame: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Every cell as text. A column of whole numbers gets no decimals."""

    def column(values: pd.Series) -> list[str]:
        is_ess = str(values.name).startswith("ess_")
        counts = values.dtype.kind == "f" and (is_ess or (values.dropna() % 1 == 0).all())
        return [f"{x:.0f}" if counts and pd.notna(x) else number(x, digits) for x in values]

    cells = {j: column(values) for j, (_, values) in enumerate(frame.items())}
    return pd.DataFrame(cells, index=frame.index).set_axis(frame.columns, axis=1)


def layout(frame: pd.DataFrame) -> tuple[list[list[Any]], list[bool]]:
    """The header and the rows with the index as leading columns, and which columns hold figures."""
    index = frame.index
    levels = 0 if isinstance(index, pd.RangeIndex) and index.name is None else index.nlevels
    head = [_plain(name) for name in [*index.names[:levels], *frame.columns]]
    keys = [list(key) if levels > 1 else [key][:levels] for key in index]
    body = [[*map(_plain, key), *row] for key, row in zip(keys, frame.astype(object).to_numpy(), strict=True)]
    figures = [
        j >= levels and all(_FIGURE.fullmatch(str(row[j])) or row[j] in ("", "yes", "no") for row in body)
        for j in range(len(head))
    ]
    return [head, *body], figures


def _plain(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(text for part in value if (text := _plain(part)))
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None or pd.isna(value) is True else str(value)


def _latex(frame: pd.DataFrame, note: str) -> str:
    def cell(text: str) -> str:
        escaped = latex.escaped(text)
        return "$-$" + escaped[1:] if text.startswith("-") and _FIGURE.fullmatch(text) else escaped

    rows, figures = layout(frame)
    head, *body = (" & ".join(map(cell, row)) + r" \\" for row in rows)
    begin = rf"\begin{{tabular}}{{{''.join('r' if figure else 'l' for figure in figures)}}}"
    width = sum(2 + max(map(len, column)) for column in zip(*rows, strict=True))
    below = [
        rf"\multicolumn{{{len(figures)}}}{{l}}{{\footnotesize {latex.escaped(line)}}} \\"
        for line in textwrap.wrap(note, int(np.clip(width, *_NOTE_WIDTH)))
    ]
    lines = [begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", *below, r"\end{tabular}", ""]
    return latex.with_definitions("\n".join(lines))


def _markdown(frame: pd.DataFrame, note: str) -> str:
    def cell(text: str) -> str:
        text = re.sub(r"([\\`*\[\]|$~@^]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", " ".join(text.split()))
        return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    rows, figures = layout(frame)
    head, *body = ([cell(text) for text in row] for row in rows)
    rule = ["---:" if figure else ":---" for figure in figures]
    table = "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])
    return f"{table}\n*{cell(note)}*\n" if note.strip() else table


def _csv(frame: pd.DataFrame, note: str) -> str:
    """Without the note, which a program would take for a row."""

    def cell(value: Any) -> str:
        text = _plain(value)
        negative = re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", text)
        formula = text.lstrip().startswith(("=", "+", "-", "@")) and not negative
        return "'" + text if formula and not isinstance(value, Real) else text  # a spreadsheet would run it

    buffer = io.StringIO()
    csv.writer(buffer).writerows([cell(value) for value in row] for row in layout(frame)[0])
    text = buffer.getvalue()
    return text if text.isascii() else "\ufeff" + text  # without the mark, Excel garbles accents


WRITERS: dict[str, Callable[[pd.DataFrame, str], str]] = {".tex": _latex, ".md": _markdown, ".csv": _csv}
