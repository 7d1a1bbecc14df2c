"""The filter of `kalman`, run on 64 spells side by side.

One spell's filter must wait for each division. Spells of about one length, taken period by period, keep the
processor's vector units busy instead. The compiler vectorises a loop only if it can see that nothing
overlaps, so all fields of a period lie in one array, at constant distances:

    tape[t, field * STRIDE + lane]    period t of a block; period 0 holds only the first belief
    own[field * STRIDE + lane]        what a spell carries through its periods
"""

import math

import numpy as np

from panelbayes.inference.compiled import borrowing, inlined, kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE
from panelbayes.models.wage import kalman
from panelbayes.models.wage.kalman import Ahead, Belief, Evidence, Period
from panelbayes.models.wage.records import Given, persistence

LANES = 64
STRIDE = LANES + 8  # a power of two would put all fields in the same few cache lines

# Fields of the tape. From RHO on, five describe the components that the labels name.
Y, SEEN, LEVEL, RHO, _MEAN, _SCALE, _ERROR_MEAN, _ERROR_SCALE = range(8)
SHOCK_SIZE, TRANSITORY_SIZE, SHOCK_LABEL, TRANSITORY_LABEL = range(8, 12)
BELIEF, SPARE, _TAPE = 12, 21, 26  # the spare fields hold `Ahead`
# Fields of `own`, after which a kernel may use _SCRATCH more from FREE on.
TYPE_SCALE, PHI, CONSTANT, _PRODUCT, _COUNT, _EVIDENCE, FREE = 0, 1, 2, 3, 4, 5, 11
_SCRATCH, NO_LABEL = 20, -1.0
_NUMBERS = np.arange(256.0)  # a label as a float, sooner than by conversion
_LOG_EVERY = 8  # periods, in which a product of precisions cannot overflow


@inlined
def get(row: np.ndarray, field: int, i: int) -> float:
    return row[field * STRIDE + i]


@inlined
def put(row: np.ndarray, field: int, i: int, values: tuple[float, ...]) -> None:
    """Write consecutive fields."""
    for j in range(len(values)):
        row[(field + j) * STRIDE + i] = values[j]


@inlined
def three(row: np.ndarray, field: int, i: int) -> tuple[float, float, float]:
    return get(row, field, i), get(row, field + 1, i), get(row, field + 2, i)


@inlined
def belief_at(row: np.ndarray, field: int, i: int) -> Belief:
    return Belief(*(three(row, field, i) + three(row, field + 3, i) + three(row, field + 6, i)))


@inlined
def ahead_at(row: np.ndarray, i: int) -> Ahead:
    return Ahead(get(row, SPARE, i), get(row, SPARE + 1, i), *three(row, SPARE + 2, i))


@inlined
def evidence_at(own: np.ndarray, i: int) -> Evidence:
    return Evidence(*(three(own, _EVIDENCE, i) + three(own, _EVIDENCE + 3, i)))


@inlined
def period_with(row: np.ndarray, own: np.ndarray, i: int, pair: tuple[float, ...]) -> Period:
    """A period, if its components had this rho, mean and scale, and this mean and scale."""
    (y, seen, level), s = three(row, Y, i), get(own, TYPE_SCALE, i)
    size, error_size = s * get(row, SHOCK_SIZE, i), s * get(row, TRANSITORY_SIZE, i)
    moments = size * pair[1], (size * pair[2]) ** 2, error_size * pair[3], (error_size * pair[4]) ** 2
    return Period(y, seen, level + get(own, CONSTANT, i), pair[0], *moments)


@inlined
def components_at(row: np.ndarray, i: int) -> tuple[float, ...]:
    return (*three(row, RHO, i), get(row, _ERROR_MEAN, i), get(row, _ERROR_SCALE, i))


@inlined
def period_at(row: np.ndarray, own: np.ndarray, i: int) -> Period:
    return period_with(row, own, i, components_at(row, i))


