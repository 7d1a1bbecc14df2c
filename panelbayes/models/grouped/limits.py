"""Reading a table whose groups have limits: brackets or quantiles, with any means."""

import numpy as np
import pandas as pd

from panelbayes.errors import InputError
from panelbayes.models.grouped.brackets import upper_limits
from panelbayes.models.grouped.table import MISSING_GROUP, Source, Table, is_whole, skips, unequal_counts

_ROUNDING = 0.25  # of a group's width, by which a mean made from a rounded share may miss its limits
_AGREEMENT, _HIGHEST_TOP = 0.05, 100.0  # of two overall means; a top group's mean over its limit
_HIGH_TOP, _WIDE_TOP = 8.0, 0.02  # the same that earns a warning, in a top group with this share of people


def read(source: Source) -> tuple[Table, list[str]]:
    """The table, and notes on what is doubtful in it."""
    options, row, given = source.options, source.row, source.weights()
    quantiles = options["design"] == "quantiles" or (given is None and options["income_share"] is not None)
    if given is None and not quantiles:
        raise InputError(
            "Give either count or share; or, if the groups are of equal size, design='quantiles'."
        )
    upper, weight = (
        upper_limits(source.data, options["upper"], row),
        np.ones(len(row)) if given is None else given,
    )
    blank = source.everywhere(np.isnan(weight)) | (quantiles & source.everywhere(np.isnan(upper)))
    blank |= source.everywhere(weight == 0)
    if blank.all():
        raise InputError("No period has any data.")
    source.refuse(
        ~blank & np.isnan(weight), "A group's size is blank, though others in its period are given,"
    )
    source.refuse(~blank & (upper <= 0), f"Column {options['upper']!r} must be positive, but is not")
    upper, lines = np.where(np.isnan(upper), np.inf, upper), np.flatnonzero(~blank)
    lines = lines[np.lexsort((upper[lines], row[lines]))]
    source.require_one_table(lines, {options["upper"]: upper})
    start, size = np.flatnonzero(np.diff(row[lines], prepend=-1, append=-1)), source.sizes(lines)
    sized = ~np.isnan(size) | (options["count"] is not None)
    parts = upper[lines], weight[lines], source.numbers("mean")[lines], lines, np.zeros(len(lines), np.int64)
    table = Table("quantiles" if quantiles else "brackets", start, sized, source.overall_means(lines), *parts)
    source.refuse(
        lines[table.top & np.isfinite(table.upper)],
        f"Each period needs an open top group, whose {options['upper']!r} is blank or inf "
        "(its count may be 0). The highest limit is finite",
    )
    source.refuse(lines[table.top & (table.place == 0)], "A period needs at least two groups, but has one")
    if options["share"] is not None:
        _require_whole(source, table, table.members, "Shares")
    if options["count"] is None:
        table = table._replace(members=np.where(sized, size, 1.0)[table.survey] * table.share)
    if options["income_share"] is not None:
        table = table._replace(mean=_means_from_shares(source, table))
    table = table._replace(mean=np.where(table.members > 0, table.mean, np.nan))
    _check_groups(source, table)
    notes, told = _check_overall_means(source, table), ~np.isnan(table.mean[table.top])
    if given is None:
        _require_every_group(source, table)
        notes += unequal_counts(table)
    blanks = table.total(np.isnan(table.mean) & (table.members > 0)) > 0
    if unused := (told & blanks & ~np.isnan(table.overall)).sum():
        notes.append(f"overall_mean is not used in {unused:,} periods that have the top group's mean.")
    table = table._replace(overall=np.where(told, np.nan, table.overall))
    if options["share"] is not None and _are_income_shares(table):
        notes.append(
            f"Column {options['share']!r} rises with the limits as shares of income do, but share must be "
            "each group's share of people, such as 20 for every fifth. Pass shares of income as income_share."
        )
    return table, notes


def _require_whole(source: Source, table: Table, values: np.ndarray, what: str) -> None:
    total = table.total(values)[table.survey]
    if (wrong := ~is_whole(total) & ~np.isnan(total)).any():
        problem = f"{what} must add to 1 or to 100 in each period, but add to {total[wrong][0]:g}"
        source.refuse(table.line[wrong], problem)


