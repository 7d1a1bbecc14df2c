"""The posterior of the outcomes in gaps and behind top codes."""

import numpy as np
import pandas as pd

from panelbayes.display.intervals import COLUMNS, describe
from panelbayes.inference.graph import Draws, each
from panelbayes.models.wage import latents
from panelbayes.models.wage.layout import Layout
from panelbayes.models.wage.records import Panel, Parameters
from panelbayes.models.wage.target import outcomes_of

_HELD_VALUES = 2e7  # draws x rows in memory at once


def table(
    layout: Layout, draws: Draws, free: list[str], probability: float, rng: np.random.Generator
) -> pd.DataFrame:
    """A row for each unknown outcome, drawn afresh unless `draws` kept them. free: the graph's variables."""
    panel = layout.panel
    cells, gaps = panel.unknown, panel.gaps
    if {"y_unobserved", "y_excess"} & set(free) <= set(draws) and len(cells):
        stored = [outcomes_of(panel, gaps, state)[cells] for state in each(draws)]
        rows = describe(np.array(stored), probability)
    else:
        rows = _redrawn(rng, panel, Parameters.each(draws), probability)
    units = layout.units[layout.unit[layout.cell_spell[cells]]]
    index = pd.MultiIndex.from_arrays([units, layout.equations.grid.labels(layout.cell_time[cells])])
    found = pd.DataFrame(rows, index, COLUMNS).reset_index(allow_duplicates=True)
    if len(panel.code):
        found.insert(2, "censored", ~np.isnan(panel.outcomes[cells]), allow_duplicates=True)
    return found


def _redrawn(
    rng: np.random.Generator, panel: Panel, values: list[Parameters], probability: float
) -> np.ndarray:
    """The summaries of new draws, made for a part of the panel at a time."""
    sweeps, found = latents.affordable_sweeps(panel, len(values)), []
    for _, part in panel.parts(int(_HELD_VALUES / len(values))):
        own, drawn = part.unknown, latents.redraw(rng, part, values, sweeps)
        found.append(describe(np.array([path.outcomes[own] for _, path in drawn]), probability))
    return np.vstack(found)
