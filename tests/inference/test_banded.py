import numpy as np
import pytest
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acovf

from panelbayes.inference import banded
from panelbayes.inference.linalg import draw_gaussian


def dense(band):
    lower = sum(np.diag(band[d:, d], -d) for d in range(band.shape[1]))
    return lower + np.tril(lower, -1).T


@pytest.mark.parametrize("width", [1, 2, 4, 7])
def test_a_banded_draw_is_the_dense_one(width):
    rng = np.random.default_rng(width)
    band, shift = rng.normal(size=(7, width)), rng.normal(size=7)
    band[:, 0] = 10
    precision = dense(band)
    noise = np.random.default_rng(1).standard_normal(7)[::-1]
    expected = np.linalg.solve(precision, shift) + np.linalg.solve(np.linalg.cholesky(precision).T, noise)
    assert banded.draw_banded(np.random.default_rng(1), band, shift)
    np.testing.assert_allclose(shift, expected)


@pytest.mark.parametrize("banded_form", [True, False])
def test_an_over_relaxed_step_keeps_the_law_and_overshoots(banded_form):
    rng, band = np.random.default_rng(0), np.array([[2.0, 0], [3, -1], [1.5, 0.8]])
    precision, count = dense(band), 20_000
    root = np.linalg.cholesky(precision)
    before, after = rng.normal(size=(count, 3)), np.empty((count, 3))  # both whitened
    for i, x in enumerate(np.linalg.solve(root.T, before.T).T):
        step = -precision @ x
        if banded_form:
            banded.draw_banded(rng, band.copy(), step, 0.8)
        else:
            draw_gaussian(rng, precision.copy(), step, 0.8)
        after[i] = root.T @ (x + step)
    expected = np.kron([[1, -0.8], [-0.8, 1]], np.eye(3))
    np.testing.assert_allclose(np.cov(np.c_[before, after].T), expected, atol=4.5 * (2 / count) ** 0.5)


def test_an_indefinite_precision_is_reported():
    assert not banded.draw_banded(np.random.default_rng(0), np.array([[1.0, 0], [1, 2]]), np.zeros(2))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_filters_give_the_stationary_law(order):
    pacf, x = np.array([[0.8, -0.5, 0.3][:order]]), np.random.default_rng(0).normal(size=(1, 8))
    filters = banded.ar_filters(pacf, True)
    precision = np.linalg.inv(linalg.toeplitz(arma_acovf(filters[0, -1], [1], 8)))
    np.testing.assert_allclose(dense(banded.ar_precisions(filters, 8)[0].T), precision, atol=1e-10)
    shocks, slope = np.empty((1, 8)), np.empty(8)
    banded.whiten(filters, 0, x, 0, shocks, 0)
    banded.whiten_transposed(filters, 0, shocks, 0, slope)
    np.testing.assert_allclose(slope, precision @ x[0])
    assert banded.shock_squares(filters, 0, x) == pytest.approx(x[0] @ precision @ x[0])
