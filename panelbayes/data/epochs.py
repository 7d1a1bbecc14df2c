"""Dates that Stata, SPSS, SAS and R store as counts from an origin."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import tables


class Clock(NamedTuple):
    origin: str
    unit: str  # NumPy's: "M", "D", "s" or "ms"
    stride: int = 1  # units in one count
    leap_seconds: bool = False


# By program, the display formats that show a number to be a date. Stata's years are plain numbers. So are its
# weeks, of which every year has 52: as dates they would skip some of the calendar's.
_FORMATS = {
    "Stata": {
        r"%-?tc.*": Clock("1960", "ms"),
        r"%-?tC.*": Clock("1960", "ms", leap_seconds=True),
        r"%-?t?d.*": Clock("1960", "D"),
        r"%-?tm.*": Clock("1960", "M"),
        r"%-?tq.*": Clock("1960", "M", 3),
        r"%-?th.*": Clock("1960", "M", 6),
    },
    "SPSS": {r"(?i)([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": Clock("1582-10-14", "s")},
    "SAS": {
        r"(?i)(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601D[NTXZ]|[BE]8601LX"
        r"|NLDATM[A-Z]*|EURDFDT)[\d.]*": Clock("1960", "s"),
        r"(?i)(DATE|DAY|DOWNAME|JUL(DAY|IAN)|MON(NAME|TH|YY)|QTRR?|YEAR|YYMON|WEEK(DAT[EX]|DAY|[UVW])"
        r"|YYWEEK[UVW]|WORDDAT[EX]|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA"
        r"|NLDATE[A-Z]*|EURDF(D[DEN]|DWN|M[NY]|WDX|WKX)|MINGUO|NENGO)[\d.]*": Clock("1960", "D"),
    },
}
_MICROSECONDS = {"s": 10**6, "ms": 10**3}
_YEARS = "0001", "10000"
# The months that began just after a leap second.
_JANUARIES = [*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017]
_JULYS = [1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015]
_LEAPS = np.sort(np.array([*(f"{y}-01" for y in _JANUARIES), *(f"{y}-07" for y in _JULYS)], "M8[us]"))


def with_dates(
    frame: pd.DataFrame, program: str, formats: dict[str, str | None], notes: list[str]
) -> pd.DataFrame:
    """The table with dates in the columns whose display format shows them."""
    for name, form in formats.items():
        for pattern, clock in _FORMATS[program].items():
            if re.fullmatch(pattern, form or "") and frame[name].dtype.kind in "iuf":
                frame[name] = dates(frame[name], clock, notes)
    return frame


def dates(counts: pd.Series, clock: Clock, notes: list[str]) -> pd.Series:
    """A count that is no date of the years 1 to 9999 is blank, with a note."""
    origin, units = np.datetime64(clock.origin).astype(f"M8[{clock.unit}]"), counts.astype(float)
    first, end = (np.array(_YEARS, origin.dtype) - origin).astype(float) / clock.stride
    possible = units.between(first, end, inclusive="left")
    if (impossible := units.notna() & ~possible).any():
        notes.append(
            f"Column {counts.name!r} holds dates, but {units[impossible].iloc[0]:g} is none of the years "
            f"1 to 9999. It is blank in {tables.rows(counts, impossible)}."
        )
    whole, fraction = np.divmod(units.where(possible, 0).to_numpy(), 1)
    found = (origin + (clock.stride * whole).astype(np.int64).astype(f"m8[{clock.unit}]")).astype("M8[us]")
    found += np.round(fraction * _MICROSECONDS.get(clock.unit, 0)).astype(np.int64).astype("m8[us]")
    if clock.leap_seconds:
        counted = _LEAPS + np.arange(len(_LEAPS)).astype("m8[s]")
        found -= np.searchsorted(counted, found, side="right").astype("m8[s]")
    return pd.Series(found, counts.index, name=counts.name).where(possible)
