"""The steps against the joint law, against the graph, and against NUTS."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import panelbayes as pb
from panelbayes.core import warm_up
from panelbayes.inference import banded
from panelbayes.models.factor import leaders
from panelbayes.models.factor.records import add_common, unpack
from panelbayes.models.factor.simulation import simulate_errors
from panelbayes.models.factor.steps import MOVES, FactorSweep
from panelbayes.models.factor.target import parameters
from tests import geweke, messages, trials
from tests.agreement import assert_agree
from tests.models.factor.panels import SCALED, assert_one_exact_step, fit, simulate, tight

pytestmark = messages.expects(*messages.FEW_SERIES)

SHARES = ["world_share", "local_share", "error_variance", "error_pacf"]


def prior_draws(**options):
    graph = (model := tight(simulate((3, 2), 7, gaps=True), **options)).definition.view()
    return model, graph.draw(graph.free, trials.size(500), trials.rng())


@trials.fixture
def rich():
    return prior_draws(world=2, local=2, lags=2, error_lags=2)


@trials.fixture
def regional():
    """The regions take turns among the groups, the loadings have scales, and the priors differ by series."""
    spread = np.linspace(0.5, 1.5, 7)
    priors = SCALED | {
        "regional_loading": pb.Prior("Normal", mu=spread[:, None] - 1, sigma=0.6),
        "error_variance": pb.Prior("InverseGamma", alpha=6, beta=2 * spread),
        "error_pacf": pb.Prior("Normal", mu=spread[:, None] - 1, sigma=0.4),
    }
    data = simulate((2, 2, 1, 2), 7, gaps=True, regions="baba")
    graph = (model := tight(data, region="area", regional=2, priors=priors)).definition.view()
    return model, graph.draw(graph.free, trials.size(500), trials.rng())


def scores(model, draws, moves=None, plant=None, sweeps=3):
    graph, layout = model.definition.view(), model.definition.layout
    target, (step,) = model.definition.sampler(graph)
    if moves:
        step = FactorSweep(graph, target, moves)
        step.cycles = 5
    if plant:
        plant(target)
    gaps = np.isnan(layout.x)

    def common(state):
        return layout.common(parameters(layout, state).loadings, state["factors"][:, layout.presample :])

    def redraw(state, rng):
        pacf = state.get("error_pacf", np.zeros((len(gaps), 1)))
        x = common(state) + simulate_errors(pacf, state["error_variance"], rng.normal(size=gaps.shape))
        target.panel.x[:], state["y_unobserved"] = np.where(gaps, 0, x)[layout.order], x[gaps]

    def features(state):
        x = target.panel.x[np.argsort(layout.order)]
        x[gaps] = state["y_unobserved"]
        errors = (x - common(state)) / np.sqrt(state["error_variance"])[:, None]
        found = {name: state[name] for name in graph.free if name not in ("factors", "y_unobserved")}
        found |= {"factors": state["factors"][:, [0, 3, -1]], "errors": errors[[0, 1, -1]]}
        found["persistence"] = (state["factors"][:, 1:] * state["factors"][:, :-1]).mean(axis=1)
        shocks, filters = np.empty(gaps.shape), banded.ar_filters(parameters(layout, state).error_pacf, True)
        for i in range(len(gaps)):
            banded.whiten(filters, i, errors, i, shocks, i)
        found |= {f"pooled {name}": x.mean() for name, x in found.items()}
        found["shocks"] = [(shocks[gaps] ** 2).mean(), (shocks[~gaps] ** 2).mean()]
        return found | {"lagged": (errors[:, 1:] * errors[:, :-1]).mean(axis=1)}

    return geweke.z_scores([step], draws, redraw, features, sweeps=sweeps)


@trials.statistical
def test_geweke_with_all_moves(rich):
    assert len(rich[0].steps()[0].moves) == len(MOVES) - 1  # it has no scales to stretch
    geweke.assert_passes(scores(*rich))


@trials.statistical
def test_geweke_with_regions(regional):
    assert len(regional[0].steps()[0].moves) == len(MOVES)
    geweke.assert_passes(scores(*regional))


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lags": 0, "error_lags": 0},
        {"world": 2, "priors": {"factor_constant": 0.3, "factor_pacf": [[0.7], [0], [0.2], [0.4]]}},
        {"priors": SCALED | {"world_loading": 0.8, "factor_constant": 0.3}},
    ],
    ids=["one lag", "no lags", "fixed dynamics", "scales of fixed loadings"],
)
def test_geweke_on_other_variants(options):
    geweke.assert_passes(scores(*prior_draws(**options)))


def wrong_variances(target):
    pack = target.pack
    target.pack = lambda state: pack(state | {"error_variance": 1.5 * state["error_variance"]})


def wrong_priors(target):
    panel = target.panel
    panel.loading_prior[0] += 0.8
    for rows in panel.constant_prior, panel.factor_pacf_prior, panel.error_pacf_prior, panel.variance_prior:
        rows[:, 1] += 1.0
    panel.variance_prior[:, 1] += 1.0


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize(
    ("panel", "move"),
    [("rich", move) for move in MOVES if move not in ("Handover", "Stretch")]
    + [("regional", move) for move in ("BandedFactors", "Borrow", "Shear", "Rotation")]
    + [("regional", move) for move in ("ConjugateLoadings", "ScaleAndSign", "Stretch")],
)
def test_each_move_passes_alone_and_fails_with_a_planted_error(request, panel, move):
    model, draws = request.getfixturevalue(panel)
    geweke.assert_passes(scores(model, draws, [move], sweeps=1))
    plant = wrong_variances if move.startswith("Banded") else wrong_priors
    geweke.assert_fails(scores(model, draws, [move], plant, sweeps=1))


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize(
    "options", [{}, {"world": 0, "local": 2, "lags": 2, "error_lags": 0}], ids=["usual", "other"]
)
def test_handovers_pass_alone_and_fail_with_a_planted_error(options):
    """Their proposals need more periods than the other moves' panel has, and variances that may be small."""
    priors = {"error_variance": pb.Prior("InverseGamma", alpha=3, beta=0.3)}
    graph = (model := tight(simulate((2, 3), 16, gaps=True), priors=priors, **options)).definition.view()
    draws = graph.draw(graph.free, trials.size(1000), trials.rng())
    geweke.assert_passes(scores(model, draws, ["Handover"] * 40, sweeps=1))
    geweke.assert_fails(scores(model, draws, ["Handover"] * 40, wrong_priors, sweeps=1))


