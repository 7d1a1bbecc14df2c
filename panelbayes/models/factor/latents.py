"""The factors, gaps and future values that go with each posterior draw: as stored, or else drawn exactly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from panelbayes.core.run import Run
from panelbayes.machine import require_memory
from panelbayes.models.factor.definition import FactorDefinition
from panelbayes.models.factor.kalman import Filter
from panelbayes.models.factor.simulation import extend, simulate_factors
from panelbayes.models.factor.target import GAPS, Parameters, parameters


def each(
    run: Run[FactorDefinition], count: int, rng: np.random.Generator
) -> Iterator[tuple[Parameters, np.ndarray, np.ndarray]]:
    """Parameters, factors (K, P + T) and errors (N, T), for about `count` draws in turn."""
    layout, draws = run.definition.layout, run.draws(count)
    theta, kept, filled = parameters(layout, draws), "factors" in draws, GAPS in draws
    run.require_redrawable([name for name in ("factors", GAPS) if name not in draws])
    complete = replace(layout, values=np.nan_to_num(layout.values)) if filled else layout
    kalman, x = Filter(complete, factors=not kept), layout.x.copy()
    for s in range(len(theta.variance)):
        if filled:
            x[np.isnan(layout.x)] = draws[GAPS][s]
        if not kept:
            yield theta.at(s), *kalman.draw(theta.at(s), rng, x)
            continue
        factors = draws["factors"][s]
        errors = x - layout.common(theta.loadings[s], factors[:, layout.presample :])
        yield theta.at(s), factors, errors if filled else kalman.draw(theta.at(s), rng, errors)[1]


def paths(run: Run[FactorDefinition], count: int, rng: np.random.Generator) -> tuple[Parameters, np.ndarray]:
    """Draws of the parameters, and the factors as (draws, K, T)."""
    layout = run.definition.layout
    _require_room(run, count, 3 * len(layout.factor_names) * len(layout.times))
    found = np.array([factors[:, layout.presample :] for _, factors, _ in each(run, count, rng)])
    return parameters(layout, run.draws(count)), found


def gaps(run: Run[FactorDefinition], count: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, gaps), in the data's units."""
    layout, found = run.definition.layout, []
    missing = np.isnan(layout.x)
    _require_room(run, count, 2 * int(missing.sum()))
    for theta, factors, errors in each(run, count, rng):
        x = layout.common(theta.loadings, factors[:, layout.presample :]) + errors
        found.append((layout.centre + layout.scale * x)[missing])
    return np.array(found)


def future(run: Run[FactorDefinition], periods: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """(draws, N, periods) after the last period, in the data's units."""
    layout = run.definition.layout
    ends = [
        (*t, f[:, -layout.presample :].copy(), v[:, -t.error_pacf.shape[1] :].copy())
        for t, f, v in each(run, count, rng)
    ]
    *stacked, factors, errors = map(np.array, zip(*ends, strict=True))
    theta = Parameters(*stacked)
    noise = rng.standard_normal((*factors.shape[:2], periods))
    factors = simulate_factors(factors, theta.constant, theta.factor_pacf, noise)[..., -periods:]
    shocks = np.sqrt(theta.variance)[..., None] * rng.standard_normal((*errors.shape[:2], periods))
    x = layout.common(theta.loadings, factors) + extend(errors, theta.error_pacf, shocks)[..., -periods:]
    return layout.centre + layout.scale * x


def _require_room(run: Run[FactorDefinition], count: int, values: int) -> None:
    draws = run.count(count)
    require_memory(8.0 * draws * values, f"{draws:,} draws of these paths", "Ask for fewer.")
