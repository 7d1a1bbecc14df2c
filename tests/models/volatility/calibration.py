import numpy as np

import panelbayes as pb

PRIORS = {
    "phi": pb.Prior("ScaledBeta", alpha=12, beta=3, lower=-1, upper=1),
    "sigma": pb.Prior("Gamma", alpha=6, beta=12),
    "scale": pb.Prior("LogNormal", mu=0, sigma=0.3),
}


def example():
    return pb.StochasticVolatility(np.random.default_rng(0).normal(size=40), priors=PRIORS)


OPTIONS = {"errors": "t", "leverage": True, "mean": "lag(returns)"}
MORE_PRIORS = {
    "nu": pb.Prior("Gamma", alpha=4, beta=0.7),
    "leverage": pb.Prior("ScaledBeta", alpha=2, beta=5, lower=-1, upper=1),
    "mu": pb.Prior("Normal", mu=0.1, sigma=0.25),
}


def with_every_option():
    returns = np.random.default_rng(0).normal(size=60)
    returns[[7, 30, 31]] = np.nan
    return pb.StochasticVolatility(returns, priors=PRIORS | MORE_PRIORS, **OPTIONS)
