import numpy as np
import pytest
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acovf

from panelbayes.inference import banded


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
