"""Stepping, common random numbers, and the tables that a population accepts."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import panelbayes as pb
from tests import messages
from tests.models.wage.simulation.known import QUICK, rows

pytestmark = messages.gaps


@pytest.fixture(scope="module")
def future():
    """Old people and entrants, with skipped years and a change of spell."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(-5, 40), range(7, 11)], names=["person", "year"]).to_frame(
        False
    )
    table = table.assign(x1=rng.normal(size=len(table)), entry="leaver")
    table["degree"] = np.where((table.person % 7 == 0) & (table.year > 8), "c", "a")
    return table.sample(frac=0.8, random_state=0)


@pytest.fixture(scope="module")
def mixed(register):
    data = register[register.person <= 150]
    options = {"unit": "person", "time": "year", "entry": "entry", "spell": "degree", "components": 2}
    return pb.WagePanel("ln_wage ~ x1", data, **options).fit(**QUICK)


def test_everyone_is_at_the_base_year(known, register):
    data = register[(register.person <= 50) & ~((register.person == 1) & (register.year > 2))]
    data = pd.concat([data, rows(-1, [3], [0.0])])
    with pytest.warns(pb.DataWarning, match="Carried the last covariates of 2 people"):
        population = known.start_population(data, base_year=5)
    state = population.state.set_index("person")
    assert (len(population), population.base_year, set(state.year)) == (51, 5, {5})
    wages = data[data.year == 5].set_index("person").ln_wage.dropna()
    np.testing.assert_allclose(state.outcome[wages.index], wages)
    first = data[(data.year == 1) & (data.person % 10 != 0)].set_index("person")
    np.testing.assert_allclose(
        state.first_residual[first.index], first.ln_wage - 2 - 0.5 * first.x1, atol=1e-6
    )
    assert (state.entry[first.index] == first.entry.astype(str)).all()
    assert state.periods_in_spell[[-1, 1]].tolist() == [3, 5]


def test_steps_add_up_to_the_forecast_and_survive_pickling(mixed, future):
    options = {"draws": 3, "parameter_uncertainty": True}
    population, forecast = mixed.start_population(**options), mixed.forecast(future, **options)
    np.testing.assert_allclose(population.forecast(future).values, forecast.values)
    steps = []
    for _, year in future.groupby("year"):
        population = pickle.loads(pickle.dumps(population))
        steps += [population.step(year.iloc[:10]), population.step(year.iloc[10:])]
    np.testing.assert_allclose(pd.concat(steps).loc[future.index].T, forecast.values)
    assert len(population) == 156
    assert forecast.summary()[["person", "year"]].equals(future[["person", "year"]])


@settings(derandomize=True, max_examples=8, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_other_people_and_row_order_change_nothing(mixed, future, seed):
    rng, data = np.random.default_rng(seed), mixed.model.data
    people = rng.choice(np.arange(-5, 40), 20, replace=False)
    part = future[future.person.isin(people)].sample(frac=1, random_state=seed)
    past = pd.concat([data[data.person.isin(people)], rows(-99, [4, 6], 1.0, 5.0)]).sample(
        frac=1, random_state=seed
    )
    whole = mixed.start_population(draws=2).forecast(future).values
    found = mixed.start_population(past, draws=2).forecast(part).values
    np.testing.assert_allclose(found, whole[:, future.index.get_indexer(part.index)])


def test_a_counterfactual_differs_by_the_impulse_response_alone(known):
    future = rows(3, [7, 8, 9], 0.0)
    change = known.forecast(future.assign(x1=[1.0, 0, 0])).values - known.forecast(future).values
    np.testing.assert_allclose(change, np.tile([0.3, 0.15, 0.075], (200, 1)))
    for seed in 1, None:
        assert not np.allclose(known.forecast(future, random_seed=seed).values, known.forecast(future).values)


def test_blank_covariates_are_carried_with_a_warning(known):
    past = pd.concat([rows(1, [1, 2, 3], [0.0, 2.0, np.nan], [2.0, 2.5, np.nan]), rows(2, [3], np.nan, 2.0)])
    with pytest.warns(pb.DataWarning, match="Left out 1 people.*Filled 1 blank"):
        population = known.start_population(past)
    with pytest.warns(pb.DataWarning, match="Filled 1 blank"):
        found = population.forecast(rows(1, [4], np.nan))
    expected = known.start_population(past.fillna({"x1": 2.0})).forecast(rows(1, [4], 2.0))
    np.testing.assert_allclose(found.values, expected.values)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (rows(1, [6], 0.0), "not after the base year, 6"),
        (rows(1, [7], 0.0), "already been stepped to 7"),
        (rows(1, [8, 9], 0.0), "A step takes one 'year', not 2"),
        (rows(1, [8, 8], 0.0), "Duplicate person and year"),
        (rows(1, [20019], 0.0), "20019.*the limit is 1,000"),
        (rows("1", [8], 0.0), "'person' holds text here, but numbers"),
        (rows(1, [8], 0.0, degree=1), "'degree' holds numbers here, but text"),
        (rows([1, -1], 8, 0.0, entry="abroad"), "abroad was not fitted"),
        (rows([1, -1], 8, np.nan), "'x1' is blank in row 1"),
        (rows(1, [8], np.inf), "'x1' is infinite"),
        (rows(1, [8], 0.0).rename(columns={"x1": "X1"}), "Did you mean 'X1'"),
    ],
)
def test_a_refused_step_changes_nothing(known, table, message):
    population = known.start_population(rows(1, [5, 6], 0.0, 2.0))
    population.step(rows(1, [7], 0.0))
    before = population.state
    with pytest.raises(pb.InputError, match=message):
        population.step(table)
    assert population.state.equals(before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base_year": "soon"}, "base_year must be a 'year' such as 6"),
        ({"base_year": 0}, "begin in 1, after the base year"),
        ({"draws": 0}, "draws must be"),
        ({"random_seed": -1}, "random_seed must be"),
        ({"mixtures": 3}, "refit_mixtures"),
    ],
)
def test_bad_options(known, options, message):
    with pytest.raises(pb.InputError, match=message):
        known.start_population(**options)


