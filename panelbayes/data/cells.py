"""Columns of text as numbers, dates or labels. A column is converted only if all its cells agree."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import times
from panelbayes.errors import InputError, choice, listing

_MISSING = [
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "(na)", "(x)"),
    *(".", "..", "...", ":", "-", "–", "—"),
]
_LETTERED = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]  # the blanks of Stata and SAS
_MAYBE_ZERO = ["-", "–", "—", "none", "None", "NONE"]
_FLAG = r"(?: +[bcdefimnprsuz]{1,3}| ?\([bcdefimnprsuz]{1,3}\))$"  # Eurostat's, as in "22150 b" and ": c"
_MAGNITUDE = r"\d +(?:m|mn|mm|bn|md|mrd)$"  # millions and billions, which are spelt like flags
_MARKED = r"^([$€£¥]? ?)\((.*\d.*)\)( ?[%€]?)$|^(.*\d[.,]?) ?[-–]$"  # in brackets, or before a dash
_NUMBER = "[-+\u2212]?" rf"[.,]?\d[\d.,/:-]*(?:[eE][-+]?\d+)?(?:{_FLAG[:-1]})?"
_TRUTH = {"true": 1.0, "false": 0.0}
_GAPS = " '\u2019\u00a0\u202f\u2009"  # between thousands
_WIDE = {0xFF00 + i: 0x20 + i for i in range(11, 26)} | {0x2212: ord("-")}  # full-width digits and signs
_ERROR = r"#(?:DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|SPILL!|CALC!)|Err:\d{3}"
_SERIAL_DAYS = 10_000, 60_000  # 1927 to 2064
_UNIT = "^[$€£¥] ?|[ \u00a0]?[%€]$"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), f"[{_GAPS}{',' if decimal == '.' else '.'}]"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}|" if decimal == "." else ""
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|{lakhs}0|[1-9]\d*)"
    plain = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    return rf"[-+]?(?:{plain}|[iI]nf(?:inity)?|INF)".replace(r"\d", "[0-9]")


_PATTERNS = {mark: _pattern(mark) for mark in ".,"}


def is_number(cells: pd.DataFrame) -> pd.DataFrame:
    """Roughly, and with dates: enough to tell data from names."""
    return cells.apply(lambda column: column.str.fullmatch(_NUMBER)).astype(bool)


def is_blank(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(_MISSING + _LETTERED)


def is_value(cells: pd.Series) -> pd.Series:
    """A number in any spelling that `convert` reads, a date in digits, a blank or a spreadsheet's error."""
    plain = cells.str.translate(_WIDE).str.replace(f"[{_GAPS}()$€£¥%]", "", regex=True)
    number = plain.str.fullmatch(_NUMBER) | cells.str.fullmatch(f"{_NUMBER}|{_PATTERNS['.']}|{_ERROR}")
    return number | is_blank(cells)


def convert(
    table: pd.DataFrame,
    options: Mapping[str, Any],
    notes: list[str],
    usual: str | None,
    stored: Collection[int] = (),
) -> pd.DataFrame:
    """Type the columns of `sheets.table`.

    usual: the decimal mark that this kind of file uses unless it shows otherwise.
    stored: positions of columns that the file held as numbers, so that their mark is a point.
    """
    columns = {name: table[position, name].rename(name) for position, name in table.columns}
    for name in options["text"]:
        choice("column", name, columns)
    native = {name for position, name in table.columns if position in stored}
    blanks = options["missing"]
    blanks.check(columns)
    columns = {name: blanks.mask(x, name).fillna("") for name, x in columns.items()}
    typed = {name: _without_flags(x, notes) for name, x in columns.items() if name not in options["text"]}
    for name, x in typed.items():
        if (failed := x.str.fullmatch(_ERROR)).any():
            lines = listing(x.index[failed])
            notes.append(f"Spreadsheet errors in column {name!r} are blank: lines {lines}.")
            typed[name] = x.mask(failed, "")
    values = {name: x[~is_blank(x)] for name, x in typed.items()}
    figures = {name: _figures(x, options["accounting"], notes) for name, x in values.items()}
    marks = {name: [m for m in ".," if x.str.fullmatch(_PATTERNS[m]).all()] for name, x in figures.items()}
    shown = {found[0] for name, found in marks.items() if len(found) == 1 and name not in native}
    coded = any((typed[name] == "NA").any() for name, found in marks.items() if found)
    result = {name: x.mask(x == "") for name, x in columns.items()}
    for name, cells in values.items():
        if marks[name]:
            mark = (
                "." if name in native else _mark(figures[name], marks[name], options["decimal"], shown, usual)
            )
            parsed = _numbers(figures[name], mark)
            notes += [] if parsed is None else _doubts(typed[name], parsed)
        elif cells.str.lower().isin(list(_TRUTH)).all():
            parsed = cells.str.lower().map(_TRUTH).astype(bool if len(cells) == len(table) else float)
        elif (parsed := _dates(cells, options["dayfirst"])) is None:
            _refuse_mixed_marks(figures[name])
        result[name] = _labels(typed[name], coded, notes) if parsed is None else parsed.reindex(table.index)
        result[name] = blanks.mask(result[name], name)
    return pd.DataFrame(result)


