"""Lags, leads and means, worked out on every period from a unit's first row to its last."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import earlier, formulas, syntax, tables
from panelbayes.data.timegrid import TimeGrid
from panelbayes.data.within import Term
from panelbayes.errors import InputError
from panelbayes.machine import require_memory

type Columns = dict[str, np.ndarray]  # floats or objects, NaN where unknown


class Rows(NamedTuple):
    """Rows of the columns that terms read, in any order."""

    ids: pd.Index
    time: np.ndarray
    given: Columns
    filled: Columns  # the same, with any blanks that have been filled already

    def take(self, rows: np.ndarray) -> "Rows":
        given, filled = ({name: x[rows] for name, x in part.items()} for part in (self.given, self.filled))
        return Rows(self.ids[rows], self.time[rows], given, filled)

    def joined(self, others: "Rows") -> "Rows":
        if not len(self.ids) or not len(others.ids):
            return self if len(self.ids) else others
        given = {name: np.concatenate([x, others.given[name]]) for name, x in self.given.items()}
        filled = {name: np.concatenate([x, others.filled[name]]) for name, x in self.filled.items()}
        return Rows(self.ids.append(others.ids), np.concatenate([self.time, others.time]), given, filled)

    def over(self, others: "Rows") -> "Rows":
        """These rows, and after them those of the `others` that are of another unit or period."""
        both = self.joined(others)
        return both.take(~pd.MultiIndex.from_arrays([both.ids, both.time]).duplicated())


@dataclass(frozen=True)
class Recipe:
    """A model's terms, and what the fitted data decide about them."""

    terms: Mapping[str, Term]
    unit: str
    grid: TimeGrid | None  # unit_mean needs none
    types: Mapping[str, Any]  # of each column that is read: float, object, or its categories
    smooth: frozenset[str]  # the columns that may be interpolated
    ranges: Mapping[str, tuple[float, float]]
    means: pd.DataFrame  # by unit, of each unit_mean. A mean that is here never changes.
    earlier: bool = True  # whether it follows the earlier rules, as a pickle without this field does

    @classmethod
    def of(
        cls, sides: Sequence[str], frame: pd.DataFrame, unit: str, grid: TimeGrid | None
    ) -> "Recipe | None":
        """For the right-hand sides of a model, or None if they have no such terms."""
        found = [(side, term) for side in sides for term in formulas.terms_within(side)]
        if not found:
            return None
        terms = {term.name: term for _, term in found}
        for name in terms.keys() & {x for side in sides for x in formulas.columns(side, frame, within=True)}:
            raise InputError(f"{name} is both a term and a column in the formula. Rename the column.")
        read = {name: tables.column(frame, name) for term in terms.values() for name in term.columns}
        if grid is not None and grid.name in read:
            read[grid.name] = pd.Series(grid.labels(np.array([0, grid.length - 1])))
        types = {name: _type(series) for name, series in read.items()}
        numbers = {name: x for name, x in read.items() if x.dtype.kind in "iuf" and x.notna().any()}
        levels = {x for side, term in found for x in term.columns if formulas.in_dummies(x, side)}
        ranges = {name: (x.min(), x.max()) for name, x in numbers.items()}
        smooth = frozenset(numbers.keys() - levels)
        return cls(terms, unit, grid, types, smooth, ranges, pd.DataFrame(), earlier.applies())

    @property
    def averages(self) -> bool:
        return any(x.function == "unit_mean" for term in self.terms.values() for x in term.walk())

    def read(self, frame: pd.DataFrame) -> Rows:
        codes, labels = tables.labels(frame, self.unit)
        time = np.zeros(len(frame), np.int64) if self.grid is None else self.grid.positions(frame)
        given = {}
        for name, kind in self.types.items():
            if self.grid is not None and name == self.grid.name:
                given[name] = self.times(time)
            elif kind is float:
                given[name] = tables.numbers(frame, name)
            else:
                given[name] = _labels(tables.column(frame, name), kind)
        return Rows(labels[codes], time, given, given)

    def times(self, positions: np.ndarray) -> np.ndarray:
        """The time column, for terms that read it."""
        assert self.grid is not None
        labels = self.grid.labels(positions)
        return labels.to_numpy(float) if self.grid.numbered else labels.astype(str).to_numpy(object)

    def knowing(self, rows: Rows, used: np.ndarray | None = None) -> "Recipe":
        """With the means of the units in `rows` that have none yet. `used` is as in `average_over`."""
        if not self.averages or not len(rows.ids):
            return self
        history = History(self, rows)
        return (history if used is None else history.average_over(used)).learnt()


