"""From models to traces: settings, starting points, the two samplers, and the posterior as a DataTree."""

import dataclasses
import json
import os
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from panelbayes.core import streams, warm_up
from panelbayes.core.definition import Definition
from panelbayes.core.identity import digest, first_fingerprint
from panelbayes.core.trace import Settings, Trace
from panelbayes.core.trees import dataset
from panelbayes.diagnostics.convergence import scalars
from panelbayes.errors import InputError, SamplerWarning, choice, listing, warn, whole
from panelbayes.inference.assembly import assemble, starting_state
from panelbayes.inference.chains import Arrays, Plan, Segment, new_chain
from panelbayes.inference.graph import Graph, State
from panelbayes.inference.runner import Job, read_checkpoint, run
from panelbayes.inference.steps import GenericNUTS, GibbsStep, Target
from panelbayes.inference.workers import Workers
from panelbayes.machine import require_memory
from panelbayes.sizes import size
from panelbayes.version import __version__

type PathLike = str | os.PathLike[str]

_NUTS_TUNE = 1000
_COPIES = 3  # of a trace, while it is put together
_BATCH_BYTES = 200e6  # of data, above which fits are set up one after another


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `fit`. For several models, the seed and the checkpoint may be given by key."""

    draws: int = 1000
    tune: int | None = None
    chains: int = 4
    cores: int | None = None
    random_seed: Any = None
    progressbar: bool = True
    sampler: str = "gibbs"
    sweeps: int | None = None
    var_names: Sequence[str] | None = None
    checkpoint: Any = None
    mp_ctx: Any = None
    client: Any = None

    def settings(self, model: Definition, seed: Any, checkpoint: Path | None) -> Settings:
        tune, sweeps = (_NUTS_TUNE, 1) if self.sampler == "nuts" else (model.tune, model.sweeps)
        return Settings(
            size("draws", self.draws),
            tune if self.tune is None else size("tune", self.tune, 0),
            size("chains", self.chains),
            _fresh_seed(checkpoint) if seed is None else whole("random_seed", seed, 0),
            self.sampler,
            sweeps if self.sweeps is None else size("sweeps", self.sweeps),
            [self.var_names] if isinstance(self.var_names, str) else list(self.var_names or []),
        )


def sample[K](models: Mapping[K, Definition], given: Mapping[str, Any]) -> Iterator[tuple[K, Trace]]:
    """Sample models on shared workers, yielding each trace as it ends."""
    options = Options(**{choice("fit option", name, vars(Options())): x for name, x in given.items()})
    workers = Workers(options.cores, options.mp_ctx, options.client)
    seeds, paths = options.random_seed, options.checkpoint
    if isinstance(seeds, np.random.Generator):
        seeds = int(seeds.integers(2**31))
    nuts = choice("sampler", options.sampler, ["gibbs", "nuts"]) == "nuts"
    if nuts and any(x is not None for x in (paths, options.client, options.sweeps)):
        raise InputError("checkpoint, client and sweeps work only with sampler='gibbs'.")
    batch: list[tuple[K, Definition, Settings, Job]] = []
    for position, (key, model) in enumerate(models.items(), start=1):
        found = paths.get(key) if isinstance(paths, Mapping) else paths
        path = None if found is None else Path(found).expanduser()
        settings = options.settings(model, seeds[key] if isinstance(seeds, Mapping) else seeds, path)
        if nuts:
            yield key, _nuts(model, settings, workers, options.progressbar)
            continue
        label = " / ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        job = _job(model, settings, label, path, options.sweeps is None)
        batch.append((key, model, settings, job))
        held = sum(entry[1].data.size * 8 for entry in batch)
        if position == len(models) or (held > _BATCH_BYTES and options.client is None):
            for j in run([entry[3] for entry in batch], workers, options.progressbar):
                yield batch[j][0], _finish(*batch[j][1:])
            batch = []


def extend(
    model: Definition,
    trace: Trace,
    draws: int,
    workers: Workers,
    progressbar: bool,
    checkpoint: PathLike | None,
) -> Trace:
    """Continue a fit's chains from where they stopped."""
    settings = dataclasses.replace(trace.settings, draws=size("draws", trace.settings.draws + draws))
    if not trace.chains:
        raise InputError("Only a fit by sampler='gibbs' can be extended.")
    plan, graph, _ = _plan(model, settings)
    if trace.chains[0].reserve and (reserve := model.reserve(graph)):
        plan = dataclasses.replace(plan, steps=reserve[0])
    release, other_steps = trace.record["versions"]["panelbayes"], plan.names != trace.record["steps"]
    if (other_steps and release == __version__) or not _same_graph(model, trace, graph):
        raise InputError(
            "The graph or its steps are not those this fit was sampled with, so the chains would go on in "
            "another posterior. Repeat any change to fit.model.graph that was made before fitting, values "
            "included, or fit again."
        )
    posterior, stats = (trace.idata.children[group].to_dataset() for group in ("posterior", "sample_stats"))
    if posterior.sizes["chain"] != settings.chains or posterior.sizes["draw"] != trace.settings.draws:
        raise InputError("fit.idata has been cut, so its chains cannot be continued.")
    recorded = [name for step in plan.steps for name in step.recorded if name in stats]
    segments = [
        [Segment({n: posterior[n].values[c] for n in plan.keep}, {n: stats[n].values[c] for n in recorded})]
        for c in range(settings.chains)
    ]
    job, notes = Job(plan, list(trace.chains), segments=segments), trace.record["notes"]
    if release != __version__:
        job.take_over()
        notes = [*notes, _other_release(release, f"The first {trace.settings.draws:,} draws of each chain")]
    if checkpoint is not None:
        began = digest([chain.rng.bit_generator.state for chain in trace.chains])
        job.checkpoint = Path(checkpoint).expanduser()
        job.identity = _identity(model, settings, {"steps": plan.names, "the fit that is extended": began})
        if job.checkpoint.exists():
            job = _resumed(model, job, job.checkpoint)
        else:
            job.write_checkpoint()
    list(run([job], workers, progressbar))
    longer = _finish(model, settings, job)
    longer.record = trace.record | longer.record | {"notes": notes}  # with the name and group, if any
    return longer


