"""The later periods of each spell given its u and its effect: their labels, censored outcomes and states.

With the Kalman filter behind it and the information filter ahead, a period knows all that the others say.
`heads` is the pair of u and the effects.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage import choices, kalman, lanes
from panelbayes.models.wage.lanes import BELIEF, LANES, SPARE, ahead_at, belief_at, get, period_at, put
from panelbayes.models.wage.records import Given, Labels, Parameters, persistence


@kernel
def _load(
    room: np.ndarray, own: np.ndarray, spells: np.ndarray, given: Given, heads: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """`lanes.load`, with u and the effect fixed, and nothing ahead of the last period."""
    tape, (u, effects) = lanes.load(room, own, spells, given), heads
    first, final = tape[0], tape[-1]
    for i in range(spells.shape[0]):
        spell = spells[i]
        put(own, lanes.CONSTANT, i, (get(own, lanes.PHI, i) * u[spell] + effects[spell],))
        put(first, BELIEF, i, kalman.known(get(first, BELIEF, i) + u[spell], u[spell]))
    for i in range(LANES):
        put(final, SPARE, i, (0.0, 0.0, 0.0, 0.0, 0.0))
    return tape


@kernel
def _look_back(last: np.ndarray, row: np.ndarray, own: np.ndarray, gamma: float) -> None:
    for i in range(LANES):
        put(last, SPARE, i, kalman.look_back(ahead_at(row, i), period_at(row, own, i), gamma))


@kernel
def _look_ahead(tape: np.ndarray, own: np.ndarray, gamma: float) -> None:
    """Fill in what lies ahead of each period."""
    for t in range(tape.shape[0] - 1, 1, -1):
        _look_back(tape[t - 1], tape[t], own, gamma)


class _Options(NamedTuple):
    """The pairs of labels among which a period chooses."""

    errors: int  # how many transitory labels; with 1, each lane holds the one that it has
    parts: np.ndarray  # (2, pairs, 5) as in `lanes.period_with`, in the second period and later
    weights: np.ndarray  # (2, pairs) in a gap, and where the outcome is seen


@kernel
def _options(p: Parameters, errors: int) -> _Options:
    """A gap has no transitory label, since the joint move sums it out. It stays 0."""
    shock, error, pairs, rhos = p.shock, p.transitory, p.shock.shape[1] * errors, persistence(p)
    parts, weights = np.empty((2, pairs, 5)), np.empty((2, pairs))
    for pair in range(pairs):
        k, j = divmod(pair, errors)
        weights[0, pair] = 0.0 if j else shock[WEIGHT, k]
        weights[1, pair] = shock[WEIGHT, k] * (error[WEIGHT, j] if errors > 1 else 1.0)
        for side in range(2):
            own = rhos[side, k], shock[MEAN, k], shock[SCALE, k], error[MEAN, j], error[SCALE, j]
            for field in range(5):
                parts[side, pair, field] = own[field]
    return _Options(errors, parts, weights)


@kernel
def _weigh(
    odds: np.ndarray,
    last: np.ndarray,
    row: np.ndarray,
    own: np.ndarray,
    gamma: float,
    pair: tuple[float, ...],
) -> None:
    """The likelihood of this and all later outcomes in every lane, times the weight of a pair of components.

    pair: its five parts, its two weights, and 1 if the lane's own transitory component is held, or else 0.
    """
    rho, mean, scale, offset, spread, gap_weight, weight, held = pair
    for i in range(LANES):
        x = lanes.components_at(row, i)
        parts = rho, mean, scale, offset + held * (x[3] - offset), spread + held * (x[4] - spread)
        now = lanes.period_with(row, own, i, parts)
        belief = kalman.predict(belief_at(last, BELIEF, i), now, gamma, 0.0)
        innovation, precision = kalman.news(belief, now)
        seen = kalman.observe(belief, innovation, precision)
        exponent, shrink, _, _ = kalman.combine(seen, ahead_at(row, i))
        height = (weight if now.seen else gap_weight) * math.sqrt(shrink * (precision + (1 - now.seen)))
        put(odds, 0, i, (exponent - 0.5 * innovation * innovation * precision, height))


@kernel
def _weigh_pairs(
    odds: np.ndarray, tape: np.ndarray, own: np.ndarray, t: int, gamma: float, options: _Options
) -> None:
    """The odds of each pair in period t, and the present pair as LABEL."""
    (errors, parts, weights), last, row, picks = options, tape[t - 1], tape[t], odds[-1]
    held = 1.0 if errors == 1 else 0.0
    for pair in range(parts.shape[1]):
        x, chances = parts[min(t - 1, 1), pair], (weights[0, pair], weights[1, pair], held)
        _weigh(odds[pair], last, row, own, gamma, (x[0], x[1], x[2], x[3], x[4], *chances))
    choices.weigh(odds)
    for i in range(LANES):
        second = (1 - held) * get(row, lanes.TRANSITORY_LABEL, i) * get(row, lanes.SEEN, i)
        put(picks, choices.LABEL, i, (get(row, lanes.SHOCK_LABEL, i) * errors + second,))


@kernel
def _adopt(picks: np.ndarray, row: np.ndarray, count: int, errors: int) -> None:
    """Give a period the labels that were chosen, in the first `count` lanes."""
    for i in range(LANES):
        component = np.floor((get(picks, choices.LABEL, i) + 0.5) / errors)
        put(row, lanes.SHOCK_LABEL, i, (component if i < count else lanes.NO_LABEL,))
    for i in range(LANES if errors > 1 else 0):
        pair = get(picks, choices.LABEL, i)
        put(row, lanes.TRANSITORY_LABEL, i, (pair - errors * np.floor((pair + 0.5) / errors),))


@kernel
def _unload(tape: np.ndarray, spells: np.ndarray, start: np.ndarray, labels: Labels) -> None:
    shocks, errors = labels.shock, labels.transitory
    for i in range(spells.shape[0]):
        spell = spells[i]
        for n in range(start[spell], start[spell + 1]):
            t = n - start[spell] + 1
            shocks[n] = tape[t, lanes.SHOCK_LABEL * lanes.STRIDE + i]
            errors[n + spell + 1] = tape[t, lanes.TRANSITORY_LABEL * lanes.STRIDE + i]


@kernel
def scan(chances: np.ndarray, given: Given, heads: tuple[np.ndarray, np.ndarray], antithetic: bool) -> None:
    """Redraw in place each period's pair of labels, and then its outcome if that is censored, with the states
    integrated out (Gerlach, Carter and Kohn, 2000). Given the states a label would hardly ever change.

    chances: (1, cells) uniform numbers, or (2, cells) with a top code.
    """
    panel, p, _, labels = given
    start, rhos, code, options = panel.start, persistence(p), panel.code, _options(p, p.transitory.shape[1])
    (order, room, own), odds = lanes.prepare(start), choices.new_odds(options.parts.shape[1])
    picks, firsts = odds[-1], np.empty(LANES, np.int64)
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape = _load(room, own, spells, given, heads)
        _look_ahead(tape, own, p.gamma)
        for i in range(spells.shape[0]):
            firsts[i] = start[spells[i]] + spells[i]
        for t in range(1, tape.shape[0]):
            last, row, count = tape[t - 1], tape[t], lanes.reaching(start, spells, t)
            if odds.shape[0] > 2:
                _weigh_pairs(odds, tape, own, t, p.gamma, options)
                for i in range(count):
                    put(picks, choices.CHANCE, i, (chances[0, firsts[i] + t],))
                if antithetic:
                    choices.reflect(odds)
                choices.choose(odds)
                _adopt(picks, row, count, options.errors)
                lanes.apply_labels(row, rhos[min(t - 1, 1)], p.shock, p.transitory)
            for i in range(count if code.shape[0] else 0):
                cell, n = firsts[i] + t, firsts[i] - spells[i] + t - 1
                if panel.y[n] >= code[cell]:
                    now = period_at(row, own, i)
                    belief = kalman.predict(belief_at(last, BELIEF, i), now, p.gamma, 0.0)
                    _, _, w, variance = kalman.combine(belief, ahead_at(row, i))
                    panel.y[n] = choices.above(
                        w + now.offset, variance + now.noise, code[cell], chances[1, cell]
                    )
                    put(row, lanes.Y, i, (panel.y[n],))
            lanes.advance(last, row, own, p.gamma)
        _unload(tape, spells, start, labels)


@kernel
def drag(
    chances: np.ndarray,
    here: Given,
    there: Given,
    heads: tuple[np.ndarray, np.ndarray],
    backward: bool,
) -> float:
    """A scan of the shocks' labels that changes their law too: each label is reflected under the parameters
    `here`, and read off under those `there`, whose labels change in place.

    The way back scans in the other direction, and meets the same labels around each period. Returns the log
    of the Metropolis ratio of the later periods. It varies only as far as labels depend on their neighbours,
    which is far less than a ratio at fixed labels would.
    """
    start, p, q, total = here.panel.start, here.p, there.p, 0.0
    (order, room, own), (_, new_room, new_own) = lanes.prepare(start), lanes.prepare(start)
    options, new_options = _options(p, 1), _options(q, 1)
    weights, new_weights, rhos, new_rhos = p.shock[WEIGHT], q.shock[WEIGHT], persistence(p), persistence(q)
    odds, new_odds = choices.new_odds(len(weights)), choices.new_odds(len(weights))
    picks, new_picks, ratios = odds[-1], new_odds[-1], np.ones(LANES)
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape, new = _load(room, own, spells, here, heads), _load(new_room, new_own, spells, there, heads)
        total -= _log_likelihood(tape, own, len(spells), p.gamma)
        if backward:
            lanes.forward(new, new_own, q.gamma)
        else:
            _look_ahead(tape, own, p.gamma)
            _look_ahead(new, new_own, q.gamma)
        for turn in range(1, tape.shape[0]):
            t = tape.shape[0] - turn if backward else turn
            row, new_row, count = tape[t], new[t], lanes.reaching(start, spells, t)
            _weigh_pairs(odds, tape, own, t, p.gamma, options)
            _weigh_pairs(new_odds, new, new_own, t, q.gamma, new_options)
            for i in range(count):
                put(picks, choices.CHANCE, i, (chances[0, start[spells[i]] + spells[i] + t],))
            choices.reflect(odds)
            for i in range(LANES):
                put(new_picks, choices.CHANCE, i, (get(picks, choices.CHANCE, i),))
            choices.choose(new_odds)
            for i in range(count):  # each label's chance over its weight
                old, chosen = int(get(picks, choices.LABEL, i)), int(get(new_picks, choices.LABEL, i))
                at = lanes.STRIDE + i
                back = odds[old, at] * get(new_picks, choices.TOTAL, i) * new_weights[chosen]
                ratios[i] *= back / (new_odds[chosen, at] * get(picks, choices.TOTAL, i) * weights[old])
                if not 1e-100 < ratios[i] < 1e100:
                    total, ratios[i] = total + math.log(ratios[i]), 1.0
            _adopt(new_picks, row, count, 1)
            _adopt(new_picks, new_row, count, 1)
            lanes.apply_labels(row, rhos[min(t - 1, 1)], p.shock, p.transitory)
            lanes.apply_labels(new_row, new_rhos[min(t - 1, 1)], q.shock, q.transitory)
            if not backward:
                lanes.advance(tape[t - 1], row, own, p.gamma)
                lanes.advance(new[t - 1], new_row, new_own, q.gamma)
            elif t > 1:
                _look_back(tape[t - 1], row, own, p.gamma)
                _look_back(new[t - 1], new_row, new_own, q.gamma)
        total += _log_likelihood(new, new_own, len(spells), q.gamma)
        _unload(new, spells, start, there.labels)
    return total + np.log(ratios).sum()


@kernel
def _log_likelihood(tape: np.ndarray, own: np.ndarray, count: int, gamma: float) -> float:
    lanes.forward(tape, own, gamma)
    total = 0.0
    for i in range(count):
        total += lanes.evidence_at(own, i).constant
    return total


@kernel
def draw_path(
    normals: np.ndarray,
    given: Given,
    heads: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """An exact draw of w in every cell, given labels, u, effects and a standard normal number a cell."""
    panel, p = given.panel, given.p
    start, out, gamma = panel.start, np.empty(normals.shape[0]), p.gamma
    (order, room, own), firsts = lanes.prepare(start), np.empty(LANES, np.int64)
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape = _load(room, own, spells, given, heads)
        _look_ahead(tape, own, gamma)
        for i in range(spells.shape[0]):
            firsts[i] = start[spells[i]] + spells[i]
            out[firsts[i]] = get(tape[0], BELIEF, i)
        for t in range(1, tape.shape[0]):
            last, row, count = tape[t - 1], tape[t], lanes.reaching(start, spells, t)
            for i in range(count):
                put(own, lanes.FREE, i, (normals[firsts[i] + t],))
            for i in range(LANES):
                w, e, z = get(last, BELIEF, i), get(last, BELIEF + 1, i), get(own, lanes.FREE, i)
                put(
                    row,
                    BELIEF,
                    i,
                    kalman.draw_state(w, e, period_at(row, own, i), ahead_at(row, i), gamma, z),
                )
            for i in range(count):
                out[firsts[i] + t] = get(row, BELIEF, i)
    return out
