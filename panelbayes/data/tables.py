"""Validation of the long, tidy tables that every model takes."""

import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, counted, listing, unknown

MARKS = "panelbayes"  # the key in a table's attrs
_STATA = {"L": "lag({})", "l": "lag({})", "F": "lead({})", "f": "lead({})", "i": "C({})", "c": "{}"}


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas table that later changes to `data` do not reach. Errors name rows by its index."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
    elif type(data).__module__.startswith("polars"):
        table = data.collect() if hasattr(data, "collect") else data
        frame = pd.DataFrame({name: _from_polars(table[name]) for name in table.columns})
    elif isinstance(data, Mapping):
        frame = pd.DataFrame(data)
    else:
        hint = " Read a file with pb.read_table(path)." if isinstance(data, str | Path) else ""
        raise InputError(f"data must be a pandas or polars table, not {type(data).__name__}.{hint}")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    frame = frame.rename_axis(index=[None] * frame.index.nlevels)
    if not frame.index.is_unique:
        frame = frame.reset_index(drop=True)
    if frame.columns.has_duplicates:
        raise InputError(f"Columns appear twice: {listing(frame.columns[frame.columns.duplicated()])}.")
    if frame.empty:
        raise InputError("The table has no rows.")
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype):
            frame[name] = _from_arrow(frame[name])
    return frame


def marks(frame: pd.DataFrame, kind: str) -> Any:
    """What a file said of its columns.

    Each kind maps names of columns: "codes" to the numbers behind their labels; "half_years" to True for
    those that count half-years; "format_1" to True for a time column that is read as it was
    when the saved fit that holds it was made.
    """
    return _all_marks(frame).get(kind, {})


def _all_marks(frame: pd.DataFrame) -> dict[str, Any]:
    return dict(json.loads(frame.attrs.get(MARKS, "{}")))


def mark(frame: pd.DataFrame, **found: Any) -> None:
    """Keep `marks` with a table. They are text, because pandas copies them in every operation."""
    if any(found.values()):
        frame.attrs[MARKS] = json.dumps({kind: x for kind, x in found.items() if x})


