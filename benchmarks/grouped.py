"""The GB2 state space against NUTS, and the three path samplers side by side."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import panelbayes as pb
from benchmarks import harness

EDGES = np.array([15, 25, 35, 50, 75, 100, 150, 200]) / 55
CENTRE = np.log([3.0, 1.4, 0.45, 1.0])
YEARS, HOUSEHOLDS = 53, 50_000


def census_like_counts():
    """Nine brackets, simulated from transitions estimated on US household incomes for 1967-2019."""
    rng = np.random.default_rng(0)
    phi, beta = np.array([0.966, 1.033, 0.971, 0.992]), np.array([-0.02, 0.014, 0.038, 0.088])
    sigma, x, counts = np.array([0.012, 0.02, 0.016, 0.02]), np.array([1.75, 0.27, -1.65, -0.6]), []
    for _ in range(YEARS):
        x = phi * x + beta + sigma * rng.standard_normal(4)
        a, b, p, q = np.exp(x)
        below = special.betainc(p, q, special.expit(a * np.log(EDGES / b)))
        counts.append(rng.multinomial(HOUSEHOLDS, np.diff(below, prepend=0, append=1)))
    return np.array(counts)


def peer(counts):
    """Centred states, the natural choice when the data are this informative."""
    with pm.Model() as graph:
        phi = pm.Normal("phi", shape=4, initval=np.full(4, 0.9))
        beta = pm.Normal("beta", shape=4, initval=CENTRE / 10)
        sigma = pm.Deterministic(
            "sigma", pm.InverseGamma("variance", 0.001, 0.001, initval=np.full(4, 1e-3), shape=4) ** 0.5
        )
        x = pm.Flat("x", shape=(YEARS + 1, 4), initval=np.tile(CENTRE, (YEARS + 1, 1)))
        pm.Potential("start", pm.logp(pm.Normal.dist(CENTRE, 1), x[0]))
        pm.Potential("moves", pm.logp(pm.Normal.dist(phi * x[:-1] + beta, sigma), x[1:]))
        a, b, p, q = (pt.exp(x[1:, [k]]) for k in range(4))
        below = pt.betainc(p, q, pt.sigmoid(a * pt.log(EDGES / b)))
        chances = pt.concatenate([below[:, :1], below[:, 1:] - below[:, :-1], 1 - below[:, -1:]], axis=1)
        pm.Potential("counts", counts * pt.log(chances))
        pm.Deterministic("last_state", x[-1])
    return graph


def main():
    counts = census_like_counts()
    columns = {
        "year": np.repeat(range(YEARS), 9),
        "upper": np.tile([*EDGES, np.inf], YEARS),
        "n": counts.ravel(),
    }
    priors = {"base": "paper", "x0": pb.Prior("Normal", mu=CENTRE, sigma=1)}
    model = pb.GroupedIncome(
        pd.DataFrame(columns), time="year", upper="upper", count="n", reference=1, priors=priors, misfit=False
    )
    joint = harness.ours(model)
    run = {"draws": 200, "tune": 500, "chains": 1}
    results = {
        "panelbayes": joint,
        "NUTS, centred": harness.nuts(peer(counts), ["phi", "beta", "sigma", "last_state"], **run),
        "NUTS, our graph": harness.nuts_on_our_graph(model, ["phi", "beta", "sigma"], **run),
    }
    harness.show("GB2 brackets: 53 years of 50,000 households", results, 400)


if __name__ == "__main__":
    main()
