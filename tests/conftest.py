import dataclasses
import os

import pytest

from tests import trials

for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def trial(request, monkeypatch):
    """Give every fit of a statistical test the seed and the length of the present trial."""
    from panelbayes.models import sampling

    marked = request.node.get_closest_marker("flaky") is not None
    trials.begin(request.node.execution_count - 1 if marked else None)
    plain = sampling.Settings

    def settings(*arguments):
        asked = plain(*arguments)
        return dataclasses.replace(
            asked, draws=trials.size(asked.draws), random_seed=trials.seed(asked.random_seed)
        )

    if marked:
        monkeypatch.setattr(sampling, "Settings", settings)
    yield
    trials.begin(None)
