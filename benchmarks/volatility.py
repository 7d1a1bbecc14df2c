"""Stochastic volatility of the pound against NUTS, and its options against the plain model."""

import pymc as pm
import pytensor
import pytensor.tensor as pt

import panelbayes as pb
from benchmarks import harness

NAMES = ["phi", "sigma", "scale"]
OPTIONS = {"t errors": {"errors": "t"}, "leverage": {"leverage": True}, "a mean": {"mean": "lag(returns)"}}
OPTIONS["t errors and leverage"] = OPTIONS["t errors"] | OPTIONS["leverage"]
OPTIONS["all three"] = OPTIONS["t errors and leverage"] | OPTIONS["a mean"]


def peer(y):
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
        scale = pm.Deterministic("scale", pt.exp(level / 2))
        pm.Normal("y", 0, scale * pt.exp(sigma * path / 2), observed=y)
    return graph


def pound():
    y = pb.datasets.exchange_rates()["pound"].to_numpy()
    priors = {"scale": pb.Prior("LogNormal", mu=0, sigma=50)}
    return pb.StochasticVolatility(y - y.mean(), stationary=True, priors=priors)


def options():
    variants = {"plain": {}} | OPTIONS
    results = {name: harness.ours(pound().variant(**v), draws=3000, sweeps=1) for name, v in variants.items()}
    harness.show("The plain model over its options", results)


def main():
    model = pound()
    y = model.definition.y
    joint = harness.ours(model, NAMES)
    results = {"panelbayes": joint, "NUTS, non-centred": harness.nuts(peer(y), NAMES, tune=500)}
    results["NUTS on our graph"] = harness.nuts_on_our_graph(model, NAMES, tune=500, chains=1)
    harness.show(f"Stochastic volatility: {len(y):,} daily returns of the pound", results, 30)
    options()


if __name__ == "__main__":
    main()
