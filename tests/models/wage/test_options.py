"""The options beyond the paper, wherever a user meets them: declaring, results, forecasts and files."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import panelbayes as pb
from panelbayes.cli import main
from panelbayes.models.wage import likelihood, paths
from panelbayes.models.wage.layout import lay_out
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.simulation.covariates import Covariates
from tests import messages, trials
from tests.models.wage.helpers import EVERY_OPTION, fit, model, table, tight_model

pytestmark = messages.expects(*messages.ABOVE_CODE, *messages.GAPS)

MIXED = {"shock": 2, "transitory": 2, "first": 2}
VALUES = {"gamma": 0.3, "rho_first": 0.5, "rho": 0.7, "rho_contrasts": -1.5, "rho_first_contrasts": 0.8}
VALUES |= {"shock_spacing": 1.0, "shock_shifts": [0.5, -0.5], "transitory_spacing": 0.8, "type_spacing": 0.7}
VALUES |= {"beta_shock": 0.3, "beta_transitory": -0.3, "transitory_sd": 0.3, "transitory_shifts": [0.4, -0.4]}
VALUES |= {"shock_weights": [0.7, 0.3], "transitory_weights": [0.6, 0.4], "type_weights": [0.6, 0.4]}


@pytest.fixture(scope="module")
def full():
    return fit(tight_model(components=MIXED, **EVERY_OPTION), 30, tune=20)


@pytest.fixture(scope="module")
def known(full):
    """The same fit, with one chosen value in every draw."""
    twin = copy.copy(full)
    twin.idata = full.idata.copy(deep=True)
    for name, draws in twin.idata["posterior"].data_vars.items():
        draws.values[:] = VALUES.get(name, draws.values[0, 0])
    return twin


def notes(data, formula="y ~ x", **options):
    return " ".join(model(data, formula, **options).notes)


@pytest.mark.parametrize(
    "options",
    [
        {"transitory": True, "priors": "paper"},
        {"types": 3},
        {"persistence": "by_shock", "components": {"shock": 3}},
        {"variance": "C(year) + x"},
        {"top_code": 1.5},
        {"components": 2, "spell": "late", **EVERY_OPTION},
    ],
)
def test_every_step_matches_the_graph(options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pb.SamplerWarning)
        wage = model(table(12).eval("late = year > 2003"), entry="group", **options)
        steps = wage.steps()
    assert all(step.correction is None for step in steps)
    assert {name for step in steps for name in step.changes} == set(wage.definition.view().free)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"persistence": "by_shock"}, "needs at least two"),
        ({"persistence": "by_type"}, "by_shock"),
        ({"components": {"transitory": 2}}, "needs transitory=True"),
        ({"transitory": "yes"}, "transitory"),
        ({"types": 0}, "types"),
        ({"types": 11}, "up to 10 types"),
        ({"variance": "1"}, "no term that varies"),
        ({"variance": "y ~ x"}, "variance is text like"),
        ({"variance": "age"}, "age"),
        ({"variance": "y"}, "also a regressor"),
        ({"top_code": True}, "top_code must be"),
        ({"top_code": np.nan}, "top_code must be"),
        ({"top_code": "cap"}, "cap"),
        ({"top_code": -50}, "outcomes reach top_code"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(pb.InputError, match=message):
        model(**options)


def test_unused_options_leave_the_papers_model_as_it_was_stored():
    plain, spelt = (
        model(),
        model(transitory=False, types=1, persistence="common", variance=None, top_code=None),
    )
    assert plain.definition.options == spelt.definition.options
    assert not set(plain.definition.options) & set(EVERY_OPTION)


def test_variance_terms_have_no_intercept_and_numbers_are_centred():
    wage = model(variance="C(group) + year", transitory=True)
    panel = wage.definition.layout.panel
    assert list(wage.graph.coords["shock_term"]) == ["C(group)[T.b]", "year"]
    assert set(panel.z_shock[:, 0]) == {0, 1}
    assert panel.z_transitory[~np.isnan(panel.outcomes), 1].mean() == pytest.approx(0, abs=1e-9)
    by_year = model(variance="C(year)", transitory=True).graph.coords  # no shock falls in the first year
    assert len(by_year["transitory_term"]) == len(by_year["shock_term"]) + 1


@messages.expects(*messages.HEAP, *messages.UNREACHED_CODE)
def test_a_top_code_may_be_in_wages_in_logs_or_a_column():
    data = table(100).assign(cap=lambda d: np.where(d["year"] < 2003, 6.0, 8.0))
    data["wage"] = np.minimum(np.exp(data["y"]), 8.0).astype(np.float32)
    count = int((data["wage"] == 8).sum())
    for code in 8, np.log(8), 2.0794:
        wage = model(data, "log(wage) ~ x", top_code=code)
        assert (wage.definition.describe()["censored outcomes"], wage.notes) == (count, [])
    data["wage"] = np.minimum(data["wage"], data["cap"])
    wage = model(data, "log(wage) ~ x", top_code="cap")
    assert wage.definition.describe()["censored outcomes"] == (data["wage"] == data["cap"]).sum() > count
    assert "count as censored at it" in notes(data, top_code=2.0)
    assert "No outcome reaches" in notes(data, top_code=50)
    real = model(data.assign(prices=1.02 ** (data["year"] - 2000)), "log(wage / prices) ~ x", top_code="cap")
    assert real.definition.describe() == wage.definition.describe()
    assert "equal" in notes(data, "log(wage) ~ x", top_code=8)  # the earlier years' code was left out


def test_new_data_must_bring_their_codes_in_the_fitted_units():
    data = table().assign(wage=lambda d: np.exp(d["y"] + 10).clip(upper=1.5e5), cap=1.5e5)
    result, future = (
        fit(model(data, "log(wage) ~ x", top_code="cap"), 10, tune=5),
        data.query("year == 2004").assign(year=2010),
    )
    with pytest.raises(pb.InputError, match="units that it had"):
        result.forecast(future.assign(cap=np.log(1.5e5)))
    with pytest.raises(pb.InputError, match="not their top codes"):
        result.forecast(future.drop(columns="cap"))
    assert len(result.forecast(future.drop(columns=["cap", "wage"])).lifetime_earnings()) == len(future)


def test_lifetime_earnings_ask_what_an_unnamed_outcome_is(full):
    forecast = full.forecast(balanced(5, 2).drop(columns="y"), draws=5)
    with pytest.raises(pb.InputError, match="log=True"):
        forecast.lifetime_earnings()
    assert (forecast.lifetime_earnings(log=True)["mean"] > 0).all()
    assert len(pb.simulation.group_plot({"all": full}, ["type_scales", "beta_shock[x]"]).axes) == 3


@pytest.mark.parametrize("codes", [(1.0, np.inf), (np.inf, 0.5), (1.0, 0.5)])
def test_checks_of_earnings_cut_the_simulations_off_where_the_data_were(codes):
    future = pd.DataFrame({"id": range(50), "year": 2000})
    keys, true = pd.MultiIndex.from_frame(future), np.random.default_rng(0).normal(size=(2, 50))

    def perfect(j, order):
        y, code, time = true[j, order], np.full(50, codes[j]), np.zeros(50, int)
        return pb.simulation.Forecast(
            y[None], future[order], keys[order], time, np.minimum(y, code), None, j, code=code
        )

    earnings = perfect(0, slice(None)).earnings(perfect(1, slice(None, None, -1)))
    np.testing.assert_allclose(earnings.values[0], np.exp(true.sum(axis=0)))
    check = earnings.check_distribution()
    np.testing.assert_allclose(check["simulated"], check["observed"])


def test_projections_ask_for_the_future_of_a_variance_term():
    result = fit(model(formula="y ~ 1", variance="x"), 10, tune=20)
    with pytest.raises(pb.InputError, match="needs future values of 'x'"):
        result.projections()


def test_a_forecast_takes_the_average_years_variance_and_the_last_years_mean():
    definition = model(data := table(60), "y ~ C(year)", variance="C(year)").definition
    covariates, last = Covariates(definition.layout, definition.spec, data), data["year"].max()
    rows = covariates.rows(pd.DataFrame({"year": [last, last + 1, last + 5]}), entering=False)
    assert (rows.x == rows.x[0]).all() and rows.spreads["shock"][0, -1] == 1
    assert np.allclose(rows.spreads["shock"][1:], 1 / (data["year"].nunique() - 1))


@messages.expects(*messages.HEAP, *messages.MISSING_CODE)
def test_a_heap_at_the_maximum_gets_a_warning_and_clean_data_none():
    data = table(300)
    assert "top_code" not in notes(data) + notes(data.round({"y": 1})) + notes(data.round({"y": 0}))
    assert "equal the maximum, 2.5" in notes(data.assign(y=data["y"].clip(upper=2.5)))
    assert "their period's maximum" in notes(data.assign(y=data["y"].clip(upper=(data["year"] - 1996) / 3)))
    raised = notes(
        data.assign(y=data["y"].clip(upper=np.where(data["year"] < data["year"].median(), 2, 2.5)))
    )
    assert "their period's maximum" in raised and "can be a column" in raised
    coded = data.assign(y=(np.exp(data["y"]) * 1e4).clip(upper=99_999))
    assert "99999" in notes(coded) and notes(coded, top_code=99_999) == ""
    assert "top_code" not in " ".join(
        pb.WagePanel("ln_wage ~ 1", pb.datasets.nlswork(), unit="idcode", time="year").notes
    )


def test_opposite_signs_suggest_a_transitory_error():
    data = pb.datasets.nlswork().query("idcode <= 600")
    wage = pb.WagePanel("ln_wage ~ ttl_exp", data, unit="idcode", time="year")
    assert "transitory=True" in str(fit(wage).diagnose())
    assert "transitory=True" not in str(fit(wage.variant(transitory=True)).diagnose())
    assert "transitory=True" not in str(fit(model(table(400, gamma=0.3, rho=0.4))).diagnose())


def test_impute_gives_gaps_and_censored_wages(full):
    found, data = full.impute(), full.model.data
    unknown = data[~(data["y"] < 2)]
    assert found[["id", "year"]].to_numpy().tolist() == unknown[["id", "year"]].to_numpy().tolist()
    assert found["censored"].tolist() == unknown["y"].notna().tolist()
    assert found.query("censored")["lower"].min() > 2 > found["lower"].min()
    assert len(full.imputations()) == len(found)
    kept = fit(full.model, 30, tune=20, var_names=["y_unobserved", "y_excess"]).impute()
    assert kept.query("censored")["lower"].min() > 2 and np.corrcoef(kept["mean"], found["mean"])[0, 1] > 0.9


def test_saving_extending_and_arviz(full, tmp_path):
    full.save(tmp_path / "full.nc")
    opened = pb.load(tmp_path / "full.nc")
    assert opened.model.definition.digest() == full.model.definition.digest()
    longer = opened.extend(3, cores=1, progressbar=False)
    pd.testing.assert_frame_equal(longer.summary(), fit(full.model, 33, tune=20).summary())
    tree = opened.to_arviz(latents=True, draws=10)
    assert {"transitory", "y_excess", "effect"} <= set(tree["posterior"].data_vars)
    assert tree["posterior_predictive"]["y_observed"].max() == 2


@messages.expects(*messages.HEAP)
def test_comparison_and_report(full, tmp_path):
    fits = {"full": full, "paper": fit(model(entry="group", top_code=2.0), 30, tune=20)}
    assert np.isfinite(pb.compare(fits, conditional=True)[["elpd_loo", "dic_conditional"]]).all(axis=None)
    page = pb.report(fits, tmp_path / "report.html").read_text("utf-8")
    assert "rho_by_shock" in page and "Sources of the unexplained variance" in page
    clipped = table().assign(y=lambda d: d["y"].clip(upper=2.0))
    with pytest.raises(pb.InputError, match="same top_code"):  # a density is no probability
        pb.compare({"full": full, "naive": fit(model(clipped), 30, tune=20)})
    with pytest.raises(pb.InputError, match="by_shock"):
        full.start_population(mixtures=full.refit_mixtures(2))


@messages.expects("'full': 7 outcomes lie above top_code")
def test_a_study_file_takes_the_options(tmp_path, capsys):
    table().to_csv(tmp_path / "wages.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[data]\nfile = "wages.csv"\n[fit]\ndraws = 30\ntune = 10\nchains = 2\n'
        '[model]\ntype = "WagePanel"\nformula = "y ~ x"\nunit = "id"\ntime = "year"\ntop_code = 2.0\n'
        '[variants.full]\ntransitory = true\ntypes = 2\npersistence = "by_shock"\nvariance = "x"\n'
        "components = { shock = 2, transitory = 2 }\n"
    )
    assert main(["fit", str(tmp_path / "study.toml"), "--cores", "1"]) == 0, capsys.readouterr()
    (saved,) = tmp_path.glob("**/*.nc")
    assert {"transitory_sd", "type_scales[2]", "beta_shock[x]"} <= set(pb.load(saved).summary().index)


def simulated(result, data, seed):
    """Outcomes before any top code, as (people, periods) of a balanced table."""
    definition, p = result.model.variant(data=data).definition, result._centre()
    fitted = result.model.definition.layout.equations.spreads
    panel = definition.layout.panel
    panel = panel._replace(z_shock=panel.x[:, 1:] - fitted["shock"].centre)
    panel = panel._replace(z_transitory=panel.merged(panel.x_first[:, 1], panel.x[:, 1])[:, None])
    panel = panel._replace(z_transitory=panel.z_transitory - fitted["transitory"].centre)
    return paths.simulate(trials.rng(seed), panel, p, paths.means(panel, p)).outcomes.reshape(
        panel.spells, -1
    )


def balanced(people, periods):
    data = pd.MultiIndex.from_product([range(people), range(periods)], names=["id", "t"]).to_frame(
        index=False
    )
    x = np.sin(data["t"]) + 0.5 * (data["id"] % 2)
    return data.assign(
        year=2010 + data["t"], x=x, group=np.where(data["id"] % 2, "b", "a"), y=np.sin(data.index)
    )


@trials.statistical
@messages.expects(*messages.UNREACHED_CODE, *messages.GAPS)
def test_entrants_are_forecast_as_the_model_simulates_them(known):
    data = balanced(trials.size(30_000), 5)
    future = data.assign(id=data["id"] + 1000).drop(columns="y")
    ours, theirs = known.forecast(future, draws=1).values.reshape(-1, 5), simulated(known, data, 1)

    def features(y):
        y, change = np.tanh(y - theirs.mean(axis=0)), np.tanh(np.diff(y) - np.diff(theirs).mean(axis=0))
        pairs = y[:, :1] * y, change[:, 1:] * change[:, :-1], change[:, :1] ** 2 * change**2
        return np.hstack([y, y**2, change**2, change**3, *pairs])

    difference = features(ours) - features(theirs)
    assert np.abs(difference.mean(axis=0) / difference.std(axis=0)).max() * np.sqrt(len(ours)) < 4.5


@trials.statistical
@pytest.mark.parametrize(
    "wages", [[1.0, 1.3, np.nan, 0.2, 0.5], [2.0, 0.9, 2.0, 2.0, 2.0], [1.1, 1.6], [2.0]]
)
def test_a_log_score_is_the_ratio_of_two_likelihoods(known, wages):
    """This ties the history's draws, the forecast's step and its score, censored or not, to the filter."""
    one = balanced(1, len(wages)).assign(y=wages)
    copies = pd.concat([one.assign(id=1000 + i) for i in range(trials.size(1500))])
    past, last = (copies[(copies["t"] < len(wages) - 1) == before] for before in (True, False))
    scores = known.forecast(last, past if len(past) else None, draws=4).summary()["log_score"]
    definition, p, total = known.model.definition, known._centre(), []
    for rows in one, one[:-1]:
        panel = lay_out(rows, definition.spec, definition.layout.equations).panel if len(rows) else None
        total.append(likelihood.at(trials.rng(), panel, p, 200_000).sum() if panel else 0.0)
    ratios = np.exp(scores - (total[0] - total[1]))
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / np.sqrt(len(ratios)) + 0.005


def test_a_population_holds_types_and_errors_and_steps_as_one_forecast(full):
    population = pickle.loads(pickle.dumps(full.start_population(draws=3)))
    assert {"transitory", "type_scale"} <= set(population.state)
    future = balanced(50, 2).assign(year=lambda d: d["year"] - 2).drop(columns="y")
    values = population.forecast(future).values
    steps = pd.concat([population.step(rows) for _, rows in future.groupby("year")]).sort_index()
    np.testing.assert_allclose(steps.to_numpy().T, values)
    alone = full.forecast(future.query("id == 7"), draws=3, parameter_uncertainty=False).values
    np.testing.assert_allclose(alone, values[:, future["id"] == 7])


@trials.statistical
@messages.expects(*messages.UNREACHED_CODE, *messages.GAPS)
def test_the_parts_of_the_variance_are_those_of_simulated_wages(known):
    data = balanced(trials.size(100_000), 6).assign(x=lambda d: np.sin(d["t"]) + 1e-3 * (d["id"] % 2))
    result = copy.copy(known)
    result.run = copy.copy(known.run)
    result.run.definition = definition = known.model.variant(data=data).definition
    panel, p = definition.layout.panel, known._centre()
    parts = result.variance_decomposition(shares=False)["mean"].unstack()
    path = paths.simulate(trials.rng(), panel, p, paths.means(panel, p))
    y, w, m = (x.reshape(-1, 6) for x in (path.outcomes, path.lasting, path.transitory))
    explained = np.zeros((2, 6))
    for g in 0, 1:  # what u and the effect explain, by regression
        own = np.column_stack([w[panel.group == g, 0], path.effects[panel.group == g]])
        own -= own.mean(axis=0)
        explained += np.linalg.lstsq(own, y[panel.group == g])[0] ** 2 * own.var(axis=0)[:, None] / 2
    expected = pd.DataFrame({"first wage": explained[0], "effect": explained[1], "transitory": m.var(axis=0)})
    expected["total"] = y.var(axis=0)
    np.testing.assert_allclose(parts[list(expected)], expected, rtol=0.05, atol=1e-3)
    shares = result.variance_decomposition()["mean"].unstack()
    np.testing.assert_allclose(shares, parts[list(shares)].div(parts["total"], axis=0))


def test_what_is_left_of_a_shock(known):
    left = known.shock_persistence(4)["median"].unstack()
    k, calm = np.arange(1, 6), known.run.draws(2)
    np.testing.assert_allclose(left["shock"], (0.7**k - 0.3**k) / 0.4)
    rho = 0.7 + np.sqrt(0.51) * Parameters.each(calm)[0].tilts[1, 0]
    np.testing.assert_allclose(left["shock, if calm periods follow"], (rho**k - 0.3**k) / (rho - 0.3))
    together = left["shock and transitory error together"]
    assert together[0] == 1 and (together[1:] < left["shock"][1:]).all()
    with pytest.raises(pb.InputError, match="periods"):
        known.shock_persistence(0)


def test_censored_wages_still_move_when_a_term_on_the_latents_rules_out_the_scan():
    wage = model(table(8), top_code=1.5)
    with wage.graph as graph:
        pm.Potential("belief", -(graph["effect"][0] ** 2))
    with pytest.warns(pb.SamplerWarning, match="y_excess"):
        names = [step.name for step in wage.steps()]
    assert "LabelScan" not in names and "GenericNUTS" in names
