"""Whether to trust a fit, in plain words."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from panelbayes.diagnostics import convergence, sensitivity
from panelbayes.diagnostics.convergence import ESS_LIMIT, R_HAT_LIMIT
from panelbayes.diagnostics.findings import Diagnosis, Finding
from panelbayes.diagnostics.protocols import Sampled
from panelbayes.errors import listing

_LEVELS = ("problem", "caution", "ok")
_MIN_DRAWS = 20  # in a chain, for any check to mean something
_MIN_ESS = 100  # below which even R-hat and ESS are noise
_MODE_GAP = 4.0  # between chains, in their own standard deviations
_LOW_ACCEPTANCE = 0.1
_MANY_DIVERGENCES = 0.01
_TAMER_PRIORS = "Use priors of the default families, or tighter ones."
_ONE_SIDED = 0.01  # of a prior's mass, on the other side of zero


def diagnose(run: Sampled, sampling: list[Finding]) -> Diagnosis:
    """The findings on sampling, and those on the priors if the draws describe the posterior."""
    found = sampling + (sensitivity.findings(run) if run.summary["ess_bulk"].median() >= _MIN_ESS else [])
    return Diagnosis(tuple(sorted(found, key=lambda finding: _LEVELS.index(finding.level))))


def sampling_findings(run: Sampled, own: Callable[[], list[Finding]]) -> list[Finding]:
    """`own` gives the checks that only this model needs."""
    return [*_hidden_signs(run), *_chain_findings(run, own)]


def _hidden_signs(run: Sampled) -> Iterator[Finding]:
    """Signs that the data cannot tell, unless a prior or a fixed value has settled one of them."""
    if not run.definition.unsigned():
        return
    graph, draws = run.definition.view(), run.draws(400)
    names = [name for name in run.definition.unsigned() if name in graph.model.named_vars]
    free = [name for name in names if name in run.idata["posterior"]]
    settled = {name for name in names if name not in free and np.all(draws[name] != 0)}
    for name in filter(graph.is_free, free):
        with contextlib.suppress(NotImplementedError):  # an improper prior
            positive = np.mean(graph.draw([name], 400, np.random.default_rng(0))[name] > 0)
            settled |= {name} if min(positive, 1 - positive) < _ONE_SIDED else set()
    if free and not settled:
        message = (
            f"The sign of {' and '.join(free)} is not identified: observations are an even number of periods "
            "apart, and fit about as well with it reversed."
        )
        advice = "Give step=2, or whatever the distance between waves is, or a prior that fixes the sign."
        yield Finding("problem", "Unidentified sign", message, advice)


def _chain_findings(run: Sampled, own: Callable[[], list[Finding]]) -> list[Finding]:
    draws, summary = convergence.scalars(run.monitored()).values, run.summary
    if draws.shape[1] < _MIN_DRAWS:
        message = f"With {draws.shape[1]} draws in a chain, convergence cannot be checked."
        return [Finding("problem", "Length", message, "Fit again with the default number of draws.")]
    if broken := list(summary.index[~np.isfinite(draws).all(axis=(0, 1))]):
        message = f"Some draws of {listing(broken)} are infinite or undefined."
        return [Finding("problem", "Undefined draws", message, "Give tighter priors, or simplify the model.")]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        mixing = [*_agreement(run, draws, summary), *_precision(run, summary), *_modes(draws, summary)]
        return [*mixing, *_stuck(run), *_step_statistics(run), *own()]


def _more_draws(run: Sampled, factor: float) -> str:
    """Advice to make the chains about `factor` times as long."""
    draws = run.idata["posterior"].sizes["draw"]
    more = int(-(-draws * (np.clip(factor, 2, 20) - 1) // 100) * 100)
    if _by_nuts(run):
        return f"Fit again with draws={draws + more}."
    return f"Take {more:,} more draws in each chain, with fit.extend({more})."


def _by_nuts(run: Sampled) -> bool:
    return run.record["steps"] == ["NUTS"]


def _agreement(run: Sampled, draws: np.ndarray, summary: pd.DataFrame) -> Iterator[Finding]:
    r_hat = summary["r_hat"].dropna()
    if len(draws) == 1:
        message = "One chain cannot show that the sampler has forgotten its start or found every mode."
        yield Finding("problem", "R-hat", message, "Fit again with chains=4.")
    elif len(high := r_hat[r_hat > R_HAT_LIMIT].sort_values(ascending=False)):
        named = listing((f"{name} ({value:.3f})" for name, value in high.items()), 3)
        message = f"The chains disagree: R-hat is above {R_HAT_LIMIT} for {named}."
        longer = _more_draws(run, 1.5 * (high.iloc[0] - 1) / (R_HAT_LIMIT - 1))
        advice = longer if high.iloc[0] < 1.1 else "Fit again with a larger tune and more draws."
        yield Finding("problem", "R-hat", message, advice)
    elif len(r_hat):
        message = f"The {len(draws)} chains agree: the largest R-hat is {r_hat.max():.3f}."
        yield Finding("ok", "R-hat", message)


def _precision(run: Sampled, summary: pd.DataFrame) -> Iterator[Finding]:
    ess, topic = summary[["ess_bulk", "ess_tail"]].min(axis=1).dropna(), "Effective sample size"
    if ess.empty:
        return
    name = ess.idxmin()
    message = f"The draws of {name}, the slowest parameter, are worth {ess.min():,.0f} independent ones"
    if ess.min() >= ESS_LIMIT:
        yield Finding("ok", topic, message + ".")
    else:
        message += f"; reliable intervals need {ESS_LIMIT}."
        advice = _more_draws(run, 1.25 * ESS_LIMIT / ess.min())
        yield Finding("problem" if ess.min() < _MIN_ESS else "caution", topic, message, advice)


def _modes(draws: np.ndarray, summary: pd.DataFrame) -> Iterator[Finding]:
    """Chains that have each settled, far apart; else a posterior with two peaks that all chains visit."""
    means, half = draws.mean(axis=1), draws.shape[1] // 2
    drift = np.abs(draws[:, :half].mean(axis=1) - draws[:, half:].mean(axis=1)).max(axis=0)
    spread = np.sqrt(draws.var(axis=1).mean(axis=0))
    gap = np.where((drift < spread) & (summary["r_hat"] > 1.1), np.ptp(means, axis=0) / spread, 0)
    if gap.max() > _MODE_GAP:
        j = int(gap.argmax())
        centres = listing((f"{mean:.3g}" for mean in means[:, j]), 8)
        name = summary.index[j]
        message = f"The chains have settled in different places: their means of {name} are {centres}."
        advice = "More draws are unlikely to help. Simplify the model, or rule a mode out with a prior."
        yield Finding("problem", "Separate modes", message, advice)
        return
    mixed = np.flatnonzero((summary["ess_bulk"] >= _MIN_ESS) & (summary["r_hat"] < 1.05))
    if twin := [summary.index[j] for j in mixed if _has_two_peaks(draws[..., j].ravel())]:
        message = f"The posterior of {listing(twin, 3)} has more than one peak. The chains move between them."
        yield Finding("caution", "Separate modes", message, "Show the distribution; a mean would mislead.")


def _has_two_peaks(values: np.ndarray) -> bool:
    """Whether a deep valley has at least 5% of the draws on each side."""
    if len(values) < 400 or len(np.unique(values)) < 100:
        return False
    counts = np.histogram(values, 40, tuple(np.quantile(values, [0.005, 0.995])))[0]
    density, share = gaussian_filter1d(counts.astype(float), 1.0), counts.cumsum() / counts.sum()
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool(np.any((density < 0.25 * peak) & (peak > 10) & (share > 0.05) & (share < 0.95)))


def _stuck(run: Sampled) -> Iterator[Finding]:
    """A variable that never moves has no R-hat, so nothing else would notice it."""
    posterior = run.idata["posterior"].to_dataset()
    free = [name for name, setting in run.definition.priors.items() if not isinstance(setting, np.ndarray)]
    names = [name for name in free if name in posterior and name not in run.record["changes"]]
    still = {name: np.ptp(posterior[name].values, axis=1) == 0 for name in names}
    if stuck := [n for n, x in still.items() if x.size and x.reshape(len(x), -1).all(axis=1).any()]:
        message = f"In at least one chain, {listing(stuck)} never moved."
        advice = "Check any prior or term that you added, and try sampler='nuts'."
        yield Finding("problem", "Stuck chain", message, advice)


def _step_statistics(run: Sampled) -> Iterator[Finding]:
    stats = run.idata["sample_stats"].data_vars if "sample_stats" in run.idata else {}
    rates = {str(n): x.values for n, x in stats.items() if str(n).endswith(("_correction", "diverging"))}
    for name, values in rates.items():
        rate = np.nanmean(values.astype(float))
        if name.endswith("_correction") and rate < _LOW_ACCEPTANCE:
            step = name.removesuffix("_correction")
            message = (
                f"Only {rate:.1%} of the moves of {step} pass the correction for your prior or added term."
            )
            advice = "This slows the sampler without biasing it. A prior of the default family needs none."
            yield Finding("caution", "Low acceptance", message, advice)
        elif name.endswith("diverging") and rate > 0:
            count = np.nansum(values)
            message = f"NUTS diverged in {count:,.0f} draws ({rate:.1%}), so it may miss a region."
            cure = "Fit with sampler='gibbs'." if _by_nuts(run) else _TAMER_PRIORS
            yield Finding("problem" if rate > _MANY_DIVERGENCES else "caution", "Divergences", message, cure)
