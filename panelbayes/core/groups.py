"""The groups that ArviZ and PyMC want beside a posterior, computed on request."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import xarray as xr

from panelbayes.core.run import Run
from panelbayes.core.trees import dataset
from panelbayes.diagnostics.sensitivity import log_priors
from panelbayes.inference.graph import each
from panelbayes.machine import require_memory


def complete(run: Run, latents: bool, draws: int | None, random_seed: int) -> xr.DataTree:
    model, graph, rng = run.definition, run.definition.view(), run.generator(random_seed)
    posterior = run.thinned(draws)
    sample, observed = run.flat(posterior), run.idata["observed_data"].to_dataset()
    (outcome,) = (name for name in observed.data_vars if name in graph.own and name not in model.priors)
    absent = [name for name in model.latent if graph.is_free(name) and name not in posterior]
    absent = absent if latents else []
    if absent:
        run.require_redrawable([name for name in model.latent if graph.is_free(name)])
    size = observed[outcome].size + len(model.points()) + sum(graph.initial_state[n].size for n in absent)
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    require_memory(16.0 * size * count, f"{count:,} draws of every outcome", "Give draws a smaller number.")
    groups = {name: node.to_dataset() for name, node in run.idata.children.items()}
    groups |= {"observed_data": observed[[outcome]], "log_likelihood": pointwise(run, posterior, rng)}
    groups["sample_stats"] = groups["sample_stats"].reindex_like(posterior[["chain", "draw"]])
    groups["log_prior"] = _like(posterior, log_priors(run, sample), None)
    replicates = np.empty((count, observed[outcome].size))
    with np.errstate(all="ignore"):
        for row, values in zip(replicates, each(sample), strict=True):
            row[:] = model.as_observed(model.replicate(values, rng))
    groups["posterior_predictive"] = _like(posterior, {str(outcome): replicates}, graph.model)
    if absent:
        redrawn = {name: x for name, x in model.redraw(sample, rng).items() if graph.is_free(name)}
        posterior = posterior.assign(_like(posterior, redrawn, graph.model).data_vars)
    return xr.DataTree.from_dict(groups | {"posterior": posterior})


def pointwise(run: Run, posterior: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    size = 16.0 * count * len(run.definition.points())
    require_memory(size, f"The likelihood at {count:,} draws", "Give draws a smaller number.")
    chunks = run.definition.log_likelihood(run.flat(posterior), rng)
    values = np.concatenate([np.logaddexp.reduce(c, axis=0) - np.log(len(c)) for c in chunks], axis=1)
    found = _like(posterior, {"y": values}, None).rename(y_dim_0="point")
    return found.assign_coords(point=np.array([str(label) for label in run.definition.points()]))


def _like(posterior: xr.Dataset, draws: Mapping[str, np.ndarray], graph: pm.Model | None) -> xr.Dataset:
    """Arrays with one leading axis, as the chains and draws of `posterior`."""
    coords = {name: posterior[name].values for name in ("chain", "draw")}
    shape = tuple(map(len, coords.values()))
    shaped = {name: x.reshape(*shape, *x.shape[1:]) for name, x in draws.items()}
    return dataset(shaped, graph).assign_coords(coords)
