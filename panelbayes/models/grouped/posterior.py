"""From a fit's draws to states and income distributions: in its own periods, before them and after.

`draws` is about how many evenly spaced posterior draws to use, or None for all.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from panelbayes.core.run import Run
from panelbayes.errors import InputError
from panelbayes.machine import require_memory
from panelbayes.models.grouped import horizons, truth
from panelbayes.models.grouped.definition import GroupedDefinition
from panelbayes.models.grouped.horizons import Transitions
from panelbayes.models.grouped.incomes import DIMS, Incomes, Misfit
from panelbayes.models.grouped.measures import Family
from panelbayes.sizes import panel_periods

_NUDGE = 1e-4  # of a state, for the Gini's derivative
_MEASURES = 30  # values that are held of one distribution, by default


def states(run: Run[GroupedDefinition], draws: int | None) -> xr.DataArray:
    """(chain, draw, unit, time, parameter); NaN before a unit's first period."""
    model, sample = run.definition, run.thinned(draws)
    coords = {name: sample[name].values for name in ("chain", "draw")}
    each = len(model.layout.units) * model.layout.grid.length * len(model.parameters)
    require_memory(32.0 * run.count(draws) * each, "These paths", "Ask for fewer draws.")
    coords["parameter"] = np.array(model.parameters)
    h = model.paths(run.flat(sample))[:, model.space.cells].mT
    return model.by_period(h.reshape(*map(len, coords.values()), -1), coords).transpose(..., "parameter")


def incomes(run: Run[GroupedDefinition], draws: int | None) -> Incomes:
    """A fit's misfit is always drawn with the same random numbers, so that its results agree."""
    model, layout, given = run.definition, run.definition.layout, None
    if model.has_misfit:
        sample = run.draws(draws)
        h, values = model.paths(sample)[:, layout.rows], model.misfit_parameters(sample)
        rng = run.generator(0, "misfit")
        seed = int(rng.integers(2**63))
        seen = truth.unsmoothed(rng, model.surveys, h, sample["misfit"], values[:, layout.unit, -1])
        given = Misfit(model.surveys, values, seen, h, seed)
    return Incomes(layout, states(run, draws), np.arange(layout.grid.length), given)


def from_the_start(run: Run[GroupedDefinition], draws: int | None, rng: np.random.Generator) -> Incomes:
    """`incomes`, with the periods before each unit's first simulated backwards."""
    fitted = incomes(run, draws)
    h = horizons.back(run.definition.space, _transitions(run, draws), fitted.h.values, rng)
    return replace(fitted, h=fitted.h.copy(data=h))


def future(
    run: Run[GroupedDefinition], periods: int, data: Any, draws: int | None, rng: np.random.Generator
) -> Incomes:
    """The periods after the last, with any regressors from `data`."""
    model, layout = run.definition, run.definition.layout
    ahead = layout.grid.length + np.arange(panel_periods(periods))
    each = len(layout.units) * (3 * len(layout.parameters) + _MEASURES) + 2 * model.surveys.slots
    what = f"A forecast of {periods:,} periods"
    require_memory(8.0 * run.count(draws) * periods * each, what, "Ask for fewer periods or draws.")
    past = incomes(run, draws)
    z = horizons.future_regressors(layout, model.regressors, model.options, ahead, data)
    h = horizons.ahead(model.space, _transitions(run, draws), past.h.values[..., -1, :], z, rng)
    coords = {d: past.h[d] for d in past.h.dims} | {"time": layout.grid.coords(ahead)}
    given = past.misfit and replace(past.misfit, seed=int(rng.integers(2**63)))
    return Incomes(layout, xr.DataArray(h, coords, past.h.dims), ahead, given)


def gini_effects(run: Run[GroupedDefinition], periods: int, draws: int | None) -> xr.DataArray:
    """The derivative of the family's Gini in each term, once that has been higher for `periods`."""
    model, space = run.definition, run.definition.space
    terms = [name for design in model.regressors.designs.values() for name in design.names]
    names = [name for name in dict.fromkeys(terms) if name != "Intercept"]
    if not names:
        raise InputError("The model has no regressors, so there are no effects on the Gini.")
    h, (phi, _, beta) = states(run, draws), _transitions(run, draws)
    Incomes(model.layout, h, np.arange(0), None).warn_of_missing_means()
    built_up = (phi[..., None] ** np.arange(panel_periods(periods))).sum(axis=-1)
    effects = np.zeros((*h.shape[:-1], len(names)))
    for v, i in enumerate(space.moving):
        nudge = _NUDGE * np.eye(space.states)[i]
        high, low = (Family.of(model.layout, h.values + x).gini() for x in (nudge, -nudge))
        slope = (high - low) / (2 * _NUDGE)
        for k in np.flatnonzero(space.owner == v):
            if terms[k] in names:
                shift = beta[..., k] * built_up[..., v]
                effects[..., names.index(terms[k])] += slope * shift[..., None]
    return xr.DataArray(effects, {d: h[d] for d in DIMS} | {"term": names}, (*DIMS, "term"), "gini_effect")


def _transitions(run: Run[GroupedDefinition], draws: int | None) -> Transitions:
    sample = run.thinned(draws)
    return Transitions.of(
        run.definition.space, run.flat(sample), (sample.sizes["chain"], sample.sizes["draw"])
    )
