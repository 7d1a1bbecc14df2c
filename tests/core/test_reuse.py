"""Stored draws are reused when the posterior is the same, and only then."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import panelbayes as pb
from panelbayes.cli import main
from tests import toy
from tests.surveys import QUICK, factor, grouped, people, system, volatility, wage

pytestmark = pytest.mark.filterwarnings("ignore:No Gibbs step matches")
TABLE = people().eval("x = sin(y * 50)").eval("z = cos(y * 70)").eval("size = id % 3")
FORMULA = "y ~ x + z + size"


def levels(*order):
    return TABLE.assign(size=pd.Categorical(TABLE["size"], order))


OTHER = {
    "names swapped": TABLE.rename(columns={"x": "z", "z": "x"}),
    "numbers made categories": levels(0, 1, 2),
    "levels reordered": levels(2, 1, 0),
    "numbers made text": TABLE.assign(size=TABLE["size"].map(dict(enumerate("abc")))),
    "one value changed": TABLE.assign(x=TABLE["x"].mask(TABLE.index == 7, TABLE["x"] + 1e-9)),
    "a column shifted by a row": TABLE.assign(x=np.roll(TABLE["x"], 1)),
}
SAME = {
    "shuffled": TABLE.sample(frac=1, random_state=0).reset_index(drop=True),
    "columns reversed, one added": TABLE.iloc[:, ::-1].assign(formula="unused"),
    "other widths": TABLE.astype({"t": float, "size": "Int8"}),
}


@pytest.mark.parametrize("build", [wage, system])
def test_the_digest_follows_the_posterior(build):
    digests = [build(table, FORMULA).definition.digest() for table in (TABLE, *OTHER.values())]
    assert len(set(digests)) == len(digests)
    assert {build(table, FORMULA).definition.digest() for table in SAME.values()} == {digests[0]}


def test_the_order_of_rows_counts_where_it_is_the_time():
    a, b = (pb.StochasticVolatility("x", table).definition.digest() for table in (TABLE, TABLE[::-1]))
    assert a != b


@pytest.mark.parametrize("build", [wage, system, factor, grouped, volatility])
def test_a_saved_model_has_the_digest_it_had(build, tmp_path):
    table = TABLE.query("id < 6")
    model = build(table.assign(t=pd.Categorical("FY" + table["t"].astype(str))))
    model.fit(**QUICK).save(tmp_path / "fit.nc")
    assert pb.load(tmp_path / "fit.nc").model.definition.digest() == model.definition.digest()


def test_a_checkpoint_of_another_posterior_is_refused(tmp_path):
    first = system(TABLE, FORMULA).fit(**QUICK, checkpoint=tmp_path / "c")
    with pytest.raises(pb.InputError, match="another fit"):
        system(OTHER["names swapped"], FORMULA).fit(**QUICK, checkpoint=tmp_path / "c")
    assert system(SAME["shuffled"], FORMULA).fit(**QUICK, checkpoint=tmp_path / "c").idata.equals(first.idata)


def wall(graph, value):
    pm.Potential("wall", pt.switch(graph["mu"] < 50 + value, 0, -np.inf))


def survey(graph, value):
    pm.Normal("survey", graph["mu"], 1, observed=pm.Data("answer", value))


def custom(graph, value):
    pm.CustomDist("odd", graph["mu"], logp=lambda x, mu: -value * (x - mu) ** 2, observed=0.0)


def fixed_value(graph, value):
    pm.set_data({"sd": value})


@pytest.mark.parametrize("edit", [wall, survey, custom, fixed_value, pm.do, pm.observe])
def test_the_values_in_a_changed_graph_count(edit):
    def edited(value):
        model = toy.sample(priors={"sd": 1.0} if edit is fixed_value else None)
        if edit in (pm.do, pm.observe):
            model.graph = edit(model.graph, {"sd": value})
        else:
            with model.graph as graph:
                edit(graph, value)
        return model.definition.digest()

    assert edited(2.0) == edited(2.0) != edited(3.0)


def test_extend_needs_the_values_that_were_sampled_with(tmp_path):
    model = toy.sample(priors={"sd": 1.0})
    pm.set_data({"sd": 2.0}, model.graph)
    fit = model.fit(**QUICK)
    assert "changed by hand (sd)" in fit.notes[0]
    fit.save(tmp_path / "fit.nc")
    loaded, more = pb.load(tmp_path / "fit.nc"), {"draws": 5, "cores": 1, "progressbar": False}
    with pytest.raises(pb.InputError, match="another posterior"):
        loaded.extend(**more)
    pm.set_data({"sd": 2.0}, loaded.model.graph)
    assert loaded.extend(**more).idata.posterior.equals(fit.extend(**more).idata.posterior)
    pm.set_data({"sd": 3.0}, model.graph)
    with pytest.raises(pb.InputError, match="another posterior"):
        fit.extend(**more)


def test_extending_another_releases_fit_says_so():
    fit = toy.sample().fit(**QUICK)
    fit.run.record["versions"]["panelbayes"] = "0.1.0"
    with pytest.warns(pb.SamplerWarning, match=r"first 20 draws.*another release, panelbayes 0\.1\.0"):
        longer = fit.extend(5, cores=1, progressbar=False)
    assert "another release" in longer.extend(5, cores=1, progressbar=False).notes[0]


def test_a_study_refits_when_two_headers_trade_places(tmp_path, capsys):
    model = 'type = "SUR"\nformulas = ["y ~ x + z"]\nunit = "id"\ntime = "t"'
    study = tmp_path / "s.toml"
    study.write_text(f'[data]\nfile = "a.csv"\n[model]\n{model}\n[fit]\ndraws = 20\ntune = 9\ncores = 1')
    for table, expected in (
        (TABLE, "Fitting"),
        (SAME["shuffled"], "Kept"),
        (OTHER["names swapped"], "Fitting"),
    ):
        table.to_csv(tmp_path / "a.csv", index=False)
        assert main(["fit", str(study)]) == 0
        assert capsys.readouterr().out.startswith(expected)


def test_what_is_saved_is_what_was_fitted(tmp_path):
    model = system(TABLE.rename(columns={"z": "lø\\n"}).assign(unit="private"), "y ~ x +\n\t`lø\\n` +\nsize")
    fit = model.fit(**QUICK)
    model.data.loc[:, "x"] = 0.0
    fit.save(tmp_path / "fit.nc")
    saved = pb.load(tmp_path / "fit.nc").model.data
    assert set(saved) == {"id", "t", "y", "x", "lø\\n", "size"} and saved["x"].equals(TABLE["x"])
