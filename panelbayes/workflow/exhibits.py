"""The report's tables and figures."""

import base64
import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from panelbayes.core import prior
from panelbayes.core.fit import Fit
from panelbayes.diagnostics import convergence
from panelbayes.diagnostics.predictive import PredictiveCheck
from panelbayes.diagnostics.verdict import marked, shown
from panelbayes.display import export
from panelbayes.display.plotting import COLOURS, literal, panels

_CONDITIONAL = " The conditional DIC treats latent variables as parameters, and rewards having more of them."
_DPI = 130
_MAX_TRACE = 1000  # draws of a chain in a trace plot


@dataclass
class Table:
    """`values` goes to CSV in full; `text` is what the page, LaTeX and Markdown show."""

    caption: str
    values: pd.DataFrame
    text: pd.DataFrame
    note: str = ""

    @classmethod
    def of(cls, caption: str, values: pd.DataFrame, note: str = "") -> "Table":
        return cls(caption, values, export.formatted(pd.DataFrame(values)), note)

    def exported(self) -> dict[str, str]:
        return {end: f(self.values if end == ".csv" else self.text) for end, f in export.WRITERS.items()}


@dataclass
class Picture:
    caption: str
    png: str  # in base 64
    inches: float

    @classmethod
    def of(cls, caption: str, figure: Figure) -> "Picture":
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
        plt.close(figure)
        return cls(caption, base64.b64encode(buffer.getvalue()).decode(), figure.get_figwidth())


def criteria_tables(table: pd.DataFrame, points: int) -> list[Table]:
    dagger = "" if table["converged"].all() else " † Not converged."
    loo = {"elpd_loo": "elpd", "se_loo": "s.e.", "diff_loo": "Difference", "se_diff_loo": "s.e. of diff."}
    loo |= {"p_loo": "p", "weight": "Weight", "max_pareto_k": "Largest k", "high_pareto_k": "High k"}
    if table["likelihood_mcse"].any():
        loo["likelihood_mcse"] = "MC error"
    waic = {key.replace("loo", "waic"): loo[key] for key in ("elpd_loo", "se_loo", "diff_loo", "se_diff_loo")}
    dic = {"dic": "DIC", "diff_dic": "Difference", "p_dic": "pD", "dic_variance": "DIC (variance form)"}
    dic |= {"p_dic_variance": "pV"}
    dic |= {"dic_conditional": "Conditional DIC", "p_dic_conditional": "Conditional pD"}
    ranked = " Differences are from the first row, and weights are by stacking." if len(table) > 1 else ""
    noisy = " MC error is that of a simulated likelihood." if "likelihood_mcse" in loo else ""
    notes = {
        "Leave-one-out cross-validation (LOO)": (
            loo,
            f"Higher is better. elpd is the expected log predictive density, summed over {points:,} units or "
            "periods with latent variables integrated out; p is the effective number of parameters. "
            f"High k counts the points whose Pareto k makes LOO unreliable.{ranked}{noisy}",
        ),
        "Widely applicable information criterion (WAIC)": (waic | {"p_waic": "p"}, "Higher is better."),
        "Deviance information criterion (DIC)": (
            dic,
            "Lower is better. pD is the penalty from a point estimate; pV is half the deviance's variance."
            + (_CONDITIONAL if "dic_conditional" in table else ""),
        ),
    }
    found = []
    for caption, (columns, note) in notes.items():
        kept = {n: heading for n, heading in columns.items() if n in table}
        kept = {n: h for n, h in kept.items() if len(table) > 1 or not ("diff" in n or n == "weight")}
        values = table[[*kept, "converged"]].rename_axis("model")
        found.append(Table(caption, values, shown(table, kept), note + dagger))
    return found


def differences(table: pd.DataFrame) -> Picture:
    figure, (ax,) = panels([""], size=(6.5, 0.5 + 0.3 * len(table)))
    for row, (_, x) in enumerate(table.iterrows()):
        colour = COLOURS[0] if x["converged"] else "0.6"
        ax.errorbar(x["diff_loo"], row, xerr=2 * x["se_diff_loo"], fmt="o", color=colour, ms=5, capsize=3)
    names = map(marked, table.index, table["converged"])
    ax.set_yticks(range(len(table)), [literal(name if len(name) < 46 else name[:43] + "…") for name in names])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(0, color="0.7", linewidth=0.8, zorder=0)
    return Picture.of("LOO elpd relative to the highest, with two standard errors of the difference", figure)


