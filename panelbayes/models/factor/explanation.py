"""The factor model in equations and words."""

from panelbayes.core.explanation import Explanation
from panelbayes.models.factor.layout import LEVELS, Layout

_LEVELS = {
    "world": ("B_{i}^{W} F_{t}^{W}", "all series"),
    "regional": ("B_{i}^{R} F_{t}^{r(i)}", "the series of its region r"),
    "local": ("B_{i}^{L} F_{t}^{g(i)}", "the series of its group g"),
}
_PARAMETERS = {
    **{f"{x}_share": ("", f"The share of a series' variance that is due to the {x} factors") for x in LEVELS},
    "idiosyncratic_share": ("", "The share that is due to its own error v"),
    "error_ar": ("d", "The coefficients of a series' error on its own lags"),
    "error_variance": ("h", "The variance of the shocks to that error"),
}


def explain(layout: Layout, standardized: bool, scaled: bool) -> Explanation:
    levels = [_LEVELS[level] for level in LEVELS if getattr(layout, level)]
    series = "x_{it} = " + "".join(f"{term} + " for term, _ in levels) + "v_{it}"
    words = "Series i in period t" + ", scaled to mean 0 and variance 1" * standardized
    words += ". It has loadings B on factors F shared by " * bool(levels) + ", and by ".join(
        x for _, x in levels
    )
    equations = {series: words + "."}
    if levels:
        law = f"F_{{kt}} = c_{{k}} + {_lags('b', 'F', 'k,', layout.lags)}N(0, 1)"
        equations[law] = "Each factor k is stationary and independent of the others. Its sign is arbitrary."
    if scaled:
        equations["B_{ik} = s_{k} z_{ik}"] = "Loadings z are multiplied by their factor's scale s."
    law = f"v_{{it}} = {_lags('d', 'v', 'i,', layout.error_lags)}N(0, h_{{i}})"
    return Explanation(equations | {law: "The series' own error."}, _PARAMETERS)


def _lags(coefficient: str, variable: str, whose: str, order: int) -> str:
    terms = [f"{coefficient}_{{{whose}{j}}} {variable}_{{{whose}t−{j}}} + " for j in range(1, order + 1)]
    return "".join(terms if order < 4 else [terms[0], "… + ", terms[-1]])
