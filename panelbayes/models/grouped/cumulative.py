"""Counts that are running totals, and not each group's own.

A group's own counts can rise all the way too, if the top group is wide. But then they seldom level off at the
end, or end on a round number, as running totals do.
"""

from collections.abc import Sequence

import numpy as np

from panelbayes.data import earlier
from panelbayes.models.grouped.table import Source

_CHANCE = 4.0  # standard errors, by which the last count must exceed the first
_WIDE_TOP, _NARROW_TOP = 0.35, 0.15  # the top group's share of people, if the counts are running totals
_LONG = 8  # groups, whose own counts hardly ever rise all the way
_NO, _PERHAPS, _SURELY = range(3)


def check(source: Source, surveys: Sequence[np.ndarray]) -> list[str]:
    """surveys: each one's lines, from the poorest group. Returns a note if the counts are in doubt."""
    if (name := source.options["count"]) is None:
        return []
    people = source.numbers("count")
    counts = [people[lines] for lines in surveys]
    quantiles = source.options["design"] == "quantiles"
    verdicts = np.array([_rising(x, quantiles) for x in counts])
    column = all((np.diff(x) >= 0).all() for x in counts)  # else one survey among many rises by chance
    if not column:
        verdicts[np.array([len(x) for x in counts]) < _LONG + 2] = _NO
    verdict = np.sort(verdicts)[len(verdicts) // 2] if column else verdicts.max()
    advice = (
        "count must be each group's own number of people, so take differences. If it is that already, give "
        "the sizes as share, with sample_size."
    )
    if verdict == _SURELY:
        earlier.refuse(f"Column {name!r} is cumulative: it rises from each group to the next. But {advice}")
    elif verdict == _PERHAPS or all(map(_falls_from_everybody, counts)):
        return [
            f"Column {name!r} may be cumulative: it moves one way from each group to the next. But {advice}"
        ]
    return []


def _rising(counts: np.ndarray, quantiles: bool) -> int:
    size, first, last = len(counts), counts[0], counts[-1]
    if size < 3 or (np.diff(counts) < 0).any() or first > last / 2:
        return _NO
    whole = last in (1, 100) or _is_round(last, counts[:-1])
    if not whole and last - first < _CHANCE * np.sqrt(last + first):
        return _NO
    top = 1 - counts[-2] / last
    if size >= _LONG:
        return _SURELY if top <= _WIDE_TOP else _PERHAPS if top < 0.5 else _NO
    levels_off = top < min(_NARROW_TOP, np.diff(counts).max() / last / 2) and first < _WIDE_TOP * last
    if top > _WIDE_TOP or (_adds_to_round(counts) and not levels_off):
        return _NO
    if quantiles or (whole and size > 3) or (size > 5 and levels_off):
        return _SURELY
    return _PERHAPS if whole or size > 4 or (size == 4 and levels_off) else _NO


def _falls_from_everybody(counts: np.ndarray) -> bool:
    """Own counts often fall all the way, so only a round first one tells of "this much or more"."""
    falls = len(counts) > 4 and (np.diff(counts) < 0).all() and counts[1] > (1 - _WIDE_TOP) * counts[0]
    return bool(falls and _is_round(counts[0], counts[1:]))


def _is_round(count: float, others: np.ndarray) -> bool:
    """Whether it looks like the size of a sample, and the sum of all counts does not."""
    unit = 10.0 ** np.floor(np.log10(count)) / 2
    rounder = count % unit == 0 and (others % unit != 0).any() and (count + others.sum()) % unit != 0
    return bool(count >= 100 and rounder)


def _adds_to_round(counts: np.ndarray) -> bool:
    return bool(counts.sum() % 50 == 0 and (counts % 5 != 0).any())
