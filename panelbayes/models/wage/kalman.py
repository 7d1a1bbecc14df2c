"""The Kalman filter of one spell given its shock labels, and the kernels built on it.

The state is (y, eps), known exactly at the first period. The spell's constant c = tau + phi u is kept
out of the state: each prediction is `mean + slope * c`, so the likelihood is a quadratic in c and the
effect's mixture integrates in closed form. A belief is the tuple

    mean of y, mean of eps, slope of y, slope of eps, var y, cov(y, eps), var eps.
"""

import math

import numpy as np

from panelbayes.inference.compiled import inlined, kernel
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage.records import Panel, Parameters

type Belief = tuple[float, float, float, float, float, float, float]

# Columns of the scores: three coefficients, phi, three log standard deviations, and u.
GAMMA, RHO_FIRST, RHO, PHI, FIRST_SD, EFFECT_SD, SHOCK_SD, RESIDUAL = range(8)


@inlined
def predict(
    belief: Belief, gamma: float, rho: float, level: float, shock_mean: float, shock_variance: float
) -> Belief:
    y, e, by, be, yy, ye, ee = belief
    e, be, ee, cross = rho * e + shock_mean, rho * be, rho * rho * ee + shock_variance, gamma * rho * ye
    return (
        gamma * y + level + e,
        e,
        gamma * by + 1 + be,
        be,
        gamma * gamma * yy + 2 * cross + ee,
        cross + ee,
        ee,
    )


@inlined
def observe(belief: Belief, value: float, precision: float) -> Belief:
    """`precision` is one over the belief's variance of y."""
    y, e, by, be, _, ye, ee = belief
    gain = ye * precision
    return value, e + gain * (value - y), 0.0, be - gain * by, 0.0, 0.0, ee - gain * ye


@inlined
def filter_spell(
    y: np.ndarray, level: np.ndarray, labels: np.ndarray, begin: int, end: int, y_first: float, u: float,
    gamma: float, rho_first: float, rho: float, shock: np.ndarray, tape: np.ndarray,
) -> tuple[float, float, float]:  # fmt: skip
    """(a, b, h) such that the later periods' log-likelihood is a + b c - h c^2 / 2.

    If `tape` has rows, each gets the belief before that period and then, if it is observed,
    the innovation, its slope, its precision and the gain.
    """
    belief = (y_first, u, 0.0, 0.0, 0.0, 0.0, 0.0)
    squares, b, h, product, r = 0.0, 0.0, 0.0, 1.0, rho_first
    record = tape.shape[0] > 0
    for t in range(begin, end):
        s, k = t - begin, labels[t]
        if record:
            tape[s, 0], tape[s, 1], tape[s, 2], tape[s, 3], tape[s, 4], tape[s, 5], tape[s, 6] = belief
        belief = predict(belief, gamma, r, level[t], shock[MEAN, k], shock[SCALE, k] ** 2)
        r = rho
        if y[t] == y[t]:
            innovation, slope, precision = y[t] - belief[0], belief[2], 1 / belief[4]
            if record:
                tape[s, 7], tape[s, 8], tape[s, 9], tape[s, 10] = (
                    innovation,
                    slope,
                    precision,
                    belief[5] * precision,
                )
            squares += innovation * innovation * precision + LOG_2PI
            b, h, product = (
                b + innovation * slope * precision,
                h + slope * slope * precision,
                product * precision,
            )
            if not 1e-100 < product < 1e100:
                squares, product = squares - math.log(product), 1.0
            belief = observe(belief, y[t], precision)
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
            mass, mean, square, by_centre, by_sd = (
                mass * fall,
                mean * fall,
                square * fall,
                by_centre * fall,
                by_sd * fall,
            )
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
    panel: Panel, p: Parameters, u: np.ndarray, level: np.ndarray, labels: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood given the shock labels, with gaps, effects and the other labels integrated out.

    `u` holds the first-period residuals and `level` is x beta. Also returns each spell's scores, and the
    derivative in each level, from the filter run backwards.
    """
    start, y, gamma, shock = panel.start, panel.y, p.gamma, p.shock
    tape = np.empty((longest(start), 11))
    scores, by_level, total = np.empty((u.shape[0], 8)), np.empty(y.shape[0]), 0.0
    for i in range(u.shape[0]):
        begin, end, g = start[i], start[i + 1], panel.group[i]
        a, b, h = filter_spell(
            y, level, labels, begin, end, panel.y_first[i], u[i], gamma, p.rho_first, p.rho, shock, tape
        )
        effect, c, c_variance, by_centre, by_effect_sd = integrate(b, h, p.phi[g] * u[i], p.effect)
        first, by_u = first_density(u[i], p.first, g)
        total += a + effect + first
        dy = de = dby = dbe = dyy = dye = dee = 0.0  # derivatives in the belief
        by_gamma = by_rho = by_last_rho = by_shock_sd = 0.0
        for t in range(end - 1, begin - 1, -1):
            s, k = t - begin, labels[t]
            r = p.rho if s else p.rho_first
            if y[t] == y[t]:
                innovation, slope, precision, gain = tape[s, 7], tape[s, 8], tape[s, 9], tape[s, 10]
                error = (innovation - slope * c) * precision
                by_gain = (de * innovation - dbe * slope) * precision - dee * gain
                dy = error - de * gain
                dby = error * c - c_variance * slope * precision - dbe * gain
                dye = by_gain - dee * gain
                dyy = (
                    0.5 * (error * error + c_variance * (slope * precision) ** 2 - precision) - by_gain * gain
                )
            de, dbe, dee, cross = de + dy, dbe + dby, dee + dye + dyy, dye + 2 * dyy
            by_level[t] = dy
            by_shock_sd += de * shock[MEAN, k] + 2 * dee * shock[SCALE, k] ** 2
            by_gamma += (
                dy * tape[s, 0] + dby * tape[s, 2] + cross * r * tape[s, 5] + 2 * dyy * gamma * tape[s, 4]
            )
            by_rho += by_last_rho
            by_last_rho = (
                de * tape[s, 1] + dbe * tape[s, 3] + 2 * dee * r * tape[s, 6] + cross * gamma * tape[s, 5]
            )
            dy, de, dby, dbe = gamma * dy, r * de, gamma * dby, r * dbe
            dyy, dye, dee = gamma * gamma * dyy, gamma * r * cross, r * r * dee
        scores[i, GAMMA], scores[i, RHO_FIRST], scores[i, RHO] = by_gamma, by_last_rho, by_rho
        scores[i, PHI], scores[i, RESIDUAL] = by_centre * u[i], by_u + de + by_centre * p.phi[g]
        scores[i, FIRST_SD], scores[i, EFFECT_SD], scores[i, SHOCK_SD] = (
            -1 - by_u * u[i],
            by_effect_sd,
            by_shock_sd,
        )
    return total, scores, by_level


@kernel
def effect_evidence(
    panel: Panel, p: Parameters, u: np.ndarray, level: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What each spell says of its effect, as an estimate and its variance: infinite if it says nothing."""
    estimate, variance, tape = np.zeros(u.shape[0]), np.full(u.shape[0], np.inf), np.empty((0, 11))
    for i in range(u.shape[0]):
        _, b, h = filter_spell(
            panel.y, level, labels, panel.start[i], panel.start[i + 1], panel.y_first[i], u[i],
            p.gamma, p.rho_first, p.rho, p.shock, tape,
        )  # fmt: skip
        if h > 0:
            estimate[i], variance[i] = b / h - p.phi[panel.group[i]] * u[i], 1 / h
    return estimate, variance


