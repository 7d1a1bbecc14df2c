"""Lags, leads and means in the wage panel and its forecasts, against columns made by pandas."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes.models.wage.layout import Specification, lay_out
from panelbayes.models.wage.simulation.covariates import Covariates
from tests import messages
from tests.models.wage.simulation.known import QUICK
from tests.within import mean, on_grid, panel, shift

pytestmark = messages.gaps

DATA = panel()
KEYS = {"unit": "id", "time": "year"}
SPEC = Specification("", None, "id", "year", None, None, True)


def layout(terms, data=DATA, **options):
    return lay_out(data, replace(SPEC, formula=f"y ~ {terms}", **options))


def by_hand(data, **columns):
    """With a row for every gap, so that nothing is left to fill."""
    return on_grid(data, fill=True).assign(**columns).reset_index()


def assert_same(found, expected):
    for name in "start", "y_first", "x_first", "y", "x":
        np.testing.assert_allclose(getattr(found.panel, name), getattr(expected.panel, name), atol=1e-12)


def without_ends(table, data):
    """The rows that have `made`, up to each person's last that the data have."""
    table = table.dropna(subset="made")
    own = table.year.where(table.set_index(["id", "year"]).index.isin(data.set_index(["id", "year"]).index))
    return table[table.year <= own.groupby(table.id).transform("max")]


@pytest.mark.parametrize(
    ("term", "make"),
    [
        ("lag(x)", lambda g: shift(g.x)),
        ("lag(log(x), 2)", lambda g: shift(np.log(g.x), 2)),
        ("lead(x, 2)", lambda g: shift(g.x, -2)),
        ("lag_mean(x, 3)", lambda g: sum(shift(g.x, k) for k in (1, 2, 3)) / 3),
        ("lag(status)", lambda g: shift(g.status)),
        ("C(lag(code))", lambda g: shift(g.code).astype("category")),
        ("I(x - unit_mean(x))", lambda g: g.x - mean(g.x.where(g.y.notna()))),
    ],
)
def test_a_term_is_the_column_that_pandas_makes(term, make):
    data = DATA.assign(y=DATA.y.mask((DATA.id % 3 == 0) & (DATA.year < 1973)))
    assert_same(layout(term, data), layout("made", without_ends(by_hand(data, made=make), data)))


def test_only_the_equation_that_has_a_term_needs_it():
    table = by_hand(DATA, made=lambda g: shift(g.x), two=lambda g: shift(g.x, 2))
    assert_same(layout("lag(x)", first="1"), layout("made", table, first="1"))
    assert_same(layout("lag(x, 2)", first="1"), layout("two", table.dropna(subset="made"), first="1"))
    assert_same(layout("z", first="lag(x)"), layout("z", table.dropna(subset="made"), first="made"))


def test_a_lag_crosses_spells_and_reads_what_the_covariate_was_filled_with():
    data = DATA.assign(degree=DATA.year > 1974, x=DATA.x.mask((DATA.z > 0.8) & (DATA.year > 1971)))
    found = layout("x + lag(x)", data, spell="degree")
    cells = pd.MultiIndex.from_arrays([found.unit[found.cell_spell], found.cell_time])
    x, lag = (
        pd.Series(found.panel.merged(found.panel.x_first[:, j], found.panel.x[:, j]), cells) for j in (1, 2)
    )
    before = x.reindex([(unit, time - 1) for unit, time in cells]).to_numpy()
    assert (~np.isnan(before[found.panel.first_cells])).sum() > 20
    np.testing.assert_allclose(lag[~np.isnan(before)], before[~np.isnan(before)])


def test_notes_count_what_was_dropped_and_filled():
    grid = on_grid(DATA)
    with pytest.warns(pb.DataWarning) as caught:
        pb.WagePanel("y ~ lag(x)", DATA, first="1", **KEYS)
    assert len(caught) == 1 and f"lag(x) in {grid.x.isna().sum()} periods" in str(caught[0].message)
    whole = panel(gaps=0)
    assert layout("lag(x, 2)", whole, fill=False).notes == [
        "Dropped 80 rows where a unit's history does not reach far enough for lag(x, 2)."
    ]
    assert layout("lag(x) + unit_mean(z)", whole, first="1").notes == []
    assert layout("unit_mean(x)", fill=False).notes == []
    with pytest.raises(pb.InputError, match=r"lag\(x\) reads a blank or an absent row.*fill=True"):
        layout("lag(x)", fill=False)


def test_step():
    assert_same(layout("lag(x)", DATA.assign(year=2 * DATA.year), step=2), layout("lag(x)"))


@pytest.mark.parametrize("transitory", [False, True])
def test_variance_terms(transitory):
    table = by_hand(DATA, made=lambda g: shift(g.x))
    spec = replace(SPEC, formula="y ~ 1", variance="z + lag(x)", transitory=transitory)
    found = lay_out(DATA, spec)
    table = table.dropna(subset="made") if transitory else table
    expected = layout("1", table, variance="z + made", transitory=transitory)
    for name in found.equations.spreads:
        np.testing.assert_allclose(getattr(found.panel, f"z_{name}"), getattr(expected.panel, f"z_{name}"))
    assert Covariates(found, spec, DATA).carried == ["z"]
    assert found.equations.needs == (["lag(x)"] * transitory, ["lag(x)"])


