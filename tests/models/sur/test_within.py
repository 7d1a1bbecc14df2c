"""Lags, leads and means in a regression system, against columns made by pandas."""

import warnings

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import messages
from tests.within import mean, on_grid, panel, shift

pytestmark = messages.gaps

DATA = panel().assign(**{"a b's": lambda d: d.z, "exp": lambda d: d.x})
DATA.loc[DATA.index[:8], "x"] = np.nan
QUICK = {"draws": 20, "tune": 20, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
TERMS = {
    "lag(x)": lambda g: shift(g.x),
    "lag(exp, k=2)": lambda g: shift(g.exp, 2),
    "lead(log(x), 2)": lambda g: shift(np.log(g.x), -2),
    "lag(x > 2)": lambda g: shift((g.x > 2).where(g.x.notna()).astype(float)),
    "lag(lag(x))": lambda g: shift(g.x, 2),
    "lag(`a b's`)": lambda g: shift(g.z),
    "lag(Q('z') * 2)": lambda g: 2 * shift(g.z),
    "lag_mean(x, 2)": lambda g: (shift(g.x) + shift(g.x, 2)) / 2,
    "lag_mean(status == 'ill', 2)": lambda g: sum(
        shift((g.status == "ill").where(g.status.notna()).astype(float), k) / 2 for k in (1, 2)
    ),
    "unit_mean(x)": lambda g: mean(g.x),
    "unit_mean(year)": lambda g: mean(g.z * 0 + g.index.get_level_values("year")),
    "I(x - unit_mean(x))": lambda g: g.x - mean(g.x),
    "lag(x - unit_mean(x))": lambda g: shift(g.x - mean(g.x.where(shift(g.x).notna()))),
    "unit_mean(lag(x))": lambda g: mean(shift(g.x).where(g.z.notna())),
    "lag(x):female": lambda g: shift(g.x) * g.female,
}


def system(terms, data=DATA, **options):
    return pb.SUR([f"y ~ {terms}", "w ~ z"], data, **{"unit": "id", "time": "year"} | options)


def by_hand(make, data=DATA):
    return data.join(make(on_grid(data)).rename("made"), on=["id", "year"])


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_the_column_that_pandas_makes(term):
    found, expected = (m.definition.layout for m in (system(term), system("made", by_hand(TERMS[term]))))
    assert found.designs[0].names == ["Intercept", term]
    np.testing.assert_array_equal(found.y, expected.y)
    np.testing.assert_allclose(found.x[0], expected.x[0], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "column", "levels"),
    [
        ("lag(status)", "status", ["ill", "work"]),
        ("C(lag(code))", "code", ["2", "3"]),
        ("lag(rank)", "rank", ["ill", "idle"]),
    ],
)
def test_categories(term, column, levels):
    data = DATA.assign(rank=pd.Categorical(DATA.status, ["work", "ill", "idle"], ordered=True))
    found = system(term, data).definition.layout
    expected = system("C(made)", by_hand(lambda g: shift(g[column]), data)).definition.layout
    assert found.designs[0].names[1:] == [f"{term}[T.{level}]" for level in levels]
    np.testing.assert_allclose(found.x[0], expected.x[0])


def test_estimators_and_restrictions():
    data, keys = by_hand(TERMS["lag(exp, k=2)"]), {"unit": "id", "time": "year"}
    found, expected = (
        pb.SUR([f"y ~ {x} + z", f"w ~ {x} + z"], data, restrictions=f"y:{x} = 2 * w:{x}", shared="z", **keys)
        for x in ("lag(exp,2)", "made")
    )
    for name in "within", "between", "gls", "mle":
        np.testing.assert_allclose(getattr(found, name)().params, getattr(expected, name)().params)
    assert f"lag(exp, 2) in {data.made.isna().sum()} rows" in " ".join(found.notes)


def test_the_step_sets_the_period():
    expected = system("lag(x)").definition.layout.x[0]
    months = 201906 + (DATA.year - 1970) + 88 * (DATA.year > 1976)
    for times, step in (2 * DATA.year, 2), (months, "month"):
        np.testing.assert_array_equal(
            system("lag(x)", DATA.assign(year=times), step=step).definition.layout.x[0], expected
        )
    with pytest.raises(pb.InputError, match=r"unknown in every row.*step=2"):
        system("lag(x)", DATA.assign(year=2 * DATA.year))


