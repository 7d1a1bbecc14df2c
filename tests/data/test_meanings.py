"""A formula computes what it says, in every model and on new data, or it is refused."""

import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelbayes as pb
from panelbayes.data import formulas
from tests import messages

pytestmark = messages.gaps

QUICK = {"draws": 20, "tune": 20, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
ORDERS = {"<": operator.lt, "<=": operator.le, "==": operator.eq, "!=": operator.ne, ">": operator.gt}
ORDERS[">="] = operator.ge
QUARTERS = pd.period_range("2007Q1", periods=12, freq="Q")


def panel(units=30, periods=8, seed=0):
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    table = pd.DataFrame(rng.normal(size=(len(unit), 4)), columns=["y", "x", "z", "a b"])
    table["y"] += rng.normal(size=units)[unit]
    return table.assign(id=unit, year=2001 + period, quarter=QUARTERS[period])


def last_column(terms, table):
    return formulas.design(terms, table).matrix(table)[:, -1]


@pytest.mark.parametrize("outcome", ["y - x", "y - 1", "y**2", "y^2", "y + y", "y * y", "y + x", "y / x"])
@pytest.mark.parametrize("model", [pb.SUR, pb.WagePanel])
def test_operators_on_the_left_are_refused_with_the_remedy(outcome, model):
    with pytest.raises(pb.InputError) as caught:
        model(f"{outcome} ~ z", panel(), unit="id", time="year")
    assert f"write I({outcome})" in str(caught.value)


@pytest.mark.parametrize("terms", ["x - z", "exp(x) - exp(z)", "x - 18", "-x + z", "year:(x - z)"])
def test_a_minus_that_removes_no_term_is_refused(terms):
    with pytest.raises(pb.InputError, match="For a difference, write I"):
        formulas.design(terms, panel())


@pytest.mark.parametrize(
    ("terms", "names"),
    [("x * z - x:z", 3), ("x * z - z:x - 1", 2), ("0 + x", 1), ("-1 + x", 1), ("x + 0", 1), ("I(x - z)", 2)],
)
def test_a_minus_still_removes_terms(terms, names):
    assert len(formulas.design(terms, panel()).names) == names


TRUTHS = st.recursive(
    st.sampled_from(["(x > 0)", "(z < 0.5)", "(year == 2003)", "((x > 0) | (z > 0))", "(~(z > 1))"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["-", "abs", "cos", "square", "I"]), inner),
        st.builds("maximum({}, {})".format, inner, inner),
        st.builds("where(x > 1, {}, {})".format, inner, inner),
    ),
    max_leaves=5,
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(TRUTHS)
def test_arithmetic_on_comparisons_is_that_on_zeros_and_ones(text):
    table, counted = panel(5), text.replace("((x > 0) | (z > 0))", "A").replace("(~(z > 1))", "B")
    counted = counted.replace("(x > 0)", "D").replace("(z < 0.5)", "E").replace("(year == 2003)", "F")
    x, z = table["x"], table["z"]
    truths = {"A": (x > 0) | (z > 0), "B": z <= 1, "D": x > 0, "E": z < 0.5, "F": table["year"] == 2003}
    scope = vars(np) | {name: 1.0 * values for name, values in truths.items()} | {"x": x, "I": np.asarray}
    np.testing.assert_allclose(last_column(f"I({text})", table), eval(counted, scope), rtol=1e-12)


def test_counted_comparisons_keep_their_names_and_work_in_outcomes_dummies_and_lags():
    table, count = panel(), "(x > 0) + (z > 0)"
    expected = (table["x"] > 0) * 1 + (table["z"] > 0)
    assert formulas.design(f"I({count}):year", table).names[-1] == f"I({count}):year"
    assert formulas.design(f"C({count})", table).names[1:] == [f"C({count})[T.{k}]" for k in (1, 2)]
    np.testing.assert_array_equal(formulas.outcome(f"I({count})", table).values(table), expected)
    lagged, by_hand = (
        pb.SUR(f"y ~ lag({term})", table.assign(n=expected), unit="id", time="year") for term in (count, "n")
    )
    np.testing.assert_allclose(lagged.gls().params, by_hand.gls().params)


def test_a_caret_is_refused_on_whole_numbers_too():
    with pytest.raises(pb.InputError, match=r"write \*\*"):
        formulas.design("C(year) + I(year ^ 2):x", panel())


COLUMNS = {
    "periods": QUARTERS,
    "dates": QUARTERS.start_time,
    "last days": QUARTERS.end_time.normalize(),
    "local times": (QUARTERS.start_time + pd.Timedelta(minutes=30)).tz_localize("Asia/Tokyo"),
    "Stata's": QUARTERS.strftime("%Yq%q"),
    "turned": QUARTERS.strftime("Q%q %Y"),
    "months": QUARTERS.start_time.strftime("%b %Y"),
    "days": QUARTERS.start_time.strftime("%d%b%Y").str.lower(),
    "categories": pd.Categorical(QUARTERS.strftime("Q%q %Y")),
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("written", ["2008q2", "2008Q2", "2008-Q2", "Q2 2008"])
def test_times_are_compared_as_times(kind, written):
    table = pd.DataFrame({"t": COLUMNS[kind]})
    for symbol, order in ORDERS.items():
        expected = order(QUARTERS, pd.Period("2008Q2"))
        np.testing.assert_array_equal(last_column(f"I(t {symbol} '{written}')", table), expected)
    np.testing.assert_array_equal(last_column(f"I('{written}' < t)", table), QUARTERS > "2008Q2")


@pytest.mark.parametrize(
    ("comparison", "first"),
    [(">= '2008-4-1'", 5), (">= '1 April 2008'", 5), ("> '2008'", 8), ("> 2008", 8), (">= '2008H2'", 6)],
)
def test_a_time_stands_for_all_of_its_span(comparison, first):
    table = pd.DataFrame({"t": QUARTERS.start_time})
    np.testing.assert_array_equal(last_column(f"I(t {comparison})", table), np.arange(12) >= first)


@pytest.mark.parametrize(
    ("values", "written", "message"),
    [
        (QUARTERS, "01/02/2008", "'01/02/2008' is compared with times"),
        (QUARTERS, "spring", "'spring' is compared with times"),
        (QUARTERS.start_time.strftime("%d/%m/%Y"), "01/04/2008", "by the alphabet"),
        ([f"Wave {k}" for k in range(1, 13)], "Wave 9", "by the alphabet"),
    ],
)
def test_what_has_no_order_in_time_is_refused(values, written, message):
    with pytest.raises(pb.InputError, match=message):
        formulas.design(f"I(t >= '{written}')", pd.DataFrame({"t": values}))


def test_ordered_categories_and_equal_labels_compare_as_before():
    table = pd.DataFrame({"g": pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True)})
    assert last_column("I(g > 'low')", table).tolist() == [0, 1, 1]
    assert last_column("I(g == 'mid')", table.astype(str)).tolist() == [0, 1, 0]


@pytest.mark.parametrize("model", [pb.SUR, pb.WagePanel])
def test_a_comparison_of_times_reaches_gaps_and_forecasts(model):
    table = panel().query("year != 2005")
    future = table.query("year == 2008").assign(year=2009, quarter=QUARTERS[8]).drop(columns="y")
    dated = "I(quarter >= '2008q1') + I(quarter == '2008q4'):x + lag(quarter > '2007q2')"
    numbered = "I(year >= 2005) + I(year == 2008):x + lag(year > 2002)"
    first = {"first": "1"} if model is pb.WagePanel else {}
    one, other = (
        model(f"y ~ {terms}", table, unit="id", time=time, **first).fit(**QUICK).projections(data=future)
        for terms, time in ((dated, "quarter"), (numbered, "year"))
    )
    np.testing.assert_allclose(one["mean"], other["mean"], atol=0.25)
    np.testing.assert_allclose(
        *(design(model, *x, table, first) for x in ((dated, "quarter"), (numbered, "year")))
    )


def design(model, terms, time, table, options):
    layout = model(f"y ~ {terms}", table, unit="id", time=time, **options).definition.layout
    return layout.x[0] if model is pb.SUR else layout.panel.x


def test_a_comparison_of_times_reaches_a_grouped_models_gaps_and_forecasts():
    table = pd.DataFrame({"t": QUARTERS[[0, 1, 4, 5]].repeat(4), "upper": [1, 2, 4, np.inf] * 4})
    options = {"time": "t", "upper": "upper", "count": "n", "family": "fisk"}
    model = pb.GroupedIncome(table.assign(n=[20, 40, 30, 10] * 4), **options, regressors="I(t >= '2007q3')")
    assert model.definition.regressors.z[1:, 1].tolist() == [0, 0, 1, 1, 1, 1]
    assert model.fit(**QUICK).projections(2)["horizon"].max() == 2


@pytest.mark.parametrize(
    "term",
    [
        "I(center(x) * center(x))",
        "I(scale(x) + scale(x) * scale(x) * center(center(z) * center(z)))",
        "I(`a b` * center(`a b`))",
        "center(`a b`):a_b",
    ],
)
def test_what_a_term_learnt_holds_in_every_block_and_on_new_data(term, monkeypatch):
    table = panel().sort_values("x").assign(a_b=1.0)
    scope = {name: x for name, x in table.items()} | {"ab": table["a b"], "I": np.asarray}
    scope |= {"center": lambda x: x - x.mean(), "scale": lambda x: (x - x.mean()) / x.std()}
    expected = eval(term.replace("`a b`", "ab").replace(":", "*"), scope)
    monkeypatch.setattr(formulas, "_BLOCK", 50)
    learnt = formulas.design(term, table)
    assert learnt.names[-1] == term
    np.testing.assert_allclose(learnt.matrix(table)[:, -1], expected)
    np.testing.assert_allclose(learnt.matrix(table[:3])[:, -1], expected[:3])


def test_a_base_level_that_does_not_occur_is_named():
    with pytest.raises(pb.InputError, match="1999"):
        formulas.design("C(year, Treatment(1999))", panel())


def with_blanks():
    table, rng = panel(200, 6), np.random.default_rng(1)
    table["x"] += table["y"].groupby(table["id"]).transform("mean")
    return table.assign(
        **{name: table[name].mask(rng.random(len(table)) < 0.2) for name in ("y", "z", "a b")}
    )


@pytest.mark.parametrize("terms", ["x", "x + z", "x + lag(x)", "exp(x / 4)"])
@pytest.mark.parametrize("estimator", ["gls", "mle"])
def test_unit_means_give_the_within_slopes_whatever_drops_rows(terms, estimator):
    means = " + ".join(f"unit_mean({term})" for term in terms.split(" + "))
    plain, mundlak = (
        pb.SUR(f"y ~ {x}", with_blanks(), unit="id", time="year") for x in (terms, f"{terms} + {means}")
    )
    within = plain.within().params.drop("y:Intercept")
    np.testing.assert_allclose(getattr(mundlak, estimator)().params[within.index], within, rtol=1e-6)


@pytest.mark.parametrize("estimator", ["gls", "mle"])
def test_each_equation_has_the_means_of_its_own_rows(estimator):
    table, options = with_blanks(), {"unit": "id", "errors": "diagonal", "effects": "diagonal"}
    found = getattr(pb.SUR([f"{y} ~ x + unit_mean(x)" for y in "yz"], table, **options), estimator)().params
    for y in "yz":
        rows = table.dropna(subset=list("yz") if estimator == "gls" else y)
        within = pb.SUR(f"{y} ~ x", rows, unit="id").within().params
        assert found[f"{y}:x"] == pytest.approx(within[f"{y}:x"], rel=1e-6)


def test_a_wage_panel_averages_the_rows_with_a_wage_also_for_new_people():
    table = with_blanks().groupby("id").filter(lambda rows: rows["y"].notna().any())
    table["m"] = table["x"].where(table["y"].notna()).groupby(table["id"]).transform("mean")
    new = table.assign(id=table["id"] + 1000)
    future = new.query("year == 2006").assign(year=2007)
    written, by_hand = (
        pb.WagePanel(f"y ~ x + {m}", table, unit="id", time="year") for m in ("unit_mean(x)", "m")
    )
    np.testing.assert_allclose(written.definition.layout.panel.x, by_hand.definition.layout.panel.x)
    fit = written.fit(**QUICK)
    twin = by_hand.fit_class(by_hand, fit.idata, fit.run.settings, fit.run.record, [])
    np.testing.assert_allclose(fit.forecast(future, new).values, twin.forecast(future, new).values)


@pytest.mark.parametrize("model", [pb.SUR, pb.WagePanel])
@pytest.mark.parametrize("spelling", [int, str, "{}.0".format, "{:05} ".format])
def test_units_spelt_otherwise_are_not_taken_for_new_ones(model, spelling):
    table = panel()
    fit = model("y ~ x", table.assign(id=table["id"].map("{:05}".format)), unit="id", time="year").fit(
        **QUICK
    )
    future = table.query("year == 2008").assign(year=2009, id=lambda d: d["id"].map(spelling))
    with pytest.raises(pb.InputError, match="Column 'id'"):
        fit.projections(data=future)
    assert len(fit.projections(data=future.assign(id=[f"{k:05}" for k in range(20, 50)]))) == 30


DAYS = pd.bdate_range("2022-01-03", periods=40)


@pytest.mark.parametrize("index", [DAYS, DAYS.rename("day"), DAYS.to_period("D"), DAYS.strftime("%d %b %Y")])
def test_returns_are_put_in_the_order_of_their_index(index):
    table = pd.DataFrame({"r": np.random.default_rng(0).normal(size=40)}, index)
    for rows in table[::-1], table.sample(frac=1, random_state=0):
        for arguments in ("r", rows), (rows["r"],), (rows["r"].to_numpy(), rows):
            np.testing.assert_array_equal(
                pb.StochasticVolatility(*arguments).definition.outcome(), table["r"]
            )


@pytest.mark.parametrize("days", [DAYS, DAYS.astype(str), DAYS.strftime("%Y%m%d").astype(int)])
def test_returns_against_the_order_of_a_column_of_dates_need_time(days):
    table = pd.DataFrame({"r": np.random.default_rng(0).normal(size=40), "day": days})
    assert pb.StochasticVolatility("r", table).definition.options["time"] is None
    with pytest.raises(pb.InputError, match="time='day'"):
        pb.StochasticVolatility("r", table[::-1])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(a & b)", "a & b"),
        ("I(~a | (x > 0))", "~a | (x > 0)"),
        ("I(~a + (a & n))", "1 * ~a + (a & b)"),
        ("I(where(a, True, False) + where(b, True, False))", "1 * a + b"),
        ("I(-1 < x <= 0.5)", "(x > -1) & (x <= 0.5)"),
        ("I('2007q2' < quarter < '2008q1')", "(year > 2002) & (year < 2005)"),
    ],
)
def test_logic_on_dummies_and_chained_comparisons(term, expected):
    table = panel().eval("a = x * z > 0").eval("b = z > 0").eval("n = 1 * b")
    np.testing.assert_array_equal(last_column(term, table), eval(expected, dict(table.items())))


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(a & a == 0)", "in brackets"), ("I(x > 0 & x < 1)", "in brackets"), ("I(a & year)", "0 and 1")],
)
def test_logic_that_would_mean_something_else_is_refused(term, message):
    with pytest.raises(pb.InputError, match=message):
        formulas.design(term, panel().eval("a = x > 0"))


