"""From a table and formulas to checked arrays, sorted by unit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import formulas, matrices, spacing, tables, times
from panelbayes.data.histories import Recipe
from panelbayes.errors import InputError, listing, texts
from panelbayes.machine import require_memory
from panelbayes.models.sur import derived


@dataclass(frozen=True)
class Layout:
    """The rows that have at least one usable outcome."""

    names: list[str]  # of the equations
    outcomes: list[str]
    designs: list[formulas.Design]
    x: list[np.ndarray]  # (rows, terms) for each equation
    y: np.ndarray  # (rows, equations), NaN where missing
    known: np.ndarray  # False where x is a stand-in; y is missing there, so its value does not matter
    unit: np.ndarray
    units: pd.Index
    source: np.ndarray  # position of each row in the user's table
    notes: list[str]
    recipes: list[Recipe | None]  # of the terms within a unit, for each equation

    @property
    def terms(self) -> list[str]:
        return [term for design in self.designs for term in design.names]

    @property
    def labels(self) -> list[str]:
        return [f"{name}:{x}" for name, d in zip(self.names, self.designs, strict=True) for x in d.names]

    @property
    def pairs(self) -> list[str]:
        return [f"{other}, {name}" for i, name in enumerate(self.names) for other in self.names[:i]]


def lay_out(data: pd.DataFrame, options: Mapping[str, Any], complete: bool = False) -> Layout:
    """complete: take each unit_mean over the rows with every outcome, and not over its equation's own."""
    equations, names = options["formulas"], texts("names", options["names"])
    unit, time, step = options["unit"], options["time"], options.get("step")
    outcomes, sides = map(list, zip(*map(formulas.split, equations), strict=True))
    names = names or [outcome.replace("`", "") for outcome in outcomes]
    if len(names) != len(outcomes):
        raise InputError(f"There are {len(outcomes)} formulas but {len(names)} names.")
    for kind, items in ("outcome", outcomes), ("name", names):
        if twice := [item for item in items if items.count(item) > 1]:
            raise InputError(f"Two equations have the {kind} {twice[0]!r}.")
    codes, units = tables.labels(data, unit)
    lefts = [formulas.outcome(outcome, data) for outcome in outcomes]
    y = np.column_stack([left.values(data) for left in lefts])
    for side in sides:
        formulas.columns(side, data, within=True)  # refuses unknown columns and functions
    keys, notes = list(y.T), formulas.doubts(outcomes + sides, data, time)
    if time is not None:
        moments = times.read(data, time).values
        keys = [pd.factorize(moments, sort=True)[0]]
        notes += spacing.two_digit_years(time, moments)
        tables.require_unique(data, {unit: codes, time: keys[0]})
    recipe, data, more = derived.learn(data, sides, lefts, (unit, time), step)
    notes += [note for note in more if note not in notes]
    inputs = [formulas.direct_columns(s, data) + [x.name for x in formulas.terms_within(s)] for s in sides]
    known = np.column_stack([data[read].notna().all(axis=1) for read in inputs])
    unusable = ~known & ~np.isnan(y)
    y = np.where(known, y, np.nan)
    order = np.lexsort([*keys, codes])
    source = order[~np.isnan(y[order]).all(axis=1)]
    seen, y, known = ~np.isnan(y), y[source], known[source]
    designs, x, recipes = [], [], []
    for g, side in enumerate(sides):
        averaged = seen.all(axis=1) if complete else seen[:, g]
        own, table = derived.for_rows(recipe if formulas.terms_within(side) else None, data, averaged)
        frame = table[list(dict.fromkeys(formulas.columns(side, data, within=True) + inputs[g]))].iloc[source]
        design, matrix, known[:, g] = _equation(frame, side, names[g], seen[source, g], known[:, g])
        recipes.append(own)
        designs.append(design)
        x.append(matrix)
    used, codes = np.unique(codes[source], return_inverse=True)
    _require_variation(y, outcomes)

    if dropped := len(data) - len(source):
        lost = f", and with them {len(units) - len(used):,} units" if len(used) < len(units) else ""
        notes.append(f"Dropped {dropped:,} of {len(data):,} rows in which no equation is complete{lost}.")
    if count := unusable[source].sum():
        notes.append(f"{count:,} outcomes count as missing because a regressor of their equation is blank.")
    if (imputed := np.isnan(y) & known).any():
        counts = [f"{n:,} in {name}" for name, n in zip(names, imputed.sum(axis=0), strict=True) if n]
        notes.append(f"Missing outcomes are imputed: {listing(counts, 10)}.")
    return Layout(names, outcomes, designs, x, y, known, codes, units[used], source, notes, recipes)


def _equation(
    frame: pd.DataFrame, side: str, name: str, seen: np.ndarray, known: np.ndarray
) -> tuple[formulas.Design, np.ndarray, np.ndarray]:
    """A design learned from the rows with an outcome, its matrix, and the rows to which it applies."""
    if not seen.any():
        raise InputError(f"Equation {name!r} has no row with its outcome and all its regressors.")
    design = formulas.design(side, frame[seen])
    if not design.names:
        raise InputError(f"Equation {name!r} has no regressors. Write '~ 1' for an intercept alone.")
    if seen.sum() <= len(design.names):
        raise InputError(
            f"Equation {name!r} has {len(design.names)} coefficients but only {seen.sum()} rows."
        )
    require_memory(32 * len(frame) * len(design.names), f"Equation {name!r}", "Use fewer terms.")
    observed = design.matrix(frame[seen])
    matrices.require_independent(observed, design.names, f"equation {name!r}")
    matrix, applies, others = np.tile(observed.mean(axis=0), (len(frame), 1)), seen.copy(), known & ~seen
    matrix[seen] = observed
    for column in design.inputs if others.any() else []:
        values = frame[column]
        if column in (design.levels or ()) or formulas.in_dummies(column, side):
            others &= values.isin(values[seen].unique()).to_numpy()
    with suppress(InputError):  # rows without an outcome may lie outside a spline's range, or a logarithm's
        matrix[others] = design.matrix(frame[others])
        applies |= others
    return design, matrix, applies


def _require_variation(y: np.ndarray, outcomes: list[str]) -> None:
    for name, values in zip(outcomes, y.T, strict=True):
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(f"The outcome {name!r} is constant ({np.nanmin(values):g}).")
    complete = y[~np.isnan(y).any(axis=1)]
    if len(complete) > y.shape[1] + 1:
        for g, others in matrices.dependent_columns(complete - complete.mean(axis=0)).items():
            if others:
                involved = listing((repr(outcomes[k]) for k in [*others, g]), 20)
                raise InputError(
                    f"The outcomes {involved} add up to a constant, "
                    "perhaps with weights, so their covariance is singular. Drop one of these equations."
                )
