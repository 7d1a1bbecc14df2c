"""From household records to the growth of decile means."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import codes, spacing, tables
from panelbayes.data.timegrid import time_grid
from panelbayes.errors import DataWarning, InputError, choice, listing, warn
from panelbayes.machine import require_memory
from panelbayes.sizes import size

_RESULTS = ("decile", "mean", "growth")


def decile_growth(
    data: Any,
    *,
    time: str,
    value: str,
    group: str | None = None,
    weight: str | None = None,
    deflator: str | Mapping[Any, float] | pd.Series | None = None,
    trim: float = 0.01,
    bins: int = 10,
    log: bool = True,
    step: int | str | None = None,
) -> pd.DataFrame:
    """The mean of each decile by group and period, and its growth since the period before.

    Parameters
    ----------
    data : table
        One row a household or person, and period.
    time, value : str
        The columns of the period and of the income.
    group : str, optional
        A column, such as the country, whose groups get deciles of their own.
    weight : str, optional
        A column of survey weights. A record that straddles a limit is split between the two deciles, so
        each holds exactly its share of the weight, and ties and row order do not matter.
    deflator : str, mapping or Series, optional
        A price index that values are divided by: a column, or a mapping from time or (group, time).
    trim : float, default 0.01
        The share of the weight removed from each end, in each group and period, before the cut.
    bins : int, default 10
        The number of equal parts; 5 gives quintiles. At most 10,000.
    log : bool, default True
        Growth as 100 times the change in the logarithm, or else as a plain percentage.
    step : int or str, optional
        The length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".

    Returns
    -------
    DataFrame
        A row for each decile and every period from a group's first to its last, with `mean` in the units of
        `value` and `growth` in per cent. Growth is blank unless both means are positive.

    Examples
    --------
    >>> women = pb.datasets.nlswork().query("year <= 73").eval("wage = exp(ln_wage)")
    >>> list(pb.decile_growth(women, time="year", value="wage"))
    ['year', 'decile', 'mean', 'growth']
    """
    frame = tables.as_frame(data)
    if isinstance(trim, bool) or not isinstance(trim, Real) or not 0 <= float(trim) < 0.5:
        raise InputError(f"trim must be a share from 0 to below 0.5, such as 0.01, not {trim!r}.")
    size("bins", bins)
    choice("log", log, [True, False])
    if group == time or {group, time} & set(_RESULTS):
        raise InputError(f"group and time must be different columns, and none of {listing(_RESULTS)}.")
    positions, grid = time_grid(frame, time, step)
    everyone = np.zeros(len(frame), int), pd.Index([""])
    member, groups = everyone if group is None else tables.labels(frame, group)
    values = tables.numbers(frame, value)
    weights = np.ones(len(frame)) if weight is None else tables.numbers(frame, weight)
    if (weights < 0).any():
        raise InputError(f"Column {weight!r} is negative in {tables.rows(frame, weights < 0)}.")
    blank = np.isnan(values) | np.isnan(weights)
    used = ~blank & (weights > 0)
    if not used.any():
        raise InputError(f"No row has both a value of {value!r} and a positive weight.")
    if deflator is not None:
        values[used] /= _prices(frame[used], deflator, group, time)

    cells = len(groups) * grid.length * bins
    require_memory(100 * cells, f"A table of {cells:,} means", f"Use fewer bins, or check {time!r}.")
    means = np.full((len(groups), grid.length, bins), np.nan)
    limits, thin = np.linspace(trim, 1 - trim, bins + 1), 0
    values, weights = values[used], weights[used]
    for cell, rows in pd.Series(values).groupby([member[used], positions[used]]).indices.items():
        thin += len(rows) < bins
        means[cell] = _bin_means(values[rows], weights[rows], limits)
    positive = np.where(means > 0, means, np.nan)
    ratio = np.full(means.shape, np.nan)
    ratio[:, 1:] = positive[:, 1:] / positive[:, :-1]

    seen = ~np.isnan(means)
    inside = np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    g, t, d = np.nonzero(inside)
    growth = 100 * (np.log(ratio) if log else ratio - 1)
    notes = [
        (blank.sum(), "Dropped {:,} rows with a blank value or weight."),
        (thin, "In {:,} periods of a group there are fewer records than bins."),
        ((means <= 0).sum(), "{:,} means are not positive, so growth to and from them is blank."),
    ]
    doubts = spacing.doubts(frame, grid, step, member, used, records=True)
    doubts += codes.heaps(frame, [name for name in (value, weight, deflator) if isinstance(name, str)])
    if message := " ".join(doubts + [text.format(count) for count, text in notes if count]):
        warn(message, DataWarning)
    columns = {time: grid.labels(t), "decile": d + 1, "mean": means[inside], "growth": growth[inside]}
    return pd.DataFrame(({} if group is None else {group: groups[g]}) | columns)


def _bin_means(values: np.ndarray, weights: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Means of the weighted quantile function between consecutive limits, from its integral."""
    order = np.argsort(values)
    shares = weights[order] / weights.sum()
    integral = np.interp(limits, np.r_[0, np.cumsum(shares)], np.r_[0, np.cumsum(shares * values[order])])
    parts = np.diff(integral)
    return np.where(np.abs(parts) > 1e-12 * np.abs(integral[1:]).max(), parts, 0.0) / np.diff(limits)


def _prices(frame: pd.DataFrame, deflator: Any, group: str | None, time: str) -> np.ndarray:
    if isinstance(deflator, str):
        prices = tables.numbers(frame, deflator)
    elif isinstance(deflator, Mapping | pd.Series):
        index = deflator if isinstance(deflator, pd.Series) else pd.Series(dict(deflator))
        if index.index.has_duplicates:
            raise InputError(f"The deflator gives {index.index[index.index.duplicated()][0]} twice.")
        if index.index.nlevels > (1 if group is None else 2):
            raise InputError("The deflator's keys must be times, or (group, time) pairs if group is given.")
        keys = frame[time] if index.index.nlevels == 1 else pd.MultiIndex.from_frame(frame[[group, time]])
        prices = tables.numbers(pd.DataFrame({"deflator": index.reindex(keys).to_numpy()}), "deflator")
    else:
        raise InputError(f"deflator must be a column name or a mapping, not a {type(deflator).__name__}.")
    if (bad := ~(prices > 0)).any():
        raise InputError(
            f"The deflator is absent or not positive for {time} = {listing(frame[time][bad].unique())}, "
            f"in {tables.rows(frame, bad)}."
        )
    return prices