def with_one_spelling(labels: pd.Series, notes: list[str]) -> pd.Series:
    """Labels that differ only in how Unicode writes an accent, as one. Others stay as they are."""
    spellings: dict[str, list[str]] = {}
    for label in labels[~labels.str.isascii()].dropna().unique():
        spellings.setdefault(unicodedata.normalize("NFC", label), []).append(label)
    merged = {label: usual for usual, found in spellings.items() if len(found) > 1 for label in found}
    if not merged:
        return labels
    notes.append(
        f"Column {labels.name!r} writes the accents of {listing(dict.fromkeys(merged.values()))} in two "
        "ways, which were read as one. The option text keeps them apart."
    )
    return labels.mask(labels.isin(merged), labels.map(merged))


def _without_flags(cells: pd.Series, notes: list[str]) -> pd.Series:
    """Numbers without the letters by which an office marks breaks, estimates and provisional values."""
    flagged = cells.str.contains(_FLAG)
    if not flagged.any():
        return cells
    plain = cells.str.replace(_FLAG, "", regex=True)
    if not (is_blank(plain) | _is_figure(plain)).all() or cells.str.contains(_MAGNITUDE).any():
        return cells
    notes.append(
        f"In column {cells.name!r}, the flags of values like {cells[flagged].iloc[0]!r} were left out, "
        f"on lines {listing(cells.index[flagged])}. The option text keeps them."
    )
    return plain


def _is_figure(cells: pd.Series) -> pd.Series:
    return cells.str.fullmatch(_PATTERNS["."]) | cells.str.fullmatch(_PATTERNS[","])


def _figures(cells: pd.Series, accounting: bool | None, notes: list[str]) -> pd.Series:
    """Cells in plain digits. Only the option says what brackets or a trailing dash mean."""
    if len(cells) and not re.search(r"\d|inf", cells.iloc[0], re.IGNORECASE):
        return cells
    if not cells.str.isascii().all():
        cells = cells.str.translate(_WIDE)
    marked = cells[cells.str.contains(r"[-–)] ?[%€]?$")]
    if marked.empty:
        return _without_unit(cells)
    plain = marked.str.replace(_MARKED, ("-" if accounting else "") + r"\1\2\3\4", regex=True)
    figures = _without_unit(cells.mask(cells.index.isin(plain.index), plain))
    if not _is_figure(figures).all():
        return cells
    if accounting is None:
        notes.append(
            f"Column {cells.name!r} stays text, because {marked.iloc[0]!r} on line {marked.index[0]} could "
            "be negative, a limit or a doubtful figure. The option accounting says whether such cells are "
            "negative, and the option missing makes them blank."
        )
        return cells
    return figures


def _without_unit(cells: pd.Series) -> pd.Series:
    """Less the currency or per-cent sign, if they all have the same one."""
    sign = re.search("[$€£¥%]", cells.iloc[0]) if len(cells) else None
    if sign and cells.str.contains(sign[0], regex=False).all():
        return cells.str.replace(f"^-[{sign[0]}]", "-", regex=True).str.replace(_UNIT, "", regex=True)
    return cells


def _mark(
    cells: pd.Series, possible: list[str], given: str | None, shown: set[str], usual: str | None
) -> str:
    """A column's decimal mark: from the option, its own cells, the other columns, or the kind of file."""
    name = cells.name
    if given is not None and given not in possible:
        line = (~cells.str.fullmatch(_PATTERNS[given])).idxmax()
        raise InputError(f"decimal is {given!r}, but column {name!r} has {cells[line]!r} on line {line}.")
    if given is not None or len(possible) == 1 or (marked := cells[cells.str.contains("[.,]")]).empty:
        return given or possible[0]
    if len(shown) == 1:
        return next(iter(shown))
    if not shown and usual is not None and marked.str.contains(usual, regex=False).all():
        return usual
    raise InputError(
        f"Column {name!r} has {marked.iloc[0]!r} on line {marked.index[0]}, where the mark could be a "
        "decimal mark or a thousands separator. Give the option decimal, as '.' or ','."
    )


