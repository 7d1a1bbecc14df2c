"""Joint-distribution tests, with gaps, two entry groups and mixtures. Each planted error must be noticed."""

import functools

import numpy as np
import pytest

import panelbayes as pb
from panelbayes.inference import mixture, mixture_update
from panelbayes.models.wage import bridge as bridges
from panelbayes.models.wage import (
    heads,
    joint,
    modes,
    paths,
    polar,
    regression,
    relabel,
    rounds,
    shapes,
    smoothing,
    steps,
    target,
)
from panelbayes.models.wage import scores as collapsed
from panelbayes.models.wage.records import Parameters
from panelbayes.models.wage.swap import GammaRhoSwap
from panelbayes.models.wage.sweep import sweep as sweep_of
from tests import geweke, messages, trials
from tests.models.wage.helpers import EVERY_OPTION, table, tight_model
from tests.models.wage.paper_rule import PaperImputation

pytestmark = [messages.expects(*messages.ABOVE_CODE), pytest.mark.long, trials.statistical]

ALL = ["ConjugateCoefficients", "GammaRhoSwap", "ConjugateDynamics", "ExactImputation"]
ALL += ["CollapsedDynamics", "ShockHandover", "EffectLeap", "ErrorLaws"]
BEYOND = [
    "ConjugateCoefficients",
    "GammaRhoSwap",
    "LabelScan",
    "CollapsedDynamics",
    "EffectLeap",
    "ErrorLaws",
]
OPTIONS = {
    "paper": {},
    "all": EVERY_OPTION,  # as a whole sweep, "three types" covers it
    "transitory": {"transitory": True},
    "three types": EVERY_OPTION | {"types": 3},
    "common persistence": EVERY_OPTION | {"persistence": "common"},
    "no transitory error": EVERY_OPTION | {"transitory": False},
}


FIXED = {"phi": 0.2, "beta_first": [1.0, 0.3], "effect_sd": 0.3, "shock_weights": [0.7, 0.3]}


@pytest.fixture(autouse=True)
def every_walk(monkeypatch):
    """On so few spells the steps along the weights would not be worth taking, nor any momentum kept."""
    monkeypatch.setattr(rounds, "_WORTH_A_WALK", 0.0)
    monkeypatch.setattr(rounds, "_SLOW", 0.0)
    monkeypatch.setattr(rounds, "_CLOSE", 2.0)
    monkeypatch.setattr(rounds, "_FIRST_STRIDE", 0.8)


@functools.cache
def set_up(components, units, fixed, options):
    priors = {"phi": pb.Prior("Normal", mu=1, sigma=0.3)} | (FIXED if fixed else {})
    if units == 2:  # for the swap, which then has room to be accepted
        priors |= {name: pb.Prior("Normal", mu=0, sigma=0.5) for name in ("gamma", "rho", "phi")}
        priors |= {
            "rho_first": pb.Prior("Normal", mu=0, sigma=2),
            "effect_sd": pb.Prior("LogNormal", mu=-2, sigma=1),
        }
    if fixed and options == "all":
        priors |= {"transitory_sd": 0.25, "type_spacing": [0.7], "rho_contrasts": [-1.0], "beta_shock": [0.2]}
    if options == "three types":
        priors |= {"rho_first_contrasts": [0.5, -0.5]}
    data = table(units, 6, 0.35)
    data.loc[0, "y"] = 3.0  # so that a graph with a top code has a censored outcome
    wage = tight_model(data, priors, components=components, **OPTIONS[options])
    graph = wage.definition.view()
    posterior = modes.WageTarget(graph, wage.definition.layout.panel, wage.definition.structure)
    posterior.modes = []  # the data will change
    return graph, posterior, sweep_of(graph, posterior)


def as_if_two_modes(graph, posterior):
    """A jump, with so few particles that its noise matters, and a joint move that adapts to each side."""
    step, rng = joint.CollapsedDynamics(graph, posterior), np.random.default_rng(0)
    shaped = joint.CollapsedDynamics(graph, posterior, shaped=True)
    centre, size = shaped.vector(graph.initial_state | graph.fixed), shaped.free.sum()
    centres = [
        centre + d * np.isin(range(len(centre)), [0]) - d * np.isin(range(len(centre)), [2])
        for d in (-0.2, 0.2)
    ]
    centres[1][len(posterior.free) :] += 0.5 if posterior.is_papers else 0.1
    factors = [np.eye(size), np.diag(np.where(np.arange(size) % 7 == 3, 1.2, 1.0))]
    memory = step.new_memory(
        posterior._start_near(
            modes.Mode(centre[: len(posterior.free)], 0, np.eye(len(posterior.free)) * 0), rng
        ),
        10,
    )
    sides = joint.Sides(centre[0] - centre[2], [memory, memory | {"log_step": np.array(-2.0)}])
    jump = bridges.ModeJump(graph, posterior, bridges.Bridge(sides, centres, factors, [1.0, 0.7], 5))
    return [jump, joint.CollapsedDynamics(graph, posterior, sides)]


