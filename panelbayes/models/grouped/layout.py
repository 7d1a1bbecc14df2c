"""From a long table of groups to rows of a state space, with every check of the table."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from panelbayes.data import codes, spacing, tables
from panelbayes.data.timegrid import TimeGrid, time_grid
from panelbayes.errors import InputError, listing
from panelbayes.models.grouped.brackets import upper_limits
from panelbayes.models.grouped.likelihood import Groups

PARAMETERS = ("a", "b", "p", "q")
FAMILIES = {
    "gb2": "abpq",
    "singh-maddala": "abq",
    "dagum": "abp",
    "beta2": "bpq",
    "fisk": "ab",
    "lognormal": "ab",
}
_SHARE_TOLERANCE = 0.015


class Table(NamedTuple):
    """Every group's figures, in the data's currency."""

    upper: np.ndarray
    members: np.ndarray
    mean: np.ndarray


@dataclass(frozen=True)
class Layout:
    """Each unit runs from the first period it has a row for to the last period of the table."""

    units: pd.Index
    grid: TimeGrid
    first: np.ndarray  # each unit's initial row, then the number of rows
    period: np.ndarray  # of each row, on the grid
    row_of: np.ndarray  # the row of each line of the table
    lines: np.ndarray  # the line of the table of each observed group, in order
    groups: Groups
    reference: float
    notes: list[str]

    @property
    def row(self) -> np.ndarray:
        """The row of each group."""
        return self.row_of[self.lines]

    @property
    def observed(self) -> np.ndarray:
        return np.diff(self.groups.start) > 0


def lay_out(data: pd.DataFrame, options: dict[str, Any]) -> Layout:
    quantiles = options["design"] == "quantiles"
    unit, units = np.zeros(len(data), np.int64), pd.Index(["all"])
    if options["unit"] is not None:
        unit, units = tables.labels(data, options["unit"])
    position, grid = time_grid(data, options["time"], options["step"], unit)
    begins = pd.Series(position).groupby(unit).min().to_numpy()
    first = np.concatenate([[0], np.cumsum(grid.length - begins + 1)])
    period = np.concatenate([np.arange(begin - 1, grid.length) for begin in begins])
    row = first[unit] + 1 + position - begins[unit]

    upper = upper_limits(data, options["upper"], row)
    weight = _weights(data, options)
    mean = np.full(len(data), np.nan) if options["mean"] is None else tables.numbers(data, options["mean"])
    blank = _all_in_row(np.isnan(weight), row) | (quantiles & _all_in_row(np.isnan(upper), row))
    blank |= _all_in_row(weight == 0, row)
    if blank.all():
        raise InputError("No period has any data.")
    partly = ~blank & np.isnan(weight)
    _refuse(data, partly, "A group's size is blank, though others in its period are given,")
    _refuse(data, ~blank & (upper <= 0), f"Column {options['upper']!r} must be positive, but is not")
    upper = np.where(np.isnan(upper), np.inf, upper)
    lines = np.flatnonzero(~blank)
    lines = lines[np.lexsort((upper[lines], row[lines]))]
    table, owner, upper, mean = data.iloc[lines], row[lines], upper[lines], mean[lines]
    _require_one_table(table, options["time"], owner)
    keys = {options["unit"]: unit[lines]} if options["unit"] is not None else {}
    tables.require_unique(table, keys | {options["time"]: position[lines], options["upper"]: upper})
    top = np.append(np.diff(owner) > 0, True)
    _refuse(
        table,
        top & np.isfinite(upper),
        f"Each period needs an open top group, whose {options['upper']!r} is blank or inf "
        "(its count may be 0). The highest limit is finite",
    )
    _refuse(table, _all_in_row(top, owner), "A period needs at least two groups, but has one")
    count = weight[lines] if options["share"] is None else _counts(table, options, weight[lines], owner)
    if quantiles:
        _refuse(table, count < 1 - 1e-9, "A quantile group needs at least one member, but has fewer")
        lone = ~np.isnan(mean) & (count < 1.5) & ~top
        _refuse(table, lone, "A mean needs a group of two or more, which is not so")
        lower = np.where(np.roll(top, 1), 0.0, np.roll(upper, 1))
        _refuse(table, (mean <= lower) | (mean > upper), "A group's mean lies outside its limits")
    reference = options["reference"] or _typical_income(upper, count, owner)
    start = np.searchsorted(owner, np.arange(first[-1] + 1))
    groups = make_groups(start, Table(upper, count, mean), reference, options["family"], quantiles)
    gaps = first[-1] - len(units) - top.sum()
    notes = spacing.doubts(data, grid, options["step"], unit, ~blank)
    named = [options[name] for name in ("count", "share", "sample_size", "mean")]
    notes += codes.heaps(data, [name for name in named if isinstance(name, str)])
    if options["share"] is not None and _are_income_shares(upper, count, owner, quantiles):
        notes.append(
            f"Column {options['share']!r} rises with the limits as shares of income do, but share must be "
            "each group's share of people, such as 20 for every fifth. Give those; shares of income "
            "(income_share) cannot be fitted yet."
        )
    if blank.any():
        notes.append(
            f"{blank.sum():,} rows have no data; their periods count among the {gaps:,} that are missing."
        )
    return Layout(units, grid, first, period, row, lines, groups, float(reference), notes)


def make_groups(start: np.ndarray, table: Table, reference: float, family: str, quantiles: bool) -> Groups:
    """The kernels' data. The constant makes the density that of incomes in their own currency."""
    (upper, count, mean), rows = table, len(start) - 1
    row, limit = np.repeat(np.arange(rows), np.diff(start)), quantiles & np.isfinite(upper)
    terms = -gammaln(count - limit + 1) - np.where(limit, np.log(upper), 0)
    terms -= np.where(np.isnan(mean), 0, np.log(reference))
    constant = gammaln(np.bincount(row, count, rows) + 1) + np.bincount(row, terms, rows)
    column = np.array([FAMILIES[family].find(name) for name in PARAMETERS])
    scaled = np.log(upper / reference), count.astype(float), mean / reference
    widest = int(np.diff(start).max())
    return Groups(start, *scaled, constant, column, widest, quantiles, family == "lognormal")


