"""A table as features with a misfit: its density in PyTensor, and its simulation. See `surveys`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.scalar.math import BetaIncInv
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from panelbayes.models.grouped import distribution, features
from panelbayes.models.grouped import surveys as sv
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.likelihood import WIDEST
from panelbayes.models.grouped.surveys import KIND, LAW, PLACE, PREVIOUS, SLOT, SURVEY, Surveys
from panelbayes.models.grouped.table import Table


def misfit_variable(surveys: Surveys, sd: Any, tail_sd: Any, phi: Any) -> Any:
    """Add `misfit` to the model in context, given its parameters by survey."""
    survey, previous = surveys.codes[:, SURVEY], surveys.codes[:, PREVIOUS]
    gap = np.where(previous < 0, 1, surveys.period[survey] - surveys.period[survey[previous]])
    kept = (previous >= 0) * phi[survey] ** gap
    own = pt.switch(
        surveys.limits & (surveys.codes[:, SLOT] == surveys.slots - 1), tail_sd[survey], sd[survey]
    )

    def random(kept: np.ndarray, spread: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
        out = rng.normal(0, spread)
        for f in np.flatnonzero(previous >= 0):
            out[f] += kept[f] * out[previous[f]]
        return out

    return pm.CustomDist(
        "misfit",
        *(pt.specify_shape(x, len(survey)) for x in (kept, own * pt.sqrt(1 - kept**2))),
        logp=lambda value, kept, spread: pm.logp(pm.Normal.dist(kept * value[previous], spread), value).sum(),
        random=random,
        support_point=lambda rv, size, kept, spread: pt.zeros_like(spread),
        signature="(f),(f)->(f)",
    )


def variable(layout: Layout, surveys: Surveys, h: Any, misfit: Any, size: Any) -> Any:
    """Add the observed `y`, given each survey's states and size, and each feature's misfit.

    Its density is known only at the table that was given, from which the features are made.
    """
    data = layout.table.outcome

    def logp(value: Any, h: Any, misfit: Any, size: Any, _: Any) -> Any:
        return pt.switch(
            pt.eq(value, data).all(), _log_density(layout.table, surveys, h, misfit, size), np.nan
        )

    def random(h: Any, misfit: Any, sizes: Any, _: Any, rng: Any = None, size: Any = None) -> np.ndarray:
        return simulate(layout, surveys, h, (misfit, sizes), rng)

    inputs = h, misfit, size, np.zeros(len(data))
    return pm.CustomDist(
        "y", *inputs, logp=logp, random=random, signature="(s,d),(f),(s),(n)->(n)", observed=data
    )


def _log_density(table: Table, surveys: Surveys, h: Any, misfit: Any, size: Any) -> Any:
    family, exists = _family(table, surveys, h)
    true, total = family + misfit, surveys.terms[:, sv.JACOBIAN].sum()
    for law in np.unique(surveys.codes[:, LAW]):
        own = np.flatnonzero(surveys.codes[:, LAW] == law)
        terms, t = surveys.terms[own].T, true[own]
        within, beyond, weight = (size[surveys.codes[own, SURVEY]] * x for x in terms[: sv.CENTRE])
        if law == sv.NORMAL:
            each = pm.logp(pm.Normal.dist(t, weight**-0.5), terms[sv.CENTRE])
        elif law == sv.GAMMA:
            each = (
                pm.logp(pm.Gamma.dist(weight, weight / pt.exp(t)), np.exp(terms[sv.CENTRE]))
                + terms[sv.CENTRE]
            )
        elif law == sv.BETA:
            a, b = -(within + beyond) * pt.expm1(-pt.exp(t)), (within + beyond) * pt.exp(-pt.exp(t))
            each = pm.logp(pm.Beta.dist(a, b), terms[sv.WITHIN] / (terms[sv.WITHIN] + terms[sv.BEYOND]))
        else:
            each = within * pt.log1mexp(-pt.exp(t)) - beyond * pt.exp(t)
            each += pt.gammaln(within + beyond + 1) - pt.gammaln(beyond + 1) - pt.gammaln(within + 1)
        total += each.sum()
    return pt.switch(exists, total, -np.inf)


def _family(table: Table, surveys: Surveys, h: Any) -> tuple[Any, Any]:
    """The family's features, and whether every mean that they need exists."""
    codes, top, survey, lognormal = surveys.codes, table.top, table.survey, surveys.lognormal
    log_a, log_b, log_p, log_q = (h[:, i] if i >= 0 else pt.zeros(len(table.sized)) for i in surveys.column)
    a, p, q, at, cut = pt.exp(log_a), pt.exp(log_p), pt.exp(log_q), survey[~top], np.cumsum(~top) - 1
    if table.design == "brackets":
        z = a[at] * (surveys.log_upper[~top] - log_b[at])
    else:
        z = _quantiles(table.cumulative(table.share)[~top], p[at], q[at], lognormal)
    below, above = distribution.family_tails(z, p[at], q[at], lognormal)
    exists = pt.gt(a * q, 0 if lognormal else 1)
    safe = pt.switch(exists, q, 2 / a)
    if lognormal:
        whole, tilted = 0.5 / a**2, distribution.family_tails(z - 1 / a[at], p, q, True)
    else:
        whole = distribution.betaln(p + 1 / a, safe - 1 / a) - distribution.betaln(p, q)
        tilted = distribution.log_tails(z, (p + 1 / a)[at], (safe - 1 / a)[at])
    income = (log_b + whole)[survey] + distribution.log_groups(top, *tilted)
    mean, log_limit = pt.exp(income - distribution.log_groups(top, below, above)), log_b[at] + z / a[at]
    low = (table.place > 0) * pt.exp(log_limit)[np.roll(cut, 1)]
    place = (mean - low) / (~top * pt.exp(log_limit)[cut] + np.where(top, 1, -1) * low)
    upper = np.exp(surveys.log_upper)
    lower = np.where(table.place > 0, np.roll(upper, 1), 0)

    def log_total(values: Any, g: np.ndarray) -> Any:
        return pt.log(pt.zeros(len(table.sized))[survey].inc(table.share * values)[survey[g]])

    kinds = {
        sv.HAZARD: lambda g: pt.log((table.place[g] > 0) * above[cut[g] - 1] - above[cut[g]]),
        sv.WIDTH: lambda g: pt.log(log_limit[cut[g]] - log_limit[cut[g] - 1]),
        sv.ANCHOR: lambda g: log_limit[cut[g]],
        sv.POSITION: lambda g: pt.log(place[g] / (1 - place[g])),
        sv.EXCESS: lambda g: pt.log(place[g]),
        sv.OVERALL: lambda g: log_total(lower + place * np.where(top, lower, upper - lower), g),
        sv.SPACING: lambda g: pt.log(pt.log(mean[g + 1] / mean[g])),
        sv.LEVEL: lambda g: log_total(mean, g),
    }
    group, kind = surveys.groups[codes[:, SURVEY]] + codes[:, PLACE], codes[:, KIND]
    family = pt.concatenate([kinds[k](group[kind == k]) for k in np.unique(kind)])
    family = family[np.argsort(np.argsort(kind, kind="stable"))] / surveys.terms[:, sv.LOADING]
    return family, exists[np.unique(codes[kind >= sv.POSITION, SURVEY])].all()


