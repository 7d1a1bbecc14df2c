"""JAGS through its command line (Debian: jags), one process for each chain."""

import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.harness import measure, scaled


def available():
    return shutil.which("jags") is not None


def sample(model, data, inits, names, draws=1000, tune=1000, modules=("glm",)):
    """The posterior of the monitored `names` as a Dataset, and the CPU seconds of warm-up and sampling.

    model: BUGS text. data: name -> array, with NaN for missing values and indices that start at 1.
    inits: one such mapping for each chain. Reading the data and compiling the model are timed in
    a run of their own and taken off, as compilation is for every other sampler.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, chains, seconds = Path(name), [], 0.0
        (folder / "model.bug").write_text(model)
        (folder / "data.R").write_text(_dump(data))
        setup = [f"load {module}" for module in modules]
        setup += ['model in "model.bug"', 'data in "data.R"', "compile, nchains(1)"]
        setup += ['parameters in "inits.R"', "initialize"]
        run = [f"adapt {tune // 2}", f"update {tune - tune // 2}", *(f"monitor {n}" for n in names)]
        run += [f"update {draws}", "coda *"]
        for chain, start in enumerate(inits):
            seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n'
            (folder / "inits.R").write_text(_dump(start) + seed)
            if chain == 0:
                compilation = _execute(folder, setup)
            seconds += max(_execute(folder, setup + run) - compilation, 0.01)
            chains.append(_read(folder, names))
    return xr.concat(chains, "chain").assign_coords(chain=range(len(chains))), seconds


def jags(model, data, inits, names, draws=1000, tune=1000, **options):
    """A result for `harness.show`."""
    posterior, seconds = sample(model, data, inits, names, scaled(draws), scaled(tune), **options)
    return measure(posterior, names, seconds)


def _execute(folder, commands):
    (folder / "script").write_text("\n".join([*commands, "exit", ""]))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(
        ["jags", "script"], cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    after, output = resource.getrusage(resource.RUSAGE_CHILDREN), done.stdout + done.stderr
    if done.returncode:
        raise RuntimeError(f"JAGS failed:\n{output[-2000:]}")
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _dump(arrays):
    """R's dump format, whose arrays are in column order."""
    lines = []
    for name, value in arrays.items():
        array = np.asarray(value, dtype=float)
        text = "c(" + ", ".join("NA" if np.isnan(x) else repr(x) for x in array.ravel("F").tolist()) + ")"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c({', '.join(map(str, array.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def _read(folder, names):
    """One chain. The elements of an array lie along one axis, labelled by their indices in JAGS."""
    index = pd.read_csv(folder / "CODAindex.txt", sep=r"\s+", names=["node", "first", "last"])
    values = np.loadtxt(folder / "CODAchain1.txt", usecols=1).reshape(len(index), -1)
    parts = index["node"].str.rstrip("]").str.partition("[")
    found = {}
    for name in names:
        own = (parts[0] == name).to_numpy()
        coords = {"draw": np.arange(values.shape[1]), f"{name}_index": list(parts[2][own])}
        found[name] = xr.DataArray(values[own].T, coords, list(coords))
    return xr.Dataset(found)
