"""All units' people together: their distribution, and how much of its inequality lies between the units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.data import tables
from panelbayes.errors import InputError, listing
from panelbayes.machine import require_memory
from panelbayes.models.grouped.cells import Cells
from panelbayes.models.grouped.incomes import Drawn, Incomes, Measure, labelled
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.measures import Family

_LOG_EDGES = 2.5 * np.sinh(np.linspace(-2.5, 2.5, 480))  # of the cells, about a period's typical median


def populations(given: Any, data: pd.DataFrame, options: Mapping[str, Any], layout: Layout) -> np.ndarray:
    """(units, periods). Between the given periods it grows at a steady rate, and beyond them it stays."""
    unit, time = options["unit"], options["time"]
    if unit is None:
        raise InputError("Totals are over units, and this model has no unit.")
    if isinstance(given, str):
        if given not in data:
            raise InputError(
                f"The model's data have no column {given!r}; a saved fit keeps only those that it reads. "
                f"Pass a table with the columns {unit!r}, 'population' and, if it changes, {time!r}."
            )
        frame, name = data, given
    elif isinstance(given, pd.Series) or (isinstance(given, Mapping) and unit not in given):
        frame, name = (
            pd.DataFrame({unit: list(given.keys()), "population": list(dict(given).values())}),
            "population",
        )
    else:
        frame, name = tables.as_frame(given), "population"
    people, (codes, labels) = tables.numbers(frame, name), tables.labels(frame, unit)
    if np.any(people <= 0):
        raise InputError(
            f"Column {name!r} must be positive, but is not in {tables.rows(frame, people <= 0)}."
        )
    when = layout.grid.positions(frame) if time in frame else np.zeros(len(frame), int)
    keys, out = (
        [layout.units.get_indexer(labels)[codes], when],
        np.full((len(layout.units), layout.grid.length), np.nan),
    )
    grouped = pd.Series(people).groupby(keys)
    if (varies := grouped.transform("nunique").to_numpy() * (keys[0] >= 0) > 1).any():
        raise InputError(
            f"Column {name!r} must have one value for each unit and period: {tables.rows(frame, varies)}."
        )
    for n, own in grouped.first().dropna().groupby(level=0):
        if n != -1:
            out[n] = np.exp(np.interp(np.arange(out.shape[1]), own.index.get_level_values(1), np.log(own)))  # type: ignore[call-overload]
    return out


def over_units(incomes: Incomes, people: np.ndarray, measures: Mapping[str, Measure]) -> xr.Dataset:
    """people: (all units, periods). The units of `incomes` must have states in every period."""
    layout, (chains, draws, _, periods, _) = incomes.layout, incomes.h.shape
    units = layout.units.get_indexer(incomes.h["unit"].values)
    for lacking, what in (
        (np.isnan(people[units, 0]), "a population"),
        (~layout.scaled[units], "overall_mean"),
    ):
        if lacking.any():
            raise InputError(
                f"Totals need {what} for {listing(layout.units[units][lacking])}. Give it, or choose units."
            )
    people, count = people[units], chains * draws
    weights, medians = (
        people / people.sum(axis=0),
        Family.of(layout, incomes.h.values[0, 0], layout.reference).quantile(0.5),
    )
    edges = np.exp((weights * np.log(medians)).sum(axis=0)[:, None] + _LOG_EDGES)
    require_memory(16.0 * edges.size * count, f"Totals of {count:,} draws", "Give draws a smaller number.")
    below, sums = np.zeros((periods, 2, count, edges.shape[1])), np.zeros((5, count, periods))
    for i, t, drawn in incomes.each():
        with np.errstate(all="ignore"):
            cells, mean = drawn.cells, drawn.cells.mean()
            below[t] += weights[i, t] * cells.below(edges[t])[:2]
            sums[..., t] += weights[i, t] * np.array(
                [mean, cells.mld(), np.log(mean), mean * cells.theil(), mean * np.log(mean)]
            )
    mean, found = sums[0], dict[str, list[np.ndarray]]()
    for t in range(periods):
        whole = Drawn(Family.of(layout, incomes.h.values[0, 0, 0, t]), _cells(edges[t], below[t], mean[:, t]))
        for name, measure in measures.items():
            found.setdefault(name, []).append(measure.of(whole))
    values = {name: np.stack(x, axis=1) for name, x in found.items()}
    split = {"mld_within": sums[1], "mld_between": np.log(mean) - sums[2], "theil_within": sums[3] / mean}
    split["theil_between"] = sums[4] / mean - np.log(mean)
    values |= split | {name: split[f"{name}_within"] + split[f"{name}_between"] for name in ("mld", "theil")}
    values = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in values.items()}
    coords = {name: incomes.h[name].values for name in ("chain", "draw", "time")}
    surveyed = np.zeros((len(layout.units), periods))
    surveyed[layout.unit, layout.period[layout.rows]] = 1.0
    result = labelled(values, {**measures, **dict.fromkeys(split, measures["mld"])}, coords)
    return result.assign(
        population=("time", people.sum(axis=0)), surveyed=("time", (weights * surveyed[units]).sum(axis=0))
    )


def _cells(edges: np.ndarray, below: np.ndarray, mean: np.ndarray) -> Cells:
    """From the people and the income below each edge."""
    edges = np.tile(np.r_[0, edges, 2 * edges[-1]], (len(mean), 1))
    mass, income = (
        np.maximum(np.diff(below[0], prepend=0, append=1), 1e-14),
        np.diff(below[1], prepend=0, append=mean[:, None]),
    )
    highest = np.column_stack([edges[:, 1:-1], np.full(len(mean), np.inf)])
    return Cells(edges, mass, np.clip(income / mass, edges[:, :-1] + 1e-3 * np.diff(edges), highest))
