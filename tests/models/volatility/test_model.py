import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import panelbayes as pb
from tests import messages, trials
from tests.agreement import assert_agree
from tests.models.volatility.calibration import PRIORS, example

pytestmark = [
    messages.expects(*messages.ZERO_RETURNS),
    pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning"),
]
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}


@pytest.fixture(scope="module")
def simulated():
    rng, x = np.random.default_rng(0), np.zeros(400)
    z = (np.arange(400) % 5 == 0).astype(float)
    for t in range(1, 400):
        x[t] = 0.8 * x[t - 1] + 1.5 * z[t] + 0.25 * rng.normal()
    y = 0.5 * np.exp(x / 2) * rng.normal(size=400)
    y[[10, 11, 399]], y[20] = np.nan, 0.0
    return pd.DataFrame({"day": pd.bdate_range("2020-01-06", periods=400), "y": y, "z": z, "x": x})


@trials.fixture
def fit(simulated):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        model = pb.StochasticVolatility("y", simulated, regressors="z", time="day")
        return model.fit(400, 200, 2, var_names=["x"], **QUIET)


@trials.statistical
def test_the_truth_is_recovered_with_zero_and_missing_returns(fit, simulated):
    table = fit.summary()
    assert np.all(np.abs(table["mean"] - [0.8, 0.25, 0.5, 1.5]) < 3.5 * table["sd"])
    lower, upper = fit.volatility().quantile([0.025, 0.975], ["chain", "draw"]).values
    truth = 0.5 * np.exp(simulated["x"] / 2)
    assert ((lower < truth) & (truth < upper)).mean() > 0.85


@trials.statistical
def test_redrawn_paths_have_the_law_of_kept_ones(fit):
    draws, rng = fit.run.draws(), trials.rng()
    kept = fit.model.definition.paths(draws, rng)[:, 1:]
    redrawn = fit.model.definition.paths({name: x for name, x in draws.items() if name != "x"}, rng)[:, 1:]
    assert np.abs((kept.mean(axis=0) - redrawn.mean(axis=0)) / kept.std(axis=0)).max() < 0.25
    assert (redrawn.std(axis=0) / kept.std(axis=0)).mean() == pytest.approx(1, abs=0.02)


@trials.statistical
def test_compare_chooses_the_true_regressors(fit):
    plain = fit.model.variant(regressors=None).fit(100, 100, 2, **QUIET)
    found = pb.compare({"plain": plain, "weekly": fit}, draws=100)
    assert found["dic"].idxmin() == found["elpd_loo"].idxmax() == "weekly"


@trials.statistical
def test_one_step_ahead_likelihoods_equal_a_grid_filter():
    y, grid = np.array([0.4, -2.5, np.nan, 0.0, 1.2]), np.linspace(-9, 9, 1200)
    draws = {"phi": np.array([0.8]), "sigma": np.array([0.5]), "scale": np.array([0.7])}
    weights, expected = stats.norm.pdf(grid), []
    for value in y:
        weights = stats.norm.pdf(grid[:, None], 0.8 * grid, 0.5) @ weights
        weights /= weights.sum()
        if not np.isnan(value):
            weights *= stats.norm.pdf(value, 0, 0.7 * np.exp(grid / 2))
            expected.append(np.log(weights.sum()))
    (found,) = pb.StochasticVolatility(y).definition.log_likelihood(draws, trials.rng())
    np.testing.assert_allclose(found.mean(axis=0)[0], expected, atol=0.05)


@trials.statistical
def test_forecasts_follow_the_transition(fit):
    ahead, draws = fit.forecast(2, {"z": [0.0, 1.0]}, None), fit.idata["posterior"]
    x = 2 * np.log(ahead["volatility"] / draws["scale"])
    shocks = (x.sel(horizon=2) - draws["phi"] * x.sel(horizon=1) - draws["beta"].squeeze()) / draws["sigma"]
    assert stats.kstest(shocks.values.ravel(), "norm").pvalue > 0.001
    with pytest.raises(pb.InputError, match="future values"):
        fit.forecast(2)


def test_an_array_is_saved_and_loaded(tmp_path):
    fit = example().fit(20, 20, 1, **QUIET)
    fit.save(tmp_path / "fit.nc")
    assert "x" not in fit.idata["posterior"]
    assert pb.load(tmp_path / "fit.nc").volatility().identical(fit.volatility())


@trials.statistical_as_long
@settings(derandomize=True, max_examples=3, deadline=None)
@given(st.integers(0, 1000), st.sampled_from([0.01, 100.0, 7.3]))
def test_row_order_and_units_change_nothing(simulated, seed, rate):
    data = simulated.iloc[:50]
    other = data.sample(frac=1, random_state=seed).assign(y=lambda d: rate * d["y"])
    a, b = (
        pb.StochasticVolatility("y", d, time="day").fit(5, 0, 1, **QUIET).volatility() for d in (data, other)
    )
    np.testing.assert_allclose(rate * a, b, rtol=1e-4)


@pytest.mark.long
@trials.statistical
def test_gibbs_agrees_with_nuts_given_an_odd_prior_a_fixed_parameter_and_a_potential():
    priors = PRIORS | {"phi": 0.6, "scale": pb.Prior("Weibull", alpha=4, beta=1)}
    model = pb.StochasticVolatility(np.array([0.3, -2.0, np.nan, 0.0, 1.5, 0.2]), priors=priors)
    with model.graph as graph:
        pm.Potential("pull", -0.5 * ((graph["sigma"] - 0.8) / 0.2) ** 2)
    with pytest.warns(pb.SamplerWarning, match="correction"):
        gibbs = model.fit(600, 200, 2, var_names=["x"], **QUIET)
    assert_agree(
        gibbs, model.fit(700, 300, 2, sampler="nuts", var_names=["x"], **QUIET), ["sigma", "scale", "x"]
    )


@pytest.mark.parametrize(
    ("returns", "options", "message"),
    [
        (np.zeros(9), {}, "constant"),
        (np.ones((3, 3)), {}, "1-d array"),
        ([0.1, np.inf, 0.3, 0.2], {}, "infinite in row 1"),
        ([0.1, np.nan, 0.3], {}, "at least 3"),
        ("y", {}, "data is needed"),
        ([1.0, 2.0, 3.0], {"data": {"z": [1, 2]}}, "3 returns, but data has 2"),
        ([1.0, 2.0, 3.0], {"data": {"z": [1, 1, 1]}, "regressors": "z"}, "'z' is constant"),
        ([1.0, 2.0, 3.0], {"data": {"t": [1, 1, 2]}, "time": "t"}, "Duplicate t"),
    ],
)
def test_bad_input_names_its_cause(returns, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.StochasticVolatility(returns, **options)


@trials.statistical
def test_a_bounded_initial_state_is_respected_in_redrawn_paths():
    model = example().variant(priors={"x0": pb.Prior("Uniform", lower=2.9, upper=3.1)})
    draws = {name: np.full(30, x) for name, x in {"phi": 0.9, "sigma": 0.05, "scale": 1.0, "x0": 3.0}.items()}
    np.testing.assert_allclose(model.definition.paths(draws, trials.rng())[:, 1], 2.7, atol=0.25)


def test_a_fixed_start_overrides_the_stationary_one():
    model = example().variant(stationary=True)
    model.graph = pm.do(model.graph, {"x0": 2.0})
    (step, *_) = model.steps()
    assert step.correction is None
    assert step.target.law(np.array([[0.9, 0.3, 1.0]]))[0, :, 0].tolist() == [0.0, 2.0, 0.0]
