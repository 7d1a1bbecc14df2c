"""Reading a table whose groups have limits: brackets or quantiles, with any means."""

import numpy as np

from panelbayes.errors import InputError
from panelbayes.models.grouped import cumulative, partition
from panelbayes.models.grouped.brackets import upper_limits
from panelbayes.models.grouped.table import AGREEMENT, Source, Table, is_whole, unequal_counts

_ROUNDING = 0.25  # of a group's width, by which a mean made from a rounded share may miss its limits
_HIGHEST_TOP = 100.0  # a top group's mean over its limit
_HIGH_TOP, _WIDE_TOP = 8.0, 0.02  # the same that earns a warning, in a top group with this share of people
_MOST_INCOME, _MINORITY = 0.85, 0.3  # a share of income that no such top group has, with this share of people
_LOW_BOTTOM = 0.1  # the lowest group's mean over its limit
_UNITS = "Check that it is in the units of the limits: a year's income, say, or a month's."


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
    notes = partition.check(source, lines, upper)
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
    notes += cumulative.check(source, np.split(lines, start[1:-1]))
    if options["share"] is not None:
        _require_whole(source, table, table.members, "Shares")
    if options["count"] is None:
        table = table._replace(members=np.where(sized, size, 1.0)[table.survey] * table.share)
    if options["income_share"] is not None:
        table = table._replace(mean=_means_from_shares(source, table))
    table = table._replace(mean=np.where(table.members > 0, table.mean, np.nan))
    _check_groups(source, table)
    _check_overall_means(source, table)
    notes += _check_open_groups(source, table)
    told = ~np.isnan(table.mean[table.top])
    if given is None:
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
        if is_whole(values[wrong].max()):
            problem = (
                f"{what} beside limits must be each group's own, so take differences. They are cumulative"
            )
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
    source.refuse(
        table.line[outside],
        "Means must be in the units of the limits. A group's mean lies outside its limits",
    )


def _check_overall_means(source: Source, table: Table) -> None:
    """These catch a mean in other units than the limits, such as a month's beside a year's."""
    name, share, first = source.options["overall_mean"], table.share, table.line[table.start[:-1]]
    with np.errstate(invalid="ignore"):
        implied = table.total(np.where(share > 0, share * table.mean, 0))
        highest = np.where(
            table.top, np.maximum(share, 0.01) * _HIGHEST_TOP * table.lower, share * table.upper
        )
    source.refuse(first[np.abs(table.overall / implied - 1) > AGREEMENT], source.means_disagree)
    for wrong, side in (
        (table.overall <= table.total(share * table.lower), "low"),
        (table.overall > table.total(highest), "high"),
    ):
        source.refuse(
            first[wrong], f"Column {name!r} must be in the units of the limits, but is too {side} for them"
        )


def _check_open_groups(source: Source, table: Table) -> list[str]:
    """A mean in other units can hide in the top group or the lowest, unless another's shows the units."""
    top, share, first = table.top, table.share, table.start[:-1]
    unchecked = table.total(~np.isnan(table.mean) & ~top & (table.place > 0)) == 0
    rest = table.total(share * np.where(top, 0, table.upper))  # the most that the other groups can have
    own = ~np.isnan(table.mean[top])
    least = np.where(own, (share * table.mean)[top], table.overall - rest)
    with np.errstate(all="ignore"):
        ratio, held = least / (share * table.lower)[top], least / (least + rest)
    high, notes = (ratio > _HIGH_TOP) & (unchecked | ~own), []
    absurd = high & (((held > _MOST_INCOME) & (share[top] <= _MINORITY)) | (own & (ratio > _HIGHEST_TOP)))
    high &= (share[top] >= _WIDE_TOP) | (held > 0.5) | own
    for option, surveys in ("mean", own), ("overall_mean", ~own):
        name = source.options[option] or source.options["overall_mean"]
        problem = f"Column {name!r} must be in the units of the limits, but is too high for them"
        source.refuse_now(table.line[top][absurd & surveys], problem)
        if (doubted := high & ~absurd & surveys).any():
            notes.append(
                f"In {doubted.sum():,} periods, column {name!r} needs a top group whose mean is "
                f"{ratio[doubted].min():.0f} or more times its limit. {_UNITS}"
            )
    if (low := unchecked & ~own & (table.mean[first] < _LOW_BOTTOM * table.upper[first])).any():
        notes.append(
            f"In {low.sum():,} periods, column {source.options['mean']!r} gives the lowest group under "
            f"{_LOW_BOTTOM:.0%} of its limit. {_UNITS}"
        )
    return notes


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
