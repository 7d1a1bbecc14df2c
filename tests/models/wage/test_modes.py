"""The two modes are ranked by the graph's own density, and a fit says when it dropped one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

from panelbayes.inference.starts import plausible
from panelbayes.models.wage.modes import WageTarget
from tests import trials
from tests.models.wage import helpers


def panel(people, gamma, rho, slope):
    rng, years = trials.rng(1), 7
    x, y = rng.normal(size=(2, years, people))
    y[0] *= 0.4
    effect, error = rng.normal(0, 0.1, people), 0
    for t in range(1, years):
        error = rho * error + 0.2 * y[t]
        y[t] = gamma * y[t - 1] + slope * x[t] + effect + error
    year, person = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": person, "year": year, "x": x.ravel(), "y": y.ravel()})


def modes(model):
    definition = model.definition
    return WageTarget(definition.view(), definition.layout.panel, definition.structure).modes


def sides(model):
    """Whether gamma exceeds rho, in each mode that chains start in."""
    return [bool(mode.q[0] > mode.q[2]) for mode in plausible(modes(model))]


@pytest.fixture
def model():
    return helpers.model(panel(500, 0.8, -0.2, 0.03))


def test_the_diagnosis_names_a_mode_that_was_dropped(model, tmp_path):
    assert sides(model) == [True]
    (finding,) = (x for x in helpers.fit(model).diagnose().findings if x.topic == "Second mode")
    assert f"gamma {modes(model)[1].q[0]:.2f}" in finding.message and "dropped it" in finding.message


@pytest.mark.parametrize(
    "term",
    [
        lambda gamma, rho: pt.switch(gamma < rho, 0.0, -np.inf),
        lambda gamma, rho: pm.logp(pm.Normal.dist(-0.1, 0.01), gamma),
    ],
    ids=["constraint", "outside estimate"],
)
@pytest.mark.filterwarnings("ignore::panelbayes.SamplerWarning")
def test_an_added_term_can_favour_the_other_mode(model, term):
    with model.graph as graph:
        pm.Potential("outside", term(graph["gamma"], graph["rho"]))
    assert sides(model) == [False]
    posterior = helpers.fit(model, 30, tune=30).idata["posterior"]
    assert (posterior["gamma"] < posterior["rho"]).all()


def test_a_term_on_something_else_leaves_the_ranking(model):
    with model.graph as graph:
        pm.Potential("outside", pm.logp(pm.Normal.dist(0.03, 0.01), graph["beta"][1]))
    assert sides(model) == [True]


def test_a_term_with_a_variable_of_its_own_drops_no_mode(model):
    with model.graph as graph:
        pm.Potential("outside", pm.logp(pm.Normal.dist(pm.Normal("centre"), 0.01), graph["gamma"]))
    assert sorted(sides(model)) == [False, True]


@pytest.mark.long
@trials.statistical_as_long
def test_top_codes_are_not_taken_for_wages():
    """Taken for wages, they put the true mode second."""
    table = panel(6000, -0.3, 0.7, 0.02)
    code = table["y"].quantile(0.3)
    table["y"] = table["y"].clip(upper=code)
    assert modes(helpers.model(table, top_code=code))[0].q[[0, 2]] == pytest.approx([-0.3, 0.7], abs=0.1)
