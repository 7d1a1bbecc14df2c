"""Log-scale tails of z = a log(y / b): the logit of a Beta(p, q) variable, or a standard normal."""

import math

import numpy as np

from panelbayes.inference.compiled import fused, kernel
from panelbayes.inference.linalg import LOG_2PI

_MAX_TERMS, _MAX_HALLEY = 5000, 60
_SETTLED = 4e-3  # of a step, in standard deviations, after which the error is about its cube
_MESH = 0.18  # of the Gini's trapezoid rule


@kernel
def log_beta(p: float, q: float) -> float:
    return math.lgamma(p) + math.lgamma(q) - math.lgamma(p + q)


@fused
def _fraction(d: float, p: float, q: float) -> float:
    """The continued fraction of the incomplete beta function, for d below about the mean."""
    older, old, below = 1.0, 1.0, 1.0  # two numerators and the older denominator, over the newer one
    scale = 1 / (1 - (p + q) * d / (p + 1))
    older, old, below = older * scale, old * scale, below * scale
    for m in range(1, _MAX_TERMS):
        s = p + 2 * m
        common = d / ((s - 1) * s * (s + 1))
        even, odd = m * (q - m) * (s + 1) * common, -(p + m) * (p + q + m) * (s - 1) * common
        top, bottom = old + even * older, 1 + even * below
        scale = 1 / (bottom + odd)
        new = (top + odd * old) * scale
        if not abs(new - old) > 1e-14 * abs(new):
            return new
        older, old, below = top * scale, new, bottom * scale
    return np.nan


@kernel
def log_tail(z: float, p: float, q: float, normaliser: float, lognormal: bool) -> tuple[bool, float, float]:
    """Whether z is in the lower tail, the log probability of its own tail, and the log density."""
    if lognormal:
        density = -0.5 * (z * z + LOG_2PI)
        if abs(z) < 35:
            return z < 0, math.log(0.5 * math.erfc(abs(z) / math.sqrt(2.0))), density
        w = 1 / (z * z)
        return z < 0, density + math.log((1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w)))) / abs(z)), density
    e = math.exp(-abs(z))
    density = (p * z if z < 0 else -q * z) - (p + q) * math.log1p(e) - normaliser
    d, rest = (e / (1 + e), 1 / (1 + e)) if z < 0 else (1 / (1 + e), e / (1 + e))
    if d * (p + q + 2) < p + 1:
        return True, density + math.log(_fraction(d, p, q) / p), density
    return False, density + math.log(_fraction(rest, q, p) / q), density


@kernel
def log_groups(z: np.ndarray, count: int, p: float, q: float, lognormal: bool, out: np.ndarray) -> float:
    """Fill out[0] with the log probabilities of `count` groups cut at `z`, and out[1] with log densities.

    Only a group that spans the middle is found by subtracting from one. Returns log B(p, q).
    """
    normaliser = 0.0 if lognormal else log_beta(p, q)
    was_lower, before = True, -np.inf
    for k in range(count):
        lower, tail, out[1, k] = False, -np.inf, -np.inf
        if k < count - 1:
            lower, tail, out[1, k] = log_tail(z[k], p, q, normaliser, lognormal)
        if lower:
            out[0, k] = tail + math.log(-math.expm1(before - tail))
        elif was_lower:
            out[0, k] = math.log1p(-math.exp(before) - math.exp(tail))
        else:
            out[0, k] = before + math.log(-math.expm1(tail - before))
        was_lower, before = lower, tail
    return normaliser


@kernel
def rough_digamma(x: float) -> float:
    """Within 0.001, which is enough for a slope or a first guess."""
    return math.log(x + 1.5) + 1 / (24 * (x + 1.5) ** 2) - 1 / x - 1 / (x + 1)


@kernel
def centre_and_spread(p: float, q: float, lognormal: bool) -> tuple[float, float]:
    """Nearly the mean and the sd of z."""
    if lognormal:
        return 0.0, 1.0
    return rough_digamma(p) - rough_digamma(q), math.sqrt(1 / p**2 + 1 / (p + 0.5) + 1 / q**2 + 1 / (q + 0.5))


@kernel
def quantiles(below: np.ndarray, p: float, q: float, lognormal: bool, out: np.ndarray) -> None:
    """z at rising shares, within about 1e-7 sd, by Halley's method on the concave log of the nearer tail."""
    normaliser, (centre, sd) = 0.0 if lognormal else log_beta(p, q), centre_and_spread(p, q, lognormal)
    for k in range(len(below)):
        low, logit = below[k] < 0.5, math.log(below[k] / (1 - below[k]))
        z, goal = centre + 0.57 * sd * logit, math.log(below[k] if low else 1 - below[k])
        for _ in range(_MAX_HALLEY):
            lower, tail, density = log_tail(z, p, q, normaliser, lognormal)
            tail = tail if lower == low else math.log1p(-math.exp(tail))
            slope = math.exp(density - tail) * (1 if low else -1)
            turn = -z if lognormal else p - (p + q) / (1 + math.exp(-z))
            step = (goal - tail) / slope
            step = max(-4 * sd, min(4 * sd, step / max(0.5, min(2.0, 1 + 0.5 * step * (turn - slope)))))
            z += step
            if not abs(step) > _SETTLED * min(sd, 2.0):
                break
        out[k], centre = z, z - 0.57 * sd * logit


@kernel
def gini(a: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The GB2's Gini, NaN where it has no mean: 1 - 2 E[Lorenz], by the trapezoid rule on a sinh grid."""
    out = np.full(a.shape[0], np.nan)
    for s in range(a.shape[0]):
        if not (a[s] * q[s] > 1 and 1e-8 < p[s] < 1e8 and 1e-8 < q[s] < 1e8):
            continue
        p1, q1 = p[s] + 1 / a[s], q[s] - 1 / a[s]
        plain, tilted, sd = log_beta(p[s], q[s]), log_beta(p1, q1), math.sqrt(1 / p[s] + 1 / q[s])
        width, mode, total, mass = min(sd, 2.0), math.log(p[s] / q[s]), 0.0, 0.0
        begin, end = math.asinh((20 / p[s] + 7 * sd) / width), math.asinh((20 / q[s] + 7 * sd) / width)
        for j in range(-int(begin / _MESH) - 1, int(end / _MESH) + 2):
            z = mode + width * math.sinh(_MESH * j)
            density = (p[s] * z if z < 0 else -q[s] * z) - (p[s] + q[s]) * math.log1p(math.exp(-abs(z)))
            weight = math.exp(density - plain) * math.cosh(_MESH * j)
            lower, tail, _ = log_tail(z, p1, q1, tilted, False)
            total, mass = total + weight * (math.exp(tail) if lower else -math.expm1(tail)), mass + weight
        out[s] = 1 - 2 * total / mass
    return out
