import numpy as np
import pytest

from panelbayes.inference.elementary import fast_exp, fast_log, single_exp


def test_exp():
    for reach, digits in (30, 1e-12), (96, 1e-6):
        x = np.linspace(-reach, reach, 501)
        assert [fast_exp(value) for value in x] == pytest.approx(np.exp(x), rel=digits, abs=0)
    assert 0 < fast_exp(-np.inf) < 1e-41


def test_exp_in_single_precision():
    x = np.linspace(-12, 0, 1001, dtype=np.float32)
    assert [single_exp(value) for value in x] == pytest.approx(np.exp(x.astype(float)), rel=2e-6, abs=0)
    assert single_exp(np.float32(0)) == 1 and 0 < single_exp(np.float32(-np.inf)) < 1e-30


def test_log():
    x = np.r_[np.geomspace(1e-299, 1e308, 2001), np.linspace(0.5, 2, 1001)]
    assert [fast_log(value) for value in x] == pytest.approx(np.log(x), rel=1e-15, abs=1e-15)
    assert fast_log(0.0) == -np.inf and fast_log(np.inf) == np.inf
    assert np.isnan([fast_log(-1.0), fast_log(np.nan)]).all()
