"""Stochastic volatility of the pound against NUTS, and the three path samplers side by side."""

import pymc as pm
import pytensor
import pytensor.tensor as pt

import panelbayes as pb
from benchmarks import harness

NAMES = ["phi", "sigma", "scale"]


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


def main():
    y = pb.datasets.exchange_rates()["pound"].to_numpy()
    y = y - y.mean()
    model = pb.StochasticVolatility(
        y, stationary=True, priors={"scale": pb.Prior("LogNormal", mu=0, sigma=50)}
    )
    joint = harness.ours(model, NAMES)
    results = {"panelbayes": joint, "NUTS, non-centred": harness.nuts(peer(y), NAMES, tune=500)}
    results["NUTS on our graph"] = harness.nuts_on_our_graph(model, NAMES, tune=500, chains=1)
    harness.show(f"Stochastic volatility: {len(y):,} daily returns of the pound", results, 30)


if __name__ == "__main__":
    main()
