"""The PyMC graph.

Autoregressions are written in partial autocorrelations, each in (-1, 1), which covers exactly the
stationary ones. With one lag that is the coefficient itself.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelbayes.inference.linalg import LOG_2PI
from panelbayes.models.factor.layout import Layout
from panelbayes.models.factor.simulation import levinson, simulate_errors, simulate_factors
from panelbayes.models.factor.target import SCALES


def build(layout: Layout, variable: Callable[..., Any], scaled: bool) -> None:
    (n, periods), count, lags = layout.x.shape, len(layout.factor_names), layout.presample
    coords: dict[str, Any] = {
        "series": layout.series_names,
        "factor": layout.factor_names,
        **{f"{level}_factor": range(1, getattr(layout, level) + 1) for level in layout.levels},
        "lag": range(1, layout.lags + 1),
        "error_lag": range(1, layout.error_lags + 1),
        "period": layout.grid.coords(np.arange(layout.times[0] - lags, layout.times[-1] + 1)),
    }
    pm.modelcontext(None).add_coords({name: labels for name, labels in coords.items() if len(labels)})

    def dynamics(name: str, rows: str, lag: str, size: int) -> Any:
        order = len(coords[lag])
        if not order:
            return pt.zeros((size, 1))
        pacf = variable(f"{name}_pacf", rows, lag, lower=-1, upper=1)
        pm.Deterministic(f"{name}_ar", pt.stack(levinson(pacf, order)[-1], axis=1), dims=(rows, lag))
        return pacf

    variance = variable("error_variance", "series", lower=0)
    error_pacf = dynamics("error", "series", "error_lag", n)
    mean, parts = pt.zeros((n, periods)), {"idiosyncratic": variance * _gain(error_pacf)}
    if count:
        constant, initial = variable("factor_constant", "factor"), variable("initial_mean", "factor")
        pacf = dynamics("factor", "factor", "lag", count)
        factors = _factors(constant, initial, pacf, (count, lags + periods), lags)
        scale = variable(SCALES, "factor", lower=0) if scaled else None
        for name, span in layout.spans.items():
            if (columns := layout.columns[:, span]).size:
                loading = variable(f"{name}_loading", "series", f"{name}_factor")
                loading = loading if scale is None else loading * scale[columns]
                mean += (loading[:, :, None] * factors[:, lags:][columns]).sum(axis=1)
                parts[name] = (loading**2 * _gain(pacf)[columns]).sum(axis=1)
        total = sum(parts.values())
        for name, part in parts.items():
            pm.Deterministic(f"{name}_share", part / total, dims="series")
    _outcome(mean, error_pacf, variance, layout.x, max(layout.error_lags, 1))


def _gain(pacf: Any) -> Any:
    """The stationary variance of an autoregression with unit shocks."""
    return pt.exp(-pt.log1p(-(pacf**2)).sum(axis=-1))


def _factors(constant: Any, initial: Any, pacf: Any, shape: tuple[int, int], lags: int) -> Any:
    count, length = shape

    def logp(value: Any, constant: Any, initial: Any, pacf: Any, like: Any) -> Any:
        shocks = value[..., lags:] - constant[..., None]
        for j, b in enumerate(levinson(pacf, lags)[-1], start=1):
            shocks -= b[..., None] * value[..., lags - j : length - j]
        squares = ((value[..., :lags] - initial[..., None]) ** 2).sum(axis=(-1, -2))
        return -0.5 * (squares + (shocks**2).sum(axis=(-1, -2)) + count * length * LOG_2PI)

    def random(constant: Any, initial: Any, pacf: Any, like: Any, rng: Any = None, size: Any = None) -> Any:
        noise = rng.standard_normal((*(size or ()), *shape))
        return simulate_factors(initial[..., None] + noise[..., :lags], constant, pacf, noise[..., lags:])

    return pm.CustomDist(
        "factors",
        constant,
        initial,
        pacf,
        np.zeros(shape),
        logp=logp,
        random=random,
        support_point=lambda rv, *_: pt.zeros_like(rv),
        signature="(k),(k),(k,p),(k,t)->(k,t)",
        dims=("factor", "period"),
    )


def _outcome(mean: Any, pacf: Any, variance: Any, x: np.ndarray, order: int) -> None:
    """The series one after another, as one vector `y`."""
    n, periods = x.shape

    def logp(value: Any, mean: Any, pacf: Any, variance: Any) -> Any:
        errors, coefficients = (value - mean).reshape((n, periods)), levinson(pacf, order)
        total = -0.5 * periods * (pt.log(variance) + LOG_2PI).sum()
        for m in range(order + 1):  # the first periods, each with as many lags as it has; then the rest
            end = periods if m == order else m + 1
            shocks = errors[:, m:end]
            for j, b in enumerate(coefficients[m], start=1):
                shocks -= b[:, None] * errors[:, m - j : end - j]
            log_weight = pt.log1p(-(pacf[:, m:] ** 2)).sum(axis=1) if m < order else pt.zeros(n)
            total += 0.5 * (log_weight - pt.exp(log_weight) * (shocks**2).sum(axis=1) / variance).sum()
        return total

    def random(mean: Any, pacf: Any, variance: Any, rng: Any = None, size: Any = None) -> Any:
        errors = simulate_errors(pacf, variance, rng.standard_normal((*(size or ()), n, periods)))
        return mean + errors.reshape(*errors.shape[:-2], -1)

    pm.CustomDist(
        "y",
        pt.specify_shape(mean.ravel(), n * periods),
        pacf,
        variance,
        logp=logp,
        random=random,
        support_point=lambda rv, *_: pt.zeros_like(rv),
        signature="(n),(i,q),(i)->(n)",
        observed=x.ravel(),
    )
