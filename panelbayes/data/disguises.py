"""Columns that are an outcome under another name: a copy of it, a lag or a lead.

A logarithm, a change of units and rounding all keep the order of values. So a column is the outcome of k
periods before if the two rank the rows alike at that shift and at no other; a trend does so at every shift.
Where rows have no order in time, it is if its values recur as outcomes in the unit's other rows.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, formulas
from panelbayes.errors import counted

_ROWS = 2000  # that are looked at, in whole units
_SHIFTS = 12  # beyond which a lag is found by its values
_PAIRS, _UNITS = 20, 50  # the fewest rows to compare; and if hardly any unit has two of them
_CORRELATION = 0.8  # of ranks, below which two columns are not looked at more closely
_EXCEPTIONS = 0.05  # the share of comparisons that may go the other way, as edited cells do
_ROUNDING = 0.02  # of the outcome's interquartile range, which a few wild values do not widen
_FEW_VALUES = 10  # with which two different columns can rank rows alike
_NEAR = 0.1  # the distance to an outcome that is a match, over that to the next nearest
_RECURRING = 0.25  # the share of rows that must match, beyond those that do by chance

type _Pairs = tuple[np.ndarray, np.ndarray]  # rows, and the rows whose outcome they may hold


class Keys(NamedTuple):
    """Of each row, as integers."""

    unit: np.ndarray
    time: np.ndarray | None


class Sample:
    """Some whole units, with some columns as numbers."""

    def __init__(self, frame: pd.DataFrame, columns: Iterable[str], keys: Keys) -> None:
        sizes = np.bincount(keys.unit)
        repeated = np.flatnonzero(sizes > 1) if sizes.max() > 1 else np.arange(len(sizes))
        chosen = np.zeros(len(sizes), bool)
        chosen[repeated[:: max(1, sizes[repeated].sum() // _ROWS)]] = True
        rows = np.flatnonzero(chosen[keys.unit])
        self.frame, self.unit = frame.iloc[rows], pd.factorize(keys.unit[rows], sort=True)[0]
        self.time = None if keys.time is None else keys.time[rows]
        table = self.frame[list(dict.fromkeys(columns))]
        self.columns = pd.DataFrame({name: _numbers(x) for name, x in table.items()}, range(len(rows)))

    def copies(self, y: np.ndarray) -> list[str]:
        """The columns that are `y` itself."""
        x = self.columns.to_numpy()
        return self._ranked_alike(x, y, _PAIRS)

    def interactions(self, y: np.ndarray) -> list[str]:
        """The columns that are `y` times a dummy."""
        x = self.columns.to_numpy()
        return self._ranked_alike(np.where(x == 0, np.nan, x), y, _PAIRS)

    def levels(self, y: np.ndarray) -> list[str]:
        """The columns whose change or growth is `y`, as it stands or in per cent."""
        found, x = np.zeros(self.columns.shape[1], bool), self.columns.to_numpy()
        if len(np.unique(y[~np.isnan(y)])) <= _FEW_VALUES:
            return []
        spread = np.ptp(np.nanquantile(y, [0.25, 0.75]))
        for time in self._clocks():
            if (pairs := dict(itertools.islice(_shifts(self.unit, time), 1)).get(1)) is None:
                continue
            later, before = pairs
            with np.errstate(all="ignore"):
                difference, ratio = x[later] - x[before], x[later] / x[before]
                for change in difference, np.expm1(difference), np.log(ratio), ratio - 1:
                    for rows, scale in itertools.product((later, before), (1, 100)):
                        miss = np.abs(scale * change - y[rows, None]) / spread
                        known = np.isfinite(miss).sum(axis=0)
                        found |= (known >= _PAIRS) & (
                            (miss < _ROUNDING).sum(axis=0) > (1 - _EXCEPTIONS) * known
                        )
        return list(self.columns.columns[found])

    def shifted(self, y: np.ndarray) -> dict[str, str]:
        """The columns that are `y` in another row of the unit, with words for which."""
        by_unit = self.columns.groupby(self.unit)
        varies = (by_unit.nunique().max() > 1) | (by_unit.count().max() == 1)  # a first outcome is no lag
        copies = self.copies(y)
        found: dict[str, str] = {}
        for time in self._clocks():
            shifts: dict[str, list[int]] = {}
            for k, pairs in _shifts(self.unit, time):
                least = _PAIRS if len(pairs[0]) - len(set(self.unit[pairs[0]])) >= _PAIRS / 2 else _UNITS
                for name in self._ranked_alike(self.columns.to_numpy()[pairs[0]], y[pairs[1]], least):
                    shifts.setdefault(name, []).append(k)
            found |= {name: _words(k[0]) for name, k in shifts.items() if len(k) == 1 and name not in copies}
        for name in (name for name in self.columns if name not in found):
            if _recurs(self.columns[name].to_numpy(), y, self.unit):
                found[name] = "in another row of the unit"
        return {name: words for name, words in found.items() if varies[name]}

    def _clocks(self) -> Iterator[np.ndarray]:
        """Periods, and positions among a unit's rows. Without a time column, whatever may be one."""
        orders = [self.time] if self.time is not None else [np.arange(len(self.unit)), *self._orders()]
        seen: list[np.ndarray] = []
        for order in orders:
            period = pd.factorize(order, sort=True)[0]
            position = pd.Series(period).groupby(self.unit).rank().to_numpy(np.int64)
            for clock in position, period:
                clock = clock - pd.Series(clock).groupby(self.unit).transform("min").to_numpy()
                if not any(np.array_equal(clock, other) for other in seen):
                    seen.append(clock)
                    yield clock

    def _orders(self) -> Iterator[np.ndarray]:
        """The columns whose values units share, but none repeats."""
        for _, column in self.frame.items():
            if column.dtype.kind in "iufM" or isinstance(column.dtype, pd.PeriodDtype):
                codes = pd.factorize(column, sort=True)[0]
                distinct = len(np.unique(self.unit * len(codes) + codes)) == len(codes)
                if distinct and codes.min() == 0 and codes.max() < len(codes) / 4:
                    yield codes

    def _ranked_alike(self, x: np.ndarray, y: np.ndarray, least: int) -> list[str]:
        """x: (rows, columns)."""
        order = np.argsort(y, kind="stable")[: np.count_nonzero(~np.isnan(y))]
        x, y = x[order], y[order]
        half = len(y) // 2  # a quick look, which most columns fail
        signs = np.nan_to_num(
            np.sign(x[half : 2 * half] - x[:half]) * (y[half : 2 * half] > y[:half])[:, None]
        )
        likely = np.abs(signs.sum(axis=0)) > (1 - 2 * _EXCEPTIONS) * np.abs(signs).sum(axis=0)
        known = ~np.isnan(x)
        return [
            str(self.columns.columns[j])
            for j in np.flatnonzero(likely & (known.sum(axis=0) >= least))
            if _monotone(x[known[:, j], j], y[known[:, j]])
        ]


