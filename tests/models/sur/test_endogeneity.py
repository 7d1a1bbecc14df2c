"""Outcomes among the regressors: cycles, recursive systems, and lags under other names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import panelbayes as pb
from tests import messages
from tests.models.sur import panels

pytestmark = messages.gaps

DATA = panels.table(80).eval("A = exp(a)").eval("price = exp(v + w)")
DATA = DATA.assign(copy=(100 * DATA["A"]).round(1))


def system(*formulas, data=DATA, **options):
    return pb.SUR(list(formulas), data, **{"unit": "id", "time": "t"} | options)


@pytest.mark.parametrize(
    "formulas",
    [
        ["a ~ b + x", "b ~ a + w"],
        ["log(A) ~ x:b", "b ~ sqrt(A) + w"],
        ["a ~ b + x", "b ~ c", "c ~ I(a > 0) + v"],
        ["a ~ b + x", "b ~ copy + w"],
        ["log(A / price) ~ b + x", "b ~ log(A)"],
    ],
)
@pytest.mark.parametrize("options", [{}, {"errors": "diagonal", "effects": "none"}])
def test_a_cycle_is_refused(formulas, options):
    with pytest.raises(pb.InputError, match=r"determine each other.*'b'"):
        system(*formulas, **options)


def test_an_outcome_is_not_its_own_regressor():
    with pytest.raises(pb.InputError, match="its own regressors"):
        system("log(A) ~ A + x")


def test_a_shared_deflator_ties_no_equations():
    model = system("log(A / price) ~ log(price) + x", "I(b / price) ~ log(price)")
    assert model.definition.links == [] and model.gls().converged


@pytest.mark.parametrize("regressor", ["a", "log(A)", "copy"])
def test_a_recursive_system_has_only_the_estimators_that_allow_for_it(regressor):
    model = system(f"b ~ {regressor} + x", "a ~ x + w")
    for method in model.within, model.between, model.gls, model.gls_by_group:
        with pytest.raises(pb.InputError, match=r"'a' is a regressor of equation 'b'.*errors='diagonal'"):
            method()
    assert "is a regressor" in model.hausman().notes[0]
    assert model.variant(errors="diagonal").within().params.notna().any()
    with pytest.raises(pb.InputError, match="effects='diagonal'"):
        model.variant(errors="diagonal").gls()
    assert model.variant(errors="diagonal", effects="diagonal").gls().converged


def test_an_exactly_identified_system_gives_instrumental_variables():
    """Without effects, its maximum is two-stage least squares, and so are both kinds of error."""
    found = system("b ~ a + x", "a ~ x + w", effects="none").mle(tolerance=1e-9, cov_type="clustered")
    x, z = (DATA.assign(one=1.0)[["one", name, "x"]].to_numpy() for name in "aw")
    weights = np.linalg.solve(z.T @ x, z.T)
    residual = DATA["b"].to_numpy() - x @ weights @ DATA["b"].to_numpy()
    influence = pd.DataFrame((weights * residual).T).groupby(DATA["id"]).sum().to_numpy()
    assert_allclose(found.params[:3], weights @ DATA["b"], atol=1e-5)
    assert_allclose(found.cov_plain.iloc[:3, :3], np.mean(residual**2) * weights @ weights.T, atol=1e-6)
    assert_allclose(found.cov_params.iloc[:3, :3], influence.T @ influence, atol=1e-6)


def test_errors_with_effects_follow_the_profile_likelihood():
    model = system("b ~ a + x", "a ~ x + w")
    best = model.mle(tolerance=1e-9)
    slope, step = best.params["b:a"], best.std_errors["b:a"] / 10
    held = [model.variant(restrictions=f"b:a = {slope + k * step}").mle().loglik for k in (-1, 1)]
    assert 2 * best.loglik - sum(held) == pytest.approx(0.01, rel=0.01)


def test_coefficients_on_a_ridge_have_no_estimate():
    found = system("b ~ a + c + x", "a ~ x + w", "c ~ x + w").mle()
    assert found.params.isna().tolist() == [True] * 4 + [False] * 6


def dynamic(units=100, periods=7, seed=0):
    rng = np.random.default_rng(seed)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(units, periods)) + rng.normal(size=(units, 1))) / 3
    unit, t = np.divmod(np.arange(y.size), periods)
    table = pd.DataFrame({"id": unit, "t": t, "y": y.ravel(), "pay": 1000 * np.exp(y.ravel())})
    return table.assign(x=rng.normal(size=y.size), z=rng.normal(size=y.size))


@pytest.mark.parametrize("keys", ["time", "a column for time", "no time"])
@pytest.mark.parametrize("shift", [1, 2, -1])
@pytest.mark.parametrize(
    ("formulas", "source"),
    [
        (["y ~ other + x"], "y"),
        (["log(pay) ~ other"], "pay"),
        (["pay ~ other"], "log(pay)"),
        (["sqrt(pay) ~ log(other)"], "pay"),
        (["y ~ x", "z ~ x:other"], "y"),
        (["I(y - other) ~ other"], "y"),
    ],
)
def test_a_column_that_is_a_lagged_outcome_is_refused(formulas, source, shift, keys):
    table = dynamic()
    table["other"] = table.eval(source).groupby(table["id"]).shift(shift).round(2)
    table = table.round(3).dropna().sample(frac=1, random_state=0).reset_index(drop=True)
    table = table.drop(columns="t") if keys == "no time" else table
    with pytest.raises(pb.InputError, match=r"'other' holds the outcome.*WagePanel"):
        system(*formulas, data=table, time="t" if keys == "time" else None)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.fillna(0),
        lambda d: d.sample(frac=0.6, random_state=0),
        lambda d: d.query("t < 2"),
        lambda d: d.query("id < 2"),
        lambda d: d.assign(
            y=1.0 * (d["y"] > 0), other=(d["other"] > 0).where(d["other"].notna()).astype(float)
        ),
        lambda d: d.assign(other=-3 * d["other"].round(1)),
    ],
    ids=["zeros first", "gaps", "two periods", "two units", "binary", "coarse and reversed"],
)
def test_a_lag_is_found_in_any_panel(change):
    table = dynamic(100, 30)
    with pytest.raises(pb.InputError, match="of 1 period before"):
        system("y ~ other", data=change(table.assign(other=table.groupby("id")["y"].shift())), effects="none")


def test_the_lag_of_a_copy_is_refused():
    with pytest.raises(pb.InputError, match="'pay' holds the outcome"):
        system("y ~ lag(pay)", data=dynamic())


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize(("units", "periods"), [(2, 40), (12, 6), (300, 4)])
def test_trends_constants_and_close_relatives_are_no_lags(units, periods, time):
    table = dynamic(units, periods, seed=1)
    table = table.assign(
        age=20 + table["id"] % 7 + table["t"], first=table.groupby("id")["y"].transform("first")
    )
    table = table.assign(near=table.groupby("id")["y"].shift().fillna(0) + 0.1 * table["x"])
    table = table.eval("growing = age + 0.01 * x").eval("count = floor(2 * y)").eval("kin = floor(2 * y + z)")
    for formula in "growing ~ age", "growing ~ t", "y ~ first + age", "y ~ near", "count ~ kin":
        assert system(formula, data=table, time=time).definition.links == []
