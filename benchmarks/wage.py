"""The wage panel on nlswork, and on as many of its women as a peer needs to converge in minutes.

Arguments choose the parts. Every peer starts in the true mode, which ours has to find.
"""

import sys
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import panelbayes as pb
from benchmarks import harness, jags
from benchmarks.survey import FULL

NAMES = ["gamma", "rho_first", "rho", "phi", "beta_first", "beta", "first_sd", "effect_sd", "shock_sd"]
START = {"gamma": -0.35, "rho_first": 0.7, "rho": 0.85, "first_sd": 0.4, "effect_sd": 0.15, "shock_sd": 0.27}

JAGS_MODEL = """
model {
  gamma ~ dnorm(0, 1) T(-1, 1); rho_first ~ dnorm(0, 1) T(-1, 1); rho ~ dnorm(0, 1) T(-1, 1)
  phi ~ dnorm(0, 1)
  for (j in 1:terms) { beta_first[j] ~ dnorm(0, 0.04); beta[j] ~ dnorm(0, 0.04) }
  for (k in 1:3) { precision[k] ~ dgamma(1, 0.005) }
  first_sd <- pow(precision[1], -0.5); effect_sd <- pow(precision[2], -0.5)
  shock_sd <- pow(precision[3], -0.5)
  for (i in 1:spells) {
    level[i] <- inprod(x[i, ], beta_first)
    y[i] ~ dnorm(level[i], precision[1])
    u[i] <- y[i] - level[i]
    carry[i] <- rho_first * u[i]
    effect[i] ~ dnorm(0, precision[2])
    constant[i] <- effect[i] + phi * u[i]
  }
  for (t in (spells + 1):cells) {
    level[t] <- gamma * y[before[t]] + inprod(x[t, ], beta) + constant[owner[t]]
    y[t] ~ dnorm(level[t] + carry[before[t]], precision[3])
    carry[t] <- rho * (y[t] - level[t])
  }
}
"""


def centred(panel):
    """The panel with its regressors centred, as a careful user of NUTS or JAGS would have them."""
    centre = np.r_[0, panel.x[:, 1:].mean(axis=0)]
    return panel._replace(x_first=panel.x_first - centre, x=panel.x - centre)


def coefficients(terms):
    bounded = {"mu": 0, "sigma": 1, "lower": -1, "upper": 1}
    dynamics = [pm.TruncatedNormal(name, **bounded, initval=START[name]) for name in NAMES[:3]]
    return *dynamics, pm.Normal("phi"), *(pm.Normal(name, 0, 5, shape=terms) for name in NAMES[4:6])


def error_law(name, size):
    sd = START[f"{name}_sd"]
    if size == 1:
        return pm.Normal.dist(0, pm.HalfNormal(f"{name}_sd", 0.5, initval=sd))
    ordered = {
        "transform": pm.distributions.transforms.ordered,
        "initval": np.log(sd) + np.linspace(-1, 0.5, size),
    }
    scales = pt.exp(pm.Normal(f"{name}_log_scales", -1.5, 1, shape=size, **ordered))
    weights, shifts = (
        pm.Dirichlet(f"{name}_weights", [2.0] * size),
        pm.Normal(f"{name}_shifts", 0, 0.3, shape=size),
    )
    means = shifts - (weights * shifts).sum()
    pm.Deterministic(f"{name}_sd", (weights * (means**2 + scales**2)).sum() ** 0.5)
    return pm.NormalMixture.dist(weights, means, scales)


def with_latents(panel, size):
    """The usual way: labels summed out, and missing wages and non-centred effects sampled."""
    spells, owner, missing = panel.spells, panel.owner, np.flatnonzero(np.isnan(panel.y))
    rows = np.arange(len(owner))
    before = np.where(rows == panel.start[owner], owner, spells + rows - 1)
    with pm.Model() as graph:
        gamma, rho_first, rho, phi, beta_first, beta = coefficients(panel.x.shape[1])
        laws = {name: error_law(name, size) for name in ("first", "effect", "shock")}
        effect = graph["effect_sd"] * pm.Flat("z", shape=spells)
        pm.Potential("jacobian", spells * pt.log(graph["effect_sd"]))
        gaps = pm.Flat("gaps", shape=len(missing), initval=1.7 + 0 * missing)
        y, u = (
            pt.as_tensor(np.nan_to_num(panel.y))[missing].set(gaps),
            panel.y_first - panel.x_first @ beta_first,
        )
        errors = (
            y
            - gamma * pt.concatenate([panel.y_first, y])[before]
            - panel.x @ beta
            - (effect + phi * u)[owner]
        )
        shocks = errors - pt.concatenate([rho_first * u, rho * errors])[before]
        for name, values in ("first", u), ("effect", effect), ("shock", shocks):
            pm.Potential(f"{name}_density", pm.logp(laws[name], values).sum())
    return graph


