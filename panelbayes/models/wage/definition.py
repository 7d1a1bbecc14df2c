"""The wage panel behind the interface that every model has."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.core.definition import Definition
from panelbayes.core.explanation import Explanation
from panelbayes.core.prior import Setting
from panelbayes.core.trace import Trace
from panelbayes.data import formulas, spacing
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import InputError, choice, whole
from panelbayes.inference import mixture
from panelbayes.inference.graph import Draws, Graph, State
from panelbayes.inference.mixture import NO_NOISE, SCALE
from panelbayes.inference.starts import plausible
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.wage import choices, explanation, findings, graph, latents, likelihood, modes, paths
from panelbayes.models.wage.layout import Specification, lay_out
from panelbayes.models.wage.records import LAWS, Latents, Panel, Parameters, Structure
from panelbayes.models.wage.sweep import sweep
from panelbayes.models.wage.target import COEFFICIENTS, DYNAMICS, LATENT, SCALES, SPREADS, graph_values

_MAX_COMPONENTS, _MAX_TYPES = 20, 10
# At these values an option is not recorded, so that the paper's model is the one that every release stored.
_UNUSED = {"transitory": False, "types": 1, "persistence": "common", "variance": None, "top_code": None}
_PARTICLES = 256
_DIRECT_FILTERS = 3e5  # rows x draws up to which every draw gets a particle filter of its own
_PATH_BUDGET = 5e8  # rows x draws x label paths
_CHUNK = 2e7  # rows x draws of the pointwise likelihood handled at once


class WageDefinition(Definition):
    latent = (*LATENT, "y")

    def __init__(self, data: Any, spec: Specification, errors: Mapping[str, Any], priors: Any) -> None:
        """errors: the arguments components, types and persistence."""
        self.spec, self.structure = spec, _structure(spec.transitory, **errors)
        given = vars(spec) | dict(errors) | {"priors": priors}
        unused = [name for name, default in _UNUSED.items() if np.array_equal(given[name], default)]  # type: ignore[arg-type]
        super().__init__(data, {name: value for name, value in given.items() if name not in unused})
        self.layout = lay_out(self.data, self.spec)
        mixtures = [name for name, size in self.structure.components.items() if size > 1]
        shapes = [f"{name}_{part}" for name in mixtures for part in ("weights", "means", "scales")]
        papers = self.structure.is_papers(self.layout.panel)  # else warm-up decides how much a sweep does
        self.tune, self.sweeps = (150, 2 if papers else 1) if mixtures else (200, 1)
        self.cost = _cost(self.layout.panel, self.structure)
        self.finish(self.layout.notes, (name for d in self.layout.equations.designs for name in d.columns))
        shapes += ["type_weights", "type_scales"] * (self.structure.types > 1)
        shapes += ["rho_first_by_shock", "rho_by_shock"] * self.structure.by_shock
        plain = DYNAMICS + SCALES + COEFFICIENTS + SPREADS
        self.reported = [name for name in plain if name in self.priors] + shapes

    def default_priors(self, paper: bool) -> Mapping[str, Setting]:
        return graph.default_priors(self.layout, self.structure, paper)

    def build(self) -> None:
        graph.check_weights(self.priors)
        graph.build(self.layout, self.structure, self.variable)

    def sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = modes.WageTarget(graph, self.layout.panel, self.structure)
        return target, sweep(graph, target)

    def searched(self, target: Any) -> dict[str, Any]:
        """gamma and rho of a mode in which no chain starts, and how much lower its log density is."""
        if len(plausible(found := target.modes)) == len(found):
            return {}
        best, dropped = found
        below = best.height - dropped.height
        return {"dropped_mode": [*dropped.q[[0, 2]].tolist(), below if np.isfinite(below) else None]}

    def forgo_latents(self, target: Any) -> None:
        target.marginal = target.is_normal

    def describe(self) -> dict[str, Any]:
        panel = self.layout.panel
        gaps = int(np.isnan(panel.y).sum())
        counts = {"units": len(self.layout.units), "spells": panel.spells}
        counts |= {"observed outcomes": panel.cells - gaps, "gaps": gaps}
        return counts | ({"censored outcomes": len(panel.censored)} if len(panel.code) else {})

    def unsigned(self) -> Sequence[str]:
        layout, seen = self.layout, ~np.isnan(self.outcome())
        distances = spacing.intervals(layout.cell_time[seen], layout.cell_spell[seen])
        return ("gamma", "rho") if spacing.hides_sign(distances) else ()

    def explain(self) -> Explanation:
        return explanation.explain(self.spec, self.layout.panel, self.structure)

    def variables(self) -> dict[str, pd.Series]:
        outcome = formulas.split(self.spec.formula)[0]
        return {outcome: pd.Series(self._column(self.outcome()))} | super().variables()

    def points(self) -> pd.Index:
        return self.layout.units

    def observations(self) -> pd.DataFrame:
        layout, y = self.layout, self.outcome()
        units = layout.units[layout.unit[layout.cell_spell]]
        times = layout.equations.grid.coords(layout.cell_time)
        table = pd.DataFrame({"unit": units, "time": times, "value": y})
        if len(layout.panel.censored):  # a probability cannot be compared with a density
            table["censored"] = y >= layout.panel.code
        return table[~np.isnan(y)]

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        layout, values = self.layout, Parameters.each(draws)
        centre, work = Parameters.of(self.plug_in(draws)), len(layout.panel.y) * len(values)
        keep = int(np.clip(_PATH_BUDGET / (len(layout.panel.y) * max(len(values), 200)), 12, 128))
        heads = np.flatnonzero(np.diff(layout.unit, prepend=-1))
        exact = likelihood.is_exact(layout.panel, centre)
        for begin, part in layout.panel.parts(int(_CHUNK / max(len(values), 200)), heads):
            if exact:
                found: list[Any] = [likelihood.exact(part, values)]
            elif len(values) == 1 or work <= _DIRECT_FILTERS:
                found = [[likelihood.at(rng, part, p, _PARTICLES) for p in values] for _ in range(2)]
            else:
                found = [
                    likelihood.reweighted(rng, part, centre, values, 2 * _PARTICLES, keep) for _ in range(2)
                ]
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
        seen, lengths = ~np.isnan(panel.outcomes), np.diff(panel.start) + 1

        def deviance(p: Parameters, path: Latents, scales: np.ndarray) -> float:
            """Of each observed outcome's own error: any transitory one, or else u or the shock."""
            means, sizes = paths.means(panel, p), np.repeat(scales, lengths)
            found, total = paths.errors(panel, p, means, path), 0.0
            errors, law, size, chosen = found.transitory, p.transitory, means.transitory_size, seen
            if not p.is_transitory:
                firsts = ((found.u[panel.group == g], law) for g, law in enumerate(p.first))
                total = sum(mixture.log_likelihood(x, NO_NOISE, law) for x, law in firsts)
                errors, law, size = found.shocks, p.shock, means.shock_size
                sizes, chosen = sizes[panel.later_cells], seen[panel.later_cells]
            terms = choices.log_densities(errors / sizes, law)
            terms -= np.log(sizes * size if len(size) else sizes)
            return -2 * (total + terms[chosen].sum())

        found, mean = [], [0.0] * 4
        for given, path in latents.redraw(rng, panel, values, 3):
            scales = given.p.types[SCALE, given.labels.type]
            found.append(deviance(given.p, path, scales))
            mean = [total + x / len(values) for total, x in zip(mean, (*path, scales), strict=True)]
        return np.array(found), deviance(
            Parameters.of(self.plug_in(draws)), Latents._make(mean[:3]), np.array(mean[3])
        )

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        panel, values = self.layout.panel, Parameters.each(draws)
        drawn = latents.redraw(rng, panel, values, latents.affordable_sweeps(panel, len(values)))
        gaps = panel.gaps
        found = [graph_values(panel, gaps, path) for _, path in drawn]
        return {name: np.array([state[name] for state in found]) for name in LATENT}

    def outcome(self) -> np.ndarray:
        return self.layout.panel.outcomes

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        panel, p = self.layout.panel, Parameters.of(values)
        y = paths.simulate(rng, panel, p, paths.means(panel, p)).outcomes
        return np.where(np.isnan(panel.outcomes), np.nan, np.minimum(y, panel.code) if len(panel.code) else y)

    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        code, column = self.layout.panel.code, self._column
        first = self.spec.first and self.spec.first.split("~")[-1]
        formula = f"simulated_outcome ~ {formulas.split(self.spec.formula)[1]}"
        data = self.data.assign(simulated_outcome=column(outcome))
        if len(code):
            data = data.assign(simulated_code=column(code))
        return {
            "data": data,
            "formula": formula,
            "first": first,
            "top_code": "simulated_code" if len(code) else None,
        }

    def _column(self, cells: np.ndarray) -> np.ndarray:
        """From cells to the rows of the data."""
        source, values = self.layout.source, np.full(len(self.data), np.nan)
        values[source[source >= 0]] = cells[source >= 0]
        return np.where(np.isinf(values), np.nan, values)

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
        return findings.of(trace.draws(), self.layout.panel, trace.record.get("dropped_mode"))

    def long_run(self, draws: Draws) -> pd.DataFrame:
        """(draws, terms) of beta / (1 - gamma)."""
        terms = self.layout.equations.later.names
        return pd.DataFrame(draws["beta"] / (1 - draws["gamma"][:, None]), columns=terms)


