"""The wage panel's PyMC graph and its priors. Mixture labels are summed out."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from panelbayes.core.prior import Prior, Setting
from panelbayes.data.formulas import coefficient_scales
from panelbayes.errors import InputError
from panelbayes.inference import mixture
from panelbayes.inference.linalg import LOG_2PI
from panelbayes.models.wage import paths
from panelbayes.models.wage.layout import Layout
from panelbayes.models.wage.records import LAWS, Means


def default_priors(layout: Layout, components: Mapping[str, int], paper: bool) -> dict[str, Setting]:
    panel = layout.panel
    y = layout.panel.merged(panel.y_first, panel.y)
    spread = float(np.nanstd(y))
    dynamics = "gamma", "rho_first", "rho", "phi"
    found: dict[str, Setting] = {name: Prior("Normal", mu=0, sigma=1) for name in dynamics}
    for name, x in ("beta_first", panel.x_first), ("beta", panel.x):
        found[name] = Prior("Normal", mu=0, sigma=coefficient_scales(x, y))
    for name, size in components.items():
        scaled_chi_square = Prior("SqrtInverseGamma", alpha=1, beta=(spread / 10) ** 2)
        found[f"{name}_sd"] = scaled_chi_square if paper else Prior("HalfNormal", sigma=2 * spread)
        if size > 1:
            found[f"{name}_weights"] = Prior("Dirichlet", a=np.full(size, 1.0 if paper else 2.0))
            found[f"{name}_shifts"] = Prior("Normal", mu=0, sigma=1)
            found[f"{name}_spacing"] = Prior("HalfNormal", sigma=1)
    return found


def check_weights(priors: Mapping[str, Setting]) -> None:
    for name in (f"{law}_weights" for law in LAWS if f"{law}_weights" in priors):
        setting = priors[name]
        if isinstance(setting, Prior):
            if setting.distribution != "Dirichlet":
                raise InputError(f"The prior of {name!r} must be a Dirichlet, not a {setting.distribution}.")
        elif setting.ndim == 0 or not np.allclose(setting.sum(axis=-1), 1, rtol=0, atol=1e-9):
            raise InputError(f"Fixed {name!r} must be one weight a component, adding up to 1.")


def build(layout: Layout, components: Mapping[str, int], variable: Callable[..., Any]) -> None:
    """Fill the model in context. `variable` makes a variable from its prior."""
    model, panel, equations = pm.modelcontext(None), layout.panel, layout.equations
    model.add_coords({"first_term": equations.first_names, "term": equations.later.names})
    model.add_coord("spell", layout.units if len(layout.units) == panel.spells else None, length=panel.spells)
    by_entry = () if equations.entries is None else ("entry",)
    if by_entry:
        model.add_coord("entry", equations.entries)

    gamma, rho_first, rho = (variable(name, lower=-1, upper=1) for name in ("gamma", "rho_first", "rho"))
    phi = pt.atleast_1d(variable("phi", *by_entry))
    beta_first, beta = variable("beta_first", "first_term"), variable("beta", "term")
    first = _law("first", components["first"], variable, by_entry)
    effect, shock = (_law(name, components[name], variable, ()) for name in LAWS[1:])
    if components["effect"] == 1:
        effects = pm.Normal("effect", 0, effect[2, 0], dims="spell")
    else:
        effects = pm.CustomDist(
            "effect", effect, logp=lambda value, law: _log_density(value, law), random=_draw,
            support_point=lambda rv, size, law: pt.zeros(size), signature="(a,k)->()", dims="spell",
        )  # fmt: skip

    start, group, owner = panel.start, panel.group, panel.owner
    first_cells, later_cells = layout.first_cells, layout.later_cells
    merged = np.argsort(np.concatenate([first_cells, later_cells]))
    before = np.where(np.diff(owner, prepend=-1), owner, len(group) + np.arange(len(owner)) - 1)
    # `take`, because PyTensor's brackets look at every element of an index in Python.
    later_mean = pt.dot(panel.x, beta) + effects.take(owner)
    mean = pt.concatenate([pt.dot(panel.x_first, beta_first), later_mean]).take(merged)

    def logp(y: Any, *values: Any) -> Any:
        mean, gamma, rho_first, rho, phi, first, shock = values
        u = (y - mean).take(first_cells)
        lag, carried = gamma * y.take(later_cells - 1), (phi.take(group) * u).take(owner)
        errors = (y - mean).take(later_cells) - lag - carried
        shocks = errors - pt.concatenate([rho_first * u, rho * errors]).take(before)
        return _log_density(u, first.take(group, axis=0)).sum() + _log_density(shocks, shock).sum()

    def random(*values: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
        mean, *dynamics, phi, first, shock = values
        u = paths.first_residuals(rng, first, group)
        y_first, level = mean[first_cells] + u, mean[later_cells] + (phi[group] * u)[owner]
        e = mixture.draw(rng, shock, len(level))
        later = paths.outcomes(start, y_first, Means(u, level), tuple(map(float, dynamics)), e)
        return np.concatenate([y_first, later])[merged]

    pm.CustomDist(
        "y", mean, gamma, rho_first, rho, phi, first if by_entry else first[None], shock,
        logp=logp, random=random, support_point=lambda rv, size, mean, *others: mean,
        signature="(n),(),(),(),(g),(g,a,j),(a,k)->(n)", observed=layout.panel.merged(panel.y_first, panel.y),
    )  # fmt: skip


def _law(name: str, size: int, variable: Callable[..., Any], dims: tuple[str, ...]) -> Any:
    """A zero-mean mixture as (..., 3, components): see inference/mixture.py."""
    sd = variable(f"{name}_sd", *dims, lower=0)[..., None]
    if size == 1:
        return pt.stack([pt.ones_like(sd), pt.zeros_like(sd), sd], axis=-2)
    component, step = f"{name}_component", f"{name}_step"
    pm.modelcontext(None).add_coords({component: range(1, size + 1), step: range(2, size + 1)})
    weights = variable(f"{name}_weights", *dims, component, lower=0, upper=1)
    shifts = variable(f"{name}_shifts", *dims, component)
    spacing = variable(f"{name}_spacing", *dims, step, lower=0)
    ladder = np.triu(np.ones((size - 1, size)), 1)
    scales = pt.exp((spacing[..., None] * (ladder - ladder.mean(axis=1, keepdims=True))).sum(axis=-2))
    means = shifts - (weights * shifts).sum(axis=-1, keepdims=True)
    stretch = sd / pt.sqrt((weights * (means**2 + scales**2)).sum(axis=-1, keepdims=True))
    means = pm.Deterministic(f"{name}_means", stretch * means, dims=(*dims, component))
    scales = pm.Deterministic(f"{name}_scales", stretch * scales, dims=(*dims, component))
    return pt.stack([weights, means, scales], axis=-2)


def _log_density(value: Any, law: Any) -> Any:
    weights, means, scales = (law[..., row, :] for row in range(3))
    terms = pt.log(weights / scales) - 0.5 * ((value[..., None] - means) / scales) ** 2
    top = pt.max(terms, axis=-1)
    return top + pt.log(pt.exp(terms - top[..., None]).sum(axis=-1)) - 0.5 * LOG_2PI


def _draw(law: np.ndarray, rng: np.random.Generator, size: Any) -> np.ndarray:
    return mixture.draw(rng, law.reshape(3, -1), int(np.prod(size))).reshape(size)
