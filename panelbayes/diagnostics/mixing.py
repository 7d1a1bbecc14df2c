"""Whether the chains have mixed, and the one thing to do next if they have not."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from panelbayes.diagnostics.convergence import ESS_LIMIT, MIN_ESS, R_HAT_LIMIT
from panelbayes.diagnostics.findings import Finding
from panelbayes.diagnostics.protocols import Sampled
from panelbayes.errors import counted, listing

_MODE_GAP = 4.0  # between chains, in their own standard deviations
_FAR = 1.1  # an R-hat from which the chains may not have found the posterior yet
_LONGEST = 20  # times their length, to which chains are told to go on
_MODES = "Separate modes"


def findings(run: Sampled, draws: np.ndarray) -> list[Finding]:
    """draws: (chain, draw, scalar) of the run's summary. Only the gravest failure has advice, for all."""
    summary = run.summary
    found = [*_apart(draws, summary), *_agreement(draws, summary), *_precision(summary)]
    for level in "problem", "caution":
        if failed := [k for k, finding in enumerate(found) if finding.level == level]:
            advice = _next_call(run, found[failed[0]].topic == _MODES)
            found[failed[0]] = dataclasses.replace(found[failed[0]], advice=advice)
            break
    return [*found, *_peaks(draws, summary), *_choice(run)]


def by_nuts(run: Sampled) -> bool:
    return run.record["steps"] == ["NUTS"]


