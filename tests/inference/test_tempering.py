import numpy as np
import pytest

from panelbayes.inference import tempering


def log_likelihood(x):
    """Two narrow modes, far apart, holding a quarter and three quarters of the mass."""
    return np.logaddexp(np.log(0.25) - 50 * (x + 3) ** 2, np.log(0.75) - 50 * (x - 3) ** 2)


def test_a_tuned_ladder_weighs_separate_modes_rightly():
    rng, ladder = np.random.default_rng(0), tempering.new_ladder(8, [0.001])
    ladder["powers"] = np.linspace(1, 0.001, 8).reshape(8, 1)  # badly spaced
    x, cold = np.full(8, -3.0), []
    for sweep in range(30_000):
        if sweep < 5000:
            tempering.tune_ladder(ladder)
        powers = ladder["powers"][np.argsort(ladder["order"]), 0]
        proposal = x + 0.25 * rng.normal(size=8) / np.sqrt(powers)
        gain = powers * (log_likelihood(proposal) - log_likelihood(x))
        x = np.where(-rng.exponential(size=8) < gain, proposal, x)
        rungs = tempering.Ladder(ladder["powers"], ladder["order"], ladder["swaps"])
        tempering.swap(rng, log_likelihood(x).reshape(8, 1), rungs)
        cold.append(x[ladder["order"][0]])
    cold = np.array(cold[5000:])
    assert (cold > 0).mean() == pytest.approx(0.75, abs=0.04)
    assert np.abs(cold).std() == pytest.approx(0.1, rel=0.05)
    assert np.ptp(tempering.acceptance(ladder)) < 0.12
    assert ladder["powers"][0, 0] == 1 and ladder["powers"][-1, 0] == pytest.approx(0.001)
