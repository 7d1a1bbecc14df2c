"""The path as a PyMC variable."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelbayes.inference.statespace.space import Space


def path_variable(space: Space, x0: Any, phi: Any, sigma: Any, beta: Any, dims: tuple[str, ...]) -> Any:
    """Add `x` to the model in context. With one dimension, there is one unit and one state."""
    units, cells, count = len(space.units), len(space.cells), len(space.moving)
    unit = space.unit[space.cells]
    group = np.zeros(cells, int) if space.pooled else unit
    previous = np.where(np.isin(space.cells - 1, space.first), unit, units + np.arange(cells) - 1)
    shape = (cells, count)[: len(dims)]

    def by_cell(value: Any) -> Any:
        return pt.reshape(value, (len(space.spans), -1))[group]

    drift = pt.zeros((cells, count))
    if beta is not None:
        drift = (by_cell(beta) * space.z[space.cells]) @ np.eye(count)[space.owner]
    start = pt.reshape(x0, (units, space.states))[:, space.moving]

    def logp(value: Any, start: Any, phi: Any, drift: Any, sigma: Any) -> Any:
        lagged = pt.concatenate([start, value.reshape((cells, count))])[previous].reshape(shape)
        return pm.logp(pm.Normal.dist(phi * lagged + drift, sigma), value).sum()

    def random(start: Any, phi: Any, drift: Any, sigma: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        x = np.concatenate([start, rng.normal(drift, sigma).reshape(cells, count)])
        for c, slope in enumerate(phi.reshape(cells, count)):
            x[units + c] += slope * x[previous[c]]
        return x[units:].reshape(shape)

    core = "(c,d)" if len(dims) == 2 else "(c)"
    return pm.CustomDist(
        "x",
        start,
        *(pt.specify_shape(value.reshape(shape), shape) for value in (by_cell(phi), drift, by_cell(sigma))),
        logp=logp,
        random=random,
        support_point=lambda rv, size, start, *others: start[unit].reshape(shape),
        signature=f"(u,d),{core},{core},{core}->{core}",
        dims=dims,
    )
