"""Covariates for the periods whose rows are absent or blank."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, formulas, tables
from panelbayes.data.timegrid import TimeGrid
from panelbayes.errors import InputError, listing


class Cells(NamedTuple):
    """Every period of every spell, spell by spell."""

    source: np.ndarray  # (cells,) row of the data, or -1 for an absent row
    offsets: np.ndarray  # (spells + 1,) where each spell's cells begin
    time: np.ndarray  # (cells,) position on the grid


class Filler:
    """Covariates for every cell: numbers are interpolated within a spell, the rest carried forward."""

    def __init__(
        self, frame: pd.DataFrame, cells: Cells, grid: TimeGrid, seen: np.ndarray, *, unit: str, fill: bool
    ) -> None:
        """seen: the periods that have a dummy of their own. Without `fill`, a hole is an error."""
        self.frame, self.grid, self.seen_periods, self.unit, self.fill = frame, grid, seen, unit, fill
        self.source, offsets, self.time = cells
        self.head, self.end = (np.repeat(ends, np.diff(offsets)) for ends in (offsets[:-1], offsets[1:]))
        self.blanks: dict[str, int] = {}
        self.absent = self.merged_periods = 0

    def table(self, columns: list[str], chosen: np.ndarray, terms: str, dummies: bool) -> pd.DataFrame:
        """The covariates of the chosen cells, indexed by their rows in the data for error messages.

        dummies: time is a category wherever it stands in the terms.
        """
        cells, time = np.flatnonzero(chosen), self.grid.name
        table = {
            name: self._time(cells, terms, dummies) if name == time else self._column(name, cells, terms)
            for name in columns
        }
        nearest = np.maximum.accumulate(np.where(self.source >= 0, np.arange(len(self.source)), 0))
        return pd.DataFrame(table, index=self.frame.index[self.source[nearest[cells]]], copy=False)

    def notes(self) -> list[str]:
        notes = []
        if self.absent:
            notes.append(f"Filled the covariates of {self.absent:,} absent rows inside spells.")
        if self.blanks:
            counts = listing((f"{count:,} in {name!r}" for name, count in self.blanks.items()), 10)
            notes.append(f"Filled blank covariates: {counts}.")
        if notes:
            notes.append(
                "Numbers are interpolated linearly and other values carried forward; fill=False refuses."
            )
        if self.merged_periods:
            notes.append(f"{self.merged_periods} periods without any outcome share a neighbour's dummy.")
        return notes

    def _column(self, name: str, cells: np.ndarray, terms: str) -> object:
        series = self.frame[name]
        numeric = series.dtype.kind in "iuf" and not formulas.in_dummies(name, terms)
        values = tables.numbers(self.frame, name) if numeric else series.array
        known = (self.source >= 0) & series.notna().to_numpy()[self.source]
        out = values[self.source[cells]]
        wanted = np.flatnonzero(~known[cells])
        if not len(wanted):
            return tables.narrowed(out) if numeric else out
        holes = cells[wanted]
        self._count(name, holes)
        anchors = np.flatnonzero(known)
        after = np.searchsorted(anchors, holes)
        left, right = anchors[np.maximum(after - 1, 0)], anchors[np.minimum(after, len(anchors) - 1)]
        left = np.where((left >= self.head[holes]) & (left < holes), left, right)
        right = np.where((right < self.end[holes]) & (right > holes), right, left)
        out[wanted] = values[self.source[left]]
        if numeric:
            rise = values[self.source[right]] - out[wanted]
            out[wanted] += rise * (holes - left) / np.maximum(right - left, 1)
        return out

    def _time(self, cells: np.ndarray, terms: str, dummies: bool) -> object:
        """As a category, a period without outcomes takes the level before: its own is not identified."""
        time, name = self.time[cells], self.grid.name
        before = self.seen_periods[np.maximum(np.searchsorted(self.seen_periods, time, "right") - 1, 0)]
        merged = (before != time) & (time < self.grid.length) & (self.head[cells] != cells)
        levels = dummies or formulas.in_dummies(name, terms) or not self.grid.numbered
        if merged.any() and levels and formulas.only_compared(name, terms):
            levels = earlier.holds(f"A period without outcomes was compared as the {name!r} before it.")
        if merged.any() and (levels or name in tables.marks(self.frame, "format_1")):
            outside = re.sub(rf"C\(\s*`?{re.escape(name)}\b", "", terms)
            if outside != terms and re.search(rf"\b{re.escape(name)}\b", outside):
                raise InputError(
                    f"{name!r} is both a category and a number in the formula, and some periods have no "
                    "outcome. Copy it to another column, and use that for the number."
                )
            self.merged_periods, time = len(np.unique(time[merged])), np.where(merged, before, time)
        return pd.Categorical(self.grid.labels(time)) if dummies else self.grid.labels(time).array

    def _count(self, name: str, holes: np.ndarray) -> None:
        absent = self.source[holes] < 0
        if not self.fill:
            before = self.source[self.head[holes[0]]]
            raise InputError(
                f"{name!r} is blank or its row absent in {len(holes):,} periods inside spells, first for "
                f"{self.unit} = {self.frame[self.unit].iloc[before]} at {self.grid.name} = "
                f"{self.grid.labels(self.time[holes[:1]])[0]}. Supply those rows, or use fill=True."
            )
        self.absent = max(self.absent, int(absent.sum()))
        if not absent.all():
            self.blanks[name] = self.blanks.get(name, 0) + int((~absent).sum())
