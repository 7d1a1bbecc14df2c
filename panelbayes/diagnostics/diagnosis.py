"""Whether to trust a fit, in plain words."""

import contextlib
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from panelbayes.diagnostics import convergence, mixing, sensitivity
from panelbayes.diagnostics.convergence import MIN_ESS
from panelbayes.diagnostics.findings import Diagnosis, Finding
from panelbayes.diagnostics.protocols import Sampled
from panelbayes.errors import listing

_LEVELS = ("problem", "caution", "ok")
_MIN_DRAWS = 20  # in a chain, for any check to mean something
_LOW_ACCEPTANCE = 0.1
_MANY_DIVERGENCES = 0.01
_TAMER_PRIORS = "Use priors of the default families, or tighter ones."
_ONE_SIDED = 0.01  # of a prior's mass, on the other side of zero


def diagnose(run: Sampled, sampling: list[Finding]) -> Diagnosis:
    """The findings on sampling, and those on the priors if the draws describe the posterior."""
    found = sampling + (sensitivity.findings(run) if run.summary["ess_bulk"].median() >= MIN_ESS else [])
    if any(finding.topic.startswith("Unidentified") for finding in found):
        found = [finding for finding in found if (finding.level, finding.topic) != ("ok", "Identification")]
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
        return [Finding("problem", "Length", message, "Fit again with draws=1000, the default.")]
    if broken := list(summary.index[~np.isfinite(draws).all(axis=(0, 1))]):
        message = f"Some draws of {listing(broken)} are infinite or undefined."
        return [Finding("problem", "Undefined draws", message, "Give tighter priors, or simplify the model.")]
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return [*mixing.findings(run, draws), *_stuck(run), *_step_statistics(run), *own()]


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
            cure = "Fit with sampler='gibbs'." if mixing.by_nuts(run) else _TAMER_PRIORS
            yield Finding("problem" if rate > _MANY_DIVERGENCES else "caution", "Divergences", message, cure)