def _next_call(run: Sampled, apart: bool) -> str:
    sizes, summary = run.idata["posterior"].sizes, run.summary
    r_hat, ess = np.nan_to_num(summary["r_hat"].max(), nan=1.0), _ess(summary).min()
    if sizes["chain"] == 1:
        return "Fit again with chains=4."
    if (apart or r_hat > _FAR) and _hurried(run):
        return "Fit again without tune and sweeps, so that warm-up runs in full and chooses its effort."
    if (crossing := run.definition.crossing(run.record["steps"])) and (apart or r_hat > _FAR):
        return "Fit with sampler='gibbs'." if by_nuts(run) else crossing
    if apart:
        return "More draws are unlikely to help. Simplify the model, or rule a mode out with a prior."
    for_r_hat = 1.5 * (r_hat - 1) / (R_HAT_LIMIT - 1) if r_hat > R_HAT_LIMIT else 0.0
    factor = np.clip(np.fmax(for_r_hat, 1.25 * ESS_LIMIT / ess), 2, _LONGEST)
    more = int(-(-sizes["draw"] * (factor - 1) // 100) * 100)
    if r_hat > _FAR:
        tune = max(1000, 4 * run.settings.tune)
        return f"Fit again with tune={tune} and draws={sizes['draw'] + more}."
    if by_nuts(run):
        return f"Fit again with draws={sizes['draw'] + more}."
    return f"Take {more:,} more draws in each chain, with fit.extend({more})."


def _hurried(run: Sampled) -> bool:
    """Whether options kept warm-up from choosing. With NUTS among the steps it never does."""
    return "warm_up" not in run.record and not any("NUTS" in name for name in run.record["steps"])


def _ess(summary: pd.DataFrame) -> pd.Series:
    return summary[["ess_bulk", "ess_tail"]].min(axis=1).dropna()


def _agreement(draws: np.ndarray, summary: pd.DataFrame) -> Iterator[Finding]:
    r_hat = summary["r_hat"].dropna()
    if len(draws) == 1:
        message = "One chain cannot show that the sampler has forgotten its start or found every mode."
        yield Finding("problem", "R-hat", message)
    elif len(high := r_hat[r_hat > R_HAT_LIMIT].sort_values(ascending=False)):
        named = listing((f"{name} ({value:.3f})" for name, value in high.items()), 3)
        yield Finding("problem", "R-hat", f"The chains disagree: R-hat is above {R_HAT_LIMIT} for {named}.")
    elif len(r_hat):
        message = f"The {len(draws)} chains agree: the largest R-hat is {r_hat.max():.3f}."
        yield Finding("ok", "R-hat", message)


def _precision(summary: pd.DataFrame) -> Iterator[Finding]:
    ess, topic = _ess(summary), "Effective sample size"
    if ess.empty:
        return
    message = (
        f"The draws of {ess.idxmin()}, the slowest parameter, are worth {ess.min():,.0f} independent ones"
    )
    if ess.min() >= ESS_LIMIT:
        yield Finding("ok", topic, message + ".")
    else:
        message += f"; reliable intervals need {ESS_LIMIT}."
        yield Finding("problem" if ess.min() < MIN_ESS else "caution", topic, message)


def _apart(draws: np.ndarray, summary: pd.DataFrame) -> Iterator[Finding]:
    """Chains that have each settled, far from each other."""
    means, half = draws.mean(axis=1), draws.shape[1] // 2
    drift = np.abs(draws[:, :half].mean(axis=1) - draws[:, half:].mean(axis=1)).max(axis=0)
    spread = np.sqrt(draws.var(axis=1).mean(axis=0))
    gap = np.where((drift < spread) & (summary["r_hat"] > _FAR), np.ptp(means, axis=0) / spread, 0)
    if gap.max() > _MODE_GAP:
        j = int(gap.argmax())
        message = (
            f"The chains have settled in different places: their means of {summary.index[j]} are "
            f"{listing((f'{mean:.3g}' for mean in means[:, j]), 8)}. How many are in each says nothing of "
            "its weight."
        )
        yield Finding("problem", _MODES, message)


def _peaks(draws: np.ndarray, summary: pd.DataFrame) -> Iterator[Finding]:
    """Modes that all chains visit, told apart by the scalar with the deepest valley."""
    mixed = np.flatnonzero((summary["ess_bulk"] >= MIN_ESS) & (summary["r_hat"] < 1.05))
    valleys = {int(j): valley for j in mixed if (valley := _valley(draws[..., j].ravel()))}
    if not valleys:
        return
    shown = sorted(valleys, key=lambda j: valleys[j][0])[:3]
    low, modes = draws[..., shown[0]] < valleys[shown[0]][1], []
    for side in sorted([low, ~low], key=lambda side: -side.mean()):
        centres = ", ".join(f"{summary.index[j]} near {np.median(draws[side, j]):.3g}" for j in sorted(shown))
        modes.append(f"{side.mean():.0%} of it has {centres}")
    message = f"The posterior has more than one peak, and the chains move between them: {'; '.join(modes)}."
    yield Finding("caution", _MODES, message, "Report each with its weight; a mean would mislead.")


def _valley(values: np.ndarray) -> tuple[float, float] | None:
    """The relative density and the place of a deep one with at least 5% of the draws on each side."""
    if len(values) < 400 or len(np.unique(values)) < 100:
        return None
    counts, edges = np.histogram(values, 40, tuple(np.quantile(values, [0.005, 0.995])))
    density, share = gaussian_filter1d(counts.astype(float), 1.0), counts.cumsum() / counts.sum()
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    depth = np.where((peak > 10) & (share > 0.05) & (share < 0.95), density / peak, 1.0)
    k = int(depth.argmin())
    return (float(depth[k]), float(edges[k : k + 2].mean())) if depth[k] < 0.25 else None


def _choice(run: Sampled) -> Iterator[Finding]:
    if chosen := run.record.get("warm_up"):
        what = "tempering, and " * chosen["tempering"] + counted(chosen["sweeps"], "sweep")
        cap = "as many as" if chosen["sweeps"] >= chosen["most"] else f"of the {chosen['most']} that"
        message = f"It chose {what} a draw, {cap} the cap on cost allows."
        if doublings := chosen.get("doublings"):
            message += (
                f" R-hat ended above {R_HAT_LIMIT}, so the chains went on to {2**doublings} times their "
                f"length, and a draw has {run.settings.sweeps} sweeps."
            )
        yield Finding("ok", "Warm-up", message)
