"""The paper's two likelihoods: their data, their density in PyTensor, and their simulation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from panelbayes.models.grouped import distribution
from panelbayes.models.grouped.layout import Layout
from panelbayes.models.grouped.likelihood import WIDEST, Groups, group_moments
from panelbayes.models.grouped.measures import Family
from panelbayes.models.grouped.table import Table


def make_groups(layout: Layout, table: Table | None = None) -> Groups:
    """The kernels' data. The constant makes the density that of incomes in their own currency."""
    table, reference, rows = table or layout.table, layout.reference, layout.first[-1]
    row, count, quantiles = layout.rows[table.survey], table.members, table.design == "quantiles"
    limit = quantiles & ~table.top
    terms = -special.gammaln(count - limit + 1) - np.where(limit, np.log(table.upper), 0)
    terms -= np.where(np.isnan(table.mean), 0, np.log(reference))
    constant = special.gammaln(np.bincount(row, count, rows) + 1) + np.bincount(row, terms, rows)
    start, widest = np.searchsorted(row, np.arange(rows + 1)), int(np.diff(table.start).max())
    scaled = np.log(table.upper / reference), count.astype(float), table.mean / reference
    return Groups(start, *scaled, constant, layout.column, widest, quantiles, layout.lognormal)


def simulate(groups: Groups, reference: float, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`Table.outcome` given the states of all rows. A mean whose variance does not exist is NaN."""
    bound = np.where(np.arange(h.shape[1]) == groups.column[1], 300.0, WIDEST - 1)
    h, n, sizes = np.clip(h, -bound, bound), groups.members, np.diff(groups.start)
    cuts, top = groups.start[:-1][sizes > 0][1:], np.isinf(groups.log_upper)
    with np.errstate(all="ignore"):
        if not groups.quantiles:
            chances = np.nan_to_num(np.exp(group_moments(groups, h)[0])) + 1e-300
            pairs = zip(np.split(n, cuts), np.split(chances, cuts), strict=True)
            counts = [rng.multinomial(round(m.sum()), p / p.sum()) for m, p in pairs]
            return np.concatenate(counts).astype(float)
        below = np.concatenate([g.cumsum() / g.sum() for g in np.split(rng.gamma(n + top), cuts)])
        limit = Family.of(groups, np.repeat(h, sizes, axis=0)).quantile(np.where(top, 0.5, below))
        given = ~np.isnan(groups.mean)
        if not given.any():
            return reference * limit[~top]
        moments = group_moments(groups._replace(log_upper=np.where(top, np.inf, np.log(limit))), h)
        first, second = np.exp(moments[1:] - moments[0])
        sd = np.sqrt((n - ~top) * (second - first**2))
        mean = ((n - ~top) * first + ~top * limit + sd * rng.standard_normal(len(n))) / n
    return reference * np.concatenate([limit[~top], mean[given]])


def variable(layout: Layout, groups: Groups, h: Any) -> Any:
    """Add the observed `y` to the model in context, given the states of all rows."""
    reference, row, data = layout.reference, layout.rows[layout.table.survey], layout.table.outcome
    return pm.CustomDist(
        "y",
        h,
        np.zeros(len(data)),
        logp=lambda value, h, _: _log_density(groups, reference, row, value, h),
        random=lambda h, _, rng=None, size=None: simulate(groups, reference, h, rng),
        signature="(r,d),(n)->(n)",
        observed=data,
    )


def _log_density(groups: Groups, reference: float, row: np.ndarray, value: Any, h: Any) -> Any:
    inner, given = np.flatnonzero(np.isfinite(groups.log_upper)), np.flatnonzero(~np.isnan(groups.mean))
    limit = np.isfinite(groups.log_upper)
    log_a, log_b, log_p, log_q = (
        h[:, i] if i >= 0 else pt.zeros(len(groups.constant)) for i in groups.column
    )
    a, p, q, at = pt.exp(log_a), pt.exp(log_p), pt.exp(log_q), row[inner]
    log_upper = pt.log(value[: len(inner)] / reference) if groups.quantiles else groups.log_upper[inner]
    z = a[at] * (log_upper - log_b[at])
    totals = np.flatnonzero(~limit)

    def log_groups(z: Any, p: Any, q: Any) -> Any:
        return distribution.log_groups(~limit, *distribution.family_tails(z, p[at], q[at], groups.lognormal))

    chance = log_groups(z, p, q)
    if not groups.quantiles:
        sizes = pt.zeros(len(groups.constant))[row].inc(value)
        return (value * chance - pt.gammaln(value + 1)).sum() + pt.gammaln(sizes[row[totals]] + 1).sum()
    n, free = groups.members, groups.members - limit
    density = pm.logp(pm.Normal.dist(), z) if groups.lognormal else distribution.log_density(z, p[at], q[at])
    total = (free * chance).sum() + (density + log_a[at] - pt.log(value[: len(inner)])).sum()
    total += special.gammaln(np.bincount(row, n) + 1).sum() - special.gammaln(free + 1).sum()
    if not len(given):
        return total
    exists = pt.gt(a * q, 0 if groups.lognormal else 2)
    safe = pt.switch(exists, q, 3 / a)

    def moment(m: int) -> Any:
        if groups.lognormal:
            whole, part = 0.5 * (m / a) ** 2, log_groups(z - m / a[at], p, q)
        else:
            whole = distribution.betaln(p + m / a, safe - m / a) - distribution.betaln(p, q)
            part = log_groups(z, p + m / a, safe - m / a)
        return pt.exp((m * log_b + whole)[row[given]] + part[given] - chance[given])

    first, second, edge = moment(1), moment(2), pt.zeros(len(n))[inner].set(pt.exp(log_upper))[given]
    centre = (free[given] * first + edge) / n[given]
    variance = free[given] * (second - first**2) / n[given] ** 2
    error = value[len(inner) :] / reference - centre
    total -= 0.5 * (pt.log(2 * np.pi * variance) + error**2 / variance).sum() + len(given) * np.log(reference)
    return pt.switch(exists[row[given]].all(), total, -np.inf)
