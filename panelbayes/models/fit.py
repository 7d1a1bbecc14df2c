"""A posterior with its model. Each model's results subclass `Fit`."""

import html
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from panelbayes.errors import ConvergenceWarning, InputError, choice, listing, warn, whole
from panelbayes.inference import convergence
from panelbayes.inference.chains import Chain
from panelbayes.inference.graph import State, evaluate
from panelbayes.inference.workers import Workers
from panelbayes.machine import require_memory
from panelbayes.models import sampling, storage, trees
from panelbayes.models.intervals import central

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from panelbayes.models.base import Model
    from panelbayes.models.diagnosis import Diagnosis
    from panelbayes.models.predictive import PredictiveCheck

type Draws = dict[str, np.ndarray]  # one leading axis, over draws


@dataclass(frozen=True)
class Finding:
    """One result of a diagnosis. A "problem" means that the fit should not be trusted."""

    level: Literal["ok", "caution", "problem"]
    topic: str
    message: str
    advice: str = ""


class Fit:
    """The result of `model.fit()`. `idata` is a DataTree for ArviZ, and `model` the model."""

    def __init__(
        self,
        model: "Model",
        idata: xr.DataTree,
        settings: sampling.Settings,
        record: dict[str, Any],
        chains: list[Chain],
    ) -> None:
        self.model, self.idata = model, idata
        self._settings, self._record, self._chains = settings, record, chains

    @property
    def notes(self) -> list[str]:
        """What was dropped from the data or filled in, and what was changed in the graph."""
        notes = list(self._record["notes"])
        if changes := self._record["changes"]:
            notes.append(
                f"The graph was changed by hand ({', '.join(changes)}). The draws reflect that; likelihoods "
                "for comparison and latents redrawn after sampling leave any added terms out."
            )
        return notes

    def summary(self, var_names: Sequence[str] | None = None, probability: float = 0.95) -> pd.DataFrame:
        """Mean, sd, central interval, ESS and R-hat; of the identified parameters by default."""
        central(probability)
        if var_names is None:
            return convergence.summarise(self._monitored(), probability)
        posterior = self.idata["posterior"].to_dataset()
        names = [var_names] if isinstance(var_names, str) else var_names
        return convergence.summarise(
            posterior[[choice("variable", n, posterior) for n in names]], probability
        )

    def diagnose(self) -> "Diagnosis":
        """Whether to trust this fit and what to do, from its chains, its model and its priors."""
        from panelbayes.models.diagnosis import diagnose

        return diagnose(self)

    def predictive_check(self, draws: int = 200, random_seed: int | None = 0) -> "PredictiveCheck":
        """Features of the data, against the same features of about `draws` simulated data sets."""
        from panelbayes.models.predictive import predictive_check

        return predictive_check(self, draws, random_seed)

    def log_likelihood(self, draws: int = 1000, random_seed: int = 0) -> xr.DataTree:
        """About `draws` evenly spaced draws with their pointwise log-likelihood, for `az.loo` and its kin."""
        posterior = self._thinned(whole("draws", draws))
        pointwise = self._pointwise(posterior, np.random.default_rng(random_seed))
        return xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": pointwise})

    def to_arviz(
        self, latents: bool = False, *, draws: int | None = None, random_seed: int = 0
    ) -> xr.DataTree:
        """A copy of `idata` with `log_likelihood`, `log_prior` and `posterior_predictive`.

        latents: add the latent variables that were not kept, drawn given the data. PyMC's
            `sample_posterior_predictive` needs them.
        draws: use about this many evenly spaced draws, not all.
        """
        model, graph, rng = self.model, self.model._view(), np.random.default_rng(random_seed)
        posterior = self._thinned(None if draws is None else whole("draws", draws))
        sample, observed = self._flat(posterior), self.idata["observed_data"].to_dataset()
        (outcome,) = (name for name in observed.data_vars if name in graph.own and name not in model.priors)
        absent = [name for name in model._latent if graph.is_free(name) and name not in posterior]
        absent = absent if choice("latents", latents, [True, False]) else []
        size = (
            observed[outcome].size + len(model._points()) + sum(graph.initial_state[n].size for n in absent)
        )
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        require_memory(
            16.0 * size * count, f"{count:,} draws of every outcome", "Give draws a smaller number."
        )
        groups = {name: node.to_dataset() for name, node in self.idata.children.items()}
        groups |= {"observed_data": observed[[outcome]], "log_likelihood": self._pointwise(posterior, rng)}
        groups["sample_stats"] = groups["sample_stats"].reindex_like(posterior[["chain", "draw"]])
        groups["log_prior"] = trees.like(posterior, self._log_priors(sample), None)
        replicates = np.empty((count, observed[outcome].size))
        with np.errstate(all="ignore"):
            for row, values in zip(replicates, each(sample), strict=True):
                row[:] = model._as_observed(model._replicate(values, rng))
        groups["posterior_predictive"] = trees.like(posterior, {str(outcome): replicates}, graph.model)
        if absent:
            if added := [name for name in graph.added if graph.parents(graph.model[name]) & set(absent)]:
                raise InputError(
                    f"Latents drawn now would ignore {listing(added)}. Fit again with var_names={absent}."
                )
            redrawn = {name: x for name, x in model._redraw(sample, rng).items() if graph.is_free(name)}
            posterior = posterior.assign(trees.like(posterior, redrawn, graph.model).data_vars)
        return xr.DataTree.from_dict(groups | {"posterior": posterior})

    def extend(
        self,
        draws: int,
        *,
        cores: int | None = None,
        progressbar: bool = True,
        mp_ctx: Any = None,
        client: Any = None,
    ) -> Self:
        """A new fit with `draws` more in each chain: the same as if they had been asked for at first."""
        workers = Workers(cores, mp_ctx, client)
        return sampling.extend(self, whole("draws", draws), workers, progressbar)  # type: ignore[return-value]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file with the draws, the specification and the columns that the model uses."""
        storage.write(self, path)

    def __repr__(self) -> str:
        return f"{self._headline}\n{self._summary.to_string(max_rows=40, float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        formats = {"ess_bulk": "{:.0f}".format, "ess_tail": "{:.0f}".format, "r_hat": "{:.3f}".format}
        table = self._summary.to_html(
            max_rows=40, float_format="{:.4g}".format, formatters=formats, na_rep=""
        )
        lines = [
            *self.notes,
            *([] if self._converged else ["Not converged: fit.diagnose() says what to do."]),
        ]
        notes = "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        return f"<div class='tex2jax_ignore mathjax_ignore'><b>{self._headline}</b>{notes}{table}</div>"

    # Hooks

    def _monitored(self) -> xr.Dataset:
        """The identified quantities on which convergence is judged."""
        posterior = self.idata["posterior"].to_dataset()
        added = [name for name in self._record["changes"] if name in posterior]
        names = [name for name in self.model._reported if name in posterior] + added
        return posterior[list(dict.fromkeys(names))] if names else posterior

    def _findings(self) -> list[Finding]:
        """Checks that only this model needs, such as empty components or stuck paths."""
        return []

    def _tables(self) -> dict[str, pd.DataFrame]:
        """This model's own tables for the report, by caption."""
        return {}

    def _figures(self) -> dict[str, "Figure"]:
        """This model's own figures for the report, by caption."""
        return {}

    def _after_sampling(self) -> None:
        """Warn of what the user should know at once."""
        draws = convergence.scalars(self._monitored())
        r_hat = pd.Series(convergence.r_hat(draws), draws["scalar"].values)
        if r_hat.max() > convergence.R_HAT_LIMIT:
            warn(
                f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {convergence.R_HAT_LIMIT}. "
                "fit.diagnose() says what to do.",
                ConvergenceWarning,
            )

    # For results

    @cached_property
    def _summary(self) -> pd.DataFrame:
        return self.summary()

    @cached_property
    def _sampling_findings(self) -> list[Finding]:
        from panelbayes.models.diagnosis import sampling_findings

        return sampling_findings(self)

    @property
    def _converged(self) -> bool:
        return all(finding.level != "problem" for finding in self._sampling_findings)

    @property
    def _headline(self) -> str:
        s = self._settings
        chains = f"{s.chains} chain{'s' * (s.chains > 1)} of {s.draws:,} draws"
        return f"{type(self.model).__name__} fit: {chains}, seed {s.random_seed}"

    def _pointwise(self, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        chunks = self.model._log_likelihood(self._flat(posterior), rng)
        values = np.concatenate([np.logaddexp.reduce(c, axis=0) - np.log(len(c)) for c in chunks], axis=1)
        found = trees.like(posterior, {"y": values}, None).rename(y_dim_0="point")
        return found.assign_coords(point=np.array([str(label) for label in self.model._points()]))

    def _log_priors(self, draws: Draws) -> Draws:
        """Of each variable with a prior of its own. Of a hierarchy, only the top is the user's choice."""
        graph = self.model._view()
        chosen = [name for name in self.model.priors if graph.is_free(name)]
        found = set(chosen).union(*(graph.parents(graph.model[name]) for name in chosen))
        tops = [name for name in graph.free if name in found and not graph.parents(graph.model[name])]
        return {
            name: evaluate(pm.logp(graph.model[name], draws[name])).reshape(len(draws[name]), -1).sum(axis=1)
            for name in tops
            if name in self.idata["posterior"]
        }

    def _thinned(self, count: int | None) -> xr.Dataset:
        posterior = self.idata["posterior"].to_dataset()
        length = posterior.sizes["draw"]
        each = length if count is None else min(length, -(-count // posterior.sizes["chain"]))
        return posterior.isel(draw=np.arange(each) * length // each)

    def _flat(self, posterior: xr.Dataset) -> Draws:
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        fixed = self.idata["constant_data"].data_vars if "constant_data" in self.idata else {}
        draws = {name: np.repeat(x.values[None], count, axis=0) for name, x in fixed.items()}
        for name, x in posterior.data_vars.items():
            draws[name] = np.ascontiguousarray(x.values.reshape(count, *x.shape[2:]))
        return draws  # type: ignore[return-value]

    def _draws(self, count: int | None = None) -> Draws:
        """About `count` evenly spaced draws, chain after chain, with fixed variables repeated."""
        return self._flat(self._thinned(None if count is None else whole("draws", count)))


def each(draws: Draws) -> Iterator[State]:
    """The draws one at a time."""
    for s in range(len(next(iter(draws.values())))):
        yield {name: np.asarray(values[s]) for name, values in draws.items()}
