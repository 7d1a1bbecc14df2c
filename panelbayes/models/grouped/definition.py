"""The grouped-income model behind the interface that every model has."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.core.prior import Prior, Setting
from panelbayes.core.state_space import StateSpace
from panelbayes.core.trace import Trace
from panelbayes.data import spacing
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import DataWarning, InputError, choice, flag, warn
from panelbayes.inference.graph import Draws, Graph, State, each
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import HYPER, PathTarget
from panelbayes.models.grouped import outcome
from panelbayes.models.grouped.layout import FAMILIES, lay_out
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.regressors import build_regressors


class GroupedDefinition(StateSpace):
    reported = ("phi", "beta", "sigma", HYPER)

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        options = self.options
        family, constant = options["family"], options["constant"]
        choice("design", options["design"], ["brackets", "quantiles"])
        flag("hierarchical", options["hierarchical"])
        self.parameters = list(FAMILIES[choice("family", family, FAMILIES)])
        held = [constant] if isinstance(constant, str) else constant or []
        held = [choice(f"{family} parameter", name, self.parameters) for name in held]
        self._moving = [name for name in self.parameters if name not in held]
        if not self._moving:
            raise InputError("At least one parameter must vary over time, but all are constant.")
        level = options["reference"]
        if level is not None and not (isinstance(level, int | float) and 0 < level < np.inf):
            raise InputError(f"reference must be a positive income, not {level!r}.")
        self.layout = layout = lay_out(self.data, options)
        self.regressors = terms = build_regressors(self.data, layout, self._moving, options)
        moving = np.array([self.parameters.index(name) for name in self._moving])
        pooled = flag("pooled", options["pooled"])
        self.space = Space(layout.first, len(self.parameters), moving, terms.z, terms.owner, pooled)
        self.sweeps = 2 if family == "gb2" else 1  # four parameters make the longest ridge
        self.tune = 500 // self.sweeps
        self.finish(layout.notes + terms.notes, terms.columns)

    def _centre(self) -> np.ndarray:
        """States of a typical distribution with its median near the reference, and a finite variance."""
        family = self.options["family"]
        typical = {"beta2": [0.0, 1.5, 1.5], "lognormal": [0.3, 0.0]}
        return np.array(typical.get(family, [1.0, 0.0, 0.0, 0.0][: len(self.parameters)]))

    def default_priors(self, paper: bool) -> dict[str, Setting]:
        space, vague = self.space, Prior("SqrtInverseGamma", alpha=0.001, beta=0.001)
        found: dict[str, Setting] = {"x0": Prior("Normal", mu=self._centre(), sigma=1)}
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
        outcome.variable(layout, h)

    def target(self, graph: Graph) -> PathTarget:
        layout, space = self.layout, self.space
        groups, guess = layout.groups, np.tile(self._centre(), (len(space.rows), 1))
        medians = np.full(len(guess), np.nan)
        for r in np.flatnonzero(layout.observed):
            part = slice(*groups.start[r : r + 2])
            below = groups.members[part].cumsum()[:-1] / groups.members[part].sum()
            medians[r] = np.interp(0.5, below, groups.log_upper[part][:-1])
        filled = pd.Series(medians).groupby(space.unit).bfill().ffill().fillna(0)
        guess[:, self.parameters.index("b")] = filled
        return PathTarget(graph, space, groups, guess, 0.04)

    def _periods(self) -> np.ndarray:
        return np.unique(self.layout.period[self.layout.observed])

    def unsigned(self) -> Sequence[str]:
        seen = self.layout.observed
        distances = spacing.intervals(self.layout.period[seen], self.space.unit[seen])
        return ("phi",) if spacing.hides_sign(distances) else ()

    def points(self) -> pd.Index:
        return self.layout.grid.labels(self._periods())

    def point_of_row(self) -> np.ndarray:
        return np.minimum(np.searchsorted(self._periods(), self.layout.period), len(self._periods()) - 1)

    def paths(self, draws: Draws, rng: np.random.Generator | None = None) -> np.ndarray:
        return np.array([self.space.path(values) for values in each({n: draws[n] for n in ("x0", "x")})])

    def by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        layout, space = self.layout, self.space
        out = np.full((*values.shape[:-1], len(layout.units), layout.grid.length), np.nan)
        out[..., space.unit[space.cells], layout.period[space.cells]] = values
        times = layout.grid.coords(np.arange(out.shape[-1]))
        coords = leading | {"unit": layout.units.to_numpy(), "time": times}
        return xr.DataArray(out, coords, list(coords))

    def observations(self) -> pd.DataFrame:
        layout = self.layout
        upper, count, mean = outcome.unpack(layout.groups, layout.reference, self.outcome())
        times = layout.grid.labels(layout.period[layout.row])
        table = {"unit": layout.units[self.space.unit[layout.row]], "time": times}
        numbers = {"upper": upper, "count": count, "mean": np.nan_to_num(mean)}
        rounded = {name: [float(f"{x:.10g}") for x in values] for name, values in numbers.items()}
        return pd.DataFrame(table | rounded | {"design": self.options["design"]})

    def outcome(self) -> np.ndarray:
        return outcome.observed(self.layout.groups, self.layout.reference)

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        return outcome.simulate(self.layout.groups, self.layout.reference, self.space.path(values), rng)

    def arguments_for(self, result: np.ndarray) -> dict[str, Any]:
        layout, options = self.layout, self.options
        upper, count, mean = outcome.unpack(layout.groups, layout.reference, result)
        changed = {options["upper"]: upper, options["mean"]: mean}
        if not layout.groups.quantiles:
            share = count / np.bincount(layout.row, count)[layout.row]
            changed = {options["count"]: count, options["share"]: share}
        data = self.data.copy()
        for name, values in changed.items():
            if name is not None:
                data[name] = pd.Series(values, data.index[layout.lines])
        return {"data": data, "reference": self.layout.reference}

    def statistics(self, result: np.ndarray) -> dict[str, float]:
        groups, row = self.layout.groups, self.layout.row
        upper, count, mean = outcome.unpack(groups, self.layout.reference, result)
        top = np.flatnonzero(np.isinf(groups.log_upper))
        bottom = np.append(0, top[:-1] + 1)
        middle = (bottom + top - 1) // 2
        if not groups.quantiles:
            share = count / np.bincount(row, count)[row]
            picked = {"lowest": bottom, "middle": middle, "top": top}
            return {f"Average share of the {name} bracket": share[k].mean() for name, k in picked.items()}
        picked = {"lowest": bottom, "middle": middle, "highest": top - 1}
        found = {f"Average log of the {name} limit": np.log(upper[k]).mean() for name, k in picked.items()}
        given = top[~np.isnan(groups.mean[top])]
        if len(given):
            found["Top group's mean over its limit"] = (mean / np.roll(upper, 1))[given].mean()
        return found

    def describe(self) -> dict[str, Any]:
        layout = self.layout
        missing = len(self.space.cells) - int(layout.observed.sum())
        facts = {"units": len(layout.units), "periods": layout.grid.length, "missing periods": missing}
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
        h = self.paths(trace.draws(400))[:, self.space.cells]
        found, share = super().findings(trace), Family.of(self.layout.groups, h).share_without_mean
        if share > 0:
            message = f"{share:.2%} of the drawn distributions have no mean (a q <= 1), and so no Gini."
            advice = "Add top groups, or try a family with fewer parameters."
            found.append(Finding("caution", "Moments", message, advice))
        return found + self._variance_bound(trace)

    def _variance_bound(self, trace: Trace) -> list[Finding]:
        """Group means confine the posterior to a q > 2. Say so if it presses on that bound."""
        layout = self.layout
        rows = np.unique(layout.row[~np.isnan(layout.groups.mean)])
        if layout.groups.lognormal or not len(rows):
            return []
        family = Family.of(layout.groups, self.paths(trace.draws(400))[:, rows])
        pressed = int(((family.a * family.q < 2.05).mean(axis=0) > 0.05).sum())
        if not pressed:
            return []
        message = f"Group means need a q > 2, and in {pressed:,} periods the posterior presses on that bound."
        return [Finding("problem", "Tail", message, "The tail may be heavier: fit the limits without means.")]

    def alert(self, trace: Trace) -> None:
        super().alert(trace)
        for finding in self._variance_bound(trace):
            warn(f"{finding.message} {finding.advice}", DataWarning)
