"""The coefficients given all labels: a regression, with every state integrated out."""

import math

import numpy as np

from panelbayes.inference import threads
from panelbayes.inference.compiled import threaded
from panelbayes.inference.mixture import MEAN, SCALE
from panelbayes.models.wage import heads, kalman, lanes, paths
from panelbayes.models.wage.lanes import BELIEF, LANES
from panelbayes.models.wage.records import Given, Labels, Means, Panel, Parameters

_PART_ROWS = 8192  # keeps a part's whitened rows in cache


def cross_products(panel: Panel, p: Parameters, labels: Labels) -> tuple[np.ndarray, float]:
    """G and c such that the log-likelihood is c - z'Gz / 2, with z = (-beta_first, -beta, 1)."""
    k = panel.x_first.shape[1]

    def of_part(found: tuple[int, Panel]) -> tuple[np.ndarray, float]:
        (begin, part), gram = found, np.zeros((k + panel.x.shape[1] + 1,) * 2)
        means = Means(np.zeros(part.spells), np.zeros(len(part.y)), *paths.sizes(part, p))
        given = Given(part, p, means, labels.part(panel, begin, part.spells))
        rows, explained, crossed, log_jacobian = _whiten(lanes.by_length(part.start), given)
        gram[:k, :k] = (part.x_first * crossed[:, -1:]).T @ part.x_first
        gram[k:, :k] = crossed[:, :-1].T @ part.x_first
        gram[k:, k:], gram[:k, k:] = rows.T @ rows - explained.T @ explained, gram[k:, :k].T
        return gram, log_jacobian

    return threads.total(of_part, list(panel.parts(_PART_ROWS)))


@threaded
def _whiten(order: np.ndarray, given: Given) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Pass the regressors through the gains of the filter, which runs with coefficients of zero:

        response = design @ beta + carried * (x_first @ beta_first) + loadings @ (u, tau) + unit noise.

    Returns [design, response] by observed cell; two rows a spell, whose products u and tau explain;
    carried' [design, response, carried] by spell, net of that; and the log of the Jacobian.
    """
    panel, p, _, labels = given
    start, x, gamma, table = panel.start, panel.x, p.gamma, heads.heads(given)
    (room, own), terms = lanes.prepare(order, given), x.shape[1]
    response, carried, width = terms, terms + 1, terms + 4  # the last two columns are the loadings
    rows, explained = np.zeros((x.shape[0] + len(order), terms + 1)), np.empty((2 * len(order), terms + 1))
    crossed, used, log_jacobian = np.empty((len(order), terms + 2)), 0, 0.0
    w, e, line, products = np.empty(terms + 2), np.empty(terms + 2), np.empty(width), np.empty((3, width))
    for begin in range(0, len(order), LANES):
        spells = order[begin : begin + LANES]
        tape = lanes.load(room, own, spells, given)
        lanes.forward(tape, own, gamma)
        for i in range(len(spells)):
            spell, head = spells[i], heads.head_of(table, spells[i])
            innovation, precision, u, variance = heads.first_period(head)
            tau, tau_sd = p.effect[MEAN, labels.effect[spell]], p.effect[SCALE, labels.effect[spell]]
            share, u_sd, product = head.variance * precision, math.sqrt(variance), precision
            w[:], e[:], products[:] = 0.0, 0.0, 0.0
            w[carried], rows[used, response], used = 1.0, innovation * math.sqrt(precision), used + 1
            products[0, response], products[0, carried] = innovation * precision, precision
            for t in range(1, start[spell + 1] - start[spell] + 1):
                now, n = lanes.period_at(tape[t], own, i), start[spell] + t - 1
                for j in range(terms + 2):
                    e[j] *= now.rho
                    w[j] = gamma * w[j] + e[j]
                for j in range(terms):
                    w[j] += x[n, j]
                if not now.seen:
                    continue
                before = lanes.belief_at(tape[t - 1], BELIEF, i)
                belief = kalman.predict(before, now, gamma, lanes.get(own, lanes.PHI, i))
                innovation, precision = kalman.news(belief, now)
                scale = math.sqrt(precision)
                for j in range(terms + 2):
                    line[j] = w[j] * scale
                    e[j] -= belief.we * precision * w[j]
                    w[j] *= now.noise * precision
                line[response] = (innovation - belief.w_u * u - belief.w_tau * tau) * scale
                line[carried] -= share * belief.w_u * scale  # u takes up that share of the first outcome
                line[width - 2], line[width - 1] = belief.w_u * u_sd * scale, belief.w_tau * tau_sd * scale
                for j in range(terms + 1):
                    rows[used, j] = line[j]
                for k in range(3):
                    factor = line[carried + k]
                    for j in range(width):
                        products[k, j] += factor * line[j]
                used, product = used + 1, product * precision
                if not 1e-100 < product < 1e100:
                    log_jacobian, product = log_jacobian + 0.5 * math.log(product), 1.0
            for k in range(2, 0, -1):  # sweep out tau, then u
                norm = 1 + products[k, carried + k]
                product /= norm
                for j in range(terms + 1):
                    explained[2 * spell + k - 1, j] = products[k, j] / math.sqrt(norm)
                for other in range(k):
                    factor = products[k, carried + other] / norm
                    for j in range(width):
                        products[other, j] -= factor * products[k, j]
            for j in range(terms + 2):
                crossed[spell, j] = products[0, j]
            log_jacobian += 0.5 * math.log(product)
    return rows[:used], explained, crossed, log_jacobian
