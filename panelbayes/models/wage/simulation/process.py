"""The wage equations run forwards, for many people and many draws at once."""

import numpy as np

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.inference.mixture import MEAN, SCALE, WEIGHT
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation import noise
from panelbayes.models.wage.simulation.history import ERROR, OUTCOME
from panelbayes.models.wage.simulation.state import People


class Process:
    """One value of the parameters for each draw, and the key of all random numbers.

    `origin` turns positions in time into the calendar's own numbers, so that fits to different
    years give a person the same random numbers in the same year.
    """

    def __init__(self, values: list[Parameters], key: np.uint64, origin: int) -> None:
        self.draws, self.key, self.origin = len(values), key, origin
        fields = (np.array(field) for field in zip(*values, strict=True))
        gamma, rho_first, rho, self.phi, self.beta_first, self.beta, self.first, effect, shock = fields
        self.gamma, self.rho_first, self.rho = gamma[:, None], rho_first[:, None], rho[:, None]
        self.effect, self.shock = effect[:, None], shock[:, None]  # as laws of a single group

    def enter(self, people: People, x_first: np.ndarray, period: int) -> np.ndarray:
        """Begin a spell, in place. Returns the first-period residuals."""
        u = noise.draw(self._keys(people), noise.FIRST, period + self.origin, self.first, people.group)
        effects = self._draw(people, noise.EFFECT, period, self.effect)
        people.values[:] = self.beta_first @ x_first.T + u, u, effects, u
        people.begin[:] = people.time[:] = period
        return u

    def move(self, people: People, x: np.ndarray, period: int) -> np.ndarray:
        """Go from the period before to `period`, in place. Returns the shocks."""
        last, error, effect, u = people.values
        shocks = self._draw(people, noise.SHOCK, period, self.shock)
        error = np.where(people.begin == period - 1, self.rho_first, self.rho) * error + shocks
        constant = effect + self.phi[:, people.group] * u
        people.values[OUTCOME] = self.gamma * last + self.beta @ x.T + constant + error
        people.values[ERROR], people.time[:] = error, period
        return shocks

    def log_density(self, needed: np.ndarray, entering: np.ndarray, group: np.ndarray) -> np.ndarray:
        """The log of the mean over draws of the density of (draws, people) shocks or first residuals."""
        out = np.empty(len(group))
        cases = [(entering & (group == g), self.first[:, g]) for g in range(self.first.shape[1])]
        for rows, laws in [*cases, (~entering, self.shock[:, 0])]:
            total = np.full(rows.sum(), -np.inf)
            for law in np.moveaxis(laws, 2, 0):
                weight, mean, scale = (law[:, row, None] for row in (WEIGHT, MEAN, SCALE))
                with np.errstate(divide="ignore"):  # laws are padded with components of no weight
                    terms = np.log(weight / scale) - 0.5 * ((needed[:, rows] - mean) / scale) ** 2
                total = np.logaddexp(total, np.logaddexp.reduce(terms, axis=0))
            out[rows] = total
        return out - np.log(self.draws) - 0.5 * LOG_2PI

    def _keys(self, people: People) -> np.ndarray:
        return noise.personal(self.key, people.ids)

    def _draw(self, people: People, purpose: int, period: int, laws: np.ndarray) -> np.ndarray:
        group = np.zeros(len(people.ids), np.int64)
        return noise.draw(self._keys(people), purpose, period + self.origin, laws, group)
