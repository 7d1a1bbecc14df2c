"""A size past its limit gets an InputError that states the limit, before any work."""

import functools
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import panelbayes as pb
from panelbayes import machine, sizes
from panelbayes.workflow.study_file import read_study
from tests import messages, toy

pytestmark = messages.expects(*messages.NO_MEAN)

SHORT = {
    "draws": 100,
    "tune": 20,
    "chains": 2,
    "sweeps": 1,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}
VAST = 10**12


@functools.cache
def fitted(name):
    firms, brackets = pb.datasets.empl_uk(), pb.datasets.earnings_brackets()
    growth = pb.datasets.pwt().query("country in ['CAN', 'USA'] and year > 2000")
    models = {
        "wage": lambda: pb.WagePanel("log(emp) ~ 1", firms, unit="firm", time="year"),
        "grouped": lambda: pb.GroupedIncome(
            brackets, unit="gender", time="year", step=2, upper="upper", count="count", family="fisk"
        ),
        "volatility": lambda: pb.StochasticVolatility("pound", pb.datasets.exchange_rates()[:200]),
        "factor": lambda: pb.DynamicFactor(
            growth, group="country", series="series", time="year", value="growth"
        ),
    }
    return models[name]().fit(**SHORT)


def call(name, text, **more):
    fit = fitted(name)
    return eval(text, {"fit": fit, "model": fit.model, "pb": pb, "np": np, "N": VAST} | more)


@pytest.mark.parametrize("name", ["draws", "tune", "chains", "sweeps", "cores"])
@pytest.mark.parametrize("value", [VAST, 10**5000], ids=["vast", "beyond floats"])
def test_the_options_of_fit(name, value):
    with pytest.raises(pb.InputError, match=f"{name} is .*; the limit is {sizes.LIMITS[name]:,}"):
        toy.sample().fit(**{name: value})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *((name, "fit.projections(N)") for name in ("wage", "grouped", "volatility", "factor")),
        *((name, "fit.forecast(N)") for name in ("grouped", "volatility", "factor")),
        ("wage", "fit.projections(draws=N)"),
        ("wage", "fit.start_population(draws=N)"),
        ("wage", "fit.check_changes(quantiles=N)"),
        ("wage", "fit.check_mobility(quantiles=N)"),
        ("wage", "fit.check_autocovariances(range(N))"),
        ("wage", "fit.shock_persistence(N)"),
        ("wage", "fit.refit_mixtures(N)"),
        ("wage", "fit.extend(N)"),
        ("wage", "pb.calibrate(model, N)"),
        ("wage", "pb.export_table(fit.summary(), 'never.tex', digits=N)"),
        ("wage", "pb.fit_all(model, grid={'components': range(N)})"),
        ("wage", "pb.fit_all(model, grid=dict.fromkeys('abcdefghijkl', range(10)))"),
        ("wage", "pb.simulation.Preset('male', 'primary').simulate(10**400, 5)"),
        ("grouped", "fit.lorenz(range(N))"),
        ("grouped", "fit.inequality(aversion=range(1, N))"),
        ("grouped", "model.variant(particles=N, path_sampler='peis')"),
        ("volatility", "model.variant(particles=N, path_sampler='bootstrap')"),
        ("factor", "model.variant(tempering=N)"),
        ("factor", "pb.choose_factors(model, range(N))"),
        ("factor", "pb.choose_factors(model, range(1000), range(1000))"),
    ],
)
def test_every_other_size(name, text):
    with pytest.raises(pb.InputError, match=r"the limit is \d"):
        call(name, text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("wage", "fit.projections(60, draws=1000)"),
        ("wage", "fit.projections(1, draws=3000)"),
        ("grouped", "fit.forecast(200)"),
        ("volatility", "fit.projections(5000)"),
        ("factor", "fit.projections(1000)"),
    ],
)
def test_a_forecast_is_refused_where_its_peak_would_pass_the_limit(name, text, monkeypatch):
    call(name, "fit.projections()")  # which compiles
    tracemalloc.start()
    call(name, text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setattr(machine, "memory", lambda: 2 * 0.8 * peak)  # the limit is half of it
    with pytest.raises(pb.InputError, match="GB of memory"):
        call(name, text)


def test_a_fit_for_each_of_too_many_groups():
    table = pd.DataFrame({"y": np.arange(20_000.0)})
    with pytest.raises(pb.InputError, match="groups is 20,000; the limit is 10,000"):
        pb.fit_all(toy.NormalSample(table, value="y"), by="y")


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{b = " * 5000 + "1" + "}" * 5000,
        "a = " + "[" * 100 + "]" * 100,
        "a." * 100_000 + "a = 1",
        "[" + "'a b'." * 100_000 + "a]",
        "a = {" + "a." * 100_000 + "a = 1}",
        "#" * 2_000_000,
    ],
    ids=range(7),
)
def test_a_study_file_that_is_too_deep_or_too_long(text, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(pb.InputError, match="the limit is"):
        read_study(tmp_path / "s.toml")


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text(encoding="utf-8")
    for name, limit in sizes.LIMITS.items():
        assert re.search(rf"(?m)^\|[^|]*`{name}`[^|]*\| {limit:,}\b", page), name
