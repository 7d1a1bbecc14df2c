"""The smallest model on the library's base: a normal sample. It tests what all models share."""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

from panelbayes.data import tables
from panelbayes.inference import priors
from panelbayes.inference.steps import GibbsStep
from panelbayes.models.base import Model
from panelbayes.models.prior import Prior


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


class NormalSample(Model):
    _tune = 50
    _reported = ("mu", "sd")

    def __init__(self, data, *, value, priors=None):
        super().__init__(data, value=value, priors=priors)
        self._y = tables.numbers(self.data, value)
        self._finish()

    def _default_priors(self, paper):
        return {"mu": Prior("Normal", mu=0, sigma=2), "sd": Prior("SqrtInverseGamma", alpha=3, beta=2)}

    def _build(self):
        mu, sd = self._variable("mu"), self._variable("sd", lower=0)
        pm.Deterministic("ratio", mu / sd)
        pm.Normal("y", mu, sd, observed=self._y)

    def _sampler(self, graph):
        target = SampleTarget(graph, self._y)
        return target, [ConjugateMean(graph, target, ["mu"]), ConjugateScale(graph, target, ["sd"])]

    def _points(self):
        return self.data.index

    def _observations(self):
        return pd.DataFrame({"row": self.data.index, "value": self._y})

    def _log_likelihood(self, draws, rng):
        yield stats.norm.logpdf(self._y, draws["mu"][:, None], draws["sd"][:, None])[None]

    def _outcome(self):
        return self._y

    def _replicate(self, values, rng):
        return rng.normal(values["mu"], values["sd"], len(self._y))

    def _table(self, outcome):
        return {"data": self.data.assign(**{self._options["value"]: outcome})}

    def _statistics(self, outcome):
        return {"Skewness": stats.skew(outcome), "Kurtosis": stats.kurtosis(outcome)}


def sample(size=20, **options):
    return NormalSample({"y": np.random.default_rng(0).normal(1, 1, size)}, value="y", **options)
