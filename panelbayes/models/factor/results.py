"""Variance shares, contributions, imputed values and forecasts."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.errors import InputError, choice, whole
from panelbayes.machine import require_memory
from panelbayes.models.factor.alignment import align
from panelbayes.models.factor.kalman import Filter
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.simulation import extend, simulate_factors
from panelbayes.models.factor.target import GAPS, Parameters, parameters
from panelbayes.models.fit import Finding, Fit
from panelbayes.models.intervals import central, interval_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelbayes.models.factor.model import DynamicFactor

_PARTS = ("world", "local", "idiosyncratic")
_LOW_SWAP_RATE = 0.1
_NEAR_UNIT_ROOT = 0.95
_REPORTED_GROUPS = 6
_REPORTED_DRAWS = 300


class FactorFit(Fit):
    """The posterior of a `DynamicFactor`.

    Results that involve the factors' paths draw them afresh, exactly, for about `draws` evenly spaced
    draws of the parameters; if the fit kept its paths (`var_names`), those are used.
    """

    model: "DynamicFactor"

    def variance_shares(self) -> xr.Dataset:
        """Draws of `world`, `local` and `idiosyncratic` by group and series; NaN for an absent series."""
        layout, posterior = self._layout, self.idata["posterior"]
        theta = parameters(layout, self._draws())
        common = theta.loadings**2 / np.prod(1 - theta.factor_pacf**2, axis=-1)[:, layout.columns]
        parts = [x.sum(axis=-1) for x in np.split(common, [layout.world], axis=-1)]
        parts.append(theta.variance / np.prod(1 - theta.error_pacf**2, axis=-1))
        rows, groups = pd.factorize(layout.keys.get_level_values(0), sort=True)
        columns, series = pd.factorize(layout.keys.get_level_values(1), sort=True)
        coords: dict[str, Any] = {name: posterior[name].values for name in ("chain", "draw")}
        coords |= {"group": np.asarray(groups), "series": np.asarray(series)}
        shape = tuple(map(len, coords.values()))
        advice = "Give the series the same names in every group."
        require_memory(24.0 * np.prod(shape, dtype=float), "The shares by group and series", advice)
        shares = np.full((3, *shape), np.nan)
        shares[..., rows, columns] = (np.array(parts) / sum(parts)).reshape(3, *shape[:2], -1)
        return xr.Dataset({name: (list(coords), x) for name, x in zip(_PARTS, shares, strict=True)}, coords)

    def share_table(self, probability: float = 0.68, *, formatted: bool = True) -> pd.DataFrame:
        """The paper's Table 1: medians and central bands of the shares, in per cent.

        With `formatted=False` it holds numbers, in one row for each group, series and part.
        """
        lower, upper = central(probability)
        shares, names = self.variance_shares(), self._layout.keys.names
        table = pd.DataFrame(
            [
                (g, s, part, *100 * np.quantile(shares[part].loc[:, :, g, s], [0.5, lower, upper]))
                for g, s in self._layout.keys
                for part in _PARTS
            ],
            columns=["group", "series", "part", "median", "lower", "upper"],
        ).set_index(["group", "series", "part"])
        if not formatted:
            return table.rename_axis([*names, "part"])
        text = table.apply(lambda row: "{:.1f} ({:.1f}, {:.1f})".format(*row), axis=1)
        columns = pd.MultiIndex.from_product([self._layout.groups, _PARTS[:2]])
        wide = text.unstack(["group", "part"]).reindex(columns=columns).fillna("")
        return wide.rename_axis(index=names[1], columns=[names[0], "part"])

    def factors(self, draws: int = 1000, random_seed: int = 0) -> xr.Dataset:
        """Draws of `factors`, `world_loading` and `local_loading`, turned to one sign and orientation."""
        layout = self._layout
        theta, paths = self._paths(draws, random_seed)
        loadings = np.split(align(layout, theta, paths).loadings, [layout.world], axis=-1)
        variables = {"factors": (("sample", "factor", "period"), paths)}
        coords = {"factor": layout.factor_names, "series": layout.series_names}
        for name, x in zip(_PARTS, loadings, strict=False):
            variables[f"{name}_loading"] = (("sample", "series", f"{name}_factor"), x)
            coords[f"{name}_factor"] = list(range(1, x.shape[-1] + 1))  # type: ignore[arg-type]
        return xr.Dataset(variables, {**coords, "period": layout.grid.coords(layout.times)})

    def contributions(
        self, probability: float = 0.68, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The data beside what the `world` factors, and the `world_and_local` ones, make of them.

        Each is a median with its band, in the data's units, and includes the series' mean.
        """
        layout, (lower, upper) = self._layout, central(probability)
        theta, paths = self._paths(draws, random_seed)
        found = np.empty((2, 3, *layout.x.shape))
        for i, columns in enumerate(layout.columns):  # a series at a time, to spare memory
            for part, end in enumerate([layout.world, len(columns)]):
                fitted = np.einsum("sa,sat->st", theta.loadings[:, i, :end], paths[:, columns[:end]])
                found[part, :, i] = np.quantile(fitted, [0.5, lower, upper], axis=0)
        added = {
            name + suffix: x.ravel()
            for name, bands in zip(
                ["world", "world_and_local"], layout.centre + layout.scale * found, strict=True
            )
            for suffix, x in zip(["", "_lower", "_upper"], bands, strict=True)
        }
        return pd.DataFrame({"observed": layout.values.ravel(), **added}, layout.index())

    def impute(self, draws: int = 1000, probability: float = 0.9, random_seed: int = 0) -> pd.DataFrame:
        """Mean, sd, median and central interval of every gap, in the data's units."""
        layout, gaps = self._layout, np.isnan(self._layout.x)
        values = [
            (layout.centre + layout.scale * (layout.common(t.loadings, f[:, layout.presample :]) + v))[gaps]
            for t, f, v in self._latents(draws, np.random.default_rng(random_seed))
        ]
        index = layout.index()[gaps.ravel()]
        return interval_table(np.array(values), probability, index)

    def forecast(
        self, periods: int = 1, probability: float = 0.9, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """Mean, sd, median and central interval of every series in the periods after the last."""
        layout, rng = self._layout, np.random.default_rng(random_seed)
        size = 24.0 * whole("periods", periods) * len(layout.keys) * whole("draws", draws)
        require_memory(size, f"A forecast of {periods:,} periods", "Ask for fewer periods or draws.")
        ends = [
            (*t, f[:, -layout.presample :].copy(), v[:, -t.error_pacf.shape[1] :].copy())
            for t, f, v in self._latents(draws, rng)
        ]
        *stacked, factors, errors = map(np.array, zip(*ends, strict=True))
        theta = Parameters(*stacked)
        noise = rng.standard_normal((*factors.shape[:2], periods))
        factors = simulate_factors(factors, theta.constant, theta.factor_pacf, noise)[..., -periods:]
        shocks = np.sqrt(theta.variance)[..., None] * rng.standard_normal((*errors.shape[:2], periods))
        x = layout.common(theta.loadings, factors) + extend(errors, theta.error_pacf, shocks)[..., -periods:]
        index = layout.index(layout.times[-1] + 1 + np.arange(periods))
        return interval_table(layout.centre + layout.scale * x, probability, index)

    def plot_shares(self, probability: float = 0.68) -> "Figure":
        """The world and local shares of each series, a panel for each group."""
        from panelbayes.models.factor import plots

        return plots.shares(self.share_table(probability, formatted=False))

    def plot_factors(
        self, probability: float = 0.68, *, shade: Sequence[Any] = (), draws: int = 1000
    ) -> "Figure":
        """The aligned factors. `shade` lists periods, or (first, last) pairs of them, to draw in grey."""
        from panelbayes.models.factor import plots

        if not self._layout.blocks:
            raise InputError("This model has no factors to plot: world and local are both zero.")
        central(probability)
        spans = plots.spans(self._layout, shade)
        return plots.factors(self._layout, self.factors(draws)["factors"].values, probability, spans)

    def plot_contributions(self, group: Any, *, shade: Sequence[Any] = (), draws: int = 1000) -> "Figure":
        """The paper's Figures 1 to 3 for one group. `shade` is as in `plot_factors`."""
        from panelbayes.models.factor import plots

        choice("group", group, self._layout.groups)
        spans = plots.spans(self._layout, shade)
        return plots.contributions(self._layout, self.contributions(draws=draws), group, spans)

    def _tables(self) -> dict[str, pd.DataFrame]:
        caption = "World and local shares of variance, in per cent: medians and 68% bands"
        return {caption: self.share_table()} if self._layout.blocks else {}

    def _figures(self) -> dict[str, "Figure"]:
        from panelbayes.models.factor import plots

        layout = self._layout
        if not layout.blocks:
            return {}
        figures = {
            "Shares of variance: medians and 68% bands": self.plot_shares(),
            "Factors: medians and 68% bands": self.plot_factors(draws=_REPORTED_DRAWS),
        }
        table, total = self.contributions(draws=_REPORTED_DRAWS), len(layout.groups)
        for number, group in enumerate(layout.groups[:_REPORTED_GROUPS], start=1):
            caption = f"Contributions of the factors in {group} (group {number} of {total})"
            figures[caption] = plots.contributions(layout, table, group, [])
        return figures

    def _findings(self) -> list[Finding]:
        layout, stats, found = self._layout, self.idata["sample_stats"], []
        if "swap_rate" in stats:
            rate = float(stats["swap_rate"].isel(draw=-1).min())
            message = f"The lowest swap rate between {stats['ladder'].shape[-1]} rungs is {rate:.0%}."
            advice = "Give tempering= more rungs, or lengthen the warm-up." * (rate < _LOW_SWAP_RATE)
            found.append(Finding("caution" if advice else "ok", "Tempering", message, advice))
        if layout.blocks and layout.lags:
            persistence = np.median(self._draws()["factor_pacf"][..., 0].max(axis=1))
            if persistence > _NEAR_UNIT_ROOT:
                message = f"A factor is close to a unit root (autocorrelation {persistence:.2f})."
                advice = "Shares rest on stationary variances, so use growth rates rather than levels."
                found.append(Finding("caution", "Persistence", message, advice))
        if layout.world and layout.local and len(layout.groups) == 1:
            message = "With one group, only the prior tells world factors from local ones."
            found.append(Finding("caution", "Identification", message, "Set world=0 or local=0."))
        return found

    @property
    def _layout(self) -> Layout:
        return self.model._layout

    def _latents(
        self, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[Parameters, np.ndarray, np.ndarray]]:
        """Parameters, factors (K, P + T) and errors (N, T), a draw at a time."""
        layout, draws = self._layout, self._draws(count)
        theta, kept = parameters(layout, draws), "factors" in draws
        kalman = Filter(layout, factors=not kept)
        for s in range(len(theta.variance)):
            if not kept:
                yield theta.at(s), *kalman.draw(theta.at(s), rng)
                continue
            x, factors = layout.x.copy(), draws["factors"][s]
            if GAPS in draws:
                x[np.isnan(x)] = draws[GAPS][s]
            errors = x - layout.common(theta.loadings[s], factors[:, layout.presample :])
            yield theta.at(s), factors, errors if GAPS in draws else kalman.draw(theta.at(s), rng, errors)[1]

    def _paths(self, count: int, seed: int) -> tuple[Parameters, np.ndarray]:
        latents = self._latents(count, np.random.default_rng(seed))
        paths = np.array([factors[:, self._layout.presample :] for _, factors, _ in latents])
        return parameters(self._layout, self._draws(count)), paths
