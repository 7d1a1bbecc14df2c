"""JAGS through its command line (Debian: jags), one process for each chain."""

import resource
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr

from benchmarks.harness import measure, scaled


def available():
    return shutil.which("jags") is not None


def sample(model, data, inits, names, draws=1000, tune=1000):
    """The posterior of the monitored `names` as a Dataset, and the CPU seconds of sampling and compiling.

    model: BUGS text. data: name -> array, with NaN for missing values and indices that start at 1.
    inits: one such mapping for each chain. The clock starts once the model is compiled and initialised.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, chains, seconds = Path(name), [], np.zeros(2)
        (folder / "model.bug").write_text(model)
        (folder / "data.R").write_text(_dump(data))
        setup = ['model in "model.bug"', 'data in "data.R"', "compile, nchains(1)"]
        setup += ['parameters in "inits.R"', "initialize"]
        run = [f"adapt {tune // 2}", f"update {tune - tune // 2}", *(f"monitor {n}" for n in names)]
        run += [f"update {draws}"]
        for chain, start in enumerate(inits):
            seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain + 1}\n'
            (folder / "inits.R").write_text(_dump(start) + seed)
            seconds += _execute(folder, setup, run)
            chains.append(_read(folder, names))
    return xr.concat(chains, "chain").assign_coords(chain=range(len(chains))), seconds


def jags(model, data, inits, names, draws=1000, tune=1000):
    """A result for `harness.contest`."""
    posterior, seconds = sample(model, data, inits, names, scaled(draws), scaled(tune))
    return measure(posterior, names, seconds[0])


def _execute(folder, setup, run):
    """CPU seconds of `run` and of `setup`. Between them JAGS writes a file, which we watch for."""
    marker, before = folder / "ready.R", _children_seconds()
    marker.unlink(missing_ok=True)
    (folder / "script").write_text("\n".join([*setup, 'parameters to "ready.R"', *run, "coda *", "exit", ""]))
    with open(folder / "log", "w") as log:
        process = psutil.Popen(
            ["jags", "script"], cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )
        compilation = 0.0
        while process.poll() is None and not marker.exists():
            compilation = sum(process.cpu_times()[:2])
            time.sleep(0.02)
        if process.wait():
            raise RuntimeError(f"JAGS failed:\n{(folder / 'log').read_text()[-2000:]}")
    return _children_seconds() - before - compilation, compilation


def _children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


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
