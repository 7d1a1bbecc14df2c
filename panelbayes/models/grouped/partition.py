"""Whether a survey's rows divide its people: nobody left out, nobody counted twice, sizes as named."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, tables
from panelbayes.errors import listing
from panelbayes.models.grouped import names
from panelbayes.models.grouped.names import Name
from panelbayes.models.grouped.table import Source, is_whole

_USUAL = (2, 3, 4, 5, 10, 20, 25, 50, 100)  # numbers of groups of equal size
ONE_SHORT = (9, 19, 99)
_ROUNDING = 0.01  # by which a published mean may miss the mean of its parts
_POINT = 0.0101  # of the people, which names such as "20-39" and "Top 33%" leave out
_EXACT = 1e-6
_MISSING = "A group is missing, or the groups are of unequal size. Add the missing group, or give share,"


class Survey(NamedTuple):
    """Its rows as the table has them. What is not given is NaN."""

    lines: np.ndarray
    labels: list[str]
    names: list[Name]
    people: np.ndarray
    mean: np.ndarray
    income: np.ndarray  # shares of it
    upper: np.ndarray

    @property
    def earnings(self) -> np.ndarray:
        return np.where(np.isnan(self.mean), self.income, self.mean)


def check(source: Source, lines: np.ndarray, upper: np.ndarray | None = None) -> list[str]:
    """Refuse totals, groups that overlap, and groups that are missing. Returns notes on what is doubtful."""
    surveys, doubtful = _surveys(source, lines, upper), []
    totals = _totals(source, surveys)
    source.refuse_now(totals, _total_message(source, totals))
    for survey in surveys:
        if problem := _overlap(source, survey) or _gap(source, survey):
            earlier.refuse(source.located(survey.lines, problem))
            break
        if _may_lack_the_top(source, survey):
            doubtful.append(survey)
    return [
        f"The groups {listing(map(repr, survey.labels))} are taken to be everybody. If the highest is "
        "missing, add it; if not, give share."
        for survey in doubtful[:1]
    ]


def _surveys(source: Source, lines: np.ndarray, upper: np.ndarray | None) -> list[Survey]:
    column, weights = source.options["group"], source.weights()
    blank = np.full(len(source.data), np.nan)
    values = pd.Series(blank) if column is None else tables.column(source.data, column)
    codes, found = pd.factorize(values.iloc[lines], use_na_sentinel=False)
    labels, read = ["" if pd.isna(x) else str(x) for x in found], names.read(list(found))
    given = weights, source.numbers("mean"), source.numbers("income_share"), upper
    figures = [blank if x is None else x for x in given]
    return [
        Survey(
            lines[own],
            [labels[k] for k in codes[own]],
            [read[k] for k in codes[own]],
            *(x[lines[own]] for x in figures),
        )
        for own in pd.Series(lines).groupby(source.row[lines]).indices.values()
    ]


def _totals(source: Source, surveys: Sequence[Survey]) -> np.ndarray:
    """The lines that stand for everybody. Mere signs of it must show in every survey, or they are chance."""
    sure, signs = zip(*(_total_rows(source, survey) for survey in surveys), strict=True)
    return np.concatenate(sure + signs if all(map(len, signs)) else sure)


def _total_rows(source: Source, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """The lines that surely are totals, by their names or their figures; and those with signs of it."""
    count = len(survey.lines)
    if _from_the_bottom(survey):
        return survey.lines[:0], survey.lines[:0]
    sized, earned = _sums_the_rest(survey.people), _earns_as_the_rest(survey) & (count > 3)
    if source.options["share"] is not None:
        sized &= is_whole(survey.people)
    sure = np.array([name.total or name.width == 1 for name in survey.names])
    if _is_lorenz(survey):  # whose last point is everybody
        sure &= earned
    sure |= earned & sized
    # Beside limits, a total has none, or a code above all others.
    sure |= sized & np.isinf(survey.upper) & (np.isinf(survey.upper).sum() > 1)
    signs = sized & (survey.upper >= np.sort(survey.upper)[-2:][0]) & np.isnan(survey.mean) & (count > 4)
    for k in np.flatnonzero(earned & np.isnan(survey.people).all()).tolist():
        sure[k] |= _stands_apart(survey, k)
        signs[k] = not survey.names[k].placed and _out_of_order(survey.earnings, k)
    return survey.lines[sure], survey.lines[signs]


def _sums_the_rest(people: np.ndarray) -> np.ndarray:
    """Small counts add up exactly. Large ones and shares are rounded."""
    rest = people.sum() - people
    small = (people % 1 == 0).all() and people.max() < 1000 and people.max() != 100
    return (people > 0) & (np.abs(people - rest) <= (0 if small else 0.003) * people)


def _earns_as_the_rest(survey: Survey) -> np.ndarray:
    """Whether each row has all the income that the others share, or the mean of their means."""
    if not np.isnan(survey.income).all():
        return np.asarray(is_whole(survey.income) & is_whole(survey.income.sum() - survey.income))
    people, mean = np.nan_to_num(survey.people, nan=1.0), survey.mean
    with np.errstate(all="ignore"):
        rest = (people @ mean - people * mean) / (people.sum() - people)
    digit = next((10.0**-k for k in range(3) if np.allclose(mean, mean.round(k), 0, _EXACT)), 0.0)
    return np.asarray(np.abs(mean - rest) <= np.maximum(_ROUNDING * np.abs(rest), 0.7 * digit))


def _stands_apart(survey: Survey, k: int) -> bool:
    """One group in ten or so has the mean by chance, so a total must also differ from the groups."""
    numbers = np.array([name.number for name in survey.names])
    if not np.isnan(numbers).any():  # it is numbered 0, say, or 99
        return _out_of_order(survey.earnings[np.argsort(numbers)], int((numbers < numbers[k]).sum()))
    others, count = survey.names[:k] + survey.names[k + 1 :], np.count_nonzero(survey.earnings)
    unnamed = all(name.placed for name in others) and not _skips(others)
    blank = [j for j, label in enumerate(survey.labels) if not label.strip()] == [k]
    extra = count not in _USUAL and count - 1 in _USUAL
    return not survey.names[k].placed and (unnamed or blank or extra)


def _out_of_order(values: np.ndarray, k: int) -> bool:
    """Whether it is the first or the last, and alone keeps the values from rising or from falling."""

    def ordered(x: np.ndarray) -> bool:
        return bool((np.diff(x) >= 0).all() or (np.diff(x) <= 0).all())

    return k in (0, len(values) - 1) and ordered(np.delete(values, k)) and not ordered(values)


def _total_message(source: Source, lines: np.ndarray) -> str:
    column = source.options["group"]
    label = source.data[column].iloc[lines[0]] if column is not None and len(lines) else np.nan
    which = "A row" if pd.isna(label) else f"The row {str(label)!r}"
    how = "" if pd.isna(label) else f", as drop = {{ {column} = [...] }} does in a study file"
    return (
        f"{which} sums up the others, and is no group. Leave it out{how}; its mean may be given as "
        "overall_mean. If it is a group after all, give the sizes as share. It is"
    )


def _is_lorenz(survey: Survey) -> bool:
    return bool(is_whole(survey.income.max()))


def _from_the_bottom(survey: Survey) -> bool:
    """Whether the names are those of a Lorenz curve: "Bottom 20%", "Bottom 40%" and so on."""
    lower = [name.lower for name in survey.names if not name.total]
    return len(lower) > 1 and not any(lower) and not np.isnan(survey.income).any()


def _overlap(source: Source, survey: Survey) -> str | None:
    lower, width = np.array([(name.lower, name.width) for name in survey.names]).T
    excess, shared = np.nan, source.options["share"] is not None
    if shared:
        excess = survey.people.sum() / (100 if survey.people.sum() > 2 else 1) - 1
    if _from_the_bottom(survey) or abs(excess) < _EXACT:
        return None
    order = np.lexsort((-width, lower))
    inside = order[1:][lower[order][1:] < np.fmax.accumulate((lower + width)[order])[:-1] - _POINT / 1000]
    tops = np.flatnonzero(np.abs(lower + width - 1) < _EXACT)
    tops = tops[np.argsort(width[tops])]
    if not len(inside) and (np.abs(np.cumsum(width[tops]) - excess) < _EXACT).any():
        inside = tops[:1]
    if not len(inside) or (shared and _is_lorenz(survey)):
        return None
    return (
        f"The group {survey.labels[inside[0]]!r} overlaps another, so its people count twice. Leave one out, "
        "or take its people and income from the wider one and give each group's own share,"
    )


def _gap(source: Source, survey: Survey) -> str | None:
    """Shares of people are checked by their sum, and brackets by their limits."""
    options, counted = source.options, source.options["count"] is not None
    brackets = counted and options["upper"] is not None and options["design"] == "brackets"
    if options["share"] is not None or brackets:
        return None
    origin = (survey.income == 0) & _is_lorenz(survey) & (len(survey.lines) - 1 not in ONE_SHORT)
    groups = [survey.names[k] for k in np.flatnonzero(~origin)]
    width = np.array([name.width for name in groups])
    if _from_the_bottom(survey):
        width, groups = np.diff(np.sort(np.nan_to_num(width, nan=1.0)), prepend=0), []
    slack = min(_POINT, 0.11 / len(width)) if len(width) else 0.0
    incomplete = _skips(groups) or _ends_early(source, survey)
    if counted:
        equal = survey.people.max() < 1.25 * survey.people.min()
        return _MISSING if width.sum() < 1 - slack * len(width) or (equal and incomplete) else None
    stated = width[~np.isnan(width)]
    if (np.abs(stated - 1 / max(len(width), 1)) > slack).any():
        if np.ptp(stated) > slack or len(stated) == 1:
            return f"Column {options['group']!r} names groups of unequal size, which need share,"
        return _MISSING
    return _MISSING if incomplete else None


def _skips(groups: Sequence[Name]) -> bool:
    """Whether the ranks that these names give cannot all be among so many groups."""
    count = len(groups)
    ranks = [name.rank if name.rank > 0 else count + 1 + name.rank for name in groups]
    ranks += [(count + 1) / 2 for name in groups if name.middle]
    numbers = np.unique([name.number for name in groups if not np.isnan(name.number)])
    if len(numbers) > 1:
        step = np.diff(numbers).min()
        ranks += list((numbers - numbers[0]) / step + max(np.ceil(numbers[0] / step - _EXACT), 1))
    known = np.array([rank for rank in ranks if not np.isnan(rank)])
    whole = known.round()
    misplaced = (np.abs(known - whole) > 1e-3) | (whole < 1) | (whole > count)
    return bool(misplaced.any() or len(set(whole)) < len(whole))


def _only_means(source: Source) -> bool:
    """Whether nothing but the names can show that the highest group is there."""
    others = "upper", "income_share", "overall_mean", "share"
    return all(source.options[option] is None for option in others)


def _ends_early(source: Source, survey: Survey) -> bool:
    if not _only_means(source):
        return False
    count, expected = len(survey.lines), names.parts(source.options["group"] or "", survey.labels)
    ends = np.sort([name.number for name in survey.names])  # 20, 40, 60 and 80 call for 100
    if any(np.allclose(ends, whole * np.arange(1, count + 1) / (count + 1)) for whole in (1, 100)):
        return True
    return count in ONE_SHORT or (expected is not None and expected / 2 < count < expected)


def _may_lack_the_top(source: Source, survey: Survey) -> bool:
    """Quartiles may be named "Lowest" to "Fourth", and thirds "Q1" to "Q3", but seldom are."""
    if not _only_means(source) or not np.isnan([name.width for name in survey.names]).all():
        return False
    labels, ranks = {label.strip().lower() for label in survey.labels}, [name.rank for name in survey.names]
    lopsided = bool(labels & {"lowest", "poorest", "bottom"}) and sorted(ranks) == [1, 2, 3, 4]
    return lopsided or labels == {"q1", "q2", "q3"}
