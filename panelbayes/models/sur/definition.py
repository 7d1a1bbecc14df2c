"""The regression system behind the interface that every model has."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.core.definition import Definition
from panelbayes.core.explanation import Explanation
from panelbayes.core.prior import Setting
from panelbayes.core.trace import Trace
from panelbayes.data import earlier
from panelbayes.data.formulas import columns as formula_columns
from panelbayes.data.formulas import split as split_formula
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import InputError, choice, listing, texts
from panelbayes.inference.graph import Draws, Graph, State, each
from panelbayes.inference.starts import NUMERICAL
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.sur import endogeneity, explanation, graph, serial, simulation, steps
from panelbayes.models.sur.classical import TWO_MAXIMA, Classical
from panelbayes.models.sur.layout import lay_out
from panelbayes.models.sur.likelihood import Maximum, Sample
from panelbayes.models.sur.restrictions import solve
from panelbayes.models.sur.specification import Equation
from panelbayes.models.sur.system import RIDGE, System, bounds, split
from panelbayes.models.sur.target import MISSING, Coordinates, SystemTarget
from panelbayes.models.sur.units import Point, Rows

_CHUNK = 4e6  # draws x units x equations handled at once
_MAX_SWEEPS = 20
_NEGLIGIBLE_SHARE = 0.002
_LITTLE_COVERAGE = 0.05


class SURDefinition(Definition):
    tune = 200
    latent = (MISSING, "y")
    reported = ("beta", "effect_sd", "effect_corr", "error_sd", "error_corr")

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        effects, errors = options["effects"], options["errors"]
        self.structure = {
            "effect": choice("effects", effects, ["correlated", "diagonal", "none"]),
            "error": choice("errors", errors, ["correlated", "diagonal"]),
        }
        layout = self.layout = lay_out(self.data, options)
        self.links = endogeneity.links(self.data, layout, options)
        written, shared = (texts(name, options[name]) for name in ("restrictions", "shared"))
        rules = self._rules = solve(written, shared, layout.terms, layout.labels)
        system = self.system = System(layout.x, layout.y, layout.unit, rules)
        system.check(layout.names, effects != "none")
        self.coordinates = Coordinates(system)
        # So that one prior on the coefficients serves variants with any restrictions.
        self.options["priors"] = {
            self.coordinates.coefficients if name in ("beta", "beta_free") else name: value
            for name, value in self.options["priors"].items()
        }
        notes = list(layout.notes)
        if errors == "correlated" and not system.together.all():
            apart = listing(f"({pair})" for pair in np.array(layout.pairs)[system.together == 0])
            notes.append(f"No row has both of {apart}, so the data do not identify their error correlation.")
        # Imputation slows the chain by the share of information that is missing.
        self.sweeps = round(1 / max(system.overlap, 1 / _MAX_SWEEPS))
        self.cost = steps.cost(system) + 2 * (system.explained() > RIDGE).sum()
        read = [name for outcome in layout.outcomes for name in formula_columns(outcome, self.data)]
        self.finish(notes, read + [name for design in layout.designs for name in design.columns])

    def default_priors(self, paper: bool) -> Mapping[str, Setting]:
        if paper:
            raise InputError(
                "Biørn's paper has no priors. Use the defaults, or gls() and mle() for his estimators."
            )
        return graph.default_priors(self.layout, self.system, self.structure)

    def build(self) -> None:
        graph.build(self.layout, self.system, self.structure, self.variable)

    def sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = SystemTarget(graph, self.system, self.maxima)
        return target, steps.sweep(graph, target)

    def describe(self) -> dict[str, Any]:
        rows, seen = np.bincount(self.layout.unit), self.system.seen
        facts = {"units": len(rows), "rows": len(seen), "rows per unit": f"{rows.min()} to {rows.max()}"}
        return facts | {"missing outcomes": int((~seen).sum())}

    def explain(self) -> Explanation:
        return explanation.explain(texts("formulas", self.options["formulas"]), self.structure)

    def variables(self) -> dict[str, pd.Series]:
        outcomes = map(pd.Series, self.spread(self.layout.y).T)
        return dict(zip(self.layout.outcomes, outcomes, strict=True)) | super().variables()

    def points(self) -> pd.Index:
        return self.layout.units

    def observations(self) -> pd.DataFrame:
        layout, (row, g) = self.layout, np.nonzero(self.system.seen)
        units, outcomes = layout.units[layout.unit[row]], np.array(layout.outcomes)[g]
        return pd.DataFrame({"unit": units, "outcome": outcomes, "value": layout.y[row, g]})

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        points = self.at(draws)
        for rows in self.chunks(len(points)):
            jacobian = np.add.reduceat(rows.seen @ np.log(self.system.scale), rows.edges[:-1])
            chunk = np.empty((1, len(points), rows.units))
            for terms, point in zip(chunk[0], points, strict=True):
                terms[:] = rows.condition(point)[0] - jacobian
            yield chunk

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        system, points = self.system, self.at(draws)
        rows = Rows(system.z, system.seen, system.unit)
        jacobian = float(system.seen.sum(axis=0) @ np.log(system.scale))
        found, mean = [], np.zeros((rows.units, system.size))
        for point in points:
            effects = rows.condition(point, rng)[1]
            found.append(rows.deviance(point, effects))
            mean += effects / len(points)
        at_mean = rows.deviance(self.coordinates.point(self.plug_in(draws)), mean)
        return np.array(found) + 2 * jacobian, at_mean + 2 * jacobian

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        target = SystemTarget(self.view(), self.system)
        return {MISSING: np.array([target.impute(state, rng) for state in each(draws)])}

    def series(self) -> Iterable[np.ndarray]:
        return self.layout.y.T

    def outcome(self) -> np.ndarray:
        return self.layout.y

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        error, effect = self.coordinates.factors(values) * self.system.scale[:, None]
        return self.simulate(self.beta(values), error, effect, rng)

    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        columns = {f"simulated_outcome_{g}": values for g, values in enumerate(self.spread(outcome).T)}
        sides = [split_formula(formula)[1] for formula in self.options["formulas"]]
        equations = [f"{name} ~ {side}" for name, side in zip(columns, sides, strict=True)]
        return {"data": self.data.assign(**columns), "formulas": equations, "names": self.layout.names}

    def statistics(self, outcome: np.ndarray) -> dict[str, float]:
        system, layout = self.system, self.layout
        found: dict[str, float] = {}
        residual = outcome - system.fitted
        for name, values, seen in zip(layout.names, residual.T, system.seen.T, strict=True):
            deviations, means, _ = split(values[seen, None], layout.unit[seen])
            found[f"{name}: standard deviation of units' mean residuals"] = means.std()
            found[f"{name}: kurtosis of residuals"] = stats.kurtosis(values[seen])
            follows = np.diff(layout.unit[seen]) == 0
            if follows.sum() > 2:
                found[f"{name}: standard deviation within units"] = deviations.std()
            if follows.sum() > 2 and self.options["time"] is not None:
                pairs = values[seen][1:][follows], values[seen][:-1][follows]
                found[f"{name}: correlation of successive residuals"] = np.corrcoef(*pairs)[0, 1]
        for g, equation in self.ordered.items():
            correlation = serial.excess(equation, residual[system.seen[:, g], g])[0]
            found[f"{layout.names[g]}: serial correlation within units"] = correlation
        for pair, i, j in zip(layout.pairs, *np.tril_indices(system.size, -1), strict=True):
            if (both := system.seen[:, i] & system.seen[:, j]).sum() > 2:
                correlation = np.corrcoef(residual[both, i], residual[both, j])[0, 1]
                found[f"{pair}: correlation of residuals"] = correlation
        return found

    def findings(self, trace: Trace) -> list[Finding]:
        found = []
        if self.structure["effect"] != "none":
            lowest = np.quantile(self.shares(trace.draws(2000)), 0.05, axis=0)
            for name in np.array(self.layout.names)[lowest < _NEGLIGIBLE_SHARE]:
                message = (
                    f"The effect variance of {name} may be zero, in which case its correlations mean nothing."
                )
                advice = "Compare with effects='diagonal' and effects='none'."
                found.append(Finding("caution", "Vanishing effect", message, advice))
        for g, equation in self.ordered.items():
            found += serial.findings(self.layout.names[g], equation)
        for message in self.classical().ridges():
            advice = (
                "Those estimates rest on the priors. Give the other equation a regressor of its own, or use "
                "effects='diagonal' with errors='diagonal'."
            )
            found.append(Finding("caution", "Unidentified equation", message, advice))
        if len(self.maxima) > 1:
            message = TWO_MAXIMA.format(self.maxima[0].height - self.maxima[1].height)
            found.append(Finding("caution", "Two modes", message, "Add the units' means of the regressors."))
        if self.system.coverage < _LITTLE_COVERAGE:
            message = (
                "Nearly all rows that bear on some coefficient lack their outcome, which slows sampling."
            )
            advice = "Drop the rows without it, if the other equations can spare them."
            found.append(Finding("caution", "Missing outcomes", message, advice))
        return found

    def shares(self, draws: Draws) -> np.ndarray:
        """Draws of the effect's share in each equation's unexplained variance."""
        variances = np.array([(self.coordinates.factors(s) ** 2).sum(axis=2) for s in each(draws)])
        return variances[:, 1] / variances.sum(axis=1)

    @cached_property
    def maxima(self) -> list[Maximum]:
        """With few rows the likelihood may have no bound, though the posterior is proper."""
        try:
            with np.errstate(all="ignore"):
                everything = Sample(self.system, np.ones(len(self.system.z), bool))
                found = self.classical().maxima(everything, 0.05, 50)
        except NUMERICAL:
            return []
        return [maximum for maximum in found if maximum.regular]

    @cached_property
    def ordered(self) -> dict[int, Equation]:
        """The equations in which some unit has three rows, if the rows have an order in time."""
        system = self.system
        seen = dict(enumerate(system.seen.T)) if self.options["time"] is not None else {}
        return {g: Equation(system, g, x) for g, x in seen.items() if np.bincount(system.unit[x]).max() > 2}

    def classical(self, cov_type: str = "plain") -> Classical:
        return Classical(self.layout, self.system, self.structure, self.links, cov_type)

    def on_complete_rows(self, cov_type: str = "plain") -> Classical:
        """For the estimators that leave out rows with a missing outcome, as a unit_mean then must too."""
        layout, system = self.layout, self.system
        if not system.seen.all() and any(recipe and recipe.averages for recipe in layout.recipes):
            with earlier.reading(bool(self.reading.faults)):
                layout = lay_out(self.used_data, self.options, complete=True)
            system = System(layout.x, layout.y, layout.unit, self._rules)
        return Classical(layout, system, self.structure, self.links, cov_type)

    def alike(self, other: "SURDefinition") -> bool:
        """Whether the two differ in their priors at most."""
        a, b = self.system, other.system
        same = self.layout.labels == other.layout.labels and self.structure == other.structure
        pairs = (a.z, b.z), (a.to_beta, b.to_beta), (a.reference, b.reference), (a.unit, b.unit)
        return same and all(x.shape == y.shape and np.allclose(x, y) for x, y in pairs)

    def at(self, draws: Draws) -> list[Point]:
        return [self.coordinates.point(state) for state in each(draws)]

    def beta(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        rules = self.system.restrictions
        return rules.offset + values[self.coordinates.coefficients] @ rules.basis.T

    def chunks(self, draws: int, units: np.ndarray | None = None) -> Iterator[Rows]:
        """The rows of all units, or of the sorted `units`, in pieces whose draws fit in memory."""
        system, edges = self.system, bounds(self.system.unit)
        units = np.arange(len(edges) - 1) if units is None else units
        step = max(1, int(_CHUNK / draws / system.size))
        for part in (units[begin : begin + step] for begin in range(0, len(units), step)):
            rows = np.arange(edges[part[0]], edges[part[-1] + 1])
            rows = rows[np.isin(system.unit[rows], part)]
            yield Rows(system.z[rows], system.seen[rows], system.unit[rows])

    def simulate(
        self, beta: np.ndarray, error: np.ndarray, effect: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        layout, system = self.layout, self.system
        mean = np.column_stack([x @ beta[system.equation == g] for g, x in enumerate(layout.x)])
        return np.where(system.seen, mean + simulation.disturbances(rng, layout.unit, error, effect), np.nan)

    def spread(self, outcome: np.ndarray) -> np.ndarray:
        """From the model's rows to those of the user's table."""
        values = np.full((len(self.data), outcome.shape[1]), np.nan)
        values[self.layout.source] = outcome
        return values
