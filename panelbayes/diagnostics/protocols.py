"""All that diagnostics know of a model and of a fit."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from panelbayes.errors import InputError
from panelbayes.inference.graph import Draws, Graph, State


class Subject(Protocol):
    """A model under examination."""

    name: str  # of its class
    priors: dict[str, Any]

    def view(self) -> Graph:
        """Its graph."""

    @abstractmethod
    def points(self) -> pd.Index:
        """Labels of the terms of the pointwise likelihood (units or periods), in its order."""

    @abstractmethod
    def observations(self) -> pd.DataFrame:
        """Each observed value with what identifies it. Fits that differ here are not compared.

        A column `censored` may mark values that are only bounds.
        """

    @abstractmethod
    def log_likelihood(self, draws: Draws, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The likelihood of observed values, latents integrated out, for consecutive chunks of the points.

        Each chunk is (replicates, draws, points): one replicate if exact, else two or more independent
        estimates. `draws` may hold a single draw.
        """

    @abstractmethod
    def outcome(self) -> np.ndarray:
        """The data in the form that `replicate` returns."""

    @abstractmethod
    def replicate(self, values: State, rng: np.random.Generator) -> np.ndarray:
        """New data with the same design and gaps, given values of the variables that are kept by default."""

    @abstractmethod
    def statistics(self, outcome: np.ndarray) -> dict[str, float]:
        """Telling features of an outcome, for predictive checks, under names fit for a report."""

    def plug_in(self, draws: Draws) -> State:
        """DIC's point estimate. Override where the mean is upset by labels, signs or rotations."""
        return {name: values.mean(axis=0) for name, values in draws.items()}

    def conditional_deviance(self, draws: Draws, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The deviance given the latents: for each draw, and at the plug-in point."""
        raise InputError(f"A {self.name} has no latent variables to condition on.")

    def unsigned(self) -> Sequence[str]:
        """Autoregressive coefficients whose signs, reversed together, fit data at these intervals as well."""
        return ()

    def crossing(self, steps: Sequence[str]) -> str:
        """The call that lets chains cross between modes, if the model has one beyond these steps."""
        return ""


class Sampled(Protocol):
    """A posterior under examination. `core.run` has the meaning of each member."""

    idata: xr.DataTree
    record: dict[str, Any]

    @property
    def settings(self) -> Any: ...
    @property
    def definition(self) -> Subject: ...
    @property
    def summary(self) -> pd.DataFrame: ...
    @property
    def converged(self) -> bool: ...
    def generator(self, random_seed: Any, *purpose: str) -> np.random.Generator: ...

    def monitored(self) -> xr.Dataset: ...
    def thinned(self, count: int | None) -> xr.Dataset: ...
    def flat(self, posterior: xr.Dataset) -> Draws: ...
    def draws(self, count: int | None = None) -> Draws: ...


@runtime_checkable
class Fitted(Protocol):
    """What `model.fit()` returns."""

    @property
    def run(self) -> Sampled: ...
