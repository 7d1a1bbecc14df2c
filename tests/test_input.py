"""The input rules of docs/data.md, for every model."""

import csv
import functools
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest

import panelbayes as pb
from panelbayes.core.prior import describe
from panelbayes.diagnostics import sensitivity
from panelbayes.inference.assembly import starting_state
from tests import messages
from tests.workflow.pages import LABELS, Page

pytestmark = messages.gaps

FORMULA = LABELS[1]
IDS = ["01", "1", "A", *LABELS]
X = "=<script>$\\x$"  # the name of a regressor
YEARS = range(1980, 1992)


@dataclass
class Case:
    """A small table with all that a model must use as it is: gaps, blanks, zeros, odd labels."""

    kind: str
    data: pd.DataFrame
    outcome: str
    values: int  # how many of them are observed
    options: dict
    regressors: object = None  # from terms to the options that use them

    def model(self, data=None, **changes):
        return getattr(pb, self.kind)(data=self.data if data is None else data, **self.options | changes)


def cross(rng, **levels):
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    return table.assign(**{name: rng.normal(size=len(table)) for name in ("y", "w", X)})


def panel(rng):
    table = cross(rng, unit=[*IDS, *"bcdefghi"], year=YEARS).query("year != 1985")
    table = table.query("unit != 'A' or year == 1983").reset_index(drop=True)
    return table.assign(y=table["y"].mask(table.index % 17 == 3))


def wage(rng):
    table = panel(rng).query("y.notna() or 1980 < year < 1991")
    options = {"formula": f"y ~ `{X}`", "unit": "unit", "time": "year"}
    return Case(
        "WagePanel", table, "y", table["y"].count(), options, lambda terms: {"formula": f"y ~ {terms}"}
    )


def sur(rng):
    table, options = panel(rng), {"formulas": [f"y ~ `{X}`", "w ~ 1"], "unit": "unit", "time": "year"}
    count = table[["y", "w"]].count().sum()
    return Case("SUR", table, "y", count, options, lambda terms: {"formulas": [f"y ~ {terms}", "w ~ 1"]})


