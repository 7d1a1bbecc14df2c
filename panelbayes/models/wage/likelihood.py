"""Each spell's likelihood with its states and labels integrated out.

With normal errors and no censored outcome it is exact, and else `particles` estimates it without bias. A
filter for every draw would be slow and its noise would count as parameters in WAIC, so a large panel is
filtered once, at a central value, and the same few paths are reweighted to every draw.
"""

import numpy as np

from panelbayes.inference.mixture import WEIGHT
from panelbayes.models.wage import heads, lanes, particles, paths
from panelbayes.models.wage.particles import Sampled
from panelbayes.models.wage.records import NONE, Given, Labels, Means, Panel, Parameters


class _Paths:
    """A panel that holds each spell once for each of its paths, for the lanes to filter together."""

    def __init__(self, panel: Panel, p: Parameters, found: Sampled) -> None:
        self.source, (self.spell, path) = panel, np.nonzero(found.shares.T)
        self.shares, lengths = found.shares[path, self.spell], np.diff(panel.start)[self.spell]
        self.heads, start = np.flatnonzero(np.diff(self.spell, prepend=-1)), np.r_[0, np.cumsum(lengths)]
        self.rows = np.arange(start[-1]) + np.repeat(panel.start[self.spell] - start[:-1], lengths)
        none = np.empty((0, 0))
        copies = Panel(
            start, panel.group[self.spell], panel.y_first[self.spell], none, panel.y[self.rows], none
        )
        owner = copies.owner
        self.cells = copies.merged(panel.first_cells[self.spell], self.rows + self.spell[owner] + 1)
        by_cell, blank = np.repeat(path, lengths + 1), np.zeros(len(path), np.uint8)
        self.panel = copies.holding(found.outcomes[by_cell, self.cells]) if found.outcomes.size else copies
        later = found.shock[path[owner], self.rows], found.transitory[by_cell, self.cells]
        self.labels = Labels(blank, blank, found.types[path, self.spell], *later)
        seen, each = ~np.isnan(copies.outcomes), np.arange(len(path))
        counted = (
            (owner, later[0]),
            (np.repeat(each, lengths + 1)[seen], later[1][seen]),
            (each, self.labels.type),
        )
        sizes = [law.shape[1] for law in (p.shock, p.transitory, p.types)]
        counts = (
            np.bincount(i * n + k, None, len(path) * n) for (i, k), n in zip(counted, sizes, strict=True)
        )
        self.counts = np.hstack([x.reshape(len(path), -1) for x in counts]).astype(float)

    def log_densities(self, p: Parameters) -> np.ndarray:
        """Of each path with its outcomes."""
        picks = self.spell, self.rows, self.rows, self.cells
        means = Means(
            *(x.take(i) if len(x) else NONE for x, i in zip(paths.means(self.source, p), picks, strict=True))
        )
        given = Given(self.panel, p, means, self.labels)
        weights = np.concatenate([law[WEIGHT] for law in (p.shock, p.transitory, p.types)])
        return heads.log_likelihood(lanes.evidence(given, False)[0], given) + self.counts @ np.log(weights)

    def total(self, terms: np.ndarray) -> np.ndarray:
        """By spell, the log of the sum over its paths."""
        top = np.maximum.reduceat(terms, self.heads)
        return top + np.log(np.add.reduceat(np.exp(terms - top[self.spell]), self.heads))


def is_exact(panel: Panel, p: Parameters) -> bool:
    return p.shock.shape[1] * p.transitory.shape[1] == 1 and not len(panel.censored)


def exact(panel: Panel, values: list[Parameters]) -> np.ndarray:
    """(values, spells) log-likelihoods of a model that `is_exact`, whose only paths are its types."""
    count = values[0].types.shape[1]
    types = np.tile(np.arange(count, dtype=np.uint8)[:, None], panel.spells)
    later = (np.zeros((count, n), np.uint8) for n in (len(panel.y), panel.cells))
    every = _Paths(
        panel, values[0], Sampled._make([np.ones(types.shape), 0 * types, 0 * types, types, *later, NONE])
    )
    return np.array([every.total(every.log_densities(p)) for p in values])


def at(rng: np.random.Generator, panel: Panel, p: Parameters, limit: int) -> np.ndarray:
    """Each spell's log-likelihood at one value of the parameters."""
    if is_exact(panel, p):
        return exact(panel, [p])[0]
    return particles.estimate(rng, panel, p, limit, 1)[0]


def reweighted(
    rng: np.random.Generator,
    panel: Panel,
    centre: Parameters,
    values: list[Parameters],
    limit: int,
    keep: int,
) -> np.ndarray:
    """(values, spells) log-likelihoods, from `keep` paths filtered at `centre`."""
    log_lik, sampled = particles.estimate(rng, panel, centre, limit, keep)
    kept = _Paths(panel, centre, sampled)
    offsets = np.log(kept.shares) - kept.log_densities(centre)
    return np.array([log_lik + kept.total(offsets + kept.log_densities(p)) for p in values])