class History:
    """The terms of some units. A cell is one period of one unit; cells run unit by unit, in time."""

    def __init__(self, recipe: Recipe, rows: Rows) -> None:
        self.recipe = recipe
        unit, self.ids = pd.factorize(rows.ids)
        time = pd.Series(rows.time).groupby(unit)
        position = time.cumcount().to_numpy() if recipe.grid is None else rows.time
        ends = pd.Series(position).groupby(unit).agg(["min", "max"]).to_numpy(np.int64)
        self.begins, self.ends = ends.T
        sizes = self.ends - self.begins + 1
        size = 8.0 * sizes.sum() * (6 + 2 * len(recipe.types) + 3 * len(recipe.terms))
        require_memory(size, f"A history of {sizes.sum():,} periods", "Check the time column, and step.")
        self._unit = np.repeat(np.arange(len(sizes)), sizes)
        self._origin = np.cumsum(sizes) - sizes - self.begins
        self._time = np.arange(sizes.sum()) - self._origin[self._unit]
        self.row_cells = self._origin[unit] + position
        self._source = np.full(sizes.sum(), -1)
        self._source[self.row_cells] = np.arange(len(unit))
        self._given = {name: _take(x, self._source) for name, x in rows.given.items()}
        same = rows.filled is rows.given
        self._start = self._given if same else {n: _take(x, self._source) for n, x in rows.filled.items()}
        self._filled = self._start
        self._values: dict[tuple[str, bool], np.ndarray] = {}
        self._averaged = self._source >= 0

    def average_over(self, used: np.ndarray) -> "History":
        """Take each unit_mean over the rows that a fit has `used`, as Mundlak's device needs.

        A unit without a value in those has the mean of all its rows.
        """
        if not self.recipe.averages:
            return self
        everywhere = self._source >= 0
        self._averaged, self._values = everywhere, {}
        before = self.learnt().means
        self._averaged, self._values = everywhere & used[self._source], {}
        with earlier.reading(self.recipe.earlier):
            same = np.allclose(before, self.learnt().means, rtol=1e-12, atol=0, equal_nan=True)
            if not same and earlier.holds("unit_mean took in rows that the fit left out."):
                self._averaged, self._values = everywhere, {}
        return self

    def fill(self, spell: np.ndarray | None = None, carry: np.ndarray | None = None) -> "History":
        """Fill every cell after a unit's first known value, afresh: numbers linearly, the rest carried.

        Before that, a blank in a row that `carry` picks takes the value before it, and each `spell` (a
        number for each row, or -1 outside spells) is filled from its own values, out to its ends. So these
        two change what is filled in, but leave nothing unknown that would be known without them.
        """
        cells, filled = np.arange(len(self._unit)), {}
        if spell is not None:
            before, after = (self._source[x] for x in _neighbours(self._source >= 0, self._unit))
            spell = np.where(spell[before] == spell[after], spell[before], -1)
        for name, values in self._start.items():
            smooth = name in self.recipe.smooth
            if carry is not None:
                before = _neighbours(pd.notna(values), self._unit)[0]
                values = _take(values, np.where((self._source >= 0) & carry[self._source], before, cells))
            if spell is not None:
                before, after = _neighbours(pd.notna(values), np.where(spell >= 0, spell, -1 - cells))
                before, after = np.where(before < 0, after, before), np.where(after < 0, before, after)
                values = _between(values, before, after, smooth)
            before, after = _neighbours(pd.notna(values), self._unit)
            filled[name] = _between(values, before, np.where(after < 0, before, after), smooth)
        if (grid := self.recipe.grid) is not None and grid.name in filled:
            filled[grid.name] = self.recipe.times(self._time)
        self._filled, self._values = filled, {}
        return self

    def cells(self, unit: np.ndarray, time: Any) -> np.ndarray:
        """Of positions in `ids` and in time; -1 beyond the ends of a unit's rows."""
        inside = (time >= self.begins[unit]) & (time <= self.ends[unit])
        return np.where(inside, self._origin[unit] + time, -1)

    def known(self, names: Iterable[str], cells: np.ndarray) -> np.ndarray:
        """Whether all these terms have a value in each cell."""
        found = np.ones(len(cells), bool)
        for name in names:
            found &= pd.notna(_take(self._value(self.recipe.terms[name], True), cells))
        return found

    def guessed(self, name: str, cells: np.ndarray) -> np.ndarray:
        """Whether a term's value rests on one that was filled in."""
        given = _take(self._value(self.recipe.terms[name], False), cells)
        return pd.isna(given) & self.known([name], cells)

    def column(self, name: str, cells: np.ndarray) -> Any:
        """A term's values: NaN where they are unknown, and infinite where they are undefined."""
        term = self.recipe.terms[name]
        return _typed(_take(self._value(term, True), cells), self._categories(term))

    def learnt(self) -> Recipe:
        """The recipe, with the means of these units too."""
        parts = (x for term in self.recipe.terms.values() for x in term.walk() if x.function == "unit_mean")
        heads, old = self._origin + self.begins, self.recipe.means.copy(deep=False)
        means = pd.DataFrame({x.name: self._value(x, False)[heads] for x in parts}, self.ids)
        if means.empty:
            return self.recipe
        if len(old):
            old.index, means.index = _alike(old.index, means.index)
            means = pd.concat([old[~old.index.isin(means.index)], means])
        return replace(self.recipe, means=means)

    def recent(self, until: int) -> Rows:
        """What the periods after `until`, or after a unit's last row if that is earlier, will need."""
        length = max(1, *(term.back for term in self.recipe.terms.values()))
        age = np.minimum(self.ends, until)[self._unit] - self._time
        rows = Rows(self.ids[self._unit], self._time, self._given, self._filled)
        return rows.take((age >= 0) & (age < length))

    def _value(self, term: Term, filled: bool) -> np.ndarray:
        key = term.name, filled and term.function != "unit_mean"
        if key not in self._values:
            x = self._argument(term, key[1])
            if term.function in ("lag", "lead"):
                found = self._shifted(x, term.periods if term.function == "lead" else -term.periods)
            elif x.dtype.kind == "O":
                raise InputError(
                    f"{term.name} needs numbers, but gets text or categories. For the share of one of them, "
                    f"average a comparison, such as {term.argument} == 'a'."
                )
            elif term.function == "lag_mean":
                found = sum((self._shifted(x, -k) for k in range(1, term.periods + 1)), np.zeros(len(x)))
                found /= term.periods
            else:
                found = self._means(term.name, x)[self._unit]
            self._values[key] = found
        return self._values[key]

    def _shifted(self, x: np.ndarray, periods: int) -> np.ndarray:
        return _take(x, self.cells(self._unit, self._time + periods))

    def _means(self, name: str, x: np.ndarray) -> np.ndarray:
        known = (self._source >= 0) & ~np.isnan(x)
        has_used = np.bincount(self._unit, known & self._averaged) > 0
        own = np.flatnonzero(known & (self._averaged | ~has_used[self._unit]))
        if self.recipe.grid is None:
            own = own[np.argsort(x[own])]  # so that the order of rows does not even change the rounding
        total, count = (np.bincount(self._unit[own], w, len(self.ids)) for w in (x[own], None))
        means, old = total / np.where(count, count, np.nan), self.recipe.means
        if name not in old:
            return means
        fitted_ids, ids = _alike(old.index, self.ids)
        fitted = _take(old[name].to_numpy(), fitted_ids.get_indexer(ids))
        return np.where(np.isnan(fitted), means, fitted)

    def _argument(self, term: Term, filled: bool) -> np.ndarray:
        inner = {x.name: self._value(x, filled) for x in term.inner}
        inputs = {name: (self._filled if filled else self._given)[name] for name in term.direct} | inner
        if (bare := _bare(term)) is not None:
            return inputs[bare]
        known = np.logical_and.reduce([pd.notna(x) for x in inputs.values()])
        types = {**self.recipe.types, **{x.name: self._categories(x) for x in term.inner}}
        table = pd.DataFrame({name: _typed(x[known], types[name]) for name, x in inputs.items()})
        with earlier.reading(self.recipe.earlier):
            found = syntax.Expression(term.argument, table, typed=True).evaluate()
        if found.dtype.kind in "biuf":
            undefined = ~np.isfinite(found)
            for x in (x for x in inner.values() if x.dtype.kind == "f"):
                undefined |= np.isinf(x[known])
            found = np.where(undefined, np.inf, found.astype(float))  # NaN would pass for unknown
        else:
            found = found.astype(object)
        return _take(found, np.where(known, np.cumsum(known) - 1, -1))

    def _categories(self, term: Term) -> Any:
        """A lag or lead of a column has that column's type."""
        if (bare := _bare(term)) is None:
            return None
        return self._categories(term.inner[0]) if term.inner else self.recipe.types[bare]


