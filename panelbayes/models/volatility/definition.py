"""Stochastic volatility behind the interface that every model has."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.core.explanation import Explanation
from panelbayes.core.prior import Prior, Setting
from panelbayes.core.state_space import StateSpace
from panelbayes.data import codes, formulas, spacing, tables, times
from panelbayes.data.timegrid import coded_unit, time_grid
from panelbayes.errors import DataWarning, InputError, choice, flag, warn
from panelbayes.inference.graph import Draws, Graph, State, each
from panelbayes.inference.statespace import posterior, steps
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.inference.steps import GibbsStep
from panelbayes.models.volatility import explanation, path, simulation
from panelbayes.models.volatility.mean import Mean, without_lags
from panelbayes.models.volatility.steps import LeveredTransitions, MeanRegression, StudentTails, draw_factors
from panelbayes.models.volatility.target import FACTOR, ReturnsTarget

_MANY_ZEROS = 0.1
_PLAIN = {"errors": "normal", "leverage": False, "mean": None}


class VolatilityDefinition(StateSpace):
    tune = 200
    latent = ("x", FACTOR)
    reported = ("phi", "sigma", "scale", "beta", "nu", "leverage", "mu")
    filter_particles = 50

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        super().__init__(data, options)
        returns, time, regressors = (self.options[name] for name in ("returns", "time", "regressors"))
        self.student = choice("errors", self.options["errors"], ["normal", "t"]) == "t"
        levered = flag("leverage", options["leverage"])
        if levered and self.options["path_sampler"] != "joint":
            raise InputError("Particle Gibbs does not take leverage. Leave path_sampler at 'joint'.")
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
        notes += codes.heaps(self.data, [returns])
        self.mean_design: formulas.Design | None = None
        self.mean, self.mean_terms = Mean(np.zeros((len(self.y), 0)), np.zeros(0, np.int64)), list[str]()
        if self.options["mean"] is not None:
            self._read_mean(notes)
        known = self.mean.matrix(self.y)[self._seen]
        residuals = seen - known @ np.linalg.lstsq(known, seen)[0]
        self._typical = float(np.sqrt(np.mean(residuals**2)))
        if self._typical < 1e-8 * seen.std():
            raise InputError(f"The mean explains {returns!r} exactly, so it has no volatility.")
        if not self.mean_terms and abs(seen.mean()) > 0.7 * self._typical and len(seen) >= 30:
            notes.append(
                f"The model's mean is zero, but that of {returns!r} is {seen.mean():.4g}. Are these prices? "
                "If not, give mean='1'."
            )
        elif len(seen) >= 30 and residuals[1:] @ residuals[:-1] > 0.8 * residuals @ residuals:
            notes.append(
                f"Each value of {returns!r} is close to the one before, which the model does not allow for. "
                f"Are these prices? If not, put lag({returns}) in mean."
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
            levered=levered,
        )
        self.plain = not (self.student or levered or self.mean_terms)
        self.cost = self.cost_with_path(1 + 1e-3 * len(self.y)) * (1 + 0.3 * self.student + 0.3 * levered)
        self.finish(notes, [name for design in self._designs for name in design.columns])

    @property
    def _designs(self) -> list[formulas.Design]:
        return [design for design in (self.design, self.mean_design) if design]

    def first_options(self) -> dict[str, Any]:
        return {name: x for name, x in super().first_options().items() if (name, x) not in _PLAIN.items()}

    def future(self, data: Any) -> tuple[pd.DataFrame, pd.Index | None]:
        """A table of future periods in order, and their times if it has them."""
        frame, name = tables.as_frame(data), self.options["time"]
        if name not in frame:
            return frame, None
        order, labels = _ordered(frame, name)
        if (labels.dtype.kind == "M") != (self.times.dtype.kind == "M") or labels[0] <= self.times[-1]:
            raise InputError(f"{name!r} must come after {self.times[-1]} in data, but is {labels[0]}.")
        return frame.iloc[order], labels

    def future_terms(self, periods: int, data: Any) -> tuple[np.ndarray, Mean]:
        """z and the mean equation in future periods."""
        designs, frame = self._designs, pd.DataFrame(index=range(periods))
        if any(design.columns for design in designs):
            if data is None:
                raise InputError("A forecast needs future values of the regressors. Pass them as data.")
            frame = tables.as_frame(data)
        z = self.matrix(frame) if self.terms else np.zeros((periods, 0))
        known = self.mean_design.matrix(frame) if self.mean_design else np.zeros((periods, 0))
        for note in formulas.new_doubts(designs, frame, self.options["time"]):
            warn(note, DataWarning)
        if len(frame) != periods:
            raise InputError(
                f"A forecast of {periods:,} periods needs as many rows of data, not {len(frame):,}."
            )
        return z, dataclasses.replace(self.mean, known=known)

    def following(self, count: int) -> pd.Index:
        """The next times if the fitted ones follow a calendar, else blanks: trading days are unknown."""
        table, known = pd.DataFrame({"time": self.times}), self.times
        with contextlib.suppress(InputError):
            step = None if known.dtype.kind == "M" else coded_unit(table["time"]) or int(known[1] - known[0])
            grid = time_grid(table, "time", step)[1]
            if grid.length == len(known) and grid.frequency != "D":
                return pd.Index(grid.coords(grid.length + np.arange(count)))
        return pd.Index(table["time"].reindex(range(-count, 0)))

    def _filled(self, terms: str, notes: list[str]) -> pd.DataFrame:
        table = self.data.iloc[self._order][formulas.columns(terms, self.data)].copy()
        notes += formulas.doubts([terms], self.data, self.options["time"])
        for name, values in table.items():
            if values.isna().all():
                raise InputError(f"Column {name!r} is blank throughout.")
            if values.isna().any():
                count = values.isna().sum()
                notes.append(f"Regressor {name!r} was carried forward into {count:,} blank rows.")
                table[name] = values.ffill().bfill()
        notes[:] = dict.fromkeys(notes)
        return table

    def _read_mean(self, notes: list[str]) -> None:
        returns = self.options["returns"]
        terms, lags = without_lags(self.options["mean"], returns, len(self.y))
        if re.fullmatch(r"constant|ar\d+", terms) and terms not in self.data:
            raise InputError(f"mean is a formula: '1' for a constant, and 'lag({returns})' for one lag.")
        if returns in formulas.columns(terms, self.data, within=True):
            raise InputError(f"mean can read {returns!r} only in a term of its own, like lag({returns}, 2).")
        table = self._filled(terms, notes)
        self.mean_design = formulas.design(terms, table)
        self.mean = Mean(self.mean_design.matrix(table), np.array(lags, np.int64), self.y[self._seen[0]])
        self.mean_terms = self.mean_design.names + [f"lag({returns}{f', {k}' * (k > 1)})" for k in lags]
        formulas.require_independent(self.mean.matrix(self.y)[self._seen], self.mean_terms, "the mean")

    def _regressors(self, terms: str, notes: list[str]) -> np.ndarray:
        table = self._filled(terms, notes)
        if (returns := self.options["returns"]) in table:
            notes.append(
                f"The regressors read {returns!r} itself, so each return explains its own variance. "
                "For earlier returns, add a column of shifted values to the data."
            )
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
        if self.student:
            found["nu"] = Prior("Exponential", lam=0.1)  # cut at 2, so nu - 2 has the same law
        if self.space.levered:
            found["leverage"] = Prior("ScaledBeta", alpha=4, beta=4, lower=-1, upper=1)
        if self.mean_terms:
            scales = formulas.coefficient_scales(self.mean.known, self.y)
            found["mu"] = Prior("Normal", mu=0, sigma=np.append(scales, np.full(len(self.mean.lags), 0.5)))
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
        mean, sd = pt.zeros(len(self.y)), scale * pt.exp(x / 2)
        if self.student:
            nu = self.variable("nu", lower=2)
            sd *= pt.sqrt(pm.InverseGamma(FACTOR, nu / 2, nu / 2 - 1, dims="time"))
        if self.space.levered:
            leverage = self.variable("leverage", lower=-1, upper=1)
            shocks = (x[1:] - phi * x[:-1] - (pt.dot(self.space.z[2:], beta) if self.terms else 0.0)) / sigma
            mean = sd * leverage * pt.concatenate([shocks, [0.0]])
            sd *= pt.sqrt(1 - leverage**2 * (np.arange(len(self.y)) < len(self.y) - 1))
        if self.mean_terms:
            graph.add_coord("mean_term", self.mean_terms)
            mean += pt.dot(self.mean.matrix(self.y), self.variable("mu", "mean_term"))
        pm.Normal("y", mean[self._seen], sd[self._seen], observed=self.y[self._seen])

    def target(self, graph: Graph) -> ReturnsTarget:
        return ReturnsTarget(graph, self.space, self.y, self.mean.matrix(self.y), self._typical)

    def sampler(self, graph: Graph) -> tuple[PathTarget, list[GibbsStep]]:
        if self.plain:
            return super().sampler(graph)
        target = self.target(graph)
        joint = path.JointGivenErrors(graph, target)
        if self.space.levered:
            sweep = [joint, LeveredTransitions(graph, target), steps.CentredScale(graph, target)]
            sweep[2].rate = sweep[1].rate
        else:
            sweep = steps.sweep(graph, target, self.options["path_sampler"], self.options["particles"], joint)
        return target, [*sweep, StudentTails(graph, target), MeanRegression(graph, target)]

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
        redraw = posterior.redraw_paths if self.plain else path.redraw_paths
        return np.array(list(redraw(self.target(self.view()), draws, rng)))

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        found = {"x": self.paths(draws, rng)[:, 1:, 0] - 2 * np.log(draws["scale"])[:, None]}
        if self.student and not {"x", FACTOR} <= set(draws):
            target = self.target(self.view())
            found[FACTOR] = np.array([draw_factors(target, state, rng) for state in each(draws | found)])
        return found

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        target, draws, found = self.target(self.view()), draws | self.redraw(draws, rng), []
        point = {name: x.mean(axis=0) for name, x in draws.items()}
        point["scale"] = np.exp(np.log(draws["scale"]).mean())  # so that the log variances are at their mean
        for state in [*each(draws), point]:
            sd, mean, variance = target.given_path(state)
            sd = sd * np.sqrt(state.get(FACTOR, 1.0))
            squares = (target.residuals(state) / sd - mean) ** 2 / variance
            found.append((squares + np.log(2 * np.pi * sd**2 * variance))[self._seen].sum())
        return np.array(found[:-1]), float(found[-1])

    def by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, leading | {"time": self.times.to_numpy()}, [*leading, "time"])

    def explain(self) -> Explanation:
        return explanation.explain(bool(self.mean_terms), bool(self.terms), self.student, self.space.levered)

    def observations(self) -> pd.DataFrame:
        return pd.DataFrame({"period": self._seen, "return": self.y[self._seen]})

    def outcome(self) -> np.ndarray:
        return self.y

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        space, initial = self.space, np.array([[[float(values["x0"])], [0.0]]])
        theta = space.theta(values)
        law = space.law(space.groups(initial, np.ones(theta.size, bool), False), theta)
        h, draw = space.simulate(law, rng)[1:].T, {name: np.asarray(x)[None] for name, x in values.items()}
        errors = simulation.errors(
            draw, simulation.next_shocks(draw, h - space.level(values), space.z[1:]), rng
        )
        errors = np.where(np.isnan(self.y), np.nan, np.exp(np.minimum(h, 300) / 2) * errors)
        return self.mean.added(draw.get("mu", np.zeros((1, 0))), errors, self.y[:0])[0]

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
        found["Mean"], found["Autocorrelation of returns at lag 1"] = (
            y.mean(),
            np.corrcoef(y[:-1], y[1:])[0, 1],
        )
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
