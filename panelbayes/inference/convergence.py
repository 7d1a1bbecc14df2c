"""R-hat and effective sample sizes of a posterior, one row a scalar."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400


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


def summarise(posterior: xr.Dataset, probability: float) -> pd.DataFrame:
    """Mean, sd, central interval and convergence. A constant has no R-hat and no ESS."""
    draws = scalars(posterior)
    flat = draws.values.reshape(-1, draws.sizes["scalar"])
    lower, upper = np.quantile(flat, [(1 - probability) / 2, (1 + probability) / 2], axis=0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        table = pd.DataFrame(
            {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1), "lower": lower, "upper": upper},
            index=draws["scalar"].values,
        )
        moving = np.ptp(flat, axis=0) > 1e-12 * np.abs(flat).max(axis=0)
        table[["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]] = np.nan
        if moving.any() and draws.sizes["draw"] >= 4:
            values = draws.values[..., moving]
            axes = {"chain_axis": 0, "draw_axis": 1}
            table.loc[moving, "mcse_mean"] = az.mcse(values, **axes)
            table.loc[moving, "ess_bulk"] = az.ess(values, method="bulk", **axes)
            table.loc[moving, "ess_tail"] = az.ess(values, method="tail", prob=(0.05, 0.95), **axes)
            if len(values) > 1:
                table.loc[moving, "r_hat"] = az.rhat(values, **axes)
    return table
