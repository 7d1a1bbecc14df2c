"""Earnings, indexing, refitted mixtures, checks, tables and figures."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.inference import mixture
from panelbayes.models.wage import plots
from panelbayes.models.wage.simulation import checks, refit
from tests import trials
from tests.models.wage.simulation.known import QUICK, VALUES, rows, with_posterior


@trials.fixture
def hours_fit(register):
    data = register[register.person <= 200]
    data = data.assign(hours=np.exp(data.ln_wage + 2.4))
    return pb.WagePanel("log(hours) ~ 1", data, unit="person", time="year").fit(**QUICK)


@trials.statistical
def test_earnings_multiply_matching_rows_with_independent_shocks(fit, hours_fit):
    future = rows([1, 2, -1], 7, 0.0).assign(months=[12, 0, 3])
    wages, hours = fit.forecast(future, draws=2000), hours_fit.forecast(future[::-1], draws=2000)
    expected = np.exp(wages.values + hours.values[:, ::-1]) * [1, 0, 0.25]
    for months in "months", future.months, np.tile([12, 0, 3], (2000, 1)):
        np.testing.assert_allclose(wages.earnings(hours, months).values, expected)
    levels = wages.earnings(hours, 6, log_hours=False)
    np.testing.assert_allclose(levels.values, np.exp(wages.values) * hours.values[:, ::-1] / 2)
    assert abs(np.corrcoef(wages.values[:, 2], hours.values[:, 0])[0, 1]) < 0.1
    for other, months, message in [
        (hours, 13, "from 0 to 12, but is 13"),
        (hours, [1, 2], "one number, 3 numbers"),
        (hours, future.months[::-1], "index of the future"),
        (wages, 12, "same random numbers"),
        (levels, 12, "earnings already"),
        (hours_fit.forecast(future), 12, "hours have 200"),
        (hours_fit.forecast(future[:2], draws=2000), 12, "no forecast of hours for row 2"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            wages.earnings(other, months)


def test_indexing_by_group():
    columns = {"sex": [*"fffmmm"], "year": [1, 1, 2, 1, 2, 2], "wage": [10, 30, 40, 5, 50, np.nan]}
    data, index = pd.DataFrame(columns, index=[9, 9, 7, 6, 5, 4]), pb.simulation.index_wages
    found = index(data, "wage", time="year", by="sex")
    np.testing.assert_allclose(found, [20, 60, 40, 50, 50, np.nan])
    assert found.index.equals(data.index)
    logs = index(data.assign(wage=np.log(data.wage)), "wage", time="year", by=["sex"], log=True)
    np.testing.assert_allclose(np.exp(logs), found)
    np.testing.assert_allclose(
        index(data, "wage", time="year", base_year=1), [10, 30, 40 / 3, 5, 50 / 3, np.nan]
    )
    with pytest.raises(pb.InputError, match="base year, 2, for sex = m"):
        index(data[:4], "wage", time="year", by="sex")
    with pytest.raises(pb.InputError, match="not positive"):
        index(data.assign(wage=0), "wage", time="year")


def test_long_run_is_where_a_lasting_change_ends(known):
    future = rows(3, range(7, 47), 0.0)
    change = known.forecast(future.assign(x1=1.0), draws=1).values - known.forecast(future, draws=1).values
    assert known.long_run().loc["x1", "mean"] == pytest.approx(change[0, -1]) == pytest.approx(0.6)


def test_bic_finds_the_size_and_the_law():
    rng, law = np.random.default_rng(0), np.array([[0.5, 0.3, 0.2], [-1, 2, 0], [0.3, 0.6, 3]])
    values = {
        "three": mixture.draw(rng, law, 20_000),
        "one": rng.normal(size=3000),
        "few": rng.normal(size=12),
    }
    found = pb.simulation.Refit(values, 4)
    assert found.bic.query("chosen").index.tolist() == [("three", 3), ("one", 1), ("few", 1)]
    np.testing.assert_allclose(found.mixtures.loc["three"].T, law, rtol=0.03, atol=0.1)
    assert found.bic.log_likelihood["three", 3] > np.log(mixture.density(values["three"], law)).sum()
    normal = stats.norm.logpdf(values["one"], values["one"].mean(), values["one"].std()).sum()
    assert found.bic.bic["one", 1] == pytest.approx(2 * np.log(3000) - 2 * normal)


@trials.statistical
def test_refitted_shapes_reach_the_simulation(fit):
    found = fit.refit_mixtures()
    assert len(found.mixtures.loc["shock"]) > 1
    future = rows(np.arange(-20_000, 0), 7, 0.0, entry="leaver")
    normal, skewed = (fit.start_population(mixtures=m).step(future)[0] for m in (None, found))
    assert abs(normal.skew()) < 0.1
    assert skewed.skew() == pytest.approx(stats.skew(found.residuals["first[leaver]"]), rel=0.25)
    assert [skewed.mean(), skewed.std()] == pytest.approx([normal.mean(), normal.std()], abs=0.008)
    scored = fit.forecast(future[:5].assign(ln_wage=5.0), mixtures=found).summary()
    assert np.isfinite(scored.log_score).all()


def test_residual_shocks_involve_no_gap(known):
    layout, p = known.model.definition.layout, known._centre()
    found = refit.residuals(np.random.default_rng(0), layout, p)
    seen = pd.Series(~np.isnan(known.model.definition.outcome())).groupby(layout.cell_spell)
    clear = seen.obj & seen.shift(1, fill_value=False) & seen.shift(2, fill_value=True)
    assert (len(found["shock"]), len(found["effect"])) == (clear.sum(), (seen.sum() > 1).sum())


def test_mobility_ranks_within_periods():
    unit, time = np.tile(np.arange(4), 2), np.repeat([0, 2], 4)
    observed, still = np.array([1, 2, 3, 4, 40, 30, 20, 10.0]), np.array([1, 2, 3, 4, 5, 6, 7, 8.0])
    sample = checks.Sample(unit, time, pd.Index(time), observed, [still])
    table = checks.mobility(sample, 2, 2, 0.9)
    assert (table.observed.tolist(), table.simulated.tolist()) == ([0, 1, 1, 0], [1, 0, 0, 1])
    with pytest.raises(pb.InputError, match="Lags that occur: 2"):
        checks.mobility(sample, 1, 2, 0.9)


@trials.statistical
def test_checks_tell_a_fair_model_from_a_wrong_one(fit, known, register):
    table = fit.check_distribution(by_period=True, draws=30)
    assert table.observed[3, "p90"] == pytest.approx(register.ln_wage[register.year == 3].quantile(0.9))
    assert (table.observed - table.simulated).drop(["p1", "p99"], level=1).abs().max() < 0.06
    assert known.check_distribution(draws=30).upper["mean"] < 4
    fair, wrong = (f.check_mobility(draws=30) for f in (fit, known))
    assert (
        (fair.observed - fair.simulated).abs().max() < 0.08 < (wrong.observed - wrong.simulated).abs().max()
    )
    forecast = fit.forecast(register[register.year > 4], base_year=4, draws=50)
    assert forecast.check_distribution().observed["sd"] == pytest.approx(
        register.ln_wage[register.year > 4].std(ddof=0)
    )
    np.testing.assert_allclose(forecast.check_mobility().simulated.groupby("from").sum(), 1)
    with pytest.raises(pb.InputError, match="held no outcomes"):
        fit.forecast(rows(1, [7], 0.0)).check_mobility()


@trials.statistical
def test_tables_by_group(fit, known, hours_fit):
    preset, table = pb.simulation.Preset("male", "primary"), pb.simulation.group_table
    groups = {("m", "known"): known, ("m", "paper"): preset}
    dynamics = table(groups).xs("mean", level="statistic")
    np.testing.assert_allclose(
        dynamics["m", "paper"], [0.109, 0.122, 0.4, 0.014, 0.333, 0.036, 0.057, 0.014, 0.02]
    )
    np.testing.assert_allclose(dynamics["m", "known"], [0.5, 0.1, 0.6, -0.4, 0.7, 0.04, 0.25, 0.0625, 0.04])
    laws = table(groups | {("f", "refit"): fit.refit_mixtures(2)}, "mixtures")
    np.testing.assert_allclose(laws.loc["shock"].loc["variance"]["m", "known"], [0.04, np.nan, np.nan])
    np.testing.assert_allclose(laws.xs("weight", level="parameter").groupby("law").sum(), 1)
    both = {"wage": known, "hours": hours_fit}
    assert table(both, "long_run").wage["x1", "mean"] == pytest.approx(0.6)
    assert table(both, "first").wage["x1", "mean"] == pytest.approx(VALUES["beta_first"][1])
    assert table(both).hours["phi", "sd"] == pytest.approx(hours_fit.summary()["sd"]["phi"], rel=0.05)
    with pytest.raises(pb.InputError, match="is a Preset"):
        table(groups, "long_run")


def test_report_tables_and_figures(fit, hours_fit):
    for source, count in (fit, 7), (hours_fit, 6), (with_posterior(fit), 7):
        assert all(np.isfinite(table.to_numpy()).all() for table in source.tables().values())
        assert len(source.figures()) == count
    for figure in fit.figures().values():
        figure.savefig(io.BytesIO(), dpi=30)


def test_labels_stay_text_and_many_laws_wrap():
    values = {rf"first[$\bad{j}$]": np.random.default_rng(j).normal(size=50) for j in range(5)}
    figure, terms = pb.simulation.Refit(values, 1).plot(), pd.DataFrame(values)
    assert len(figure.axes) == 10
    for drawn in figure, plots.long_run(terms, terms):
        drawn.savefig(io.BytesIO(), dpi=30)
