"""Student-t errors, leverage and a mean."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.inference.statespace import gaussian
from tests import messages, trials
from tests.agreement import assert_agree
from tests.models.volatility.calibration import MORE_PRIORS, OPTIONS, PRIORS, with_every_option

pytestmark = [
    messages.expects(*messages.ZERO_RETURNS),
    pytest.mark.filterwarnings("ignore::panelbayes.errors.ConvergenceWarning"),
]
QUIET = {"cores": 1, "progressbar": False, "random_seed": 0}
TRUTH = {"phi": 0.9, "sigma": 0.4, "scale": 0.5, "nu": 8.0, "leverage": -0.5}
MU = {"mu[Intercept]": 0.1, "mu[monday]": -0.3, "mu[lag(y)]": 0.3}


def table(periods):
    rng, x, y, monday = np.random.default_rng(0), 0.0, [0.0], (np.arange(periods) % 5 == 0).astype(float)
    for day in monday:
        error, shock = rng.multivariate_normal([0, 0], [[1, -0.5], [-0.5, 1]])
        y.append(0.1 - 0.3 * day + 0.3 * y[-1] + 0.5 * np.exp(x / 2) * np.sqrt(6 / rng.chisquare(8)) * error)
        x = 0.9 * x + 0.4 * shock
    y[101], y[-1] = np.nan, -2.5
    return pd.DataFrame({"y": y[1:], "monday": monday})


@pytest.fixture(scope="module")
def simulated():
    return table(1200)


@trials.fixture
def fit(simulated):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        model = pb.StochasticVolatility("y", simulated, errors="t", leverage=True, mean="monday + lag(y)")
        return model.fit(300, 150, 2, sweeps=1, var_names=["x"], **QUIET)


@trials.statistical
def test_the_truth_is_recovered(fit):
    found = fit.summary()
    assert ((found["mean"] - pd.Series(TRUTH | MU)).abs() < 3.5 * found["sd"]).all()


@pytest.mark.exhaustive
@trials.statistical
def test_a_long_series_pins_down_the_leverage(fit):
    found = fit.model.variant(data=table(10_000)).fit(200, 150, 2, sweeps=1, **QUIET).summary()
    assert ((found["mean"] - pd.Series(TRUTH | MU)).abs() < 3.5 * found["sd"]).all()
    assert found.loc["leverage", "sd"] < 0.04


def test_the_joint_move_has_the_graphs_density_and_its_slope():
    model, rng = with_every_option(), np.random.default_rng(0)
    step = model.steps()[0]
    target, first, gaps = step.target, step.target.start(rng), []
    groups, frame = step._setting(first, step.new_memory(first, 0))
    for _ in range(3):
        state = first | {name: x for name, x in target.start(rng).items() if name in step.changes}
        theta, h = target.space.theta(state), target.path(state)
        law, own = target.space.law(groups, theta), frame.at(theta[0])

        def height(h, law=law, own=own):
            return own.excess(law, h) + gaussian.log_sites(*own.sites, h)

        terms = step.graph.terms(state)
        gaps.append(terms["x0"] + terms["x"] + terms["y"] - height(h) - gaussian.log_transitions(law, h))
        way = 1e-6 * rng.normal(size=h.shape)
        assert height(h + way) - height(h - way) == pytest.approx(2 * np.vdot(own.slope(law, h), way), 1e-5)
    assert np.ptp(gaps) < 1e-8


@trials.statistical
def test_redrawn_paths_have_the_law_of_kept_ones(fit):
    draws, model = fit.run.draws(), fit.model.definition
    kept = model.paths(draws, trials.rng())[:, 1:]
    redrawn = model.paths({name: x for name, x in draws.items() if name != "x"}, trials.rng())[:, 1:]
    assert np.abs((kept.mean(axis=0) - redrawn.mean(axis=0)) / kept.std(axis=0)).max() < 0.35
    assert (redrawn.std(axis=0) / kept.std(axis=0)).mean() == pytest.approx(1, abs=0.02)


@trials.statistical
def test_forecasts_carry_the_last_return_into_the_mean_and_the_volatility(fit):
    ahead, draws = fit.forecast(3, {"monday": [1.0, 0.0, 0.0]}, None), fit.run.draws()
    sd, y = (ahead[name].values.reshape(-1, 3) for name in ("volatility", "returns"))
    x = np.column_stack([draws["x"][:, -1], 2 * np.log(sd / draws["scale"][:, None])])
    shocks = (x[:, 1:] - draws["phi"][:, None] * x[:, :-1]) / draws["sigma"][:, None]
    mu = draws["mu"]
    errors = (y - mu[:, :1] - mu[:, 1:2] * [1, 0, 0] - mu[:, 2:] * np.insert(y[:, :2], 0, -2.5, axis=1)) / sd
    unit = np.sqrt(draws["nu"] / (draws["nu"] - 2))[:, None]
    assert stats.kstest(stats.t.cdf(errors * unit, draws["nu"][:, None]).ravel(), "uniform").pvalue > 0.001
    assert np.corrcoef(errors[:, 0], shocks[:, 1])[0, 1] == pytest.approx(draws["leverage"].mean(), abs=0.15)
    assert shocks[:, 0].mean() > 0.5


@trials.statistical
def test_an_imputed_return_is_centred_on_its_mean_and_its_leverage(fit, simulated):
    draws, row = fit.run.draws(), fit.imputations().iloc[0]
    x = draws["x"][:, 100:102]
    pull = draws["leverage"] * (x[:, 1] - draws["phi"] * x[:, 0]) / draws["sigma"]
    mean = draws["mu"] @ [1, 1, simulated["y"][99]] + draws["scale"] * np.exp(x[:, 0] / 2) * pull
    assert row["mean"] == pytest.approx(mean.mean(), abs=4 * row["sd"] / np.sqrt(len(x)))


@trials.statistical
def test_checks_and_criteria_prefer_the_true_options(fit):
    plain = pb.StochasticVolatility("y", fit.model.data).fit(100, 100, 2, **QUIET)
    found = pb.compare({"plain": plain, "true": fit}, draws=50)
    assert found["dic"].idxmin() == found["elpd_loo"].idxmax() == "true"
    feature = "Autocorrelation of returns at lag 1"
    assert [x.predictive_check().table["reproduced"][feature] for x in (plain, fit)] == [False, True]


@trials.statistical
@pytest.mark.parametrize("errors", ["normal", "t"])
def test_one_step_ahead_likelihoods_equal_a_grid_filter(errors):
    y, grid = np.array([np.nan, 0.4, -2.5, 1.5, np.nan, 0.0, 1.2]), np.linspace(-9, 9, 400)
    factors = stats.invgamma.ppf((np.arange(60) + 0.5) / 60, 2.5, scale=1.5) if errors == "t" else [1.0]
    plain = stats.norm.pdf(grid[:, None], 0.8 * grid, 0.8)
    weights, expected = plain @ stats.norm.pdf(grid), []
    for value in y:
        weights /= weights.sum()
        if np.isnan(value):
            weights = plain @ weights
            continue
        parts = []
        for sd in 0.7 * np.outer(np.sqrt(factors), np.exp(grid / 2)):
            moved = stats.norm.pdf(grid[:, None], 0.8 * grid - 0.8 * 0.6 * (value - 0.2) / sd, 0.8 * 0.8)
            parts.append(moved @ (weights * stats.norm.pdf(value, 0.2, sd)) * (grid[1] - grid[0]))
        weights = np.mean(parts, axis=0)
        expected.append(np.log(weights.sum()))
    values = {"phi": 0.8, "sigma": 0.8, "scale": 0.7, "leverage": -0.6, "mu": [0.2]}
    draws = {name: np.array([x]) for name, x in (values | ({"nu": 5.0} if errors == "t" else {})).items()}
    model = pb.StochasticVolatility(y, errors=errors, leverage=True, mean="1")
    (found,) = model.definition.log_likelihood(draws, trials.rng())
    np.testing.assert_allclose(found.mean(axis=0)[0], expected, atol=0.07)


@pytest.mark.exhaustive
@trials.statistical
def test_gibbs_agrees_with_nuts_given_an_odd_prior_and_a_fixed_parameter():
    priors = PRIORS | MORE_PRIORS | {"phi": 0.6, "mu": pb.Prior("Laplace", mu=0, b=0.3)}
    model = pb.StochasticVolatility([0.3, -2.0, np.nan, 0.0, 1.5, 0.2, -3.0, 2.2], priors=priors, **OPTIONS)
    with pytest.warns(pb.SamplerWarning, match="correction"):
        gibbs = model.fit(1000, 200, 2, var_names=["x"], **QUIET)
    nuts = model.fit(1000, 400, 2, sampler="nuts", var_names=["x"], **QUIET)
    assert_agree(gibbs, nuts, ["sigma", "scale", "nu", "leverage", "mu", "x"])


def test_a_fit_is_saved_with_its_options_and_gives_its_latents(tmp_path):
    fit = with_every_option().fit(20, 20, 1, **QUIET)
    fit.save(tmp_path / "fit.nc")
    assert "variance_factor" not in fit.idata["posterior"]
    assert pb.load(tmp_path / "fit.nc").forecast(3).identical(fit.forecast(3))
    assert fit.to_arviz(latents=True)["posterior"]["variance_factor"].shape == (1, 20, 60)


@pytest.mark.parametrize(
    ("mean", "terms"),
    [
        ("1", ["Intercept"]),
        ("lag(y) + monday + lag(y, 5)", ["Intercept", "monday", "lag(y)", "lag(y, 5)"]),
        ("0 + lag(y)", ["lag(y)"]),
        ("lag(y) - 1", ["lag(y)"]),
    ],
)
def test_the_terms_of_a_mean(simulated, mean, terms):
    assert list(pb.StochasticVolatility("y", simulated, mean=mean).graph.coords["mean_term"]) == terms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "student"}, "errors"),
        ({"leverage": -0.5}, "leverage"),
        ({"leverage": True, "path_sampler": "peis"}, "does not take leverage"),
        ({"mean": True}, "'1' for a constant"),
        ({"mean": "y"}, "term of its own"),
        ({"mean": "lag(y):monday"}, "term of its own"),
        ({"mean": "I(monday + lag(y) - 1)"}, "term of its own"),
        ({"mean": "lag(y, 0)"}, "at least 1"),
        ({"mean": "monday + I(2 * monday)"}, "collinear"),
        ({"errors": "t", "priors": {"nu": 2}}, "between 2"),
    ],
)
def test_a_bad_option_names_its_cause(simulated, options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.StochasticVolatility("y", simulated, **options)


def test_a_lag_bridges_the_gaps_of_a_persistent_series_far_from_zero():
    y = 50 + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 200))
    y[[40, 41, 120, -1]] = np.nan
    found = pb.StochasticVolatility(y, mean="~ lag(returns)").fit(100, 100, 1, sweeps=1, **QUIET)
    assert found.paths()["median"].max() < 0.3
    assert found.projections(1)["median"].iloc[-1] == pytest.approx(y[-2], abs=0.2)


def test_prices_and_a_regressor_that_reads_the_same_return_are_noted(simulated):
    with pytest.warns(pb.DataWarning, match="Are these prices"):
        pb.StochasticVolatility(100 + simulated["y"].cumsum().to_numpy(), mean="1")
    with pytest.warns(pb.DataWarning, match="explains its own variance"):
        pb.StochasticVolatility("y", simulated.dropna(), regressors="abs(y)")
    with pytest.raises(pb.InputError, match=r"'lag\(y\)' for one lag"):
        pb.StochasticVolatility("y", simulated, mean="ar1")