def _means_from_shares(source: Source, table: Table) -> np.ndarray:
    if source.options["overall_mean"] is None:
        raise InputError(
            "With limits, income_share needs overall_mean, which turns the shares into group means. "
            "Or leave out upper, and get the measures that need no scale."
        )
    income = source.numbers("income_share")[table.line]
    lacking = np.isnan(income) | np.isnan(table.overall)[table.survey]
    partly = lacking & (table.total(~np.isnan(income)) > 0)[table.survey]
    source.refuse(table.line[partly], "Shares of income need each other and overall_mean, but one is blank")
    _require_whole(source, table, income, "Shares of income")
    with np.errstate(all="ignore"):
        mean = income / table.share * (table.overall / table.total(income))[table.survey]
        width = np.where(table.top, table.lower, table.upper - table.lower)
        inside = np.clip(mean, table.lower + 0.02 * width, table.upper - 0.02 * width)
        return np.where(np.abs(inside - mean) < _ROUNDING * width, inside, mean)


def _check_groups(source: Source, table: Table) -> None:
    if table.design == "quantiles":
        counted = table.sized[table.survey]
        few = table.members < np.where(counted, 1 - 1e-9, 1e-12)
        source.refuse(table.line[few], "A quantile group needs at least one member, but has fewer")
        lone = counted & ~np.isnan(table.mean) & (table.members < 1.5) & ~table.top
        source.refuse(table.line[lone], "A mean needs a group of two or more, which is not so")
    outside = (table.mean <= table.lower) | (table.mean > table.upper)
    same = table.total(table.mean != table.mean[table.start[:-1]][table.survey]) == 0
    if outside.any() and same.all():
        raise InputError(
            f"Column {source.options['mean']!r} has one value a period, but mean is each group's. "
            "Pass the mean of a whole survey as overall_mean."
        )
    source.refuse(table.line[outside], "A group's mean lies outside its limits")


def _require_every_group(source: Source, table: Table) -> None:
    """Of groups that are taken to be of equal size, if they are numbered."""
    if (name := source.options["group"]) is not None:
        numbers = pd.to_numeric(source.data[name].iloc[table.line].astype(str), errors="coerce").to_numpy()
        for own in np.split(np.arange(len(numbers)), table.start[1:-1]):
            source.refuse(table.line[own[: len(own) * skips(numbers[own])]], MISSING_GROUP)


def _check_overall_means(source: Source, table: Table) -> list[str]:
    """These catch a mean in other units than the limits, such as a month's beside a year's."""
    name, share, first = source.options["overall_mean"], table.share, table.line[table.start[:-1]]
    with np.errstate(invalid="ignore"):
        implied = table.total(np.where(share > 0, share * table.mean, 0))
        highest = np.where(
            table.top, np.maximum(share, 0.01) * _HIGHEST_TOP * table.lower, share * table.upper
        )
    apart = np.abs(table.overall / implied - 1) > _AGREEMENT
    source.refuse(
        first[apart], f"Column {name!r} is more than {_AGREEMENT:.0%} from the mean of the groups' means"
    )
    for wrong, side in (
        (table.overall <= table.total(share * table.lower), "low"),
        (table.overall > table.total(highest), "high"),
    ):
        source.refuse(
            first[wrong], f"Column {name!r} must be in the units of the limits, but is too {side} for them"
        )
    least = table.overall - table.total(np.where(table.top, 0, share * np.where(table.top, 0, table.upper)))
    wide = (share[table.top] >= _WIDE_TOP) & np.isnan(table.mean[table.top])
    ratios = least[wide] / (share * table.lower)[table.top][wide]
    if not (high := ratios[ratios > _HIGH_TOP]).size:
        return []
    return [
        f"In {len(high):,} periods, column {name!r} needs a top group whose mean is {high.min():.0f} or more "
        "times its limit. Check that it is in the units of the limits: a year's income, say, or a month's."
    ]


def _are_income_shares(table: Table) -> bool:
    """Whether, in most periods, groups of equal size with these shares of income would fit the limits.

    Shares of people are round numbers in a table of quantiles, and so are the limits of brackets.
    """
    cuts, found = table.start[1:-1], []
    for limits, shares in zip(np.split(table.upper, cuts), np.split(100 * table.share, cuts), strict=True):
        figures, low = (
            limits[:-1] / 10 ** (np.floor(np.log10(limits[:-1])) - 1),
            slice(max(len(limits) - 2, 3)),
        )
        figures = shares / 5 if table.design == "quantiles" else figures
        chosen = np.allclose(figures, np.round(figures), rtol=0, atol=1e-6)
        with np.errstate(all="ignore"):
            least, most = (np.r_[0, limits[:-1]] / shares)[low].max(), (limits / shares)[low].min()
        found.append(len(limits) > 3 and not chosen and least < most)
    return bool(np.mean(found) > 0.5)
