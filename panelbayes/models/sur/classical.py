"""Biørn's (1999) estimators. Numbers in brackets are his equations."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from panelbayes import sizes
from panelbayes.errors import ConvergenceWarning, DataWarning, InputError, listing, warn, whole
from panelbayes.models.sur import clusters, kernels, recursive
from panelbayes.models.sur.clusters import Weighted
from panelbayes.models.sur.endogeneity import Links
from panelbayes.models.sur.estimates import Estimate, GroupEstimates
from panelbayes.models.sur.hypotheses import is_clustered
from panelbayes.models.sur.layout import Layout
from panelbayes.models.sur.likelihood import Covariances, Maximum, Sample
from panelbayes.models.sur.system import Moments, System, bounds, split

_SINGULAR = 1e-10  # an eigenvalue of cross-products of orthonormal regressors or standardised residuals
_BOUNDARY = 1e-6  # an effect variance, relative to the error's, that counts as zero
_ADRIFT = 3  # failed rounds beside a singular covariance, after which the likelihood counts as unbounded
_PROJECTED = "The moment estimate of cov_effect was indefinite; its negative part is set to zero."
ON_BOUNDARY = "The maximum is on the boundary: cov_effect is singular."
TWO_MAXIMA = (
    "The likelihood has another maximum, {:.1f} lower. Slopes within and between units disagree, so the "
    "effects are probably correlated with the regressors."
)
_RIDGE = (
    "The regressors of equation {0!r} include the outcome of {1!r} and all its regressors, so the data "
    "cannot tell the coefficients of {0!r} from its correlations with {1!r}."
)
_ONLY_SUM = "Units seen once identify only cov_total, the sum of cov_effect and cov_error."


class Solution(NamedTuple):
    eta: np.ndarray
    spread: np.ndarray  # its covariance
    unknown: np.ndarray | None = None  # coefficients left open by within and between, which lack a likelihood
    # What clustered errors are made from, where that is not as in GLS on the estimate's own sample.
    parts: Sequence[Weighted] | None = None
    bread: np.ndarray | None = None  # the inverse of the matrix of their normal equations
    influence: np.ndarray | None = None  # (units, eta) each one's part in eta's error


class Classical:
    def __init__(
        self, layout: Layout, system: System, structure: dict[str, str], links: Links, cov_type: str
    ) -> None:
        self.layout, self.system, self.structure, self.links = layout, system, structure, links
        self.clustered = is_clustered(cov_type)
        self.complete = system.seen.all(axis=1)

    def ties(self, kinds: Sequence[str] = ("effect", "error")) -> list[str]:
        """A sentence, if an outcome is a regressor and these disturbances may be correlated with it."""
        if all(self.structure[kind] != "correlated" for kind in kinds):
            return []
        outcomes, names = self.layout.outcomes, self.layout.names
        return [
            f"The outcome {outcomes[h]!r} is a regressor of equation {names[g]!r}." for g, h in self.links[:1]
        ]

    def _require_exogenous(self, method: str, kinds: Sequence[str] = ("effect", "error")) -> None:
        for tie in self.ties(kinds):
            free = [f"{kind}s" for kind in kinds if self.structure[kind] == "correlated"]
            options = " and ".join(f"{name}='diagonal'" for name in free)
            raise InputError(
                f"{tie} With correlated {' or '.join(free)}, that biases {method}. Use mle() or fit(), which "
                f"allow for it; or, if the equations are uncorrelated, {options}."
            )

    def within(self) -> Estimate:
        self._require_exogenous("the within estimator", ["error"])
        sample, notes = self._sample(self.complete, None), self._dropped()
        system, moments = self.system, sample.moments
        part = Moments(*(x[:1] for x in moments))
        eta, bread, unknown = self._least_squares(part)
        own = [system.column[system.equation == g] for g in range(system.size)]
        ranks = [np.linalg.matrix_rank(part.products[0][np.ix_(c, c)], _SINGULAR) for c in own]
        spare = part.counts[0] - ranks
        if spare.min() < 1 or unknown.all():
            raise InputError(
                "The within estimator needs regressors that vary within units, each in its own way (as "
                "age and dummies for years do not), and more such rows."
            )
        squares = self._shaped(part.of(system.weights(eta)).products[0], "error")
        error = squares / np.sqrt(np.outer(spare, spare))
        covariances = Covariances(error, np.full_like(error, np.nan))
        spread = bread @ self._weighted(part, error[None])[0] @ bread
        solution = Solution(eta, spread, unknown, [self._transformed(within=True)], bread)
        return self._estimate("Within estimator", sample, solution, covariances, notes)

    def between(self) -> Estimate:
        self._require_exogenous("the between estimator")
        sample, notes = self._sample(self.complete, None), self._dropped()
        part = Moments(*(x[1:] for x in sample.moments))
        eta, bread, unknown = self._least_squares(part)
        covariances, remarks = self._moment_covariances(sample, self._first(sample))
        blocks = covariances.error + part.size[:, None, None] * covariances.effect
        ratios = self._misfit(part, blocks, eta, bread)
        if (exact := np.isnan(ratios)).any():
            which = listing(np.array(self.layout.names)[exact])
            notes.append(f"The regressors of {which} fit the units' means exactly, which leaves no errors.")
        spread = bread @ self._weighted(part, blocks * np.nan_to_num(np.outer(ratios, ratios)))[0] @ bread
        solution = Solution(eta, spread, unknown, [self._transformed(within=False)], bread)
        found = self._estimate("Between estimator", sample, solution, covariances, notes + remarks)
        blank = exact[self.system.equation]
        return replace(found, cov_params=_without(found.cov_params, blank))

    def _misfit(self, part: Moments, blocks: np.ndarray, eta: np.ndarray, bread: np.ndarray) -> np.ndarray:
        """By equation, the root of the residual sum of squares over what covariances `blocks` would give."""
        spread, ratios = bread @ self._weighted(part, blocks)[0] @ bread, []
        squares = part.of(self.system.weights(eta)).products.sum(axis=0)
        for g, own in enumerate(np.eye(len(squares))):
            whole, chosen = part.counts @ blocks[:, g, g], np.tile(np.diag(own), (len(blocks), 1, 1))
            left = whole - np.vdot(bread, self._weighted(part, chosen @ blocks + blocks @ chosen)[0])
            left += np.vdot(spread, self._weighted(part, chosen)[0])
            ratios.append(np.sqrt(max(squares[g, g], 0) / left) if left > _SINGULAR * whole else np.nan)
        return np.array(ratios)

    def gls(self, group: int | None, iterate: bool, tolerance: float, limit: int) -> Estimate:
        self._require_exogenous("GLS")
        sample = self._sample(self.complete, group)
        estimate = self._stepwise(sample, group, iterate, tolerance, limit)[0]
        return replace(estimate, notes=self._dropped() + estimate.notes)

    def gls_by_group(self, common: bool, iterate: bool, tolerance: float, limit: int) -> GroupEstimates:
        self._require_exogenous("GLS")
        panel, notes = self._sample(self.complete, None), self._dropped()
        if common:
            overall, covariances = self._stepwise(panel, None, iterate, tolerance, limit)
            notes += overall.notes
        groups, skipped, used = {}, {}, []
        for p in map(int, panel.moments.size[1:]):
            sample = self._sample(self.complete, p)
            try:
                if common:
                    self._first(sample)
                    eta, spread = _solve(*sample.normal_equations(covariances))
                    groups[p] = self._estimate(
                        f"GLS, group {p}", sample, Solution(eta, spread), covariances, overall.notes
                    )
                else:
                    groups[p], own = self._stepwise(sample, p, iterate, tolerance, limit)
            except InputError as error:
                skipped[p] = str(error)
            # V^-1 and V^-1 beta of (43), which exist even if the group's beta does not
            if common or p in groups:
                used.append((sample, covariances if common else own))
        if not used:
            raise InputError(f"No group can be estimated alone. {next(iter(skipped.values()))}")
        terms = (sample.normal_equations(weights) for sample, weights in used)
        eta, spread = _solve(*(np.sum(part, axis=0) for part in zip(*terms, strict=True)))
        if not common:
            covariances, remarks = self._moment_covariances(panel, eta)
            notes += remarks
        if skipped:
            fate = "still count in" if common else "are left out of"
            names = listing(skipped, 20)
            notes.append(f"Groups {names} have no estimate of their own, and {fate} the average.")
        parts = [overall] if common else list(groups.values())
        solution = Solution(eta, spread, None, [sample.weighted(weights) for sample, weights in used])
        average = replace(
            self._estimate("Matrix-weighted average of group GLS", panel, solution, covariances, notes),
            units=sum(sample.units for sample, _ in used),
            rows=sum(sample.rows for sample, _ in used),
            converged=all(part.converged for part in parts),
            iterations=max(part.iterations for part in parts),
        )
        return GroupEstimates(groups, average, skipped)

    def mle(self, group: int | None, tolerance: float, limit: int) -> Estimate:
        _check(tolerance, limit)
        sample = self._sample(np.ones_like(self.complete), group)
        try:
            best, *others = self.maxima(sample, tolerance, limit)
        except np.linalg.LinAlgError:
            best = None
        if best is None or not (best.regular or best.converged):
            raise InputError(
                f"The likelihood has no maximum: {sample.rows:,} rows are so few that it rises without bound "
                "as the error covariance becomes singular. fit() works, and so may errors='diagonal'."
            )
        notes = [TWO_MAXIMA.format(best.height - other.height) for other in others[:1]] + self.ridges()
        error, effect = best.covariances
        if self._structure(sample)["effect"] != "none" and linalg.eigvalsh(effect, error)[0] < _BOUNDARY:
            notes.append(ON_BOUNDARY)
        method = _named("Maximum likelihood", group)
        solution = Solution(best.eta, best.spread)
        if self.ties():
            spread, unknown, influence = recursive.profile(sample, best, self._structure(sample))
            solution = Solution(best.eta, spread, unknown, None, best.spread, influence)
        estimate = self._estimate(method, sample, solution, best.covariances, notes)
        return _finished(replace(estimate, loglik=best.height), best.converged, best.iterations)

    def ridges(self) -> list[str]:
        """Notes on the equations that can take up any multiple of another at no cost in likelihood."""
        if "diagonal" in self.structure.values():
            return []
        names = self.layout.names
        return [_RIDGE.format(names[g], names[h]) for g, h in self.system.unidentified()]

    def maxima(self, sample: Sample, tolerance: float, limit: int) -> list[Maximum]:
        """The local maxima reached from least squares and from the within estimates, the highest first.

        They differ when the slopes within units are far from those between them.
        """
        found, size = [self._switch(sample, self._first(sample), tolerance, limit)], self.system.size
        if self._structure(sample)["effect"] == "none" or self.ridges():
            return found
        for within in [np.ones(size), *np.eye(size)]:  # all equations, then each alone
            eta = _solve(*sample.normal_equations(Covariances(np.eye(size), np.diag(1e6 * within))))[0]
            new = self._switch(sample, eta, tolerance, limit)
            if all((d := new.eta - old.eta) @ np.linalg.solve(old.spread, d) > 1 for old in found):
                found.append(new)
            if len(found) == 1:
                break
        return sorted(found, key=lambda maximum: -maximum.height)

    def _switch(self, sample: Sample, eta: np.ndarray, tolerance: float, limit: int) -> Maximum:
        """Switch between GLS (38) and the covariances that solve (64), or for one group (58) and (59)."""
        structure, size, iterations, converged = self._structure(sample), self.system.size, 0, False
        covariances = Covariances(np.eye(size), np.eye(size) * (structure["effect"] != "none"))
        if sample.ragged is None:  # this also refuses a sample too small for the likelihood to have a maximum
            covariances = self._moment_covariances(sample, eta)[0]
        adrift = 0
        while not converged and iterations < limit and adrift < _ADRIFT:
            closed = self._closed_form(sample, eta)
            covariances, solved = (
                (closed, True) if closed else sample.maximise(eta, covariances, structure, iterations < 3)
            )
            self._require_regular(sample, covariances.error)
            precision, shift = sample.normal_equations(covariances)
            previous, (eta, spread), iterations = eta, _solve(precision, shift), iterations + 1
            converged = solved and (eta - previous) @ precision @ (eta - previous) < tolerance**2
            regular = Maximum(eta, spread, covariances, 0.0, converged, iterations).regular
            adrift = 0 if solved or regular else adrift + 1
        height = sample.log_likelihood(eta, covariances)[0]
        return Maximum(eta, spread, covariances, height, converged, iterations)

    def _stepwise(
        self, sample: Sample, group: int | None, iterate: bool, tolerance: float, limit: int
    ) -> tuple[Estimate, Covariances]:
        _check(tolerance, limit)
        eta, iterations, converged = self._first(sample), 0, False
        while not converged and iterations < limit:
            covariances, notes = self._moment_covariances(sample, eta)
            precision, shift = sample.normal_equations(covariances)
            previous, (eta, spread), iterations = eta, _solve(precision, shift), iterations + 1
            converged = not iterate or (eta - previous) @ precision @ (eta - previous) < tolerance**2
        method = _named("Iterated GLS" if iterate else "Stepwise GLS", group)
        estimate = self._estimate(method, sample, Solution(eta, spread), covariances, notes)
        return _finished(estimate, converged, iterations), covariances

    def _sample(self, usable: np.ndarray, group: int | None) -> Sample:
        if not usable.any():
            raise InputError("No row has every outcome. mle() and fit() use rows with missing outcomes.")
        if group is not None:
            rows = np.bincount(self.system.unit, usable).astype(int)[self.system.unit]
            if whole("group", group) not in rows:
                raise InputError(
                    f"No unit has {group} rows. The groups are {listing(np.unique(rows[usable]), 30)}."
                )
            usable = usable & (rows == group)
        return Sample(self.system, usable)

    def _dropped(self) -> list[str]:
        if self.complete.all():
            return []
        note = f"Left out {(~self.complete).sum():,} rows with a missing outcome; mle() and fit() use them."
        warn(note, DataWarning)
        return [note]

    def _structure(self, sample: Sample) -> dict[str, str]:
        """For units seen once, the error stands for the sum."""
        if sample.rows > sample.units:
            return self.structure
        form = "correlated" if "correlated" in self.structure.values() else "diagonal"
        return {"effect": "none", "error": form}

    def _shaped(self, matrix: np.ndarray, kind: str, structure: dict[str, str] | None = None) -> np.ndarray:
        return matrix if (structure or self.structure)[kind] == "correlated" else np.diag(np.diag(matrix))

    def _weighted(self, part: Moments, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        system = self.system
        return system.restrict(
            *kernels.normal_equations(part.products, weights, system.column, system.equation)
        )

    def _least_squares(self, part: Moments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        identities = np.tile(np.eye(self.system.size), (len(part.size), 1, 1))
        return self._minimum_norm(*self._weighted(part, identities))

    def _transformed(self, within: bool) -> Weighted:
        """The rows of least squares within units, or between them."""
        z, unit = self.system.z[self.complete], self.system.unit[self.complete]
        deviations = split(z, unit)[0]
        return Weighted(deviations if within else z - deviations, bounds(unit), np.positive)

    def _minimum_norm(
        self, precision: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A solution, the generalised inverse, and which coefficients the equations leave open."""
        values, vectors = np.linalg.eigh(precision)
        kept, to_beta = values > _SINGULAR, self.system.to_beta
        inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T
        unknown = np.linalg.norm(to_beta @ vectors[:, ~kept], axis=1) > 1e-6 * np.linalg.norm(to_beta, axis=1)
        return inverse @ shift, inverse, unknown

    def _first(self, sample: Sample) -> np.ndarray:
        """Step 1: least squares."""
        identity = np.eye(self.system.size)
        eta, _, unknown = self._minimum_norm(*sample.normal_equations(Covariances(identity, 0 * identity)))
        if unknown.any():
            names = listing(np.array(self.layout.labels)[unknown], 10)
            raise InputError(
                f"These {sample.rows:,} rows do not identify {names}: the regressors are collinear there."
            )
        return eta

    def _moment_covariances(self, sample: Sample, eta: np.ndarray) -> tuple[Covariances, list[str]]:
        """Steps 2 and 3: (18) and (19), which in one group are (27) and (28)."""
        structure, weights = self._structure(sample), self.system.weights(eta)
        size, count, products = sample.moments.of(weights)
        rows, units = sample.rows, sample.units
        if units < 2:
            raise InputError("Covariances cannot be estimated from one unit.")
        total = sample.moments.products[1:, 0].sum(axis=0) @ weights  # the first column is ones
        within, between = products[0], products[1:].sum(axis=0) - np.outer(total, total) / rows
        pooled = structure["effect"] == "none"
        error = (within + between) / (rows - 1) if pooled else within / (rows - units)
        excess = between - (units - 1) * error
        effect = 0 * error if pooled else excess / (rows - count @ size**2 / rows)
        error, effect = self._shaped(error, "error", structure), self._shaped(effect, "effect", structure)
        self._require_regular(sample, error)
        metric = self._shaped(error, "effect", structure)  # in which units of measurement do not matter
        values, vectors = linalg.eigh(effect, metric)
        if values[0] >= 0:
            return Covariances(error, effect), []
        factor = metric @ vectors * np.sqrt(np.maximum(values, 0))
        return Covariances(error, self._shaped(factor @ factor.T, "effect", structure)), [_PROJECTED]

    def _closed_form(self, sample: Sample, eta: np.ndarray) -> Covariances | None:
        """(58) and (59), where the sample is one complete group and they are semidefinite."""
        size, count, products = sample.moments.of(self.system.weights(eta))
        if sample.ragged or len(size) != 2 or size[1] == 1 or set(self.structure.values()) != {"correlated"}:
            return None
        error = products[0] / count[0]
        effect = (products[1] / count[1] - error) / size[1]
        return Covariances(error, effect) if np.linalg.eigvalsh(effect)[0] >= 0 else None

    def _require_regular(self, sample: Sample, error: np.ndarray) -> None:
        sd = np.sqrt(np.maximum(np.diag(error), 0))
        if not sd.min() > 1e-7 or np.linalg.eigvalsh(error / np.outer(sd, sd))[0] < _SINGULAR:
            raise InputError(
                f"The error covariance is singular: {sample.rows:,} rows are too few, or fit exactly."
            )

    def _estimate(
        self, method: str, sample: Sample, solution: Solution, covariances: Covariances, notes: Sequence[str]
    ) -> Estimate:
        """In the user's units."""
        system, notes, (eta, spread, unknown, *_) = self.system, list(notes), solution
        labels, names = pd.Index(self.layout.labels, name="coefficient"), pd.Index(self.layout.names)
        beta, plain = system.reference + system.to_beta @ eta, system.to_beta @ spread @ system.to_beta.T
        if unknown is not None and unknown.any():
            beta[unknown], plain[unknown], plain[:, unknown] = np.nan, np.nan, np.nan
            notes.append(f"Not identified by this estimator: {listing(labels[unknown], 10)}.")
        loglik = sample.log_likelihood(eta, covariances)[0] if unknown is None else np.nan
        units = np.outer(system.scale, system.scale)
        error, effect = (pd.DataFrame(c * units, names, names) for c in covariances)
        total = error + effect
        if sample.rows == sample.units and self.structure["effect"] != "none" and not covariances[1].any():
            error, effect, notes = error * np.nan, effect * np.nan, [*notes, _ONLY_SUM]
        params, cov_params = pd.Series(beta, labels, name="estimate"), pd.DataFrame(plain, labels, labels)
        counts = sample.units, sample.rows
        estimate = Estimate(method, params, cov_params, effect, error, total, loglik, True, 1, *counts, notes)
        if not self.clustered:
            return estimate
        if sample.units < 2:
            raise InputError("Clustered errors need more than one unit.")
        return self._with_clusters(estimate, solution, solution.parts or [sample.weighted(covariances)])

    def _with_clusters(self, estimate: Estimate, solution: Solution, parts: Sequence[Weighted]) -> Estimate:
        system, labels, influence = self.system, estimate.params.index, solution.influence
        bread, unknown = (
            solution.spread if solution.bread is None else solution.bread,
            estimate.params.isna().to_numpy(),
        )
        if influence is None:
            influence = (
                np.vstack([part.scores(system, system.weights(solution.eta)) for part in parts]) @ bread
            )
        sandwich = pd.DataFrame(system.to_beta @ (influence.T @ influence) @ system.to_beta.T, labels, labels)
        units, counts, unusable = clusters.of_coefficients(system, parts, bread, unknown)
        effective = pd.Series(counts, labels, name="effective_clusters")
        notes = clusters.notes(units, effective[~unusable])
        notes += [clusters.blank_note(list(labels[unusable]))] if unusable.any() else []
        return replace(
            estimate,
            cov_params=_without(sandwich, unknown | unusable),
            notes=list(dict.fromkeys(estimate.notes + notes)),
            cov_type="clustered",
            cov_plain=estimate.cov_params,
            clusters=units,
            effective_clusters=effective,
        )


def _without(covariance: pd.DataFrame, blank: np.ndarray) -> pd.DataFrame:
    return covariance.mask(blank[:, None] | blank)


def _solve(precision: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = np.linalg.inv(precision)
    return spread @ shift, spread


def _named(method: str, group: int | None) -> str:
    return method if group is None else f"{method}, group {group}"


def _check(tolerance: float, limit: int) -> None:
    sizes.size("max_iterations", limit)
    if not isinstance(tolerance, Real) or not tolerance > 0:
        raise InputError(f"tolerance must be a positive number, not {tolerance!r}.")


def _finished(estimate: Estimate, converged: bool, iterations: int) -> Estimate:
    if not converged:
        warn(f"{estimate.method} did not converge in {iterations} iterations.", ConvergenceWarning)
    return replace(estimate, converged=bool(converged), iterations=iterations)
