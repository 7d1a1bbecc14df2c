"""The regression system's specification."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelbayes.data.formulas import columns as formula_columns
from panelbayes.data.formulas import split as split_formula
from panelbayes.errors import InputError, choice, listing
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.starts import NUMERICAL
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.base import Model
from panelbayes.models.fit import Draws, each
from panelbayes.models.prior import Setting
from panelbayes.models.sur import graph, steps
from panelbayes.models.sur.classical import Classical
from panelbayes.models.sur.estimates import Estimate, GroupEstimates
from panelbayes.models.sur.layout import lay_out
from panelbayes.models.sur.likelihood import Maximum, Sample
from panelbayes.models.sur.restrictions import solve, texts
from panelbayes.models.sur.results import SURFit
from panelbayes.models.sur.system import System, bounds, split
from panelbayes.models.sur.units import Point, Rows

_CHUNK = 4e6  # draws x units x equations handled at once
_MAX_SWEEPS = 20


class SUR(Model):
    """Seemingly unrelated regressions with random effects, on an unbalanced panel (Biørn, 1999).

    formulas: one for each equation, such as ["emp ~ wage + output", "capital ~ wage"].
    unit, time: the columns that identify a row. Time only orders the rows and exposes duplicates.
    restrictions: linear equations in coefficients, such as "emp:wage + 2 * capital:wage = 0".
    shared: terms whose coefficient is the same in every equation that has them.
    effects: the covariance of the units' effects is "correlated", "diagonal" or "none".
    errors: that of the errors is "correlated" or "diagonal".
    names: of the equations; by default their outcomes.
    """

    _fit_class = SURFit
    _tune = 200
    _latent = (steps.MISSING, "y")
    _reported = ("beta", "effect_sd", "effect_corr", "error_sd", "error_corr")

    def __init__(
        self,
        formulas: Sequence[str],
        data: Any,
        *,
        unit: str,
        time: str | None = None,
        restrictions: str | Sequence[str] | None = None,
        priors: Any = None,
        shared: str | Sequence[str] | None = None,
        effects: str = "correlated",
        errors: str = "correlated",
        names: Sequence[str] | None = None,
    ) -> None:
        if not (equations := texts("formulas", formulas)):
            raise InputError("formulas must hold at least one formula.")
        options = {"unit": unit, "time": time, "restrictions": restrictions, "shared": shared, "names": names}
        super().__init__(data, formulas=equations, **options, effects=effects, errors=errors, priors=priors)
        self._structure = {
            "effect": choice("effects", effects, ["correlated", "diagonal", "none"]),
            "error": choice("errors", errors, ["correlated", "diagonal"]),
        }
        layout = self._layout = lay_out(self.data, equations, texts("names", names), unit, time)
        rules = solve(
            texts("restrictions", restrictions), texts("shared", shared), layout.terms, layout.labels
        )
        system = self._system = System(layout.x, layout.y, layout.unit, rules)
        system.check(layout.names, effects != "none")
        self._coordinates = steps.Coordinates(system)
        self._options[
            "priors"
        ] = {  # so that one prior on the coefficients serves variants with any restrictions
            self._coordinates.coefficients if name in ("beta", "beta_free") else name: value
            for name, value in self._options["priors"].items()
        }
        together = (system.seen.T.astype(float) @ system.seen)[np.tril_indices(system.size, -1)]
        notes = list(layout.notes)
        if errors == "correlated" and not together.all():
            apart = listing(f"({pair})" for pair in np.array(layout.pairs)[together == 0])
            notes.append(f"No row has both of {apart}, so the data do not identify their error correlation.")
        # Imputation slows the chain by the share of information that is missing.
        overlap = min(system.coverage, together.min(initial=len(layout.y)) / len(layout.y))
        self._sweeps = round(1 / max(overlap, 1 / _MAX_SWEEPS))
        read = [name for outcome in layout.outcomes for name in formula_columns(outcome, self.data)]
        self._finish(notes, read + [name for design in layout.designs for name in design.columns])

    def within(self) -> Estimate:
        """Least squares on deviations from the units' means: the fixed-effects estimator."""
        return self._classical().within()

    def between(self) -> Estimate:
        """Least squares on the units' means, each weighted by its number of rows."""
        return self._classical().between()

    def gls(
        self,
        group: int | None = None,
        *,
        iterate: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
    ) -> Estimate:
        """Stepwise GLS on the rows that have every outcome: of all units, or of those with `group` such rows.

        iterate: repeat until the coefficients move by less than `tolerance` standard errors.
        """
        return self._classical().gls(group, iterate, tolerance, max_iterations)

    def gls_by_group(
        self,
        *,
        common: bool = False,
        iterate: bool = False,
        tolerance: float = 1e-6,
        max_iterations: int = 200,
    ) -> GroupEstimates:
        """GLS for every group, and the matrix-weighted average of them.

        common: use the whole panel's covariances in every group, which makes the average equal to `gls()`.
        """
        return self._classical().gls_by_group(common, iterate, tolerance, max_iterations)

    def mle(
        self, group: int | None = None, *, tolerance: float = 1e-6, max_iterations: int = 200
    ) -> Estimate:
        """Maximum likelihood on every observed outcome: of all units, or of those with `group` rows."""
        return self._classical().mle(group, tolerance, max_iterations)

    def simulate(
        self,
        beta: Any,
        cov_effect: Any,
        cov_error: Any,
        *,
        random_seed: int | np.random.Generator | None = None,
    ) -> pd.DataFrame:
        """Outcomes with new effects and errors: a column for each equation, on the index of `data`.

        They are NaN where the model's own are. `beta` has all coefficients, in order or as a labelled Series.
        """
        layout, size = self._layout, self._system.size
        if isinstance(beta, pd.Series | Mapping):
            beta = pd.Series(beta).rename(lambda label: choice("coefficient", label, layout.labels))
            beta = beta.reindex(layout.labels)
        beta = _array("beta", beta, (len(layout.labels),))
        roots = []
        for name, value in ("cov_error", cov_error), ("cov_effect", cov_effect):
            matrix = _array(name, value, (size, size))
            root = graph.root(matrix) if (np.diag(matrix) >= 0).all() else np.zeros_like(matrix)
            if (
                np.abs(root @ root.T - matrix) > 1e-8 * np.sqrt(np.abs(np.outer(*[np.diag(matrix)] * 2)))
            ).any():
                raise InputError(f"{name} must be symmetric and positive semidefinite.")
            roots.append(root)
        values = self._spread(self._simulate(beta, roots[0], roots[1], np.random.default_rng(random_seed)))
        return pd.DataFrame(values, self.data.index, layout.names)

    # Hooks

    def _default_priors(self, paper: bool) -> Mapping[str, Setting]:
        if paper:
            raise InputError(
                "Biørn's paper has no priors. Use the defaults, or gls() and mle() for his estimators."
            )
        return graph.default_priors(self._layout, self._system, self._structure)

    def _build(self) -> None:
        graph.build(self._layout, self._system, self._structure, self._variable)

    def _sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = steps.SystemTarget(graph, self._system, self._maxima)
        return target, steps.sweep(graph, target)

    def _describe(self) -> dict[str, Any]:
        rows, seen = np.bincount(self._layout.unit), self._system.seen
        facts = {"units": len(rows), "rows": len(seen), "rows per unit": f"{rows.min()} to {rows.max()}"}
        return facts | {"missing outcomes": int((~seen).sum())}

    def _points(self) -> pd.Index:
        return self._layout.units

    def _observations(self) -> pd.DataFrame:
        layout, (row, g) = self._layout, np.nonzero(self._system.seen)
        units, outcomes = layout.units[layout.unit[row]], np.array(layout.outcomes)[g]
        return pd.DataFrame({"unit": units, "outcome": outcomes, "value": layout.y[row, g]})

    def _log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        points = self._at(draws)
        for rows in self._chunks(len(points)):
            jacobian = np.add.reduceat(rows.seen @ np.log(self._system.scale), rows.edges[:-1])
            chunk = np.empty((1, len(points), rows.units))
            for terms, point in zip(chunk[0], points, strict=True):
                terms[:] = rows.condition(point)[0] - jacobian
            yield chunk

    def _conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        system, points = self._system, self._at(draws)
        rows = Rows(system.z, system.seen, system.unit)
        jacobian = float(system.seen.sum(axis=0) @ np.log(system.scale))
        found, mean = [], np.zeros((rows.units, system.size))
        for point in points:
            effects = rows.condition(point, rng)[1]
            found.append(rows.deviance(point, effects))
            mean += effects / len(points)
        at_mean = rows.deviance(self._coordinates.point(self._plug_in(draws)), mean)
        return np.array(found) + 2 * jacobian, at_mean + 2 * jacobian

    def _redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        target = steps.SystemTarget(self._view(), self._system)
        return {steps.MISSING: np.array([target.impute(state, rng) for state in each(draws)])}

    def _outcome(self) -> np.ndarray:
        return self._layout.y

    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        error, effect = self._coordinates.factors(values) * self._system.scale[:, None]
        return self._simulate(self._beta(values), error, effect, rng)

    def _table(self, outcome: np.ndarray) -> dict[str, Any]:
        columns = {f"simulated_outcome_{g}": values for g, values in enumerate(self._spread(outcome).T)}
        sides = [split_formula(formula)[1] for formula in self._options["formulas"]]
        equations = [f"{name} ~ {side}" for name, side in zip(columns, sides, strict=True)]
        return {"data": self.data.assign(**columns), "formulas": equations, "names": self._layout.names}

    def _statistics(self, outcome: np.ndarray) -> dict[str, float]:
        system, layout = self._system, self._layout
        found: dict[str, float] = {}
        residual = outcome - system.fitted
        for name, values, seen in zip(layout.names, residual.T, system.seen.T, strict=True):
            deviations, means, _ = split(values[seen, None], layout.unit[seen])
            found[f"{name}: standard deviation of units' mean residuals"] = means.std()
            found[f"{name}: kurtosis of residuals"] = stats.kurtosis(values[seen])
            follows = np.diff(layout.unit[seen]) == 0
            if follows.sum() > 2:
                found[f"{name}: standard deviation within units"] = deviations.std()
            if follows.sum() > 2 and self._options["time"] is not None:
                pairs = values[seen][1:][follows], values[seen][:-1][follows]
                found[f"{name}: correlation of successive residuals"] = np.corrcoef(*pairs)[0, 1]
        for pair, i, j in zip(layout.pairs, *np.tril_indices(system.size, -1), strict=True):
            if (both := system.seen[:, i] & system.seen[:, j]).sum() > 2:
                found[f"{pair}: correlation of residuals"] = np.corrcoef(
                    residual[both, i], residual[both, j]
                )[0, 1]
        return found

    # Shared with the results

    @cached_property
    def _maxima(self) -> list[Maximum]:
        """With few rows the likelihood may have no bound, though the posterior is proper."""
        try:
            with np.errstate(all="ignore"):
                found = self._classical().maxima(
                    Sample(self._system, np.ones(len(self._system.z), bool)), 0.05, 50
                )
        except NUMERICAL:
            return []
        return [maximum for maximum in found if maximum.regular]

    def _classical(self) -> Classical:
        return Classical(self._layout, self._system, self._structure)

    def _at(self, draws: Draws) -> list[Point]:
        return [self._coordinates.point(state) for state in each(draws)]

    def _beta(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        rules = self._system.restrictions
        return rules.offset + values[self._coordinates.coefficients] @ rules.basis.T

    def _chunks(self, draws: int, units: np.ndarray | None = None) -> Iterator[Rows]:
        """The rows of all units, or of the sorted `units`, in pieces whose draws fit in memory."""
        system, edges = self._system, bounds(self._system.unit)
        units = np.arange(len(edges) - 1) if units is None else units
        step = max(1, int(_CHUNK / draws / system.size))
        for part in (units[begin : begin + step] for begin in range(0, len(units), step)):
            rows = np.arange(edges[part[0]], edges[part[-1] + 1])
            rows = rows[np.isin(system.unit[rows], part)]
            yield Rows(system.z[rows], system.seen[rows], system.unit[rows])

    def _simulate(
        self, beta: np.ndarray, error: np.ndarray, effect: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        layout, system = self._layout, self._system
        mean = np.column_stack([x @ beta[system.equation == g] for g, x in enumerate(layout.x)])
        return np.where(system.seen, mean + graph.disturbances(rng, layout.unit, error, effect), np.nan)

    def _spread(self, outcome: np.ndarray) -> np.ndarray:
        """From the model's rows to those of the user's table."""
        values = np.full((len(self.data), outcome.shape[1]), np.nan)
        values[self._layout.source] = outcome
        return values


def _array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name} must be {' x '.join(map(str, shape))} finite numbers.")
    return array
