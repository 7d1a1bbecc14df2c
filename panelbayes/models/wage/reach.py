"""Which periods of a spell have their lags, leads and means, and the values of those."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data.histories import History
from panelbayes.data.within import Term
from panelbayes.errors import InputError, counted, listing


class Needs(NamedTuple):
    """The names of the terms within a unit that a spell's first period reads, and its later ones."""

    first: list[str]
    later: list[str]

    @classmethod
    def of(cls, first: Iterable[str], later: Iterable[str]) -> "Needs":
        return cls(list(dict.fromkeys(first)), list(dict.fromkeys(later)))


class Reach(NamedTuple):
    """Units are positions in the `ids` of the history, which has been filled."""

    history: History
    needs: Needs
    fill: bool

    def usable(
        self,
        unit: np.ndarray,
        time: np.ndarray,
        run: np.ndarray,
        started: np.ndarray,
        seen: np.ndarray,
        notes: list[str],
    ) -> np.ndarray:
        """Which of the `started` rows are kept. Rows are sorted, and `run` numbers their spells.

        A spell begins at its first outcome that has the first period's terms and from which the later ones
        can go on, and ends where those do. A term is known over one unbroken stretch of a unit's periods.
        """
        history, cells = self.history, self.history.cells(unit, time)
        later = history.known(self.needs.later, cells)
        goes_on = later | history.known(self.needs.later, history.cells(unit, time + 1))
        goes_on |= np.diff(run, append=-1) != 0
        begins = seen & history.known(self.needs.first, cells) & goes_on
        count = pd.Series(begins).groupby(run).cumsum().to_numpy()
        keep = (count > 0) & (later | (begins & (count == 1)))
        if (lost := started & ~keep).any():
            names = (x for x in history.recipe.terms if not history.known([x], cells[lost]).all())
            gone = len(np.unique(unit[started])) - len(np.unique(unit[keep]))
            notes.append(
                f"Dropped {counted(lost.sum(), 'row')}"
                + (f", and with them {counted(gone, 'unit')}," if gone else "")
                + f" where a unit's history does not reach far enough for {listing(names, 10)}."
            )
        return keep

    def supply(
        self,
        parts: Iterable[tuple[pd.DataFrame, np.ndarray, Sequence[Term]]],
        unit: np.ndarray,
        time: np.ndarray,
    ) -> list[str]:
        """Add terms to tables, each of which holds the cells that its mask picks. Returns notes."""
        cells = self.history.cells(unit, time)
        used: dict[str, np.ndarray] = {}
        for table, chosen, terms in parts:
            for term in terms:
                table[term.name] = self.history.column(term.name, cells[chosen])
                used[term.name] = chosen | used.get(term.name, False)
        counts = {name: self.guesses(name, unit[x], time[x]) for name, x in used.items()}
        found = [f"{name} in {counted(count, 'period')}" for name, count in counts.items() if count]
        if not found:
            return []
        return [
            f"Interpolated or carried blank and absent values for {listing(found, 10)}; fill=False refuses."
        ]

    def guesses(self, name: str, unit: np.ndarray, time: np.ndarray) -> int:
        """In how many of these periods a term reads a value that was filled in."""
        guessed = self.history.guessed(name, self.history.cells(unit, time))
        if guessed.any() and not self.fill:
            raise InputError(
                f"{name} reads a blank or an absent row in {counted(guessed.sum(), 'period')}, first for "
                f"{self.place(unit[guessed][0], time[guessed][0])}. Supply those rows, or use fill=True."
            )
        return int(guessed.sum())

    def place(self, unit: int, time: int) -> str:
        recipe = self.history.recipe
        assert recipe.grid is not None
        label = recipe.grid.labels(np.array([time]))[0]
        return f"{recipe.unit} = {self.history.ids[unit]} at {recipe.grid.name} = {label}"
