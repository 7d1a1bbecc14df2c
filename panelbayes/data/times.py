"""The ways in which people write time, read as numbers, dates or periods."""

import contextlib
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.errors import InputError

_FOOTNOTE = (
    r"(?:\s*(?:\((?:\w{1,3}|[a-z]+)(?:, ?\w{1,3})*\)|\[\w{1,3}\]|[*†‡⁰¹²³⁴-⁹]+|[a-z]{1,2}\)?)|\s+\d\d?[/)])*"
)
_YEAR = re.compile(rf"(?i:FY ?)?(\d{{4}})(?: ?[-/–—] ?(\d\d|\d{{4}}))?{_FOOTNOTE}")
_YEAR_AND_PART = re.compile(rf"(\d{{4}})[-\s:.]?([HSQMWhsqmw])(\d\d?){_FOOTNOTE}")
_PART_AND_YEAR = re.compile(rf"([HSQhsq])(\d)[-\s/](\d{{4}}){_FOOTNOTE}")
_WAVE = re.compile(r"([^\W\d_]+)[ _.]?(\d{1,4})")
_OFFSET = r"(\d:\d\d(?:\.\d+)?) ?(?:Z|[-+]\d\d(?::?\d\d)?)$"
_MONTH_NAMES = ["%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y", "%b %Y", "%B %Y"]
_MONTH_NAMES += ["%b-%Y", "%Y %b", "%Y %B", "%m/%Y"]
_CENTURIES = 1700, 2200  # the years that a code such as 201912 may begin with


class Times(NamedTuple):
    """A time column, read."""

    values: pd.Series  # numbers, dates without a time zone, or periods
    stride: int = 1  # 2 for half-years, which are held as every second quarter
    levels: Mapping[str, int] | None = None  # the number of each labelled wave


def read(
    frame: pd.DataFrame, name: str, *, calendar: bool = False, levels: Mapping[str, int] | None = None
) -> Times:
    """`calendar` and `levels` say what a fit found, and so settle what 2011-12 or a wave's label means."""
    given = tables.column(frame, name)
    if given.isna().any():
        raise InputError(f"Column {name!r} is blank in {tables.rows(frame, given.isna())}.")
    values = given.astype(given.cat.categories.dtype) if given.dtype == "category" else given
    if values.dtype.kind == "M":
        return Times(values.dt.tz_localize(None), 2 if name in tables.marks(frame, "half_years") else 1)
    if isinstance(values.dtype, pd.PeriodDtype) or pd.api.types.is_numeric_dtype(values):
        return Times(values)
    codes, distinct = pd.factorize(values)
    text = pd.Series(distinct).astype(str).str.strip()

    def spread(found: pd.Series) -> pd.Series:
        return found.iloc[codes].set_axis(frame.index)

    if levels is not None and text.isin(levels).all():
        return Times(spread(text.map(levels)), levels=levels)
    spellings: list[Callable[[pd.Series], pd.Series]] = [_numbers, _years, _parts, dates, _numbered_waves]
    unread, calendar = np.ones(len(text), bool), calendar or name in tables.marks(frame, "format_1")
    for spelling in (s for s in spellings if not (calendar and s is _years)):
        found = spelling(text)
        if found.notna().all():
            halves = spelling is _parts and text.str.contains(r"[HShs]\d").all()
            return Times(spread(found), 2 if halves else 1)
        unread = min(unread, found.isna().to_numpy(), key=np.sum)
    if (own := _wave_numbers(frame, name, levels)) is not None:
        return Times(spread(text.map(own)), levels=own)
    raise InputError(
        f"Column {name!r} has {text[unread].iloc[0]!r} in {tables.rows(frame, unread[codes])}. Write time as "
        "whole numbers, as dates like 2019-12-31 with four digits for the year, or like 2019Q4, 2019M12 or "
        "2019/20. Labelled waves must be ordered categories, and in new data those that were fitted."
    )


def dates(text: pd.Series) -> pd.Series:
    """ISO dates or those with a month's name, on the local clock; NaT where the text is neither."""
    found = pd.to_datetime(text.str.replace(_OFFSET, r"\1", regex=True), format="ISO8601", errors="coerce")
    repeats = found.nunique() < text[found.notna()].nunique() and found.dt.hour.nunique() > 1
    if repeats and text.str.contains(r":\d\d ?[-+]\d").all():  # an hour repeats each autumn
        found = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
    for form in _MONTH_NAMES if found.isna().all() else []:
        if (named := pd.to_datetime(text, format=form, errors="coerce")).notna().all():
            found = named
            break
    return found.dt.as_unit("us")


@functools.lru_cache(maxsize=2**16)
def span(label: Any) -> tuple[pd.Timestamp, pd.Timestamp] | None:
    """When a year, a part of one, a day or a moment begins, and when the next does. None if it is no time."""
    text = re.sub(_OFFSET, r"\1", str(label).strip()).removesuffix(".0")
    month = re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text)
    if part := _YEAR_AND_PART.fullmatch(text):
        period, kind = _period(int(part[1]), part[2].upper(), int(part[3])), part[2]
    elif part := _PART_AND_YEAR.fullmatch(text):
        period, kind = _period(int(part[3]), part[1].upper(), int(part[2])), part[1]
    else:
        year = np.nan if month else _year(text)
        period, kind = _named_period(text if np.isnan(year) else f"{year:.0f}"), ""
    if pd.isna(period) or not _CENTURIES[0] <= period.year <= _CENTURIES[1]:
        return None
    return period.start_time, (period + (2 if kind.upper() in ("H", "S") else 1)).start_time


