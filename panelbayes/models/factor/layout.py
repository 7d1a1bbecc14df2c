"""From a long table to a matrix of series by period, and the factors' places in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelbayes.data import codes, spacing, tables
from panelbayes.data.timegrid import Step, TimeGrid, time_grid
from panelbayes.errors import InputError, listing
from panelbayes.machine import require_memory

LEVELS = ("world", "regional", "local")
_FILLING_ROUNDS = 10


class Block(NamedTuple):
    """The factors of the world, of one region or of one group."""

    level: str
    owner: Any  # "world", or the label of the region or group
    factors: slice
    series: np.ndarray  # those that load on them
    columns: slice  # of their loadings


@dataclass(frozen=True)
class Layout:
    """Series are sorted by group. The model sees `x = (values - centre) / scale`."""

    values: np.ndarray  # (N, T), NaN in gaps
    centre: np.ndarray  # (N, 1)
    scale: np.ndarray  # (N, 1)
    keys: pd.MultiIndex  # group and series
    grid: TimeGrid
    times: np.ndarray  # (T,), positions on the grid
    regions: pd.Index | None  # that of each group
    world: int
    regional: int
    local: int
    lags: int
    error_lags: int
    notes: list[str]

    @cached_property
    def x(self) -> np.ndarray:
        return (self.values - self.centre) / self.scale

    @cached_property
    def groups(self) -> pd.Index:
        return self.keys.get_level_values(0).unique()

    @cached_property
    def first(self) -> np.ndarray:
        """Where each group's series begin, and where the last end."""
        group = self.groups.get_indexer(self.keys.get_level_values(0))
        return np.searchsorted(group, np.arange(len(self.groups) + 1)).astype(np.int64)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each level's columns of loadings."""
        ends = np.cumsum([0, self.world, self.regional, self.local]).tolist()
        return {level: slice(*ends[at : at + 2]) for at, level in enumerate(LEVELS)}

    @cached_property
    def levels(self) -> list[str]:
        """Those that results show: a model without regional factors does not speak of them."""
        return [level for level in LEVELS if level != "regional" or self.regional]

    @cached_property
    def region_codes(self) -> np.ndarray:
        """(N,): each series' region, by the order of their labels."""
        if self.regions is None:
            return np.zeros(len(self.keys), np.int64)
        return np.repeat(pd.factorize(self.regions, sort=True)[0], np.diff(self.first))

    @cached_property
    def order(self) -> np.ndarray:
        """The series, with those of every block next to each other."""
        return np.argsort(self.region_codes * (self.regional > 0), kind="stable")

    @cached_property
    def blocks(self) -> list[Block]:
        """The world's, then each region's followed by those of its groups. Factors are in this order."""
        owners: list[tuple[str, Any, np.ndarray]] = [("world", "world", self.order)]
        region = -1
        for begin in self.order[np.isin(self.order, self.first)]:
            g = np.searchsorted(self.first, begin)
            if self.regions is not None and self.region_codes[begin] != region:
                region = self.region_codes[begin]
                owners.append(("regional", self.regions[g], np.flatnonzero(self.region_codes == region)))
            owners.append(("local", self.groups[g], np.arange(begin, self.first[g + 1])))
        found, count = [], 0
        for level, owner, series in owners:
            if size := getattr(self, level):
                found.append(Block(level, owner, slice(count, count + size), series, self.spans[level]))
                count += size
        return found

    @cached_property
    def columns(self) -> np.ndarray:
        """(N, W + R + L): the factor behind each loading."""
        columns = np.zeros((len(self.keys), self.spans["local"].stop), np.int64)
        for block in self.blocks:
            columns[block.series, block.columns] = np.arange(block.factors.start, block.factors.stop)
        return columns

    @property
    def presample(self) -> int:
        return max(self.lags, 1)

    @cached_property
    def series_names(self) -> list[str]:
        names = [f"{group} / {series}" for group, series in self.keys]
        return names if len(set(names)) == len(names) else [f"{g!r} / {s!r}" for g, s in self.keys]

    @cached_property
    def factor_blocks(self) -> list[Block]:
        """That of each factor."""
        return [block for block in self.blocks for _ in range(getattr(self, block.level))]

    @cached_property
    def factor_names(self) -> list[str]:
        return [
            ("world" if block.level == "world" else f"{block.owner} {block.level}")
            + f" {k - block.factors.start + 1}"
            for k, block in enumerate(self.factor_blocks)
        ]

    @cached_property
    def components(self) -> tuple[np.ndarray, np.ndarray]:
        """Components (K, T) and loadings (N, W + R + L): each block's, of what those above it leave."""
        rest, periods = self.x.copy(), len(self.times)
        paths, loadings = np.zeros((len(self.factor_names), periods)), np.zeros(self.columns.shape)
        for level, _, factors, series, columns in self.blocks:
            paths[factors], loadings[series, columns] = _principal(rest[series], getattr(self, level))
            rest[series] -= loadings[series, columns] @ paths[factors]
        return paths, loadings

    def common(self, loadings: np.ndarray, factors: np.ndarray, span: slice = slice(None)) -> np.ndarray:
        """Loadings (..., N, W + R + L) times factors (..., K, periods), over a span of the columns."""
        total = np.zeros((*loadings.shape[:-1], factors.shape[-1]))
        for a in range(self.columns.shape[1])[span]:
            total += loadings[..., a, None] * factors[..., self.columns[:, a], :]
        return total

    def ends(self, pair: Any) -> np.ndarray:
        """The positions on the grid of two of the user's times, in order."""
        return np.sort(self.grid.positions(pd.DataFrame({self.grid.name: list(pair)})))

    def index(self, times: np.ndarray | None = None) -> pd.MultiIndex:
        """The user's labels for a flattened matrix of series by period."""
        times = self.times if times is None else times
        frame = self.keys.repeat(len(times)).to_frame(index=False)
        frame[self.grid.name] = self.grid.labels(np.tile(times, len(self.keys)))
        return pd.MultiIndex.from_frame(frame)

    def table(self, values: np.ndarray, name: str) -> pd.DataFrame:
        found = pd.DataFrame({name: values.ravel()}, index=self.index()).reset_index()
        if self.regions is not None:
            found[self.regions.name] = self.regions.repeat(np.diff(self.first) * len(self.times))
        return found


