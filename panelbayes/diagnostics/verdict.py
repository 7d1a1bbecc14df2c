"""What a comparison shows, in words and in a table short enough to print."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from panelbayes.diagnostics.predictive import PredictiveCheck
from panelbayes.display.export import places
from panelbayes.errors import counted, listing

_NAMED_MISSES = 3
_SMALL_GAP = 4.0  # below this an elpd difference is small, whatever its standard error


class Verdict(NamedTuple):
    headline: str
    details: list[str]
    winner: Any = None  # only a converged fit that clearly beats the other converged ones
    trusted: bool = True


def quoted(names: Any) -> str:
    return listing((f"“{name}”" for name in names), 8)


def verdict(table: pd.DataFrame) -> Verdict:
    """From the table that `compare` gives for one group."""
    names, converged = list(table.index), table["converged"].to_numpy(bool)
    good, failed = table[converged], list(table.index[~converged])
    if good.empty:
        headline = f"{quoted(names)} has not converged." if len(names) == 1 else "No fit has converged."
        advice = "Do not use these estimates or criteria yet: see the diagnostics."
        return Verdict(headline, [advice], trusted=False)
    best, details = good.index[0], _caveats(good)
    if len(names) == 1:
        return Verdict(f"{quoted(names)} has converged.", details)
    if failed:
        details.insert(0, f"Not converged, and so not ranked: {quoted(failed)}.")
    if not converged[0]:
        lead = f"{quoted(names[:1])} has the highest LOO score, but has not converged. Mend it first."
        return Verdict("There is no winner yet.", [lead, *details], trusted=False)
    if len(good) == 1:
        headline = f"Only {quoted([best])} has converged, so there is no winner yet."
        return Verdict(headline, details, trusted=False)
    rivals = good.iloc[1:]
    gap, error = -rivals["diff_loo"], rivals["se_diff_loo"]
    noise = (error**2 + rivals["likelihood_mcse"] ** 2 + good["likelihood_mcse"].iloc[0] ** 2) ** 0.5
    close = list(rivals.index[~((gap > 2 * noise) & (gap > _SMALL_GAP))])
    sureness = f"with a standard error of {error.iloc[0]:,.1f}"
    if math.isnan(error.iloc[0]):
        sureness = "but a single unit, survey or period gives that no standard error"
    lead = (
        f"{quoted([best])} leads {quoted(rivals.index[:1])} by {gap.iloc[0]:,.1f} in expected log predictive "
        f"density (LOO), {sureness}."
    )
    firsts = {"WAIC": good["elpd_waic"].idxmax(), "DIC": good["dic"].idxmin()}
    others = [f"{criterion} prefers {quoted([name])}." for criterion, name in firsts.items() if name != best]
    lead = " ".join([lead, *(others or ["WAIC and DIC put it first too."])])
    if close:
        headline = f"The data do not clearly favour {quoted([best])} over {quoted(close)}."
        rule = f"A clear lead is over {_SMALL_GAP:g} and over two standard errors."
        return Verdict(headline, [f"{lead} {rule}", *details])
    among = " of the converged fits" if failed else ""
    return Verdict(f"{quoted([best])} predicts best{among}.", [lead, *details], best)


def misses(name: Any, check: PredictiveCheck) -> tuple[str, list[str]]:
    """A sentence on what a fit's simulations fail to reproduce, and the clearest misses with their sizes."""
    table, spread = check.table, check.replicated.std()
    missed = table[~table["reproduced"]]
    if missed.empty:
        passed = f"{quoted([name])} reproduces the {counted(len(table), 'feature')} of the predictive checks."
        return passed if len(table) else "", []
    distance = ((missed["median"] - missed["observed"]).abs() / spread[missed.index]).fillna(math.inf)
    sizes = []
    for feature in distance.nlargest(_NAMED_MISSES).index:
        simulated, observed = missed.loc[feature, ["median", "observed"]]
        miss, form = simulated - observed, f"z,.{places(abs(simulated - observed))}f"
        size = f"{abs(miss):{form}} too {'high' if miss > 0 else 'low'}"
        if abs(miss) / 0.9 < observed > 4 * spread[feature]:  # near zero, per cent would say little
            size += f", or {abs(miss) / observed:.{int(abs(miss) < 0.1 * observed)}%}"
        sizes.append(f"{feature}: {simulated:{form}} simulated against {observed:{form}} observed ({size}).")
    return f"What {quoted([name])} still misses{' most clearly' * (len(missed) > _NAMED_MISSES)}:", sizes


def _caveats(table: pd.DataFrame) -> list[str]:
    high = table["high_pareto_k"][table["high_pareto_k"] > 0]
    if high.empty:
        return []
    counts = listing(f"{count:,} in {quoted([name])}" for name, count in high.items())
    return [f"LOO is unreliable at points with a high Pareto k ({counts}), and may flatter such a fit."]


def shown(table: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
    """Some columns of a comparison as text under new headings, with a dagger on unconverged fits."""
    forms = {"weight": ".2f", "max_pareto_k": ".2f", "high_pareto_k": ",d", "likelihood_mcse": ".2f"}
    cells = {
        heading: ["" if pd.isna(x) else format(x, forms.get(name, "z,.1f")) for x in table[name]]
        for name, heading in columns.items()
        if name in table
    }
    return pd.DataFrame(cells, pd.Index(map(marked, table.index, table["converged"]), name="Model"))


def marked(name: Any, converged: bool) -> str:
    return str(name) if converged else f"{name} †"


def as_text(table: pd.DataFrame) -> str:
    """The verdict and the main criteria, for a terminal."""
    names = ["elpd_loo", "diff_loo", "se_diff_loo", "weight", "elpd_waic", "dic", "p_dic", "dic_conditional"]
    found = verdict(table)
    text = shown(table, {name: name for name in [*names, "max_pareto_k"]}).rename_axis(None).to_string()
    dagger = [] if table["converged"].all() else ["† not converged"]
    return "\n".join([found.headline, *found.details, "", text, *dagger])
