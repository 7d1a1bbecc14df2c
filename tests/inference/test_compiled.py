import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

import panelbayes as pb
from panelbayes.inference import compiled, linking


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
    assert len(list(copy.glob("__pycache__/panelbayes-kernels-*"))) == 1
    before = compiled.source_digest(copy)
    (copy / "cli.py").write_text("")
    assert compiled.source_digest(copy) == before
