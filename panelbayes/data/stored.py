"""Files whose columns have types: Parquet, Stata, SPSS, SAS and R."""

import codecs
import io
import re
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from panelbayes.data import epochs, r_data, tables
from panelbayes.data.unpacking import library, only, readable, require_cells
from panelbayes.errors import InputError, choice, listing

_SAS = bytes(12) + b"\xc2\xea\x81\x60"
_XPORT_RECORD = 80  # bytes
_STATA_UNICODE = 118  # the first file format whose text is UTF-8, that of Stata 14
_ICONV = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}  # its names for Python's encodings
_MAX_WAVES = 200  # a column with more labels than this is no time column


class Stored(NamedTuple):
    frame: pd.DataFrame
    labels: Mapping[str, Mapping[Any, str]] = {}  # by column, the label of each code
    half_years: tuple[str, ...] = ()
    row_bytes: int = 0  # in a file of SPSS or SAS


def read(content: bytes, ending: str, options: Mapping[str, Any], notes: list[str]) -> pd.DataFrame | None:
    """The table, or None if the file is of none of these kinds."""
    kinds: list[tuple[str, Any, tuple[bytes, ...], tuple[str, ...]]] = [
        ("Parquet", _parquet, (b"PAR1",), ()),
        ("Stata", _stata, (b"<stata_dta>",), (".dta",)),
        ("SPSS", partial(_readstat, "SPSS", "read_sav"), (b"$FL2", b"$FL3"), ()),
        ("SPSS portable", partial(_readstat, "SPSS", "read_por"), (), (".por",)),
        ("SAS", partial(_readstat, "SAS", "read_sas7bdat"), (_SAS,), (".sas7bdat",)),
        ("SAS transport", _transport, (b"HEADER RECORD*******",), ()),
        ("R data", _r_data, (b"RDX", b"RDA2\n", b"RDA3\n", b"X\n\0"), (".rds", ".rda", ".rdata")),
    ]
    for kind, reader, beginnings, endings in kinds:
        if content.startswith(beginnings) or ending in endings:
            with readable(kind):
                try:
                    return _tidy(reader(content, options, notes), options, notes)
                except UnicodeDecodeError as error:
                    raise _wrong_encoding(f"The text {error.object[:40]!r}") from None
    return None


def _wrong_encoding(what: str) -> InputError:
    return InputError(
        f"{what} is not valid in the encoding that was given, or that the file implies. Name its code page "
        "with the option encoding, such as 'cp1252' or 'cp1251'."
    )


def _parquet(content: bytes, options: Mapping[str, Any], notes: list[str]) -> Stored:
    library("pyarrow")
    size = library("pyarrow.parquet").read_metadata(io.BytesIO(content))
    require_cells(size.num_rows, size.num_columns)
    return Stored(pd.read_parquet(io.BytesIO(content), to_pandas_kwargs={"date_as_object": False}))


class _StataBytes(StataReader):
    """Gives a character for each byte of text, since pandas takes no encoding."""

    def _set_encoding(self) -> None:
        self._encoding = "latin-1"


def _stata(content: bytes, options: Mapping[str, Any], notes: list[str]) -> Stored:
    with _StataBytes(io.BytesIO(content)) as reader:
        frame, labels = reader.read(convert_dates=False, convert_categoricals=False), reader.value_labels()
        # pandas has no public name for each column's set of labels, for its format, nor for the version.
        keys, formats, unicode = reader._lbllist, reader._fmtlist, reader._format_version >= _STATA_UNICODE
    own = {name: labels[key] for name, key in zip(frame, keys, strict=True) if key in labels}
    texts = {name: x.unique() for name, x in frame.items() if x.dtype.kind == "O"}
    words = [*frame, *(x for found in [*texts.values(), *map(dict.values, own.values())] for x in found)]
    decode = _stata_decoder([word for word in words if not word.isascii()], unicode, options, notes)
    for name, found in texts.items():
        if not all(map(str.isascii, found)):
            frame[name] = frame[name].map({word: decode(word) for word in found})
    own = {decode(name): {code: decode(x) for code, x in found.items()} for name, found in own.items()}
    frame = _numbered(frame.rename(columns=decode))
    shown = dict(zip(frame, formats, strict=True))
    halves = tuple(name for name, form in shown.items() if re.match("%-?th", form))
    return Stored(epochs.with_dates(_without_empty_text(frame), "Stata", shown, notes), own, halves)


def _stata_decoder(
    foreign: list[str], unicode: bool, options: Mapping[str, Any], notes: list[str]
) -> Callable[[str], str]:
    """From `_StataBytes` to text. foreign: the file's words that are not ASCII."""
    encoding = options["encoding"] or ("utf-8" if unicode else "cp1252")
    stored = "\n".join(foreign).encode("latin-1")
    if unicode and stored.decode(errors="ignore").encode() == stored:  # else it was never translated
        encoding = "utf-8"

    def decode(word: str) -> str:
        return word.encode("latin-1").decode(encoding)

    if foreign and not unicode and not options["encoding"]:
        notes.append(
            "Before version 14, Stata does not state a code page. The file was read as Windows-1252, and has "
            f"{decode(foreign[0])[:40]!r}. If that is misspelt, give the option encoding."
        )
    return decode