@pytest.mark.parametrize("priors", [{}, SCALED], ids=["plain", "scaled"])
def test_the_density_without_a_local_factor_is_the_joint_one_over_the_factors(priors):
    model, draws = prior_draws(world=2, local=2, lags=2, error_lags=2, priors=priors)
    graph, k, gaps = model.definition.view(), 3, []
    target, state = model.definition.sampler(graph)[0], graph.fixed | {x: draws[x][0].copy() for x in draws}
    for other in range(1, 4):
        for name in "world_loading", "local_loading", "error_variance", "error_pacf":
            state[name] = np.concatenate([draws[name][other, :3], state[name][3:]])
        state["factor_pacf"][k] = draws["factor_pacf"][other, k]
        point, panel = unpack(target.pack(state), target.panel), target.panel
        add_common(point, panel, -1.0)
        choice, group = leaders.choice_of(point, panel, k), leaders.group_of(point, panel, k)
        density, band, shift = leaders.marginal(choice, group, point, panel)
        root = np.diag(1 / band[:, 0]) + sum(np.diag(band[d:, d], -d) for d in range(1, band.shape[1]))
        conditional = stats.norm.logpdf(root.T @ point.factors[k], shift).sum() + np.log(np.diag(root)).sum()
        gaps.append(target.log_density(state) - conditional - density)
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("sizes", [(1, 1, 1, 1), (2, 2, 2, 3), (0, 1, 0, 1), (1, 0, 1, 0), (0, 0, 1, 1)])
def test_the_steps_match_the_graph(sizes):
    options = dict(zip(["world", "local", "lags", "error_lags"], sizes, strict=True))
    model = tight(simulate(gaps=True), **options).variant(priors=None, standardize=True)
    assert_one_exact_step(model)


