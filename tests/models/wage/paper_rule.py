"""The imputation of the paper's Appendix 3, kept to show that the checks reject it."""

import functools

import numpy as np

import panelbayes as pb
from panelbayes.models.wage import joint, steps
from tests.models.wage.helpers import TIGHT, table


class PaperImputation(steps.ExactImputation):
    """Each gap from the forward equation and the same equation run backwards, weighted alike."""

    rate = 1.0

    def update(self, state, memory, rng, tuning):
        panel = self.target.panel
        p, errors = self.target.errors(state)
        u, level = errors.u, self.target.means(p).level
        y, gaps = panel.y.copy(), np.flatnonzero(np.isnan(panel.y))
        y[gaps] = state["y_unobserved"]
        for t, i in zip(gaps, panel.owner[gaps], strict=True):
            rows, s = slice(panel.start[i], panel.start[i + 1]), t - panel.start[i]
            path = np.r_[panel.y_first[i], y[rows]]
            mean = level[rows] + state["effect"][i] + p.phi[panel.group[i]] * u[i]
            errors = np.r_[u[i], path[1:] - p.gamma * path[:-1] - mean]
            guesses = [p.gamma * path[s] + mean[s] + (p.rho if s else p.rho_first) * errors[s]]
            if t + 1 < rows.stop:
                guesses.append(p.gamma * path[s + 2] + mean[s] + p.rho * errors[s + 2])
            y[t] = rng.normal(np.mean(guesses), state["shock_sd"] / np.sqrt(len(guesses)))
        state["y_unobserved"] = y[gaps]


class PaperSampler(pb.WagePanel):
    """The wage panel with that rule after each joint move, followed by the updates that rest on the gaps."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.definition.sampler = functools.partial(with_the_papers_rule, self.definition.sampler)
        self.definition.forgo_latents = lambda target: None  # or exact gaps would replace the rule's


def with_the_papers_rule(sampler, graph):
    target, _ = sampler(graph)
    kinds = joint.CollapsedDynamics, PaperImputation, steps.ConjugateDynamics, steps.ErrorLaws
    sweep = [kind(graph, target) for kind in kinds]
    for step in sweep:
        step.rate = 1.0
    return target, sweep


def flawed_example():
    """Half of the wages missing, under priors near the paper's estimates."""
    priors = TIGHT | {
        "gamma": pb.Prior("Normal", mu=0.1, sigma=0.05),
        "rho": pb.Prior("Normal", mu=0.3, sigma=0.05),
    }
    return PaperSampler(
        "y ~ x", table(units=30, periods=8, missing=0.5), unit="id", time="year", priors=priors
    )
