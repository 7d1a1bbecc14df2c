"""The regression system on nlswork: log wage and log hours of 4,709 women, in 28,524 rows."""

import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import panelbayes as pb
from benchmarks import harness, jags

TERMS = ["grade", "ttl_exp", "black", "south"]
FORMULAS = [f"{outcome} ~ {' + '.join(TERMS)}" for outcome in ("ln_wage", "log(hours)")]
NAMES = ["beta", "cov_effect", "cov_error"]
PEER_NAMES = ["beta", "between", "within"]
DRAWS = 25_000  # in each of four chains, for our sampler and for the peer that can keep up

# Conjugate Wishart priors, and effects centred on the terms that do not vary within units.
JAGS_MODEL = """
model {
  for (i in 1:units) {
    for (g in 1:2) { level[i, g] <- inprod(fixed[i, ], beta[1:3, g]) }
    alpha[i, 1:2] ~ dmnorm(level[i, ], between_precision)
  }
  for (r in 1:rows) {
    for (g in 1:2) { mu[r, g] <- alpha[unit[r], g] + inprod(varying[r, ], beta[4:5, g]) }
    y[r, 1:2] ~ dmnorm(mu[r, ], within_precision)
  }
  for (g in 1:2) { for (k in 1:5) { beta[k, g] ~ dnorm(0, 0.01) } }
  between_precision ~ dwish(scale, 3)
  within_precision ~ dwish(scale, 3)
  between <- inverse(between_precision)
  within <- inverse(within_precision)
}
"""

NLME = """
d <- read.csv("stacked.csv"); d$eq <- factor(d$eq)
seconds <- system.time(fit <- nlme::lme(
  y ~ 0 + eq + eq:(grade + ttl_exp + black + south), d, random = ~ 0 + eq | idcode, method = "ML",
  correlation = nlme::corSymm(form = ~ as.integer(eq) | idcode / year),
  weights = nlme::varIdent(form = ~ 1 | eq)))
cat(sum(seconds[1:2]), format(as.numeric(logLik(fit)), nsmall = 4))
"""


def system(data):
    return pb.SUR(FORMULAS, data, unit="idcode", time="year")


def arrays(data):
    """The peers get the complete rows only, with centred regressors."""
    data = data.dropna(subset=["ln_wage", "hours", *TERMS])
    x = np.c_[np.ones(len(data)), data[TERMS] - data[TERMS].mean()]
    return x, np.c_[data["ln_wage"], np.log(data["hours"])], pd.factorize(data["idcode"])[0]


def peer_priors():
    def factor(name):
        return pm.LKJCholeskyCov(name, n=2, eta=1, sd_dist=pm.HalfNormal.dist(1), store_in_trace=False)[0]

    return pm.Normal("beta", 0, 10, shape=(5, 2)), factor("between"), factor("within")


def with_effects(x, y, unit):
    """The model as it is usually written: LKJ priors and non-centred effects."""
    with pm.Model() as graph:
        beta, between, within = peer_priors()
        effects = pm.Normal("z", shape=(unit.max() + 1, 2)) @ between.T
        pm.MvNormal("y", x @ beta + effects[unit], chol=within, observed=y)
    return graph


def on_cross_products(x, y, unit):
    """The best form for NUTS that we know: our own reduction of the data, with 2 x 2 algebra written out."""
    z, sizes = np.c_[x, y], np.bincount(unit)
    means = pd.DataFrame(z).groupby(unit).mean().to_numpy()
    size, count = np.unique(sizes, return_counts=True)
    products = [(z - means[unit]).T @ (z - means[unit])] + [
        p * means[sizes == p].T @ means[sizes == p] for p in size
    ]
    size, count, flat = (
        np.r_[0.0, size],
        np.r_[len(z) - len(sizes), count],
        np.reshape(products, (len(products), -1)),
    )
    with pm.Model() as graph:
        beta, between, within = peer_priors()
        weights, effect, error = pt.concatenate([-beta, np.eye(2)]), between @ between.T, within @ within.T
        cells = (0, 0), (0, 1), (1, 1)
        a, b, c = (error[i, j] + size * effect[i, j] for i, j in cells)
        r, s, t = (pt.dot(flat, pt.outer(weights[:, i], weights[:, j]).ravel()) for i, j in cells)
        determinant = a * c - b * b
        pm.Potential(
            "y", -(count * pt.log(determinant) + (c * r - 2 * b * s + a * t) / determinant).sum() / 2
        )
    return graph


