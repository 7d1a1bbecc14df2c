"""What a model must provide. docs/adding-a-model.md walks through it."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.core import streams
from panelbayes.core.declaration import Declaration
from panelbayes.core.explanation import Explanation
from panelbayes.core.trace import Trace
from panelbayes.diagnostics.findings import Finding
from panelbayes.diagnostics.protocols import Subject
from panelbayes.inference.graph import Draws, Graph
from panelbayes.inference.steps import GibbsStep, Target


class Definition(Declaration, Subject):
    """Priors and a graph as a `Declaration`, likelihood and simulation as a `Subject`, and a sampler."""

    tune = 500  # default warm-up, in draws
    sweeps = 1  # for each draw of warm-up, and at least for each kept one
    cost = 1.0  # of a sweep, roughly in milliseconds, which caps the sweeps that warm-up may choose
    # If modes may hide from warm-up: the least shares of that cap when it mixes well, slowly or not at all.
    wariness = 0.0, 0.0, 0.0
    reported: Sequence[str] = ()  # identified variables, for summaries and for judging convergence

    @abstractmethod
    def sampler(self, graph: Graph) -> tuple[Target, list[GibbsStep]]:
        """The kernels' density and the steps of one sweep, with hyperparameters read from `graph`."""

    @cached_property
    def fingerprint(self) -> str:
        """Of the outcome, for `streams`."""
        return streams.fingerprint(self.series())

    def series(self) -> Iterable[np.ndarray]:
        """The outcome, in parts that may each have a currency of their own."""
        return [self.outcome()]

    def searched(self, target: Target) -> dict[str, Any]:
        """What a fit should record, as JSON, of the target's search for modes."""
        return {}

    def forgo_latents(self, target: Target) -> None:
        """Nothing but the model's own steps will read the latents, so those may let them fall behind."""

    def reserve(self, graph: Graph) -> tuple[list[GibbsStep], float] | None:
        """Tempered steps, which need no correction, and their `cost`, for warm-up to turn to."""
        return None

    @abstractmethod
    def arguments_for(self, outcome: np.ndarray) -> dict[str, Any]:
        """The arguments of `variant` (at least `data`) that give this model with another outcome."""

    def as_observed(self, outcome: np.ndarray) -> np.ndarray:
        """An outcome as the graph's observed variable holds it."""
        return outcome[~np.isnan(self.outcome())]

    def redraw(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """The graph's latent variables given the data, for each draw of the others."""
        return {}

    def explain(self) -> Explanation:
        """Its equations, and what each reported variable means."""
        return Explanation({}, {})

    def variables(self) -> dict[str, pd.Series]:
        """What a table of descriptive statistics should show."""
        return {str(name): values for name, values in self.used_data.items()}

    def monitored(self, trace: Trace) -> xr.Dataset:
        """The identified quantities on which convergence is judged."""
        posterior = trace.idata["posterior"].to_dataset()
        names = [name for name in (*self.reported, *trace.record["changes"]) if name in posterior]
        return posterior[list(dict.fromkeys(names))] if names else posterior

    def findings(self, trace: Trace) -> list[Finding]:
        """Checks that only this model needs, such as empty components or stuck paths."""
        return []

    def alert(self, trace: Trace) -> None:
        """Warn of those findings that cannot wait for a diagnosis."""
        return None