def _same_graph(model: Definition, trace: Trace, graph: Graph) -> bool:
    if "edits" in trace.record:
        return trace.record["edits"] == model.edits()
    fixed = trace.fixed  # all that format 1 kept of an edit, beside its name
    same = all(np.array_equal(x, graph.fixed.get(name, np.nan)) for name, x in fixed.items())
    return same and set(trace.record["changes"]) - set(fixed) == set(model.changes()) - set(fixed)


def _other_release(release: str, what: str) -> str:
    """Warn, and return the note."""
    note = (
        f"{what} are from another release, panelbayes {release}, and the rest from {__version__}. They may "
        "differ from those of one unbroken run, and that release may not have recorded every change to the "
        "data or the graph. Fit again for draws that a seed reproduces."
    )
    warn(note, SamplerWarning)
    return note


def stored_seed(checkpoint: Path | None) -> int | None:
    if checkpoint is None or not checkpoint.exists():
        return None
    return int(json.loads(_read(checkpoint)[0])["random_seed"])


def _fresh_seed(checkpoint: Path | None) -> int:
    stored = stored_seed(checkpoint)
    return int(np.random.default_rng().integers(2**31)) if stored is None else stored


def _read(checkpoint: Path) -> Any:
    try:
        return read_checkpoint(checkpoint)
    except (OSError, ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile):
        raise InputError(f"{checkpoint} is not a checkpoint, or is damaged. Choose another path.") from None


