"""exp and log in plain arithmetic. A loop over the library's own would not vectorise."""

import math

import numpy as np

from panelbayes.inference.compiled import fused

_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_WHOLE = int(np.float64(2.0**52).view(np.int64))  # a whole number added to these bits is added to 2^52
_ROUNDER = np.float32(1.5 * 2**23 + 127)  # a sum with it holds the nearest integer, as a float32's exponent
_LOG2_E, _LOG_2 = np.float32(1 / math.log(2)), math.log(2)
_FLOOR = np.float32(-100)
_POWERS = tuple(np.float32(_LOG_2**n / math.factorial(n)) for n in range(7))


@fused
def fast_exp(x: float) -> float:
    """12 digits within ±30, and 6 within ±96."""
    r = max(x, -96.0) / 128
    s = r * r
    p = (1 / 720 + r * (1 / 5040)) + s * ((1 / 40320 + r * (1 / 362880)) + s * (1 / 3628800))
    p = (1 + r) + s * ((1 / 2 + r * (1 / 6)) + s * ((1 / 24 + r * (1 / 120)) + s * p))
    for _ in range(7):
        p *= p
    return p


@fused
def single_exp(x: np.float32) -> np.float32:
    """In single precision, of which a vector holds twice as many. For x up to 0; never under 2^-100."""
    c, power = _POWERS, max(x * _LOG2_E, _FLOOR)
    rounded = np.float32(power + _ROUNDER)
    r = power - (rounded - _ROUNDER)
    s = r * r
    p = (c[0] + r * c[1]) + s * ((c[2] + r * c[3]) + s * ((c[4] + r * c[5]) + s * c[6]))
    return p * np.int32(rounded.view(np.int32) << 23).view(np.float32)


@fused
def fast_log(x: float) -> float:
    """15 digits. With x = m 2^n and m near 1, log m is a series in (m - 1) / (m + 1)."""
    bits = np.float64(x).view(np.int64)
    n = np.int64(np.uint64(bits - _ROOT_HALF + (1023 << 52)) >> np.uint64(52))  # plus 1023
    m = np.int64(bits - ((n - 1023) << 52)).view(np.float64)
    r = (m - 1) / (m + 1)
    s = r * r
    q = s * s
    p = (2 / 9 + s * (2 / 11)) + q * ((2 / 13 + s * (2 / 15)) + q * (2 / 17 + s * (2 / 19)))
    p = (2 + s * (2 / 3)) + q * ((2 / 5 + s * (2 / 7)) + q * p)
    found = r * p + _LOG_2 * (np.int64(n + _WHOLE).view(np.float64) - (2.0**52 + 1023))
    return found if 1e-300 < x < np.inf else (-np.inf if 0 <= x < 1 else x if x > 1 else np.nan)
