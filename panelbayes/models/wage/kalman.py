"""The Kalman filter of one spell given its shock labels, and the kernels built on it.

    y_t = gamma y_t-1 + level_t + c + eps_t,      eps_t = rho eps_t-1 + N(mean_k, scale_k^2),  k = labels[t]

The state is (y, eps). At the first period it is (y_first, u), and the step from there uses rho_first.
The spell's constant c = tau + phi u is kept out of the state: each prediction is `mean + slope * c`, so the
likelihood is a quadratic in c and the effect's mixture integrates in closed form.
`labels` is (rows,); `records` has the other shapes.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import inlined, kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage.records import Means, Panel, Parameters

# Columns of the scores: three coefficients, phi, three log standard deviations, and u.
GAMMA, RHO_FIRST, RHO, PHI, FIRST_SD, EFFECT_SD, SHOCK_SD, RESIDUAL = range(8)
# A tape has a row a period: the belief before it and then, if it is observed, the news.
NEWS, TAPE = 7, 11


class Belief(NamedTuple):
    """The Gaussian law of (y, eps) given c and the past; or, as `bar`, the likelihood's derivatives in it."""

    y: float
    e: float
    y_slope: float
    e_slope: float
    yy: float
    ye: float
    ee: float


class News(NamedTuple):
    """An observed outcome less its prediction is `innovation - slope * c`."""

    innovation: float
    slope: float
    precision: float
    gain: float  # the regression of eps on y


