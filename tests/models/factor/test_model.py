"""Input, invariance and results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import panelbayes as pb
from panelbayes.inference.graph import each
from panelbayes.models.factor import latents
from panelbayes.models.factor.target import parameters
from tests import trials
from tests.agreement import assert_agree
from tests.messages import told
from tests.models.factor import panels
from tests.models.factor.panels import COLUMNS, fit, simulate

DATA = simulate((4, 3), 14, gaps=True)


def model(data=DATA, **options):
    return pb.DynamicFactor(data, **COLUMNS | options)


@trials.fixture
def fitted():
    return fit(model(), 500)


@trials.fixture
def rotating():
    return fit(model(simulate((6, 6), 60, world=2), world=2), 200, sweeps=1)


@trials.statistical_as_long
@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), rate=st.floats(1e-4, 1e6), standardize=st.booleans())
def test_row_order_names_absent_rows_and_currency_change_nothing(seed, rate, standardize):
    other = DATA.dropna().sample(frac=1, random_state=trials.seed(seed))
    other = other.assign(growth=other["growth"] * rate, country="x" + other["country"])
    other["year"] = pd.to_datetime(other["year"].astype(str))
    a, b = (fit(model(d, standardize=standardize), 3, 0, chains=1, sweeps=1) for d in (DATA, other))
    np.testing.assert_allclose(a.variance_shares()["world"], b.variance_shares()["world"], atol=1e-6)
    np.testing.assert_allclose(a.forecast(2) * rate, b.forecast(2), rtol=1e-4)


@trials.statistical
def test_labels_that_sort_otherwise_give_the_same_posterior(fitted):
    other = fit(
        model(DATA.assign(country=DATA["country"].map({"c0": "z", "c1": "a"}), decile=-DATA["decile"])), 500
    )
    posterior = other.idata["posterior"].to_dataset().isel(series=slice(None, None, -1))
    assert_agree(fitted, xr.DataTree.from_dict({"posterior": posterior}), ["world_share", "local_share"])


def test_shares_add_up_and_are_the_graphs(fitted):
    shares = fitted.variance_shares()
    assert shares["world"].dims == ("chain", "draw", "group", "series")
    assert shares["world"].sel(group="c1", series=4).isnull().all()
    np.testing.assert_allclose(sum(shares.values()).sel(group="c0"), 1)
    own = shares["local"].sel(group="c1", series=2)
    np.testing.assert_allclose(own, fitted.idata["posterior"]["local_share"].sel(series="c1 / 2"))
    table = fitted.share_table()
    assert table.loc[2, ("c1", "local")] == "{:.1f} ({:.1f}, {:.1f})".format(
        *np.quantile(100 * own, [0.5, 0.16, 0.84])
    )
    assert table.loc[4, ("c1", "world")] == ""


def test_shares_are_those_of_the_stationary_law():
    found = fit(model(lags=2, error_lags=2), 1, 5, chains=1)
    layout, state = found.run.definition.layout, next(each(found.run.draws()))
    theta = parameters(layout, state)
    gains = [
        panels.arma_acovf(np.r_[1, -b], [1], 1)[0] for b in [*state["factor_ar"][:2], state["error_ar"][0]]
    ]
    parts = np.r_[theta.loadings[0] ** 2, theta.variance[0]] * gains
    np.testing.assert_allclose(found.variance_shares().to_dataarray()[:, 0, 0, 0, 0], parts / parts.sum())


@trials.statistical
def test_imputations_and_forecasts_follow_the_dense_law():
    state = next(each(fit(model(lags=2, error_lags=2), 1, 20, chains=1).run.draws()))
    fixed = model(lags=2, error_lags=2)
    found = fit(
        fixed.variant(priors={name: state[name] for name in fixed.priors}), 1000, 5, var_names="y_unobserved"
    )
    layout = found.run.definition.layout
    x = np.pad(layout.x, ((0, 0), (0, 3)), constant_values=np.nan)
    mean, covariance = panels.dense_law(layout, parameters(layout, state), x.shape[1])
    mean, covariance = panels.given(mean[-x.size :], covariance[-x.size :, -x.size :], x.ravel())
    rows = np.nonzero(np.isnan(x))[0]
    mean, sd = (
        layout.centre[rows, 0] + layout.scale[rows, 0] * mean,
        layout.scale[rows, 0] * np.diag(covariance) ** 0.5,
    )
    table = pd.concat([found.impute(draws=2000), found.forecast(3, draws=2000)]).sort_index()
    assert table.index[-1] == ("c1", 3, 2016)
    assert (np.abs(table["mean"] - mean) < 4.5 * sd / np.sqrt(2000)).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=4.5 / np.sqrt(4000))


@trials.statistical
def test_kept_latents_give_the_same_results_as_redrawn_ones(fitted):
    for names in ["factors"], ["factors", "y_unobserved"]:
        a, b = fitted.impute(), fit(model(), 500, var_names=names).impute()
        assert (np.abs(a["mean"] - b["mean"]) < 4.5 * a["sd"] * np.sqrt(2 / 1000)).all()


@trials.statistical_as_long
def test_alignment_keeps_fitted_values_and_sharpens_the_factors(rotating):
    layout, aligned = rotating.run.definition.layout, rotating.factors()
    theta, paths = latents.paths(rotating.run, 1000, rotating.run.generator(0))
    loadings = np.concatenate([aligned["world_loading"], aligned["local_loading"]], axis=-1)
    common = layout.common(theta.loadings, paths)
    np.testing.assert_allclose(layout.common(loadings, aligned["factors"].values), common, atol=1e-10)
    assert aligned["factors"][:, :2].std("sample").mean() < paths[:, :2].std(axis=0).mean()
    expected = layout.centre + layout.scale * np.median(common, axis=0)
    np.testing.assert_allclose(rotating.contributions()["world_and_local"], expected.ravel())


@trials.statistical_as_long
def test_the_plug_in_point_survives_signs_and_swaps(rotating):
    draws, rng = rotating.run.draws(), np.random.default_rng(0)
    scrambled = {name: x.copy() for name, x in draws.items()}
    flip, swap = rng.random((2, 400)) < 0.5
    scrambled["world_loading"][flip, :, 0] *= -1
    scrambled["world_loading"][swap] = scrambled["world_loading"][swap][..., ::-1]
    for name in "factor_constant", "initial_mean", "factor_pacf":
        scrambled[name][flip, 0] *= 1 if name == "factor_pacf" else -1
        scrambled[name][swap, :2] = scrambled[name][swap, 1::-1]
    a, b = (rotating.model.definition.plug_in(d) for d in (draws, scrambled))
    for name in a:
        np.testing.assert_allclose(a[name], b[name], atol=1e-8)
    row = pb.compare({"fit": rotating}).iloc[0]
    assert 0.7 < row["p_dic"] / row["p_loo"] < 1.3


def test_save_and_load(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.share_table(), fitted.share_table())
    pd.testing.assert_frame_equal(loaded.forecast(2, draws=50), fitted.forecast(2, draws=50))


def test_figures_shade_periods_and_keep_text_literal():
    quarters = pd.PeriodIndex.from_ordinals(DATA["year"] - 1900, freq="Q")
    found = fit(model(DATA.assign(country="$\\bad{" + DATA["country"] + "$", year=quarters)), 20, 5)
    figure = found.plot_contributions("$\\bad{c1$", shade=[("1996Q1", "1996Q3"), "1997Q2"])
    assert [len(ax.patches) for ax in figure.axes] == [2, 2, 2]
    for drawn in figure, *found.figures().values():
        drawn.draw_without_rendering()
    with pytest.raises(pb.InputError, match="Unknown group"):
        found.plot_contributions("c9")


def test_a_model_without_factors_has_results():
    found = fit(model(world=0, local=0, error_lags=0), 30, 5)
    assert (found.variance_shares()["idiosyncratic"].sel(group="c0") == 1).all()
    assert np.isfinite(found.forecast(2)).all().all() and np.isfinite(found.impute()).all().all()
    assert found.contributions()["world"].notna().all() and not found.figures()


def test_empty_series_are_dropped_and_those_seen_once_are_used():
    data = DATA.copy()
    data.loc[(data["decile"] == 4) | ((data["decile"] == 3) & (data["year"] != 2007)), "growth"] = np.nan
    with pytest.warns(pb.DataWarning, match="Dropped 1 series.*c0 / 4.*2 series seen once"):
        sparse = model(data)
    assert np.isfinite(fit(sparse, 20, 5).impute()).all().all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([DATA, DATA[:1]]), {}, "Duplicate country and decile and year"),
        (DATA.assign(growth=DATA["growth"].mask(DATA["decile"] == 4, 2.0)), {}, "constant.*c0 / 4"),
        (DATA.assign(growth=DATA["growth"].mask(DATA.index == 7, np.inf)), {}, "infinite in row 7"),
        (DATA.assign(growth=np.nan), {}, "blank in every row"),
        (DATA.assign(year=DATA["year"].mask(DATA.index == 7, 20019)), {}, "20019"),
        (DATA, {"value": "grwth"}, "Did you mean 'growth'"),
        (DATA, {"series": "country"}, "four different columns"),
        (DATA, {"world": -1}, "world must be"),
        (DATA, {"world": 8}, "more factors than there are series"),
        (DATA, {"local": 5}, "largest group"),
        (DATA, {"error_lags": 14}, "at least 15 periods"),
        (DATA, {"tempering": 1}, "2 or more rungs"),
        (DATA, {"lag": 2}, "Did you mean 'lags'"),
        (DATA, {"priors": {"error_pacf": 1.0}}, "strictly between -1 and 1"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(pb.InputError, match=message):
        model(data, **options)


def test_a_group_with_no_more_series_than_local_factors_is_named():
    lone = DATA[(DATA["country"] == "c0") | (DATA["decile"] == 1)]
    assert "In c1 there are no more series" in told(model, lone)
    assert told(model, lone, local=0) == told(model) == ""
