"""Simulated against observed outcomes. Both are taken on the same rows, so selection affects them alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes import sizes
from panelbayes.display.intervals import central
from panelbayes.errors import InputError, choice, listing, whole

_PERCENTILES = (1, 10, 25, 50, 75, 90, 99)


class Sample(NamedTuple):
    """Observed rows, and simulations of them that can be read once."""

    unit: np.ndarray  # codes
    time: np.ndarray  # positions
    labels: pd.Index  # of each row's period
    observed: np.ndarray
    simulated: Iterable[np.ndarray]


class Check(NamedTuple):
    """Statistics of a sample's outcomes, one for each row of a table."""

    statistic: Callable[[np.ndarray], np.ndarray]
    rows: pd.Index
    pairs: np.ndarray | None = None  # of observed outcomes behind each row


def compare(sample: Sample, checks: Sequence[Check], probability: float) -> list[pd.DataFrame]:
    """A table for each check, from one pass over the simulations."""
    bounds, tables = central(probability), []
    found = [[check.statistic(y) for check in checks] for y in sample.simulated]
    for check, values in zip(checks, zip(*found, strict=True), strict=True):
        simulated = pd.DataFrame(np.array(values))  # whose mean and quantiles skip NaN
        lower, upper = simulated.quantile(list(bounds)).to_numpy()
        columns = {"observed": check.statistic(sample.observed), "simulated": simulated.mean().to_numpy()}
        table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, check.rows)
        tables.append(table if check.pairs is None else table.assign(pairs=check.pairs))
    return tables


def distribution(sample: Sample, by_period: bool, probability: float) -> pd.DataFrame:
    return compare(sample, [distribution_check(sample, by_period)], probability)[0]


def mobility(sample: Sample, lag: int, quantiles: int, probability: float) -> pd.DataFrame:
    return compare(sample, [mobility_check(sample, lag, quantiles)], probability)[0]


def distribution_check(sample: Sample, by_period: bool) -> Check:
    names = pd.Index(["mean", "sd", *(f"p{p}" for p in _PERCENTILES)], name="statistic")
    index, parts = names, [np.arange(len(sample.time))]
    if choice("by_period", by_period, [True, False]):
        parts = periods(sample.time)
        index = pd.MultiIndex.from_product([sample.labels[[rows[0] for rows in parts]], names])

    def describe(y: np.ndarray) -> np.ndarray:
        return np.ravel([[y[r].mean(), y[r].std(), *np.percentile(y[r], _PERCENTILES)] for r in parts])

    return Check(describe, index)


def mobility_check(sample: Sample, lag: int, quantiles: int) -> Check:
    lag, size = whole("lag", lag), sizes.size("quantiles", quantiles, 2)
    (earlier, later), parts = paired(sample, lag), periods(sample.time)

    def transitions(y: np.ndarray) -> np.ndarray:
        place = quantile_groups(y, parts, size)
        counts = np.bincount(place[earlier] * size + place[later], minlength=size**2).reshape(size, size)
        with np.errstate(invalid="ignore"):
            return np.ravel(counts / counts.sum(axis=1, keepdims=True))

    return Check(transitions, pd.MultiIndex.from_product([range(1, size + 1)] * 2, names=["from", "to"]))


def periods(time: np.ndarray) -> list[np.ndarray]:
    """The rows of each period."""
    return [np.flatnonzero(time == period) for period in np.unique(time)]


def quantile_groups(y: np.ndarray, parts: list[np.ndarray], size: int) -> np.ndarray:
    """Each row's group within its part, from 0. Equal outcomes share a group."""
    place = np.empty(len(y), np.int64)
    for r in parts:
        place[r] = (stats.rankdata(y[r]) - 0.5) * size // len(r)
    return place


def paired(sample: Sample, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and later rows of all pairs that are of one unit and `lag` periods apart."""
    if lag > int(np.ptp(sample.time)):
        raise absent(sample, lag)
    rows = pd.MultiIndex.from_arrays([sample.unit, sample.time])
    later = rows.get_indexer(pd.MultiIndex.from_arrays([sample.unit, sample.time + lag]))
    if (later < 0).all():
        raise absent(sample, lag)
    return np.flatnonzero(later >= 0), later[later >= 0]


def pair_counts(sample: Sample) -> pd.Series:
    """The number of pairs of one unit's rows at each lag that occurs. At lag 0 a row pairs with itself."""
    order = np.lexsort((sample.time, sample.unit))
    unit, time = sample.unit[order], sample.time[order]
    counts = np.zeros(np.ptp(time) + 1, np.int64)
    earlier, step = np.arange(len(time)), 0
    while len(earlier):
        counts += np.bincount(time[earlier + step] - time[earlier], minlength=len(counts))
        step += 1
        earlier = earlier[earlier + step < len(time)]
        earlier = earlier[unit[earlier + step] == unit[earlier]]
    return pd.Series(counts)[counts > 0]


def absent(sample: Sample, lag: int) -> InputError:
    lags = listing(pair_counts(sample).index[1:], 10) or "none"
    return InputError(f"Nobody is observed twice at lag {lag}. Lags that occur: {lags}.")
