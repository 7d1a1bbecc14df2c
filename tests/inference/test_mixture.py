import numpy as np
import pytest
from scipy import optimize, stats

from panelbayes.inference import hamiltonian, mixture, mixture_update
from tests import trials

Q = np.array([-1.0, 1.2, 0.7, 0.1, -0.3, 0.5, 1.1, 0.9])
LAW = mixture_update._law(Q)


def test_a_law_has_mean_zero_the_given_sd_and_ordered_scales():
    weights, means, scales = LAW
    assert weights @ means == pytest.approx(0, abs=1e-15)
    assert weights @ (means**2 + scales**2) == pytest.approx(np.exp(2 * Q[0]))
    assert np.diff(np.log(scales)) == pytest.approx(Q[-2:])


@pytest.mark.parametrize("noisy", [False, True])
def test_likelihood_labels_gradient_and_compression(noisy):
    rng = np.random.default_rng(0)
    noise = rng.lognormal(-4, 1, 20_000) * noisy
    values, given = (
        mixture.draw(rng, LAW, len(noise)) + rng.normal(0, noise**0.5),
        noise if noisy else mixture.NO_NOISE,
    )
    parts = LAW[0] * stats.norm.pdf(values[:, None], LAW[1], np.sqrt(LAW[2] ** 2 + noise[:, None]))
    assert mixture.log_likelihood(values, given, LAW) == pytest.approx(
        np.log(parts.sum(axis=1)).sum(), abs=1e-7
    )
    shares = np.bincount(mixture.draw_labels(rng, values, given, LAW)) / len(values)
    assert shares == pytest.approx((parts / parts.sum(axis=1, keepdims=True)).mean(axis=0), abs=0.012)

    points, gradient = mixture.compress(values, given), np.empty(len(Q))
    numeric = optimize.approx_fprime(Q, lambda q: mixture_update._likelihood(q, points, gradient), 1e-7)
    here = mixture_update._likelihood(Q, points, gradient)
    assert gradient == pytest.approx(numeric, abs=0.01)
    assert len(points) < len(values) / 20
    assert points[:, 2].sum() == pytest.approx(len(values))
    near = Q + 0.01 * rng.standard_normal(len(Q))
    exact = mixture.log_likelihood(values, given, mixture_update._law(near)) - mixture.log_likelihood(
        values, given, LAW
    )
    assert mixture_update._likelihood(near, points, gradient) - here == pytest.approx(exact, abs=0.3)


@trials.statistical
def test_hamiltonian_paths_bounce_off_bounds_and_hold_fixed_coordinates():
    rng, free = trials.rng(), np.array([True, True, False])
    precision = np.linalg.inv([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]])
    bounds, memory = (
        np.array([[0, -np.inf, -np.inf], [1.5, np.inf, np.inf]]),
        hamiltonian.new_memory(precision, free, 0),
    )
    draws = [np.array([1.0, 0.0, 7.0])]
    for _ in range(trials.size(10_000)):
        draws.append(
            hamiltonian.move(
                lambda q: (-q @ precision @ q / 2, -precision @ q), draws[-1], memory, bounds, rng, 1.6
            )[0]
        )
    mean = stats.truncnorm.mean(0, 1.5)
    assert np.mean(draws, axis=0) == pytest.approx([mean, 0.8 * mean, 7], abs=0.03)
    assert np.var(draws, axis=0)[0] == pytest.approx(stats.truncnorm.var(0, 1.5), abs=0.01)


def test_the_step_of_lone_leaps_recovers_from_a_spell_of_refusals():
    """Late in warm-up, twenty updates fail altogether. Else 4% of leaps fail at a step of 0.5."""
    memory = hamiltonian.new_memory(np.eye(1), np.ones(1, bool), 150)
    for call in range(150):
        refused = 1.0 if 40 <= call < 60 else min(1.0, 0.04 * (np.exp(memory["log_step"]) / 0.5) ** 3)
        hamiltonian.adapt(
            memory, hamiltonian.leap_surplus(1 - refused), lambda _: np.eye(1), np.ones(1, bool)
        )
    assert np.exp(memory["log_step"]) == pytest.approx(0.5, rel=0.02)
