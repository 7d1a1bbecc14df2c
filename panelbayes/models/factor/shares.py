"""The shares of each series' variance that the levels of factors and its own errors account for."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.errors import InputError
from panelbayes.machine import require_memory
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.target import Parameters

type Shares = dict[str, np.ndarray]  # by part, each (draws, N)

OWN = "idiosyncratic"
_SHORTEST = 3  # periods in a sub-period


def stationary(layout: Layout, theta: Parameters) -> Shares:
    return _normalised(layout, _variances(layout, theta))


def total_variances(layout: Layout, theta: Parameters) -> np.ndarray:
    """(draws, N): what the stationary shares are shares of."""
    return _variances(layout, theta).sum(axis=0)


def _variances(layout: Layout, theta: Parameters) -> np.ndarray:
    common = theta.loadings**2 / np.prod(1 - theta.factor_pacf**2, axis=-1)[:, layout.columns]
    parts = [common[..., layout.spans[level]].sum(axis=-1) for level in layout.levels]
    return np.array([*parts, theta.variance / np.prod(1 - theta.error_pacf**2, axis=-1)])


def realised(
    layout: Layout, latents: Iterable[tuple[Parameters, np.ndarray, np.ndarray]], between: Any
) -> Shares:
    """Of the variances of the parts' paths in a sub-period. Their chance covariances are left out."""
    window, variances = _window(layout, between), []
    for theta, factors, errors in latents:
        paths = factors[:, layout.presample :][:, window]
        parts = [layout.common(theta.loadings, paths, layout.spans[level]) for level in layout.levels]
        variances.append(np.var([*parts, errors[:, window]], axis=-1))
    return _normalised(layout, np.stack(variances, axis=1))


def _window(layout: Layout, between: Any) -> slice:
    if isinstance(between, str) or not np.iterable(between) or len(ends := list(between)) != 2:
        raise InputError(f"between takes the first and the last period as a pair, not {between!r}.")
    earliest, latest = layout.grid.labels(layout.times[[0, -1]])
    try:
        first, last = layout.ends(ends) - layout.times[0]
    except InputError:
        raise InputError(
            f"between takes two periods, like ({earliest}, {latest}), not {between!r}."
        ) from None
    if first < 0 or last >= len(layout.times):
        raise InputError(
            f"between={between!r} reaches beyond the data, which run from {earliest} to {latest}."
        )
    if last - first + 1 < _SHORTEST:
        raise InputError(
            f"between={between!r} is too short for a variance: give {_SHORTEST} periods or more."
        )
    return slice(first, last + 1)


def _normalised(layout: Layout, variances: np.ndarray) -> Shares:
    return dict(zip([*layout.levels, OWN], variances / variances.sum(axis=0), strict=True))


def dataset(layout: Layout, shares: Shares, posterior: xr.Dataset) -> xr.Dataset:
    """By the chains and draws of `posterior`, and by group and series."""
    rows, groups = pd.factorize(layout.keys.get_level_values(0), sort=True)
    columns, series = pd.factorize(layout.keys.get_level_values(1), sort=True)
    coords: dict[str, Any] = {name: posterior[name].values for name in ("chain", "draw")}
    coords |= {"group": np.asarray(groups), "series": np.asarray(series)}
    shape = len(shares), *map(len, coords.values())
    advice = "Give the series the same names in every group."
    require_memory(8.0 * np.prod(shape, dtype=float), "The shares by group and series", advice)
    found = np.full(shape, np.nan)
    found[..., rows, columns] = np.reshape(list(shares.values()), (*shape[:3], -1))
    return xr.Dataset({part: (list(coords), x) for part, x in zip(shares, found, strict=True)}, coords)


def quantiles(layout: Layout, shares: Shares, levels: Sequence[float]) -> pd.DataFrame:
    """The median, lower and upper `levels` in per cent, by group, series and part."""
    found = 100 * np.quantile(np.stack(list(shares.values()), axis=-1), levels, axis=0)
    keys = [(*key, part) for key in layout.keys for part in shares]
    index = pd.MultiIndex.from_tuples(keys, names=[*layout.keys.names, "part"])
    return pd.DataFrame(found.reshape(3, -1).T, index, ["median", "lower", "upper"])


def as_text(layout: Layout, table: pd.DataFrame) -> pd.DataFrame:
    """`quantiles` with series down, and groups and levels across.

    With regional factors the groups go down too: three columns for each would not fit on a page.
    """
    text = table.apply(lambda row: "{:.1f} ({:.1f}, {:.1f})".format(*row), axis=1)
    if layout.regional:
        cells = text.to_numpy().reshape(len(layout.keys), -1)[:, : len(layout.levels)]
        return pd.DataFrame(cells, layout.keys, pd.Index(layout.levels, name="part"))
    wide = text.rename_axis(["group", "series", "part"]).unstack(["group", "part"])
    wide = wide.reindex(columns=pd.MultiIndex.from_product([layout.groups, layout.levels])).fillna("")
    return wide.rename_axis(index=layout.keys.names[1], columns=[layout.keys.names[0], "part"])


def exceedance(layout: Layout, share: np.ndarray) -> pd.DataFrame:
    """How often the row's series has a larger share than the column's."""
    found = np.array([(own[:, None] > share).mean(axis=0) for own in share.T])
    np.fill_diagonal(found, np.nan)
    return pd.DataFrame(found, layout.keys, layout.keys)


def contribution_name(layout: Layout, level: str) -> str:
    """Of what the factors of this level and of those above it make of a series."""
    if level == "local" and layout.regional:
        return "all_factors"
    return "world" if level == "world" else f"world_and_{level}"
