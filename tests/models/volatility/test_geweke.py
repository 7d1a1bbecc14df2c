import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference.statespace import gaussian, observation, steps
from panelbayes.models.volatility.likelihood import Returns
from tests import geweke
from tests.models.volatility.calibration import PRIORS


def scores(replicates=300, **options):
    data = {"y": [0.3, -1.0, np.nan, 0.5, 2.0, -0.1], "z": [0.0, 1.0, 0.5, -1.0, 0.0, 1.0]}
    priors = PRIORS | {"beta": pb.Prior("Normal", mu=0.2, sigma=0.4)}
    model = pb.StochasticVolatility("y", data, regressors="z", priors=priors, particles=3, **options)
    sweep = model.steps()
    graph, target = sweep[0].graph, sweep[0].target

    def redraw(state, rng):
        y = rng.normal(0, state["scale"] * np.exp(state["x"] / 2))
        target.data = Returns.of(np.where(np.isnan(data["y"]), np.nan, y))

    def features(state):
        h, law = target.path(state), target.law(target.space.theta(state))
        fit = observation.values(target.data, target.space.rows, h) + h[:, 0] / 2
        return {n: state[n] for n in graph.free} | {
            "fit": np.tanh(fit + 1).sum(),
            "shocks": gaussian.log_transitions(law, h),
        }

    prior = graph.draw(graph.free, replicates, np.random.default_rng(0))
    return geweke.z_scores(sweep, prior, redraw, features, sweeps=6, tune=60)


@pytest.mark.parametrize(
    ("sampler", "stationary"), [("joint", False), ("joint", True), ("bootstrap", True), ("peis", False)]
)
def test_steps_keep_the_joint_law(sampler, stationary):
    geweke.assert_passes(scores(path_sampler=sampler, stationary=stationary))


def test_particles_that_forget_the_reference_are_noticed(monkeypatch):
    exact = steps.conditional_sweep

    def wrong(rng, data, sites, chain, h, *others):
        h[:] = gaussian.colour(*chain, rng.standard_normal(h.shape))
        exact(rng, data, sites, chain, h, *others)

    monkeypatch.setattr(steps, "conditional_sweep", wrong)
    geweke.assert_fails(scores(path_sampler="bootstrap"))


def test_peis_weights_that_ignore_the_proposal_are_noticed(monkeypatch):
    exact = steps.conditional_sweep

    def wrong(rng, data, sites, *others):
        exact(rng, data, gaussian.Sites(0 * sites.shift, 0 * sites.precision), *others)

    monkeypatch.setattr(steps, "conditional_sweep", wrong)
    geweke.assert_fails(scores(path_sampler="peis"))


def test_a_regression_that_ignores_the_stationary_start_is_noticed(monkeypatch):
    exact = steps.regress
    monkeypatch.setattr(
        steps, "regress", lambda rng, group, *rest: exact(rng, group._replace(stationary=False), *rest)
    )
    geweke.assert_fails(scores(2000, path_sampler="bootstrap", stationary=True))


def test_a_scale_move_that_leaves_the_path_behind_is_noticed(monkeypatch):
    exact = steps.CentredScale.update

    def wrong(self, state, *others):
        path = {name: state[name] for name in ("x0", "x")}
        exact(self, state, *others)
        state.update(path)

    monkeypatch.setattr(steps.CentredScale, "update", wrong)
    geweke.assert_fails(scores(1000, path_sampler="bootstrap"))
