"""Joint-distribution tests, with gaps, two entry groups and mixtures. Each planted error must be noticed."""

import functools

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference import mixture, mixture_update
from panelbayes.models.wage import kalman, modes, paths, relabel, steps, target
from panelbayes.models.wage.records import Parameters
from tests import geweke, trials
from tests.models.wage.helpers import TIGHT, model, table
from tests.models.wage.paper_rule import PaperImputation

pytestmark = [pytest.mark.long, trials.statistical]

ALL = ["ConjugateCoefficients", "GammaRhoSwap", "ConjugateDynamics", "ExactImputation"]
ALL += ["CollapsedDynamics", "ShockHandover", "ErrorLaws"]


FIXED = {"phi": 0.2, "beta_first": [1.0, 0.3], "effect_sd": 0.3, "shock_weights": [0.7, 0.3]}


@functools.cache
def set_up(components, units, fixed):
    priors = TIGHT | {"phi": pb.Prior("Normal", mu=1, sigma=0.3)} | (FIXED if fixed else {})
    if units == 2:  # for the swap, which then has room to be accepted
        priors |= {name: pb.Prior("Normal", mu=0, sigma=0.5) for name in ("gamma", "rho", "phi")}
        priors |= {
            "rho_first": pb.Prior("Normal", mu=0, sigma=2),
            "effect_sd": pb.Prior("LogNormal", mu=-2, sigma=1),
        }
    wage = model(table(units, 6, 0.35), entry="group", components=components, priors=priors)
    graph = wage.definition.view()
    return graph, *wage.definition.sampler(graph)


def scores(names, components=2, sweeps=4, fixed=False, units=6, bridge=True, replicates=300):
    graph, posterior, sweep = set_up(components, units, fixed)
    prior = graph.draw(graph.free, trials.size(replicates), trials.rng(1))
    panel = posterior.panel
    sweep = [
        step for step in [*sweep, PaperImputation(graph, posterior)] if step.name in names and step.usable
    ]
    gaps = np.isnan(panel.y)
    for step in sweep:
        step.rate = 1.0
        if step.name == "GammaRhoSwap":  # as if two modes had been found
            centre = posterior.vector(graph.initial_state | graph.fixed)
            step.modes = [
                modes.Mode(centre + d, 0.0, np.eye(len(centre)) * (1 + 4 * d)) for d in (0, 0.1)
            ] * bridge

    def redraw(state, rng):
        panel.y_first[:], y = paths.simulate(rng, panel, Parameters.of(state), state["effect"])
        panel.y[~gaps], state["y_unobserved"] = y[~gaps], y[gaps]

    def features(state):
        p, (u, _), shocks = posterior.residuals(state)
        found = {name: state[name] for name in graph.free if name not in target.LATENT}
        shocks, effects = np.tanh(shocks / state["shock_sd"]), np.tanh(state["effect"] / state["effect_sd"])
        found |= {"u": np.tanh(u[:2]), "effect": effects[:3], "gap shocks": shocks[gaps][:4]}
        found |= {"squares": [np.mean(x**2) for x in (shocks[gaps], shocks[~gaps], effects)]}
        pairs = (shocks, p.shock), (state["effect"], p.effect)
        fit = [
            np.log(mixture.density(x * s, law)).mean()
            for (x, law), s in zip(pairs, (state["shock_sd"], 1), strict=True)
        ]
        first, swapped = np.tanh(u / p.first[panel.group, 2].mean(axis=1)), state["gamma"] - state["rho"]
        products = shocks[1:] * shocks[:-1], first * effects, first[panel.owner] * shocks, first**2
        return found | {"fit": fit, "products": [x.mean() for x in products], "gamma - rho": swapped}

    return geweke.z_scores(sweep, prior, redraw, features, sweeps=sweeps, tune=60)


def alone(name):
    """Few data let the swap be accepted often. More make an error in the joint move's likelihood show."""
    sizes = {
        "ConjugateCoefficients": {"replicates": 1200},
        "GammaRhoSwap": {"units": 2, "sweeps": 8, "bridge": False, "replicates": 600},
        "ExactImputation": {"units": 24},
        "CollapsedDynamics": {"units": 24, "sweeps": 12},
        "ShockHandover": {"units": 12, "replicates": 900},
    }
    return scores([name], **sizes.get(name, {}))


@pytest.mark.parametrize("components", [1, 3])
def test_the_whole_sweep(components):
    geweke.assert_passes(scores(ALL, components, sweeps=3))


@pytest.mark.parametrize("name", ALL)
def test_each_step_alone(name):
    geweke.assert_passes(alone(name))


def test_with_fixed_parameters():
    geweke.assert_passes(scores(ALL, fixed=True, sweeps=2))


def test_with_compressed_values(monkeypatch):
    """A panel large enough to be binned, and the binned copy spoilt: the exact test must mend that."""
    compress = mixture.compress
    monkeypatch.setattr(mixture, "compress", lambda values, noise: compress(values, noise) * [1.05, 1, 1])
    geweke.assert_passes(scores(["ErrorLaws", "CollapsedDynamics"], units=60, sweeps=2))


def scaled(function, position, factor):
    """`function` with one of its arguments multiplied."""
    return lambda *args: function(*args[:position], args[position] * factor, *args[position + 1 :])


def without_phi(function):
    return lambda panel, p, *args: function(panel, p._replace(phi=0 * p.phi), *args)


def half_the_level(function):
    return lambda z, panel, p, means, *args: function(
        z, panel, p, means._replace(level=means.level / 2), *args
    )


PLANTED = {
    # The paper leaves phi out of beta_first's regressor.
    "ConjugateCoefficients": (kalman, "whiten", without_phi),
    "ConjugateDynamics": (steps, "_draw_scalar", lambda f: scaled(f, 4, 1.3)),
    "ExactImputation": (kalman, "draw_latents", half_the_level),
    "CollapsedDynamics": (kalman, "collapsed", lambda f: lambda *a: [6 * x for x in f(*a)]),
    "ShockHandover": (
        relabel,
        "gap_by_gap",
        lambda f: lambda r, x, p, *a: f(r, x, p._replace(rho=-p.rho), *a),
    ),
    "ErrorLaws": (mixture_update.MixtureBlock, "update", lambda f: scaled(f, 2, 1.2)),
    "GammaRhoSwap": (modes.GammaRhoSwap, "_swapped", lambda f: lambda s, q: (f(s, q)[0], -f(s, q)[1])),
}


@pytest.mark.parametrize("name", ALL)
def test_a_planted_error_is_noticed(name, monkeypatch):
    owner, attribute, spoil = PLANTED[name]
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    geweke.assert_fails(alone(name))


def test_the_map_between_two_modes(monkeypatch):
    geweke.assert_passes(scores(["GammaRhoSwap"], units=2, sweeps=8))
    carried = modes.GammaRhoSwap._carried
    monkeypatch.setattr(modes.GammaRhoSwap, "_carried", lambda *arguments: (carried(*arguments)[0], 0.0))
    geweke.assert_fails(scores(["GammaRhoSwap"], units=2, sweeps=8))


def test_the_papers_imputation_rule_is_noticed():
    geweke.assert_fails(scores(["PaperImputation"], components=1, sweeps=2, units=200))
