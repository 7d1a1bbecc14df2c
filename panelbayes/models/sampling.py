"""From models to fits: settings, starting points, the two samplers, and the posterior as a DataTree."""

import dataclasses
import hashlib
import inspect
import json
import os
import time
import zipfile
from collections.abc import Hashable, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from panelbayes import __version__
from panelbayes.data.tables import require_memory
from panelbayes.errors import InputError, choice, listing, unknown, whole
from panelbayes.inference.assembly import assemble, starting_state
from panelbayes.inference.chains import Arrays, Plan, Segment, new_chain
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.runner import Job, read_checkpoint, run
from panelbayes.inference.steps import Target
from panelbayes.inference.workers import Workers

if TYPE_CHECKING:
    from panelbayes.models.base import Model
    from panelbayes.models.fit import Fit

type PathLike = str | os.PathLike[str]

_BATCH_BYTES = 200e6  # of data, above which fits are set up one after another


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that decide the draws."""

    draws: int
    tune: int
    chains: int
    random_seed: int
    sampler: str
    sweeps: int
    var_names: list[str]


def sample[K: Hashable](
    models: Mapping[K, "Model"],
    *,
    draws: int = 1000,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: int | np.random.Generator | Mapping[K, int] | None = None,
    progressbar: bool = True,
    sampler: str = "gibbs",
    sweeps: int | None = None,
    var_names: Sequence[str] | None = None,
    checkpoint: PathLike | Mapping[K, PathLike] | None = None,
    mp_ctx: Any = None,
    client: Any = None,
    **others: Any,
) -> Iterator[tuple[K, "Fit"]]:
    """Fit models on shared workers, yielding each as it ends. The draws are those of its own `fit`."""
    for name in others:
        raise unknown("fit option", name, list(inspect.signature(sample).parameters)[1:-1])
    workers = Workers(cores, mp_ctx, client)
    if isinstance(random_seed, np.random.Generator):
        random_seed = int(random_seed.integers(2**31))
    nuts = choice("sampler", sampler, ["gibbs", "nuts"]) == "nuts"
    if nuts and (checkpoint is not None or client is not None or sweeps is not None):
        raise InputError("checkpoint, client and sweeps work only with sampler='gibbs'.")
    batch: list[tuple[K, Model, Settings, Job]] = []
    for position, (key, model) in enumerate(models.items(), start=1):
        found = checkpoint.get(key) if isinstance(checkpoint, Mapping) else checkpoint
        path = None if found is None else Path(found).expanduser()
        seed = random_seed[key] if isinstance(random_seed, Mapping) else random_seed
        settings = Settings(
            whole("draws", draws),
            (1000 if nuts else model._tune) if tune is None else whole("tune", tune, 0),
            whole("chains", chains),
            _fresh_seed(path) if seed is None else whole("random_seed", seed, 0),
            sampler,
            1 if nuts else model._sweeps if sweeps is None else whole("sweeps", sweeps),
            [var_names] if isinstance(var_names, str) else list(var_names or []),
        )
        if nuts:
            yield key, _nuts(model, settings, workers, progressbar)
            continue
        label = " / ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        batch.append((key, model, settings, _job(model, settings, label, path)))
        size = sum(entry[1].data.size * 8 for entry in batch)
        if position == len(models) or (size > _BATCH_BYTES and client is None):
            for j in run([entry[3] for entry in batch], workers, progressbar):
                yield batch[j][0], _finish(*batch[j][1:])
            batch = []


def extend(fit: "Fit", draws: int, workers: Workers, progressbar: bool) -> "Fit":
    """Continue a fit's chains from where they stopped."""
    model, settings = fit.model, dataclasses.replace(fit._settings, draws=fit._settings.draws + draws)
    if not fit._chains:
        raise InputError("Only a fit by sampler='gibbs' can be extended.")
    plan = _plan(model, settings)[0]
    if [step.name for step in plan.steps] != fit._record["steps"] or model._changes() != fit._record[
        "changes"
    ]:
        raise InputError(
            "The graph or its steps are not those this fit was sampled with. Repeat any change to "
            "fit.model.graph that was made before fitting, or fit again."
        )
    posterior, stats = (fit.idata.children[group].to_dataset() for group in ("posterior", "sample_stats"))
    if posterior.sizes["chain"] != settings.chains or posterior.sizes["draw"] != fit._settings.draws:
        raise InputError("fit.idata has been cut, so its chains cannot be continued.")
    recorded = [name for step in plan.steps for name in step.recorded]
    segments = [
        [Segment({n: posterior[n].values[c] for n in plan.keep}, {n: stats[n].values[c] for n in recorded})]
        for c in range(settings.chains)
    ]
    job = Job(plan, list(fit._chains), segments=segments)
    list(run([job], workers, progressbar))
    return _finish(model, settings, job)


