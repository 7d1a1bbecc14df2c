"""The states beyond a unit's own periods: forecasts with their regressors, and those before its first."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import formulas, tables
from panelbayes.errors import DataWarning, InputError, listing, warn
from panelbayes.inference.graph import Draws
from panelbayes.inference.statespace.space import Space
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.regressors import Regressors, per_key


class Transitions(NamedTuple):
    """Each is (chain, draw, unit, ...)."""

    phi: np.ndarray
    sigma: np.ndarray
    beta: np.ndarray

    @classmethod
    def of(cls, space: Space, draws: Draws, lead: tuple[int, ...]) -> "Transitions":
        sizes = {"phi": len(space.moving), "sigma": len(space.moving), "beta": len(space.owner)}
        found = [
            draws.get(name, np.empty(0)).reshape(*lead, len(space.spans), n) for name, n in sizes.items()
        ]
        return cls(*(np.broadcast_to(x, (*lead, len(space.units), x.shape[-1])) for x in found))


def ahead(
    space: Space, law: Transitions, x: np.ndarray, z: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(chain, draw, unit, period, state) after the states x, given (units, periods, coefficients)."""
    h, x = np.empty((*x.shape[:-1], z.shape[1], x.shape[-1])), x.copy()
    for t in range(z.shape[1]):
        drift = (law.beta * z[:, t]) @ np.eye(len(space.moving))[space.owner]
        noise = law.sigma * rng.standard_normal(law.sigma.shape)
        x[..., space.moving] = law.phi * x[..., space.moving] + drift + noise
        h[..., t, :] = x
    return h


def back(space: Space, law: Transitions, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`h` with the periods before each unit's first filled in, by a random walk backwards.

    It has the innovations' sd, and the average change of all units' fitted periods as its drift.
    """
    h, begins, changes = (
        h.copy(),
        np.isnan(h[0, 0, :, :, 0]).sum(axis=1),
        np.diff(h[..., space.moving], axis=3),
    )
    drift = np.nansum(changes, axis=(2, 3))[:, :, None] / max(1, np.isfinite(changes[0, 0, ..., 0]).sum())
    for t in range(begins.max() - 1, -1, -1):
        x = h[..., t + 1, :].copy()
        x[..., space.moving] += law.sigma * rng.standard_normal(law.sigma.shape) - drift
        h[:, :, begins > t, t] = x[:, :, begins > t]
    return h


def future_regressors(
    layout: Layout, terms: Regressors, options: Mapping[str, Any], future: np.ndarray, data: Any
) -> np.ndarray:
    """(units, periods, coefficients)."""
    unit, period = (x.ravel() for x in np.meshgrid(range(len(layout.units)), future, indexing="ij"))
    table = pd.DataFrame(index=range(len(unit)))
    dummies = {name for design in terms.designs.values() for name in design.levels or ()}
    for name in terms.columns:
        if name == options["unit"]:
            table[name] = layout.units[unit]
        elif name == options["time"] and (layout.grid.numbered or name not in dummies):
            table[name] = layout.grid.labels(period)
        elif data is None:
            raise InputError(f"A forecast needs future values of {name!r}. Pass them as data.")
        else:
            frame = tables.as_frame(data)
            key, wanted = layout.grid.positions(frame), period
            if options["unit"] in frame.columns:
                codes, labels = tables.labels(frame, options["unit"])
                width = len(layout.units) + 1
                key = key * width + layout.units.get_indexer(labels)[codes] + 1
                wanted = period * width + unit + 1
            table[name] = per_key(frame, name, key).reindex(wanted).to_numpy()
            if (absent := table[name].isna().to_numpy()).any():
                when = listing(layout.grid.labels(np.unique(period[absent])))
                raise InputError(f"The forecast's data lack {name!r} for {when}.")
    for note in formulas.new_doubts(terms.designs.values(), table, options["time"]):
        warn(note, DataWarning)
    return terms.matrix(table).reshape(len(layout.units), len(future), len(terms.names))
