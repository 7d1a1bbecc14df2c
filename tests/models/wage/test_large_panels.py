"""What only a large panel gets, brought down to a small one: pieces, threads and single precision."""

import threading

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import panelbayes as pb
from panelbayes.data import formulas, matrices
from panelbayes.models.wage import lanes, paths, products, regression, scores
from tests import messages
from tests.models.wage.helpers import EVERY_OPTION, fit, model, table
from tests.models.wage.test_kernels import set_up

pytestmark = messages.expects(*messages.ABOVE_CODE)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(lanes, "_PIECE_ROWS", 200)
    monkeypatch.setattr(regression, "_PART_ROWS", 300)


@pytest.mark.parametrize("terms", [1, 4, 7, 12, 13, 71])
@pytest.mark.parametrize("count", [0, 1, 6, 9])
def test_products_with_listed_rows(terms, count):
    rng = np.random.default_rng(0)
    x, beta, weights = rng.normal(size=(20, terms)), rng.normal(size=terms), rng.normal(size=20)
    rows, level, slope = rng.permutation(20)[:count].astype(np.uint64), np.full(20, np.nan), np.ones(terms)
    products.multiply(x, rows, beta, level)
    products.accumulate(x, rows, weights, slope)
    assert level[rows] == pytest.approx(x[rows] @ beta) and np.isnan(level).sum() == 20 - count
    assert slope == pytest.approx(1 + weights[rows] @ x[rows])


@pytest.mark.parametrize("terms", [2, 40])
def test_means_are_the_same_to_the_last_digit_whoever_makes_them(terms):
    target, state, rng = set_up(table(200), 1)
    given = target.given(state, rng)
    panel = given.panel._replace(x=rng.normal(size=(len(given.panel.y), terms)))
    p = given.p._replace(beta=rng.normal(size=terms))
    blank = given._replace(panel=panel, p=p, means=paths.blank_means(panel, p))
    scores.collapsed(blank, False, True)
    np.testing.assert_array_equal(np.concatenate(blank.means), np.concatenate(paths.means(panel, p)))


def test_pieces_add_up_to_the_whole(request):
    target, state, rng = set_up(table(400), 2, **EVERY_OPTION)
    given = target.given(state, rng)

    def everything():
        found, by_spell = scores.collapsed(given, False), scores.collapsed(given, True)
        gram = regression.cross_products(given.panel, given.p, given.labels)
        parts = (
            found.value,
            target.gradient(given.panel, given.p, found),
            found.evidence,
            *by_spell.scores,
            *gram,
        )
        return np.concatenate([np.ravel(x) for x in parts])

    whole = everything()
    request.getfixturevalue("small_pieces")
    assert len(lanes.spread(lambda order, _: ([order],), given)[0]) > 3
    assert everything() == pytest.approx(whole, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"components": 2}, EVERY_OPTION | {"components": 2}])
def test_spare_cores_become_threads_and_change_no_draw(options, small_pieces, monkeypatch):
    wage, seen, kernel = model(table(400), **options), set(), scores._collapsed
    monkeypatch.setattr(scores, "_collapsed", lambda *a: seen.add(threading.get_ident()) or kernel(*a))
    alone = fit(wage, 10, tune=10, chains=1)
    assert len(seen) == 1
    shared = fit(wage, 10, tune=10, chains=1, cores=3)
    assert len(seen) > 1
    xr.testing.assert_equal(alone.idata["posterior"].to_dataset(), shared.idata["posterior"].to_dataset())


def test_a_design_is_compact_only_if_that_loses_nothing(monkeypatch):
    monkeypatch.setattr(formulas, "_LARGE", 10)
    monkeypatch.setattr(formulas, "_BLOCK", 16)
    monkeypatch.setattr(matrices, "_ROWS", 16)
    data = table().astype({"x": np.float32})
    late = data.assign(x=np.where(data["id"] > 35, data["x"].astype(float) / 3, data["x"]))
    for frame, terms, kind in (data, "x + group", np.float32), (data, "I(x / 3)", float), (late, "x", float):
        design = formulas.design(terms, frame)
        compact, plain = design.compact_matrix(frame), design.matrix(frame.astype({"x": float}))
        assert compact.dtype == kind and plain.dtype == float
        np.testing.assert_array_equal(compact, plain)


@pytest.mark.long
def test_a_compact_panel_has_the_same_priors_density_and_results(monkeypatch, tmp_path):
    data = table().astype({"x": np.float32})
    plain = model(data)
    monkeypatch.setattr(formulas, "_LARGE", 10)
    compact = model(data)
    assert (compact.definition.layout.panel.x.dtype, plain.definition.layout.panel.x.dtype) == (
        np.float32,
        float,
    )
    assert compact.priors["beta"].parameters["sigma"] == pytest.approx(
        plain.priors["beta"].parameters["sigma"]
    )
    state = plain.definition.view().initial_state | {"beta": np.array([0.1, 0.7])}
    densities = [x.definition.view().log_density(state) for x in (compact, plain)]
    assert densities[0] == pytest.approx(densities[1], rel=1e-13)
    fit(compact, 20, tune=20).save(tmp_path / "fit.nc")
    found = pb.load(tmp_path / "fit.nc")
    assert "GenericNUTS" not in found.run.record["steps"]
    draws, rng = found.run.draws(4), np.random.default_rng(0)
    first, second = (next(x.definition.log_likelihood(draws, rng)) for x in (found.model, plain))
    assert first == pytest.approx(second, rel=1e-12)


@pytest.mark.parametrize("options", [{}, {"transitory": True}])
def test_steps_that_back_the_joint_move_up_are_rare_only_while_it_runs(options):
    wage = model(table(3000), **options)

    def rates():
        definition = wage.definition
        return [step.rate for step in definition.sampler(definition.view())[1] if step.usable]

    assert min(rates()) < 0.05
    wage.graph = pm.do(wage.graph, {"effect": np.zeros(3000)})
    assert set(rates()) == {1.0}
