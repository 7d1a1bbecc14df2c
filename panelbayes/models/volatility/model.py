"""The stochastic volatility model: specification, priors and graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from panelbayes.data import codes, formulas, spacing, tables, times
from panelbayes.errors import InputError
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.statespace import posterior
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from panelbayes.models.fit import Draws
from panelbayes.models.prior import Prior, Setting
from panelbayes.models.state_space import StateSpaceModel, flag
from panelbayes.models.volatility.likelihood import Returns
from panelbayes.models.volatility.results import StochasticVolatilityFit

_MANY_ZEROS = 0.1


class StochasticVolatility(StateSpaceModel):
    """y_t ~ N(0, scale^2 exp(x_t)), with x_t = phi x_t-1 + z_t beta + N(0, sigma^2).

    returns: a column of `data`, or a 1-d array or Series. NaN is a missing return.
    regressors: the terms of z, such as "monday + log(volume)". The scale takes the place of an intercept.
    time: a column that orders and labels the rows. Each row is one period, whatever lies between them.
    stationary: draw x_0 from the stationary law, as in most of the literature; phi then lies in (-1, 1).
    path_sampler: "joint", or particle Gibbs with `particles` by "peis" or "bootstrap".
    """

    _fit_class = StochasticVolatilityFit
    _tune = 200
    _latent = ("x",)
    _reported = ("phi", "sigma", "scale", "beta")
    _filter_particles = 50

    def __init__(
        self,
        returns: Any,
        data: Any = None,
        *,
        regressors: str | None = None,
        priors: Any = None,
        time: str | None = None,
        stationary: bool = False,
        path_sampler: str = "joint",
        particles: int = 30,
    ) -> None:
        if not isinstance(returns, str):
            returns, data, time = _as_table(returns, data, time)
        elif data is None:
            raise InputError(f"returns={returns!r} names a column, so data is needed too.")
        options = {
            name: value for name, value in locals().items() if name not in ("self", "data", "__class__")
        }
        super().__init__(data, **options)
        self._check_sampler()
        self._order, self._times = np.arange(len(self.data)), pd.RangeIndex(len(self.data), name="time")
        notes = []
        if time is not None:
            self._order, self._times = _ordered(self.data, time)
            notes += spacing.two_digit_years(time, self._times.to_series())
        self._y = tables.numbers(self.data, returns)[self._order]
        self._seen = np.flatnonzero(~np.isnan(self._y))
        seen = self._y[self._seen]
        if len(seen) < 3:
            raise InputError(f"Column {returns!r} needs at least 3 returns, but has {len(seen)}.")
        if np.ptp(seen) == 0:
            raise InputError(f"Column {returns!r} is constant ({seen[0]:g}), so it has no volatility.")
        self._typical = float(np.sqrt(np.mean(seen**2)))
        notes += codes.heaps(self.data, [returns])
        if abs(seen.mean()) > 0.7 * self._typical and len(seen) >= 30:
            notes.append(
                f"The model's mean is zero, but that of {returns!r} is {seen.mean():.4g}. Are these prices?"
            )
        if (seen == 0).mean() > _MANY_ZEROS:
            notes.append(
                f"{(seen == 0).sum():,} of {len(seen):,} returns are exactly zero, which pulls sigma up "
                "without limit. If they mark days without trade, make them missing."
            )
        self._design: formulas.Design | None = None
        self._terms: list[str] = []
        z = np.zeros((len(self._y), 0)) if regressors is None else self._regressors(regressors, notes)
        self._space = Space(
            first=np.array([0, len(z) + 1]),
            states=1,
            moving=np.zeros(1, np.int64),
            z=np.ascontiguousarray(np.vstack([np.zeros((1, z.shape[1])), z])),
            owner=np.zeros(z.shape[1], np.int64),
            stationary=flag("stationary", stationary),
            scaled=True,
        )
        self._finish(notes, self._design.columns if self._design else ())

    def _regressors(self, terms: str, notes: list[str]) -> np.ndarray:
        table = self.data.iloc[self._order][formulas.columns(terms, self.data)].copy()
        notes += formulas.doubts([terms], self.data, self._options["time"])
        for name, values in table.items():
            if values.isna().all():
                raise InputError(f"Column {name!r} is blank throughout.")
            if values.isna().any():
                notes.append(
                    f"Regressor {name!r} was carried forward into {values.isna().sum():,} blank rows."
                )
                table[name] = values.ffill().bfill()
        self._design = formulas.design(terms, table)
        self._terms = [name for name in self._design.names if name != "Intercept"]
        z = self._matrix(table)
        where = "the log variance, where the scale is the intercept"
        formulas.require_independent(np.column_stack([np.ones(len(z)), z]), ["scale", *self._terms], where)
        return z

    def _matrix(self, table: pd.DataFrame) -> np.ndarray:
        assert self._design is not None
        return self._design.matrix(table)[:, [self._design.names.index(name) for name in self._terms]]

    def _default_priors(self, paper: bool) -> dict[str, Setting]:
        found: dict[str, Setting] = {
            "phi": Prior("ScaledBeta", alpha=5, beta=1.5, lower=-1, upper=1),
            "sigma": Prior("HalfNormal", sigma=1),
            "scale": Prior("LogNormal", mu=np.log(self._typical), sigma=2),
        }
        if paper:
            vague = Prior("SqrtInverseGamma", alpha=0.001, beta=0.001)
            found = {"phi": Prior("Normal", mu=0, sigma=1), "sigma": vague, "scale": vague}
        if self._terms:
            found["beta"] = Prior("Normal", mu=0, sigma=1 if paper else 1 / self._space.z[1:].std(axis=0))
        return found if self._space.stationary else found | {"x0": Prior("Normal", mu=0, sigma=1)}

    def _build(self) -> None:
        graph, stationary, beta = pm.modelcontext(None), self._space.stationary, None
        graph.add_coord("time", self._times.to_numpy())
        phi = self._variable("phi", lower=-1, upper=1) if stationary else self._variable("phi")
        sigma, scale = self._variable("sigma", lower=0), self._variable("scale", lower=0)
        if self._terms:
            graph.add_coord("coefficient", self._terms)
            beta = self._variable("beta", "coefficient")
        x0 = pm.Normal("x0", 0, sigma / pt.sqrt(1 - phi**2)) if stationary else self._variable("x0")
        x = path_variable(self._space, x0, phi, sigma, beta, ("time",))
        pm.Normal("y", 0, scale * pt.exp(x[self._seen] / 2), observed=self._y[self._seen])

    def _target(self, graph: Graph) -> PathTarget:
        guess = np.full((len(self._y) + 1, 1), 2 * np.log(self._typical))
        return PathTarget(graph, self._space, Returns.of(self._y), guess, 0.2)

    def _unsigned(self) -> Sequence[str]:
        return ("phi",) if spacing.hides_sign(np.diff(self._seen)) else ()

    def _points(self) -> pd.Index:
        return self._times[self._seen]

    def _point_of_row(self) -> np.ndarray:
        return np.minimum(np.searchsorted(self._seen, self._space.rows - 1), len(self._seen) - 1)

    def _paths(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """Log variances, the initial one included."""
        if "x" in draws:
            x = np.column_stack([draws["x0"], draws["x"]])
            return (x + 2 * np.log(draws["scale"])[:, None])[..., None]
        target = self._target(self._view())
        return np.array(list(posterior.redraw_paths(target, draws, rng)))

    def _redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        return {"x": self._paths(draws, rng)[:, 1:, 0] - 2 * np.log(draws["scale"])[:, None]}

    def _by_period(self, values: np.ndarray, leading: dict[str, Any]) -> xr.DataArray:
        return xr.DataArray(values, leading | {"time": self._times.to_numpy()}, [*leading, "time"])

    def _observations(self) -> pd.DataFrame:
        return pd.DataFrame({"period": self._seen, "return": self._y[self._seen]})

    def _outcome(self) -> np.ndarray:
        return self._y

    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        space, initial = self._space, np.array([[[float(values["x0"])], [0.0]]])
        theta = space.theta(values)
        h = space.simulate(space.law(space.groups(initial, np.ones(theta.size, bool), False), theta), rng)[
            1:, 0
        ]
        return np.where(
            np.isnan(self._y), np.nan, np.exp(np.minimum(h, 300) / 2) * rng.standard_normal(len(h))
        )

    def _table(self, outcome: np.ndarray) -> dict[str, Any]:
        return {"data": self.data.assign(**{self._options["returns"]: outcome[np.argsort(self._order)]})}

    def _statistics(self, outcome: np.ndarray) -> dict[str, float]:
        y = outcome[self._seen]
        size = np.abs(y) - np.abs(y).mean()
        found = {"Standard deviation": y.std(), "Kurtosis": np.mean(y**4) / np.mean(y**2) ** 2}
        for lag in (lag for lag in (1, 20) if lag < len(y) / 2):
            found[f"Autocorrelation of absolute returns at lag {lag}"] = (
                size[lag:] @ size[:-lag] / (size @ size)
            )
        return found | {
            "Correlation of a return with the next one's size": np.corrcoef(y[:-1], size[1:])[0, 1]
        }

    def _describe(self) -> dict[str, Any]:
        counts = {"missing": len(self._y) - len(self._seen), "zeros": int((self._y == 0).sum())}
        return {"periods": len(self._y), **counts}


def _as_table(returns: Any, data: Any, time: str | None) -> tuple[str, pd.DataFrame, str | None]:
    """An array as a column of the table, so that a saved fit holds it. A Series of dates keeps them."""
    if np.ndim(returns) != 1:
        raise InputError(
            f"returns must be a column's name or a 1-d array, not one of shape {np.shape(returns)}."
        )
    values = (
        returns.to_numpy() if hasattr(returns, "to_numpy") else np.ma.filled(np.asanyarray(returns), np.nan)
    )
    frame = pd.DataFrame(index=range(len(values))) if data is None else tables.as_frame(data)
    if len(frame) != len(values):
        raise InputError(f"There are {len(values):,} returns, but data has {len(frame):,} rows.")
    name = "returns"
    while name in frame.columns:
        name += "_"
    frame = frame.assign(**{name: values})
    if (
        data is None
        and isinstance(getattr(returns, "index", None), pd.DatetimeIndex | pd.PeriodIndex)
        and not time
    ):
        return name, frame.assign(time=returns.index), "time"
    return name, frame, time


def _ordered(data: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    values = times.read(data, name).values
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif values.dtype.kind == "f" and data[name].dtype.kind != "f" and (values % 1 == 0).all():
        values = values.astype(np.int64)
    labels = pd.Index(values, name="time")
    tables.require_unique(data, {name: labels.to_numpy()})
    return labels.argsort(), labels.sort_values()
