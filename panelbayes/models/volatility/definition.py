"""Stochastic volatility behind the interface that every model has."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.core.prior import Prior, Setting
from panelbayes.core.state_space import StateSpace
from panelbayes.data import codes, formulas, spacing, tables, times
from panelbayes.data.timegrid import coded_unit, time_grid
from panelbayes.errors import InputError, flag
from panelbayes.inference.graph import Draws, Graph, State
from panelbayes.inference.statespace import posterior
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.models.volatility.likelihood import Returns

_MANY_ZEROS = 0.1


class VolatilityDefinition(StateSpace):
    tune = 200
    latent = ("x",)
    reported = ("phi", "sigma", "scale", "beta")
    filter_particles = 50

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        returns, time, regressors = (self.options[name] for name in ("returns", "time", "regressors"))
        self._order, self.times = np.arange(len(self.data)), pd.RangeIndex(len(self.data), name="time")
        notes = []
        if time is not None:
            self._order, self.times = _ordered(self.data, time)
            notes += spacing.two_digit_years(time, self.times.to_series())
        self.y = tables.numbers(self.data, returns)[self._order]
        self._seen = np.flatnonzero(~np.isnan(self.y))
        seen = self.y[self._seen]
        if len(seen) < 3:
            raise InputError(f"Column {returns!r} needs at least 3 returns, but has {len(seen)}.")
        if np.ptp(seen) == 0:
            raise InputError(f"Column {returns!r} is constant ({seen[0]:g}), so it has no volatility.")
        self._typical = float(np.sqrt(np.mean(seen**2)))
        notes += codes.heaps(self.data, [returns])
        if abs(seen.mean()) > 0.7 * self._typical and len(seen) >= 30:
            mean = seen.mean()
            notes.append(
                f"The model's mean is zero, but that of {returns!r} is {mean:.4g}. Are these prices?"
            )
        if (seen == 0).mean() > _MANY_ZEROS:
            notes.append(
                f"{(seen == 0).sum():,} of {len(seen):,} returns are exactly zero, which pulls sigma up "
                "without limit. If they mark days without trade, make them missing."
            )
        self.design: formulas.Design | None = None
        self.terms: list[str] = []
        z = np.zeros((len(self.y), 0)) if regressors is None else self._regressors(regressors, notes)
        self.space = Space(
            first=np.array([0, len(z) + 1]),
            states=1,
            moving=np.zeros(1, np.int64),
            z=np.ascontiguousarray(np.vstack([np.zeros((1, z.shape[1])), z])),
            owner=np.zeros(z.shape[1], np.int64),
            stationary=flag("stationary", options["stationary"]),
            scaled=True,
        )
        self.cost = self.cost_with_path(1 + 1e-3 * len(self.y))
        self.finish(notes, self.design.columns if self.design else ())

    def future(self, data: Any) -> tuple[pd.DataFrame, pd.Index | None]:
        """A table of future periods in order, and their times if it has them."""
        frame, name = tables.as_frame(data), self.options["time"]
        if name not in frame:
            return frame, None
        order, labels = _ordered(frame, name)
        if (labels.dtype.kind == "M") != (self.times.dtype.kind == "M") or labels[0] <= self.times[-1]:
            raise InputError(f"{name!r} must come after {self.times[-1]} in data, but is {labels[0]}.")
        return frame.iloc[order], labels

    def following(self, count: int) -> pd.Index:
        """The next times if the fitted ones follow a calendar, else blanks: trading days are unknown."""
        table, known = pd.DataFrame({"time": self.times}), self.times
        with contextlib.suppress(InputError):
            step = None if known.dtype.kind == "M" else coded_unit(table["time"]) or int(known[1] - known[0])
            grid = time_grid(table, "time", step)[1]
            if grid.length == len(known) and grid.frequency != "D":
                return pd.Index(grid.coords(grid.length + np.arange(count)))
        return pd.Index(table["time"].reindex(range(-count, 0)))

    def _regressors(self, terms: str, notes: list[str]) -> np.ndarray:
        table = self.data.iloc[self._order][formulas.columns(terms, self.data)].copy()
        notes += formulas.doubts([terms], self.data, self.options["time"])
        for name, values in table.items():
            if values.isna().all():
                raise InputError(f"Column {name!r} is blank throughout.")
            if values.isna().any():
                count = values.isna().sum()
                notes.append(f"Regressor {name!r} was carried forward into {count:,} blank rows.")
                table[name] = values.ffill().bfill()
        self.design = formulas.design(terms, table)
        self.terms = [name for name in self.design.names if name != "Intercept"]
        z = self.matrix(table)
        where = "the log variance, where the scale is the intercept"
        formulas.require_independent(np.column_stack([np.ones(len(z)), z]), ["scale", *self.terms], where)
        return z

    def matrix(self, table: pd.DataFrame) -> np.ndarray:
        assert self.design is not None
        return self.design.matrix(table)[:, [self.design.names.index(name) for name in self.terms]]

    def default_priors(self, paper: bool) -> dict[str, Setting]:
        found: dict[str, Setting] = {
            "phi": Prior("ScaledBeta", alpha=5, beta=1.5, lower=-1, upper=1),
            "sigma": Prior("HalfNormal", sigma=1),
            "scale": Prior("LogNormal", mu=np.log(self._typical), sigma=2),
        }
        if paper:
            vague = Prior("SqrtInverseGamma", alpha=0.001, beta=0.001)
            found = {"phi": Prior("Normal", mu=0, sigma=1), "sigma": vague, "scale": vague}
        if self.terms:
            found["beta"] = Prior("Normal", mu=0, sigma=1 if paper else 1 / self.space.z[1:].std(axis=0))
        return found if self.space.stationary else found | {"x0": Prior("Normal", mu=0, sigma=1)}

    def build(self) -> None:
        graph, stationary, beta = pm.modelcontext(None), self.space.stationary, None
        graph.add_coord("time", self.times.to_numpy())
        phi = self.variable("phi", lower=-1, upper=1) if stationary else self.variable("phi")
        sigma, scale = self.variable("sigma", lower=0), self.variable("scale", lower=0)
        if self.terms:
            graph.add_coord("coefficient", self.terms)
            beta = self.variable("beta", "coefficient")
        x0 = pm.Normal("x0", 0, sigma / pt.sqrt(1 - phi**2)) if stationary else self.variable("x0")
        x = path_variable(self.space, x0, phi, sigma, beta, ("time",))
        pm.Normal("y", 0, scale * pt.exp(x[self._seen] / 2), observed=self.y[self._seen])

    def target(self, graph: Graph) -> PathTarget:
        guess = np.full((len(self.y) + 1, 1), 2 * np.log(self._typical))
        return PathTarget(graph, self.space, Returns.of(self.y), guess, 0.2)

    def unsigned(self) -> Sequence[str]:
        return ("phi",) if spacing.hides_sign(np.diff(self._seen)) else ()

    def points(self) -> pd.Index:
        return self.times[self._seen]

    def point_of_row(self) -> np.ndarray:
        return np.minimum(np.searchsorted(self._seen, self.space.rows - 1), len(self._seen) - 1)

    def paths(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Log variances, the initial one included."""
        if "x" in draws:
            x = np.column_stack([draws["x0"], draws["x"]])
            return (x + 2 * np.log(draws["scale"])[:, None])[..., None]
        target = self.target(self.view())
        return np.array(list(posterior.redraw_paths(target, draws, rng)))

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return {"x": self.paths(draws, rng)[:, 1:, 0] - 2 * np.log(draws["scale"])[:, None]}

    def by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, leading | {"time": self.times.to_numpy()}, [*leading, "time"])

    def observations(self) -> pd.DataFrame:
        return pd.DataFrame({"period": self._seen, "return": self.y[self._seen]})

    def outcome(self) -> np.ndarray:
        return self.y

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        space, initial = self.space, np.array([[[float(values["x0"])], [0.0]]])
        theta = space.theta(values)
        law = space.law(space.groups(initial, np.ones(theta.size, bool), False), theta)
        sd = np.exp(np.minimum(space.simulate(law, rng)[1:, 0], 300) / 2)
        return np.where(np.isnan(self.y), np.nan, sd * rng.standard_normal(len(sd)))

    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        return {"data": self.data.assign(**{self.options["returns"]: outcome[np.argsort(self._order)]})}

    def statistics(self, outcome: np.ndarray) -> dict[str, float]:
        y = outcome[self._seen]
        size = np.abs(y) - np.abs(y).mean()
        found = {"Standard deviation": y.std(), "Kurtosis": np.mean(y**4) / np.mean(y**2) ** 2}
        for lag in (lag for lag in (1, 20) if lag < len(y) / 2):
            correlation = size[lag:] @ size[:-lag] / (size @ size)
            found[f"Autocorrelation of absolute returns at lag {lag}"] = correlation
        found["Correlation of a return with the next one's size"] = np.corrcoef(y[:-1], size[1:])[0, 1]
        return found

    def describe(self) -> dict[str, Any]:
        counts = {"missing": len(self.y) - len(self._seen), "zeros": int((self.y == 0).sum())}
        return {"periods": len(self.y), **counts}


def _ordered(data: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    values = times.read(data, name).values
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif values.dtype.kind == "f" and data[name].dtype.kind != "f" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    labels = pd.Index(values, name="time")
    tables.require_unique(data, {name: labels.to_numpy()})
    return labels.argsort(), labels.sort_values()