def estimates(fits: Mapping[Any, Fit]) -> Table:
    order = list(dict.fromkeys(label for fit in fits.values() for label in fit.run.summary.index))
    variables = {name: j for j, name in enumerate(dict.fromkeys(label.partition("[")[0] for label in order))}
    index = pd.Index(sorted(order, key=lambda label: variables[label.partition("[")[0]]), name="Parameter")
    summaries = {marked(n, fit.run.converged): fit.run.summary.reindex(index) for n, fit in fits.items()}
    text = pd.DataFrame({n: list(map(_estimate, s["mean"], s["sd"])) for n, s in summaries.items()}, index)
    note = (
        "Posterior means, with standard deviations in parentheses. The CSV adds 95% intervals, ESS and R-hat."
    )
    note += "" if all(fit.run.converged for fit in fits.values()) else " † Not converged."
    return Table("Posterior estimates", pd.concat(summaries, axis=1), text, note)


def _estimate(mean: float, sd: float) -> str:
    """Both to the decimal place of the sd's second digit."""
    if not sd > 1e-12 * abs(mean) or not 1e-7 < sd < 1e10:
        return export.number(mean) + (f" ({export.number(sd)})" if sd > 1e-12 * abs(mean) else "")
    places = max(0, 1 - math.floor(math.log10(sd)))
    return f"{mean:z,.{places}f} ({sd:,.{places}f})"


def traces(fit: Fit) -> list[Picture]:
    ess = fit.run.summary[["ess_bulk", "ess_tail"]].min(axis=1)
    slowest = ess.reset_index(drop=True).dropna().nsmallest(3).index
    if slowest.empty:
        return []
    draws = convergence.scalars(fit.run.monitored()).values
    kept = np.arange(0, draws.shape[1], -(-draws.shape[1] // _MAX_TRACE))
    figure, axes = panels(list(fit.run.summary.index[slowest]), size=(3.0, 1.6))
    for ax, j in zip(axes, slowest, strict=True):
        for c, chain in enumerate(draws[:, kept, j]):
            ax.plot(kept, chain, color=COLOURS[c % len(COLOURS)], linewidth=0.4, alpha=0.7)
    return [Picture.of("Traces of the slowest parameters, one colour a chain", figure)]


def predictive(check: PredictiveCheck) -> list[Table | Picture]:
    if check.observed.empty:
        return []
    headings = ["Observed", "Simulated", "2.5%", "97.5%", "p", "Reproduced"]
    text = export.formatted(check.table).assign(p_value=check.table["p_value"].map("{:.2f}".format))
    note = (
        f"Median and 95% interval over {len(check.replicated)} data sets simulated from the posterior; "
        "p is the share of them above the observed value; near 0 or 1, the model misses that feature."
    )
    table = Table("Posterior predictive checks", check.table, text.set_axis(headings, axis=1), note)
    return [table, Picture.of("Features of the data against simulations from the posterior", check.plot())]


def specification(fit: Fit) -> dict[str, dict[str, str]]:
    """What is needed to repeat the fit, under three headings."""

    def words(value: Any) -> str:
        if isinstance(value, Mapping):
            return "; ".join(f"{key}: {words(x)}" for key, x in value.items())
        if isinstance(value, list | tuple):
            return "; ".join(map(words, value))
        return f"{value:,}" if type(value) is int and value > 9999 else str(value)

    model, settings, record = fit.model, fit.run.settings, fit.run.record
    priors = {
        name: ("" if isinstance(setting, prior.Prior) else "fixed at ") + prior.describe(setting)
        for name, setting in model.priors.items()
    }
    sampling = {
        "chains": f"{settings.chains} of {settings.draws:,} draws, after {settings.tune:,} of warm-up",
        "sweeps per draw": str(settings.sweeps),
        "steps": ", ".join(dict.fromkeys(record["steps"])),
        "seed": str(settings.random_seed),
        "CPU time": "" if record["cpu_seconds"] is None else f"{record['cpu_seconds']:,.1f} s",
        "versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
    }
    facts = {key: words(x) for key, x in ({"model": type(model).__name__} | model.definition.facts()).items()}
    return {"Model and data": facts, "Priors": priors, "Sampling": {k: v for k, v in sampling.items() if v}}