def test_dates_text_ids_factors_and_period_dummies(register, tmp_path):
    data = register[register.person <= 200]
    data = data.assign(
        person=data.person.map("{:04}".format),
        date=pd.to_datetime((2000 + data.year).astype(str) + "-12-31"),
        region=pd.Categorical(data.person % 3),
        union=data.x1 > 0,
        wage=np.exp(data.ln_wage),
    )
    model = pb.WagePanel(
        "log(wage) ~ region + union + C(date)", data, unit="person", time="date", first="x1 + region"
    )
    model.fit(**QUICK).save(tmp_path / "fit.nc")
    fit, dates = pb.load(tmp_path / "fit.nc"), pd.to_datetime(["2007-12-31", "2009-12-31"])
    future = pd.DataFrame({"person": "0001", "date": dates, "region": 1, "union": [False, True], "x1": 0.0})
    future = pd.concat([future, future.assign(person="1")])
    with pytest.warns(pb.DataWarning, match="4 rows lie after the last period dummy"):
        forecast = fit.forecast(future, draws=4000, parameter_uncertainty=False)
    assert forecast.summary().date.tolist() == [*dates, *dates]

    # The entrant's expected path: the last dummy is held, and union is carried through the skipped year.
    p, names = fit._centre(), model.definition.layout.equations.later.names
    beta = pd.Series(p.beta, names)
    level, first = beta["Intercept"] + beta["region[T.1]"] + beta.iloc[-1], p.beta_first @ [1, 0, 1, 0]
    expected = [first, p.gamma * (p.gamma * first + level) + level + beta["union"]]
    np.testing.assert_allclose(forecast.values[:, 2:].mean(axis=0), expected, atol=0.015)
    with pytest.raises(pb.InputError, match="not among the categories that were fitted"):
        fit.forecast(future.assign(region=7))


def test_fill_false_refuses_to_invent_rows(register):
    data = register[register.person <= 100]
    fit = pb.WagePanel("ln_wage ~ x1", data, unit="person", time="year", fill=False).fit(**QUICK)
    with warnings.catch_warnings(action="error"):
        assert fit.forecast(rows(1, [7], 0.0)).values.shape == (200, 1)
    with pytest.raises(pb.InputError, match="Periods are absent before row 0"):
        fit.forecast(rows(1, [8], 0.0))
    with pytest.raises(pb.InputError, match="100 people have no row in the base year"):
        fit.start_population(base_year=7)


def test_the_spell_column_may_be_a_covariate(register):
    data = register[register.person <= 100].assign(graduate=register.degree == "b")
    fit = pb.WagePanel("ln_wage ~ graduate", data, unit="person", time="year", spell="graduate").fit(**QUICK)
    now, later = fit.start_population().state, fit.start_population(base_year=8).state
    assert later.effect.equals(now.effect)
    assert later.periods_in_spell.equals(now.periods_in_spell + 2)