def refuse_lags(
    frame: pd.DataFrame, outcomes: Sequence[formulas.Design], sides: Sequence[str], keys: Keys, reason: str
) -> None:
    """Refuse a column that is a lag or a lead of an outcome, as `histories.refuse_outcome` does a term."""
    inside = [name for side in sides for term in formulas.terms_within(side) for name in term.columns]
    direct = [name for side in sides for name in formulas.direct_columns(side, frame)]
    sample = Sample(frame, direct + inside, keys)
    for outcome in outcomes if len(sample.columns.columns) else ():
        y, label = outcome.values(sample.frame), outcome.names[0]
        found = dict.fromkeys(sample.levels(y), "as its own change between periods") | sample.shifted(y)
        found |= {x: "itself, inside a lag, lead or mean" for x in sample.copies(y) if x in inside}
        if not found and outcome.columns != [label]:  # it may have lags of all the columns that it is made of
            parts = {name: sample.shifted(_numbers(sample.frame[name])) for name in outcome.columns}
            lags = {name: words for part in parts.values() for name, words in part.items()}
            found = lags if all(part or name in lags for name, part in parts.items()) else {}
        for name in list(found)[:1]:
            earlier.refuse(
                f"Column {name!r} holds the outcome {label!r} {found[name]}, perhaps transformed, which "
                f"makes the outcome a regressor. {reason}"
            )


