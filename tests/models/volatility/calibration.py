import numpy as np

import panelbayes as pb

PRIORS = {
    "phi": pb.Prior("ScaledBeta", alpha=12, beta=3, lower=-1, upper=1),
    "sigma": pb.Prior("Gamma", alpha=6, beta=12),
    "scale": pb.Prior("LogNormal", mu=0, sigma=0.3),
}


def example():
    return pb.StochasticVolatility(np.random.default_rng(0).normal(size=40), priors=PRIORS)
