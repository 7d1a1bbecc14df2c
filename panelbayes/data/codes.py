"""Codes that surveys use for a missing value, such as -9, 99 or 999999999, found among real numbers."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.errors import counted, listing

_NINES = [10.0**digits - k for digits in range(2, 13) for k in range(1, 6 if digits > 3 else 4)]
_REPEATS = [digit * (10.0**digits - 1) / 9 for digits in range(2, 13) for digit in (6, 7, 8)]
_OTHERS = [95.0, 96.0, 995.0, 996.0, *(10.0**digits - 10 for digits in range(3, 10))]
_FRACTIONS = [10.0**digits - 10.0**-places for digits in range(2, 10) for places in (1, 2, 3)]
_LONG = np.array([*_NINES, *_REPEATS, *_OTHERS, *_FRACTIONS])
_CODES = np.unique([*range(-15, 0), -9.99, -9.9, 7, 8, 9, *_LONG, *-_LONG])
_SINGLE = _CODES.astype(np.float32)  # in single precision, 999999999 is 1e9
_CODES = np.union1d(_CODES, _SINGLE[(_SINGLE % 1 > 0) | (np.abs(_CODES) > 2**24)])
_CLIFF = 20  # rows at the last ordinary value, after which an empty stretch is no thin tail
_NEIGHBOURS = 3  # distinct values on each side, against which a heap is judged


def is_code(values: np.ndarray) -> np.ndarray:
    return pd.Index(values).isin(_CODES)  # which hashes, where NumPy would sort


def heaps(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """A note on the columns of numbers, among `names`, that seem to hold such codes."""
    return _note({name: _suspects(values) for name, values in _numeric(frame, names)})


def outside(frame: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """The same for new data, which may be few: codes well outside the range that was fitted."""
    found = {}
    for name, values in _numeric(frame, [name for name in ranges if name in frame]):
        (low, high), coded = ranges[name], values[is_code(values)]
        margin = (high - low) / 2
        far = (coded < low - margin) | (coded > high + margin) | ((coded < 0) & (low > 0))
        ordinary = values[~is_code(values)]
        far &= (coded < 0) | (coded > 9) | (high <= 1)  # a trend may pass through a code
        if len(ordinary):
            far &= (coded < ordinary.min() - 1) | (coded > ordinary.max() + 1)
        found[name] = dict(zip(*np.unique(coded[far], return_counts=True), strict=True))
    return _note(found)


def _numeric(frame: pd.DataFrame, names: Iterable[str]) -> Iterable[tuple[str, np.ndarray]]:
    for name in dict.fromkeys(names):
        series = tables.without_decimals(frame[name].infer_objects())
        if series.dtype.kind in "iuf":
            values = series.to_numpy(float, na_value=np.nan)
            yield name, values[np.isfinite(values)]


def _note(found: Mapping[str, Mapping[float, int]]) -> list[str]:
    found = {name: counts for name, counts in found.items() if counts}
    parts = [
        f"{name!r} is " + listing(f"{_shown(x)} in {counted(n, 'row')}" for x, n in counts.items())
        for name, counts in found.items()
    ]
    if not parts:
        return []
    name, counts = next(iter(found.items()))
    return [
        f"Column {listing(parts, 10)}, apart from the other values, and is used as it stands. If that is a "
        f"code for a missing value, make it blank, as with missing={{{name!r}: "
        f"[{', '.join(map(_shown, counts))}]}} in read_table."
    ]


def _shown(code: float) -> str:
    """As it was before any rounding to single precision."""
    exact = code if abs(code) <= 15 or abs(code) in _LONG else _LONG[_LONG.astype(np.float32) == abs(code)][0]
    return f"{np.copysign(exact, code):.{13 if abs(code) > 15 else 3}g}"


def _suspects(values: np.ndarray) -> dict[float, int]:
    """Codes that lie apart from the other values, or that tower over their neighbours, with their counts."""
    if not is_code(values).any():
        return {}
    distinct, counts = np.unique(values, return_counts=True)
    coded = is_code(distinct)
    if (~coded).sum() < 2:
        return {}
    suspect = np.zeros(len(distinct), bool)
    first, last = np.flatnonzero(~coded)[[0, -1]].tolist()
    for k in np.flatnonzero(coded[:last]).tolist():
        suspect[k] = k > first and _towers(distinct, counts, coded, k)
    for outwards, edge in (range(last + 1, len(distinct)), last), (range(first - 1, -1, -1), first):
        for k in outwards:  # once one value is cut off, so are all beyond it
            suspect[k] = suspect[edge] or _apart(distinct, counts, k, slice(first, last + 1))
            first, last, edge = (first, last, k) if suspect[k] else (min(first, k), max(last, k), k)
    return dict(zip(distinct[suspect], counts[suspect], strict=True))


def _towers(distinct: np.ndarray, counts: np.ndarray, coded: np.ndarray, k: int) -> bool:
    """Inside the range of the data only a negative code or a run of nines counts, and only in a tall heap."""
    if distinct[k] > 0 and distinct[k] not in _NINES:
        return False
    others = np.flatnonzero(~coded)
    at = np.searchsorted(others, k)
    near = counts[others[max(at - 5 * _NEIGHBOURS, 0) : at + 5 * _NEIGHBOURS]]
    rounded = counts[(distinct % 1 == 0) & (distinct > 0)].max(initial=0) if -10 <= distinct[k] < 0 else 0
    return bool(counts[k] >= max(5, 5 * near.max(), 0.002 * counts.sum(), 2 * rounded))


def _apart(distinct: np.ndarray, counts: np.ndarray, k: int, rest: slice) -> bool:
    """Whether value k, which lies beyond `rest`, is too far from it or too frequent to be its end."""
    code, count, values = distinct[k], counts[k], distinct[rest]
    inwards = slice(None) if code < values[0] else slice(None, None, -1)
    near, near_counts = values[inwards][: _NEIGHBOURS + 1], counts[rest][inwards][:_NEIGHBOURS]
    gap, spacing, span = abs(code - near[0]), np.abs(np.diff(near)).max(), np.ptp(values)
    share = count / counts.sum()
    if code < 0 <= values[0]:  # only codes are negative
        if len(values) == 2 and gap <= span:
            return bool(share < 0.05 and 3 <= count < near_counts.min() / 2)
        tall = count >= 5 and count > (1.5 if span > 10 else 3) * near_counts.max()
        return bool(gap > (2 if spacing > 1 else 1.5) * spacing or tall)
    if 0 < code < 10:  # "no answer" on a short scale
        apart = gap >= 3 or (gap == 2 and min(near_counts[0], count) >= _CLIFF)
        usual = share < (0.5 if gap > 5 else 0.2) and count >= 3 and (code == 9 or share > 0.005)
        return bool(spacing == 1 and values[0] in (0, 1) and apart and usual)
    if gap > 3 * span or (gap > 5 * spacing and min(near_counts.min(), count) >= _CLIFF / 4):
        return True
    if -15 <= code < values[0] < 0 and gap <= spacing:  # a scale that runs on below zero
        return False
    return bool(count >= 3 and (gap > max(span / 2, 3 * spacing) or count > max(4, 3 * near_counts.max())))
