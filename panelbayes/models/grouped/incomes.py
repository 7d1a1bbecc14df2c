"""Draws of the income distributions by unit and period, and what is measured on them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.errors import DataWarning, InputError, warn
from panelbayes.inference.graph import Draws
from panelbayes.machine import require_memory
from panelbayes.models.grouped import misfit, truth
from panelbayes.models.grouped.cells import Cells
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.surveys import Surveys, of_unit
from panelbayes.sizes import listed

DIMS = ("chain", "draw", "unit", "time")


@dataclass(frozen=True)
class Drawn:
    """The draws of one unit's distribution in one period."""

    family: Family
    reshaped: Cells | None  # with its misfit, if the model has one

    @cached_property
    def cells(self) -> Cells:
        return self.reshaped or truth.pure(self.family)

    @property
    def exact(self) -> Family | Cells:
        """For the measures that a pure family has in closed form."""
        return self.reshaped or self.family


@dataclass(frozen=True)
class Measure:
    """One value a draw; or, with a `dim`, one for each of its labels, which the function then takes."""

    function: Callable[..., np.ndarray]
    dim: str | None = None
    labels: Sequence[Any] | np.ndarray = ()
    scaled: bool = False  # whether it needs incomes in a currency

    def names(self, name: str) -> list[str]:
        """Those that `flattened` gives it."""
        return [_flat_name(name, x) for x in self.labels] if self.dim else [name]

    def of(self, drawn: Drawn) -> np.ndarray:
        with np.errstate(all="ignore"):
            return (
                np.stack([self.function(drawn, x) for x in self.labels], -1)
                if self.dim
                else self.function(drawn)
            )


@dataclass(frozen=True)
class Misfit:
    """Draws, with one leading axis, from which the misfit of any period follows."""

    surveys: Surveys
    values: np.ndarray  # (draws, units, 4) of `misfit.NAMES`
    seen: np.ndarray  # (draws, features), as `truth.unsmoothed` has it
    h: np.ndarray  # (draws, surveys, states)
    seed: int


@dataclass(frozen=True)
class Incomes:
    layout: Layout
    h: xr.DataArray  # (chain, draw, unit, time, parameter); NaN before a unit's first period
    periods: np.ndarray  # of its times, on the grid
    misfit: Misfit | None

    def of(self, units: Sequence[Any] | None = None, periods: Sequence[int] | None = None) -> "Incomes":
        """Some units, and some periods by their positions here."""
        picked = slice(None) if periods is None else list(periods)
        h = self.h.isel(time=picked)
        return replace(self, h=h if units is None else h.sel(unit=list(units)), periods=self.periods[picked])

    def each(self) -> Iterator[tuple[int, int, Drawn]]:
        """With the positions of its unit and its time."""
        layout, h = self.layout, self.h.values.reshape(-1, *self.h.shape[2:])
        for i, n in enumerate(layout.units.get_indexer(self.h["unit"].values)):
            reshape = self._reshaper(n)
            for t in np.flatnonzero(~np.isnan(h[0, i, :, 0])):
                with np.errstate(all="ignore"):
                    drawn = Drawn(
                        Family.of(layout, h[:, i, t], layout.reference), reshape(h[:, i, t], self.periods[t])
                    )
                yield i, int(t), drawn

    def possible(self, measures: Mapping[str, Measure]) -> dict[str, Measure]:
        """Without those that need a scale, if no unit has one."""
        return {name: x for name, x in measures.items() if self.layout.scaled.any() or not x.scaled}

    def measure(self, measures: Mapping[str, Measure]) -> xr.Dataset:
        """The `possible` ones. Those that need a scale are NaN for a unit without one."""
        scaled = self.layout.scaled[self.layout.units.get_indexer(self.h["unit"].values)]
        measures = self.possible(measures)
        values = self.h[..., 0].size * sum(max(1, len(x.labels)) for x in measures.values())
        require_memory(16.0 * values, "These measures", "Ask for fewer draws or points.")
        out = {
            name: np.full((*self.h.shape[:-1], *[len(x.labels)] * bool(x.dim)), np.nan)
            for name, x in measures.items()
        }
        for i, t, drawn in self.each():
            for name, x in measures.items():
                if scaled[i] or not x.scaled:
                    out[name][:, :, i, t] = x.of(drawn).reshape(out[name][:, :, i, t].shape)
        return labelled(out, measures, {name: self.h[name].values for name in DIMS})

    def warn_of_missing_means(self) -> None:
        if (share := Family.of(self.layout, self.h.values).share_without_mean) > 0:
            warn(
                f"{share:.2%} of the drawn distributions have no mean (a * q <= 1). Their mean, Gini and "
                "all else that needs one are NaN; summaries that skip NaN are conditional on a mean. Draws "
                "near that bound have huge means, so read posterior medians.",
                DataWarning,
            )

    def _reshaper(self, n: int) -> Callable[[np.ndarray, int], Cells | None]:
        """From unit n's states in a period to its true distribution, in the nearest survey's groups."""
        layout, given = self.layout, self.misfit
        if given is None or not len((own := of_unit(given.surveys, n)).period):
            return lambda h, period: None
        first, span = given.surveys.units[n], max(layout.grid.length, self.periods.max() + 1)
        features, rng = (
            given.surveys.start[first] + np.arange(len(own.codes)),
            np.random.default_rng([given.seed, n]),
        )
        found = misfit.in_every_period(rng, own, given.values[:, n], given.seen[:, features], span)

        def reshape(h: np.ndarray, period: int) -> Cells:
            s = int(np.abs(own.period - period).argmin())
            source = None if own.period[s] == period else Family.of(layout, given.h[:, first + s])
            cells = truth.reshaped(
                Family.of(layout, h), found[:, period], given.values[:, n, 0], own, s, source
            )
            return Cells(layout.reference * cells.edges, cells.mass, layout.reference * cells.means)

        return reshape