@pytest.mark.long
@trials.statistical
def test_tempering_leaves_the_posterior_alone():
    priors = {"error_variance": pb.Prior("InverseGamma", alpha=1, beta=0.01)}
    model = tight(simulate((3, 2), 10, gaps=True), priors=priors)
    tempered = fit(model.variant(tempering=6), 500, 100, sweeps=3)
    assert_agree(fit(model, 1000, sweeps=5), tempered, SHARES)
    ladder, rates = (tempered.idata["sample_stats"][name].values[0] for name in ("ladder", "swap_rate"))
    assert (ladder == ladder[0]).all() and not np.allclose(ladder[0], np.geomspace(1, 0.3, 6))
    assert rates[-1].min() > 0.1 and np.ptp(rates[-1]) < 0.2


def test_the_papers_priors_turn_tempering_on():
    model = tight(simulate()).variant(priors="paper")
    assert [step.name for step in model.steps()] == ["TemperedSweep"]
    assert [step.name for step in model.variant(tempering=False).steps()] == ["FactorSweep"]
    whole, half = fit(model, 12, 10), fit(model, 6, 10)
    assert whole.idata["posterior"].equals(half.extend(6, cores=1, progressbar=False).idata["posterior"])


def test_warm_up_turns_to_tempering_only_if_that_was_left_open(monkeypatch):
    monkeypatch.setattr(warm_up, "_ENOUGH", 1e6)  # no rate will do
    model = tight(simulate((2, 2), 8))
    chosen, refused = (fit(x, 6, None) for x in (model, model.variant(tempering=False)))
    assert chosen.run.record["steps"] == ["TemperedSweep"] and chosen.run.record["warm_up"]["tempering"]
    assert chosen.extend(3, cores=1, progressbar=False).idata["sample_stats"]["swap_rate"].shape[:2] == (2, 9)
    assert refused.run.record["steps"] == ["FactorSweep"]
    assert "tempering=True" in model.definition.crossing(refused.run.record["steps"])
    assert model.definition.crossing(chosen.run.record["steps"]) == ""


def test_pm_sample_takes_the_steps():
    model = tight(simulate(gaps=True), tempering=3)
    steps = pickle.loads(pickle.dumps(model.steps()))
    assert steps[0].rungs == 3
    options = {"chains": 1, "progressbar": False, "random_seed": 0, "compute_convergence_checks": False}
    trace = pm.sample(20, tune=5, step=model.steps(), model=model.graph, **options)
    assert (trace["posterior"]["world_share"].std("draw") > 0).all()


@pytest.mark.long
@trials.statistical
def test_gibbs_agrees_with_nuts_on_a_changed_graph():
    """A non-conjugate prior, a fixed parameter and a Potential, all at once."""
    priors = {"error_variance": pb.Prior("LogNormal", mu=-0.5, sigma=0.4), "factor_constant": 0.0}
    model = tight(simulate((2, 2), 8, gaps=True), priors=priors, error_lags=2)
    with model.graph:
        pm.Potential("pull", -20 * (model.graph["factor_pacf"][0, 0] + 0.3) ** 2)
    with pytest.warns(pb.SamplerWarning, match="error_variance"):
        gibbs = fit(model, 500, 100)
    assert_agree(gibbs, fit(model, 500, 300, sampler="nuts"), [*SHARES, "factor_pacf"])
    assert gibbs.idata["posterior"]["factor_pacf"][..., 0, 0].mean() < 0
