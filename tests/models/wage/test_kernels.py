"""The filter and all that is built on it, against dense Gaussians and brute-force sums over labels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import panelbayes as pb
from panelbayes.inference import mixture
from panelbayes.models.wage import censoring, choices, latents, likelihood, particles, paths, relabel, scores
from panelbayes.models.wage.joint import CollapsedDynamics
from panelbayes.models.wage.latents import Fresh
from panelbayes.models.wage.modes import WageTarget
from panelbayes.models.wage.polar import Polar
from panelbayes.models.wage.records import Given, Labels, Parameters
from panelbayes.models.wage.target import Collapsed
from tests import messages, trials
from tests.models.wage.helpers import EVERY_OPTION, dense, model, table, tight_model

pytestmark = messages.expects(*messages.ABOVE_CODE, *messages.FIRST_EQUATION, *messages.GAPS)

UNCENSORED = EVERY_OPTION | {"top_code": None}
MODELS = pytest.mark.parametrize(
    "options", [{}, {"transitory": True}, UNCENSORED], ids=["paper", "transitory", "all"]
)


def set_up(data, components, **options):
    wage = tight_model(data, components=components, **options)
    graph, rng = wage.definition.view(), np.random.default_rng(2)
    state = {name: np.array(x[0]) for name, x in graph.draw(graph.free, 1, rng).items()}
    return WageTarget(graph, wage.definition.layout.panel, wage.definition.structure), state, trials.rng(2)


def copied(data, count):
    return data.iloc[np.tile(np.arange(len(data)), count)].assign(id=np.arange(count).repeat(len(data)))


def outcomes(panel, i):
    return panel.outcomes[panel.start[i] + i : panel.start[i + 1] + i + 1]


def labels_of(panel, labels, i):
    own = labels.part(panel, i, 1)
    return (*(x[0] for x in own[:3]), own.shock, own.transitory)


def log_density(panel, p, i, *labels):
    """Of the observed outcomes; those at a top code count with their probability."""
    y, (mean, cov) = outcomes(panel, i), dense(panel, p, i, *labels)
    code = panel.code[panel.start[i] + i :][: len(y)] if len(panel.code) else np.inf
    seen, cut = (len(y) + 2 + np.flatnonzero(x) for x in (y < code, y >= code))
    total, gain = 0.0, np.zeros((len(cut), 0))
    if len(seen):
        total = stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(y[y < code])
        gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, cut)]).T
    if len(cut):
        left = cov[np.ix_(cut, cut)] - gain @ cov[np.ix_(seen, cut)]
        excess = mean[cut] + gain @ (y[y < code] - mean[seen]) - y[y >= code]
        total += np.log(stats.multivariate_normal(cov=left).cdf(excess))
    return total


def every_path(panel, p, i):
    """Each combination of spell i's labels, with the log of its joint density with the outcomes."""
    seen, first = ~np.isnan(outcomes(panel, i)), p.first[panel.group[i]]
    firsts = (range(law.shape[1]) for law in (first, p.effect, p.types))
    shocks = itertools.product(range(p.shock.shape[1]), repeat=len(seen) - 1)
    errors = itertools.product(*(range(p.transitory.shape[1] if x else 1) for x in seen))
    for labels in itertools.product(*firsts, shocks, errors):
        weight = first[0, labels[0]] * p.effect[0, labels[1]] * p.types[0, labels[2]]
        weight *= p.shock[0, list(labels[3])].prod() * p.transitory[0, list(labels[4])][seen].prod()
        yield labels, np.log(weight) + log_density(panel, p, i, *labels)


def brute_force(panel, p):
    return [special.logsumexp([x for _, x in every_path(panel, p, i)]) for i in range(panel.spells)]


