"""Simulated registers: 8 years, 70 covariates, a fifth of wages missing, three components, two cores.

30,000 people are fitted to convergence. Larger registers get a short run, for time and memory.
Memory is the peak over all processes, shared pages counted once, the table of data included.
Arguments choose the parts: `converge`, `scaling`.
"""

import multiprocessing
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait

import numpy as np
import pandas as pd
import psutil

import panelbayes as pb
from benchmarks.harness import SCALE

COVARIATES = 70


def fit_register(people, options):
    warnings.simplefilter("ignore")
    preset = pb.simulation.Preset("male", "primary")
    coefficients = np.random.default_rng(0).normal(0, 0.02, COVARIATES)
    data = preset.simulate(people, 8, coefficients=coefficients, missing=0.2, random_seed=1)
    formula = "ln_wage ~ " + " + ".join(f"x{j + 1}" for j in range(COVARIATES))
    start = time.perf_counter()
    model = pb.WagePanel(formula, data, unit="person", time="year", entry="entry", components=3)
    fit = model.fit(**options, cores=2, random_seed=1, progressbar=False)
    seconds, summary = time.perf_counter() - start, fit.summary()
    sweeps = options["chains"] * (options["draws"] + options["tune"]) * options["sweeps"]
    errors = (summary["mean"] - preset.parameters) / summary["sd"]
    return {
        "seconds": seconds,
        "cpu_ms_per_sweep": 1e3 * fit.run.record["cpu_seconds"] / sweeps,
        "r_hat": summary["r_hat"].max(),
        "ess": summary["ess_bulk"].min(),
        "worst": summary["ess_bulk"].idxmin() if summary["ess_bulk"].notna().any() else "",
        "largest_z": errors.abs().max(),
    }


def watched(people, **options):
    """Fit in a fresh process, sampling the memory of it and its workers."""
    peak = 0
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        future = executor.submit(fit_register, max(500, int(people * SCALE)), options)
        while wait([future], timeout=0.5).not_done:
            try:
                memory = [child.memory_full_info() for child in psutil.Process().children(recursive=True)]
            except psutil.Error:
                continue
            peak = max(peak, sum(getattr(m, "pss", m.uss) for m in memory))
        return future.result() | {"peak_gb": peak / 1e9}


def main(parts=("converge", "scaling")):
    if "converge" in parts:
        result = watched(30_000, draws=max(10, int(1100 * SCALE)), tune=160, chains=4, sweeps=1)
        print(
            f"\n30,000 people; the targets are R-hat 1.01, ESS 400, 900 seconds and 2 GB\n"
            f"{pd.Series(result)}",
            flush=True,
        )
    if "scaling" in parts:
        print("\nTwo chains of 40 warm-up and 40 kept sweeps; the target is 12 GB")
        for people in 30_000, 150_000, 600_000:
            result = watched(people, draws=40, tune=40, chains=2, sweeps=1)
            shown = ("seconds", "cpu_ms_per_sweep", "peak_gb", "largest_z")
            print(f"{people:>7,} people:", *(f"{name} {result[name]:.4g}" for name in shown), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ("converge", "scaling"))
