"""The moments by which earnings dynamics are judged: autocovariances, and the shape of changes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError, whole
from panelbayes.models.wage.simulation import checks
from panelbayes.models.wage.simulation.checks import Check, Sample
from panelbayes.sizes import listed, size

USUAL_LAGS = (1, 5)
_MOST_LAGS = 20  # of autocovariances, unless the user lists them
_SHAPE = ("sd", "skewness", "excess_kurtosis")
_FEWEST_PAIRS = (2, 3, 4)  # below which each of those is the same number whatever the data
_ROUNDING = 1e-12  # relative to the outcomes, a spread that is only rounding error


def autocovariances(sample: Sample, lags: Any) -> Check:
    """The mean product of one unit's outcomes, less their periods' means, at each lag."""
    counts = checks.pair_counts(sample)
    chosen = counts.index[: _MOST_LAGS + 1].tolist() if lags is None else _listed(lags, 0)
    if missing := [lag for lag in chosen if lag not in counts.index]:
        raise checks.absent(sample, missing[0])
    pairs = counts.loc[chosen].to_numpy()
    period = np.unique(sample.time, return_inverse=True)[1]
    sizes, place = np.bincount(period), _on_one_line(sample, max(chosen))

    def covariances(y: np.ndarray) -> np.ndarray:
        line = np.zeros(place.max() + 1)
        line[place] = y - (np.bincount(period, y) / sizes)[period]
        return np.array([line[lag:] @ line[: len(line) - lag] for lag in chosen]) / pairs

    return Check(covariances, pd.Index(chosen, name="lag"), pairs)


def changes(sample: Sample, lags: Any, quantiles: int) -> Check:
    """The shape of changes over each lag: of all, and by the quantile group of the outcome before."""
    chosen, count = _listed(lags, 1), size("quantiles", quantiles, 2)
    if tuple(chosen) == USUAL_LAGS:
        chosen = nearest_lags(sample, chosen)
    pairs, parts = [checks.paired(sample, lag) for lag in chosen], checks.periods(sample.time)

    def shapes(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place, noise, found = checks.quantile_groups(y, parts, count), _ROUNDING * np.abs(y).max(), []
        for earlier, later in pairs:
            change = y[later] - y[earlier]
            found.append(_shape(change, np.zeros_like(earlier), 1, noise))
            found.append(_shape(change, place[earlier], count, noise))
        values, counts = map(np.concatenate, zip(*found, strict=True))
        return values.ravel(), np.repeat(counts, len(_SHAPE))

    levels = [chosen, ["all", *range(1, count + 1)], _SHAPE]
    codes = np.indices([len(level) for level in levels]).reshape(3, -1)  # in order, so that .loc is quiet
    index = pd.MultiIndex(levels, codes, names=["lag", "group", "statistic"])
    return Check(lambda y: shapes(y)[0], index, shapes(sample.observed)[1])


def nearest_lags(sample: Sample, lags: Iterable[int]) -> list[int]:
    """Each lag, or else the nearest that occurs: the shorter of two."""
    occurring = checks.pair_counts(sample).index[1:].to_numpy()
    return sorted({int(occurring[np.abs(occurring - lag).argmin()]) for lag in lags})


def _listed(lags: Any, minimum: int) -> list[int]:
    given = listed("lags", lags) if np.iterable(lags) and not isinstance(lags, str) else [lags]
    if not given:
        raise InputError("lags is empty. Give at least one distance in periods.")
    return sorted({whole("A lag", lag, minimum) for lag in given})


def _on_one_line(sample: Sample, reach: int) -> np.ndarray:
    """A place for each row, as far from its unit's others as in time, and beyond `reach` of other units'."""
    order = np.lexsort((sample.time, sample.unit))
    steps = np.where(np.diff(sample.unit[order]) == 0, np.diff(sample.time[order]), reach + 1)
    place = np.empty(len(order), np.int64)
    place[order] = np.r_[0, np.cumsum(steps)]
    return place


def _shape(change: np.ndarray, group: np.ndarray, size: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """(groups, _SHAPE), NaN where a group cannot tell, and the groups' sizes."""
    counts = np.bincount(group, minlength=size)
    with np.errstate(invalid="ignore", divide="ignore"):
        centred = change - (np.bincount(group, change, size) / counts)[group]
        square = centred * centred
        second, third, fourth = (
            np.bincount(group, power, size) / counts for power in (square, square * centred, square * square)
        )
        variance = np.where(second > noise**2, second, np.nan)
        values = np.column_stack([np.sqrt(second), third / variance**1.5, fourth / variance**2 - 3])
    return np.where(counts[:, None] >= _FEWEST_PAIRS, values, np.nan), counts
