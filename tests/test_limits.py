"""What would take too long or too much memory is refused at once, and the machine's limits are known."""

import bz2
import gzip
import lzma
import os
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import threadpoolctl

import panelbayes as pb
from panelbayes import machine
from panelbayes.core import spool
from panelbayes.data import formulas
from panelbayes.inference import workers
from tests import toy

FRAME = pd.DataFrame({"x": [1.0, 2, 4, 8], "z": [3, 1, 2, 5], "g": list("uvuv")})


@pytest.mark.parametrize(
    "terms",
    [
        "I(9**9**9)",
        "I(x * I(9)**I(9)**I(9))",
        "I(x * abs(10**30)**10**30)",
        "I(x * power(10**99, 10**99))",
        "I(x + (1 << 10**10))",
        "poly(x, 10**6)",
        "bs(x, df=10**7)",
        "bs(x, 5, None, 900)",
        "x**999999999",
        "(x + z + g)**12",
        "*".join(f"I(x + {k})" for k in range(30)),
        "x + " * 30_000 + "x",
    ],
    ids=lambda terms: terms[:30],
)
def test_a_formula_that_would_run_for_minutes(terms):
    with pytest.raises(pb.InputError, match="limit is"):
        formulas.design(terms, FRAME)


@pytest.mark.parametrize(
    "terms", ["I(g * 10**9)", "I([1] * 10**10)", "I('%9999999999d' % x)", "I(I(g + g) * z)"]
)
def test_text_is_not_multiplied(terms):
    with pytest.raises(pb.InputError, match="text or a list"):
        formulas.design(terms, FRAME)


@pytest.mark.parametrize("terms", ["C(idcode)*C(year)", "C(idcode):C(floor(ttl_exp))", "C(idcode)"])
def test_a_design_that_is_too_wide(terms, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 4e9)
    with pytest.raises(pb.InputError, match=r"limit is.*C\(idcode\)"):
        pb.WagePanel(f"ln_wage ~ {terms}", pb.datasets.nlswork(), unit="idcode", time="year")


def zipped(content, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    return path.read_bytes()


def test_files_that_unpack_to_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "memory", lambda: 8e6)
    content, path = b"a,b\n" + b"1,2\n" * 300_000, tmp_path / "data"
    nested = b"a,b\n1,2\n"
    for _ in range(5):
        nested = gzip.compress(nested)
    wide = b"a,b\n" + b"," * 2000 + b"\n" + b"1,2\n" * 2000
    for packed in [
        *(m.compress(content) for m in (gzip, bz2, lzma)),
        zipped(content, path),
        content,
        nested,
        wide,
    ]:
        path.write_bytes(packed)
        with pytest.raises(pb.InputError, match="the limit is"):
            pb.read_table(path, separator=",")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["ZZ1"], book.active["A90000"] = "a", "b", 1
    book.save(path)
    with pytest.raises(pb.InputError, match="the limit is"):
        pb.read_table(path)


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """Lay out files as Linux does for a process inside a job inside a container."""
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    for name in "NSLOTS", *(name for name in os.environ if name.startswith("SLURM_")):
        monkeypatch.delenv(name, raising=False)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return lay_out


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step\n", "job/memory.max": "900000000\n", "job/step/memory.max": "max\n"}
        | {"cpu.max": "250000 100000\n", "job/cpu.max": "max 100000\n"},
        {"own": "5:memory:/job\n3:cpu,cpuacct:/elsewhere\n", "memory/job/memory.limit_in_bytes": "900000000"}
        | {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"},
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limits(control_groups, files):
    assert machine.cores() == 64
    control_groups(files)
    assert (machine.memory(), machine.cores(), workers.Workers().local_size) == (9e8, 3, 3)


def test_a_jobs_limits_and_those_of_windows(control_groups, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (7e8, -1))
    assert machine.memory() == 7e8
    with monkeypatch.context() as patch:
        patch.setattr("sys.platform", "win32")
        assert workers.Workers().local_size == workers.Workers(100).local_size == 61
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "512")
    assert (machine.memory(), machine.cores()) == (2**29, 6)
    monkeypatch.delenv("SLURM_MEM_PER_NODE")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "32")
    assert machine.memory() == 6 * 2**25
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "12")  # two tasks, which share the node's allocation
    assert machine.memory() == 12 * 2**25


def test_a_dask_worker_gets_its_blas_threads_back(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    inside = []
    monkeypatch.setattr(workers, "advance", lambda *_: inside.append(threads()))
    packed = "key", workers.cloudpickle.dumps(None)
    with threadpoolctl.threadpool_limits(2):
        before = threads()
        workers._advance_packed(packed, None)
        assert inside == [{1}] and threads() == before


def test_terms_come_back_by_point(monkeypatch):
    monkeypatch.setattr(spool, "_CELLS", 150)
    terms = np.random.default_rng(0).normal(size=(23, 2, 17))
    chunks = list(spool.by_points(terms))
    assert max(chunk.size for chunk in chunks) <= 150
    np.testing.assert_array_equal(np.concatenate(chunks, axis=2), terms.swapaxes(0, 1))


def test_the_memory_of_a_comparison_does_not_grow_with_the_draws():
    fit, peaks = toy.sample(600).fit(1000, cores=1, random_seed=1, progressbar=False), []
    whole = fit.model.definition.log_likelihood
    fit.model.definition.log_likelihood = lambda draws, rng: spool.by_points(
        next(whole({name: x[[s]] for name, x in draws.items()}, rng))[:, 0] for s in range(len(draws["mu"]))
    )
    for draws in 1000, 4000:
        tracemalloc.start()
        pb.compare({"a": fit}, draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_private_names_of_other_libraries_stay_in_one_place():
    homes = {
        "_default_transform": ["distributions.py"],
        "_lbllist|_fmtlist": ["stored.py"],
        "_tuned_stats": [],
    }
    sources = {path: path.read_text() for path in Path(pb.__file__).parent.rglob("*.py")}
    for name, expected in homes.items():
        assert [path.name for path, text in sources.items() if re.search(rf"\b({name})\b", text)] == expected
