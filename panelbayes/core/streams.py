"""Random numbers that no two fits share, even if they were given the same seed.

Users subtract the draws of one fit from those of another, say two countries' Ginis. Noise that the two had in
common would cancel, and the difference would look surer than it is. So a stream depends on the outcome too.
"""

from typing import Any

import numpy as np

from panelbayes.core.identity import digest


def fingerprint(outcome: np.ndarray) -> str:
    """Of the values that are known, in single precision, which a file's rounding seldom changes."""
    with np.errstate(over="ignore"):
        return digest(outcome[~np.isnan(outcome)].astype(np.float32) + np.float32(0))


def seed(*parts: Any) -> int:
    """A seed that TOML and JSON hold exactly, and that is unrelated to that of any other parts."""
    return int(digest(*parts)[:13], 16)
