"""The filter and all that is built on it, against dense Gaussians and brute-force sums over labels."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import panelbayes as pb
from panelbayes.inference import mixture
from panelbayes.models.wage import kalman, latents, likelihood, paths
from panelbayes.models.wage.records import Parameters
from tests.models.wage.helpers import TIGHT, dense, model, table


def set_up(data, components):
    wage = model(data, entry="group", components=components, priors=TIGHT)
    graph, rng = wage.definition.view(), np.random.default_rng(2)
    state = {name: np.array(x[0]) for name, x in graph.draw(graph.free, 1, rng).items()}
    return wage.definition.sampler(graph)[0], state, rng


def later_density(panel, p, i, shock_labels, effect_label):
    y = panel.y[panel.start[i] : panel.start[i + 1]]
    mean, cov = dense(panel, p, i, list(shock_labels), effect_label)
    seen = np.r_[False, ~np.isnan(y)]
    return (
        stats.multivariate_normal(mean[seen], cov[np.ix_(seen, seen)]).logpdf(y[seen[1:]])
        if seen.any()
        else 0.0
    )


def brute_force(panel, p):
    u = paths.means(panel, p)[0]
    for i in range(panel.spells):
        shock_paths = itertools.product(range(p.shock.shape[1]), repeat=panel.start[i + 1] - panel.start[i])
        terms = [
            np.log(p.effect[0, k] * p.shock[0, list(z)].prod()) + later_density(panel, p, i, z, k)
            for z in shock_paths
            for k in range(p.effect.shape[1])
        ]
        yield special.logsumexp(terms) + np.log(mixture.density(u[i : i + 1], p.first[panel.group[i]])[0])


@pytest.mark.parametrize("components", [1, {"first": 3, "effect": 2}, 2])
def test_likelihood_is_the_sum_over_labels_of_dense_gaussians(components):
    target, state, rng = set_up(table(units=8), components)
    p = Parameters.of(state)
    assert likelihood.at(rng, target.panel, p, 256) == pytest.approx(
        list(brute_force(target.panel, p)), abs=1e-9
    )


def test_thinned_and_reweighted_likelihoods_are_unbiased():
    target, state, rng = set_up(table(units=6, periods=8), 2)
    panel, centre, p = (
        target.panel,
        Parameters.of(state),
        Parameters.of(state | {"gamma": state["gamma"] + 0.05}),
    )
    exact = likelihood.at(rng, panel, p, 1024)
    for estimate in (
        lambda: likelihood.at(rng, panel, p, 6),
        lambda: likelihood.reweighted(rng, panel, centre, [p], 12, 3)[0],
    ):
        ratios = np.exp([estimate() - exact for _ in range(3000)])
        assert ratios.std(axis=0).max() > 0.01
        assert np.all(np.abs(ratios.mean(axis=0) - 1) < 4.5 * ratios.std(axis=0) / np.sqrt(3000) + 1e-9)


def test_gradient_of_the_collapsed_posterior():
    target, state, rng = set_up(table(), 3)
    q, unit, labels = target.vector(state), target.unit_laws(state), target.shock_labels(state, rng)
    numeric = optimize.approx_fprime(q, lambda x: target.collapsed(x, unit, labels)[0], 1e-7)
    assert target.collapsed(q, unit, labels)[1] == pytest.approx(numeric, rel=1e-4, abs=1e-3)


def test_coefficients_and_evidence_match_the_dense_likelihood():
    target, state, rng = set_up(table(units=10), 2)
    panel, labels = target.panel, target.labels(state, rng)

    def log_joint(p, beta):
        p = p._replace(beta_first=beta[:2], beta=beta[2:])
        mean, scale = (p.first[panel.group, j, labels.first] for j in (1, 2))
        total = stats.norm.logpdf(paths.means(panel, p)[0], mean, scale).sum()
        total += stats.norm.logpdf(beta, [0.5, 0.5, 0.2, 0.2], 0.5).sum()
        spells = np.split(labels.shock, panel.start[1:-1])
        return total + sum(later_density(panel, p, i, z, labels.effect[i]) for i, z in enumerate(spells))

    # Joint over conditional is the evidence, whatever the coefficients, up to one constant.
    gaps = []
    for gamma, beta in itertools.product([-0.3, 0.6], rng.normal(size=(3, 4))):
        p = Parameters.of(state | {"gamma": gamma, "effect_sd": 0.5 + gamma / 2})
        found = target.conditional(p, labels)
        law = stats.multivariate_normal(found.mean, np.linalg.inv(found.factor @ found.factor.T))
        gaps.append(log_joint(p, beta) - law.logpdf(beta) - found.log_evidence)
    assert np.ptp(gaps) < 1e-8


def test_imputation_is_the_dense_gaussian_conditional():
    data = table(units=4, periods=14, missing=0.3)
    data.loc[(data["id"] == 0) & data["year"].between(2001, 2008), "y"] = np.nan
    target, state, rng = set_up(data, 3)
    panel, p = target.panel, Parameters.of(state)
    shock, effect = (
        latents.prior_labels(rng.random(n), law) for law, n in [(p.shock, len(panel.y)), (p.effect, 4)]
    )
    count, means = 20_000, paths.means(panel, p)
    draws = [
        kalman.draw_latents(z, panel, p, means, shock, effect) for z in rng.normal(size=(count, panel.cells))
    ]
    effects, gaps = (np.array(x) for x in zip(*draws, strict=True))
    for i in range(panel.spells):
        rows = slice(panel.start[i], panel.start[i + 1])
        mean, cov = dense(panel, p, i, shock[rows], effect[i])
        seen = np.r_[False, ~np.isnan(panel.y[rows])]
        gain = cov[np.ix_(~seen, seen)] @ np.linalg.inv(cov[np.ix_(seen, seen)])
        mean = mean[~seen] + gain @ (panel.y[rows][seen[1:]] - mean[seen])
        cov = cov[np.ix_(~seen, ~seen)] - gain @ cov[np.ix_(seen, ~seen)]
        drawn = np.column_stack([effects[:, i], gaps[:, panel.owner[np.isnan(panel.y)] == i]])
        white = np.linalg.solve(np.linalg.cholesky(cov), (drawn - mean).T)
        assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(white @ white.T / count - np.eye(len(cov))).max() < 4.5 * np.sqrt(2 / count)


def test_a_single_gap_has_more_variance_than_the_paper_gives_it():
    target, state, rng = set_up(table(units=4, periods=9, missing=0), 1)
    panel = target.panel.part(0, 1)
    panel = panel._replace(y=np.where(np.arange(len(panel.y)) == 2, np.nan, panel.y))
    p = Parameters.of(state | {"gamma": 0.109, "rho": 0.333, "effect_sd": 1e-6, "shock_sd": 1.0})
    gaps = [x[1][0] for x in latents.redraw(rng, panel, [p] * 20_000, 1)]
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
