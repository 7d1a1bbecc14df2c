"""The memory and cores that this process may use, within the limits of a container or a cluster job."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from panelbayes.errors import InputError

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ASSUMED_MEMORY = 32e9  # where the system does not say, as on Windows


def memory() -> float:
    """In bytes: the least of the computer's memory and the limits on this process."""
    limits = [*_numbers("memory", "memory.max"), *_numbers("memory", "memory.limit_in_bytes")]
    limits += [2.0**20 * n for n in _from_scheduler("SLURM_MEM_PER_NODE")]
    processors = (_from_scheduler("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK") or [1])[0]
    limits += [2.0**20 * n * processors for n in _from_scheduler("SLURM_MEM_PER_CPU")]
    if sys.platform == "win32":
        return min([_ASSUMED_MEMORY, *limits])
    import resource

    soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    limits += [limit for limit in soft if limit != resource.RLIM_INFINITY]
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *limits])


def cores() -> int:
    """The least of the processors that this process may run on and its quotas of processor time."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits: list[float] = [allowed or 1, *_from_scheduler("SLURM_CPUS_PER_TASK", "NSLOTS")]
    for folder in _control_groups("cpu"):
        older = [word for name in ("quota", "period") for word in _words(folder / f"cpu.cfs_{name}_us")]
        words = _words(folder / "cpu.max") or older
        if len(words) == 2 and all(map(str.isdigit, words)):
            limits.append(int(words[0]) / int(words[1]))
    return max(1, math.ceil(min(limits)))


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse an allocation of `size` bytes that exceeds half of `memory()`."""
    if size > (limit := memory() / 2):
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB of memory; the limit is {limit / 1e9:,.1f} GB, "
            f"half of what this process may use. {advice}"
        )


def return_freed_memory() -> None:
    """glibc keeps freed arrays of under 32 MB for reuse, and a forked worker copies those that it reuses."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def _from_scheduler(*names: str) -> list[int]:
    values = (os.environ.get(name, "") for name in names)
    return [int(value) for value in values if value.isdigit() and int(value) > 0]


def _numbers(controller: str, name: str) -> list[float]:
    words = (word for folder in _control_groups(controller) for word in _words(folder / name))
    return [float(word) for word in words if word.isdigit()]


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's group and every group above it, in either version of Linux's control groups."""
    for line in _words(_MEMBERSHIP):
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / (names and controller) / part for part in (own, *own.parents))


def _words(path: Path) -> list[str]:
    with contextlib.suppress(OSError, ValueError):
        return path.read_text().split()
    return []
