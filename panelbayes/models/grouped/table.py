"""Every survey's groups, as they were read, and the checks that all kinds of table share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, tables
from panelbayes.errors import InputError, listing

SHARE_TOLERANCE = 0.015
AGREEMENT = 0.05  # of a survey's mean and the mean of its groups' means
_MOST_GROUPS = 32


class Table(NamedTuple):
    """All groups end to end, from the poorest in each survey, with incomes in the data's currency."""

    design: str  # "brackets", "quantiles", or "shares" if there are no limits
    start: np.ndarray  # (surveys + 1,) each survey's first group
    sized: np.ndarray  # (surveys,) whether its sample size is known
    overall: np.ndarray  # (surveys,) its mean income, or NaN
    upper: np.ndarray  # infinite for a top group; NaN without limits
    members: np.ndarray  # counts, or shares of people if the size is not known
    mean: np.ndarray  # NaN where not given; without limits, over the survey's mean
    line: np.ndarray  # a line of the data that belongs to the group's survey, and if possible to the group
    slot: np.ndarray  # its place among the groups of the widest survey

    @property
    def survey(self) -> np.ndarray:
        """That of each group."""
        return np.repeat(np.arange(len(self.sized)), np.diff(self.start))

    @property
    def place(self) -> np.ndarray:
        """Each group's position in its survey."""
        return np.arange(self.start[-1]) - self.start[self.survey]

    @property
    def top(self) -> np.ndarray:
        return np.roll(self.place == 0, -1)

    @property
    def lower(self) -> np.ndarray:
        return np.where(self.place == 0, 0.0, np.roll(self.upper, 1))

    @property
    def share(self) -> np.ndarray:
        return self.members / self.total(self.members)[self.survey]

    @property
    def outcome(self) -> np.ndarray:
        """What is random in it: brackets' sizes or quantiles' limits, then any means, then overall means."""
        return self.figures[self.measured]

    @property
    def figures(self) -> np.ndarray:
        return np.concatenate([self.members, self.upper, self.mean, self.overall])

    @property
    def measured(self) -> np.ndarray:
        """Which `figures` are random."""
        sizes, limits = (
            np.full(len(self.members), self.design == "brackets"),
            ~self.top & (self.design == "quantiles"),
        )
        return np.concatenate([sizes, limits, ~np.isnan(self.mean), ~np.isnan(self.overall)])

    def holding(self, outcome: np.ndarray) -> "Table":
        """The same design with another `outcome`."""
        figures = self.figures
        figures[self.measured] = outcome
        members, upper, mean, overall = np.split(figures, len(self.members) * np.arange(1, 4))
        return self._replace(members=members, upper=upper, mean=mean, overall=overall)

    def total(self, values: np.ndarray) -> np.ndarray:
        """By survey."""
        return np.add.reduceat(values, self.start[:-1])

    def cumulative(self, values: np.ndarray) -> np.ndarray:
        """Within each survey, the sum up to and including each group."""
        return np.cumsum(self._square(values), axis=1)[self.survey, self.place]

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """Within each survey, the sum over the groups above each."""
        return np.cumsum(self._square(values)[:, ::-1], axis=1)[self.survey, -2 - self.place]

    def merged(self, kept: np.ndarray) -> "Table":
        """With each group that is not `kept` joined to the next. Top groups are always kept."""
        ends = np.flatnonzero(kept | self.top)
        begins = np.r_[0, ends[:-1] + 1]
        members = np.add.reduceat(self.members, begins)
        with np.errstate(invalid="ignore"):
            income = np.add.reduceat(np.where(self.members > 0, self.members * self.mean, 0), begins)
            mean = np.where(begins == ends, self.mean[ends], income / members)
        parts = self.upper[ends], members, mean, self.line[ends], self.slot[ends]
        return Table(self.design, np.searchsorted(ends, self.start), self.sized, self.overall, *parts)

    def slotted(self) -> "Table":
        """With at most _MOST_GROUPS in a survey, the finest at the two ends, and each in its slot."""
        sizes, steps = np.diff(self.start), (1 - np.cos(np.linspace(0, np.pi, _MOST_GROUPS + 1))) / 2
        kept = sizes[self.survey] <= _MOST_GROUPS
        cuts = np.maximum(np.round(steps * sizes[:, None]).astype(int), 1) - 1
        kept[self.start[:-1, None] + cuts] = True
        table = self.merged(kept)
        sizes = np.diff(table.start)[table.survey]
        slot = np.round(table.place * (sizes.max() - 2) / np.maximum(sizes - 2, 1)).astype(np.int64)
        return table._replace(slot=np.where(table.top, sizes.max() - 1, slot))

    def _square(self, values: np.ndarray) -> np.ndarray:
        """(surveys, places), ending with a column of zeros."""
        square = np.zeros((len(self.sized), np.diff(self.start).max() + 1))
        square[self.survey, self.place] = values
        return square


