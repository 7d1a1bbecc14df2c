import dataclasses
import gc
import os
import sys

import pytest

for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("PYTENSOR_FLAGS", "traceback__limit=0")  # else every variable records its stack
gc.set_threshold(50_000, 20, 20)  # compilers leave millions of objects, which frequent collections would scan


@pytest.fixture(autouse=True)
def trial(request, monkeypatch):
    """In a statistical test, the library's seeds and the length of every fit are the trial's."""
    import numpy as np  # after the limits above

    from panelbayes.core import sampling
    from tests import trials

    marker, settings, generator = (
        request.node.get_closest_marker("flaky"),
        sampling.Settings,
        np.random.default_rng,
    )

    def longer(*arguments):
        asked = settings(*arguments)
        return dataclasses.replace(
            asked, draws=trials.size(asked.draws), random_seed=trials.seed(asked.random_seed)
        )

    def shifted(seed=None):
        ours = sys._getframe(1).f_globals["__name__"].startswith("panelbayes")
        return generator(trials.seed(seed) if ours and isinstance(seed, int) else seed)

    if marker is not None:
        trials.begin(request.node.execution_count - 1, marker.kwargs.get("larger", True))
        monkeypatch.setattr(sampling, "Settings", longer)
        monkeypatch.setattr(np.random, "default_rng", shifted)
    yield
    trials.begin()