def _weights(data: pd.DataFrame, options: dict[str, Any]) -> np.ndarray:
    if (options["count"] is None) == (options["share"] is None):
        raise InputError("Give either count, or share and sample_size.")
    if options["share"] is not None and options["sample_size"] is None:
        raise InputError("Shares need a sample_size: the number of people surveyed, as a number or a column.")
    if options["count"] is not None and options["sample_size"] is not None:
        raise InputError("Counts carry their own sample size. Use share with sample_size, or count alone.")
    if options["mean"] is not None and options["design"] != "quantiles":
        raise InputError("Group means are used only by design='quantiles'.")
    name = options["share"] if options["count"] is None else options["count"]
    weight = tables.numbers(data, name)
    _refuse(data, weight < 0, f"Column {name!r} is negative")
    return weight


def _counts(table: pd.DataFrame, options: dict[str, Any], share: np.ndarray, row: np.ndarray) -> np.ndarray:
    total = np.bincount(row, share)[row]
    wrong = (np.abs(total - 1) > _SHARE_TOLERANCE) & (np.abs(total / 100 - 1) > _SHARE_TOLERANCE)
    if wrong.any():
        found = total[wrong][0]
        _refuse(table, wrong, f"Shares must add to 1 or to 100 in each period, but add to {found:g}")
    size = options["sample_size"]
    if isinstance(size, str):
        by_row = pd.Series(tables.numbers(table, size)).groupby(row)
        varies = by_row.transform("nunique") != 1
        _refuse(table, varies, f"Column {size!r} must have one value a period, but has not")
        size = by_row.transform("max").to_numpy()
        _refuse(table, size < 1, "The sample size is below one")
    elif isinstance(size, bool) or not isinstance(size, int | float) or not 1 <= size < np.inf:
        raise InputError(f"sample_size must be a column's name or a number of at least one, not {size!r}.")
    return size * share / total


def _require_one_table(table: pd.DataFrame, time: str, row: np.ndarray) -> None:
    """An office that changes its method prints that year twice, with different footnotes."""
    twice = table[time].astype(object).groupby(row).transform("nunique").to_numpy() > 1
    if twice.any():
        labels = table[time][row == row[twice.argmax()]].unique()
        raise InputError(
            f"Column {time!r} has one period under several labels: {listing(map(repr, labels))}. Keep the "
            f"rows of one; in a study file, drop = {{ {time} = [...] }} leaves out the others."
        )


def _are_income_shares(upper: np.ndarray, count: np.ndarray, row: np.ndarray, quantiles: bool) -> bool:
    """Whether, in most periods, groups of equal size with these shares of income would fit the limits.

    Shares of people are round numbers in a table of quantiles, and so are the limits of brackets.
    """
    cuts, found = np.flatnonzero(np.diff(row)) + 1, []
    for limits, sizes in zip(np.split(upper, cuts), np.split(count, cuts), strict=True):
        shares, low = 100 * sizes / sizes.sum(), slice(max(len(limits) - 2, 3))
        figures = shares / 5 if quantiles else limits[:-1] / 10 ** (np.floor(np.log10(limits[:-1])) - 1)
        chosen = np.allclose(figures, np.round(figures), rtol=0, atol=1e-6)
        with np.errstate(all="ignore"):
            least, most = (np.r_[0, limits[:-1]] / shares)[low].max(), (limits / shares)[low].min()
        found.append(len(limits) > 3 and not chosen and least < most)
    return bool(np.mean(found) > 0.5)


def _typical_income(upper: np.ndarray, count: np.ndarray, row: np.ndarray) -> float:
    """The geometric mean of the periods' interpolated medians."""
    cuts = np.flatnonzero(np.diff(row)) + 1
    pairs = zip(np.split(upper, cuts), np.split(count, cuts), strict=True)
    medians = [np.interp(0.5, n.cumsum()[:-1] / n.sum(), np.log(y[:-1])) for y, n in pairs]
    return float(np.exp(np.mean(medians)))


def _all_in_row(mask: np.ndarray, row: np.ndarray) -> np.ndarray:
    return np.bincount(row, ~mask)[row] == 0


def _refuse(table: pd.DataFrame, mask: Any, problem: str) -> None:
    if np.any(mask):
        raise InputError(f"{problem} in {tables.rows(table, mask)}.")
