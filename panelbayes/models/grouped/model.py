"""The grouped-income model: specification, priors and graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.data import spacing
from panelbayes.errors import InputError, choice
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import HYPER, PathTarget
from panelbayes.models.fit import Draws, each
from panelbayes.models.grouped import outcome
from panelbayes.models.grouped.layout import FAMILIES, lay_out
from panelbayes.models.grouped.regressors import build_regressors
from panelbayes.models.grouped.results import GroupedIncomeFit
from panelbayes.models.prior import Prior, Setting
from panelbayes.models.state_space import StateSpaceModel, flag


class GroupedIncome(StateSpaceModel):
    """An income distribution whose log parameters follow autoregressions, seen through grouped data.

    data: one row for each unit, period and group.
    upper: the column of upper limits, blank or inf for the top group; or of labels like "$10,000 to $14,999".
    count, or share and sample_size (a number or a column): the size of each group.
    design: "brackets" (limits chosen, counts observed) or "quantiles" (the reverse), which may have a `mean`.
    family: "gb2", "singh-maddala", "dagum", "beta2", "fisk" or "lognormal".
    regressors: terms for every state, or a mapping such as {"b": "log(gdp)"}.
    pooled: whether units share phi, beta and sigma.
    constant: the parameters, such as ["p", "q"], that keep one value over time in each unit.
    hierarchical: estimate the prior sd of each state's phi and beta.
    reference: the income by which b is divided; by default a typical median.
    path_sampler: "joint", or particle Gibbs with `particles` by "peis" or "bootstrap".
    step: the length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".
    """

    _fit_class = GroupedIncomeFit
    _reported = ("phi", "beta", "sigma", HYPER)

    def __init__(
        self,
        data: Any,
        *,
        time: str,
        upper: str,
        unit: str | None = None,
        count: str | None = None,
        share: str | None = None,
        sample_size: str | float | None = None,
        mean: str | None = None,
        design: str = "brackets",
        family: str = "gb2",
        regressors: str | Mapping[str, str] = "1",
        priors: Any = None,
        pooled: bool = True,
        constant: str | Sequence[str] | None = None,
        hierarchical: bool = False,
        reference: float | None = None,
        path_sampler: str = "joint",
        particles: int = 30,
        step: int | str | None = None,
    ) -> None:
        options = {
            name: value for name, value in locals().items() if name not in ("self", "data", "__class__")
        }
        super().__init__(data, **options)
        options = self._options
        self._check_sampler()
        choice("design", design, ["brackets", "quantiles"])
        flag("hierarchical", hierarchical)
        self._parameters = list(FAMILIES[choice("family", family, FAMILIES)])
        held = [constant] if isinstance(constant, str) else options["constant"] or []
        held = [choice(f"{family} parameter", name, self._parameters) for name in held]
        self._moving = [name for name in self._parameters if name not in held]
        if not self._moving:
            raise InputError("At least one parameter must vary over time, but all are constant.")
        level = options["reference"]
        if level is not None and not (isinstance(level, int | float) and 0 < level < np.inf):
            raise InputError(f"reference must be a positive income, not {reference!r}.")
        self._layout = layout = lay_out(self.data, options)
        self._regressors = terms = build_regressors(self.data, layout, self._moving, options)
        moving = np.array([self._parameters.index(name) for name in self._moving])
        self._space = Space(
            layout.first, len(self._parameters), moving, terms.z, terms.owner, flag("pooled", pooled)
        )
        self._sweeps = 2 if family == "gb2" else 1  # four parameters make the longest ridge
        self._tune = 500 // self._sweeps
        self._finish(layout.notes + terms.notes, terms.columns)

    @property
    def reference(self) -> float:
        """The income by which b is divided: the state is log(b / reference)."""
        return self._layout.reference

    def _centre(self) -> np.ndarray:
        """States of a typical distribution with its median near the reference, and a finite variance."""
        family = self._options["family"]
        typical = {"beta2": [0.0, 1.5, 1.5], "lognormal": [0.3, 0.0]}
        return np.array(typical.get(family, [1.0, 0.0, 0.0, 0.0][: len(self._parameters)]))

    def _default_priors(self, paper: bool) -> dict[str, Setting]:
        space, vague = self._space, Prior("SqrtInverseGamma", alpha=0.001, beta=0.001)
        found: dict[str, Setting] = {"x0": Prior("Normal", mu=self._centre(), sigma=1)}
        found["sigma"] = vague if paper else Prior("Gamma", alpha=2, beta=20)
        if self._options["hierarchical"]:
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

    def _build(self) -> None:
        space, layout, graph = self._space, self._layout, pm.modelcontext(None)
        times = layout.grid.labels(layout.period[space.cells]).astype(str)
        cells = [f"{layout.units[n]}, {t}" for n, t in zip(space.unit[space.cells], times, strict=True)]
        graph.add_coords({"unit": layout.units, "parameter": self._parameters, "state": self._moving})
        graph.add_coord("cell", cells if self._options["unit"] is not None else times)
        group, beta = () if space.pooled else ("unit",), None
        if len(space.owner):
            graph.add_coord("coefficient", self._regressors.names)
        if self._options["hierarchical"]:
            spread = self._variable(HYPER, "state", lower=0)
            phi = pm.Normal("phi", 0, spread, dims=(*group, "state"))
            if len(space.owner):
                beta = pm.Normal("beta", 0, spread[space.owner], dims=(*group, "coefficient"))
        else:
            phi = self._variable("phi", *group, "state")
            if len(space.owner):
                beta = self._variable("beta", *group, "coefficient")
        sigma = self._variable("sigma", *group, "state", lower=0)
        x0 = self._variable("x0", "unit", "parameter")
        x = path_variable(space, x0, phi, sigma, beta, ("cell", "state"))
        h = pt.set_subtensor(x0[space.unit][space.cells[:, None], space.moving], x)
        outcome.variable(layout, h)

    def _target(self, graph: Graph) -> PathTarget:
        layout, space = self._layout, self._space
        groups, guess = layout.groups, np.tile(self._centre(), (len(space.rows), 1))
        medians = np.full(len(guess), np.nan)
        for r in np.flatnonzero(layout.observed):
            part = slice(*groups.start[r : r + 2])
            below = groups.members[part].cumsum()[:-1] / groups.members[part].sum()
            medians[r] = np.interp(0.5, below, groups.log_upper[part][:-1])
        guess[:, self._parameters.index("b")] = (
            pd.Series(medians).groupby(space.unit).bfill().ffill().fillna(0)
        )
        return PathTarget(graph, space, groups, guess, 0.04)

    def _periods(self) -> np.ndarray:
        return np.unique(self._layout.period[self._layout.observed])

    def _unsigned(self) -> Sequence[str]:
        seen = self._layout.observed
        return (
            ("phi",)
            if spacing.hides_sign(spacing.intervals(self._layout.period[seen], self._space.unit[seen]))
            else ()
        )

    def _points(self) -> pd.Index:
        return self._layout.grid.labels(self._periods())

    def _point_of_row(self) -> np.ndarray:
        return np.minimum(np.searchsorted(self._periods(), self._layout.period), len(self._periods()) - 1)

    def _paths(self, draws: Draws, rng: np.random.Generator | None = None) -> np.ndarray:
        return np.array([self._space.path(values) for values in each({n: draws[n] for n in ("x0", "x")})])

    def _by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        layout, space = self._layout, self._space
        out = np.full((*values.shape[:-1], len(layout.units), layout.grid.length), np.nan)
        out[..., space.unit[space.cells], layout.period[space.cells]] = values
        coords = leading | {
            "unit": layout.units.to_numpy(),
            "time": layout.grid.coords(np.arange(out.shape[-1])),
        }
        return xr.DataArray(out, coords, list(coords))

    def _observations(self) -> pd.DataFrame:
        layout = self._layout
        upper, count, mean = outcome.unpack(layout.groups, layout.reference, self._outcome())
        table = {
            "unit": layout.units[self._space.unit[layout.row]],
            "time": layout.grid.labels(layout.period[layout.row]),
        }
        numbers = {"upper": upper, "count": count, "mean": np.nan_to_num(mean)}
        rounded = {name: [float(f"{x:.10g}") for x in values] for name, values in numbers.items()}
        return pd.DataFrame(table | rounded | {"design": self._options["design"]})

    def _outcome(self) -> np.ndarray:
        return outcome.observed(self._layout.groups, self.reference)

    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        return outcome.simulate(self._layout.groups, self.reference, self._space.path(values), rng)

    def _table(self, result: np.ndarray) -> dict[str, Any]:
        layout, options = self._layout, self._options
        upper, count, mean = outcome.unpack(layout.groups, layout.reference, result)
        changed = {options["upper"]: upper, options["mean"]: mean}
        if not layout.groups.quantiles:
            changed = {
                options["count"]: count,
                options["share"]: count / np.bincount(layout.row, count)[layout.row],
            }
        data = self.data.copy()
        for name, values in changed.items():
            if name is not None:
                data[name] = pd.Series(values, data.index[layout.lines])
        return {"data": data, "reference": self.reference}

    def _statistics(self, result: np.ndarray) -> dict[str, float]:
        groups, row = self._layout.groups, self._layout.row
        upper, count, mean = outcome.unpack(groups, self.reference, result)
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
        return found | (
            {"Top group's mean over its limit": (mean / np.roll(upper, 1))[given].mean()}
            if len(given)
            else {}
        )

    def _describe(self) -> dict[str, Any]:
        layout = self._layout
        missing = len(self._space.cells) - int(layout.observed.sum())
        facts = {"units": len(layout.units), "periods": layout.grid.length, "missing periods": missing}
        return facts | {"reference": f"{layout.reference:.6g}"}
