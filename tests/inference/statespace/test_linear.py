"""The core on a linear Gaussian model, against the dense joint Gaussian and a Kalman smoother."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from panelbayes.inference.graph import Graph
from panelbayes.inference.statespace import gaussian, posterior, shear, steps
from panelbayes.inference.statespace.observation import density_of
from panelbayes.inference.statespace.prior import path_variable
from panelbayes.inference.statespace.space import Space
from panelbayes.inference.statespace.target import PathTarget
from tests import trials

PHI, SIGMA, BETA, LOADING = np.array([0.9, -0.5]), np.array([0.4, 0.7]), np.array([0.3, -0.2]), (1.0, 0.6)
Y = np.array([np.nan, 0.5, 1.9, np.nan, 2.4, 0.3, 1.1])
FIXED = {"phi": PHI, "sigma": SIGMA, "beta": BETA}


class Linear(NamedTuple):
    y: np.ndarray


@density_of(Linear)
def linear(data, rows, h, value, slope, information):
    for s in range(len(rows)):
        seen = not np.isnan(data.y[rows[s]])
        error = data.y[rows[s]] - LOADING[0] * h[s, 0] - LOADING[1] * h[s, 1] if seen else 0.0
        value[s] = seen * -0.5 * (error**2 + np.log(2 * np.pi))
        for i in range(slope.shape[1]):
            slope[s, i] = LOADING[i] * error
            for j in range(2):
                information[s, i, j] = seen * LOADING[i] * LOADING[j]


@pytest.fixture(scope="module", autouse=True)
def uncached():
    """A kernel cached for `Linear` would make its whole cache unreadable outside the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("numba.core.caching.Cache.save_overload", lambda *arguments: None)
        yield


@pytest.fixture(scope="module")
def setting():
    space = Space(np.array([0, 7]), 2, np.arange(2), np.ones((7, 2)), np.arange(2))
    with pm.Model(coords={"cell": range(6), "state": range(2)}) as model:
        x0 = pm.Normal("x0", 0, 1, shape=(1, 2))
        path_variable(space, x0, *(pm.Data(name, x) for name, x in FIXED.items()), ("cell", "state"))
    graph = Graph(model, model.named_vars, FIXED)
    return graph, PathTarget(graph, space, Linear(Y), np.zeros((7, 2)), 0.5)


@pytest.fixture(scope="module")
def kalman():
    matrices = {"design": [LOADING], "obs_cov": [[1.0]], "transition": np.diag(PHI), "selection": np.eye(2)}
    smoother = KalmanSmoother(1, 2, state_cov=np.diag(SIGMA**2), state_intercept=BETA[:, None], **matrices)
    smoother.bind(Y[:, None].copy())
    smoother.initialize_known(np.zeros(2), np.eye(2))
    return smoother.smooth()


@trials.statistical
@pytest.mark.parametrize("name", steps.PATH_SAMPLERS)
def test_path_samplers_equal_the_kalman_smoother(setting, kalman, name):
    graph, target = setting
    step, rng = steps.sweep(graph, target, name, 4)[0], trials.rng()
    state = graph.fixed | target.start(rng)
    memory, paths = step.new_memory(state, 0), []
    for _ in range(trials.size(8000 if name == "bootstrap" else 1600)):
        step.transition(state, memory, rng, False)
        paths.append(target.path(state))
    scores = (np.array(paths) - kalman.smoothed_state.T) / np.sqrt(np.diagonal(kalman.smoothed_state_cov))
    for centred in scores, scores**2 - 1:
        batches = centred.reshape(40, -1, 7, 2).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(40)
        assert np.all(np.abs(batches.mean(axis=0)) < 4.5 * error)
        assert error.max() < 0.08


@trials.statistical
def test_one_step_ahead_likelihoods_equal_the_kalman_filter(setting, kalman):
    target = setting[1]
    (found,) = posterior.one_step_ahead(target, {n: x[None] for n, x in FIXED.items()}, 400, trials.rng())
    np.testing.assert_allclose(found[0], kalman.llf_obs, atol=0.02)


def test_peis_recovers_a_gaussian_likelihood_from_flat_sites(setting):
    target = setting[1]
    law, space = target.law(target.space.theta(FIXED)), target.space
    found = steps.regressed_sites(target.data, law, space.flat_sites(), space.cells, trials.rng())
    for fitted, exact in zip(found, target.fit(law)[1], strict=True):
        np.testing.assert_allclose(fitted, exact, atol=1e-7)