@pytest.mark.parametrize(
    ("components", "options"),
    [
        (1, {}),
        ({"first": 3, "effect": 2}, {}),
        (2, {}),
        ({"first": 2, "effect": 2}, {"transitory": True, "types": 3, "variance": "x"}),
        ({"first": 2, "shock": 2, "transitory": 2}, UNCENSORED),
    ],
)
def test_likelihood_is_the_sum_over_labels_of_dense_gaussians(components, options):
    target, state, rng = set_up(table(units=8, periods=4 if options else 6), components, **options)
    p, panel = Parameters.of(state), target.panel
    expected = brute_force(panel, p)
    assert likelihood.at(rng, panel, p, 1024) == pytest.approx(expected, abs=1e-9)
    centre = Parameters.of(state | {"gamma": state["gamma"] + 0.05, "shock_sd": 1.1 * state["shock_sd"]})
    assert likelihood.reweighted(rng, panel, centre, [p], 1024, 1024)[0] == pytest.approx(expected, abs=1e-9)


@MODELS
def test_lanes_give_the_dense_likelihood_of_many_and_long_spells(options):
    """More spells than lanes, of all lengths, and some longer than the stretch between logarithms."""
    data = table(units=150, periods=20)
    target, state, rng = set_up(
        data[data["year"] < 2001 + data["id"] % 23], {"first": 2, "shock": 3}, **options
    )
    given = target.given(state, rng)
    panel, p, _, labels = given
    expected = sum(log_density(panel, p, i, *labels_of(panel, labels, i)) for i in range(panel.spells))
    assert scores.collapsed(given, False)[0] == pytest.approx(expected, rel=1e-11)


@trials.statistical
@pytest.mark.parametrize("options", [{}, UNCENSORED, {"top_code": 1.0}, EVERY_OPTION | {"top_code": 1.0}])
def test_thinned_and_reweighted_likelihoods_are_unbiased(options):
    coded = options.get("top_code")
    target, state, rng = set_up(
        table(units=6, periods=3 if coded else 7), {"shock": 2, "first": 2}, **options
    )
    panel, centre = target.panel, Parameters.of(state)
    p, count = Parameters.of(state | {"gamma": state["gamma"] + 0.05}), trials.size(1500)
    assert not coded or np.isin(panel.censored, panel.first_cells).mean() not in (0, 1)
    exact = brute_force(panel, p) if coded else likelihood.at(rng, panel, p, 1024)
    for estimate in (
        lambda: likelihood.at(rng, panel, p, 6),
        lambda: likelihood.reweighted(rng, panel, centre, [p], 12, 3)[0],
    ):
        ratios = np.exp([estimate() - exact for _ in range(count)])
        assert ratios.std(axis=0).max() > 0.01
        assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4.5 * ratios.std(axis=0) / np.sqrt(count) + 1e-9)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (None, True),
        (pb.Prior("HalfCauchy", beta=1), True),
        (pb.Prior("LogNormal", mu=-4, sigma=0.2), False),
        (pb.Prior("Gamma", alpha=0.3, beta=3), False),
        (pb.Prior("Uniform", lower=0, upper=5), False),
        (0.1, False),
    ],
)
def test_polar_coordinates_are_for_priors_that_are_flat_at_zero(prior, expected):
    wage = model(table(30), transitory=True, priors={"transitory_sd": prior}).definition
    target = WageTarget(wage.view(), wage.layout.panel, wage.structure)
    assert (CollapsedDynamics(target.graph, target).polar is not None) == expected


def test_polar_coordinates_carry_their_jacobian():
    target, state, rng = set_up(table(30), 1, transitory=True)
    step = CollapsedDynamics(target.graph, target)
    q, density = step.vector(state), step.density(state, target.given(state, rng))
    polar = Polar(target.slices["shock_sd"].start)
    x, in_polar = polar.point(q), polar.density(density)
    assert polar.vector(x) == pytest.approx(q)
    volume = np.linalg.slogdet(optimize.approx_fprime(x, polar.vector, 1e-7))[1]
    assert in_polar(x)[0] - density(q)[0] == pytest.approx(volume, abs=1e-5)
    numeric = optimize.approx_fprime(x, lambda x: in_polar(x)[0], 1e-7)
    assert in_polar(x)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-3)
    x[polar.at + 1] = 1e-6
    rough = polar.information(density.information(polar.vector(x)), x)
    assert np.linalg.eigvalsh(rough).min() > 0
    assert rough[polar.at + 1, polar.at + 1] < 10


