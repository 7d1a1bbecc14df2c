"""What the models on the state-space core share: their sampler, likelihoods and checks of the path."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.errors import InputError, SamplerWarning, choice, warn, whole
from panelbayes.inference.graph import Graph
from panelbayes.inference.statespace import observation, posterior, steps
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.inference.steps import GibbsStep
from panelbayes.models import plotting
from panelbayes.models.base import Model
from panelbayes.models.fit import Draws, Finding, Fit
from panelbayes.models.spool import by_points

_STUCK = 0.1  # the update rate below which a period counts as stuck
_MIN_SWEEPS = 50  # fewer say nothing about a rate


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


class StateSpaceModel(Model):
    """Subclasses set `_space`, and have the options `path_sampler` and `particles`."""

    _space: Space
    _filter_particles = 64

    @abstractmethod
    def _target(self, graph: Graph) -> PathTarget:
        """The density, with this model's observations."""

    @abstractmethod
    def _point_of_row(self) -> np.ndarray:
        """For each row, its position among `_points`."""

    @abstractmethod
    def _paths(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """What the observations see, as (draws, rows, states)."""

    @abstractmethod
    def _by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        """Label an array whose last axis runs over cells; `leading` has the other axes' coords."""

    def _check_sampler(self) -> None:
        choice("path_sampler", self._options["path_sampler"], steps.PATH_SAMPLERS)
        whole("particles", self._options["particles"], 2)

    def _sampler(self, graph: Graph) -> tuple[PathTarget, list[GibbsStep]]:
        target = self._target(graph)
        return target, steps.sweep(graph, target, self._options["path_sampler"], self._options["particles"])

    def _log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        target, point, count = self._target(self._view()), self._point_of_row(), len(self._points())
        by_row = posterior.one_step_ahead(target, draws, self._filter_particles, rng)
        return by_points(np.array([np.bincount(point, x, count) for x in terms]) for terms in by_row)

    def _conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        data, paths = self._target(self._view()).data, self._paths(draws, rng)
        found = [
            -2 * observation.values(data, self._space.rows, h).sum() for h in [*paths, paths.mean(axis=0)]
        ]
        return np.array(found[:-1]), float(found[-1])


class StateSpaceFit(Fit):
    model: StateSpaceModel

    def update_rate(self) -> xr.DataArray:
        """The share of sweeps after warm-up in which the path sampler moved each period's state, by chain."""
        rates = posterior.update_rates(self._chains)
        if rates is None:
            raise InputError("This fit did not use a path sampler, so it has no update rates.")
        return self.model._by_period(rates, {"chain": np.arange(len(rates))}).rename("update_rate")

    def plot_update_rate(self) -> Figure:
        """The update rate by period, averaged over chains."""
        rate = self.update_rate().mean("chain")
        figure, (ax,) = plotting.panels(["Share of sweeps in which the state moved"], size=(6.4, 2.6))
        ax.plot(
            rate["time"].values, rate.transpose("time", ...).values, color=plotting.COLOURS[0], linewidth=1
        )
        ax.axhline(_STUCK, color=plotting.COLOURS[1], linestyle=":", linewidth=1)
        ax.set_ylim(0, 1.03)
        return figure

    def _findings(self) -> list[Finding]:
        if not self._has_rates() or self._settings.draws * self._settings.sweeps < _MIN_SWEEPS:
            return []
        rate = self.update_rate().min("chain").to_series().dropna()
        if rate.min() >= _STUCK:
            return [
                Finding("ok", "Path", f"Every period's state moved in at least {rate.min():.0%} of sweeps.")
            ]
        where = ", ".join(
            str(x.date() if isinstance(x, pd.Timestamp) else x) for x in np.ravel([rate.idxmin()])
        )
        message = (
            f"The path sticks: in {(rate < _STUCK).sum():,} of {len(rate):,} periods a chain moved the "
            f"state in under {_STUCK:.0%} of sweeps (least: {rate.min():.1%}, at {where})."
        )
        joint = self.model._options["path_sampler"] == "joint"
        advice = (
            "Raise tune, or tighten the priors." if joint else "Use path_sampler='joint', or more particles."
        )
        return [Finding("problem", "Path", message, advice)]

    def _has_rates(self) -> bool:
        return posterior.update_rates(self._chains) is not None

    def _after_sampling(self) -> None:
        super()._after_sampling()
        for finding in StateSpaceFit._findings(self):
            if finding.level == "problem":
                warn(f"{finding.message} {finding.advice}", SamplerWarning)

    def _sample_coords(self, sample: xr.Dataset) -> dict[str, np.ndarray]:
        return {"chain": sample["chain"].values, "draw": sample["draw"].values}
