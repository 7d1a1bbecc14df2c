"""The package's life on disk."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import panelbayes as pb

PACKAGE = Path(pb.__file__).parent
ROOT = Path(__file__).parents[1]


def test_every_public_name_resolves():
    assert all(getattr(pb, name) is not None for name in pb.__all__)


def test_two_fits_at_once_from_an_install_that_cannot_be_written(tmp_path):
    """Files stand where the cache folders would go, which stops root too. One process has no cache at all."""
    copy = shutil.copytree(PACKAGE, tmp_path / "panelbayes", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [copy, *(path for path in copy.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "blocked").touch()
    program = (
        "import panelbayes as pb; from tests import toy; print(pb.__file__);"
        "print(toy.sample().fit(100, random_seed=1, progressbar=False).summary().to_json())"
    )
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    children = [
        subprocess.Popen(
            [sys.executable, "-c", program],
            cwd=tmp_path,
            env=environment | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path / cache)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for cache in ("empty", "empty", "blocked")
    ]
    outputs = [child.communicate()[0] for child in children]
    assert [child.returncode for child in children] == [0, 0, 0]
    assert len(set(outputs)) == 1
    assert outputs[0].startswith(str(copy))


@pytest.mark.parametrize("pyenv", [False, True])
def test_the_search_for_a_python(tmp_path, pyenv):
    """python3 is too old. pyenv's stand-in logs its calls."""
    (tmp_path / "bin").mkdir()
    programs = {tmp_path / "bin" / "python3": "exit 1"}
    if pyenv:
        stand_in = 'echo "$@" >> ~/log; [ "$2" != venv ] || /bin/cp -r ~/.pyenv/versions/3.12.1 "$4"'
        programs[tmp_path / ".pyenv/versions/3.12.1/bin/python"] = stand_in
    for path, text in programs.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)
    (tmp_path / "bin" / "cat").symlink_to(shutil.which("cat"))
    command = [shutil.which("sh"), ROOT / "scripts" / "make-venv.sh", tmp_path / "venv"]
    environment = {"PATH": str(tmp_path / "bin"), "HOME": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, cwd=tmp_path)
    if pyenv:
        assert done.returncode == 0
        assert "--requirement requirements.txt" in (tmp_path / "log").read_text()
    else:
        assert done.returncode == 1
        assert "needs Python 3.12 or newer" in done.stderr
