"""Run benchmarks, each in a fresh process. Run nothing else meanwhile.

    python -m benchmarks [--commit REV] [--no-peers] [NAME [ARGUMENT ...]]

A benchmark's arguments are its parts, unless the top of its file says otherwise. An unknown part lists them.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ALL = ("factor", "volatility", "startup", "forecast", "sur", "particles", "register", "grouped", "wage")
BY_NAME_ONLY = ("calibration", "census", "defaults", "factor_coverage", "inequality", "survey")
ROOT = Path(__file__).parents[1]


def library_at(commit):
    """A folder with the package as it was. It is kept, and with it the compiled kernels."""
    git = ["git", "-C", str(ROOT)]
    found = subprocess.run([*git, "rev-parse", "-q", "--verify", f"{commit}^{{commit}}"], capture_output=True)
    if found.returncode:
        sys.exit(f"This repository has no commit {commit!r}.")
    digest = found.stdout.decode().strip()
    folder = ROOT / "build" / "commits" / digest
    if not folder.exists():
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output([*git, "archive", digest]))) as archive:
            archive.extractall(
                folder, [x for x in archive if x.name.startswith("panelbayes/")], filter="data"
            )
    return folder


def run(name, arguments, commit, peers):
    """Whether it ran to its end on the present library."""

    def call(library, **settings):
        environment = {f"PANELBAYES_BENCHMARK_{key.upper()}": str(x) for key, x in settings.items()}
        environment["PYTHONPATH"] = os.pathsep.join(map(str, (library, ROOT)))
        command = [sys.executable, "-P", "-m", f"benchmarks.{name}", *arguments]
        return subprocess.run(command, env=os.environ | environment).returncode == 0

    with tempfile.TemporaryDirectory() as speeds:
        if commit:
            library = library_at(commit)
            print(f"\n===== {name} at {commit}", flush=True)
            if not call(library, peers=0, write=speeds, commit=commit):
                print(
                    f"{name} stopped at {commit}. If it runs below, that commit lacks a feature that it uses."
                )
            print(f"\n===== {name} now", flush=True)
        return call(ROOT, peers=int(peers), read=speeds, commit=commit or "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    earlier = "run on the library of that commit first; tables of speeds gain a row for it"
    parser.add_argument("--commit", metavar="REV", help=earlier)
    parser.add_argument("--no-peers", action="store_true", help="leave out NUTS and JAGS")
    parser.add_argument("name", nargs="?", choices=[*ALL, *BY_NAME_ONLY])
    asked, arguments = parser.parse_known_args()
    if arguments and not asked.name:
        parser.error(f"name the benchmark that is to take {' '.join(arguments)}")
    names = [asked.name] if asked.name else ALL
    failed = [name for name in names if not run(name, arguments, asked.commit, not asked.no_peers)]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
