"""Do the intervals of variance shares hold the truth, with scales of the loadings and without?

python -m benchmarks.factor_coverage [DESIGN ...]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import panelbayes as pb
from benchmarks import harness

PARTS = ["world", "regional", "local", "idiosyncratic"]
REGIONS, GROUPS, SERIES = 3, 3, 4  # groups in each region, and series in each group
# Periods; the regional part's weight in the Dirichlet law of a series' shares; its autocorrelation.
DESIGNS = {
    "short": (18, 2.5, 0.3),
    "long": (60, 2.5, 0.3),
    "strong": (30, 8.0, 0.8),
    "weak": (30, 0.6, 0.3),
    "none": (30, 0.0, 0.3),
}


def panel(rng, periods, weight, persistence):
    """A model with the default priors, and the true shares by part and series."""
    group = np.arange(REGIONS * GROUPS * SERIES) // SERIES
    shares, x = rng.dirichlet([3, weight, 2.5, 3], len(group)).T, 0
    owners = 0 * group, group // GROUPS, group, np.arange(len(group))
    for share, owner, rho in zip(shares, owners, (0.4, persistence, 0.3, 0.25), strict=True):
        paths = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(len(group), periods + 50)))
        x = (
            x
            + (np.sqrt(share) * rng.choice([1, -1], len(group), p=[0.85, 0.15]))[:, None] * paths[owner, 50:]
        )
    series, time = np.indices(x.shape).reshape(2, -1)
    columns = {"group": group[series], "series": series % SERIES, "time": time, "value": x.ravel()}
    columns["region"] = group[series] // GROUPS
    return pb.DynamicFactor(pd.DataFrame(columns), **{name: name for name in columns}), shares


def run(name):
    scores = {"with scales": [], "without": []}
    for seed in range(harness.scaled(20)):
        model, truth = panel(np.random.default_rng(seed), *DESIGNS[name])
        centres = model.definition.layout.components[1][:, :1]  # this prior of its own switches scales off
        plain = model.variant(priors={"world_loading": pb.Prior("Normal", mu=centres, sigma=1)})
        for found, variant in zip(scores.values(), (model, plain), strict=True):
            fit = variant.fit(300, 100, sweeps=1, chains=2, cores=1, random_seed=seed, progressbar=False)
            draws = fit.variance_shares()[PARTS].to_dataarray().values.reshape(len(PARTS), -1, truth.shape[1])
            lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], axis=1)
            found.append([((lower < truth) & (truth < upper)).mean(axis=1), (median - truth).mean(axis=1)])
    for label, found in scores.items():
        cells = (
            f"{x} {a:.0f}% ({b:+.0f})" for x, a, b in zip(PARTS, *100 * np.mean(found, axis=0), strict=True)
        )
        print(f"{name}, {label}: {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.ConvergenceWarning)
    harness.run_parts({name: partial(run, name) for name in DESIGNS}, sys.argv[1:])