def _kept(model: Definition, graph: Graph, settings: Settings) -> tuple[list[str], set[str]]:
    """The free variables to record, and the latent ones left out."""
    for name in settings.var_names:
        choice("variable", name, graph.model.named_vars)
    derived = [graph.model[name] for name in settings.var_names if name not in graph.free]
    asked = set(settings.var_names).union(*map(graph.parents, derived))
    omitted = set(model.latent) - asked
    keep = [name for name in graph.free if name not in omitted]
    if not keep:
        raise InputError(f"Every parameter is fixed. Name what to keep in var_names: {listing(graph.free)}.")
    draw = {name: graph.initial_state[name][None] for name in keep}
    draw |= graph.derived(draw, skip=set(model.latent) - set(settings.var_names))
    recorded = sum(x.size for x in draw.values()) * settings.draws
    state = sum(x.size for x in graph.initial_state.values())
    what = f"A trace of {settings.chains:,} chains of {settings.draws:,} draws"
    advice = "Ask for fewer draws or chains, or keep fewer var_names."
    require_memory(8.0 * settings.chains * _COPIES * (recorded + state), what, advice)
    return keep, omitted


def _exact(steps: Sequence[GibbsStep]) -> bool:
    return not any(step.correction or isinstance(step, GenericNUTS) for step in steps)


def _plan(model: Definition, settings: Settings) -> tuple[Plan, Graph, Target]:
    graph = model.view()
    keep = _kept(model, graph, settings)[0]
    with threadpool_limits(1):
        target, steps = model.sampler(graph)
        steps = assemble(graph, target, steps)
    idle = set(graph.free).difference(*(step.changes for step in steps))
    if idle:
        raise InputError(
            f"fit() cannot move the discrete {listing(idle)}. Use pm.sample(step=model.steps())."
        )
    if _exact(steps) and not {*keep, *graph.fixed} & set(model.latent):
        model.forgo_latents(target)
    return Plan(steps, keep, settings.tune, settings.draws, settings.sweeps), graph, target


def _seed(model: Definition, settings: Settings) -> int:
    return streams.seed(settings.random_seed, model.fingerprint)


def _starts(
    graph: Graph, target: Target, seed: int, chains: int
) -> Iterator[tuple[State, np.random.Generator]]:
    for rng in np.random.default_rng(seed).spawn(chains):
        yield starting_state(graph, target, rng), rng


def _with_choices(model: Definition, plan: Plan, graph: Graph) -> Plan:
    """Leave to warm-up how much a draw does, unless it is cut short or the steps' cost is unknown."""
    if plan.tune < model.tune or not _exact(plan.steps):
        return plan
    plan = dataclasses.replace(plan, most=warm_up.most_sweeps(plan.sweeps, model.cost))
    if (found := model.reserve(graph)) is None or found[1] * plan.sweeps > warm_up.BUDGET:
        return plan
    reserve = dataclasses.replace(plan, steps=found[0], most=warm_up.most_sweeps(plan.sweeps, found[1]))
    return dataclasses.replace(plan, reserve=reserve)


def _job(model: Definition, settings: Settings, label: str, checkpoint: Path | None, chooses: bool) -> Job:
    plan, graph, target = _plan(model, settings)
    plan = _with_choices(model, plan, graph) if chooses else plan

    def monitored(draws: Arrays) -> np.ndarray:
        return scalars(model.monitored(_trace(model, graph, settings, draws, xr.Dataset(), {}))).values

    job = Job(plan, [], label, checkpoint, judge=warm_up.Judge(plan, monitored, model.wariness))
    if plan.most:
        job.review = warm_up.Review(monitored, model.cost * plan.sweeps)
    if checkpoint is not None:
        job.identity = _identity(model, settings, {"steps": plan.names, "choice of sweeps": plan.most > 0})
        if checkpoint.exists():
            return _resumed(model, job, checkpoint)
    with threadpool_limits(1):
        starts = _starts(graph, target, _seed(model, settings), settings.chains)
        chains = [new_chain(plan, state, rng) for state, rng in starts]
    job = dataclasses.replace(job, chains=chains)
    job.write_checkpoint()  # a path that cannot be written fails now, not an hour in
    return job


def _identity(model: Definition, settings: Settings, more: Mapping[str, Any]) -> str:
    """What a checkpoint must share with the call that resumes it."""
    wanted = dataclasses.asdict(settings) | {"model or data": model.digest(), "version": __version__}
    del wanted["draws"]  # it may go on to more of them
    return json.dumps(wanted | dict(more))


