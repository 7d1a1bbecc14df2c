"""Parallel tempering: rung r raises some terms of the density to `powers[r]`, and neighbours swap states.

A term may be the likelihood, with powers below one, or a penalty that smooths, with powers above one.
Even and odd pairs take turns, and warm-up spaces the rungs so that all swaps are rejected equally often
(the non-reversible scheme of Syed, Bouchard-Côté, Deligiannidis and Doucet). Rung 0 is the posterior.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.steps import Memory

_FIRST_ROUND = 64  # swaps of each pair before the ladder is first respaced; later rounds double
_MIN_REJECTION = 1e-3  # keeps rungs apart where every swap is accepted


class Ladder(NamedTuple):
    powers: np.ndarray  # (rungs, terms)
    order: np.ndarray  # (rungs,) the replica now on each
    swaps: np.ndarray  # (2, rungs - 1) each pair's tries, and its summed acceptance


def new_ladder(rungs: int, last: Sequence[float]) -> Memory:
    """A `Ladder` whose powers are geometric from one to `last`, and the length of its first round."""
    powers = np.ascontiguousarray(np.geomspace(1.0, last, rungs))
    ladder = Ladder(powers, np.arange(rungs, dtype=np.int64), np.zeros((2, rungs - 1)))
    return ladder._asdict() | {"round": np.array(float(_FIRST_ROUND))}


@kernel
def swap(rng: np.random.Generator, log_terms: np.ndarray, ladder: Ladder) -> None:
    """Offer a swap to the even pairs or to the odd ones, whichever are due. Terms are by replica."""
    (powers, order, swaps), pairs = ladder, len(ladder.order) - 1
    odd = pairs > 1 and swaps[0, 1] < swaps[0, 0]
    for r in range(int(odd), pairs, 2):
        gain = 0.0
        for j in range(powers.shape[1]):
            gain += (powers[r, j] - powers[r + 1, j]) * (log_terms[order[r + 1], j] - log_terms[order[r], j])
        chance = 0.0 if math.isnan(gain) else math.exp(min(gain, 0.0))
        swaps[0, r] += 1.0
        swaps[1, r] += chance
        if rng.random() < chance:
            order[r], order[r + 1] = order[r + 1], order[r]


def acceptance(ladder: Memory) -> np.ndarray:
    """The swap rate of each pair since the ladder last changed."""
    tries, accepted = ladder["swaps"]
    return accepted / np.maximum(tries, 1)


def tune_ladder(ladder: Memory) -> None:
    """When a round ends, move the inner rungs so that rejection is spread evenly. For warm-up only."""
    if ladder["swaps"][0].min() < ladder["round"]:
        return
    barrier = np.concatenate([[0.0], np.cumsum(np.maximum(1 - acceptance(ladder), _MIN_REJECTION))])
    even = np.linspace(0, barrier[-1], len(barrier))
    logs = [np.interp(even, barrier, x) for x in np.log(ladder["powers"]).T]
    ladder["powers"] = np.exp(np.column_stack(logs))
    ladder["swaps"] = np.zeros_like(ladder["swaps"])
    ladder["round"] = np.array(2 * ladder["round"])