def _structure(transitory: bool, components: Any, types: Any, persistence: Any) -> Structure:
    laws = LAWS if transitory else LAWS[:-1]
    given = components if isinstance(components, Mapping) else dict.fromkeys(laws, components)
    if "transitory" in given and not transitory:
        raise InputError("components names a 'transitory' mixture, which needs transitory=True.")
    sizes = dict.fromkeys(laws, 1)
    sizes |= {choice("mixture", name, laws): whole("components", n) for name, n in given.items()}
    if max(sizes.values()) > _MAX_COMPONENTS:
        raise InputError(f"A mixture may have up to {_MAX_COMPONENTS} components, not {max(sizes.values())}.")
    if whole("types", types) > _MAX_TYPES:
        raise InputError(f"There may be up to {_MAX_TYPES} types, not {types}.")
    by_shock = choice("persistence", persistence, ["common", "by_shock"]) == "by_shock"
    if by_shock and sizes["shock"] == 1:
        raise InputError(
            "persistence='by_shock' gives each component of the shock its own rho, so it needs at least two: "
            "add components={'shock': 2}."
        )
    return Structure(sizes, int(types), by_shock)


def _cost(panel: Panel, structure: Structure) -> float:
    """The cost of a sweep. Beyond the paper's model, labels and top codes make it dozens of rounds."""
    laws = sum(size > 1 for size in structure.components.values())
    once = 1.5 + 1e-4 * panel.cells * (1 + panel.x.shape[1] / 30)
    rounds = (laws or structure.types > 1 or len(panel.code)) and not structure.is_papers(panel)
    return 4 * laws + once * (30 if rounds else 2 if laws else 1)
