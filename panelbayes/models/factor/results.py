"""Variance shares, contributions, imputed values and forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.core.fit import Fit, M
from panelbayes.core.run import Run
from panelbayes.display.intervals import LEVEL, central, describe, horizon, interval_table, tidy
from panelbayes.errors import InputError, choice
from panelbayes.machine import require_memory
from panelbayes.models.factor import latents, plots, shares
from panelbayes.models.factor.alignment import align
from panelbayes.models.factor.definition import FactorDefinition
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.target import parameters
from panelbayes.sizes import size

_REPORTED_GROUPS = 6
_REPORTED_DRAWS = 300


class FactorFit(Fit[M]):
    """A fitted `DynamicFactor`. Paths that were not kept are redrawn, exactly, given each posterior draw.

    Attributes
    ----------
    model : DynamicFactor
        The model, with its data.
    idata : xarray.DataTree
        The draws, for ArviZ.

    Examples
    --------
    >>> data = pb.datasets.pwt().query("country in ['USA', 'GBR']")
    >>> fit = pb.DynamicFactor(data, group="country", series="series", time="year", value="growth").fit()
    """

    run: Run[FactorDefinition]

    def paths(self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0) -> pd.DataFrame:
        """The factors, turned to one sign and orientation.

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
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a factor and period, in
            standard deviations of the factor's shock. `unit` is "world", the region or the group.

        Examples
        --------
        >>> table = fit.paths()
        """
        layout, paths = self._layout, self.factors(draws, random_seed)["factors"].values
        k, t = np.indices(paths.shape[1:]).reshape(2, -1)
        owners = pd.Index([block.owner for block in layout.factor_blocks])
        times, names = layout.grid.labels(layout.times), np.array(layout.factor_names)
        return tidy(describe(paths, probability), owners[k], times[t], names[k])

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The value in every gap.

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
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a gap, in the data's
            units. `unit` is the group and `variable` the series.

        Examples
        --------
        >>> table = fit.imputations()
        """
        table = self.impute(draws, probability, random_seed)
        return tidy(table, *map(table.index.get_level_values, (0, 2, 1)))

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """Every series in future periods.

        Parameters
        ----------
        periods : int, optional
            How far to go; by default one period.
        data : None, optional
            The model has no regressors, so it takes none.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, horizon, variable, mean, sd, lower, median and upper. One row a series and
            period, in the data's units. `unit` is the group and `variable` the series.

        Examples
        --------
        >>> table = fit.projections(3)
        """
        if data is not None:
            raise InputError("The factor model has no regressors, so a forecast takes periods, not data.")
        count = horizon(periods, None)
        table = self.forecast(count, probability, draws, random_seed)
        group, series, time = map(table.index.get_level_values, range(3))
        return tidy(table, group, time, series, np.arange(len(table)) % count + 1)

    def variance_shares(self, *, between: Any = None, draws: int = 1000, random_seed: int = 0) -> xr.Dataset:
        """Draws of the shares of each series' variance: the stationary one, or that of a sub-period.

        Parameters
        ----------
        between : pair of times, optional
            The first and last period of a sub-period. The shares are then those of the variances that each
            part's path had in it. Calls with the same `draws` and `random_seed` are paired draw by draw.
        draws : int, default 1000
            About how many evenly spaced posterior draws a sub-period uses. The stationary shares use all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.Dataset
            The fractions `world`, `regional` if there are such factors, `local` and `idiosyncratic`, by
            (chain, draw, group, series); NaN for a series that a group lacks.

        Examples
        --------
        >>> world = fit.variance_shares()["world"].mean(["chain", "draw"])
        >>> late = fit.variance_shares(between=(1985, 2019))
        """
        posterior = self.run.thinned(None if between is None else draws)
        return shares.dataset(self._layout, self._shares(between, draws, random_seed), posterior)

    def share_table(
        self,
        probability: float = 0.68,
        *,
        formatted: bool = True,
        between: Any = None,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The paper's Table 1: medians and central bands of the shares, in per cent.

        Parameters
        ----------
        probability : float, default 0.68
            The mass of the central interval.
        formatted : bool, default True
            Text, with series down and groups across; or else numbers. With regional factors the text has a
            row for each group and series, and a column for each level.
        between : pair of times, optional
            The first and last period of a sub-period, as in `variance_shares`.
        draws : int, default 1000
            About how many evenly spaced posterior draws a sub-period uses. The stationary shares use all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            As numbers, one row a group, series and part.

        Examples
        --------
        >>> list(fit.share_table(0.95, formatted=False))
        ['median', 'lower', 'upper']
        """
        levels = [0.5, *central(probability)]
        table = shares.quantiles(self._layout, self._shares(between, draws, random_seed), levels)
        return shares.as_text(self._layout, table) if formatted else table

    def compare_shares(
        self, part: str = "world", *, between: Any = None, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The posterior probability that one series' share exceeds another's.

        Parameters
        ----------
        part : {"world", "regional", "local", "idiosyncratic"}, default "world"
            Which share.
        between : pair of times, optional
            The first and last period of a sub-period, as in `variance_shares`.
        draws : int, default 1000
            About how many evenly spaced posterior draws a sub-period uses. The stationary shares use all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            The probability that the row's share is above the column's, both by (group, series). The
            diagonal is NaN.

        Examples
        --------
        >>> chance = fit.compare_shares().loc[("USA", "output"), ("GBR", "output")]
        """
        layout = self._layout
        choice("part", part, [*layout.levels, shares.OWN])
        if part != shares.OWN and not getattr(layout, part):
            raise InputError(f"This model has no {part} factors, so every {part} share is zero.")
        return shares.exceedance(layout, self._shares(between, draws, random_seed)[part])

    def factors(self, draws: int = 1000, random_seed: int = 0) -> xr.Dataset:
        """Draws of the factors and loadings, turned to one sign and orientation.

        Parameters
        ----------
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        xarray.Dataset
            `factors` by (sample, factor, period), with shocks of variance one; `world_loading`,
            `local_loading` and any `regional_loading` by (sample, series, factor), for the series as
            standardised, and multiplied by any `loading_scale`.

        Examples
        --------
        >>> fit.factors()["factors"].dims
        ('sample', 'factor', 'period')
        """
        layout = self._layout
        theta, paths = latents.paths(self.run, draws, self.run.generator(random_seed))
        loadings = align(layout, theta, paths).loadings
        variables = {"factors": (("sample", "factor", "period"), paths)}
        coords = {"factor": layout.factor_names, "series": layout.series_names}
        for name in layout.levels:
            x = loadings[..., layout.spans[name]]
            variables[f"{name}_loading"] = (("sample", "series", f"{name}_factor"), x)
            coords[f"{name}_factor"] = list(range(1, x.shape[-1] + 1))  # type: ignore[arg-type]
        return xr.Dataset(variables, {**coords, "period": layout.grid.coords(layout.times)})

    def contributions(
        self, probability: float = 0.68, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The data beside what the factors make of them, adding one level after another.

        Parameters
        ----------
        probability : float, default 0.68
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a group, series and period: `observed`, and the medians `world` and `world_and_local`
            with their bands. With regional factors they are `world`, `world_and_regional` and `all_factors`.
            All are in the data's units, and include the series' mean.

        Examples
        --------
        >>> table = fit.contributions(0.95).loc["USA"]
        """
        layout, (lower, upper) = self._layout, central(probability)
        theta, paths = latents.paths(self.run, draws, self.run.generator(random_seed))
        found = np.empty((len(layout.levels), 3, *layout.x.shape))
        for i, columns in enumerate(layout.columns):  # a series at a time, to spare memory
            for part, end in enumerate(layout.spans[level].stop for level in layout.levels):
                fitted = np.einsum("sa,sat->st", theta.loadings[:, i, :end], paths[:, columns[:end]])
                found[part, :, i] = np.quantile(fitted, [0.5, lower, upper], axis=0)
        ends = "", "_lower", "_upper"
        names = [shares.contribution_name(layout, level) + end for level in layout.levels for end in ends]
        added = dict(zip(names, (layout.centre + layout.scale * found).reshape(len(names), -1), strict=True))
        return pd.DataFrame({"observed": layout.values.ravel(), **added}, layout.index())

    def impute(self, draws: int = 1000, probability: float = 0.9, random_seed: int = 0) -> pd.DataFrame:
        """`imputations`, indexed by the data's own columns.

        Parameters
        ----------
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        probability : float, default 0.9
            The mass of the central interval.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Mean, sd, lower, median and upper, by (group, series, time).

        Examples
        --------
        >>> table = fit.impute(probability=0.95)
        """
        values = latents.gaps(self.run, draws, self.run.generator(random_seed))
        return interval_table(values, probability, self._layout.index()[np.isnan(self._layout.x).ravel()])

    def forecast(
        self, periods: int = 1, probability: float = 0.9, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """`projections`, indexed by the data's own columns.

        Parameters
        ----------
        periods : int, default 1
            How many.
        probability : float, default 0.9
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Mean, sd, lower, median and upper, by (group, series, time).

        Examples
        --------
        >>> table = fit.forecast(3, probability=0.95)
        """
        layout, rng = self._layout, self.run.generator(random_seed)
        count = self.run.count(draws)
        need = 8.0 * size("periods", periods) * count * (4 * len(layout.keys) + 3 * len(layout.factor_names))
        require_memory(need, f"A forecast of {periods:,} periods", "Ask for fewer periods or draws.")
        values = latents.future(self.run, periods, draws, rng)
        index = layout.index(layout.times[-1] + 1 + np.arange(periods))
        return interval_table(values, probability, index)

    def plot_shares(
        self, probability: float = 0.68, *, between: Any = None, draws: int = 1000, random_seed: int = 0
    ) -> Figure:
        """The factors' shares in each series, a panel for each group.

        Parameters
        ----------
        probability : float, default 0.68
            The mass of the central interval.
        between : pair of times, optional
            The first and last period of a sub-period, as in `variance_shares`.
        draws : int, default 1000
            About how many evenly spaced posterior draws a sub-period uses. The stationary shares use all.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_shares()
        """
        table = self.share_table(
            probability, formatted=False, between=between, draws=draws, random_seed=random_seed
        )
        when = "" if between is None else ", {} to {}".format(*between)
        return plots.shares(
            table, self._layout.levels, f"Share of variance (%){when}, with {probability:.0%} bands"
        )

    def plot_factors(
        self, probability: float = 0.68, *, shade: Sequence[Any] = (), draws: int = 1000
    ) -> Figure:
        """Medians and bands of the aligned factors.

        Parameters
        ----------
        probability : float, default 0.68
            The mass of the central interval.
        shade : list, optional
            Periods, or (first, last) pairs of them, to draw in grey.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_factors(shade=[(2008, 2009)])
        """
        if not self._layout.blocks:
            raise InputError("This model has no factors to plot: world and local are both zero.")
        central(probability)
        spans = plots.spans(self._layout, shade)
        return plots.factors(self._layout, self.factors(draws)["factors"].values, probability, spans)

    def plot_contributions(self, group: Any, *, shade: Sequence[Any] = (), draws: int = 1000) -> Figure:
        """The paper's Figures 1 to 3: `contributions` for one group.

        Parameters
        ----------
        group : label
            Its value in the data.
        shade : list, optional
            Periods, or (first, last) pairs of them, to draw in grey.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_contributions("USA", shade=[1991, (2008, 2009)])
        """
        choice("group", group, self._layout.groups)
        spans = plots.spans(self._layout, shade)
        return plots.contributions(self._layout, self.contributions(draws=draws), group, spans)

    def tables(self) -> dict[str, pd.DataFrame]:
        levels = "World, regional and local" if self._layout.regional else "World and local"
        caption = f"{levels} shares of variance, in per cent: medians and 68% bands"
        return {caption: self.share_table()} if self._layout.blocks else {}

    def figures(self) -> dict[str, Figure]:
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

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout

    def _shares(self, between: Any, count: int, seed: int) -> shares.Shares:
        layout = self._layout
        if between is None:
            return shares.stationary(layout, parameters(layout, self.run.draws()))
        return shares.realised(layout, latents.each(self.run, count, self.run.generator(seed)), between)