@pytest.mark.parametrize("formula", ["y ~ lag(y)", "log(x) ~ unit_mean(x)", "y ~ lead(y > 0):z"])
def test_the_outcome_is_refused(formula):
    with pytest.raises(pb.InputError, match="makes the outcome"):
        pb.WagePanel(formula, DATA, **KEYS)


def twins(terms, plain, table, **options):
    """A fit with terms, and one with hand-made columns and the same draws."""
    fit = pb.WagePanel(f"y ~ {terms}", DATA, **KEYS, **options).fit(**QUICK)
    other = pb.WagePanel(f"y ~ {plain}", table, **KEYS, **options).fit(**QUICK)
    other.idata = fit.idata
    return fit, other


COLUMNS = {
    "a": lambda g: shift(g.x),
    "b": lambda g: shift(g.status),
    "c": lambda g: mean(g.z.where(g.w.notna())),
}


@pytest.fixture(scope="module")
def fits():
    return twins(
        "x + lag(x) + lag(status) + unit_mean(z)", "x + a + b + c", by_hand(DATA, **COLUMNS), first="1"
    )


@pytest.fixture(scope="module")
def future():
    rows = panel(seed=1, gaps=0.3).drop(columns=["y", "w"])
    return rows.assign(year=rows.year + 9)


def test_a_forecast_is_that_of_hand_made_columns(fits, future):
    entrant = future[future.id == 1].assign(id=99, w=0.0)
    rows = pd.concat([future, entrant], ignore_index=True)
    table = by_hand(pd.concat([DATA, rows]), **COLUMNS).query("year > 1978")
    expected = fits[1].forecast(table, draws=3).summary().set_index(["id", "year"])["mean"]
    found = fits[0].forecast(rows, draws=3).summary().set_index(["id", "year"])["mean"]
    np.testing.assert_allclose(found, expected[found.index])


def test_steps_equal_the_forecast_and_survive_pickling(fits, future):
    future = future.assign(x=future.x.mask(future.z > 1), status=future.status.mask(future.z < -1))
    population = fits[0].start_population(draws=2)
    forecast, steps = population.forecast(future), []
    for _, year in future.groupby("year"):
        population = pickle.loads(pickle.dumps(population))
        population.copy().step(year.assign(x=2.0))
        steps += [population.step(year.iloc[:10]), population.step(year.iloc[10:])]
    np.testing.assert_allclose(pd.concat(steps).loc[future.index].T, forecast.values)
    other = fits[0].forecast(future, draws=2, parameter_uncertainty=False)
    np.testing.assert_allclose(other.values, forecast.values)


def test_a_fitted_mean_stays_and_a_clean_future_gives_no_warning(fits):
    fit, whole = fits[0], panel(gaps=0)
    past, rows = whole.query("year < 1976"), whole.query("year == 1976")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit.forecast(rows, past, draws=2).values
    np.testing.assert_allclose(fit.forecast(rows.assign(z=1.0), past.assign(z=1.0), draws=2).values, found)
    with pytest.warns(pb.DataWarning, match="unit_mean of 1 new people"):
        fit.start_population().step(rows.head(1).assign(id=99, year=1979))


def test_saving_variants_and_simulated_outcomes(fits, future, tmp_path):
    fit = fits[0]
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.forecast(future, draws=2).values, fit.forecast(future, draws=2).values)
    blanks = DATA.assign(x=DATA.x.mask(DATA.z > 0.5))
    model = fit.model.variant(formula="y ~ x + lag(x, 2) + lead(x)", first=None, data=blanks)
    again = model.variant(**model.definition.arguments_for(model.definition.outcome()))
    assert_same(again.definition.layout, model.definition.layout)


def test_short_histories(future):
    fit = pb.WagePanel("y ~ lag(x, 2)", DATA, **KEYS).fit(**QUICK)
    row, whole = DATA.head(1), panel(gaps=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.start_population(whole)
    data = pd.concat([DATA, row.assign(id=98, year=1977), row.assign(id=99, year=1978)])
    with pytest.warns(pb.DataWarning, match=r"2 people have too short.*last wage of 2 people"):
        population = fit.start_population(data)
    assert len(population) == 40
    with pytest.raises(
        pb.InputError, match=r"lag\(x, 2\) is unknown for id = 99 at year = 1979.*earlier rows"
    ):
        population.step(row.assign(id=99, year=1979))
    assert np.isfinite(population.step(row.assign(id=98, year=1979))).all(axis=None)
    with pytest.raises(pb.InputError, match="unknown for id = 500"):
        fit.forecast(row.assign(id=500, year=1979))


def test_leads(future):
    table = by_hand(pd.concat([DATA, future]), a=lambda g: shift(g.x, -1))
    fit, other = twins("lead(x)", "a", table.query("year < 1978"))
    rows, past = future.query("year <= 1986"), table.query("year <= 1978")
    expected = other.forecast(table.query("1978 < year <= 1986"), past, draws=3).summary()
    expected = expected.set_index(["id", "year"])["mean"]
    found = fit.forecast(rows, pd.concat([DATA, future]), base_year=1978, draws=3).summary()
    np.testing.assert_allclose(found["mean"], expected[found.set_index(["id", "year"]).index])
    population = fit.start_population(base_year=1977)
    for attempt in (
        fit.start_population,
        lambda: fit.forecast(future),
        lambda: population.step(DATA.query("year == 1978")),
    ):
        with pytest.raises(pb.InputError, match=r"lead\(x\) is unknown.*later rows"):
            attempt()
    np.testing.assert_allclose(fit.projections(8, future, draws=3)["mean"], found["mean"])