def test_years_as_text_are_compared_without_a_doubt():
    assert (
        pb.SUR("y ~ I(text > '2004')", panel().assign(text=lambda d: d["year"].astype(str)), unit="id").notes
        == []
    )


@pytest.mark.parametrize("model", [pb.SUR, pb.WagePanel])
@pytest.mark.parametrize(
    "formula",
    ["y ~ before", "change ~ before", "change ~ y", "growth ~ log(level_before)", "change ~ level_before"],
)
def test_a_column_with_the_outcomes_past_is_refused(model, formula):
    table = panel(60).assign(before=lambda d: d.groupby("id")["y"].shift()).dropna()
    table = (
        table.eval("change = y - before").eval("level_before = exp(before)").eval("growth = exp(change) - 1")
    )
    with pytest.raises(pb.InputError, match="holds the outcome"):
        model(formula, table, unit="id", time="year")
    assert (
        model(
            "change ~ x + year + id",
            table,
            unit="id",
            time="year",
            **({"first": "1"} if model is pb.WagePanel else {}),
        ).notes
        == []
    )


def test_a_cycle_through_a_stored_interaction_is_refused():
    table = panel(60).eval("treated = y * (id % 2)")
    with pytest.raises(pb.InputError, match="determine each other"):
        pb.SUR(["y ~ z + year", "z ~ treated + x"], table, unit="id")
