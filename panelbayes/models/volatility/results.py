"""Smoothed volatility and forecasts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.core.fit import M
from panelbayes.core.run import Run
from panelbayes.core.state_space import StateSpaceFit
from panelbayes.display import plotting
from panelbayes.display.intervals import LEVEL, crossed, describe, horizon, tidy
from panelbayes.machine import require_memory
from panelbayes.models.volatility import simulation
from panelbayes.models.volatility.definition import VolatilityDefinition
from panelbayes.models.volatility.layout import Layout
from panelbayes.sizes import size


class StochasticVolatilityFit(StateSpaceFit[M]):
    """A fitted `StochasticVolatility`. Paths that were not kept are redrawn given each posterior draw.

    Attributes
    ----------
    model : StochasticVolatility
        The model, with its data.
    idata : xarray.DataTree
        The draws, for ArviZ.

    Examples
    --------
    >>> fit = pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:250]).fit()
    """

    run: Run[VolatilityDefinition]

    def paths(self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0) -> pd.DataFrame:
        """Each period's standard deviation, given all the returns.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a period, in the
            returns' units. `unit` is "all" and `variable` is "volatility".

        Examples
        --------
        >>> table = fit.paths()
        """
        sd = self.volatility(draws, random_seed)
        return crossed({"volatility": sd}, probability, ["all"], self._layout.times)

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The missing returns.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a missing return, in
            its units. `unit` is "all" and `variable` is "returns".

        Examples
        --------
        >>> table = fit.imputations()
        """
        layout, values = self._layout, self.run.draws(draws)
        gaps, sd = np.isnan(layout.y), self.volatility(draws, random_seed).values.reshape(-1, len(layout.y))
        shocks = simulation.next_shocks(values, 2 * np.log(sd / values["scale"][:, None]), layout.z)
        returns = sd[:, gaps] * simulation.errors(
            values, shocks[:, gaps], self.run.generator(random_seed, "errors")
        )
        if layout.mean_terms:
            returns += values["mu"] @ layout.mean.matrix(layout.y)[gaps].T
        return tidy(describe(returns, probability), "all", layout.times[gaps], "returns")

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The standard deviation and the return in future periods.

        Parameters
        ----------
        periods : int, optional
            How far to go: by default the rows of `data`, or else one period.
        data : table, optional
            One row a future period, with any regressors; in order, unless it has the time column.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, horizon, variable, mean, sd, lower, median and upper. For each period, a row
            for "volatility" and one for "returns". `time` is blank unless `data` gives it, or the fitted
            times are evenly spaced numbers, weeks, months or longer periods.

        Examples
        --------
        >>> table = fit.projections(5)
        """
        frame, times = (None, None) if data is None else self._layout.future(data)
        count = horizon(periods, None if frame is None else len(frame))
        found = self.forecast(count, None if frame is None else frame[:count], draws, random_seed=random_seed)
        if times is None or len(times) < count:
            times = self._layout.following(count)
        return crossed(
            {str(name): x for name, x in found.items()}, probability, ["all"], times[:count], ahead=True
        )

    def volatility(self, draws: int | None = 400, random_seed: int = 0) -> xr.DataArray:
        """Draws of each period's standard deviation, scale exp(x / 2), given all the returns.

        Parameters
        ----------
        draws : int or None, default 400
            About how many evenly spaced posterior draws to use; None for all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.DataArray
            In the returns' units, by (chain, draw, time).

        Examples
        --------
        >>> fit.volatility().sizes["time"]
        250
        """
        sample = self.run.thinned(draws)
        coords, flat = {name: sample[name].values for name in ("chain", "draw")}, self.run.flat(sample)
        model = self.run.definition
        require_memory(24.0 * len(flat["phi"]) * len(self._layout.y), "These paths", "Ask for fewer draws.")
        h = model.paths(flat, self.run.generator(random_seed))[:, 1:, 0]
        return model.by_period(np.exp(h / 2).reshape(*map(len, coords.values()), -1), coords).rename(
            "volatility"
        )

    def forecast(
        self, periods: int, data: Any = None, draws: int | None = 400, *, random_seed: int = 0
    ) -> xr.Dataset:
        """Draws of the standard deviation and the return in future periods.

        Parameters
        ----------
        periods : int
            How many.
        data : table, optional
            The regressors, one row for each future period, in order.
        draws : int or None, default 400
            About how many evenly spaced posterior draws to use; None for all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.Dataset
            `volatility` and `returns`, in the returns' units, by (chain, draw, horizon).

        Examples
        --------
        >>> week = fit.forecast(5)["returns"].sum("horizon")
        """
        layout, periods = self._layout, size("periods", periods)
        z, mean = layout.future_terms(periods, data)
        need = 64.0 * self.run.count(draws) * periods
        require_memory(need, f"A forecast of {periods:,} periods", "Ask for fewer periods or draws.")
        last, values = self.volatility(draws, random_seed).isel(time=-1, drop=True), self.run.draws(draws)
        rng = self.run.generator(random_seed, "errors")
        mu, latest = values.get("mu", np.zeros((last.size, 0))), last.values.ravel()
        error = (layout.y[-1] - mu @ layout.mean.matrix(layout.y)[-1]) / latest
        path = simulation.continued(values, 2 * np.log(latest / values["scale"]), error, z, rng)
        sd = values["scale"][:, None] * np.exp(path / 2)
        errors = sd * simulation.errors(values, simulation.next_shocks(values, path, z), rng)
        found = {"volatility": sd, "returns": mean.added(mu, errors, layout.y)}
        arrays = {name: ((*last.dims, "horizon"), x.reshape(*last.shape, -1)) for name, x in found.items()}
        return xr.Dataset(arrays, {**last.coords, "horizon": np.arange(1, periods + 1)})

    def plot_volatility(self) -> Figure:
        """The size of each return, under the median and 90% band of the standard deviation.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_volatility()
        """
        sd = self.volatility(200)
        time = sd["time"].values
        layout, name = self._layout, self.run.definition.options["returns"]
        figure, (ax,) = plotting.panels([f"Volatility of {name}"], size=(8.0, 3.0))
        size, label = np.abs(layout.y), "Absolute return"
        if layout.mean_terms:
            size = np.abs(layout.y - layout.mean.matrix(layout.y) @ self.run.draws()["mu"].mean(axis=0))
            label = "Distance from the mean"
        ax.plot(time, size, ".", color="0.65", markersize=2, zorder=0, label=label)
        plotting.band(ax, time, sd.values.reshape(-1, len(time)), label="Standard deviation")
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, fontsize=8, markerscale=3)
        return figure

    def figures(self) -> dict[str, Figure]:
        return {"Volatility": self.plot_volatility()} | super().figures()

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout
