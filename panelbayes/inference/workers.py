"""Where segments of chains run: in this process, on local processes, or on a dask cluster."""

import contextlib
import dataclasses
import multiprocessing
import os
import signal
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

import cloudpickle
from threadpoolctl import threadpool_limits

from panelbayes import machine, sizes
from panelbayes.errors import InputError, choice
from panelbayes.inference import threads
from panelbayes.inference.chains import Chain, Plan, Segment, advance

_SEGMENT_SECONDS = 1.0
_WINDOWS_WORKERS = 61  # the most that a process can wait for there
_inherited: list[Plan] = []  # in a local worker process
_unpacked = threading.local()  # in a dask worker's thread
_one_at_a_time = threading.Lock()  # BLAS has one limit for a process, and kernels hold the GIL anyway


class Pool(NamedTuple):
    size: int
    submit: Callable[[int, Chain], Any]  # the plan's position and a chain, to a future of `advance`


@dataclasses.dataclass(frozen=True)
class Workers:
    """BLAS runs on one thread everywhere, since the order of a sum changes its last digit."""

    cores: int | None = None
    mp_ctx: Any = None
    client: Any = None

    def __post_init__(self) -> None:
        if self.cores is not None:
            sizes.size("cores", self.cores)
        if isinstance(self.mp_ctx, str):
            choice("mp_ctx", self.mp_ctx, multiprocessing.get_all_start_methods())

    @property
    def local_size(self) -> int:
        if multiprocessing.current_process().daemon:  # such a process may not have children
            return 1
        wanted = self.cores or machine.cores()
        return min(wanted, _WINDOWS_WORKERS) if sys.platform == "win32" else wanted

    def open(
        self, plans: list[Plan], samples: list[Chain], chains: int
    ) -> contextlib.AbstractContextManager[Pool]:
        if self.client is not None:
            return _cluster(self.client, plans, chains)
        size = min(self.local_size, chains)
        each = self.local_size // size  # threads for a chain
        return _serial(plans, each) if size == 1 else _processes(plans, samples, (size, each), self.mp_ctx)


def _advance(plan: Plan, chain: Chain, each: int) -> tuple[Chain, Segment]:
    with threads.lend(each):
        return advance(plan, chain, _SEGMENT_SECONDS)


@contextlib.contextmanager
def _serial(plans: list[Plan], each: int) -> Iterator[Pool]:
    def submit(j: int, chain: Chain) -> Future:
        future: Future = Future()
        future.set_result(_advance(plans[j], chain, each))
        return future

    with threadpool_limits(1):
        yield Pool(1, submit)


@contextlib.contextmanager
def _processes(
    plans: list[Plan], samples: list[Chain], shape: tuple[int, int], mp_ctx: Any
) -> Iterator[Pool]:
    size, each = shape
    if mp_ctx is None or isinstance(mp_ctx, str):
        mp_ctx = multiprocessing.get_context(mp_ctx or ("fork" if sys.platform == "linux" else "spawn"))
    for plan, chain in zip(plans, samples, strict=True):  # compile once here, not in every worker
        spare = Chain.from_arrays(chain.to_arrays())
        for step, memory in zip(plan.of(chain).steps, spare.memory, strict=True):
            step.update(spare.state, memory, spare.rng, True)
    payload = plans if mp_ctx.get_start_method() == "fork" else cloudpickle.dumps(plans)
    machine.return_freed_memory()
    executor = ProcessPoolExecutor(size, mp_ctx, _start_worker, (payload,))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            executor.submit(int).result()
        yield Pool(size, lambda j, chain: executor.submit(_advance_inherited, j, chain, each))
    except BrokenProcessPool:
        raise RuntimeError(
            "A worker process died. It may have run out of memory; on macOS and Windows, a script must "
            "also call fit() under `if __name__ == '__main__':`. cores=1 uses no workers."
        ) from None
    finally:
        executor.shutdown(cancel_futures=True)


def _start_worker(payload: list[Plan] | bytes) -> None:
    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    _inherited[:] = cloudpickle.loads(payload) if isinstance(payload, bytes) else payload
    threadpool_limits(1)


def _advance_inherited(j: int, chain: Chain, each: int) -> tuple[Chain, Segment]:
    return _advance(_inherited[j], chain, each)


@contextlib.contextmanager
def _cluster(client: Any, plans: list[Plan], chains: int) -> Iterator[Pool]:
    try:
        import distributed
    except ImportError:
        raise InputError("client= needs dask.distributed: install the extra named 'dask'.") from None
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(f"No dask scheduler answers at {client!r}: {error}") from None
        elif not isinstance(client, distributed.Client):
            raise InputError(f"client must be a dask Client or a scheduler's address, not {client!r}.")
        with warnings.catch_warnings():
            # Tasks, unlike scattered data, are recomputed when the worker that holds them dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            packed = [client.submit(_pack, uuid.uuid4().hex, cloudpickle.dumps(p), pure=False) for p in plans]
            yield Pool(chains, lambda j, chain: client.submit(_advance_packed, packed[j], chain, pure=False))


def _pack(key: str, payload: bytes) -> tuple[str, bytes]:
    return key, payload


def _advance_packed(packed: tuple[str, bytes], chain: Chain) -> tuple[Chain, Segment]:
    if getattr(_unpacked, "key", None) != packed[0]:
        _unpacked.key, _unpacked.plan = packed[0], cloudpickle.loads(packed[1])
    with _one_at_a_time, threadpool_limits(1):  # the worker's other tasks get their BLAS threads back
        return advance(_unpacked.plan, chain, 2 * _SEGMENT_SECONDS)
