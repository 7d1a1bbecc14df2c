"""Random numbers that no two fits share, even if they were given the same seed.

Users subtract the draws of one fit from those of another, say two countries' Ginis. Noise that the two had in
common would cancel, and the difference would look surer than it is. So a stream depends on the outcome too.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from panelbayes.core.identity import digest

_DIGITS = 4  # few enough that rounding in a file seldom shows


def fingerprint(series: Iterable[np.ndarray]) -> str:
    """Of the length, skewness and kurtosis of each series, which neither order nor currency changes."""
    return digest(sorted(_shape(values[np.isfinite(values)]) for values in series))


def _shape(values: np.ndarray) -> list[float]:
    if not len(values) or not np.ptp(values):
        return [len(values)]
    z = (values - values.mean()) / np.ptp(values)
    z /= z.std()
    square = z * z
    return [len(z), *(round(float(x.mean()), _DIGITS) + 0.0 for x in (square * z, square * square))]


def seed(*parts: Any) -> int:
    """A seed that TOML and JSON hold exactly, and that is unrelated to that of any other parts."""
    return int(digest(*parts)[:13], 16)