def with_a_kalman_filter(panel):
    """The best form we know for normal errors: effects and gaps integrated out, all spells side by side."""
    age, owner = np.arange(len(panel.y)) - panel.start[panel.owner], panel.owner
    y, x = (
        np.full((age.max() + 1, panel.spells), np.nan),
        np.zeros((age.max() + 1, panel.spells, panel.x.shape[1])),
    )
    y[age, owner], x[age, owner] = panel.y, panel.x

    def period(value, seen, level, r, my, me, by, be, yy, ye, ee, a, b, h, gamma, variance):
        me, be, ee, cross = r * me, r * be, r * r * ee + variance, gamma * r * ye
        my, by, yy, ye = (
            gamma * my + level + me,
            gamma * by + 1 + be,
            gamma**2 * yy + 2 * cross + ee,
            cross + ee,
        )
        error, weight, gap = value - my, seen / yy, 1 - seen
        belief = (
            my + seen * error,
            me + ye * weight * error,
            gap * by,
            be - ye * weight * by,
            gap * yy,
            gap * ye,
        )
        sums = a + error**2 * weight + seen * pt.log(yy), b + error * by * weight, h + by**2 * weight
        return *belief, ee - ye**2 * weight, *sums

    with pm.Model() as graph:
        gamma, rho_first, rho, phi, beta_first, beta = coefficients(panel.x.shape[1])
        first, effect, shock = (pm.HalfNormal(name, 0.5, initval=START[name]) for name in NAMES[6:])
        u = panel.y_first - panel.x_first @ beta_first
        level = (x.reshape(-1, x.shape[2]) @ beta).reshape(y.shape) + phi * u
        *_, a, b, h = pytensor.scan(
            period,
            sequences=[
                pt.as_tensor(np.nan_to_num(y)),
                pt.as_tensor(np.isfinite(y) * 1.0),
                level,
                pt.where(np.arange(len(y)), rho, rho_first),
            ],
            outputs_info=[pt.as_tensor(panel.y_first), u, *(pt.zeros(panel.spells) for _ in range(8))],
            non_sequences=[gamma, shock**2],
            return_updates=False,
        )
        spread = 1 + h[-1] * effect**2
        later = -0.5 * (a[-1] + pt.log(spread) - (b[-1] * effect) ** 2 / spread)
        pm.Potential("density", (later + pm.logp(pm.Normal.dist(0, first), u)).sum())
    return graph


def run_jags(panel):
    """One-at-a-time Gibbs, much as in the paper.

    Normal errors only: the time that JAGS takes to compile a mixture grows with the square of the rows.
    """
    rows, spells, y = np.arange(len(panel.y)), panel.spells, np.r_[panel.y_first, panel.y]
    before = np.where(rows == panel.start[panel.owner], panel.owner, spells + rows - 1)
    data = {
        "y": y,
        "x": np.vstack([panel.x_first, panel.x]),
        "spells": spells,
        "cells": len(y),
        "terms": panel.x.shape[1],
    }
    data |= {"before": np.r_[np.ones(spells), before + 1], "owner": np.r_[np.ones(spells), panel.owner + 1]}
    inits = {name: START[name] for name in NAMES[:3]} | {
        "precision": [START[name] ** -2 for name in NAMES[6:]],
        "y": np.where(np.isnan(y), 1.7, np.nan),
        "beta_first": [1.7, 0.07, 0.04, 0],
        "beta": [2.3, 0.1, 0.04, 0],
    }
    return jags.jags(JAGS_MODEL, data, [inits] * 2, NAMES, draws=10_000, tune=1000)


def young_women(count=None, **options):
    """The model of nlswork, or of the women with the most wages, whose few gaps suit the peers."""
    data = pb.datasets.nlswork().dropna(subset="grade")
    if count:
        data = data[data["idcode"].isin(data.groupby("idcode").size().nlargest(count).index)]
    return pb.WagePanel("ln_wage ~ grade + ttl_exp + black", data, unit="idcode", time="year", **options)


def panel_of(model):
    return centred(model.definition.layout.panel)


def run(count):
    """For a peer that samples the latents. On all women it is stopped after two minutes."""
    return {"draws": 5000} if count else {"minutes": 2}


def normal(count=None):
    model = young_women(count)
    peers = {"NUTS, Kalman filter": lambda: harness.nuts(with_a_kalman_filter(panel_of(model)), NAMES, 500)}
    peers["NUTS, latents sampled"] = lambda: harness.nuts(
        with_latents(panel_of(model), 1), NAMES, **run(count)
    )
    if count and jags.available():
        peers["JAGS"] = lambda: run_jags(panel_of(model))
    own = harness.ours(model, NAMES, 600, (1, 2, 3), chains=2)
    harness.contest(f"Wage panel, normal errors: {count or 'all'} women", own, peers)


def mixtures(count=None):
    model = young_women(count, components=3)
    peers = {
        "NUTS, latents sampled": lambda: harness.nuts(with_latents(panel_of(model), 3), NAMES, **run(count))
    }
    own = harness.ours(model, NAMES, 600, (1, 2), chains=2)
    harness.contest(f"Wage panel, three components: {count or 'all'} women", own, peers)


def full(count):
    model, names = young_women(count, **FULL), [*NAMES, "transitory_sd"]
    peers = {"NUTS, our graph": lambda: harness.nuts_on_our_graph(model, names, draws=5000, minutes=15)}
    harness.contest(f"The full wage model: {count} women", harness.ours(model, names, 600, chains=2), peers)


PARTS = {"normal": normal, "normal-subset": partial(normal, 100)}
PARTS |= {"mixtures": mixtures, "mixtures-subset": partial(mixtures, 100), "full-subset": partial(full, 20)}

if __name__ == "__main__":
    harness.run_parts(PARTS, sys.argv[1:])
