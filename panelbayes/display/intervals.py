"""Central intervals of draws, in the one form that all results use."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError
from panelbayes.sizes import size

LEVEL = 0.95  # of an interval, in every result that all models share
_PIECE = 1_000_000  # values that are summarised at once
COLUMNS = ["mean", "sd", "lower", "median", "upper"]


def central(probability: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not isinstance(probability, float | np.floating) or not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")
    return (1 - probability) / 2, (1 + probability) / 2


def describe(draws: np.ndarray, probability: float) -> np.ndarray:
    """A row of COLUMNS for each element of a draw. The first axis runs over draws."""
    (lower, upper), flat = central(probability), draws.reshape(len(draws), draws[0].size)
    rows = np.empty((flat.shape[1], len(COLUMNS)))
    for part in _pieces(*flat.shape):
        x = flat[:, part]
        sd = x.std(axis=0, ddof=int(len(x) > 1))
        rows[part] = np.column_stack([x.mean(axis=0), sd, *np.quantile(x, [lower, 0.5, upper], axis=0)])
    return rows


def _pieces(draws: int, elements: int) -> list[slice]:
    """Of the elements, so that the copies which a summary makes stay small."""
    width = max(1, _PIECE // draws)
    return [slice(begin, begin + width) for begin in range(0, elements, width)]


def interval_table(draws: np.ndarray, probability: float, index: Any) -> pd.DataFrame:
    return pd.DataFrame(describe(draws, probability), index, COLUMNS)


def horizon(periods: Any, given: int | None) -> int:
    """How far a projection goes: `periods`, or else as many as its data have `given`, or else one."""
    if np.ndim(periods) or isinstance(periods, Mapping):
        raise InputError("periods is a number. Pass a table of the future as data=.")
    if given is not None and given < 1:
        raise InputError("data has no period after the last one that was fitted.")
    return size("periods", (given or 1) if periods is None else periods)


def tidy(values: Any, unit: Any, time: Any, variable: Any, ahead: Any = None) -> pd.DataFrame:
    """The table that all models share, from rows that end in COLUMNS and a label or labels for each key."""
    keys = {"unit": unit, "time": time, "horizon": ahead, "variable": variable}
    table = pd.DataFrame(np.asarray(values)[:, -len(COLUMNS) :], columns=COLUMNS, dtype=float)
    labels = {name: getattr(x, "array", x) for name, x in keys.items() if x is not None}
    return table.assign(**labels)[[*labels, *COLUMNS]]


def crossed(
    draws: Mapping[str, Any], probability: float, units: Any, times: Any, ahead: bool = False
) -> pd.DataFrame:
    """`tidy` of variables whose draws are (..., units, times). Draws that are NaN are skipped."""
    shape, (lower, upper) = (len(units), len(times), len(draws)), central(probability)
    values = np.empty((len(units) * len(times), len(draws), len(COLUMNS)))
    for j, variable in enumerate(draws.values()):
        flat = np.asarray(variable).reshape(-1, len(values))
        for part in _pieces(*flat.shape):
            x = pd.DataFrame(flat[:, part])
            values[part, j] = np.column_stack([x.mean(), x.std(), x.quantile([lower, 0.5, upper]).T])
    n, t, v = np.indices(shape).reshape(3, -1)
    rows = values.reshape(-1, len(COLUMNS))
    return tidy(rows, pd.Index(units)[n], times[t], np.array(list(draws))[v], t + 1 if ahead else None)
