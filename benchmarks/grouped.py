"""The GB2 state space against NUTS, on brackets and on shares of income. Arguments choose the parts."""

import inspect
import sys
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import panelbayes as pb
from benchmarks import harness

EDGES = np.array([15, 25, 35, 50, 75, 100, 150, 200]) / 55
CENTRE = np.log([3.0, 1.4, 0.45, 1.0])
NAMES = ["phi", "beta", "sigma"]


def census_like(years):
    """Each year's a, b, p and q, from transitions estimated on US household incomes for 1967-2019."""
    rng = np.random.default_rng(0)
    phi, beta = np.array([0.966, 1.033, 0.971, 0.992]), np.array([-0.02, 0.014, 0.038, 0.088])
    sigma, x = np.array([0.012, 0.02, 0.016, 0.02]), np.array([1.75, 0.27, -1.65, -0.6])
    for _ in range(years):
        x = phi * x + beta + sigma * rng.standard_normal(4)
        yield np.exp(x), rng


def bracket_counts(years, households):
    counts = []
    for (a, b, p, q), rng in census_like(years):
        below = special.betainc(p, q, special.expit(a * np.log(EDGES / b)))
        counts.append(rng.multinomial(households, np.diff(below, prepend=0, append=1)))
    return np.array(counts)


def tenths(years, households):
    """Each tenth's share of income in a yearly sample, and the sample's mean."""
    for year, ((a, b, p, q), rng) in enumerate(census_like(years)):
        incomes = np.sort(b * (rng.gamma(p, size=households) / rng.gamma(q, size=households)) ** (1 / a))
        shares = incomes.reshape(10, -1).sum(axis=1) / incomes.sum()
        yield pd.DataFrame({"year": year, "tenth": range(1, 11), "income": shares, "mean": incomes.mean()})


def peer(counts):
    """Centred states, the natural choice when the data are this informative."""
    with pm.Model() as graph:
        phi = pm.Normal("phi", shape=4, initval=np.full(4, 0.9))
        beta = pm.Normal("beta", shape=4, initval=CENTRE / 10)
        sigma = pm.Deterministic(
            "sigma", pm.InverseGamma("variance", 0.001, 0.001, initval=np.full(4, 1e-3), shape=4) ** 0.5
        )
        x = pm.Flat("x", shape=(len(counts) + 1, 4), initval=np.tile(CENTRE, (len(counts) + 1, 1)))
        pm.Potential("start", pm.logp(pm.Normal.dist(CENTRE, 1), x[0]))
        pm.Potential("moves", pm.logp(pm.Normal.dist(phi * x[:-1] + beta, sigma), x[1:]))
        a, b, p, q = (pt.exp(x[1:, [k]]) for k in range(4))
        below = pt.betainc(p, q, pt.sigmoid(a * pt.log(EDGES / b)))
        chances = pt.concatenate([below[:, :1], below[:, 1:] - below[:, :-1], 1 - below[:, -1:]], axis=1)
        pm.Potential("counts", counts * pt.log(chances))
    return graph


def brackets(years, households):
    counts = bracket_counts(years, households)
    table = {
        "year": np.repeat(range(years), 9),
        "upper": np.tile([*EDGES, np.inf], years),
        "n": counts.ravel(),
    }
    options = {"reference": 1, "priors": {"base": "paper", "x0": pb.Prior("Normal", mu=CENTRE, sigma=1)}}
    if "misfit" in inspect.signature(pb.GroupedIncome).parameters:  # release 0.1.0 had only the paper's model
        options["misfit"] = False
    model = pb.GroupedIncome(pd.DataFrame(table), time="year", upper="upper", count="n", **options)
    peers = {"NUTS, centred": lambda: harness.nuts(peer(counts), NAMES, 2000, minutes=2)}
    harness.contest(f"GB2 brackets: {years} years of {households:,}", harness.ours(model, NAMES), peers)


def shares(years, households):
    columns = {"time": "year", "group": "tenth", "income_share": "income", "overall_mean": "mean"}
    model = pb.GroupedIncome(pd.concat(tenths(years, households)), **columns, sample_size=households)
    names = [name for name in NAMES if name in model.priors]
    peers = {"NUTS, our graph": lambda: harness.nuts_on_our_graph(model, names)}
    harness.contest(
        f"GB2 shares of income: {years} years of {households:,}", harness.ours(model, names), peers
    )


PARTS = {"brackets": partial(brackets, 53, 50_000), "brackets-subset": partial(brackets, 8, 2_000)}
PARTS["shares"] = partial(shares, 5, 2_000)

if __name__ == "__main__":
    harness.run_parts(PARTS, sys.argv[1:])
