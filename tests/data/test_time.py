"""Time as surveys write it gives the clean table's grid, or a message with the cause and the cure."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import panelbayes as pb
from panelbayes.data.timegrid import time_grid
from tests import messages, surveys, trials
from tests.messages import told
from tests.surveys import QUICK, deciles, factor, grouped, people, volatility, wage

pytestmark = messages.expects(*messages.FIRST_EQUATION, *messages.GAPS, *messages.SHARED_DUMMY)

ON_A_GRID = [wage, factor, grouped, deciles]
MONTHS = pd.date_range("2018-09-01", periods=9, freq="MS", tz="Europe/London")
WORDS = ["first", "second", "third", "fourth", "fifth", "sixth"]


def respelt(labels):
    """A panel whose periods have these labels."""
    table = people(range(len(labels)))
    return table.assign(t=pd.Series(labels).iloc[table["t"]].array)


def interviews(years):
    table = people(years)
    days = np.random.default_rng(1).integers(50, 300, len(table))
    return table.assign(t=pd.to_datetime(table["t"].astype(str), format="%Y") + pd.to_timedelta(days, "D"))


def length(made):
    if isinstance(made, pd.DataFrame):
        return made["t"].nunique()
    return getattr(made.definition.layout, "equations", made.definition.layout).grid.length


CONSECUTIVE = {
    "fiscal": ["1998/99", "1999/00", "2000/01", "2001/02"],
    "fiscal like months": ["2008-09", "2009-10", "2010-11", "2011-12"],
    "fiscal in full": ["2010–2011", "2011-2012", "FY2012", "FY 2013/14"],
    "footnoted": ["2012", "2013 (39)", "2014*", "2015¹", "2016r", "2017 1/", "2018[a]"],
    "halves": ["2018h2", "2019h1", "2019h2", "2020h1"],
    "Eurostat's halves": ["2018-S2", "2019-S1", "2019-S2"],
    "quarters": ["Q3 2019", "Q4 2019", "Q1 2020"],
    "Stata's months": ["2019m11", "2019m12", "2020m1"],
    "named months": ["Nov 2019", "Dec 2019", "Jan 2020"],
    "weeks": ["2020-W52", "2020-W53", "2021-W01"],
    "numbered waves": ["Wave 9", "Wave 10", "Wave 11"],
    "ordered waves": pd.Categorical(WORDS, WORDS, ordered=True),
    "summer time": MONTHS,
    "summer time as text": MONTHS.astype(str),
    "summer time as objects": MONTHS.astype(object),
    "Arrow dates": pd.array(MONTHS.date, "date32[pyarrow]"),
    "Arrow times": pd.Series(MONTHS).astype("timestamp[us, Europe/London][pyarrow]"),
    "months of one year": [201910, 201911, 201912],
}


@pytest.mark.parametrize("spelling", CONSECUTIVE)
def test_consecutive_periods_in_any_spelling(spelling):
    table, count = respelt(CONSECUTIVE[spelling]), len(CONSECUTIVE[spelling])
    backwards = table[::-1]
    for build in [*ON_A_GRID, volatility, surveys.system]:
        assert told(build, backwards) == ""
    assert [length(build(backwards)) for build in ON_A_GRID] == [count] * 4
    np.testing.assert_array_equal(wage(backwards).definition.outcome(), table["y"])
    np.testing.assert_allclose(
        np.diff(volatility(backwards).definition.outcome()), np.diff(table["y"][:count])
    )
    grid = wage(table).definition.layout.equations.grid
    assert grid.positions(pd.DataFrame({"t": grid.labels(np.arange(30))})).tolist() == list(range(30))
    assert wage(table).data.iloc[[-1]].pipe(grid.positions).tolist() == [count - 1]


INVENTED = {
    "every second year": ([2001, 2003, 2005, 2007], 2),
    "every fifth year": ([1990, 1995, 2000, 2010], 5),
    "dates every second year": (pd.to_datetime(["2001-06-30", "2003-06-30", "2005-06-30"]), 2),
    "half-yearly dates": (pd.to_datetime(["2001-01-01", "2001-07-01", "2002-01-01"]), 2),
    "coded months": ([201911, 201912, 202001, 202002], "month"),
    "coded quarters": ([20193, 20194, 20201], "quarter"),
    "padded quarters": ([201901, 201902, 201903, 201904, 202001], "quarter"),
    "quarters by their last month": ([201909, 201912, 202003, 202006], "quarter"),
    "years by their last month": ([201812, 201912, 202012], "year"),
    "coded weeks": ([201951, 201952, 202001], "week"),
    "coded days": ([20190131, 20190228, 20190331], "month"),
}


@pytest.mark.parametrize("build", ON_A_GRID)
@pytest.mark.parametrize("case", INVENTED)
def test_invented_periods_are_named_with_the_step_that_removes_them(case, build):
    labels, step = INVENTED[case]
    assert f"step={step!r}" in told(build, respelt(labels))
    assert "step" not in told(build, respelt(labels), step=step) + told(build, respelt(labels), step=1)
    assert length(build(respelt(labels), step=step)) == len(labels) + (case == "every fifth year")


@pytest.mark.parametrize("build", ON_A_GRID)
def test_interview_dates(build):
    table = interviews(range(2001, 2004))
    assert re.search("step.*'year'", told(build, table))
    assert told(build, table, step="year") == "" and length(build(table, step="year")) == 3
    biennial = interviews([2001, 2003, 2005])
    assert "step=2" in told(build, biennial, step="year")
    assert told(build, biennial, step=2) == "" and length(build(biennial, step=2)) == 3


@pytest.mark.parametrize("build", [*ON_A_GRID, volatility, surveys.system])
def test_two_digit_years_across_a_century(build):
    assert "four digits" in told(build, respelt([97, 98, 99, 0, 1]))
    assert told(build, respelt([95, 96, 97, 98, 99])) == ""


def test_two_digit_years_inside_dates():
    assert "four digits" in told(volatility, respelt([991230, 991231, 103, 104]))


def test_a_mistyped_or_coded_period():
    table = people()
    assert "2103 in row 2," in told(wage, table.assign(t=table["t"].mask(table.index == 2, 2103)))
    assert "code for a missing time" in told(wage, respelt([-9, 1, 2, 3]))


def test_waves_that_no_single_step_fits():
    table = people(range(2001, 2009))
    in_turns = table[(table["id"] + table["t"]) % 2 == 0]
    assert "number each unit's waves" in told(wage, in_turns)
    with pytest.raises(pb.InputError, match="2001, 2003 and so on, but 't' is 2002"):
        wage(in_turns, step=2)
    assert "Leave out the rows between" in told(wage, table.assign(y=table["y"].mask(table["t"] % 2 == 0)))
    assert "step" not in told(wage, people([2001, 2002, 2003, 2005, 2007, 2009]))


@pytest.mark.parametrize(
    ("labels", "step", "message"),
    [
        ([1, 2, 3], 0, "step must be a whole number"),
        ([1, 2, 3], "yearly", "Did you mean 'year'"),
        ([1, 2, 3], "month", "leave step out"),
        (MONTHS, "year", "into one period"),
        ([20181231, 20191231], None, "step such as 'year'"),
        (pd.Categorical(WORDS), None, "ordered categories"),
        (["2001/02", "2002/15"], None, "'2002/15'"),
    ],
)
def test_what_cannot_be_placed_is_refused(labels, step, message):
    with pytest.raises(pb.InputError, match=message):
        wage(respelt(labels), step=step)


def test_polars_keeps_the_local_clock_and_ignores_nested_columns():
    table = pl.from_pandas(respelt(MONTHS)).with_columns(
        both=pl.struct("id", "y"), list=pl.concat_list("id", "y")
    )
    assert told(wage, table) == "" and length(wage(table)) == len(MONTHS)


def test_offsets_in_a_file_and_an_hour_that_repeats(tmp_path):
    hours = pd.date_range("2021-11-06 22:00", periods=8, freq="h", tz="America/New_York")
    for stamps, first in (MONTHS, "2018-09-01"), (hours, "2021-11-07 02:00"):
        pd.DataFrame({"t": stamps, "y": 1.5}).to_csv(tmp_path / "a.csv", index=False)
        found = pb.read_table(tmp_path / "a.csv")["t"]
        assert found[0] == pd.Timestamp(first) and found.is_unique and found.is_monotonic_increasing


def test_statas_labelled_waves_keep_their_distances_and_its_half_years_are_periods(tmp_path):
    labels = {"t": dict(enumerate(["autumn", "baseline", "follow-up", "last"], 1))}
    people([1, 2, 4]).to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    wage(pb.read_table(tmp_path / "a.dta")).fit(**QUICK).save(tmp_path / "fit.nc")
    assert set(pb.load(tmp_path / "fit.nc").impute(5)["t"]) == {3}
    halves = respelt(pd.date_range("2001", periods=4, freq="6MS"))
    halves.to_stata(tmp_path / "b.dta", write_index=False, convert_dates={"t": "th"})
    table = pb.read_table(tmp_path / "b.dta")
    assert told(wage, table) == "" and length(wage(table)) == 4


@trials.statistical
def test_a_step_of_two_estimates_the_persistence_between_waves():
    model = wage(people(range(2001, 2016, 2), 800), step=2, priors={"rho": 0.0, "rho_first": 0.0})
    fit = model.fit(**QUICK | {"draws": 200, "tune": 100})
    assert fit.summary().loc["gamma", "mean"] == pytest.approx(0.6**2, abs=0.06)
    assert fit.impute().empty


def sign_findings(model):
    return [f.level for f in model.fit(**QUICK).diagnose().findings if f.topic == "Unidentified sign"]


@messages.expects(*messages.SKIPPED_PERIODS, *messages.GAPS)
def test_an_unidentified_sign_is_a_problem():
    table = people(range(2001, 2012, 2), 6)
    assert (sign_findings(wage(table)), sign_findings(wage(table, step=2))) == (["problem"], [])


@pytest.mark.long
@messages.expects(*messages.SKIPPED_PERIODS, *messages.GAPS)
def test_a_sign_is_a_problem_only_if_neither_data_nor_prior_settle_it():
    table, positive = people(range(2001, 2012, 2), 6), pb.Prior("Uniform", lower=0, upper=1)
    for model in wage(table, priors={"rho": 0.0}), factor(table), grouped(table, priors="paper"):
        assert sign_findings(model) == ["problem"]
    for model in wage(table, priors={"gamma": positive}), grouped(table):
        assert sign_findings(model) == []
    assert sign_findings(wage(people(range(2001, 2014, 3), 6))) == []


@pytest.mark.parametrize(
    ("labels", "step", "following"),
    [
        ([2001, 2003, 2005, 2007], 2, [2009, 2011]),
        ([201909, 201910, 201911, 201912], None, [202001, 202002]),
        ([20193, 20194, 20201, 20202], "quarter", [20203, 20204]),
    ],
)
def test_forecasts_go_on_in_steps(labels, step, following):
    table, plain = respelt(labels).query("id < 6"), respelt(range(4)).query("id < 6")
    future = table[table["t"] == labels[-1]]
    fit, same = wage(table, step=step).fit(**QUICK), wage(plain).fit(**QUICK)
    np.testing.assert_array_equal(fit.idata.posterior["gamma"], same.idata.posterior["gamma"])
    assert told(fit.forecast, future.assign(t=following[0])) == ""
    assert "6 skipped periods" in told(fit.forecast, future.assign(t=following[1]))
    assert list(factor(table, step=step).fit(**QUICK).forecast(2, draws=4).index.unique("t")) == following
    assert grouped(table, step=step).fit(**QUICK).forecast(2, draws=4)["time"].values.tolist() == following


def test_a_future_between_waves_is_refused():
    grid = time_grid(pd.DataFrame({"t": [2001, 2003]}), "t", 2)[1]
    with pytest.raises(pb.InputError, match="'t' is 2006 in row 0"):
        grid.positions(pd.DataFrame({"t": [2006]}))


def test_wages_are_indexed_by_the_year_of_their_interview():
    table, index = interviews(range(2001, 2004)), pb.simulation.index_wages
    assert "step" in told(index, table, "y", time="t")
    expected = index(people(range(2001, 2004)), "y", time="t", base_year=2002)
    np.testing.assert_allclose(index(table, "y", time="t", step="year", base_year=2002), expected)


def test_time_as_categories_gives_dummies_unless_it_is_counted_with():
    table = people([2001, 2002, 2003, 2005])
    categories = table.astype({"t": "category"})
    assert wage(categories, "y ~ t").definition.layout.equations.later.names == [
        "Intercept",
        "t[T.2003]",
        "t[T.2005]",
    ]
    assert "b: t[T.2003]" in grouped(categories, regressors="t").graph.coords["coefficient"]
    for other in categories, table.assign(t="FY" + table["t"].astype(str)):
        found, expected = (wage(x, "y ~ I(t - 2000)").definition.layout.panel.x for x in (other, table))
        np.testing.assert_array_equal(found, expected)
    fit, future = wage(categories, "y ~ t").fit(**QUICK), table.query("t == 2005").assign(t=2006)
    assert "after the last period dummy" in told(fit.forecast, future)


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        (pd.date_range("2018-01-01", periods=6, freq="4MS"), 4),
        (pd.date_range("2018-01-01", periods=6, freq="28D"), 4),
        (pd.date_range("2018-01-01", periods=6, freq="6MS"), 2),
        ([201806, 201812, 201906, 201912], 2),
    ],
)
def test_following_the_advice_ends_in_a_grid_without_gaps(labels, step):
    table, advised = respelt(labels), None
    for _ in range(3):
        if note := told(wage, table, step=advised):
            advised = re.search(r"Give step='?(\w+)", note)[1]
            advised = int(advised) if advised.isdigit() else advised
    assert (note, advised, length(wage(table, step=step))) == ("", step, len(labels))


def test_a_step_may_count_months():
    for labels in [201806, 201812, 201906], pd.date_range("2018-06-01", periods=3, freq="6MS"):
        assert list(time_grid(respelt(labels), "t", 6)[1].labels(np.arange(3))) == list(labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([43831, 43862, 43891, 43922], "seems to count days"),
        ([20191, 20192, 20201, 20202], "half-years like 2019h2"),
    ],
)
def test_other_numbers_that_are_no_count_of_periods(labels, message):
    assert message in told(wage, respelt(labels))


def test_fieldwork_that_runs_over_new_year():
    table = interviews(range(2001, 2010, 2))
    assert "Number the waves" in told(wage, table.assign(t=table["t"] + pd.Timedelta(days=200)), step="year")


@pytest.mark.parametrize("build", [wage, surveys.system])
def test_a_calendar_code_is_no_trend(build):
    table = respelt([201910, 201911, 201912, 202001])
    options = {"step": "month"} if build is wage else {}
    assert "jumps at each new year" in told(build, table, "y ~ t", **options)
    assert "jumps" not in told(build, table, "y ~ C(t)", **options)
