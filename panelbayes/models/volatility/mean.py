"""The mean equation: terms of the table, and earlier returns."""

import re
from dataclasses import dataclass

import numpy as np

from panelbayes.errors import InputError
from panelbayes.inference.compiled import kernel


def without_lags(terms: object, returns: str, periods: int) -> tuple[str, list[int]]:
    """The formula less its terms `lag(returns, k)`, and their k."""
    if not isinstance(terms, str) or not terms.strip():
        raise InputError(
            f"mean is text like '1' for a constant, or 'monday + lag({returns})', not {terms!r}."
        )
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

    def matrix(self, y: np.ndarray) -> np.ndarray:
        """A return that is missing, or earlier than the first, counts as zero."""
        earlier = [np.append(np.zeros(k), np.nan_to_num(y[:-k])) for k in self.lags]
        return np.column_stack([self.known, *earlier])

    def added(self, mu: np.ndarray, errors: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Returns from these errors, (draws, periods), after the returns in `history`. NaN stays."""
        count, reach = self.known.shape[1], self.lags.max(initial=0)
        past = np.append(np.zeros(reach), history)[len(history) :]
        y = np.hstack([np.tile(past, (len(errors), 1)), errors + mu[:, :count] @ self.known.T])
        if reach:
            _recur(y, self.lags, mu[:, count:].copy())
        return y[:, reach:]


@kernel
def _recur(y: np.ndarray, lags: np.ndarray, slopes: np.ndarray) -> None:
    for s in range(y.shape[0]):
        for t in range(lags.max(), y.shape[1]):
            for j in range(lags.shape[0]):
                if abs(y[s, t - lags[j]]) < 1e100:  # neither missing nor exploded
                    y[s, t] += slopes[s, j] * y[s, t - lags[j]]
