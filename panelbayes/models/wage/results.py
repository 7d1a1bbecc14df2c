"""What a fitted wage panel can tell."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelbayes.data.tables import as_frame
from panelbayes.errors import choice, whole
from panelbayes.models.fit import Finding, Fit, each
from panelbayes.models.intervals import COLUMNS, central, describe, interval_table
from panelbayes.models.wage import latents
from panelbayes.models.wage.records import LAWS, Parameters
from panelbayes.models.wage.simulation import Forecast, Population, Refit, checks, noise, refit
from panelbayes.models.wage.simulation.covariates import Covariates, identifiers
from panelbayes.models.wage.simulation.population import report
from panelbayes.models.wage.simulation.start import start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelbayes.models.wage.model import WagePanel

_HELD_VALUES = 2e7  # draws x rows in memory at once
_REPORT_BUDGET = 2e6  # rows x simulations in the report's checks


class WageFit(Fit):
    """A fitted `WagePanel`."""

    model: "WagePanel"

    def impute(self, draws: int = 400, probability: float = 0.9, random_seed: int | None = 0) -> pd.DataFrame:
        """The potential outcome in every gap: its mean, sd, median and central interval.

        Gaps are redrawn for `draws` evenly spaced posterior draws, so the intervals include the
        uncertainty of the parameters and of the unit's effect.
        """
        central(probability)
        layout, values = self.model._layout, self._parameters(draws)
        rng = np.random.default_rng(random_seed)
        sweeps = latents.affordable_sweeps(layout.panel, len(values))
        kept = self._draws(draws).get("y_unobserved")
        if kept is not None:
            rows = describe(kept, probability)
        else:
            parts = (part for _, part in layout.panel.parts(int(_HELD_VALUES / len(values))))
            redrawn = (np.array([x[1] for x in latents.redraw(rng, part, values, sweeps)]) for part in parts)
            rows = np.vstack([describe(gaps, probability) for gaps in redrawn])
        cells = layout.later_cells[np.isnan(layout.panel.y)]
        keys = [
            layout.units[layout.unit[layout.cell_spell[cells]]],
            layout.equations.grid.labels(layout.cell_time[cells]),
        ]
        return pd.DataFrame(rows, pd.MultiIndex.from_arrays(keys), COLUMNS).reset_index(allow_duplicates=True)

    def long_run(self, probability: float = 0.9) -> pd.DataFrame:
        """beta / (1 - gamma): how far a lasting change of one unit in a term moves the outcome in the end."""
        draws = self._long_run_draws()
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
        """Everyone in `data` at the base year, with an effect and an error drawn given their own wages.

        data: by default the fitted data. It may hold other people, and people without any wage.
        base_year: by default the last period in `data`. Later rows are not used.
        draws: how many worlds to simulate side by side.
        parameter_uncertainty: give each world a posterior draw of its own, not the posterior mean.
        mixtures: the result of `refit_mixtures()`, whose shapes then replace the fitted ones.
        """
        notes: Counter[str] = Counter()
        worlds = self._worlds(draws, parameter_uncertainty, mixtures, random_seed)
        population = start(*worlds, self.model.data if data is None else data, base_year, notes)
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
        """Simulate the outcome in every row of `future`, a table of people, periods and covariates.

        It is `start_population(data, ...).forecast(future)`. With the same seed a person has the same
        random numbers in every future, so the difference of two forecasts is the effect of their covariates.
        """
        notes: Counter[str] = Counter()
        people = identifiers(as_frame(future), self.model._spec.unit)
        worlds = self._worlds(draws, parameter_uncertainty, mixtures, random_seed)
        population = start(*worlds, self.model.data if data is None else data, base_year, notes, people)
        forecast = population._forecast(future, notes)
        report(notes)
        return forecast

    def refit_mixtures(self, max_components: int = 4, random_seed: int | None = 0) -> Refit:
        """Mixtures fitted to the residuals at the posterior mean, each with the size that BIC prefers."""
        size, rng = whole("max_components", max_components), np.random.default_rng(random_seed)
        return Refit(refit.residuals(rng, self.model._layout, self._centre()), size)

    def check_distribution(
        self, by_period: bool = False, probability: float = 0.9, draws: int = 100, random_seed: int | None = 0
    ) -> pd.DataFrame:
        """The mean, sd and percentiles of the observed outcomes, beside those of panels simulated afresh."""
        return checks.distribution(self._simulated(draws, random_seed), by_period, probability)

    def check_mobility(
        self,
        lag: int = 1,
        quantiles: int = 5,
        probability: float = 0.9,
        draws: int = 100,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """The share of each quintile that is in each quintile `lag` periods later, observed and simulated."""
        return checks.mobility(self._simulated(draws, random_seed), lag, quantiles, probability)

    def _worlds(
        self, draws: int, uncertain: bool, mixtures: Refit | None, random_seed: int | None
    ) -> tuple[Covariates, list[Parameters], np.uint64]:
        """What a simulation needs of the fit: its equations, each world's parameters, and the random key."""
        count, covariates = whole("draws", draws), Covariates(self.model)
        key = noise.root(random_seed, covariates.outcome)
        if choice("parameter_uncertainty", uncertain, [True, False]):
            kept = self._draws()
            size = len(kept["gamma"])
            chosen = (np.arange(count) * size + int(key) % size) // count
            values = [Parameters.of({name: x[s] for name, x in kept.items()}) for s in chosen]
        else:
            values = [self._centre()]
        if mixtures is not None:
            values = [refit.reshaped(self.model._layout, p, mixtures) for p in values]
        return covariates, values * (count // len(values)), key

    def _simulated(self, draws: int, random_seed: int | None) -> checks.Sample:
        layout, y, rng = self.model._layout, self.model._outcome(), np.random.default_rng(random_seed)
        seen = ~np.isnan(y)
        unit, time = layout.unit[layout.cell_spell[seen]], layout.cell_time[seen]
        panels = (self.model._replicate(state, rng)[seen] for state in each(self._draws(draws)))
        return checks.Sample(unit, time, layout.equations.grid.labels(time), y[seen], panels)

    def _centre(self) -> Parameters:
        return Parameters.of(self.model._plug_in(self._draws()))

    def _long_run_draws(self) -> pd.DataFrame:
        draws, terms = self._draws(), self.model._layout.equations.later.names
        return pd.DataFrame(draws["beta"] / (1 - draws["gamma"][:, None]), columns=terms)

    def _tables(self) -> dict[str, pd.DataFrame]:
        draws = int(np.clip(_REPORT_BUDGET / len(self.model._layout.source), 20, 100))
        sample = self._simulated(draws, 0)
        lag = int(np.bincount(np.diff(sample.time)[np.diff(sample.unit) == 0]).argmax())
        moves = checks.mobility(sample, lag, 5, 0.9)
        stayers = moves.loc[[(q, q) for q in range(1, 6)]].droplevel("to").rename_axis("quintile")
        return {
            "Long-run coefficients, beta / (1 - gamma), with 90% intervals": self.long_run(),
            "Observed and simulated outcomes, with 90% intervals": self.check_distribution(draws=draws),
            f"Share still in the same quintile after {lag} period{'s' * (lag > 1)}": stayers,
        }

    def _figures(self) -> dict[str, "Figure"]:
        from panelbayes.models.wage import plots

        layout, centre, draws = self.model._layout, self._centre(), self._draws(2000)
        residuals = refit.residuals(np.random.default_rng(0), layout, centre)
        chains = self.idata["posterior"].sizes["chain"]
        figures = {
            "Fitted laws and residuals": plots.laws(residuals, refit.named_laws(layout, centre)),
            "gamma against rho": plots.dynamics(
                *(draws[name].reshape(chains, -1) for name in ("gamma", "rho"))
            ),
        }
        lasting = self._long_run_draws().drop(columns="Intercept", errors="ignore")
        if not lasting.empty:
            immediate = pd.DataFrame(draws["beta"], columns=layout.equations.later.names)
            figures["Long-run coefficients"] = plots.long_run(immediate, lasting)
        return figures

    def _parameters(self, draws: int | None) -> list[Parameters]:
        return [Parameters.of(state) for state in each(self._draws(draws))]

    def _findings(self) -> list[Finding]:
        draws, panel, found = self._draws(), self.model._layout.panel, []
        counts = {"first": np.bincount(panel.group)[:, None], "effect": panel.spells, "shock": len(panel.y)}
        for name in (name for name in LAWS if f"{name}_weights" in draws):
            weights = np.median(draws[f"{name}_weights"], axis=0)
            if np.any((weights * counts[name] < 5) | (weights < 0.005)):
                message = f"A component of the {name} mixture is nearly empty (weight {weights.min():.2g})."
                found.append(
                    Finding("caution", "Empty component", message, "Compare with one component fewer.")
                )
        above = np.mean(draws["gamma"] > draws["rho"])
        if 0.02 < above < 0.98:
            message = (
                f"gamma exceeds rho in {above:.0%} of draws; the data may fit as well with the two swapped."
            )
            advice = "Report their sum and product, or add a regressor that varies over time."
            found.append(Finding("caution", "gamma and rho", message, advice))
        return found