@pytest.mark.parametrize("options", [{}, {"transitory": True}, {"types": 3}, EVERY_OPTION])
def test_gradient_and_scores_of_the_collapsed_posterior(options):
    target, state, rng = set_up(table(100), 3, **options)
    step, given = CollapsedDynamics(target.graph, target), target.given(state, rng)
    q, density = step.vector(state), step.density(state, given)
    numeric = optimize.approx_fprime(q, lambda x: density(x)[0], 1e-7)
    assert density(q)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-3)

    def of(begin, end):  # each spell adds the outer product of its own gradient to the information
        part = given.panel.part(begin, end)
        target.panel = part
        return Collapsed(
            target, step.shapes, density.unit, part, given.labels.part(given.panel, begin, end - begin)
        )

    score = of(0, 3)(q)[1] - of(0, 2)(q)[1]
    assert of(0, 3).information(q) - of(0, 2).information(q) == pytest.approx(
        np.outer(score, score), abs=1e-6
    )


@MODELS
def test_coefficients_and_evidence_match_the_dense_likelihood(options):
    target, state, rng = set_up(table(units=10), 2, **options)
    panel, labels = target.panel, target.given(state, rng).labels

    def log_joint(p, beta):
        p = p._replace(beta_first=beta[:2], beta=beta[2:])
        total = stats.norm.logpdf(beta, [0.5, 0.5, 0.2, 0.2], 0.5).sum()
        return total + sum(
            log_density(panel, p, i, *labels_of(panel, labels, i)) for i in range(panel.spells)
        )

    # Joint over conditional is the evidence, whatever the coefficients, up to one constant.
    gaps = []
    for gamma, beta in itertools.product([-0.3, 0.6], rng.normal(size=(3, 4))):
        p = Parameters.of(state | {"gamma": gamma, "effect_sd": 0.5 + gamma / 2})
        found = target.conditional(panel, p, labels)
        law = stats.multivariate_normal(found.mean, np.linalg.inv(found.factor @ found.factor.T))
        gaps.append(log_joint(p, beta) - law.logpdf(beta) - found.log_evidence)
    assert np.ptp(gaps) < 1e-8