def refuse_outcome(terms: Iterable[Term], outcome: formulas.Design, reason: str) -> None:
    """Terms may read some of the columns that an outcome is made of, such as a deflator, but not all."""
    reading = [term for term in terms if set(term.columns) & set(outcome.columns)]
    if reading and set(outcome.columns) <= {name for term in reading for name in term.columns}:
        raise InputError(f"{reading[0].name} makes the outcome {outcome.names[0]!r} a regressor. {reason}")


def _bare(term: Term) -> str | None:
    """The column or the term that is the whole argument, if one is."""
    names = [*term.direct, *(x.name for x in term.inner)]
    return names[0] if term.argument in (names[0], f"`{names[0]}`") else None


def _type(series: pd.Series) -> Any:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.dtype
    values = tables.without_decimals(series.dropna().infer_objects())
    return float if pd.api.types.is_numeric_dtype(values) else object


def _labels(series: pd.Series, kind: Any) -> np.ndarray:
    """Text, or the categories that were fitted, however they are spelt now."""
    codes, found = pd.factorize(series)
    if kind is object:
        labels = [formulas.spelt(x) for x in found]
    else:
        fitted = {formulas.spelt(x): x for x in kind.categories}
        labels = [fitted.get(formulas.spelt(x), x) for x in found]
    return _take(pd.Series(labels, dtype=object).to_numpy(), codes)