def _resumed(model: Definition, job: Job, checkpoint: Path) -> Job:
    text, chains, segments = _read(checkpoint)
    stored, wanted = json.loads(text), json.loads(job.identity)
    release = stored.pop("version", None)
    if release == "0.1.0" and not model.changes():
        wanted["model or data"] = first_fingerprint(model.name, model.first_options(), model.data)
    if release != __version__:
        stored.pop("steps", None)
    differing = [key for key, value in stored.items() if wanted.get(key) != value]
    if any(chain.done > job.plan.tune + job.plan.draws for chain in chains):
        differing.append("draws")
    if release in ("0.1.0", "0.2.0") and model.reading.differences:
        differing.append(f"the readings of its input by {release} and {__version__}")
    if differing:
        meant = (
            listing(f"{name}={x}" for name, x in model.first_defaults.items()) if release == "0.1.0" else ""
        )
        raise InputError(
            f"The checkpoint {checkpoint} is of another fit ({listing(differing)} differ). "
            "Delete it or choose another path."
            + (f" Release 0.1.0 made it, whose default was {meant}." if meant else "")
        )
    job = dataclasses.replace(job, chains=chains, segments=segments)
    if release != __version__:
        _other_release(release, f"The draws in {checkpoint}")
        job.take_over()
    return job


def _finish(model: Definition, settings: Settings, job: Job) -> Trace:
    results, plan, chain = job.results(), job.plan.of(job.chains[0]), job.chains[0]
    steps, settings = plan.steps, dataclasses.replace(settings, sweeps=chain.sweeps or settings.sweeps)
    draws = {name: np.stack([result.draws[name] for result in results]) for name in results[0].draws}
    stats = {name: np.stack([result.stats[name] for result in results]) for name in results[0].stats}
    record: dict[str, Any] = {"steps": plan.names} | model.searched(steps[0].target)
    record["cpu_seconds"] = sum(c.seconds for c in job.chains)
    if plan.most:
        chosen = {"sweeps": settings.sweeps // 2**chain.doublings, "doublings": chain.doublings}
        record["warm_up"] = chosen | {"most": plan.most, "tempering": chain.reserve}
    trace = _trace(model, steps[0].graph, settings, draws, dataset(stats, None), record)
    return dataclasses.replace(trace, chains=job.chains)


def _nuts(model: Definition, settings: Settings, workers: Workers, progressbar: bool) -> Trace:
    graph = model.view()
    keep = _kept(model, graph, settings)[0]
    target, seed = model.sampler(graph)[0], _seed(model, settings)
    states = (state for state, _ in _starts(graph, target, seed, settings.chains))
    starts = [{name: state[name] for name in graph.free} for state in states]
    started = time.process_time()
    trace = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=workers.local_size,
        mp_ctx=workers.mp_ctx,
        random_seed=seed,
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
    record |= model.searched(target)
    return _trace(model, graph, settings, draws, trace["sample_stats"].to_dataset(), record)


def _trace(
    model: Definition, graph: Graph, settings: Settings, draws: Arrays, stats: Any, record: Any
) -> Trace:
    flat = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    derived = graph.derived(flat, skip=set(model.latent) - set(settings.var_names))
    shape = next(iter(draws.values())).shape[:2]
    draws = draws | {name: x.reshape(*shape, *x.shape[1:]) for name, x in derived.items()}
    groups = {"posterior": dataset(draws, graph.model), "sample_stats": stats}
    if observed := graph.observed():
        groups["observed_data"] = dataset(observed, graph.model, ())
    if fixed := {name: x for name, x in graph.fixed.items() if name not in draws}:
        groups["constant_data"] = dataset(fixed, graph.model, ())
    versions = {"panelbayes": __version__} | {n: version(n) for n in ("pymc", "arviz", "numba", "numpy")}
    record |= {"changes": model.changes(), "edits": model.edits(), "notes": model.notes, "versions": versions}
    return Trace(xr.DataTree.from_dict(groups), settings, record, [])
