"""The wage panel's specification."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.data import formulas, spacing
from panelbayes.errors import InputError, choice, whole
from panelbayes.inference import mixture
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.base import Model
from panelbayes.models.fit import Draws, each
from panelbayes.models.prior import Setting
from panelbayes.models.wage import graph, latents, likelihood, modes, paths
from panelbayes.models.wage.layout import Specification, lay_out
from panelbayes.models.wage.records import LAWS, Parameters
from panelbayes.models.wage.results import WageFit
from panelbayes.models.wage.target import COEFFICIENTS, DYNAMICS, LATENT, SCALES

_MAX_COMPONENTS = 20
_PARTICLES = 256
_DIRECT_FILTERS = 3e5  # rows x draws up to which every draw gets a particle filter of its own
_PATH_BUDGET = 5e8  # rows x draws x label paths
_CHUNK = 2e7  # rows x draws of the pointwise likelihood handled at once


class WagePanel(Model):
    """A dynamic wage panel with random effects, AR(1) errors and normal mixtures (Bækgaard, 2013).

    formula: the equation of later periods, such as "ln_wage ~ grade + ttl_exp"; the lag is added.
    unit, time: the columns that identify a row.
    first: the first period's regressors. By default the same, less those not identified there.
    entry: a column whose value in the first period chooses phi and the first-period law.
    spell: a column whose every change restarts the clock, with a new first period and a new effect.
    components: of each mixture; a number, or a mapping with any of "first", "effect" and "shock".
    fill: fill covariates in absent rows and blank cells, with a warning. False refuses such data.
    step: the length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".
    """

    _fit_class = WageFit
    _latent = (*LATENT, "y")

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str,
        time: str,
        first: str | None = None,
        entry: str | None = None,
        spell: str | None = None,
        components: int | Mapping[str, int] = 1,
        priors: Any = None,
        fill: bool = True,
        step: int | str | None = None,
    ) -> None:
        self._spec = Specification(
            formula, first, unit, time, entry, spell, choice("fill", fill, [True, False]), step
        )
        super().__init__(data, **vars(self._spec), components=components, priors=priors)
        self._components = _components(components)
        self._layout = lay_out(self.data, self._spec)
        mixtures = [name for name, size in self._components.items() if size > 1]
        shapes = [f"{name}_{part}" for name in mixtures for part in ("weights", "means", "scales")]
        self._reported = (*DYNAMICS, *SCALES, *COEFFICIENTS, *shapes)
        self._tune, self._sweeps = (150, 2) if mixtures else (200, 1)
        self._finish(self._layout.notes, (name for d in self._layout.equations.designs for name in d.columns))

    def _default_priors(self, paper: bool) -> Mapping[str, Setting]:
        return graph.default_priors(self._layout, self._components, paper)

    def _build(self) -> None:
        graph.check_weights(self.priors)
        graph.build(self._layout, self._components, self._variable)

    def _sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = modes.WageTarget(graph, self._layout.panel, self._components)
        return target, modes.sweep(graph, target)

    def _describe(self) -> dict[str, Any]:
        panel = self._layout.panel
        gaps = int(np.isnan(panel.y).sum())
        counts = {"units": len(self._layout.units), "spells": panel.spells}
        return counts | {"observed outcomes": panel.spells + len(panel.y) - gaps, "gaps": gaps}

    def _unsigned(self) -> Sequence[str]:
        layout, seen = self._layout, ~np.isnan(self._outcome())
        distances = spacing.intervals(layout.cell_time[seen], layout.cell_spell[seen])
        return ("gamma", "rho") if spacing.hides_sign(distances) else ()

    def _points(self) -> pd.Index:
        return self._layout.units

    def _observations(self) -> pd.DataFrame:
        layout, y = self._layout, self._outcome()
        units, times = (
            layout.units[layout.unit[layout.cell_spell]],
            layout.equations.grid.coords(layout.cell_time),
        )
        return pd.DataFrame({"unit": units, "time": times, "value": y})[~np.isnan(y)]

    def _log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        layout, values = self._layout, [Parameters.of(state) for state in each(draws)]
        centre, work = Parameters.of(self._plug_in(draws)), len(layout.panel.y) * len(values)
        keep = int(np.clip(_PATH_BUDGET / work, 12, 128))
        heads = np.flatnonzero(np.diff(layout.unit, prepend=-1))
        for begin, part in layout.panel.parts(int(_CHUNK / max(len(values), 200)), heads):
            replicates = range(1 if self._components["shock"] == 1 else 2)
            if self._components["shock"] == 1 or len(values) == 1 or work <= _DIRECT_FILTERS:
                found = [
                    np.array([likelihood.at(rng, part, p, _PARTICLES) for p in values]) for _ in replicates
                ]
            else:
                found = [
                    likelihood.reweighted(rng, part, centre, values, 2 * _PARTICLES, keep) for _ in replicates
                ]
            own = heads[(heads >= begin) & (heads < begin + part.spells)] - begin
            yield np.add.reduceat(np.array(found), own, axis=2)

    def _plug_in(self, draws: Draws) -> State:
        """The mean, of the larger mode if there are two. Components are ordered, so labels do not switch."""
        gap = draws["gamma"] - draws["rho"]
        side = gap > 0 if np.mean(gap > 0) > 0.5 else gap <= 0
        between = np.mean(np.abs(gap) < 0.25 * np.abs(gap[side]).mean())
        chosen = side if between < 0.05 else slice(None)
        return {name: values[chosen].mean(axis=0) for name, values in draws.items()}

    def _conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        panel, values = self._layout.panel, [Parameters.of(state) for state in each(draws)]
        seen = ~np.isnan(panel.y)

        def deviance(p: Parameters, effects: np.ndarray, gaps: np.ndarray) -> float:
            u, level = paths.means(panel, p)
            pairs = [(u[panel.group == g], law) for g, law in enumerate(p.first)]
            pairs.append((paths.shocks(panel, p, u, level, effects, gaps)[seen], p.shock))
            return -2 * sum(mixture.log_likelihood(x, mixture.NO_NOISE, law) for x, law in pairs)

        found, mean_effects, mean_gaps = [], np.zeros(panel.spells), np.zeros((~seen).sum())
        for p, (effects, gaps, _) in zip(values, latents.redraw(rng, panel, values, 3), strict=True):
            found.append(deviance(p, effects, gaps))
            mean_effects, mean_gaps = mean_effects + effects / len(values), mean_gaps + gaps / len(values)
        return np.array(found), deviance(Parameters.of(self._plug_in(draws)), mean_effects, mean_gaps)

    def _redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        panel, values = self._layout.panel, [Parameters.of(state) for state in each(draws)]
        found = latents.redraw(rng, panel, values, latents.affordable_sweeps(panel, len(values)))
        effects, gaps = zip(*(drawn[:2] for drawn in found), strict=True)
        return {"effect": np.array(effects), "y_unobserved": np.array(gaps)}

    def _outcome(self) -> np.ndarray:
        return self._layout.cells(self._layout.panel.y_first, self._layout.panel.y)

    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        y_first, y = paths.simulate(rng, self._layout.panel, Parameters.of(values))
        return self._layout.cells(y_first, np.where(np.isnan(self._layout.panel.y), np.nan, y))

    def _table(self, outcome: np.ndarray) -> dict[str, Any]:
        source, values = self._layout.source, np.full(len(self.data), np.nan)
        values[source[source >= 0]] = outcome[source >= 0]
        first = self._spec.first and self._spec.first.split("~")[-1]
        formula = f"simulated_outcome ~ {formulas.split(self._spec.formula)[1]}"
        return {"data": self.data.assign(simulated_outcome=values), "formula": formula, "first": first}

    def _statistics(self, outcome: np.ndarray) -> dict[str, float]:
        layout, seen = self._layout, ~np.isnan(outcome)
        y, spell = outcome[seen], layout.cell_spell[seen]
        same = spell[1:] == spell[:-1]
        change, heads = np.diff(y)[same], np.flatnonzero(np.r_[True, ~same])
        tails = np.r_[heads[1:], len(y)] - 1
        return {
            "Standard deviation of outcomes": y.std(),
            "Skewness of outcomes": stats.skew(y),
            "Standard deviation of changes": change.std(),
            "Kurtosis of changes": stats.kurtosis(change),
            "Share of changes within a quarter of their sd": np.mean(
                np.abs(change - change.mean()) < change.std() / 4
            ),
            "Correlation of successive outcomes": np.corrcoef(y[1:][same], y[:-1][same])[0, 1],
            "Correlation of first and last outcomes": np.corrcoef(
                y[heads[heads < tails]], y[tails[heads < tails]]
            )[0, 1],
        }


def _components(components: Any) -> dict[str, int]:
    given = components if isinstance(components, Mapping) else dict.fromkeys(LAWS, components)
    sizes = dict.fromkeys(LAWS, 1) | {
        choice("mixture", k, LAWS): whole("components", n) for k, n in given.items()
    }
    if max(sizes.values()) > _MAX_COMPONENTS:
        raise InputError(f"A mixture may have up to {_MAX_COMPONENTS} components, not {max(sizes.values())}.")
    return sizes
