"""R-hat and effective sample sizes of a posterior, one row a scalar."""

import warnings
from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.display.intervals import central

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
MIN_ESS = 100  # below which even R-hat and ESS are noise


def scalars(posterior: xr.Dataset) -> xr.DataArray:
    """All variables side by side as (chain, draw, scalar), labelled like `beta[grade]`."""
    names: list[object] = []
    blocks = []
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        axes = [variable.get_index(dim).astype(str) for dim in variable.dims[2:]]
        names += [f"{name}[{', '.join(key)}]" for key in pd.MultiIndex.from_product(axes)] if axes else [name]
        blocks.append(variable.values.reshape(*variable.shape[:2], -1).astype(float))
    return xr.DataArray(np.concatenate(blocks, axis=2), {"scalar": names}, ("chain", "draw", "scalar"))


def summarise(draws: xr.DataArray, probability: float) -> pd.DataFrame:
    """Mean, sd, central interval and precision of each of the `scalars`."""
    flat = draws.values.reshape(-1, draws.sizes["scalar"])
    lower, upper = np.quantile(flat, central(probability), axis=0)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        table = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1), "lower": lower, "upper": upper}
    table["mcse_mean"] = _diagnostic(draws, az.mcse)
    table["ess_bulk"] = _diagnostic(draws, az.ess, method="bulk")
    table["ess_tail"] = _diagnostic(draws, az.ess, method="tail", prob=(0.05, 0.95))
    return pd.DataFrame(table, index=draws["scalar"].values)


def r_hat(draws: xr.DataArray) -> np.ndarray:
    """Of each of the `scalars`."""
    return _diagnostic(draws, az.rhat) if len(draws) > 1 else np.full(draws.shape[2], np.nan)


def least_ess(values: np.ndarray) -> float:
    """Of (chain, draw, scalar), in the two respects that R-hat tests: place and spread. NaN if none moves."""
    draws = xr.DataArray(values)
    found = np.concatenate([_diagnostic(draws, az.ess, method=method) for method in ("bulk", "folded")])
    return float(np.fmin.reduce(found, initial=np.nan))


def _diagnostic(draws: xr.DataArray, function: Callable[..., Any], **options: Any) -> np.ndarray:
    """NaN for a constant, and for chains that are too short."""
    values, found = draws.values, np.full(draws.shape[2], np.nan)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        moving = np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1))
        if moving.any() and values.shape[1] >= 4:
            found[moving] = function(values[..., moving], chain_axis=0, draw_axis=1, **options)
    return found
