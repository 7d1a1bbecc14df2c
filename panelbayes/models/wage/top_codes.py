"""Top codes: which wages are censored, and heaps that suggest a code which was not declared."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from panelbayes.data import formulas, tables
from panelbayes.errors import InputError

_NEAR = 1e-3  # in standard deviations: a wage this close to the code is at it, as after rounding
_HEAP, _HEAP_SHARE, _PERIOD_HEAP = 5, 0.002, 3  # wages at the maximum: in all, as a share, in one period
_TOWER, _NEIGHBOURS = 3, 10  # a heap is this many times the highest of so many values below it


@dataclass(frozen=True)
class TopCode:
    """A number or a column. With an outcome such as log(wage), it may be in wages or in their logs."""

    given: float | str
    outcome: formulas.Design
    tolerance: float
    transformed: bool  # it is in the units of the outcome's column, and takes the same transform

    @classmethod
    def learn(cls, given: object, outcome: formulas.Design, frame: pd.DataFrame) -> "TopCode":
        """Of the two readings, the one that puts more wages at the code, or else fewer above it."""
        number = isinstance(given, Real) and not isinstance(given, bool) and np.isfinite(float(given))
        if not (number or isinstance(given, str)):
            raise InputError(f"top_code must be a finite number or the name of a column, not {given!r}.")
        y, name = outcome.values(frame), given if isinstance(given, str) else float(given)  # type: ignore[arg-type]
        tolerance, found = _NEAR * float(np.nanstd(y)), {}
        for transformed in [False, True][: 1 + (len(outcome.columns) == 1)]:
            reading = cls(name, outcome, tolerance, transformed)
            try:
                distance = y - reading.values(frame)
            except InputError:
                if not transformed:
                    raise
                continue  # the transform is undefined there
            above = np.sum(distance > tolerance)
            plausible = 0 < above < 0.5 * np.sum(~np.isnan(y))
            found[np.sum(np.abs(distance) <= tolerance), plausible, -above, not transformed] = reading
        return found[max(found)]

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's code on the outcome's scale, and infinity where the column is blank."""
        given = self.given
        code = tables.numbers(frame, given) if isinstance(given, str) else np.full(len(frame), given)
        if self.transformed:
            code = self.outcome.values(pd.DataFrame({self.outcome.columns[0]: code}, frame.index))
        return np.where(np.isnan(code), np.inf, code)

    def censor(self, y: np.ndarray, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The outcomes, with those that reach their code set exactly to it, and the codes."""
        code = self.values(frame)
        return np.where(y >= code - self.tolerance, code, y), code

    def notes(self, y: np.ndarray, code: np.ndarray) -> list[str]:
        """On the outcomes as they were given."""
        reached, above = y >= code - self.tolerance, y > code + self.tolerance
        if reached.sum() > 0.9 * np.sum(~np.isnan(y)):
            raise InputError(
                f"{reached.sum():,} of {np.sum(~np.isnan(y)):,} outcomes reach top_code={self.given!r}. Give "
                f"the amount at which they were cut off; they run from {np.nanmin(y):g} to {np.nanmax(y):g}."
            )
        if not reached.any():
            return [f"No outcome reaches top_code={self.given!r}; the largest is {np.nanmax(y):g}."]
        if above.any():
            return [
                f"{above.sum():,} outcomes lie above top_code={self.given!r}, and count as censored at it."
            ]
        return []


def heap(y: np.ndarray, time: np.ndarray) -> list[str]:
    """A note if outcomes pile up at their maximum, or at that of each period."""
    seen = ~np.isnan(y)
    y, time = y[seen], time[seen]
    enough = max(_HEAP, _HEAP_SHARE * len(y))
    advice = "If they were cut off there, give top_code; taken as they are, they understate the variances."
    if (count := _at_maximum(y)) >= enough:
        return [f"{count:,} outcomes ({count / len(y):.1%}) equal the maximum, {y.max():g}. {advice}"]
    periods = [n for _, part in pd.Series(y).groupby(time) if (n := _at_maximum(part.values)) >= _PERIOD_HEAP]
    if sum(periods) >= enough and len(periods) > 1:
        return [f"{sum(periods):,} outcomes in {len(periods)} periods equal their period's maximum. {advice}"]
    return []


def _at_maximum(y: np.ndarray) -> int:
    """How many values equal the largest, if they tower over their neighbours."""
    counts = np.unique(y, return_counts=True)[1]
    towers = len(counts) > _NEIGHBOURS and counts[-1] >= _TOWER * counts[-1 - _NEIGHBOURS : -1].max()
    return int(counts[-1]) if towers else 0
