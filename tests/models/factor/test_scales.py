"""Scales of the loadings, and the default prior of a model with regional factors."""

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import trials
from tests.models.factor.panels import COLUMNS, assert_one_exact_step, fit, simulate

DATA = simulate((3, 3, 2, 3), 16, gaps=True, regions="baba")
LEARNED = {"loading_scale": pb.Prior("HalfNormal", sigma=0.5)}


def model(data=DATA, **options):
    return pb.DynamicFactor(data, **COLUMNS | {"region": "area"} | options)


def table(x, size):
    """Rows of `x` as series, in groups of `size`."""
    series, year = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame(
        {"country": series // size, "decile": series % size, "year": year, "growth": x.ravel()}
    )


@pytest.mark.parametrize(
    ("options", "scaled"),
    [
        ({}, True),
        ({"priors": {"error_pacf": 0.0}}, True),
        ({"regional": 0}, False),
        ({"priors": "paper"}, False),
        ({"priors": {"local_loading": pb.Prior("Normal", mu=0.5, sigma=0.1)}}, False),
        ({"region": None, "priors": LEARNED}, True),
        ({"priors": LEARNED | {"world_loading": 1.0}}, True),
        ({"priors": {"loading_scale": 0.3}}, True),
    ],
    ids=str,
)
def test_regional_factors_bring_scales_and_any_model_may_ask_for_them(options, scaled):
    found = model(**options, tempering=False)
    assert ("loading_scale" in found.graph.named_vars) == scaled
    assert_one_exact_step(found)


def test_results_read_loadings_times_scales():
    found = fit(model(), 20, 10, sweeps=1)
    posterior, loadings = found.idata["posterior"], found.factors(40)["world_loading"]
    product = posterior["world_loading"] * posterior["loading_scale"].sel(factor="world 1")
    np.testing.assert_allclose(abs(loadings.values.ravel()), abs(product.values.ravel()))
    shares = found.variance_shares()["regional"].sel(group="c1", series=2)
    np.testing.assert_allclose(shares, posterior["regional_share"].sel(series="c1 / 2"))


@trials.statistical
def test_with_more_series_than_periods_only_scales_keep_the_shares_true():
    rng = trials.rng()
    world = rng.normal(size=30)
    x = 0.5 * (world - world.mean()) / world.std() + np.sqrt(0.75) * rng.normal(size=(80, 30))
    plain = pb.DynamicFactor(table(x, 4), **COLUMNS, local=0, lags=0, error_lags=0)
    fits = [fit(variant, 200, sweeps=1) for variant in (plain, plain.variant(priors=LEARNED))]
    shares = [float(found.variance_shares()["world"].mean()) for found in fits]
    assert shares[0] > 0.35 and shares[1] == pytest.approx(0.25, abs=0.07)
    assert ["times the variance" in str(found.diagnose()) for found in fits] == [True, False]


def test_a_long_panel_of_few_series_is_not_told_of_scales():
    found = fit(model(simulate((3, 3), 200), region=None), 100, sweeps=1)
    assert "loading_scale" not in str(found.diagnose())


def test_regional_loadings_lean_to_what_groups_share_and_not_to_the_strongest_group():
    rng = np.random.default_rng(0)
    shared, own = rng.normal(size=(2, 2000))
    x = np.outer([1, -1, 0, 0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 0] + [0] * 7, shared) + rng.normal(size=(21, 2000))
    x[2:7] += 5 * own
    data = table(x, 7).assign(area=lambda d: d["country"] // 2)
    with pytest.warns(pb.DataWarning, match="one country only"):
        centre = model(data, world=0).priors["regional_loading"].parameters["mu"][:, 0]
    assert (centre[[0, 1, 7, 8]] * [1, -1, 1, 1] > 1).all() and abs(centre[2:7]).max() < 0.2
    assert not centre[14:].any()


@pytest.mark.parametrize("seed", range(4))
def test_the_lean_does_not_depend_on_the_order_of_the_series(seed):
    data = simulate((1,) * 6, 20, seed=seed, regions="aabbcc")
    turned = data.assign(country=-data["country"].str[1].astype(int))
    a, b = (model(x, local=0).priors["regional_loading"].parameters["mu"] for x in (data, turned))
    np.testing.assert_allclose(a, b[::-1])


@pytest.mark.parametrize("regional", [0, 1])
def test_the_choice_of_factors_keeps_the_scales_in_every_fit(regional):
    options = {"draws": 40, "tune": 10, "sweeps": 1, "chains": 1, "cores": 1, "progressbar": False}
    fits = pb.choose_factors(model(regional=regional), world=[0, 1], local=0, random_seed=1, **options).fits
    assert [sizes for sizes, found in fits.items() if "loading_scale" not in found.model.priors] == [
        (0, 0, 0)
    ]
