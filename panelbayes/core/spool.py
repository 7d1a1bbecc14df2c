"""A filter gives every period's term for one draw, and criteria need every draw of one period."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np

_CELLS = 500_000  # held in memory at once


def by_points(terms: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Turn (replicates, points) for each draw into (replicates, draws, points) for chunks of the points.

    What exceeds a few megabytes waits in a temporary file, so memory does not grow with draws x points.
    """
    source = iter(terms)
    first = next(source)
    (replicates, points), sizes = first.shape, []
    with tempfile.SpooledTemporaryFile(8 * _CELLS) as file:
        for block in itertools.batched(itertools.chain([first], source), max(1, _CELLS // first.size)):
            file.write(np.array(block, float).T.tobytes())  # point by point
            sizes.append(len(block))
        starts, width = np.cumsum([0, *sizes]), max(1, _CELLS // (replicates * sum(sizes)))
        for begin in range(0, points, width):
            chunk = np.empty((min(width, points - begin), replicates, starts[-1]))
            for start, size in zip(starts, sizes, strict=False):
                file.seek(8 * replicates * (start * points + begin * size))
                part = chunk[..., start : start + size]
                part[:] = np.frombuffer(file.read(part.nbytes)).reshape(part.shape)
            yield np.moveaxis(chunk, 0, 2)
