import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference.statespace import frame, gaussian, steps
from panelbayes.models.volatility.likelihood import Returns
from tests import geweke, trials
from tests.models.volatility.calibration import PRIORS

pytestmark = [pytest.mark.long, trials.statistical]


def scores(replicates=200, periods=30, carry=True, **options):
    data = {"y": np.resize([0.3, -1.1, np.nan, 0.5, 2.0, -0.1], periods), "z": np.cos(np.arange(periods))}
    priors = PRIORS | {
        "sigma": pb.Prior("Gamma", alpha=8, beta=8),
        "beta": pb.Prior("Normal", mu=0.2, sigma=0.4),
    }
    model = pb.StochasticVolatility("y", data, regressors="z", priors=priors, particles=3, **options)
    sweep = [step for step in model.steps() if carry or step.name != "ParametersWithPath"]
    graph, target = sweep[0].graph, sweep[0].target

    def redraw(state, rng):
        y = rng.normal(0, state["scale"] * np.exp(state["x"] / 2))
        target.y = np.where(np.isnan(data["y"]), np.nan, y)
        target.data = Returns.of(target.y)

    def features(state):
        h, law = target.path(state), target.law(target.space.theta(state))
        shocks = gaussian.whiten(*gaussian.transport(law, target.space.flat_sites()), h)[:, 0]
        errors = np.nan_to_num(np.tanh(np.log(target.data.square) - h[:, 0] + 1))
        pivots = {"errors": errors.sum(), "squares": errors @ errors, "shocks": shocks @ shocks}
        pivots |= {"both": errors @ shocks, "first shock": shocks[0], "ends": state["x"][[0, -1]]}
        return {name: state[name] for name in graph.free if name != "x"} | pivots

    prior = graph.draw(graph.free, trials.size(replicates), trials.rng())
    return geweke.z_scores(sweep, prior, redraw, features, sweeps=4, tune=60)


@pytest.mark.parametrize(
    ("sampler", "stationary"), [("joint", False), ("joint", True), ("bootstrap", True), ("peis", False)]
)
def test_steps_keep_the_joint_law(sampler, stationary):
    geweke.assert_passes(
        scores(*((500, 4) if stationary else ()), path_sampler=sampler, stationary=stationary)
    )


def test_particles_that_forget_the_reference_are_noticed(monkeypatch):
    exact = steps.conditional_sweep

    def wrong(rng, data, proposal, h, *others):
        h[:] = gaussian.colour(*proposal.chain, rng.standard_normal(h.shape))
        exact(rng, data, proposal, h, *others)

    monkeypatch.setattr(steps, "conditional_sweep", wrong)
    geweke.assert_fails(scores(1200, path_sampler="bootstrap", carry=False))


def test_peis_weights_that_ignore_the_proposal_are_noticed(monkeypatch):
    exact = steps.conditional_sweep

    def wrong(rng, data, proposal, *others):
        exact(rng, data, proposal._replace(sites=gaussian.Sites(*(0 * x for x in proposal.sites))), *others)

    monkeypatch.setattr(steps, "conditional_sweep", wrong)
    geweke.assert_fails(scores(800, path_sampler="peis", carry=False))


def test_a_regression_with_the_wrong_priors_is_noticed(monkeypatch):
    exact = steps.regress

    def wrong(rng, group, theta, priors, x):
        exact(rng, group, theta, priors * [1, 1, 1.5, 1, 1, 1], x)

    monkeypatch.setattr(steps, "regress", wrong)
    geweke.assert_fails(scores(500, 4, path_sampler="bootstrap", carry=False, stationary=True))


def test_a_scale_move_that_leaves_the_path_behind_is_noticed(monkeypatch):
    exact = steps.CentredScale.update

    def wrong(self, state, *others):
        path = {name: state[name] for name in ("x0", "x")}
        exact(self, state, *others)
        state.update(path)

    monkeypatch.setattr(steps.CentredScale, "update", wrong)
    geweke.assert_fails(scores(1800, path_sampler="bootstrap", carry=False))


@pytest.mark.parametrize("sampler", ["joint", "bootstrap"])
def test_an_excess_that_is_left_out_is_noticed(sampler, monkeypatch):
    monkeypatch.setattr(frame.Frame, "excess", lambda self, law, path: 0.0)
    geweke.assert_fails(scores(500, path_sampler=sampler))
