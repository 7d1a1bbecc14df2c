import numpy as np
import pandas as pd
import polars as pl
import pytest

import panelbayes as pb
from panelbayes.data import formulas
from panelbayes.data.tables import as_frame, numbers
from panelbayes.data.timegrid import time_grid
from tests import messages, surveys
from tests.messages import told

pytestmark = messages.gaps

FRAME = pd.DataFrame(
    {"x": [1.0, 2, 4, 8], "a b": [3, 1, 2, 5], "g": list("uvuv"), "typo": ["1", "2", "x", "4"]}
)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("L.x", "write lag(x)"),
        ("i.g", "write C(g)"),
        ("ln(`a b`)", "'ln(`a b`)' is not allowed"),
        ("ln(x)", "logarithm is log"),
        ("log(a b)", "in backticks"),
    ],
)
def test_habits_and_slips_get_the_right_hint(terms, message):
    with pytest.raises(pb.InputError) as caught:
        formulas.design(terms, FRAME)
    assert message in str(caught.value)


def test_a_word_among_decimal_commas_is_named():
    frame = FRAME.assign(comma=["1,5", "2,25", "refused", "4"])
    with pytest.raises(pb.InputError, match="such as 'refused' in row 2"):
        numbers(frame, "comma")
    (note,) = formulas.doubts(["x + comma"], frame)
    assert "because of 'refused'" in note and not formulas.doubts(["C(comma) + g"], frame)


def test_a_design_keeps_what_it_learned():
    design = formulas.design("center(x) + np.log(`a b`) + g", FRAME)
    assert design.columns == ["x", "a b", "g"]
    assert design.matrix(FRAME[3:]) == pytest.approx(np.array([[1, 8 - 3.75, np.log(5), 1]]))
    with pytest.raises(pb.InputError, match="categories"):
        design.matrix(FRAME.assign(g="w"))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("xx", "Did you mean 'x'"),
        ("np.log(x - 1)", "infinite or undefined in row 0"),
        ("typo", "text such as 'x' in row 2"),
        ("x +", "Cannot read"),
        ("I(x.shift(1))", "not allowed"),
        ("np.load('file')", "not allowed"),
        ("I([v for v in x])", "not allowed"),
        ("{__import__('math').pi}", "not allowed"),
    ],
)
def test_bad_terms(terms, message):
    with pytest.raises(pb.InputError, match=message):
        formulas.design(terms, FRAME).matrix(FRAME)


@pytest.mark.parametrize(
    "times",
    [
        [2001, 2004, 2002],
        [2001.0, 2004.0, 2002.0],
        ["2001", "2004", "2002"],
        ["2001Q4", "2002Q3", "2002Q1"],
        ["2001-12-31", "2004-12-31", "2002-12-31"],
        pd.to_datetime(["2020-01-01", "2020-04-01", "2020-02-01"]),
        pd.PeriodIndex(["2020-11", "2021-02", "2020-12"], freq="M"),
    ],
)
def test_kinds_of_time(times):
    positions, grid = time_grid(pd.DataFrame({"t": times}), "t")
    assert positions.tolist() == [0, 3, 1]
    assert grid.positions(pd.DataFrame({"t": grid.labels(np.arange(6))})).tolist() == list(range(6))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([2018, 2019, 20019], "limit is 1,000.*20019 in row 2"),
        ([1, 1.5], "1.5 in row 1"),
        (["01/02/2003"], "Write time"),
    ],
)
def test_bad_time(times, message):
    with pytest.raises(pb.InputError, match=message):
        time_grid(pd.DataFrame({"t": times}), "t")


@pytest.mark.parametrize("contrast", ["Sum", "Sum()", "contr.sum", "contrasts=Sum", "Treatment"])
def test_contrasts_by_name(contrast):
    expected = [0, 1, 0, 1] if contrast == "Treatment" else [1, -1, 1, -1]
    assert formulas.design(f"C(g, {contrast})", FRAME).matrix(FRAME)[:, 1].tolist() == expected


@pytest.mark.parametrize(
    ("terms", "cure"),
    [("x + x**2", "I(x**2)"), ("x^3", "I(x**3)"), ("x * x", "I(x**2)"), ("log(x)**2", "I(log(x)**2)")],
)
def test_a_power_that_does_nothing_is_named(terms, cure):
    assert cure in told(surveys.system, surveys.people().eval("x = school"), f"y ~ {terms}")


def test_a_ratio_is_named_and_interactions_are_not():
    assert "I(x/a b)" in formulas.doubts(["x / `a b`"], FRAME)[0]
    assert formulas.doubts(["(x + g)**2 + g / x + I(x**2) + x * `a b`"], FRAME) == []


@pytest.mark.parametrize("fitted", [pd.Categorical([1, 2, 5, 2], [5, 2, 1]), pd.Categorical(list("1252"))])
@pytest.mark.parametrize("new", [[2, 5], [2.0, 5.0], ["2", "5"], pd.Categorical([2, 5], [2, 9, 5])])
def test_fitted_levels_hold_whatever_the_new_type(fitted, new):
    design = formulas.design("size + size:x", FRAME.assign(size=fitted))
    expected = design.matrix(FRAME.assign(size=fitted))[1:3]
    np.testing.assert_array_equal(design.matrix(FRAME[1:3].assign(size=new)), expected)


def test_fitted_numbers_stay_numbers():
    design = formulas.design("x", FRAME)
    for new in FRAME.astype({"x": "category"}), FRAME.astype({"x": str}):
        np.testing.assert_array_equal(design.matrix(new), design.matrix(FRAME))


def test_a_wage_forecast_keeps_the_fitted_centre_and_levels():
    table = surveys.people().eval("size = (id + t) % 3 * 2")
    table = table[(table["t"] != 2004) | (table["id"] % 2 == 0)]
    fit = surveys.wage(table.astype({"size": "category"}), "scale(y) ~ center(school) + size").fit(
        **surveys.QUICK
    )
    future, rich = table.query("t == 2006").assign(t=2007), table.query("school > 14")
    everyone, some = fit.forecast(future).summary(), fit.forecast(future.query("school > 14"), rich).summary()
    pd.testing.assert_frame_equal(some, everyone.loc[some.index])


def test_labels_that_are_amounts_are_named():
    table = surveys.people()
    labelled = table.assign(school=pd.Categorical(table["school"].astype(str) + " years"))
    assert "labels=False" in told(surveys.wage, labelled)
    assert told(surveys.wage, labelled, "y ~ C(school)") == ""
    assert (
        told(surveys.wage, table.assign(school=pd.Categorical("Region " + table["school"].astype(str)))) == ""
    )


def test_a_polars_enum_keeps_its_base_level():
    table = pl.DataFrame(
        {"size": pl.Series(["large", "small", "medium"], dtype=pl.Enum(["small", "medium", "large"]))}
    )
    assert formulas.design("size", as_frame(table)).names == ["Intercept", "size[T.medium]", "size[T.large]"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(x)", "has the value 70, which is not among"),
        ("bs(x, df=4)", r"bs\(x, df=4\) gets values outside the range"),
        ("I(x^2)", r"write \*\*"),
    ],
)
def test_formulaics_complaints_are_put_in_the_users_terms(terms, message):
    with pytest.raises(pb.InputError, match=message):
        formulas.design(terms, pd.DataFrame({"x": np.arange(9.0)})).matrix(pd.DataFrame({"x": [70.0]}))
