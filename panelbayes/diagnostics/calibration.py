"""Simulation-based calibration (Talts and others, 2018): does the sampler recover draws from the prior?"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import batched
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from panelbayes.errors import ConvergenceWarning, DataWarning, InputError, choice, whole
from panelbayes.inference.convergence import scalars
from panelbayes.inference.progress import progress_bar
from panelbayes.models import sampling
from panelbayes.models.base import Model
from panelbayes.models.fit import each
from panelbayes.models.plotting import COLOURS, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.01  # the chance that a right sampler fails
_BATCH = 8  # replications set up at once


@dataclass(frozen=True)
class Calibration:
    """`ranks` has a row for each replication: the share of posterior draws below each true value.

    With a right sampler every column is uniform.
    """

    ranks: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """For each quantity: coverage of central intervals, and tests of uniformity.

        `p_value` is three times the least of three: Kolmogorov-Smirnov, the ranks' mean, their spread.
        """
        ranks, count = self.ranks.to_numpy(), len(self.ranks)
        distance = np.abs(ranks - 0.5)
        tests = [
            stats.kstest(ranks, "uniform", axis=0).pvalue,
            2 * stats.norm.sf(np.abs(ranks.mean(axis=0) - 0.5) * np.sqrt(12 * count)),
            2 * stats.norm.sf(np.abs(distance.mean(axis=0) - 0.25) * np.sqrt(48 * count)),
        ]
        columns = {"mean_rank": ranks.mean(axis=0), "coverage_50": (distance < 0.25).mean(axis=0)}
        columns |= {
            "coverage_90": (distance < 0.45).mean(axis=0),
            "p_value": np.minimum(3 * np.min(tests, axis=0), 1),
        }
        return pd.DataFrame(columns, index=self.ranks.columns)

    @property
    def p_value(self) -> float:
        """The smallest p-value, times the number of quantities."""
        return min(1.0, float(self.summary()["p_value"].min()) * self.ranks.shape[1])

    @property
    def passed(self) -> bool:
        return self.p_value >= _LEVEL

    def plot(self, limit: int = 24) -> "Figure":
        """The ranks' distribution function less the uniform's, for the `limit` least uniform quantities."""
        names = self.summary()["p_value"].nsmallest(limit).index
        figure, axes = panels(list(names), columns=4, size=(2.6, 1.8), sharey=True)
        grid, count = np.linspace(0, 1, 101), len(self.ranks)
        for name, ax in zip(names, axes, strict=True):
            reach = 2.58 * np.sqrt(grid * (1 - grid) / count)
            ax.fill_between(grid, -reach, reach, color="0.88", linewidth=0)
            ax.plot(
                grid, (self.ranks[name].to_numpy()[:, None] <= grid).mean(axis=0) - grid, color=COLOURS[0]
            )
        figure.supxlabel("Rank of the true value; grey holds a uniform's curve at 99% of points", fontsize=9)
        return figure

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        head = f"Calibration {verdict}: {len(self.ranks)} replications, adjusted p-value {self.p_value:.3g}"
        return f"{head}\n{self.summary().to_string(max_rows=40, float_format='{:.3g}'.format)}"


def calibrate(
    model: Model,
    replications: int = 200,
    *,
    draws: int = 200,
    var_names: Sequence[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Calibration:
    """Draw parameters from the prior, simulate data with the model's design, refit, and rank the truth.

    The model's priors must be proper, and tight enough that their data are usable. Each replication is
    one chain of `draws`; other `options` go to `fit`. Long autocorrelation looks like overconfidence,
    so raise `draws` before blaming the sampler.
    """
    if not isinstance(model, Model):
        raise InputError(f"calibrate takes a model, not a {type(model).__name__}.")
    rng, graph = np.random.default_rng(random_seed), model._view()
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the model gave the same one
        frozen = model.variant(priors=model._options["priors"] | model.priors)  # not to follow the data
    free = [name for name in graph.free if name not in model._latent]
    try:
        truth = graph.draw(free, whole("replications", replications, 10), rng)
    except NotImplementedError:
        raise InputError("Calibration draws from the priors, so none may be improper (Flat).") from None
    truth |= graph.derived(truth, skip=model._latent)
    wanted = [choice("variable", name, truth) for name in var_names] if var_names else model._reported
    names = [name for name in wanted if name in truth]
    rows = []
    with warnings.catch_warnings(), progress_bar(progressbar) as progress:
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        bar = progress.add_task("Calibrating", total=replications)
        for batch in batched(enumerate(each(truth)), _BATCH):
            models = {r: _simulated(frozen, graph.fixed | values, rng) for r, values in batch}
            seeds = {r: int(rng.integers(2**31)) for r in models}
            fits = dict(
                sampling.sample(
                    models, **{"chains": 1} | options, draws=draws, random_seed=seeds, progressbar=False
                )
            )
            rows += [
                _ranks(fits[r].idata["posterior"].to_dataset()[names], values, rng) for r, values in batch
            ]
            progress.update(bar, completed=len(rows), refresh=True)
    return Calibration(pd.DataFrame(rows).dropna(axis=1, how="all"))


def _simulated(model: Model, values: dict[str, np.ndarray], rng: np.random.Generator) -> Model:
    try:
        with np.errstate(all="ignore"):
            return model.variant(**model._table(model._replicate(values, rng)))
    except InputError as error:
        raise InputError(
            f"A draw from the prior gave data that cannot be fitted ({error}) Use tighter priors."
        ) from error


def _ranks(posterior: xr.Dataset, values: dict[str, np.ndarray], rng: np.random.Generator) -> pd.Series:
    draws = scalars(posterior)
    flat = draws.values.reshape(-1, draws.sizes["scalar"])
    truth = np.concatenate([np.ravel(values[str(name)]) for name in posterior.data_vars])
    ranks = ((flat < truth).sum(axis=0) + rng.random(len(truth))) / (len(flat) + 1)
    constant = np.isclose(flat, truth, rtol=1e-12, atol=0).all(axis=0)
    return pd.Series(np.where(constant, np.nan, ranks), draws["scalar"].values)
