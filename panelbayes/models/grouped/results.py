"""Inequality, Lorenz curves, forecasts and regressor effects from a fit to grouped incomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.core.fit import M
from panelbayes.core.run import Run
from panelbayes.core.state_space import StateSpaceFit
from panelbayes.data import formulas, tables
from panelbayes.display.intervals import LEVEL, crossed, horizon
from panelbayes.errors import DataWarning, InputError, choice, listing, warn, whole
from panelbayes.inference.chains import generator
from panelbayes.machine import require_memory
from panelbayes.models.grouped import plots
from panelbayes.models.grouped.definition import GroupedDefinition
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.regressors import per_key

_DIMS = ("chain", "draw", "unit", "time")
_NUDGE = 1e-4


class GroupedIncomeFit(StateSpaceFit[M]):
    """A fitted `GroupedIncome`. Draws by unit and time are NaN before a unit's first period.

    Attributes
    ----------
    model : GroupedIncome
        The model, with its data.
    idata : xarray.DataTree
        The draws, for ArviZ.

    Examples
    --------
    >>> data = pb.datasets.earnings_brackets().eval("trend = year - 1998")
    >>> options = {"unit": "gender", "time": "year", "upper": "upper", "count": "count", "step": 2}
    >>> fit = pb.GroupedIncome(data, **options, family="dagum", regressors="trend").fit()
    >>> future = {"year": [2006, 2008], "trend": [8, 10]}
    """

    run: Run[GroupedDefinition]

    def paths(self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0) -> pd.DataFrame:
        """The main measures of `inequality` in every period.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Not used: the paths are stored.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a unit, period and
            measure. Means and medians are in the data's currency, and shares are fractions.

        Examples
        --------
        >>> table = fit.paths()
        """
        table = self._tidied(self.inequality(draws), probability, 0)
        return table[table.groupby(["unit", "time"])["median"].transform("count") > 0].reset_index(drop=True)

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The rows of `paths` for the periods that have no data.

        Parameters
        ----------
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Not used: the paths are stored.

        Returns
        -------
        DataFrame
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a unit, period and
            measure.

        Examples
        --------
        >>> table = fit.imputations()
        """
        table, layout = self.paths(probability=probability, draws=draws), self._layout
        seen = layout.observed[self.run.definition.space.cells]
        return table[np.repeat(~seen, len(table) // len(seen))].reset_index(drop=True)

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The measures of `paths` in future periods.

        Parameters
        ----------
        periods : int, optional
            How far to go: by default to the end of `data`, or else one period.
        data : table, optional
            The regressors, by time and, unless they are common to all, by unit.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, horizon, variable, mean, sd, lower, median and upper. One row a unit, period
            and measure.

        Examples
        --------
        >>> table = fit.projections(data=future)
        """
        grid = self._layout.grid
        given = None if data is None else int(grid.positions(tables.as_frame(data)).max()) - grid.length + 1
        found = self.forecast(horizon(periods, given), data, draws, random_seed=random_seed)
        return self._tidied(found, probability, grid.length)

    def parameters(self, draws: int | None = 1000) -> xr.Dataset:
        """Draws of those of a, b, p and q that the family has.

        Parameters
        ----------
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.Dataset
            By (chain, draw, unit, time), with b in the data's currency.

        Examples
        --------
        >>> list(fit.parameters())
        ['a', 'b', 'p']
        """
        h = self._states(draws)
        family = self._family(h)
        return _labelled(h, {name: getattr(family, name) for name in self.run.definition.parameters})

    def inequality(
        self,
        draws: int | None = 1000,
        *,
        top: Sequence[float] = (0.1, 0.01),
        poverty: Sequence[float] = (0.5, 0.6),
        poverty_line: float | None = None,
    ) -> xr.Dataset:
        """Draws of measures of inequality. Where a draw has no mean (a q <= 1), all that needs one is NaN.

        Parameters
        ----------
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.
        top : list of float, default (0.1, 0.01)
            The richest fractions, whose shares of income are wanted.
        poverty : list of float, default (0.5, 0.6)
            Poverty lines as fractions of the median.
        poverty_line : float, optional
            A line in the data's currency, which adds `absolute_poverty_rate`.

        Returns
        -------
        xarray.Dataset
            `gini`, `theil`, `mean_exists`, and `median` and `mean` in the data's currency, by (chain, draw,
            unit, time); the fractions `top_share` by `top` too, and `poverty_rate` by `line`.

        Examples
        --------
        >>> fit.inequality()["gini"].dims
        ('chain', 'draw', 'unit', 'time')
        """
        return self._measures(self._states(draws), top, poverty, poverty_line)

    def lorenz(self, population: Sequence[float] | None = None, draws: int | None = 200) -> xr.DataArray:
        """Draws of the share of income held by the poorest fractions of the population.

        Parameters
        ----------
        population : list of float, optional
            The fractions; by default every 5%.
        draws : int or None, default 200
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.DataArray
            Fractions, by (chain, draw, unit, time, population).

        Examples
        --------
        >>> bottom_half = fit.lorenz([0.5])
        """
        wanted = np.linspace(0, 1, 21) if population is None else population
        grid = _fractions("population", wanted, closed=True)
        h = self._states(draws)
        family = self._family(h)
        _warn_of_missing_means(family)
        curves = np.stack([family.lorenz(u) for u in grid], axis=-1)
        return _by(h, "population", grid, curves).rename("lorenz")

    def forecast(
        self,
        periods: int,
        data: Any = None,
        draws: int | None = 1000,
        *,
        random_seed: int = 0,
        top: Sequence[float] = (0.1, 0.01),
        poverty: Sequence[float] = (0.5, 0.6),
        poverty_line: float | None = None,
    ) -> xr.Dataset:
        """Draws of `inequality` in future periods.

        Parameters
        ----------
        periods : int
            How many.
        data : table, optional
            The regressors, by time and, unless they are common to all, by unit.
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.
        random_seed : int, default 0
            Of the random numbers.
        top, poverty, poverty_line : optional
            As in `inequality`.

        Returns
        -------
        xarray.Dataset
            As from `inequality`.

        Examples
        --------
        >>> fit.forecast(2, future)["time"].values.tolist()
        [2006, 2008]
        """
        model, space, rng = self.run.definition, self.run.definition.space, generator(random_seed)
        future = model.layout.grid.length + np.arange(whole("periods", periods))
        past, (phi, sigma, beta) = self._states(draws), self._transitions(draws)
        size = 80.0 * past[..., 0, :].size * periods
        require_memory(size, f"A forecast of {periods:,} periods", "Ask for fewer.")
        z, x = self._future_regressors(future, data), past.values[..., -1, :]
        h = np.empty((*x.shape[:-1], periods, x.shape[-1]))
        for t in range(periods):
            drift = (beta * z[:, t]) @ np.eye(len(space.moving))[space.owner]
            x = x.copy()
            noise = sigma * rng.standard_normal(drift.shape)
            x[..., space.moving] = phi * x[..., space.moving] + drift + noise
            h[..., t, :] = x
        coords = {d: past[d] for d in past.dims} | {"time": model.layout.grid.coords(future)}
        return self._measures(xr.DataArray(h, coords, past.dims), top, poverty, poverty_line)

    def gini_effects(self, periods: int = 1, draws: int | None = 200) -> xr.DataArray:
        """Draws of the derivative of the Gini in each term, through all of a, p and q.

        Parameters
        ----------
        periods : int, default 1
            For how long the term has been higher.
        draws : int or None, default 200
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.DataArray
            The change in the Gini for one unit of the term, by (chain, draw, unit, time, term).

        Examples
        --------
        >>> effect = fit.gini_effects().sel(term="trend")
        """
        model, space = self.run.definition, self.run.definition.space
        terms = [name for design in model.regressors.designs.values() for name in design.names]
        names = [name for name in dict.fromkeys(terms) if name != "Intercept"]
        if not names:
            raise InputError("The model has no regressors, so there are no effects on the Gini.")
        h, (phi, _, beta) = self._states(draws), self._transitions(draws)
        _warn_of_missing_means(self._family(h))
        built_up = (phi[..., None] ** np.arange(whole("periods", periods))).sum(axis=-1)
        effects = np.zeros((*h.shape[:-1], len(names)))
        for v, i in enumerate(space.moving):
            nudge = _NUDGE * np.eye(space.states)[i]
            slope = (self._family(h + nudge).gini() - self._family(h - nudge).gini()) / (2 * _NUDGE)
            for k in np.flatnonzero(space.owner == v):
                if terms[k] in names:
                    shift = beta[..., k] * built_up[..., v]
                    effects[..., names.index(terms[k])] += slope * shift[..., None]
        return _by(h, "term", names, effects).rename("gini_effect")

    def plot_inequality(
        self, units: Sequence[Any] | None = None, forecast: xr.Dataset | None = None
    ) -> Figure:
        """Medians and 90% bands of the main measures.

        Parameters
        ----------
        units : list, optional
            Which to draw; by default the first six.
        forecast : xarray.Dataset, optional
            From `forecast`, to draw after them.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_inequality(["female"])
        """
        h = self._states(300).sel(unit=self._chosen(units))
        return plots.inequality(self._measures(h, (0.1,), (0.6,), None), forecast)

    def plot_parameters(self, units: Sequence[Any] | None = None) -> Figure:
        """Medians and 90% bands of a, b, p and q over time.

        Parameters
        ----------
        units : list, optional
            Which to draw; by default the first six.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_parameters()
        """
        found = self.parameters(400).sel(unit=self._chosen(units))
        return plots.paths({str(name): values for name, values in found.items()}, columns=2)

    def plot_lorenz(self, units: Sequence[Any] | None = None) -> Figure:
        """Lorenz curves in each unit's first and last period, with 90% bands.

        Parameters
        ----------
        units : list, optional
            Which to draw; by default the first six.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_lorenz()
        """
        h = self._states(200).sel(unit=self._chosen(units))
        return plots.lorenz(h, self._family, self._layout.grid.labels(np.arange(h.sizes["time"])))

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self._measures(self._states(400).isel(time=[-1]), (0.1,), (0.6,), None)
        found = found.squeeze(["time", "top", "line"], drop=True)
        found = found.rename(top_share="top 10% share", poverty_rate="below 60% of median")
        medians = found.drop_vars("mean_exists").median(["chain", "draw"])
        return {"Inequality in the last period (posterior medians)": medians.to_dataframe()}

    def figures(self) -> dict[str, Figure]:
        found = {"Inequality": self.plot_inequality()}
        found["Parameters of the distribution"] = self.plot_parameters()
        found["Lorenz curves"] = self.plot_lorenz()
        return found | super().figures()

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout

    def _tidied(self, found: xr.Dataset, probability: float, begin: int) -> pd.DataFrame:
        """Of the default measures, in the periods from position `begin` on."""
        named = {name: found[name] for name in ("gini", "median", "mean", "theil")}
        for name, dim in ("top_share", "top"), ("poverty_rate", "line"):
            named |= {f"{name}[{x:g}]": found[name].sel({dim: x}) for x in found[dim].values}
        times = self._layout.grid.labels(begin + np.arange(found.sizes["time"]))
        return crossed(named, probability, self._layout.units, times, ahead=begin > 0)

    def _chosen(self, units: Sequence[Any] | None) -> list[Any]:
        known = self._layout.units
        wanted = known[:6] if units is None else [units] if np.isscalar(units) else units
        return [choice("unit", unit, known) for unit in wanted]

    def _states(self, draws: int | None) -> xr.DataArray:
        sample = self.run.thinned(draws)
        coords = {name: sample[name].values for name in ("chain", "draw")}
        coords["parameter"] = np.array(self.run.definition.parameters)
        h = self.run.definition.paths(self.run.flat(sample))[:, self.run.definition.space.cells].mT
        labelled = self.run.definition.by_period(h.reshape(*map(len, coords.values()), -1), coords)
        return labelled.transpose(..., "parameter")

    def _family(self, h: xr.DataArray) -> Family:
        return Family.of(self._layout.groups, h.values, self._layout.reference)

    def _transitions(self, draws: int | None) -> list[np.ndarray]:
        """phi, sigma and beta, as (chain, draw, unit, ...)."""
        sample, space = self.run.thinned(draws), self.run.definition.space
        flat, lead = self.run.flat(sample), (sample.sizes["chain"], sample.sizes["draw"])
        sizes = {"phi": len(space.moving), "sigma": len(space.moving), "beta": len(space.owner)}
        found = [flat.get(name, np.empty(0)).reshape(*lead, len(space.spans), n) for name, n in sizes.items()]
        return [np.broadcast_to(x, (*lead, len(space.units), x.shape[-1])) for x in found]

    def _future_regressors(self, future: np.ndarray, data: Any) -> np.ndarray:
        """(units, periods, coefficients)."""
        layout, terms, options = self._layout, self.run.definition.regressors, self.run.definition.options
        unit, period = (x.ravel() for x in np.meshgrid(range(len(layout.units)), future, indexing="ij"))
        table = pd.DataFrame(index=range(len(unit)))
        for name in terms.columns:
            if name == options["unit"]:
                table[name] = layout.units[unit]
            elif name == options["time"] and layout.grid.numbered:
                table[name] = layout.grid.labels(period)
            elif data is None:
                raise InputError(f"A forecast needs future values of {name!r}. Pass them as data.")
            else:
                frame = tables.as_frame(data)
                key, wanted = layout.grid.positions(frame), period
                if options["unit"] in frame.columns:
                    codes, labels = tables.labels(frame, options["unit"])
                    width = len(layout.units) + 1
                    key = key * width + layout.units.get_indexer(labels)[codes] + 1
                    wanted = period * width + unit + 1
                table[name] = per_key(frame, name, key).reindex(wanted).to_numpy()
                if (absent := table[name].isna().to_numpy()).any():
                    when = listing(layout.grid.labels(np.unique(period[absent])))
                    raise InputError(f"The forecast's data lack {name!r} for {when}.")
        for note in formulas.new_doubts(terms.designs.values(), table, options["time"]):
            warn(note, DataWarning)
        return terms.matrix(table).reshape(len(layout.units), len(future), len(terms.names))

    def _measures(self, h: xr.DataArray, top: Any, poverty: Any, line: float | None) -> xr.Dataset:
        top, poverty, family = _fractions("top", top), _fractions("poverty", poverty), self._family(h)
        if line is not None and not (isinstance(line, int | float | np.number) and 0 < line < np.inf):
            raise InputError(f"poverty_line must be a positive income, not {line!r}.")
        _warn_of_missing_means(family)
        with np.errstate(all="ignore"):
            median = family.quantile(0.5)
            plain = {"gini": family.gini(), "median": median, "mean": family.mean(), "theil": family.theil()}
            found = _labelled(h, plain | {"mean_exists": family.has_mean}).assign_coords(top=top)
            found["top_share"] = (*_DIMS, "top"), np.stack([1 - family.lorenz(1 - s) for s in top], axis=-1)
            rates = np.stack([family.cdf(s * median) for s in poverty], axis=-1)
            found["poverty_rate"] = _by(h, "line", poverty, rates)
            if line is not None:
                found["absolute_poverty_rate"] = _DIMS, family.cdf(line)
        return found


def _labelled(h: xr.DataArray, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset({name: (_DIMS, x) for name, x in arrays.items()}, {d: h[d] for d in _DIMS})


def _by(h: xr.DataArray, dim: str, labels: Any, values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, {d: h[d] for d in _DIMS} | {dim: labels}, (*_DIMS, dim))


def _fractions(name: str, values: Any, closed: bool = False) -> np.ndarray:
    found = np.atleast_1d(values)
    if found.dtype.kind in "fi" and found.ndim == 1 and found.size:
        inside = (found >= 0) & (found <= 1) if closed else (found > 0) & (found < 1)
        if inside.all():
            return found.astype(float)
    raise InputError(f"{name} must hold fractions between 0 and 1, not {values!r}.")


def _warn_of_missing_means(family: Family) -> None:
    if (share := family.share_without_mean) > 0:
        warn(
            f"{share:.2%} of the drawn distributions have no mean (a q <= 1). Their mean, Gini, Theil "
            "index and income shares are NaN; summaries that skip NaN are conditional on a mean existing.",
            DataWarning,
        )
