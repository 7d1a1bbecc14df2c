"""A trace with the model that made it, and what is worked out from the two once."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.core import streams
from panelbayes.core.definition import Definition
from panelbayes.core.identity import digest
from panelbayes.core.trace import Trace
from panelbayes.diagnostics import convergence
from panelbayes.diagnostics.diagnosis import sampling_findings
from panelbayes.diagnostics.findings import Finding
from panelbayes.display.intervals import LEVEL
from panelbayes.errors import ConvergenceWarning, InputError, listing, warn
from panelbayes.inference.chains import generator

_GLANCE = 2000  # draws of a chain, which are enough to clear a scalar whose R-hat is well below the limit


@dataclass(eq=False)
class Run[D: Definition](Trace):
    definition: D
    _r_hats: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    def monitored(self) -> xr.Dataset:
        return self.definition.monitored(self)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Of the monitored quantities."""
        return self.summarise(self.monitored(), LEVEL)

    @cached_property
    def findings(self) -> list[Finding]:
        """The checks that decide whether the draws can be trusted."""
        return sampling_findings(self, lambda: self.definition.findings(self))

    @property
    def converged(self) -> bool:
        return all(finding.level != "problem" for finding in self.findings)

    def generator(self, random_seed: Any, *purpose: str) -> np.random.Generator:
        """The random numbers of a result: the same in every call, and unrelated to any other fit's."""
        if not isinstance(random_seed, Integral) or int(random_seed) < 0:
            return generator(random_seed)
        own = self.settings.random_seed, self.definition.fingerprint
        return generator(streams.seed(*own, int(random_seed), *purpose))

    def summarise(self, posterior: xr.Dataset, probability: float) -> pd.DataFrame:
        draws = convergence.scalars(posterior)
        return convergence.summarise(draws, probability).assign(r_hat=self._r_hat(draws))

    def require_redrawable(self, latents: list[str]) -> None:
        """Refuse to draw these latents afresh if a term that was added to the graph reads them."""
        graph = self.definition.view()
        if added := [name for name in graph.added if graph.parents(graph.model[name]) & set(latents)]:
            wanted = [name for name in self.definition.latent if graph.is_free(name)]
            raise InputError(
                f"Latents drawn now would ignore {listing(added)}. Fit again with var_names={wanted}."
            )

    def alert(self) -> None:
        """Warn of what the user should know as soon as sampling ends."""
        draws = convergence.scalars(self.monitored())
        if (stride := draws.sizes["draw"] // _GLANCE) > 1:  # ranking all of a long run would take seconds
            draws = draws[..., convergence.r_hat(draws[:, ::stride]) > (1 + convergence.R_HAT_LIMIT) / 2]
        r_hat = pd.Series(self._r_hat(draws), draws["scalar"].values)
        if r_hat.max() > convergence.R_HAT_LIMIT:
            message = f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {convergence.R_HAT_LIMIT}."
            warn(f"{message} fit.diagnose() says what to do.", ConvergenceWarning)
        self.definition.alert(self)

    def _r_hat(self, draws: xr.DataArray) -> np.ndarray:
        if (key := digest(draws.values)) not in self._r_hats:  # by content, since users may edit idata
            self._r_hats[key] = convergence.r_hat(draws)
        return self._r_hats[key]
