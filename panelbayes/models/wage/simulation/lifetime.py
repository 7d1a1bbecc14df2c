"""Discounted earnings over all of a forecast's periods, and their inequality."""

import re
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.display.intervals import COLUMNS, central, interval_table
from panelbayes.errors import InputError
from panelbayes.models.wage.simulation import checks

_LARGEST_LOG = 30  # of a typical amount of money, in any currency
_MEASURES = ("gini", "variance_of_logs")


class Careers(NamedTuple):
    """A forecast's rows, by person."""

    values: np.ndarray  # (draws, rows)
    log: bool  # whether those are logs of money
    person: np.ndarray  # (rows,) positions in `people`
    people: pd.Index
    elapsed: np.ndarray  # (rows,) periods since the forecast's first
    discount: np.ndarray  # (rows,) the value in the first period of one unit of money


def in_logs(outcome: str) -> bool:
    """True if a formula's left-hand side says that it is a natural log. Else the user must say."""
    if re.search(r"\blog(10|2)\(", outcome):
        raise InputError(
            f"Lifetime earnings need natural logs or money, not {outcome}. Fit log(...) instead."
        )
    if not re.search(r"(?i)log|(?<![a-z])(ln|lw)", outcome):
        raise InputError(
            f"Say whether {outcome!r} is a natural log of money, with log=True, or money, with log=False."
        )
    return True


def careers(values: np.ndarray, log: bool, ids: pd.Index, time: np.ndarray, rate: Any) -> Careers:
    if isinstance(rate, bool) or not isinstance(rate, Real) or not -1 < float(rate) < 1:
        raise InputError(f"discount_rate must lie between -1 and 1, as 0.03 for 3% a period, not {rate!r}.")
    elapsed = time - time.min()
    if abs(elapsed.max() * np.log1p(float(rate))) > np.log(1e100):
        raise InputError(f"A discount_rate of {rate} is too far from zero for {elapsed.max() + 1:,} periods.")
    if log and (np.median(values[0]) > _LARGEST_LOG or values.max() > np.log(1e100)):
        raise InputError("These outcomes are too large to be logs of money. Pass log=False.")
    person, people = pd.factorize(ids, sort=True)
    return Careers(values, log, person, people.rename(ids.name), elapsed, (1 + float(rate)) ** -elapsed)


def present_values(careers: Careers, probability: float) -> pd.DataFrame:
    central(probability)
    total = np.zeros((len(careers.values), len(careers.people)))
    for rows, money in _discounted(careers):
        total[:, careers.person[rows]] += money
    return interval_table(total, probability, careers.people).assign(periods=np.bincount(careers.person))


def inequality(careers: Careers) -> tuple[np.ndarray, dict[tuple[str, str], np.ndarray]]:
    """Lengths of time from the first period, and (draws, lengths) of each measure over each length.

    Lifetime inequality is that of each person's discounted mean, total / annuity. One period's is the mean
    over periods, weighted by their discounted earnings. With the same periods for all, the ratio is
    Shorrocks' index. A period with one person has no inequality, and is left out of the mean.
    """
    if np.bincount(careers.elapsed).max() < 2:
        raise InputError("Inequality needs at least two people in one period of the forecast.")
    draws, size = len(careers.values), len(careers.people)
    total, annuity, zeros, count = np.zeros((draws, size)), np.zeros(size), np.zeros(draws), 0
    weighted, weights = np.zeros((2, len(_MEASURES), draws))
    found: dict[tuple[str, str], list[np.ndarray]] = {}
    for rows, money in _discounted(careers):
        total[:, careers.person[rows]] += money
        annuity[careers.person[rows]] += careers.discount[rows]
        zeros, count = zeros + (money == 0).sum(axis=1), count + len(rows)
        now, mean = _measures(money), total[:, annuity > 0] / annuity[annuity > 0]
        weight = np.where(np.isnan(now), 0, money.sum(axis=1))
        weighted, weights = weighted + weight * np.nan_to_num(now), weights + weight
        lifetime, single = _measures(mean), _ratio(weighted, weights)
        spans = {"lifetime": lifetime, "one_period": single, "rigidity": _ratio(lifetime, single)}
        latest = {(name, span): x[j] for j, name in enumerate(_MEASURES) for span, x in spans.items()}
        latest["zero_share", "lifetime"] = (mean == 0).mean(axis=1)
        latest["zero_share", "one_period"] = zeros / count
        for key, values in latest.items():
            found.setdefault(key, []).append(values)
    return np.unique(careers.elapsed) + 1, {key: np.column_stack(x) for key, x in found.items()}


def inequality_table(careers: Careers, probability: float) -> pd.DataFrame:
    """Over the whole forecast. Draws in which a measure does not exist are skipped."""
    lower, upper = central(probability)
    draws = pd.DataFrame({key: values[:, -1] for key, values in inequality(careers)[1].items()})
    sd = draws.std(ddof=int(len(draws) > 1))
    values = np.column_stack([draws.mean(), sd, draws.quantile([lower, 0.5, upper]).T])
    return pd.DataFrame(values, draws.columns.set_names(["measure", "statistic"]), COLUMNS)


def _discounted(careers: Careers) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each period's rows, and (draws, rows) of their present values."""
    for rows in checks.periods(careers.elapsed):
        values = careers.values[:, rows]
        yield rows, (np.exp(values) if careers.log else np.maximum(values, 0)) * careers.discount[rows]


def _measures(money: np.ndarray) -> np.ndarray:
    """(_MEASURES, draws) from (draws, people). The Gini counts zeros, which have no log."""
    size, earns = money.shape[1], money > 0
    if size < 2:
        return np.full((len(_MEASURES), len(money)), np.nan)
    gini = _ratio(np.sort(money, axis=1) @ np.arange(1.0 - size, size, 2), size * money.sum(axis=1))
    logs, earners = np.log(np.where(earns, money, 1)), earns.sum(axis=1)
    centred = np.where(earns, logs - _ratio(logs.sum(axis=1), earners)[:, None], 0)
    return np.array([gini, _ratio((centred**2).sum(axis=1), np.where(earners > 1, earners, 0))])


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.nan)
