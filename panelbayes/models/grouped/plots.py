"""Figures of a fit to grouped incomes."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from panelbayes.display.plotting import COLOURS, band, literal, panels
from panelbayes.models.grouped.measures import Family

_TITLES = {"gini": "Gini", "median": "Median", "mean": "Mean", "theil": "Theil index"}


def paths(series: Mapping[str, xr.DataArray], columns: int = 3, until: np.ndarray | None = None) -> Figure:
    """One panel a series and one colour a unit: the median and 90% band of the draws that have a value."""
    figure, axes = panels(list(series), columns)
    for ax, values in zip(axes, series.values(), strict=True):
        time = values["time"].values
        for n in range(values.sizes["unit"]):
            band(ax, time, values.isel(unit=n).values.reshape(-1, len(time)), COLOURS[n % len(COLOURS)])
        if time.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if until is not None:
            ax.axvline(until, color="0.5", linestyle=":", linewidth=1)
    if values.sizes["unit"] > 1:
        names = [literal(unit) for unit in values["unit"].values]
        figure.legend(axes[0].lines[: len(names)], names, loc="outside lower center", ncols=6, frameon=False)
    return figure


def inequality(found: xr.Dataset, forecast: xr.Dataset | None) -> Figure:
    series = {title: found[name] for name, title in _TITLES.items()}
    series["Top 10% share"] = found["top_share"].sel(top=0.1, drop=True)
    series["Share below 60% of the median"] = found["poverty_rate"].sel(line=0.6, drop=True)
    if forecast is None:
        return paths(series)
    ahead = forecast.sel(unit=found["unit"]).reindex(top=[0.1], line=[0.6])
    ahead = ahead.squeeze(["top", "line"], drop=True)
    joined = {title: xr.concat([x, ahead[x.name]], "time", join="outer") for title, x in series.items()}
    return paths(joined, until=found["time"].values[-1])


def lorenz(h: xr.DataArray, family: Callable[[xr.DataArray], Family], times: pd.Index) -> Figure:
    figure, axes = panels(list(h["unit"].values), size=(3.2, 3.0))
    grid = (1 - np.cos(np.linspace(0, np.pi, 41))) / 2
    for n, ax in enumerate(axes):
        present = np.flatnonzero(h.isel(unit=n, chain=0, draw=0, parameter=0).notnull())
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
        for t, colour in zip(dict.fromkeys(present[[0, -1]]), COLOURS, strict=False):
            drawn = family(h.isel(unit=n, time=t))
            band(
                ax,
                grid,
                np.column_stack([drawn.lorenz(u).ravel() for u in grid]),
                colour,
                times.astype(str)[t],
            )
        ax.set_xlabel("Poorest share of the population", fontsize=8)
        ax.set_ylabel("Share of income", fontsize=8)
        ax.legend(frameon=False, fontsize=8)
    return figure
