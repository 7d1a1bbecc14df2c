"""Wages at the level of one year, so that growth does not pass for dispersion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import codes, spacing, tables
from panelbayes.data.timegrid import time_grid
from panelbayes.errors import DataWarning, InputError, choice, warn
from panelbayes.models.wage.simulation.covariates import position


def index_wages(
    data: Any,
    wage: str,
    *,
    time: str,
    by: str | Sequence[str] | None = None,
    base_year: Any = None,
    log: bool = False,
    step: int | str | None = None,
) -> pd.Series:
    """Each wage times its group's mean wage in the base year over its group's mean wage in its own year.

    Parameters
    ----------
    data : table
        One row a wage.
    wage, time : str
        Their columns.
    by : str or list of str, optional
        The columns that define the groups; by default there is one.
    base_year : period, optional
        By default the last with a wage.
    log : bool, default False
        The column holds log wages, and so does the result. The means are still those of the wages.
    step : int or str, optional
        The length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".

    Returns
    -------
    Series
        One value a row of `data`, in the units of `wage`.

    Examples
    --------
    >>> indexed = pb.simulation.index_wages(pb.datasets.nlswork(), "ln_wage", time="year", log=True)
    """
    frame = tables.as_frame(data)
    values, (period, grid) = tables.numbers(frame, wage), time_grid(frame, time, step)
    seen = ~np.isnan(values)
    if not seen.any():
        raise InputError(f"Column {wage!r} is blank in every row.")
    if choice("log", log, [True, False]):
        levels = np.exp(values - values[seen].max())
    elif (values <= 0).any():
        raise InputError(
            f"Column {wage!r} is not positive in {tables.rows(frame, values <= 0)}. "
            "Leave those wages blank, or pass log=True if they are logs."
        )
    else:
        levels = values
    doubts = spacing.field_dates(grid) if step is None else []
    if doubts := doubts + codes.heaps(frame, [wage]):
        warn(" ".join(doubts), DataWarning)
    base = period[seen].max() if base_year is None else position(grid, base_year)
    names = [] if by is None else [by] if isinstance(by, str) else list(by)
    groups = [tables.labels(frame, name)[0] for name in names] or [np.zeros(len(frame))]
    own = pd.Series(levels).groupby([*groups, period]).transform("mean").to_numpy()
    target = pd.Series(np.where(period == base, levels, np.nan)).groupby(groups).transform("mean").to_numpy()
    if (lost := seen & np.isnan(target)).any():
        group = ", ".join(f"{name} = {frame[name].iloc[lost.argmax()]}" for name in names)
        year = grid.labels(np.array([base]))[0]
        raise InputError(f"There is no wage in the base year, {year}{group and f', for {group}'}.")
    indexed = values + np.log(target / own) if log else values * (target / own)
    return pd.Series(indexed, data.index if isinstance(data, pd.DataFrame) else None, name=wage)
