"""Autoregressions run forwards. Leading axes are over draws, and the last is time."""

from typing import Any

import numpy as np


def levinson(pacf: Any, order: int) -> list[list[Any]]:
    """The coefficients of the best predictor from 0, 1, ... `order` lags. Takes arrays or tensors."""
    found: list[list[Any]] = [[]]
    for m in range(order):
        last, r = found[-1], pacf[..., m]
        found.append([last[j] - r * last[m - 1 - j] for j in range(m)] + [r])
    return found


def extend(past: np.ndarray, pacf: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    """`past` followed by one value for each shock. A past shorter than the order gives fewer lags."""
    order, begin = pacf.shape[-1], past.shape[-1]
    coefficients, path = levinson(pacf, order), np.concatenate([past, shocks], axis=-1)
    for t in range(begin, path.shape[-1]):
        for j, b in enumerate(coefficients[min(t, order)], start=1):
            path[..., t] += b * path[..., t - j]
    return path


def simulate_factors(
    past: np.ndarray, constant: np.ndarray, pacf: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Factors from their past and standard normal noise."""
    return extend(past, pacf, constant[..., None] + noise)


def simulate_errors(pacf: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Stationary errors from standard normal noise."""
    shocks = noise * np.sqrt(variance)[..., None]
    for t in range(pacf.shape[-1]):
        shocks[..., t] /= np.sqrt(np.prod(1 - pacf[..., t:] ** 2, axis=-1))
    return extend(shocks[..., :0], pacf, shocks)
