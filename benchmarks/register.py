"""Simulated registers: 8 years, 70 covariates, a fifth of wages missing, three components, two cores.

Memory is the peak over all processes, shared pages counted once, the table of data included. Arguments choose
the parts. `large` takes over half an hour, and runs only if it is named.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait
from functools import partial

import numpy as np
import pandas as pd
import psutil

import panelbayes as pb
from benchmarks.harness import SCALE, cpu_seconds, run_parts, scaled

COVARIATES = 70


def declare(people):
    """The truth, and a function that builds the model."""
    warnings.simplefilter("ignore")
    preset = pb.simulation.Preset("male", "primary")
    coefficients = np.random.default_rng(0).normal(0, 0.02, COVARIATES)
    data = preset.simulate(people, 8, coefficients=coefficients, missing=0.2, random_seed=1)
    formula = "ln_wage ~ " + " + ".join(f"x{j + 1}" for j in range(COVARIATES))
    columns = {"unit": "person", "time": "year", "entry": "entry"}
    return preset.parameters, partial(pb.WagePanel, formula, data, **columns, components=3)


def fit_register(people, options, extensions):
    """A fit whose R-hat is over 1.01 gets half of its first draws again, up to `extensions` times."""
    truth, build = declare(people)
    start, before, draws = time.perf_counter(), cpu_seconds(), options["draws"]
    fit = build().fit(**options, cores=2, random_seed=1, progressbar=False)
    for _ in range(extensions):
        if (r_hat := fit.summary()["r_hat"].max()) <= 1.01:
            break
        print(f"R-hat {r_hat:.4f} after {draws} draws and {time.perf_counter() - start:.0f} s", flush=True)
        fit = fit.extend(options["draws"] // 2, cores=2, progressbar=False)
        draws += options["draws"] // 2
    seconds, cpu, summary = time.perf_counter() - start, cpu_seconds() - before, fit.summary()
    sweeps = options["chains"] * (draws + options["tune"]) * options["sweeps"]
    errors = (summary["mean"] - truth) / summary["sd"]
    return {
        "draws": draws,
        "seconds": seconds,
        "cpu_ms_per_sweep": 1e3 * cpu / sweeps,
        "r_hat": summary["r_hat"].max(),
        "ess": summary["ess_bulk"].min(),
        "worst": summary["ess_bulk"].idxmin() if summary["ess_bulk"].notna().any() else "",
        "largest_z": errors.abs().max(),
    }


def watched(people, extensions=0, **options):
    """Fit in a fresh process, sampling the memory of it and its workers."""
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        future = executor.submit(fit_register, max(500, int(people * SCALE)), options, extensions)
        while wait([future], timeout=0.5).not_done:
            try:
                memory = [child.memory_full_info() for child in psutil.Process().children(recursive=True)]
            except psutil.Error:
                continue
            peak = max(peak, sum(getattr(m, "pss", m.uss) for m in memory))
        return future.result() | {"peak_gb": peak / 1e9}


def compile_kernels():
    watched(10_000 / SCALE, draws=2, tune=2, chains=2, sweeps=1)


def converge(people):
    compile_kernels()
    result = watched(people, extensions=3 * (SCALE >= 1), draws=scaled(1100), tune=160, chains=4, sweeps=1)
    print(f"\n{people:,} people, four chains\n{pd.Series(result).to_string()}", flush=True)


def scaling():
    compile_kernels()
    print("\nTwo chains, each of 40 warm-up and 40 kept sweeps, on two cores")
    for people in 30_000, 150_000, 600_000:
        result = watched(people, draws=40, tune=40, chains=2, sweeps=1)
        shown = ("seconds", "cpu_ms_per_sweep", "peak_gb", "largest_z")
        print(f"{people:>7,} people:", *(f"{name} {result[name]:.4g}" for name in shown), flush=True)


def threads():
    """One chain goes on from the same point with one core and with two, in turns."""
    people, draws, found = max(500, int(150_000 * SCALE)), scaled(100), []
    fit = declare(people)[1]().fit(2, tune=60, chains=1, sweeps=1, random_seed=1, progressbar=False)
    print(f"\n{draws} more sweeps of one chain of {people:,} people, with the set-up of `extend`")
    for cores in 1, 2, 1, 2:
        start = time.perf_counter()
        found.append(fit.extend(draws, cores=cores, progressbar=False).idata["posterior"].to_dataset())
        print(f"cores={cores}: {time.perf_counter() - start:.1f} s, same draws: {found[-1].equals(found[0])}")


PARTS = {"converge": partial(converge, 30_000), "large": partial(converge, 240_000)}
PARTS |= {"scaling": scaling, "threads": threads}

if __name__ == "__main__":
    run_parts(PARTS, sys.argv[1:] or [name for name in PARTS if name != "large"])
