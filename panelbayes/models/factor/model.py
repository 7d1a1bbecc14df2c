"""The dynamic factor model's specification."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.data import spacing
from panelbayes.errors import DataWarning, InputError, choice, whole
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.base import Model
from panelbayes.models.factor import graph, steps
from panelbayes.models.factor.alignment import align
from panelbayes.models.factor.kalman import Filter
from panelbayes.models.factor.layout import lay_out
from panelbayes.models.factor.results import FactorFit
from panelbayes.models.factor.simulation import simulate_errors, simulate_factors
from panelbayes.models.factor.target import GAPS, LOADINGS, FactorTarget, Parameters, parameters
from panelbayes.models.fit import Draws
from panelbayes.models.prior import Setting
from panelbayes.models.spool import by_points


class DynamicFactor(Model):
    """World and local factors in groups of series (Chatzivgeri, Mumtaz, Tavasci and Ventimiglia, 2018).

    group, series, time, value: the columns of a long table, such as country, decile, year and growth.
    world, local: the numbers of factors that all series share, and that each group has to itself.
    lags, error_lags: the orders of the factors' and the errors' autoregressions.
    standardize: give each series mean zero and variance one first. Results come back in the data's units.
    tempering: True, False or a number of rungs. By default it is on only with the paper's priors.
    step: the length of a period: a number, such as 2 for a survey held every second year, or "year",
        "quarter", "month", "week" or "day".
    """

    _fit_class = FactorFit
    _latent = ("factors", GAPS, "y")
    _reported = ("world_share", "local_share", "idiosyncratic_share", "error_ar", "error_variance")
    _tune = 200

    def __init__(
        self,
        data: Any,
        *,
        group: str,
        series: str,
        time: str,
        value: str,
        world: int = 1,
        local: int = 1,
        lags: int = 1,
        error_lags: int = 1,
        priors: Any = None,
        standardize: bool = True,
        tempering: bool | int | None = None,
        step: int | str | None = None,
    ) -> None:
        columns = {"group": group, "series": series, "time": time, "value": value}
        sizes = {"world": world, "local": local, "lags": lags, "error_lags": error_lags}
        world, local, lags, error_lags = (whole(name, size, 0) for name, size in sizes.items())
        choice("standardize", standardize, [True, False])
        if not isinstance(tempering, bool | np.bool_ | None):
            try:
                whole("tempering", tempering, 2)
            except InputError:
                raise InputError(
                    f"tempering must be True, False or 2 or more rungs, not {tempering!r}."
                ) from None
        super().__init__(
            data, **columns, **sizes, priors=priors, standardize=standardize, tempering=tempering, step=step
        )
        self._layout = lay_out(
            self.data, (group, series, time, value), (world, local, lags, error_lags), standardize, step
        )
        self._tempering = self._options["tempering"]
        if self._tempering is None:
            self._tempering = self._options["priors"].get("base") == "paper" and world + local > 0
        self._sweeps = max(5 if self._tempering else 1, world, local)
        self._finish(self._layout.notes)

    def _resized(self, world: int, local: int) -> "DynamicFactor":
        """The variant with these numbers of factors, less the priors of variables that it lacks."""
        absent = [name for name, size in zip(LOADINGS, (world, local), strict=True) if not size]
        absent += ["factor_constant", "factor_pacf", "initial_mean"] * (world + local == 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # this model gave the same one
            return self.variant(world=world, local=local, priors=dict.fromkeys(absent))

    def _default_priors(self, paper: bool) -> Mapping[str, Setting]:
        return graph.default_priors(self._layout, paper, self._options["standardize"])

    def _build(self) -> None:
        graph.build(self._layout, self._variable)

    def _sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target, rungs = FactorTarget(graph, self._layout), self._tempering
        if rungs is True:
            rungs = steps.default_rungs(target.panel)
        return target, steps.sweep(graph, target, int(rungs))

    def _describe(self) -> dict[str, Any]:
        layout = self._layout
        return {
            "groups": len(layout.groups),
            "series in all": len(layout.keys),
            "periods": len(layout.times),
            "gaps": int(np.isnan(layout.x).sum()),
        }

    def _unsigned(self) -> Sequence[str]:
        series, period = np.nonzero(np.isfinite(self._layout.x))
        hidden = spacing.hides_sign(spacing.intervals(period, series))
        return ("factor_pacf", "error_pacf") if hidden else ()

    def _points(self) -> pd.Index:
        layout = self._layout
        return layout.grid.labels(layout.times[np.isfinite(layout.x).any(axis=0)])

    def _observations(self) -> pd.DataFrame:
        return self._layout.table(self._layout.values, self._options["value"]).dropna()

    def _log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        kalman, theta = Filter(self._layout), parameters(self._layout, draws)
        seen = np.isfinite(self._layout.x).any(axis=0)
        return by_points(kalman.log_likelihood(theta.at(s))[None, seen] for s in range(len(theta.variance)))

    def _plug_in(self, draws: Draws) -> State:
        layout = self._layout
        mean = Parameters(*(x.mean(axis=0) for x in align(layout, parameters(layout, draws))))
        point = dict(zip(LOADINGS, np.split(mean.loadings, [layout.world], axis=1), strict=True)) | {
            "factor_constant": mean.constant,
            "initial_mean": mean.initial_mean,
            "factor_pacf": mean.factor_pacf,
            "error_pacf": mean.error_pacf,
            "error_variance": mean.variance,
        }
        return {name: x for name, x in point.items() if name in draws}

    def _conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Given the factors, with gaps integrated out. The plug-in point has the mean common component."""
        layout, theta = self._layout, parameters(self._layout, draws)
        joint, alone, count = Filter(layout), Filter(layout, factors=False), len(theta.variance)
        deviance, mean_errors = np.empty(count), np.zeros(layout.x.shape)
        for s in range(count):
            errors = joint.draw(theta.at(s), rng)[1]
            deviance[s] = -2 * alone.log_likelihood(theta.at(s), errors).sum()
            mean_errors += errors / count
        mean = Parameters(*(x.mean(axis=0) for x in theta))
        return deviance, -2 * alone.log_likelihood(mean, mean_errors).sum()

    def _outcome(self) -> np.ndarray:
        return self._layout.values

    def _as_observed(self, outcome: np.ndarray) -> np.ndarray:
        return super()._as_observed((outcome - self._layout.centre) / self._layout.scale)

    def _redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        layout, theta = self._layout, parameters(self._layout, draws)
        kalman, factors, gaps = Filter(layout), [], []
        for s in range(len(theta.variance)):
            paths, errors = kalman.draw(theta.at(s), rng)
            factors.append(paths)
            gaps.append(
                (layout.common(theta.loadings[s], paths[:, layout.presample :]) + errors)[np.isnan(layout.x)]
            )
        return {"factors": np.array(factors), GAPS: np.array(gaps)}

    def _replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        layout, theta = self._layout, parameters(self._layout, values)
        past = theta.initial_mean[:, None] + rng.standard_normal(theta.factor_pacf.shape)
        noise = rng.standard_normal((len(past), len(layout.times)))
        factors = simulate_factors(past, theta.constant, theta.factor_pacf, noise)[:, layout.presample :]
        errors = simulate_errors(theta.error_pacf, theta.variance, rng.standard_normal(layout.x.shape))
        x = layout.common(theta.loadings, factors) + errors
        return np.where(np.isnan(layout.x), np.nan, layout.centre + layout.scale * x)

    def _table(self, outcome: np.ndarray) -> dict[str, Any]:
        step = self._options["step"] or self._layout.grid.step  # half-years come back as quarters
        return {"data": self._layout.table(outcome, self._options["value"]), "step": step}

    def _statistics(self, outcome: np.ndarray) -> dict[str, float]:
        seen = np.isfinite(outcome)
        z = np.nan_to_num(outcome - np.nanmean(outcome, axis=1, keepdims=True))
        z /= np.maximum(np.sqrt((z**2).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)), 1e-300)

        def pairs(x: np.ndarray) -> np.ndarray:
            """Sums of products over pairs of series: in one group, and in different groups."""
            within = (np.add.reduceat(x, self._layout.first[:-1]) ** 2).sum()
            return np.array([within - (x**2).sum(), (x.sum(axis=0) ** 2).sum() - within])

        names = ["Correlation within groups", "Correlation across groups"]
        sums = list(zip(names, pairs(z), pairs(seen.astype(float)), strict=True))
        for lag in 1, 2:
            count = (seen[:, lag:] & seen[:, :-lag]).sum()
            sums.append((f"Autocorrelation at lag {lag}", (z[:, lag:] * z[:, :-lag]).sum(), count))
        sums += [("Skewness", (z**3).sum(), seen.sum()), ("Kurtosis", (z**4).sum(), seen.sum())]
        return {name: float(total / count) for name, total, count in sums if count}
