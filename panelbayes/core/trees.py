"""Draws as the labelled groups that ArviZ and PyMC read."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr


def dataset(
    arrays: Mapping[str, np.ndarray], graph: pm.Model | None, leading: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    """Arrays with the dimensions and labels that the graph gives their variables."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        named = (graph and graph.named_vars_to_dims.get(name)) or [None] * (values.ndim - len(leading))
        dims = [*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(named))]
        variables[name] = (dims, values)
        for dim, size in zip(dims, values.shape, strict=True):
            labels = graph and graph.coords.get(dim)
            coords[dim] = np.arange(size) if labels is None else np.asarray(pd.Index(labels))
    return xr.Dataset(variables, coords)
