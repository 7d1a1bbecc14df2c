"""What warm-up learns for moves of a path, and for a walk of the parameters that carries the path along."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelbayes.inference.steps import Memory

_REBUILDS = (0.03, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6)  # when, in warm-up, the shear is moved to the recent mean
CAREFUL, CAREFUL_DIVISOR = 0.25, 3  # some path moves take shorter steps, which work far out in the tails
_PATH_ACCEPTANCE, _LEAST_LOG_STEP, _MOST_LOG_STEP = 0.8, -8.0, 0.7

_SHORT_DIVISOR = 10
_WALK_ACCEPTANCE = 0.25  # of one cheap step
_CARRIED, _LEAST_LOG_REACH = 0.4, -4  # the acceptance of the exact correction, at which the reach aims

# From a step's Cholesky factor and a count of cheap steps, their acceptance and that of the correction.
type Round = Callable[[np.ndarray, int], tuple[float, float]]


class Effort(NamedTuple):
    """Of a sweep's walk."""

    steps: int = 5  # cheap ones, for each parameter
    rounds: int = 6  # the most exact corrections among which they are shared
    short: int = 2  # further rounds with less reach, again for the tails
    most_log_size: float = 1.5  # of a cheap step


def new_path_memory(units: int, tune: int) -> Memory:
    return {"log_step": np.full(units, -1.0), "calls": np.zeros(()), "tune": np.array(tune)}


def time_to_rebuild(memory: Memory) -> bool:
    return any(int(memory["calls"]) == int(share * memory["tune"]) for share in _REBUILDS)


def tune_path(memory: Memory, units: int | np.ndarray, chances: float | np.ndarray) -> None:
    """The leaps of these units follow their acceptance."""
    log_step = memory["log_step"][units] + gain(memory) * (chances - _PATH_ACCEPTANCE)
    memory["log_step"][units] = np.clip(log_step, _LEAST_LOG_STEP, _MOST_LOG_STEP)


def new_walk_memory(mean: np.ndarray, covariance: np.ndarray, free: np.ndarray) -> Memory:
    """From a guess at each group's posterior, on the scales of the walk."""
    memory = {"mean": mean, "covariance": covariance, "root": roots(covariance, free)}
    memory["log_size"] = np.full(len(mean), math.log(2.4 / math.sqrt(max(1, free.sum()))))
    return memory | {"log_reach": np.ones(len(mean))}


def learn_walk(memory: Memory, values: np.ndarray, weight: float, free: np.ndarray) -> None:
    error = values - memory["mean"]
    memory["mean"] += weight * error
    memory["covariance"] += weight * (error[:, :, None] * error[:, None, :] - memory["covariance"])
    if memory["calls"] % 5 == 0:
        memory["root"] = roots(memory["covariance"], free)


def carry(
    attempt: Round, effort: Effort, memory: Memory, g: int, rng: np.random.Generator, tuning: bool
) -> float:
    """Group g's rounds of delayed acceptance (Christen and Fox, 2005). Returns the corrections' acceptance.

    The reach is the number of cheap steps before a correction; below one it shortens the step.
    """
    budget = effort.steps * int(np.count_nonzero(memory["root"][g].diagonal()))
    reach = math.exp(memory["log_reach"][g])
    steps = math.ceil(reach)
    rounds = min(effort.rounds, max(1, round(budget / steps)))
    root = memory["root"][g] * math.exp(memory["log_size"][g]) * math.sqrt(min(1.0, reach))
    walked, chances = 0.0, []
    kinds = [False] * rounds + [True] * effort.short
    rng.shuffle(kinds)
    for short in kinds:
        rate, chance = attempt(root, math.ceil(steps / _SHORT_DIVISOR) if short else steps)
        walked += 0 if short else rate / rounds
        chances += [chance] if rate > 0 and not short else []
    carried = sum(chances) / len(chances) if chances else _CARRIED
    if tuning:  # the size of a cheap step follows its own acceptance, and the reach that of the corrections
        if reach >= 1 or walked < _WALK_ACCEPTANCE:
            log_size = memory["log_size"][g] + gain(memory) * (walked - _WALK_ACCEPTANCE)
            memory["log_size"][g] = min(effort.most_log_size, log_size)
        log_reach = math.log(reach) + 2 * gain(memory) * (carried - _CARRIED)
        memory["log_reach"][g] = min(math.log(max(budget, 1)), max(_LEAST_LOG_REACH, log_reach))
    return carried if chances else 0.0


def roots(covariance: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Cholesky factors over the free entries. The ridge guards against a short history."""
    block = covariance[:, free][:, :, free] * (1 + 1e-7 * np.eye(free.sum()))
    found = np.zeros_like(covariance)
    found[np.ix_(np.arange(len(found)), free, free)] = np.linalg.cholesky(block)
    return found


def gain(memory: Memory) -> float:
    return 1 / math.sqrt(1 + float(memory["calls"]) / 3)
