"""StochasticVolatility, as users declare it."""

from typing import Any

import numpy as np
import pandas as pd

from panelbayes.core.model import Model, arguments
from panelbayes.data import earlier, tables, times
from panelbayes.errors import InputError
from panelbayes.models.volatility.definition import VolatilityDefinition
from panelbayes.models.volatility.results import StochasticVolatilityFit


class StochasticVolatility(Model[VolatilityDefinition, StochasticVolatilityFit["StochasticVolatility"]]):
    """y_t ~ N(0, scale^2 exp(x_t)), with x_t = phi x_t-1 + z_t beta + N(0, sigma^2).

    Parameters
    ----------
    returns : str or array
        A column of `data`, or (periods,) values in any unit. NaN is a missing return.
    data : table, optional
        One row a period, in pandas or polars.
    regressors : str, optional
        The terms of z, such as "monday + log(volume)". The scale takes the place of an intercept.
    priors : mapping or "paper", optional
        A `Prior`, or numbers that fix the variable, by name; or the paper's priors.
    time : str, optional
        A column that orders and labels the rows. Each row is one period, whatever lies between them.
    stationary : bool, default False
        Draw x_0 from the stationary law, as in most of the literature; phi then lies in (-1, 1).
    path_sampler : {"joint", "peis", "bootstrap"}, default "joint"
        Joint moves of path and parameters, or one of two kinds of particle Gibbs.
    particles : int, default 30
        In particle Gibbs.
    errors : {"normal", "t"}, default "normal"
        Student's t has `nu` degrees of freedom and unit variance, so `scale` keeps its meaning.
    leverage : bool, default False
        Correlate a return's normal part with the next innovation of x; the correlation is `leverage`.
    mean : str, optional
        The terms of the returns' mean, such as "1" or "monday + lag(pound)". Their coefficients are `mu`.

    Attributes
    ----------
    data : DataFrame
        The table as it was given.
    priors : dict
        Every prior in force, by variable.
    notes : list of str
        What was dropped, filled or doubted in the data.

    Examples
    --------
    >>> model = pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:250], time="date")
    """

    fit_class = StochasticVolatilityFit

    def __init__(
        self,
        returns: Any,
        data: Any = None,
        *,
        regressors: str | None = None,
        priors: Any = None,
        time: str | None = None,
        stationary: bool = False,
        path_sampler: str = "joint",
        particles: int = 30,
        errors: str = "normal",
        leverage: bool = False,
        mean: str | None = None,
    ) -> None:
        indexes = [x.index for x in (returns, data) if isinstance(x, pd.Series | pd.DataFrame)]
        if not isinstance(returns, str):
            returns, data, time = _as_table(returns, data, time)
        elif data is None:
            raise InputError(f"returns={returns!r} names a column, so data is needed too.")
        if time is None:
            data, time = _in_order(tables.as_frame(data), indexes)
        del indexes
        super().__init__(VolatilityDefinition(data, arguments(locals())))


def _as_table(returns: Any, data: Any, time: str | None) -> tuple[str, pd.DataFrame, str | None]:
    """An array as a column of the table, so that a saved fit holds it. A Series of dates keeps them."""
    if np.ndim(returns) != 1:
        raise InputError(
            f"returns must be a column's name or a 1-d array, not one of shape {np.shape(returns)}."
        )
    is_series = hasattr(returns, "to_numpy")
    values = returns.to_numpy() if is_series else np.ma.filled(np.asanyarray(returns), np.nan)
    frame = pd.DataFrame(index=range(len(values))) if data is None else tables.as_frame(data)
    if len(frame) != len(values):
        raise InputError(f"There are {len(values):,} returns, but data has {len(frame):,} rows.")
    name = _unused("returns", frame)
    frame = frame.assign(**{name: values})
    dated = isinstance(getattr(returns, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
    if data is None and dated and not time:
        return name, frame.assign(time=returns.index), "time"
    return name, frame, time


def _in_order(frame: pd.DataFrame, indexes: list[pd.Index]) -> tuple[pd.DataFrame, str | None]:
    """The table, and a `time` if its rows are out of order and an index of dates says so."""
    dated = [x for x in indexes if x.nlevels == 1 and (x.name is not None or x.dtype.kind not in "iu")]
    for index in (x for x in dated if (found := times.starts(x)) is not None and _is_disordered(found)):
        if not earlier.holds("The rows were not put in the order of their dates."):
            name = _unused("time", frame)
            return frame.assign(**{name: index}), name
    columns = {name: found for name, x in frame.items() if (found := times.starts(x)) is not None}
    if not any(x.is_monotonic_increasing and x.is_unique for x in columns.values()):
        for name in (name for name, x in columns.items() if _is_disordered(x)):
            earlier.refuse(
                f"The rows are not in the order of {name!r}. Give time={name!r}, which sorts them."
            )
    return frame, None


def _is_disordered(moments: pd.Index) -> bool:
    return moments.is_unique and not moments.is_monotonic_increasing


def _unused(name: str, frame: pd.DataFrame) -> str:
    while name in frame.columns:
        name += "_"
    return name
