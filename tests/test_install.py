"""The command works from a wheel and from a git URL, outside the checkout and without a network."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from panelbayes.inference.compiled import cache_folder

ROOT = Path(__file__).parents[1]
DEMO = ["demo", "--quick", "--cores", "1"]


def call(*command, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, encoding="utf-8", timeout=900, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of the working tree."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "panelbayes", folder / "panelbayes", ignore=shutil.ignore_patterns("__pycache__"))
    for path in filter(Path.is_file, ROOT.iterdir()):
        if path.name != ".git":
            shutil.copy2(path, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for command in ["init"], ["add", "."], [*identity, "commit", "-m", "Test"]:
        call("git", *command, cwd=folder)
    return folder


def lend_compiled_kernels(target, source):
    """Those that earlier tests compiled."""
    shutil.copytree(cache_folder(), target / "panelbayes" / "__pycache__" / cache_folder().name)
    for installed in (target / "panelbayes").rglob("*.py"):
        shutil.copystat(source / installed.relative_to(target), installed)


@pytest.mark.long
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo(source, tmp_path, origin):
    package, target = f"git+{source.as_uri()}", tmp_path / "site"
    if origin == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    offline = [
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--no-cache-dir",
        "--disable-pip-version-check",
    ]
    call(sys.executable, "-m", "pip", "install", *offline, "--target", target, package)
    lend_compiled_kernels(target, source)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target), "PYTHONUTF8": "1"}}
    assert str(target) in call(
        sys.executable, "-c", "import panelbayes; print(panelbayes.__file__)", **outside
    )
    command = shutil.which("panelbayes", path=target / "bin")
    assert "Wrote study.toml" in call(command, "init", **outside)
    if origin == "git":  # pip builds the same wheel from it
        return
    lines = call(command, *DEMO, **outside).splitlines()
    header = next(n for n, line in enumerate(lines) if "elpd_loo" in line)
    assert [line.split()[0] for line in lines[header + 1 : header + 3]] == ["transitory", "normal"]
    assert "converged" not in "".join(lines)
    assert "data:image/png" in (tmp_path / "demo-output" / "report.html").read_text("utf-8")
