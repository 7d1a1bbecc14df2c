"""Quantiles and measures of inequality of many distributions at once. What does not exist is NaN."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from panelbayes.models.grouped import tails


class Form(Protocol):
    """Which family, and where its parameters lie in the state."""

    @property
    def column(self) -> np.ndarray: ...
    @property
    def lognormal(self) -> bool: ...


@dataclass(frozen=True)
class Family:
    """GB2 distributions; or, if `lognormal`, those whose log is N(log b, 1 / a^2)."""

    a: np.ndarray
    b: np.ndarray
    p: np.ndarray
    q: np.ndarray
    lognormal: bool = False

    @classmethod
    def of(cls, form: Form, h: np.ndarray, reference: float = 1.0) -> "Family":
        """From states, which run along the last axis."""
        with np.errstate(over="ignore"):
            a, b, p, q = (np.exp(h[..., i]) if i >= 0 else np.ones(h.shape[:-1]) for i in form.column)
        return cls(a, reference * b, p, q, form.lognormal)

    @property
    def has_mean(self) -> np.ndarray:
        return ~np.isnan(self.a) if self.lognormal else self.a * self.q > 1

    @property
    def share_without_mean(self) -> float:
        return float(1 - self.has_mean[~np.isnan(self.a)].mean())

    @property
    def _tilted(self) -> tuple[np.ndarray, np.ndarray]:
        """p and q of the distribution of income weighted by income."""
        return self.p + 1 / self.a, np.where(self.has_mean, self.q - 1 / self.a, np.nan)

    def cdf(self, y: Any) -> np.ndarray:
        z = self.a * np.log(y / self.b)
        return special.ndtr(z) if self.lognormal else _cdf(z, self.p, self.q)

    def quantile(self, below: Any) -> np.ndarray:
        return self.b * np.exp(self._standard_quantile(below) / self.a)

    def mean(self) -> np.ndarray:
        if self.lognormal:
            return self.b * np.exp(0.5 / self.a**2)
        return self.b * np.exp(special.betaln(*self._tilted) - special.betaln(self.p, self.q))

    def gini(self) -> np.ndarray:
        if self.lognormal:
            return special.erf(0.5 / self.a)
        return tails.gini(self.a.flatten(), self.p.flatten(), self.q.flatten()).reshape(self.a.shape)

    def theil(self) -> np.ndarray:
        if self.lognormal:
            return 0.5 / self.a**2
        p, q = self._tilted
        return (special.digamma(p) - special.digamma(q)) / self.a - np.log(self.mean() / self.b)

    def lorenz(self, below: Any) -> np.ndarray:
        """The share of income held by the poorest `below` of the population."""
        z = self._standard_quantile(below)
        return special.ndtr(z - 1 / self.a) if self.lognormal else _cdf(z, *self._tilted)

    def _standard_quantile(self, below: Any) -> np.ndarray:
        if self.lognormal:
            return special.ndtri(below) + 0 * self.a
        low = below < special.betainc(self.p, self.q, 0.5)  # so that the inverse is never near one
        p, q = np.where(low, self.p, self.q), np.where(low, self.q, self.p)
        return np.where(low, 1, -1) * special.logit(special.betaincinv(p, q, np.where(low, below, 1 - below)))


def _cdf(z: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    tail = special.betainc(np.where(z < 0, p, q), np.where(z < 0, q, p), special.expit(-np.abs(z)))
    return np.where(z < 0, tail, 1 - tail)
