"""The density of a return given its log variance h (rows, 1): N(0, exp(h_r)), or Student's t as wide."""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.statespace.observation import advance_of, density_of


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


class Residuals(NamedTuple):
    """For a filter, with the variance factors integrated out. Its law has a phi of one in every row."""

    value: np.ndarray  # by row, the return less its mean; NaN where there is none
    nu: float  # infinite for normal errors
    phi: np.ndarray  # by row, that of the next one
    push: float  # sigma times leverage


@density_of(Residuals)
def marginal_likelihood(
    data: Residuals,
    rows: np.ndarray,
    h: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    information: np.ndarray,
) -> None:
    residual, nu, constant = data.value, data.nu, -0.5 * LOG_2PI
    if nu < np.inf:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * (nu - 2))
    for s in range(rows.shape[0]):
        square = residual[rows[s]] ** 2
        seen, ratio = not math.isnan(square), square * math.exp(-h[s, 0]) if square > 0 else 0.0
        penalty, pull, bend = ratio, ratio, ratio
        if nu < np.inf:
            penalty, pull = (nu + 1) * math.log1p(ratio / (nu - 2)), (nu + 1) * ratio / (nu - 2 + ratio)
            bend = pull * (nu - 2) / (nu - 2 + ratio)
        value[s] = constant - 0.5 * (h[s, 0] + penalty) if seen else 0.0
        if slope.shape[0]:
            slope[s, 0], information[s, 0, 0] = 0.5 * (pull - 1) if seen else 0.0, 0.5 * bend


@advance_of(Residuals)
def next_mean(rng: np.random.Generator, data: Residuals, row: int, h: np.ndarray) -> None:
    """phi h, and the leverage of a draw of the return's normal part."""
    residual, nu, phi = data.value[row], data.nu, data.phi[row]
    for k in range(h.shape[0]):
        error = 0.0
        if data.push != 0 and not math.isnan(residual):
            error = residual * math.exp(-0.5 * h[k, 0])
            if nu < np.inf:
                error *= math.sqrt(2 * rng.standard_gamma((nu + 1) / 2) / (nu - 2 + error * error))
        h[k, 0] = phi * h[k, 0] + data.push * error