@trials.statistical
@MODELS
def test_imputation_is_the_dense_gaussian_conditional(options):
    data = table(units=4, periods=14, missing=0.3)
    data.loc[(data["id"] == 0) & data["year"].between(2001, 2008), "y"] = np.nan
    target, state, rng = set_up(data, {"first": 3, "effect": 3, "shock": 3}, **options)
    given, count = target.given(state, rng), trials.size(8000)
    panel, p, _, labels = given
    draws = [latents.draw(Fresh(rng, panel), given) for _ in range(count)]
    effects, w, y = (
        np.array([getattr(x, name) for x in draws]) for name in ("effects", "lasting", "outcomes")
    )
    for i in range(panel.spells):
        own, cells = outcomes(panel, i), slice(panel.start[i] + i, panel.start[i + 1] + i + 1)
        mean, cov = dense(panel, p, i, *labels_of(panel, labels, i))
        seen = np.r_[np.zeros(2 + len(own), bool), ~np.isnan(own)]
        wanted = np.r_[False, True, np.full(len(own), p.is_transitory), np.isnan(own)]
        gain = cov[np.ix_(wanted, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)])
        mean = mean[wanted] + gain @ (own[~np.isnan(own)] - mean[seen])
        cov = cov[np.ix_(wanted, wanted)] - gain @ cov[np.ix_(seen, wanted)]
        drawn = np.column_stack([effects[:, i], w[:, cells], y[:, cells]])[:, wanted[1:]]
        white = np.linalg.solve(np.linalg.cholesky(cov), (drawn - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(white @ white.T / count - np.eye(len(cov))).max() < 4.5 * np.sqrt(2 / count)


@trials.statistical
@pytest.mark.parametrize("herded", [False, True])
def test_scans_visit_the_labels_in_their_exact_proportions(herded):
    data = table(units=1, periods=3, missing=0, seed=4).assign(y=[0.4, 2.5, 1.1])
    copies = copied(data, trials.size(4000))
    target, state, rng = set_up(copies, 2, **UNCENSORED)
    panel, p = target.panel, Parameters.of(state)
    given = Given(panel, p, paths.means(panel, p), Labels.zeros(panel))
    herd = latents.Phases.of(Fresh(rng, panel), p)
    for turn in range(60):
        latents.scan(Fresh(rng, panel), given, herd if herded and turn >= 30 else None)
    every, terms = zip(*every_path(panel, p, 0), strict=True)
    every, drawn = (
        np.array([np.hstack(x) for x in every]),
        np.column_stack([x.reshape(panel.spells, -1) for x in given.labels]),
    )
    expected = every.T @ (special.softmax(terms)[:, None] * every)  # the chance that both of two labels are 1
    error = np.sqrt((expected * (1 - expected) + 1 / panel.spells) / panel.spells)
    assert np.abs((drawn.T.astype(float) @ drawn / panel.spells - expected) / error).max() < 4.5


@trials.statistical
@pytest.mark.parametrize("options", [EVERY_OPTION, EVERY_OPTION | {"transitory": False}])
def test_the_conditional_filter_is_unbiased_for_the_inverse_likelihood(options):
    """That is what makes a jump between modes exact. The plain filter is not."""
    data = table(units=1, periods=5, missing=0, seed=4).iloc[:1]
    data = pd.concat(
        [data.assign(year=2000 + t, x=t % 2, y=y) for t, y in enumerate([0.4, 2.0, np.nan, 1.2, 0.1])]
    )
    copies = copied(data, trials.size(6000))
    target, state, rng = set_up(copies, 2, **options)
    p = Parameters.of(state)
    (given, _), exact = (
        next(latents.redraw(rng, target.panel, [p], 1)),
        likelihood.at(rng, target.panel.part(0, 1), p, 100_000),
    )
    held, plain = (np.exp(exact - particles.run(rng, given, 3, 1, flag)[0]) for flag in (True, False))
    error = held.std() / np.sqrt(len(held))
    assert abs(held.mean() - 1) < 4.5 * error < np.minimum(plain, 100).mean() - 1


@trials.statistical
def test_herded_labels_keep_their_proportions_and_their_counts_stray_less():
    chances, count, turns = np.array([0.6, 0.25, 0.1, 0.05]), trials.size(4000), 50
    table, spreads = np.stack([np.zeros((4, count)), np.repeat(chances[:, None], count, axis=1)]), []
    for herded in False, True:
        rng, visits = trials.rng(3), np.zeros((4, count))
        labels, phases = np.zeros((2, count), np.uint8), rng.random((2, count))
        choices.redraw(table, 2, labels, phases, False)
        for _ in range(turns):
            choices.redraw(table, 2, labels, phases if herded else rng.random((2, count)), herded)
            visits[2 * labels[0] + labels[1], np.arange(count)] += 1
        error = visits.std(axis=1) / np.sqrt(count)
        assert np.all(np.abs(visits.mean(axis=1) - turns * chances) < 4.5 * error)
        spreads.append(visits[2:].sum(axis=0).var())
    assert spreads[1] < 0.25 + 1e-9 < spreads[0] / 20  # herded, a count is one of two neighbouring numbers


def test_a_scan_does_not_read_the_transitory_labels_of_gaps():
    """The joint move sums them out, so they may stem from other weights."""
    target, state, rng = set_up(table(100), 2, transitory=True)
    given, found = target.given(state, rng), []
    for stale in 0, 1:
        labels = Labels._make(x.copy() for x in given.labels)
        labels.transitory[np.isnan(given.panel.outcomes)] = stale
        numbers = Fresh(np.random.default_rng(0), given.panel)
        latents.scan(numbers, given._replace(labels=labels), latents.Phases.of(numbers, given.p))
        found.append(np.concatenate(labels))
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("lowest", [-9.0, -1.0, 0.5, 6.0, 45.0])
def test_a_value_above_a_code_inverts_the_truncated_normal(lowest):
    chances = np.array([1e-6, 0.1, 0.5, 0.999])
    found = [censoring.above(1.0, 4.0, 1 + 2 * lowest, x) for x in chances]
    assert found == pytest.approx(stats.truncnorm(lowest, np.inf, 1, 2).ppf(chances), rel=1e-7)


@trials.statistical
def test_a_single_gap_has_more_variance_than_the_paper_gives_it():
    target, state, rng = set_up(table(units=4, periods=9, missing=0), 1)
    panel = target.panel.part(0, 1)
    panel = panel._replace(y=np.where(np.arange(len(panel.y)) == 2, np.nan, panel.y))
    p = Parameters.of(state | {"gamma": 0.109, "rho": 0.333, "effect_sd": 1e-6, "shock_sd": 1.0})
    gaps = [path.outcomes[3] for _, path in latents.redraw(rng, panel, [p] * 20_000, 1)]
    assert np.var(gaps) == pytest.approx(0.836, abs=0.035)  # Appendix 3 gives 0.5


def test_likelihood_at_the_reference_maximum():
    data = pb.datasets.nlswork().dropna(subset="grade")
    wage = pb.WagePanel("ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year")
    flat = {name: pb.Prior("Flat") for name in wage.priors}
    wage = wage.variant(priors=flat)
    target = wage.definition.sampler(wage.definition.view())[0]
    states = [target.values(mode.q) for mode in target.modes]
    best, other = (likelihood.at(None, target.panel, Parameters.of(state), 1).sum() for state in states)
    assert best == pytest.approx(-7791.09, abs=0.01)
    assert other == pytest.approx(-7904.3, abs=0.1)
    assert (states[1]["gamma"], states[1]["rho"]) == pytest.approx((0.71, -0.31), abs=0.01)


def test_likelihood_at_the_reference_maximum_with_a_transitory_error():
    data = pb.datasets.nlswork().dropna(subset="grade")
    wage = pb.WagePanel(
        "ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year", transitory=True
    )
    wage = wage.variant(priors={name: pb.Prior("Flat") for name in wage.priors})
    target = wage.definition.sampler(wage.definition.view())[0]
    p = Parameters.of(target.values(target.modes[0].q))
    assert likelihood.at(None, target.panel, p, 1).sum() == pytest.approx(-7671.56, abs=0.02)


@trials.statistical
@pytest.mark.parametrize("outlier", [0.3, 30_000.0])
def test_a_gap_with_its_labels_summed_out_follows_its_exact_law_even_beside_an_outlier(outlier):
    count, law = trials.size(20_000), np.array([[0.8, 0.2], [0.0, 0.0], [0.1, 1.0]])
    target, state, rng = set_up(table(4), 2)
    p = Parameters.of(state)._replace(gamma=0.0, rho=0.6, shock=law)
    panel = target.panel._replace(start=3 * np.arange(count + 1), y=np.tile([np.nan, 0.0, 0.0], count))
    shocks, gaps = np.tile([0.1, 0.2, outlier], count), np.zeros(count)
    relabel.gap_by_gap(rng, panel, p, shocks, gaps, False)
    x = np.linspace(-6, 6, 24_001)
    weights = mixture.density(0.1 + x, law) * mixture.density(0.2 - 0.6 * x, law)
    for power in 1, 2:
        error = np.std(gaps**power) / np.sqrt(count)
        assert np.mean(gaps**power) == pytest.approx(np.average(x**power, weights=weights), abs=4.5 * error)
