"""Figures of shares, factors and contributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from panelbayes.display.plotting import COLOURS, band, literal, panels
from panelbayes.errors import InputError
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.shares import contribution_name

type Spans = list[tuple[Any, Any]]

_COLOURS = dict(zip(["world", "local", "regional"], COLOURS, strict=False))


def spans(layout: Layout, shade: Sequence[Any]) -> Spans:
    """Periods or pairs of them, as stretches of the time axis that reach half a period further each way."""
    found = []
    for entry in shade if np.iterable(shade) and not isinstance(shade, str) else [shade]:
        ends = list(entry) if isinstance(entry, tuple | list | np.ndarray) else [entry, entry]
        if len(ends) != 2:
            raise InputError(f"shade takes periods or (first, last) pairs, not {entry!r}.")
        first, last = layout.ends(ends)
        a, b, c, d = layout.grid.coords(np.array([first - 1, first, last, last + 1]))
        found.append((a + (b - a) / 2, c + (d - c) / 2))
    return found


def shares(table: pd.DataFrame, levels: Sequence[str], what: str) -> Figure:
    groups, offsets = table.index.unique(0), 0.24 * (np.arange(len(levels)) - (len(levels) - 1) / 2)
    figure, axes = panels(list(groups), columns=3 if len(groups) < 10 else 4, sharey=True)
    for ax, group in zip(axes, groups, strict=True):
        for offset, part in zip(offsets, levels, strict=True):
            rows, colour = table.loc[group].xs(part, level=-1), _COLOURS[part]
            x = np.arange(len(rows)) + offset
            ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1.2)
            ax.plot(x, rows["median"], "o", color=colour, markersize=3.5, label=part.capitalize())
        ticks = np.arange(0, len(rows), -(-len(rows) // 12))
        labels = [literal(label) for label in rows.index[ticks]]
        slanted = {"rotation": 35, "ha": "right"} if max(map(len, labels)) > 3 else {}
        ax.set_xticks(ticks, labels, **slanted)
        ax.set_ylim(0, 100)
    figure.supxlabel(literal(table.index.names[1]), fontsize=9)
    figure.supylabel(literal(what), fontsize=9)
    _legend(figure, axes[0])
    return figure


def factors(layout: Layout, paths: np.ndarray, probability: float, shaded: Spans) -> Figure:
    figure, axes = panels(layout.factor_names, columns=4 if paths.shape[1] % 3 else 3, size=(3.2, 2.0))
    for k, ax in enumerate(axes):
        times = _time_axis(ax, layout, shaded)
        band(ax, times, paths[:, k], _COLOURS[layout.factor_blocks[k].level], probability=probability)
    return figure


def contributions(layout: Layout, table: pd.DataFrame, group: Any, shaded: Spans) -> Figure:
    rows = table.loc[group]
    names = rows.index.unique(0)
    titles = [f"{group}, {layout.keys.names[1]} {name}" for name in names]
    figure, axes = panels(titles, size=(3.4, 2.1))
    for ax, name in zip(axes, names, strict=True):
        times, own = _time_axis(ax, layout, shaded), rows.loc[name]
        ax.plot(times, own["observed"], ".-", color="0.15", linewidth=0.8, markersize=3, label="Data")
        for level, style in zip(
            layout.levels, ["-", "-.", "--"] if layout.regional else ["-", "--"], strict=True
        ):
            column = contribution_name(layout, level)
            label = column.replace("_", " ").capitalize()
            ax.plot(times, own[column], style, color=_COLOURS[level], linewidth=1.3, label=label)
    _legend(figure, axes[0])
    return figure


def _time_axis(ax: Any, layout: Layout, shaded: Spans) -> np.ndarray:
    times = layout.grid.coords(layout.times)
    for begin, end in shaded:
        ax.axvspan(begin, end, color="0.88", linewidth=0, zorder=0)
    ax.set_xlim(times[0], times[-1])
    if layout.grid.frequency is None:
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    else:
        ax.tick_params(axis="x", labelrotation=35)
    return times


def _legend(figure: Figure, ax: Any) -> None:
    handles = ax.get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