def grouped(rng):
    table = cross(rng, unit=IDS, year=YEARS[:7], upper=[1.0, 4, 8, 12, 20, np.nan]).query("year != 1985")
    table = table.query("unit != 'A' or year == 1983").reset_index(drop=True)
    table[X] = table.groupby(["unit", "year"])[X].transform("first")
    table["y"] = rng.multinomial(500, [0, 0.1, 0.3, 0.25, 0.2, 0.15], len(table) // 6).ravel().astype(float)
    options = {"unit": "unit", "time": "year", "upper": "upper", "count": "y", "family": "lognormal"}
    return Case("GroupedIncome", table, "y", len(table), options, lambda terms: {"regressors": terms})


def volatility(rng):
    table = cross(rng, year=range(1950, 2000))
    table.loc[[4, 9], "y"] = 0.0, np.nan
    options = {"returns": "y", "time": "year", "regressors": f"`{X}`"}
    return Case("StochasticVolatility", table, "y", 49, options, lambda terms: {"regressors": terms})


def factor(rng):
    table = cross(rng, unit=IDS, series=LABELS, year=YEARS).query("year != 1985").reset_index(drop=True)
    table["y"] = table["y"].mask(table.index % 17 == 3)
    options = {"group": "unit", "series": "series", "time": "year", "value": "y"}
    return Case("DynamicFactor", table, "y", table["y"].count(), options)


@functools.cache
def made(builder):
    return builder(np.random.default_rng(0))


@pytest.fixture(scope="module", params=[wage, sur, grouped, volatility, factor])
def case(request):
    return made(request.param)


@pytest.fixture(scope="module")
def fit(case):
    return case.model().fit(20, tune=20, chains=2, cores=1, random_seed=1, progressbar=False)


def assert_same_posterior(model, fit):
    """The same priors, and the same likelihood at some of the fit's draws."""
    found, expected = (
        np.concatenate(list(m.definition.log_likelihood(fit.run.draws(2), np.random.default_rng(0))), axis=2)
        for m in (model, fit.model)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert [*map(describe, model.priors.values())] == [*map(describe, fit.model.priors.values())]


FORMS = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "whole floats": lambda t: t.astype({"year": float}),
    "dates": lambda t: t.assign(year=pd.to_datetime(t["year"].astype(str) + "-12-31")),
    "periods": lambda t: t.assign(year=pd.PeriodIndex(t["year"].astype(str), freq="Y")),
    "nullable types": lambda t: t.convert_dtypes(),
    "categories": lambda t: t.astype({name: "category" for name in ("unit", "series") if name in t}),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_form_of_the_table_does_not_matter(case, fit, form):
    assert_same_posterior(case.model(FORMS[form](case.data)), fit)


def test_pickled_steps_make_the_same_moves(case):
    model = case.model()
    steps, points = model.steps(), []
    start = starting_state(steps[0].graph, steps[0].target, np.random.default_rng(0))
    for sweep in pickle.loads(pickle.dumps(steps)), steps:
        point = sweep[0].graph.to_point(start)
        for step in sweep:
            step.setup_chain(np.random.default_rng(1), 10, 0)
            point = step.step(point)[0]
        points.append(point)
    np.testing.assert_equal(*points)
    assert any((points[0][name] != x).any() for name, x in steps[0].graph.to_point(start).items())


def test_a_spreadsheets_csv_is_the_same_table(case, fit, tmp_path):
    text = case.data.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "data.csv").write_text("A title\n\n" + text, encoding="utf-16")
    assert_same_posterior(case.model(pb.read_table(tmp_path / "data.csv")), fit)


def test_every_observed_value_is_used_and_ids_stay_distinct(case, fit):
    observations = fit.model.definition.observations()
    assert len(observations) == case.values
    assert "unit" not in case.data or set(IDS) <= set(observations.to_numpy(object).ravel())
    assert np.isfinite(fit.summary()["mean"]).all()


def test_duplicates_are_named(case):
    twice = pd.concat([case.data, case.data.loc[[7]].set_axis([9999])])
    with pytest.raises(pb.InputError, match="7, 9999"):
        case.model(twice)


@pytest.mark.parametrize("value", [np.inf, "n.k."])
def test_infinite_values_and_text_are_named(case, value):
    with pytest.raises(pb.InputError, match=r"'y'.*row 7\b"):
        case.model(case.data.assign(y=case.data["y"].astype(object).mask(case.data.index == 7, value)))


def test_unknown_names_get_the_nearest(case):
    with pytest.raises(pb.InputError, match="Did you mean 'year'"):
        case.model(time="yaer")
    with pytest.raises(pb.InputError, match="Did you mean 'priors'"):
        case.model(prior="paper")


@pytest.mark.parametrize("builder", [wage, sur, grouped, volatility])
def test_collinear_and_constant_regressors_are_named(builder):
    case = made(builder)
    data = case.data.assign(base=case.data[X], double=2 * case.data[X], flat=3.0)
    with pytest.raises(pb.InputError, match=r"'double'.*'base'"):
        case.model(data, **case.regressors("base + double"))
    with pytest.raises(pb.InputError, match=r"'flat' is constant"):
        case.model(data, **case.regressors("base + flat"))


@pytest.mark.parametrize("builder", [wage, sur, volatility, factor])
def test_a_constant_series_is_named(builder):
    case = made(builder)
    with pytest.raises(pb.InputError, match=r"(?i)('y'|01).*constant|constant.*('y'|01)"):
        case.model(case.data.assign(y=1.5))


def test_outcomes_that_add_up_are_named():
    data = made(sur).data.dropna()
    with pytest.raises(pb.InputError, match=r"\by\b.*\bw\b|\bw\b.*\by\b"):
        made(sur).model(data.assign(w=1 - data["y"]))


def test_shares_and_top_limits():
    case = made(grouped)
    expected = case.model().definition.outcome()
    np.testing.assert_array_equal(
        case.model(case.data.fillna({"upper": np.inf})).definition.outcome(), expected
    )
    for total in 1, 99.8:
        model = case.model(
            case.data.assign(y=case.data["y"] * total / 500), count=None, share="y", sample_size=500
        )
        np.testing.assert_allclose(model.definition.outcome(), expected)


@pytest.mark.parametrize("builder", [wage, sur, grouped, volatility])
def test_a_blank_regressor_is_one_warning_with_a_count(builder):
    case = made(builder)
    data = case.data.assign(**{X: case.data[X].mask(case.data["year"] == 1982)})
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = case.model(data, **case.regressors(f"`{X}`"))
    assert [w.category for w in caught] == [pb.DataWarning]
    assert str(caught[0].message) == " ".join(model.notes) and any(map(str.isdigit, model.notes[0]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert model.variant().notes == model.notes and not caught
        model.variant(data=data)
    assert [w.category for w in caught] == [pb.DataWarning]


@pytest.mark.parametrize("builder", [wage, grouped, factor])  # the others lay out no grid of periods
def test_a_mistyped_year_is_refused(builder):
    case = made(builder)
    with pytest.raises(pb.InputError, match=r"limit is 1,000.*20019"):
        case.model(case.data.replace({"year": {1981: 20019}}))


def test_a_trace_too_large_for_memory_is_refused(fit, monkeypatch):
    monkeypatch.setattr("panelbayes.machine.memory", lambda: 32e9)
    with pytest.raises(pb.InputError, match=r"1,000,000 draws.*GB of memory; the limit is"):
        fit.model.fit(10**6, chains=1000)


def test_the_checks_of_priors_run_on_every_graph(fit):
    assert "Prior sensitivity" in {finding.topic for finding in sensitivity.findings(fit.run)}


def test_labels_stay_text_in_every_output(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    report = pb.report({FORMULA: loaded}, tmp_path / "report.html", tables=tmp_path / "tables").read_text(
        "utf-8"
    )
    shown = [x._repr_html_() for x in (fit.model, fit, fit.diagnose(), fit.predictive_check(4))]
    assert not any("script" in Page(source).tags for source in [report, *shown])
    assert all(part in Page(report).text for part in ["<script>", FORMULA, *fit.notes])
    for path in (tmp_path / "tables").iterdir():
        text = path.read_text("utf-8-sig")
        if path.suffix == ".csv":
            assert not any(cell.startswith("=") for row in csv.reader(text.splitlines()) for cell in row)
        else:
            assert "<script" not in text and "$\\x" not in text
