"""The regression system's figures for the report."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.display.plotting import COLOURS, literal, panels
from panelbayes.models.sur.layout import Layout

_MAX_RANKS = 400


def coefficients(layout: Layout, beta: np.ndarray, equation: np.ndarray) -> Figure:
    """A panel for each equation, on a scale that its terms share. Intercepts are left out unless alone."""
    terms = np.array(layout.terms)
    spread = np.concatenate([x.std(axis=0) for x in layout.x])
    beta = beta * np.where(terms == "Intercept", 1.0, spread)
    shown = (terms != "Intercept") | (np.bincount(equation)[equation] == 1)
    figure, axes = panels(layout.names, size=(3.6, 1.0 + 0.24 * np.bincount(equation[shown]).max()))
    for g, ax in enumerate(axes):
        own = shown & (equation == g)
        far, near, median, near_top, far_top = np.percentile(beta[:, own], [2.5, 25, 50, 75, 97.5], axis=0)
        heights = np.arange(own.sum())
        ax.axvline(0, color="0.7", linewidth=0.8)
        ax.hlines(heights, far, far_top, color=COLOURS[0], linewidth=1)
        ax.hlines(heights, near, near_top, color=COLOURS[0], linewidth=3)
        ax.plot(median, heights, "o", color=COLOURS[0], markerfacecolor="white", markersize=4)
        ax.set_yticks(heights, [literal(term) for term in terms[own]])
        ax.set_ylim(own.sum() - 0.4, -0.6)
        ax.locator_params(axis="x", nbins=5)
    return figure


def effects(names: list[str], table: pd.DataFrame) -> Figure:
    """`table` has a row for each unit and equation, equations changing fastest."""
    figure, axes = panels(names)
    for g, ax in enumerate(axes):
        own = table.iloc[g :: len(names)].sort_values("mean")
        ranks = np.unique(np.linspace(0, len(own) - 1, _MAX_RANKS).round().astype(int))
        own = own.iloc[ranks]
        ax.axhline(0, color="0.7", linewidth=0.8)
        ax.vlines(ranks + 1, own["lower"], own["upper"], color=COLOURS[0], alpha=0.3, linewidth=0.8)
        ax.plot(ranks + 1, own["mean"], color=COLOURS[0], linewidth=1.3)
        ax.set_xlabel("Rank of unit", fontsize=8)
    return figure
