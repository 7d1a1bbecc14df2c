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
TIGHT_OPTIONS = {
    "transitory_sd": pb.Prior("LogNormal", mu=-1.3, sigma=0.3),
    "beta_shock": pb.Prior("Normal", mu=0.1, sigma=0.2),
    "beta_transitory": pb.Prior("Normal", mu=-0.1, sigma=0.2),
}
EVERY_OPTION = {"transitory": True, "types": 2, "persistence": "by_shock", "variance": "x", "top_code": 2.0}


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


def tight_model(data=None, priors=None, **options):
    """With entry groups, under priors that suit the table."""
    used = {"transitory_sd": options.get("transitory"), "beta_shock": options.get("variance")}
    used["beta_transitory"] = all(used.values())
    own = {name: prior for name, prior in TIGHT_OPTIONS.items() if used[name]}
    return model(data, entry="group", priors=TIGHT | own | (priors or {}), **options)


def dense(panel, p, i, first, effect, kind, shocks, errors):
    """Mean and covariance of (u, effect, w, y) of spell i given its labels, by solving the equations."""
    rows, g = slice(panel.start[i], panel.start[i + 1]), panel.group[i]
    shocks, errors, n = np.array(shocks, int), np.array(errors, int), rows.stop - rows.start + 1
    size, error_size = np.full(n - 1, p.types[2, kind]), np.full(n, p.types[2, kind])
    if len(p.beta_shock):
        size *= np.exp(panel.z_shock[rows] @ p.beta_shock)
    if len(p.beta_transitory):
        error_size *= np.exp(panel.z_transitory[rows.start + i : rows.stop + i + 1] @ p.beta_transitory)
    # The independent draws are u, the n - 1 shocks, the effect and the n transitory errors.
    laws = (
        p.first[g, 1:, first],
        size * p.shock[1:, shocks],
        p.effect[1:, effect],
        error_size * p.transitory[1:, errors],
    )
    (means, scales), basis = np.column_stack(laws), np.eye(2 * n + 1)
    rho = np.where(np.arange(n - 1), p.rho, p.rho_first)
    if p.tilts.size:
        rho = rho + np.sqrt(1 - rho**2) * p.tilts[np.minimum(np.arange(n - 1), 1), shocks]
    eps = np.linalg.solve(np.eye(n) - np.diag(rho, -1), basis[:n])
    to_w = np.linalg.inv(np.eye(n) - p.gamma * np.eye(n, k=-1))
    w = to_w @ (eps + np.outer(np.arange(n) > 0, p.phi[g] * basis[0] + basis[n]))
    loading = np.vstack([basis[0], basis[n], w, w + basis[n + 1 :]])
    level = to_w @ np.r_[panel.x_first[i] @ p.beta_first, panel.x[rows] @ p.beta]
    return np.r_[0, 0, level, level] + loading @ means, (loading * scales**2) @ loading.T
