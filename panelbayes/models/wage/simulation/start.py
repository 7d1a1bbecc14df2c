"""The starting population of the paper's section 5.

Each person's history up to the last observed wage decides the effect and the error. Whatever follows,
which is everything for a person without a wage, is simulated.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import tables
from panelbayes.errors import InputError
from panelbayes.machine import require_memory
from panelbayes.models.wage.layout import lay_out
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation import history, noise
from panelbayes.models.wage.simulation.covariates import (
    Covariates,
    identifiers,
    position,
    quote,
    require_same_kind,
)
from panelbayes.models.wage.simulation.population import BLANK, Population, bring_to_base, require_near
from panelbayes.models.wage.simulation.process import Process
from panelbayes.models.wage.simulation.state import People

_DROPPED = "Left out {:,} people for whom a covariate is always blank."


class Worlds(NamedTuple):
    """What a simulation needs of a fit: its equations, each world's parameters, and the random key."""

    covariates: Covariates
    values: list[Parameters]
    key: np.uint64


def start(
    worlds: Worlds, data: Any, base_year: Any, notes: Counter[str], only: pd.Index | None = None
) -> Population:
    """Everyone in `data`, or `only` those of them, at the base year."""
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
        keep &= ids.isin(only)
    y = covariates.observed(frame)
    covariates.doubt(frame[keep], notes)
    for name in covariates.names:
        known = tables.column(frame, name).notna().to_numpy()
        lost = keep & (np.bincount(unit, known & keep) == 0)[unit]
        if spec.fill and lost.any():
            notes[_DROPPED] += len(np.unique(unit[lost]))
            keep &= ~lost
    order = np.lexsort((time, unit))
    order = order[keep[order]]
    names = [spec.unit, spec.time, spec.spell, spec.entry, *covariates.outcome_columns, *covariates.names]
    frame = frame[[name for name in dict.fromkeys(names) if name in frame]].iloc[order]
    time, unit, seen = time[order], unit[order], ~np.isnan(y[order])
    count = len(np.unique(unit))
    require_memory(32 * len(values) * count, f"{len(values):,} draws of {count:,} people", "Ask for fewer.")

    row = np.arange(len(frame))
    last = pd.Series(np.where(seen, row, -1)).groupby(unit).transform("max").to_numpy()
    if spec.fill:
        frame = _filled(frame, covariates.names, unit, row >= last, notes)
    people = _at_last_wage(worlds, frame, unit, seen, last, notes)
    process = Process(values, key, covariates.grid.origin // covariates.grid.step)
    population = Population(covariates, process, people, base)
    bring_to_base(population, frame[row > last], time[row > last], notes)
    return population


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
    last: np.ndarray,
    notes: Counter[str],
) -> People:
    """The people with a wage. Rows are sorted, and `last` is the row of each one's last wage, or -1."""
    (covariates, values, key), spec, row = worlds, worlds.covariates.spec, np.arange(len(frame))
    final = frame[row == last]
    columns = covariates.read(final, covariates.carried)
    if final.empty:
        return People.blank(pd.Index([], name=spec.unit), columns, len(values))
    spell = covariates.spells(frame)
    run = np.cumsum(np.r_[True, (np.diff(unit) != 0) | (spell[1:] != spell[:-1])])
    begun = pd.Series(seen).groupby(run).cummax().to_numpy()
    layout = lay_out(frame[begun & (row <= last) & (run == run[last])], spec, covariates.equations)
    quote(layout.notes, notes)
    ids, panel = identifiers(final, spec.unit), layout.panel
    state = history.condition(noise.personal(key, ids), panel, values)
    time = layout.begins + np.diff(panel.start)
    return People(ids, layout.begins, time, panel.group, spell[row == last], columns, state)
