"""What the models on the state-space core share: their sampler, likelihoods and checks of the path."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.core.definition import Definition
from panelbayes.core.fit import Fit, M
from panelbayes.core.run import Run
from panelbayes.core.spool import by_points
from panelbayes.core.trace import Trace
from panelbayes.diagnostics.findings import Finding
from panelbayes.display import plotting
from panelbayes.errors import InputError, SamplerWarning, choice, warn
from panelbayes.inference.graph import Draws, Graph
from panelbayes.inference.statespace import posterior, steps
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.inference.steps import GibbsStep
from panelbayes.machine import require_memory
from panelbayes.sizes import size

UPDATE_RATE = "Update rate of the path"  # the caption of its figure
_STUCK = 0.1  # the update rate below which a period counts as stuck
_MIN_SWEEPS = 50  # fewer say nothing about a rate


class StateSpace(Definition):
    """Subclasses set `space`, and have the options `path_sampler` and `particles`."""

    space: Space
    filter_particles = 64

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        choice("path_sampler", self.options["path_sampler"], steps.PATH_SAMPLERS)
        size("particles", self.options["particles"], 2)

    def cost_with_path(self, once: float) -> float:
        """The `cost` of a sweep, from that of the joint move. Particles that have no room are refused."""
        each = {"joint": 0.0, "bootstrap": 0.03, "peis": 0.1}[self.options["path_sampler"]]
        count, periods = self.options["particles"], int(np.diff(self.space.first).max())
        if each:
            what = f"{count:,} particles in {periods:,} periods"
            require_memory(8.0 * count * periods * (self.space.states + 1), what, "Ask for fewer.")
        return once * (1 + each * (count + 30))

    @abstractmethod
    def target(self, graph: Graph) -> PathTarget:
        """The density, with this model's observations."""

    @abstractmethod
    def point_of_row(self) -> np.ndarray:
        """For each row, its position among `points`."""

    @abstractmethod
    def paths(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """What the observations see, as (draws, rows, states)."""

    @abstractmethod
    def by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        """Label an array whose last axis runs over cells; `leading` has the other axes' coords."""

    def sampler(self, graph: Graph) -> tuple[PathTarget, list[GibbsStep]]:
        target = self.target(graph)
        return target, steps.sweep(graph, target, self.options["path_sampler"], self.options["particles"])

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        target, point, count = self.target(self.view()), self.point_of_row(), len(self.points())
        by_row = posterior.one_step_ahead(target, draws, self.filter_particles, rng)
        return by_points(np.array([np.bincount(point, x, count) for x in terms]) for terms in by_row)

    def update_rates(self, trace: Trace) -> xr.DataArray | None:
        """By chain and period; None if no path sampler ran."""
        rates = posterior.update_rates(trace.chains)
        return None if rates is None else self.by_period(rates, {"chain": np.arange(len(rates))})

    def findings(self, trace: Trace) -> list[Finding]:
        rates = self.update_rates(trace)
        counted = [float(own["sweeps"]) for chain in trace.chains for own in chain.memory if "moved" in own]
        if rates is None or min(counted) < _MIN_SWEEPS:
            return []
        rate = rates.min("chain").to_series().dropna()
        if rate.min() >= _STUCK:
            message = f"Every period's state moved in at least {rate.min():.0%} of sweeps."
            return [Finding("ok", "Path", message)]
        labels = np.ravel([rate.idxmin()])
        where = ", ".join(str(x.date() if isinstance(x, pd.Timestamp) else x) for x in labels)
        message = (
            f"The path sticks: in {(rate < _STUCK).sum():,} of {len(rate):,} periods a chain moved the "
            f"state in under {_STUCK:.0%} of sweeps (least: {rate.min():.1%}, at {where})."
        )
        joint = self.options["path_sampler"] == "joint"
        advice = (
            "Raise tune, or tighten the priors." if joint else "Use path_sampler='joint', or more particles."
        )
        return [Finding("problem", "Path", message, advice)]

    def alert(self, trace: Trace) -> None:
        for finding in StateSpace.findings(self, trace):
            if finding.level == "problem":
                warn(f"{finding.message} {finding.advice}", SamplerWarning)


class StateSpaceFit(Fit[M]):
    run: Run[Any]

    def update_rate(self) -> xr.DataArray:
        """How often the path sampler moved each period's state.

        Returns
        -------
        xarray.DataArray
            The share of sweeps after warm-up, by (chain, time), or (chain, unit, time) for grouped incomes.

        Examples
        --------
        >>> least = float(fit.update_rate().min())
        """
        if (rates := self.run.definition.update_rates(self.run)) is None:
            raise InputError("This fit did not use a path sampler, so it has no update rates.")
        return rates.rename("update_rate")

    def plot_update_rate(self) -> Figure:
        """The update rate by period, averaged over chains.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_update_rate()
        """
        rate = self.update_rate().mean("chain")
        figure, (ax,) = plotting.panels(["Share of sweeps in which the state moved"], size=(6.4, 2.6))
        ax.plot(rate["time"].values, rate.transpose("time", ...).values, color=plotting.COLOURS[0], lw=1)
        ax.axhline(_STUCK, color=plotting.COLOURS[1], linestyle=":", linewidth=1)
        ax.set_ylim(0, 1.03)
        return figure

    def figures(self) -> dict[str, Figure]:
        if self.run.definition.update_rates(self.run) is None:
            return {}
        return {UPDATE_RATE: self.plot_update_rate()}
