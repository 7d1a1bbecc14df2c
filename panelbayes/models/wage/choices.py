"""Draws of labels for 64 lanes at once, and of a normal value above a top code.

`odds` has a row for each label and one more. Label k's odds in a lane are height exp(exponent), with the
exponent at odds[k, lane] and the height at odds[k, STRIDE + lane].
"""

import math

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT, fast_exp
from panelbayes.models.wage.lanes import LANES, STRIDE, get, put

# Fields of the last row. CHANCE is a uniform number, and LABEL the present label and then the new one.
TOP, TOTAL, CHANCE, LABEL = range(4)

_FAR = 30.0  # standard deviations, beyond which erfc underflows


@kernel
def new_odds(labels: int) -> np.ndarray:
    return np.zeros((labels + 1, 4 * STRIDE))


@kernel
def weigh(odds: np.ndarray) -> None:
    """Turn each height into the label's share of TOTAL. The sum of the odds is TOTAL exp(TOP)."""
    last = odds[-1]
    for i in range(LANES):
        put(last, TOP, i, (-np.inf, 0.0))
    for k in range(odds.shape[0] - 1):
        row = odds[k]
        for i in range(LANES):
            put(last, TOP, i, (np.fmax(row[i], get(last, TOP, i)),))
    for k in range(odds.shape[0] - 1):
        _add_share(odds[k], last)


@kernel
def _add_share(row: np.ndarray, last: np.ndarray) -> None:
    """A function of its own, since inside another loop this one is not vectorised."""
    for i in range(LANES):
        share = get(row, 1, i) * fast_exp(row[i] - get(last, TOP, i))
        put(row, 1, i, (share,))
        put(last, TOTAL, i, (get(last, TOTAL, i) + share,))


@kernel
def reflect(odds: np.ndarray) -> None:
    """After `weigh`, make CHANCE a uniform point in the present LABEL's share, mirrored about the middle.

    Choosing by it keeps the law, and undoes a label's hold on the parameters sooner than a fresh draw.
    """
    last = odds[-1]
    for i in range(LANES):  # TOP is free for the sum
        put(last, TOP, i, (0.0,))
    for k in range(odds.shape[0] - 1):
        row = odds[k]
        for i in range(LANES):
            label, chance = get(last, LABEL, i), get(last, CHANCE, i)
            part = 1.0 if label > k else chance if label == k else 0.0
            put(last, TOP, i, (get(last, TOP, i) + part * get(row, 1, i),))
    for i in range(LANES):
        put(last, CHANCE, i, (1 - get(last, TOP, i) / get(last, TOTAL, i),))


@kernel
def choose(odds: np.ndarray) -> None:
    """After `weigh`, set each lane's LABEL by its CHANCE, which is used up."""
    last = odds[-1]
    for i in range(LANES):
        put(last, CHANCE, i, (get(last, TOTAL, i) * get(last, CHANCE, i), 0.0))
    for k in range(odds.shape[0] - 2):
        row = odds[k]
        for i in range(LANES):
            left = get(last, CHANCE, i) - get(row, 1, i)
            put(last, CHANCE, i, (left, get(last, LABEL, i) + (1.0 if left > 0 else 0.0)))


@kernel
def redraw(table: np.ndarray, labels: np.ndarray, chances: np.ndarray, antithetic: bool) -> np.ndarray:
    """New labels from (2, labels, n) exponents and heights."""
    odds, out = new_odds(table.shape[1]), np.empty(len(labels), np.int64)
    last = odds[-1]
    for begin in range(0, len(labels), LANES):
        size = min(LANES, len(labels) - begin)
        for k in range(table.shape[1]):
            for i in range(size):
                odds[k, i], odds[k, STRIDE + i] = table[0, k, begin + i], table[1, k, begin + i]
        for i in range(size):
            put(last, CHANCE, i, (chances[begin + i], float(labels[begin + i])))
        weigh(odds)
        if antithetic:
            reflect(odds)
        choose(odds)
        for i in range(size):
            out[begin + i] = get(last, LABEL, i)
    return out


@kernel
def components(values: np.ndarray, law: np.ndarray, scale: float, chances: np.ndarray) -> np.ndarray:
    """The labels of errors from a law times `scale`, given uniform `chances`; or else their log densities.

    values: (1, n); or (components, n), if what the error was depends on its component.
    """
    count, odds = values.shape[1], new_odds(law.shape[1])
    out, last = np.empty(count), odds[-1]
    for begin in range(0, count, LANES):
        size = min(LANES, count - begin)
        for k in range(law.shape[1]):
            row, own = odds[k], values[min(k, values.shape[0] - 1), begin : begin + size]
            mean, inverse = scale * law[MEAN, k], 1 / (scale * law[SCALE, k])
            height = law[WEIGHT, k] * inverse
            for i in range(size):
                put(row, 0, i, (-0.5 * ((own[i] - mean) * inverse) ** 2, height))
        weigh(odds)
        if chances.shape[0]:
            for i in range(size):
                put(last, CHANCE, i, (chances[begin + i],))
            choose(odds)
        for i in range(size):
            if chances.shape[0]:
                out[begin + i] = get(last, LABEL, i)
            else:
                out[begin + i] = get(last, TOP, i) + math.log(get(last, TOTAL, i)) - 0.5 * LOG_2PI
    return out


@kernel
def log_tail(z: float) -> float:
    """The log of the chance that a standard normal value exceeds z."""
    if z < _FAR:
        return math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    r = 1 / (z * z)
    return math.log1p(r * (r * (3 - 15 * r) - 1)) - math.log(z) - 0.5 * (z * z + LOG_2PI)


@kernel
def above(mean: float, variance: float, code: float, chance: float) -> float:
    """A normal value above `code`, from a uniform number, by Newton's method on the concave log tail."""
    sd = math.sqrt(variance)
    lowest = (code - mean) / sd
    goal = log_tail(lowest) + math.log1p(-chance)
    z = math.sqrt(-2 * goal)  # to the right of the root, from where no step overshoots
    for _ in range(100):
        tail = log_tail(z)
        step = (goal - tail) * math.exp(tail + 0.5 * (z * z + LOG_2PI))
        z -= step
        if not step > 1e-10:
            break
    return max(mean + sd * z, np.nextafter(code, np.inf))
