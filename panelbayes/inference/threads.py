"""The cores that chains leave over, lent to kernels that work through a large sample in pieces.

The pieces depend on the data alone, and their results are added in order, so the draws do not depend on the
number of threads.
"""

import contextlib
import contextvars
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class _Lent(threading.local):
    executor: ThreadPoolExecutor | None = None
    seconds = 0.0  # of CPU time, that other threads have worked for this one


_lent = _Lent()


@contextlib.contextmanager
def lend(count: int) -> Iterator[None]:
    """Let `total` use so many threads. They start when first needed, and none outlives this."""
    with ThreadPoolExecutor(count) if count > 1 else contextlib.nullcontext() as executor:
        usual, _lent.executor = _lent.executor, executor
        try:
            yield
        finally:
            _lent.executor = usual


def total[P](work: Callable[[P], Any], pieces: Sequence[P]) -> Any:
    """Do `work` on each piece, and add up the tuples that it returns, if any, field by field.

    Only what it does without the GIL, as in a `threaded` kernel, runs side by side.
    """
    if len(pieces) == 1:
        return work(pieces[0])

    def timed(piece: P) -> tuple[Any, float]:
        begun = time.thread_time()
        return context.copy().run(work, piece), time.thread_time() - begun

    sums, executor, context = None, _lent.executor, contextvars.copy_context()  # which has NumPy's errstate
    for result, seconds in (map if executor is None else executor.map)(timed, pieces):
        sums = result if sums is None else tuple(a + b for a, b in zip(sums, result, strict=True))
        _lent.seconds += 0.0 if executor is None else seconds
    return sums


def cpu_seconds() -> float:
    """A clock of this thread's work, and of what others have done for it."""
    return time.thread_time() + _lent.seconds