@inlined
def known(y: float, e: float) -> Belief:
    return Belief(y, e, 0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def write(tape: np.ndarray, s: int, column: int, record: tuple[float, ...]) -> None:
    for j in range(len(record)):
        tape[s, column + j] = record[j]


@inlined
def belief_at(tape: np.ndarray, s: int) -> Belief:
    return Belief(tape[s, 0], tape[s, 1], tape[s, 2], tape[s, 3], tape[s, 4], tape[s, 5], tape[s, 6])


@inlined
def _news_at(tape: np.ndarray, s: int) -> News:
    return News(tape[s, NEWS], tape[s, NEWS + 1], tape[s, NEWS + 2], tape[s, NEWS + 3])


@inlined
def _news(belief: Belief, value: float) -> News:
    return News(value - belief.y, belief.y_slope, 1 / belief.yy, belief.ye * (1 / belief.yy))


@inlined
def predict(last: Belief, gamma: float, rho: float, level: float, mean: float, variance: float) -> Belief:
    """One period on, after a shock of this mean and variance."""
    e, e_slope, ee = rho * last.e + mean, rho * last.e_slope, rho * rho * last.ee + variance
    y, y_slope = gamma * last.y + level + e, gamma * last.y_slope + 1 + e_slope
    cross = gamma * rho * last.ye
    return Belief(y, e, y_slope, e_slope, gamma * gamma * last.yy + 2 * cross + ee, cross + ee, ee)


@inlined
def observe(belief: Belief, value: float) -> Belief:
    innovation, slope, _, gain = _news(belief, value)
    e, e_slope = belief.e + gain * innovation, belief.e_slope - gain * slope
    return Belief(value, e, 0.0, e_slope, 0.0, 0.0, belief.ee - gain * belief.ye)


@inlined
def _before_observing(bar: Belief, news: News, c: float, c_variance: float) -> Belief:
    """The adjoint of `observe`, plus the derivatives of this period's own term, averaged over c's posterior.

    That term is (log precision - precision (innovation - slope c)^2) / 2.
    """
    innovation, slope, precision, gain = news
    error = (innovation - slope * c) * precision
    by_gain = (bar.e * innovation - bar.e_slope * slope) * precision - bar.ee * gain  # over the variance of y
    y, y_slope = error - bar.e * gain, error * c - c_variance * slope * precision - bar.e_slope * gain
    yy = 0.5 * (error * error + c_variance * (slope * precision) ** 2 - precision) - by_gain * gain
    return Belief(y, bar.e, y_slope, bar.e_slope, yy, by_gain - bar.ee * gain, bar.ee)


@inlined
def _before_predicting(
    bar: Belief, last: Belief, gamma: float, rho: float
) -> tuple[Belief, float, float, float, float]:
    """The adjoint of `predict`: derivatives in `last`, gamma, rho, and the shock's mean and variance."""
    # The new eps enters the new y too.
    e, e_slope, ee = bar.e + bar.y, bar.e_slope + bar.y_slope, bar.ee + bar.ye + bar.yy
    cross = bar.ye + 2 * bar.yy
    by_means = bar.y * last.y + bar.y_slope * last.y_slope
    by_gamma = by_means + cross * rho * last.ye + 2 * bar.yy * gamma * last.yy
    by_rho = e * last.e + e_slope * last.e_slope + 2 * ee * rho * last.ee + cross * gamma * last.ye
    yy, ye = gamma * gamma * bar.yy, gamma * rho * cross
    earlier = Belief(gamma * bar.y, rho * e, gamma * bar.y_slope, rho * e_slope, yy, ye, rho * rho * ee)
    return earlier, by_gamma, by_rho, e, ee


@inlined
def filter_spell(
    panel: Panel, p: Parameters, means: Means, labels: np.ndarray, i: int, tape: np.ndarray
) -> tuple[float, float, float]:
    """(a, b, h) such that spell i's later periods have the log-likelihood a + b c - h c^2 / 2.

    It fills `tape`, if that has rows.
    """
    y, level, shock, begin = panel.y, means.level, p.shock, panel.start[i]
    belief, record = known(panel.y_first[i], means.u[i]), tape.shape[0] > 0
    squares, b, h, product, r = 0.0, 0.0, 0.0, 1.0, p.rho_first
    for t in range(begin, panel.start[i + 1]):
        s, k = t - begin, labels[t]
        if record:
            write(tape, s, 0, belief)
        belief, r = predict(belief, p.gamma, r, level[t], shock[MEAN, k], shock[SCALE, k] ** 2), p.rho
        if y[t] == y[t]:
            innovation, slope, precision, _ = news = _news(belief, y[t])
            if record:
                write(tape, s, NEWS, news)
            squares += innovation * innovation * precision + LOG_2PI
            b, h = b + innovation * slope * precision, h + slope * slope * precision
            product *= precision
            if not 1e-100 < product < 1e100:
                squares, product = squares - math.log(product), 1.0
            belief = observe(belief, y[t])
    return 0.5 * (math.log(product) - squares), b, h


@inlined
def integrate(b: float, h: float, centre: float, law: np.ndarray) -> tuple[float, float, float, float, float]:
    """Integrate exp(b c - h c^2 / 2) over c = centre + a draw from `law`.

    Returns its log, the mean and variance of c, and the log's derivatives in `centre` and the log sd.
    """
    top, mass, mean, square, by_centre, by_sd = -np.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(law.shape[1]):
        c, variance = centre + law[MEAN, k], law[SCALE, k] ** 2
        shrink = 1 / (1 + h * variance)
        pull = (b - h * c) * shrink
        exponent = (b - 0.5 * h * c) * c + 0.5 * (b - h * c) * pull * variance
        share = law[WEIGHT, k] * math.sqrt(shrink)
        if k == 0:
            top = exponent
        elif exponent > top:
            fall, top = math.exp(top - exponent), exponent
            mass, mean, square = mass * fall, mean * fall, square * fall
            by_centre, by_sd = by_centre * fall, by_sd * fall
        else:
            share *= math.exp(exponent - top)
        c += variance * pull
        mass, mean, square = mass + share, mean + share * c, square + share * (c * c + variance * shrink)
        by_centre += share * pull
        by_sd += share * (pull * law[MEAN, k] + variance * (pull * pull - h * shrink))
    mean /= mass
    return top + math.log(mass), mean, square / mass - mean * mean, by_centre / mass, by_sd / mass


@inlined
def first_density(u: float, laws: np.ndarray, g: int) -> tuple[float, float]:
    """The log density of a first-period residual in group g, and its derivative."""
    top, mass, slope = -np.inf, 0.0, 0.0
    for k in range(laws.shape[2]):
        inverse = 1 / laws[g, SCALE, k]
        z, share = (u - laws[g, MEAN, k]) * inverse, laws[g, WEIGHT, k] * inverse
        if k == 0:
            top = -0.5 * z * z
        elif -0.5 * z * z > top:
            fall, top = math.exp(top + 0.5 * z * z), -0.5 * z * z
            mass, slope = mass * fall, slope * fall
        else:
            share *= math.exp(-0.5 * z * z - top)
        mass, slope = mass + share, slope - share * z * inverse
    return top + math.log(mass) - 0.5 * LOG_2PI, slope / mass


@kernel
def longest(start: np.ndarray) -> int:
    most = 1
    for i in range(start.shape[0] - 1):
        most = max(most, start[i + 1] - start[i])
    return most


@kernel
def collapsed(
    panel: Panel, p: Parameters, means: Means, labels: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood given the shock labels, with gaps, effects and the other labels integrated out.

    Also returns the scores (spells, 8) and the derivative in each level (rows,), by reverse-mode
    differentiation of the filter.
    """
    start, y, shock, u = panel.start, panel.y, p.shock, means.u
    tape = np.empty((longest(start), TAPE))
    scores, by_level, total = np.empty((u.shape[0], 8)), np.empty(y.shape[0]), 0.0
    for i in range(u.shape[0]):
        # Forwards: filter, then integrate the constant out, which also gives its posterior mean and variance.
        a, b, h = filter_spell(panel, p, means, labels, i, tape)
        g = panel.group[i]
        effect, c, c_variance, by_centre, by_effect_sd = integrate(b, h, p.phi[g] * u[i], p.effect)
        first, by_u = first_density(u[i], p.first, g)
        total += a + effect + first

        # Backwards: undo each period. The last rho met is rho_first, and the last eps is u.
        bar, by_gamma, by_rho, by_last_rho, by_shock_sd = known(0.0, 0.0), 0.0, 0.0, 0.0, 0.0
        for t in range(start[i + 1] - 1, start[i] - 1, -1):
            s, k = t - start[i], labels[t]
            if y[t] == y[t]:
                bar = _before_observing(bar, _news_at(tape, s), c, c_variance)
            by_level[t], by_rho = bar.y, by_rho + by_last_rho
            undone = _before_predicting(bar, belief_at(tape, s), p.gamma, p.rho if s else p.rho_first)
            bar, by_this_gamma, by_last_rho, by_mean, by_variance = undone
            by_gamma += by_this_gamma
            by_shock_sd += by_mean * shock[MEAN, k] + 2 * by_variance * shock[SCALE, k] ** 2
        write(scores, i, GAMMA, (by_gamma, by_last_rho, by_rho, by_centre * u[i]))
        write(scores, i, FIRST_SD, (-1 - by_u * u[i], by_effect_sd, by_shock_sd))
        scores[i, RESIDUAL] = by_u + bar.e + by_centre * p.phi[g]
    return total, scores, by_level


@kernel
def effect_evidence(
    panel: Panel, p: Parameters, means: Means, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each spell says of its effect, as an estimate and its variance: infinite if it says nothing."""
    u = means.u
    estimate, variance, tape = np.zeros(u.shape[0]), np.full(u.shape[0], np.inf), np.empty((0, TAPE))
    for i in range(u.shape[0]):
        _, b, h = filter_spell(panel, p, means, labels, i, tape)
        if h > 0:
            estimate[i], variance[i] = b / h - p.phi[panel.group[i]] * u[i], 1 / h
    return estimate, variance


@kernel
def draw_latents(
    normals: np.ndarray,
    panel: Panel,
    p: Parameters,
    means: Means,
    labels: np.ndarray,
    effect_labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """An exact joint draw of the effects and of the gaps, given the labels and a standard normal a cell.

    Effects and shocks are drawn from their priors, then moved by the smoothed difference from the data
    (Durbin and Koopman, 2002). The cost is linear in the length of a gap.
    """
    start, y, gamma, shock = panel.start, panel.y, p.gamma, p.shock
    (u, level), tape = means, np.empty((longest(start), TAPE))  # with the shock in place of the belief
    effects, gaps, filled = np.empty(u.shape[0]), np.empty(y.shape[0]), 0
    for i in range(u.shape[0]):
        begin, end, k = start[i], start[i + 1], effect_labels[i]
        carried = p.phi[panel.group[i]] * u[i]
        c = carried + p.effect[MEAN, k] + p.effect[SCALE, k] * normals[begin + i]
        for t in range(begin, end):
            tape[t - begin, 0] = shock[MEAN, labels[t]] + shock[SCALE, labels[t]] * normals[t + i + 1]
        belief, r = known(panel.y_first[i], u[i]), p.rho_first
        b, h = 0.0, 1 / p.effect[SCALE, k] ** 2
        for t in range(begin, end):
            s = t - begin
            belief = predict(belief, gamma, r, level[t] + c, tape[s, 0], shock[SCALE, labels[t]] ** 2)
            r = p.rho
            if y[t] == y[t]:
                innovation, slope, precision, _ = news = _news(belief, y[t])
                write(tape, s, NEWS, news)
                b, h = b + innovation * slope * precision, h + slope * slope * precision
                belief = observe(belief, y[t])
        shift, dy, de = b / h, 0.0, 0.0
        for t in range(end - 1, begin - 1, -1):
            s = t - begin
            if y[t] == y[t]:
                news = _news_at(tape, s)
                dy = (news.innovation - news.slope * shift) * news.precision - de * news.gain
            de += dy
            tape[s, 0] += shock[SCALE, labels[t]] ** 2 * de
            dy, de = gamma * dy, p.rho * de
        c += shift
        effects[i] = c - carried
        last, error, r = panel.y_first[i], u[i], p.rho_first
        for t in range(begin, end):
            error, r = r * error + tape[t - begin, 0], p.rho
            last = gamma * last + level[t] + c + error
            gaps[filled] = last
            filled += y[t] != y[t]
    return effects, gaps[:filled].copy()


@kernel
def whiten(
    panel: Panel, p: Parameters, labels: np.ndarray, effect_labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The later periods as a regression with unit errors, gaps and effects integrated out:

        response = design @ beta - carried * (x_first @ beta_first) + noise.

    Returns [design, response] by observed row; carried' [design, response] and carried' carried by
    spell; and the log of the Jacobian.
    """
    start, y, x, gamma, shock = panel.start, panel.y, panel.x, p.gamma, p.shock
    terms, spells = x.shape[1], panel.group.shape[0]
    width = terms + 2  # the regressors, then minus the data, then u
    rows = np.empty((y.shape[0], terms + 1))
    crossed, squares = np.zeros((spells, terms + 1)), np.zeros(spells)
    mean_y, mean_e, explained = np.empty(width), np.empty(width), np.empty(width)
    used, log_jacobian = 0, 0.0
    for i in range(spells):
        phi, k = p.phi[panel.group[i]], effect_labels[i]
        for j in range(width):
            mean_y[j] = mean_e[j] = explained[j] = 0.0
        mean_y[terms], mean_e[terms], mean_e[terms + 1] = panel.y_first[i], panel.y_first[i], 1.0
        belief, r = known(0.0, 0.0), p.rho_first
        variance = p.effect[SCALE, k] ** 2
        for t in range(start[i], start[i + 1]):
            belief = predict(belief, gamma, r, 0.0, 0.0, shock[SCALE, labels[t]] ** 2)
            for j in range(width):
                mean_e[j] *= r
            mean_e[terms] += shock[MEAN, labels[t]]
            for j in range(terms):
                mean_y[j] = gamma * mean_y[j] + x[t, j] + mean_e[j]
            mean_y[terms] = gamma * mean_y[terms] + phi * panel.y_first[i] + p.effect[MEAN, k] + mean_e[terms]
            mean_y[terms + 1] = gamma * mean_y[terms + 1] + phi + mean_e[terms + 1]
            r = p.rho
            if y[t] != y[t]:
                continue
            slope, gain = belief.y_slope, belief.ye / belief.yy
            total = belief.yy + slope * slope * variance
            scale, effect_gain = 1 / math.sqrt(total), variance * slope / total
            mean_y[terms] -= y[t]
            for j in range(width):
                mean_e[j] -= gain * mean_y[j]
                mean_y[j] -= slope * explained[j]
                explained[j] += effect_gain * mean_y[j]
            mean_y[terms] = -mean_y[terms]
            carried = mean_y[terms + 1] * scale
            for j in range(terms + 1):
                rows[used, j] = mean_y[j] * scale
                crossed[i, j] += carried * scale * mean_y[j]
                mean_y[j] = 0.0
            mean_y[terms], mean_y[terms + 1] = y[t], 0.0
            squares[i] += carried * carried
            used, log_jacobian = used + 1, log_jacobian + math.log(scale)
            variance = variance * belief.yy / total
            belief = observe(belief, 0.0)
    return rows[:used], crossed, squares, log_jacobian
