"""One region as a panel of its own, given the world's factors, and a search for regions with several modes.

Given those factors the regions are independent, so passes can be spent on the few that need them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelbayes.models.factor.records import Extent, Panel, unpack

_RESTARTS, _SETTLING, _LOOKS = 24, 10, 10  # and the calls after each, which are dropped and then averaged
_APART = 0.3  # in the root of a regional share, between a restart and the median one


class Region(NamedTuple):
    """Its panel begins with the world's factors, which are in none of its blocks and so are held."""

    panel: Panel
    places: np.ndarray  # of its state in the whole one
    moves: np.ndarray  # which of those are its own
    columns: slice  # of the regional loadings


def regions(panel: Panel, size: int, column: int) -> list[Region]:
    """`size` is that of a whole state, and `column` the first of the regional loadings."""
    return [_region(panel, size, int(b)) for b in np.flatnonzero(panel.blocks[:, -1] == column)]


def _region(panel: Panel, size: int, b: int) -> Region:
    first, count, stop, begin, end, world = Extent(*panel.blocks[b])
    factors, series, level = np.r_[:world, first:stop], np.arange(begin, end), int(world > 0)

    def rows(table: np.ndarray, owners: int, chosen: np.ndarray) -> np.ndarray:
        return table.reshape(owners, -1, table.shape[1])[chosen].reshape(-1, table.shape[1])

    reach, below = panel.reach[factors], (panel.blocks[:, 0] >= first) & (panel.blocks[:, 0] < stop)
    reach[:, :2] = np.clip(reach[:, :2], begin, end) - begin
    own = panel._replace(
        x=panel.x[series],
        seen=panel.seen[series],
        blocks=panel.blocks[below] - Extent(first - world, 0, first - world, begin, begin, 0),
        chains=panel.chains[panel.chains[:, level] == b][:, level:] - b,
        columns=np.searchsorted(factors, panel.columns[series]),
        reach=reach,
        loading_prior=panel.loading_prior[:, begin:end].copy(),
        constant_prior=rows(panel.constant_prior, len(panel.reach), factors),
        factor_pacf_prior=rows(panel.factor_pacf_prior, len(panel.reach), factors),
        error_pacf_prior=rows(panel.error_pacf_prior, len(panel.x), series),
        variance_prior=rows(panel.variance_prior, len(panel.x), series),
    )
    at = unpack(np.arange(size, dtype=float), panel)
    by_factor = at.factors, at.constant, at.initial_mean, at.factor_pacf
    parts = [at.loadings[series], *(x[factors] for x in by_factor)]
    parts += [x[series] for x in (at.error_pacf, at.variance, at.errors)]
    places = np.concatenate(parts, axis=None).astype(np.int64)
    held = np.concatenate([x[:world] for x in by_factor], axis=None)
    return Region(own, places, ~np.isin(places, held), slice(world, world + count))


def has_modes(
    region: Region, flat: np.ndarray, advance: Callable[[np.ndarray], None], rng: np.random.Generator
) -> bool:
    """Whether short runs from random factors end with unlike regional shares. `flat` is left as it is."""
    panel, world, found = region.panel, region.columns.start, np.zeros((_RESTARTS, len(region.panel.x)))
    size = np.sqrt((panel.x**2).sum(axis=1) / panel.seen.sum(axis=1)) + 1e-100
    for mean in found:
        point = unpack(own := flat[region.places], panel)
        point.factors[world:] = rng.standard_normal(point.factors[world:].shape)
        for a in panel.free_columns[panel.free_columns >= world]:
            point.loadings[:, a] = 0.1 * size * rng.standard_normal(len(size))
        point.variance[:] = size**2 / 2
        point.factor_pacf[world:] *= len(panel.factor_pacf_prior) == 0
        for turn in range(_SETTLING + _LOOKS):
            advance(own)
            parts = point.loadings**2 / np.prod(1 - point.factor_pacf**2, axis=1)[panel.columns]
            total = parts.sum(axis=1) + point.variance / np.prod(1 - point.error_pacf**2, axis=1)
            mean += (turn >= _SETTLING) * np.sqrt(parts[:, region.columns].sum(axis=1) / total) / _LOOKS
    return bool(np.abs(found - np.median(found, axis=0)).max() > _APART)
