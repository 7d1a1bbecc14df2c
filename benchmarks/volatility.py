"""Stochastic volatility of the pound against NUTS, and its options against the plain model."""

import sys

import pymc as pm
import pytensor
import pytensor.tensor as pt

import panelbayes as pb
from benchmarks import harness

NAMES = ["phi", "sigma", "scale"]
OPTIONS = {"t errors": {"errors": "t"}, "leverage": {"leverage": True}, "a mean": {"mean": "lag(returns)"}}
OPTIONS["t errors and leverage"] = OPTIONS["t errors"] | OPTIONS["leverage"]
OPTIONS["all three"] = OPTIONS["t errors and leverage"] | OPTIONS["a mean"]


def peer(y, leverage=False):
    """Non-centred, with a stationary start and the default priors of R's stochvol."""
    with pm.Model() as graph:
        level, sigma = pm.Normal("level", 0, 100), pm.HalfNormal("sigma", 1)
        phi = pm.Deterministic("phi", 2 * pm.Beta("unit_phi", 5, 1.5) - 1)
        shocks = pm.Normal("shocks", shape=len(y) + 1)
        path = pytensor.scan(
            lambda shock, previous, slope: slope * previous + shock,
            sequences=shocks[1:],
            outputs_info=shocks[0] / pt.sqrt(1 - phi**2),
            non_sequences=phi,
            return_updates=False,
        )
        sd = pm.Deterministic("scale", pt.exp(level / 2)) * pt.exp(sigma * path / 2)
        if leverage:  # each return but the last, given the next innovation
            rho = pm.Deterministic("leverage", 2 * pm.Beta("unit_leverage", 4, 4) - 1)
            pm.Normal("y", sd[:-1] * rho * shocks[2:], sd[:-1] * pt.sqrt(1 - rho**2), observed=y[:-1])
            pm.Normal("last", 0, sd[-1], observed=y[-1])
        else:
            pm.Normal("y", 0, sd, observed=y)
    return graph


def returns():
    y = pb.datasets.exchange_rates()["pound"].to_numpy()
    return y - y.mean()


def pound(**options):
    priors = {"scale": pb.Prior("LogNormal", mu=0, sigma=50)}
    return pb.StochasticVolatility(returns(), stationary=True, priors=priors, **options)


def options():
    variants = {"plain": {}} | OPTIONS
    results = {name: harness.ours(pound(**v), draws=3000, sweeps=1) for name, v in variants.items()}
    harness.show("The plain model over its options", results)


def against_peers(**options):
    y, names = returns(), [*NAMES, *options]
    peers = {"NUTS, non-centred": lambda: harness.nuts(peer(y, **options), names)}
    title = f"Stochastic volatility{' with leverage' * bool(options)}: {len(y):,} daily returns of the pound"
    harness.contest(title, harness.ours(pound(**options), names, seeds=(1, 2)), peers)


PARTS = {"plain": against_peers, "leverage": lambda: against_peers(leverage=True), "options": options}

if __name__ == "__main__":
    harness.run_parts(PARTS, sys.argv[1:])
