"""From the bytes of a text file to a grid of cells: its encoding and its separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import pandas as pd

from panelbayes.data import sheets
from panelbayes.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = re.compile(rb"[A-Za-z][\xc3-\xc5][\x80-\xbf]")
_SAMPLE = 500  # rows from which the separator is told
# A number that is a cell under some separator. In a sentence, a space follows the mark.
_FIGURE = re.compile(r'(?:^|[\t;|,])"?[-+$]?\d[\d.]*%?"?(?:$|[\t;|,])')
# Western text has accents one or two at a time, and no symbols inside its words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][\u00a1-\u00b3\u00b5-\u00bf][A-Za-z]|\ufffd")


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with plain line ends. A file that does not mark its code page gets a note or an error."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or marked:
            raise InputError(
                f"Line {line} is not valid {encoding or marked}. Check the option encoding."
            ) from None
        text = content.decode("cp1252", errors="replace")
        word = re.findall(r"[^\s,;|\"]*[^\x00-\x7f][^\s,;|\"]*", text[max(0, error.start - 20) :][:60])[0]
        if _UTF8_LETTER.search(content):
            raise InputError(
                f"Line {line} is not UTF-8 ({word!r}), though other parts seem to be. Retype that line, or "
                "name the file's code page with the option encoding."
            ) from None
        if _NOT_WESTERN.search(text):
            raise InputError(
                f"Line {line} is not UTF-8 and does not look like Western European text ({word!r}). Name its "
                "code page with the option encoding, such as 'cp1250', 'cp1251', 'shift_jis' or 'gb18030'."
            ) from None
        notes.append(
            f"The file is not UTF-8, and was read as Windows-1252: line {line} has {word!r}. "
            "If that is misspelt, give the option encoding."
        )
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"This is not a text file, nor any other format that can be read: line {line} has a NUL byte."
        )
    return text


def split(text: str, separator: str | None, header: int | None) -> tuple[pd.DataFrame, str]:
    """The cells by line number, and the separator."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):  # Excel's own hint
        separator, text = separator or declared[1], "\n" + text[declared.end() :]
    if text.lstrip().startswith(("<!DOCTYPE", "<html", "<?xml", '{"', "[{")):
        raise InputError("This is a web page, XML or JSON, not a table. Save the table as CSV or xlsx.")
    separator = separator or _separator(text[:1_000_000], header or 1)
    rows = _rows(text, separator, strict=True)
    if separator == " ":  # which must not split the notes
        lines = text.split("\n")
        end = _end_of_table(lines)
        rows = ((n, row if n <= end else [lines[n - 1]]) for n, row in rows)
    return sheets.grid(rows), separator


def _rows(text: str, separator: str, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
    if strict and separator != " ":  # spaces after a closing quote are harmless
        text = re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text) if '" ' in text else text
    lines = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for row in reader:
            yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        if strict and "field limit" in str(error):
            raise InputError(
                f"A quotation mark on line {start} is not closed, or a cell there is longer than "
                f"{csv.field_size_limit():,} characters."
            ) from None
        if strict:
            raise InputError(f"A quotation mark on line {start} is not closed where its cell ends.") from None


def _end_of_table(lines: list[str]) -> int:
    """The number of the last line of the last paragraph with figures, or of all lines if none is near."""
    for k in range(len(lines) - 1, max(0, len(lines) - 2 * _SAMPLE), -1):
        words = lines[k].split()
        if _FIGURE.search(lines[k]) or 2 * sum(bool(_FIGURE.match(word)) for word in words) > len(words):
            return next((n for n in range(k, len(lines)) if not lines[n].strip()), len(lines))
    return len(lines)


def _prose(text: str) -> set[int]:
    """The lines of titles and notes, which may outnumber a table's. One just above figures may be names."""
    lines = text.split("\n")[: 2 * _SAMPLE]
    top = {n: line for n, line in enumerate(lines, start=1) if line.strip()}
    wordy = {n for n, line in top.items() if _is_sentence(line) and not _FIGURE.search(line)}
    names = {n for n, below in itertools.pairwise(top) if below not in wordy and re.search(r"\d", top[below])}
    return (wordy - names) | set(range(_end_of_table(lines) + 1, len(lines) + 1))


def _is_sentence(line: str) -> bool:
    words = [bool(re.search(r"[^\W\d]", word)) for word in line.split(" ") if word]
    return len(words) > 2 and 2 * sum(words) >= len(words)


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """The width of most rows, and their number."""
    return max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))


def _separator(text: str, start: int) -> str:
    """The one that gives most rows the same width. Ties go against the comma, which may be a decimal mark."""
    samples = {}
    for separator in "\t;|, ":
        found = ((line, row) for line, row in _rows(text, separator) if line >= start and any(row))
        samples[separator] = dict(itertools.islice(found, _SAMPLE))
    prose = _prose(text)
    tables = {key: [row for line, row in rows.items() if line not in prose] for key, rows in samples.items()}
    if not any(min(_usual_width(rows)) > 1 for rows in tables.values()):  # the words are the table
        tables = {key: list(rows.values()) for key, rows in samples.items()}
    scores = {}
    for separator, rows in tables.items():
        width, count = _usual_width(rows)
        wide = (row for row in rows[:50] if len(row) >= max(2, width - 1))
        named = any(re.search(r"[^\W\deE]", "".join(row)) for row in wide)
        if width > 1 and (named or separator != "," or len(rows[0]) == width):
            scores[separator] = count + (len(rows[0]) == width) if separator != " " else 0
        elif separator != " " and rows and len(rows[0]) > 1 and width == 1 and count < 0.8 * len(rows):
            scores[separator] = 0
    return max(scores, key=lambda separator: scores[separator], default="\x1f")  # else there is one column
