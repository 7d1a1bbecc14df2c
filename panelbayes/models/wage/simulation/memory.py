"""What a population remembers for its lags and means, and their values as it moves."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelbayes.data.histories import Columns, History, Recipe, Rows
from panelbayes.errors import InputError
from panelbayes.models.wage.reach import Needs, Reach

_GUESSED = "{:,} lags, leads or means read covariates that were interpolated or carried."
_ONE_ROW = (
    "The unit_mean of {:,} new people is that of this one row, and stays so; forecast uses all their rows."
)
_NO_LATER = (
    "A lead needs the person's later rows, which a step never has and a future lacks at its end. Use "
    "projections with fewer periods than its data hold, or forecast with a base_year and those rows in data."
)
_NO_EARLIER = (
    "It needs values in the person's earlier rows, which the data and the rows so far do not have. Give them "
    "in data, leave that person out, or fit with a first equation and lags that need less."
)


@dataclass(frozen=True)
class Terms:
    """The terms within a unit, for people in any period of a step or a forecast."""

    history: History | None
    needs: Needs
    fill: bool

    @property
    def past(self) -> History:
        assert self.history is not None
        return self.history

    def first(self, ids: pd.Index, period: int, notes: Counter[str]) -> Columns:
        """The columns that a spell's first period reads."""
        return self._columns(self.needs.first, ids, period, notes)

    def later(self, ids: pd.Index, period: int, notes: Counter[str]) -> Columns:
        return self._columns(self.needs.later, ids, period, notes)

    def can_begin(self, ids: pd.Index, time: np.ndarray, base: int) -> np.ndarray:
        """Whether a spell that began in each of these rows could be taken on to the base year."""
        history = self.past
        unit = history.ids.get_indexer(ids)
        for name in self.needs.later:
            if (short := history.ends < base + history.recipe.terms[name].ahead).any():
                raise self._unknown(name, np.flatnonzero(short), base)
        goes_on = history.known(self.needs.later, history.cells(unit, time + 1)) | (time == base)
        return history.known(self.needs.first, history.cells(unit, time)) & goes_on

    def _columns(self, names: list[str], ids: pd.Index, period: int, notes: Counter[str]) -> Columns:
        if self.history is None:
            return {}
        history, unit = self.history, self.history.ids.get_indexer(ids)
        cells, reach = history.cells(unit, period), Reach(history, self.needs, self.fill)
        for name in names:
            if not (known := history.known([name], cells)).all():
                raise self._unknown(name, unit[~known], period)
            notes[_GUESSED] += reach.guesses(name, unit, np.full(len(unit), period))
        return {name: history.column(name, cells) for name in names}

    def _unknown(self, name: str, unit: np.ndarray, period: int) -> InputError:
        term, place = self.past.recipe.terms[name], Reach(self.past, self.needs, self.fill).place
        if self.past.ends[unit[0]] < period + term.ahead:
            cause = _NO_LATER
        else:
            cause = _NO_EARLIER if term.back else "What it reads is blank in that person's rows."
        others = f" and {len(unit) - 1:,} more" if len(unit) > 1 else ""
        return InputError(f"{name} is unknown for {place(unit[0], period)}{others}. {cause}")


NO_TERMS = Terms(None, Needs([], []), True)


@dataclass(frozen=True)
class Memory:
    """It is replaced and never changed, so copies of a population can share it."""

    recipe: Recipe  # with the means of everyone so far
    needs: Needs
    fill: bool
    recent: Rows | None  # each person's last periods, as many as the longest lag
    later: Rows | None  # rows after the base year that only leads read

    def step(self, frame: pd.DataFrame, notes: Counter[str]) -> tuple[Terms, "Memory"]:
        """The terms up to one period's rows, and the memory after them."""
        rows = self.recipe.read(frame)
        history = self._history(rows, None)
        notes[_ONE_ROW] += len(history.recipe.means) - len(self.recipe.means)
        recent = history.recent(int(rows.time[0]))
        if self.recent is not None:
            recent = self.recent.take(~self.recent.ids.isin(rows.ids)).joined(recent)
        return Terms(history, self.needs, self.fill), replace(self, recipe=history.recipe, recent=recent)

    def forecast(self, frame: pd.DataFrame) -> Terms:
        """The terms in all of a future."""
        return Terms(self._history(self.recipe.read(frame), self.later), self.needs, self.fill)

    def _history(self, rows: Rows, later: Rows | None) -> History:
        """As for any covariate here, a blank keeps the last value and an absent row is interpolated."""
        if self.recent is not None:
            rows = self.recent.take(self.recent.ids.isin(rows.ids)).joined(rows)
        recipe = self.recipe.knowing(rows)
        if later is not None:
            last = pd.Series(rows.time).groupby(rows.ids.to_numpy()).max()
            rows = rows.joined(later.take(later.time > last.reindex(later.ids).to_numpy()))
        return History(recipe, rows).fill(carry=np.ones(len(rows.ids), bool))


def history_at_base(recipe: Recipe, rows: Rows, seen: np.ndarray, later: Rows | None, base: int) -> History:
    """Of the `rows` up to the base year, a blank row there for all who have none, and the `later` ones.

    seen: the rows with an outcome, which give a new person's unit_mean.
    """
    recipe = recipe.knowing(rows, seen)
    absent = rows.ids.unique().difference(rows.ids[rows.time == base])
    blank = {name: np.full(len(absent), np.nan, x.dtype) for name, x in rows.given.items()}
    whole = rows.joined(Rows(absent, np.full(len(absent), base), blank, blank))
    if later is not None:
        whole = whole.joined(later.take(later.ids.isin(rows.ids)))
    return History(recipe, whole).fill()