class CatchUp(steps.WageStep):
    def update(self, state, memory, rng, tuning):
        self.catch_up(state, rng)


def scores(
    names,
    components=2,
    sweeps=4,
    fixed=False,
    units=6,
    bridge=True,
    replicates=300,
    options="paper",
    marginal=False,
):
    graph, posterior, sweep = set_up(components, units, fixed, options)
    prior = graph.draw(graph.free, trials.size(replicates), trials.rng(1))
    panel = posterior.panel
    if "ModeJump" in names:
        sweep = as_if_two_modes(graph, posterior)
    sweep = [
        step for step in [*sweep, PaperImputation(graph, posterior)] if step.name in names and step.usable
    ]
    gaps, blank = np.isnan(panel.y), np.isnan(panel.outcomes)
    for step in sweep:
        step.rate = 1.0
        if step.name == "CollapsedDynamics" and step.rounds:
            step.rounds.most = 2
        if step.name == "GammaRhoSwap":  # as if two modes had been found
            centre = posterior.vector(graph.initial_state | graph.fixed)
            step.modes = [
                modes.Mode(centre + d, 0.0, np.eye(len(centre)) * (1 + 4 * d)) for d in (0, 0.1)
            ] * bridge

    posterior.marginal = marginal
    if marginal:
        sweep.append(CatchUp(graph, posterior, ()))

    def redraw(state, rng):
        p, posterior.likelihoods = Parameters.of(state), {}
        path = paths.simulate(rng, panel, p, paths.means(panel, p), state["effect"])
        y = np.minimum(path.outcomes, panel.code) if len(panel.code) else path.outcomes
        seen = panel.holding(np.where(blank, np.nan, y))
        panel.y_first[:], panel.y[:] = seen.y_first, seen.y
        state.update(posterior.latent_values(path))

    def features(state):
        p, errors = posterior.errors(state)
        u, shocks = errors.u, errors.shocks[-1]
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
        if not posterior.is_papers:
            found |= beyond(state, p, errors, shocks)
        return found | {"fit": fit, "products": [x.mean() for x in products], "gamma - rho": swapped}

    def beyond(state, p, errors, shocks):
        by_spell = np.bincount(panel.owner, shocks**2, panel.spells)
        found = {
            "joint fit": np.tanh(np.logaddexp.reduce(paths.type_likelihoods(panel, p, errors)) / 10).mean()
        }
        found |= {"volatility": np.mean(by_spell**2), "by x": np.mean(shocks**2 * panel.x[:, 1])}
        if p.is_transitory:
            m = np.tanh(errors.transitory[0] / state["transitory_sd"])
            later, first = m[panel.later_cells], m[panel.first_cells]
            products = m[blank] ** 2, m[~blank] ** 2, first**2, first * np.tanh(errors.u), later * shocks
            found["transitory"] = [
                x.mean() for x in (*products, later**2 * by_spell[panel.owner], m[1:] * m[:-1])
            ]
        if len(panel.code):
            excess, first = np.tanh(state["y_excess"]), np.isin(panel.censored, panel.first_cells)
            found["excess"] = [excess[first].sum(), excess[~first].sum()]
        return found

    return geweke.z_scores(sweep, prior, redraw, features, sweeps=sweeps, tune=60)


def alone(name):
    """Few data let the swap be accepted often. More make an error in the joint move's likelihood show."""
    sizes = {
        "ConjugateCoefficients": {"replicates": 1200},
        "GammaRhoSwap": {"units": 2, "sweeps": 8, "bridge": False, "replicates": 600},
        "ExactImputation": {"units": 24},
        "CollapsedDynamics": {"units": 24, "sweeps": 12, "replicates": 450},
        "ShockHandover": {"units": 12, "replicates": 900},
        "EffectLeap": {"units": 24, "sweeps": 8},
    }
    return scores([name], **sizes.get(name, {}))