def test_the_backward_filter_equals_the_dense_gaussian_with_a_constant_state():
    rng = np.random.default_rng(1)
    law = rng.uniform(0.3, 1.1, (5, 3, 2))
    law[0, gaussian.PHI], law[1:, :, 1] = 0.0, [1.0, 0.0, 0.0]
    half = rng.normal(size=(5, 2, 2))
    sites = gaussian.Sites(rng.normal(size=(5, 2)), half @ half.mT)
    spread = np.linalg.inv(np.eye(10) - np.diag(law[1:, gaussian.PHI].ravel(), -2))
    mean, covariance = (
        spread @ law[:, gaussian.DRIFT].ravel(),
        spread * law[:, gaussian.SD].ravel() ** 2 @ spread.T,
    )
    noise = np.einsum("rij,rs->risj", np.linalg.inv(sites.precision), np.eye(5)).reshape(10, 10)
    data = noise @ sites.shift.ravel()
    gain = covariance @ np.linalg.inv(covariance + noise)
    chain = gaussian.transport(law, sites)
    centre = gaussian.colour(*chain, np.zeros((5, 2)))
    root = np.array([(gaussian.colour(*chain, u.reshape(5, 2)) - centre).ravel() for u in np.eye(10)])
    np.testing.assert_allclose(centre.ravel(), mean + gain @ (data - mean), atol=1e-8)
    np.testing.assert_allclose(root.T @ root, covariance - gain @ covariance, atol=1e-8)
    evidence = stats.multivariate_normal.logpdf(data, mean, covariance + noise)
    evidence -= stats.multivariate_normal.logpdf(data, cov=noise)
    assert gaussian.backward(law, sites, chain, True, (0, 0)) == pytest.approx(evidence)


def test_the_shear_is_invertible_and_keeps_volume():
    rng = np.random.default_rng(2)
    basis, path = rng.normal(size=(3, 4, 4)) + 3 * np.eye(4), rng.normal(size=(3, 4))
    parts = shear.Shear(rng.normal(size=(3, 4)), basis, np.linalg.inv(basis), rng.normal(size=(3, 4, 4, 6)))
    np.testing.assert_allclose(shear.bend(parts, shear.bend(parts, path, False), True), path, atol=1e-9)
    nudged = [
        shear.bend(parts, path + e, False) - shear.bend(parts, path - e, False) for e in 1e-6 * np.eye(4)
    ]
    np.testing.assert_allclose(
        shear.jacobian(parts, path), np.stack(nudged, axis=2) / 2e-6, rtol=1e-5, atol=1e-6
    )
    np.testing.assert_allclose(np.linalg.det(shear.jacobian(parts, path)), 1.0)


@pytest.mark.parametrize("look_ahead", [True, False])
def test_the_branches_for_one_state_equal_the_general_kernels(look_ahead):
    """The general kernels get a second state that no site sees. The length passes several rescalings."""
    rng, rows = np.random.default_rng(3), 600
    law, u = rng.uniform(0.3, 1.1, (rows, 3, 2)), rng.normal(size=(rows, 2))
    law[0, gaussian.PHI], law[5, gaussian.SD], u[5] = 0.0, 0.0, 0.0
    shift, precision = np.zeros((rows, 2)), np.zeros((rows, 2, 2))
    shift[:, 0], precision[:, 0, 0] = rng.normal(size=rows), rng.lognormal(1, 3, rows)

    def results(n):
        own = [np.ascontiguousarray(x) for x in (law[..., :n], shift[:, :n], precision[:, :n, :n], u[:, :n])]
        sites = gaussian.Sites(*own[1:3])
        chain = gaussian.transport(own[0], sites, look_ahead)
        h = gaussian.colour(*chain, own[3])
        slope = gaussian.excess_slope(chain, sites, h, np.cos(h))
        evidence = gaussian.backward(own[0], sites, chain, look_ahead, (0,) * n)
        return np.r_[evidence, h[:, 0], gaussian.whiten(*chain, h)[:, 0], slope[:, 0]]

    np.testing.assert_allclose(results(1), results(2), rtol=1e-8, atol=1e-10)
