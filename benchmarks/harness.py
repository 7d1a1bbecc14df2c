"""Effective samples per CPU second, for our samplers and their peers in one run.

The figure is the smallest bulk ESS among the named variables. Warm-up and our own set-up count;
compilation does not. Run one benchmark as `python -m benchmarks.<name>`.
"""

import os
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import nutpie
import pandas as pd

from panelbayes.diagnostics.convergence import r_hat, scalars, summarise
from panelbayes.inference.assembly import starting_state

# PANELBAYES_BENCHMARK_SCALE=0.05 shortens every run, to see that the programs work.
SCALE = float(os.environ.get("PANELBAYES_BENCHMARK_SCALE", 1))


class Result(NamedTuple):
    seconds: float
    ess: float
    r_hat: float
    worst: str
    compilation: float  # seconds; ours is cached, and benchmarks/startup.py times it

    @property
    def speed(self):
        return self.ess / self.seconds


def scaled(count):
    return max(10, int(count * SCALE))


def measure(posterior, names, seconds, compilation=0.0):
    draws = scalars(posterior[list(names)])
    table = summarise(draws, 0.9).assign(r_hat=r_hat(draws))
    ess = table["ess_bulk"].fillna(0) if table["ess_bulk"].isna().all() else table["ess_bulk"]
    return Result(seconds, ess.min(), table["r_hat"].max(), ess.idxmin(), compilation)


def ours(model, names=None, draws=1000, tune=None, **options):
    """`model.fit` on one core. Without names, everything that the fit's summary reports."""
    options |= {"cores": 1, "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(**options | {"draws": 50, "tune": 30, "chains": 2})  # loads kernels and ArviZ
        start = time.process_time()
        fit = model.fit(scaled(draws), scaled(model.definition.tune if tune is None else tune), **options)
    seconds = time.process_time() - start
    posterior = fit.run.monitored() if names is None else fit.idata["posterior"].to_dataset()
    return measure(posterior, names or posterior.data_vars, seconds)


def nuts(graph, names, draws=1000, tune=1000, chains=2, compile_options=None, **options):
    """nutpie on any PyMC model, one chain at a time."""
    begun = time.process_time()
    compiled = nutpie.compile_pymc_model(graph, var_names=list(names), **(compile_options or {}))
    start = time.process_time()
    options |= {"chains": chains, "cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
    trace = nutpie.sample(compiled, draws=scaled(draws), tune=scaled(tune), **options)
    seconds = time.process_time() - start
    return measure(trace["posterior"].to_dataset(), names, seconds, start - begun)


def nuts_on_our_graph(model, names, **options):
    """nutpie on `model.graph`, from one of our own starting points."""
    graph = model.definition.view()
    state = starting_state(graph, model.definition.sampler(graph)[0], np.random.default_rng(1))
    start = {"initial_points": {name: state[name] for name in graph.free}, "jitter_rvs": set()}
    return nuts(model.graph, names, compile_options=start, **options)


def show(title, results, target=None):
    """Print results by name. The first is ours, and the ratio is its speed over each other's."""
    table = pd.DataFrame(
        [r._asdict() | {"ess_per_second": r.speed} for r in results.values()], index=list(results)
    )
    table["ours_over_this"] = table["ess_per_second"].iloc[0] / table["ess_per_second"]
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
    if target is not None:
        ratios = table["ours_over_this"].iloc[1:]
        verdict = "met" if ratios.min() >= target else "MISSED"
        print(f"Over the baseline, {ratios.idxmin()}: {ratios.min():.3g} times. Target {target}: {verdict}.")
    sys.stdout.flush()
