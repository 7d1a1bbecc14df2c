"""The moves with the coefficients integrated out, against dense algebra, quadrature and the joint law."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import panelbayes as pb
from panelbayes.models.sur import covariances, marginal
from panelbayes.models.sur.system import System
from tests import geweke, trials
from tests.models.sur import panels
from tests.models.sur.calibration import PRIORS


def recursive(formulas=("a ~ b + x", "b ~ x"), **options):
    return pb.SUR(list(formulas), panels.table(40), unit="id", **options)


def dense_marginal(model, state):
    """The outcomes' density with normal coefficients integrated out, for one state of the covariances."""
    definition = model.definition
    factors = definition.coordinates.factors(state) * definition.system.scale[:, None]
    error, effect = factors @ factors.swapaxes(1, 2)
    y, x, omega = zip(*panels.dense_units(model, effect, error), strict=True)
    x, spread = np.vstack(x), np.zeros((sum(map(len, y)),) * 2)
    for end, own in zip(np.cumsum([len(part) for part in y]), omega, strict=True):
        spread[end - len(own) : end, end - len(own) : end] = own
    return stats.multivariate_normal.logpdf(np.concatenate(y), 0.3 * x.sum(axis=1), spread + 4 * x @ x.T)


def test_the_marginal_density_is_the_dense_one():
    model = panels.system(panels.table(12), priors={"beta": pb.Prior("Normal", mu=0.3, sigma=2)})
    step, rng, gaps = model.steps()[0], np.random.default_rng(0), []
    for state in (step.target.start(rng) for _ in range(3)):
        prior = sum(x for name, x in step.graph.terms(state).items() if name.endswith(("_sd", "_corr")))
        values = step.target.coordinates.values(state)
        gaps.append(marginal.log_marginal(step.target, step.target.observed, values) - prior)
        gaps[-1] -= dense_marginal(model, state)
    assert np.ptp(gaps) < 1e-8


def test_the_volume_is_the_jacobian_of_the_entries():
    def entries(values):
        factor = covariances.factors(np.tile(values, 2), 4)[0]
        return (factor @ factor.T)[np.tril_indices(4)]

    gaps = []
    for values in np.random.default_rng(0).uniform(0.1, 0.9, (3, 10)):
        jacobian = optimize.approx_fprime(values, entries, 1e-7)
        gaps.append(np.linalg.slogdet(jacobian)[1] - marginal._log_volume(values, 4))
    assert np.ptp(gaps) < 1e-4


def scores(kind, replicates=150):
    """One step alone. Both are exact on any data, so they are forced on a system that needs neither."""
    model = panels.system(panels.table(4, 3), 3 if kind == "shear" else 2, priors=PRIORS)
    definition, first = model.definition, model.steps()[0]
    graph, target, layout, now = first.graph, first.target, definition.layout, {}
    draws = graph.draw(graph.free, trials.size(replicates), trials.rng(1))
    if kind == "shear":
        step = marginal.EquationShear(graph, target)
        step.pairs, step.usable = np.array([[0, 1], [2, 0]]), True
    else:
        visits = np.array(
            [target.coordinates.values({n: x[k] for n, x in draws.items()}) for k in range(100)]
        )
        step = marginal.MaximumJump(graph, target, [visits[:50], visits[50:]])
    scale = definition.system.scale

    def redraw(state, rng):
        now["y"] = definition.replicate(state, rng)
        target.load(System(layout.x, now["y"], layout.unit, definition.system.restrictions))

    def features(state):
        fitted = [x @ state["beta"][definition.system.equation == g] for g, x in enumerate(layout.x)]
        residual = (now["y"] - np.column_stack(fitted)) / scale
        return {name: state[name] for name in graph.free} | {"products": np.arcsinh(residual.T @ residual)}

    return geweke.z_scores([step] * (2 if kind == "shear" else 12), draws, redraw, features, sweeps=2)


@pytest.mark.long
@trials.statistical
@pytest.mark.parametrize("kind", ["shear", "jump"])
def test_each_move_keeps_the_joint_law_and_a_tilted_density_is_noticed(kind, monkeypatch):
    geweke.assert_passes(scores(kind))
    exact = marginal.log_marginal
    monkeypatch.setattr(marginal, "log_marginal", lambda *given: exact(*given) + 20 * given[2][3])
    geweke.assert_fails(scores(kind))


@trials.statistical
def test_an_unidentified_equation_mixes_and_is_named():
    model = recursive()
    fit = model.fit(200, 50, 2, **panels.QUIET)
    assert fit.summary()["ess_bulk"].min() > 60
    (finding,) = (f for f in fit.run.findings if f.topic == "Unidentified equation")
    assert "equation 'a' include the outcome of 'b'" in finding.message
    assert model.mle().notes[0] == finding.message


def test_a_blank_regressor_does_not_hide_it():
    data = panels.table(40)
    with pytest.warns(pb.DataWarning):
        model = pb.SUR(["a ~ b + x + w", "b ~ x"], data.assign(w=data["w"].mask(data.index == 5)), unit="id")
    assert len(model.definition.classical().ridges()) == 1


@pytest.mark.parametrize(
    "options",
    [{"formulas": ["a ~ b + x", "b ~ x + w"]}, {"errors": "diagonal"}, {"restrictions": "a:x = 0"}],
    ids=["an instrument", "independent errors", "a restriction"],
)
def test_an_identified_equation_is_not(options):
    assert recursive(**options).definition.classical().ridges() == []


@trials.statistical
def test_two_maxima_are_visited_in_the_proportion_that_quadrature_gives():
    """The slope is 1 within units and 0 between them, and the noise is such that both fit about as well."""
    rng, unit = np.random.default_rng(0), np.arange(200) // 5
    within = rng.normal(size=200)
    data = pd.DataFrame({"unit": unit, "x": rng.normal(0, 30, 40)[unit] + within})
    data["y"] = within + rng.normal(0, 0.3, 40)[unit] + rng.normal(0, 0.335, 200)
    vague = pb.Prior("LogNormal", mu=0, sigma=3)
    priors = {"beta": pb.Prior("Normal", mu=0.3, sigma=2), "error_sd": vague, "effect_sd": vague}
    model = pb.SUR(["y ~ x"], data, unit="unit", priors=priors)
    target = model.steps()[0].target
    grid = np.stack(np.meshgrid(np.geomspace(0.2, 2, 60), np.geomspace(1e-6, 100, 100)), -1).reshape(-1, 2)
    heights = [marginal.log_marginal(target, target.observed, x / target.system.scale) for x in grid]
    expected = special.softmax(heights + np.log(grid).sum(axis=1))[grid[:, 1] > 3].sum()
    high = model.fit(500, 50, 2, **panels.QUIET).idata["posterior"]["effect_sd"].values[..., 0] > 3
    assert 0.05 < expected < 0.95 and np.diff(high).sum() > 30
    assert abs(high.mean() - expected) < 4.5 * az.mcse(high.astype(float))