class Source(NamedTuple):
    """The user's table, with the row of the state space that each line belongs to."""

    data: pd.DataFrame
    options: dict[str, Any]
    row: np.ndarray
    keys: dict[str, np.ndarray]  # the codes of the unit and of the period, by column

    def numbers(self, option: str) -> np.ndarray:
        """The column that an option names, or else NaN."""
        name = self.options[option]
        return np.full(len(self.data), np.nan) if name is None else tables.numbers(self.data, name)

    def everywhere(self, mask: np.ndarray) -> np.ndarray:
        """Whether it holds in all lines of a line's survey."""
        return np.bincount(self.row, ~mask)[self.row] == 0

    def located(self, lines: np.ndarray, problem: str) -> str:
        """lines: a mask or positions. Without any, there is no message."""
        mask = np.zeros(len(self.data), bool)
        mask[lines] = True
        return f"{problem} in {tables.rows(self.data, mask)}." if mask.any() else ""

    def refuse(self, lines: np.ndarray, problem: str) -> None:
        if message := self.located(lines, problem):
            raise InputError(message)

    def refuse_now(self, lines: np.ndarray, problem: str) -> None:
        """What earlier formats let pass."""
        if message := self.located(lines, problem):
            earlier.refuse(message)

    def weights(self) -> np.ndarray | None:
        """The counts or the shares of people, if there are any."""
        options = self.options
        if options["count"] is not None and options["share"] is not None:
            raise InputError("Give either count or share, not both.")
        if options["count"] is not None and options["sample_size"] is not None:
            raise InputError(
                "Counts carry their own sample size. Use share with sample_size, or count alone."
            )
        for option in (x for x in ("count", "share") if options[x] is not None):
            weight = self.numbers(option)
            self.refuse(weight < 0, f"Column {options[option]!r} is negative")
            return weight
        return None

    def by_survey(self, option: str, lines: np.ndarray) -> np.ndarray:
        """A column's one value in each survey, in the order of rows. Some of its lines may leave it blank."""
        grouped = pd.Series(self.numbers(option)[lines]).groupby(self.row[lines])
        varies = grouped.transform("nunique").to_numpy() > 1
        self.refuse(
            lines[varies], f"Column {self.options[option]!r} must have one value a period, but has not"
        )
        return grouped.max().to_numpy()

    def sizes(self, lines: np.ndarray) -> np.ndarray:
        """Each survey's sample size, or NaN."""
        size, count = self.options["sample_size"], len(np.unique(self.row[lines]))
        if isinstance(size, str):
            self.refuse(lines[self.numbers("sample_size")[lines] < 1], "The sample size is below one")
            return self.by_survey("sample_size", lines)
        if size is not None and (
            isinstance(size, bool) or not isinstance(size, int | float) or not 1 <= size < np.inf
        ):
            raise InputError(
                f"sample_size must be a column's name or a number of at least one, not {size!r}."
            )
        return np.full(count, np.nan if size is None else size, float)

    def overall_means(self, lines: np.ndarray) -> np.ndarray:
        wrong = self.numbers("overall_mean")[lines] <= 0
        self.refuse(lines[wrong], f"Column {self.options['overall_mean']!r} must be positive, but is not")
        return self.by_survey("overall_mean", lines)

    @property
    def means_disagree(self) -> str:
        return (
            f"Column {self.options['overall_mean']!r} must be in the units of the groups' means, and of the "
            f"same people, but is more than {AGREEMENT:.0%} from the mean of the groups' means"
        )

    def require_one_table(self, lines: np.ndarray, by: dict[str, np.ndarray]) -> None:
        """by: what tells groups apart. An office that changes its method prints that year twice."""
        table, time, row = self.data.iloc[lines], self.options["time"], self.row[lines]
        twice = table[time].astype(object).groupby(row).transform("nunique").to_numpy() > 1
        if twice.any():
            labels = table[time][row == row[twice.argmax()]].unique()
            raise InputError(
                f"Column {time!r} has one period under several labels: {listing(map(repr, labels))}. "
                f"Keep the rows of one; in a study file, drop = {{ {time} = [...] }} leaves out the others."
            )
        if by:
            tables.require_unique(table, {name: x[lines] for name, x in (self.keys | by).items()})


def is_whole(total: Any) -> Any:
    """Whether shares that add to this are all there, as fractions or in per cent."""
    return (np.abs(total - 1) <= SHARE_TOLERANCE) | (np.abs(total / 100 - 1) <= SHARE_TOLERANCE)


def unequal_counts(table: Table) -> list[str]:
    """A note if groups were taken to be of equal size, and their number varies."""
    counts = np.unique(np.diff(table.start))
    return [
        f"Groups are taken to be of equal size, but some periods have {counts[0]} and others {counts[-1]}. "
        "If rows are missing, add them; if the sizes differ, give share."
    ] * (len(counts) > 1)
