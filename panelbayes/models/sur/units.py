"""One unit at a time, with any outcomes missing: its likelihood, its effect, and its missing outcomes.

residual[r] = effect[unit of r] + error[r]      residual (rows, G), effects (units, G)
"""

import math
from typing import NamedTuple

import numpy as np

from panelbayes.inference.compiled import kernel
from panelbayes.inference.covariance import fill_product
from panelbayes.inference.linalg import LOG_2PI, cholesky, solve_lower, solve_upper
from panelbayes.models.sur.kernels import invert
from panelbayes.models.sur.system import System, bounds


class Point(NamedTuple):
    """Parameters in a `System`'s coordinates."""

    weights: np.ndarray  # residuals are z @ weights
    error: np.ndarray  # Cholesky factors of the covariances; the effect's may be singular
    effect: np.ndarray


class Index(NamedTuple):
    edges: np.ndarray  # (units + 1,) where each unit's rows begin
    repeats: np.ndarray  # (rows,)
    pattern: np.ndarray  # (rows,) position in `patterns`
    patterns: np.ndarray  # (patterns, G) which outcomes are observed


class Rows:
    """Some units' rows of z. A row may stand for the mean of `repeats` complete rows."""

    def __init__(
        self, z: np.ndarray, seen: np.ndarray, unit: np.ndarray, repeats: np.ndarray | None = None
    ) -> None:
        self.z, self.seen, self.edges = np.ascontiguousarray(z), seen, bounds(unit)
        self.units = len(self.edges) - 1
        keys = np.packbits(seen, axis=1)
        keys = np.ascontiguousarray(keys).view(f"V{keys.shape[1]}").ravel()
        _, first, self.pattern = np.unique(keys, return_index=True, return_inverse=True)
        self.patterns = np.ascontiguousarray(seen[first])
        repeats = np.ones(len(z)) if repeats is None else repeats
        self.index = Index(self.edges, repeats, self.pattern, self.patterns)

    def condition(
        self, point: Point, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's log-likelihood, and a draw of its effect, or without `rng` the effect's mean."""
        return self._condition(self.z @ point.weights, point, rng)

    def impute(self, point: Point, rng: np.random.Generator) -> np.ndarray:
        """A joint draw of the missing cells of z, row by row."""
        cells = np.empty(np.count_nonzero(~self.seen))
        impute(rng, self.z, self.index, point, cells)
        return cells

    def deviance(self, point: Point, effects: np.ndarray) -> float:
        """Minus twice the log-likelihood given the effects."""
        errors = self.z @ point.weights - np.repeat(effects, np.diff(self.edges), axis=0)
        zero = np.zeros_like(point.effect)
        return -2 * self._condition(errors, point._replace(effect=zero), None)[0].sum()

    def _condition(
        self, residual: np.ndarray, point: Point, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray]:
        shape = self.units, len(point.error)
        effects = np.zeros(shape) if rng is None else rng.standard_normal(shape)
        return _condition(residual, self.index, point.error, point.effect, effects), effects


class Gaps(NamedTuple):
    """The units that have missing outcomes, with each one's complete rows merged into one."""

    z: np.ndarray
    rows: Index
    means: np.ndarray  # (units, columns of z)
    sizes: np.ndarray  # (units,) numbers of rows
    block: np.ndarray  # (units,) position in the `Moments`
    centre: np.ndarray  # (cells,) a missing outcome is centre + scale times its cell of z
    scale: np.ndarray

    @classmethod
    def of(cls, system: System, block_sizes: np.ndarray) -> "Gaps":
        z, seen, unit = system.z, system.seen, system.unit
        cells = system.fitted[~seen], system.scale[np.nonzero(~seen)[1]]
        chosen = np.isin(unit, unit[~seen.all(axis=1)])
        z, seen, unit = z[chosen], seen[chosen], np.unique(unit[chosen], return_inverse=True)[1]
        sizes = np.bincount(unit).astype(float)
        means = np.add.reduceat(z, bounds(unit)[:-1]) / sizes[:, None]
        complete = seen.all(axis=1)
        order = np.lexsort([complete, unit])
        z, seen, unit, complete = z[order], seen[order], unit[order], complete[order]
        heads = np.flatnonzero((np.diff(unit, prepend=-1) > 0) | ~np.roll(complete, 1))
        repeats = np.diff(heads, append=len(z)).astype(float)
        rows = Rows(np.add.reduceat(z, heads) / repeats[:, None], seen[heads], unit[heads], repeats)
        block = np.searchsorted(block_sizes, sizes)
        return cls(rows.z, rows.index, np.ascontiguousarray(means), sizes, block, *cells)


@kernel
def precisions(patterns: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pattern, the observed errors' precision padded with zeros, and log |2 pi covariance|."""
    count, size = patterns.shape
    out, constants = np.zeros((count, size, size)), np.zeros(count)
    error, work = np.empty((size, size)), np.empty((size, size))
    fill_product(factor, error)
    for k in range(count):
        for i in range(size):
            constants[k] += LOG_2PI * patterns[k, i]
            for j in range(i + 1):
                work[i, j] = error[i, j] if patterns[k, i] and patterns[k, j] else 1.0 * (i == j)
        constants[k] += invert(work)
        for i in range(size):
            for j in range(i + 1):
                if patterns[k, i] and patterns[k, j]:
                    out[k, i, j] = out[k, j, i] = work[i, j]
    return out, constants


@kernel
def _condition(
    residual: np.ndarray, index: Index, error: np.ndarray, root: np.ndarray, effects: np.ndarray
) -> np.ndarray:
    """`effects` comes as noise. An effect is root @ w with w ~ N(0, I), so root may be singular."""
    size, (edges, repeats, pattern, patterns) = root.shape[0], index
    inverse, constants = precisions(patterns, error)
    loaded, squared = np.zeros(inverse.shape), np.zeros(inverse.shape)  # root' inverse, and that times root
    for k in range(inverse.shape[0]):
        for i in range(size):
            for j in range(size):
                for m in range(i, size):
                    loaded[k, i, j] += root[m, i] * inverse[k, m, j]
            for j in range(i + 1):
                for m in range(j, size):
                    squared[k, i, j] += loaded[k, i, m] * root[m, j]
    out, precision, shift = np.empty(effects.shape[0]), np.empty((size, size)), np.empty(size)
    for u in range(effects.shape[0]):
        total = 0.0
        for i in range(size):
            shift[i] = 0.0
            for j in range(i + 1):
                precision[i, j] = 1.0 * (i == j)
        for r in range(edges[u], edges[u + 1]):
            k = pattern[r]
            total += constants[k]
            for i in range(size):
                for j in range(size):
                    total += residual[r, i] * inverse[k, i, j] * residual[r, j]
                    shift[i] += repeats[r] * loaded[k, i, j] * residual[r, j]
                for j in range(i + 1):
                    precision[i, j] += repeats[r] * squared[k, i, j]
        cholesky(precision)
        solve_lower(precision, shift)
        for i in range(size):
            total += 2 * math.log(precision[i, i]) - shift[i] ** 2
            shift[i] += effects[u, i]
        solve_upper(precision, shift)
        for i in range(size):
            effects[u, i] = 0.0
            for j in range(i + 1):
                effects[u, i] += root[i, j] * shift[j]
        out[u] = -0.5 * total
    return out


@kernel
def impute(rng: np.random.Generator, z: np.ndarray, index: Index, point: Point, cells: np.ndarray) -> None:
    """Write to `cells` a joint draw of the missing cells of z.

    With the observed equations ordered first, the errors' Cholesky factor gives the others one by one.
    """
    (edges, _, pattern, patterns), (count, size) = index, index.patterns.shape
    residual, effects = np.dot(z, point.weights), np.empty((edges.shape[0] - 1, size))
    for u in range(effects.shape[0]):
        for g in range(size):
            effects[u, g] = rng.standard_normal()
    _condition(residual, index, point.error, point.effect, effects)
    error, factors = np.empty((size, size)), np.empty((count, size, size))
    order, observed = np.empty((count, size), np.int64), np.zeros(count, np.int64)
    fill_product(point.error, error)
    for k in range(count):
        for g in range(size):
            observed[k] += patterns[k, g]
        early, late = 0, observed[k]
        for g in range(size):
            order[k, early if patterns[k, g] else late] = g
            early, late = early + patterns[k, g], late + 1 - patterns[k, g]
        for i in range(size):
            for j in range(size):
                factors[k, i, j] = error[order[k, i], order[k, j]]
        cholesky(factors[k])
    white, cell = np.empty(size), 0
    for u in range(effects.shape[0]):
        for r in range(edges[u], edges[u + 1]):
            k = pattern[r]
            for i in range(size if observed[k] < size else 0):
                gap = residual[r, order[k, i]] - effects[u, order[k, i]]
                for j in range(i):
                    gap -= factors[k, i, j] * white[j]
                if i < observed[k]:
                    white[i] = gap / factors[k, i, i]
                else:
                    white[i] = rng.standard_normal()
                    cells[cell] = factors[k, i, i] * white[i] - gap
                    cell += 1


@kernel
def completed(observed: np.ndarray, gaps: Gaps, cells: np.ndarray) -> np.ndarray:
    """The cross-products with `cells` in place of the zeros that stood for missing outcomes."""
    (z, (edges, _, pattern, patterns), means, sizes, block, centre, scale), products = gaps, observed.copy()
    columns, size = z.shape[1], patterns.shape[1]
    first, cell = columns - size, 0
    row, mean = np.empty(columns), np.empty(columns)
    for u in range(sizes.shape[0]):
        for m in range(columns):
            mean[m] = means[u, m]
        for r in range(edges[u], edges[u + 1]):
            for m in range(columns):
                row[m] = z[r, m]
            for g in range(size):
                if patterns[pattern[r], g]:
                    continue
                value, c = (cells[cell] - centre[cell]) / scale[cell], first + g
                for m in range(columns):
                    within, between = value * (row[m] - mean[m]), value * mean[m]
                    products[0, c, m] += within
                    products[0, m, c] += within
                    products[block[u], c, m] += between
                    products[block[u], m, c] += between
                products[0, c, c] += value * value * (1 - 1 / sizes[u])
                products[block[u], c, c] += value * value / sizes[u]
                row[c] += value
                mean[c] += value / sizes[u]
                cell += 1
    return products