def labelled(values: Draws, measures: Mapping[str, Measure], coords: Mapping[str, Any]) -> xr.Dataset:
    more = {x.dim: x.labels for x in measures.values() if x.dim}
    arrays = {name: ((*coords, *[x.dim] * bool(x.dim)), values[name]) for name, x in measures.items()}
    return xr.Dataset(arrays, {**coords, **more})


def standard(top: Any, poverty: Any, line: Any, aversion: Any) -> dict[str, Measure]:
    """The measures of `inequality`."""
    top, poverty, aversion = (
        fractions("top", top),
        fractions("poverty", poverty),
        _array("aversion", aversion),
    )
    is_number = isinstance(line, int | float | np.number) and not isinstance(line, bool)
    if line is not None and not (is_number and 0 < line < np.inf):
        raise InputError(f"poverty_line must be a positive income, not {line!r}.")
    if aversion.dtype.kind not in "fi" or aversion.ndim != 1 or not len(aversion) or not np.all(aversion > 0):
        raise InputError(f"aversion must hold positive numbers, not {aversion.tolist()!r}.")
    top, poverty, aversion = (pd.unique(x) for x in (top, poverty, aversion))
    found = {
        "gini": Measure(lambda d: d.exact.gini()),
        "median": Measure(lambda d: d.exact.quantile(0.5), scaled=True),
        "mean": Measure(lambda d: d.exact.mean(), scaled=True),
        "theil": Measure(lambda d: d.exact.theil()),
        "top_share": Measure(lambda d, s: 1 - d.exact.lorenz(1 - s), "top", top),
        "poverty_rate": Measure(lambda d, s: d.exact.cdf(s * d.exact.quantile(0.5)), "line", poverty),
        "poverty_gap": Measure(lambda d, s: d.cells.shortfall(s * d.cells.quantile(0.5))[0], "line", poverty),
        "poverty_severity": Measure(
            lambda d, s: d.cells.shortfall(s * d.cells.quantile(0.5))[1], "line", poverty
        ),
        "mld": Measure(lambda d: d.cells.mld()),
        "palma": Measure(lambda d: (1 - d.exact.lorenz(0.9)) / d.exact.lorenz(0.4)),
        "atkinson": Measure(lambda d, e: d.cells.atkinson(e), "aversion", aversion.astype(float)),
    }
    if line is not None:
        found["absolute_poverty_rate"] = Measure(lambda d: d.exact.cdf(line), scaled=True)
        found["absolute_poverty_gap"] = Measure(lambda d: d.cells.shortfall(line)[0], scaled=True)
        found["absolute_poverty_severity"] = Measure(lambda d: d.cells.shortfall(line)[1], scaled=True)
    return found


def flattened(found: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each measure by itself, under names like `top_share[0.1]`."""
    named: dict[str, xr.DataArray] = {}
    for name, values in found.items():
        if more := [dim for dim in values.dims if dim not in DIMS]:
            named |= {
                _flat_name(name, x): values.sel({more[0]: x}, drop=True) for x in values[more[0]].values
            }
        else:
            named[str(name)] = values
    return named


def _flat_name(name: Any, label: float) -> str:
    return f"{name}[{label:g}]"


def _array(name: str, values: Any) -> np.ndarray:
    return np.atleast_1d(listed(name, values) if np.iterable(values) else values)


def fractions(name: str, values: Any, closed: bool = False) -> np.ndarray:
    found = _array(name, values)
    if found.dtype.kind in "fi" and found.ndim == 1 and found.size:
        inside = (found >= 0) & (found <= 1) if closed else (found > 0) & (found < 1)
        if inside.all():
            return found.astype(float)
    raise InputError(f"{name} must hold fractions between 0 and 1, not {values!r}.")
