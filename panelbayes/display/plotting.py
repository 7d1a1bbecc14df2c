"""The look that all figures share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from panelbayes.display.intervals import central

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]  # safe for colour-blind readers
_TICKS_AN_INCH = 1.3  # matplotlib's own choice lets labels with several decimals overlap


def literal(label: Any) -> str:
    """Users' text, with matplotlib's mathematics switched off."""
    return str(label).replace("$", r"\$")


def panels(
    titles: Sequence[Any], columns: int = 3, size: tuple[float, float] = (3.2, 2.4), **options: Any
) -> tuple[Figure, list[Any]]:
    """A grid with one titled panel each. pyplot does not keep the figure, so a notebook shows it once."""
    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    inches = size[0] * columns, size[1] * rows + 0.3
    figure, grid = plt.subplots(rows, columns, figsize=inches, squeeze=False, layout="constrained", **options)
    plt.close(figure)
    axes = list(grid.ravel())
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(literal(title), fontsize=10, loc="left")
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.locator_params(axis="x", nbins=max(3, round(_TICKS_AN_INCH * size[0])))
    for ax in axes[len(titles) :]:
        ax.remove()
    return figure, axes[: len(titles)]


def band(
    ax: Any, x: Any, draws: np.ndarray, colour: str = COLOURS[0], label: Any = None, probability: float = 0.9
) -> None:
    """The median and a central interval of `draws`, whose first axis runs over draws."""
    low, high = central(probability)
    lower, median, upper = pd.DataFrame(draws).quantile([low, 0.5, high]).to_numpy()  # which skips NaN
    ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
    if len(x) == 1:
        ax.vlines(x, lower, upper, color=colour)
    label = None if label is None else literal(label)
    ax.plot(x, median, color=colour, linewidth=1.3, label=label, marker="o" if len(x) == 1 else "")
