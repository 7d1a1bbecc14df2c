"""The likelihood given the labels, with all states integrated out, and its derivatives by reverse mode."""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import borrowing, inlined, kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import SCALE
from panelbayes.models.wage import heads, kalman, lanes
from panelbayes.models.wage.kalman import Moments
from panelbayes.models.wage.lanes import BELIEF, LANES, STRIDE, belief_at, get, put, three
from panelbayes.models.wage.records import Given

# What is known of each component: its count, which is the derivative in its log weight, and the derivatives
# in its mean, its log scale and its two rhos. A type has only a count and a log scale.
COUNT, BY_MEAN, BY_SCALE, BY_RHO_FIRST, BY_RHO, PARTS = range(6)

_BY_LAWS, _BY_MEANS = BELIEF, BELIEF + 5  # fields of the tape
_MOMENTS = lanes.FREE
_BAR = _MOMENTS + 5
_BY_GAMMA = _BAR + 9  # then phi and the type's log scale


class Scores(NamedTuple):
    """Derivatives of the log-likelihood. The leading axis runs over spells, or holds only their sum."""

    gamma: np.ndarray  # (n,)
    phi: np.ndarray  # (n, groups)
    first_sd: np.ndarray  # (n, groups) in logs
    effect_sd: np.ndarray  # (n,) in logs
    components: np.ndarray  # (n, shock's + transitory error's + types, PARTS)


class ByMeans(NamedTuple):
    """Derivatives in the fields of `Means`, and for the two sizes in their logs."""

    first: np.ndarray
    level: np.ndarray
    shock_size: np.ndarray
    transitory_size: np.ndarray


@borrowing
def _retreat(last: np.ndarray, row: np.ndarray, own: np.ndarray, gamma: float) -> None:
    """Undo one period in every lane. Its derivatives replace its belief."""
    for i in range(LANES):
        now, before = lanes.period_at(row, own, i), belief_at(last, BELIEF, i)
        given = Moments(get(own, _MOMENTS, i), get(own, _MOMENTS + 1, i), *three(own, _MOMENTS + 2, i))
        belief = kalman.predict(before, now, gamma, get(own, lanes.PHI, i))
        bar, by_y, by_noise = kalman.before_observing(belief_at(own, _BAR, i), belief, now, given)
        earlier, by_gamma, by_rho, by_mean, by_variance = kalman.before_predicting(
            bar, before, gamma, now.rho
        )
        put(own, _BAR, i, earlier)
        s, by_scale, by_error_scale = (
            get(own, lanes.TYPE_SCALE, i),
            2 * by_variance * now.variance,
            2 * by_noise * now.noise,
        )
        by_size, by_error_size = by_scale + by_mean * now.mean, by_error_scale - by_y * now.offset
        gammas, phis, scales = three(own, _BY_GAMMA, i)
        put(own, _BY_GAMMA, i, (gammas + by_gamma, phis + bar.w_u, scales + by_size + by_error_size))
        size, error_size = s * get(row, lanes.SHOCK_SIZE, i), s * get(row, lanes.TRANSITORY_SIZE, i)
        put(row, _BY_LAWS, i, (by_mean * size, by_scale, -by_y * error_size, by_error_scale, by_rho))
        put(row, _BY_MEANS, i, (bar.w, by_size, by_error_size))


@inlined
def _add(sums: np.ndarray, field: int, i: int, value: float) -> None:
    sums[field * STRIDE + i] += value


@borrowing
def _tally(row: np.ndarray, sums: np.ndarray, shocks: int, errors: int, second: bool) -> None:
    """Add a period's derivatives to those of the components that its labels name."""
    for k in range(shocks):
        own = sums[k]
        for i in range(LANES):
            mine = 1.0 if get(row, lanes.SHOCK_LABEL, i) == k else 0.0
            by_rho = mine * get(row, _BY_LAWS + 4, i)
            _add(own, COUNT, i, mine)
            _add(own, BY_MEAN, i, mine * get(row, _BY_LAWS, i))
            _add(own, BY_SCALE, i, mine * get(row, _BY_LAWS + 1, i))
            _add(own, BY_RHO_FIRST, i, by_rho if second else 0.0)
            _add(own, BY_RHO, i, 0.0 if second else by_rho)
    for k in range(errors):
        own = sums[shocks + k]
        for i in range(LANES):
            seen = get(row, lanes.SEEN, i)
            mine = seen if get(row, lanes.TRANSITORY_LABEL, i) == k else 0.0
            _add(own, COUNT, i, mine)
            _add(own, BY_MEAN, i, mine * get(row, _BY_LAWS + 2, i))
            _add(own, BY_SCALE, i, mine * get(row, _BY_LAWS + 3, i))


