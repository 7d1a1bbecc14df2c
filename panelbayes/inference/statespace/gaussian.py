"""The Gaussian that results when each row's likelihood is replaced by a site exp(c'h - h'Ch / 2).

A law is an array (rows, 3, states) of PHI, DRIFT and SD: h_r = phi h_r-1 + drift + sd * noise.
A standard deviation may be zero, which is how a state is held constant.
The kernels have a branch for one state, whose paths are long enough for the general loops to show.
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel, reordering
from panelbayes.inference.linalg import LOG_2PI

PHI, DRIFT, SD = range(3)


class Sites(NamedTuple):
    shift: np.ndarray  # c, (rows, states)
    precision: np.ndarray  # C, (rows, states, states)

    def part(self, rows: slice) -> "Sites":
        return Sites(self.shift[rows], self.precision[rows])


class Transport(NamedTuple):
    """h_r = gain h_r-1 + offset + root u_r, with u standard normal and each root upper triangular."""

    gain: np.ndarray  # (rows, states, states)
    offset: np.ndarray  # (rows, states)
    root: np.ndarray  # (rows, states, states)


def linearised(h: np.ndarray, slope: np.ndarray, information: np.ndarray) -> Sites:
    """The sites that have this gradient and curvature at `h`."""
    return Sites(slope + np.einsum("rij,rj->ri", information, h), information)


def transport(law: np.ndarray, sites: Sites, look_ahead: bool = True) -> Transport:
    """The smoothing distribution as a chain; without `look_ahead`, each row heeds only its own site."""
    shape = sites.precision.shape
    out = Transport(np.empty(shape), np.empty(shape[:2]), np.empty(shape))
    backward(law, sites, out, look_ahead, (0,) * law.shape[2])
    return out


@reordering
def backward(law: np.ndarray, sites: Sites, out: Transport, look_ahead: bool, size: tuple[int, ...]) -> float:
    """The log integral of law times sites, by a backward information filter. Fills `out`, unless empty.

    What the later rows say of a state is exp(small'h - h' big h / 2), and S is the diagonal of the SDs.
    `size` has one entry for each state: its length is known when compiling, so the small loops unroll.
    """
    n, (shift, precision), (gain, offset, root) = len(size), sites, out
    if n == 1:
        return _backward_scalar(law, sites, out, look_ahead)
    big, low, half = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    small, solved, inverse = np.zeros(n), np.zeros(n), np.zeros(n)
    total, determinant = 0.0, 1.0
    for r in range(law.shape[0] - 1, -1, -1):
        for i in range(n):
            small[i] = shift[r, i] + (small[i] if look_ahead else 0.0)
            for j in range(n):
                big[i, j] = precision[r, i, j] + (big[i, j] if look_ahead else 0.0)
        for i in range(n):  # low low' = I + S big S
            for j in range(i + 1):
                x = law[r, SD, i] * big[i, j] * law[r, SD, j]
                for k in range(j):
                    x -= low[i, k] * low[j, k]
                if j < i:
                    low[i, j] = x * inverse[j]
                else:
                    inverse[i] = 1 / math.sqrt(1 + x)
                    determinant *= inverse[i]
        if determinant < 1e-150:
            total, determinant = total + math.log(determinant), 1.0
        for i in range(n):  # centre on the drift
            x = small[i]
            for j in range(n):
                x -= big[i, j] * law[r, DRIFT, j]
            total += 0.5 * law[r, DRIFT, i] * (small[i] + x)
            small[i] = x
        for i in range(n):  # solved = low^-1 S small, half = low^-1 S big
            x = law[r, SD, i] * small[i]
            for k in range(i):
                x -= low[i, k] * solved[k]
            solved[i] = x * inverse[i]
            total += 0.5 * solved[i] ** 2
            for j in range(n):
                x = law[r, SD, i] * big[i, j]
                for k in range(i):
                    x -= low[i, k] * half[k, j]
                half[i, j] = x * inverse[i]
        if gain.shape[0]:
            for i in range(n):  # root = S low^-T
                offset[r, i] = law[r, DRIFT, i]
                for j in range(n):
                    x = law[r, SD, i] if i == j else 0.0
                    for k in range(j):
                        x -= low[j, k] * root[r, i, k]
                    root[r, i, j] = x * inverse[j]
                    offset[r, i] += root[r, i, j] * solved[j]
                for j in range(n):
                    x = 1.0 if i == j else 0.0
                    for k in range(n):
                        x -= root[r, i, k] * half[k, j]
                    gain[r, i, j] = x * law[r, PHI, j]
        for i in range(n):
            x = small[i]
            for k in range(n):
                x -= half[k, i] * solved[k]
            small[i] = x * law[r, PHI, i]
            for j in range(i + 1):
                x = big[i, j]
                for k in range(n):
                    x -= half[k, i] * half[k, j]
                big[i, j] = big[j, i] = x * law[r, PHI, i] * law[r, PHI, j]
    return total + math.log(determinant)


@reordering
def _backward_scalar(law: np.ndarray, sites: Sites, out: Transport, look_ahead: bool) -> float:
    """`backward` for one state.

    The information is held as a fraction, so that no row waits for a division in the row after it.
    The denominator is then the determinant.
    """
    (shift, precision), (gain, offset, root) = sites, out
    top, bottom, small, total = 0.0, 1.0, 0.0, 0.0
    for r in range(law.shape[0] - 1, -1, -1):
        phi, drift, sd = law[r, PHI, 0], law[r, DRIFT, 0], law[r, SD, 0]
        top, small = top + precision[r, 0, 0] * bottom, small + shift[r, 0]
        centred, wider = small - top / bottom * drift, bottom + sd * sd * top
        shrink = bottom / wider
        total += drift * (small + centred) + (sd * centred) ** 2 * shrink
        if gain.shape[0]:
            gain[r, 0, 0], root[r, 0, 0] = phi * shrink, sd * math.sqrt(shrink)
            offset[r, 0] = drift + sd * sd * centred * shrink
        passed = phi if look_ahead else 0.0
        top, bottom, small = passed * passed * top, wider, passed * shrink * centred
        if bottom > 1e50:
            top, bottom, total = top / bottom, 1.0, total - math.log(bottom)
    return 0.5 * (total - math.log(bottom))


@reordering
def colour(gain: np.ndarray, offset: np.ndarray, root: np.ndarray, u: np.ndarray) -> np.ndarray:
    """The path that a transport makes of standard normal `u`."""
    h = np.empty(u.shape)
    if u.shape[1] == 1:
        x = 0.0
        for r in range(u.shape[0]):
            x = h[r, 0] = offset[r, 0] + root[r, 0, 0] * u[r, 0] + gain[r, 0, 0] * x
        return h
    for r in range(u.shape[0]):
        for i in range(u.shape[1]):
            x = offset[r, i]
            for j in range(u.shape[1]):
                x += root[r, i, j] * u[r, j] + (gain[r, i, j] * h[r - 1, j] if r else 0.0)
            h[r, i] = x
    return h


@kernel
def whiten(gain: np.ndarray, offset: np.ndarray, root: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The inverse of `colour`, with zero for states that have no noise."""
    u = np.zeros(h.shape)
    if h.shape[1] == 1:
        for r in range(h.shape[0]):
            x = h[r, 0] - offset[r, 0] - (gain[r, 0, 0] * h[r - 1, 0] if r else 0.0)
            u[r, 0] = x / root[r, 0, 0] if root[r, 0, 0] > 0 else 0.0
        return u
    for r in range(h.shape[0]):
        for i in range(h.shape[1] - 1, -1, -1):
            x = h[r, i] - offset[r, i]
            for j in range(h.shape[1]):
                x -= root[r, i, j] * u[r, j] + (gain[r, i, j] * h[r - 1, j] if r else 0.0)
            u[r, i] = x / root[r, i, i] if root[r, i, i] > 0 else 0.0
    return u


