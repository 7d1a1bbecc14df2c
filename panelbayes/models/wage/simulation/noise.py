"""Random numbers that are a function of who, when and what for, not of the order of asking.

A key is a 64-bit integer. `branch` derives independent keys from it with the SplitMix64 generator,
so one person's numbers do not depend on who else is simulated.
"""

import math

import numpy as np
import pandas as pd

from panelbayes.inference.compiled import kernel
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT

FIRST, EFFECT, SHOCK, HISTORY, TRANSITORY, TYPE = range(6)  # what the numbers are for


def personal(key: np.uint64, people: pd.Index) -> np.ndarray:
    """A key for each identifier. 7 and 7.0 are the same person."""
    labels = people.to_numpy()
    keys = pd.util.hash_array(labels)
    if labels.dtype.kind == "f":
        integral = (labels % 1 == 0) & (np.abs(labels) < 2**53)
        keys[integral] = pd.util.hash_array(labels[integral].astype(np.int64))
    return keys ^ key


@kernel
def branch(key: np.uint64, number: int) -> np.uint64:
    z = key + np.uint64(0x9E3779B97F4A7C15) * np.uint64(number + 1)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def uniform(key: np.uint64, number: int) -> float:
    """Strictly between 0 and 1."""
    return (float(branch(key, number) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def normal(key: np.uint64) -> float:
    """Uses the key's uniforms 1 and 2."""
    return math.sqrt(-2 * math.log(uniform(key, 1))) * math.cos(2 * math.pi * uniform(key, 2))


@kernel
def draw(
    keys: np.ndarray, purpose: int, period: int, laws: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(draws, people) values from `laws`, which is (draws, groups, 3, components), and their components."""
    out = np.empty((laws.shape[0], keys.shape[0]))
    components = np.empty(out.shape, np.uint8)
    for s in range(laws.shape[0]):
        for i in range(keys.shape[0]):
            key, g, k = branch(branch(branch(keys[i], purpose), period), s), group[i], 0
            left = uniform(key, 0) - laws[s, g, WEIGHT, 0]
            while left > 0 and k + 1 < laws.shape[3]:
                k += 1
                left -= laws[s, g, WEIGHT, k]
            out[s, i] = laws[s, g, MEAN, k] + laws[s, g, SCALE, k] * normal(key)
            components[s, i] = k
    return out, components