def _readstat(
    program: str, function: str, content: bytes, options: Mapping[str, Any], notes: list[str]
) -> Stored:
    pyreadstat = library("pyreadstat")
    given = {}
    if options["encoding"] and function != "read_por":  # which carries its own table of characters
        name = codecs.lookup(options["encoding"]).name
        given["encoding"] = _ICONV.get(name, name.replace("euc_", "euc-"))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "data").write_bytes(content)
        try:
            frame, about = getattr(pyreadstat, function)(str(path), disable_datetime_conversion=True, **given)
        except pyreadstat.ReadstatError as error:
            raise (_wrong_encoding("Some text") if "encoding" in str(error) else error) from None
    frame = _numbered(_without_empty_text(frame))
    frame = epochs.with_dates(frame, program, about.original_variable_types, notes)
    return Stored(frame, about.variable_value_labels, row_bytes=sum(about.variable_storage_width.values()))


def _transport(content: bytes, options: Mapping[str, Any], notes: list[str]) -> Stored:
    """One data set of a SAS library. pyreadstat reads on into the next one, and overlooks a cut."""
    if len(content) % _XPORT_RECORD:
        raise InputError("This SAS transport file ends in the middle of a record, so rows are lost.")
    opening, *members = re.split(rb"(?=HEADER RECORD\*{7}MEMB)", content)
    member = only({_member_name(member): member for member in members}, options["sheet"], "data set")
    found = _readstat("SAS", "read_xport", opening + member, options, notes)
    rows = member[member.index(b"HEADER RECORD*******OBS") + _XPORT_RECORD :]
    if rows[len(rows) - len(rows) % found.row_bytes :].strip(b" \0"):
        raise InputError("This SAS transport file ends in the middle of a row, so rows are lost.")
    return found


def _member_name(member: bytes) -> str:
    start = 2 * _XPORT_RECORD + len("SAS     ")
    length = 32 if member.startswith(b"HEADER RECORD*******MEMBV8") else 8
    return member[start : start + length].decode("latin-1").strip()


def _without_empty_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Empty text is these programs' blank."""
    return frame.assign(**{name: x.mask(x == "") for name, x in frame.items() if x.dtype.kind == "O"})


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _r_data(content: bytes, options: Mapping[str, Any], notes: list[str]) -> Stored:
    return Stored(r_data.read(content, options, notes))


def _tidy(stored: Stored, options: Mapping[str, Any], notes: list[str]) -> pd.DataFrame:
    """The column types that a text file would give, with codes blank and labels in place."""
    frame, blanks, codes = stored.frame, options["missing"], {}
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = _numbered((frame.reset_index(named) if named else frame).rename(columns=str))
    blanks.check(frame.columns)
    for name in options["text"]:
        choice("column", name, frame.columns)
    for name, series in frame.items():
        series, known = blanks.mask(tables.without_decimals(series), name), stored.labels.get(name, {})
        if known:  # a code may be named by its label too
            series = series.mask(series.isin(known) & blanks.mask(series.map(known), name).isna())
        if known and options["labels"]:
            series = _labelled(series, known, notes)
            if series.dtype == "category" and series.cat.categories.size <= _MAX_WAVES:
                whole = (k for k in known if not isinstance(k, str) and k % 1 == 0)
                codes[name] = {known[k].strip(): int(k) for k in whole}
        too_long = series.dtype.kind in "iu" and series.hasnans and (series.abs() > 2**53).any()  # for floats
        if name in options["text"] or too_long or isinstance(series.dtype, pd.StringDtype):
            series = series.astype("str")
        if series.dtype.kind in "biuf":
            plain = {"b": bool, "i": np.int64, "u": np.uint64}.get(series.dtype.kind, float)
            series = series.astype(float if series.hasnans else plain)
        frame[name] = series
    tables.mark(frame, codes=codes, half_years=dict.fromkeys(stored.half_years, True))
    return frame


def _labelled(series: pd.Series, known: Mapping[Any, str], notes: list[str]) -> pd.Series:
    """Labels replace codes only where every code has a label of its own."""
    codes = np.sort(series.dropna().unique())
    labels = [known[code] for code in codes if code in known]
    if len(set(labels)) == len(codes):
        return pd.Series(pd.Categorical(series.map(known), labels), series.index)
    if labels:
        shown = listing((f"{code} ({known[code]})" for code in codes if code in known), 3)
        notes.append(
            f"Column {series.name!r} keeps its codes, because they do not each have their own label. "
            f"Labelled are {shown}; list any that stand for a blank in the option missing."
        )
    return series
