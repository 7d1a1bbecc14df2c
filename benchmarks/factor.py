"""Dynamic factors: our sampler against NUTS, and how the cost of sweeps and results grows."""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import signal
from threadpoolctl import threadpool_limits

import panelbayes as pb
from benchmarks import harness

COLUMNS = {"group": "country", "series": "decile", "time": "year", "value": "growth"}
SHARES = ["world_share", "local_share"]


def deciles(groups=3, size=10, periods=30):
    """Simulated growth of decile means. As in surveys, the middle deciles have the least noise."""
    rng, rank = np.random.default_rng(0), np.linspace(-1, 1, size)

    def ar(coefficient, count):
        return signal.lfilter([1], [1, -coefficient], rng.normal(size=(count, periods + 30)))[:, 30:]

    world = ar(0.4, 1)
    x = [
        np.outer(0.5 + rng.normal(0, 0.3) * rank, world)
        + np.outer(0.7 + rng.normal(0, 0.2) * rank, ar(0.2, 1))
        + (0.15 + 0.6 * rank**2)[:, None] * ar(0.0, size)
        for _ in range(groups)
    ]
    index = pd.MultiIndex.from_product(
        [range(groups), range(size), range(periods)], names=list(COLUMNS.values())[:3]
    )
    return pd.DataFrame({"growth": np.ravel(x)}, index=index).reset_index()


def peer(model, centred=True):
    """The same posterior as a PyMC user would write it, with factors as paths or through their shocks."""
    layout = model.definition.layout
    x, (paths, loadings), which = layout.x, layout.components, layout.columns
    (n, periods), count = x.shape, len(paths)
    with pm.Model() as graph:
        loading = pm.Normal("loading", loadings, 1)
        variance = pm.InverseGamma("variance", 1, 0.05, shape=n, initval=np.full(n, 0.2))
        constant = pm.Normal("constant", shape=count)
        stationary = {"mu": 0.9, "sigma": 1, "lower": -1, "upper": 1}
        b = pm.TruncatedNormal("b", **stationary, shape=count, initval=np.zeros(count))
        d = pm.TruncatedNormal("d", **stationary, shape=n, initval=np.zeros(n))
        initial = pm.Normal("initial", paths[:, 0], 1)
        if centred:
            factors = pm.Flat("factors", shape=paths.shape, initval=paths)
            before = pt.concatenate([initial[:, None], factors[:, :-1]], axis=1)
            pm.Potential("dynamics", -0.5 * ((factors - constant[:, None] - b[:, None] * before) ** 2).sum())
        else:
            shocks = pm.Normal("shocks", shape=paths.shape, initval=paths)
            age = np.arange(1, periods + 1)[:, None] - np.arange(periods + 1)
            decay = pt.cumprod(pt.concatenate([pt.ones((count, 1)), b[:, None] * np.ones(periods)], 1), 1)
            drivers = pt.concatenate([initial[:, None], constant[:, None] + shocks], axis=1)
            factors = (decay[:, np.maximum(age, 0)] * (age >= 0) * drivers[:, None, :]).sum(axis=-1)
        errors = x - loading[:, :1] * factors[:1] - loading[:, 1:] * factors[which[:, 1]]
        squares = (1 - d**2) * errors[:, 0] ** 2 + ((errors[:, 1:] - d[:, None] * errors[:, :-1]) ** 2).sum(1)
        pm.Potential(
            "data", -0.5 * (squares / variance + periods * pt.log(variance) - pt.log1p(-(d**2))).sum()
        )
        common = loading**2 / (1 - b**2)[which]
        total = common.sum(axis=1) + variance / (1 - d**2)
        for a, name in enumerate(SHARES):
            pm.Deterministic(name, common[:, a] / total)
    return graph


def sweep_seconds(**shape):
    from panelbayes.inference.assembly import starting_state

    model = pb.DynamicFactor(deciles(**shape), **COLUMNS)
    graph, rng = model.definition.view(), np.random.default_rng(0)
    target, (step,) = model.definition.sampler(graph)
    state, times = starting_state(graph, target, rng), []
    for _ in range(harness.scaled(200)):
        start = time.process_time()
        step.update(state, {}, rng, False)
        times.append((time.process_time() - start) / step.cycles)
    return np.median(times)


def scaling():
    base = min(sweep_seconds() for _ in range(3))  # a slow base would flatter every ratio
    print(f"\nCost of a pass, over that at the paper's size ({base * 1e6:.0f} microseconds)")
    for label, name, size in [
        ("periods", "periods", 30),
        ("series in a group", "size", 10),
        ("groups", "groups", 3),
    ]:
        three, ten = (sweep_seconds(**{name: size * times}) / base for times in (3, 10))
        print(f"{label:>18}: {three:.2f} at three times as many, {ten:.2f} at ten times", flush=True)


def result_seconds(groups, regions):
    """CPU seconds of each result for 1,000 draws, with a twentieth of the values missing."""
    data = deciles(groups).sample(frac=0.95, random_state=0)
    options = {"region": "region"} if regions else {}
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):  # idle BLAS threads spin
        model = pb.DynamicFactor(data.assign(region=data["country"] % max(regions, 1)), **COLUMNS, **options)
        fit = model.fit(
            harness.scaled(500), 20, chains=2, cores=1, sweeps=1, random_seed=1, progressbar=False
        )
        fit.impute(2), next(model.definition.log_likelihood(fit.run.draws(2), None))  # compiles
        found = {}
        for name, work in (
            ("compare", lambda: pb.compare({"": fit})),
            ("forecast", fit.forecast),
            ("impute", fit.impute),
        ):
            start = time.process_time()
            work()
            found[name] = time.process_time() - start
    return pd.Series(found)


def result_scaling():
    print("\nCPU seconds of results for 1,000 draws; 10 series a group, 30 periods")
    for groups, regions in (5, 0), (50, 0), (5, 2), (50, 5), (50, 20):
        seconds = ", ".join(f"{name} {x:.2f}" for name, x in result_seconds(groups, regions).items())
        print(f"{groups:>3} groups in {regions:>2} regions: {seconds}", flush=True)


def against_peers():
    model = pb.DynamicFactor(deciles(), **COLUMNS)
    peers = {
        "NUTS, centred": lambda: harness.nuts(peer(model), SHARES, draws=2000),
        "NUTS, non-centred": lambda: harness.nuts(peer(model, centred=False), SHARES),
    }
    own = harness.ours(model, SHARES, draws=2000)
    harness.contest("Dynamic factors: 3 groups of 10 series, 30 periods, one factor each", own, peers)


if __name__ == "__main__":
    harness.run_parts({"peers": against_peers, "scaling": scaling, "results": result_scaling}, sys.argv[1:])
