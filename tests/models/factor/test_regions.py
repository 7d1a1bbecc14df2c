"""Regional factors: their input, their steps against the graph, and their results."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import panelbayes as pb
from panelbayes.inference.assembly import starting_state
from panelbayes.models.factor.records import add_common, unpack
from panelbayes.models.factor.steps import FactorSweep, possible_moves
from tests import messages, trials
from tests.agreement import assert_agree
from tests.messages import told
from tests.models.factor.calibration import with_regions
from tests.models.factor.panels import COLUMNS, SCALED, assert_one_exact_step, fit, simulate, tight

pytestmark = messages.expects(*messages.FEW_SERIES)

DATA = simulate((3, 3, 2, 3), 16, gaps=True, regions="baba")


def model(data=DATA, **options):
    return pb.DynamicFactor(data, **COLUMNS | {"region": "area"} | options)


@trials.fixture
def fitted():
    return fit(model(), 100, sweeps=1)


@pytest.mark.parametrize(
    "options",
    [{}, {"world": 0, "regional": 2}, {"local": 0, "lags": 2}, {"priors": {"regional_loading": 0.4}}],
    ids=str,
)
def test_the_steps_match_the_graph(options):
    found = model(**options, standardize=False)
    assert_one_exact_step(found)


@pytest.mark.exhaustive
@trials.statistical
def test_gibbs_and_tempering_agree_with_nuts():
    small = tight(simulate((2, 2, 1, 2), 8, gaps=True, regions="baba"), region="area", priors=SCALED)
    nuts, names = fit(small, 1000, 500, sampler="nuts"), ["world_share", "regional_share", "local_share"]
    for variant in small, small.variant(tempering=4):
        assert_agree(fit(variant, 1000, 100, sweeps=2), nuts, names)


def test_a_regional_factor_reaches_the_groups_of_its_region_only(fitted):
    layout = fitted.run.definition.layout
    names = pd.DataFrame(np.array(layout.factor_names)[layout.columns], layout.keys)
    for group, region in zip(["c0", "c1", "c2", "c3"], "baba", strict=True):
        assert (names.loc[group] == ["world 1", f"{region} regional 1", f"{group} local 1"]).all(axis=None)
    assert list(fitted.paths(draws=10)["unit"].unique()) == ["world", "a", "c1", "c3", "b", "c0", "c2"]


def test_results_show_the_regional_part(fitted):
    shares, posterior = fitted.variance_shares(), fitted.idata["posterior"]
    assert list(shares) == ["world", "regional", "local", "idiosyncratic"]
    np.testing.assert_allclose(sum(shares.values()).sel(group="c0"), 1)
    own = shares["regional"].sel(group="c1", series=2)
    np.testing.assert_allclose(own, posterior["regional_share"].sel(series="c1 / 2"))
    assert list(fitted.share_table()) == ["world", "regional", "local"]
    assert list(fitted.contributions(draws=20))[1::3] == ["world", "world_and_regional", "all_factors"]
    assert fitted.factors(20)["regional_loading"].shape == (20, 11, 1)
    for figure in fitted.figures().values():
        figure.draw_without_rendering()


def test_with_regions_the_share_table_has_groups_down_so_that_it_fits_a_page(fitted, tmp_path):
    table, numbers = fitted.share_table(), fitted.share_table(formatted=False)
    assert table.shape == (11, 3) and table.index.names == numbers.index.names[:2]
    for key, text in table.stack().items():
        assert text == "{:.1f} ({:.1f}, {:.1f})".format(*numbers.loc[key])
    assert r"\begin{tabular}{llrrr}" in pb.export_table(table, tmp_path / "shares.tex").read_text()


def test_no_regional_factors_is_the_model_without_regions():
    a, b = (fit(model(**options), 5, 2, sweeps=1) for options in ({"regional": 0}, {"region": None}))
    assert a.idata["posterior"].equals(b.idata["posterior"])
    assert "regional" not in repr(b.model) and "regional" not in a.variance_shares()
    assert a.share_table().shape == (3, 8) and list(a.share_table()["c2"]) == ["world", "local"]


def test_the_checks_tell_correlation_in_a_region_from_that_across_regions():
    x = np.random.default_rng(0).normal(size=(2, 16))
    found = model().definition.statistics(x[[0, 0, 0, 1, 1, 1, 0, 0, 1, 1, 1]])
    assert found["Correlation across groups of a region"] == pytest.approx(1)
    assert found["Correlation across regions"] == pytest.approx(np.corrcoef(x)[0, 1])


def test_a_saved_fit_and_a_simulated_panel_keep_the_regions(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pb.load(tmp_path / "fit.nc").share_table(), fitted.share_table())
    definition = fitted.model.definition
    again = fitted.model.variant(**definition.arguments_for(definition.outcome()))
    assert list(again.definition.layout.regions) == list("baba")


def test_one_row_of_a_group_may_give_its_region():
    sparse = DATA.assign(area=DATA["area"].mask(DATA.duplicated("country")))
    assert list(model(sparse).definition.layout.regions) == list("baba")


def test_what_the_data_cannot_tell_apart_is_said():
    lone = DATA.assign(area=DATA["area"].mask(DATA["country"] == "c3", "far"))
    assert "In a, far there is one country only" in told(model, lone)
    assert told(model) == told(model, lone, regional=0) == ""
    assert "With one region" in str(fit(model(DATA.assign(area="all")), 100, 5, sweeps=1).diagnose())


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(area=DATA["area"].mask(DATA.index == 3, "a")), {}, r"c0 in several regions \(a, b\)"),
        (DATA.assign(area=DATA["area"].mask(DATA["country"] == "c2")), {}, "blank for country c2"),
        (DATA, {"region": "aera"}, "Did you mean 'area'"),
        (DATA, {"region": "country"}, "a column of its own"),
        (DATA, {"region": {"c0": "b"}}, "must name a column"),
        (DATA, {"region": None, "regional": 2}, "needs region="),
        (DATA, {"regional": 7}, "largest region"),
        (DATA, {"regional": -1}, "regional must be"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(pb.InputError, match=message):
        model(data, **options)


def test_annealing_is_done_once_and_only_in_warm_up():
    definition = tight(simulate((2, 2, 2), regions="aab"), region="area", local=0).definition
    target, (step,) = definition.sampler(graph := definition.view())
    plain = FactorSweep(graph, target, possible_moves(graph, target))
    start = starting_state(graph, target, np.random.default_rng(0))

    def moved(step, memory, tuning):
        step.update(state := dict(start), memory, np.random.default_rng(1), tuning)
        return state["factors"]

    memory, expected = step.new_memory(start, 20), moved(plain, {}, False)
    same = [np.array_equal(moved(step, memory, tuning), expected) for tuning in (False, True, True)]
    assert step.name == "AnnealedSweep" and same == [True, False, True]


def test_cooled_replicas_still_add_up_to_the_data():
    model = tight(simulate((2, 2, 2), gaps=True, regions="aba"), region="area", local=0, tempering=5)
    panel, replicas = model.steps()[0].target.panel, fit(model, 4, 20).run.chains[0].memory[0]
    for flat in replicas["replicas"][replicas["order"][1:]]:
        add_common(point := unpack(flat, panel), panel, 1.0)
        np.testing.assert_allclose(point.errors * panel.seen, panel.x, atol=1e-9)


@pytest.mark.parametrize("between", [(2003, None), [(2000, 2004), (2005, 2010)], ("early", "late")])
def test_a_sub_period_that_cannot_be_read_is_named(fitted, between):
    with pytest.raises(pb.InputError, match="between takes"):
        fitted.variance_shares(between=between)


def test_stored_gaps_are_used_and_none_are_redrawn_against_an_added_term():
    pulled = tight(simulate((2, 2), 8, gaps=True), local=0)
    with pulled.graph:
        pm.Potential("pull", -50 * (pulled.graph["y_unobserved"][0] - 3) ** 2)
    with pytest.warns(pb.SamplerWarning):
        found = fit(pulled, 30, 30, chains=1, var_names=["y_unobserved"])
    stored = found.idata["posterior"]["y_unobserved"].values[0, :, 0]
    assert found.imputations()["mean"].iloc[0] == pytest.approx(stored.mean())
    with pytest.raises(pb.InputError, match="would ignore pull"):
        found.to_arviz(latents=True)


def test_the_diagnosis_names_the_regions_in_which_chains_disagree():
    found = fit(model(), 20, 10)
    posterior, rng = found.idata["posterior"], np.random.default_rng(0)
    for name in "world_share", "regional_share", "local_share":
        posterior[name][:] = np.tile(rng.random((10, 11)), (2, 2, 1))  # all halves of chains are alike
    assert "Regions" not in [finding.topic for finding in found.run.definition.findings(found.run)]
    posterior["regional_share"][0, :, 0] += 1.0
    assert "shares in b, and agree" in found.run.definition.findings(found.run)[-1].message


def test_chains_that_disagree_are_sent_to_one_more_factor_at_any_level():
    regional = model().variant(world=1, local=2)
    assert "try world=2, regional=2 or local=3" in regional.definition.crossing(["FactorSweep"])
    assert "world=" not in regional.variant(regional=0).definition.crossing(["FactorSweep"])


def test_a_fit_with_regions_is_compared_with_one_without():
    regional = with_regions()
    plain = pb.DynamicFactor(regional.data, **COLUMNS)
    options = {"draws": 40, "tune": 10, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    fits = {
        "with": regional.fit(**options),
        "without": plain.fit(**options),
    }
    assert pb.compare(fits)["elpd_loo"].notna().all()