def fingerprint(model: "Model") -> str:
    """A digest of everything in a model that decides its posterior."""
    data = model._used_data()
    digest = hashlib.sha256(json.dumps([type(model).__name__, model._options, model._changes()]).encode())
    if model._changes():
        digest.update(repr(model._view().log_density(model._view().initial_state)).encode())
    for name in data.columns:
        digest.update(pd.util.hash_pandas_object(data[name], index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _fresh_seed(checkpoint: Path | None) -> int:
    if checkpoint is not None and checkpoint.exists():
        return int(json.loads(_read(checkpoint)[0])["random_seed"])
    return int(np.random.default_rng().integers(2**31))


def _read(checkpoint: Path) -> Any:
    try:
        return read_checkpoint(checkpoint)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{checkpoint} exists and is not a checkpoint. Choose another path.") from None


def _kept(model: "Model", graph: Graph, settings: Settings) -> tuple[list[str], set[str]]:
    """The free variables to record, and the latent ones left out."""
    for name in settings.var_names:
        choice("variable", name, graph.model.named_vars)
    asked = set(settings.var_names).union(
        *(graph.parents(graph.model[n]) for n in settings.var_names if n not in graph.free)
    )
    omitted = set(model._latent) - asked
    keep = [name for name in graph.free if name not in omitted]
    if not keep:
        raise InputError(f"Every parameter is fixed. Name what to keep in var_names: {listing(graph.free)}.")
    size = sum(graph.initial_state[name].size for name in keep) * settings.draws * settings.chains * 8
    what = f"A trace of {settings.chains} chains of {settings.draws:,} draws"
    require_memory(2 * size, what, "Ask for fewer draws, or keep fewer var_names.")
    return keep, omitted


def _plan(model: "Model", settings: Settings) -> tuple[Plan, Graph, Target]:
    graph = model._view()
    keep = _kept(model, graph, settings)[0]
    with threadpool_limits(1):
        target, steps = model._sampler(graph)
        steps = assemble(graph, target, steps)
    idle = set(graph.free).difference(*(step.changes for step in steps))
    if idle:
        raise InputError(
            f"fit() cannot move the discrete {listing(idle)}. Use pm.sample(step=model.steps())."
        )
    return Plan(steps, keep, settings.tune, settings.draws, settings.sweeps), graph, target


def _starts(graph: Graph, target: Target, settings: Settings) -> Iterator[tuple[State, np.random.Generator]]:
    for rng in np.random.default_rng(settings.random_seed).spawn(settings.chains):
        yield starting_state(graph, target, rng), rng


def _job(model: "Model", settings: Settings, label: str, checkpoint: Path | None) -> Job:
    plan, graph, target = _plan(model, settings)
    identity = ""
    if checkpoint is not None:
        wanted = dataclasses.asdict(settings) | {"model or data": fingerprint(model), "version": __version__}
        del wanted["draws"]  # a checkpoint may go on to more of them
        identity = json.dumps(wanted)
        if checkpoint.exists():
            stored, chains, segments = _read(checkpoint)
            differing = [key for key, value in json.loads(stored).items() if wanted.get(key) != value]
            differing += ["draws"] * any(chain.done > plan.tune + plan.draws for chain in chains)
            if differing:
                raise InputError(
                    f"The checkpoint {checkpoint} is of another fit ({listing(differing)} differ). "
                    "Delete it or choose another path."
                )
            return Job(plan, chains, label, checkpoint, identity, segments)
    with threadpool_limits(1):
        chains = [new_chain(plan, state, rng) for state, rng in _starts(graph, target, settings)]
    job = Job(plan, chains, label, checkpoint, identity)
    job.write_checkpoint()  # a path that cannot be written fails now, not an hour in
    return job


def _finish(model: "Model", settings: Settings, job: Job) -> "Fit":
    results, steps = job.results(), job.plan.steps
    draws = {name: np.stack([result.draws[name] for result in results]) for name in results[0].draws}
    stats = {name: np.stack([result.stats[name] for result in results]) for name in results[0].stats}
    record = {"steps": [step.name for step in steps], "cpu_seconds": sum(c.seconds for c in job.chains)}
    return _fit(model, steps[0].graph, settings, draws, _dataset(stats, None), record, job.chains)


def _nuts(model: "Model", settings: Settings, workers: Workers, progressbar: bool) -> "Fit":
    graph = model._view()
    keep = _kept(model, graph, settings)[0]
    starts = [
        {n: state[n] for n in graph.free} for state, _ in _starts(graph, model._sampler(graph)[0], settings)
    ]
    started = time.process_time()
    trace = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=workers.local_size,
        mp_ctx=workers.mp_ctx,
        random_seed=settings.random_seed,
        progressbar=progressbar,
        quiet=not progressbar,
        nuts_sampler="pymc",
        init="adapt_diag",
        initvals=starts,
        target_accept=0.9,
        var_names=keep,
        compute_convergence_checks=False,
        model=graph.model,
    )
    draws = {name: trace["posterior"][name].values for name in keep}
    serial = min(workers.local_size, settings.chains) == 1
    record = {"steps": ["NUTS"], "cpu_seconds": time.process_time() - started if serial else None}
    return _fit(model, graph, settings, draws, trace["sample_stats"].to_dataset(), record, [])


def _fit(
    model: "Model",
    graph: Graph,
    settings: Settings,
    draws: Arrays,
    stats: xr.Dataset,
    record: dict[str, Any],
    chains: list[Any],
) -> "Fit":
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    derived = graph.derived(flat, skip=set(model._latent) - set(settings.var_names))
    draws |= {name: x.reshape(settings.chains, settings.draws, *x.shape[1:]) for name, x in derived.items()}
    groups = {"posterior": _dataset(draws, graph.model), "sample_stats": stats}
    if observed := graph.observed():
        groups["observed_data"] = _dataset(observed, graph.model, ())
    if fixed := {name: x for name, x in graph.fixed.items() if name not in draws}:
        groups["constant_data"] = _dataset(fixed, graph.model, ())
    versions = {"panelbayes": __version__} | {n: version(n) for n in ("pymc", "arviz", "numba", "numpy")}
    record |= {"changes": model._changes(), "notes": model.notes, "versions": versions}
    fit = model._fit_class(model, xr.DataTree.from_dict(groups), settings, record, chains)
    fit._after_sampling()
    return fit


def _dataset(
    arrays: Arrays, graph: pm.Model | None, leading: tuple[str, ...] = ("chain", "draw")
) -> xr.Dataset:
    variables, coords = {}, {}
    for name, values in arrays.items():
        named = (graph and graph.named_vars_to_dims.get(name)) or [None] * (values.ndim - len(leading))
        dims = [*leading, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(named))]
        variables[name] = (dims, values)
        for dim, size in zip(dims, values.shape, strict=True):
            labels = graph and graph.coords.get(dim)
            coords[dim] = np.arange(size) if labels is None else np.asarray(pd.Index(labels))
    return xr.Dataset(variables, coords)
