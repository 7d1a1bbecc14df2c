"""The smallest model on the library's base: a normal sample. It tests what all models share."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from panelbayes.core.definition import Definition
from panelbayes.core.fit import Fit
from panelbayes.core.model import Model
from panelbayes.core.prior import Prior
from panelbayes.data import tables
from panelbayes.inference import priors
from panelbayes.inference.steps import GibbsStep


class SampleTarget:
    def __init__(self, graph, y):
        self.y = y
        self.mu_prior = graph.prior("mu", priors.NORMAL)
        self.sd_prior = graph.prior("sd", priors.SQRT_INVERSE_GAMMA)

    def log_density(self, state):
        prior = priors.sum_log_prior(self.mu_prior, state["mu"].ravel())
        prior += priors.sum_log_prior(self.sd_prior, state["sd"].ravel())
        return prior + stats.norm.logpdf(self.y, state["mu"], state["sd"]).sum()

    def start(self, rng):
        return {"mu": rng.normal(self.y.mean(), self.y.std()), "sd": self.y.std() * rng.lognormal(0, 0.3)}


class ConjugateMean(GibbsStep):
    def update(self, state, memory, rng, tuning):
        y, (_, mean, precision, *_) = self.target.y, self.target.mu_prior[0]
        total = precision + len(y) / state["sd"] ** 2
        state["mu"] = np.array(
            rng.normal((precision * mean + y.sum() / state["sd"] ** 2) / total, total**-0.5)
        )


class ConjugateScale(GibbsStep):
    def update(self, state, memory, rng, tuning):
        y, (_, shape, scale, *_) = self.target.y, self.target.sd_prior[0]
        state["sd"] = np.array(
            np.sqrt((scale + ((y - state["mu"]) ** 2).sum() / 2) / rng.gamma(shape + len(y) / 2))
        )


class SampleDefinition(Definition):
    tune = 50
    reported = ("mu", "sd")

    def __init__(self, data, options):
        super().__init__(data, options)
        self.y = tables.numbers(self.data, options["value"])
        self.finish()

    def default_priors(self, paper):
        return {"mu": Prior("Normal", mu=0, sigma=2), "sd": Prior("SqrtInverseGamma", alpha=3, beta=2)}

    def build(self):
        mu, sd = self.variable("mu"), self.variable("sd", lower=0)
        pm.Deterministic("ratio", mu / sd)
        pm.Normal("y", mu, sd, observed=self.y)

    def sampler(self, graph):
        target = SampleTarget(graph, self.y)
        return target, [ConjugateMean(graph, target, ["mu"]), ConjugateScale(graph, target, ["sd"])]

    def points(self):
        return self.data.index

    def observations(self):
        return pd.DataFrame({"row": self.data.index, "value": self.y})

    def log_likelihood(self, draws, rng):
        yield stats.norm.logpdf(self.y, draws["mu"][:, None], draws["sd"][:, None])[None]

    def outcome(self):
        return self.y

    def replicate(self, values, rng):
        return rng.normal(values["mu"], values["sd"], len(self.y))

    def arguments_for(self, outcome):
        return {"data": self.data.assign(**{self.options["value"]: outcome})}

    def statistics(self, outcome):
        return {"Skewness": stats.skew(outcome), "Kurtosis": stats.kurtosis(outcome)}


class NormalSample(Model):
    fit_class = Fit

    def __init__(self, data, *, value, priors=None):
        super().__init__(SampleDefinition(data, {"value": value, "priors": priors}))


def sample(size=20, **options):
    return NormalSample({"y": np.random.default_rng(0).normal(1, 1, size)}, value="y", **options)
