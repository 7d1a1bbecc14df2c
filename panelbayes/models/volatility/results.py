"""Smoothed volatility and forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.data import formulas, tables
from panelbayes.errors import DataWarning, InputError, warn, whole
from panelbayes.machine import require_memory
from panelbayes.models import plotting
from panelbayes.models.state_space import StateSpaceFit

if TYPE_CHECKING:
    from panelbayes.models.volatility.model import StochasticVolatility


class StochasticVolatilityFit(StateSpaceFit):
    """Results use about `draws` posterior draws (None for all). Paths not kept are redrawn."""

    model: "StochasticVolatility"

    def volatility(self, draws: int | None = 400, random_seed: int = 0) -> xr.DataArray:
        """Draws of each period's standard deviation, scale exp(x / 2), given all the returns."""
        sample = self._thinned(None if draws is None else whole("draws", draws))
        coords, flat = self._sample_coords(sample), self._flat(sample)
        require_memory(24.0 * len(flat["phi"]) * len(self.model._y), "These paths", "Ask for fewer draws.")
        h = self.model._paths(flat, np.random.default_rng(random_seed))[:, 1:, 0]
        return self.model._by_period(np.exp(h / 2).reshape(*map(len, coords.values()), -1), coords).rename(
            "volatility"
        )

    def forecast(
        self, periods: int, data: Any = None, draws: int | None = 400, *, random_seed: int = 0
    ) -> xr.Dataset:
        """Draws of `volatility` and `returns` at each `horizon` up to `periods`.

        data: the regressors, one row for each future period, in order.
        """
        z = np.zeros((whole("periods", periods), 0))
        if self.model._terms:
            if data is None:
                raise InputError("A forecast needs future values of the regressors. Pass them as data.")
            frame, design = tables.as_frame(data), self.model._design
            z = self.model._matrix(frame)
            for note in formulas.new_doubts([design] if design else [], frame, self.model._options["time"]):
                warn(note, DataWarning)
            if len(z) != periods:
                raise InputError(
                    f"A forecast of {periods:,} periods needs as many rows of data, not {len(z):,}."
                )
        last, values = self.volatility(draws, random_seed).isel(time=-1, drop=True), self._draws(draws)
        require_memory(32.0 * last.size * periods, f"A forecast of {periods:,} periods", "Ask for fewer.")
        rng = np.random.default_rng(random_seed).spawn(1)[0]
        x, sd = 2 * np.log(last.values.ravel() / values["scale"]), np.empty((last.size, periods))
        for t in range(periods):
            x = rng.normal(values["phi"] * x + (values["beta"] @ z[t] if z.size else 0), values["sigma"])
            sd[:, t] = values["scale"] * np.exp(x / 2)
        found = {"volatility": sd, "returns": sd * rng.standard_normal(sd.shape)}
        arrays = {
            name: ((*last.dims, "horizon"), x.reshape(*last.shape, periods)) for name, x in found.items()
        }
        return xr.Dataset(arrays, {**last.coords, "horizon": np.arange(1, periods + 1)})

    def plot_volatility(self) -> Figure:
        """The size of each return, under the median and 90% band of the standard deviation."""
        sd = self.volatility(200)
        time = sd["time"].values
        figure, (ax,) = plotting.panels([f"Volatility of {self.model._options['returns']}"], size=(8.0, 3.0))
        ax.plot(
            time, np.abs(self.model._y), ".", color="0.65", markersize=2, zorder=0, label="Absolute return"
        )
        plotting.band(ax, time, sd.values.reshape(-1, len(time)), label="Standard deviation")
        ax.set_ylim(bottom=0)
        ax.legend(frameon=False, fontsize=8, markerscale=3)
        return figure

    def _figures(self) -> dict[str, Figure]:
        found = {"Volatility": self.plot_volatility()}
        return found | ({"Update rate of the path": self.plot_update_rate()} if self._has_rates() else {})
