"""Lifetime earnings and their inequality."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import panelbayes as pb
from tests import messages, trials
from tests.models.wage.simulation.known import rows

pytestmark = [messages.gaps, pytest.mark.filterwarnings("error::RuntimeWarning")]


def forecast_of(values, people, times, money=False):
    """With the attributes of release 0.1.0 and no others, as an old pickle has."""
    keys = pd.MultiIndex.from_arrays([people, times], names=["person", "year"])
    forecast = object.__new__(pb.simulation.Forecast)
    vars(forecast).update(values=np.atleast_2d(values).astype(float), _future=keys.to_frame(index=False))
    vars(forecast).update(_keys=keys, _time=np.array(times), _observed=np.full(len(keys), np.nan))
    vars(forecast).update(_scores=None, _key=None if money else np.uint64(1))
    return pickle.loads(pickle.dumps(forecast))


def gini(x):
    return np.abs(np.subtract.outer(x, x)).mean() / (2 * np.mean(x))


def test_present_values_by_hand():
    """At 25%, periods 3, 4 and 5 count 1, 0.8 and 0.64. Person b skips one, and c comes late."""
    money, keys = np.array([100, 10, 20, 50, 25, 200]), ([*"baaacb"], [5, 3, 4, 5, 4, 3])
    both = np.array([money, 3 * money])
    for table in (
        forecast_of(np.log(both), *keys).lifetime_earnings(0.25),
        forecast_of(both, *keys).lifetime_earnings(0.25, log=False),
        forecast_of(both, *keys, money=True).lifetime_earnings(0.25),
    ):
        assert (table.index.name, table.periods.to_dict()) == ("person", {"a": 3, "b": 2, "c": 1})
        np.testing.assert_allclose(table[["lower", "mean", "upper"]], np.outer([58, 264, 20], [1.1, 2, 2.9]))


def test_negative_levels_count_as_zero():
    assert forecast_of([-5, 2], [1, 1], [0, 1]).lifetime_earnings(log=False)["mean"].tolist() == [2]


def test_rigidity_is_shorrocks_index():
    money = np.random.default_rng(0).lognormal(size=(7, 3)) * [1, 2, 5]
    forecast = forecast_of(np.log(money).ravel(), np.repeat(range(7), 3), [0, 1, 2] * 7)
    table, present = forecast.lifetime_inequality(0.1)["mean"], money / [1, 1.1, 1.21]
    for name, measure in ("gini", gini), ("variance_of_logs", lambda x: np.log(x).var()):
        single = np.average([measure(x) for x in money.T], weights=present.mean(axis=0))
        lifetime = measure(present.sum(axis=1))
        np.testing.assert_allclose(table[name], [lifetime, single, lifetime / single])


@pytest.mark.parametrize(("later", "rigidity"), [([2, 6], 1), ([3, 1], 0)])
def test_the_ends_of_rigidity(later, rigidity):
    table = forecast_of([1, 3, *later], [1, 2, 1, 2], [0, 0, 1, 1], money=True).lifetime_inequality()
    np.testing.assert_allclose(table["mean"].xs("rigidity", level=1), rigidity, atol=1e-12)


@trials.statistical
def test_lognormal_earnings_have_their_closed_forms():
    people, draws, sd = 2000, 50, 0.6
    logs = sd * np.random.default_rng(trials.seed(0)).normal(size=(draws, people))
    table = forecast_of(logs, range(people), [0] * people).lifetime_inequality()
    for name, value in ("gini", special.erf(sd / 2)), ("variance_of_logs", sd**2):
        row = table.loc[name, "lifetime"]
        assert abs(row["mean"] - value * (1 - 1 / people)) < 4.5 * row["sd"] / np.sqrt(draws)


def test_fewer_periods_do_not_make_a_person_poorer():
    """Everyone earns the same in all of their periods. The last period has one person."""
    forecast = forecast_of([1, 1, 1, 2, 4, 4], [*"aaabcc"], [0, 1, 3, 1, 0, 1], money=True)
    single = np.average([gini([1, 4]), gini([1, 2, 4])], weights=[5, 7 / 1.5])
    np.testing.assert_allclose(forecast.lifetime_inequality(0.5)["mean"][:2], [gini([1, 2, 4]), single])


def test_zeros_count_in_the_gini_but_have_no_log():
    money = [0, 0, 0, 0, 0, 4, 0, 2, 6]
    table = forecast_of(money, np.repeat([1, 2, 3], 3), [0, 1, 2] * 3, money=True).lifetime_inequality()[
        "mean"
    ]
    single = np.average([gini([0, 0, 2]), gini([0, 4, 6])], weights=[2, 10])
    np.testing.assert_allclose(table["gini"][:2], [gini([0, 4, 8]), single])
    np.testing.assert_allclose(table["variance_of_logs"][:2], [np.log([4, 8]).var(), np.log([4, 6]).var()])
    np.testing.assert_allclose(table["zero_share"], [1 / 3, 6 / 9])


def test_draws_without_any_earnings_are_skipped():
    forecast = forecast_of([[0, 0], [1, 3]], [1, 2], [0, 0], money=True)
    assert forecast.lifetime_inequality()["mean"]["gini", "lifetime"] == pytest.approx(0.25)
    idle = forecast_of([0, 0], [1, 2], [0, 0], money=True)
    assert idle.lifetime_inequality().loc["gini"].isna().all(axis=None)
    idle.plot_lifetime_inequality().savefig(io.BytesIO(), dpi=30)


def test_a_fits_forecast_and_its_earnings(fit):
    future = pd.concat([rows(person, [7, 8, 10], 0.0) for person in (3, 1, 2)], ignore_index=True)
    wages, factors = fit.forecast(future, draws=30), 1.03 ** -np.array([0, 1, 3])
    expected = np.exp(wages.values).reshape(30, 3, 3) @ factors
    np.testing.assert_allclose(wages.lifetime_earnings(0.03)["mean"][[3, 1, 2]], expected.mean(axis=0))
    earnings = wages.earnings(
        fit.forecast(future, draws=30, random_seed=1), np.where(future.person == 1, 0, 12)
    )
    assert earnings.lifetime_earnings()["upper"][1] == 0
    table = earnings.lifetime_inequality(0.03)["median"]
    assert table["zero_share", "lifetime"] == pytest.approx(1 / 3)
    figure = earnings.plot_lifetime_inequality(0.03)
    lengths, rigidity = figure.axes[2].get_lines()[-1].get_data()
    assert list(lengths) == [1, 2, 4]
    assert rigidity[[0, -1]] == pytest.approx([1, table["gini", "rigidity"]])


@pytest.mark.parametrize("method", ["lifetime_earnings", "lifetime_inequality", "plot_lifetime_inequality"])
@pytest.mark.parametrize(
    ("money", "options", "message"),
    [
        (True, {"discount_rate": 3}, "0.03 for 3%"),
        (True, {"discount_rate": "3%"}, "0.03 for 3%"),
        (True, {"discount_rate": np.nan}, "0.03 for 3%"),
        (True, {"discount_rate": -0.9}, "too far from zero for 501 periods"),
        (True, {"log": True}, "in money, not logs"),
        (True, {"log": "no"}, "True or False"),
        (True, {"probability": 2.0}, "probability must lie"),
        (False, {}, "Pass log=False"),
    ],
)
def test_bad_arguments(method, money, options, message):
    with pytest.raises(pb.InputError, match=message):
        getattr(forecast_of([150, 200, 250], [1, 2, 2], [0, 0, 500], money), method)(**options)


def test_one_person_has_no_inequality():
    with pytest.raises(pb.InputError, match="at least two people"):
        forecast_of([1, 2], [1, 1], [0, 1]).lifetime_inequality()