@reordering
def excess_slope(chain: Transport, sites: Sites, h: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The gradient in `u` of the log likelihood less the log sites. It may overwrite `slope`, that in `h`."""
    (gain, _, root), (shift, precision) = chain, sites
    out = np.zeros(h.shape)
    if h.shape[1] == 1:
        later = 0.0
        for r in range(h.shape[0] - 1, -1, -1):
            x = slope[r, 0] - shift[r, 0] + precision[r, 0, 0] * h[r, 0] + later
            out[r, 0], later = root[r, 0, 0] * x, gain[r, 0, 0] * x
        return out
    for r in range(h.shape[0] - 1, -1, -1):
        for i in range(h.shape[1]):
            x = slope[r, i] - shift[r, i]
            for j in range(h.shape[1]):
                x += precision[r, i, j] * h[r, j]
            for j in range(h.shape[1]):
                out[r, j] += root[r, i, j] * x
                if r:
                    slope[r - 1, j] += gain[r, i, j] * x
    return out


@reordering
def log_sites(shift: np.ndarray, precision: np.ndarray, h: np.ndarray) -> float:
    total = 0.0
    if h.shape[1] == 1:
        for r in range(h.shape[0]):
            total += (shift[r, 0] - 0.5 * precision[r, 0, 0] * h[r, 0]) * h[r, 0]
        return total
    for r in range(h.shape[0]):
        for i in range(h.shape[1]):
            x = shift[r, i]
            for j in range(h.shape[1]):
                x -= 0.5 * precision[r, i, j] * h[r, j]
            total += x * h[r, i]
    return total


@kernel
def log_transitions(law: np.ndarray, h: np.ndarray) -> float:
    """The log density of a path under its law, over the states that have noise."""
    total = 0.0
    for i in range(h.shape[1]):
        sd, constant = 0.0, 0.0
        for r in range(h.shape[0]):
            if law[r, SD, i] > 0:
                if law[r, SD, i] != sd:  # most rows share theirs, which spares a logarithm
                    sd, constant = law[r, SD, i], math.log(law[r, SD, i]) + 0.5 * LOG_2PI
                error = h[r, i] - law[r, DRIFT, i] - (law[r, PHI, i] * h[r - 1, i] if r else 0.0)
                total -= 0.5 * (error / sd) ** 2 + constant
    return total


@kernel
def conform(law: np.ndarray, h: np.ndarray) -> np.ndarray:
    """A copy of `h` in which states without noise follow the law."""
    out = h.copy()
    for r in range(h.shape[0]):
        for i in range(h.shape[1]):
            if law[r, SD, i] == 0:
                out[r, i] = law[r, DRIFT, i] + (law[r, PHI, i] * out[r - 1, i] if r else 0.0)
    return out


@kernel
def transition_slope(law: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The gradient of `log_transitions`."""
    out = np.zeros(h.shape)
    for r in range(h.shape[0]):
        for i in range(h.shape[1]):
            if law[r, SD, i] > 0:
                error = h[r, i] - law[r, DRIFT, i] - (law[r, PHI, i] * h[r - 1, i] if r else 0.0)
                out[r, i] -= error / law[r, SD, i] ** 2
                if r:
                    out[r - 1, i] += law[r, PHI, i] * error / law[r, SD, i] ** 2
    return out
