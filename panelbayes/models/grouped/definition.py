"""The grouped-income model behind the interface that every model has."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.core.explanation import Explanation
from panelbayes.core.prior import Prior, Setting
from panelbayes.core.state_space import StateSpace
from panelbayes.core.trace import Trace
from panelbayes.data import spacing
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import DataWarning, InputError, choice, flag, warn
from panelbayes.inference.graph import Draws, Graph, State, each
from panelbayes.inference.statespace import observation
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.steps import sweep
from panelbayes.inference.statespace.target import HYPER, PathTarget
from panelbayes.inference.steps import GibbsStep
from panelbayes.models.grouped import evidence, explanation, findings, misfit, outcome, survey_outcome
from panelbayes.models.grouped.layout import FAMILIES, is_papers, lay_out, log_medians
from panelbayes.models.grouped.regressors import build_regressors
from panelbayes.models.grouped.steps import CollapsedSurveys
from panelbayes.models.grouped.surveys import describe
from panelbayes.models.grouped.target import SurveyTarget

# Fixed, since near 1 any misfit is cheap: the family then strays from the table to suit its yearly changes.
_LASTING = 0.9
_FEW_SURVEYS = 200


class GroupedDefinition(StateSpace):
    """With `groups`, one of the paper's likelihoods takes the table. Else it is taken as features."""

    reported = ("phi", "beta", "sigma", HYPER, *misfit.NAMES)
    later_options = ("step", "group", "income_share", "overall_mean", "misfit")

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        options = self.options
        family, constant = options["family"], options["constant"]
        choice("design", options["design"], ["brackets", "quantiles"])
        flag("hierarchical", options["hierarchical"])
        known = list(FAMILIES[choice("family", family, FAMILIES)])
        held = [constant] if isinstance(constant, str) else constant or []
        held = [choice(f"{family} parameter", name, known) for name in held]
        level = options["reference"]
        if level is not None and not (isinstance(level, int | float) and 0 < level < np.inf):
            raise InputError(f"reference must be a positive income, not {level!r}.")
        self.has_misfit = options["priors"].get("base") != "paper"
        if options["misfit"] is not None:
            self.has_misfit = flag("misfit", options["misfit"])
        else:
            self.first_defaults = {"misfit": False}
        self.layout = layout = lay_out(self.data, options, self.has_misfit)
        self.surveys, self.parameters = describe(layout), layout.parameters
        self.groups = outcome.make_groups(layout) if is_papers(layout.table, self.has_misfit) else None
        self._moving = [name for name in self.parameters if name not in held]
        if not self._moving:
            raise InputError("At least one parameter must vary over time, but all are constant.")
        self.regressors = terms = build_regressors(self.data, layout, self._moving, options)
        moving = np.array([self.parameters.index(name) for name in self._moving])
        pooled = flag("pooled", options["pooled"])
        self.space = Space(layout.first, len(self.parameters), moving, terms.z, terms.owner, pooled)
        self.sweeps = 2 if family == "gb2" else 1  # four parameters make the longest ridge
        self.tune, features = 500 // self.sweeps, len(self.surveys.codes)
        once = 1 + 0.003 * len(self.parameters) * features
        if not self.groups:  # the more surveys, the shorter the ridge, and the sooner it is learnt
            self.tune = (400 if len(layout.rows) > _FEW_SURVEYS else 1000) // self.sweeps
            dense = np.sum((len(self.parameters) * np.diff(self.surveys.units)) ** 3.0)  # a unit's states
            once = 2 * once + 4e-7 * float(dense)
        self.cost = self.cost_with_path(once)
        self.finish(layout.notes + terms.notes, terms.columns)

    def first_options(self) -> dict[str, Any]:
        found = super().first_options()
        return (
            found | {"misfit": True} if self.has_misfit else {k: x for k, x in found.items() if k != "misfit"}
        )

    def _centre(self) -> np.ndarray:
        """States of a typical distribution with its median near the reference, and a finite variance."""
        family = self.options["family"]
        typical = {"beta2": {"p": 1.5, "q": 1.5}, "lognormal": {"a": 0.3}}.get(family, {"a": 1.0})
        return np.array([typical.get(name, 0.0) for name in self.parameters])

    def default_priors(self, paper: bool) -> dict[str, Setting]:
        space, vague = self.space, Prior("SqrtInverseGamma", alpha=0.001, beta=0.001)
        found: dict[str, Setting] = {"x0": Prior("Normal", mu=self._centre(), sigma=1)}
        if self.has_misfit:
            shapes = np.where(np.isin(self.parameters, ["p", "q"]), 0.5, 1.0)
            found["x0"] = found["x0"] if paper else Prior("Normal", mu=self._centre(), sigma=shapes)
            found |= {
                "misfit_sd": Prior("Gamma", alpha=2, beta=20),
                "misfit_phi": np.array(_LASTING),
            }
            if self.surveys.limits:
                found["tail_sd"] = Prior("LogNormal", mu=np.log(0.25), sigma=0.5)
        if not self.surveys.sized.all():
            found["precision"] = Prior("LogNormal", mu=np.log(10_000), sigma=1.5)
        found["sigma"] = vague if paper else Prior("Gamma", alpha=2, beta=20)
        if self.options["hierarchical"]:
            return found | {HYPER: vague if paper else Prior("SqrtInverseGamma", alpha=2, beta=1)}
        found["phi"] = Prior("Normal", mu=0, sigma=1) if paper else Prior("Normal", mu=0.9, sigma=0.2)
        if len(space.owner):
            z = space.z[space.cells]
            flat = np.ptp(z, axis=0) == 0
            slopes = np.where(flat, 0.0, 0.25 / np.where(flat, 1.0, z.std(axis=0)))
            offsets = np.bincount(space.owner, (slopes * z.mean(axis=0)) ** 2)[space.owner]
            scales = np.where(flat, np.sqrt(0.25 + offsets) / np.where(flat, np.abs(z[0]), 1.0), slopes)
            found["beta"] = Prior("Normal", mu=0, sigma=1 if paper else scales)
        return found

    def build(self) -> None:
        space, layout, graph = self.space, self.layout, pm.modelcontext(None)
        times = layout.grid.labels(layout.period[space.cells]).astype(str)
        cells = [f"{layout.units[n]}, {t}" for n, t in zip(space.unit[space.cells], times, strict=True)]
        graph.add_coords({"unit": layout.units, "parameter": self.parameters, "state": self._moving})
        graph.add_coord("cell", cells if self.options["unit"] is not None else times)
        group, beta = () if space.pooled else ("unit",), None
        if len(space.owner):
            graph.add_coord("coefficient", self.regressors.names)
        if self.options["hierarchical"]:
            spread = self.variable(HYPER, "state", lower=0)
            phi = pm.Normal("phi", 0, spread, dims=(*group, "state"))
            if len(space.owner):
                beta = pm.Normal("beta", 0, spread[space.owner], dims=(*group, "coefficient"))
        else:
            phi = self.variable("phi", *group, "state")
            if len(space.owner):
                beta = self.variable("beta", *group, "coefficient")
        sigma = self.variable("sigma", *group, "state", lower=0)
        x0 = self.variable("x0", "unit", "parameter")
        x = path_variable(space, x0, phi, sigma, beta, ("cell", "state"))
        h = pt.set_subtensor(x0[space.unit][space.cells[:, None], space.moving], x)
        if self.groups:
            outcome.variable(layout, self.groups, h)
            return
        own: dict[str, Any] = {}
        for name, absent in zip(misfit.NAMES, misfit.ABSENT, strict=True):
            bounds = {"lower": 0, "upper": 1 if name == "misfit_phi" else np.inf}
            value = (
                self.variable(name, *group, **bounds)
                if name in self.priors
                else np.full(len(space.spans), absent)
            )
            own[name] = pt.reshape(value, (len(space.spans),))[
                0 * layout.unit if space.pooled else layout.unit
            ]
        found = pt.zeros(len(self.surveys.codes))
        if self.has_misfit:
            found = survey_outcome.misfit_variable(
                self.surveys, own["misfit_sd"], own["tail_sd"], own["misfit_phi"]
            )
        sizes = pt.switch(self.surveys.sized, 1.0, own["precision"])
        survey_outcome.variable(layout, self.surveys, h[layout.rows], found, sizes)

    def target(self, graph: Graph) -> PathTarget:
        layout, space = self.layout, self.space
        guess, medians = np.tile(self._centre(), (len(space.rows), 1)), np.full(len(space.rows), np.nan)
        if "b" in self.parameters:
            medians[layout.rows] = log_medians(layout.table) - np.log(layout.reference)
            guess[:, self.parameters.index("b")] = (
                pd.Series(medians).groupby(space.unit).bfill().ffill().fillna(0)
            )
        if self.groups:
            return PathTarget(graph, space, self.groups, guess, 0.04)
        return SurveyTarget(graph, space, self.surveys, layout.rows, guess)

    def sampler(self, graph: Graph) -> tuple[PathTarget, list[GibbsStep]]:
        target, options = self.target(graph), self.options
        joint = CollapsedSurveys(graph, target) if isinstance(target, SurveyTarget) else None
        return target, sweep(graph, target, options["path_sampler"], options["particles"], joint)

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if not isinstance(target := self.target(self.view()), SurveyTarget):
            return super().log_likelihood(draws, rng)
        return iter([evidence.one_step_ahead(target, draws)])

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        target = self.target(self.view())
        states = [*each(draws), self.plug_in(draws)]
        found = [
            -2 * observation.values(target.data_at(x), self.space.rows, target.path(x)).sum() for x in states
        ]
        return np.array(found[:-1]), float(found[-1])

    def misfit_parameters(self, draws: Draws) -> np.ndarray:
        """(draws, units, 4) of `misfit.NAMES`."""
        count, units = len(draws["x"]), len(self.layout.units)
        own = (
            draws.get(name, np.full(count, x)) for name, x in zip(misfit.NAMES, misfit.ABSENT, strict=True)
        )
        return np.stack([np.broadcast_to(x.reshape(count, -1), (count, units)) for x in own], axis=-1)

    def unsigned(self) -> Sequence[str]:
        seen = self.layout.observed
        distances = spacing.intervals(self.layout.period[seen], self.space.unit[seen])
        return ("phi",) if spacing.hides_sign(distances) else ()

    def points(self) -> pd.Index:
        """The surveys."""
        layout = self.layout
        times = layout.grid.labels(layout.period[layout.rows])
        if len(layout.units) == 1:
            return times
        return pd.Index(
            [f"{n}, {t}" for n, t in zip(layout.units[layout.unit], times.astype(str), strict=True)]
        )

    def point_of_row(self) -> np.ndarray:
        rows = self.layout.rows
        return np.minimum(np.searchsorted(rows, np.arange(len(self.layout.period))), len(rows) - 1)

    def paths(self, draws: Draws, rng: np.random.Generator | None = None) -> np.ndarray:
        return np.array([self.space.path(values) for values in each({n: draws[n] for n in ("x0", "x")})])

    def by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        layout, space = self.layout, self.space
        out = np.full((*values.shape[:-1], len(layout.units), layout.grid.length), np.nan)
        out[..., space.unit[space.cells], layout.period[space.cells]] = values
        times = layout.grid.coords(np.arange(out.shape[-1]))
        coords = leading | {"unit": layout.units.to_numpy(), "time": times}
        return xr.DataArray(out, coords, list(coords))

    def explain(self) -> Explanation:
        return explanation.explain(self.options["family"], self.layout.table.design, self.has_misfit)

    def observations(self) -> pd.DataFrame:
        layout, table = self.layout, self.layout.table
        times = layout.grid.labels(layout.period[layout.rows][table.survey])
        keys = {"unit": layout.units[layout.unit[table.survey]], "time": times}
        numbers = {"upper": table.upper, "count": table.members, "mean": table.mean}
        numbers["overall_mean"] = table.overall[table.survey]
        rounded = {
            name: [float(f"{x:.10g}") for x in np.where(np.isnan(y), 0, y)] for name, y in numbers.items()
        }
        return pd.DataFrame(keys | rounded | {"design": table.design})

    def series(self) -> Iterable[np.ndarray]:
        table = self.layout.table
        incomes = (x[np.isfinite(x)] for x in (table.upper, table.mean, table.overall))
        return [np.concatenate([table.share, *(x / x.mean() for x in incomes if x.any())])]

    def outcome(self) -> np.ndarray:
        return self.layout.table.outcome

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        layout, surveys, h = self.layout, self.surveys, self.space.path(values)
        if self.groups:
            return outcome.simulate(self.groups, layout.reference, h, rng)
        own = self.misfit_parameters({name: np.asarray(x)[None] for name, x in values.items()})[0]
        found = values.get("misfit", np.zeros(len(surveys.codes)))
        sizes = np.where(surveys.sized, 1.0, own[layout.unit, -1])
        return survey_outcome.simulate(layout, surveys, h[layout.rows], (found, sizes), rng)

    def arguments_for(self, result: np.ndarray) -> dict[str, Any]:
        layout, table = self.layout, self.layout.table.holding(result)
        survey, shares = table.survey, table.design == "shares"
        columns = {"count": table.members} if table.sized.all() else {"share": table.share}
        if 0 < table.sized.mean() < 1:
            columns["sample_size"] = np.where(table.sized, table.total(table.members), np.nan)[survey]
        columns |= (
            {"income_share": table.mean * table.share}
            if shares
            else {"upper": table.upper, "mean": table.mean}
        )
        columns["overall_mean"] = table.overall[survey]
        columns = {name: x for name, x in columns.items() if not np.isnan(x).all()}
        blank = self.data.iloc[~np.isin(layout.row_of, layout.rows)]
        lines = self.data.iloc[table.line].assign(**{f"simulated_{name}": x for name, x in columns.items()})
        options = dict.fromkeys(
            ["upper", "count", "share", "sample_size", "mean", "income_share", "overall_mean", "group"]
        )
        changed = options | {name: f"simulated_{name}" for name in columns} | {"reference": layout.reference}
        return changed | {
            "data": pd.concat([lines, blank], ignore_index=True),
            "design": "brackets" if shares else table.design,
        }

    def statistics(self, result: np.ndarray) -> dict[str, float]:
        table = self.layout.table.holding(result)
        bottom, top = table.start[:-1], table.start[1:] - 1
        picked = {"lowest": bottom, "middle": (bottom + top - 1) // 2, "top": top}
        if table.design == "quantiles":
            picked["highest"] = picked.pop("top") - 1
            found = {
                f"Average log of the {name} limit": np.log(table.upper[k]).mean()
                for name, k in picked.items()
            }
        elif table.design == "brackets":
            found = {
                f"Average share of the {name} bracket": table.share[k].mean() for name, k in picked.items()
            }
        else:
            income = table.mean * table.share
            found = {
                f"Average income share of the {name} group": income[k].mean() for name, k in picked.items()
            }
        if table.design != "shares" and len(given := top[~np.isnan(self.layout.table.mean[top])]):
            found["Top group's mean over its limit"] = np.nanmean(table.mean[given] / table.lower[given])
        if (told := ~np.isnan(self.layout.table.overall)).any():
            found["Average log of the overall mean"] = np.log(table.overall[told]).mean()
        return found

    def describe(self) -> dict[str, Any]:
        layout = self.layout
        missing = len(self.space.cells) - int(layout.observed.sum())
        facts: dict[str, Any] = {
            "units": len(layout.units),
            "periods": layout.grid.length,
            "missing periods": missing,
        }
        facts |= {"design": layout.table.design, "misfit": self.has_misfit}
        return facts | {"reference": f"{layout.reference:.6g}"}

    def monitored(self, trace: Trace) -> xr.Dataset:
        """The parameters, and each unit's last states."""
        found, posterior = super().monitored(trace), trace.idata["posterior"].to_dataset()
        if "x" not in posterior or "x0" not in posterior:
            return found
        space = self.space
        last = posterior["x0"].copy()
        ends = np.searchsorted(space.cells, space.first[1:] - 1)
        last.values[..., space.moving] = posterior["x"].values[:, :, ends]
        return found.assign(last_state=last)

    def findings(self, trace: Trace) -> list[Finding]:
        draws = trace.draws(400)
        h, surveys = self.paths(draws), self.surveys
        found = findings.missing_means(self.layout, h[:, self.space.cells])
        if self.groups:
            found += findings.variance_bound(self.layout, h)
        found += findings.unmeasured_tail(self.layout) + findings.weak_shapes(
            self.layout, h[:, self.layout.rows]
        )
        if self._shares_level() and len(self.layout.units) > 1:
            phi = draws["phi"][..., self._moving.index("b")]
            found += findings.pull_in_gaps(self.layout, phi, self.options["unit"])
        if not self.has_misfit:
            precision = self.misfit_parameters(draws)[:, self.layout.unit, -1]
            found += findings.lack_of_fit(surveys, h[::8, self.layout.rows], precision[::8])
        return super().findings(trace) + found

    def _shares_level(self) -> bool:
        """Whether b reverts to one level in all units."""
        if not self.space.pooled or "b" not in self._moving:
            return False
        own = self.space.z[self.space.cells][:, self.space.owner == self._moving.index("b")]
        return not np.ptp(own, axis=0).any()

    def alert(self, trace: Trace) -> None:
        super().alert(trace)
        if not self.groups:
            return
        for finding in findings.variance_bound(self.layout, self.paths(trace.draws(400))):
            warn(f"{finding.message} {finding.advice}", DataWarning)
