"""Integers, whole floats, dates and periods as positions on a regular grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelbayes.data.tables import column, rows
from panelbayes.errors import InputError

_MIN_SPAN_LIMIT = 1000
_SPAN_PER_PERIOD = 20


@dataclass(frozen=True)
class TimeGrid:
    """Position 0 is the first period in the data and `length - 1` the last.

    Numbers step by one. Dates step by the coarsest of year, quarter, month, week and day
    that keeps different dates apart.
    """

    name: str
    origin: int
    length: int
    frequency: str | None = None
    dates: pd.Series | None = None  # by position, the dates as given; None for numbers and periods

    def labels(self, positions: np.ndarray) -> pd.Index:
        """Time values of the kind the user gave, also for gaps and for the future."""
        ordinals = np.asarray(positions, dtype=np.int64) + self.origin
        if self.frequency is None:
            return pd.Index(ordinals, name=self.name)
        periods = pd.PeriodIndex.from_ordinals(ordinals, freq=self.frequency).rename(self.name)
        if self.dates is None:
            return periods
        given = self.dates.reindex(ordinals - self.origin).to_numpy("datetime64[us]")
        made = periods.end_time.normalize() if self.dates.dt.is_month_end.all() else periods.start_time
        return pd.DatetimeIndex(np.where(np.isnat(given), made.as_unit("us"), given), name=self.name)

    def coords(self, positions: np.ndarray) -> np.ndarray:
        """The labels as integers or datetimes, which a graph and a NetCDF file can hold."""
        labels = self.labels(positions)
        return (labels.start_time if isinstance(labels, pd.PeriodIndex) else labels).to_numpy()

    def positions(self, frame: pd.DataFrame) -> np.ndarray:
        """Where the rows of another table lie on this grid."""
        values = _parse(frame, self.name)
        if (values.dtype.kind == "i") != (self.frequency is None):
            kind = "numbers" if self.frequency is None else "dates or periods"
            raise InputError(f"Column {self.name!r} must hold {kind}, as it did in the fitted data.")
        return _ordinals(values, self.frequency) - self.origin


def time_grid(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, TimeGrid]:
    """Each row's position in time, and the grid."""
    values = _parse(frame, name)
    frequency = None
    if isinstance(values.dtype, pd.PeriodDtype):
        frequency = values.array.freqstr
    elif values.dtype.kind == "M":
        distinct = pd.DatetimeIndex(values.unique())
        frequency = next((f for f in "YQMWD" if distinct.to_period(f).is_unique), None)
        if frequency is None:
            raise InputError(f"Column {name!r} has several times in one day. Number the periods instead.")
    ordinals = _ordinals(values, frequency)
    origin = int(ordinals.min())
    length = int(ordinals.max()) - origin + 1
    periods = np.unique(ordinals)
    limit = max(_MIN_SPAN_LIMIT, _SPAN_PER_PERIOD * len(periods))
    if length > limit:
        far = ordinals == periods[np.abs(periods - np.median(ordinals)).argmax()]
        raise InputError(
            f"Column {name!r} spans {length:,} periods, but only {len(periods):,} occur; the limit is "
            f"{limit:,}. Check the value {frame[name][far].iloc[0]} in {rows(frame, far)}, "
            "or number the periods."
        )
    dates = values.groupby(ordinals - origin).first() if values.dtype.kind == "M" else None
    return ordinals - origin, TimeGrid(name, origin, length, frequency, dates)


def _ordinals(values: pd.Series, frequency: str | None) -> np.ndarray:
    if frequency is None:
        return values.to_numpy(np.int64)
    periods = values.dt.to_period(frequency) if values.dtype.kind == "M" else values.dt.asfreq(frequency)
    return periods.array.asi8


def _parse(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column as int64, naive datetimes or periods."""
    values = column(frame, name)
    if values.isna().any():
        raise InputError(f"Column {name!r} is blank in {rows(frame, values.isna())}.")
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values
    if values.dtype.kind == "M":
        return values.dt.tz_localize(None)
    if not pd.api.types.is_numeric_dtype(values):
        text = values.astype(str).str.strip()
        values = pd.to_numeric(text, errors="coerce")
        if values.isna().all():
            if text.str.fullmatch(r"\d{4}-?[Qq][1-4]").all():
                return pd.Series(pd.PeriodIndex(text.str.upper(), freq="Q"), index=frame.index)
            values = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if values.isna().any():
            raise InputError(
                f"Column {name!r} has {text[values.isna()].iloc[0]!r} in {rows(frame, values.isna())}. "
                "Write time as whole numbers, as dates like 2019-12-31, or as quarters like 2019Q4."
            )
        if values.dtype.kind == "M":
            return values.dt.tz_localize(None)
    floats = values.to_numpy(float)
    broken = ~(np.abs(floats) < 2**53) | (floats != np.round(floats))
    if broken.any():
        raise InputError(
            f"Column {name!r} must hold whole numbers, dates or periods, but has {floats[broken][0]} "
            f"in {rows(frame, broken)}."
        )
    return values.astype(np.int64)
