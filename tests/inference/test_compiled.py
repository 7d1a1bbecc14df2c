import gc
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np

import panelbayes as pb
from panelbayes.inference import compiled, elementary, linking


def test_a_kernel_is_compiled_once_for_all_its_callers_and_constants_and_still_runs_from_python():
    inner = linking.njit(lambda x, k: x[k] + 1)
    outer = linking.njit(lambda x: inner(x, 0) * inner(x, 1))
    x = np.array([2.0, 4.0])
    assert outer(x) == 15.0 and gc.isenabled()
    if numba.version_info.short in linking._TESTED:
        assert len(inner._parts) == 1 and not inner.signatures
    assert inner(x, 1) == 5.0


def test_an_edit_to_a_kernel_reaches_its_cached_callers_in_other_files(tmp_path):
    copy = tmp_path / "panelbayes"
    shutil.copytree(Path(pb.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    head = "from panelbayes.inference.compiled import kernel\n"
    (copy / "outer.py").write_text(head + "from panelbayes.inner import f\n@kernel\ndef g(): return f()")
    (copy / "inner.py").write_text(head + "from panelbayes import plain\n@kernel\ndef f(): return plain.N")
    program = "from panelbayes.outer import g; print(g(), len(g.stats.cache_hits))"
    environment = {key: x for key, x in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def run(constant):
        (copy / "plain.py").write_text(f"N = {constant}")
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [run(1), run(1), run(2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    assert len(list(copy.glob("__pycache__/panelbayes-*"))) == 1
    before = compiled.source_digest(copy)
    (copy / "cli.py").write_text("")
    assert compiled.source_digest(copy) == before


def test_the_cache_of_every_kernel_fits_in_a_path_of_windows():
    for path in Path(pb.__file__).parent.rglob("*.py"):
        for name in re.findall(r"(?m)^ *@\w+\n *def (\w+)", path.read_text(encoding="utf-8")):
            entry = f"/{0:08x}/{path.stem}.{name}-999.py313.99.nbc.tmp.{0:016x}"
            assert len(entry) <= compiled.LONGEST_ENTRY, entry
    assert len(os.path.relpath(elementary.fast_exp._cache.cache_path, compiled.cache_folder())) == 8


def test_on_windows_a_folder_too_deep_for_the_cache_is_passed_over(tmp_path, monkeypatch):
    deep = tmp_path / ("x" * 160) / "panelbayes"
    deep.mkdir(parents=True)
    monkeypatch.setattr(compiled, "_PACKAGE", deep)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiled.cache_folder.__wrapped__().parent == deep / "__pycache__"
    monkeypatch.setattr(compiled, "sys", SimpleNamespace(platform="win32"))
    assert compiled.cache_folder.__wrapped__().parent == tmp_path
