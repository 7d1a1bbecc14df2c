"""Tests of the error components, from least squares on one equation at a time."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import linalg

from panelbayes.errors import InputError, choice
from panelbayes.models.sur import boundary, clusters
from panelbayes.models.sur.hypotheses import Hypothesis, chi_squared
from panelbayes.models.sur.layout import Layout
from panelbayes.models.sur.system import System, bounds, split

type _Fit = tuple[np.ndarray, np.ndarray, np.ndarray]  # as `Equation.mundlak` gives it

_NONE = 1e-6  # the length of a combination of orthonormal regressors that counts as zero


def _span(x: np.ndarray) -> np.ndarray:
    left, sizes, _ = linalg.svd(x, full_matrices=False)
    return left[:, sizes > _NONE]


def _rest(y: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return y - basis @ (basis.T @ y)


class Equation:
    """Some rows of one equation without its restrictions, split within and between units."""

    def __init__(self, system: System, g: int, rows: np.ndarray) -> None:
        self.unit, self.y = system.unit[rows], system.z[rows, g - system.size]
        self.x = _span(system.z[np.ix_(rows, system.column[system.equation == g])])
        self.starts, self.sizes = bounds(self.unit)[:-1], np.diff(bounds(self.unit))
        self.varying = _span(self.x - self.means(self.x))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each row's unit's mean."""
        means = split(values.reshape(len(values), -1), self.unit)[1]
        return np.repeat(means, self.sizes, axis=0).reshape(values.shape)

    def within(self, y: np.ndarray) -> np.ndarray:
        """The residuals of the within estimator."""
        return _rest(y - self.means(y), self.varying)

    def variances(self) -> tuple[float, np.ndarray]:
        """Swamy and Arora's error variance, and by row the root of its share in that of the unit's sum."""
        level, n, units = _span(self.means(self.x)), len(self.y), len(self.sizes)
        spare = n - units - self.varying.shape[1], units - level.shape[1]
        if min(spare) < 1:
            raise InputError(
                f"{n:,} rows of {units:,} units are too few to estimate {self.x.shape[1]} coefficients both "
                "within units and between them."
            )
        error = (self.within(self.y) ** 2).sum() / spare[0]
        excess = (_rest(self.means(self.y), level) ** 2).sum() - spare[1] * error
        effect = max(excess, 0.0) / (n - (np.add.reduceat(level, self.starts) ** 2).sum())
        return error, np.repeat(np.sqrt(error / (error + self.sizes * effect)), self.sizes)

    def mundlak(self) -> _Fit:
        """GLS with the regressors' means added: their orthonormal part, its coefficients, the residuals."""
        both, keep = np.column_stack([self.y, self.x]), self.variances()[1][:, None]
        means = self.means(both)
        both += (keep - 1) * means
        own = linalg.orth(both[:, 1:])
        added = _span(_rest(keep * means[:, 1:] / keep.max(), own))
        return added, added.T @ both[:, 0], _rest(_rest(both[:, 0], own), added)

    def contrast(self) -> str:
        """A note of Hausman's quadratic form of within less GLS, each with its own residual variance."""
        (error, keep), both = self.variances(), np.column_stack([self.y, self.x])
        both += (keep[:, None] - 1) * self.means(both)
        spread, slopes = np.linalg.inv(both[:, 1:].T @ both[:, 1:]), self.varying.T @ self.x
        gls = spread @ both[:, 1:].T @ both[:, 0]
        spread *= ((both[:, 0] - both[:, 1:] @ gls) ** 2).sum() / (len(both) - len(gls))
        gap = self.varying.T @ self.y - slopes @ gls
        difference = error * np.eye(len(gap)) - slopes @ spread @ slopes.T
        value = gap @ np.linalg.lstsq(difference, gap)[0]
        note = f"The contrast of the within and GLS estimates gives {value:.6g}."
        if np.linalg.eigvalsh(difference)[0] < -1e-9 * error:
            note += " The difference of their covariances is not positive definite, so that is no test here."
        return note


