"""Regressors of the states: one value for each unit and period, filled in where a period is missing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import earlier, formulas, matrices, tables
from panelbayes.errors import InputError, choice
from panelbayes.models.grouped.layout import Layout


@dataclass(frozen=True)
class Regressors:
    designs: dict[str, formulas.Design]  # by moving parameter
    z: np.ndarray  # (rows, coefficients); zero in initial rows
    notes: list[str]

    @property
    def owner(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.designs)), [len(d.names) for d in self.designs.values()])

    @property
    def names(self) -> list[str]:
        return [f"{parameter}: {name}" for parameter, d in self.designs.items() for name in d.names]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for d in self.designs.values() for name in d.columns))

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        return np.concatenate([design.matrix(table) for design in self.designs.values()], axis=1)


def build_regressors(
    data: pd.DataFrame, layout: Layout, moving: list[str], options: dict[str, Any]
) -> Regressors:
    given = options["regressors"]
    if isinstance(given, Mapping):
        if "b" in given and "b" not in layout.parameters:
            raise InputError("b is a scale, which shares of income lack: its regressors need overall_mean.")
        for name in given:
            choice("moving parameter", name, moving)
    terms = {name: given.get(name, "1") if isinstance(given, Mapping) else given for name in moving}
    used = list(dict.fromkeys(column for text in terms.values() for column in formulas.columns(text, data)))
    rows = np.arange(layout.first[-1])
    cells = np.delete(rows, layout.first[:-1])
    unit = np.searchsorted(layout.first, cells, side="right") - 1
    table, time = pd.DataFrame(index=cells), options["time"]
    by_period = data[used].groupby(layout.row_of).first()
    notes = formulas.doubts(list(dict.fromkeys(terms.values())), by_period, time)
    for name in used:
        if name == options["unit"]:
            table[name] = layout.units[unit]
        elif name == time and _from_grid(layout, " + ".join(terms.values())):
            labels = layout.grid.labels(layout.period[cells])
            dummies = formulas.time_is_category(time, " + ".join(terms.values()), data)
            table[name] = pd.Categorical(labels) if dummies else labels
        else:
            known = per_key(data, name, layout.row_of).reindex(cells)
            table[name] = known.groupby(unit).transform(_filled) if known.isna().any() else known
            if table[name].isna().any():
                raise InputError(
                    f"Column {name!r} is blank throughout {layout.units[unit[table[name].isna()][0]]}."
                )
            if known.isna().any():
                notes.append(f"Regressor {name!r} was filled in for {known.isna().sum():,} periods.")
    designs = {name: formulas.design(text, table) for name, text in terms.items()}
    blocks = []
    for name, design in designs.items():
        blocks.append(design.matrix(table))
        for n in [None] if options["pooled"] else range(len(layout.units)):
            where = f"the equation of {name}" + ("" if n is None else f" for {layout.units[n]}")
            own = blocks[-1] if n is None else blocks[-1][unit == n]
            matrices.require_independent(own, design.names, where)
    z = np.zeros((len(rows), sum(block.shape[1] for block in blocks)))
    z[cells] = np.concatenate(blocks, axis=1)
    return Regressors(designs, z, notes)


def _from_grid(layout: Layout, terms: str) -> bool:
    """Whether every period has its own time. Dates that give dummies are carried into gaps instead."""
    if layout.grid.numbered or not formulas.only_compared(layout.grid.name, terms):
        return layout.grid.numbered
    gaps = not np.isin(np.delete(np.arange(layout.first[-1]), layout.first[:-1]), layout.row_of).all()
    return not (gaps and earlier.holds("A period without a survey was compared as the time before it."))


def per_key(data: pd.DataFrame, name: str, key: np.ndarray) -> pd.Series:
    """A column's one value for each key. Some of a key's lines may leave it blank."""
    grouped = tables.column(data, name).groupby(key)
    varies = grouped.transform("nunique").to_numpy() > 1
    if varies.any():
        raise InputError(
            f"Regressor {name!r} must have one value for each unit and period: {tables.rows(data, varies)}."
        )
    return grouped.first()


def _filled(values: pd.Series) -> pd.Series:
    """Numbers are interpolated; anything else, and the ends, carried."""
    numeric = values.dtype.kind in "iuf" and not values.dropna().isin([0, 1]).all()
    return (values.astype(float).interpolate() if numeric else values).ffill().bfill()