def _numbers(column: pd.Series) -> np.ndarray:
    """Text is blank."""
    if column.dtype.kind in "mM":
        return np.full(len(column), np.nan)
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _words(shift: int) -> str:
    return f"of {counted(abs(shift), 'period')} {'before' if shift > 0 else 'later'}"


def _shifts(unit: np.ndarray, time: np.ndarray) -> Iterator[tuple[int, _Pairs]]:
    cells = unit * (time.max() + _SHIFTS + 1) + time
    index = pd.Index(cells)
    for k in range(1, min(_SHIFTS, time.max()) + 1):
        before = index.get_indexer(cells - k)
        rows = np.flatnonzero(before >= 0)
        if len(rows) >= _PAIRS:
            yield k, (rows, before[rows])
            yield -k, (before[rows], rows)


def _monotone(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether x follows the sorted y, between neighbours as between rows far apart."""
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return False
    correlation = np.corrcoef(pd.Series(x).rank(), pd.Series(y).rank())[0, 1]
    if abs(correlation) < (_CORRELATION if len(np.unique(y)) > _FEW_VALUES else 0.999):
        return False
    for stride in 2 ** np.arange(int(np.log2(len(y)))):
        moves = np.sign(correlation) * (x[stride:] - x[:-stride])[y[stride:] > y[:-stride]]
        if (moves < 0).sum() > _EXCEPTIONS * np.count_nonzero(moves):
            return False
    return True


def _recurs(x: np.ndarray, y: np.ndarray, unit: np.ndarray) -> bool:
    """Whether x matches outcomes of its own unit far more often than those of the next richer one."""
    level = pd.Series(y).groupby(unit).mean().to_numpy()
    order = np.argsort(level)[: np.count_nonzero(~np.isnan(level))]
    neighbour = np.full(len(level), -1)
    neighbour[order] = np.r_[order[1:], order[-2:-1]] if len(order) > 1 else -1
    fresh = ~pd.DataFrame({"unit": unit, "x": x}).duplicated().to_numpy()
    forms: list[Callable[[np.ndarray], np.ndarray]] = [np.positive, np.log, np.exp]
    for form in forms:
        with np.errstate(all="ignore"):
            values = form(x)
        rows = np.flatnonzero(fresh & np.isfinite(values) & (values != y))
        own, chance = (
            _matches(values[rows], y[rows], whose[rows], y, unit) for whose in (unit, neighbour[unit])
        )
        count = np.count_nonzero(fresh & ~np.isnan(x))
        if own - chance > max(_RECURRING * count, 4 * np.sqrt(own + chance)) and own > 2 * chance:
            return True
    return False


def _matches(x: np.ndarray, beside: np.ndarray, whose: np.ndarray, y: np.ndarray, unit: np.ndarray) -> int:
    """How many of x are far nearer to one outcome of the unit `whose` than to any other, or to `beside`."""
    known = np.unique((unit + 1j * y)[~np.isnan(y)])  # complex numbers sort by unit, then by outcome
    if not len(known):
        return 0
    around = np.searchsorted(known, whose + 1j * x)[:, None] + np.arange(-2, 2)
    found = known[around.clip(0, len(known) - 1)]
    valid = (around >= 0) & (around < len(known)) & (found.real == whose[:, None])
    nearest, second = np.sort(np.where(valid, np.abs(found.imag - x[:, None]), np.inf))[:, :2].T
    return int(
        np.count_nonzero(np.isfinite(second) & (nearest < _NEAR * np.fmin(second, np.abs(x - beside))))
    )
