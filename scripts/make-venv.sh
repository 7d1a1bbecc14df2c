#!/bin/sh
# Build a virtual environment with the pinned packages, on the first Python of 3.12 or newer that is found.
set -eu
venv=$1

usable() {
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

candidates() {
    printf '%s\n' python3.13 python3.12 python3.14 python3 python
    for version in 3.13 3.12 3.14; do
        for python in "${PYENV_ROOT:-$HOME/.pyenv}/versions/$version"*/bin/python; do
            echo "$python"
        done
    done
    if command -v uv >/dev/null 2>&1; then
        uv python find --no-project --no-python-downloads '>=3.12' 2>/dev/null || true
    fi
}

if ! usable "$venv/bin/python"; then
    if [ -n "${PYTHON:-}" ]; then
        usable "$PYTHON" || { echo "PYTHON=$PYTHON is not Python 3.12 or newer with the venv module." >&2; exit 1; }
        python=$PYTHON
    else
        python=$(candidates | while IFS= read -r found; do
            if usable "$found"; then echo "$found"; break; fi
        done)
    fi
    if [ -z "$python" ]; then
        cat >&2 <<'END'
panelbayes needs Python 3.12 or newer, and none was found on PATH, in pyenv or through uv.
Install one, then run make again. Any of these will do:
    uv python install 3.13
    pyenv install 3.13
    apt install python3.12 python3.12-venv
    the installer from python.org
If it is somewhere else, run: make PYTHON=/path/to/python
END
        exit 1
    fi
    echo "Building $venv with $python"
    "$python" -m venv --clear "$venv"
fi
"$venv/bin/python" -m pip install --quiet --requirement requirements.txt
"$venv/bin/python" -m pip install --quiet --no-deps --no-build-isolation --editable .