@kernel
def prepare(start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spells in order of falling length, and room for one block's `tape` and `own`."""
    spells, longest = start.shape[0] - 1, 0
    for i in range(spells):
        longest = max(longest, start[i + 1] - start[i])
    place, order = np.zeros(longest + 2, np.int64), np.empty(spells, np.int64)
    for i in range(spells):
        place[longest + 1 - (start[i + 1] - start[i])] += 1
    for j in range(longest):
        place[j + 1] += place[j]
    for i in range(spells):
        j = longest - (start[i + 1] - start[i])
        order[place[j]] = i
        place[j] += 1
    tape = np.empty((longest + 1, _TAPE * STRIDE))
    for t in range(longest + 1):
        for i in range(LANES):
            put(tape[t], SHOCK_SIZE, i, (1.0, 1.0))
    return order, tape, np.zeros((FREE + _SCRATCH) * STRIDE)


@inlined
def reaching(start: np.ndarray, spells: np.ndarray, t: int) -> int:
    """How many of a block's spells have a period t. They are its first."""
    count = spells.shape[0]
    while count and start[spells[count - 1] + 1] - start[spells[count - 1]] < t:
        count -= 1
    return count


@inlined
def _either(label: float, values: tuple[float, float]) -> float:
    """The first component's value or the second's, by a sum: a choice would become a slow masked store."""
    return values[0] + (1.0 if label == 1 else 0.0) * (values[1] - values[0])


@borrowing
def apply_labels(row: np.ndarray, rhos: np.ndarray, shock: np.ndarray, transitory: np.ndarray) -> None:
    """Set a period's components from its labels: the first two in one pass, and then any others."""
    k, j = min(1, shock.shape[1] - 1), min(1, transitory.shape[1] - 1)
    rho, mean, scale = (
        (rhos[0], rhos[k]),
        (shock[MEAN, 0], shock[MEAN, k]),
        (shock[SCALE, 0], shock[SCALE, k]),
    )
    offset, spread = (transitory[MEAN, 0], transitory[MEAN, j]), (transitory[SCALE, 0], transitory[SCALE, j])
    for i in range(LANES):
        label, second = get(row, SHOCK_LABEL, i), get(row, TRANSITORY_LABEL, i)
        kept = _either(label, rho) * (0.0 if label == NO_LABEL else 1.0)
        own = kept, _either(label, mean), _either(label, scale)
        put(row, RHO, i, (*own, _either(second, offset), _either(second, spread)))
    for k in range(2, shock.shape[1]):
        more = rhos[k] - rho[0], shock[MEAN, k] - mean[0], shock[SCALE, k] - scale[0]
        for i in range(LANES):
            mine, (a, b, c) = 1.0 if get(row, SHOCK_LABEL, i) == k else 0.0, three(row, RHO, i)
            put(row, RHO, i, (a + mine * more[0], b + mine * more[1], c + mine * more[2]))
    for k in range(2, transitory.shape[1]):
        shift, widening = transitory[MEAN, k] - offset[0], transitory[SCALE, k] - spread[0]
        for i in range(LANES):
            mine, (_, b, c) = 1.0 if get(row, TRANSITORY_LABEL, i) == k else 0.0, three(row, _SCALE, i)
            put(row, _ERROR_MEAN, i, (b + mine * shift, c + mine * widening))


@kernel
def load(tape: np.ndarray, own: np.ndarray, spells: np.ndarray, given: Given) -> np.ndarray:
    """Copy a block's spells into the lanes, and return the part of the tape that they fill.

    A lane whose spell has ended has no labels, and sees nothing more.
    """
    start = given.panel.start
    tape = tape[: start[spells[0] + 1] - start[spells[0]] + 1]
    _fill(tape, own, spells, given, persistence(given.p), np.empty((2, LANES), np.uint64))
    return tape


@borrowing
def _fill(
    tape: np.ndarray, own: np.ndarray, spells: np.ndarray, given: Given, rhos: np.ndarray, places: np.ndarray
) -> None:
    panel, p, means, labels = given
    start, y, level, rows, cells, first = panel.start, panel.y, means.level, places[0], places[1], tape[0]
    shocks, errors, shock_size, error_size = labels.shock, labels.transitory, *means[2:]
    for i in range(LANES):
        spell = spells[min(i, spells.shape[0] - 1)]
        rows[i], cells[i] = start[spell], start[spell] + spell + 1
        put(own, TYPE_SCALE, i, (p.types[SCALE, labels.type[spell]], p.phi[panel.group[spell]], 0.0))
        put(first, BELIEF, i, kalman.known(means.first[spell], 0.0))
    for t in range(tape.shape[0] - 1):
        row, count, step = tape[t + 1], reaching(start, spells, t + 1), np.uint64(t)
        for i in range(count):
            n = rows[i] + step
            put(row, Y, i, (y[n],))
            put(row, LEVEL, i, (level[n],))
            put(row, SHOCK_LABEL, i, (_NUMBERS[shocks[n]], _NUMBERS[errors[cells[i] + step]]))
        for i in range(count, LANES):
            put(row, Y, i, (np.nan, 0.0, 0.0))
            put(row, SHOCK_LABEL, i, (NO_LABEL, NO_LABEL))
        for i in range(count if shock_size.shape[0] else 0):
            put(row, SHOCK_SIZE, i, (shock_size[rows[i] + step],))
        for i in range(count if error_size.shape[0] else 0):
            put(row, TRANSITORY_SIZE, i, (error_size[cells[i] + step],))
        _mark_gaps(row)
        apply_labels(row, rhos[min(t, 1)], p.shock, p.transitory)


@borrowing
def _mark_gaps(row: np.ndarray) -> None:
    for i in range(LANES):
        value = get(row, Y, i)
        put(row, Y, i, (np.fmax(value, 0.0) + np.fmin(value, 0.0), 1.0 if value == value else 0.0))


@borrowing
def advance(last: np.ndarray, row: np.ndarray, own: np.ndarray, gamma: float) -> None:
    """One period of the filter in every lane."""
    for i in range(LANES):
        now = period_at(row, own, i)
        belief = kalman.predict(belief_at(last, BELIEF, i), now, gamma, get(own, PHI, i))
        innovation, precision = kalman.news(belief, now)
        put(row, BELIEF, i, kalman.observe(belief, innovation, precision))
        put(own, _EVIDENCE, i, kalman.accumulate(evidence_at(own, i), belief, innovation, precision))
        put(
            own,
            _PRODUCT,
            i,
            (get(own, _PRODUCT, i) * (precision + (1 - now.seen)), get(own, _COUNT, i) + now.seen),
        )


@borrowing
def forward(tape: np.ndarray, own: np.ndarray, gamma: float) -> None:
    """Filter a loaded block. `evidence_at` then gives the likelihood of each spell's later periods."""
    for i in range(LANES):
        put(own, _PRODUCT, i, (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    for t in range(1, tape.shape[0]):
        advance(tape[t - 1], tape[t], own, gamma)
        for i in range(LANES if t % _LOG_EVERY == 0 or t == tape.shape[0] - 1 else 0):
            product, count, constant = three(own, _PRODUCT, i)
            put(own, _PRODUCT, i, (1.0, 0.0, constant + 0.5 * (math.log(product) - count * LOG_2PI)))


@kernel
def evidence(given: Given, every_type: bool) -> np.ndarray:
    """`Evidence` as (1, spells, 6); or as (types, spells, 6), for each type that a spell might have."""
    panel, p = given.panel, given.p
    order, room, own = prepare(panel.start)
    out = np.empty((p.types.shape[1] if every_type else 1, order.shape[0], 6))
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape = load(room, own, spells, given)
        for s in range(out.shape[0]):
            for i in range(LANES if every_type else 0):
                put(own, TYPE_SCALE, i, (p.types[SCALE, s],))
            forward(tape, own, p.gamma)
            for i in range(spells.shape[0]):
                for j in range(6):
                    out[s, spells[i], j] = get(own, _EVIDENCE + j, i)
    return out
