"""The option `missing`: codes that stand for a blank cell, in every column or by column."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, choice


class Blanks:
    def __init__(self, missing: Any, kept_as_text: Iterable[str] = ()) -> None:
        by_column = isinstance(missing, Mapping)
        self._own = {str(name): _listed(x) for name, x in missing.items()} if by_column else {}
        self._common = [] if by_column or missing is None else _listed(missing)
        self._text = set(kept_as_text)

    def check(self, columns: Iterable[str]) -> None:
        for name in self._own:
            choice("column", name, columns)

    def mask(self, series: pd.Series, name: str) -> pd.Series:
        """The column with its codes blank, however the file stores them."""
        codes = self._own.get(name, [] if name in self._text else self._common)
        if not codes:
            return series
        if series.dtype == "category":
            levels = series.cat.categories.to_series()
            return series.cat.remove_categories(levels[_matches(levels, codes)])
        return series.mask(_matches(series, codes))


def _listed(codes: Any) -> list[str]:
    found = list(codes) if isinstance(codes, list | tuple | set | range | np.ndarray | pd.Series) else [codes]
    if not all(np.isscalar(code) or code is None or hasattr(code, "isoformat") for code in found):
        raise InputError(f"missing must be a list of codes, or such lists by column, not {codes!r}.")
    return [str(code) for code in found]


def _matches(series: pd.Series, codes: list[str]) -> pd.Series:
    numbers = pd.to_numeric(pd.Series(codes), errors="coerce").dropna().to_numpy(float)
    if series.dtype.kind in "iuf":
        with np.errstate(over="ignore"):
            single = numbers.astype(np.float32)  # 999999999 is stored as 1e9, and 99.9 as 99.90000153
        narrow = series.dtype.kind == "f" and (series.dropna().astype(np.float32) == series.dropna()).all()
        return series.isin(numbers) | (narrow and series.astype(float).isin(single.astype(float)))
    if series.dtype.kind == "M":
        days = [code for code in codes if code[:4].isdigit() and "-" in code]
        return series.dt.tz_localize(None).isin(pd.to_datetime(days, format="ISO8601", errors="coerce"))
    return series.astype("str").isin([*codes, *(f"{x:.0f}" for x in numbers if x % 1 == 0)])
