"""The steps of Student-t errors, leverage and a mean."""

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.models.volatility import path, steps
from panelbayes.models.volatility.target import FACTOR, ReturnsTarget
from tests import geweke, trials
from tests.models.volatility.calibration import MORE_PRIORS, PRIORS

pytestmark = [pytest.mark.long, trials.statistical]
ALL = {"errors": "t", "leverage": True, "mean": "z"}


def scores(replicates=200, periods=24, only=None, **options):
    data = {"y": np.resize([0.3, -1.0, np.nan, 0.5, 2.0, -0.1], periods), "z": np.cos(np.arange(periods))}
    wanted = {"nu": "errors", "leverage": "leverage", "mu": "mean"}
    priors = PRIORS | {name: MORE_PRIORS[name] for name, option in wanted.items() if option in options}
    priors |= {"sigma": pb.Prior("Gamma", alpha=8, beta=8), "beta": pb.Prior("Normal", mu=0.2, sigma=0.4)}
    model = pb.StochasticVolatility("y", data, regressors="z", priors=priors, particles=3, **options)
    sweep = [step for step in model.steps() if only in (None, step.name)]
    assert all(step.correction is None for step in sweep)
    graph, target = sweep[0].graph, sweep[0].target

    def parts(state):
        """The mean, the normal part's factor, the innovations, and their correlation with the one before."""
        x = np.append(state["x0"], state["x"])
        shocks = (x[1:] - state["phi"] * x[:-1] - state["beta"] * data["z"]) / state["sigma"]
        mean = state["mu"][0] + state["mu"][1] * data["z"] if "mu" in state else 0.0
        sd = state["scale"] * np.exp(state["x"] / 2) * np.sqrt(state.get(FACTOR, 1.0))
        return mean, sd, shocks, state.get("leverage", 0.0) * (np.arange(periods) < periods - 1)

    def redraw(state, rng):
        mean, sd, shocks, leverage = parts(state)
        y = mean + sd * rng.normal(leverage * np.roll(shocks, -1), np.sqrt(1 - leverage**2))
        target.y = np.where(np.isnan(data["y"]), np.nan, y)

    def features(state):
        mean, sd, shocks, leverage = parts(state)
        errors = np.nan_to_num((target.y - mean) / sd)
        rest = target.seen * (errors - leverage * np.roll(shocks, -1)) / np.sqrt(1 - leverage**2)
        pivots = {"errors": errors.sum(), "squares": errors @ errors, "shocks": shocks @ shocks}
        pivots |= {"rest": rest @ rest, "lead": errors[:-1] @ shocks[1:], "ends": state["x"][[0, -1]]}
        if FACTOR in state:
            pivots["factors"] = np.log(state[FACTOR]).std(), np.log(state[FACTOR]).mean()
        return {name: state[name] for name in graph.free if name not in ("x", FACTOR)} | pivots

    prior = graph.draw(graph.free, trials.size(replicates), trials.rng())
    return geweke.z_scores(sweep, prior, redraw, features, sweeps=4, tune=60)


@pytest.mark.parametrize(
    "options",
    [
        ALL,
        ALL | {"periods": 5, "stationary": True, "replicates": 400},
        pytest.param({"leverage": True}, marks=pytest.mark.exhaustive),
        pytest.param({"errors": "t", "mean": "z", "path_sampler": "peis"}, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_steps_keep_the_joint_law(options):
    geweke.assert_passes(scores(**options))


def test_a_joint_move_that_misreads_the_errors_is_noticed(monkeypatch):
    monkeypatch.setattr(path, "Errors", lambda value, *others, kind=path.Errors: kind(1.3 * value, *others))
    geweke.assert_fails(scores(600, only="JointGivenErrors", **ALL))


def test_transitions_that_miscount_are_noticed(monkeypatch):
    monkeypatch.setattr(steps, "Products", lambda gram, count, kind=steps.Products: kind(gram, count + 4))
    geweke.assert_fails(scores(900, only="LeveredTransitions", **ALL))


def test_a_walk_of_nu_that_takes_gaps_for_returns_is_noticed(monkeypatch):
    def wrong(rng, evidence, *others, exact=steps._walk):
        return exact(rng, evidence._replace(seen=np.ones_like(evidence.seen)), *others)

    monkeypatch.setattr(steps, "_walk", wrong)
    geweke.assert_fails(scores(3000, only="StudentTails", **ALL))


@pytest.mark.exhaustive
@pytest.mark.parametrize("step", ["StudentTails", "MeanRegression"])
def test_a_step_that_forgets_leverage_is_noticed(step, monkeypatch):
    def wrong(self, state, exact=ReturnsTarget.given_path):
        return exact(self, state | {"leverage": 0.0})

    monkeypatch.setattr(ReturnsTarget, "given_path", wrong)
    geweke.assert_fails(scores(3000, only=step, **ALL))
