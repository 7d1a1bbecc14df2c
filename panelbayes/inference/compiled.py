"""The decorators that compile kernels with Numba, and their cache on disk.

Numba checks only a kernel's own file, although the kernels and constants that it takes from other files
are compiled into it. So the cache's folder is named after all the sources that kernels are made from.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import InTreeCacheLocator

from panelbayes.inference import linking

# Casts for kernels. An unsigned index spares the test for a negative one, and a cast constant is no type of
# its own, for which the kernel that takes it would be compiled again.
unsigned: Any = np.uint64
signed: Any = np.int64
boolean: Any = np.bool_

_PACKAGE = Path(__file__).parents[1]
_WINDOWS_PATH = 259  # characters
LONGEST_ENTRY = 90  # characters that a cached kernel adds to the folder's path, while it is being written
_COMPILES = re.compile(
    rb"(?m)^@(?:kernel|threaded|borrowing|inlined|fused|reordering|summing|density_of|overload)\b"
)
_IMPORTS = re.compile(rb"^from panelbayes([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class Locator(InTreeCacheLocator):
    """Numba's own names for a cache's subfolders take 50 characters, which Windows cannot spare."""

    def __init__(self, function: Callable[..., Any], file: str) -> None:
        super().__init__(function, file)
        self._package = function.__module__.rpartition(".")[0]

    def get_cache_path(self) -> str:
        return os.path.join(str(cache_folder()), f"{zlib.crc32(self._package.encode()):08x}")


def kernel[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """Compile with Numba, cached on disk. Division by zero gives inf or NaN, as in NumPy."""
    usual = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"  # read now, so other code keeps its own cache
    try:
        options = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": True} | options
        return linking.njit(function, cache=cache_folder() is not None, **options)
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual


def threaded[F: Callable[..., Any]](function: F) -> F:
    """A kernel that releases the GIL, for `threads.total`."""
    return kernel(function, nogil=True)


def borrowing[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """A kernel that neither makes nor returns an array, and so need not count references to its views.

    Each count is an atomic instruction, and in a small kernel they cost more than the arithmetic.
    One that takes a generator is for other kernels only: called from Python, it would never release it.
    """
    return kernel(function, _nrt=False, **options)


def inlined[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """`borrowing`, and compiled into its callers."""
    return borrowing(function, forceinline=True, **options)


def fused[F: Callable[..., Any]](function: F) -> F:
    """`inlined`, and free to do a product and a sum in one instruction."""
    return inlined(function, fastmath={"contract"})


def reordering[F: Callable[..., Any]](function: F, **options: Any) -> F:
    """A kernel that is free to fuse, and to add in any order, so that its sums vectorise."""
    return kernel(function, fastmath={"reassoc", "contract"}, **options)


def summing[F: Callable[..., Any]](function: F) -> F:
    """Both `inlined` and `reordering`."""
    return reordering(function, forceinline=True, _nrt=False)


@functools.cache
def cache_folder() -> Path | None:
    """In NUMBA_CACHE_DIR, the package or the user's cache, whichever can hold it first. Else None."""
    own = _PACKAGE / "__pycache__"
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    name = f"panelbayes-{source_digest(_PACKAGE)}"
    for base in filter(None, [numba.config.CACHE_DIR, own, personal]):
        folder = Path(base).absolute() / name
        if sys.platform == "win32" and len(str(folder)) + LONGEST_ENTRY > _WINDOWS_PATH:
            continue
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            for stale in set(own.glob("panelbayes-*")) - {own / name}:
                shutil.rmtree(stale, ignore_errors=True)
            return folder
    return None


def source_digest(package: Path) -> str:
    """Of the files that hold kernels, and the files that those import."""
    sources = {path: path.read_bytes() for path in package.rglob("*.py")}
    chosen = {path for path, text in sources.items() if _COMPILES.search(text)}
    for module, names in [found for path in chosen for found in _IMPORTS.findall(sources[path])]:
        origin = package.joinpath(*module.decode().split("."))
        chosen |= {origin / f"{name}.py" for name in re.findall(r"\w+", names.decode())}
        chosen.add(origin.with_suffix(".py"))
    return hashlib.sha256(b"".join(sources[path] for path in sorted(chosen & set(sources)))).hexdigest()[:10]
