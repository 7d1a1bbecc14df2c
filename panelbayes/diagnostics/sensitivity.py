"""What the data leave open: weakly identified parameters, and estimates that lean on a prior."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm

from panelbayes.diagnostics import convergence
from panelbayes.diagnostics.findings import Finding
from panelbayes.diagnostics.protocols import Sampled
from panelbayes.errors import listing
from panelbayes.inference.graph import Draws, Graph, evaluate

_DRAWS = 4000
_PRIOR_DRAWS = 300
_SHIFT = 0.2  # posterior standard deviations for each doubling of a prior's weight
_WIDTH = 0.7  # of the posterior, as a share of the prior's
_CORRELATION = 0.99
_MAX_PAIRED = 2000


def findings(run: Sampled) -> list[Finding]:
    graph, posterior = run.definition.view(), run.thinned(_DRAWS)
    draws, monitored = run.flat(posterior), run.monitored().sel(draw=posterior["draw"])
    values = convergence.scalars(monitored).stack(sample=("chain", "draw")).values.T
    table = pd.DataFrame(values, columns=run.summary.index)
    table = table.loc[:, run.summary["ess_bulk"].notna().to_numpy()]
    priors = log_priors(run, draws)
    unmoved = [label for name in priors if name in monitored for label in _unmoved(run, graph, name)]
    ess = run.summary["ess_bulk"].dropna().clip(upper=len(table))
    return [*_identification(table, unmoved), *_prior_weight(table, priors, ess)]


def log_priors(run: Sampled, draws: Draws) -> Draws:
    """Of each variable with a prior of its own. Of a hierarchy, only the top is the user's choice."""
    graph = run.definition.view()
    chosen = [name for name in run.definition.priors if graph.is_free(name)]
    found = set(chosen).union(*(graph.parents(graph.model[name]) for name in chosen))
    tops = [name for name in graph.free if name in found and not graph.parents(graph.model[name])]
    terms = {n: evaluate(pm.logp(graph.model[n], draws[n])) for n in tops if n in run.idata["posterior"]}
    return {name: x.reshape(len(x), -1).sum(axis=1) for name, x in terms.items()}


def _unmoved(run: Sampled, graph: Graph, name: str) -> list[str]:
    """The elements whose posterior is about as wide as their prior, and in the same place."""
    try:
        prior = graph.draw([name], _PRIOR_DRAWS, np.random.default_rng(0))[name].reshape(_PRIOR_DRAWS, -1)
    except NotImplementedError:  # an improper prior
        return []
    draws = convergence.scalars(run.idata["posterior"].to_dataset()[[name]])
    low, middle, high = np.quantile(draws.values, [0.1, 0.5, 0.9], axis=(0, 1))
    prior_low, prior_high = np.quantile(prior, [0.1, 0.9], axis=0)
    wide = (high - low > _WIDTH * (prior_high - prior_low)) & (prior_low < middle) & (middle < prior_high)
    return list(draws["scalar"].values[wide])


def _identification(table: pd.DataFrame, unmoved: list[str]) -> Iterator[Finding]:
    topic, part = "Weak identification", table.iloc[:, :_MAX_PAIRED]
    if unmoved:
        message = f"The data say little about {listing(unmoved, 4)}: the posterior is nearly the prior."
        yield Finding("caution", topic, message, "Do not read these as estimates; a simpler model may do.")
    variable = pd.factorize(part.columns.str.partition("[", expand=False).str[0])[0]
    correlation = np.abs(np.atleast_2d(np.corrcoef(part.to_numpy(), rowvar=False)))
    # Coefficients of one regression are correlated through its design, and exact ties are definitions.
    correlation[(variable[:, None] == variable) | (correlation > 1 - 1e-9)] = 0
    if correlation.max() > _CORRELATION:
        i, j = np.unravel_index(correlation.argmax(), correlation.shape)
        pair = f"{part.columns[i]} and {part.columns[j]}"
        message = f"{pair} move together (correlation {correlation.max():.3f} in size)."
        yield Finding("caution", topic, message, "The data fix a combination of them better than either.")
    elif not unmoved:
        yield Finding("ok", "Identification", "No parameter is left at its prior or tied to another.")


def _prior_weight(
    table: pd.DataFrame, log_priors: dict[str, np.ndarray], ess: pd.Series
) -> Iterator[Finding]:
    """Power-scale each prior: the derivative of a mean in the power is its covariance with the log prior."""
    standard = (table - table.mean()) / table.std()
    found = []
    for name, log_prior in log_priors.items():
        terms = standard.mul(math.log(2) * (log_prior - log_prior.mean()), axis=0)
        shift = terms.mean().abs()
        shift = shift[(shift > _SHIFT) & (shift > 4 * terms.std() / np.sqrt(ess))]
        if len(shift):
            found.append((shift.max(), name, shift.idxmax()))
    if found:
        moves = (f"that of {n} moves {moved} by {size:.1f} sd" for size, n, moved in sorted(found)[::-1])
        message = f"Doubling the weight of a prior changes the estimates: {listing(moves, 3)}."
        advice = "Fit a variant with another prior, and report both."
        yield Finding("caution", "Prior sensitivity", message, advice)
    elif log_priors:
        message = f"Doubling the weight of a prior moves no estimate clearly by more than {_SHIFT} sd."
        yield Finding("ok", "Prior sensitivity", message)
