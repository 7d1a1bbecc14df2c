"""Codes for missing values: made blank on request in every format, and named when they are left in."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import panelbayes as pb
from panelbayes.data import codes
from tests import messages
from tests.messages import told
from tests.surveys import QUICK, factor, grouped, people, system, wage

pytestmark = messages.expects(*messages.FIRST_EQUATION)

TABLE = pd.DataFrame({"id": [98.0, 99, 100], "hours": [40.0, 99, 35], "pay": [21500.5, 999999999, -9]})
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.astype({"pay": "float32", "hours": "category"}).to_parquet(path),
    "dta": lambda table, path: table.astype("float32").to_stata(path, write_index=False),
    "sav": lambda table, path: pyreadstat.write_sav(table, path),
    "zsav": lambda table, path: pyreadstat.write_sav(table, path, compress=True),
    "xpt": lambda table, path: pyreadstat.write_xport(table, path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_missing_in_every_format_and_by_column(ending, tmp_path):
    WRITERS[ending](TABLE, path := str(tmp_path / f"a.{ending}"))
    np.testing.assert_allclose(pb.read_table(path).astype(float), TABLE, rtol=1e-7)
    assert pb.read_table(path, missing=[99]).isna().sum().tolist() == [1, 1, 0]
    table = pb.read_table(path, missing={"hours": 99, "pay": [-9, 999999999]})
    np.testing.assert_array_equal(
        table.astype(float), TABLE.mask([[False] * 3, [False, True, True], [False, False, True]])
    )
    with pytest.raises(pb.InputError, match="Did you mean 'hours'"):
        pb.read_table(path, missing={"hour": [99]})


@pytest.mark.parametrize("ending", ["dta", "sav"])
def test_labels_and_their_codes(ending, tmp_path):
    table, path = pd.DataFrame({"union": [1, 0, -9, 1], "age": [30, -9, 41, 52]}), tmp_path / f"a.{ending}"
    labels = {"union": {0: "no", 1: "yes", -9: "refused"}, "age": {-9: "refused"}}
    if ending == "dta":
        table.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(table, str(path), variable_value_labels=labels)
    assert "(refused); list any" in told(pb.read_table, path)
    for missing in [-9], ["refused"]:
        found = pb.read_table(path, missing=missing)
        assert told(pb.read_table, path, missing=missing) == ""
        assert list(found["union"].cat.categories) == ["no", "yes"] and found.isna().sum().tolist() == [1, 1]
    np.testing.assert_array_equal(pb.read_table(path, labels=False), table)


@messages.expects("a.csv: In column", "The option text keeps them")
def test_lettered_blanks_and_flags(tmp_path):
    (path := tmp_path / "a.csv").write_text("id,school,union\n1,12,yes\n2,.a,.b\n3,16,no\n4,.Z,.\n")
    assert pb.read_table(path).count().tolist() == [4, 2, 2]
    path.write_text("geo\t2019 \t2020 \nAA\t21400 \t22150.5 bp\nBB\t: c\t: \nCC\t19000 (e)\t20000 \n")
    assert "flags of values like ': c' were left out, on lines 3, 4" in told(pb.read_table, path)
    assert pb.read_table(path)[["2019", "2020"]].sum().tolist() == [40400, 42150.5]
    assert pb.read_table(path, text="2020")["2020"][0] == "22150.5 bp"


@pytest.mark.parametrize("build", [wage, system])
@pytest.mark.parametrize(
    ("column", "code"),
    [("school", -4), ("school", 99), ("school", 77), ("y", 999999999), ("y", -1), ("y", -99.99), ("y", 9998)],
)
def test_a_heap_is_named_with_its_cure(build, column, code):
    table = people(count=100)
    table.loc[table["id"] % 25 == 0, column] = code
    for stored in table, table.astype({column: "float32"}):
        assert f"missing={{{column!r}: [{code}]}}" in told(build, stored)


def test_heaps_in_the_other_models():
    table = people(range(1960, 2000), 8).assign(gdp=lambda t: np.sqrt(t["t"]))
    coded = table.assign(
        y=table["y"].mask(table["t"] % 9 == 0, -99), gdp=table["gdp"].mask(table["t"] == 1970, -9)
    )
    for build in factor, lambda t: pb.StochasticVolatility("y", t):
        assert "'y' is -99" in told(build, coded)
    assert "'pay' is 999999" in told(
        pb.decile_growth, table.assign(pay=table["y"].mask(table["id"] == 0, 999999)), time="t", value="pay"
    )
    assert "'gdp' is -9 in 2 rows" in told(grouped, coded, regressors="gdp")
    assert "'gdp' is -9" in told(pb.StochasticVolatility, table["y"] - 2.5, coded, regressors="gdp")


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([*range(1, 6)] * 20 + [8, 9] * 4, [8, 9]),
        ([*range(19)] * 5 + [-1] * 30, [-1]),
        ([0, 1] * 50 + [-2, -1, -1, -1], [-2, -1]),
        ([*range(1, 169)] * 2 + [99] * 30, [99]),
        ([*np.linspace(-3.3, 3.3, 200), -1, -1, -1, -1, -1, -1], [-1]),
        ([*range(-5, 6)] * 9, []),
        ([-1, 0, 1] * 30, []),
        ([*range(1, 100)] * 3, []),
        ([*range(10)] * 9, []),
        ([*range(68, 89)] * 9, []),
        (np.round(np.random.default_rng(0).normal(size=5000), 1), []),
        (np.round(np.random.default_rng(0).lognormal(3, 1, 5000)), []),
    ],
)
def test_codes_are_told_from_ordinary_values(values, expected):
    assert list(codes._suspects(np.array(values, float))) == expected


def test_codes_in_the_future():
    table = people().eval("trend = t - 2000")
    future = table.query("t == 2006").assign(t=2007, trend=7)
    coded = future.assign(school=future["school"].mask(future["id"] == 3, -9))
    wages, equations = (build(table, "y ~ school + trend").fit(**QUICK) for build in (wage, system))
    for predict in wages.forecast, equations.predict, lambda rows: wages.start_population().step(rows):
        assert "'school' is -9 in 1 row" in told(predict, coded)
        assert told(predict, future) == ""


def test_no_pay_under_a_logarithm():
    table = people().eval("pay = exp(y)")
    table.loc[[3, 50], "pay"] = 0
    for formula in "log(pay) ~ school", "y ~ np.log(pay)":
        with pytest.raises(pb.InputError, match=r"2 rows \(3, 50\).*'pay' is zero or negative.*blank"):
            system(table, formula)


def test_the_bundled_data_raise_no_doubt():
    data = pb.datasets
    for name in data.__all__:
        table = getattr(data, name)()
        assert codes.heaps(table, table.columns) == []
    brackets = {"unit": "gender", "time": "year", "upper": "upper", "count": "count", "step": 2}
    limits = {"time": "year", "upper": "upper", "share": "share", "sample_size": 5e4, "design": "quantiles"}
    assert told(pb.GroupedIncome, data.earnings_brackets(), **brackets) == ""
    assert told(pb.GroupedIncome, data.income_limits(), **limits) == ""
    assert told(pb.StochasticVolatility, "pound", data.exchange_rates(), time="date") == ""
    assert told(pb.SUR, ["log(emp) ~ log(wage) + C(sector)"], data.empl_uk(), unit="firm", time="year") == ""
    assert (
        told(pb.DynamicFactor, data.pwt(), group="country", series="series", time="year", value="growth")
        == ""
    )
    assert told(pb.WagePanel, "ln_wage ~ ttl_exp", data.nlswork(), unit="idcode", time="year").startswith(
        "Filled"
    )


@pytest.mark.parametrize(
    ("values", "code", "share"),
    [((0, 2), 9, 0.25), ((18, 81), 99, 0.03), ((0, 60), -1, 0.04), ((1, 8), 9, 0.03), ((0, 19), -11, 0.03)],
)
def test_codes_beside_a_bounded_scale(values, code, share):
    clean = np.random.default_rng(0).integers(*values, 4000)
    assert codes.heaps(pd.DataFrame({"x": clean}), ["x"]) == []
    coded = np.where(np.arange(4000) < 4000 * share, code, clean)
    assert f"[{code}]" in codes.heaps(pd.DataFrame({"x": coded}), ["x"])[0]


def test_a_heap_inside_a_scale_that_runs_below_zero_is_no_code():
    assert codes.heaps(pd.DataFrame({"x": [*range(-10, 11)] * 20 + [-7] * 80}), ["x"]) == []


def test_a_column_in_a_comparison_is_checked_and_one_of_dummies_is_not():
    table = people(count=100)
    table.loc[table["id"] % 25 == 0, "school"] = -9
    assert "is -9" in told(system, table, "y ~ C(school > 12)")
    assert told(system, table, "y ~ C(school)") == ""


def test_decimals_from_a_database(tmp_path):
    table = people(count=100)
    table["y"] = [Decimal("-9.00" if k % 20 == 0 else f"{y:.2f}") for k, y in enumerate(table["y"])]
    table.to_parquet(tmp_path / "a.parquet")
    assert pb.read_table(tmp_path / "a.parquet", missing=[-9])["y"].isna().sum() == 30
    assert "is -9" in told(system, table)


def test_a_transport_file_that_was_cut_short(tmp_path):
    pyreadstat.write_xport(people(), str(path := tmp_path / "a.xpt"))
    path.write_bytes(path.read_bytes()[:4007])
    with pytest.raises(pb.InputError, match="rows are lost"):
        pb.read_table(path)
