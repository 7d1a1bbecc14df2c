"""Small simulated panels, and a dense Gaussian version of the model to check kernels against."""

import numpy as np
import pandas as pd

import panelbayes as pb

TIGHT = {
    "gamma": pb.Prior("Normal", mu=0.2, sigma=0.3),
    "rho_first": pb.Prior("Normal", mu=0.1, sigma=0.3),
    "rho": pb.Prior("Normal", mu=0.3, sigma=0.3),
    "phi": pb.Prior("Normal", mu=0.3, sigma=0.3),
    "beta_first": pb.Prior("Normal", mu=0.5, sigma=0.5),
    "beta": pb.Prior("Normal", mu=0.2, sigma=0.5),
    "first_sd": pb.Prior("LogNormal", mu=-0.7, sigma=0.3),
    "effect_sd": pb.Prior("Gamma", alpha=10, beta=30),
    "shock_sd": pb.Prior("SqrtInverseGamma", alpha=6, beta=1),
}


def table(units=40, periods=6, missing=0.25, seed=0, gamma=0.3, rho=0.1, heavy=False):
    """Unbalanced, with gaps of any length, two entry groups and some units seen once."""
    rng = np.random.default_rng(seed)
    rows = []
    for unit in range(units):
        group, u, effect = "ab"[unit % 2], rng.normal(0, 0.5), rng.normal(0, 0.3)
        length = 1 if unit == 3 else rng.integers(max(2, periods - 3), periods + 1)
        x = rng.normal(size=length)
        y, error = 1 + 0.5 * x[0] + u, u
        for t in range(length):
            if t:
                scale = 0.4 * (rng.choice([0.4, 2.5], p=[0.85, 0.15]) if heavy else 1)
                error = (rho if t > 1 else 0.2) * error + rng.normal(0, scale)
                y = gamma * y + 0.5 + 0.4 * x[t] + effect + 0.3 * u + error
            seen = t == 0 or rng.random() > missing
            rows.append((unit, 2000 + unit % 3 + t, y if seen else np.nan, x[t], group))
    return pd.DataFrame(rows, columns=["id", "year", "y", "x", "group"])


def model(data=None, formula="y ~ x", **options):
    return pb.WagePanel(formula, table() if data is None else data, unit="id", time="year", **options)


def fit(wage, draws=100, **options):
    defaults = {"tune": 100, "chains": 2, "cores": 1, "sweeps": 1, "random_seed": 1, "progressbar": False}
    return wage.fit(draws, **defaults | options)


def dense(panel, p, i, shock_labels, effect_label):
    """Mean and covariance of (effect, later outcomes) of spell i, by solving the model's equations."""
    rows = slice(panel.start[i], panel.start[i + 1])
    n, u = rows.stop - rows.start, panel.y_first[i] - panel.x_first[i] @ p.beta_first
    lag, head = np.eye(n, k=-1), np.arange(n) == 0
    to_y, to_errors = np.linalg.inv(np.eye(n) - p.gamma * lag), np.linalg.inv(np.eye(n) - p.rho * lag)
    level = panel.x[rows] @ p.beta + p.phi[panel.group[i]] * u + head * p.gamma * panel.y_first[i]
    loading = np.block([[np.ones((1, 1)), np.zeros((1, n))], [to_y @ np.ones((n, 1)), to_y @ to_errors]])
    means, scales = np.column_stack([p.effect[1:, effect_label], p.shock[1:, shock_labels]])
    mean = np.r_[0, to_y @ (level + to_errors @ (head * p.rho_first * u))] + loading @ means
    return mean, (loading * scales**2) @ loading.T
