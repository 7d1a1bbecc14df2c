"""DIC, WAIC and LOO of one fit, from its integrated likelihood, a chunk of points at a time."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from panelbayes.diagnostics.protocols import Sampled
from panelbayes.errors import InputError

MIN_DRAWS = 30  # Pareto smoothing needs a tail of five
_TIED = 1e-10
_SLICE = 250_000  # draws x points
_NOISE_EFFECT = {"elpd_loo": 1, "p_loo": -1, "elpd_waic": 1, "p_waic": -1, "pareto_k": 0, "mean_log_lik": 0.5}


@dataclass(frozen=True)
class Criteria:
    """`pointwise` has a row for each point: elpd_loo, p_loo, elpd_waic, p_waic, pareto_k and mean_log_lik."""

    pointwise: pd.DataFrame
    dic: float
    p_dic: float
    dic_variance: float
    p_dic_variance: float
    likelihood_mcse: float
    good_k: float


def pointwise_criteria(log_lik: np.ndarray, relative_ess: float = 1.0) -> pd.DataFrame:
    """WAIC and PSIS-LOO terms from a (chain, draw, point) array."""
    flat = log_lik.reshape(-1, log_lik.shape[-1])
    fitted = logsumexp(flat, axis=0) - np.log(len(flat))
    p_waic = flat.var(axis=0, ddof=1)
    elpd_loo, pareto_k = fitted.copy(), np.zeros(len(fitted))
    tail = min(max(5, int(min(len(flat) / 5, 3 * np.sqrt(len(flat) / relative_ess)))), len(flat))
    varies = np.ptp(np.partition(flat, tail - 1, axis=0)[:tail], axis=0) > _TIED  # else nothing to smooth
    unsmoothed = ~varies & (np.ptp(flat, axis=0) > _TIED)  # a chain that stood still fills the tail
    if varies.any():
        with warnings.catch_warnings(action="ignore"):  # high Pareto k is counted in the comparison
            elpd_loo[varies], pareto_k[varies], _ = array_stats.loo(
                log_lik[..., varies], chain_axis=0, draw_axis=1, r_eff=relative_ess
            )
    unsmoothed |= np.isnan(pareto_k) | np.isnan(elpd_loo)  # the Pareto fit failed
    elpd_loo[unsmoothed] = np.log(len(flat)) - logsumexp(-flat[:, unsmoothed], axis=0)
    pareto_k[unsmoothed] = np.inf
    terms = {"elpd_loo": elpd_loo, "p_loo": fitted - elpd_loo, "elpd_waic": fitted - p_waic, "p_waic": p_waic}
    return pd.DataFrame(terms | {"pareto_k": pareto_k, "mean_log_lik": flat.mean(axis=0)})


def criteria(run: Sampled, draws: int, rng: np.random.Generator) -> Criteria:
    posterior = run.thinned(draws)
    sample, shape = run.flat(posterior), (posterior.sizes["chain"], posterior.sizes["draw"])
    count = shape[0] * shape[1]
    if count < MIN_DRAWS:
        raise InputError(f"A comparison needs at least {MIN_DRAWS} draws from each fit, not {count}.")
    relative_ess = min(1.0, float(np.nan_to_num(run.summary["ess_bulk"].median(), nan=count)) / count)
    tables, total, deviations, noise, removed = [], np.zeros(count), np.zeros((1, count)), 0.0, 0.0
    for chunk in _slices(run.definition.log_likelihood(sample, rng)):
        log_lik = _pooled(chunk)
        if not np.isfinite(log_lik).all():
            raise InputError("The likelihood is zero or undefined at some draws. See fit.diagnose().")
        terms = pointwise_criteria(log_lik.reshape(*shape, -1), relative_ess)
        total += log_lik.sum(axis=1)
        if len(chunk) > 1:  # Monte Carlo noise that varies between draws would count as parameters
            excess = np.minimum(_noise_variance(chunk), terms["p_waic"].to_numpy())
            terms += np.outer(excess, [_NOISE_EFFECT[name] for name in terms.columns])
            total, removed = total + excess.sum() / 2, removed + excess.sum()
            deviations = deviations + chunk.sum(axis=2)
            noise += (logsumexp(chunk, axis=1).var(axis=0, ddof=1) / len(chunk)).sum()
        tables.append(terms)
    point = {name: np.asarray(value)[None] for name, value in run.definition.plug_in(sample).items()}
    at_point = _total(run.definition.log_likelihood(point, rng))
    deviance, p_dic = -2 * total.mean(), 2 * (at_point - total.mean())
    p_variance = 2 * float(total.var(ddof=1))
    if len(deviations) > 1:
        p_variance = max(0.0, p_variance - 2 * float(_noise_variance(deviations)))
    table = pd.concat(tables).set_axis([str(label) for label in run.definition.points()])
    good_k = min(1 - 1 / np.log10(count), 0.7)
    error = np.hypot(noise**0.5, removed)
    return Criteria(table, deviance + p_dic, p_dic, deviance + p_variance, p_variance, error, good_k)


def conditional_dic(run: Sampled, draws: int, rng: np.random.Generator) -> tuple[float, float]:
    """DIC given the latents, and its penalty."""
    deviance, at_point = run.definition.conditional_deviance(run.draws(draws), rng)
    return 2 * deviance.mean() - at_point, deviance.mean() - at_point


def _slices(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Pareto smoothing makes many copies of what it is given."""
    for chunk in chunks:
        width = max(1, _SLICE // chunk.shape[1])
        yield from (chunk[..., begin : begin + width] for begin in range(0, chunk.shape[2], width))


def _noise_variance(replicates: np.ndarray) -> np.ndarray:
    """How much of the variance over draws (axis 1) of the replicates' average is Monte Carlo noise."""
    finite = np.maximum(replicates, replicates.max(axis=0) - 50)
    centred = finite - finite.mean(axis=1, keepdims=True)
    return centred.var(axis=0, ddof=1).mean(axis=0) / len(replicates)


def _pooled(chunk: np.ndarray) -> np.ndarray:
    return chunk[0] if len(chunk) == 1 else logsumexp(chunk, axis=0) - np.log(len(chunk))


def _total(chunks: Iterable[np.ndarray]) -> float:
    return float(sum(_pooled(chunk).sum() for chunk in chunks))
