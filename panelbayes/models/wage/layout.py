"""From a long table to spells on a regular grid, with covariates for the gaps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import disguises, formulas, matrices, spacing, tables
from panelbayes.data.histories import History, Recipe, refuse_outcome
from panelbayes.data.timegrid import Step, TimeGrid, time_grid
from panelbayes.errors import InputError, listing
from panelbayes.machine import require_memory, return_freed_memory
from panelbayes.models.wage.filling import Cells, Filler
from panelbayes.models.wage.reach import Needs, Reach
from panelbayes.models.wage.records import Panel
from panelbayes.models.wage.spreads import Spread
from panelbayes.models.wage.top_codes import TopCode, heap


@dataclass(frozen=True)
class Specification:
    formula: str
    first: str | None
    unit: str
    time: str
    entry: str | None
    spell: str | None
    fill: bool
    step: Step = None
    transitory: bool = False
    variance: str | None = None
    top_code: float | str | None = None


@dataclass(frozen=True)
class Equations:
    """What the fitted data decide, and other data must follow."""

    grid: TimeGrid
    later: formulas.Design
    first: formulas.Design
    first_kept: list[int]  # the columns of `first` that are identified
    entries: pd.Index | None
    seen_periods: np.ndarray  # positions with an observed outcome after a first period
    outcome: formulas.Design | None = None  # a pickle of 0.1.0 has none
    shock: Spread | None = None
    transitory: Spread | None = None
    top_code: TopCode | None = None
    recipe: Recipe | None = None  # of the terms within a unit

    @property
    def spreads(self) -> dict[str, Spread]:
        found = {"shock": self.shock, "transitory": self.transitory}
        return {name: spread for name, spread in found.items() if spread is not None}

    @property
    def designs(self) -> list[formulas.Design]:
        designs = self.later, self.first, self.outcome, *(spread.design for spread in self.spreads.values())
        return [design for design in designs if design is not None]

    @property
    def needs(self) -> Needs:
        """The terms within a unit that a first period reads, and those that a later one does."""
        first = self.first.derived + (self.transitory.design.derived if self.transitory else ())
        return Needs.of(first, self.later.derived + (self.shock.design.derived if self.shock else ()))

    @property
    def first_names(self) -> list[str]:
        return [self.first.names[j] for j in self.first_kept]

    def first_matrix(self, frame: pd.DataFrame) -> np.ndarray:
        return np.ascontiguousarray(self.first.matrix(frame)[:, self.first_kept])

    def groups(self, frame: pd.DataFrame, entry: str | None) -> np.ndarray:
        """The entry group of each row."""
        if self.entries is None or entry is None:
            return np.zeros(len(frame), np.int64)
        codes, found = tables.labels(frame, entry)
        known = self.entries.get_indexer(found)
        if (known < 0).any():
            raise InputError(
                f"Entry group {listing(found[known < 0])} was not fitted; known: {listing(self.entries)}."
            )
        return known[codes].astype(np.int64)


@dataclass(frozen=True)
class Layout:
    """A cell is one period of one spell. Cells run spell by spell, in time, sorted by unit."""

    panel: Panel
    equations: Equations
    units: pd.Index
    unit: np.ndarray  # (spells,) position in `units`
    begins: np.ndarray  # (spells,) position in time of the first period
    source: np.ndarray  # (cells,) row of the data, or -1 for an absent row
    notes: list[str]

    @property
    def cell_spell(self) -> np.ndarray:
        return np.repeat(np.arange(self.panel.spells), np.diff(self.panel.start) + 1)

    @property
    def cell_time(self) -> np.ndarray:
        return np.arange(len(self.source)) + (self.begins - self.panel.first_cells)[self.cell_spell]


def lay_out(
    frame: pd.DataFrame,
    spec: Specification,
    equations: Equations | None = None,
    history: History | None = None,
) -> Layout:
    """Validate and arrange `frame`. Given the `equations` of a fit, new data are laid out to match it.

    history: where terms within a unit are read, if `frame` has only some of its units' rows.
    """
    outcome, terms = formulas.split(spec.formula)
    first_terms = terms if spec.first is None else _first_terms(spec.first, outcome)
    sides = _Sides(first_terms, terms, _variance_terms(spec.variance))
    first_columns, later_columns, variance_columns = (formulas.direct_columns(side, frame) for side in sides)
    first_within, later_within, variance_within = (formulas.terms_within(side) for side in sides)
    for side in (side for side in sides if formulas.terms_within(side)):
        formulas.columns(side, frame, within=True)
    if outcome in {*later_columns, *first_columns, *variance_columns}:
        raise InputError(f"The outcome {outcome!r} is also a regressor. Its lag is in the model already.")
    unit, units = tables.labels(frame, spec.unit)
    left = (equations and equations.outcome) or formulas.outcome(outcome, frame)
    reason = "Its lag is in the model already, and its other values are what the model explains."
    refuse_outcome(first_within + later_within + variance_within, left, reason)
    y = left.values(frame)
    if equations is None:
        time, grid = time_grid(frame, spec.time, spec.step, unit)
        top_code = None if spec.top_code is None else TopCode.learn(spec.top_code, left, frame)
        doubts = spacing.doubts(frame, grid, spec.step, unit, ~np.isnan(y))
        doubts += _value_doubts(frame, [outcome, *sides], spec.time, y, time, top_code)
        dummies = [formulas.time_is_category(spec.time, side, frame) for side in sides]
    else:
        time, grid, doubts, top_code = equations.grid.positions(frame), equations.grid, [], equations.top_code
        designs = [equations.first, equations.later, *([equations.shock.design] if equations.shock else [])]
        for design in designs:
            frame = design.typed(frame, spec.time)
        dummies = [spec.time in (design.levels or ()) for design in designs]
    y, code = (y, None) if top_code is None else top_code.censor(y, frame)
    tables.require_unique(frame, {spec.unit: unit, spec.time: time})
    if equations is None:
        disguises.refuse_lags(frame, [left], sides, disguises.Keys(unit, time), reason)

    needed = first_columns + (variance_columns if spec.transitory else []), later_columns + variance_columns
    runs, notes = _runs(frame, spec, y, (time, unit))
    recipe = Recipe.of(sides, frame, spec.unit, grid) if equations is None else equations.recipe
    reach, own_history = None, history is None
    if recipe is not None:
        history = history or History(recipe, recipe.read(frame)).fill()
        within = first_within + (variance_within if spec.transitory else []), later_within + variance_within
        reach = Reach(history, Needs.of(*([term.name for term in part] for part in within)), spec.fill)
        whose = history.ids.get_indexer(units)[unit]
        rows = whose[runs.order], time[runs.order], runs.run, runs.started, ~np.isnan(y[runs.order])
        runs = runs._replace(started=reach.usable(*rows, notes))
    order, run = _usable_rows(frame, spec, runs, *needed, notes)
    if reach is not None and own_history:
        spell = np.full(len(frame), -1)
        spell[order] = run
        reach.history.fill(spell)  # so that a lag reads what the covariate itself was filled with
        reach.history.average_over((spell >= 0) & ~np.isnan(y))
    heads = np.flatnonzero(np.diff(run, prepend=-1))
    begins, ends = time[order[heads]], time[order[np.append(heads[1:], len(order)) - 1]]
    offsets = np.concatenate([[0], np.cumsum(ends - begins + 1)])
    width = len(later_columns) + 10
    require_memory(8 * offsets[-1] * width, f"A grid of {offsets[-1]:,} periods", f"Check {spec.time!r}.")
    source = np.full(offsets[-1], -1)
    source[offsets[run] + time[order] - begins[run]] = order
    cell_y = np.where(source >= 0, y[source], np.nan)
    is_first = np.zeros(len(source), bool)
    is_first[offsets[:-1]] = True
    cell_time = np.arange(len(source)) + np.repeat(begins - offsets[:-1], ends - begins + 1)
    seen = ~np.isnan(cell_y)
    if equations is None:
        _require_dynamics(cell_y, is_first, outcome)
    seen_periods = np.unique(cell_time[seen & ~is_first]) if equations is None else equations.seen_periods

    filler = Filler(
        frame, Cells(source, offsets, cell_time), grid, seen_periods, unit=spec.unit, fill=spec.fill
    )
    first_table = filler.table(first_columns, is_first, first_terms, dummies[0])
    later_table = filler.table(later_columns, ~is_first, terms, dummies[1])
    chosen = {} if spec.variance is None else {"shock": ~is_first}
    if chosen and spec.transitory:
        chosen["transitory"] = np.ones_like(is_first)
    spread_tables = {
        n: filler.table(variance_columns, x, sides.variance, dummies[2]) for n, x in chosen.items()
    }
    notes = doubts + notes + filler.notes()
    if reach is not None:
        cell_unit = np.repeat(whose[order[heads]], ends - begins + 1)
        parts = [(first_table, is_first, first_within), (later_table, ~is_first, later_within)]
        parts += [(spread_tables[name], cells, variance_within) for name, cells in chosen.items()]
        notes += reach.supply(parts, cell_unit, cell_time)
        recipe = reach.history.learnt()
        del parts
    entry = [] if spec.entry is None else [tables.column(frame, spec.entry).name]
    head_rows = frame.iloc[order[heads]][entry]
    fitting = equations is None
    if equations is None:
        entries = None if spec.entry is None else tables.labels(head_rows, spec.entry)[1]
        later, first = formulas.design(terms, later_table), formulas.design(first_terms, first_table)
        kept = _identified(first, first_table, spec, notes)
        learnt = {
            n: Spread.learn(sides.variance, x, seen[chosen[n]], n, notes) for n, x in spread_tables.items()
        }
        extras = learnt.get("shock"), learnt.get("transitory"), top_code, recipe
        equations = Equations(grid, later, first, kept, entries, seen_periods, left, *extras)
    del filler, runs, run, time, y, cell_time  # the table beside its matrix is a register's peak of memory
    return_freed_memory()
    x = equations.later.compact_matrix(later_table) if fitting else equations.later.matrix(later_table)
    del later_table
    return_freed_memory()
    if fitting:
        if not equations.later.names or not equations.first_kept:
            raise InputError("Each equation needs at least one term; write 1 for an intercept alone.")
        where = "the equation for later periods"
        matrices.require_independent(x, equations.later.names, where, seen[~is_first])
    start = offsets - np.arange(len(offsets))
    group, x_first = equations.groups(head_rows, spec.entry), equations.first_matrix(first_table)
    present, unit = np.unique(unit[order[heads]], return_inverse=True)
    panel = Panel(start, group, cell_y[is_first], x_first, cell_y[~is_first], x)
    options = {f"z_{name}": spread.matrix(spread_tables[name]) for name, spread in equations.spreads.items()}
    if code is not None:
        options["code"] = np.where(source >= 0, code[source], np.inf)
    return Layout(panel._replace(**options), equations, units[present], unit, begins, source, notes)


class _Sides(NamedTuple):
    """The terms of each equation."""

    first: str
    later: str
    variance: str


def _variance_terms(variance: object) -> str:
    if variance is not None and (not isinstance(variance, str) or "~" in variance.strip()[1:]):
        raise InputError(f"variance is text like 'C(year)' or 'age', not {variance!r}.")
    return "1" if variance is None else variance.strip().removeprefix("~")


def _value_doubts(
    frame: pd.DataFrame, sides: list[str], time: str, y: np.ndarray, period: np.ndarray, top: TopCode | None
) -> list[str]:
    """A declared top code is neither a heap nor a code for a missing value."""
    if top is None:
        return formulas.doubts(sides, frame, time) + heap(y, period)
    censored, code = top.censor(y, frame)
    ordinary = frame.assign(**{name: frame[name].where(censored < code) for name in top.outcome.columns})
    notes = formulas.doubts(sides, ordinary, time) + top.notes(y, code)
    return notes + heap(np.where(censored < code, y, np.nan), period)


def _first_terms(first: str, outcome: str) -> str:
    if not isinstance(first, str) or "~" not in first:
        return first
    left, right = first.split("~", 1)
    if left.strip() not in ("", outcome):
        raise InputError(f"The first period's outcome, {left.strip()!r}, must be the formula's, {outcome!r}.")
    return right


class _Runs(NamedTuple):
    """The rows in order, the spell of each, and whether that spell has begun."""

    order: np.ndarray
    run: np.ndarray
    started: np.ndarray


def _runs(
    frame: pd.DataFrame, spec: Specification, y: np.ndarray, keys: tuple[np.ndarray, np.ndarray]
) -> tuple[_Runs, list[str]]:
    order = np.lexsort(keys)  # time within unit
    changed = np.diff(keys[1][order], prepend=-1) != 0
    if spec.spell is not None:
        changed |= np.diff(tables.labels(frame, spec.spell)[0][order], prepend=-1) != 0
    run, heads = np.cumsum(changed) - 1, np.flatnonzero(changed)
    count = np.cumsum(~np.isnan(y[order]))
    started = count > np.concatenate([[0], count])[heads][run]
    if not started.any():
        raise InputError("The outcome is blank in every row.")
    notes = []
    if not started.all():
        early = (~started).sum()
        notes.append(f"Dropped {early:,} rows before the first observed outcome of their unit or spell.")
    return _Runs(order, run, started), notes


def _usable_rows(
    frame: pd.DataFrame,
    spec: Specification,
    runs: _Runs,
    first_columns: list[str],
    later_columns: list[str],
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are used, in order, and the spell of each. Those that are not get a note."""
    (order, run, started), keep = runs, runs.started.copy()
    continues = np.bincount(run, started)[run] > 1
    for name in dict.fromkeys(first_columns + later_columns):
        known = frame[name].notna().to_numpy()[order] & started
        lost = keep & (np.bincount(run, known) == 0)[run] & (continues | (name in first_columns))
        if lost.any() and spec.fill:
            notes.append(
                f"Dropped {lost.sum():,} rows of {len(np.unique(run[lost])):,} units or spells "
                f"in which {name!r} is always blank."
            )
            keep &= ~lost
    if not keep.any():
        raise InputError("No rows are left. " + " ".join(notes))
    return order[keep], np.unique(run[keep], return_inverse=True)[1]


def _require_dynamics(y: np.ndarray, is_first: np.ndarray, outcome: str) -> None:
    if np.isnan(y[~is_first]).all():
        raise InputError("No unit or spell is observed twice, so the dynamics cannot be estimated.")
    if np.nanmin(y) == np.nanmax(y):
        raise InputError(f"The outcome {outcome!r} is constant.")
    seen = ~np.isnan(y)
    if not np.diff(y[seen])[~is_first[seen][1:]].any():
        raise InputError(f"The outcome {outcome!r} is constant within every unit, so there are no shocks.")


def _identified(
    design: formulas.Design, table: pd.DataFrame, spec: Specification, notes: list[str]
) -> list[int]:
    matrix = design.matrix(table)
    if spec.first is not None:
        matrices.require_independent(matrix, design.names, "the first period's equation")
    dependent = matrices.dependent_columns(matrix)
    if dependent:
        names = listing((repr(design.names[j]) for j in dependent), 10)
        notes.append(f"Left out of the first period's equation, where they are not identified: {names}.")
    return [j for j in range(len(design.names)) if j not in dependent]
