"""From a long table of groups to rows of a state space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelbayes.data import codes, spacing, tables
from panelbayes.data.timegrid import TimeGrid, time_grid
from panelbayes.errors import InputError
from panelbayes.models.grouped import limits, shares
from panelbayes.models.grouped.table import Source, Table

PARAMETERS = ("a", "b", "p", "q")
FAMILIES = {
    "gb2": "abpq",
    "singh-maddala": "abq",
    "dagum": "abp",
    "beta2": "bpq",
    "fisk": "ab",
    "lognormal": "ab",
}
_NEAR_TIE = 0.1  # of the survey's median rise in log income, per logit of the rank


@dataclass(frozen=True)
class Layout:
    """Each unit runs from the first period it has a row for to the last period of the table."""

    units: pd.Index
    grid: TimeGrid
    first: np.ndarray  # each unit's initial row, then the number of rows
    period: np.ndarray  # of each row, on the grid
    row_of: np.ndarray  # the row of each line of the data
    table: Table
    parameters: list[str]  # the family's; without b if nothing gives a scale
    lognormal: bool
    reference: float
    notes: list[str]

    @property
    def rows(self) -> np.ndarray:
        """The row of each survey."""
        return self.row_of[self.table.line[self.table.start[:-1]]]

    @property
    def unit(self) -> np.ndarray:
        """The unit of each survey."""
        return np.searchsorted(self.first, self.rows, side="right") - 1

    @property
    def observed(self) -> np.ndarray:
        return np.isin(np.arange(self.first[-1]), self.rows)

    @property
    def column(self) -> np.ndarray:
        """Of a, b, p, q in the state, or -1 for one that is fixed at 1."""
        return np.array(["".join(self.parameters).find(name) for name in PARAMETERS])

    @property
    def scaled(self) -> np.ndarray:
        """For each unit, whether its incomes have a known scale."""
        told = ~np.isnan(self.table.overall) | (self.table.design != "shares")
        return np.bincount(self.unit, told, len(self.units)) + (self.table.design != "shares") > 0


def lay_out(data: pd.DataFrame, options: dict[str, Any], misfit: bool) -> Layout:
    unit, units, keys = np.zeros(len(data), np.int64), pd.Index(["all"]), {}
    if options["unit"] is not None:
        unit, units = tables.labels(data, options["unit"])
        keys[options["unit"]] = unit
    position, grid = time_grid(data, options["time"], options["step"], unit)
    begins = pd.Series(position).groupby(unit).min().to_numpy()
    first = np.concatenate([[0], np.cumsum(grid.length - begins + 1)])
    period = np.concatenate([np.arange(begin - 1, grid.length) for begin in begins])
    row = first[unit] + 1 + position - begins[unit]

    source = Source(data, options, row, keys | {options["time"]: position})
    table, doubts = _read(source)
    blank = ~np.isin(row, row[table.line])
    notes = spacing.doubts(data, grid, options["step"], unit, ~blank)
    named = [options[name] for name in ("count", "share", "sample_size", "mean", "overall_mean")]
    notes += codes.heaps(data, [name for name in named if isinstance(name, str)]) + doubts
    if blank.any():
        gaps = first[-1] - len(units) - len(table.sized)
        notes.append(
            f"{blank.sum():,} rows have no data; their periods count among the {gaps:,} that are missing."
        )
    if not is_papers(table, misfit):
        slotted = table.slotted()
        table = _separated(source, slotted)
        if table.design == "shares" and (joined := len(slotted.line) - len(table.line)):
            notes.append(f"{joined:,} groups were joined to the next, having no income or as much a head.")
    scaled = table.design != "shares" or not np.isnan(table.overall).all()
    parameters = [name for name in FAMILIES[options["family"]] if scaled or name != "b"]
    level = options["reference"] or (np.exp(np.nanmean(log_medians(table))) if scaled else 1.0)
    lognormal = options["family"] == "lognormal"
    return Layout(units, grid, first, period, row, table, parameters, lognormal, float(level), notes)


def is_papers(table: Table, misfit: bool) -> bool:
    """Whether one of the paper's two likelihoods takes the table."""
    takes = table.design == "quantiles" or (table.design == "brackets" and np.isnan(table.mean).all())
    return bool(takes and not misfit and table.sized.all() and np.isnan(table.overall).all())


def log_medians(table: Table) -> np.ndarray:
    """Each survey's, by interpolation; NaN without a scale."""
    below, incomes = table.cumulative(table.share), table.upper
    if table.design == "shares":
        below, incomes = below - table.share / 2, table.mean * table.overall[table.survey]
    pairs = zip(np.split(below, table.start[1:-1]), np.split(np.log(incomes), table.start[1:-1]), strict=True)
    end = None if table.design == "shares" else -1
    return np.array([np.interp(0.5, u[:end], y[:end]) for u, y in pairs])


def _read(source: Source) -> tuple[Table, list[str]]:
    options = source.options
    if options["income_share"] is not None and options["mean"] is not None:
        raise InputError(
            "Give either income_share or mean, which say the same of each group. "
            "The mean of a whole survey is overall_mean."
        )
    if options["upper"] is not None:
        if options["group"] is not None:
            tables.column(source.data, options["group"])
        return limits.read(source)
    if options["income_share"] is None and options["mean"] is None:
        raise InputError("Give the groups' limits as upper, or their incomes as income_share or mean.")
    return shares.read(source)


def _separated(source: Source, table: Table) -> Table:
    """Join to a neighbour each group that has no density: one without income or hardly above the next in
    income, or without people where the sample size is unknown."""
    while True:
        if table.design == "shares":
            with np.errstate(all="ignore"):
                rise = np.where(table.top, np.nan, np.log(np.roll(table.mean, -1) / table.mean))
                rank = special.logit(table.cumulative(table.share) - table.share / 2)
                rise /= np.roll(rank, -1) - rank
            usual = pd.Series(rise).groupby(table.survey).transform("median").to_numpy()
            joined = ~table.top & ~((rise > _NEAR_TIE * usual) & (rise > 0) & (table.mean > 0))
        else:
            empty = (table.members == 0) | (table.beyond(table.members) == 0)
            joined = ~table.top & empty & ~table.sized[table.survey]
        if not joined.any():
            return table
        table = table.merged(~joined)
        source.refuse(
            table.line[table.top & (table.place == 0)], "A period needs two groups that differ, but has not,"
        )
