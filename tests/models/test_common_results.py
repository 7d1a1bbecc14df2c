"""imputations, projections and paths: one call and one table for all models."""

import inspect

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from tests import messages
from tests.public import MODELS
from tests.surveys import QUICK, factor, grouped, people, volatility, wage

pytestmark = messages.expects(*messages.FIRST_EQUATION, *messages.GAPS)

FIGURES = ["mean", "sd", "lower", "median", "upper"]
FULL = people(count=8)
TABLE = FULL.assign(y=FULL["y"].mask((FULL["id"] == 0) & (FULL["t"] == 2003)), other=np.cos(FULL.index))
FUTURE = FULL[FULL["t"] > 2004].eval("t = t + 2").drop(columns="y")
BUILDERS = {
    "wage": lambda: wage(TABLE),
    "sur": lambda: pb.SUR(["y ~ school", "other ~ 1"], TABLE, unit="id", time="t"),
    "grouped": lambda: grouped(TABLE.dropna()),
    "volatility": lambda: volatility(TABLE),
    "factor": lambda: factor(TABLE),
}


@pytest.fixture(scope="module")
def fits():
    return {name: build().fit(**QUICK) for name, build in BUILDERS.items()}


@pytest.mark.parametrize("method", ["imputations", "projections", "paths"])
def test_the_arguments_are_the_same(method):
    found = {inspect.signature(f) for m in MODELS if (f := getattr(m.fit_class, method, None))}
    assert [signature.parameters["probability"].default for signature in found] == [0.95]


@pytest.mark.parametrize("name", BUILDERS)
def test_imputations(fits, name):
    table = fits[name].imputations()
    assert list(table) == ["unit", "time", "variable", *FIGURES]
    assert set(table["time"]) == {2003} and set(table["unit"]) <= {0, "all"}
    assert table.index.equals(pd.RangeIndex(len(table))) and table.equals(fits[name].imputations())
    narrow = fits[name].imputations(probability=0.5).dropna()
    assert (narrow["lower"] > table.dropna()["lower"]).all() and len(narrow)


@pytest.mark.parametrize("name", BUILDERS)
def test_without_gaps_the_table_is_empty(fits, name):
    model = fits[name].model
    whole = grouped(FULL) if name == "grouped" else model.variant(data=model.data.fillna(0.1))
    assert whole.fit(**QUICK).imputations().shape == (0, 8)


@pytest.mark.parametrize("name", BUILDERS)
def test_projections(fits, name):
    table = fits[name].projections(data=FUTURE) if name in ("wage", "sur") else fits[name].projections(2)
    assert list(table) == ["unit", "time", "horizon", "variable", *FIGURES]
    assert set(table["time"]) == {2007, 2008} and not table.duplicated(["unit", "time", "variable"]).any()
    assert name == "sur" or (table["horizon"] == table["time"] - 2006).all()


def test_the_figures_are_those_of_each_models_own_methods(fits):
    def same(table, own):
        np.testing.assert_allclose(table[FIGURES], own[FIGURES])

    for name in "wage", "sur", "factor":
        same(fits[name].imputations(), fits[name].impute(1000, 0.95))
    same(fits["wage"].projections(data=FUTURE), fits["wage"].forecast(FUTURE, draws=1000).summary(0.95))
    same(fits["factor"].projections(2), fits["factor"].forecast(2, 0.95))
    keys = ["unit", "time", "variable"]
    for table, draws in [
        (
            fits["grouped"].paths().set_index(keys).loc[1, 2004, "median"],
            fits["grouped"].inequality()["median"][..., 1, 3],
        ),
        (
            fits["grouped"].projections(2).set_index(keys).loc[0, 2008, "poverty_rate[0.6]"],
            fits["grouped"].forecast(2)["poverty_rate"][..., 0, 1, 1],
        ),
        (fits["volatility"].paths().iloc[2], fits["volatility"].volatility()[..., 2]),
        (fits["volatility"].projections(2).iloc[3], fits["volatility"].forecast(2)["returns"][..., 1]),
        (
            fits["factor"].paths().set_index(keys).loc[1, 2002, "1 local 1"],
            fits["factor"].factors()["factors"][:, 2, 1],
        ),
    ]:
        assert [table["mean"], table["upper"]] == pytest.approx(
            [draws.values.mean(), np.quantile(draws, 0.975)]
        )


def test_periods_and_data(fits):
    assert set(fits["wage"].projections(1, FUTURE)["time"]) == {2007}
    assert len(wage(TABLE, "y ~ t").fit(**QUICK).projections(3)) == 8 * 3
    assert set(fits["grouped"].projections(data=FUTURE)["horizon"]) == {1, 2}
    for name, arguments, message in [
        ("wage", {"periods": 2}, "future values of 'school'"),
        ("wage", {"periods": 5, "data": FUTURE}, "reach 2011"),
        ("wage", {"periods": FUTURE}, "as data="),
        ("grouped", {"data": FULL}, "no period after"),
        ("sur", {"data": FUTURE.drop(columns="id")}, "Unknown column 'id'"),
        ("factor", {"random_seed": -1}, "random_seed must"),
        ("sur", {"periods": 2}, "no dynamics"),
        ("factor", {"data": FUTURE}, "no regressors"),
        ("volatility", {"periods": 0}, "periods must be"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            fits[name].projections(**arguments)


def test_future_trading_days_are_not_guessed():
    days = pb.datasets.exchange_rates()[:30]
    fit = pb.StochasticVolatility("pound", days[:28], time="date").fit(**QUICK)
    assert fit.projections(2)["time"].isna().all()
    assert list(fit.projections(data=days[28:])["time"].unique()) == list(days["date"][28:])
    assert fit.projections(1, days[:27:-1]).equals(fit.projections(1, days[28:]))
    with pytest.raises(pb.InputError, match="must come after"):
        fit.projections(data=days[27:])


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (range(202007, 202013), 202101),
        (np.arange(2000.0, 2012, 2), 2012),
        (pd.period_range("2020-07", periods=6, freq="M"), pd.Timestamp("2021-01-01")),
    ],
)
def test_a_calendar_of_returns_goes_on(times, following):
    fit = volatility(FULL[:6].assign(t=times)).fit(**QUICK)
    assert set(fit.projections()["time"]) == {following}


def test_columns_named_like_those_of_the_table(fits):
    table = TABLE.rename(columns={"id": "equation", "t": "mean"})
    fit = fits["sur"].model.variant(data=table, unit="equation", time="mean").fit(**QUICK)
    assert fit.imputations().equals(fits["sur"].imputations())