@pytest.mark.parametrize("components", [1, 3])
def test_the_whole_sweep(components):
    geweke.assert_passes(scores(ALL, components, sweeps=3))


def test_a_sweep_that_lets_the_latents_fall_behind_must_catch_up_before_it_reads_them(monkeypatch):
    geweke.assert_passes(scores(ALL, 1, sweeps=3, marginal=True))
    monkeypatch.setattr(steps.ErrorLaws, "catch_up", lambda *_: None)
    geweke.assert_fails(
        scores(["CollapsedDynamics", "ErrorLaws"], 1, sweeps=6, replicates=600, marginal=True)
    )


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
    return lambda z, given, heads: function(
        z, given._replace(means=given.means._replace(level=given.means.level / 2)), heads
    )


def sharpened(function):
    def spoilt(*arguments):
        value, found, by_beta_first, by_beta, by, evidence = function(*arguments)
        found, by = (record._make(6 * x for x in record) for record in (found, by))
        return collapsed.Derivatives(6 * value, found, 6 * by_beta_first, 6 * by_beta, by, evidence)

    return spoilt


PLANTED = {
    # The paper leaves phi out of beta_first's regressor.
    "ConjugateCoefficients": (regression, "cross_products", without_phi),
    "ConjugateDynamics": (steps, "_draw_scalar", lambda f: scaled(f, 4, 1.3)),
    "ExactImputation": (smoothing, "draw_path", half_the_level),
    "CollapsedDynamics": (collapsed, "collapsed", sharpened),
    "ShockHandover": (
        relabel,
        "gap_by_gap",
        lambda f: lambda r, x, p, *a: f(r, x, p._replace(rho=-p.rho), *a),
    ),
    "EffectLeap": (steps, "LOG_2PI", lambda constant: 30.0),  # half of the proposal's density is lost
    "ErrorLaws": (mixture_update.MixtureBlock, "update", lambda f: scaled(f, 2, 1.2)),
    "GammaRhoSwap": (GammaRhoSwap, "_swapped", lambda f: lambda s, q: (f(s, q)[0], -f(s, q)[1])),
}


@pytest.mark.parametrize("name", ALL)
def test_a_planted_error_is_noticed(name, monkeypatch):
    owner, attribute, spoil = PLANTED[name]
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    geweke.assert_fails(alone(name))


def test_the_map_between_two_modes(monkeypatch):
    geweke.assert_passes(scores(["GammaRhoSwap"], units=2, sweeps=8))
    carried = GammaRhoSwap._carried
    monkeypatch.setattr(GammaRhoSwap, "_carried", lambda *arguments: (carried(*arguments)[0], 0.0))
    geweke.assert_fails(scores(["GammaRhoSwap"], units=2, sweeps=8))


def test_the_papers_imputation_rule_is_noticed():
    geweke.assert_fails(scores(["PaperImputation"], components=1, sweeps=2, units=200))


@pytest.mark.parametrize(
    "options",
    [
        "transitory",
        "three types",
        *(pytest.param(x, marks=pytest.mark.exhaustive) for x in list(OPTIONS)[4:]),
    ],
)
def test_the_whole_sweep_beyond_the_paper(options):
    components = {"transitory": 1, "three types": 3}.get(options, 2)
    geweke.assert_passes(scores(BEYOND, components, sweeps=3, options=options))


def test_the_path_in_polar_coordinates(monkeypatch):
    def run():
        return scores(["CollapsedDynamics"], 1, options="transitory", replicates=200)

    def tilted(self, of_vector):
        def of_point(x):
            (value, gradient), angle = density(self, of_vector)(x), x[self.at + 1]
            gradient[self.at + 1] += 20 / np.tan(angle)
            return value + 20 * np.log(np.sin(angle)), gradient

        return of_point

    (step,) = (x for x in set_up(1, 6, False, "transitory")[2] if x.name == "CollapsedDynamics")
    monkeypatch.setattr(step, "polar", polar.Polar(step.target.slices["shock_sd"].start))  # under any prior
    geweke.assert_passes(run())
    density = polar.Polar.density
    monkeypatch.setattr(polar.Polar, "density", tilted)
    geweke.assert_fails(run())


def test_the_joint_move_as_it_runs_under_a_correction(monkeypatch):
    """One path and no rounds."""
    for step in set_up(2, 6, False, "all")[2]:
        monkeypatch.setattr(step, "correction", lambda state: 0.0)
    geweke.assert_passes(scores(["CollapsedDynamics"], sweeps=3, options="all"))