def _typed(values: np.ndarray, kind: Any) -> Any:
    if not isinstance(kind, pd.CategoricalDtype):
        return values
    new = [x for x in pd.unique(values[pd.notna(values)]) if x not in kind.categories]
    return pd.Categorical(values, [*kind.categories, *new], kind.ordered)


def _alike(known: pd.Index, ids: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as text if one is, so that a unit is found whether it comes as a number or as text."""
    same = (known.dtype.kind == "O") == (ids.dtype.kind == "O")
    return (known, ids) if same else (known.astype(str), ids.astype(str))


def _take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """NaN at position -1."""
    return pd.api.extensions.take(values, positions, allow_fill=True)


def _neighbours(known: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest known cell of the same group at or before each cell, and at or after it; or -1."""
    cells = np.arange(len(known))
    before = np.maximum.accumulate(np.where(known, cells, 0))
    after = np.minimum.accumulate(np.where(known, cells, len(cells) - 1)[::-1])[::-1]
    before, after = (np.where(known[x] & (group[x] == group), x, -1) for x in (before, after))
    return before, after


def _between(values: np.ndarray, before: np.ndarray, after: np.ndarray, smooth: bool) -> np.ndarray:
    found = _take(values, before)
    if smooth:
        found += (values[after] - found) * (np.arange(len(values)) - before) / np.maximum(after - before, 1)
    return found
