"""Statistical tests, and how a chance failure is told from a real one.

A seed does not fix a chain across processors, so each such test is a fresh trial on every machine. A test
marked `statistical` that fails an assertion is run again, up to twice, with independent random numbers and
three times the draws or replicates. It fails only if all three runs do. A real error shows more clearly in
the larger runs, while a test that errs once in a hundred trials errs thrice once in a million.

PANELBAYES_TRIAL=k moves every statistical test to other random numbers.
"""

import functools
import os

import numpy as np
import pytest

statistical = pytest.mark.flaky(reruns=2, only_rerun=["AssertionError", "Failed"])
# For a test that a longer chain would not sharpen, such as one that follows two chains draw by draw.
statistical_as_long = pytest.mark.flaky(reruns=2, only_rerun=["AssertionError", "Failed"], larger=False)

_LARGER = 3
current = {"shift": 0, "factor": 1}


def begin(attempt=None, larger=True):
    """Attempt 0 is a statistical test's first run, and None any other test."""
    elsewhere = 0 if attempt is None else 3 * int(os.environ.get("PANELBAYES_TRIAL", 0)) + attempt
    current.update(shift=100_003 * elsewhere, factor=_LARGER if attempt and larger else 1)


def seed(base=0):
    return base + current["shift"]


def size(count):
    return count * current["factor"]


def rng(base=0):
    return np.random.default_rng(seed(base))


def fixture(function):
    """Like a module's fixture, but made afresh for the runs that are to be independent."""
    made = {}

    @functools.wraps(function)
    def cached(**fixtures):
        if (trial := tuple(current.values())) not in made:
            made[trial] = function(**fixtures)
        return made[trial]

    return pytest.fixture(cached)
