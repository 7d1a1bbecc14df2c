"""Figures of a fit to grouped incomes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from panelbayes.display.plotting import COLOURS, band, literal, panels
from panelbayes.errors import InputError
from panelbayes.models.grouped.cells import Cells
from panelbayes.models.grouped.incomes import Incomes
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.table import Table

_TITLES = {"gini": "Gini", "median": "Median", "mean": "Mean", "theil": "Theil index"}


def paths(series: Mapping[str, xr.DataArray], columns: int = 3, until: np.ndarray | None = None) -> Figure:
    """One panel a series and one colour a unit: the median and 90% band of the draws that have a value."""
    figure, axes = panels(list(series), columns)
    for ax, values in zip(axes, series.values(), strict=True):
        time = values["time"].values
        for n in range(values.sizes["unit"]):
            draws = values.isel(unit=n).values.reshape(-1, len(time))
            band(ax, time if len(time) > 1 else [n], draws, COLOURS[n % len(COLOURS)])
        if len(time) == 1:
            ax.set(xticks=[], xlim=(-0.5, values.sizes["unit"] - 0.5))
        elif time.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if until is not None:
            ax.axvline(until, color="0.5", linestyle=":", linewidth=1)
    if values.sizes["unit"] > 1:
        names = [literal(unit) for unit in values["unit"].values]
        figure.legend(axes[0].lines[: len(names)], names, loc="outside lower center", ncols=6, frameon=False)
    return figure


def inequality(found: xr.Dataset, forecast: xr.Dataset | None) -> Figure:
    series = {title: found[name] for name, title in _TITLES.items() if name in found}
    series["Top 10% share"] = found["top_share"].sel(top=0.1, drop=True)
    series["Share below 60% of the median"] = found["poverty_rate"].sel(line=0.6, drop=True)
    if forecast is None:
        return paths(series)
    ahead = forecast.sel(unit=found["unit"]).reindex(top=[0.1], line=[0.6])
    ahead = ahead.squeeze(["top", "line"], drop=True)
    joined = {title: xr.concat([x, ahead[x.name]], "time", join="outer") for title, x in series.items()}
    return paths(joined, until=found["time"].values[-1])


def lorenz(incomes: Incomes) -> Figure:
    figure, axes = panels(list(incomes.h["unit"].values), size=(3.2, 3.0))
    grid, times = (
        (1 - np.cos(np.linspace(0, np.pi, 41))) / 2,
        incomes.layout.grid.labels(incomes.periods).astype(str),
    )
    for unit, ax in zip(incomes.h["unit"].values, axes, strict=True):
        present = np.unique(np.flatnonzero(incomes.h.sel(unit=unit)[0, 0, :, 0].notnull())[[0, -1]])
        ax.plot([0, 1], [0, 1], color="0.7", linewidth=0.8)
        for _, t, drawn in incomes.of([unit], present.tolist()).each():
            band(
                ax,
                grid,
                np.column_stack([drawn.exact.lorenz(u) for u in grid]),
                COLOURS[t],
                times[present[t]],
            )
        ax.set_xlabel("Poorest share of the population", fontsize=8)
        ax.set_ylabel("Share of income", fontsize=8)
        ax.legend(frameon=False, fontsize=8)
    return figure


def small_multiples(values: xr.DataArray, name: str, layout: Layout) -> Figure:
    units, time = values["unit"].values, values["time"].values
    columns = min(8, max(3, round(np.sqrt(len(units)))))
    figure, axes = panels(
        list(units), columns, (1.9, 1.4) if len(units) > 9 else (3.0, 2.2), sharex=True, sharey=True
    )
    for i, (n, ax) in enumerate(zip(layout.units.get_indexer(units), axes, strict=True)):
        draws, seen = (
            values.isel(unit=i).values.reshape(-1, len(time)),
            layout.period[layout.rows[layout.unit == n]],
        )
        band(ax, time, draws)
        ax.plot(time[seen], ax.lines[0].get_ydata()[seen], "o", color="0.1", markersize=2)
        if len(time) == 1:
            ax.set_xticks(time)
        elif time.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(3, integer=True, min_n_ticks=1))
        ax.set_title(ax.get_title("left"), fontsize=8, loc="left")
        ax.tick_params(
            "x", labelbottom=i >= len(units) - columns, labelrotation=30 * (time.dtype.kind != "i")
        )
    caption = f"{_TITLES.get(name, name)}: median and 90% band, with a dot for each survey"
    figure.suptitle(caption, fontsize=9, wrap=True)
    return figure


def fitted(incomes: Incomes, period: int | None) -> Figure:
    """A row for each unit and kind of figure: its levels, and how far fit and family lie from them."""
    layout, rows = incomes.layout, []
    for unit in incomes.h["unit"].values:
        own = np.flatnonzero(layout.units[layout.unit] == unit)
        own = own if period is None else own[layout.period[layout.rows[own]] == period]
        if not len(own) and period is not None:
            raise InputError(f"{unit} has no survey in {layout.grid.labels(np.array([period]))[0]}.")
        for s in own[-1:]:
            chosen = incomes.of([unit], [layout.period[layout.rows[s]]])
            title = f"{unit}, " * (len(layout.units) > 1) + str(
                layout.grid.labels(chosen.periods).astype(str)[0]
            )
            laws = [chosen, replace(chosen, misfit=None)] if chosen.misfit else [chosen]
            figures = (_figures(layout.table, s, next(x.each())[2].cells) for x in laws)
            rows += [(title, *same[0][:2], [x[2] for x in same]) for same in zip(*figures, strict=True)]
    titles = [
        text
        for title, name, _, _ in rows
        for text in (f"{title}: {name}", "Fitted less observed, in per cent")
    ]
    figure, axes = panels(titles or ["No survey"], 2, (4.2, 2.4))
    for (_, _, seen, draws), levels, gaps in zip(rows, axes[::2], axes[1::2], strict=False):
        x = np.arange(1, len(seen) + 1)
        levels.bar(x, seen, color="0.82", label="Observed")
        gaps.axhline(0, color="0.6", linewidth=0.8)
        for k, (values, label) in enumerate(
            zip(draws, ["Fitted, with 90% interval", "The family alone"], strict=False)
        ):
            low, middle, high = np.quantile(values, [0.05, 0.5, 0.95], axis=0)
            style: dict[str, Any] = {"fmt": "o", "color": COLOURS[k], "markersize": 3, "linewidth": 1}
            levels.errorbar(x + 0.25 * k, middle, [middle - low, high - middle], label=label, **style)
            base = np.where(seen > 0, seen, np.nan) / 100
            gaps.errorbar(
                x + 0.25 * k, middle / base - 100, [(middle - low) / base, (high - middle) / base], **style
            )
        for ax in levels, gaps:
            ax.xaxis.set_major_locator(MaxNLocator(10, integer=True))
            ax.set_xlabel("Group, from the poorest", fontsize=8)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=8
    )
    return figure


def _figures(table: Table, s: int, cells: Cells) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """What survey s reports by group: its name, the observed values, and draws of the fitted ones."""
    own = slice(*table.start[s : s + 2])
    share, upper, mean = table.share[own], table.upper[own][:-1], table.mean[own]
    limits = (
        upper
        if table.design == "brackets"
        else np.column_stack([cells.quantile(u) for u in share.cumsum()[:-1]])
    )
    people, income, _ = cells.below(limits)
    people, income = (
        np.diff(people, prepend=0, append=1),
        np.diff(income, prepend=0, append=cells.mean()[:, None]),
    )
    if table.design == "shares":
        yield "share of income", mean * share, income / cells.mean()[:, None]
        return
    yield ("share of people", share, people) if table.design == "brackets" else ("upper limit", upper, limits)
    if not np.isnan(mean).all():
        yield "mean income", mean, income / people