class _HeldInverse(BetaIncInv):
    """With slopes of zero. Not `disconnected_grad`, which nutpie rewrites away before taking slopes."""

    def pullback(self, inputs: Any, outputs: Any, grads: Any) -> list[Any]:
        return [x.zeros_like(dtype="float64") for x in inputs]


def _quantiles(below: np.ndarray, p: Any, q: Any, lognormal: bool) -> Any:
    """Of z. PyTensor's inverse has no slopes in p and q, but a Newton step from it has."""
    if lognormal:
        return pt.as_tensor(special.ndtri(below))
    inverse = Elemwise(_HeldInverse())
    z = pt.log(inverse(p, q, below) / inverse(q, p, 1 - below))
    return z + (below - pt.exp(distribution.log_tails(z, p, q)[0])) / pt.exp(
        distribution.log_density(z, p, q)
    )


def simulate(
    layout: Layout,
    surveys: Surveys,
    h: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """`Table.outcome`, given the surveys' states, misfit and sizes. NaN where a mean does not exist."""
    (misfit, size), table, codes = given, layout.table, surveys.codes
    bound = np.where(np.arange(h.shape[1]) == surveys.column[1], 299.0, WIDEST - 1)
    h, by_slot = np.clip(h, -bound, bound), np.zeros((len(size), surveys.slots))
    by_slot[codes[:, SURVEY], codes[:, SLOT]] = misfit
    first = np.isin(codes[:, KIND], [sv.HAZARD, sv.WIDTH, sv.SPACING])
    with np.errstate(all="ignore"):
        true, rises = np.exp(_true(surveys, h, by_slot)[first]), np.zeros(len(table.mean))
        if table.design == "brackets":
            table = _sizes(table, true, size, rng)
        else:
            shape = (size[codes[:, SURVEY]] * surveys.terms[:, sv.WEIGHT])[first]
            rises[(table.place > 0) & ~(table.top & surveys.limits)] = true * rng.gamma(shape) / shape
            incomes = np.exp(table.cumulative(rises))
            if table.design == "shares":
                table = table._replace(mean=incomes / table.total(table.share * incomes)[table.survey])
            else:
                table = table._replace(upper=np.where(table.top, np.inf, incomes))
                kind, g, value = _measured(layout, table, h, (by_slot, size), rng)
                factors = (
                    layout.reference * np.exp(value[kind == sv.ANCHOR]) / table.upper[g[kind == sv.ANCHOR]]
                )
                table = table._replace(upper=table.upper * factors[table.survey])
        return _with_means(
            table, *_measured(layout, table, h, (by_slot, size), rng), layout.reference
        ).figures[layout.table.measured]


def _true(surveys: Surveys, h: np.ndarray, by_slot: np.ndarray) -> np.ndarray:
    found, codes = features.new_features(surveys), surveys.codes
    features.fill(surveys, 0, np.ascontiguousarray(h), found, False)
    family = np.where(np.isfinite(found.allowed[codes[:, SURVEY]]), found.family[:, 0], np.nan)
    return family + by_slot[codes[:, SURVEY], codes[:, SLOT]]


def _sizes(table: Table, hazards: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> Table:
    chance, members = np.ones(len(table.upper)), np.empty(len(table.upper))
    chance[~table.top] = np.clip(-np.expm1(-np.nan_to_num(hazards, nan=1.0)), 1e-12, 1 - 1e-12)
    left = np.round(table.total(table.members))
    for place in range(np.diff(table.start).max()):
        g = np.flatnonzero(table.place == place)
        s = table.survey[g]
        drawn = left[s] * rng.beta(
            *(np.maximum(size[s] * left[s] * x, 1e-300) for x in (chance[g], 1 - chance[g]))
        )
        members[g] = np.where(table.sized[s], rng.binomial(left[s].astype(np.int64), chance[g]), drawn)
        left[s] -= members[g]
    return table._replace(members=members, mean=np.where(members > 0, table.mean, np.nan))


def _measured(
    layout: Layout,
    table: Table,
    h: np.ndarray,
    given: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each feature's kind and group, and a draw of it with a normal error, given the table so far."""
    (by_slot, size), surveys = given, sv.describe(layout, table)
    codes, terms = surveys.codes, surveys.terms
    noise = rng.standard_normal(len(codes)) / np.sqrt(size[codes[:, SURVEY]] * terms[:, sv.WEIGHT])
    value = (_true(surveys, h, by_slot) + noise) * terms[:, sv.LOADING]
    return codes[:, KIND], surveys.groups[codes[:, SURVEY]] + codes[:, PLACE], value


def _with_means(table: Table, kind: np.ndarray, g: np.ndarray, value: np.ndarray, reference: float) -> Table:
    mean, overall, lower = table.mean.copy(), table.overall.copy(), table.lower[g]
    over = np.where(
        kind == sv.POSITION, (table.upper[g] - lower) * special.expit(value), lower * np.exp(value)
    )
    own, whole = np.isin(kind, [sv.POSITION, sv.EXCESS]), np.isin(kind, [sv.OVERALL, sv.LEVEL])
    mean[g[own]], overall[table.survey[g[whole]]] = (lower + over)[own], reference * np.exp(value[whole])
    return table._replace(mean=mean, overall=overall)
