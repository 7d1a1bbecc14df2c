"""Lags, leads and means as columns of a table. Nothing is filled in: an unknown one is a blank."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelbayes.data import formulas, spacing, tables
from panelbayes.data.histories import History, Recipe, refuse_outcome
from panelbayes.data.timegrid import Step, time_grid
from panelbayes.errors import InputError, counted, listing

DYNAMIC = (
    "It is correlated with the unit's effect, which biases every estimator here. For a lagged outcome, use "
    "WagePanel."
)


def learn(
    data: pd.DataFrame,
    sides: Sequence[str],
    outcomes: Sequence[formulas.Design],
    keys: tuple[str, str | None],
    step: Step,
) -> tuple[Recipe | None, pd.DataFrame, list[str]]:
    """The recipe of the terms within a unit, the data with their columns, and notes.

    Its means are provisional: they show which rows can be used, and `for_rows` then takes them over those.
    """
    (unit, time), terms = keys, [term for side in sides for term in formulas.terms_within(side)]
    for outcome in outcomes:
        refuse_outcome(terms, outcome, DYNAMIC)
    timed = [term.name for term in terms if term.timed]
    grid, notes = None, []
    if timed or step is not None:
        if time is None:
            raise InputError(f"{timed[0] if timed else 'step'} needs the column of the periods. Give time.")
        codes = tables.labels(data, unit)[0]
        grid = time_grid(data, time, step, codes)[1]
        notes = spacing.doubts(data, grid, step, codes, np.ones(len(data), bool))
    recipe = Recipe.of(sides, data, unit, grid if timed else None)
    if recipe is None:
        return None, data, []
    history = History(recipe, recipe.read(data))
    table, unknown = _with_terms(data, history)
    for name in (name for name in recipe.terms if table[name].isna().all()):
        raise InputError(
            " ".join([f"{name} is unknown in every row: no unit has the values for it.", *notes])
        )
    return recipe, table, notes + unknown


def for_rows(
    recipe: Recipe | None, data: pd.DataFrame, used: np.ndarray
) -> tuple[Recipe | None, pd.DataFrame]:
    """The recipe and the table of an equation that has `used` some rows."""
    if recipe is None or not recipe.averages:
        return recipe, data
    history = History(recipe, recipe.read(data)).average_over(used)
    return history.learnt(), _with_terms(data, history)[0]


def extend(recipe: Recipe, fitted: pd.DataFrame, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """New rows with their terms, and notes. A new row replaces the fitted one of its unit and period."""
    for key in [recipe.unit] if recipe.grid is None else [recipe.unit, recipe.grid.name]:
        if key not in frame:
            raise InputError(f"The data need the column {key!r}, to work out {listing(recipe.terms)}.")
    rows = recipe.read(frame)
    if recipe.grid is not None:
        tables.require_unique(frame, {recipe.unit: rows.ids.to_numpy(), recipe.grid.name: rows.time})
        old = recipe.read(fitted)
        if old.ids.dtype != rows.ids.dtype:
            rows, old = (x._replace(ids=x.ids.astype(str)) for x in (rows, old))
        recipe = recipe.knowing(rows)
        rows = rows.over(old.take(old.ids.isin(rows.ids)))
    return _with_terms(frame, History(recipe, rows))


def _with_terms(frame: pd.DataFrame, history: History) -> tuple[pd.DataFrame, list[str]]:
    """The history's first rows are those of the table."""
    found = {name: history.column(name, history.row_cells[: len(frame)]) for name in history.recipe.terms}
    counts = [f"{name} in {counted(n, 'row')}" for name, x in found.items() if (n := pd.isna(x).sum())]
    note = f"Unknown, since the unit has no value in a period that is needed: {listing(counts, 10)}."
    return frame.assign(**found), [note] if counts else []
