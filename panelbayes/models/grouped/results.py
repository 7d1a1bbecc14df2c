"""Inequality, Lorenz curves, forecasts and regressor effects from a fit to grouped incomes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from panelbayes.core.fit import M
from panelbayes.core.run import Run
from panelbayes.core.state_space import StateSpaceFit
from panelbayes.data import tables
from panelbayes.display.intervals import COLUMNS, LEVEL, crossed, horizon
from panelbayes.errors import InputError, choice
from panelbayes.models.grouped import plots, posterior, totals
from panelbayes.models.grouped.definition import GroupedDefinition
from panelbayes.models.grouped.incomes import DIMS, Incomes, Measure, flattened, fractions, standard
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.measures import Family

_FEW_UNITS = 6
_TOP, _POVERTY, _AVERSION = (0.1, 0.01), (0.5, 0.6), (0.5, 1.0)
_MAIN = ("gini", "median", "mean", "theil", "top_share", "poverty_rate")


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
        table = self._tidied(self._main(posterior.incomes(self.run, draws)), probability, 0)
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
        future = posterior.future(
            self.run, horizon(periods, given), data, draws, self.run.generator(random_seed)
        )
        return self._tidied(self._main(future), probability, grid.length)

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
        h, layout = posterior.states(self.run, draws), self._layout
        family = Family.of(layout, h.values, layout.reference)
        found = {name: getattr(family, name) for name in layout.parameters}
        if "b" in found:
            found["b"] = np.where(layout.scaled[:, None], found["b"], np.nan)
        return xr.Dataset({name: (DIMS, x) for name, x in found.items()}, {d: h[d] for d in DIMS})

    def inequality(
        self,
        draws: int | None = 1000,
        *,
        top: Sequence[float] = _TOP,
        poverty: Sequence[float] = _POVERTY,
        poverty_line: float | None = None,
        aversion: Sequence[float] = _AVERSION,
    ) -> xr.Dataset:
        """Draws of measures of inequality. Where a draw has no mean (a * q <= 1), all that needs one is NaN.

        Parameters
        ----------
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.
        top : list of float, default (0.1, 0.01)
            The richest fractions, whose shares of income are wanted.
        poverty : list of float, default (0.5, 0.6)
            Poverty lines as fractions of the median.
        poverty_line : float, optional
            A line in the data's currency, which adds `absolute_poverty_rate`, `_gap` and `_severity`.
        aversion : list of float, default (0.5, 1.0)
            To inequality, in the Atkinson index.

        Returns
        -------
        xarray.Dataset
            `gini`, `theil`, `mld`, `palma`, `mean_exists`, and `median` and `mean` in the data's currency if
            it is known, by (chain, draw, unit, time); `top_share` by `top` too, `atkinson` by `aversion`, and
            `poverty_rate`, `poverty_gap` and `poverty_severity` by `line`.

        Examples
        --------
        >>> fit.inequality()["gini"].dims
        ('chain', 'draw', 'unit', 'time')
        """
        return self._all(
            posterior.incomes(self.run, draws), self._standard(top, poverty, poverty_line, aversion)
        )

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
        grid, incomes = fractions("population", wanted, closed=True), posterior.incomes(self.run, draws)
        incomes.warn_of_missing_means()
        measure = Measure(lambda d, u: d.exact.lorenz(u), "population", grid)
        return incomes.measure({"lorenz": measure})["lorenz"]

    def quantiles(self, population: Sequence[float] | None = None, draws: int | None = 200) -> xr.DataArray:
        """Draws of the incomes below which fractions of the population lie.

        Parameters
        ----------
        population : list of float, optional
            The fractions; by default every tenth.
        draws : int or None, default 200
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.DataArray
            In the data's currency, by (chain, draw, unit, time, population).

        Examples
        --------
        >>> low, high = fit.quantiles([0.1, 0.9]).transpose("population", ...)
        >>> ratio = high / low
        """
        return self._quantiles(
            posterior.incomes(self.run, draws), np.arange(1, 10) / 10 if population is None else population
        )

    def income_shares(self, cuts: Sequence[float] | None = None, draws: int | None = 200) -> xr.DataArray:
        """Draws of each group's share of income.

        Parameters
        ----------
        cuts : list of float, optional
            The fractions of the population at which groups meet; by default every tenth.
        draws : int or None, default 200
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.DataArray
            Fractions, by (chain, draw, unit, time, group), with groups labelled like "50-90%".

        Examples
        --------
        >>> middle = fit.income_shares([0.5, 0.9]).sel(group="50-90%")
        """
        ends = np.union1d(
            fractions("cuts", np.arange(1, 10) / 10 if cuts is None else cuts, closed=True), [0, 1]
        )
        found = self.lorenz(ends.tolist(), draws).diff("population").rename(population="group")
        return found.assign_coords(group=[f"{100 * a:g}-{100 * b:g}%" for a, b in pairwise(ends)]).rename(
            "income_share"
        )

    def growth_incidence(
        self, start: Any, end: Any, population: Sequence[float] | None = None, draws: int | None = 1000
    ) -> xr.DataArray:
        """Draws of the growth incidence curve: how fast each quantile grew.

        Parameters
        ----------
        start, end : labels
            Two periods, as in the time column.
        population : list of float, optional
            The quantiles' fractions; by default every 5%.
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.

        Returns
        -------
        xarray.DataArray
            The compound rate a period, as a fraction, by (chain, draw, unit, population).

        Examples
        --------
        >>> curve = fit.growth_incidence(1992, 2004).median(["chain", "draw"])
        """
        incomes = self._between(start, end, draws)
        found = self._quantiles(incomes, np.arange(1, 20) / 20 if population is None else population)
        ratio = found.isel(time=1, drop=True) / found.isel(time=0, drop=True)
        return (ratio ** (1 / np.diff(incomes.periods)[0]) - 1).rename("growth")

    def change(
        self,
        start: Any,
        end: Any,
        *,
        probability: float = LEVEL,
        draws: int | None = 1000,
        top: Sequence[float] = _TOP,
        poverty: Sequence[float] = _POVERTY,
        poverty_line: float | None = None,
        aversion: Sequence[float] = _AVERSION,
    ) -> pd.DataFrame:
        """How each measure of `inequality` changed between two periods, and the probability that it rose.

        Parameters
        ----------
        start, end : labels
            Two periods, as in the time column.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int or None, default 1000
            About how many evenly spaced posterior draws to use; None for all.
        top, poverty, poverty_line, aversion : optional
            As in `inequality`.

        Returns
        -------
        DataFrame
            Columns mean, sd, lower, median, upper and probability_rose, by unit and variable. A unit that
            begins after `start` is left out.

        Examples
        --------
        >>> rose = fit.change(1992, 2004).xs("gini", level="variable")["probability_rose"]
        """
        incomes = self._between(start, end, draws)
        incomes.warn_of_missing_means()
        changes = flattened(
            incomes.measure(self._standard(top, poverty, poverty_line, aversion)).diff("time")
        )
        table = crossed(changes, probability, self._layout.units, pd.Index([0])).set_index(
            ["unit", "variable"]
        )
        rose = [(x > 0).where(x.notnull()).mean(["chain", "draw", "time"]) for x in changes.values()]
        return table[COLUMNS].assign(probability_rose=np.column_stack(rose).ravel()).dropna(subset="mean")

    def totals(
        self,
        population: Any,
        units: Sequence[Any] | None = None,
        *,
        draws: int | None = 400,
        random_seed: int = 0,
        top: Sequence[float] = _TOP,
        poverty: Sequence[float] = _POVERTY,
        poverty_line: float | None = None,
        aversion: Sequence[float] = _AVERSION,
    ) -> xr.Dataset:
        """Draws of `inequality` among all units' people together, in every period.

        Parameters
        ----------
        population : str, mapping or table
            A column of the data; a number for each unit; or a table with the unit's column, `population`, and
            the time column if it changes. It grows steadily between the given periods, and stays beyond them.
        units : list, optional
            Which to add up; by default all.
        draws : int or None, default 400
            About how many evenly spaced posterior draws to use; None for all.
        random_seed : int, default 0
            For the periods before a unit's first, which are simulated backwards.
        top, poverty, poverty_line, aversion : optional
            As in `inequality`.

        Returns
        -------
        xarray.Dataset
            The measures by (chain, draw, time), and `mld` and `theil` split into `_within` and `_between`
            units. By time, the `population`, and the share of it that was `surveyed` in that period.

        Examples
        --------
        >>> both = fit.totals({"female": 47, "male": 53})
        >>> between = both["mld_between"] / both["mld"]
        """
        model = self.run.definition
        people = totals.populations(population, model.data, model.options, model.layout)
        incomes = posterior.from_the_start(self.run, draws, self.run.generator(random_seed, "past"))
        incomes = incomes.of(self._chosen(units, None))
        incomes.warn_of_missing_means()
        return totals.over_units(incomes, people, standard(top, poverty, poverty_line, aversion))

    def forecast(
        self,
        periods: int,
        data: Any = None,
        draws: int | None = 1000,
        *,
        random_seed: int = 0,
        top: Sequence[float] = _TOP,
        poverty: Sequence[float] = _POVERTY,
        poverty_line: float | None = None,
        aversion: Sequence[float] = _AVERSION,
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
        top, poverty, poverty_line, aversion : optional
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
        measures = self._standard(top, poverty, poverty_line, aversion)
        return self._all(
            posterior.future(self.run, periods, data, draws, self.run.generator(random_seed)), measures
        )

    def gini_effects(self, periods: int = 1, draws: int | None = 200) -> xr.DataArray:
        """Draws of the derivative of the family's Gini in each term, through all of a, p and q.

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
        return posterior.gini_effects(self.run, periods, draws)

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
        if not isinstance(forecast, xr.Dataset | None):
            raise InputError(f"forecast takes the result of fit.forecast(), not a {type(forecast).__name__}.")
        incomes = posterior.incomes(self.run, 300).of(self._chosen(units))
        return plots.inequality(self._main(incomes), forecast)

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
        return plots.lorenz(posterior.incomes(self.run, 200).of(self._chosen(units)))

    def plot_fit(self, units: Sequence[Any] | None = None, time: Any = None) -> Figure:
        """One survey's figures by group against the fitted ones, and against the family's alone.

        Parameters
        ----------
        units : list, optional
            Which to draw; by default the first three that have such a survey.
        time : label, optional
            The period; by default each unit's last survey.

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_fit(["female"], 1998)
        """
        period, layout = None if time is None else self._period(time), self._layout
        if units is None and len(surveyed := layout.unit[layout.period[layout.rows] == period]):
            units = list(layout.units[surveyed[:3]])
        return plots.fitted(posterior.incomes(self.run, 400).of(self._chosen(units, 3)), period)

    def plot_units(
        self, measure: str = "gini", units: Sequence[Any] | None = None, *, poverty_line: float | None = None
    ) -> Figure:
        """One measure in a small panel for each unit, with its 90% band and a dot for each survey.

        Parameters
        ----------
        measure : str, default "gini"
            A variable as `change` names it, such as "palma" or "top_share[0.1]".
        units : list, optional
            Which to draw; by default the first 96.
        poverty_line : float, optional
            In the data's currency, for "absolute_poverty_rate".

        Returns
        -------
        Figure
            A matplotlib figure, which a notebook shows and `savefig` writes.

        Examples
        --------
        >>> figure = fit.plot_units("poverty_rate[0.6]")
        """
        incomes = posterior.incomes(self.run, 200).of(self._chosen(units, 96))
        known = incomes.possible(self._standard(_TOP, _POVERTY, poverty_line, _AVERSION))
        names = {flat: name for name, x in known.items() for flat in x.names(name)}
        if poverty_line is None and str(measure).startswith("absolute_"):
            raise InputError(f"{measure} needs a poverty_line, in the data's currency.")
        name = names[choice("measure", measure, names)]
        return plots.small_multiples(
            flattened(incomes.measure({name: known[name]}))[measure], measure, self._layout
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        found = self._main(posterior.incomes(self.run, 400).of(periods=[-1])).sel(
            top=0.1, line=0.6, drop=True
        )
        found = found.rename(top_share="top 10% share", poverty_rate="below 60% of median")
        medians = found.squeeze("time", drop=True).median(["chain", "draw"])
        table, layout = medians.to_dataframe(), self._layout
        last = pd.Series(layout.period[layout.rows]).groupby(layout.units[layout.unit]).max()
        if (last < layout.grid.length - 1).any():  # those rows are extrapolated
            table["last survey"] = pd.Series(layout.grid.labels(last.to_numpy()).astype(str), last.index)
        return {"Inequality in the last period (posterior medians)": table}

    def figures(self) -> dict[str, Figure]:
        found = {"Inequality": self.plot_inequality()}
        found["Parameters of the distribution"] = self.plot_parameters()
        found["Lorenz curves"] = self.plot_lorenz()
        found |= super().figures() | {"Fitted against observed, by group": self.plot_fit()}
        if len(self._layout.units) > _FEW_UNITS and self._layout.grid.length > 1:
            found["The Gini of each unit"] = self.plot_units()
        return found

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout

    def _tidied(self, found: xr.Dataset, probability: float, begin: int) -> pd.DataFrame:
        """In the periods from position `begin` on."""
        times = self._layout.grid.labels(begin + np.arange(found.sizes["time"]))
        return crossed(flattened(found), probability, self._layout.units, times, ahead=begin > 0)

    def _chosen(self, units: Sequence[Any] | None, count: int | None = _FEW_UNITS) -> list[Any]:
        known = self._layout.units
        wanted = known[:count] if units is None else [units] if np.isscalar(units) else units
        if not len(wanted):
            raise InputError("units is empty. Name at least one.")
        return list(dict.fromkeys(choice("unit", unit, known) for unit in wanted))

    def _period(self, time: Any) -> int:
        grid = self._layout.grid
        if not 0 <= (period := int(grid.positions(pd.DataFrame({grid.name: [time]}))[0])) < grid.length:
            first, last = grid.labels(np.array([0, grid.length - 1]))
            raise InputError(f"The fit runs from {first} to {last}, so it does not have {time}.")
        return period

    def _between(self, start: Any, end: Any, draws: int | None) -> Incomes:
        if (first := self._period(start)) >= (last := self._period(end)):
            raise InputError(f"start must come before end, but they are {start} and {end}.")
        return posterior.incomes(self.run, draws).of(periods=[first, last])

    def _standard(self, top: Any, poverty: Any, line: Any, aversion: Any) -> dict[str, Measure]:
        if line is not None:
            self._require_scale("A poverty line")
        return standard(top, poverty, line, aversion)

    def _require_scale(self, what: str) -> None:
        if not self._layout.scaled.any():
            raise InputError(
                f"{what} needs incomes in a currency, which shares alone lack. Give overall_mean."
            )

    def _quantiles(self, incomes: Incomes, population: Any) -> xr.DataArray:
        self._require_scale("A quantile")
        measure = Measure(
            lambda d, u: d.exact.quantile(u), "population", fractions("population", population), True
        )
        return incomes.measure({"quantile": measure})["quantile"]

    def _main(self, incomes: Incomes) -> xr.Dataset:
        incomes.warn_of_missing_means()
        known = standard(_TOP, _POVERTY, None, _AVERSION)
        return incomes.measure({name: known[name] for name in _MAIN})

    def _all(self, incomes: Incomes, measures: dict[str, Measure]) -> xr.Dataset:
        incomes.warn_of_missing_means()
        return incomes.measure(measures).assign(
            mean_exists=(DIMS, Family.of(self._layout, incomes.h.values).has_mean)
        )
