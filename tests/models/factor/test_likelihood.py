"""The filter and the graph against a dense Gaussian and statsmodels."""

import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from panelbayes.inference.assembly import starting_state
from panelbayes.models.factor.kalman import Filter
from panelbayes.models.factor.target import parameters
from tests import messages, trials
from tests.models.factor.panels import coefficients, dense_law, given, simulate, tight

pytestmark = messages.expects(*messages.FEW_SERIES)

SIZES = [(1, 1, 1, 1), (2, 1, 2, 2), (1, 2, 4, 2), (0, 1, 1, 3), (1, 0, 0, 0), (0, 0, 1, 2)]
REGIONAL = [
    (2, 1, 2, 3, 2),
    (1, 1, 1, 1, 1),
    (0, 1, 3, 1, 1),
    (1, 0, 0, 1, 1),
]  # the last number is `regional`


def case(world, local, lags, error_lags, regional=0, **options):
    data = simulate((3, 2), 9, gaps=True)
    if regional:
        data = simulate((2, 1, 2, 2), 7, gaps=True, regions="baba")
        options |= {"region": "area", "regional": regional}
    model = tight(data, world=world, local=local, lags=lags, error_lags=error_lags, **options)
    graph = model.definition.view()
    state = starting_state(graph, model.definition.sampler(graph)[0], np.random.default_rng(0))
    return model, state, parameters(model.definition.layout, state)


def every_cut(layout):
    for parts in Filter(layout).splits:
        kalman = Filter(layout)
        kalman.splits = [parts]
        yield kalman


@pytest.mark.parametrize("sizes", SIZES + REGIONAL)
def test_filter_and_graph_equal_the_dense_gaussian(sizes):
    model, state, theta = case(*sizes, standardize=True)
    layout, x = model.definition.layout, model.definition.layout.x.ravel()
    mean, covariance = dense_law(layout, theta)
    seen = np.r_[np.zeros(len(mean) - x.size, bool), np.isfinite(x)]
    scale, centre = (
        np.broadcast_to(a, layout.x.shape).ravel()[np.isfinite(x)] for a in (layout.scale, layout.centre)
    )
    law = stats.multivariate_normal(
        centre + scale * mean[seen], np.outer(scale, scale) * covariance[np.ix_(seen, seen)]
    )
    expected = law.logpdf(layout.values.ravel()[np.isfinite(x)])
    first, *others = (kalman.log_likelihood(theta) for kalman in every_cut(layout))
    assert first.sum() == pytest.approx(expected, abs=1e-8)
    for by_period in others:
        np.testing.assert_allclose(by_period, first, atol=1e-8)

    filled = x.copy()
    filled[np.isnan(x)] = state["y_unobserved"]
    joint = stats.multivariate_normal(mean, covariance).logpdf(
        np.r_[np.ravel(state.get("factors", [])), filled]
    )
    terms = model.definition.view().terms(state)
    assert sum(terms.get(n, 0) for n in ("factors", "y_observed", "y_unobserved")) == pytest.approx(
        joint, abs=1e-7
    )


def test_each_period_equals_statsmodels_kalman_filter():
    model, _, theta = case(2, 1, 2, 2)
    layout, count, n = model.definition.layout, 4, 5
    blocks = [np.array([coefficients(r), [1, 0]]) for r in [*theta.factor_pacf, *theta.error_pacf]]
    transition, size = linalg.block_diag(*blocks), 2 * (count + n)
    shocks, drift = np.kron(np.r_[np.ones(count), theta.variance], [1, 0]), np.zeros(size)
    drift[: 2 * count : 2] = theta.constant
    design = np.zeros((n, size))
    np.put_along_axis(design, 2 * layout.columns, theta.loadings, axis=1)
    design[np.arange(n), 2 * (count + np.arange(n))] = 1
    errors = zip(blocks[count:], theta.variance, strict=True)
    before = linalg.block_diag(
        np.eye(2 * count), *(linalg.solve_discrete_lyapunov(a, np.diag([h, 0])) for a, h in errors)
    )
    kalman = KalmanFilter(n, size, design=design, transition=transition, selection=np.eye(size), tolerance=0)
    kalman["state_cov"], kalman["state_intercept"] = np.diag(shocks), drift
    kalman.bind(np.ascontiguousarray(layout.x.T))
    start = drift + transition @ np.r_[np.repeat(theta.initial_mean, 2), np.zeros(2 * n)]
    kalman.initialize_known(start, transition @ before @ transition.T + np.diag(shocks))
    np.testing.assert_allclose(Filter(layout).log_likelihood(theta), kalman.loglikeobs(), atol=1e-8)


@trials.statistical
@pytest.mark.parametrize("sizes", [*SIZES[1:4], REGIONAL[0], REGIONAL[3]])
def test_redrawn_latents_have_the_exact_conditional_law(sizes):
    model, _, theta = case(*sizes)
    layout, rng, count = model.definition.layout, trials.rng(), trials.size(3000)
    mean, covariance = dense_law(layout, theta)
    mean, covariance = given(
        mean, covariance, np.r_[np.full(len(mean) - layout.x.size, np.nan), layout.x.ravel()]
    )
    for kalman in every_cut(layout):
        draws = []
        for _ in range(count):
            factors, errors = kalman.draw(theta, rng)
            x = layout.common(theta.loadings, factors[:, layout.presample :]) + errors
            draws.append(np.r_[factors.ravel(), x[np.isnan(layout.x)]])
        white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / count)


@pytest.mark.parametrize("regions", [None, "abcde" * 40, np.arange(200) // 4], ids=["none", "few", "many"])
def test_the_state_of_a_wide_panel_does_not_grow_with_its_groups(regions):
    options = {} if regions is None else {"region": "area"}
    data = simulate([2] * 200, 20, gaps=True, regions=None if regions is None else list(regions))
    kalman = Filter(tight(data, **options).definition.layout)
    assert max(kalman._for_likelihood.size, kalman._for_draws.size) < 30 < kalman.splits[0].size


@trials.statistical
def test_the_graph_and_the_replicates_draw_from_the_same_law():
    model, state, theta = case(1, 1, 2, 2)
    fixed = model.variant(priors={name: state[name] for name in model.priors})
    layout, rng, count = model.definition.layout, trials.rng(), trials.size(1500)
    seen = np.isfinite(layout.x.ravel())
    mean, covariance = dense_law(layout, theta)
    mean, covariance = mean[-seen.size :][seen], covariance[-seen.size :, -seen.size :][np.ix_(seen, seen)]
    replicates = np.array([model.definition.replicate(state, rng).ravel()[seen] for _ in range(count)])
    for draws in replicates, fixed.definition.view().draw(["y_observed"], count, rng)["y_observed"]:
        white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 4.5 * np.sqrt(2 / count)