@kernel
def collapsed(given: Given, by_spell: bool) -> tuple[float, Scores, ByMeans]:
    """The log density of the outcomes given all labels but the effects', and its derivatives."""
    panel, p, means, labels = given
    start, table, shocks, errors = (
        panel.start,
        heads.heads(given),
        p.shock.shape[1],
        p.transitory.shape[1],
    )
    order, room, own = lanes.prepare(start)
    n, groups, total = order.shape[0] if by_spell else 1, p.phi.shape[0], 0.0
    parts = np.zeros((n, shocks + errors + p.types.shape[1], PARTS))
    out = Scores(np.zeros(n), np.zeros((n, groups)), np.zeros((n, groups)), np.zeros(n), parts)
    by = ByMeans(
        np.empty(len(means[0])), np.empty(len(means[1])), np.empty(len(means[2])), np.empty(len(means[3]))
    )
    (by_first, by_level, by_size, by_error_size), rows = by, np.empty(LANES, np.uint64)
    sums, tallied = np.zeros((shocks + errors, PARTS * STRIDE)), errors if p.transitory[SCALE, 0] > 0 else 0
    for begin in range(0, order.shape[0], LANES):
        spells = order[begin : begin + LANES]
        tape = lanes.load(room, own, spells, given)
        lanes.forward(tape, own, p.gamma)

        # The head: integrating u and tau out also gives their posterior, over which the rest is averaged.
        own[_MOMENTS * STRIDE :] = 0.0
        for i in range(spells.shape[0]):
            spell, later = spells[i], lanes.evidence_at(own, i)
            head, at, cell = heads.head_of(table, spell), spell if by_spell else 0, start[spell] + spell
            whole = heads.integrate(heads.without_u(later, head), p.effect)
            total += whole.exponent + math.log(whole.height) - 0.5 * LOG_2PI
            moments, bar = heads.derivatives(later, head, whole)
            put(own, _MOMENTS, i, moments)
            by_first[spell], rows[i] = -bar.r, start[spell]
            out.first_sd[at, panel.group[spell]] += bar.mean * head.mean + 2 * bar.variance * head.variance
            out.effect_sd[at] += whole.by_sd
            if tallied:
                k, by_scale = shocks + labels.transitory[cell], 2 * bar.noise * head.noise
                size = get(own, lanes.TYPE_SCALE, i) * heads.error_size(start, means.transitory_size, spell)
                parts[at, k, COUNT] += 1
                parts[at, k, BY_MEAN] += bar.offset * size
                parts[at, k, BY_SCALE] += by_scale
                put(own, _BY_GAMMA + 2, i, (by_scale + bar.offset * head.offset,))
                if by_error_size.shape[0]:
                    by_error_size[cell] = get(own, _BY_GAMMA + 2, i)

        for t in range(tape.shape[0] - 1, 0, -1):
            row, count, step = tape[t], lanes.reaching(start, spells, t), np.uint64(t - 1)
            _retreat(tape[t - 1], row, own, p.gamma)
            _tally(row, sums, shocks, tallied, t == 1)
            for i in range(count):
                by_level[rows[i] + step] = get(row, _BY_MEANS, i)
            for i in range(count if by_size.shape[0] else 0):
                by_size[rows[i] + step] = get(row, _BY_MEANS + 1, i)
            for i in range(count if by_error_size.shape[0] else 0):
                by_error_size[start[spells[i]] + spells[i] + t] = get(row, _BY_MEANS + 2, i)

        for i in range(spells.shape[0]):
            spell, (by_gamma, by_phi, by_scale) = spells[i], three(own, _BY_GAMMA, i)
            at, k = spell if by_spell else 0, shocks + errors + labels.type[spell]
            by_first[spell] += get(own, _BAR, i)
            out.gamma[at] += by_gamma
            out.phi[at, panel.group[spell]] += by_phi
            parts[at, k, COUNT] += 1
            parts[at, k, BY_SCALE] += by_scale
        if by_spell or begin + LANES >= order.shape[0]:  # else the lanes go on adding
            for k in range(sums.shape[0]):
                for part in range(PARTS):
                    for i in range(spells.shape[0] if by_spell else LANES):
                        parts[spells[i] if by_spell else 0, k, part] += sums[k, part * STRIDE + i]
            sums[:] = 0.0
    return total, out, by
