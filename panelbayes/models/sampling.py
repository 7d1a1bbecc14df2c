"""From models to fits: settings, starting points, the two samplers, and the posterior as a DataTree."""

import dataclasses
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
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from panelbayes import __version__
from panelbayes.errors import InputError, SamplerWarning, choice, listing, unknown, warn, whole
from panelbayes.inference.assembly import assemble, starting_state
from panelbayes.inference.chains import Arrays, Plan, Segment, new_chain
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.runner import Job, read_checkpoint, run
from panelbayes.inference.steps import Target
from panelbayes.inference.workers import Workers
from panelbayes.machine import require_memory
from panelbayes.models.identity import first_fingerprint
from panelbayes.models.trees import dataset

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
    plan, graph, _ = _plan(model, settings)
    if [step.name for step in plan.steps] != fit._record["steps"] or not _same_graph(fit, graph):
        raise InputError(
            "The graph or its steps are not those this fit was sampled with, so the chains would go on in "
            "another posterior. Repeat any change to fit.model.graph that was made before fitting, values "
            "included, or fit again."
        )
    posterior, stats = (fit.idata.children[group].to_dataset() for group in ("posterior", "sample_stats"))
    if posterior.sizes["chain"] != settings.chains or posterior.sizes["draw"] != fit._settings.draws:
        raise InputError("fit.idata has been cut, so its chains cannot be continued.")
    recorded = [name for step in plan.steps for name in step.recorded]
    segments = [
        [Segment({n: posterior[n].values[c] for n in plan.keep}, {n: stats[n].values[c] for n in recorded})]
        for c in range(settings.chains)
    ]
    job, notes = Job(plan, list(fit._chains), segments=segments), fit._record["notes"]
    if (release := fit._record["versions"]["panelbayes"]) != __version__:
        notes = [*notes, _other_release(release, f"The first {fit._settings.draws:,} draws of each chain")]
    list(run([job], workers, progressbar))
    longer = _finish(model, settings, job)
    longer._record = fit._record | longer._record | {"notes": notes}  # with the name and group, if any
    return longer


def _same_graph(fit: "Fit", graph: Graph) -> bool:
    record, changes = fit._record, fit.model._changes()
    if "edits" in record:
        return record["edits"] == fit.model._edits()
    fixed = fit.idata["constant_data"].data_vars if "constant_data" in fit.idata else {}  # format 1
    same = all(np.array_equal(x, graph.fixed.get(str(name), np.nan)) for name, x in fixed.items())
    return same and set(record["changes"]) - set(fixed) == set(changes) - set(fixed)


def _other_release(release: str, what: str) -> str:
    """Warn, and return the note."""
    note = (
        f"{what} are from another release, panelbayes {release}, and the rest from {__version__}. They may "
        "differ from those of one unbroken run, and that release may not have recorded every change to the "
        "data or the graph. Fit again for draws that a seed reproduces."
    )
    warn(note, SamplerWarning)
    return note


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
        wanted = dataclasses.asdict(settings) | {"model or data": model._digest(), "version": __version__}
        del wanted["draws"]  # a checkpoint may go on to more of them
        identity = json.dumps(wanted | {"steps": [step.name for step in plan.steps]})
        if checkpoint.exists():
            return _resumed(model, Job(plan, [], label, checkpoint, identity), checkpoint)
    with threadpool_limits(1):
        chains = [new_chain(plan, state, rng) for state, rng in _starts(graph, target, settings)]
    job = Job(plan, chains, label, checkpoint, identity)
    job.write_checkpoint()  # a path that cannot be written fails now, not an hour in
    return job


def _resumed(model: "Model", job: Job, checkpoint: Path) -> Job:
    text, chains, segments = _read(checkpoint)
    stored, wanted = json.loads(text), json.loads(job.identity)
    release = stored.pop("version", None)
    if release == "0.1.0" and not model._changes():
        wanted["model or data"] = first_fingerprint(type(model).__name__, model._options, model.data)
    differing = [key for key, value in stored.items() if wanted.get(key) != value]
    differing += ["draws"] * any(chain.done > job.plan.tune + job.plan.draws for chain in chains)
    if differing:
        raise InputError(
            f"The checkpoint {checkpoint} is of another fit ({listing(differing)} differ). "
            "Delete it or choose another path."
        )
    if release != __version__:
        _other_release(release, f"The draws in {checkpoint}")
    return dataclasses.replace(job, chains=chains, segments=segments)


def _finish(model: "Model", settings: Settings, job: Job) -> "Fit":
    results, steps = job.results(), job.plan.steps
    draws = {name: np.stack([result.draws[name] for result in results]) for name in results[0].draws}
    stats = {name: np.stack([result.stats[name] for result in results]) for name in results[0].stats}
    record = {"steps": [step.name for step in steps], "cpu_seconds": sum(c.seconds for c in job.chains)}
    return _fit(model, steps[0].graph, settings, draws, dataset(stats, None), record, job.chains)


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
    groups = {"posterior": dataset(draws, graph.model), "sample_stats": stats}
    if observed := graph.observed():
        groups["observed_data"] = dataset(observed, graph.model, ())
    if fixed := {name: x for name, x in graph.fixed.items() if name not in draws}:
        groups["constant_data"] = dataset(fixed, graph.model, ())
    versions = {"panelbayes": __version__} | {n: version(n) for n in ("pymc", "arviz", "numba", "numpy")}
    record |= {
        "changes": model._changes(),
        "edits": model._edits(),
        "notes": model.notes,
        "versions": versions,
    }
    fit = model._fit_class(model, xr.DataTree.from_dict(groups), settings, record, chains)
    fit._after_sampling()
    return fit
