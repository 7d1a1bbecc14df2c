"""Simulated against observed outcomes. Both are taken on the same rows, so selection affects them alike."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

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


def distribution(sample: Sample, by_period: bool, probability: float) -> pd.DataFrame:
    names = pd.Index(["mean", "sd", *(f"p{p}" for p in _PERCENTILES)], name="statistic")
    index, parts = names, [np.arange(len(sample.time))]
    if choice("by_period", by_period, [True, False]):
        parts = _periods(sample.time)
        index = pd.MultiIndex.from_product([sample.labels[[rows[0] for rows in parts]], names])

    def describe(y: np.ndarray) -> np.ndarray:
        return np.ravel([[y[r].mean(), y[r].std(), *np.percentile(y[r], _PERCENTILES)] for r in parts])

    return _compare(describe, sample, index, probability)


def mobility(sample: Sample, lag: int, quantiles: int, probability: float) -> pd.DataFrame:
    lag, size = whole("lag", lag), whole("quantiles", quantiles, 2)
    rows = pd.MultiIndex.from_arrays([sample.unit, sample.time])
    later = rows.get_indexer(pd.MultiIndex.from_arrays([sample.unit, sample.time + lag]))
    earlier, later, parts = np.flatnonzero(later >= 0), later[later >= 0], _periods(sample.time)
    if not len(later):
        order = np.lexsort((sample.time, sample.unit))
        lags = np.unique(np.diff(sample.time[order])[np.diff(sample.unit[order]) == 0])
        raise InputError(
            f"Nobody is observed twice at lag {lag}. Lags that occur: {listing(lags) or 'none'}."
        )

    def transitions(y: np.ndarray) -> np.ndarray:
        place = np.empty(len(y), np.int64)
        for r in parts:
            place[r] = (stats.rankdata(y[r]) - 0.5) * size // len(r)
        counts = np.bincount(place[earlier] * size + place[later], minlength=size**2).reshape(size, size)
        with np.errstate(invalid="ignore"):
            return np.ravel(counts / counts.sum(axis=1, keepdims=True))

    index = pd.MultiIndex.from_product([range(1, size + 1)] * 2, names=["from", "to"])
    return _compare(transitions, sample, index, probability)


def _periods(time: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(time == period) for period in np.unique(time)]


def _compare(
    statistic: Callable[[np.ndarray], np.ndarray], sample: Sample, index: pd.Index, probability: float
) -> pd.DataFrame:
    bounds = central(probability)
    simulated = pd.DataFrame([statistic(y) for y in sample.simulated])
    lower, upper = simulated.quantile(list(bounds)).to_numpy()
    columns = {"observed": statistic(sample.observed), "simulated": simulated.mean().to_numpy()}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper}, index)