def test_unit_mean_needs_no_time_and_gives_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = system("unit_mean(x)", time=None).mle().params
    np.testing.assert_allclose(found, system("made", by_hand(TERMS["unit_mean(x)"])).mle().params)


def test_predictions_read_the_fitted_rows_and_survive_saving(tmp_path):
    data = panel()
    system("lag(x, 2) + unit_mean(z)", data).fit(**QUICK).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"id": [1, 1, 1, 99, 99, 99], "year": [1981, 1980, 1979] * 2})
    new = new.assign(x=[1.0, 2, 3, 1, 2, 2.5], z=[0.0, 1, 2, 1, 2, 6])
    own, beta = data[data.id == 1].set_index("year"), fit.idata["posterior"]["beta"].values[0].mean(axis=0)
    lags = np.array([3, own.x[1978], own.x[1977], 2.5, np.nan, np.nan])
    fitted = own.z[(own.index - 2).isin(own.index)]
    expected = beta[0] + beta[1] * lags + beta[2] * np.repeat([fitted.mean(), 3], 3)
    for rows in new, new.astype({"id": str}):
        with pytest.warns(pb.DataWarning, match=r"lag\(x, 2\) in 2 rows"):
            found = fit.predict(rows, kind="population").query("equation == 'y'")
        np.testing.assert_allclose(found["mean"], expected)
    assert fit.projections(data=new.iloc[:3])["mean"].notna().all()
    pd.testing.assert_frame_equal(
        fit.predict(data.head(5), kind="population"), fit.predict(kind="population").loc[data.index[:5]]
    )
    with pytest.raises(pb.InputError, match="need the column 'year'"):
        fit.predict(new.drop(columns="year"))
    with pytest.raises(pb.InputError, match="Duplicate"):
        fit.predict(pd.concat([new, new]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        *[(f"lag(x, {k})", "k must be a whole") for k in (0, -1, 1.5, 10**9, "1e999", "z", True, "'1'")],
        ("lag()", r"Write lag\(x\) or lag\(x, k\)"),
        ("lag(x, n=2)", "Write lag"),
        ("lag_mean(x)", r"Write lag_mean\(x, k\)"),
        ("unit_mean(x, 2)", r"Write unit_mean\(x\)"),
        ("lag('x')", "reads no column"),
        ("lag(xx)", "Unknown column 'xx'"),
        ("lag(center(x))", "center must stand outside"),
        ("lag(open(x))", "not allowed"),
        ("np.lag(x)", "not allowed"),
        ("I(lag(x).real)", r"'lag\(x\).real' is not allowed"),
        ("lag(status * 2)", "arithmetic is done on text"),
        ("I(lag(status) * 2)", "arithmetic is done on text"),
        ("unit_mean(status)", "needs numbers"),
        ("lag(log(z))", r"'lag\(log\(z\)\)' is infinite or undefined"),
        ("lag(lag(log(z)) > 0)", "infinite or undefined"),
        ("lag(x, 50)", "unknown in every row"),
        ("lag(y)", "outcome 'y'"),
        ("unit_mean(log(w))", "outcome 'w'"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(pb.InputError, match=message):
        system(terms)


def test_where_the_terms_cannot_stand():
    with pytest.raises(pb.InputError, match=r"lead\(x\) needs the column of the periods"):
        system("lead(x)", time=None)
    brackets = pb.datasets.earnings_brackets().assign(x=1.0)
    keys = {"time": "year", "upper": "upper", "count": "count", "unit": "gender"}
    for make in (
        lambda: pb.SUR("I(y - lag(y)) ~ x", DATA, unit="id", time="year"),
        lambda: pb.StochasticVolatility("y", panel(1, 60), time="year", regressors="lag(x)"),
        lambda: pb.GroupedIncome(brackets, regressors="lag(x)", **keys),
    ):
        with pytest.raises(pb.InputError, match="for the regressors of WagePanel and SUR"):
            make()