def select(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Some columns, with the marks of those alone."""
    part = frame[[name for name in frame.columns if name in names]]
    found, part.attrs = _all_marks(frame), {}
    mark(part, **{kind: {name: x[name] for name in x if name in names} for kind, x in found.items()})
    return part


def renamed(frame: pd.DataFrame, names: Mapping[str, Any]) -> pd.DataFrame:
    """The table with some columns, and their marks, under new names."""
    new = frame.rename(columns={column(frame, old).name: str(name) for old, name in names.items()})
    if new.columns.has_duplicates:
        raise InputError(f"rename gives two columns the name {new.columns[new.columns.duplicated()][0]!r}.")
    found = _all_marks(frame)
    mark(new, **{kind: {str(names.get(name, name)): x[name] for name in x} for kind, x in found.items()})
    return new


def without_decimals(series: pd.Series) -> pd.Series:
    """A database's decimal type as floats, unless its numbers are too long for them."""
    if series.dtype.kind != "O" or pd.api.types.infer_dtype(series) != "decimal":
        return series
    floats = series.astype(object).where(series.notna(), np.nan).astype(float)
    return series if floats.abs().max() >= 2**53 else floats


def _from_polars(series: Any) -> Any:
    kind = type(series.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(series.to_numpy(), series.dtype.categories.to_list(), ordered=True)
    if kind in ("Struct", "List", "Array"):
        return pd.Series(series.to_list(), dtype=object)
    if kind == "Datetime":
        series = series.dt.replace_time_zone(None)  # the local clock, where NumPy would give UTC
    return series.to_numpy()


def _from_arrow(series: pd.Series) -> pd.Series:
    """Dates and categories in pandas' own types."""
    if series.dtype.kind != "M" and not str(series.dtype).startswith("dictionary"):
        return series
    return series.array.__arrow_array__().to_pandas(date_as_object=False).set_axis(series.index)


def column(frame: pd.DataFrame, name: Any) -> pd.Series:
    """The named column, or an error with the nearest name."""
    if not isinstance(name, str) or name not in frame.columns:
        prefix, _, rest = str(name).partition(".")
        if prefix in _STATA and rest in frame.columns:
            raise InputError(f"Unknown column {name!r}. In a formula, write {_STATA[prefix].format(rest)}.")
        raise unknown("column", name, frame.columns)
    return frame[name]


def rows(where: pd.DataFrame | pd.Series, mask: Any) -> str:
    """Name the rows that `mask` picks, for an error message."""
    picked = where.index[np.asarray(mask)]
    return f"row {picked[0]}" if len(picked) == 1 else f"{len(picked):,} rows ({listing(picked)})"


def looks_numeric(cells: pd.Series) -> pd.Series:
    """Which cells are digits, with any decimal mark or separator of thousands."""
    return cells.astype(str).str.fullmatch(r"[-+]?[\d., ]*\d")


def numbers(frame: pd.DataFrame, name: str, *, infinite: bool = False) -> np.ndarray:
    """A column as floats, with NaN for blanks. Text is an error; so is infinity, unless allowed."""
    series = column(frame, name)
    if series.dtype.kind in "mM":
        raise InputError(f"Column {name!r} must hold numbers, but holds dates.")
    if not pd.api.types.is_numeric_dtype(series):
        series = series.astype(object)
        parsed = pd.to_numeric(series, errors="coerce")
        text = parsed.isna() & series.notna() & (series.astype(str).str.strip() != "")
        if text.any():
            words = text & ~looks_numeric(series)  # one of them keeps a column with decimal commas as text
            text = words if words.any() else text
            hint = " Give codes for a blank as read_table's missing." if words.any() else ""
            raise InputError(
                f"Column {name!r} must hold numbers, but has text such as {series[text].iloc[0]!r} "
                f"in {rows(frame, text)}.{hint}"
            )
        series = parsed
    values = np.array(series.to_numpy(dtype=float, na_value=np.nan))
    if not infinite and np.isinf(values).any():
        raise InputError(f"Column {name!r} is infinite in {rows(frame, np.isinf(values))}.")
    return values


def narrowed(values: np.ndarray) -> np.ndarray:
    """The same numbers in single precision if that loses nothing, and else the array itself."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def labels(frame: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes 0, 1, ... for an identifier column, and its sorted labels: integers, floats or text."""
    series = column(frame, name)
    if series.isna().any():
        raise InputError(f"Column {name!r} is blank in {rows(frame, series.isna())}.")
    codes, found = pd.factorize(series)
    values = pd.Index(np.asarray(found)).infer_objects()
    if values.dtype.kind == "f" and (values % 1 == 0).all() and (np.abs(values) < 2**53).all():
        values = values.astype(np.int64)
    elif values.dtype.kind not in "iuf":
        values = pd.Index([str(value) for value in found], dtype=object)
        if values.has_duplicates:
            twice = values[values.duplicated()][0]
            raise InputError(f"Column {name!r} holds {twice} both as a number and as text. Use one type.")
    order = values.argsort()
    return np.argsort(order)[codes].astype(np.int64), values[order].rename(name)


def require_same_spelling(known: pd.Index, new: pd.Index) -> None:
    """Refuse units that would pass for new ones only because leading zeros or spaces came or went."""
    if known.dtype.kind != "O" and new.dtype.kind != "O":
        return
    before, now = (x.unique().astype(str) for x in (known, new))
    absent, strange = before[~before.isin(now)], now[~now.isin(before)]
    if absent.empty or strange.empty:
        return
    plain, others = (x.str.replace(r"^\s*0*(?=.)|(?:\.0)?\s*$", "", regex=True) for x in (absent, strange))
    if (alike := others.isin(plain)).any():
        given, fitted = strange[alike][0], absent[plain == others[alike][0]][0]
        raise InputError(
            f"Column {new.name!r} has {given!r} where the fitted unit is {fitted!r}, "
            f"and so for {counted(alike.sum(), 'unit')}. They would count as new, so spell them as they were "
            "fitted. read_table's option text keeps leading zeros."
        )


def require_unique(frame: pd.DataFrame, keys: Mapping[str, np.ndarray]) -> None:
    """Refuse rows that share all `keys`, which map column names to codes."""
    table = pd.DataFrame(dict(keys))
    twice = table.duplicated(keep=False).to_numpy()
    if twice.any():
        first = ", ".join(f"{name} = {frame[name].iloc[twice.argmax()]}" for name in keys)
        raise InputError(
            f"Duplicate {' and '.join(keys)} in {rows(frame, twice)}; the first is {first}. "
            "Each combination may appear once."
        )