def _numbers(cells: pd.Series, mark: str) -> pd.Series | None:
    """None for whole numbers so long that they must be identifiers."""
    plain = cells.str.replace(f"[{_GAPS}{',' if mark == '.' else '.'}]", "", regex=True).str.replace(",", ".")
    if len(plain) and plain.str.fullmatch(r"[-+]?\d+").all():
        return plain.astype(object).astype(np.int64) if plain.str.len().max() <= 15 else None
    return plain.astype(object).astype(float)


def _doubts(cells: pd.Series, values: pd.Series) -> Iterator[str]:
    """Ways in which a column that was read as numbers may have meant something else."""
    name = repr(cells.name)
    if len(values) and len(nil := cells[cells.isin(_MAYBE_ZERO)]):
        yield (
            f"In column {name}, {nil.iloc[0]!r} was read as blank on lines {listing(nil.index)}. If it means "
            "zero, write 0; if not, list it in the option missing."
        )
    if (unit := cells.str.contains(_UNIT)).any():
        yield f"In column {name}, values like {cells[unit].iloc[0]!r} were read as {values[unit].iloc[0]:g}."
    if re.search(r"(?i)(\b|_)date", name) and len(values) and values.between(*_SERIAL_DAYS).all():
        yield f"Column {name} may hold a spreadsheet's day numbers. If so, format it as dates."
    padded = cells[cells.str.endswith("0")]
    padded = padded[padded.str.fullmatch(r"[1-9]\d*\.\d*[1-9]0")]
    if len(padded) and len(twins := padded[padded.str[:-1].isin(cells)]):
        pair = f"{twins.iloc[0][:-1]} and {twins.iloc[0]}"
        yield f"In column {name}, {pair} are one number. For identifiers, use the option text."


def _refuse_mixed_marks(cells: pd.Series) -> None:
    point, comma = (cells.str.fullmatch(_PATTERNS[mark]) for mark in ".,")
    if (point | comma).all():
        a, b = (~comma).idxmax(), (~point).idxmax()
        raise InputError(
            f"Column {cells.name!r} mixes decimal marks: {cells[a]!r} on line {a} and {cells[b]!r} on "
            f"line {b}. Use one, or list the column in the option text."
        )


def _labels(cells: pd.Series, coded: bool, notes: list[str]) -> pd.Series:
    """Text as written. NA is a label among codes like NO and NZ, and otherwise R's blank."""
    blank, na, lettered = cells == "", cells == "NA", cells.isin(_LETTERED[:-1])
    if lettered.any():
        blank |= lettered | (cells == ".")
        example = cells[lettered].iloc[0]
        notes.append(f"In column {cells.name!r}, Stata's {example} and its like were read as blank.")
    if na.any() and not cells[~blank & ~na].str.fullmatch("[A-Z]{2}").any():
        blank |= na
        if not coded:
            notes.append(
                f"NA in column {cells.name!r} was read as blank; the option text keeps it as a label."
            )
    return cells.mask(blank)


def _dates(cells: pd.Series, dayfirst: bool | None) -> pd.Series | None:
    def parse(text: pd.Series, form: str) -> pd.Series | None:
        try:
            return pd.to_datetime(text, format=form).dt.as_unit("us")
        except ValueError:
            return None

    if cells.str.fullmatch(r"\d{4}([-/.])\d\d?[-/.]\d\d?(?:[T ]\d.*)?").all():
        found = parse(cells, "ISO8601")  # which refuses offsets that change with summer time
        return found if found is not None or (local := times.dates(cells)).hasnans else local
    if cells.str.fullmatch(r"\d\d?[-/.]\d\d?[-/.]\d{4}(?: 0?0:00(?::00)?)?").all():
        text = cells.str.replace(" .*", "", regex=True).str.replace("[-.]", "/", regex=True)
        day, month = parse(text, "%d/%m/%Y"), parse(text, "%m/%d/%Y")
        if dayfirst is not None:
            if (day if dayfirst else month) is None:
                form = "%d/%m/%Y" if dayfirst else "%m/%d/%Y"
                line = pd.to_datetime(text, format=form, errors="coerce").isna().idxmax()
                raise InputError(
                    f"Column {cells.name!r} has {cells[line]!r} on line {line}, which is no date with "
                    f"dayfirst {dayfirst}. Correct it, or list it in the option missing."
                )
            return day if dayfirst else month
        if day is None or month is None or day.equals(month) or "." in cells.iloc[0]:
            return month if day is None else day
        line = (day != month).idxmax()
        raise InputError(
            f"Column {cells.name!r} has {cells[line]!r} on line {line}, where the day or the month could "
            "come first. Give the option dayfirst."
        )
    if cells.str.fullmatch(r"(?:\d\d?[ -]?)?[A-Za-z]{3,9}[ -]?(?:\d\d?, )?\d{4}").all():
        return None if (named := times.dates(cells)).hasnans else named
    return None
