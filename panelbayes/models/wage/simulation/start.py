"""The starting population of the paper's section 5.

Each person's history up to the last observed wage decides the effect and the error. Whatever follows,
which is everything for a person without a wage, is simulated.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.data.histories import History, Rows
from panelbayes.errors import InputError
from panelbayes.models.wage.layout import lay_out
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation import history, noise
from panelbayes.models.wage.simulation.covariates import Covariates, identifiers, position, require_same_kind
from panelbayes.models.wage.simulation.memory import NO_TERMS, Memory, Terms, history_at_base
from panelbayes.models.wage.simulation.notes import BLANK, quote
from panelbayes.models.wage.simulation.population import (
    Population,
    bring_to_base,
    require_near,
    require_room_for_people,
)
from panelbayes.models.wage.simulation.process import Process
from panelbayes.models.wage.simulation.state import People

_DROPPED = "Left out {:,} people for whom a covariate is always blank."
_SHORT = "The last wage of {:,} people is not used, since their history is too short for the formula."
_WAITING = "{:,} people have too short a history for the formula, and enter when they next appear."


class Worlds(NamedTuple):
    """What a simulation needs of a fit: its equations, each world's parameters, and the random key."""

    covariates: Covariates
    values: list[Parameters]
    key: np.uint64


def start(
    worlds: Worlds,
    data: Any,
    base_year: Any,
    notes: Counter[str],
    only: pd.Index | None = None,
    future: pd.DataFrame | None = None,
) -> Population:
    """Everyone in `data`, or `only` those of them, at the base year. Leads may read the `future`."""
    covariates, values, key = worlds
    frame, spec = tables.as_frame(data), covariates.spec
    time, unit = covariates.grid.positions(frame), tables.labels(frame, spec.unit)[0]
    tables.require_unique(frame, {spec.unit: unit, spec.time: time})
    base = int(time.max()) if base_year is None else position(covariates.grid, base_year)
    require_near(frame, time, base, spec.time)
    keep = time <= base
    if not keep.any():
        raise InputError(
            f"The data begin in {covariates.label(time.min())}, after the base year {base_year}."
        )
    if only is not None:
        ids = identifiers(frame, spec.unit)
        require_same_kind(spec.unit, ids, only)
        tables.require_same_spelling(ids, only)
        keep &= ids.isin(only)
    y = covariates.observed(frame)
    covariates.doubt(frame[keep], notes)
    recipe = covariates.equations.recipe
    read = list(dict.fromkeys([*covariates.names, *(recipe.types if recipe else ())]))
    for name in read:
        known = tables.column(frame, name).notna().to_numpy()
        lost = keep & (np.bincount(unit, known & keep) == 0)[unit]
        if spec.fill and lost.any():
            notes[_DROPPED] += len(np.unique(unit[lost]))
            keep &= ~lost
    order = np.lexsort((time, unit))
    order = order[keep[order]]
    names = [spec.unit, spec.time, spec.spell, spec.entry, spec.top_code, *covariates.outcome_columns, *read]
    later = None if recipe is None else _later_rows(covariates, frame, time > base, future, base)
    frame = frame[[name for name in dict.fromkeys(names) if name in frame]].iloc[order]
    time, unit, seen = time[order], unit[order], ~np.isnan(y[order])
    require_room_for_people(len(values), len(np.unique(unit)), history.width(values[0]))

    terms, memory = NO_TERMS, None
    if recipe is not None:
        needs, recent = covariates.equations.needs, None
        if len(frame):
            terms = Terms(history_at_base(recipe, recipe.read(frame), seen, later, base), needs, spec.fill)
            ready = terms.can_begin(identifiers(frame, spec.unit), time, base)
            entered, seen = _entered(ready, seen, unit, _spells(covariates, frame, unit), terms, notes)
            frame, time, unit, seen = frame[entered], time[entered], unit[entered], seen[entered]
            recipe, recent = terms.past.recipe, terms.past.recent(base)
        memory = Memory(recipe, needs, spec.fill, recent, later)

    row, last = np.arange(len(frame)), _last(seen, unit)
    if spec.fill:
        frame = _filled(frame, covariates.names, unit, row >= last, notes)
    people = _at_last_wage(worlds, frame, unit, seen, terms.history, notes)
    process = Process(values, key, covariates.grid.origin // covariates.grid.step)
    population = Population(covariates, process, people, base, memory=memory)
    bring_to_base(population, frame[row > last], time[row > last], terms, notes)
    return population


def _entered(
    ready: np.ndarray, seen: np.ndarray, unit: np.ndarray, run: np.ndarray, terms: Terms, notes: Counter[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows from each person's first that is `ready`, and the wages that are used, as in a fit.

    The history is then filled as the covariates will be: by spell up to the last wage, and carried after it.
    """
    entered = pd.Series(ready).groupby(unit).cummax().to_numpy()
    begun = pd.Series(ready & seen).groupby(run).cummax().to_numpy()
    notes[_WAITING] += len(np.unique(unit)) - len(np.unique(unit[entered]))
    row, last = np.arange(len(unit)), _last(seen & begun, unit)
    notes[_SHORT] += int(((row == _last(seen, unit)) & ~begun).sum())
    added = 0, len(terms.past.row_cells) - len(unit)
    spell = np.pad(np.where(begun & (row <= last), run, -1), added, constant_values=-1)
    terms.past.fill(spell, np.pad(row >= last, added, constant_values=True))
    return entered, seen & begun


def _last(seen: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each of the sorted rows, the row of that person's last wage, or -1."""
    return pd.Series(np.where(seen, np.arange(len(seen)), -1)).groupby(unit).transform("max").to_numpy()


def _spells(covariates: Covariates, frame: pd.DataFrame, unit: np.ndarray) -> np.ndarray:
    """A number for the spell of each of the sorted rows."""
    spell = covariates.spells(frame)
    return np.cumsum(np.r_[True, (np.diff(unit) != 0) | (spell[1:] != spell[:-1])])


def _later_rows(
    covariates: Covariates, frame: pd.DataFrame, after: np.ndarray, future: pd.DataFrame | None, base: int
) -> Rows | None:
    """What leads may read after the base year: the data's own rows, and the future's in other periods."""
    recipe = covariates.equations.recipe
    if recipe is None or not any(term.ahead for term in recipe.terms.values()):
        return None
    rows = recipe.read(frame).take(after)
    if future is None:
        return rows
    planned = recipe.read(future)
    require_near(future, planned.time, base, covariates.spec.time)
    return rows.over(planned.take(planned.time > base))


def _filled(
    frame: pd.DataFrame, names: list[str], unit: np.ndarray, chosen: np.ndarray, notes: Counter[str]
) -> pd.DataFrame:
    """Blanks in the chosen rows take the person's value before them, or else the one after."""
    for name in names:
        blank = chosen & frame[name].isna().to_numpy()
        if blank.any():
            nearest = frame[name].groupby(unit).ffill().groupby(unit).bfill()
            frame = frame.assign(**{name: frame[name].where(~blank, nearest)})
            notes[BLANK] += int(blank.sum())
    return frame


def _at_last_wage(
    worlds: Worlds,
    frame: pd.DataFrame,
    unit: np.ndarray,
    seen: np.ndarray,
    past: History | None,
    notes: Counter[str],
) -> People:
    """The people with a wage. Rows are sorted."""
    (covariates, values, key), spec, row = worlds, worlds.covariates.spec, np.arange(len(frame))
    last = _last(seen, unit)
    final = frame[row == last]
    columns = covariates.read(final, covariates.carried)
    if final.empty:
        return People.blank(pd.Index([], name=spec.unit), columns, history.width(values[0]), len(values))
    run = _spells(covariates, frame, unit)
    begun = pd.Series(seen).groupby(run).cummax().to_numpy()
    layout = lay_out(frame[begun & (row <= last) & (run == run[last])], spec, covariates.equations, past)
    quote(layout.notes, notes)
    ids, panel = identifiers(final, spec.unit), layout.panel
    state = history.condition(noise.personal(key, ids), panel, values)
    time = layout.begins + np.diff(panel.start)
    return People(ids, layout.begins, time, panel.group, covariates.spells(final), columns, state)