def starts(values: pd.Series | pd.Index) -> pd.Index | None:
    """When each value begins, if all are times."""
    if values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype):
        return None if values.hasnans else pd.Index(values)
    found = list(itertools.takewhile(bool, (span(str(value)) for value in values)))
    return pd.Index([start for start, _ in filter(None, found)]) if len(found) == len(values) else None


def _named_period(text: str) -> Any:
    """One that begins with its year, or has a month's name or a lone month. 01/02/2008 could be either."""
    if re.fullmatch(r"\d{4}(\d{4}|[-/]\d.*)?|\d\d?/\d{4}|(?=.*\d{4})(?=.*[A-Za-z]{3}).*", text):
        with contextlib.suppress(ValueError, OverflowError):
            return pd.Period(text)
    return pd.NaT


def decode(numbers: pd.Series, unit: str | None = None) -> tuple[pd.Series, str] | None:
    """Whole numbers such as 20191231, 201912, 201952 or 20194 as periods, with the form of the code.

    Six digits are months if they can be, unless `unit` is the frequency "W", or "Q" and they end in 1 to 4.
    """
    codes, distinct = pd.factorize(numbers.to_numpy(np.int64))
    size = 10 ** max(len(str(distinct.max())) - 4, 0)
    year, part = np.divmod(distinct, size)
    if not (_CENTURIES[0] <= year.min() <= year.max() <= _CENTURIES[1] and part.min() >= 1):
        return None
    if size == 10_000:
        days = pd.to_datetime(distinct.astype(str), format="%Y%m%d", errors="coerce")
        periods, form = pd.Series(days.to_period("D")), "%Y%m%d"
    elif size in (10, 100):
        months = part.max() <= 12 and unit != "W"
        kind = "Q" if size == 10 or (unit == "Q" and part.max() <= 4) else "M" if months else "W"
        periods = pd.Series([_period(int(y), kind, int(k)) for y, k in zip(year, part, strict=True)])
        form = {"Q": "%Y%q" if size == 10 else "%Y0%q", "M": "%Y%m", "W": "%G%V"}[kind]
    else:
        return None
    return None if periods.hasnans else (periods.iloc[codes].set_axis(numbers.index), form)


def encode(periods: pd.PeriodIndex, form: str) -> pd.Index:
    """The inverse of `decode`."""
    codes, distinct = pd.factorize(periods)
    text = (distinct if "%q" in form else distinct.start_time).strftime(form)
    return pd.Index(np.array(text, np.int64)[codes], name=periods.name)


def _numbers(text: pd.Series) -> pd.Series:
    return pd.to_numeric(text, errors="coerce")


def _years(text: pd.Series) -> pd.Series:
    return text.map(_year)


def _year(label: str) -> float:
    """With or without a footnote's mark. A fiscal year counts as the first year that it names."""
    found = _YEAR.fullmatch(label)
    if not found or not str(int(found[1]) + 1).endswith(found[2] or ""):
        return np.nan
    return float(found[1])


def _parts(text: pd.Series) -> pd.Series:
    """Half-years, quarters, months or weeks, all of one kind."""
    found = text.str.extract(f"^{_YEAR_AND_PART.pattern}$")
    turned = text.str.extract(f"^{_PART_AND_YEAR.pattern}$")[[2, 0, 1]]
    found = found.fillna(turned.set_axis(range(3), axis=1))
    found[1] = found[1].str.upper()
    usual = found[1].mode().max()
    periods = (_period(int(y), kind, int(k)) if kind == usual else pd.NaT for y, kind, k in found.values)
    return pd.Series(list(periods))


def _period(year: int, kind: str, part: int) -> Any:
    with contextlib.suppress(ValueError):
        if kind == "W":
            return pd.Period(datetime.date.fromisocalendar(year, part, 1), "W")
        months = {"H": 6, "S": 6, "Q": 3, "M": 1}[kind]
        return pd.Period(datetime.date(year, 1 + months * (part - 1), 1), "M" if kind == "M" else "Q")
    return pd.NaT


def _numbered_waves(text: pd.Series) -> pd.Series:
    """One word and a number, such as "Wave 3"."""
    found = text.str.lower().str.extract(f"^{_WAVE.pattern}$")
    return pd.to_numeric(found[1].where(found[0] == found[0].mode().max()))


def _wave_numbers(frame: pd.DataFrame, name: str, fitted: Mapping[str, int] | None) -> dict[str, int] | None:
    """The codes that the labels had in their file, or else 1, 2, ... in an order that somebody chose."""
    if frame[name].dtype != "category":
        return None
    labels = [str(label).strip() for label in frame[name].cat.categories]
    numbers = tables.marks(frame, "codes").get(name, {})
    if not set(labels) <= set(numbers):
        if not frame[name].cat.ordered and labels == sorted(labels):
            return None
        numbers = {label: k for k, label in enumerate(labels, start=1)}
    if fitted is not None and any(numbers.get(label) != k for label, k in fitted.items()):
        return None
    return numbers
