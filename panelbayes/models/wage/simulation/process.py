"""The wage equations run forwards, for many people and many draws at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage.records import Parameters, persistence
from panelbayes.models.wage.simulation import history, noise
from panelbayes.models.wage.simulation.covariates import Rows
from panelbayes.models.wage.simulation.history import OUTCOME, TRANSITORY, TYPE_SCALE
from panelbayes.models.wage.simulation.state import People


class Observed(NamedTuple):
    """Outcomes to score, NaN where there is none, and their top codes."""

    y: np.ndarray
    code: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Observed":
        return cls(np.full(count, np.nan), np.full(count, np.inf))

    def take(self, rows: np.ndarray) -> "Observed":
        return Observed(self.y[rows], self.code[rows])


class Process:
    """One value of the parameters for each draw, and the key of all random numbers.

    `origin` turns positions in time into the calendar's own numbers, so that fits to different
    years give a person the same random numbers in the same year.
    """

    # What the paper's model lacks, and so does a pickle of 0.1.0.
    width = history.RESIDUAL + 1
    rhos: np.ndarray | None = None  # (draws, 2, components)
    transitory: np.ndarray | None = None
    types: np.ndarray | None = None  # as a law whose values are the scales
    spreads: dict[str, np.ndarray] = {}

    def __init__(self, values: list[Parameters], key: np.uint64, origin: int) -> None:
        self.draws, self.key, self.origin, self.width = len(values), key, origin, history.width(values[0])
        p: Any = Parameters._make(np.array(field) for field in zip(*values, strict=True))
        self.gamma, self.rho_first, self.rho = p.gamma[:, None], p.rho_first[:, None], p.rho[:, None]
        self.phi, self.beta_first, self.beta, self.first = p.phi, p.beta_first, p.beta, p.first
        self.effect, self.shock = p.effect[:, None], p.shock[:, None]  # as laws of a single group
        self.spreads = {"shock": p.beta_shock, "transitory": p.beta_transitory}
        if p.tilts.size:
            self.rhos = np.array([persistence(value) for value in values])
        if values[0].is_transitory:
            self.transitory = p.transitory[:, None]
        if self.width > TYPE_SCALE:
            self.types = np.ascontiguousarray(p.types[:, None, [WEIGHT, SCALE, MEAN]])

    def enter(self, people: People, rows: Rows, period: int, observed: Observed) -> np.ndarray:
        """Begin a spell, in place. Returns the log scores."""
        u = self._draw(people, noise.FIRST, period, self.first, people.group)[0]
        mean = self.beta_first @ rows.x.T
        people.values[:TRANSITORY] = mean + u, u, self._draw(people, noise.EFFECT, period, self.effect)[0], u
        people.begin[:] = people.time[:] = period
        if self.types is not None:
            people.values[TYPE_SCALE] = self._draw(people, noise.TYPE, period, self.types)[0]
        laws = (self.first[..., k][:, people.group].transpose(2, 0, 1) for k in range(self.first.shape[3]))
        return self._observe(
            people, rows, period, observed, ((weight, mean + shift, scale) for weight, shift, scale in laws)
        )

    def move(self, people: People, rows: Rows, period: int, observed: Observed) -> np.ndarray:
        """Go from the period before to `period`, in place. Returns the log scores."""
        (last, error, effect, u), second = people.values[:TRANSITORY], people.begin == period - 1
        last = last if self.transitory is None else last - people.values[TRANSITORY]
        mean = self.gamma * last + self.beta @ rows.x.T + effect + self.phi[:, people.group] * u
        size, before = self._size(people, rows, "shock"), error.copy()
        shocks, components = self._draw(people, noise.SHOCK, period, self.shock)
        error[:] = self._rho(second, components) * before + size * shocks
        people.values[OUTCOME], people.time[:] = mean + error, period
        laws = (
            (weight, mean + self._rho(second, np.full((1, 1), k)) * before + size * shift, size * scale)
            for k, (weight, shift, scale) in enumerate(self.shock.transpose(3, 2, 0, 1))
        )
        return self._observe(people, rows, period, observed, laws)

    def _observe(self, people: People, rows: Rows, period: int, observed: Observed, laws: Any) -> np.ndarray:
        """Add the transitory error, and score the rows: the log of the mean over draws of their density, or
        of the chance of reaching the code. laws: each component's weight, mean and scale without it."""
        size, errors = 0.0, np.array([[1.0, 0.0, 0.0]])
        if self.transitory is not None:
            size, errors = self._size(people, rows, "transitory"), self.transitory.transpose(3, 2, 0, 1)
            people.values[TRANSITORY] = (
                size * self._draw(people, noise.TRANSITORY, period, self.transitory)[0]
            )
            people.values[OUTCOME] += people.values[TRANSITORY]
        if np.isnan(observed.y).all():
            return np.full(len(people.ids), np.nan)
        total, censored = np.full(len(people.ids), -np.inf), observed.y >= observed.code
        for weight, mean, scale in laws:
            for share, offset, spread in errors:
                sd = np.sqrt(scale**2 + (size * spread) ** 2)
                z = (np.nan_to_num(observed.y) - mean - size * offset) / sd
                terms = -0.5 * (z**2 + LOG_2PI) - np.log(sd)
                terms[:, censored] = special.log_ndtr(-z[:, censored])
                with np.errstate(divide="ignore"):  # laws are padded with components of no weight
                    total = np.logaddexp(total, special.logsumexp(terms + np.log(weight * share), axis=0))
        return np.where(np.isnan(observed.y), np.nan, total - np.log(self.draws))

    def _rho(self, second: np.ndarray, components: np.ndarray) -> np.ndarray:
        if self.rhos is None:
            return np.where(second, self.rho_first, self.rho)
        return self.rhos[np.arange(self.draws)[:, None], np.where(second, 0, 1), components]

    def _size(self, people: People, rows: Rows, error: str) -> Any:
        size = 1.0 if self.types is None else people.values[TYPE_SCALE]
        return size * np.exp(self.spreads[error] @ rows.spreads[error].T) if error in rows.spreads else size

    def _draw(
        self, people: People, purpose: int, period: int, laws: np.ndarray, group: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        group = np.zeros(len(people.ids), np.int64) if group is None else group
        return noise.draw(noise.personal(self.key, people.ids), purpose, period + self.origin, laws, group)
