"""The density of a return given its log variance: y_r ~ N(0, exp(h_r)), with h (rows, 1)."""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.statespace.observation import density_of


class Returns(NamedTuple):
    square: np.ndarray  # by row; NaN where there is no return

    @classmethod
    def of(cls, returns: np.ndarray) -> "Returns":
        return cls(np.append(np.nan, returns**2))


@density_of(Returns)
def log_likelihood(
    data: Returns,
    rows: np.ndarray,
    h: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    information: np.ndarray,
) -> None:
    square = data.square
    for s in range(rows.shape[0]):
        seen = not math.isnan(square[rows[s]])
        ratio = square[rows[s]] * math.exp(-h[s, 0]) if square[rows[s]] > 0 else 0.0
        value[s] = -0.5 * (LOG_2PI + h[s, 0] + ratio) if seen else 0.0
        if slope.shape[0]:
            slope[s, 0], information[s, 0, 0] = 0.5 * (ratio - 1) if seen else 0.0, 0.5 * ratio