def _principal(x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Components of unit mean square, with gaps filled from them in turn. Those past the rank are zero."""
    gaps, root = np.isnan(x), np.sqrt(x.shape[1])
    filled = np.where(gaps, 0.0, x)
    for _ in range(_FILLING_ROUNDS if gaps.any() else 1):
        u, s, vt = np.linalg.svd(filled, full_matrices=False)
        rank = min(count, int((s > 1e-8 * s[0]).sum()))
        loadings, paths = u[:, :rank] * s[:rank] / root, vt[:rank] * root
        filled = np.where(gaps, loadings @ paths, x)
    sign, extra = signs(loadings, paths), (0, count - rank)
    return np.pad(paths * sign[:, None], (extra, (0, 0))), np.pad(loadings * sign, ((0, 0), extra))


def signs(loadings: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Those that make most loadings positive. A path breaks a tie, so the order of series never matters."""
    total, peak = loadings.sum(axis=0), paths[np.arange(len(paths)), np.abs(paths).argmax(axis=1)]
    return np.where(np.abs(total) > 1e-8 * np.abs(loadings).sum(axis=0), np.sign(total), np.sign(peak))


def lay_out(
    frame: pd.DataFrame,
    names: tuple[str, str, str, str],
    sizes: tuple[int, int, int, int, int],
    standardize: bool,
    step: Step,
    region: str | None,
) -> Layout:
    """`names` are the group, series, time and value columns; `sizes` are in the order of `Layout`'s."""
    group, series, time, value = names
    (group_codes, groups), (series_codes, kinds) = tables.labels(frame, group), tables.labels(frame, series)
    pairs = group_codes * len(kinds) + series_codes
    positions, grid = time_grid(frame, time, step, pairs)
    numbers = tables.numbers(frame, value)
    if len(set(names)) < 4:
        raise InputError(f"group, series, time and value must be four different columns, not {names}.")
    tables.require_unique(frame, {group: group_codes, series: series_codes, time: positions})
    seen = ~np.isnan(numbers)
    if not seen.any():
        raise InputError(f"Column {value!r} is blank in every row.")

    kept, rows = np.unique(pairs[seen], return_inverse=True)
    keys = pd.MultiIndex.from_arrays([groups[kept // len(kinds)], kinds[kept % len(kinds)]])
    times = np.arange(positions[seen].min(), positions[seen].max() + 1)
    size = 8.0 * len(kept) * len(times) * 20
    require_memory(size, f"{len(kept):,} series of {len(times):,} periods", "Check the columns given.")
    values = np.full((len(kept), len(times)), np.nan)
    values[rows, positions[seen] - times[0]] = numbers[seen]

    notes = spacing.doubts(frame, grid, step, pairs, seen) + codes.heaps(frame, [value])
    if len(empty := np.setdiff1d(pairs, kept)):
        which = listing(f"{groups[p // len(kinds)]} / {kinds[p % len(kinds)]}" for p in empty)
        notes.append(f"Dropped {len(empty):,} series with no values ({which}).")
    if len(times) < grid.length:
        lost = grid.length - len(times)
        notes.append(f"Dropped {lost:,} periods at the ends in which no series has a value.")

    centre, scale = np.zeros((len(kept), 1)), np.ones((len(kept), 1))
    counts = (~np.isnan(values)).sum(axis=1)
    level, spread = np.nanmax(np.abs(values), axis=1), np.nanmax(values, axis=1) - np.nanmin(values, axis=1)
    if (flat := (spread <= 1e-12 * level) & (counts > 1)).any():
        which = listing(f"{g} / {s}" for g, s in keys[flat])
        raise InputError(f"Column {value!r} is constant for {group} / {series} = {which}. Drop those series.")
    if standardize:
        if (counts == 1).all():
            raise InputError(f"Every series has one value only. Check that {time!r} is the time column.")
        centre = np.nanmean(values, axis=1, keepdims=True)
        scale[counts > 1] = np.nanstd(values[counts > 1], axis=1, ddof=1, keepdims=True)
        if (counts == 1).any():
            scale[counts == 1] = np.median(scale[counts > 1])
            which = listing(f"{g} / {s}" for g, s in keys[counts == 1])
            notes.append(f"{(counts == 1).sum():,} series seen once ({which}) were given the median scale.")
    if region in names:
        raise InputError(f"region must be a column of its own, which gives each {group}'s, not {region!r}.")
    regions = None if region is None else _regions(frame, region, group_codes, groups, kept // len(kinds))
    layout = Layout(values, centre, scale, keys, grid, times, regions, *sizes, notes)
    _check_sizes(layout)
    lone = [] if regions is None else regions[~regions.duplicated(keep=False)]
    if len(lone) and layout.regional and layout.local:
        notes.append(
            f"In {listing(lone)} there is one {group} only, so the data cannot tell its regional factors "
            "from its local ones. Read only the sum of its regional and local shares."
        )
    if len(small := layout.groups[np.diff(layout.first) <= layout.local]):
        notes.append(
            f"In {listing(small)} there are no more series than local factors, so the data cannot tell those "
            "factors from the series' own errors. Read only the sum of their local and idiosyncratic shares."
        )
    return layout


def _regions(
    frame: pd.DataFrame, name: Any, members: np.ndarray, groups: pd.Index, kept: np.ndarray
) -> pd.Index:
    """The region of each of the `kept` groups, from whichever of its rows give one."""
    if not isinstance(name, str):
        raise InputError(f"region must name a column that gives each {groups.name}'s region, not {name!r}.")
    given = tables.column(frame, name).notna().to_numpy() & np.isin(members, kept)
    if len(without := np.setdiff1d(kept, members[given])):
        raise InputError(f"Column {name!r} is blank for {groups.name} {listing(groups[without])}.")
    numbers, labels = tables.labels(frame[given], name)
    owners, regions = np.unique([members[given], numbers], axis=1)
    if len(twice := owners[1:][np.diff(owners) == 0]):
        raise InputError(
            f"Column {name!r} puts {groups.name} {groups[twice[0]]} in several regions "
            f"({listing(labels[regions[owners == twice[0]]])}). A group must stay in one."
        )
    return labels[regions]


def _check_sizes(layout: Layout) -> None:
    (n, periods), largest = layout.values.shape, np.diff(layout.first).max()
    if layout.world > n:
        raise InputError(f"world={layout.world} is more factors than there are series ({n}).")
    if layout.regional > (most := np.bincount(layout.region_codes).max()):
        raise InputError(
            f"regional={layout.regional} is more factors than the largest region has series ({most})."
        )
    if layout.local > largest:
        raise InputError(
            f"local={layout.local} is more factors than the largest group has series ({largest})."
        )
    for name, order in ("lags", layout.lags), ("error_lags", layout.error_lags):
        if max(order, 1) >= periods:
            raise InputError(
                f"{name}={order} needs at least {max(order, 1) + 1} periods; the data have {periods}."
            )