class Specification:
    def __init__(self, layout: Layout, system: System, ties: list[str]) -> None:
        self.names, self.system, self.ties = layout.names, system, ties

    def effects(self, equation: str | None) -> Hypothesis:
        """Breusch and Pagan (1980), with Baltagi and Li's (1990) form for unbalanced panels.

        A variance cannot be negative, so only the positive part of the score counts.
        """
        parts, where, notes = self._equations(equation, panel=True)
        residuals, first = np.column_stack([_rest(part.y, part.x) for part in parts]), parts[0]
        white = _span(residuals / np.linalg.norm(residuals, axis=0)) * np.sqrt(len(residuals))
        sums, size = np.add.reduceat(white, first.starts), white.shape[1]
        score = np.maximum(np.linalg.eigvalsh(sums.T @ sums - white.T @ white), 0)
        statistic = float(score @ score / (2 * first.sizes @ (first.sizes - 1)))
        basis = boundary.entries(size, "correlated")
        p_value = boundary.cone_tail(statistic, len(basis), basis, np.eye(len(basis)))
        notes.append("The test is one-sided, so the p-value is from a mixture of chi-squared distributions.")
        null = f"there are no unit effects in {where}"
        return Hypothesis("Breusch-Pagan test", null, statistic, len(basis), p_value, notes)

    def correlation(self, part: str, effects: bool) -> Hypothesis:
        """Breusch and Pagan's sum of squared correlations, each times the number of independent terms."""
        choice("part", part, ["all", "within", "between"])
        if self.system.size < 2:
            raise InputError("A test of correlation between equations needs two of them.")
        parts, _, notes = self._equations(None, panel=effects or part != "all")
        rows, units, terms = len(parts[0].y), len(parts[0].sizes), []
        if part == "all" and not effects:
            terms.append((rows, [_rest(x.y, x.x) for x in parts]))
        if part == "within" or (part == "all" and effects):
            terms.append((rows - units, [x.within(x.y) for x in parts]))
        if part == "between" or (part == "all" and effects):
            terms.append((units, [x.means(x.mundlak()[2]) for x in parts]))
        pairs = [count * _cosine(*pair) ** 2 for count, own in terms for pair in combinations(own, 2)]
        kinds = {"all": "effects and errors" if effects else "errors", "within": "errors"}
        null = f"the {kinds.get(part, 'mean disturbances of units')} are uncorrelated between equations"
        return chi_squared("Breusch-Pagan test", null, sum(pairs), len(pairs), notes)

    def hausman(self, equation: str | None, robust: bool) -> Hypothesis:
        """Wald's test that the units' means of the regressors add nothing (Mundlak 1978, Arellano 1993)."""
        parts, where, notes = self._equations(equation, panel=True)
        fits, first = [part.mundlak() for part in parts], parts[0]
        gap = np.concatenate([slopes for _, slopes, _ in fits])
        if not len(gap):
            raise InputError(
                f"Hausman's test needs a regressor in {where} that varies both within units and between "
                "them, and whose unit_mean is not a regressor already."
            )
        if robust:
            fits, remarks = _clusterable(fits, first)
            gap, notes = np.concatenate([slopes for _, slopes, _ in fits]), notes + remarks
            scores = np.add.reduceat(np.hstack([x * e[:, None] for x, _, e in fits]), first.starts)
            spread = scores.T @ scores
        else:
            x = np.hstack([added for added, _, _ in fits])
            owner = np.repeat(np.arange(len(fits)), [len(slopes) for _, slopes, _ in fits])
            residuals = np.column_stack([e for _, _, e in fits])
            spare = len(x) - np.array([part.x.shape[1] + (owner == g).sum() for g, part in enumerate(parts)])
            sd, spread = np.sqrt((residuals**2).sum(axis=0) / spare)[owner], np.zeros((len(gap),) * 2)
            means = first.means(x), first.means(residuals)
            for own, e in means, (x - means[0], residuals - means[1]):  # two correlations of the equations
                e = e / np.linalg.norm(e, axis=0)
                spread += own.T @ own * (e.T @ e)[np.ix_(owner, owner)] * np.outer(sd, sd)
            if len(parts) == 1:
                notes.append(first.contrast())
        method = "Hausman test, clustered by unit" if robust else "Hausman test"
        null = f"the effects are uncorrelated with the regressors in {where}"
        return chi_squared(method, null, float(gap @ np.linalg.solve(spread, gap)), len(gap), notes)

    def _equations(self, equation: str | None, panel: bool) -> tuple[list[Equation], str, list[str]]:
        """One equation or all, on the rows that have their outcomes; words for them; and notes."""
        system, names = self.system, self.names
        wanted = names if equation is None else [choice("equation", equation, names)]
        seen = system.seen[:, [names.index(name) for name in wanted]]
        rows, notes = seen.all(axis=1), []
        if rows.sum() <= np.bincount(system.equation).max() + len(wanted):
            raise InputError(f"Only {rows.sum()} rows have every outcome, which is too few for this test.")
        if panel and (np.diff(system.unit[rows]) > 0).all():
            raise InputError("This test needs units that are seen more than once.")
        if left := (seen.any(axis=1) & ~rows).sum():
            notes.append(f"Left out {left:,} rows with a missing outcome.")
        if system.restrictions.count:
            notes.append("The test does not impose the model's restrictions.")
        notes += [f"{tie} The test takes their disturbances as uncorrelated." for tie in self.ties]
        where = "any equation" if len(wanted) > 1 else f"equation {wanted[0]}"
        return [Equation(system, names.index(name), rows) for name in wanted], where, notes


def _clusterable(fits: list[_Fit], rows: Equation) -> tuple[list[_Fit], list[str]]:
    """The parts of Hausman's test that have clustered errors, and notes."""
    units = int((rows.sizes > 1).sum())  # one that is seen once adds nothing to the within estimates
    bases, effective = zip(*(clusters.usable(added, rows.starts) for added, _, _ in fits), strict=True)
    kept, before = sum(basis.shape[1] for basis in bases), sum(map(len, bases))
    if not kept:
        raise InputError(
            "This test rests on one unit or very few, so its clustered errors would be far too small. "
            "cov_type='plain' gives one, if errors are alike and independent."
        )
    clusters.require_units(kept, units)
    notes = clusters.notes(units, pd.Series({"a part of this test": min(effective)}))
    if kept < before:
        notes.append(
            f"Left out {before - kept} of {before} contrasts, whose clustered errors would rest on one unit "
            "or very few."
        )
    return [(x @ basis, slopes @ basis, e) for (x, slopes, e), basis in zip(fits, bases, strict=True)], notes


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b / np.sqrt((a @ a) * (b @ b)))
