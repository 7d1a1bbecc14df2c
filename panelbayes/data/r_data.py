"""R's data frames. A column's class and attributes say what its stored numbers mean."""

import functools
import warnings
import zoneinfo
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import epochs
from panelbayes.data.epochs import Clock
from panelbayes.data.unpacking import library, only
from panelbayes.errors import InputError, listing

_DAYS, _SECONDS = Clock("1970", "D"), Clock("1970", "s")
_zones = functools.cache(zoneinfo.available_timezones)  # which searches the disk


class _Object(NamedTuple):
    values: Any
    attributes: Mapping[str, Any]

    def inherits(self, kind: str) -> bool:
        return kind in list(self.attributes.get("class", ()))


class _AsStored(dict[str, Any]):
    """rdata's constructors by class: every object keeps its attributes, to be read only if it is wanted."""

    def get(self, *_: Any) -> Any:
        return _Object


def read(content: bytes, options: Mapping[str, Any], notes: list[str]) -> pd.DataFrame:
    rdata = library("rdata")
    parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
    encoding = options["encoding"] or parsed.extra.encoding or "utf-8"
    warnings.filterwarnings("error", "Exception while decoding")  # rdata would go on with the bytes
    try:
        objects = rdata.conversion.convert(parsed, constructor_dict=_AsStored(), default_encoding=encoding)
    except UserWarning as warning:
        raise warning.__context__ or warning from None
    objects = objects if isinstance(objects, dict) else {"data": objects}
    frames = {str(name): x for name, x in objects.items() if _as_object(x).inherits("data.frame")}
    table = only(frames, options["sheet"], "data frame")
    frame = pd.DataFrame(
        {name: _column(name, x, options["timezone"], notes) for name, x in _vectors(table, "")}
    )
    rows = np.asarray(table.attributes["row.names"])
    named = rows.dtype.kind == "U" and not np.char.isdigit(rows).all()
    return frame.set_axis(pd.Index(rows, name="row")) if named else frame


def _as_object(value: Any) -> _Object:
    return value if isinstance(value, _Object) else _Object(value, {})


def _vectors(table: _Object, prefix: str) -> Iterator[tuple[str, _Object]]:
    """The columns by name. Those of a matrix or of a table within the table are named as R prints them."""
    names = pd.Index(table.attributes.get("names", []))
    if names.has_duplicates:
        raise InputError(f"The data frame names a column twice: {listing(names[names.duplicated()])}.")
    for name in names:
        column = _as_object(table.values[name])
        if column.inherits("data.frame"):
            yield from _vectors(column, f"{prefix}{name}.")
        elif getattr(column.values, "ndim", 1) == 2:
            matrix = column.values
            labels = getattr(matrix, "indexes", {}).get("dim_1", range(1, matrix.shape[1] + 1))
            for j, label in enumerate(labels):
                suffix = f".{label}" if len(labels) > 1 else ""
                yield f"{prefix}{name}{suffix}", column._replace(values=matrix[:, j])
        else:
            yield f"{prefix}{name}", column


def _column(name: str, column: _Object, timezone: str | None, notes: list[str]) -> pd.Series:
    values, attributes = column
    if column.inherits("POSIXlt"):
        return _from_fields(name, values, notes)
    if column.inherits("integer64"):
        bits = np.asarray(values, float).view(np.int64)  # in a double; the lowest stands for NA
        values = np.ma.masked_equal(bits, np.iinfo(np.int64).min)
    series = _series(name, values)
    if column.inherits("factor"):
        levels = _series(name, attributes["levels"])
        return series.map(levels).astype(
            pd.CategoricalDtype(levels.dropna().array, column.inherits("ordered"))
        )
    if "na_values" in attributes:
        series = series.mask(series.isin(np.asarray(attributes["na_values"])))
    if "na_range" in attributes:
        series = series.mask(series.astype(float).between(*np.asarray(attributes["na_range"])))
    if column.inherits("Date"):
        return epochs.dates(series, _DAYS, notes)
    if column.inherits("yearmon") or column.inherits("yearqtr"):
        return epochs.dates((12 * series).round(), Clock("0000", "M"), notes)
    if column.inherits("POSIXct"):
        own = np.ravel(attributes.get("tzone", ""))[0]
        return _local(epochs.dates(series, _SECONDS, notes), own, timezone, notes)
    return series


def _series(name: str, values: Any) -> pd.Series:
    """With rows numbered from 1, and without the names or times that R gave the values."""
    if isinstance(values, dict | list):
        series = pd.Series(list(values.values() if isinstance(values, dict) else values), dtype=object)
    elif (plain := np.asarray(values)).dtype.kind in "bi":
        series = pd.Series(pd.array(plain)).mask(np.ma.getmaskarray(values))
    else:
        series = pd.Series(plain, dtype="str" if plain.dtype.kind in "UO" else None)
    return series.set_axis(pd.RangeIndex(1, len(series) + 1)).rename(name)


def _from_fields(name: str, fields: Mapping[str, Any], notes: list[str]) -> pd.Series:
    """POSIXlt holds the local clock's fields, which may run over, as in the 32nd of a month."""
    keys = "year", "mon", "mday", "hour", "min", "sec"
    parts = np.broadcast_arrays(*(_series(name, fields[key]).astype(float) for key in keys))
    year, month, day, hour, minute, second = (_series(name, part) for part in parts)
    first = epochs.dates(12 * year + month, Clock("1900", "M"), notes)
    return first + pd.to_timedelta(((24 * (day - 1) + hour) * 60 + minute) * 60 + second, "s").dt.as_unit(
        "us"
    )


def _local(utc: pd.Series, own: str | None, given: str | None, notes: list[str]) -> pd.Series:
    """The local clock, or UTC if an hour would repeat, as with offsets in text."""
    zone = own if own in _zones() else given
    if zone is None:
        if len(timed := utc[utc > utc.dt.normalize()]):
            notes.append(
                f"Column {utc.name!r} names no known time zone, and was read in UTC: row {timed.index[0]} is "
                f"{timed.iloc[0]}. For the clock and the dates that R showed, give the option timezone."
            )
        return utc
    local = utc.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    return local if local.nunique() == utc.nunique() else utc
