"""Central intervals of draws, in the one form that all results use."""

from typing import Any

import numpy as np
import pandas as pd

from panelbayes.errors import InputError

COLUMNS = ["mean", "sd", "lower", "median", "upper"]


def central(probability: float) -> tuple[float, float]:
    """The quantiles that bound a central interval."""
    if not isinstance(probability, float) or not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1, not {probability!r}.")
    return (1 - probability) / 2, (1 + probability) / 2


def describe(draws: np.ndarray, probability: float) -> np.ndarray:
    """A row of COLUMNS for each element of a draw. The first axis runs over draws."""
    (lower, upper), flat = central(probability), draws.reshape(len(draws), -1)
    sd = flat.std(axis=0, ddof=int(len(flat) > 1))
    return np.column_stack([flat.mean(axis=0), sd, *np.quantile(flat, [lower, 0.5, upper], axis=0)])


def interval_table(draws: np.ndarray, probability: float, index: Any) -> pd.DataFrame:
    return pd.DataFrame(describe(draws, probability), index, COLUMNS)