@kernel
def draw_latents(
    normals: np.ndarray,
    panel: Panel,
    p: Parameters,
    u: np.ndarray,
    level: np.ndarray,
    labels: np.ndarray,
    effect_labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """An exact joint draw of the effects and of the gaps, given the labels and a standard normal a cell.

    Effects and shocks are drawn from their priors, then moved by the smoothed difference from the data
    (Durbin and Koopman, 2002). The cost is linear in the length of a gap.
    """
    start, y, gamma, shock = panel.start, panel.y, p.gamma, p.shock
    tape = np.empty((longest(start), 5))  # shock, innovation, slope, precision, gain
    effects, gaps, filled = np.empty(u.shape[0]), np.empty(y.shape[0]), 0
    for i in range(u.shape[0]):
        begin, end, k = start[i], start[i + 1], effect_labels[i]
        carried = p.phi[panel.group[i]] * u[i]
        c = carried + p.effect[MEAN, k] + p.effect[SCALE, k] * normals[begin + i]
        for t in range(begin, end):
            tape[t - begin, 0] = shock[MEAN, labels[t]] + shock[SCALE, labels[t]] * normals[t + i + 1]
        belief, r = (panel.y_first[i], u[i], 0.0, 0.0, 0.0, 0.0, 0.0), p.rho_first
        b, h = 0.0, 1 / p.effect[SCALE, k] ** 2
        for t in range(begin, end):
            s = t - begin
            belief, r = (
                predict(belief, gamma, r, level[t] + c, tape[s, 0], shock[SCALE, labels[t]] ** 2),
                p.rho,
            )
            if y[t] == y[t]:
                innovation, slope, precision = y[t] - belief[0], belief[2], 1 / belief[4]
                tape[s, 1], tape[s, 2], tape[s, 3], tape[s, 4] = (
                    innovation,
                    slope,
                    precision,
                    belief[5] * precision,
                )
                b, h = b + innovation * slope * precision, h + slope * slope * precision
                belief = observe(belief, y[t], precision)
        shift, dy, de = b / h, 0.0, 0.0
        for t in range(end - 1, begin - 1, -1):
            s = t - begin
            if y[t] == y[t]:
                dy = (tape[s, 1] - tape[s, 2] * shift) * tape[s, 3] - de * tape[s, 4]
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
    rows, crossed, squares = (
        np.empty((y.shape[0], terms + 1)),
        np.zeros((spells, terms + 1)),
        np.zeros(spells),
    )
    mean_y, mean_e, explained = np.empty(width), np.empty(width), np.empty(width)
    used, log_jacobian = 0, 0.0
    for i in range(spells):
        phi, k = p.phi[panel.group[i]], effect_labels[i]
        for j in range(width):
            mean_y[j] = mean_e[j] = explained[j] = 0.0
        mean_y[terms], mean_e[terms], mean_e[terms + 1] = panel.y_first[i], panel.y_first[i], 1.0
        belief, r = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), p.rho_first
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
            slope, gain = belief[2], belief[5] / belief[4]
            total = belief[4] + slope * slope * variance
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
            used, log_jacobian, variance = (
                used + 1,
                log_jacobian + math.log(scale),
                variance * belief[4] / total,
            )
            belief = observe(belief, 0.0, 1 / belief[4])
    return rows[:used], crossed, squares, log_jacobian
