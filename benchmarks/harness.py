"""Effective samples per CPU second, for our samplers and their peers in one run.

The figure is the smallest bulk ESS among the named variables. Warm-up and our own set-up count; compilation
does not. A run has a speed only if it has converged. Our side uses public names alone, so that it can run on
an earlier commit.
"""

import json
import math
import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import arviz as az
import numpy as np
import nutpie
import pandas as pd

# PANELBAYES_BENCHMARK_SCALE=0.05 shortens every run, to see that the programs work. __main__ sets the others.
SCALE = float(os.environ.get("PANELBAYES_BENCHMARK_SCALE", 1))
PEERS = os.environ.get("PANELBAYES_BENCHMARK_PEERS") != "0"
_READ, _WRITE, _COMMIT = (os.environ.get(f"PANELBAYES_BENCHMARK_{x}") for x in ("READ", "WRITE", "COMMIT"))

R_HAT_LIMIT, ESS_LIMIT = 1.05, 100
WARM_UP = 400  # of a peer: nutpie's own default
MINUTES = 3  # after which a peer is stopped


class Result(NamedTuple):
    seconds: float
    ess: float = math.nan
    r_hat: float = math.nan
    worst: str = ""

    @property
    def speed(self):
        return self.ess / self.seconds if self.r_hat < R_HAT_LIMIT and self.ess > ESS_LIMIT else math.nan


def scaled(count):
    return max(10, int(count * SCALE))


def warm_up():
    """The option for a fit: the model's own warm-up, unless the runs are shortened."""
    return {} if SCALE == 1 else {"tune": scaled(200)}


def cpu_seconds():
    """Of this process, and of its workers that have ended."""
    return sum(os.times()[:4])


def judged(table, seconds):
    ess = table["ess_bulk"].fillna(0) if table["ess_bulk"].isna().all() else table["ess_bulk"]
    return Result(seconds, float(ess.min()), float(table["r_hat"].max()), str(ess.idxmin()))


def measure(posterior, names, seconds):
    with warnings.catch_warnings(action="ignore"):  # of constant entries
        return judged(az.summary(posterior[list(names)], kind="diagnostics", round_to="none"), seconds)


def ours(model, names=None, draws=1000, seeds=(1,), **options):
    """`model.fit` on one core. Without names, everything that the fit's summary reports.

    Several seeds give the sums of their seconds and ESS, and the largest R-hat.
    """
    options, found = options | {"cores": 1, "progressbar": False}, []
    with warnings.catch_warnings(action="ignore"):
        model.fit(**options | {"draws": 50, "tune": 30, "chains": 2})  # loads kernels and ArviZ
        for seed in seeds:
            start = time.process_time()
            fit = model.fit(scaled(draws), random_seed=seed, **warm_up() | options)
            seconds, posterior = time.process_time() - start, fit.idata["posterior"].to_dataset()
            found.append(
                judged(fit.summary(), seconds) if names is None else measure(posterior, names, seconds)
            )
    seconds, ess, r_hat, worst = zip(*found, strict=True)
    return Result(sum(seconds), sum(ess), max(r_hat), worst[np.argmin(ess)])


def nuts(graph, names, draws=1000, tune=WARM_UP, chains=2, minutes=MINUTES, compile_options=None):
    """nutpie on any PyMC model, one chain at a time."""
    compiled = nutpie.compile_pymc_model(graph, var_names=list(names), **(compile_options or {}))
    start = time.process_time()
    options = {"chains": chains, "cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
    sampler = nutpie.sample(compiled, draws=scaled(draws), tune=scaled(tune), blocking=False, **options)
    try:
        trace = sampler.wait(timeout=60 * minutes * SCALE)
    except TimeoutError:
        seconds = time.process_time() - start
        sampler.cancel()
        return Result(seconds, worst="stopped")
    return measure(trace["posterior"].to_dataset(), names, time.process_time() - start)


def nuts_on_our_graph(model, names, **options):
    """nutpie on `model.graph`, from one of our own starting points."""
    from panelbayes.inference.assembly import starting_state

    graph = model.definition.view()
    state = starting_state(graph, model.definition.sampler(graph)[0], np.random.default_rng(1))
    start = {"initial_points": {name: state[name] for name in graph.free}, "jitter_rvs": set()}
    return nuts(model.graph, names, compile_options=start, **options)


def contest(title, own, peers=None):
    """Print our result beside those of the peers, which are functions by name, and of any earlier commit."""
    results, file = {"panelbayes": own}, quote(title, safe="")
    if _WRITE:
        Path(_WRITE, file).write_text(json.dumps(own))
    if _READ and Path(_READ, file).exists():
        results[f"panelbayes at {_COMMIT}"] = Result(*json.loads(Path(_READ, file).read_text()))
    show(title, results | {name: peer() for name, peer in (peers or {}).items() if PEERS})


def show(title, results):
    """Print results by name, with the first one's speed over each other's."""
    table = pd.DataFrame([r._asdict() | {"ess_per_second": r.speed} for r in results.values()], list(results))
    table["first_over_this"] = table["ess_per_second"].iloc[0] / table["ess_per_second"]
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='-')}")
    for name, seconds in table["seconds"][table["ess_per_second"].isna()].items():
        print(f"{name} did not converge in {seconds / 60:.1f} minutes.")
    print(end="", flush=True)


def read_table(folder, name, page):
    """One that is not bundled, and that a page of the manual describes."""
    if not (file := Path(folder, f"{name}.csv")).is_file():
        raise SystemExit(f"There is no {file}. It is not bundled: docs/{page}.md describes it.")
    return pd.read_csv(file)


def run_parts(parts, names):
    """Those that the command line names, or else all."""
    if unknown := set(names) - set(parts):
        raise SystemExit(f"No part is called {', '.join(sorted(unknown))}. There are: {', '.join(parts)}.")
    warnings.simplefilter("ignore")
    for name in names or parts:
        parts[name]()
