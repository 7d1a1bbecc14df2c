"""Tables and figures as the report holds them, and those of criteria, traces and one fit's checks."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelbayes.core.fit import Fit
from panelbayes.core.state_space import UPDATE_RATE
from panelbayes.diagnostics import convergence
from panelbayes.diagnostics.predictive import PredictiveCheck
from panelbayes.diagnostics.verdict import marked, shown
from panelbayes.display import export
from panelbayes.display.plotting import COLOURS, literal, panels

_NEGATIVE = " A negative pD means that the point estimate fits badly, so go by the variance form."
_CONDITIONAL = " The conditional DIC treats latent variables as parameters, and rewards having more of them."
FIGURE_FORMATS: dict[str, Any] = {
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
    "png": {"Software": None},
}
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
        note = f"{self.caption}. {self.note}"  # the caption often has the level of the intervals
        return {
            end: f(self.values if end == ".csv" else self.text, note) for end, f in export.WRITERS.items()
        }


@dataclass
class Picture:
    caption: str
    figure: Figure

    def rendered(self, form: str) -> bytes:
        """As one of FIGURE_FORMATS, without the date and software that would change from run to run."""
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format=form, dpi=_DPI, metadata=FIGURE_FORMATS[form])
        return buffer.getvalue()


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
            f"Higher is better. elpd is the expected log predictive density, summed over {points:,} units, "
            "surveys or periods with latent variables integrated out; p is the effective number of "
            f"parameters. High k counts the points whose Pareto k makes LOO unreliable.{ranked}{noisy}",
        ),
        "Widely applicable information criterion (WAIC)": (waic | {"p_waic": "p"}, "Higher is better."),
        "Deviance information criterion (DIC)": (
            dic,
            "Lower is better. pD is the penalty from a point estimate; pV is half the deviance's variance."
            + (_NEGATIVE if (table["p_dic"] < 0).any() else "")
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
    return Picture("LOO elpd relative to the highest, with two standard errors of the difference", figure)


def own_figures(fit: Fit) -> list[Picture]:
    """The sampler's update rate is of use only to explain a failure."""
    idle = [UPDATE_RATE] if fit.run.converged else []
    return [Picture(caption, figure) for caption, figure in fit.figures().items() if caption not in idle]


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
    return [Picture("Traces of the slowest parameters, one colour a chain", figure)]


def predictive(check: PredictiveCheck) -> list[Table]:
    """One fit's checks in full."""
    if check.observed.empty:
        return []
    headings = ["Observed", "Simulated", "2.5%", "97.5%", "p", "Reproduced"]
    text = export.formatted(check.table).assign(p_value=check.table["p_value"].map("{:.2f}".format))
    return [Table("Posterior predictive checks", check.table, text.set_axis(headings, axis=1))]
