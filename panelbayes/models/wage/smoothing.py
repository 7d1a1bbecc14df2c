"""The later periods of each spell given its u and its effect: their labels, censored outcomes and states.

Both kernels first run the information filter backwards, so that each period knows what follows it.
"""

import math

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage import choices, kalman, lanes
from panelbayes.models.wage.lanes import BELIEF, LANES, SPARE, ahead_at, belief_at, get, period_at, put
from panelbayes.models.wage.records import Given, persistence


@kernel
def _look_back(
    tape: np.ndarray, own: np.ndarray, spells: np.ndarray, u: np.ndarray, effects: np.ndarray, gamma: float
) -> None:
    """Fix u and the effect in a loaded block, and fill in what lies ahead of each period."""
    first, final = tape[0], tape[-1]
    for i in range(spells.shape[0]):
        spell = spells[i]
        put(own, lanes.CONSTANT, i, (get(own, lanes.PHI, i) * u[spell] + effects[spell],))
        put(first, BELIEF, i, kalman.known(get(first, BELIEF, i) + u[spell], u[spell]))
    for i in range(LANES):
        put(final, SPARE, i, (0.0, 0.0, 0.0, 0.0, 0.0))
    for t in range(tape.shape[0] - 1, 1, -1):
        row, last = tape[t], tape[t - 1]
        for i in range(LANES):
            put(last, SPARE, i, kalman.look_back(ahead_at(row, i), period_at(row, own, i), gamma))


@kernel
def _weigh(
    odds: np.ndarray,
    last: np.ndarray,
    row: np.ndarray,
    own: np.ndarray,
    gamma: float,
    pair: tuple[float, ...],
) -> None:
    """The likelihood of this and all later outcomes in every lane, given this pair of components."""
    weight, gap_weight = pair[5], pair[6]
    for i in range(LANES):
        now = lanes.period_with(row, own, i, pair)
        belief = kalman.predict(belief_at(last, BELIEF, i), now, gamma, 0.0)
        innovation, precision = kalman.news(belief, now)
        exponent, shrink, _, _ = kalman.combine(
            kalman.observe(belief, innovation, precision), ahead_at(row, i)
        )
        height = (weight if now.seen else gap_weight) * math.sqrt(shrink * (precision + (1 - now.seen)))
        put(odds, 0, i, (exponent - 0.5 * innovation * innovation * precision, height))


@kernel
def scan(
    chances: np.ndarray,
    given: Given,
    heads: tuple[np.ndarray, np.ndarray],
    antithetic: bool,
) -> None:
    """Redraw in place each period's pair of labels, and then its outcome if that is censored, with the states
    integrated out (Gerlach, Carter and Kohn, 2000). Given the states a label would hardly ever change.

    chances: (1, cells) uniform numbers, or (2, cells) with a top code. heads: u and the effects.
    """
    panel, p, _, labels = given
    start, shock, error, rhos, code = panel.start, p.shock, p.transitory, persistence(p), panel.code
    errors, shock_labels, error_labels = error.shape[1], labels.shock, labels.transitory
    (order, room, own), odds = lanes.prepare(start), choices.new_odds(shock.shape[1] * errors)
    picks, firsts = odds[-1], np.empty(LANES, np.int64)
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape = lanes.load(room, own, spells, given)
        _look_back(tape, own, spells, heads[0], heads[1], p.gamma)
        for i in range(spells.shape[0]):
            firsts[i] = start[spells[i]] + spells[i]
        for t in range(1, tape.shape[0]):
            last, row, count, rho = (
                tape[t - 1],
                tape[t],
                lanes.reaching(start, spells, t),
                rhos[min(t - 1, 1)],
            )
            if odds.shape[0] > 2:
                for k in range(shock.shape[1]):
                    for j in range(errors):
                        parts = rho[k], shock[MEAN, k], shock[SCALE, k], error[MEAN, j], error[SCALE, j]
                        # A gap has no transitory label, which the joint move sums out: it stays 0.
                        weights = shock[WEIGHT, k] * error[WEIGHT, j], 0.0 if j else shock[WEIGHT, k]
                        _weigh(odds[k * errors + j], last, row, own, p.gamma, parts + weights)
                for i in range(count):
                    pair = get(row, lanes.SHOCK_LABEL, i) * errors
                    pair += get(row, lanes.TRANSITORY_LABEL, i) * get(row, lanes.SEEN, i)
                    put(picks, choices.CHANCE, i, (chances[0, firsts[i] + t], pair))
                choices.weigh(odds)
                choices.choose(odds, antithetic)
                for i in range(LANES):
                    pair = get(picks, choices.LABEL, i)
                    component = np.floor((pair + 0.5) / errors)
                    error_component, none = pair - component * errors, lanes.NO_LABEL
                    put(row, lanes.SHOCK_LABEL, i, (component if i < count else none, error_component))
                for i in range(count):
                    shock_labels[firsts[i] - spells[i] + t - 1] = get(row, lanes.SHOCK_LABEL, i)
                    error_labels[firsts[i] + t] = get(row, lanes.TRANSITORY_LABEL, i)
                lanes.apply_labels(row, rho, shock, error)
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
        tape = lanes.load(room, own, spells, given)
        _look_back(tape, own, spells, heads[0], heads[1], gamma)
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
