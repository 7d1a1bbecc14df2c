"""The draws of one fit, with what is needed to repeat or continue them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from panelbayes.errors import whole
from panelbayes.inference.chains import Chain
from panelbayes.inference.graph import Draws


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that decide the draws."""

    draws: int
    tune: int
    chains: int
    random_seed: int
    sampler: str
    sweeps: int
    var_names: list[str]


@dataclass(eq=False)
class Trace:
    idata: xr.DataTree
    settings: Settings
    record: dict[str, Any]  # steps, versions, notes and changes to the graph, as a saved fit holds them
    chains: list[Chain]  # where each stopped; none after NUTS

    @property
    def fixed(self) -> Draws:
        """The variables that were not sampled."""
        found = self.idata["constant_data"].data_vars if "constant_data" in self.idata else {}
        return {str(name): x.values for name, x in found.items()}

    def thinned(self, count: int | None) -> xr.Dataset:
        """About `count` evenly spaced draws of the posterior, or all."""
        posterior = self.idata["posterior"].to_dataset()
        length, chains = posterior.sizes["draw"], posterior.sizes["chain"]
        each = length if count is None else min(length, -(-whole("draws", count) // chains))
        return posterior.isel(draw=np.arange(each) * length // each)

    def count(self, asked: int | None) -> int:
        """How many draws `thinned` gives."""
        sizes = self.thinned(asked).sizes
        return sizes["chain"] * sizes["draw"]

    def flat(self, posterior: xr.Dataset) -> Draws:
        """Draws chain after chain, with fixed variables repeated."""
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        draws = {name: np.repeat(x[None], count, axis=0) for name, x in self.fixed.items()}
        for name, x in posterior.data_vars.items():
            draws[str(name)] = np.ascontiguousarray(x.values.reshape(count, *x.shape[2:]))
        return draws

    def draws(self, count: int | None = None) -> Draws:
        return self.flat(self.thinned(count))
