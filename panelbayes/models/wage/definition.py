"""The wage panel behind the interface that every model has."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.core.definition import Definition
from panelbayes.core.prior import Setting
from panelbayes.core.trace import Trace
from panelbayes.data import formulas, spacing
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import InputError, choice, whole
from panelbayes.inference import mixture
from panelbayes.inference.graph import Draws, Graph, State
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.wage import graph, latents, likelihood, modes, paths
from panelbayes.models.wage.layout import Specification, lay_out
from panelbayes.models.wage.records import LAWS, Parameters
from panelbayes.models.wage.target import COEFFICIENTS, DYNAMICS, LATENT, SCALES

_MAX_COMPONENTS = 20
_LATER_OPTIONS = ("transitory", "variance", "top_code")
_PARTICLES = 256
_DIRECT_FILTERS = 3e5  # rows x draws up to which every draw gets a particle filter of its own
_PATH_BUDGET = 5e8  # rows x draws x label paths
_CHUNK = 2e7  # rows x draws of the pointwise likelihood handled at once


class WageDefinition(Definition):
    latent = (*LATENT, "y")

    def __init__(self, data: Any, spec: Specification, components: Any, priors: Any) -> None:
        declared = {name: value for name, value in vars(spec).items() if name not in _LATER_OPTIONS}
        super().__init__(data, declared | {"components": components, "priors": priors})
        self.spec = spec
        self._components = _components(components)
        self.layout = lay_out(self.data, self.spec)
        mixtures = [name for name, size in self._components.items() if size > 1]
        shapes = [f"{name}_{part}" for name in mixtures for part in ("weights", "means", "scales")]
        self.reported = (*DYNAMICS, *SCALES, *COEFFICIENTS, *shapes)
        self.tune, self.sweeps = (150, 2) if mixtures else (200, 1)
        self.finish(self.layout.notes, (name for d in self.layout.equations.designs for name in d.columns))

    def default_priors(self, paper: bool) -> Mapping[str, Setting]:
        return graph.default_priors(self.layout, self._components, paper)

    def build(self) -> None:
        graph.check_weights(self.priors)
        graph.build(self.layout, self._components, self.variable)

    def sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = modes.WageTarget(graph, self.layout.panel, self._components)
        return target, modes.sweep(graph, target)

    def describe(self) -> dict[str, Any]:
        panel = self.layout.panel
        gaps = int(np.isnan(panel.y).sum())
        counts = {"units": len(self.layout.units), "spells": panel.spells}
        return counts | {"observed outcomes": panel.spells + len(panel.y) - gaps, "gaps": gaps}

    def unsigned(self) -> Sequence[str]:
        layout, seen = self.layout, ~np.isnan(self.outcome())
        distances = spacing.intervals(layout.cell_time[seen], layout.cell_spell[seen])
        return ("gamma", "rho") if spacing.hides_sign(distances) else ()

    def points(self) -> pd.Index:
        return self.layout.units

    def observations(self) -> pd.DataFrame:
        layout, y = self.layout, self.outcome()
        units = layout.units[layout.unit[layout.cell_spell]]
        times = layout.equations.grid.coords(layout.cell_time)
        return pd.DataFrame({"unit": units, "time": times, "value": y})[~np.isnan(y)]

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        layout, values = self.layout, Parameters.each(draws)
        centre, work = Parameters.of(self.plug_in(draws)), len(layout.panel.y) * len(values)
        keep = int(np.clip(_PATH_BUDGET / work, 12, 128))
        heads = np.flatnonzero(np.diff(layout.unit, prepend=-1))
        for begin, part in layout.panel.parts(int(_CHUNK / max(len(values), 200)), heads):
            replicates = range(1 if self._components["shock"] == 1 else 2)
            if self._components["shock"] == 1 or len(values) == 1 or work <= _DIRECT_FILTERS:
                found: list[Any] = [
                    [likelihood.at(rng, part, p, _PARTICLES) for p in values] for _ in replicates
                ]
            else:
                size = 2 * _PARTICLES
                found = [likelihood.reweighted(rng, part, centre, values, size, keep) for _ in replicates]
            own = heads[(heads >= begin) & (heads < begin + part.spells)] - begin
            yield np.add.reduceat(np.array(found), own, axis=2)

    def plug_in(self, draws: Draws) -> State:
        """The mean, of the larger mode if there are two. Components are ordered, so labels do not switch."""
        gap = draws["gamma"] - draws["rho"]
        side = gap > 0 if np.mean(gap > 0) > 0.5 else gap <= 0
        between = np.mean(np.abs(gap) < 0.25 * np.abs(gap[side]).mean())
        chosen = side if between < 0.05 else slice(None)
        return {name: values[chosen].mean(axis=0) for name, values in draws.items()}

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        panel, values = self.layout.panel, Parameters.each(draws)
        seen = ~np.isnan(panel.y)

        def deviance(p: Parameters, effects: np.ndarray, gaps: np.ndarray) -> float:
            means = paths.means(panel, p)
            pairs = [(means.u[panel.group == g], law) for g, law in enumerate(p.first)]
            pairs.append((paths.shocks(panel, p, means, effects, gaps)[seen], p.shock))
            return -2 * sum(mixture.log_likelihood(x, mixture.NO_NOISE, law) for x, law in pairs)

        found, mean_effects, mean_gaps = [], np.zeros(panel.spells), np.zeros((~seen).sum())
        for p, (effects, gaps, _) in zip(values, latents.redraw(rng, panel, values, 3), strict=True):
            found.append(deviance(p, effects, gaps))
            mean_effects, mean_gaps = mean_effects + effects / len(values), mean_gaps + gaps / len(values)
        return np.array(found), deviance(Parameters.of(self.plug_in(draws)), mean_effects, mean_gaps)

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        panel, values = self.layout.panel, Parameters.each(draws)
        found = latents.redraw(rng, panel, values, latents.affordable_sweeps(panel, len(values)))
        effects, gaps = zip(*(drawn[:2] for drawn in found), strict=True)
        return {"effect": np.array(effects), "y_unobserved": np.array(gaps)}

    def outcome(self) -> np.ndarray:
        return self.layout.panel.merged(self.layout.panel.y_first, self.layout.panel.y)

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        y_first, y = paths.simulate(rng, self.layout.panel, Parameters.of(values))
        return self.layout.panel.merged(y_first, np.where(np.isnan(self.layout.panel.y), np.nan, y))

    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        source, values = self.layout.source, np.full(len(self.data), np.nan)
        values[source[source >= 0]] = outcome[source >= 0]
        first = self.spec.first and self.spec.first.split("~")[-1]
        formula = f"simulated_outcome ~ {formulas.split(self.spec.formula)[1]}"
        return {"data": self.data.assign(simulated_outcome=values), "formula": formula, "first": first}

    def statistics(self, outcome: np.ndarray) -> dict[str, float]:
        layout, seen = self.layout, ~np.isnan(outcome)
        y, spell = outcome[seen], layout.cell_spell[seen]
        same = spell[1:] == spell[:-1]
        change, heads = np.diff(y)[same], np.flatnonzero(np.r_[True, ~same])
        tails = np.r_[heads[1:], len(y)] - 1
        small, twice = np.abs(change - change.mean()) < change.std() / 4, heads < tails
        return {
            "Standard deviation of outcomes": y.std(),
            "Skewness of outcomes": stats.skew(y),
            "Standard deviation of changes": change.std(),
            "Kurtosis of changes": stats.kurtosis(change),
            "Share of changes within a quarter of their sd": small.mean(),
            "Correlation of successive outcomes": np.corrcoef(y[1:][same], y[:-1][same])[0, 1],
            "Correlation of first and last outcomes": np.corrcoef(y[heads[twice]], y[tails[twice]])[0, 1],
        }

    def findings(self, trace: Trace) -> list[Finding]:
        draws, panel, found = trace.draws(), self.layout.panel, []
        counts = {"first": np.bincount(panel.group)[:, None], "effect": panel.spells, "shock": len(panel.y)}
        for name in (name for name in LAWS if f"{name}_weights" in draws):
            weights = np.median(draws[f"{name}_weights"], axis=0)
            if np.any((weights * counts[name] < 5) | (weights < 0.005)):
                message = f"A component of the {name} mixture is nearly empty (weight {weights.min():.2g})."
                advice = "Compare with one component fewer."
                found.append(Finding("caution", "Empty component", message, advice))
        above = np.mean(draws["gamma"] > draws["rho"])
        if 0.02 < above < 0.98:
            message = (
                f"gamma exceeds rho in {above:.0%} of draws; the data may fit as well with the two swapped."
            )
            advice = "Report their sum and product, or add a regressor that varies over time."
            found.append(Finding("caution", "gamma and rho", message, advice))
        return found

    def long_run(self, draws: Draws) -> pd.DataFrame:
        """(draws, terms) of beta / (1 - gamma)."""
        terms = self.layout.equations.later.names
        return pd.DataFrame(draws["beta"] / (1 - draws["gamma"][:, None]), columns=terms)


def _components(components: Any) -> dict[str, int]:
    given = components if isinstance(components, Mapping) else dict.fromkeys(LAWS, components)
    sizes = dict.fromkeys(LAWS, 1)
    sizes |= {choice("mixture", name, LAWS): whole("components", n) for name, n in given.items()}
    if max(sizes.values()) > _MAX_COMPONENTS:
        raise InputError(f"A mixture may have up to {_MAX_COMPONENTS} components, not {max(sizes.values())}.")
    return sizes
