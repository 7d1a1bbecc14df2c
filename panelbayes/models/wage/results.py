"""What a fitted wage panel can tell."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.core.fit import Fit, M
from panelbayes.core.identity import digest
from panelbayes.core.run import Run
from panelbayes.data import formulas
from panelbayes.data.tables import as_frame
from panelbayes.display.intervals import LEVEL, central, horizon, interval_table, tidy
from panelbayes.errors import InputError, choice, flag, listing, whole
from panelbayes.inference.graph import each
from panelbayes.models.wage import decomposition, exhibits, imputation, plots
from panelbayes.models.wage.definition import WageDefinition
from panelbayes.models.wage.layout import Layout
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation import checks, moments, refit
from panelbayes.models.wage.simulation.covariates import Covariates, identifiers
from panelbayes.models.wage.simulation.forecast import Forecast
from panelbayes.models.wage.simulation.notes import report
from panelbayes.models.wage.simulation.population import Population, forecast_in_place, require_room
from panelbayes.models.wage.simulation.refit import Refit
from panelbayes.models.wage.simulation.start import Worlds, start
from panelbayes.sizes import at_most, panel_periods, size

_CURVE_DRAWS, _SHOWN_PERIODS = 2000, (1, 2, 5, 10)
_MAX_WORLDS = 100_000


class WageFit(Fit[M]):
    """A fitted `WagePanel`.

    Attributes
    ----------
    model : WagePanel
        The model, with its data.
    idata : xarray.DataTree
        The draws, for ArviZ.

    Examples
    --------
    >>> data = pb.datasets.nlswork().query("idcode <= 50")
    >>> fit = pb.WagePanel("ln_wage ~ ttl_exp", data, unit="idcode", time="year").fit()
    >>> future = data.query("year == 88").assign(year=89).drop(columns="ln_wage")
    """

    run: Run[WageDefinition]
    _last_checked: tuple[str, exhibits.Checked] | None = None

    def imputations(
        self, *, probability: float = LEVEL, draws: int = 1000, random_seed: int = 0
    ) -> pd.DataFrame:
        """The potential outcome in every gap and behind every top code, with all its uncertainty.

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
            Columns unit, time, variable, mean, sd, lower, median and upper. One row a gap or censored
            outcome, on the outcome's scale.

        Examples
        --------
        >>> table = fit.imputations()
        """
        table = self.impute(draws, probability, random_seed)
        outcome = formulas.split(self.run.definition.spec.formula)[0]
        return tidy(table, table.iloc[:, 0], table.iloc[:, 1], outcome)

    def projections(
        self,
        periods: int | None = None,
        data: Any = None,
        *,
        probability: float = LEVEL,
        draws: int = 1000,
        random_seed: int = 0,
    ) -> pd.DataFrame:
        """The outcome in future periods.

        Parameters
        ----------
        periods : int, optional
            How far to go: by default all of `data`, or else one period.
        data : table, optional
            People, periods and covariates. Without covariates in the model, it may be left out.
        probability : float, default 0.95
            The mass of the central interval.
        draws : int, default 1000
            About how many evenly spaced posterior draws to use.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            Columns unit, time, horizon, variable, mean, sd, lower, median and upper. One row a person and
            period, on the outcome's scale.

        Examples
        --------
        >>> table = fit.projections(data=future)
        """
        spec, equations = self.run.definition.spec, self._layout.equations
        grid, count = equations.grid, panel_periods(horizon(periods, None))
        if data is None:
            spreads = [name for spread in equations.spreads.values() for name in spread.design.direct]
            columns = dict.fromkeys([*equations.later.columns, *spreads, spec.spell])
            if needed := [repr(name) for name in columns if name not in (spec.time, None)]:
                raise InputError(f"A forecast needs future values of {listing(needed)}. Pass them as data.")
            require_room(_worlds_count(draws), len(self._layout.units) * count)
            keys = [self._layout.units, grid.labels(grid.length + np.arange(count))]
            data = pd.MultiIndex.from_product(keys).to_frame(index=False)
        future = as_frame(data)
        ahead = grid.positions(future) - grid.length + 1
        count = horizon(periods, int(ahead.max()))
        if ahead.min() < 1 or ahead.max() < count:
            first, last = grid.labels(grid.length + np.array([0, count - 1]))
            raise InputError(f"data must begin in {first} or later, and reach {last}.")
        worlds = self._worlds(draws, True, None, random_seed)
        table = self._forecast(worlds, future[ahead <= count], None, None, future).summary(probability)
        outcome = formulas.split(spec.formula)[0]
        return tidy(table.iloc[:, :7], table.iloc[:, 0], table.iloc[:, 1], outcome, ahead[ahead <= count])

    def impute(self, draws: int = 400, probability: float = 0.9, random_seed: int | None = 0) -> pd.DataFrame:
        """`imputations`, under the data's own column names.

        Parameters
        ----------
        draws : int, default 400
            About how many evenly spaced posterior draws to use.
        probability : float, default 0.9
            The mass of the central interval.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a gap or censored outcome: unit, time, mean, sd, lower, median and upper. With a top code,
            a column `censored` tells which.

        Examples
        --------
        >>> table = fit.impute(probability=0.95)
        """
        central(probability)
        sample, free = self.run.draws(draws), self.run.definition.view().free
        return imputation.table(self._layout, sample, free, probability, self.run.generator(random_seed))

    def variance_decomposition(
        self, periods: int | None = None, *, shares: bool = True, probability: float = 0.9
    ) -> pd.DataFrame:
        """The variance that the regressors leave, by its source and by time in the panel.

        Parameters
        ----------
        periods : int, optional
            How far to go from a spell's first period. By default the length of the longest spell.
        shares : bool, default True
            False gives variances, and their total.
        probability : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        DataFrame
            One row a period and part ("first wage", "effect", "persistent" and any "transitory"): mean, sd,
            lower, median and upper.

        Examples
        --------
        >>> list(fit.variance_decomposition().loc[5].index)
        ['first wage', 'effect', 'persistent']
        """
        parts = self._variances(periods)
        parts = (
            decomposition.shares(parts)
            if flag("shares", shares)
            else parts | {"total": np.sum([*parts.values()], 0)}
        )
        return decomposition.table(parts, 1, ["period", "part"], probability)

    def shock_persistence(self, periods: int = 10, *, probability: float = 0.9) -> pd.DataFrame:
        """How much of a shock is expected to be left in the outcome some periods later.

        Parameters
        ----------
        periods : int, default 10
            How far to follow it.
        probability : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        DataFrame
            One row a number of periods, from 0, and a kind: "shock"; with persistence by shock, the same if
            only the calmest component follows; with a transitory error, a period's two errors together.

        Examples
        --------
        >>> left = fit.shock_persistence().loc[(5, "shock"), "median"]
        """
        return decomposition.table(self._responses(periods), 0, ["after", "kind"], probability)

    def long_run(self, probability: float = 0.9) -> pd.DataFrame:
        """beta / (1 - gamma): how far a lasting change of one unit in a term moves the outcome in the end.

        Parameters
        ----------
        probability : float, default 0.9
            The mass of the central interval.

        Returns
        -------
        DataFrame
            One row a term: mean, sd, lower, median and upper, on the outcome's scale.

        Examples
        --------
        >>> list(fit.long_run(0.95).index)
        ['Intercept', 'ttl_exp']
        """
        draws = self.run.definition.long_run(self.run.draws())
        return interval_table(draws.to_numpy(), probability, draws.columns.rename("term"))

    def start_population(
        self,
        data: Any = None,
        *,
        base_year: Any = None,
        draws: int = 1,
        parameter_uncertainty: bool = False,
        mixtures: Refit | None = None,
        random_seed: int | None = 0,
    ) -> Population:
        """Everyone at the base year, with an effect and an error drawn given their own wages.

        Parameters
        ----------
        data : table, optional
            By default the fitted data. It may hold other people, and people without any wage.
        base_year : period, optional
            By default the last in `data`. Later rows are not used.
        draws : int, default 1
            How many worlds to simulate side by side.
        parameter_uncertainty : bool, default False
            Give each world a posterior draw of its own, not the posterior mean.
        mixtures : Refit, optional
            From `refit_mixtures()`. Its shapes replace the fitted ones.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        Population
            To be stepped one period at a time.

        Examples
        --------
        >>> wages = fit.start_population().step(future)
        """
        notes: Counter[str] = Counter()
        worlds = self._worlds(draws, parameter_uncertainty, mixtures, random_seed)
        population = start(worlds, self.run.definition.data if data is None else data, base_year, notes)
        report(notes)
        return population

    def forecast(
        self,
        future: Any,
        data: Any = None,
        *,
        base_year: Any = None,
        draws: int = 200,
        parameter_uncertainty: bool = True,
        mixtures: Refit | None = None,
        random_seed: int | None = 0,
    ) -> Forecast:
        """Draws of the outcome in every row of a future: `start_population(data, ...).forecast(future)`.

        With the same seed a person has the same random numbers in every future, so the difference of two
        forecasts is the effect of their covariates.

        Parameters
        ----------
        future : table
            People, periods and covariates. Any outcomes in it only score the forecast.
        data, base_year, draws, parameter_uncertainty, mixtures, random_seed : optional
            As in `start_population`.

        Returns
        -------
        Forecast
            Whose `values` are (draws, rows), on the outcome's scale.

        Examples
        --------
        >>> fit.forecast(future).values.shape == (200, len(future))
        True
        """
        worlds = self._worlds(draws, parameter_uncertainty, mixtures, random_seed)
        return self._forecast(worlds, future, data, base_year, as_frame(future))

    def _forecast(
        self, worlds: Worlds, future: Any, data: Any, base_year: Any, known: pd.DataFrame
    ) -> Forecast:
        """`known` is the future with any rows beyond it, which leads read."""
        notes: Counter[str] = Counter()
        people = identifiers(as_frame(future), self.run.definition.spec.unit)
        data = self.run.definition.data if data is None else data
        require_room(len(worlds.values), len(people))
        population = start(worlds, data, base_year, notes, people, known)
        forecast = forecast_in_place(population, future, notes)
        report(notes)
        return forecast

    def refit_mixtures(self, max_components: int = 4, random_seed: int | None = 0) -> Refit:
        """Mixtures fitted to the residuals at the posterior mean, each with the size that BIC prefers.

        Parameters
        ----------
        max_components : int, default 4
            The largest size to try.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        Refit
            With the `mixtures`, and the `bic` of every size.

        Examples
        --------
        >>> table = fit.refit_mixtures(2).mixtures
        """
        most, rng = size("max_components", max_components), self.run.generator(random_seed)
        return Refit(refit.residuals(rng, self._layout, self._centre()), most)

    def check_distribution(
        self, by_period: bool = False, probability: float = 0.9, draws: int = 100, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """The mean, sd and percentiles of the observed outcomes, beside those of panels simulated afresh.

        Parameters
        ----------
        by_period : bool, default False
            Give each period its own rows.
        probability : float, default 0.9
            The mass of the central interval.
        draws : int, default 100
            About how many panels to simulate.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a statistic: observed, simulated, lower and upper, on the outcome's scale.

        Examples
        --------
        >>> table = fit.check_distribution(by_period=True, draws=20)
        """
        return checks.distribution(self._simulated(draws, random_seed), by_period, probability)

    def check_mobility(
        self,
        lag: int = 1,
        quantiles: int = 5,
        probability: float = 0.9,
        draws: int = 100,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The share of each quantile group that is in each group some periods later, observed and simulated.

        Parameters
        ----------
        lag : int, default 1
            The distance in periods.
        quantiles : int, default 5
            The number of groups; 5 gives quintiles.
        probability : float, default 0.9
            The mass of the central interval.
        draws : int, default 100
            About how many panels to simulate.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a pair (from, to): observed, simulated, lower and upper, as fractions.

        Examples
        --------
        >>> len(fit.check_mobility(draws=20))
        25
        """
        return checks.mobility(self._simulated(draws, random_seed), lag, quantiles, probability)

    def check_autocovariances(
        self,
        lags: int | Sequence[int] | None = None,
        probability: float = 0.9,
        draws: int = 100,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """Autocovariances of the outcomes less their period's mean, observed and simulated.

        Parameters
        ----------
        lags : int or list of int, optional
            Distances in periods; 0 gives the variance. By default 0 and the 20 shortest that occur.
        probability : float, default 0.9
            The mass of the central interval.
        draws : int, default 100
            About how many panels to simulate.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a lag: observed, simulated, lower, upper, and the number of `pairs` behind it.

        Examples
        --------
        >>> list(fit.check_autocovariances([0, 1, 2], draws=20))
        ['observed', 'simulated', 'lower', 'upper', 'pairs']
        """
        sample = self._simulated(draws, random_seed)
        return checks.compare(sample, [moments.autocovariances(sample, lags)], probability)[0]

    def check_changes(
        self,
        lags: int | Sequence[int] = moments.USUAL_LAGS,
        quantiles: int = 5,
        probability: float = 0.9,
        draws: int = 100,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The sd, skewness and excess kurtosis of changes in the outcome, observed and simulated.

        Parameters
        ----------
        lags : int or list of int, default (1, 5)
            The lengths of the changes, in periods. If nobody is observed 1 or 5 periods apart, the default
            takes the nearest lag that occurs.
        quantiles : int, default 5
            The number of groups of the outcome before the change, which is ranked within its period.
        probability : float, default 0.9
            The mass of the central interval.
        draws : int, default 100
            About how many panels to simulate.
        random_seed : int, default 0
            Of the random numbers.

        Returns
        -------
        DataFrame
            One row a lag, group ("all", then 1 for the lowest) and statistic: observed, simulated, lower,
            upper, and the number of observed `pairs`. A statistic with too few pairs is NaN.

        Examples
        --------
        >>> list(fit.check_changes(draws=20).loc[1, "all"].index)
        ['sd', 'skewness', 'excess_kurtosis']
        """
        sample = self._simulated(draws, random_seed)
        return checks.compare(sample, [moments.changes(sample, lags, quantiles)], probability)[0]

    def _worlds(self, draws: int, uncertain: bool, mixtures: Refit | None, random_seed: int | None) -> Worlds:
        model = self.run.definition
        count, covariates = _worlds_count(draws), Covariates(self._layout, model.spec, model.data)
        key = self.run.generator(random_seed, "people", covariates.outcome).integers(2**64, dtype=np.uint64)
        if choice("parameter_uncertainty", uncertain, [True, False]):
            kept = self.run.draws()
            total = len(kept["gamma"])
            chosen = (np.arange(count) * total + int(key) % total) // count
            distinct = {s: Parameters.of({name: x[s] for name, x in kept.items()}) for s in set(chosen)}
            values = [distinct[s] for s in chosen]
        else:
            values = [self._centre()]
        if mixtures is not None:
            values = [refit.reshaped(self._layout, p, mixtures) for p in values]
        return Worlds(covariates, values * (count // len(values)), key)

    def _simulated(self, draws: int, random_seed: int | None) -> checks.Sample:
        layout, y, rng = self._layout, self.run.definition.outcome(), self.run.generator(random_seed)
        seen = ~np.isnan(y)
        unit, time = layout.unit[layout.cell_spell[seen]], layout.cell_time[seen]
        panels = (self.run.definition.replicate(state, rng)[seen] for state in each(self.run.draws(draws)))
        return checks.Sample(unit, time, layout.equations.grid.labels(time), y[seen], panels)

    def _variances(self, periods: int | None) -> decomposition.Curves:
        panel = self._layout.panel
        count = int(np.diff(panel.start).max()) + 1 if periods is None else panel_periods(periods)
        return decomposition.variances(panel, Parameters.each(self.run.draws(_CURVE_DRAWS)), count)

    def _responses(self, periods: int) -> decomposition.Curves:
        values = Parameters.each(self.run.draws(_CURVE_DRAWS))
        return decomposition.responses(self._layout.panel, values, panel_periods(periods))

    def _centre(self) -> Parameters:
        return Parameters.of(self.run.definition.plug_in(self.run.draws()))

    @property
    def _layout(self) -> Layout:
        return self.run.definition.layout

    def _checked(self) -> exhibits.Checked:
        """The report's checks, kept for as long as the draws are the same: users may edit idata."""
        draws = exhibits.affordable_draws(len(self._layout.source))
        key = digest(*self.run.draws(draws).values())
        if self._last_checked is None or self._last_checked[0] != key:
            self._last_checked = key, exhibits.checked(self._simulated(draws, 0))
        return self._last_checked[1]

    def tables(self) -> dict[str, pd.DataFrame]:
        lasting = {"Long-run coefficients, beta / (1 - gamma), with 90% intervals": self.long_run()}
        parts, left = self.variance_decomposition(), self.shock_persistence()
        last = parts.index[-1][0]
        lasting["Shares of the unexplained variance by period in the panel, with 90% intervals"] = parts.loc[
            [period for period in _SHOWN_PERIODS if period < last] + [last]
        ]
        lasting["Share of a shock that is left, with 90% intervals"] = left.loc[list(_SHOWN_PERIODS)]
        return lasting | self._checked().tables()

    def figures(self) -> dict[str, Figure]:
        layout, centre, draws = self._layout, self._centre(), self.run.draws(2000)
        residuals = refit.residuals(self.run.generator(0), layout, centre)
        chains = self.idata["posterior"].sizes["chain"]
        figures = {"Fitted laws and residuals": plots.laws(residuals, refit.named_laws(layout, centre))}
        gamma, rho = (draws[name].reshape(chains, -1) for name in ("gamma", "rho"))
        figures["gamma against rho"] = plots.dynamics(gamma, rho)
        lasting = self.run.definition.long_run(self.run.draws()).drop(columns="Intercept", errors="ignore")
        if not lasting.empty:
            immediate = pd.DataFrame(draws["beta"], columns=layout.equations.later.names)
            figures["Long-run coefficients"] = plots.long_run(immediate, lasting)
        figures["Sources of the unexplained variance"] = plots.sources(self._variances(None))
        figures["What is left of a shock"] = plots.responses(self._responses(_SHOWN_PERIODS[-1]))
        return figures | self._checked().figures()


def _worlds_count(draws: int) -> int:
    return at_most("draws", whole("draws", draws), _MAX_WORLDS)