def run_jags(x, y, unit):
    heads = np.unique(unit, return_index=True)[1]
    data = {"y": y, "fixed": x[heads][:, [0, 1, 3]], "varying": x[:, [2, 4]], "unit": unit + 1}
    data |= {"rows": len(y), "units": len(heads), "scale": 0.1 * np.eye(2)}
    beta = np.linalg.lstsq(x, y)[0][[0, 1, 3, 2, 4]]
    inits = [
        {"beta": beta, "between_precision": k * np.eye(2), "within_precision": k * np.eye(2)} for k in (5, 20)
    ]
    return jags.jags(JAGS_MODEL, data, inits, PEER_NAMES, draws=400, tune=100)


def maximum_likelihood(data):
    system(data).mle()
    start = time.process_time()
    found = system(data).mle()
    seconds = time.process_time() - start
    print(f"\nMaximum likelihood, from the table: {seconds:.3f} s, log-likelihood {found.loglik:.3f}")
    if harness.PEERS and shutil.which("Rscript") and harness.SCALE >= 1:
        stacked = pd.concat(
            [data.assign(eq=1, y=data["ln_wage"]), data.assign(eq=2, y=np.log(data["hours"]))]
        )
        with tempfile.TemporaryDirectory() as folder:
            stacked = (
                stacked[["idcode", "year", "eq", "y", *TERMS]].dropna().sort_values(["idcode", "year", "eq"])
            )
            stacked.to_csv(Path(folder) / "stacked.csv", index=False)
            (Path(folder) / "peer.R").write_text(NLME)
            done = subprocess.run(
                ["Rscript", "peer.R"], cwd=folder, capture_output=True, text=True, check=True
            )
        peer, loglik = map(float, done.stdout.split())
        print(f"R's nlme: {peer:.1f} s, log-likelihood {loglik:.3f}; {peer / seconds:.0f} times ours.")


def sweep_cost(data):
    """Copies of the complete units are added; the 66 missing outcomes stay as they are."""
    data = data.dropna(subset=TERMS)
    complete = data[~data["idcode"].isin(data["idcode"][data["hours"].isna()])]
    print("\nCost of a sweep")
    for copies in 0, 4, 19:
        more = [complete.assign(idcode=complete["idcode"] + 10_000 * (k + 1)) for k in range(copies)]
        model, sweeps = system(pd.concat([data, *more])), harness.scaled(100_000)
        seconds = []
        for draws in 1, 1, sweeps + 1:  # the first compiles, and the second is all set-up
            start = time.process_time()
            model.fit(draws, 200, chains=1, cores=1, sweeps=1, random_seed=1, progressbar=False)
            seconds.append(time.process_time() - start)
        print(f"{len(model.data):>9,} rows: {1e6 * (seconds[2] - seconds[1]) / sweeps:.0f} µs")


def against_peers(data):
    peer = arrays(data)
    peers = {
        "NUTS, cross-products": lambda: harness.nuts(on_cross_products(*peer), PEER_NAMES, DRAWS, chains=4)
    }
    peers["NUTS, effects sampled"] = lambda: harness.nuts(with_effects(*peer), PEER_NAMES, 600)
    if jags.available():
        peers["JAGS"] = lambda: run_jags(*peer)
    harness.contest("Regression system", harness.ours(system(data), NAMES, DRAWS, (1, 2)), peers)


PARTS = {"peers": against_peers, "likelihood": maximum_likelihood, "scaling": sweep_cost}

if __name__ == "__main__":
    harness.run_parts({name: partial(f, pb.datasets.nlswork()) for name, f in PARTS.items()}, sys.argv[1:])