def test_every_option_with_fixed_parameters():
    geweke.assert_passes(scores(BEYOND, fixed=True, sweeps=2, options="all"))


def with_every_option(name):
    sizes = {
        "ConjugateCoefficients": {"replicates": 400},
        "GammaRhoSwap": {"units": 2, "sweeps": 8, "bridge": False, "replicates": 600},
        "LabelScan": {"units": 40},
        "ModeJump": {"units": 3, "sweeps": 10, "replicates": 600},
        "CollapsedDynamics": {"units": 12, "sweeps": 6},
        "EffectLeap": {"units": 24},
        "ErrorLaws": {"units": 12},
    }
    return scores([name], **sizes[name], options="common persistence" if name == "ErrorLaws" else "all")


@pytest.mark.parametrize("options", ["paper", "no transitory error"])
def test_two_modes_with_a_joint_move_in_each(options):
    geweke.assert_passes(scores(["ModeJump", "CollapsedDynamics"], units=3, sweeps=6, options=options))


@pytest.mark.parametrize("name", [*BEYOND, "ModeJump"])
def test_each_step_alone_with_every_option(name):
    geweke.assert_passes(with_every_option(name))


def changed(position, change):
    """Spoil one argument of a function."""
    return lambda f: lambda *a: f(*a[:position], change(a[position]), *a[position + 1 :])


def favouring_the_last(name):
    def spoil(given):
        law = getattr(given.p, name)
        return given._replace(p=given.p._replace(**{name: law * [[1, 10], [1, 1], [1, 1]]}))

    return spoil


PLANTED_BEYOND = {
    "labels of later periods": ("LabelScan", smoothing, "scan", changed(3, favouring_the_last("shock"))),
    "types": ("LabelScan", heads, "odds", changed(1, favouring_the_last("types"))),
    "a censored first wage": ("LabelScan", heads, "uncensor", changed(0, lambda x: x**8)),
    "a censored later wage": ("LabelScan", smoothing, "scan", changed(2, lambda x: x**8)),
    "the shapes": (
        "CollapsedDynamics",
        shapes.Shapes,
        "log_prior",
        lambda f: lambda *a: [4 * x for x in f(*a)],
    ),
    "a step with types summed out": (
        "CollapsedDynamics",
        heads,
        "log_total",
        lambda f: lambda x: f(x) + np.log(x[1, 0]).sum(),
    ),
    "the first law": (
        "CollapsedDynamics",
        heads,
        "residual_evidence",
        changed(1, lambda x: x * [2, 1, 1, 1, 1]),
    ),
    "the laws given types": ("ErrorLaws", paths, "standardised", changed(3, np.zeros_like)),
    "a jump's Jacobian": (
        "ModeJump",
        bridges.Bridge,
        "carry",
        lambda f: lambda *a: (f(*a)[0], -2 * f(*a)[1] if np.isfinite(f(*a)[1]) else -np.inf),
    ),
    "the swap": ("GammaRhoSwap", *PLANTED["GammaRhoSwap"]),
    "the coefficients": (
        "ConjugateCoefficients",
        regression,
        "cross_products",
        changed(1, lambda p: p._replace(transitory=8 * p.transitory)),
    ),
}


def upside_down(log_prior):
    def spoilt(*arguments):
        value, slope = log_prior(*arguments)
        return -3 * value if np.isfinite(value) else value, slope

    return spoilt


@pytest.mark.exhaustive
@pytest.mark.parametrize("error", [None, "the Jacobian", "the shapes' prior"])
def test_a_jump_in_the_papers_model(error, monkeypatch):
    planted = {
        "the Jacobian": PLANTED_BEYOND["a jump's Jacobian"][1:],
        "the shapes' prior": (shapes.Shapes, "log_prior", upside_down),
    }
    if error:
        owner, attribute, spoil = planted[error]
        monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    check = geweke.assert_fails if error else geweke.assert_passes
    check(scores(["ModeJump"], units=3, sweeps=6, replicates=1200))


def test_a_jump_with_fixed_parameters():
    geweke.assert_passes(scores(["ModeJump"], units=3, sweeps=6, fixed=True))


@pytest.mark.parametrize("error", PLANTED_BEYOND)
def test_a_planted_error_beyond_the_paper_is_noticed(error, monkeypatch):
    name, owner, attribute, spoil = PLANTED_BEYOND[error]
    monkeypatch.setattr(owner, attribute, spoil(getattr(owner, attribute)))
    geweke.assert_fails(with_every_option(name))
