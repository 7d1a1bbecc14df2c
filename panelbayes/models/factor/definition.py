"""The factor model behind the interface that every model has."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelbayes.core.definition import Definition
from panelbayes.core.explanation import Explanation
from panelbayes.core.prior import Setting
from panelbayes.core.spool import by_points
from panelbayes.core.trace import Trace
from panelbayes.data import spacing
from panelbayes.diagnostics import convergence
from panelbayes.diagnostics.findings import Finding
from panelbayes.errors import InputError, choice, listing, whole
from panelbayes.inference.graph import Draws, Graph, State
from panelbayes.inference.steps import GibbsStep, Target
from panelbayes.models.factor import defaults, explanation, graph, steps
from panelbayes.models.factor.alignment import align
from panelbayes.models.factor.kalman import Filter
from panelbayes.models.factor.layout import LEVELS, lay_out
from panelbayes.models.factor.shares import total_variances
from panelbayes.models.factor.simulation import simulate_errors, simulate_factors
from panelbayes.models.factor.target import (
    GAPS,
    LOADINGS,
    SCALES,
    FactorTarget,
    Parameters,
    named,
    parameters,
)
from panelbayes.sizes import size

_SIZES = (*LEVELS, "lags", "error_lags")
_DESCRIBED_SERIES = 20
_LOW_SWAP_RATE = 0.1
_NEAR_UNIT_ROOT = 0.95
_INFLATED = 1.25  # the stationary variance of a typical series, over that in the data


class FactorDefinition(Definition):
    latent = ("factors", GAPS, "y")
    reported = (*(f"{level}_share" for level in LEVELS), "idiosyncratic_share", "error_ar", "error_variance")
    tune = 200

    def __init__(self, data: Any, options: Mapping[str, Any]) -> None:
        world, regional, local, lags, error_lags = (whole(name, options[name], 0) for name in _SIZES)
        if options["region"] is None and regional > 1:
            raise InputError(f"regional={regional} needs region=, the column that gives each group's region.")
        regional *= options["region"] is not None
        standardize, tempering, step = options["standardize"], options["tempering"], options["step"]
        choice("standardize", standardize, [True, False])
        if not isinstance(tempering, bool | np.bool_ | None):
            try:
                whole("tempering", tempering, 2)
            except InputError:
                raise InputError(
                    f"tempering must be True, False or 2 or more rungs, not {tempering!r}."
                ) from None
            size("tempering", tempering, 2)
        super().__init__(data, options)
        columns = options["group"], options["series"], options["time"], options["value"]
        sizes = world, regional, local, lags, error_lags
        self.layout = lay_out(self.data, columns, sizes, standardize, step, options["region"])
        tempering = self.options["tempering"]
        if tempering is None:
            tempering = self.options["priors"].get("base") == "paper" and bool(self.layout.blocks)
        self.sweeps = max(5 if tempering else 1, world, regional, local)
        self._rungs = steps.default_rungs(self.layout) if tempering is True else int(tempering)
        self.cost = steps.cost(self.layout, self._rungs)
        self.wariness = (0.5, 1.0, 1.0) if regional else (0.0, 0.5, 0.0)
        self.finish(self.layout.notes)

    def first_options(self) -> dict[str, Any]:
        return self._without_idle(super().first_options())

    def facts(self) -> dict[str, Any]:
        return self._without_idle(super().facts())

    def _without_idle(self, options: dict[str, Any]) -> dict[str, Any]:
        idle = ("region", "regional") if self.layout.regions is None else ()
        return {name: x for name, x in options.items() if name not in idle}

    def default_priors(self, paper: bool) -> Mapping[str, Setting]:
        given = self.options["priors"]
        usual = self.layout.regional > 0 and not (paper or set(given) & set(LOADINGS))
        scaled = usual or SCALES in given  # a scale would change the meaning of the user's own loadings
        return defaults.default_priors(self.layout, paper, self.options["standardize"], scaled)

    def restore(self, priors: Mapping[str, Any]) -> None:
        if SCALES not in priors:
            self.priors.pop(SCALES, None)
        super().restore(priors)

    def build(self) -> None:
        graph.build(self.layout, self.variable, SCALES in self.priors)

    def sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        target = FactorTarget(graph, self.layout)
        return target, steps.sweep(graph, target, self._rungs)

    def reserve(self, graph: Graph) -> tuple[list[GibbsStep], float] | None:
        if self.options["tempering"] is not None or self._rungs or not self.layout.blocks:
            return None
        target, rungs = FactorTarget(graph, self.layout), steps.default_rungs(self.layout)
        step = steps.TemperedSweep(graph, target, steps.possible_moves(graph, target), rungs)
        return [step], steps.cost(self.layout, rungs)

    def crossing(self, steps: Sequence[str]) -> str:
        if {"TemperedSweep", "GenericNUTS"} & set(steps) or not self.layout.blocks or self.changes():
            return ""
        advice = "model.variant(tempering=True), which crosses between modes at many times the cost."
        if not self.layout.regional:
            return f"Fit {advice}"
        cause = "A regional factor may be standing in for one that the model lacks"
        return f"{cause}, so try {self._one_more_factor()}. Or fit {advice}"

    def _one_more_factor(self) -> str:
        """The variants that free a regional factor from a choice of roles. The data decide which does."""
        return "{}, {} or {}".format(*(f"{level}={getattr(self.layout, level) + 1}" for level in LEVELS))

    def describe(self) -> dict[str, Any]:
        layout = self.layout
        facts = {"groups": len(layout.groups), "series in all": len(layout.keys)}
        if layout.regions is not None:
            facts["regions"] = layout.regions.nunique()
        return facts | {"periods": len(layout.times), "gaps": int(np.isnan(layout.x).sum())}

    def unsigned(self) -> Sequence[str]:
        series, period = np.nonzero(np.isfinite(self.layout.x))
        hidden = spacing.hides_sign(spacing.intervals(period, series))
        return ("factor_pacf", "error_pacf") if hidden else ()

    def explain(self) -> Explanation:
        return explanation.explain(self.layout, self.options["standardize"], SCALES in self.priors)

    def variables(self) -> dict[str, pd.Series]:
        value, series = self.options["value"], self.options["series"]
        kinds = self.used_data.groupby(series, observed=True)[value]
        each = {f"{value}, {name}": x for name, x in kinds} if 1 < kinds.ngroups <= _DESCRIBED_SERIES else {}
        return super().variables() | each

    def points(self) -> pd.Index:
        layout = self.layout
        return layout.grid.labels(layout.times[np.isfinite(layout.x).any(axis=0)])

    def observations(self) -> pd.DataFrame:
        table = self.layout.table(self.layout.values, self.options["value"])
        return table[[self.options[name] for name in ("group", "series", "time", "value")]].dropna()

    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        kalman, theta = Filter(self.layout), parameters(self.layout, draws)
        seen = np.isfinite(self.layout.x).any(axis=0)
        return by_points(kalman.log_likelihood(theta.at(s))[None, seen] for s in range(len(theta.variance)))

    def plug_in(self, draws: Draws) -> State:
        layout = self.layout
        mean = Parameters(*(x.mean(axis=0) for x in align(layout, parameters(layout, draws))))
        point = named(layout, mean)
        return {name: x for name, x in point.items() if name in draws}

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Given the factors, with gaps integrated out. The plug-in point has the mean common component."""
        layout, theta = self.layout, parameters(self.layout, draws)
        joint, alone, count = Filter(layout), Filter(layout, factors=False), len(theta.variance)
        deviance, mean_errors = np.empty(count), np.zeros(layout.x.shape)
        for s in range(count):
            errors = joint.draw(theta.at(s), rng)[1]
            deviance[s] = -2 * alone.log_likelihood(theta.at(s), errors).sum()
            mean_errors += errors / count
        mean = Parameters(*(x.mean(axis=0) for x in theta))
        return deviance, -2 * alone.log_likelihood(mean, mean_errors).sum()

    def series(self) -> Iterable[np.ndarray]:
        return self.layout.values

    def outcome(self) -> np.ndarray:
        return self.layout.values

    def as_observed(self, outcome: np.ndarray) -> np.ndarray:
        return super().as_observed((outcome - self.layout.centre) / self.layout.scale)

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        layout, theta = self.layout, parameters(self.layout, draws)
        kalman, factors, gaps = Filter(layout), [], []
        for s in range(len(theta.variance)):
            paths, errors = kalman.draw(theta.at(s), rng)
            factors.append(paths)
            x = layout.common(theta.loadings[s], paths[:, layout.presample :]) + errors
            gaps.append(x[np.isnan(layout.x)])
        return {"factors": np.array(factors), GAPS: np.array(gaps)}

    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        layout, theta = self.layout, parameters(self.layout, values)
        past = theta.initial_mean[:, None] + rng.standard_normal(theta.factor_pacf.shape)
        noise = rng.standard_normal((len(past), len(layout.times)))
        factors = simulate_factors(past, theta.constant, theta.factor_pacf, noise)[:, layout.presample :]
        errors = simulate_errors(theta.error_pacf, theta.variance, rng.standard_normal(layout.x.shape))
        x = layout.common(theta.loadings, factors) + errors
        return np.where(np.isnan(layout.x), np.nan, layout.centre + layout.scale * x)

    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        step = self.options["step"] or self.layout.grid.step  # half-years come back as quarters
        return {"data": self.layout.table(outcome, self.options["value"]), "step": step}

    def statistics(self, outcome: np.ndarray) -> dict[str, float]:
        seen = np.isfinite(outcome)
        z = np.nan_to_num(outcome - np.nanmean(outcome, axis=1, keepdims=True))
        z /= np.maximum(np.sqrt((z**2).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)), 1e-300)

        layout, regions = self.layout, self.layout.region_codes

        def pairs(x: np.ndarray) -> np.ndarray:
            """Sums of products over pairs of series: in one group, else in one region, and else."""
            by_region = (regions == np.arange(regions.max() + 1)[:, None]) @ x
            totals = x, np.add.reduceat(x, layout.first[:-1]), by_region, by_region.sum(axis=0)
            return np.diff([(total**2).sum() for total in totals])

        across = "Correlation across groups" + ("" if layout.regions is None else " of a region")
        names = ["Correlation within groups", across, "Correlation across regions"]
        sums = list(zip(names, pairs(z), pairs(seen.astype(float)), strict=True))
        for lag in 1, 2:
            count = (seen[:, lag:] & seen[:, :-lag]).sum()
            sums.append((f"Autocorrelation at lag {lag}", (z[:, lag:] * z[:, :-lag]).sum(), count))
        sums += [("Skewness", (z**3).sum(), seen.sum()), ("Kurtosis", (z**4).sum(), seen.sum())]
        return {name: float(total / count) for name, total, count in sums if count}

    def findings(self, trace: Trace) -> list[Finding]:
        layout, stats, found = self.layout, trace.idata["sample_stats"], []
        if "swap_rate" in stats:
            rate = float(stats["swap_rate"].isel(draw=-1).min())
            message = f"The lowest swap rate between {stats['ladder'].shape[-1]} rungs is {rate:.0%}."
            advice = "Give tempering= more rungs, or lengthen the warm-up." if rate < _LOW_SWAP_RATE else ""
            found.append(Finding("caution" if advice else "ok", "Tempering", message, advice))
        if layout.blocks and layout.lags:
            first = trace.draws()["factor_pacf"][..., 0]
            if (persistence := np.median(first.max(axis=1))) > _NEAR_UNIT_ROOT:
                name = layout.factor_names[np.median(first, axis=0).argmax()]
                message = f"A factor ({name}) is close to a unit root (autocorrelation {persistence:.2f})."
                advice = (
                    "Shares rest on stationary variances, so use growth rates rather than levels. If growth "
                    "rates trend, remove that first: a factor that follows it leaves the cycles to others."
                )
                found.append(Finding("caution", "Persistence", message, advice))
        if layout.world and layout.local and len(layout.groups) == 1:
            message = "With one group, only the prior tells world factors from local ones."
            found.append(Finding("caution", "Identification", message, "Set world=0 or local=0."))
        elif layout.world and layout.regional and not layout.region_codes.any():
            message = "With one region, only the prior tells world factors from regional ones."
            found.append(Finding("caution", "Identification", message, "Set regional=0."))
        return found + self._inflation(trace) + self._unsettled_regions(trace)

    def _inflation(self, trace: Trace) -> list[Finding]:
        """Without scales, the prior of many loadings outweighs what a few periods say of their size."""
        if SCALES in self.priors or not (self.layout.blocks and self.options["standardize"]):
            return []
        ratio = np.median(total_variances(self.layout, parameters(self.layout, trace.draws())))
        if ratio < _INFLATED:
            return []
        message = (
            f"The model gives a typical series {ratio:.1f} times the variance that it has in the data, "
            "so the factors' shares are probably too large on the whole."
        )
        advice = (
            "Let the data set the size of the loadings: "
            f'model.variant(priors={{"{SCALES}": pb.Prior("HalfNormal", sigma=0.5)}}). '
            "A factor may then follow other series, so look at plot_factors() again."
        )
        return [Finding("caution", "Size of the loadings", message, advice)]

    def _unsettled_regions(self, trace: Trace) -> list[Finding]:
        """If the chains disagree in some regions only, the others' shares can still be read."""
        layout, posterior = self.layout, trace.idata["posterior"].to_dataset()
        if layout.regions is None or not layout.regional:
            return []
        shares = convergence.scalars(
            posterior[[f"{level}_share" for level in LEVELS if getattr(layout, level)]]
        )
        high = (convergence.r_hat(shares) > convergence.R_HAT_LIMIT).reshape(-1, len(layout.keys)).any(axis=0)
        regions = layout.regions.repeat(np.diff(layout.first))[high].unique()
        if not 0 < len(regions) < layout.regions.nunique():
            return []
        message = (
            f"The chains disagree on shares in {listing(regions, 10)}, and agree in the other regions. "
            "A regional factor may follow one group or kind of series at times, and then another."
        )
        advice = f"Do not report those shares. Try larger regions, or {self._one_more_factor()}."
        return [Finding("caution", "Regions", message, advice)]
