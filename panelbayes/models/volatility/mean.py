"""The mean equation: terms of the table, and earlier returns."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelbayes.errors import InputError
from panelbayes.inference.compiled import kernel


def without_lags(terms: object, returns: str, periods: int) -> tuple[str, list[int]]:
    """The formula less its terms `lag(returns, k)`, and their k."""
    if not isinstance(terms, str) or not terms.strip():
        raise InputError(
            f"mean is text like '1' for a constant, or 'monday + lag({returns})', not {terms!r}."
        )
    terms = terms.strip().removeprefix("~")
    pattern = rf"(?:^|\+)\s*lag\(\s*`?{re.escape(returns)}`?\s*(?:,\s*(\d+)\s*)?\)\s*(?=[-+]|$)"
    outside = [
        m
        for m in re.finditer(pattern, terms)
        if terms.count("(", 0, m.start()) == terms.count(")", 0, m.start())
    ]
    lags = list(dict.fromkeys(int(match[1] or 1) for match in outside))
    for match in reversed(outside):
        terms = terms[: match.start()] + terms[match.end() :]
    if lags and not 1 <= min(lags) <= max(lags) < periods / 2:
        raise InputError(f"A lag in mean must be at least 1, and under half of the {periods:,} periods.")
    return terms.strip().removeprefix("+").strip() or "1", lags


@dataclass(frozen=True)
class Mean:
    """Its coefficients are those of the table's terms, then those of the lags."""

    known: np.ndarray  # (periods, terms)
    lags: np.ndarray
    first: float = 0.0  # stands for the returns before the sample

    def _carried(self, y: np.ndarray) -> np.ndarray:
        """What the lags read, from as far back as they reach: a missing return counts as the one before."""
        return pd.Series(np.append(np.full(self.lags.max(initial=0), self.first), y)).ffill().to_numpy()

    def matrix(self, y: np.ndarray) -> np.ndarray:
        carried = self._carried(y)
        return np.column_stack([self.known, *(carried[:-k][-len(y) :] for k in self.lags)])

    def added(self, mu: np.ndarray, errors: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Returns from these errors, (draws, periods), after the returns in `history`. NaN stays."""
        count = self.known.shape[1]
        y = np.ascontiguousarray(errors + mu[:, :count] @ self.known.T)
        if len(self.lags):
            _recur(y, self._carried(history)[len(history) :].copy(), self.lags, mu[:, count:].copy())
        return y


@kernel
def _recur(y: np.ndarray, past: np.ndarray, lags: np.ndarray, slopes: np.ndarray) -> None:
    reach, carried = past.shape[0], np.empty(past.shape[0] + y.shape[1])
    for t in range(reach):
        carried[t] = past[t]
    for s in range(y.shape[0]):
        for t in range(y.shape[1]):
            for j in range(lags.shape[0]):
                y[s, t] += slopes[s, j] * carried[reach + t - lags[j]]
            usable = abs(y[s, t]) < 1e100  # neither missing nor exploded
            carried[reach + t] = y[s, t] if usable else carried[reach + t - 1]
